"""Is the error bar true? Seeded random problems with known solutions: python benchmarks/accuracy.py [FIRST [LAST]]

Each is solved twice: to an accuracy everywhere, and to one at a few points. Its true error is the largest on about
a thousand samples, or on those points. The references need the extra `bench`.
"""

import sys
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import heatbem
from fem import FiniteElements, Hints, Resolution

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exact  # noqa: E402
from exact import Known, combined, pulse, sample_outline, sample_times, star  # noqa: E402


def loaded_polygon(random, fourier, exterior, prism=False):
    """Pulses on parts of two edges of a polygon, or whole faces of its prism. Finite elements give the reference."""
    outline, boundary, switches, cuts = star(random, 5 if prism else random.integers(5, 9)), [], [], []
    for edge in random.choice(len(outline), 1 if prism else 2, replace=False).tolist():
        a, b = outline[edge], outline[(edge + 1) % len(outline)]
        on, off, flux = pulse(random, fourier)
        if not prism and random.random() < 0.6:
            cuts.append(tuple(a + random.uniform(0.2, 0.8) * (b - a)))
            axis = abs(b - a).argmax()
            flux += f" * ({'xy'[axis]} < {cuts[-1][axis]})"
        boundary.append({"on": [edge], "heat_flux": f"{random.choice([1, 1, -0.5]) / np.sqrt(off - on)} * {flux}"})
        switches += [on, off]
    keys = {"end_time": fourier, "geometry": {"polygon": outline.tolist(), "exterior": exterior}, "boundary": boundary}
    times = sample_times(random, fourier, switches, 14, 1e-2)
    shortest = np.diff(np.unique([0, *switches, *times])).min() / fourier
    resolution = Resolution(
        0.12, 6, layers=7 if fourier < 0.01 else 5, skin=True, steps=3, first=min(1e-7, shortest / 30)
    )

    def temperature(rows):
        plane = rows[:, :3]
        return FiniteElements(keys, resolution, Hints(tuple(switches), tuple(cuts))).temperatures(plane)

    points = sample_outline(random, outline, exterior, cuts, 20, min(np.sqrt(fourier), 0.2))
    if not prism:
        return Known(keys, combined(times, points), temperature)
    count, ring = len(outline), np.arange(len(outline))
    faces = [[i, (i + 1) % count, (i + 1) % count + count, i + count] for i in range(count)] + [ring, ring + count]
    solid = {"vertices": [[*corner, z] for z in (0, 0.4) for corner in outline.tolist()], "faces": faces}
    points = np.column_stack([points, random.choice([0, 0.13, 0.2, 0.4], len(points))])
    return Known(keys | {"geometry": solid}, combined(times, points), temperature)


def cooled_polygon(random, fourier):
    """One edge is held at 1, two are cooled and one is heated; steady if no Fourier number is given."""
    outline = star(random, random.integers(5, 9))
    held, heated, *cooled = random.permutation(len(outline))[:4].tolist()
    boundary = [
        {"on": [held], "temperature": f"1 - exp(-t / {fourier * 10 ** random.uniform(-1.5, 0)})" if fourier else 1},
        {"on": [heated], "heat_flux": random.uniform(0, 1) / min(np.sqrt(fourier or 1), 1)},
        {"on": cooled, "convection": 10 ** random.uniform(-2, 3), "ambient": random.choice([0, -0.5])},
    ]
    keys = {"end_time": fourier or "steady", "geometry": {"polygon": outline.tolist()}, "boundary": boundary}
    times = sample_times(random, fourier, (), 14, 1e-2) if fourier else [0.0]
    points = sample_outline(random, outline, False, [], 20 if fourier else 200, min(np.sqrt(fourier or 1), 0.2))
    resolution = Resolution(
        np.clip(np.sqrt(fourier or 1), 0.035, 0.12),
        6,
        layers=11 if fourier else 16,
        skin=bool(fourier and fourier < 0.1),
        steps=4,
        first=1e-6,
    )
    return Known(keys, combined(times, points), FiniteElements(keys, resolution, Hints()).temperatures)


