"""Random problems whose solutions are known, for the tests and for benchmarks/hunt."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely
from scipy.special import erf, erfc, erfcx

from heatbem import Problem, solve
from heatbem.problem.data import read_datum
from heatbem_kernels.discretisation.space import Shapes
from heatbem_kernels.numerics import simplices
from support import SKEW, TETRAHEDRON, box, point_source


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


def beside_a_source(random, fourier, exterior, mixed=False):
    """The heat kernel about a point outside the solved region of a polygon; if `mixed`, under any conditions."""
    outline = star(random, random.integers(4, 8))
    ring, nearest = shapely.LinearRing(outline), min(np.sqrt(fourier), 0.1)
    while True:
        centre = random.uniform(-0.7, 0.7, 2).round(4)
        if (
            nearest < ring.distance(point := shapely.Point(centre)) < 3 * nearest
            and shapely.Polygon(ring).contains(point) == exterior
        ):
            break
    formulas, exact = point_source(tuple(centre.tolist()))
    foot = shapely.get_coordinates(ring.interpolate(ring.project(point)))
    points = sample_outline(random, outline, exterior, foot, 30, nearest)
    times = sample_times(random, fourier, (), 30, min(0.01 * nearest**2 / fourier, 0.01))
    keys = {"end_time": fourier, "geometry": {"polygon": outline.tolist(), "exterior": exterior}}
    samples = combined(times, points)
    height = 500 / exact(samples[:, 0], samples[:, 1:]).max() if mixed else 1
    texts = (f"{height} * {text}" for text in (formulas["exact"], formulas["boundary"]["normal_derivative"]))
    keys["boundary"] = conditions_for(random, *texts, len(outline)) if mixed else formulas["boundary"]
    return Known(keys | {"temperature_unit": "C"}, samples, lambda rows: height * exact(rows[:, 0], rows[:, 1:]))


def _cooled_slab(t, x, biot):
    """In |x| < 1, from 1 towards 0; for an infinite Biot number the faces are held. Early on, they do not interact."""
    z, n = (1 - np.array([x, -x])) / (2 * np.sqrt(t)), np.arange(40)
    early = 1 - (erfc(z) - (np.exp(-(z**2)) * erfcx(z + biot * np.sqrt(t)) if np.isfinite(biot) else 0)).sum(axis=0)
    low, high = np.pi * n, np.pi * (n + 0.5)
    for _ in range(60):  # λ tan λ = Bi
        middle = (low + high) / 2
        low, high = np.where(middle * np.tan(middle) < biot, [middle, high], [low, middle])
    terms = 4 * np.sin(low) / (2 * low + np.sin(2 * low)) * np.cos(low * x[:, None]) * np.exp(-(low**2) * t[:, None])
    return np.where(t < 0.02, early, terms.sum(axis=1))


def quenched_block(random, dim, fourier):
    """A rectangle or a box at 0, whose faces or surroundings jump to 1. The solution is a product of slabs."""
    halves = np.append(0.5, 10 ** random.uniform(-1.3 if dim == 2 else -0.7, -0.3, dim - 1))
    h = np.inf if random.random() < 0.4 else 10 ** random.uniform(-3, 3)
    on = fourier * random.choice([0, random.uniform(0.05, 0.5)])
    step = f"t > {on}" if on else 1
    outline = halves[:2] * [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    geometry = {"polygon": outline.tolist()} | ({"extrude": [-halves[2], halves[2]]} if dim == 3 else {})
    condition = {"convection": h, "ambient": step} if np.isfinite(h) else {"temperature": step}

    def temperature(rows):
        since = np.maximum(rows[:, 0] - on, 1e-300)
        slabs = [_cooled_slab(since / half**2, rows[:, 1 + axis] / half, h * half) for axis, half in enumerate(halves)]
        return (1 - np.prod(slabs, axis=0)) * (rows[:, 0] > on)

    points = sample_outline(random, outline, False, [], 20, min(np.sqrt(fourier), 0.2))
    if dim == 3:
        points = np.column_stack([points, halves[2] * random.choice([-1, 0, 0.7, 0.97], len(points))])
    earliest = 1.001e-3 * fourier if np.isinf(h) else 1e-5 * fourier  # no accuracy is promised before
    times = on + np.geomspace(earliest, (fourier - on) * (1 - 1e-12), 20)
    return Known(
        {"end_time": fourier, "geometry": geometry, "boundary": [condition]}, combined(times, points), temperature
    )


def conditions_for(random, exact, slope, parts, kinds=("temperature", "convection", "emissivity", "heat_flux")):
    """Entries of random kinds that an `exact` formula with this normal `slope` fulfils. The first ties it down."""
    entries = []
    for part in range(parts):
        kind, h = random.choice([kind for kind in kinds if part or kind != "heat_flux"]), 10 ** random.uniform(-2, 3)
        radiated = f"0.8 * 5.670374419e-8 * ((({exact}) + 273.15)^4 - 573.15^4)"
        data = {
            "temperature": {"temperature": exact},
            "convection": {"convection": h, "ambient": f"{exact} + 1", "heat_flux": f"{slope} - {h}"},
            "emissivity": {"emissivity": 0.8, "ambient": 300, "heat_flux": f"{slope} + {radiated}"},
            "heat_flux": {"heat_flux": slope},
        }
        entries.append({"on": [part], **data[kind]})
    return entries


def steady_around_holes(random, _):
    """A disc with two round holes, each around a line source."""
    centres, radii = np.array([[0, 0], [0.4, 0.1], [-0.3, -0.35]]), np.array([1, *random.uniform(0.05, 0.35, 2)])
    sources = centres[1:] + 0.4 * radii[1:, None] * random.uniform(-1, 1, (2, 2))
    strengths = random.uniform(-30, 30, 2)
    squares = [f"((x - {x})^2 + (y - {y})^2)" for x, y in sources]
    exact = "400 + 50 * x * y + " + " + ".join(
        f"{c} * log{square}" for c, square in zip(strengths, squares, strict=True)
    )
    slope = "50 * (y * nx + x * ny) + " + " + ".join(
        f"{2 * c} * ((x - {x}) * nx + (y - {y}) * ny) / {square}"
        for c, (x, y), square in zip(strengths, sources, squares, strict=True)
    )
    circles = [{"centre": centre.tolist(), "radius": radius} for centre, radius in zip(centres, radii, strict=True)]
    geometry, boundary = {"circle": circles[0], "holes": circles[1:]}, conditions_for(random, exact, slope, 3)
    turns, depths = np.exp(2j * np.pi * random.random((3, 200))), np.maximum(random.normal(0, 0.04, (3, 200)), 0)
    points = (centres @ [1, 1j])[:, None] + (radii[:, None] + np.array([[-1], [1], [1]]) * depths) * turns
    points = points[
        (abs(points[..., None] - centres[1:] @ [1, 1j]) >= radii[1:] - 1e-14).all(axis=2) & (abs(points) < 1 + 1e-14)
    ]

    def temperature(rows):
        return 400 + 50 * rows[:, 1] * rows[:, 2] + np.log(((rows[:, None, 1:] - sources) ** 2).sum(axis=2)) @ strengths

    keys = {"end_time": "steady", "temperature_unit": "C", "geometry": geometry, "boundary": boundary}
    return Known(keys, np.column_stack([0 * points.real, points.real, points.imag]), temperature)


SMOOTH_KINDS = {
    "Dirichlet": ["temperature"],
    "Robin": ["convection"],
    "mixed": ["temperature", "convection", "heat_flux"],
}


def smooth_rates(dim, steady, kind, p_x, steps):
    """The orders in h of the L2 errors of the boundary's temperature and flux, on a shape with no right angle."""
    a, b, c, rate = (1, 1, 0, 0) if steady else (0.5, 1, 0, -0.75)
    b, c = (b, c) if dim == 2 else (0.6 * b, 0.8 * b)
    size, angle = f"exp({rate} * t + {a} * x)" if rate else "exp(x)", f"{b} * y" + f" + {c} * z" * (dim == 3)
    exact = f"{size} * cos({angle})"
    slope = f"{size} * ({a} * nx * cos({angle}) - ({angle.replace('y', 'ny').replace('z', 'nz')}) * sin({angle}))"
    data = {"temperature": {"temperature": exact}, "heat_flux": {"heat_flux": slope}}
    data["convection"] = {"convection": 3, "ambient": f"{exact} + {slope} / 3"}
    boundary = [{"on": [part], **data[key]} for part, key in zip(range(4), itertools.cycle(SMOOTH_KINDS[kind]))]
    keys = {"initial": exact.replace("* t", "* 0"), "exact": exact, "boundary": boundary}
    problem = Problem("steady" if steady else 0.25, SKEW if dim == 2 else TETRAHEDRON, **keys)
    run = solve(problem, p_t=1, p_x=p_x, theta=1, h_x=2, h_t=0.25, max_steps=steps)

    def flux_error(step):
        arrays, shapes = run.arrays(step), Shapes.of(dim, 1 - steady, p_x)
        times = arrays["time"][:, :1] + np.diff(arrays["time"]) * shapes.time.nodes[:, 0]
        x = simplices.place(arrays["corners"], shapes.space.nodes)[:, None]
        n = simplices.normals(arrays["corners"])[:, None, None]
        errors = arrays["heat_flux"] - read_datum("boundary", slope, dim)(times[..., None], x, n)
        squares = (shapes.time.mass @ errors @ shapes.space.mass * errors).sum(axis=(1, 2))
        return np.sqrt(np.average(squares, weights=simplices.measures(arrays["corners"])))

    before, after = (np.array([step["l2_error"], flux_error(step["step"])]) for step in run.steps[-2:])
    return np.log2(before / after)


