"""Thermal models: against a stack's closed form, the other solver, scipy and ngspice."""

import csv
import io
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

import layers
from heatbem import InputError, Problem, open_run, solve, thermal_model
from heatbem.impedances.netlist import netlist_of
from heatbem.tasks import graph
from heatbem_kernels.networks.cauer import ladder_of
from heatbem_kernels.networks.foster import Foster, fewest_terms
from layers import BASE, DIE, SOLDER
from support import SQUARE, command, rectangle

NAMES = ["=hot\n.control", "Ambient"]
TWO = """end_time = 10.0
units = "SI"
initial = 300
[[body]]
name = "=hot\\n.control"
polygon = [[0, 0], [1, 0], [1, 0.5], [0, 0.5]]
power = { table = [[0, 0], [10, 7]] }
[[body]]
name = "plate"
polygon = [[0, -0.5], [2, -0.5], [2, 0], [0, 0]]
heat_source = 11
[[boundary]]
name = "Ambient"
body = "plate"
on = [1]
power = 3
[[boundary]]
body = "plate"
on = [0]
convection = 4
ambient = 17
[stop]
watch = ["plate"]
points = [[3, 1.5, -0.2], [4, 1.5, -0.2]]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("two")).joinpath("two-sources.toml").write_text(TWO)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return thermal_model(folder / "two-sources.toml", folder / "store", earliest=1e-2)


@pytest.mark.parametrize(("dim", "is_within"), [(2, True), (2, False), pytest.param(3, True, marks=pytest.mark.slow)])
def test_a_stack_meets_its_closed_form_from_ten_microseconds_to_the_steady_state(dim, is_within):
    stack, width = ([DIE, SOLDER, BASE], 2e4, is_within), 2e-3
    bodies, boundary = layers.bodies(stack[0], width, dim), [{"where": "y == 0", "convection": 2e4, "ambient": 25}]
    if is_within:
        bodies[0]["power"] = 5
    else:
        boundary.append({"body": "die", "where": "ny > 0.5", "power": 5})
    found = thermal_model(Problem(10, body=bodies, boundary=boundary))
    times = np.append(np.geomspace(1e-5, 10, 19), 1e4)
    exact, bars = layers.step_response(times, *stack) / width ** (dim - 1), found.error(times)[:, 0, 0]
    assert (abs(found.impedance(times)[:, 0, 0] - exact) <= bars).all() and (bars <= 0.01 * exact).all()
    network = found.foster(found.sources[0])
    assert network(times) == pytest.approx(exact, rel=0.01) and (network.resistances > 0).all()


def test_each_impedance_is_the_rise_that_the_other_solver_finds_with_one_source_on(model):
    assert model.sources == NAMES and model.targets == [*NAMES, "plate", "point-0"]
    times = np.array([0.1, 1, 10])
    for source in range(2):
        bodies = [rectangle(0, 0, 1, 0.5) | {"name": NAMES[0], "power": 1 - source}]
        boundary = [{"name": NAMES[1], "body": "plate", "on": [1], "power": source}]
        boundary.append({"body": "plate", "on": [0], "convection": 4, "ambient": 0})
        problem = Problem(10, body=[*bodies, rectangle(0, -0.5, 2, 0) | {"name": "plate"}], boundary=boundary)
        run, own = solve(problem, solver="space-time", accuracy=0.01), model.impedance(times)[:, :, source]
        rows = {(row["t"], row["name"], row["quantity"]): row["value"] for row in run.report(times)}
        means = [[rows[time, name, "mean_temperature"] for name in model.targets[:3]] for time in times]
        errors = abs(own - np.column_stack([means, run.probe(times, [1.5, -0.2])]))
        assert (errors <= model.error(times)[:, :, source] + 0.01).all()


def test_cross_heating_is_reciprocal(model):
    times = [0.3, 3, np.inf]
    values, errors = model.impedance(times), model.error(times)
    assert (abs(values[:, 0, 1] - values[:, 1, 0]) <= errors[:, 0, 1] + errors[:, 1, 0]).all()
    assert (values[:, 0, 1] > 10 * errors[:, 0, 1])[1:].all()


def test_the_networks_and_the_state_space_keep_the_accuracy(model):
    times = np.geomspace(model.earliest, 1e3, 300)
    values, bars = model.impedance(times), model.error(times)
    for source, name in enumerate(model.sources):
        for target, other in enumerate(model.targets):
            misfits = abs(model.foster(name, other)(times) - values[:, target, source])
            assert (misfits + bars[:, target, source] <= 1.05 * model.accuracy * values[:, source, source]).all()
    even = np.linspace(0, 5, 501)
    powers = np.column_stack([1 + np.sin(3 * even), even % 2])
    rises = model.simulate(even, dict(zip(model.sources, powers.T, strict=True)))
    assert signal.lsim(model.state_space(), powers, even)[1] == pytest.approx(rises, abs=0.01 * rises.max())


def test_simulate_takes_jumps_uneven_times_and_plain_numbers(model):
    times = np.array([2, 2.5, 3, 3, 3.01, 4.7, 9])
    rises = model.simulate(times, {NAMES[0]: [0, 0, 0, 4, 4, 4, 4], "ambient": 2})
    expected = 4 * model.impedance(np.maximum(times - 3, 0))[..., 0] + 2 * model.impedance(times - 2)[..., 1]
    assert rises == pytest.approx(expected, rel=1e-9, abs=1e-12)
    for t, powers, cause in (
        (times, {"diode": 1}, "(?s)unknown source 'diode'.*Ambient"),
        (times[::-1], {}, "do not fall"),
        (times, {"ambient": [1, 2]}, "one for each of the 7 times"),
        (times, {"ambient": np.nan}, "finite"),
    ):
        with pytest.raises(InputError, match=cause):
            model.simulate(t, powers)


def test_a_model_opens_again_without_solving(model, folder, monkeypatch):
    monkeypatch.setattr(graph, "_perform", None)
    for again in (thermal_model(model.store), thermal_model(folder / "two-sources.toml", model.store, earliest=1e-2)):
        assert (again.impedance([1]) == model.impedance([1])).all()
    for more in ({"accuracy": 1e-3}, {"earliest": 1e-3}):
        with pytest.raises(InputError, match="give the problem file"):
            thermal_model(model.store, **more)
    with pytest.raises(InputError, match="holds impedances"):
        open_run(model.store).resume(accuracy=1)


def test_a_stored_model_says_that_it_lacks_its_accuracy(folder, model):
    store = thermal_model(folder / "two-sources.toml", accuracy=1e-4, earliest=1e-2, max_steps=1).store
    with pytest.warns(UserWarning, match="stopped by max_steps"):
        thermal_model(store)


def test_the_command_writes_its_table_networks_and_plot(model, folder):
    files = "--foster", folder / "new/terms.csv", "--plot", folder / "z.png", "--spice", folder / "z.cir"
    table = command("impedance", model.store, "--csv", "--times", 1, "inf", *files).stdout
    rows, terms = (list(csv.DictReader(io.StringIO(text))) for text in (table, files[1].read_text()))
    assert list(rows[0]) == ["t", "source", "target", "impedance", "error"] and len(rows) == 2 * 4 * 2
    assert list(terms[0]) == ["source", "target", "resistance", "time_constant"]
    assert {row["source"] for row in rows + terms} == {"'" + NAMES[0], NAMES[1]}
    total = sum(float(row["resistance"]) for row in terms if row["source"] == row["target"] == NAMES[1])
    assert total == pytest.approx(model.impedance(np.inf)[0, 1, 1], rel=1e-3)
    assert files[3].stat().st_size > 10_000 and "impedance [K·m/W]" in command("impedance", model.store).stdout
    commands = [line for line in files[5].read_text().splitlines() if line.startswith(".")]
    assert commands == [".subckt store x_hot__control Ambient_2 ambient", ".ends store"]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspice_runs_the_netlist(model, tmp_path):
    (tmp_path / "model.cir").write_text(netlist_of(model, "two-sources"))
    (tmp_path / "deck.cir").write_text(
        "deck\n.include model.cir\nX1 a b room two_sources\nVroom room 0 25\n"
        "I1 0 a PWL(0 0 1e-7 2)\nI2 0 b PWL(0 0 1 0 1.0000001 3)\n"
        ".control\ntran 1e-3 6 0 1e-3\nwrdata out.txt v(a) v(b)\nquit\n.endc\n.end\n"
    )
    subprocess.run(["ngspice", "-b", "deck.cir"], cwd=tmp_path, check=True, capture_output=True, timeout=60)
    data, times = np.loadtxt(tmp_path / "out.txt"), np.array([0.02, 0.3, 1.05, 2, 6])
    first, second = 2 * model.impedance(times)[:, :2, 0], 3 * model.impedance(np.maximum(times - 1, 0))[:, :2, 1]
    rises = np.column_stack([np.interp(times, data[:, 0], data[:, column]) for column in (1, 3)]) - 25
    assert (abs(rises - first - second) <= 0.01 * (first[:, :1] + second[:, 1:])).all()


def test_without_a_steady_state_the_model_ends_with_the_time_span():
    found = thermal_model(Problem(2, SQUARE, power=1), earliest=0.1)
    assert found.impedance([0.1, 2])[:, 0, 0] == pytest.approx([0.1, 2], rel=0.01)
    assert found.foster("body")([0.1, 2]) == pytest.approx([0.1, 2], rel=0.01)
    with pytest.raises(InputError, match="does not settle"):
        found.simulate([0, 3], {"body": 1})


def test_the_unbounded_plane_does_not_settle_in_any_time_that_is_solved():
    boundary = [{"on": [3], "power": 1}, {"on": [1], "temperature": 0}]
    found = thermal_model(Problem(10, SQUARE | {"exterior": True}, boundary=boundary), accuracy=0.05, earliest=1)
    with pytest.raises(InputError, match="does not settle"):
        found.impedance(np.inf)


def test_the_accuracy_holds_all_the_way_to_the_steady_state():
    """The square is one lump, but for a share of about its Biot number."""
    problem = Problem(10, SQUARE, power=1, boundary={"convection": 1e-4, "ambient": 0})
    found, times = thermal_model(problem, earliest=1), np.append(np.geomspace(1, 1e8, 200), np.inf)
    exact = 2500 * -np.expm1(-times / 2500)
    assert (abs(found.impedance(times).ravel() - exact) <= found.error(times).ravel() + 1e-4 * exact).all()
    assert (found.error(times).ravel() <= 0.01 * exact).all()
    assert found.foster("body")(times) == pytest.approx(exact, rel=0.01)


def test_a_disc_that_is_heated_all_around_meets_its_series():
    disc = {"circle": {"centre": [0, 0], "radius": 1}}
    found, times = thermal_model(Problem(10, disc, boundary={"power": 1}), earliest=0.1), np.array([0.1, 1, 10])
    rates = special.jn_zeros(1, 20) ** 2
    exact = (2 * times + 1 / 4 - 2 * np.exp(-np.outer(times, rates)) @ (1 / rates)) / (2 * np.pi)
    assert (abs(found.impedance(times).ravel() - exact) <= found.error(times).ravel()).all()
    assert open_run(found.store).stopped == "tolerance"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "needs a source"),
        ({"power": 1, "end_time": "steady"}, 'end_time is "steady"'),
        ({"power": 1, "boundary": {"convection": "1 + t", "ambient": 0}}, "an impedance needs.*changes in time"),
        ({"power": 1, "temperature_unit": "K", "boundary": {"emissivity": 1, "ambient": 9}}, "nonlinear"),
        ({"power": 1, "method": {"solver": "space-time"}}, 'needs solver = "frequency"'),
    ],
)
def test_a_problem_without_impedances_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        thermal_model(Problem(**{"end_time": 1, "geometry": SQUARE} | keys))


NETWORKS = st.lists(st.tuples(st.floats(0.1, 10), st.floats(4, 50)), min_size=1, max_size=8).map(
    lambda terms: Foster(np.array(terms)[:, 0], 1e-6 * np.cumprod(np.array(terms)[:, 1]))
)


@given(NETWORKS)
def test_a_ladder_has_the_impedance_of_its_network(network):
    variables, below = 1j / np.geomspace(1e-7, 1e8, 30), 0.0
    for resistance, capacity in zip(*(own[::-1] for own in ladder_of(network)), strict=True):
        below = 1 / (variables * capacity + 1 / (resistance + below))
    exact = (network.resistances / (1 + np.outer(variables, network.time_constants))).sum(axis=1)
    assert below == pytest.approx(exact, rel=1e-7)


@given(NETWORKS.filter(lambda own: len(own.resistances) <= 4))
def test_a_fit_needs_no_more_terms_than_its_samples_have(network):
    times = np.append(np.geomspace(1e-6, 10 * network.time_constants[-1], 60), np.inf)
    found = fewest_terms(times, network(times), 0.005 * network(times), True)
    assert len(found.resistances) <= len(network.resistances)
    assert found(times) == pytest.approx(network(times), rel=0.005)
