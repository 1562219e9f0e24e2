"""Accuracy in degrees: the error is within it, and the estimate is not far above the error."""

import csv
import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exact import beside_a_source, heated_block
from heatbem import InputError, Problem, open_run, solve
from heatbem.spacetime.first_mesh import first_mesh
from heatbem.spacetime.scheme import SpaceTimeModel
from support import LSHAPE, SQUARE, UNIT_FLUX, box, command, slab


def solved(known, share, count=None, **options):
    """The run, its errors on the samples or on `count` of them, their estimates, and the accuracy asked for."""
    samples = known.samples[:: len(known.samples) // count] if count else known.samples
    expected = known.temperature(samples)
    accuracy = share * np.ptp(np.append(expected, 0))
    run = solve(Problem(**known.keys), accuracy=accuracy, points=samples if count else None, **options)
    at = samples[:, 0], samples[:, 1:]
    assert run.stopped == "tolerance"
    return run, abs(run.probe(*at) - expected), run.error(*at), accuracy


@pytest.mark.parametrize("count", [None, 30])
def test_the_error_bar_is_true_on_random_problems(count):
    """benchmarks/hunt has many more."""
    random, ratios = np.random.default_rng(2), []
    problems = [heated_block(random, 2, fourier) for fourier in (1e-4, 0.03, 1, 1e3)]
    for known in [*problems, beside_a_source(random, 0.01, False), beside_a_source(random, 0.3, True)]:
        run, errors, bars, accuracy = solved(known, 3e-3, count)
        assert errors.max() <= run.steps[-1]["error"] <= accuracy
        assert (errors <= bars + accuracy / 20).all()
        ratios.append(run.steps[-1]["error"] / errors.max())
    assert np.median(ratios) < 5


@pytest.mark.parametrize(
    "options", [{"p_t": 1}, {"p_t": 4, "p_x": 6}, {"refinement": "parabolic"}, {"formulation": "indirect"}]
)
def test_every_method_answers_to_an_accuracy(options):
    _, errors, _, accuracy = solved(heated_block(np.random.default_rng(1), 2, 0.1), 4e-2, 12, **options)
    assert errors.max() <= accuracy


def test_a_patch_on_a_box():
    _, errors, _, accuracy = solved(heated_block(np.random.default_rng(3), 3, 0.2), 5e-2, 8, p_x=2)
    assert errors.max() <= accuracy


def test_with_no_limit_the_accuracy_is_a_thousandth_of_the_range():
    run = solve(Problem(0.3, SQUARE, initial=20, boundary=UNIT_FLUX))
    t, x = np.meshgrid(np.geomspace(1e-8, 0.3, 40), [0, 1e-3, 0.03, 0.5])
    errors = run.probe(t, np.stack([x, 0 * x], axis=-1)) - 20 - slab(t, x) - slab(t, 0 * x)
    assert run.stopped == "tolerance"
    assert abs(errors).max() <= run.steps[-1]["error"] <= 1e-3 * 2 * slab(0.3, 0) * 1.001


def test_time_and_space_are_refined_apart():
    """One edge is heated, because a symmetric load does not excite the corner's strongest singularity."""
    arrays = solve(Problem(1, LSHAPE, boundary=UNIT_FLUX | {"on": [2]}), accuracy=2e-3).arrays()
    stretch = np.diff(arrays["time"])[:, 0] / (np.diff(arrays["corners"], axis=1) ** 2).sum(axis=(1, 2))
    assert stretch.min() < 1e-2 and stretch.max() > 1e2


def test_the_l_shape_needs_a_third_of_the_papers_unknowns_for_a_third_of_its_error():
    steps = solve("flux-lshape", refinement="anisotropic", h_h2=True, max_dofs=2500).steps
    assert steps[-1]["h_h2"] <= 1e-3
    assert all(0.5 < step["eta"] / step["h_h2"] < 2 for step in steps)


def test_points_spare_the_rest_and_a_new_goal_is_met_too(tmp_path):
    problem = Problem(1, SQUARE, boundary=UNIT_FLUX)
    late = solve(problem, tmp_path, accuracy=1e-3, points=[[1, 0.5, 0.5]])
    assert late.steps[-1]["dofs"] < solve(problem, accuracy=1e-3).steps[-1]["dofs"] / 5
    early = open_run(tmp_path).resume(points=[[1e-4, 0, 0]])
    assert early.probe(1e-4, [0, 0]) == pytest.approx(2 * slab(1e-4, 0), abs=1e-3)


def test_a_goal_that_needed_no_cut_does_not_end_the_next(tmp_path):
    run = solve(Problem(1, SQUARE, boundary={"heat_flux": "t > 0.5"}), tmp_path, accuracy=1e-3, points=[[0.4, 0, 0]])
    assert (len(run.steps), run.probe(0.4, [0, 0])) == (1, 0)
    assert run.resume(points=[[0.501, 0, 0]]).stopped == "tolerance"
    assert run.probe(0.501, [0, 0]) == pytest.approx(2 * slab(1e-3, 0), abs=1e-3)


def test_a_run_that_falls_short_says_so(caplog):
    with caplog.at_level(logging.INFO, "heatbem"):
        assert solve(Problem(1, SQUARE, boundary=UNIT_FLUX), accuracy=1e-3, max_steps=1).stopped == "max_steps"
    assert "error ±" in caplog.messages[1]
    assert caplog.records[-1].levelname == "WARNING" and "not to the ±0.001 asked for" in caplog.messages[-1]


def test_an_accuracy_beyond_the_integrals_ends():
    run = solve(Problem(1, SQUARE, boundary=UNIT_FLUX), accuracy=1e-12, points=[[1, 0.5, 0.5]], digits=4)
    assert run.stopped == "digits"
    assert abs(run.probe(1, [0.5, 0.5]) - 2 * slab(1, 0.5)) < run.steps[-1]["error"]


def test_the_flags(tmp_path):
    (tmp_path / "p.csv").write_text("t;x;y\n0,01;0;0\n1;0,5;0,5\n1;7;7\n")
    points = ("--points", tmp_path / "p.csv")
    done = command("run", "flux-square", "--refinement", "anisotropic", "--accuracy", 0.01, *points, cwd=tmp_path)
    assert "1 of 3 points lie outside" in done.stderr and "stopped by tolerance" in done.stdout
    assert command("probe", "flux-square.zarr", *points, cwd=tmp_path).stdout.startswith("t,x,y,temperature\n")
    rows = list(csv.DictReader(command("probe", "flux-square.zarr", *points, "--error", cwd=tmp_path).stdout.split()))
    assert abs(float(rows[0]["temperature"]) - 2 * slab(0.01, 0)) < float(rows[0]["error"]) <= 0.01
    assert rows[2]["error"] == "nan"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"accuracy": 0}, "accuracy must be a positive number"),
        ({"points": [[1, 2]]}, "points must be a list"),
        ({"points": [[1, 2, 2]]}, "none lies in the domain"),
        ({"points": "nowhere.csv"}, "nowhere.csv"),
        ({"refinement": "anisotrop"}, "did you mean 'anisotropic'"),
    ],
)
def test_bad_keys_are_named(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        solve(Problem(1, SQUARE), tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_a_limit_that_only_the_parabolic_mesh_meets_still_works(tmp_path):
    problem = Problem(1, box(), boundary=UNIT_FLUX, method={"h_x": 1, "h_t": 0.5}, stop={"max_dofs": 60})
    assert [step["dofs"] for step in solve(problem, tmp_path).steps] == [52]
    assert solve(problem, tmp_path).stopped == "max_dofs"


def mesh_for(flux):
    problem = Problem(1, SQUARE, boundary={"on": [0], "heat_flux": flux})
    return first_mesh(SpaceTimeModel(problem._physics, problem._method))


@given(st.floats(0.01, 0.9), st.floats(-7, -1.1), st.sampled_from(["t", "x"]), st.booleans())
def test_the_first_mesh_is_cut_at_the_sides_of_any_pulse(start, exponent, axis, by_distance):
    end = start + 10 ** (exponent if axis == "t" else max(exponent, -5))
    middle, half = (start + end) / 2, (end - start) / 2
    mesh = mesh_for(f"abs({axis} - {middle}) < {half}" if by_distance else f"{start} < {axis} < {end}")
    cuts = mesh.breaks if axis == "t" else mesh.forest.vertices[mesh.forest.vertices[:, 1] == 0, 0]
    assert abs(cuts[:, None] - [start, end]).min(axis=0).max() < 1e-14


@pytest.mark.parametrize(
    ("flux", "breaks"),
    [
        ("t % 0.4 < 1e-5", [1e-5, 0.4, 0.40001, 0.8, 0.80001]),
        ("min(t, 0.3) + max(t - 0.7, 0) * (x < t)", [0.3, 0.7]),
        ({"table": [[-1, 0], [0.1, 0], [0.2, 1], [0.3, 2], [0.6, 2], [0.6, 0], [2, 0]]}, [0.1, 0.3, 0.6]),
        ("sin(1e5 * t) > 0", []),
    ],
)
def test_the_first_mesh_has_the_switches_that_it_can_afford(flux, breaks):
    assert mesh_for(flux).breaks == pytest.approx([0, *breaks, 1])


def test_a_run_ends_when_its_largest_errors_are_where_time_has_no_cuts_left(monkeypatch):
    """What is left in space there is a mere echo, and is not cut. To mark it would repeat one step for ever."""
    monkeypatch.setattr("heatbem_kernels.discretisation.mesh.CELL_BITS", 9)
    problem = Problem(1, SQUARE, boundary={"convection": 30, "ambient": 1})
    run = solve(problem, accuracy=0.02, max_steps=15, p_x=2)
    assert run.stopped == "depth"
    assert (np.diff([step["elements"] for step in run.steps]) > 0).all()
