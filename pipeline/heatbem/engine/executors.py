"""Where graphs run: in this process, or on a Dask cluster."""

import logging
import os
import socket
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.threaded
import psutil
from dask.delayed import Delayed
from dask.utils import parse_timedelta

from heatbem_kernels.warmup import is_compiled

from ..errors import InputError, RunError
from ..settings import setting
from .job import Job

log = logging.getLogger("heatbem")
COMPILING = "compiling the numerical kernels; this takes under a minute, and only the first time"


class Lost(RunError):
    """The cluster lost a task. Computing what the store lacks again may well succeed."""


class InProcess:
    """All cores of this process, as threads."""

    def check(self, job: Job) -> None:
        if not is_compiled():
            log.warning(COMPILING)

    def memory(self) -> float:
        limit = float(psutil.virtual_memory().available + psutil.Process().memory_info().rss)
        for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limit = min(limit, int(Path(file).read_text()))
        return limit

    def compute(self, graph: Delayed) -> Any:
        return dask.threaded.get(dict(graph.dask), graph.key)


class OnCluster:
    def __init__(self, client: Any):
        self.client = client

    def _workers(self) -> dict[str, Any]:
        if self.client.status != "running":
            raise RunError("the connection to the Dask scheduler was lost; start it again, then resume")
        with self._connected():
            return dict(self.client.sync(self.client.scheduler.identity, n_workers=-1, callback_timeout=30)["workers"])

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (OSError, AttributeError) as error:  # a closing client drops its `scheduler`
            raise RunError(
                f"the connection to the Dask scheduler was lost ({error}); start it again, then resume"
            ) from None

    def _await_workers(self) -> dict[str, Any]:
        patience, begun, told = parse_timedelta(setting("worker-timeout")), time.monotonic(), -10.0
        while not (workers := self._workers()):
            waited = time.monotonic() - begun
            if waited > patience:
                raise RunError(
                    f"the cluster has had no workers for {patience:g} s; start some with `dask worker`, or raise "
                    "the Dask setting heatbem.worker-timeout, then resume"
                )
            if waited - told >= 10:
                log.warning("the cluster has no workers; waiting up to %.0f s for one", patience - waited)
                told = waited
            time.sleep(0.2)
        return workers

    def check(self, job: Job) -> None:
        """Before any work: every worker has this heatbem and sees this store."""
        self._await_workers()
        run_id = job.store.attributes("")["id"]

        # A nested function travels by value, so it runs where heatbem is missing or different.
        def examine(url: str, options: dict[str, Any], code: str) -> tuple[str | None, bool]:
            try:
                from heatbem.settings import code_identity

                if code_identity() != code:
                    return (
                        f"has heatbem {code_identity()}, but the driver has {code}; install the same on both",
                        True,
                    )
                from heatbem.store.zarrstore import Store
                from heatbem_kernels.warmup import is_compiled
            except ImportError as error:
                return f"cannot import this heatbem ({error}); install it there", True
            try:
                store = Store(url, options)
                reached = store.attributes("")["id"] == run_id and (not store.is_local or os.access(url, os.W_OK))
            except Exception:
                reached = False
            fault = None if reached else f"cannot reach the store {url}; use a shared file system or S3"
            return fault, is_compiled()

        with self._connected():
            reports = self.client.run(examine, job.store.url, job.store.options, job.code, on_error="ignore")
        if faults := [f"worker {address} {fault}" for address, (fault, _) in sorted(reports.items()) if fault]:
            raise InputError("\n".join(faults))
        if not all(compiled for _, compiled in reports.values()):
            log.warning(COMPILING)

    def memory(self) -> float:
        return float(sum(worker["memory_limit"] or float("inf") for worker in self._await_workers().values()))

    def compute(self, graph: Delayed) -> Any:
        from distributed import KilledWorker, wait

        self._workers()
        future = self.client.compute(graph, optimize_graph=False)
        try:
            while not future.done():
                with suppress(TimeoutError):
                    wait(future, timeout=2)
                    break
                self._await_workers()
            return future.result()
        except (CancelledError, KilledWorker, OSError) as error:
            self._await_workers()
            raise Lost(f"the cluster lost a task ({type(error).__name__}); its workers may lack memory") from None
        finally:
            future.release()


Executor = InProcess | OnCluster


@contextmanager
def connect(workers: int | None, scheduler: str | None, scheduler_file: str | None) -> Iterator[Any]:
    """The client that the command line's flags ask for, or None to work in this process."""
    if not (workers or scheduler or scheduler_file):
        yield None
        return
    from distributed import Client, LocalCluster

    for name in list(logging.root.manager.loggerDict):  # failures are reported in our own words
        if name.startswith(("distributed", "tornado", "asyncio")):
            logging.getLogger(name).disabled = True
    if workers:
        port = 0  # any free one, unless Dask's usual port is free
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", 8787))
            port = 8787
        cluster = LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=f"127.0.0.1:{port}",
            memory_limit=int(InProcess().memory()), silence_logs=logging.CRITICAL,
        )  # fmt: skip
        with cluster, Client(cluster) as client:
            log.info("local cluster of %d worker(s); dashboard at %s", workers, client.dashboard_link)
            yield client
        return
    if scheduler_file:
        _await_file(Path(scheduler_file))
    try:
        client = Client(scheduler, scheduler_file=scheduler_file, timeout=10)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler or scheduler_file} ({error}); start `dask scheduler`"
        ) from None
    try:
        yield client
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.close(timeout=2)


def _await_file(file: Path) -> None:
    """A scheduler started by the same batch script may need a moment to write its file."""
    deadline = time.monotonic() + 10
    while not (file.is_file() and file.stat().st_size):
        if time.monotonic() > deadline:
            raise InputError(f"there is no scheduler file {file}; start `dask scheduler --scheduler-file {file}`")
        time.sleep(0.2)
