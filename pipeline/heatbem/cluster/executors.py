"""Where graphs run: in this process, or on a Dask cluster."""

import logging
import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.threaded
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from heatbem_kernels.warmup import is_compiled

from ..errors import HeatbemError, InputError, Lost, RunError
from ..settings import code_identity, seconds, setting
from ..tasks.job import Job, new_attempt
from ..tasks.process import COMPILING, TOPIC, cancellation, hear, require_code, this_worker
from .connection import Cluster
from .machine import IDLE_PROCESS, Capacity, in_words, memory_pool

log = logging.getLogger("heatbem")


@dataclass(frozen=True)
class InProcess:
    """Runs graphs in so many threads of this process."""

    threads: int = CPU_COUNT
    is_cancelled: Callable[[], bool] = bool
    memory_limit: float = math.inf  # of the worker that they belong to, if any

    def check(self, job: Job) -> None:
        if not is_compiled(*job.model.kernels):
            log.warning(COMPILING)

    def memory(self) -> Capacity:
        return Capacity(memory_pool()[1], [self.memory_limit] if self.memory_limit < math.inf else [])

    def compute(self, job: Job, graph: Delayed) -> Any:
        if self.is_cancelled():
            raise RunError("the run was cancelled")
        return dask.threaded.get(dict(graph.dask), graph.key, num_workers=self.threads)


class OnCluster:
    def __init__(self, client: Any):
        self.client = client
        self._pools: dict[str, tuple[str, float]] = {}  # by worker
        self._paused_since: dict[str, float] = {}

    def check(self, job: Job | None) -> None:
        """Make sure that the scheduler and every worker have this heatbem, and that the workers see the store."""
        largest = max(worker["memory_limit"] or math.inf for worker in self._await_workers(paused_too=True).values())
        if largest < IDLE_PROCESS and not setting("memory-limit"):
            raise RunError(
                f"the workers may use {in_words(largest)} of memory each, and need {in_words(IDLE_PROCESS)} before any "
                "work; start them with a higher --memory-limit, then resume"
            )
        if not self._examine(job):
            log.warning(COMPILING)
        self.client.subscribe_topic(TOPIC, lambda event: hear(event[1]))

    def memory(self) -> Capacity:
        """Return the cluster's memory. Workers on one machine share its memory, whatever their own limits add up to."""
        limits = {address: worker["memory_limit"] or math.inf for address, worker in self._await_workers().items()}
        if newcomers := [address for address in limits if address not in self._pools]:
            with self._connected():
                self._pools |= self.client.run(memory_pool, workers=newcomers, on_error="ignore")
        allowed, present = defaultdict[str, float](float), defaultdict[str, float](float)
        for address, limit in limits.items():
            pool, size = self._pools.get(address, (address, math.inf))
            allowed[pool], present[pool] = allowed[pool] + limit, max(present[pool], size)
        return Capacity(sum(min(allowed[pool], present[pool]) for pool in allowed), list(limits.values()))

    def compute(self, job: Job, graph: Delayed) -> Any:
        from distributed import KilledWorker, wait

        self._workers()
        future = self.client.compute(graph, optimize_graph=False)
        try:
            while not future.done():
                with suppress(TimeoutError):
                    wait(future, timeout=2)
                    break
                self._await_workers()
                self._watch_paused()
            return future.result()
        except (HeatbemError, MemoryError):
            raise
        except Exception as error:
            self._await_workers()
            self._examine(job)  # a worker that joined late may be the cause
            if isinstance(error, KilledWorker):
                raise Lost("the cluster lost a task with each worker that ran it; they may lack memory") from None
            if isinstance(error, CancelledError | OSError):
                raise Lost(f"the cluster lost a task ({type(error).__name__}: {str(error)[:200]})") from None
            raise
        finally:
            future.release()

    def threads(self) -> int:
        return sum(worker["nthreads"] for worker in self._await_workers().values())

    def each(self, function: Callable[[Any, InProcess], Any], cases: dict[int, Any]) -> Iterator[tuple[int, Any]]:
        """Run a task for each case, and yield its result or its error as it ends. The function also gets its executor.

        A case is handed out only when a thread is free, or it might wait behind a long one while other workers idle.
        """
        from distributed import wait

        self.check(None)
        task, name = partial(_on_one_thread, function, code_identity()), f"run-{new_attempt()}"
        waiting, running = deque(cases), dict[Any, int]()
        try:
            while waiting or running:
                for _ in range(min(self.threads() - len(running), len(waiting))):
                    key = waiting.popleft()
                    running[self.client.submit(task, cases[key], key=(name, key))] = key
                try:
                    wait(list(running), timeout=2, return_when="FIRST_COMPLETED")
                except TimeoutError:
                    self._watch_paused()
                for future in [future for future in running if future.done()]:
                    try:
                        found = future.result()
                    except Exception as error:
                        self._await_workers()
                        self._examine(None)  # a worker that joined late may be the cause
                        found = Lost(f"the cluster lost the run ({type(error).__name__}: {str(error)[:200]})")
                    yield running.pop(future), found
        finally:
            for future in running:
                future.release()

    def _workers(self) -> dict[str, Any]:
        if self.client.status != "running":
            raise RunError("the connection to the Dask scheduler was lost; start it again, then resume")
        with self._connected():
            # `scheduler_info` would hide a lost connection. A lambda travels by value, so it needs no heatbem there.
            return dict(self.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.identity(-1)["workers"]))

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (OSError, AttributeError) as error:  # a closing client drops its `scheduler`
            raise RunError(
                f"the connection to the Dask scheduler was lost ({error}); start it again, then resume"
            ) from None

    def _await_workers(self, paused_too: bool = False) -> dict[str, Any]:
        """Return those that take tasks. A paused one that still computes may go on, so it counts until that ends."""
        patience, begun, told, demand = seconds("worker-timeout"), time.monotonic(), -10.0, None
        while True:
            every = self._workers()
            if ready := {address: worker for address, worker in every.items() if paused_too or not _is_stuck(worker)}:
                return ready
            # An adaptive cluster starts a worker only for a task that waits.
            demand = demand or self.client.submit(bool, key=f"await_workers-{new_attempt()}")
            lack = "only workers that are paused for lack of memory" if every else "no workers"
            mend = "start them with a higher --memory-limit" if every else "start some with `dask worker`"
            if (waited := time.monotonic() - begun) > patience:
                raise RunError(
                    f"the cluster has had {lack} for {patience:g} s; {mend}, or raise the Dask setting "
                    "heatbem.worker-timeout, then resume"
                )
            if waited - told >= 10:
                log.warning("the cluster has %s; waiting up to %.0f s", lack, patience - waited)
                told = waited
            time.sleep(0.2)

    def _watch_paused(self) -> None:
        """End the run if a paused worker keeps tasks that it cannot begin. Dask never steals a worker's last one."""
        now, stuck = time.monotonic(), [address for address, worker in self._workers().items() if _is_stuck(worker)]
        self._paused_since = {address: self._paused_since.get(address, now) for address in stuck}
        if overdue := [address for address in stuck if now - self._paused_since[address] > seconds("worker-timeout")]:
            with self._connected():
                holding = [address for address, keys in self.client.processing(overdue).items() if keys]
            if holding:
                raise RunError(
                    f"worker {holding[0]} holds tasks, but is paused for lack of memory; stop it or give it a higher "
                    "--memory-limit, then resume"
                )

    def _examine(self, job: Job | None) -> bool:
        """Name each process that cannot serve. If all can: whether the workers have the compiled code."""
        examine, run = _examination(), job and (job.store.url, job.store.options, job.identity, job.model.kernels)
        with self._connected():
            reports = {"the scheduler": self.client.run_on_scheduler(examine, None, None)}
            found = self.client.run(examine, code_identity(), run, on_error="ignore")
        reports |= {f"worker {address}": report for address, report in sorted(found.items())}
        if faults := [f"{name} {fault}" for name, (fault, _) in reports.items() if fault]:
            raise InputError("\n".join(faults))
        return all(compiled for _, compiled in reports.values())


