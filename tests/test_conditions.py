"""Fixed temperatures, convection, radiation and steady states."""

import csv
import signal
import subprocess

import meshio
import numpy as np
import pytest
from scipy.optimize import brentq

from engineering import cases
from exact import SMOOTH_KINDS, beside_a_source, quenched_block, smooth_rates
from faults import difference
from heatbem import InputError, Problem, RunError, open_run, solve
from heatbem_kernels.formulations import mixed
from support import COMMAND, LSHAPE, SKEW, SQUARE, box, command, wait_for
from test_accuracy import solved

SIGMA = 5.670374419e-8
HELD, COOLED = {"on": [0], "temperature": 1}, {"convection": 1, "ambient": 0}


@pytest.mark.parametrize("name", ["nafems-t2", "nafems-t3", "nafems-t4", "iso10211-1", "sfpe-7", "hot-pipe"])
def test_published_benchmarks(name):
    case = cases()[name]
    run = solve(case.file, accuracy=case.accuracy, points=case.points)
    assert run.stopped == "tolerance"
    assert run.probe(case.points[:, 0], case.points[:, 1:]) == pytest.approx(case.expected, abs=case.accuracy)


@pytest.mark.parametrize("kind", SMOOTH_KINDS)
@pytest.mark.parametrize(
    ("dim", "steady", "p_x", "steps"), [(2, True, 2, 5), (2, False, 1, 4), (3, True, 1, 3), (3, False, 1, 3)]
)
def test_rates_on_smooth_solutions(dim, steady, p_x, steps, kind):
    """benchmarks/conditions.py goes further in 3D."""
    of_temperature, of_flux = smooth_rates(dim, steady, kind, p_x, steps)
    assert of_temperature == pytest.approx(p_x + 1, abs=0.2)
    assert of_flux > p_x - 0.2


@pytest.mark.parametrize("count", [None, 30])
def test_the_error_bar_is_true_on_random_problems(count):
    """benchmarks/hunt has many more."""
    random = np.random.default_rng(5)
    problems = [quenched_block(random, 2, fourier) for fourier in (0.3, 3, 300)]
    for known in [
        *problems,
        beside_a_source(random, 0.01, False, mixed=True),
        beside_a_source(random, 0.1, True, mixed=True),
    ]:
        run, errors, _, accuracy = solved(known, 1e-2, count)
        assert errors.max() <= run.steps[-1]["error"] <= accuracy


def test_the_flux_after_a_jump_converges_like_one_over_n():
    steps = solve(Problem(1, SQUARE, boundary={"temperature": 1}), p_t=1, p_x=1, h_h2=True, max_dofs=2000).steps
    dofs, errors = np.log([(step["dofs"], step["h_h2"]) for step in steps if step["dofs"] > 200]).T
    assert np.polyfit(dofs, errors, 1)[0] <= -1


@pytest.mark.parametrize("biot", [1e-4, 1, 30, 1e4])
def test_few_iterations_for_any_biot_number(biot):
    boundary = [{"on": [0], "heat_flux": "x"}, {"on": [1, 2, 3], "convection": biot, "ambient": "y * sin(3 * x)"}]
    assert solve(Problem(0.25, SKEW, boundary=boundary), max_steps=1, h_x=0.1, h_t=0.05).steps[0]["iterations"] < 60


def test_where_two_temperatures_meet_the_run_still_ends():
    problem = Problem("steady", SQUARE, boundary=[HELD, {"on": [1, 2, 3], "temperature": 0}])
    n, (x, y) = np.arange(1, 4000, 2)[:, None], np.array([[0.008, 0.5, 0.3], [0.008, 0.5, 0.02]])
    exact = (
        4
        / (np.pi * n)
        * np.sin(np.pi * n * x)
        * (np.exp(-np.pi * n * y) - np.exp(np.pi * n * (y - 2)))
        / -np.expm1(-2 * np.pi * n)
    ).sum(axis=0)
    run = solve(problem)
    assert run.stopped == "tolerance" and solve(problem, tolerance=1e-3).stopped == "tolerance"
    assert run.probe(None, np.column_stack([x, y])) == pytest.approx(exact, abs=1e-3)


