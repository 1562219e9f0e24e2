"""What a process must do before it runs a task."""

import functools
import socket

import threadpoolctl

from heatbem_kernels.warmup import compile_for

from ..errors import RunError
from ..settings import code_identity
from .job import Job

abandoned: set[str] = set()
"""The attempts whose driver in this process has stopped. Threads cannot be killed, so their solves look here."""


@functools.cache
def blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def prepare_process(job: Job) -> None:
    if job.code != code_identity():  # a worker that joined after the driver's check
        raise RunError(
            f"a worker on {socket.gethostname()} has heatbem {code_identity()}, but the driver has {job.code}"
        )
    # Tasks are the unit of parallelism. BLAS threads would oversubscribe, and change the round-off.
    blas().limit(limits=1)
    compile_for("solving")
