"""Users' own 2D problems, against exact solutions."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf

from heatbem import Problem, solve
from heatbem_kernels.numerics.quadrature import gauss, graded, lobatto, product
from support import LSHAPE, SKEW, SQUARE, STRIP, UNIT_FLUX, point_source, rate, slab

STEEL = {"conductivity": 45.0, "density": 7850.0, "specific_heat": 470.0}


def rectangle_rule(low, high, n=10):
    rule = product(*[graded(gauss(n))] * 2)
    return np.add(low, rule.nodes * np.subtract(high, low)), rule.weights * np.prod(np.subtract(high, low))


def test_steel_slab_agrees_with_the_classical_series():
    geometry = {"polygon": [[0, 0], [0, 50], [100, 50], [100, 0]], "scale": 1e-3}  # clockwise
    problem = Problem(60, geometry, initial=20, material=STEEL, boundary={"on": [3], "heat_flux": 5e4})
    run = solve(problem, accuracy=0.01)
    t, y = np.meshgrid([1, 10, 33, 60], [0, 1e-3, 0.02, 0.05])
    fourier, n = 45 / (7850 * 470) * t / 0.05**2, np.arange(1, 200)[:, None, None]
    series = (np.exp(-((n * np.pi) ** 2) * fourier) * np.cos(n * np.pi * y / 0.05) / n**2).sum(axis=0)
    rise = 5e4 * 0.05 / 45 * (fourier + 1 / 3 - y / 0.05 + (y / 0.05) ** 2 / 2 - 2 / np.pi**2 * series)
    for x in (0, 0.037):
        assert abs(run.probe(t, np.stack([0 * y + x, y], axis=-1)) - 20 - rise).max() < 0.01


@pytest.mark.parametrize(("fourier", "geometry"), [(1e-4, SQUARE), (1e3, SQUARE), (0.1, STRIP)])
@pytest.mark.parametrize("refinement", ["anisotropic", "parabolic"])
def test_no_limit_needs_tuning(fourier, geometry, refinement):
    height = geometry["polygon"][2][1]
    points = np.array([[0, 0], [0.3, 0], [0.005, 0.5], [0.5, 0.5]]) * [1, height]

    def profile(t, x):
        return slab(t, x) if t < 2 else 2 * t + x * x - x + 1 / 6

    exact = profile(fourier, points[:, 0]) + height * profile(fourier / height**2, points[:, 1] / height)
    share = 1e-2 if refinement == "parabolic" else 1e-4
    limit = {"tolerance": 3e-2} if refinement == "parabolic" else {"accuracy": share * exact.max()}
    run = solve(Problem(fourier, geometry, boundary=UNIT_FLUX), refinement=refinement, **limit)
    assert run.stopped == "tolerance"
    assert abs(run.probe(fourier, points) - exact).max() < share * exact.max()


def test_insulated_body_stays_at_its_temperature():
    run = solve(Problem(1, LSHAPE, initial=293.15), max_steps=5)
    assert len(run.steps) == 1
    assert abs(run.probe([[0], [0.3], [1]], [[0, 0], [-0.5, 0.2]]) - 293.15).max() < 1e-12


def test_steady_state_ends_at_once():
    run = solve(Problem(1, SKEW, initial="x", boundary={"normal_derivative": "nx"}))
    assert (len(run.steps), run.stopped) == (1, "exact")
    assert run.probe(0.7, [0.4, 0.3]) == pytest.approx(0.4, abs=1e-6)


@pytest.mark.parametrize("formulation", ["direct", "indirect"])
def test_cosine_decays_at_the_smooth_rate(formulation):
    problem = Problem(0.25, SQUARE, initial="cos(pi*x)", exact="exp(-pi^2*t) * cos(pi*x)")
    run = solve(problem, p_t=1, p_x=3, h_x=0.5, h_t=0.0625, theta=1, max_steps=4, formulation=formulation)
    if formulation == "direct":  # the indirect density is singular in the corners, whatever the data
        assert rate(run.steps, "l2_error") == pytest.approx(4 / 3, abs=0.1)
        assert rate(run.steps, "eta") == pytest.approx(7 / 6, abs=0.1)
    t, x = np.array([[0], [1e-7], [0.01], [0.25]]), np.array([0, 0.2, 0.9])
    error = run.probe(t, np.column_stack([x, [0.3, 0, 0.6]])) - np.exp(-(np.pi**2) * t) * np.cos(np.pi * x)
    assert abs(error).max() < (2e-4 if formulation == "direct" else 3e-3)
    assert run.steps[-1]["l2_error"] < 2e-3


def test_starting_temperature_is_never_asked_for_outside_the_body():
    ring = {"polygon": [[-1, -1], [1, -1], [1, 1], [-1, 1]], "holes": [[[-0.3, -0.3], [0.3, -0.2], [0, 0.4]]]}
    start = "log(x^2 + y^2) + 0 * sqrt(x^2 + y^2 - 0.01) + 0 * sqrt(1.001 - abs(x))"  # harmonic, so steady
    problem = Problem(0.2, ring, initial=start, boundary={"normal_derivative": "2 * (x*nx + y*ny) / (x^2 + y^2)"})
    points = np.array([[0.5, 0.5], [0, 0.4], [-1, 0.3]])
    assert solve(problem, max_steps=4).probe(0.2, points) == pytest.approx(np.log((points**2).sum(axis=1)), abs=2e-3)


def test_discontinuous_starting_temperature():
    run = solve(Problem(0.05, SQUARE, initial="100 * (x < 0.4)"), accuracy=0.2)
    x, n = np.array([0, 0.35, 0.6, 1]), np.arange(1, 60)[:, None]
    exact = 40 + (
        200 / (n * np.pi) * np.sin(0.4 * n * np.pi) * np.cos(n * np.pi * x) * np.exp(-0.05 * (n * np.pi) ** 2)
    ).sum(axis=0)
    assert run.probe(0.05, np.column_stack([x, [0.5, 0, 0.2, 1]])) == pytest.approx(exact, abs=0.2)


def test_heat_in_equals_heat_stored_around_a_hole():
    geometry = {"polygon": [[0, 0], [3, 0], [3, 3], [0, 3]], "holes": [[[1, 1], [2, 1], [2, 2], [1, 2]]]}
    boundary = [
        {"on": [4, 5, 6, 7], "heat_flux": {"table": [[0, 0], [0.5, 4], [2, 1]]}},
        {"on": 0, "heat_flux": -1},
    ]
    rules = [rectangle_rule((i, j), (i + 1, j + 1)) for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    run = solve(
        Problem(2, geometry, material={"conductivity": 2, "density": 3, "specific_heat": 2}, boundary=boundary),
        accuracy=2.5e-5,
        p_t=3,
        p_x=5,
        points=[[2, *point] for points, _ in rules for point in points],
    )
    stored = 6 * sum(run.probe(2, points) @ weights for points, weights in rules)
    assert stored == pytest.approx(4 * (1 + 3.75) - 3 * 2, rel=1e-4)  # above capacity · area · accuracy
    with pytest.warns(UserWarning, match="outside"):
        assert np.isnan(run.probe([1, 1, 2.1], [[1.5, 1.5], [-1e-6, 1], [0.5, 0.5]])).all()


SHORT, NARROW = "1000 * (0.3141 < t < 0.3151)", "100 * (0.6137 < x < 0.6237)"


@pytest.mark.parametrize(
    ("flux", "heat"),
    [
        (SHORT, 1.0),
        (NARROW, 1.0),
        (f"{SHORT} * {NARROW}", 1.0),
        ("0.01 + 1e3 * exp(-((t - 0.3141) / 5e-4)^2)", 0.01 + np.sqrt(np.pi) / 2),
        ("1000 / (1 + exp(1e6 * (0.3141 - t))) / (1 + exp(1e6 * (t - 0.3151)))", 1.0),
        ({"table": [[0, 0], [0.5123, 0], [0.5124, 1e4], [0.5125, 0], [1, 0]]}, 1.0),
        (lambda t: 1000.0 * (abs(t - 0.777) < 5e-4), 1.0),
    ],
)
@pytest.mark.parametrize("refinement", ["anisotropic", "parabolic"])
def test_a_pulse_is_seen_on_the_first_mesh(flux, heat, refinement):
    problem = Problem(1, SQUARE, boundary={"on": [0], "heat_flux": flux}, method={"refinement": refinement})
    run = solve(problem, tolerance=0.5 if refinement == "parabolic" else 0.1, max_steps=1, p_t=1, p_x=1)
    elements, projected = run.arrays(), run._results.store.read("steps/000/flux/000")["values"]
    areas = np.diff(elements["time"])[:, 0] * np.linalg.norm(np.diff(elements["corners"], axis=1)[:, 0], axis=1)
    weights = lobatto(projected.shape[1]).weights
    assert run.stopped == "max_steps"
    assert projected @ weights @ weights @ areas == pytest.approx(heat, rel=1e-3)


@pytest.mark.parametrize("flux", [SHORT, lambda t: 1000.0 * (t > 0.3141) * (t < 0.3151)])
def test_a_short_pulse_is_resolved_also_on_its_cusp(flux):
    times, places = np.array([0.3, 0.3146, 0.3151, 0.3156, 1]), np.tile([0.5, 0], (5, 1))
    problem = Problem(1, SQUARE, boundary={"on": [0], "heat_flux": flux})
    run = solve(problem, accuracy=0.02, points=np.column_stack([times, places]))
    during, cusp, after = 2000 * np.sqrt(5e-4 / np.pi) * np.array([1, np.sqrt(2), np.sqrt(3) - 1])  # as on a half-plane
    assert run.stopped == "tolerance"
    assert run.probe(times, places) == pytest.approx(
        [0, during, cusp, after, 1 + 2 * np.exp(-0.6854 * np.pi**2)], abs=0.02
    )


def test_a_narrow_pulse_is_resolved():
    run = solve(Problem(0.01, SQUARE, boundary={"on": [0], "heat_flux": NARROW}), accuracy=2e-3)
    on_a_half_plane = quad(lambda t: 100 * erf(0.005 / (2 * np.sqrt(t))) / np.sqrt(np.pi * t), 0, 0.01, points=[1e-5])
    assert run.probe(0.01, [0.6187, 0]) == pytest.approx(on_a_half_plane[0], abs=2e-3)


@pytest.mark.parametrize("delay", [0, 0.05])
@pytest.mark.slow
def test_exterior_point_source_converges_at_the_expected_rate(delay):
    keys, exact = point_source((0.5, 0.45), delay)
    run = solve(
        Problem(0.25, SKEW | {"exterior": True}, **keys),
        p_t=1,
        p_x=1,
        h_x=0.25,
        h_t=1 / 64,
        theta=1,
        digits=4.5,
        max_steps=4,
    )
    assert rate(run.steps, "eta") == pytest.approx(1 / 2, abs=0.1)
    assert rate(run.steps, "l2_error") == pytest.approx(2 / 3, abs=0.1)
    points = np.array([[1.5, 0.2], [-0.3, -0.3], [0, 0], [40, 0]])
    assert run.probe(0.2, points) == pytest.approx(exact(0.2, points), abs=3e-4)


@pytest.mark.parametrize("formulation", ["direct", "indirect"])
def test_probe_error_stays_level_up_to_edges_and_corners(formulation):
    keys, exact = point_source((0.7, 0.6))
    run = solve(Problem(1, LSHAPE, **keys), max_dofs=3000, formulation=formulation, p_t=3, p_x=5)
    level = run.steps[-1]["l2_error"]
    distance = np.append(10.0 ** -np.arange(1, 13), 0)[:, None]
    assert level < (2e-5 if formulation == "direct" else 1e-3)
    for foot, inward in (
        ([0.37, 0], [0, -1]),
        ([0.5, 0], [0, -1]),
        ([0, 0], [-0.6, -0.8]),
        ([1, 0], [-0.6, -0.8]),
    ):
        points = foot + distance * inward
        for t in (0.3, 0.5):
            assert abs(run.probe(t, points) - exact(t, points)).max() < 10 * level


def test_units_position_and_baseline_only_scale_the_answer():
    def run(length, shift, start):
        polygon = (np.array(SKEW["polygon"]) * length + shift).tolist()
        material, flux = {"conductivity": 7, "diffusivity": 3e-5}, {"on": [0, 2], "heat_flux": 7 / length}
        done = solve(
            Problem(length**2 / 3e-5, {"polygon": polygon}, initial=start, material=material, boundary=flux),
            max_steps=4,
        )
        values = done.probe(0.6 * length**2 / 3e-5, np.array([[0.5, 0.4], [1, 0.1]]) * length + shift) - start
        return [step["dofs"] for step in done.steps], values

    dofs, values = run(1.0, 0.0, 20.0)
    for case in ((1e-6, 0.0, 20.0), (1e3, 0.0, 293.15), (1.0, 5e6, 20.0)):
        assert run(*case) == (dofs, pytest.approx(values, rel=1e-6))
