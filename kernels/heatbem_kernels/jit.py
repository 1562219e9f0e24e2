"""The one numba decorator, with a cache that notices an edit to any compiled source."""

import functools
import getpass
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
import numba

# Without `nnan` and `ninf`, so that a NaN still reaches the checks outside.
_FASTMATH = {"contract", "reassoc", "nsz", "arcp"}


@functools.cache
def cache_folder() -> Path | None:
    """Return the first folder for compiled code in which files can be written and locked, or None.

    Processes take turns to compile, and only a lock of the operating system ends when its holder is killed.
    """
    digest = hashlib.sha256(f"{numba.__version__} {__file__}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@jit" in source:
            digest.update(source + str(path.stat().st_mtime).encode())
    for find_base in (_user_cache, _temporary_cache):
        try:
            folder = find_base() / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder) as probe:
                filelock.lock_descriptor(probe.fileno())
        except (OSError, KeyError, RuntimeError):
            continue
        return folder
    return None


def _user_cache() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "heatbem"


def _temporary_cache() -> Path:
    folder = Path(tempfile.gettempdir()) / f"heatbem-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user, and a cache is code")
    return folder


def jit(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. It releases the GIL, so workers keep their heartbeat."""
    return _compiled(function)


def jit_leaf(function: Callable[..., Any]) -> Any:
    """Compile a function that makes no array and returns none. It counts no references, which rule a short loop."""
    return _compiled(function, _nrt=False)


def _compiled(function: Callable[..., Any], **more: Any) -> Any:
    config: Any = numba.config
    folder, previous = cache_folder(), config.CACHE_DIR
    config.CACHE_DIR = str(folder or "")
    try:
        options: Any = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
        return numba.njit(cache=folder is not None, **options, **more)(function)
    finally:
        config.CACHE_DIR = previous