def _on_circles(random, times, radii):
    """Rows (t, x, y). The angle zero is at a vertex of the facets."""
    places = np.outer(radii, np.exp(1j * np.append(0, random.uniform(0, 2 * np.pi, 7)))).ravel()
    return combined(times, np.column_stack([places.real, places.imag]))


def cooled_disc(random, fourier):
    """Its surroundings jump to 1. Some of its heated layers are much thinner than a coarse facet."""
    biot, poles = 10 ** random.uniform(-1, 1.5), np.append(0, jn_zeros(1, 2999))
    roots = np.array(
        [brentq(lambda z: z * j1(z) - biot * j0(z), *ends) for ends in zip(poles, jn_zeros(0, 3000), strict=True)]
    )

    def temperature(rows):
        modes = np.exp(-np.outer(rows[:, 0], roots**2)) * j0(np.outer(np.hypot(*rows[:, 1:].T), roots))
        return 1 - modes @ (2 * biot / (roots**2 + biot**2) / j0(roots))

    geometry, depths = {"circle": {"centre": [0, 0], "radius": 1}}, np.array([0, 0.003, 0.03, 0.1, 0.3, 1])
    keys = {"end_time": fourier, "geometry": geometry, "boundary": [{"convection": biot, "ambient": 1}]}
    times = fourier * np.geomspace(max(1e-6 / fourier, 1e-4), 1, 12)
    return Known(keys, _on_circles(random, times, 1 - depths * min(3 * np.sqrt(fourier), 1)), temperature)


def lagged_pipe(random, _):
    """Steady, with two layers of any thickness and conductivity."""
    radii = 1 - np.append(np.cumsum(10 ** random.uniform(-2, -0.5, 2))[::-1], 0)
    conductivities, h = [10 ** random.uniform(-2, 3), 1], 10 ** random.uniform(0, 2)
    circles = [{"centre": [0, 0], "radius": radius} for radius in radii]
    bodies = [
        {"name": name, "circle": circles[k + 1], "holes": [circles[k]], "conductivity": conductivities[k]}
        for k, name in enumerate(("pipe", "lagging"))
    ]
    boundary = [
        {"body": "pipe", "on": [1], "temperature": 1},
        {"body": "lagging", "on": [0], "convection": h, "ambient": 0},
    ]
    resistances = np.append(0, np.cumsum(np.diff(np.log(radii)) / conductivities))

    def temperature(rows):
        return 1 - np.interp(np.log(np.hypot(*rows[:, 1:].T)), np.log(radii), resistances) / (resistances[-1] + 1 / h)

    samples = _on_circles(random, [0.0], np.interp(np.linspace(0, 2, 21), [0, 1, 2], radii))
    return Known({"end_time": "steady", "body": bodies, "boundary": boundary}, samples, temperature)


KINDS = {
    "rectangle": lambda random, fourier: exact.heated_block(random, 2, fourier),
    "polygon": lambda random, fourier: loaded_polygon(random, fourier, False),
    "source": lambda random, fourier: exact.beside_a_source(random, fourier, bool(random.integers(2))),
    "exterior": lambda random, fourier: loaded_polygon(random, fourier, True),
    "box": lambda random, fourier: exact.heated_block(random, 3, fourier),
    "prism": lambda random, fourier: loaded_polygon(random, fourier, False, prism=True),
    "quenched": lambda random, fourier: exact.quenched_block(random, 2, fourier),
    "cooled": cooled_polygon,
    "mixed": lambda random, fourier: exact.beside_a_source(random, fourier, bool(random.integers(2)), mixed=True),
    "steady": lambda random, _: cooled_polygon(random, None),
    "holes": exact.steady_around_holes,
    "generating": lambda random, fourier: exact.generating(random, random.choice([0, fourier, fourier])),
    "joined": lambda random, fourier: exact.generating(random, random.choice([0, fourier]), joined=True),
    "brick": lambda random, fourier: exact.quenched_block(random, 3, fourier),
    "disc": cooled_disc,
    "pipe": lagged_pipe,
}
FLUXES = ("rectangle", "polygon", "source", "exterior", "rectangle", "polygon", "exterior", "box", "polygon", "prism")
CONDITIONS = ("quenched", "cooled", "mixed", "steady", "holes", "quenched", "cooled", "mixed", "steady", "brick")
STRAIGHT = FLUXES + CONDITIONS + ("generating", "joined", "joined", "generating", "joined")
ORDER = 2 * STRAIGHT + 5 * ("disc", "pipe")  # from seed 100 on
NEGLIGIBLE = 1 / 200  # of the accuracy: the estimate's ratio to so small an error is left out


