"""Time and space integrals, against mpmath and against brute force."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense import weights_of
from heatbem_kernels.discretisation.basis import basis
from heatbem_kernels.fast import operators
from heatbem_kernels.fast.rows import to_legendre
from heatbem_kernels.fast.tables import Tables
from heatbem_kernels.integrals.lags import LagGrid, lag_weights
from heatbem_kernels.integrals.pairs import pair_frames, table_extents
from heatbem_kernels.integrals.tiles import tiled
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.quadrature import simplex_gauss
from time_integrals import double_time_integral, single_time_integral

# In units of the step: the test interval, the trial interval, and the distance over √step.
CASES = [
    ((0, 1), (0, 1), 0.3),
    ((1, 2), (0, 1), 1e-3),
    ((5, 6), (4, 8), 2.0),
    ((4, 8), (1, 2), 9.0),
    ((2**20, 2**20 + 1), (3, 4), 900.0),
]


def primitive(t, a, b, j, distance, d, m):
    """The paper's single integral in global monomials, in many digits; the monomial is ((s - a) / (b - a))^j."""
    zeta, delta = mpmath.mpf(distance) ** 2 / 4, mpmath.mpf(d) / 2
    limits = (zeta / (t - a), zeta / (t - b) if t > b else mpmath.inf)
    terms = (
        mpmath.binomial(j, k)
        * (t - a) ** (j - k)
        * (-1) ** k
        * zeta ** (m - delta + k)
        * (mpmath.gammainc(delta - k - m, limits[0]) - mpmath.gammainc(delta - k - m, limits[1]))
        for k in range(j + 1)
    )
    return sum(terms) / (4 * mpmath.pi) ** delta / (b - a) ** j


@pytest.mark.parametrize("step", [0.5, 2.0**-30])
@pytest.mark.parametrize(("d", "m", "i", "j"), [(2, 1, 0, 0), (2, 0, 1, 1), (3, 1, 3, 2), (3, 0, 2, 4)])
def test_closed_forms_against_mpmath(d, m, i, j, step):
    for test, trial, distance in CASES:
        a, b = np.multiply(test, step).tolist()
        c, e = np.multiply(trial, step).tolist()
        r = distance * step**0.5
        with mpmath.workdps(60):
            single = primitive(mpmath.mpf(b), c, e, j, r, d, m)
        assert single_time_integral(b, (c, e), j, r, d, m) == pytest.approx(float(single), rel=1e-10, abs=0)

        def integrand(lag, test=test, trial=trial, distance=distance):
            low, high = max(test[0], trial[0] + lag), min(test[1], trial[1] + lag)
            x = simplex_gauss(1, 5)
            t = [low + (high - low) * mpmath.mpf(node) for node in x.nodes[:, 0]]
            weights = [
                ((s - test[0]) / (test[1] - test[0])) ** i * ((s - lag - trial[0]) / (trial[1] - trial[0])) ** j
                for s in t
            ]
            kernel = lag ** (m - 1) * mpmath.exp(-(distance**2) / (4 * lag)) / (4 * mpmath.pi * lag) ** (d / 2)
            return (high - low) * mpmath.fdot(weights, x.weights) * kernel

        breaks = {max(t - s, 0) for t in test for s in trial}
        breaks = sorted(breaks | ({1e-7, 1e-5, 1e-3, 0.1} if 0 in breaks else set()))
        with mpmath.workdps(25):
            double = mpmath.quad(integrand, breaks) * step ** (m + 1 - d / 2)
        assert double_time_integral((a, b), (c, e), i, j, r, d, m) == pytest.approx(float(double), rel=1e-9, abs=0)


@pytest.mark.parametrize("step", [0.5, 2.0**-30])
@pytest.mark.parametrize(("d", "m", "degree"), [(2, 1, 1), (2, 0, 3), (3, 1, 2), (3, 0, 1)])
def test_lag_weights_agree_with_the_closed_forms(d, m, degree, step):
    monomial = to_legendre(basis(1, degree))[0] @ basis(1, degree).nodes[:, 0] ** degree
    for test, trial, distance in CASES:
        test, trial, r = tuple(np.multiply(test, step)), tuple(np.multiply(trial, step)), distance * step**0.5
        top, length = int(np.ceil(np.log2(test[1]) / 2)), trial[1] - trial[0]
        grid = LagGrid.of(top, top - 24, 16)
        lags = grid.sigmas**2
        kernel = lags ** (m - 1) * np.exp(-(r**2) / (4 * lags)) / (4 * np.pi * lags) ** (d / 2)
        galerkin, instant = np.zeros((len(lags), degree + 1, degree + 1)), np.zeros((len(lags), degree + 1, 1))
        lag_weights(grid, test[0] - trial[1], test[1] - test[0], length, 0, False, galerkin)
        tuned = kernel @ (galerkin @ monomial @ monomial)
        assert tuned == pytest.approx(double_time_integral(test, trial, degree, degree, r, d, m), rel=1e-8, abs=0)
        lag_weights(grid, test[1] - trial[1], 0.0, length, 0, False, instant)
        tuned = kernel @ instant[:, :, 0] @ monomial
        assert tuned == pytest.approx(single_time_integral(test[1], trial, degree, r, d, m), rel=1e-8, abs=0)