def test_data_that_vary_in_time_and_place():
    """U = 2 t + x² + 50 lies in every space, and each ambient makes up for its h or ε."""
    exact, h, table = "(2 * t + x^2 + 50)", "(2 + y + sin(3 * t))", {"table": [[0, 0.1], [1, 0.9]]}
    ambient = f"(({exact} + 273.15)^4 + 2 * x * nx / ((0.1 + 0.8 * t) * {SIGMA}))^0.25 - 273.15"
    boundary = [
        {"on": [0], "temperature": lambda t, x: 2 * t + x**2 + 50},
        {"on": [1], "convection": h, "ambient": f"{exact} + 2 * x * nx / {h}"},
        {"on": [2], "emissivity": table, "ambient": ambient},
        {"on": [3], "normal_derivative": "2 * x * nx - 5", "convection": 5, "ambient": f"{exact} + 1"},
    ]
    run = solve(Problem(1, SKEW, initial="x^2 + 50", temperature_unit="c", boundary=boundary), accuracy=1e-3)
    points = np.array([*SKEW["polygon"], [0.5, 0.5], [0.9, 0.5]])
    for t in (0.01, 0.6):
        assert run.probe(t, points) == pytest.approx(2 * t + points[:, 0] ** 2 + 50, abs=1e-3)
        assert run.flux(t, points[4:]) == pytest.approx(-2 * points[4:] * [1, 0], abs=1e-2)


@pytest.mark.parametrize(("flux", "ambient"), [(1e5, 0), (0, 3000), (10, 3)])
def test_radiation_converges_from_far_away(flux, ambient):
    boundary = [{"on": [3], "heat_flux": flux + 1}, {"on": [1], "emissivity": 0.5, "ambient": ambient}]
    run = solve(Problem("steady", SQUARE, temperature_unit="K", material={"conductivity": 200}, boundary=boundary))
    assert run.probe(None, [1, 0.5]) == pytest.approx(((flux + 1) / (0.5 * SIGMA) + ambient**4) ** 0.25, rel=1e-5)


def test_a_small_body_cools_by_radiation_as_a_lump():
    keys = {"initial": 1000, "temperature_unit": "K", "material": {"conductivity": 1e7, "density": 1e4}}
    run = solve(Problem(100, SQUARE, boundary={"emissivity": 1, "ambient": 0}, **keys), accuracy=0.5)
    times = np.array([1, 10, 100])
    assert run.probe(times, [0.5, 0.5]) == pytest.approx((1e-9 + 3 * 4 * SIGMA / 1e4 * times) ** (-1 / 3), abs=0.5)


def test_radiation_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(mixed, "MAX_NEWTON_STEPS", 2)
    with pytest.raises(RunError, match="radiation did not converge"):
        solve(cases()["sfpe-7"].file)


def test_a_radiating_run_killed_in_mid_iteration_resumes_to_the_same_numbers(tmp_path):
    """The run is made to wait within the second Newton step of its second mesh."""
    script = f"""
import pathlib, time, heatbem
from heatbem_kernels.formulations.mixed import _Galerkin
linearised, calls = _Galerkin._linearised, []
def waiting(self, *arguments):
    calls.append(pathlib.Path({str(tmp_path / "store/steps/001")!r}).exists())
    if sum(calls) == 2:
        pathlib.Path({str(tmp_path / "waiting")!r}).touch()
        time.sleep(100)
    return linearised(self, *arguments)
_Galerkin._linearised = waiting
heatbem.solve({str(cases()["sfpe-7"].file)!r}, {str(tmp_path / "store")!r}, max_steps=3)
"""
    with subprocess.Popen([COMMAND[0], "-c", script]) as driver:
        wait_for((tmp_path / "waiting").exists)
        driver.send_signal(signal.SIGKILL)
    assert len(open_run(tmp_path / "store").steps) == 1
    command("resume", tmp_path / "store", "--workers", 2)
    assert difference(open_run(tmp_path / "store"), solve(cases()["sfpe-7"].file, max_steps=3)) <= 1e-10


