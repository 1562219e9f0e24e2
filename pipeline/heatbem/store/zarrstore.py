"""Groups of arrays that are either whole or reported as damaged.

Each task writes one group. Its arrays come first; the group's own metadata comes last, holds their
checksums and is sealed by a checksum of its own. So that file is the mark of completion.
"""

import errno
import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
from zlib_ng.zlib_ng import crc32

from heatbem_kernels.numerics.arrays import Array

from ..errors import Damaged, InputError, RunError, Superseded
from ..settings import setting
from .encoding import decoded, encoded

Variables = dict[str, tuple[tuple[str, ...], Array]]
"""Arrays by name, each with the names of its dimensions."""

HOLDER = "driver/holder.json"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_confirmed: dict[str, float] = {}  # when this process last saw that a lease still held


@dataclass(frozen=True)
class Store:
    url: str  # an absolute path, or a URL that fsspec knows
    options: dict[str, Any] = field(default_factory=dict, repr=False)
    lease: str | None = None  # on S3, the token of the driver for which this process writes

    @staticmethod
    def at(location: str | os.PathLike[str]) -> "Store":
        url = os.fspath(location).removeprefix("file://")
        if not url:
            raise InputError("the store's name is empty")
        if "://" not in url:
            return Store(os.path.abspath(os.path.expanduser(url)))
        if not url.startswith("s3://"):
            raise InputError(f"{url}: a store is a folder or an s3:// URL")
        try:
            import s3fs  # noqa: F401
        except ImportError:
            raise InputError(f"{url}: S3 needs heatbem's extra: pip install '.[s3]' in its checkout") from None
        options = {key.replace("-", "_"): value for key, value in setting("storage-options").items()}
        return Store(url.rstrip("/"), {**options, "use_listings_cache": False})

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def files(self) -> Any:
        return fsspec.filesystem("file" if self.is_local else "s3", **self.options)

    def __truediv__(self, path: str) -> str:
        return f"{self.url}/{path}".rstrip("/")

    @contextmanager
    def access(self) -> Iterator[None]:
        """Turn a failure of the storage into a message."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                raise RunError(f"the disk is full at {self.url} ({error.strerror}); make room, then resume") from None
            if _is_outage(error):
                raise RunError(f"cannot access the store {self.url}: {error or type(error).__name__}") from None
            raise

    def names(self, path: str = "") -> list[str]:
        """List a folder. On S3, the empty object that marks the folder itself is not one of its entries."""
        marker = f"{self / path}/".removeprefix("s3://")
        with self.access(), suppress(FileNotFoundError, NotADirectoryError):
            entries = self.files.ls(self / path, detail=False)
            return sorted(entry.rstrip("/").rpartition("/")[2] for entry in entries if entry != marker)
        return []

    def size(self, path: str = "") -> int:
        with self.access(), suppress(FileNotFoundError):
            return int(self.files.du(self / path))
        return 0

    def exists(self, path: str) -> bool:
        """Return whether a group or array claims to be there."""
        with self.access(), suppress(FileNotFoundError, NotADirectoryError):  # fsspec's `exists` hides other errors
            return bool(self.files.info(self / f"{path}/zarr.json".lstrip("/")))
        return False

    def get(self, key: str) -> bytes | None:
        with self.access(), suppress(FileNotFoundError, NotADirectoryError):
            return Path(self / key).read_bytes() if self.is_local else bytes(self.files.cat_file(self / key))
        return None

    def put(self, key: str, content: bytes) -> None:
        """Write one object, all or nothing. What cannot be recomputed also survives a loss of power."""
        self._confirm_lease()
        with self.access():
            if self.is_local:
                _replace_file(Path(self / key), content, durably=not key.startswith(("steps/", "driver/")))
            else:
                self.files.pipe_file(self / key, content)

    def remove(self, path: str) -> None:
        """Delete a group, its mark of completion first."""
        self._confirm_lease()
        with self.access():
            with suppress(FileNotFoundError):
                self.files.rm_file(self / f"{path}/zarr.json")
            if not self.is_local:  # fsspec's `rm` would take the store's name for a pattern
                for key in self.files.find(self / path):
                    self.files.rm_file(key)
                return
            with suppress(FileNotFoundError):
                self.files.rm(self / path, recursive=True)

    def _confirm_lease(self) -> None:
        """Stop if another driver has taken the lease.

        The wall clock also counts the time for which the machine slept.
        """
        if self.lease and not 0 <= (now := time.time()) - _confirmed.get(self.lease, 0) < 1:
            if self.lease.encode() not in (self.get(HOLDER) or b""):
                raise Superseded(f"another driver has taken over {self.url}, so this one stops; nothing is lost")
            _confirmed[self.lease] = now

    def sweep(self) -> None:
        """Delete the temporary files that killed writers left."""
        with self.access():
            for partial in Path(self.url).rglob("*.partial") if self.is_local else ():
                partial.unlink(missing_ok=True)

    def set_attributes(self, path: str, attributes: dict[str, Any]) -> None:
        sealed = {**attributes, "seal": _seal(attributes)} if attributes else {}
        metadata = {"zarr_format": 3, "node_type": "group", "attributes": sealed}
        self.put(f"{path}/zarr.json".lstrip("/"), json.dumps(metadata, indent=1, allow_nan=False).encode())

    def unchecked_attributes(self, path: str) -> dict[str, Any] | None:
        """Return a group's attributes without checking their seal, or None if the path holds no readable group."""
        with suppress(ValueError, TypeError, KeyError):
            metadata = json.loads(self.get(f"{path}/zarr.json".lstrip("/")) or b"")
            if (metadata["zarr_format"], metadata["node_type"]) == (3, "group"):
                return dict(metadata["attributes"])
        return None

    def attributes(self, path: str) -> dict[str, Any]:
        attributes = self.unchecked_attributes(path) or {}
        if attributes.pop("seal", None) != _seal(attributes):
            raise Damaged(f"{self / path}/zarr.json is missing, unfinished or damaged")
        return attributes

    def make_groups(self, path: str) -> None:
        """Make the group `path` and those above it, where they are not there."""
        if path and self.unchecked_attributes(path) is None:
            self.make_groups(path.rpartition("/")[0])
            self.set_attributes(path, {})

    def write(self, path: str, variables: Variables, attributes: dict[str, Any]) -> None:
        """Write a group in place of whatever is there. Its metadata comes last, and so marks it as complete."""
        self.make_groups(path.rpartition("/")[0])
        if self.names(path):
            self.remove(path)
        for name, (dimensions, values) in variables.items():
            for key, content in encoded(dimensions, values):
                self.put(f"{path}/{name}/{key}", content)
        checksums = {name: _checksum(values, _header(values)) for name, (_, values) in variables.items()}
        self.set_attributes(path, {**attributes, "checksums": checksums})

    def read(self, path: str, *names: str) -> dict[str, Array]:
        """Return the named arrays of a group, or all."""
        checksums = self.attributes(path)["checksums"]
        return {name: self._array(f"{path}/{name}", checksums.get(name)) for name in names or checksums}

    def _array(self, path: str, checksum: int | None) -> Array:
        values = decoded(lambda key: self.get(f"{path}/{key}"))
        if values is None or _checksum(values, _header(values)) != checksum:
            with self._reading(path) as array:
                values = np.ascontiguousarray(array[...])
                _compare(_checksum(values, _header(array)), checksum)
        return values

    def damage(self, path: str) -> str | None:
        """Return what is wrong with a group, if anything. Only one chunk is in memory at a time."""
        try:
            for name, expected in self.attributes(path)["checksums"].items():
                with self._reading(f"{path}/{name}") as array:
                    checksum = _header(array)
                    for first in range(0, array.shape[0], array.chunks[0]):
                        checksum = _checksum(array[first : first + array.chunks[0]], checksum)
                    _compare(checksum, expected)
        except Damaged as error:
            return str(error)
        return None

    @contextmanager
    def _reading(self, path: str) -> Iterator[Any]:
        import zarr  # slow to import, and a small run reads nothing back
        from zarr.storage import FsspecStore, LocalStore

        with self.access():
            node: Any = LocalStore(self / path, read_only=True) if self.is_local else None
            if node is None:  # `from_url` would parse the store's name
                files = fsspec.filesystem("s3", **self.options | {"asynchronous": True})
                node = FsspecStore(files, True, (self / path).removeprefix("s3://"))
            array = None
            try:
                yield (array := zarr.open_array(node, mode="r", zarr_format=3))
            except Exception as error:  # a flipped bit can make a decoder raise anything, or a shape enormous
                lacks_memory = isinstance(error, MemoryError) and (array is None or array.nbytes <= self.size(path))
                if lacks_memory or _is_outage(error) and not isinstance(error, FileNotFoundError):
                    raise
                raise Damaged(f"{self / path} is damaged: a chunk is missing or fails its checksum") from None


def _is_outage(error: Exception) -> bool:
    """Return whether it is a failure to reach the storage, and so says nothing of what is stored."""
    libraries = ("botocore", "aiobotocore", "aiohttp", "urllib3", "fsspec")
    return isinstance(error, OSError) or type(error).__module__.startswith(libraries)


def _replace_file(target: Path, content: bytes, durably: bool) -> None:
    partial = target.with_suffix(f".{uuid.uuid4().hex}.partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            file.write(content)
            if durably:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    if durably:
        with suppress(OSError):  # not every system can sync a folder
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def _seal(attributes: dict[str, Any]) -> int:
    return crc32(json.dumps(attributes, sort_keys=True).encode())


def _checksum(values: Array, so_far: int) -> int:
    return crc32(np.ascontiguousarray(values).data, so_far)


def _header(array: Any) -> int:
    return crc32(f"{np.dtype(array.dtype).name} {tuple(array.shape)}".encode())


def _compare(found: int, expected: int | None) -> None:
    if found != expected:
        raise ValueError("checksum")
