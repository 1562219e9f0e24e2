"""Real processes on loopback."""

import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from unittest.mock import patch

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, Status

import heatbem
from faults import campaign, cluster_in, difference
from heatbem import InputError, RunError, open_run, solve
from heatbem.cluster.connection import Cluster
from heatbem.cluster.executors import OnCluster
from heatbem.progress import Progress
from support import COMMAND, command, other_version, wait_for

# Large enough for two parts, so that a solve spans workers.
RUNS = {
    "flux-lshape": {"p_x": 3, "theta": 0.99, "max_steps": 3, "h_h2": True},
    "kernel-cube": {"p_x": 2, "accuracy": 0.01, "max_steps": 2},
}


def flags(name):
    return [
        name,
        *(f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}") for key, value in RUNS[name].items()),
    ]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return {name: solve(name, tmp_path_factory.mktemp(name), **options) for name, options in RUNS.items()}


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("name", "workers"), [("flux-lshape", 3), pytest.param("kernel-cube", 1, marks=pytest.mark.slow)]
)
def test_any_number_of_workers_gives_the_same_run(unbroken, tmp_path, name, workers):
    command("run", *flags(name), "--store", tmp_path, "--workers", workers)
    assert open_run(tmp_path).explain(RUNS[name]["max_steps"] - 1)["mesh"]["parts"] == 2
    assert difference(open_run(tmp_path), unbroken[name]) <= 1e-10