def test_a_steady_exterior_in_the_plane_finds_its_far_temperature():
    exact = "7 + log(((x - 0.5)^2 + (y - 0.4)^2) / ((x - 2.4)^2 + (y - 0.3)^2))"
    geometry = SKEW | {"holes": [[[2, 0], [3, 0], [2.3, 1]]], "exterior": True}
    run = solve(Problem("steady", geometry, boundary={"temperature": exact}), accuracy=1e-3)
    x, y = np.array([[1.5, -30, 2000], [0, 4, 0]])
    expected = 7 + np.log(((x - 0.5) ** 2 + (y - 0.4) ** 2) / ((x - 2.4) ** 2 + (y - 0.3) ** 2))
    assert run.probe(None, np.column_stack([x, y])) == pytest.approx(expected, abs=1e-3)


def test_steady_exteriors_under_fluxes_alone():
    square = "((x - 0.5)^2 + (y - 0.4)^2)"
    dipole = f"nx / {square} - 2 * (x - 0.5) * ((x - 0.5) * nx + (y - 0.4) * ny) / {square}^2"
    run = solve(Problem("steady", SKEW | {"exterior": True}, initial=5, boundary={"heat_flux": dipole}), accuracy=1e-3)
    assert run.probe(None, [2.5, 0.4]) == pytest.approx(5.5, abs=1e-3)
    source = "-((x - 0.5) * nx + (y - 0.5) * ny + (z - 0.5) * nz) / ((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2)^1.5"
    problem = Problem("steady", box() | {"exterior": True}, initial=5, boundary={"heat_flux": source})
    assert solve(problem, accuracy=3e-3, points=[[2.5, 0.5, 0.5]]).probe(0, [2.5, 0.5, 0.5]) == pytest.approx(
        5.5, abs=3e-3
    )


def test_the_heat_flux_at_points_in_the_store_and_in_files(tmp_path):
    """A fin with k = 2 between x = 0 and 1, in which the flux is the same everywhere."""
    (tmp_path / "p.toml").write_text(
        'end_time = "steady"\ntemperature_unit = "K"\n[geometry]\npolygon = [[0, 0], [2, 0], [2, 1], [0, 1]]\n'
        '[material]\nconductivity = 2\n[[boundary]]\nwhere = "x == 0"\ntemperature = 500\n'
        '[[boundary]]\nname = "$out^"\nwhere = "nx > 0.9"\nconvection = 3\nemissivity = 1\nambient = 300\n'
    )
    flux = brentq(lambda q: q - 3 * (200 - q) - SIGMA * ((500 - q) ** 4 - 300**4), 0, 200)
    (tmp_path / "p.csv").write_text("x,y\n0,0.5\n1e-7,0.3\n0.01,0\n1,0.5\n2,1\n3,0\n")
    command("run", "p.toml", "--accuracy", 0.01, "--points", "p.csv", cwd=tmp_path)
    rows = list(csv.DictReader(command("probe", "p.zarr", "--points", "p.csv", "--flux", cwd=tmp_path).stdout.split()))
    assert list(rows[0]) == ["x", "y", "temperature", "qx", "qy"] and rows[-1]["qx"] == "nan"
    found = np.array([[row["qx"], row["qy"]] for row in rows[:-1]], float)
    assert found == pytest.approx(np.tile([flux, 0], (5, 1)), abs=1e-3 * flux)

    run = open_run(tmp_path / "p.zarr")
    arrays = run.arrays()
    assert arrays["heat_flux"] == pytest.approx(
        flux * np.array([0, -1, 0, 1])[arrays["facet"], None, None] + 0 * arrays["heat_flux"], abs=1e-3 * flux
    )
    exported = meshio.read(run.export(tmp_path).with_name("temperature_000.vtu"))
    assert abs(exported.point_data["heat_flux"] - [flux, 0, 0]).max() < 1e-2 * flux
    assert [path.name for path in run.plot(tmp_path)] == ["convergence.png", "mesh.png", "temperature.png"]
    assert "steady" in command("inspect", "p.zarr", cwd=tmp_path).stdout
    shown = command("show", "p.toml", "--out", "p.svg", cwd=tmp_path).stdout
    assert "$out^: convection = 3.0, emissivity = 1.0, ambient = 300.0; on 1 edge(s) of length 1" in shown
    assert "$out^" in (tmp_path / "p.svg").read_text()


