"""Problems whose solution is the field of point sources outside the body, under conditions that it fulfils."""

import numpy as np

from exact import combined, conditions_for
from heatbem.problem.data import read_datum
from support import TETRAHEDRON, box

from .shapes import SINGLE, contains, edges_of, sample_points, shape
from .trial import Trial

KINDS = ("temperature", "convection", "emissivity", "heat_flux")


def _field(centres, strengths, steady):
    """Return the formulas of the temperature and of its normal derivative. In time, each source is one pulse."""
    values, slopes = [], []
    for centre, strength in zip(centres, strengths, strict=True):
        arms = [f"({axis} - {value})" for axis, value in zip("xyz", centre, strict=False)]
        square = "(" + " + ".join(f"{arm}^2" for arm in arms) + ")"
        along = "(" + " + ".join(f"{arm} * n{axis}" for arm, axis in zip(arms, "xyz", strict=False)) + ")"
        if not steady:
            value = f"exp(-{square} / (4 * t + 1e-30)) / (t + 1e-30)^{len(centre) / 2}"
            slope = f"{value} * {along} / (-2 * t - 1e-30)"
        elif len(centre) == 2:
            value, slope = f"log{square}", f"2 * {along} / {square}"
        else:
            value, slope = f"{square}^-0.5", f"-1 * {along} * {square}^-1.5"
        values, slopes = [*values, f"{strength} * {value}"], [*slopes, f"{strength} * {slope}"]
    return f"({' + '.join(values)})", f"({' + '.join(slopes)})"


def trial_for(random, features, geometry, groups, centres, gap, points, end):
    """Return the trial for sources at these `centres`, about a `gap` from the surface.

    Each group of edges or faces gets one of two conditions.
    """
    samples = combined(np.geomspace(min(gap**2 / 20, end / 4), end, 8) if end else [0.0], points)
    signs = [1, -1][: len(centres)]  # so a steady plane exterior has no net source

    def values(formula):
        return read_datum("exact", formula, points.shape[1])(samples[:, 0], samples[:, 1:])

    strength = 200 / abs(values(_field(centres, signs, not end)[0])).max()
    exact, slope = _field(centres, [float(f"{sign * strength:.4g}") for sign in signs], not end)
    kinds = list(random.choice(KINDS[:3], 1)) + list(random.choice(KINDS, 1))
    entries = conditions_for(random, f"(300 + {exact})", slope, len(groups), kinds)
    boundary = [entry | {"on": group} for entry, group in zip(entries, groups, strict=True)]
    keys = {
        "end_time": end or "steady",
        "geometry": geometry,
        "boundary": boundary,
        "initial": 300,
        "temperature_unit": "C",
    }
    features = [*features, "point sources", *dict.fromkeys(map(str, kinds)), f"Fourier {end:.0e}" if end else "steady"]
    return Trial(features, keys, samples, 300 + values(exact), np.zeros(len(samples)), {})


def in_the_plane(random):
    kind = str(random.choice(SINGLE))
    (body,) = shape(random, kind)
    edges, groups, is_whole = edges_of(body), {}, random.random() < 0.5
    for edge in edges:
        groups.setdefault(edge.outline if is_whole else random.integers(3), []).append(edge.number)
    earliest = -7 if all(edge.ends is not None for edge in edges) else -3
    end = 0.0 if random.random() < 0.4 else float(f"{10 ** random.uniform(earliest, 4):.3g}")
    gap, centres, feet = min(np.sqrt(end or 1), 0.1), [], []
    while len(centres) < 2:
        (foot,), (normal,) = edges[random.integers(len(edges))].at(random.random(1))
        centre = (foot + gap * random.uniform(0.7, 1.5) * normal).round(8)
        if not contains(body, centre[None], -min(gap / 2, 0.01))[0]:
            centres, feet = [*centres, centre], [*feet, foot]
    points = np.concatenate([sample_points(random, [body], depth=gap)[0], feet])
    below = np.repeat(feet, 12, axis=0) + gap * random.normal(size=(24, 2))
    points = np.concatenate([points, below[contains(body, below, 1e-3 * gap)]])
    geometry = {key: value for key, value in body.items() if key != "name"}
    return trial_for(
        random, [kind, *["whole surfaces"] * is_whole], geometry, list(groups.values()), centres, gap, points, end
    )


def in_space(random):
    """Draw a box, a box with a cavity, a ball or a tetrahedron, or the exterior of a box or a ball."""
    kind = str(random.choice(["box", "cavity", "ball", "tetrahedron", "around a box", "around a ball"]))
    is_exterior, directions = kind.startswith("around"), random.normal(size=(30, 3))
    half = np.array([0.5, *random.uniform(0.3, 0.5, 2)]).round(2)
    geometry, groups = box(-half, half), [[0, 1, 2], [3, 4, 5]]
    surface = directions / (abs(directions) / half).max(axis=1, keepdims=True)
    depths = random.choice([0, 0.05, 0.4], (30, 1))
    if kind.endswith("ball"):
        geometry, groups = {"sphere": {"centre": [0, 0, 0], "radius": 0.5}}, [[0]]
        surface = 0.5 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if kind == "cavity":
        inner = box(-0.4 * half, 0.4 * half)
        faces = geometry["faces"] + (np.array(inner["faces"]) + 8).tolist()
        geometry = {"vertices": geometry["vertices"] + inner["vertices"], "faces": faces}
        groups = [[*range(6)], [*range(6, 12)]]
        depths = random.choice([0, 0.3, 0.6], (30, 1))
    points, centre = surface * (1 + (1 if is_exterior else -1) * depths), random.uniform(-0.04, 0.04, 3)
    if kind in ("box", "ball", "tetrahedron"):
        centre += [0.1, 0.1, -0.8]
    if kind == "tetrahedron":
        weights = random.random((30, 4)) * (random.random((30, 4)) < 0.8) + [1e-3, 0, 0, 0]
        geometry = TETRAHEDRON
        groups = [[0], [1, 2, 3]]
        points = weights / weights.sum(axis=1)[:, None] @ TETRAHEDRON["vertices"]
    end = 0.0 if random.random() < 0.6 else round(10 ** random.uniform(-1, 0), 2)
    return trial_for(random, [kind], geometry | {"exterior": is_exterior}, groups, [centre.round(3)], 0.3, points, end)