def laplace_potential(corners, x):
    """∫ dy / (4π |x - y|) over a triangle and its gradient, by Wilton's edge formulas."""
    normal = simplices.normals(corners[None])[0]
    height, value, gradient, angle = (x - corners[0]) @ normal, 0, 0, 0
    for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        along = (b - a) / np.linalg.norm(b - a)
        outward = np.cross(along, normal)
        ra = np.linalg.norm(x - a, axis=1)
        rb = np.linalg.norm(x - b, axis=1)
        sa, sb, side = (a - x) @ along, (b - x) @ along, (a - x) @ outward
        square = side**2 + height**2
        line = np.arcsinh(sb / np.sqrt(square)) - np.arcsinh(sa / np.sqrt(square))
        angle += np.arctan2(side * sb, square + abs(height) * rb) - np.arctan2(side * sa, square + abs(height) * ra)
        value, gradient = value + side * line, gradient - line[:, None] * outward
    return (value - abs(height) * angle) / (4 * np.pi), (gradient - (np.sign(height) * angle)[:, None] * normal) / (
        4 * np.pi
    )


def brute_force(test, source):
    """The potential and its normal derivative over `test`, by bisecting wherever two rules disagree."""
    pieces, total, normal = test[None], 0, simplices.normals(test[None])[0]
    for depth in range(25):
        sums = []
        for rule in (simplex_gauss(2, 3), simplex_gauss(2, 5)):
            value, gradient = laplace_potential(source, simplices.place(pieces, rule.nodes).reshape(-1, 3))
            both = np.column_stack([value, gradient @ normal]).reshape(len(pieces), -1, 2)
            sums.append(np.einsum("npk,p,n->nk", both, rule.weights, simplices.measures(pieces)))
        size = min(simplices.measures(np.array([test, source])))
        rough = ((abs(sums[0] - sums[1]).max(axis=1) > 1e-9 * size) | (depth < 10)) & (depth < 24)
        total += sums[1][~rough].sum(axis=0)
        pieces = simplices.split(pieces[rough], pieces[rough, :2].mean(axis=1)).reshape(-1, 3, 3)
        if not len(pieces):
            break
    return total


BASE = np.array([[0, 0, 0], [1, 0, 0], [0.3, 0.8, 0.0]])
PAIRS = {
    "identical": BASE,
    "flat edge": [[1, 0, 0], [0, 0, 0], [0.5, -0.9, 0]],
    "right-angled edge": [[1, 0, 0], [0, 0, 0], [0.5, 0, 0.7]],
    "five-degree edge": [[1, 0, 0], [0, 0, 0], [0.8, 0.7, 0.06]],
    "vertex": [[0, 0, 0], [-0.8, 0.1, 0.3], [-0.2, -0.7, 0.4]],
    "thin wall": [[0.2, -0.2, 0.002], [0.1, 0.9, 0.002], [1.1, 0.5, 0.002]],
    "tiny above": [[0.4, 0.3, 0.004], [0.4, 0.31, 0.004], [0.41, 0.3, 0.005]],
    "tiny at the edge": [[0.51, 0, 0], [0.5, 0, 0], [0.5, 0, 0.01]],
}


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("name", PAIRS)
def test_singular_triangle_pairs(name, swapped):
    """Over all lags the heat kernel integrates to Laplace's, for which the inner integral is known."""
    test, source = np.array([BASE, PAIRS[name]])[:: -1 if swapped else 1]
    frames, found = pair_frames(test[None], source[None], np.zeros((1, 2), int)), []
    for operator in (operators.single_layer, operators.adjoint_double_layer):
        tables = Tables(operator, basis(2, 1), None, 5.0)
        extents, order = table_extents(frames, np.array([22]), tables.recipe), len(tables.recipe.lag_nodes)
        panels = extents.lags[0] // order - 1 if extents.touching[0] else 60
        weights = weights_of(LagGrid.of(22, 22 - panels, order), np.ones_like, np.array([0, 4.0**22]), 0)
        found.append(weights[: extents.lags[0]] @ tables.computed(frames, extents).reshape(-1, 9).sum(axis=1))
    expected = brute_force(test, source)
    assert found[0] == pytest.approx(expected[0], rel=2e-4)
    assert found[1] == pytest.approx(expected[1], abs=2e-4 * min(simplices.measures(np.array([test, source]))))


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([np.float64, np.float32]))
def test_tiles_of_every_size_add_the_product_and_touch_nothing_else(seed, turned, kind):
    """Small integers make every sum exact."""
    random, k = np.random.default_rng(seed), seed % 9
    for m, n in np.ndindex(10, 30):
        (a, c), b = random.integers(-9, 9, (2, 12, 32)) * 1.0, random.integers(-9, 9, (k + 1, 31)).astype(kind)
        expected = c.copy()
        expected[1 : m + 1, 1 : n + 1] += (a[:, 2:].T if turned else a[:, 2:])[:m, :k] @ b[1:, :n]
        tiled(int(turned), m, n, k, a.ravel(), 2, 32, b.ravel(), 31, 31, c.ravel(), 33, 32)
        assert np.array_equal(c, expected)
