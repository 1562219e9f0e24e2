"""The heat in a body, with no volume mesh: the integral of the representation formula over it.

    ∫_Ω U(t) = ∫∫ (φ m - u ∂m/∂n)(t - τ) + ∫_Ω (M̃₀U₀ + P)(t),    m(τ, y) = ∫_Ω G(τ, x - y) dx

The kernels fade, so the result is accurate even if far more heat has passed through than is stored.
"""

import numpy as np

from ..numerics.arrays import Array
from ..volume.history import remembered
from ..volume.source_potential import tested_tables
from ..volume.spreading import Spreading
from .temperature import Temperature


def contents(
    temperatures: list[Temperature], spreading: Spreading, at_start: float, totals: Array, times: Array
) -> Array:
    """Return (temperature, time): ∫_Ω (U - level) at rising times > 0, for solutions of one equation on one mesh.

    It is `at_start` at first. `totals` are ∫_Ω f of the source's factors.
    """
    equation, mesh = temperatures[0].equation, temperatures[0].mesh
    shapes, source, (rates, fit) = equation.shapes, equation.source, spreading.exponentials
    states = [None, *[equation.initial] * bool(equation.initial), *(source.states if source else [])]
    tables = tested_tables(spreading.for_contents, states, mesh.columns.corners, shapes)
    tables *= mesh.media.frames.areas(mesh.columns.corners)[:, None, None]

    modes, found = np.concatenate(tables[0], axis=1) @ fit, np.empty((len(temperatures), len(times)))
    to_powers = np.linalg.inv(np.vander(shapes.time.nodes[:, 0], increasing=True))
    for index, own in enumerate(temperatures):
        densities = np.concatenate([own.flux * equation.direct, own.level - own.u], axis=2)
        found[index] = remembered(mesh.times, to_powers @ densities, mesh.columns.column, modes, rates, times)

    simplex, is_cut = mesh.simplex[mesh.columns.start[:-1]], np.zeros(len(mesh.forest.parent), bool)
    for _, ancestor in mesh.forest.ancestors(simplex):  # columns overlap; those never cut tile the surface
        is_cut[ancestor] = True
    outflows = tables[1:, 1][:, ~is_cut[simplex]].sum(axis=(1, 2)).reshape(-1, *spreading.sigmas.shape)
    if equation.initial:
        found += np.exp(-np.outer(times, rates)) @ (spreading.contents(at_start, outflows[0]).ravel() @ fit)
    if source:
        for index, (total, outflow) in enumerate(zip(totals, outflows[len(outflows) - len(totals) :], strict=True)):
            found += source.weights(index, times) @ spreading.contents(total, outflow).ravel()
    return found
