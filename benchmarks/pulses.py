"""Is every pulse and hot spot found, or said to be in doubt? python benchmarks/pulses.py [FIRST [LAST]]

Each seeded problem is a regular polygon or a faceted ball, of 4 to 10,000 facets, with one feature of a width from
10⁻⁶ to 10⁻² of the span or the size. It carries a known heat, and the body's temperature is even by the end, so one
step tells whether all of it arrived. For time, spots within a ball get only 2,000 unknowns.
"""

import logging
import sys
import tempfile
import time
from collections import Counter

import dask
import numpy as np
from scipy.spatial import ConvexHull

import heatbem

END = 8.0
KINDS = ("pulse", "table", "patch", "spot", "strip", "flash")


def bump(random, distance, width):
    """A formula for a bump in a `distance`, and its integral across."""
    shapes = [
        (f"(abs({distance}) < {width / 2})", width),
        (f"(({distance})^2 < {width**2 / 4})", width),
        (f"exp(-(({distance}) / {width})^2)", np.sqrt(np.pi) * width),
        (f"max(0, 1 - abs({distance}) / {width})", width),
        (f"(tanh(({distance}) / {width / 8} + 4) - tanh(({distance}) / {width / 8} - 4))", 2 * width),
        (f"1 / cosh(({distance}) / {width})^2", 2 * width),
    ]
    return shapes[random.integers(len(shapes))]


def round_bump(random, centre, radius):
    """The same about a point, in as many dimensions as it has."""
    square, k = " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz", centre, strict=False)), len(centre)
    if random.random() < 0.5:
        return f"exp(-({square}) / {radius**2})", (np.sqrt(np.pi) * radius) ** k
    return f"where({square} < {radius**2}, 1, 0)", np.pi * radius**k * (1 if k == 2 else 4 / 3)


def body(random, facets, dim):
    """Its keys and its hull. Facet 0 is in the plane of the last coordinate's least value, and holds the origin."""
    if dim == 2:
        angles = 2 * np.pi * (np.arange(facets) - 0.5) / facets
        points = 0.5 * np.column_stack([np.sin(angles), np.cos(np.pi / facets) - np.cos(angles)])
        points[:2, 1] = 0
        return {"polygon": points.tolist()}, ConvexHull(points), points[1, 0]
    index = np.arange(facets // 2 + 2) + 0.5
    z, angle = 1 - 2 * index / len(index), np.pi * (1 + np.sqrt(5)) * index
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]) / 2
    hull = ConvexHull(points)
    points = points - points[hull.simplices[0]].mean(axis=0)
    points = points @ np.linalg.svd(hull.equations[:1, :3])[2][::-1].T
    points[:, 2] *= np.sign(points[:, 2].sum())
    points[hull.simplices[0], 2] = 0
    return {"vertices": points.tolist(), "faces": hull.simplices.tolist()}, ConvexHull(points), 0.3 / np.sqrt(facets)


def problem(seed):
    """Its kind, its keys with enough heat to warm the body by one, the body's centre, and a few words."""
    random, kind, dim = np.random.default_rng(seed), KINDS[seed % len(KINDS)], 3 if seed % 7 == 6 else 2
    most = 10_000 if dim == 2 else 2_000 if kind in ("pulse", "table") else 60
    facets, share = int(4 * (most / 4) ** random.random() ** 2), 10 ** random.uniform(-6, -2)
    facets = most if seed % 23 == 0 else facets
    geometry, hull, room = body(random, facets, dim)
    start, centre, keys = random.uniform(0.02, 0.3) * END, hull.points.mean(axis=0), {}
    in_time, duration = bump(random, f"t - {start}", share * END)
    width = min(share, room / 8)
    place = random.uniform(-0.3, 0.3, dim - 1) * room
    patch, area = bump(random, f"x - {place[0]}", width) if dim == 2 else round_bump(random, place, width)
    if kind == "pulse":
        keys["boundary"] = {"heat_flux": f"{hull.volume / hull.area / duration} * {in_time}"}
    elif kind == "table":
        height, end = hull.volume / hull.area / (share * END), start + share * END
        rows = [[start, 0], [start, height], [end, height], [end, 0]]
        rows = rows if random.random() < 0.5 else [[start, 0], [(start + end) / 2, 2 * height], [end, 0]]
        keys["boundary"] = {"heat_flux": {"table": [[0, 0], *rows, [END, 0]]}}
    elif kind in ("patch", "flash"):
        in_time, duration = (in_time, duration) if kind == "flash" else (f"(t < {start})", start)
        keys["boundary"] = {"on": [0], "heat_flux": f"{hull.volume / area / duration} * {in_time} * {patch}"}
    elif kind == "spot":  # anywhere from the centre to a few radii above facet 0
        radius = min(share, centre[-1] / 20)
        place = centre * (6 * radius / centre[-1]) ** random.random()
        spot, volume = round_bump(random, place, radius)
        keys["initial"] = f"{hull.volume / volume} * {spot}"
    else:
        place = centre + random.uniform(-0.03, 0.03, dim)
        strip, volume = bump(random, f"{'xy'[(axis := random.integers(2))]} - {place[axis]}", share)
        sides = " * ".join(f"(abs({'xyz'[other]} - {place[other]}) < 0.04)" for other in range(dim) if other != axis)
        keys["initial"] = f"{hull.volume / volume / 0.08 ** (dim - 1)} * {strip} * {sides}"
    return {"end_time": END, "geometry": geometry} | keys, centre, f"{kind:5} {dim}D {facets:5d} facets {share:.0e}"


def trial(seed):
    """The outcome "found" is within 2% of the heat, and "unsure" warns. "missed" and "exact" are faults."""
    keys, centre, words = problem(seed)
    with tempfile.TemporaryDirectory() as store, dask.config.set({"heatbem.keep-blocks": False}):
        begun = time.perf_counter()
        costly = "faces" in keys["geometry"] or len(keys["geometry"]["polygon"]) > 200
        limits = {"max_steps": 1} | ({"max_dofs": 2000} if "faces" in keys["geometry"] and "initial" in keys else {})
        run = heatbem.solve(heatbem.Problem(**keys), store, **limits, **{"p_x": 1} if costly else {})
        rise = float(run.probe(END, centre))
        outcome = "found" if abs(rise - 1) < 0.02 else "unsure" if run.warnings else "missed"
        outcome = "exact" if run.stopped == "exact" else outcome
        note = "(and unsure)" if outcome == "found" and run.warnings else ""
        cost = f"{run.steps[0]['dofs']:6d} unknowns {time.perf_counter() - begun:5.1f} s"
        print(f"{seed:3d} {words} {cost}  rise {rise:.4f} {outcome} {note}", flush=True)
    return outcome


if __name__ == "__main__":
    logging.getLogger("heatbem").setLevel(logging.ERROR)
    first, last = (int(text) for text in [*sys.argv[1:], *("0", "199")[len(sys.argv) - 1 :]])
    outcomes = Counter(map(trial, range(first, last + 1)))
    print(dict(outcomes))
    sys.exit(bool(outcomes["missed"] or outcomes["exact"]))
