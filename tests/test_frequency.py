"""The frequency solver as users meet it: its answers, when it is chosen, and its store."""

import logging
import re
import shutil
import zipfile
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erf, j1, y1

from exact import heated_block, quenched_block
from faults import difference
from heatbem import InputError, Problem, RunError, open_run, solve
from heatbem.frequency.grading import Grading
from heatbem.frequency.scheme import FrequencyModel
from heatbem_kernels.geometry.strips import RATIO, with_strips
from heatbem_kernels.laplace.inversion import Inversion
from heatbem_kernels.numerics import simplices
from support import SQUARE, assert_within_bars, box, command, rectangle, reported, slab

SIGMA = 5.670374419e-8
STACK = """end_time = 0.5
body = [
  { name = "base", polygon = [[0, 0], [2, 0], [2, 1], [0, 1]], extrude = [0, 0.5], heat_source = "2 * (t > 0.1)" },
  { name = "cap", polygon = [[0, 0], [1, 0], [1, 1], [0, 1]], extrude = [0.5, 0.8], conductivity = 4, initial = 1 },
]
boundary = [{ where = "x == 2", convection = 3, ambient = 0.5 }]
stop = { accuracy = 0.004, points = [[0.15, 0.5, 0.5, 0.8], [0.5, 1.5, 0.5, 0.5]] }
"""


def assert_true(run, rows, expected, accuracy):
    """It ends by tolerance, and each value is within the accuracy, and within its bar and the usual leeway."""
    at = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    errors = abs(run.probe(*at) - expected)
    assert run.stopped == "tolerance" and errors.max() <= accuracy
    assert (errors <= run.error(*at) + accuracy / 20).all()


def solver_of(run):
    return xarray.open_zarr(run.store, consolidated=False).attrs["method"]["solver"]


@pytest.mark.parametrize(
    ("make", "dim", "share"), [(heated_block, 2, 1e-3), (quenched_block, 2, 1e-3), (quenched_block, 3, 4e-2)]
)
def test_it_is_accurate_everywhere(make, dim, share):
    known = make(np.random.default_rng(3), dim, 0.1)
    expected = known.temperature(known.samples[::7])
    run = solve(Problem(**known.keys), solver="frequency", accuracy=share * np.ptp(expected))
    assert_true(run, known.samples[::7], expected, share * np.ptp(expected))


def test_a_table_with_jumps_is_integrated_exactly():
    """Both faces of a slab get the same flux. A response is the sum of the steps' responses."""
    switches, levels = np.array([0, 0.13, 0.2, 0.55]), np.array([1, -2, 0.5, 3])
    table = [[t, q] for t, end, q in zip(switches, [*switches[1:], 1], levels, strict=True) for t in (t, end)]
    rows = [[t, x, 0.4, 0.7] for t in (0.13, 0.131, 0.3, 0.56, 1) for x in (0, 0.3)]
    since, x = np.maximum(np.array(rows)[:, :1] - switches, 1e-300), np.array(rows)[:, 1:2]
    run = solve(Problem(1, box(), boundary={"on": [0, 1], "heat_flux": {"table": table}}), accuracy=0.004, points=rows)
    assert solver_of(run) == "frequency"
    assert_true(run, rows, slab(since, x + 0 * since) @ np.diff(levels, prepend=0), 0.004)


@pytest.mark.parametrize("more", [{}, {"extrude": [0, 0.5]}])
def test_two_bodies_that_start_apart_meet_at_the_mean_of_their_effusivities(more):
    hot = {"name": "hot", "initial": 100, "conductivity": 4, "diffusivity": 1} | rectangle(-1, 0, 0, 0.5)
    cold = {"name": "cold", "initial": 0, "conductivity": 1, "diffusivity": 0.25} | rectangle(0, 0, 1, 0.5)
    t, x, level = 0.02, np.array([-0.2, -0.05, 0, 0.03, 0.1]), 100 * 4 / (4 + 2)
    expected = level + np.where(x < 0, (100 - level) * erf(-x / (2 * t**0.5)), -level * erf(x / t**0.5))
    rows = [[t, own, *[0.2] * (1 + len(more))] for own in x]
    run = solve(Problem(t, body=[hot | more, cold | more]), accuracy=0.3, points=rows)
    assert solver_of(run) == "frequency"
    assert_true(run, rows, expected, 0.3)


