"""Parameters, and sweeps over them."""

import csv
import os
import signal
import subprocess
import time

import numpy as np
import pytest
from distributed import Client, Status, Worker
from hypothesis import given
from hypothesis import strategies as st

from faults import cluster_in
from heatbem import InputError, Problem, open_run, solve, sweep
from heatbem.cluster.connection import Cluster
from heatbem.cluster.executors import OnCluster
from support import COMMAND, SQUARE, command, other_version, wait_for

SLAB = """end_time = "steady"
[parameters]
power = 2
Width = 1
k = "2 * width"
[geometry]
polygon = [[0, 0], ["width", 0], ["WIDTH", 1], [0, 1]]
[material]
conductivity = "k"
[[boundary]]
name = "=power"
on = [3]
heat_flux = "3 * power^2"
[[boundary]]
on = [1]
temperature = 0
"""


@pytest.fixture
def slab(tmp_path):
    """Its hot side is at 3 power² / 2, whatever its width."""
    (tmp_path / "slab.toml").write_text(SLAB)
    return tmp_path / "slab.toml"


def test_parameters_serve_in_formulas_numbers_and_callables(slab, tmp_path):
    assert solve(slab).probe(0, [0, 0.5]) == pytest.approx(6, rel=1e-3)
    command("run", slab, "--set", "power=-3", "--set", "width = 2", "--store", tmp_path / "a")
    assert open_run(tmp_path / "a").resume().probe(0, [[0, 0.5], [1, 0.5]]) == pytest.approx([13.5, 6.75], rel=1e-3)
    assert "another problem" in command("run", slab, "--store", tmp_path / "a", status=2).stderr
    boundary = [{"on": [3], "heat_flux": lambda y, power: power + 0 * y}, {"on": [1], "temperature": 0}]
    problem = Problem("steady", SQUARE, boundary=boundary, parameters={"power": 1}).with_options(max_steps=1)
    run = solve(problem, parameters={"power": 5})
    assert run.probe(0, [0, 0.5]) == pytest.approx(5, rel=1e-3) and len(run.steps) == 1


@given(st.floats(-1e6, 1e6), st.sampled_from(["e", "e1", "_a", "exponent", "x1"]))
def test_a_name_is_replaced_only_where_it_stands_alone(value, name):
    text = f"1e1 - {name}^2 + exp(0 * x) * 1.e1 -{name}"
    datum = Problem(1, SQUARE, initial=text, parameters={name: value})._physics.bodies[0].initial
    assert datum(0.0, np.zeros((1, 2))) == pytest.approx(20 - value**2 - value)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [({"t": 1}, "cannot be a name"), ({"sin": 1}, "cannot be a name"), ({"a": "b"}, "unknown name 'b'"),
     ({"a": "1 / 0"}, "finite"), ({"a": True}, "finite"), ({"a": 1, "A": 2}, "case"), ([1], "table")],
)  # fmt: skip
def test_bad_parameters_are_named(parameters, words):
    with pytest.raises(InputError, match=words):
        Problem(1, SQUARE, parameters=parameters)


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["pwer=1,2"], "did you mean 'power'"), (["power"], "NAME=VALUE"), (["power=1,,2"], "power"),
     ([f"{name}={','.join(map(str, range(101)))}" for name in ("power", "width")], "limit")],
)  # fmt: skip
def test_a_bad_sweep_is_refused_before_any_run(slab, tmp_path, flags, words):
    settings = [word for flag in flags for word in ("--set", flag)]
    assert words in command("sweep", slab, *settings, "--out", tmp_path / "out", status=2).stderr
    assert not (tmp_path / "out").exists()


def test_a_sweep_goes_on_past_a_failure_and_takes_more_values_later(slab, tmp_path):
    rows = sweep(slab, {"power": np.array([1, 2]), "width": [1, -0.5, 3]}, tmp_path / "out")
    assert [(row["power"], row["width"]) for row in rows] == [(p, w) for p in (1, 2) for w in (1, -0.5, 3)]
    for row in rows:
        if row["width"] < 0:
            assert "conductivity" in row["failure"] and row["=power.heat_flow"] is None
        else:
            assert row["=power.max_temperature"] == pytest.approx(1.5 * row["power"] ** 2, abs=row["error"] + 1e-4)
    header = (tmp_path / "out/table.csv").read_text().splitlines()[0]
    assert header.startswith("power,width,store,stopped,error,") and ",'=power.heat_flow," in header
    before = open_run(tmp_path / "out" / rows[0]["store"]).steps
    again = sweep(slab, {"width": [1], "power": [1, 4]}, tmp_path / "out")
    assert open_run(tmp_path / "out" / again[0]["store"]).steps == before and again[1]["stopped"] == "tolerance"