TWO_BODIES = {"vertices": box()["vertices"] + box((2, 0, 0), (3, 1, 1))["vertices"]}
TWO_BODIES["faces"] = box()["faces"] + (np.array(box()["faces"]) + 8).tolist()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"boundary": COOLED | {"convection": "1 - 2 * t"}}, "convection is -1, but h cannot be negative"),
        (
            {"boundary": COOLED | {"convection": {"table": [[0, 1], [0.3, 1], [0.3001, -2], [0.3002, 1], [1, 1]]}}},
            "is -2",
        ),
        (
            {"boundary": {"emissivity": 1.1, "ambient": 0}, "temperature_unit": "C"},
            "emissivity is 1.1, but it must be from 0 to 1",
        ),
        (
            {"boundary": {"emissivity": 1, "ambient": -20}, "temperature_unit": "K"},
            "ambient is -20, below absolute zero",
        ),
        (
            {"boundary": {"emissivity": 1, "ambient": 0}, "temperature_unit": "C", "initial": -300},
            "initial is -300, below",
        ),
        ({"boundary": {"emissivity": 1, "ambient": 0}}, "add temperature_unit"),
        ({"temperature_unit": "F"}, 'must be "C" or "K"'),
        ({"boundary": {"convection": 1}}, "convection needs `ambient`"),
        ({"boundary": {"heat_flux": 1, "ambient": 1}}, "acts only through convection"),
        ({"boundary": HELD | {"heat_flux": 1}}, "fixed temperature excludes heat_flux"),
        ({"boundary": {"where": "x > 5", "temperature": 1}}, "holds at the centre of no edge.* x from 0 to 1"),
        ({"boundary": HELD | {"where": "x < 1"}}, "either `on` or `where`"),
        ({"boundary": [HELD | {"name": "a"}, COOLED | {"on": 1, "name": "a"}]}, "no other entry has"),
        ({"boundary": HELD, "method": {"formulation": "indirect"}}, 'need formulation = "direct"'),
        ({"end_time": "stedy"}, 'a positive number or "steady"'),
        ({"end_time": "steady", "boundary": {"temperature": "t"}}, "depends on the time"),
        ({"end_time": "steady", "boundary": {"temperature": {"table": [[0, 1], [1, 1]]}}}, "a table runs over time"),
        (
            {"end_time": "steady", "boundary": {"heat_flux": "nx"}},
            "no steady state: the body .* has only fluxes or sources",
        ),
        ({"end_time": "steady", "boundary": COOLED | {"convection": 0}}, "has only fluxes or sources"),
        ({"end_time": "steady", "geometry": TWO_BODIES, "boundary": HELD}, r"the body through \([23], "),
        (
            {"end_time": "steady", "geometry": LSHAPE | {"exterior": True}, "boundary": {"heat_flux": 2}},
            r"net inflow \(16 per",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        solve(Problem(**{"end_time": 1, "geometry": SQUARE} | keys), tmp_path / "store")
    assert not (tmp_path / "store").exists()