def _on_one_thread(function: Callable[[Any, InProcess], Any], code: str, case: Any) -> Any:
    """Run a case in a thread that Dask does not know as a worker's, so that it runs as in any one process."""
    require_code(code)
    executor = InProcess(1, cancellation(None), this_worker().memory_manager.memory_limit or math.inf)
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, case, executor).result()


def _is_stuck(worker: dict[str, Any]) -> bool:
    """Return whether a worker is paused and computes nothing. A solve that spans workers is `long-running`."""
    counts = worker["metrics"].get("task_counts", {})
    return worker["status"] == "paused" and not (counts.get("executing") or counts.get("long-running"))


def _examination() -> Callable[..., tuple[str | None, bool]]:
    # A nested function travels by value, so it runs where heatbem is missing or different.
    def examine(code: str | None, run: tuple[str, dict[str, Any], str, list[str]] | None) -> tuple[str | None, bool]:
        """Return a fault, and whether the code is compiled. A scheduler gets no `code`, since it only reads graphs."""
        import importlib
        import os

        try:
            from heatbem.settings import code_identity

            if code and code_identity() != code:
                return f"has heatbem {code_identity()}, but the driver has {code}; install the same on both", True
            importlib.import_module("heatbem.api")  # and with it all that a task may need
            from heatbem.store.zarrstore import Store
            from heatbem_kernels.warmup import is_compiled
        except ImportError as error:
            return f"cannot import this heatbem ({error}); install it there", True
        if run is None:
            return None, True
        store = Store(*run[:2])
        try:
            reached = store.attributes("")["id"] == run[2] and (not store.is_local or os.access(store.url, os.W_OK))
        except Exception:
            reached = False
        fault = f"cannot reach the store {store.url}; use a shared file system or S3"
        return None if reached else fault, is_compiled(*run[3])

    return examine


Executor = InProcess | OnCluster


def executor_for(client: Any) -> AbstractContextManager[Executor]:
    """Return the executor for None, a `distributed.Client`, or a `Cluster` that is connected on entering."""
    if isinstance(client, InProcess):
        return nullcontext(client)
    if not (client is None or isinstance(client, Cluster) or hasattr(client, "scheduler_info")):
        raise InputError(f"client must be a distributed.Client or None, not {client!r}")
    return _executor(client.client() if isinstance(client, Cluster) else nullcontext(client))


@contextmanager
def _executor(connection: AbstractContextManager[Any]) -> Iterator[Executor]:
    with connection as client:
        yield InProcess() if client is None else OnCluster(client)