def generating(random, fourier, dim=2, joined=False):
    """A hump that may wander, with the source that makes it. If `joined`, two materials meet at x = 0.

    There each has U = g + x c / k, with a g that is even in x: so temperature and heat flux are continuous.
    """
    end, axes = fourier or 1, "xyz"[:dim]
    width, speed, tilt = random.uniform(0.15, 0.5), random.choice([0, 0.5]) * bool(fourier) / end, random.uniform(-1, 1)
    rise, rate = (f"(1 - exp(-3 * t / {end}))", f"3 / {end} * exp(-3 * t / {end})") if fourier else ("1", "0")
    arms = ["x", f"(y - 0.2 - {speed} * t)" if speed else "(y - 0.3)", "(z - 0.1)"][:dim]
    square = "(" + " + ".join(f"{arm}^2" for arm in arms) + f") / {width**2}"
    hump, slope = f"exp(-{square})", " + ".join(f"{arm} * n{axis}" for arm, axis in zip(arms, axes, strict=True))
    outlines = [[[0, 0], [0.6, 0.1], [0.5, 0.8], [0, 0.7]], [[0, 0], [0, 0.7], [-0.4, 0.6], [-0.5, -0.1]]][: 1 + joined]
    bodies, boundary, exact = [], [], []
    for index, outline in enumerate(outlines):
        k, diffusivity = 10 ** random.uniform([-2, -1], [2, 0]) if index else (1.0, 1.0)
        line = f"{tilt * min(k, 1) if index == 0 and not joined else tilt / k / 100} * x"
        exact.append(f"{rise} * ({hump} + {line})")
        storing = f"({rate} * ({hump} + {line}) + {rise} * {2 * speed / width**2} * {arms[1]} * {hump}) / {diffusivity}"
        source = f"{k} * ({storing} - {rise} * (4 * {square} - {2 * dim}) / {width**2} * {hump})"
        shape = {"polygon": outline} | ({"extrude": [0, 0.5]} if dim == 3 else {})
        bodies.append(
            shape | {"name": f"b{index}", "conductivity": k, "diffusivity": diffusivity, "heat_source": source}
        )
        flux = f"{rise} * ({line[:-1]} nx - 2 * ({slope}) / {width**2} * {hump})"
        cooled = {"normal_derivative": flux, "convection": k * 10 ** random.uniform(-1, 1), "ambient": exact[-1]}
        boundary += [{"body": f"b{index}", "on": [1], "temperature": exact[-1]}]
        boundary += [{"body": f"b{index}", "on": [0, 2, 3, 4, 5][: 2 * dim - 1]} | cooled]
    points = np.concatenate([sample_outline(random, np.array(own), False, [], 12, 0.15) for own in outlines])
    points = np.column_stack([points, random.choice([0, 0.1, 0.3, 0.5], len(points))])[:, :dim]

    def temperature(rows):
        values = [read_datum("exact", text, dim)(rows[:, 0], rows[:, 1:]) for text in exact]
        return np.where(rows[:, 1] < 0, values[-1], values[0])

    times = sample_times(random, end, (), 6, 1e-2) if fourier else [0.0]
    return Known(
        {"end_time": fourier or "steady", "body": bodies, "boundary": boundary}, combined(times, points), temperature
    )