def test_a_heated_wall_radiates_behind_a_contact():
    """The source's 3000 W/m² pass a conductance and a second layer. Every term of the balance has a closed form."""
    heater = {"name": "heater", "conductivity": 2, "heat_source": 3e4, "extrude": [0, 0.1]} | rectangle(0, 0, 0.3, 0.2)
    cover = {"name": "cover", "conductivity": 5, "extrude": [0.1, 0.15]} | rectangle(0, 0, 0.3, 0.2)
    keys = {"body": [heater, cover], "contact": [{"between": ["heater", "cover"], "conductance": 200}]}
    face = {"name": "face", "where": "z == 0.15", "emissivity": 0.8, "convection": 5, "ambient": 300}
    outer = brentq(lambda u: 0.8 * SIGMA * (u**4 - 300**4) + 5 * (u - 300) - 3000, 300, 900)
    rows = [[0, 0.1, 0.1, z] for z in (0.15, 0)]
    run = solve(Problem("steady", temperature_unit="K", boundary=face, **keys), accuracy=0.1)
    assert solver_of(run) == "frequency"
    assert_true(run, rows, [outer, outer + 30 + 15 + 75], 0.1)
    report = reported(run)
    for name, quantity, value in (("face", "heat_flow", -180), ("heater", "mean_temperature", outer + 45 + 50)):
        assert abs(report[name, quantity] - value) <= report[name, f"{quantity}_error"] < 0.01 * abs(value)


def test_a_thin_die_far_above_its_coolant_needs_digits_and_no_fine_mesh():
    """Its source's potential is twenty times its range. The solution is a parabola, which the first mesh holds."""
    die = rectangle(0, 0, 8, 8) | {"extrude": [0, 0.2], "scale": 0.001}
    keys = {"material": {"conductivity": 130}, "boundary": {"on": [4], "convection": 4e4, "ambient": 0}}
    run = solve(Problem("steady", die, heat_source=7.8125e9, **keys), accuracy=0.012, max_steps=2)
    assert_true(run, [[0, 0, 0, 0], [0, 0.004, 0.001, 0.0002]], [39.0625, 39.0625 + 312.5 / 260], 0.012)


def test_a_held_ball_in_an_unbounded_solid():
    ball = {"sphere": {"centre": [0, 0, 0], "radius": 1}, "exterior": True}
    t, r = np.array([0.3, 2, 2]), np.array([1.5, 1.5, 3])
    rows = np.column_stack([t, r, 0 * r, 0 * r])
    run = solve(Problem(2, ball, boundary={"temperature": 1}), accuracy=0.01, points=rows)
    assert solver_of(run) == "frequency"
    assert_true(run, rows, (1 - erf((r - 1) / (2 * np.sqrt(t)))) / r, 0.01)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    (file := tmp_path_factory.mktemp("stack") / "stack.toml").write_text(STACK)
    return file


@pytest.fixture(scope="module")
def unbroken(stack):
    return solve(stack, stack.with_suffix(".zarr"))


@pytest.fixture(scope="module")
def in_space_and_time(stack):
    return solve(stack, solver="space-time", max_steps=1)


def test_both_solvers_agree_within_their_bars(unbroken, in_space_and_time):
    at, runs = ([[0.05], [0.15], [0.5]], [[0.5, 0.5, 0.8], [1.5, 0.5, 0.5], [2, 0, 0]]), (unbroken, in_space_and_time)
    assert [solver_of(run) for run in runs] == ["frequency", "space-time"]
    assert (abs(np.subtract(*(run.probe(*at) for run in runs))) <= sum(run.error(*at) for run in runs)).all()
    ours, theirs = (reported(run) for run in runs)
    assert ours.keys() == theirs.keys()
    for name, quantity in ours:
        if (bar := (name, f"{quantity}_error")) in ours:
            assert abs(ours[name, quantity] - theirs[name, quantity]) <= ours[bar] + theirs[bar], (name, quantity)


def test_a_released_program_finds_the_same_arrays(unbroken, in_space_and_time):
    ours, theirs = unbroken.arrays(), in_space_and_time.arrays()
    assert {name: own.ndim for name, own in ours.items()} == {n: own.ndim for n, own in theirs.items() if n != "defect"}
    assert unbroken.steps[0].keys() == in_space_and_time.steps[0].keys()
    trees = [
        xarray.open_datatree(run.store, engine="zarr", consolidated=False) for run in (unbroken, in_space_and_time)
    ]
    for group in ("mesh", "solution", "indicators"):
        found, wanted = ({name: own.dims for name, own in tree[f"steps/000/{group}"].items()} for tree in trees)
        assert {name for name in wanted if found.get(name) != wanted[name]} <= {"defect", "part"}
    # The last node in time and the first in space are at an element's end and its first corner.
    later = np.flatnonzero(ours["time"][:, 0] > 0.15)[::17]
    middles = ours["corners"][later].mean(axis=1)
    probed = unbroken.probe(ours["time"][later, 1], ours["corners"][later, 0] * (1 - 1e-9) + 1e-9 * middles)
    assert (abs(ours["temperature"][later, -1, 0] - probed) <= 2 * ours["error"].max()).all()


