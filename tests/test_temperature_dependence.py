"""Conditions, powers and conductivities that depend on the temperature."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from heatbem import InputError, Problem, RunError, open_run, solve
from heatbem_kernels.discretisation.kirchhoff import Kirchhoff
from support import SQUARE, assert_within_bars, box, rectangle, reported, slab

SOLVERS = ["space-time", "frequency"]
BOILING = [[60, 300], [250, 900], [450, 3800], [600, 2200], [750, 400], [900, 350]]
COOLED = {"on": 1, "convection": 2, "ambient": 20}
BOTH_SIDES = COOLED | {"on": [1, 3]}
MEAN_RISE, MIDDLE_RISE = 1 / 4 + 1 / 12, 1 / 4 + 1 / 8  # of the unit square with those, for each watt


def over_temperature(rows):
    return {"table": rows, "of": "temperature"}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("entry", "outflow"),
    [
        ({"convection": "1.3 * abs(temperature - 20)^0.25"}, lambda u: 1.3 * (u - 20) ** 1.25),
        ({"convection": lambda temperature: temperature / 50}, lambda u: u / 50 * (u - 20)),
        ({"convection": over_temperature([[0, 1], [50, 1], [200, 4]])}, lambda u: max(u / 50, 1) * (u - 20)),
        ({"emissivity": "temperature / 1000"}, lambda u: u / 1000 * 5.670374419e-8 * ((u + 273.15) ** 4 - 293.15**4)),
        ({"convection": 2, "heat_flux": "temperature"}, lambda u: u - 40),
    ],
)
def test_a_wall_settles_where_its_outflow_is_its_inflow(entry, outflow, solver, tmp_path):
    boundary = [{"on": 1, "ambient": 20} | entry, {"on": 3, "heat_flux": 100}]
    problem = Problem("steady", SQUARE, boundary=boundary, temperature_unit="C").with_options(solver=solver)
    solve(problem, tmp_path)
    run = open_run(tmp_path, problem if callable(entry.get("convection")) else None)
    surface = brentq(lambda u: outflow(u) - 100, 20, 1000)
    assert_within_bars(run, None, [[1, 0.5], [0, 0]], [surface, surface + 100], 0.1)
    assert reported(run)["boundary-0", "heat_flow"] == pytest.approx(-100, rel=1e-3)


def test_a_law_settles_on_a_body_so_large_that_a_linear_problem_would_take_single_precision():
    prism = {
        "polygon": [[0, 0], [1, 0], [1, 1], *([x, 1 + 0.1 * (k % 2)] for k, x in enumerate(np.linspace(0.9, 0, 16)))]
    }
    flux = {"on": "rest", "heat_flux": "-0.01 * nx"}  # U = 70.01 - 0.01 x
    cooled = {"where": "x > 0.999", "convection": "temperature / 350000", "ambient": 20}
    run = solve(
        Problem("steady", prism | {"extrude": [0, 1]}, boundary=[cooled, flux]), accuracy=0.1, solver="frequency"
    )
    assert run.steps[-1]["dofs"] >= 700
    assert_within_bars(run, None, [[1, 0.5, 0.5], [0, 0, 0]], [70, 70.01], 0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_conductance_follows_the_mean_of_both_sides(solver):
    bodies = [rectangle(1, 0, 2, 1) | {"name": "cold"}, SQUARE | {"name": "hot"}]
    boundary = [COOLED | {"body": "cold"}, {"body": "hot", "on": 3, "heat_flux": 100}]
    contact = {"between": ["hot", "cold"], "conductance": "temperature / 100"}
    run = solve(Problem("steady", body=bodies, boundary=boundary, contact=contact), solver=solver)
    jump = brentq(lambda jump: (170 + jump / 2) / 100 * jump - 100, 0, 100)
    assert_within_bars(run, None, [[0, 0.5]], [270 + jump], 0.25)


def test_a_thin_sheet_follows_a_boiling_curve_and_resumes(tmp_path):
    """Its Biot number is at most 10⁻⁴, so its temperature is that of a lump to 0.05 K."""
    material, times = {"conductivity": 2e6, "density": 4e5, "specific_heat": 1}, np.array([5, 14, 20, 40])
    boundary = {"convection": over_temperature(BOILING), "ambient": 60}
    problem = Problem(40, rectangle(0, 0, 0.1, 0.1), initial=860, material=material, boundary=boundary)
    solve(problem, tmp_path, accuracy=2, points=[[time, 0, 0] for time in times], max_steps=1)
    run = open_run(tmp_path).resume(max_steps=50)
    lump = solve_ivp(
        lambda _, u: np.interp(u, *np.transpose(BOILING)) * (60 - u) / 1e4, (0, 40), [860.0], t_eval=times, rtol=1e-9
    )
    assert_within_bars(run, times, [0, 0], lump.y[0], 2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("gain", [0.9, -10])
def test_a_resistor_settles_as_a_loop_with_its_gain_does(gain, solver, tmp_path):
    power = f"100 + {gain / MEAN_RISE} * (temperature - 20)"
    solve(Problem("steady", SQUARE, power=power, boundary=BOTH_SIDES), tmp_path, solver=solver)
    run, watts = open_run(tmp_path), 100 / (1 - gain)
    assert_within_bars(run, None, [[0.5, 0.5]], [20 + watts * MIDDLE_RISE], watts / 8e3)
    assert reported(run)["body", "source_power"] == pytest.approx(watts, rel=2e-3)


def test_the_power_of_an_entry_follows_its_own_mean():
    boundary = [COOLED, {"on": 3, "power": "100 + 0.4 * (temperature - 20)"}]
    assert_within_bars(solve(Problem("steady", SQUARE, boundary=boundary)), None, [[0, 0.5]], [395], 0.25)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("power", "exact"),
    [
        ("(t < 1.5) * (80 + temperature)", lambda t: 20 + 100 * np.expm1(np.minimum(t, 1.5))),
        (
            over_temperature([[0, 100], [80, 100], [90, 0], [99, 0]]),
            lambda t: np.where(t < 0.6, 20 + 100 * t, 90 - 10 * np.exp(6 - 10 * t)),
        ),
    ],
)
def test_an_insulated_heater_follows_its_differential_equation(power, exact, solver):
    run, times = (
        solve(Problem(2, SQUARE, initial=20, power=power), accuracy=0.3, solver=solver),
        np.array([0.3, 0.7, 2]),
    )
    assert_within_bars(run, times, [0.5, 0.5], exact(times), 0.3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("keys", "turning"),
    [
        ({"power": "200 * exp((temperature - 20) / 100)", "boundary": BOTH_SIDES}, (20, 120)),
        ({"power": "100 + 3.3 * (temperature - 20)", "boundary": BOTH_SIDES}, (20, 60)),
        ({"boundary": [COOLED, {"on": 3, "heat_flux": "100 * exp((temperature - 20) / 100)"}]}, (20, 170)),
        ({"power": "100 * exp((temperature - 20) / 100)", "end_time": 2, "initial": 20}, (20, 1000)),
    ],
)
def test_a_runaway_is_reported_with_its_temperature(keys, turning, solver):
    with pytest.raises(RunError, match="thermal runaway") as caught:
        solve(Problem(**{"end_time": "steady", "geometry": SQUARE} | keys), solver=solver)
    assert turning[0] <= float(re.search(r"From about (\S+) on", str(caught.value))[1]) <= turning[1]


def test_a_thermostat_that_never_settles_is_reported():
    problem = Problem("steady", SQUARE, power="where(temperature < 70, 300, 0)", boundary=BOTH_SIDES)
    with pytest.raises(RunError, match="power does not settle"):
        solve(problem)


@pytest.mark.parametrize("solver", SOLVERS)
def test_leaving_a_table_gets_a_warning(solver):
    boundary = [COOLED | {"convection": over_temperature([[0, 1], [50, 2]])}, {"on": 3, "heat_flux": 100}]
    run = solve(Problem("steady", SQUARE, boundary=boundary), solver=solver)
    assert ["but the table ends at 50" in warning for warning in run.warnings] == [True]
    assert_within_bars(run, None, [[1, 0.5]], [70], 0.1)


@pytest.mark.parametrize("text", ["T [°C];h [W/m²K]\n0;1,0\n\n200;4,5\n", "Oil\nh,Temperature\n4.5,200\n1,0\n"])
def test_a_file_over_the_temperature_is_read_as_people_save_it(text, tmp_path):
    (tmp_path / "h.csv").write_text(text)
    boundary = COOLED | {"convection": over_temperature(tmp_path / "h.csv")}
    datum = Problem(1, SQUARE, boundary=boundary, temperature_unit="C")._physics.boundary[0].data["convection"]
    assert datum.at(100)(0.0, np.zeros(2)) == pytest.approx(2.75)


@pytest.mark.parametrize("heading", ["superheat", "dT", "T - Tsat", "ΔT (°C)", "Delta T [K]", "excess temperature"])
def test_a_curve_over_a_difference_of_temperatures_is_refused(heading, tmp_path):
    (tmp_path / "h.csv").write_text(f"{heading},h\n0,1\n200,9\n")
    with pytest.raises(InputError, match="a difference of temperatures"):
        Problem(1, SQUARE, boundary=COOLED | {"convection": over_temperature(tmp_path / "h.csv")})


@pytest.mark.parametrize(
    ("law", "geometry"),
    [
        ("1 + 0.03 * temperature", SQUARE),
        (over_temperature([[0, 1], [100, 4]]), SQUARE),
        pytest.param("1 + 0.03 * temperature", box(), marks=pytest.mark.slow),
    ],
)
def test_a_wall_whose_conductivity_rises_has_the_true_profile_and_mean(law, geometry, tmp_path):
    def exact(x):
        return (np.sqrt(1 + 15 * x) - 1) / 0.03

    boundary = {"where": "abs(nx) > 0.5", "temperature": "100 * x"}
    solve(Problem("steady", geometry, material={"conductivity": law}, boundary=boundary), tmp_path, accuracy=0.2)
    run, points = open_run(tmp_path), np.array([[0.1, 0, 1], [0.6, 0.5, 0.5]])[:, : 2 + ("faces" in geometry)]
    assert_within_bars(run, None, points, exact(points[:, 0]), 0.2)
    assert run.flux(None, points[1])[0] == pytest.approx(-250, rel=0.01)
    found = reported(run)
    assert abs(found["body", "mean_temperature"] - quad(exact, 0, 1)[0]) <= found["body", "mean_temperature_error"] < 1


def test_two_walls_whose_conductivities_vary_pass_one_flux():
    bodies = [
        SQUARE | {"conductivity": "exp(temperature / 50)"},
        rectangle(1, 0, 2, 1) | {"conductivity": "temperature / 10"},
    ]
    boundary = [{"where": "nx > 0.5", "convection": 2, "ambient": 20}, {"where": "nx < -0.5", "heat_flux": 100}]
    between = np.sqrt(70**2 + 2000)
    expected = [between, 50 * np.log(np.exp(between / 50) + 2)]
    assert_within_bars(
        solve(Problem("steady", body=bodies, boundary=boundary)), None, [[1, 0.5], [0, 1]], expected, 0.04
    )


def test_with_a_constant_diffusivity_the_integral_of_the_conductivity_spreads():
    """The formula is 10¹⁸ at temperatures that the run never reaches."""
    material = {"conductivity": "cosh(temperature / 50)", "diffusivity": 1}
    run = solve(Problem(0.3, SQUARE, material=material, boundary={"on": [1, 3], "heat_flux": 200}), accuracy=0.1)
    times, x = np.array([0.01, 0.3, 0.3]), np.array([0, 0, 0.5])
    assert_within_bars(run, times, np.column_stack([x, x]), 50 * np.arcsinh(4 * slab(times, x)), 0.1)
    assert reported(run)["body", "stored_heat"] == pytest.approx(120, rel=1e-3)


def test_a_formula_is_followed_far_beyond_the_temperatures_that_are_named():
    boundary = [{"on": 1, "temperature": "20 + 1e-4 * y"}, {"on": 3, "heat_flux": 4000}]
    run = solve(Problem("steady", SQUARE, material={"conductivity": "temperature / 500"}, boundary=boundary))
    assert_within_bars(run, None, [[0, 0.5]], [np.sqrt(20**2 + 4e6)], 2)


def test_a_conductivity_that_the_load_would_drive_to_zero_is_an_error():
    boundary = [{"on": 1, "temperature": 0}, {"on": 3, "heat_flux": 80}]
    with pytest.raises(InputError, match="conductivity reaches zero, or has no value, at the temperature (100|99.9)"):
        solve(Problem("steady", SQUARE, material={"conductivity": "1 - temperature / 100"}, boundary=boundary))


@given(st.integers(0, 10**6), st.floats(-500, 500))
def test_the_transform_is_the_integral_of_the_conductivity_and_has_an_inverse(seed, level):
    random = np.random.default_rng(seed)
    rows = np.sort(random.uniform(-300, 300, 6)), 10 ** random.uniform(-2, 2, 6)
    transform, u = Kirchhoff.of(*rows, level), random.uniform(-600, 600, 3)
    integrals = [quad(np.interp, level, end, rows, points=rows[0])[0] for end in u]
    assert transform.potential(u) == pytest.approx(level + np.array(integrals), abs=1e-7)
    assert transform.temperature(transform.potential(u)) == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"material": {"conductivity": "1 + temperature", "density": 2}}, "needs a mesh of the volume.*`diffusivity`"),
        ({"material": {"specific_heat": over_temperature([[0, 1], [9, 2]])}}, "a specific_heat that depends.*nearest"),
        ({"material": {"latent_heat": 3e5}}, "melting and freezing are not modelled.*nearest"),
        ({"material": {"conductivity": "1 + x", "diffusivity": 1}}, "on the place or the time is not modelled"),
        ({"material": {"conductivity": over_temperature([[0, 1], [9, 0]])}}, "it is 0 at the temperature 9"),
        ({"material": {"conductivity": "1 - temperature", "diffusivity": 1}, "initial": 5}, "must be positive"),
        ({"heat_source": "temperature"}, "only conductivity, convection"),
        ({"boundary": {"convection": 1, "ambient": "temperature"}}, "only conductivity, convection"),
        ({"power": "temperature", "initial": "periodic", "boundary": COOLED}, "needs a linear problem"),
    ],
)
def test_bad_input_names_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        solve(Problem(1, SQUARE, **keys))
