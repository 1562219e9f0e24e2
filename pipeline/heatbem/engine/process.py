"""What a process must do before it runs a task."""

import contextlib
import ctypes
import functools
import socket

import threadpoolctl

from heatbem_kernels.warmup import compile_kernels

from ..errors import RunError
from ..settings import code_identity
from .job import Job

abandoned: set[str] = set()
"""The attempts whose driver in this process has stopped. Threads cannot be killed, so their solves look here."""


@functools.cache
def blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@functools.cache
def keep_freed_memory() -> None:
    """glibc hands large freed arrays back at once, and under Dask's nanny all. Faulting them in again is slow."""
    with contextlib.suppress(OSError, AttributeError):
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL("libc.so.6").mallopt
        mallopt(trim_threshold, 1 << 28)
        mallopt(mmap_threshold, 1 << 25)


def prepare_process(job: Job) -> None:
    if job.code != code_identity():  # a worker that joined after the driver's check
        raise RunError(
            f"a worker on {socket.gethostname()} has heatbem {code_identity()}, but the driver has {job.code}"
        )
    # Tasks are the unit of parallelism. BLAS threads would oversubscribe, and change the round-off.
    blas().limit(limits=1)
    keep_freed_memory()
    compile_kernels()
