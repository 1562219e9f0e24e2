"""Stores on S3, against moto's server on loopback."""

import signal
import socket
import subprocess
import sys
from functools import partial

import botocore.exceptions
import dask
import pytest
import s3fs
from fsspec.asyn import sync

from faults import difference
from heatbem import InputError, RunError, open_run, solve
from heatbem.store import lock
from heatbem.store.lock import hold
from heatbem.store.zarrstore import Store
from support import COMMAND, command, wait_for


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


def test_a_store_on_s3(bucket, monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 3.0)
    url = f"{bucket}/plate.zarr"
    command("run", "flux-square", "--max-steps", 1, "--store", url, "--workers", 1)
    store = Store.at(url)
    with hold(store), pytest.raises(InputError, match="in use by another driver"):
        open_run(url).resume()
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        store.put("driver/holder.json", f'{{"host": "{socket.gethostname()}", "pid": {dead.pid}}}'.encode())
    store.files.rm(f"{url}/steps/000/solution/density/c/0/0/0")
    assert difference(open_run(url).resume(max_steps=2), solve("flux-square", max_steps=2)) <= 1e-10


@pytest.mark.parametrize("name", ["case[1].zarr", "case?.zarr", "c*::1.zarr"])
def test_a_name_is_no_pattern(bucket, name):
    neighbour = solve("flux-square", f"{bucket}/case1.zarr", max_steps=1)
    files = Store.at(neighbour.store).files.find(neighbour.store)
    with dask.config.set({"heatbem.keep-blocks": False}):
        run = solve("flux-square", f"{bucket}/{name}", max_steps=1)
    assert difference(run, neighbour) == 0 and not Store.at(run.store).names("steps/000/blocks")
    assert Store.at(neighbour.store).files.find(neighbour.store) == files


def test_a_suspended_driver_stops_once_another_has_its_lease(bucket, monkeypatch):
    url = f"{bucket}/plate.zarr"
    monkeypatch.setattr(lock, "_PATIENCE", 1.5)
    with subprocess.Popen(
        [*COMMAND, "run", "flux-square", "--max-steps", "3", "--store", url], stderr=subprocess.PIPE
    ) as first:
        wait_for(lambda: Store.at(url).exists("steps/000/mesh"))
        first.send_signal(signal.SIGSTOP)
        try:
            second = solve("flux-square", url, max_steps=2)
        finally:
            first.send_signal(signal.SIGCONT)
        said = first.communicate(timeout=60)[1].decode()
    assert first.returncode == 1 and "another driver has taken over" in said
    assert len(second.steps) == 2
    assert difference(second.resume(), solve("flux-square", max_steps=2)) == 0


def test_of_two_drivers_that_find_the_same_lease_one_gets_it(bucket):
    store = Store.at(f"{bucket}/plate.zarr")
    assert [lock._claim(store, {"token": token}, None) for token in "ab"] == [True, False]
    version = lock._version(store)
    assert [lock._claim(store, {"token": token}, version) for token in "cd"] == [True, False]


def test_a_live_lease_is_respected_whatever_its_host_and_pid(bucket):
    """The holder is as if in another container of the same host name, so no process here has its pid."""
    store = Store.at(f"{bucket}/plate.zarr")
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        holder = {"host": socket.gethostname(), "pid": ended.pid, "token": "other"}
    with lock._lease(store, holder), pytest.raises(InputError, match=f"in use by another driver.*pid {ended.pid}"):
        solve("flux-square", store.url, max_steps=1)


def test_a_driver_knows_its_own_lease_when_the_reply_is_lost(bucket, monkeypatch):
    """The client then sends the write again, and the server refuses it because of the first."""
    store, call = Store.at(f"{bucket}/plate.zarr"), s3fs.S3FileSystem._call_s3

    async def sent_twice(self, method, *arguments, **request):
        if {"IfMatch", "IfNoneMatch"} & set(request):
            repeated.append(await call(self, method, *arguments, **request))
        return await call(self, method, *arguments, **request)

    repeated = []
    monkeypatch.setattr(store.files, "call_s3", partial(sync, store.files.loop, sent_twice, store.files))
    with hold(store) as held:
        held.put("note", b"written")
    assert repeated and store.get("note") == b"written" and store.get("driver/holder.json") is None


def test_folder_markers_are_not_taken_for_content(bucket):
    def mark(*keys):
        for key in keys:
            Store.at(bucket).files.call_s3("put_object", Bucket="runs", Key=key, Body=b"")

    mark("plate.zarr/", "taken/", "taken/photos/")
    with pytest.raises(InputError, match="choose a new or empty folder"):
        solve("flux-square", f"{bucket}/taken")
    run = solve("flux-square", f"{bucket}/plate.zarr", max_steps=1)
    mark("plate.zarr/steps/", "plate.zarr/steps/000/", "plate.zarr/steps/000/blocks/", "plate.zarr/steps/001/mesh/")
    assert difference(run.resume(max_steps=2), solve("flux-square", max_steps=2)) <= 1e-10
    assert run.prune() > 0 and not Store.at(run.store).names("steps/000/blocks")


def test_an_outage_is_not_damage(bucket, monkeypatch):
    run, fetch = solve("flux-square", f"{bucket}/plate.zarr", max_steps=1), s3fs.S3FileSystem._cat_file
    written = Store.at(run.store).get("steps/000/solution/zarr.json")

    async def failing(self, path, *arguments, **options):
        if "solution/density/c" in path:
            raise botocore.exceptions.EndpointConnectionError(endpoint_url="the server")
        return await fetch(self, path, *arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_cat_file", failing)
    with pytest.raises(RunError, match="cannot access the store .* Could not connect"):
        run.resume()
    assert Store.at(run.store).get("steps/000/solution/zarr.json") == written
