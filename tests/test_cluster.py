"""Real processes on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client

import heatbem
from faults import campaign, cluster_in, difference
from heatbem import InputError, open_run, solve
from heatbem.store.lock import hold
from heatbem.store.zarrstore import Store
from support import COMMAND, command

# Large enough for two blocks, so that products run on the workers.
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


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(("name", "workers"), [("flux-lshape", 1), ("flux-lshape", 3), ("kernel-cube", 3)])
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
        wait_for((tmp_path / "steps/002/blocks/000/zarr.json").exists)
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
    written = (tmp_path / "steps/002/blocks/000/zarr.json").read_bytes()
    command("resume", tmp_path)
    assert (tmp_path / "steps/002/blocks/000/zarr.json").read_bytes() == written
    assert difference(open_run(tmp_path), unbroken["flux-lshape"]) <= 1e-10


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

            package = Path(shutil.copytree(Path(heatbem.__file__).parent, tmp_path / "other/heatbem"))
            shutil.copy(heatbem.settings.shipped("dask_config.yaml"), package)
            (package / "edited.py").write_text("# another version")
            known = set(client.nthreads())
            cluster.add_worker(env=os.environ | {"PYTHONPATH": str(package.parent)})
            client.wait_for_workers(2)
            with pytest.raises(InputError, match=f"worker {(set(client.nthreads()) - known).pop()} has heatbem"):
                solve("flux-square", client=client)


def test_a_short_fault_campaign(tmp_path):
    dealt, differences = campaign(tmp_path, faults=5, seed=3, steps=5)
    assert len(dealt) == 5
    assert max(differences) <= 1e-10


@pytest.fixture
def bucket(monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    endpoint = f"http://127.0.0.1:{port}"
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_DEFAULT_REGION": "us-east-1",
    }
    for name, value in (settings | {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}).items():
        monkeypatch.setenv(name, value)

    def answers():
        with socket.socket() as caller:
            return caller.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(
        [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], stderr=subprocess.DEVNULL
    ) as server:
        try:
            wait_for(answers)
            with dask.config.set({"heatbem.storage-options": {"endpoint_url": endpoint}}):
                Store.at("s3://runs").files.mkdir("runs")
                yield "s3://runs"
        finally:
            server.kill()


def test_a_store_on_s3(bucket):
    url = f"{bucket}/plate.zarr"
    command("run", "flux-square", "--max-steps", 1, "--store", url, "--workers", 1)
    store = Store.at(url)
    with hold(store), pytest.raises(InputError, match="in use by another driver"):
        open_run(url).resume()
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        store.put("driver/holder.json", f'{{"host": "{socket.gethostname()}", "pid": {dead.pid}}}'.encode())
    store.files.rm(f"{url}/steps/000/solution/density/c/0/0/0")
    assert difference(open_run(url).resume(max_steps=2), solve("flux-square", max_steps=2)) <= 1e-10
