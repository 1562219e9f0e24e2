"""Bodies of revolution."""

import meshio
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from exact import star
from heatbem import InputError, Problem, open_run, solve, thermal_model
from support import assert_within_bars, command, rectangle, reported

SOLVERS = ["space-time", "frequency"]
CYLINDER = rectangle(0, 0, 0.5, 0.8) | {"revolve": True}


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_lagged_pipe_has_logarithms_and_the_heat_flow_of_the_whole_ring(solver, tmp_path):
    bodies = [
        rectangle(0.1, 0, 0.2, 0.5) | {"name": "pipe", "conductivity": 5, "revolve": True},
        rectangle(0.2, 0, 0.6, 0.5) | {"name": "lagging", "conductivity": 1},
    ]
    boundary = [{"body": "pipe", "on": 3, "power": 100}, {"body": "lagging", "on": 1, "convection": 4, "ambient": 20}]
    contact = {"between": ["pipe", "lagging"], "conductance": 10}
    solve(Problem("steady", body=bodies, boundary=boundary, contact=contact), tmp_path, solver=solver)
    resistances = np.array([1 / (4 * 0.6), np.log(3), 1 / (10 * 0.2) + np.log(2) / 5]) / (2 * np.pi * 0.5)
    run = open_run(tmp_path)
    assert_within_bars(run, None, [[0.6, 0.2], [0.2 + 1e-5, 0.5], [0.1, 0]], 20 + 100 * np.cumsum(resistances), 0.1)
    assert reported(run)["boundary-1", "heat_flow"] == pytest.approx(-100, rel=1e-3)
    assert run.flux(None, [0.4, 0.3]) == pytest.approx([100 / (2 * np.pi * 0.4 * 0.5), 0], abs=0.1)


@pytest.mark.parametrize("solver", [pytest.param("space-time", marks=pytest.mark.slow), "frequency"])
def test_a_revolved_body_agrees_with_the_same_body_in_3d(solver):
    boundary = [{"where": "ny < -0.5", "convection": 8, "ambient": 0}, {"where": "nx > 0.5", "power": "3 * t"}]
    turned = solve(Problem(0.3, CYLINDER, power=2, initial=1, boundary=boundary), accuracy=0.003, solver=solver)
    boundary[0]["where"], boundary[1] = "nz < -0.5", {"on": 0, "power": "3 * t"}
    solid = {"circle": {"centre": [0, 0], "radius": 0.5}, "extrude": [0, 0.8]}
    flat = np.array([[0, 0], [0, 0.8], [0.5, 0.4], [0.3, 0.1]])
    points = np.column_stack([np.outer(flat[:, 0], [0.6, 0.8]), flat[:, 1]])
    problem = Problem(0.3, solid, power=2, initial=1, boundary=boundary)
    whole = solve(problem, accuracy=0.02, points=np.insert(points, 0, 0.3, axis=1))
    assert (
        abs(turned.probe(0.3, flat) - whole.probe(0.3, points)) <= turned.error(0.3, flat) + whole.error(0.3, points)
    ).all()
    ours, theirs = reported(turned), reported(whole)
    bars = ours["body", "stored_heat_error"] + theirs["body", "stored_heat_error"]
    assert ours["body", "stored_heat"] == pytest.approx(theirs["body", "stored_heat"], abs=bars)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_exterior_fades_as_it_does_in_space(solver):
    boundary = {"temperature": "1 / hypot(x, y - 0.3)"}
    run = solve(Problem("steady", CYLINDER | {"exterior": True}, boundary=boundary), solver=solver)
    points = np.array([[0, 0.9], [0.6, 0.1], [7, -3]])
    assert_within_bars(run, None, points, 1 / np.hypot(points[:, 0], points[:, 1] - 0.3), 0.004)
    assert reported(run)["boundary-0", "heat_flow"] == pytest.approx(4 * np.pi, rel=3e-3)


