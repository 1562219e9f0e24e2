"""Problems as engineers state them: powers, the rest of a surface, loggers' tables, and what is watched."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatbem import InputError, Problem, open_run, solve, sweep
from heatbem.readers.columns import read_series
from support import LSHAPE, SQUARE, box, command, rectangle, reported

SOLVERS = ["space-time", "frequency"]
DISC = {"circle": {"centre": [1, 2], "radius": 0.5}}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("geometry", [LSHAPE, DISC, box(high=(1, 2, 0.5))])
def test_a_power_is_the_heat_that_arrives_and_a_store_keeps_it(geometry, solver, tmp_path):
    problem = Problem(2, geometry, power="3 * t", boundary={"on": [0], "power": 7})
    solve(problem, tmp_path, solver=solver, max_steps=1, p_x=2)
    found = reported(open_run(tmp_path))
    assert found["body", "source_power"] == pytest.approx(6, rel=1e-6)
    assert found["boundary-0", "heat_flow"] == pytest.approx(7, rel=1e-6)
    assert found["body", "stored_heat"] == pytest.approx(6 + 14, abs=found["body", "stored_heat_error"])


def test_a_power_leaves_out_what_another_body_covers():
    bodies = [rectangle(0, 0, 3, 1) | {"name": "base"}, rectangle(0, 1, 1, 2)]
    problem = Problem(1, body=bodies, boundary={"body": "base", "on": [2], "power": 4})
    assert problem._physics.boundary[0].data["heat_flux"](0.0, np.zeros(2)) == pytest.approx(2)


def test_the_rest_is_what_no_other_entry_names():
    bodies = [rectangle(0, 0, 1, 1) | {"name": "a"}, rectangle(1, 0, 3, 1) | {"name": "b"}]
    entries = [{"on": "rest"}, {"body": "b", "on": " Rest"}, {"where": "ny > 0"}]
    physics = Problem(1, body=bodies, boundary=[entry | {"power": 1} for entry in entries])._physics
    assert [physics.geometry.area_of(entry.facets) for entry in physics.boundary] == pytest.approx([2, 3, 3])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"power": "x"}, "unknown name 'x'; this expression may use t"),
        ({"power": 1, "heat_source": 1}, "both heat the same body"),
        ({"power": 1, "geometry": SQUARE | {"exterior": True}}, "unbounded"),
        ({"boundary": {"power": 1, "heat_flux": 1}}, "either heat_flux or normal_derivative or power"),
        ({"boundary": {"power": 1, "temperature": 1}}, "excludes power"),
        ({"boundary": [{"power": 1}, {"on": "rest", "power": 1}]}, "selects nothing"),
        ({"power": {"table": [[0, 1], [1, 1]], "scale": "ten"}}, "scale must be a finite number"),
        ({"power": {"table": [[0, 1], [1, 1]], "column": 2}}, "picks a column of a file"),
        ({"power": {"table": [[0, 1], [1e-9, 2]], "repeat": True}}, "the limit is 1,000,000"),
        ({"units": "imperial"}, 'units must be "SI"'),
        ({"stop": {"watch": ["bdy"]}}, "did you mean 'body'.*There are: body"),
    ],
)
def test_bad_input_names_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        Problem(**{"end_time": 1, "geometry": SQUARE} | keys)


@given(st.floats(-3, 3), st.floats(0.05, 4), st.floats(-5, 5))
def test_a_repeated_table_has_its_span_for_a_period(first, period, scale):
    rows = np.array([[0, 1], [0.3, 4], [0.3, -2], [1, 3]]) * [period, 1] + [first, 0]
    source = Problem(7, SQUARE, power={"table": rows, "repeat": True, "scale": scale})._physics.bodies[0].source
    times = np.random.default_rng(0).uniform(0, 7, 200)
    assert source(times, np.zeros(2)) == pytest.approx(
        scale * np.interp(first + (times - first) % period, *rows.T), abs=1e-9
    )


@pytest.mark.parametrize(
    "text",
    [
        "t,igbt,diode\n0,1.5,7\n2,2.5,8\n",
        "Logger 7\n\nZeit [s];Diode [W];IGBT [W]\n0;7;1,5\n\n2;8;2,5\n",
        "sample\tIGBT (W/m)\tigbt 2\ttime\n1\t1.5\t7\t0\n2\t2.5\t8\t2\n",
        "# elapsed igbt diode\n0 1.5 7\n2 2.5 8\n",
    ],
)
def test_a_column_is_found_by_its_heading(text, tmp_path):
    (path := tmp_path / "log.csv").write_text(text)
    assert read_series(path, "power", column="igbt").rows.tolist() == [[0, 1.5], [2, 2.5]]
    with pytest.raises(InputError, match="(?i)has no column 'mosfet'; it has: .*igbt"):
        read_series(path, "power", column="mosfet")


def test_a_column_by_its_number_and_one_in_other_units(tmp_path):
    (path := tmp_path / "log.csv").write_text("0,1,7\n2,3,8\n")
    assert read_series(path, "power", column=3).rows.tolist() == [[0, 7], [2, 8]]
    with pytest.raises(InputError, match="no header"):
        read_series(path, "power", column="igbt")
    path.write_text("t,a [kW],b [kW]\n0,1,7\n2,3,8\n")
    table = {"table": str(path), "column": "b"}
    assert Problem(2, SQUARE, power=table | {"scale": 1e3})._physics.bodies[0].source(
        2.0, np.zeros(2)
    ) == pytest.approx(8e3)
    with pytest.raises(InputError, match="give the table a `scale`"):
        Problem(2, SQUARE, power=table)
    with pytest.raises(InputError, match="that of the time"):
        Problem(2, SQUARE, power=table | {"column": "t"})


@pytest.mark.parametrize("solver", SOLVERS)
def test_what_is_watched_gets_the_accuracy(solver):
    """A wall between two temperatures, of which one rises evenly."""
    boundary = [{"name": "hot", "on": [3], "temperature": "t"}, {"name": "cold", "on": [1], "temperature": 0}]
    run = solve(Problem(1, SQUARE, boundary=boundary), solver=solver, accuracy=1e-3, watch=["Hot", "body"])
    times = [0.01, 0.2, 1]
    numbers = np.pi * np.arange(1, 20_001)
    for time in times:
        flow, found = time + 1 / 3 - 2 * (np.exp(-(numbers**2) * time) / numbers**2).sum(), reported(run, [time])
        assert abs(found["hot", "heat_flow"] - flow) <= found["hot", "heat_flow_error"] <= 1e-3 * 4 / 3
        assert found["body", "mean_temperature_error"] <= 1e-3
    assert run.stopped == "tolerance"


def test_a_resumed_run_goes_on_watching_and_a_sweep_reports_what_it_watches(tmp_path):
    (file := tmp_path / "problem.toml").write_text(
        'end_time = 1\npower = "p"\n[parameters]\np = 1\n[geometry]\npolygon = [[0, 0], [1, 0], [0, 1]]\n'
        '[[boundary]]\nname = "air"\nconvection = 3\nambient = 0'
    )
    command("run", file, "--store", tmp_path / "store", "--accuracy", 0.01, "--watch", "air")
    assert "on what is watched" in command("resume", tmp_path / "store", "--accuracy", 0.005).stderr
    plain, watched = (sweep(file, {"p": [2]}, accuracy=0.01, **more)[0] for more in ({}, {"watch": "body"}))
    assert "body.peak_temperature" not in plain and watched["body.peak_temperature"] > watched["body.mean_temperature"]
