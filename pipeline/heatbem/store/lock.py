"""One driver per store.

On a file system the hold is a lock of the operating system, which ends with its process. Object storage
has no such thing: there the holder renews a lease, and a lease that stands still is taken over.
"""

import getpass
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock
import psutil

from ..errors import InputError, RunError
from .zarrstore import Store

_LOCK, _HOLDER = "driver/heatbem.lock", "driver/holder.json"
_RENEWAL, _PATIENCE = 2.0, 15.0

# Zarr lists no files within an array, so the lock's folder poses as an empty one.
_EMPTY_ARRAY = {
    "zarr_format": 3, "node_type": "array", "shape": [0], "data_type": "int8", "fill_value": 0,
    "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1]}}, "dimension_names": ["nothing"],
    "chunk_key_encoding": {"name": "default"}, "codecs": [{"name": "bytes"}], "attributes": {},
}  # fmt: skip


@contextmanager
def hold(store: Store) -> Iterator[None]:
    user = "an unknown user"
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    since = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    me = {
        "user": user,
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "since": since,
        "token": uuid.uuid4().hex,
    }
    with (_file_lock if store.is_local else _lease)(store, me):
        if store.get("driver/zarr.json") != json.dumps(_EMPTY_ARRAY).encode():
            store.put("driver/zarr.json", json.dumps(_EMPTY_ARRAY).encode())
        try:
            yield
        finally:
            with suppress(RunError, OSError):
                if (_holder(store) or {}).get("token") == me["token"]:
                    store.files.rm_file(store / _HOLDER)


def _holder(store: Store) -> dict[str, Any] | None:
    with suppress(ValueError, TypeError):
        return dict(json.loads(store.get(_HOLDER) or b""))
    return None


def _refusal(store: Store) -> InputError:
    who = _holder(store) or {}
    return InputError(
        f"{store.url} is in use by another driver: {who.get('user', 'someone')} on {who.get('host', 'some host')}, "
        f"pid {who.get('pid', '?')}, since {who.get('since', 'just now')}; wait for it, or stop it"
    )


@contextmanager
def _file_lock(store: Store, me: dict[str, Any]) -> Iterator[None]:
    lock = filelock.FileLock(store / _LOCK)
    try:
        with store.access():
            Path(store / "driver").mkdir(parents=True, exist_ok=True)
            with suppress(filelock.Timeout):
                lock.acquire(timeout=0.5)
        if not lock.is_locked:
            raise _refusal(store)
        with suppress(RunError):  # on a full disk, `prune` must still get in
            store.put(_HOLDER, json.dumps(me).encode())
        yield
    finally:
        lock.release()


def _is_alive(store: Store, holder: dict[str, Any]) -> bool:
    if holder.get("host") == socket.gethostname():
        try:
            if psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE:
                return False
        except psutil.NoSuchProcess:
            return False
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        time.sleep(0.5)
        if (now := _holder(store)) != holder:
            return now is not None
    return False


@contextmanager
def _lease(store: Store, me: dict[str, Any]) -> Iterator[None]:
    if (holder := _holder(store)) and _is_alive(store, holder):
        raise _refusal(store)
    store.put(_LOCK, b"")
    store.put(_HOLDER, json.dumps(me).encode())
    time.sleep(0.5)  # of two drivers that start together, the later writer stays
    if (_holder(store) or {}).get("token") != me["token"]:
        raise _refusal(store)
    released = threading.Event()

    def renew() -> None:
        while not released.wait(_RENEWAL):
            with suppress(RunError):
                if (_holder(store) or {}).get("token") == me["token"]:
                    store.put(_HOLDER, json.dumps({**me, "renewed": time.time()}).encode())

    thread = threading.Thread(target=renew, name="heatbem-lease", daemon=True)
    thread.start()
    try:
        yield
    finally:
        released.set()
        thread.join()
