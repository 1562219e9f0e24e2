"""Random problems whose solutions are known, for the tests and for benchmarks/accuracy.py."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely
from scipy.special import erf

from support import box, point_source


class Known(NamedTuple):
    keys: dict  # of a Problem
    samples: np.ndarray  # (t, x, y[, z]), crowded where errors are
    temperature: Callable  # of such rows


def sample_times(random, end, switches, count, earliest):
    """From `earliest` times a stretch after each switch on, and at the switches themselves."""
    marks = np.array(sorted({0, *switches, end}))
    stretch = random.integers(len(marks) - 1, size=count)
    shares = np.where(random.random(count) < 0.3, random.random(count), earliest ** random.random(count))
    return np.append(marks[stretch] + np.maximum(shares, earliest) * np.diff(marks)[stretch], marks[1:])


def sample_outline(random, outline, exterior, special, count, spread):
    """The corners and `special` points; points on the edges, also close to those; and some within `spread` of them."""
    ring, corners = shapely.LinearRing(outline), np.array([*outline, *special], float)
    near = shapely.line_locate_point(ring, shapely.points(corners[random.integers(len(corners), size=count)]))
    way = np.append(random.random(count), (near / ring.length + 0.03 * random.normal(size=count) ** 3) % 1)
    on_edges = shapely.get_coordinates(shapely.line_interpolate_point(ring, way, normalized=True))
    around = on_edges[:count] + spread * random.normal(size=(count, 2))
    return np.concatenate(
        [corners, on_edges, around[shapely.contains_xy(shapely.Polygon(ring), *around.T) != exterior]]
    )


def combined(times, points):
    return np.column_stack([np.repeat(times, len(points)), np.tile(points, (len(times), 1))])


def pulse(random, end):
    """When a load goes on and off, and its factor in a formula."""
    on = end * random.choice([0, random.uniform(0.05, 0.5)])
    off = min(on + end * 10 ** random.uniform(-3, 0.3), end)
    return on, off, f"({on} < t < {off})"


def _spread(lag, x, low, high, length):
    """On an insulated line, what has become of the indicator of (low, high), or of a unit of heat at low = high."""
    root, images, modes = 2 * np.sqrt(lag), 2 * length * np.arange(-2, 3)[:, None, None], np.arange(1, 9)[:, None, None]
    k, early = np.pi * modes / length, 0
    for mirrored in (x + images, -x + images):
        if low == high:
            early = early + (np.exp(-(((mirrored - low) / root) ** 2)) / (np.sqrt(np.pi) * root)).sum(axis=0)
        else:
            early = early + (erf((mirrored - low) / root) - erf((mirrored - high) / root)).sum(axis=0) / 2
    amounts = np.cos(k * low) if low == high else (np.sin(k * high) - np.sin(k * low)) / k
    late = (high - low or 1) + 2 * (amounts * np.cos(k * x) * np.exp(-(k**2) * lag)).sum(axis=0)
    return np.where(lag < 0.1 * length**2, early, late / length)


def heated_block(random, dim, fourier):
    """A rectangle or a box, with a pulse on a patch of its bottom. The solution is a product of images or cosines."""
    sides = np.append(1.0, 10 ** random.uniform(-1.3 if dim == 2 else -0.5, 0, dim - 1))
    patch = [np.sort(random.uniform(0, side, 2)) if random.random() < 0.8 else [0, side] for side in sides[:-1]]
    patch = [(low, max(high, min(low + 0.2 * side, side))) for (low, high), side in zip(patch, sides, strict=False)]
    on, off, in_time = pulse(random, fourier)
    flux = " * ".join(
        [in_time, *(f"({low} < {axis} < {high})" for axis, (low, high) in zip("xy", patch, strict=False))]
    )
    outline = [[0, 0], [1, 0], [1, sides[-1]], [0, sides[-1]]]
    geometry = {"polygon": outline} if dim == 2 else box(high=sides)
    keys = {"end_time": fourier, "geometry": geometry, "boundary": [{"on": [0 if dim == 2 else 4], "heat_flux": flux}]}

    def temperature(rows):
        nodes, weights = np.polynomial.legendre.leggauss(8)
        roots = np.sqrt(np.maximum(rows[:, :1] - [off, on], 0))
        edges = roots[:, :1] + np.diff(roots) * np.append(0, 0.5 ** np.arange(24)[::-1])
        sigma = (edges[:, :-1, None] + np.diff(edges)[..., None] * (nodes + 1) / 2).reshape(len(rows), -1) + 1e-100
        integrand = (np.diff(edges)[..., None] * weights).reshape(len(rows), -1) * sigma
        for axis, (low, high) in enumerate([*patch, (0, 0)]):
            integrand *= _spread(sigma**2, rows[:, 1 + axis, None], low, high, sides[axis])
        return integrand.sum(axis=1)

    special = [(x, 0) for x in (*patch[0], np.mean(patch[0])) if 0 < x < 1]
    points = sample_outline(random, outline, False, special, 20, min(np.sqrt(fourier), 0.2))
    if dim == 3:
        across = random.choice([*patch[1], np.mean(patch[1]), 0, *random.uniform(0, sides[1], 3)], 3 * len(points))
        points = np.insert(np.tile(points, (3, 1)), 1, across, axis=1)
    return Known(keys, combined(sample_times(random, fourier, (on, off), 16, 1e-5), points), temperature)


def star(random, corners):
    """A polygon of size about one around the origin, mostly with re-entrant corners."""
    angles = 2 * np.pi * (np.arange(corners) + random.uniform(-0.25, 0.25, corners)) / corners
    return (random.uniform(0.2, 0.6, corners)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])).round(3)


def beside_a_source(random, fourier, exterior):
    """The heat kernel about a point outside the solved region of a polygon."""
    outline = star(random, random.integers(4, 8))
    ring, nearest = shapely.LinearRing(outline), min(np.sqrt(fourier), 0.1)
    while True:
        centre = random.uniform(-0.7, 0.7, 2).round(4)
        if (
            nearest < ring.distance(point := shapely.Point(centre)) < 3 * nearest
            and shapely.Polygon(ring).contains(point) == exterior
        ):
            break
    keys, exact = point_source(tuple(centre.tolist()))
    keys = {
        "end_time": fourier,
        "geometry": {"polygon": outline.tolist(), "exterior": exterior},
        "boundary": keys["boundary"],
    }
    foot = shapely.get_coordinates(ring.interpolate(ring.project(point)))
    points = sample_outline(random, outline, exterior, foot, 30, nearest)
    times = sample_times(random, fourier, (), 30, min(0.01 * nearest**2 / fourier, 0.01))
    return Known(keys, combined(times, points), lambda rows: exact(rows[:, 0], rows[:, 1:]))
