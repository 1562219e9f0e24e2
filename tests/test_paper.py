"""The paper's problems, against its published points and an independent implementation's converged values."""

import csv

import numpy as np
import pytest

from heatbem import Problem, solve
from heatbem.reproduction import PublishedSeries, published, ratios
from heatbem.settings import shipped
from support import SKEW, command, point_source, rate

PROBLEMS = ["smooth-square", "kernel-square", "flux-square", "flux-lshape"]
CONVERGED = list(csv.DictReader(shipped("data/converged.csv").read_text().splitlines()))


@pytest.mark.parametrize("p_x", [1, 3])
@pytest.mark.parametrize("name", PROBLEMS)
def test_uniform_meshes(name, p_x):
    steps = solve(name, p_x=p_x, theta=1, h_h2=True, max_dofs=3072).steps
    rows = [row for row in CONVERGED if (row["problem"], row["p_x"]) == (name, str(p_x))]
    assert len(rows) == 2
    for row, step in zip(rows, steps, strict=False):
        assert step["dofs"] == int(row["dofs"])
        assert step["eta"] == pytest.approx(float(row["eta"]), rel=0.03)
        for quantity in ("h_h2", "l2_error"):
            assert step[quantity] == (pytest.approx(float(row[quantity]), rel=1e-4) if row[quantity] else None)
    for step, theirs in zip(steps[2:], published()[PublishedSeries(name, p_x, "uniform")][2:], strict=False):
        for quantity in ("dofs", "h_h2", "l2_error"):
            assert step[quantity] == (theirs[quantity] and pytest.approx(theirs[quantity], rel=0.02))


@pytest.mark.parametrize(("name", "p_x"), [("kernel-square", 1), ("flux-lshape", 3)])
def test_adaptive_curves(name, p_x):
    """`heatbem reproduce` compares all eight, to their ends."""
    steps, series = solve(name, p_x=p_x, h_h2=True, max_dofs=3000).steps, PublishedSeries(name, p_x, "adaptive")
    found = np.concatenate([ratios(series, steps, published()[series], quantity) for quantity in ("h_h2", "l2_error")])
    assert len(found) >= 2
    assert found.max() <= 1.35


@pytest.mark.parametrize(("p_t", "p_x"), [(1, 1), (1, 3), (2, 5)])
def test_rates_on_a_polygon_without_a_right_angle(p_t, p_x):
    keys, _ = point_source((0.4, -0.6), delay=0.2)
    steps = solve(
        Problem(0.5, SKEW, **keys),
        p_t=p_t,
        p_x=p_x,
        h_x=0.5,
        h_t=0.03125 if p_x == 1 else 0.125,
        theta=1,
        max_steps=3 if p_x == 1 else 4,
    ).steps
    assert rate(steps, "eta") == pytest.approx((p_x + 0.5) / 3, abs=0.1)
    assert rate(steps, "l2_error") == pytest.approx((p_x + 1) / 3, abs=0.1)


@pytest.mark.slow
def test_reproduce_is_resumable_and_draws_four_figures(tmp_path):
    first = command("reproduce", "--out", tmp_path, "--max-dofs", 50)
    again = command("reproduce", "--out", tmp_path, "--max-dofs", 50)
    assert "unknowns" in first.stderr and "unknowns" not in again.stderr
    assert first.stdout == again.stdout and "kernel-square-px1-adaptive" in first.stdout
    assert {path.stem for path in tmp_path.glob("*.png")} == set(PROBLEMS)