def trial(seed):
    """For both ways of asking: error over accuracy, estimate over error, the worst point, and whether it is met."""
    random, kind = np.random.default_rng(seed), ORDER[(seed - 100) % len(ORDER)]
    flat = kind not in ("box", "prism", "brick")
    fourier = 10 ** random.uniform(-4 if flat else -2, 3)
    keys, samples, temperature = KINDS[kind](random, fourier)
    expected = temperature(samples)
    share = 10 ** (random.uniform(-3.3, -2) if flat else random.uniform(-1.4, -1))
    warm = np.flatnonzero(abs(expected) >= 0.01 * abs(expected).max())
    chosen = np.append(random.choice(warm, 7), random.integers(len(samples), size=3))
    for rows, options in ((slice(None), {}), (chosen, {"points": samples[chosen]})):
        accuracy = share * np.ptp(expected[rows] if keys["end_time"] == "steady" else np.append(expected[rows], 0))
        with tempfile.TemporaryDirectory() as store, dask.config.set({"heatbem.keep-blocks": False}):
            begun = time.perf_counter()
            run = heatbem.solve(
                heatbem.Problem(**keys), store, accuracy=accuracy, max_dofs=200_000 if flat else 60_000, **options
            )
            seconds, last, at = time.perf_counter() - begun, run.steps[-1], (samples[rows, 0], samples[rows, 1:])
            errors = abs(run.probe(*at) - expected[rows])
            bars = (errors / (run.error(*at) + accuracy / 40)).max()
            ratio = last["error"] / errors.max() if errors.max() > NEGLIGIBLE * accuracy else np.nan
            print(
                f"{seed:3d} {kind:9} Fo {fourier:7.1e} to {share:.1e} {'at points ' if options else 'everywhere'} "
                f"{run.stopped:9} {last['step'] + 1:2d} steps {last['dofs']:6d} unknowns {seconds:5.1f} s  "
                f"error/accuracy {errors.max() / accuracy:.2f}  estimate/error {ratio:5.1f}  "
                f"error/bar {bars:.2f}",
                flush=True,
            )
            yield errors.max() / accuracy, ratio, bars, run.stopped == "tolerance"


if __name__ == "__main__":
    first, last = (int(text) for text in [*sys.argv[1:], *("100", "159")[len(sys.argv) - 1 :]])
    results = np.array([list(trial(seed)) for seed in range(first, last + 1)])
    for name, table in zip(("everywhere", "at points"), results.transpose(1, 2, 0), strict=True):
        errors, estimates, bars, met = table
        print(
            f"{name}: {int(met.sum())} of {len(met)} report the accuracy as met, and the worst of those has "
            f"{(errors * met).max():.2f} of it; the worst point has {bars.max():.1f} times its own bar; "
            f"of {np.isfinite(estimates).sum()} errors that are not negligible, the estimate is "
            f"{np.nanmin(estimates):.1f} times the error at least, and {np.nanmedian(estimates):.1f} in the median"
        )