def test_workers_give_the_same_run(stack, unbroken, tmp_path):
    said = command("run", stack, "--store", tmp_path, "--workers", 2).stderr
    assert "solving by frequency" in said
    assert difference(open_run(tmp_path), unbroken) <= 1e-10
    assert "frequencies/000" in command("inspect", tmp_path, "--step", 0).stdout


@pytest.mark.parametrize("lost", ["mesh", "loads", "frequencies/002", "solution", "marked"])
def test_a_lost_group_is_mended(unbroken, tmp_path, lost):
    store = Path(shutil.copytree(unbroken.store, tmp_path / "store"))
    kept = store / "steps/000/frequencies/001/zarr.json"
    before = kept.read_bytes()
    shutil.rmtree(store / "steps/000" / lost)
    assert difference(open_run(store).resume(), unbroken) <= 1e-10
    assert kept.read_bytes() == before


def test_the_check_alone_catches_a_wrong_way_back_to_time(monkeypatch):
    """Both degrees share that mistake, so the estimate is blind to it."""
    right = Inversion.weights
    monkeypatch.setattr(Inversion, "weights", lambda self, course, times: right(self, course, 0.9 * times))
    problem = Problem(0.3, SQUARE, boundary={"on": [1, 3], "heat_flux": 1})
    run = solve(problem, solver="frequency", accuracy=1e-3, points=[[0.3, 0.2, 0.5]], max_steps=3)
    assert 0.03 < abs(run.probe(0.3, [0.2, 0.5]) - slab(0.3, 0.2)) < run.error(0.3, [0.2, 0.5])
    assert run.stopped != "tolerance"


BLOCK = {"end_time": 0.1, "geometry": box(), "boundary": {"on": [0], "heat_flux": 1}, "temperature_unit": "K"}
UNFIT = {
    "no sum of products": {"boundary": {"on": [0], "heat_flux": "exp(-(y - t)^2)"}},
    "changes in time": {"boundary": {"on": [0], "convection": "1 + t", "ambient": 1}},
    "nonlinear in time": {"boundary": {"on": [0], "emissivity": 1, "ambient": 30}},
    "round-off would count": {"boundary": {"on": [0], "convection": 1e7, "ambient": 1}},
    "initial varies in space": {"initial": "x"},
}


