"""Long tables, and starts from a steady or a periodic state."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import layers
from heatbem import InputError, Problem, open_run, solve
from heatbem_kernels.laplace.inversion import Course
from heatbem_kernels.volume.history import History
from layers import Layer
from support import SQUARE, rectangle, reported

WALL, TOP = [Layer("wall", 1.0, 1.0, 1.0)], [0.2, 1.0]
COOLED = {"on": [0], "convection": 2, "ambient": 10}


def wall(end_time, top, **keys):
    return Problem(end_time, rectangle(0, 0, 0.5, 1), boundary=[COOLED, {"name": "top", "on": [2], **top}], **keys)


def by_modes(times, rows):
    """Return the top's temperature under a flux that is straight between rows, from the wall's eigenfunctions."""
    numbers = np.pi * (np.arange(4000) + 0.25)
    for _ in range(60):  # μ tan μ = 2
        numbers = np.pi * np.arange(4000) + np.arctan(2 / numbers)
    weights, rates = 2 / (1 + np.sin(2 * numbers) / (2 * numbers)) / numbers**2, numbers**2
    changes = np.diff(np.diff(rows[:, 1]) / np.diff(rows[:, 0]), prepend=0)
    lags = np.maximum(np.asarray(times)[:, None] - rows[:-1, 0], 0)
    ramps = [1.5 * own + np.expm1(-np.outer(own, rates)) @ (weights / rates) for own in lags]
    return 10 + np.array(ramps) @ changes


def test_a_long_table_leaves_the_mesh_alone_and_its_peak_is_found():
    rows = np.column_stack([np.linspace(0, 20, 801), np.append(0, np.random.default_rng(0).random(800))])
    rows[333, 1] = 6
    run, times = solve(wall(20, {"heat_flux": {"table": rows}}, initial=10), accuracy=2e-3), [0.31, 8.33, 20]
    short = solve(wall(1, {"heat_flux": {"table": rows[:41]}}, initial=10), accuracy=2e-3, solver="frequency")
    assert run.stopped == "tolerance" and run.steps[-1]["dofs"] <= 2 * short.steps[-1]["dofs"]
    assert (abs(run.probe(times, TOP) - by_modes(times, rows)) <= run.error(times, TOP)).all()
    found = {row["quantity"]: row["value"] for row in run.report() if row["name"] == "top"}
    near = np.linspace(8.32, 8.35, 301)
    exact = by_modes(near, rows)
    assert found["peak_temperature"] == pytest.approx(exact.max(), abs=found["peak_temperature_error"] + 1e-4)
    assert found["peak_time"] == pytest.approx(near[exact.argmax()], abs=1e-3)


def test_a_periodic_state_is_the_mean_state_and_a_wave(tmp_path):
    run = solve(wall(3, {"heat_flux": "4 + 5 * sin(2 * pi * t / 3)"}, initial="periodic"), tmp_path, accuracy=2e-3)
    times, wave = np.linspace(0, 3, 13), complex(layers.transfer(2j * np.pi / 3, WALL, 2, False))
    exact, run = 10 + 4 * 1.5 + 5 * (wave * np.exp(2j * np.pi * times / 3)).imag, open_run(tmp_path)
    assert run.stopped == "tolerance" and (abs(run.probe(times, TOP) - exact) <= run.error(times, TOP)).all()
    found = reported(run)
    assert abs(found["body", "stored_heat"]) <= found["body", "stored_heat_error"] < 0.01
    assert found["boundary-0", "heat_in"] == pytest.approx(-4 * 0.5 * 3, abs=found["boundary-0", "heat_in_error"])
    assert found["top", "peak_temperature"] == pytest.approx(16 + 5 * abs(wave), abs=2e-3)


@pytest.mark.parametrize("is_within", [False, True])
def test_a_steady_start_is_that_of_a_tables_first_row(is_within):
    power = {"table": [[0, 1], [0, 3], [0.5, 3], [0.5, 0], [2, 0]]}
    keys = {"power": power, "boundary": COOLED} if is_within else {"boundary": [COOLED, {"on": [2], "power": power}]}
    run, times = solve(Problem(2, rectangle(0, 0, 0.5, 1), initial="Steady", **keys), accuracy=2e-3), [0, 0.2, 0.7, 2]

    def step(lags):
        return np.array([layers.step_response([lag], WALL, 2, is_within)[0] if lag > 0 else 0 for lag in lags])

    exact = 10 + (step([1e4]) + 2 * step(times) - 3 * step(np.subtract(times, 0.5))) / 0.5
    name = "body" if is_within else "boundary-1"
    rows = [row for row in run.report(times) if row["name"] == name and row["quantity"].startswith("mean_temperature")]
    values, bars = np.reshape([row["value"] for row in rows], (-1, 2)).T
    assert run.stopped == "tolerance" and (abs(values - exact) <= bars).all() and bars.max() < 5e-3


@pytest.mark.parametrize("past", ["steady", "periodic"])
def test_the_check_alone_catches_a_wrong_lasting_state(past, monkeypatch):
    right = Course.__new__
    monkeypatch.setattr("heatbem.frequency.step_data.Course", lambda *own: right(Course, own[0], 0.9 * own[1], own[2]))
    run = solve(wall(3, {"heat_flux": "4 + sin(2 * pi * t / 3)"}, initial=past), accuracy=0.01, max_steps=3)
    assert run.stopped != "tolerance" and run.error(1, TOP) > 0.6


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"initial": "periodic", "power": 1}, "no periodic state.*never leaves"),
        ({"initial": "steady", "boundary": {"heat_flux": 1}}, "no steady state to start from"),
        (
            {"initial": "steady", "boundary": COOLED | {"convection": "1 + t"}},
            "needs a linear problem.*changes in time",
        ),
        ({"initial": "steady", "boundary": COOLED, "method": {"solver": "space-time"}}, 'needs solver = "frequency"'),
        ({"initial": "periodic", "geometry": SQUARE | {"exterior": True}, "boundary": COOLED}, "far away"),
        ({"initial": "steady", "geometry": None, "body": [SQUARE, rectangle(1, 0, 2, 1) | {"initial": 3}]}, "together"),
    ],
)
def test_a_start_that_cannot_be_had_says_why(keys, cause):
    with pytest.raises(InputError, match=cause):
        solve(Problem(**{"end_time": 1, "geometry": SQUARE} | keys))


@given(st.integers(0, 1000))
def test_a_condensed_history_keeps_the_heat_of_each_piece(seed):
    random = np.random.default_rng(seed)
    fine, coarse = (np.concatenate([[0], np.sort(random.random(count)), [1]]) for count in (200, 5))
    history = History(fine, random.standard_normal((201, 2, 8)))
    assert history.condensed(coarse).integrals(coarse) == pytest.approx(history.integrals(coarse), abs=1e-9)
    assert history.condensed(fine).coefficients == pytest.approx(history.coefficients, abs=1e-6)
