"""Settings, memory, threads and the compile cache."""

import errno
import fcntl
import os
import platform
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import pytest
import threadpoolctl

from heatbem import InputError, RunError, solve
from heatbem.cluster.machine import memory_pool
from heatbem.spacetime import estimates
from heatbem.store.lock import hold
from heatbem.store.zarrstore import Store
from heatbem_kernels import warmup
from heatbem_kernels.fast import tables
from heatbem_kernels.fast.kept import Kept
from heatbem_kernels.jit import cache_folder


@pytest.mark.parametrize("version", [1, 2])
def test_the_smallest_limit_above_the_process_counts(tmp_path, version):
    top, name = (tmp_path, "memory.max") if version == 2 else (tmp_path / "memory", "memory.limit_in_bytes")
    (top / "slurm/job/step").mkdir(parents=True)
    for group, limit in (("slurm", 5000), ("slurm/job", 1000), ("slurm/job/step", "max")):
        (top / group / name).write_text(f"{limit}\n")
    (tmp_path / "own").write_text("0::/slurm/job/step\n" if version == 2 else "3:cpu:/\n4:memory:/slurm/job/step\n")
    pool, size = memory_pool(tmp_path, tmp_path / "own")
    assert size == 1000 and pool.endswith("slurm/job")


def test_settings_are_understood(tmp_path):
    with dask.config.set({"heatbem.memory-limit": "90%", "heatbem.keep-blocks": "no"}):
        solve("flux-square", tmp_path, max_steps=1)
    assert not list(tmp_path.rglob("blocks"))
    with dask.config.set({"heatbem.memory-limit": "0.01%"}), pytest.raises(RunError, match="cannot fit"):
        solve("flux-square", tmp_path, max_steps=2)


@pytest.mark.parametrize("name", ["memory-limit", "disk-limit", "keep-blocks", "progress", "parts"])
def test_or_refused(name, tmp_path):
    with dask.config.set({f"heatbem.{name}": "lots"}), pytest.raises(InputError, match=f"heatbem.{name} must be"):
        solve("flux-square", tmp_path)


def test_overlapping_runs_restore_the_threads_of_blas(monkeypatch):
    """The first to begin is the first to end."""
    begun, ended, marks = [threading.Event(), threading.Event()], threading.Event(), estimates.marks

    def mark(job, step):
        second = job.model.method.p_x == 2
        begun[second].set()
        (ended if second else begun[1]).wait(60)
        return marks(job, step)

    monkeypatch.setattr(estimates, "marks", mark)
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = threadpoolctl.threadpool_info()
        first = pool.submit(solve, "flux-square", p_x=1, max_steps=1)
        begun[0].wait(60)
        second = pool.submit(solve, "flux-square", p_x=2, max_steps=1)
        first.result()
        ended.set()
        second.result()
        assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("limit", [1 << 12, 1 << 29])
def test_tables_stay_for_the_next_step_only_if_all_of_them_fit(monkeypatch, limit):
    usual, fits = solve("flux-square", max_steps=2), limit > 1 << 12
    monkeypatch.setattr(tables, "kept_tables", kept := Kept(limit))
    run = solve("flux-square", max_steps=2)
    assert (run.arrays()["density"] == usual.arrays()["density"]).all()
    assert tables.forget_if_too_many() != fits and bool(kept.values) == fits


def test_another_processor_is_not_taken_for_compiled():
    def is_compiled(**environment):
        script = "from heatbem_kernels.warmup import is_compiled; print(is_compiled('fields'))"
        return subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment, text=True).strip()

    assert (is_compiled(), is_compiled(NUMBA_CPU_NAME="generic")) == ("True", "False")


def without_flock(monkeypatch, folder, code):
    """Make `flock` fail with this error code for the files under the folder."""

    def flock(descriptor, operation, original=fcntl.flock):
        if Path(f"/proc/self/fd/{descriptor}").readlink().is_relative_to(folder):
            raise OSError(code, os.strerror(code))
        original(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_home_without_locks_gives_way_to_the_temporary_cache(monkeypatch, tmp_path, code):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert cache_folder.__wrapped__().is_relative_to(tmp_path / "home")
    without_flock(monkeypatch, tmp_path / "home", code)
    assert cache_folder.__wrapped__().parent.match(f"{tmp_path}/heatbem-*")
    without_flock(monkeypatch, tmp_path, code)
    assert cache_folder.__wrapped__() is None


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.filterwarnings("ignore:flock")
def test_a_store_without_locks_says_how_to_free_it(monkeypatch, tmp_path):
    without_flock(monkeypatch, tmp_path, errno.ENOSYS)
    with hold(Store.at(tmp_path)), pytest.raises(InputError, match=f"delete {tmp_path}/driver/heatbem.lock"):
        solve("flux-square", tmp_path)


def test_importing_and_solving_leave_the_settings_of_dask_and_the_environment_alone():
    script = (
        "import copy, os, dask, distributed\n"
        "settings, environment = copy.deepcopy(dask.config.config), dict(os.environ)\n"
        "import heatbem; heatbem.solve('flux-square', max_steps=1)\n"
        "print([key for key, value in dask.config.config.items() if value != settings.get(key)],"
        "os.environ == environment)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "['heatbem'] True\n"


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only its allocator is tuned")
@pytest.mark.parametrize(
    ("call", "is_tuned"), [("heatbem.solve('flux-square', max_steps=1)", False), ("heatbem.cli.main()", True)]
)
def test_only_the_command_line_keeps_freed_memory(call, is_tuned):
    script = (
        f"import heatbem.cli, numpy, psutil; {call}\n"
        "memory = psutil.Process().memory_info; before = memory().rss\n"
        "arrays = [numpy.ones(2_500_000) for _ in range(10)]; del arrays\n"
        "print(memory().rss - before)"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    kept = int(subprocess.check_output([sys.executable, "-c", script, "examples"], env=environment).split()[-1])
    assert (kept > 100e6) == is_tuned


def test_a_failure_of_the_system_is_named_with_its_path(monkeypatch, tmp_path):
    def fail(*_):
        raise OSError(errno.EMFILE, "Too many open files", "/some/file")

    def fill():
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="marking.*Too many open files at /some/file"):
        patch.setattr(estimates, "marks", fail)
        solve("flux-square")
    monkeypatch.setattr(warmup, "_done", set())
    monkeypatch.setattr(warmup, "_marker", lambda _: tmp_path / "compiled")
    monkeypatch.setitem(warmup.EXERCISES, "fields", fill)
    with pytest.raises(RunError, match=f"compiling failed .*: No space left on device at {cache_folder()}"):
        solve("flux-square")
