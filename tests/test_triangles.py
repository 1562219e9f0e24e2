"""Bundles between triangles, against closed forms and against the integrals by points."""

import numpy as np
import pytest

from heatbem_kernels.discretisation.basis import basis
from heatbem_kernels.fast import operators
from heatbem_kernels.fast.accuracy import Accuracy
from heatbem_kernels.fast.bundles import BundledTables
from heatbem_kernels.fast.tables import Tables
from heatbem_kernels.integrals.pairs import fingerprints, pair_frames, table_extents
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.quadrature import gauss

SOURCE = np.array([[0, 0, 0], [1, 0, 0], [0.3, 0.8, 0]])
TESTS = {
    "itself": SOURCE,
    "edge": [[1, 0, 0], [0, 0, 0], [0.6, -0.3, 0.7]],
    "corner": [[1, 0, 0], [1.8, 0.2, 0.4], [1.3, 0.9, -0.2]],
    "hanging vertex": [[0.5, 0, 0], [0, 0, 0], [0.2, -0.3, 0.3]],
    "its own half": [[0.3, 0.8, 0], [0, 0, 0], [0.5, 0, 0]],
    "sliver": [[1, 0, 0], [0, 0, 0], [0.02, -0.01, 0.01]],
    "apart": [[0.2, 0.1, 0.5], [1.1, 0.3, 0.9], [0.4, 1, 0.6]],
    "across a thin wall": SOURCE[[1, 0, 2]] + [0, 0, 0.003],
}


def integrated(tables, test, source, top, turned=False):
    """(channel, trial, test): over all lags up to σ = 2**top."""
    frames = pair_frames(np.array([test], float), np.array([source], float), np.zeros((1, 2), np.int64))
    extents, size = table_extents(frames, np.array([top]), tables.recipe), tables.space.size
    table = tables.of(fingerprints(frames, extents.top), np.array([turned]), frames, extents)
    (nodes, weights), count = gauss(Accuracy(tables.digits).lag_order), extents.lags[0]
    panel, node = np.divmod(np.arange(count), len(weights))
    lengths = 2.0 ** (top - panel) / np.where(extents.touching[0] & (panel == panel[-1]), 1, 2)
    sigmas = 2.0 ** (top - panel) - lengths * nodes[node, 0]
    return np.tensordot(2 * sigmas * lengths * weights[node], table.reshape(count, -1, size, size), 1)


@pytest.mark.parametrize("height", [0.8, 0.05, 0.003])
@pytest.mark.parametrize("apex", [0.0, 0.5])
def test_a_triangles_own_potential_has_its_closed_form(apex, height):
    """Over all lags, the kernel is 1 / 4πr. What those past σ² leave is area² / (4 π^1.5 σ)."""
    corners = np.array([[0, 0, 0], [1, 0, 0], [apex, height, 0]])
    sides, area = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1), height / 2
    expected = area**2 / (3 * np.pi) * (np.log(sides.sum() / (sides.sum() - 2 * sides)) / sides).sum()
    found = integrated(BundledTables(operators.single_layer, basis(2, 1), 6), corners, corners, 8).sum()
    assert found + area**2 / (4 * np.pi**1.5 * 2**8) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", TESTS)
def test_bundles_agree_with_potentials_at_points(name):
    space, test = basis(2, 2), np.array(TESTS[name], float)
    sizes = simplices.measures(np.array([test, SOURCE]))
    for operator in (operators.hypersingular, operators.double_layer, operators.adjoint_double_layer):
        expected = integrated(Tables(operator, space, None, 8), test, SOURCE, 0)
        bundled = BundledTables(operator, space, 5)
        for found in (integrated(bundled, test, SOURCE, 0), integrated(bundled, SOURCE, test, 0, turned=True)):
            assert abs(found - expected).max() < 1e-4 * max(abs(expected).max(), sizes.min() / 4)
