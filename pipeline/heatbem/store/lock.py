"""One driver per store.

On a file system the hold is a lock of the operating system, which ends with its process. Object storage
has no such thing: there the holder renews a lease, and a lease that stands still is taken over. Both are
conditional writes, so of two drivers only one succeeds; and every writer checks whose lease it is.
"""

import getpass
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock

from ..errors import Held, RunError
from .zarrstore import HOLDER, Store

log = logging.getLogger("heatbem")
_LOCK = "driver/heatbem.lock"
_RENEWAL, _PATIENCE = 2.0, 15.0

# Zarr lists no files within an array, so the lock's folder poses as an empty one.
_EMPTY_ARRAY = {
    "zarr_format": 3, "node_type": "array", "shape": [0], "data_type": "int8", "fill_value": 0,
    "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1]}}, "dimension_names": ["nothing"],
    "chunk_key_encoding": {"name": "default"}, "codecs": [{"name": "bytes"}], "attributes": {},
}  # fmt: skip


@contextmanager
def hold(store: Store) -> Iterator[Store]:
    """Yield the store to write to, for as long as this driver holds it."""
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
            yield store if store.is_local else replace(store, lease=str(me["token"]))
        finally:
            with suppress(RunError, OSError):
                if _is_held_by(store, me):
                    store.files.rm_file(store / HOLDER)


def _holder(store: Store) -> dict[str, Any] | None:
    with suppress(ValueError, TypeError):
        return dict(json.loads(store.get(HOLDER) or b""))
    return None


def _is_held_by(store: Store, driver: dict[str, Any]) -> bool:
    return bool((_holder(store) or {}).get("token") == driver["token"])


def _refusal(store: Store, advice: str = "") -> Held:
    who = _holder(store) or {}
    return Held(
        f"{store.url} is in use by another driver: {who.get('user', 'someone')} on {who.get('host', 'some host')}, "
        f"pid {who.get('pid', '?')}, since {who.get('since', 'just now')}; wait for it, or stop it{advice}"
    )


@contextmanager
def _file_lock(store: Store, me: dict[str, Any]) -> Iterator[None]:
    lock = filelock.FileLock(store / _LOCK)
    try:
        with store.access():
            Path(store / "driver").mkdir(parents=True, exist_ok=True)
            with suppress(filelock.Timeout):
                lock.acquire(timeout=0.5)
        if not lock.is_locked:  # without `flock`, the lock is the file itself, which outlives a killed driver
            raise _refusal(store, f". If it has ended, this file system has no locks: delete {store / _LOCK}")
        with suppress(RunError):  # on a full disk, `prune` must still get in
            store.put(HOLDER, json.dumps(me).encode())
        yield
    finally:
        lock.release()


def _is_alive(store: Store, holder: dict[str, Any]) -> bool:
    """Watch whether the lease is renewed. Its host and pid prove nothing, since containers may share a host name."""
    log.info("%s is leased to another driver; waiting up to %.0f s to see if that still runs", store.url, _PATIENCE)
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        time.sleep(0.5)
        if (now := _holder(store)) != holder:
            return now is not None
    return False


def _version(store: Store) -> str | None:
    with store.access(), suppress(FileNotFoundError):
        return str(store.files.info(store / HOLDER)["ETag"])
    return None


def _claim(store: Store, holder: dict[str, Any], version: str | None) -> bool:
    """Write the holder, unless the object has changed since that `version`."""
    bucket, _, key = (store / HOLDER).removeprefix("s3://").partition("/")
    request = {"Bucket": bucket, "Key": key, "Body": json.dumps(holder).encode()}
    with store.access():
        try:
            store.files.call_s3("put_object", **request, **{"IfMatch": version} if version else {"IfNoneMatch": "*"})
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code in ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"):
                return False
            if code != "NotImplemented":
                raise
            store.files.call_s3("put_object", **request)
    return True


@contextmanager
def _lease(store: Store, me: dict[str, Any]) -> Iterator[None]:
    version = _version(store)
    if (holder := _holder(store)) and _is_alive(store, holder):
        raise _refusal(store)
    store.put(_LOCK, b"")
    if not _claim(store, me, version):
        _claim(store, me, None)  # the holder may have left meanwhile
    time.sleep(0.5)  # on a server that ignores conditions, the later of two writers stays
    # The token decides, and not the reply: if that was lost, the repeated write was refused because of the first.
    if not _is_held_by(store, me):
        raise _refusal(store)
    released = threading.Event()

    def renew() -> None:
        while not released.wait(_RENEWAL):
            with suppress(RunError):
                if (version := _version(store)) and _is_held_by(store, me):
                    _claim(store, {**me, "renewed": time.time()}, version)

    thread = threading.Thread(target=renew, name="heatbem-lease", daemon=True)
    thread.start()
    try:
        yield
    finally:
        released.set()
        thread.join()
