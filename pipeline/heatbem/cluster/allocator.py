"""The memory allocator of glibc. With another C library these functions do nothing."""

import ctypes
import os
from contextlib import suppress

from ..settings import cluster_defaults

# The numbers by which `mallopt` knows the settings that these environment variables make.
_PARAMETERS = {"MALLOC_ARENA_MAX": -8, "MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_THRESHOLD_": -3}


def allocator_environment() -> dict[str, str]:
    """Return the variables that make a new process keep its freed memory. The user's own values come first."""
    defaults = cluster_defaults()["nanny"]["pre-spawn-environ"]
    return {name: os.environ.get(name, str(defaults[name])) for name in _PARAMETERS}


def keep_freed_memory() -> None:
    """Tune this running process as `allocator_environment` tunes a new one. Call it before any thread starts.

    It cannot be undone, so only the command line calls it: a process that imports heatbem is not ours to tune.
    """
    with suppress(OSError, AttributeError):
        for name, value in allocator_environment().items():
            if name not in os.environ:  # glibc has read those itself
                ctypes.CDLL("libc.so.6").mallopt(_PARAMETERS[name], int(value))


def return_freed_memory() -> None:
    """Hand free pages back to the system, since the gaps that many small arrays leave are of no use to large ones."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
