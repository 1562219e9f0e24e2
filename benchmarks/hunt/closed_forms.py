"""Problems whose solutions are series or formulas. They reach the earliest and the latest times that are allowed."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import exact
from exact import Known, combined

from .trial import Trial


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
    2: {
        "heated block": lambda random, fourier: exact.heated_block(random, 2, fourier),
        "quenched block": lambda random, fourier: exact.quenched_block(random, 2, fourier),
        "moving source": lambda random, fourier: exact.generating(random, min(max(fourier, 1e-3), 1e3)),
        "joined sources": lambda random, fourier: exact.generating(random, random.choice([0, 0.3]), joined=True),
        "cooled disc": lambda random, fourier: cooled_disc(random, max(fourier, 1e-4)),
        "lagged pipe": lagged_pipe,
    },
    3: {
        "heated block": lambda random, fourier: exact.heated_block(random, 3, fourier),
        "steady source": lambda random, _: exact.generating(random, 0, 3),
    },
}


def closed_form(random, dim):
    kind = str(random.choice(list(KINDS[dim])))
    fourier = 10 ** random.uniform(*((-8, 6) if dim == 2 else (-2, 2)))
    keys, samples, temperature = KINDS[dim][kind](random, fourier)
    samples = samples[random.permutation(len(samples))[:300]]
    return Trial([kind, f"Fourier {fourier:.0e}"], keys, samples, temperature(samples), np.zeros(len(samples)), {})