def test_a_start_that_varies_spreads_in_three_dimensions():
    kernel = "exp(-(x^2 + (y - 0.3)^2) / (4 * (t + 0.02))) * (0.02 / (t + 0.02))^1.5"
    boundary = {"heat_flux": f"-(x * nx + (y - 0.3) * ny) / (2 * (t + 0.02)) * {kernel}"}
    rows = np.array([[0.01, 0, 0.3], [0.05, 0, 0], [0.05, 0.5, 0.3], [0.02, 0.2, 0.5]])
    problem = Problem(0.05, CYLINDER, initial=kernel.replace("(t + 0.02)", "0.02"), boundary=boundary)
    t, x, y = rows.T
    exact = np.exp(-(x**2 + (y - 0.3) ** 2) / (4 * (t + 0.02))) * (0.02 / (t + 0.02)) ** 1.5
    assert_within_bars(solve(problem, accuracy=1e-3, points=rows), t, rows[:, 1:], exact, 1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_radial_and_the_axial_conductivity_may_differ(solver):
    boundary = [{"on": [1, 2], "heat_flux": "12 * x * nx - 24 * y * ny"}, {"on": 0, "temperature": "x^2"}]
    run = solve(Problem("steady", CYLINDER, material={"conductivity": [6, 0.5]}, boundary=boundary), solver=solver)
    points = np.array([[0, 0.8], [0.5, 0.8], [0.2, 0.3]])
    assert_within_bars(run, None, points, points**2 @ [1, -24], 0.016)
    assert run.flux(None, points[2]) == pytest.approx([-2.4, 7.2], rel=0.01)


@pytest.mark.parametrize("height", [1, 20])
def test_the_bar_for_everywhere_holds_at_the_tip_of_a_cone(height):
    boundary = [{"on": 0, "temperature": 0}, {"on": 1, "heat_flux": f"150 / {height} * ny"}]
    cone, material = (
        {"polygon": [[0, 0], [1, 0], [0, height]], "revolve": True},
        {"conductivity": "1 + temperature / 100"},
    )
    run = solve(Problem("steady", cone, material=material, boundary=boundary))
    assert abs(run.probe(None, [0, height]) - 100) <= run.steps[-1]["error"]


def test_a_ring_with_no_entry_has_a_report():
    assert reported(solve(Problem(2, CYLINDER, power=10)))["body", "stored_heat"] == pytest.approx(20, rel=1e-3)


def test_an_impedance_is_that_of_the_whole_ring():
    problem = Problem(100, CYLINDER, power=1, boundary={"on": 0, "convection": 4, "ambient": 0})
    area = np.pi * 0.5**2
    expected = [1e-3 / (0.8 * area), (0.8 / 3 + 1 / 4) / area]
    assert thermal_model(problem).impedance([1e-3, 100]).ravel() == pytest.approx(expected, rel=0.01)


def test_the_commands_know_that_it_is_a_ring(tmp_path):
    text = (
        'end_time = 1\nunits = "SI"\n[geometry]\nrevolve = true\npolygon = [[0, 0], [0.5, 0], [0.5, 0.8], [0, 0.8]]\n'
    )
    (tmp_path / "p.toml").write_text(text + "[[boundary]]\npower = 3\n")
    listed = command("show", "p.toml", "--out", "shape.png", cwd=tmp_path).stdout
    assert "axis" in listed and "power = 3" in listed
    run = solve(tmp_path / "p.toml", tmp_path / "store")
    assert reported(run, html=tmp_path / "page.html")["body", "mean_temperature"] == pytest.approx(15 / np.pi, rel=1e-3)
    assert "W/m" not in (tmp_path / "page.html").read_text().replace("W/m²", "")
    run.export(tmp_path / "out")
    assert "per length" not in command("report", tmp_path / "store").stdout
    points = meshio.read(next((tmp_path / "out").glob("*.vtu"))).points
    assert np.ptp(points, axis=0) == pytest.approx([1, 0.8, 1], rel=0.01)


@given(st.integers(0, 10**6), st.floats(0.6, 50))
def test_a_ring_has_the_volume_and_the_area_that_pappus_gives(seed, radius):
    outline = shapely.Polygon(star(np.random.default_rng(seed), 7) + [radius + 0.5, 0])
    geometry = Problem(1, {"polygon": np.array(outline.exterior.coords), "revolve": True})._physics.geometry
    assert geometry.volume_of(0) == pytest.approx(2 * np.pi * outline.centroid.x * outline.area)
    assert geometry.area_of(np.arange(7)) == pytest.approx(2 * np.pi * outline.exterior.centroid.x * outline.length)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"geometry": CYLINDER | rectangle(-0.1, 0, 1, 1)}, "negative"),
        ({"geometry": {"circle": {"centre": [0, 0], "radius": 1}, "revolve": True}}, "axis"),
        ({"geometry": CYLINDER | {"extrude": [0, 1]}}, "revolve"),
        ({"geometry": CYLINDER | rectangle(5000, 0, 5001, 1)}, "1,000"),
        ({"boundary": {"on": 3, "heat_flux": 1}}, "axis"),
        ({"material": {"conductivity": [[2, 1], [1, 2]]}}, "a radial and an axial value"),
    ],
)
def test_bad_input_names_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        Problem(**{"end_time": 1, "geometry": CYLINDER} | keys)
