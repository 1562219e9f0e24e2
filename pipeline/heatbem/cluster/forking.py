"""A local cluster's workers are forks of one process. It loads the libraries once, while the driver loads its own."""

import multiprocessing
import os
import sys
from multiprocessing import forkserver

import dask.config

from .allocator import allocator_environment

_METHOD = "distributed.worker.multiprocessing-method"
_ENVIRONMENT = {
    "OMP_NUM_THREADS": 1,
    "MKL_NUM_THREADS": 1,
    "OPENBLAS_NUM_THREADS": 1,
    "PYTHONSAFEPATH": 1,  # a file in the user's folder must not stand in for a library
}


def prepare_workers() -> None:
    """Call it before `distributed` is imported: until then, a method is set only if the user chose it."""
    if sys.platform != "linux" or dask.config.get(_METHOD, None):  # other systems' libraries do not bear a fork
        return
    # What a nanny sets for its worker comes too late for the libraries that are loaded by then.
    wanted = _ENVIRONMENT | allocator_environment() | dask.config.get("distributed.nanny.pre-spawn-environ", {})
    before = dict(os.environ)
    os.environ.update({name: str(value) for name, value in wanted.items() if value is not None})
    try:
        multiprocessing.set_forkserver_preload(["heatbem.preload"])
        forkserver.ensure_running()
        dask.config.set({_METHOD: "forkserver"})
    except OSError:  # the temporary folder's name is too long for a socket, say; so each worker starts on its own
        pass
    finally:
        os.environ.clear()
        os.environ.update(before)