def test_a_sweep_on_workers_survives_a_kill(slab, tmp_path):
    flags = [
        "sweep",
        slab,
        "--set",
        "power=1,2,3,4",
        "--set",
        "width=0,1,2",
        "--out",
        tmp_path / "out",
        "--workers",
        "2",
    ]
    with subprocess.Popen([*COMMAND, *flags], stderr=subprocess.PIPE, text=True) as driver:
        wait_for(lambda: len(list(tmp_path.glob("out/*/steps/000/solution"))) >= 3)
        driver.send_signal(signal.SIGKILL)
    said = command(*flags, status=1).stderr
    assert "4 of 12 runs failed" in said and "resume with" not in said  # that would not mend a value
    rows = [row for row in csv.DictReader((tmp_path / "out/table.csv").read_text().splitlines()) if not row["failure"]]
    flows = [float(row["'=power.heat_flow"]) for row in rows]
    assert flows == pytest.approx([3 * power**2 for power in (1, 2, 3, 4) for _ in (1, 2)])


@pytest.fixture
def two_workers(tmp_path):
    with cluster_in(tmp_path, 2) as cluster, Client(scheduler_file=str(cluster.file)) as client:
        client.wait_for_workers(2)
        yield cluster, client


def test_a_run_on_a_worker_brings_its_warnings_and_keeps_to_that_workers_memory(two_workers, caplog):
    def limit(dask_worker):
        dask_worker.periodic_callbacks["memory_monitor"].stop()
        dask_worker.memory_manager.memory_limit = 400_000_001

    problem = Problem(1, SQUARE, boundary={"heat_flux": "h * (20 - T)"}, parameters={"h": 1})
    for row in sweep(problem, {"h": [1, 2]}, client=two_workers[1], max_steps=1):
        assert (
            "T is read as the time" in row["warnings"] and f"{row['store']}: warning: {row['warnings']}" in caplog.text
        )
    two_workers[1].run(limit)
    for row in sweep(problem, {"h": [1, 2]}, client=two_workers[1], max_steps=1):
        assert "of memory on each worker" in row["failure"]


@pytest.mark.parametrize("is_late", [False, True])
def test_a_sweep_names_a_worker_with_another_heatbem(slab, tmp_path, two_workers, monkeypatch, is_late):
    cluster, client = two_workers
    known = set(client.nthreads())
    cluster.add_worker(env=os.environ | {"PYTHONPATH": str(other_version(tmp_path))})
    client.wait_for_workers(3)
    if is_late:
        monkeypatch.setattr(OnCluster, "check", lambda self, job: None)
    with pytest.raises(InputError, match=f"worker {(set(client.nthreads()) - known).pop()} has heatbem"):
        sweep(slab, {"power": [1, 2, 3]}, tmp_path / "out", client)
    assert is_late or not (tmp_path / "out").exists()


def test_no_run_waits_behind_a_long_one_or_on_a_paused_worker(tmp_path):
    def long_first(case, _):
        """It ends only once all have begun."""
        (tmp_path / str(case)).touch()
        deadline = time.monotonic() + 20
        while not case and len(os.listdir(tmp_path)) < 8 and time.monotonic() < deadline:
            time.sleep(0.02)
        return len(os.listdir(tmp_path))

    def pausing_first(case, _):
        if not case:
            (worker,) = Worker._instances
            worker.loop.add_callback(worker.periodic_callbacks["memory_monitor"].stop)
            worker.loop.add_callback(setattr, worker, "status", Status.paused)
        time.sleep(0.2)
        return case

    cases = {case: case for case in range(8)}
    with Cluster(2, None, None).client() as client:
        assert dict(OnCluster(client).each(long_first, cases))[0] == 8
        assert dict(OnCluster(client).each(pausing_first, cases)) == cases