@pytest.mark.parametrize("reason", UNFIT)
def test_what_it_cannot_take_is_refused_with_the_reason(reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        solve(Problem(**BLOCK | UNFIT[reason]), tmp_path / "store", solver="frequency")
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("option", [{"h_t": 0.1}, {"theta": 0.5}, {"h_h2": True}, {"refinement": "parabolic"}])
def test_options_of_the_other_solver_are_refused(option):
    with pytest.raises(InputError, match=f'{next(iter(option))} = .* needs solver = "space-time"'):
        solve(Problem(**BLOCK), solver="frequency", **option)


@pytest.mark.parametrize(
    ("keys", "options", "said"),
    [
        ({}, {}, "by frequency"),
        (UNFIT["changes in time"], {}, "in space and time, since .* changes in time"),
        ({}, {"p_x": 1}, "in space and time, since `p_x` is given"),
        ({}, {"tolerance": 0.5}, "in space and time, since .* no accuracy"),
    ],
)
def test_the_choice_is_told_with_its_reason(caplog, keys, options, said):
    with caplog.at_level(logging.INFO, "heatbem"):
        run = solve(Problem(**BLOCK | keys), accuracy=0.5, **options)
    assert any(re.search(said, line) for line in caplog.messages)
    assert solver_of(run) == ("frequency" if said == "by frequency" else "space-time")


def test_a_store_keeps_the_solver_that_it_began_with(tmp_path):
    solve(Problem(**BLOCK), tmp_path, solver="space-time", accuracy=0.5)
    assert solver_of(solve(Problem(**BLOCK), tmp_path, accuracy=0.2)) == "space-time"
    with pytest.raises(InputError, match="solver"):
        solve(Problem(**BLOCK), tmp_path, solver="frequency", accuracy=0.2)


def test_a_step_that_cannot_fit_is_refused_with_what_to_change(tmp_path):
    with dask.config.set({"heatbem.disk-limit": "100kB"}), pytest.raises(RunError, match='cannot fit.*"space-time"'):
        solve(Problem(**BLOCK), tmp_path, accuracy=0.1)
    assert not (tmp_path / "steps/000/blocks").exists()
    assert open_run(tmp_path).resume().stopped == "tolerance"


PATCH = {
    "end_time": "steady",
    "body": [
        rectangle(0, 0, 3, 3) | {"name": "base", "extrude": [-1, 0]},
        rectangle(1, 1, 2, 2) | {"name": "pad", "extrude": [0, 1], "heat_source": 1},
    ],
    "boundary": {"where": "z == -1", "temperature": 0},
}


@pytest.mark.parametrize(("is_everywhere", "layers"), [(True, 2), (False, 3)])
def test_thinner_strips_make_no_sharper_needles_at_a_corner_between_ridges(is_everywhere, layers):
    problem = Problem(**PATCH, method={"solver": "frequency"})
    grading, corner = Grading.first(model := FrequencyModel(problem._physics, problem._method)), [1, 1, 0]
    sizes = []
    for _ in range(3):
        corners = model.unscaled(grading.mesh.corners)
        grading = grading.refined(1 + 15 * np.isclose(corners, corner).all(axis=2).any(axis=1), is_everywhere)
        corners = model.unscaled(grading.mesh.corners)
        sizes.append(simplices.diameters(corners[np.isclose(corners, corner).all(axis=2).any(axis=1)]).max())
    assert grading.layers[np.isclose(model.unscaled(grading.coarse.forest.vertices), corner).all(axis=1)] == [layers]
    assert sizes[2] == pytest.approx(RATIO**2 * sizes[1])  # each step asks for two layers


def test_strips_that_cannot_be_made_again_are_not_refined(tmp_path, monkeypatch):
    solve(Problem(**PATCH), tmp_path, accuracy=0.1)
    monkeypatch.setattr("heatbem.frequency.grading.with_strips", lambda *own: with_strips(*own[:2], 2 * own[2]))
    with pytest.raises(InputError, match="strips of an earlier version.*new store"):
        open_run(tmp_path).resume(accuracy=0.001)
    assert open_run(tmp_path).probe(0, [[1.5, 1.5, 1]]) > 0.5  # the pad alone makes that


@pytest.mark.filterwarnings("ignore")
def test_the_heat_that_a_good_conductor_loses_through_a_point_is_in_the_bar_of_the_flow():
    """The block touches the base's fixed surface at its two lower corners. In the end, all its heat leaves there."""
    bodies = [rectangle(0, -0.4, 1, 0) | {"name": "base"}, rectangle(0.2, 0, 0.6, 0.1) | {"name": "block"}]
    bodies[1] |= {"conductivity": 60, "diffusivity": 60}
    boundary = [{"name": "held", "body": "base", "temperature": 0}, {"body": "block", "heat_flux": 1}]
    report = reported(solve(Problem(5, body=bodies, boundary=boundary), accuracy=0.01, points=[[5, 0.5, -0.3]]))
    assert abs(report["held", "heat_flow"] + 0.6) <= report["held", "heat_flow_error"]


def test_a_store_of_format_6_opens_and_resumes(tmp_path):
    """The fixture is the unit square with a unit flux through two opposite edges, by frequency and to 0.01."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-6.zip").extractall(tmp_path)
    rows = [[0.3, 0, 0.5], [0.1, 0.3, 0.2]]
    expected = slab(np.array([0.3, 0.1]), np.array([0, 0.3]))
    assert solver_of(open_run(tmp_path)) == "frequency"
    assert_true(open_run(tmp_path), rows, expected, 0.01)
    assert_true(open_run(tmp_path).resume(accuracy=1e-4, points=rows), rows, expected, 1e-4)


@pytest.mark.parametrize("lag", [0.01, 0.1])
def test_the_error_of_facets_outlasts_the_flux_that_made_it(lag):
    """Around a cylinder, a unit flux warms the surface by an integral of Bessel functions."""

    def rise(time):
        def integrand(w):
            return -np.expm1(-time * w**2) / (w**3 * (j1(w) ** 2 + y1(w) ** 2))

        return 4 / np.pi**2 * (quad(integrand, 0, 1)[0] + quad(integrand, 1, np.inf)[0])

    problem = Problem(
        100, {"circle": {"centre": [0, 0], "radius": 1}, "exterior": True}, boundary={"heat_flux": "t < 30"}
    )
    run = solve(problem, accuracy=0.005, points=[[30 + lag, 1, 0]], solver="frequency")
    assert_within_bars(run, 30 + lag, [1, 0], rise(30 + lag) - rise(lag), 0.005)
