"""An operator block as three flat arrays: its numbers, its indices, and their layout as JSON text."""

import json
from typing import Any

import numpy as np
from scipy import sparse

from heatbem_kernels.arrays import Array
from heatbem_kernels.fast import assembly, clusters, far, near, rows, timing

from .zarrstore import Variables

ENCODING = 1
"""Blocks are a cache of the operator's inner form. One of another encoding is recomputed, not read."""

_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        assembly.FastOperator, assembly.Level, near.Near, rows.Rows, far.Chain, far.Stage, far.Tier, far.Port,
        clusters.Clusters, clusters.Groups, clusters.Links, timing.Kernel,
    )
}  # fmt: skip


def pack(operators: list[assembly.FastOperator]) -> Variables:
    pools: dict[str, list[Array]] = {"values": [np.empty(0)], "indices": [np.empty(0, np.int64)]}

    def describe(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            pool = "values" if item.dtype.kind == "f" else "indices"
            pools[pool].append(item.ravel())
            return {pool: item.shape}
        if isinstance(item, sparse.csr_array):
            return {"sparse": describe([item.data, item.indices, item.indptr, *item.shape])}
        if isinstance(item, tuple):
            return {type(item).__name__: describe(list(item))}
        if isinstance(item, list):
            return [describe(part) for part in item]
        return item.item() if isinstance(item, np.generic) else item

    layout = np.frombuffer(json.dumps(describe(operators), separators=(",", ":")).encode(), np.uint8)
    return {
        "values": (("value",), np.concatenate(pools["values"])),
        "indices": (("index",), np.concatenate(pools["indices"])),
        "layout": (("character",), layout),
    }


def unpack(arrays: dict[str, Array]) -> list[assembly.FastOperator]:
    taken = {"values": 0, "indices": 0}

    def build(item: Any) -> Any:
        if isinstance(item, list):
            return [build(part) for part in item]
        if not isinstance(item, dict):
            return item
        ((kind, content),) = item.items()
        if kind in taken:
            first = taken[kind]
            taken[kind] += int(np.prod(content))
            return arrays[kind][first : taken[kind]].reshape(content)
        parts = build(content)
        return sparse.csr_array(tuple(parts[:3]), shape=parts[3:]) if kind == "sparse" else _RECORDS[kind](*parts)

    return list(build(json.loads(arrays["layout"].tobytes())))
