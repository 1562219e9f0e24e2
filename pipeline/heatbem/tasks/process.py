"""What a process does around each task: it checks itself, prepares, and tells the driver."""

import functools
import logging
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import threadpoolctl

from heatbem_kernels.warmup import compile_kernels, is_compiled

from ..errors import RunError
from ..progress import Event, Progress
from ..settings import code_identity
from .job import Job

log = logging.getLogger("heatbem")
COMPILING = "compiling the numerical kernels; this takes up to a minute or two, and only the first time"
TOPIC = "heatbem-progress"
_drivers: dict[str, Progress] = {}  # of this process, by the attempt that they wait for
_abandoned: set[str] = set()
_reached: set[str] = set()  # the attempts whose store this worker has seen


def this_worker() -> Any:
    """Return the Dask worker whose task this thread runs, or None."""
    with suppress(ValueError, KeyError):
        worker = sys.modules["distributed"].get_worker()
        worker.get_current_task()  # fails in the threads of a run that a user's own task has started
        return worker
    return None


@contextmanager
def attended(job: Job, progress: Progress) -> Iterator[None]:
    """Pass on the tasks' news while the driver waits. Threads cannot be killed, so if it gives up, they are told."""
    _drivers[job.attempt] = progress
    try:
        yield
    except BaseException:
        _abandoned.add(job.attempt)
        raise
    finally:
        job.forget()
        del _drivers[job.attempt]


def cancellation(job: Job | None) -> Callable[[], bool]:
    """Return a function that tells any thread whether the driver of the current task has gone.

    On a cluster it asks the scheduler, at most once a second.
    """
    if (worker := this_worker()) is None:
        return lambda: job is not None and job.attempt in _abandoned
    client, key, due = sys.modules["distributed"].get_client(), worker.get_current_task(), time.monotonic() + 1

    def is_cancelled() -> bool:
        nonlocal due
        if time.monotonic() < due:
            return False
        if key not in client.processing([worker.address]).get(worker.address, ()):
            return True
        due = time.monotonic() + 1
        return False

    return is_cancelled


def tell(job: Job, event: Event) -> None:
    if worker := this_worker():
        worker.log_event(TOPIC, [job.attempt, *event])
    else:
        hear([job.attempt, *event])


def hear(message: list[Any]) -> None:
    if progress := _drivers.get(message[0]):
        progress.note(Event(*message[1:]))


class _Blas:
    """Tasks are the unit of parallelism. BLAS threads would oversubscribe, and change the round-off."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    @functools.cached_property
    def controller(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Keep BLAS to one thread. The limit is the whole process's, so the last to leave lifts it."""
        with self.lock:
            if self.users == 0:
                self.limit = self.controller.limit(limits=1)
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if self.users == 0:
                    self.limit.restore_original_limits()


one_blas_thread = _Blas()


@contextmanager
def failures_named(doing: str) -> Iterator[None]:
    """Name the cause and the place of a failure of the operating system.

    One of the network is the cluster's to retry.
    """
    try:
        yield
    except OSError as error:
        if error.errno is None or isinstance(error, ConnectionError | TimeoutError):
            raise
        place = f" at {error.filename}" if error.filename else ""
        raise RunError(f"{doing} failed on {socket.gethostname()}: {error.strerror}{place}") from None


def compile_here(*uses: str) -> None:
    """Compile the kernels for work outside any task."""
    if not is_compiled(*uses):
        log.warning(COMPILING)
        with Progress("compiling"), failures_named("compiling"):
            compile_kernels(*uses)


@contextmanager
def prepared(job: Job, doing: str) -> Iterator[None]:
    _check_worker(job)
    with one_blas_thread():
        if not is_compiled(*job.model.kernels):
            tell(job, Event(began="compiling"))
            with failures_named("compiling"):
                compile_kernels(*job.model.kernels)
            tell(job, Event(ended="compiling"))
        with failures_named(doing):
            yield


@contextmanager
def working(job: Job, phase: str) -> Iterator[None]:
    """Prepare for one task of a step, and tell the driver when it begins and ends."""
    with prepared(job, f"a task ({phase})"):
        tell(job, Event(began=phase))
        yield
    tell(job, Event(ended=phase, finished=True))


def require_code(code: str) -> None:
    """Make sure that this worker has the driver's heatbem."""
    if code != code_identity():
        raise RunError(f"{_worker_name()} has heatbem {code_identity()}, but the driver has {code}")


def _worker_name() -> str:
    return f"worker {this_worker().address} on {socket.gethostname()}"


def _check_worker(job: Job) -> None:
    """Make sure that this worker has the code and reaches the store. It may have joined after the driver's check."""
    if not this_worker() or job.attempt in _reached:
        return
    require_code(job.code)
    if job.identity and (job.store.unchecked_attributes("") or {}).get("id") != job.identity:
        raise RunError(f"{_worker_name()} cannot reach the store {job.store.url}; use a shared file system or S3")
    _reached.add(job.attempt)
