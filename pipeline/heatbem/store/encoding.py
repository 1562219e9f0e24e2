"""An array as the objects of Zarr's format 3. Zarr's own code takes milliseconds an array, and a step has hundreds."""

import json
import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import google_crc32c
import numpy as np

from heatbem_kernels.numerics.arrays import Array

_CHUNK_BYTES = 1 << 23
_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


class Form(NamedTuple):
    """Of an array, which is cut into equal chunks of rows."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    rows: int  # of a chunk

    @staticmethod
    def of(dimensions: tuple[str, ...], values: Array, count: int | None = None) -> "Form":
        """For these `values`, or for `count` rows like theirs."""
        shape = (len(values) if count is None else count, *values.shape[1:])
        chunks = -(-math.prod(shape) * values.itemsize // _CHUNK_BYTES)
        return Form(dimensions, shape, values.dtype, max(-(-shape[0] // max(chunks, 1)), 1))

    @property
    def chunks(self) -> int:
        return -(-self.shape[0] // self.rows)

    def length(self, chunk: int) -> int:
        """How many of its rows are the array's."""
        return min(self.rows, self.shape[0] - chunk * self.rows)

    def nbytes(self, chunk: int) -> int:
        """Of those rows."""
        return self.length(chunk) * math.prod(self.shape[1:]) * self.dtype.itemsize

    def encoded(self, chunk: int, values: Array) -> tuple[str, bytes]:
        """Its key, and its content with a checksum."""
        if len(values) < self.rows:
            filling = np.full((self.rows - len(values), *self.shape[1:]), self._lost, self.dtype)
            values = np.concatenate([values, filling])
        content = values.astype(self.dtype.newbyteorder("<"), copy=False).tobytes()
        return _key(chunk, len(self.shape)), content + google_crc32c.value(content).to_bytes(4, "little")

    def metadata(self) -> bytes:
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "dimension_names": self.dimensions,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": (self.rows, *self.shape[1:])}},
            "chunk_key_encoding": {"name": "default"},
            "fill_value": "NaN" if self.dtype.kind == "f" else self._lost,
            "codecs": _CODECS,
            "attributes": {},
        }
        return json.dumps(metadata).encode()

    @property
    def _lost(self) -> float:
        """A lost chunk must not read as zeros."""
        return np.nan if self.dtype.kind == "f" else int(np.iinfo(self.dtype).min)


def decoded(get: Callable[[str], bytes | None]) -> Array | None:
    """The array that was so encoded, unchecked. None if it is anything else, which is then for Zarr to judge."""
    with suppress(ValueError, TypeError, LookupError, ArithmeticError, MemoryError):
        metadata = json.loads(get("zarr.json") or b"")
        if metadata["codecs"] != _CODECS:
            return None
        (count, *shape), rows = metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"][0]
        values = np.empty((count, *shape), np.dtype(metadata["data_type"]).name)
        for index, first in enumerate(range(0, count, rows)):
            content = memoryview(get(_key(index, values.ndim)) or b"")[:-4]
            chunk = np.frombuffer(content, values.dtype.newbyteorder("<")).reshape(rows, *shape)
            values[first : first + rows] = chunk[: count - first]
        return values
    return None


def _key(chunk: int, dimensions: int) -> str:
    return f"c/{chunk}" + "/0" * (dimensions - 1)
