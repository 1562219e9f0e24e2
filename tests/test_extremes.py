"""Where and when a body is hottest, and how a report shows its numbers."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatbem import Problem, solve
from heatbem.reports.labels import with_bar
from support import box, command, rectangle

SOLVERS = ["space-time", "frequency"]
ODD = np.pi * np.arange(1, 2000, 2)


def of_body(run, time=None):
    return {row["quantity"]: row["value"] for row in run.report(time) if row["name"] == "body"}


def quenched(time, width):
    """Return the middle of a wall that starts at one, and whose faces are at zero."""
    return (4 / ODD * np.sin(ODD / 2) * np.exp(-((ODD / width) ** 2) * time)).sum()


@pytest.mark.parametrize(("solver", "dim"), [("space-time", 2), ("frequency", 2), ("frequency", 3)])
def test_a_quenched_box_is_hottest_in_its_middle_and_peaks_at_the_start(solver, dim):
    sizes = [1.0, 0.6, 0.8][:dim]
    geometry, middle = rectangle(0, 0, *sizes) if dim == 2 else box(high=sizes), np.divide(sizes, 2)
    problem = Problem(0.05, geometry, initial=1, boundary={"temperature": 0})
    found = of_body(solve(problem, solver=solver, accuracy=2e-3, points=[[0.05, *middle]]))
    exact = np.prod([quenched(0.05, size) for size in sizes])
    assert abs(found["max_temperature"] - exact) - 2e-3 / 20 <= found["max_temperature_error"] <= 4e-3
    assert [found[f"max_{axis}"] for axis in "xyz"[:dim]] == pytest.approx(middle, abs=0.02)
    assert (found["min_temperature"], found["peak_temperature"], found["peak_time"]) == pytest.approx(
        (0, 1, 0), abs=1e-9
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_peak_is_hotter_than_the_maximum_principle_allows(solver):
    problem = Problem(0.1, rectangle(0, 0, 1, 0.2), initial=100, boundary={"on": [1], "temperature": 0})
    found = of_body(solve(problem, solver=solver))
    assert (found["peak_temperature"], found["peak_temperature_error"], found["peak_time"]) == (100, 0, 0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_peak_of_a_pulse_is_inside_and_opens_the_report(solver, tmp_path):
    """A wall between two fixed temperatures, which is heated until t = 0.3."""
    boundary = [{"on": [1], "temperature": 20}, {"on": [3], "temperature": 20}]
    problem = Problem(1, rectangle(0, 0, 1, 0.2), initial=20, power="40 * (t < 0.3)", boundary=boundary, units="SI")
    run = solve(problem, tmp_path, solver=solver, accuracy=0.02)
    peak = 20 + 200 * (1 / 8 - (4 / ODD**3 * np.sin(ODD / 2) * np.exp(-(ODD**2) * 0.3)).sum())
    found, before = of_body(run), of_body(run, 0.1)
    assert abs(found["peak_temperature"] - peak) <= found["peak_temperature_error"] <= 0.04
    assert found["peak_time"] == pytest.approx(0.3, abs=1e-3) and found["max_temperature"] < 21
    assert (before["peak_temperature"], before["peak_time"]) == (before["max_temperature"], 0.1)
    text = command("report", tmp_path, "--times", 0.1).stdout
    words = re.match(r"The hottest point has (\S+) ± \S+ °C. It is at \((\S+), \S+\) m in 'body', at t = (\S+) s", text)
    assert list(map(float, words.groups())) == pytest.approx([peak, 0.5, 0.3], abs=0.04)
    assert all(label in text for label in ("heat_flow [W/m]", "stored_heat [J/m]", "max_at [m]", "peak_time [s]"))


@given(st.floats(-1e12, 1e12), st.floats(1e-12, 1e9))
def test_a_number_with_its_bar_covers_the_true_interval_and_has_no_more_digits(value, error):
    shown, bar, power = re.fullmatch(r"\(?(\S+) ± ([\d.]+)\)?(e-?\d+)?", with_bar(value, error)).groups("")
    assert float(bar + power) >= error * (1 - 1e-8) and abs(float(shown + power) - value) <= float(bar + power) / 2
    assert len(bar.replace(".", "").strip("0")) <= 2 and len(shown.partition(".")[2]) == len(bar.partition(".")[2])