@pytest.mark.parametrize(
    ("kill", "where"), [(signal.SIGKILL, []), (signal.SIGINT, []), (signal.SIGTERM, ["--workers", "2"])]
)
def test_a_run_stopped_in_mid_step_resumes_to_the_same_end(unbroken, tmp_path, kill, where):
    arguments = [*COMMAND, "run", *flags("flux-lshape"), "--store", tmp_path, *where]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as driver:
        wait_for(lambda: any(tmp_path.glob("steps/002/*/000/zarr.json")))
        children = psutil.Process(driver.pid).children(recursive=True)
        listening = [
            c.laddr.ip
            for p in [psutil.Process(driver.pid), *children]
            for c in p.net_connections()
            if c.status == "LISTEN"
        ]
        driver.send_signal(kill)
        said = driver.communicate(timeout=60)[1]
    assert set(listening) == ({"127.0.0.1"} if where else set())
    wait_for(lambda: all(map(is_gone, children)))
    if kill != signal.SIGKILL:
        assert driver.returncode == 130 and f"heatbem resume {tmp_path}" in said
    assert len(open_run(tmp_path).steps) == 2
    written = {file: file.read_bytes() for file in tmp_path.glob("steps/002/*/000/zarr.json")}
    command("resume", tmp_path)
    assert {file: file.read_bytes() for file in written} == written
    assert difference(open_run(tmp_path), unbroken["flux-lshape"]) <= 1e-10


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only there")
def test_local_workers_are_forks_that_have_the_libraries_and_a_workers_environment():
    script = (
        "import os; from heatbem.cluster.connection import Cluster\n"
        "from heatbem.cluster.forking import prepare_workers\n"
        "before = dict(os.environ); prepare_workers(); assert os.environ == before\n"
        "def state():\n"
        "    import sys, psutil\n"
        "    return 'heatbem.api' in sys.modules, psutil.Process().environ()['MALLOC_ARENA_MAX']\n"
        "with Cluster(2, None, None).client() as client: print(*client.run(state).values())"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "(True, '1') (True, '1')\n", done.stderr


@pytest.mark.parametrize("temporary", ["short", "too long for a socket" * 6])
def test_a_local_cluster_starts_beside_a_file_that_is_named_like_a_library(tmp_path, temporary):
    (tmp_path / "scipy.py").write_text("open('imported', 'w')")
    with tempfile.TemporaryDirectory(temporary) as folder:
        arguments = [Path(sys.executable).with_name("heatbem"), "run", "flux-square", "--max-steps=1", "--workers=1"]
        subprocess.run(arguments, cwd=tmp_path, env=os.environ | {"TMPDIR": folder}, check=True)
    assert len(open_run(tmp_path / "flux-square.zarr").steps) == 1
    assert not (tmp_path / "imported").exists()


def test_a_separate_cluster_is_checked_before_any_work(tmp_path):
    with cluster_in(tmp_path, 0) as cluster:
        attach = [
            "run",
            "flux-square",
            "--max-steps",
            1,
            "--store",
            tmp_path / "a",
            "--scheduler-file",
            cluster.file,
        ]
        said = command(*attach, status=1, env=os.environ | {"DASK_HEATBEM__WORKER_TIMEOUT": "1s"}).stderr
        assert "waiting" in said and "no workers" in said

        cluster.add_worker()
        with Client(scheduler_file=str(cluster.file)) as client:
            client.wait_for_workers(1)
            problem = heatbem.Problem(
                1, {"polygon": [[0, 0], [1, 0], [0, 1]]}, boundary={"heat_flux": lambda t, nx: t * nx}
            )
            assert difference(solve(problem, client=client, max_steps=2), solve(problem, max_steps=2)) <= 1e-10
            assert client.submit(lambda: len(solve(problem, max_steps=2).steps)).result() == 2  # within a user's task
            command("resume", tmp_path / "a", "--scheduler", client.scheduler.address)

            # To each process, this path names another folder.
            (tmp_path / "here").mkdir()
            elsewhere = [
                "run",
                "flux-square",
                "--store",
                "/proc/self/cwd/b",
                "--scheduler-file",
                cluster.file,
            ]
            assert "cannot reach the store" in command(*elsewhere, status=2, cwd=tmp_path / "here").stderr

            known = set(client.nthreads())
            cluster.add_worker(env=os.environ | {"PYTHONPATH": str(other_version(tmp_path))})
            client.wait_for_workers(2)
            with pytest.raises(InputError, match=f"worker {(set(client.nthreads()) - known).pop()} has heatbem"):
                solve("flux-square", client=client)


def test_a_short_fault_campaign(tmp_path):
    dealt, differences = campaign(tmp_path, faults=5, seed=3, steps=5)
    assert len(dealt) == 5
    assert max(differences) <= 1e-10


@pytest.mark.parametrize("is_solving", [False, True])
def test_a_worker_lost_in_mid_solve_costs_a_retry(tmp_path, monkeypatch, is_solving):
    """Its three workers become two. Only the loss of the one that solves makes the iteration begin again."""
    options = {"p_x": 1, "h_x": 1 / 32, "h_t": 1 / 128, "max_steps": 1, "digits": 4}
    with dask.config.set({"heatbem.parts": 6}), cluster_in(tmp_path, 3) as cluster:
        alone, note, killed, iterations = solve("flux-square", **options), Progress.note, [], []

        def kill():
            solving = {address for address, keys in client.processing().items() if any("solve" in k[0] for k in keys)}
            os.kill(next(pid for address, pid in pids.items() if (address in solving) == is_solving), signal.SIGKILL)

        def killing(progress, event):
            if event.iteration == 3 and not killed:
                killed.append(threading.Thread(target=kill))
                killed[0].start()
            iterations.append(event.iteration)
            note(progress, event)

        monkeypatch.setattr(Progress, "note", killing)
        with Client(scheduler_file=str(cluster.file)) as client:
            client.wait_for_workers(3)
            pids = client.run(os.getpid)
            assert difference(solve("flux-square", tmp_path / "a", client, **options), alone) == 0
            assert len(client.nthreads()) == 2 and iterations.count(1) == 1 + is_solving


def test_an_adaptive_cluster_grows_from_no_workers(unbroken, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # A nanny leaves its variables in this process.
    with patch.dict(os.environ), LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        adaptive = cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=50, target_duration="0.2s")
        run = solve("flux-lshape", tmp_path, client, **RUNS["flux-lshape"])
        assert max(change.get("n", 0) for _, change in adaptive.log) == 2
    assert difference(run, unbroken["flux-lshape"]) == 0


def test_a_paused_worker_that_solves_does_not_end_the_run(monkeypatch):
    """Both workers pause for three times the driver's patience, while their solve is slow."""

    def slow_and_paused(dask_worker):
        import time

        from heatbem.spacetime.products import Holder

        def set_status(status):
            dask_worker.loop.add_callback(setattr, dask_worker, "status", status)

        def up(*arguments):
            Holder.up = usual
            set_status(Status.paused)
            time.sleep(6)
            set_status(Status.running)
            return usual(*arguments)

        dask_worker.periodic_callbacks["memory_monitor"].stop()
        usual, Holder.up = Holder.up, up

    with Cluster(2, None, None).client() as client, dask.config.set({"heatbem.worker-timeout": "2s"}):
        client.run(slow_and_paused)
        run = solve("flux-square", client=client, p_x=1, h_x=1 / 16, h_t=1 / 32, max_steps=1)
        changes = [event.get("status") for _, event in client.get_events(min(client.nthreads()))]
    assert run.explain(0)["mesh"]["parts"] == 2 and "paused" in changes


def test_a_run_goes_on_after_all_its_workers_are_replaced(unbroken, tmp_path, monkeypatch):
    def replace_all(self, event):
        if event.began == "assembling" and not killed:
            killed.extend(cluster.workers)
            for worker in killed:
                worker.kill()
                worker.wait()
            cluster.restore(2)

    killed = []
    monkeypatch.setattr(Progress, "note", replace_all)
    with cluster_in(tmp_path, 2) as cluster, Client(scheduler_file=str(cluster.file)) as client:
        client.wait_for_workers(2)
        run = solve("flux-lshape", tmp_path / "store", client, **RUNS["flux-lshape"])
    assert killed and difference(run, unbroken["flux-lshape"]) == 0


def test_workers_are_held_to_their_own_memory_and_to_the_machines(tmp_path, monkeypatch):
    def limit(size):
        client.run_on_scheduler(
            lambda dask_scheduler: [setattr(w, "memory_limit", size) for w in dask_scheduler.workers.values()]
        )

    def pause(dask_worker):
        dask_worker.periodic_callbacks["memory_monitor"].stop()
        dask_worker.status = Status.paused

    heard = []
    monkeypatch.setattr(Progress, "note", lambda self, event: heard.append(event))
    with Cluster(2, None, None).client() as client, dask.config.set({"heatbem.worker-timeout": "1s"}):
        assert OnCluster(client).memory().total <= psutil.virtual_memory().total
        assert set(client.run(os.getenv, "MALLOC_ARENA_MAX").values()) == {"1"}
        assert set(client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()) == {str(1 << 28)}
        assert client.cluster.scheduler.allowed_failures == 10
        solve("flux-square", tmp_path, client, max_steps=4)
        assert any(event.iteration for event in heard) and any(event.began == "assembling" for event in heard)
        for size, words in ((256e6, "may use 256 MB of memory each"), (400.1e6, "of memory on each worker")):
            limit(size)
            with pytest.raises(RunError, match=words):
                open_run(tmp_path).resume(client, max_steps=5)
        limit(4e9)
        client.run(pause)
        wait_for(lambda: all(w["status"] == "paused" for w in client.scheduler_info()["workers"].values()))
        with pytest.raises(RunError, match="only workers that are paused for lack of memory"):
            open_run(tmp_path).resume(client, max_steps=5)


def test_a_scheduler_without_heatbem_and_a_late_worker_without_the_store_are_named(tmp_path, monkeypatch):
    def hide(hidden):
        import sys

        sys.modules.update({"heatbem.settings": None}) if hidden else sys.modules.pop("heatbem.settings")

    with cluster_in(tmp_path, 1) as cluster, Client(scheduler_file=str(cluster.file)) as client:
        client.wait_for_workers(1)
        client.run_on_scheduler(hide, True)
        with pytest.raises(InputError, match="the scheduler cannot import this heatbem"):
            solve("flux-square", client=client)
        client.run_on_scheduler(hide, False)
        monkeypatch.setattr(OnCluster, "check", lambda self, job: None)  # as if the worker came after it
        monkeypatch.chdir(tmp_path)
        with pytest.raises(RunError, match=r"worker tcp://\S+ on \S+ cannot reach the store"):
            solve("flux-square", "/proc/self/cwd/a", client)


def test_the_documented_cluster_listens_on_loopback_only():
    lines = re.findall(
        r"^dask (.*?) &$", (Path(__file__).parents[1] / "docs/cluster.md").read_text().replace("\\\n", ""), re.MULTILINE
    )
    assert len(lines) == 2
    for words in map(shlex.split, lines):
        assert words[words.index("--host") + 1] == "127.0.0.1"
        assert words[words.index("--dashboard-address") + 1].startswith("127.0.0.1:")
