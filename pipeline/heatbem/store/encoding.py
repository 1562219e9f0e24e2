"""An array as the objects of Zarr's format 3.

Zarr's own code takes milliseconds an array, and a small run writes hundreds. With its import, that would add a fifth.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress

import google_crc32c
import numpy as np

from heatbem_kernels.numerics.arrays import Array

_CHUNK_BYTES = 1 << 23
_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def encoded(dimensions: tuple[str, ...], values: Array) -> Iterator[tuple[str, bytes]]:
    """Yield the key and the content of each of an array's objects: its equal chunks of rows, and then its metadata."""
    chunks = max(-(-values.nbytes // _CHUNK_BYTES), 1)
    rows, is_real = max(-(-len(values) // chunks), 1), values.dtype.kind == "f"
    lost = np.nan if is_real else int(np.iinfo(values.dtype).min)  # a lost chunk must not read as zeros
    for index, first in enumerate(range(0, len(values), rows)):
        if len(chunk := values[first : first + rows]) < rows:
            chunk = np.concatenate([chunk, np.full((rows - len(chunk), *values.shape[1:]), lost, values.dtype)])
        content = chunk.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
        yield _key(index, values.ndim), content + google_crc32c.value(content).to_bytes(4, "little")
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": values.dtype.name,
        "dimension_names": dimensions,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": (rows, *values.shape[1:])}},
        "chunk_key_encoding": {"name": "default"},
        "fill_value": "NaN" if is_real else lost,
        "codecs": _CODECS,
        "attributes": {},
    }
    yield "zarr.json", json.dumps(metadata).encode()


def decoded(get: Callable[[str], bytes | None]) -> Array | None:
    """Return the array that was so encoded, unchecked. None if it is anything else, which is then for Zarr to judge."""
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
