"""An operator block as three flat arrays: its numbers, its indices, and their layout as JSON text."""

import json
import math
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
    layout = np.frombuffer(json.dumps(_describe(operators, pools), separators=(",", ":")).encode(), np.uint8)
    return {
        "values": (("value",), np.concatenate(pools["values"])),
        "indices": (("index",), np.concatenate(pools["indices"])),
        "layout": (("character",), layout),
    }


def unpack(arrays: dict[str, Array]) -> list[assembly.FastOperator]:
    pools = {name: arrays[name] for name in ("values", "indices")}
    return list(_build(json.loads(arrays["layout"].tobytes()), pools))


def _describe(item: Any, pools: dict[str, list[Array]]) -> Any:
    """The item's layout; its arrays are appended to the pools."""
    if isinstance(item, np.ndarray):
        pool = "values" if item.dtype.kind == "f" else "indices"
        pools[pool].append(item.ravel())
        return {pool: item.shape}
    if isinstance(item, sparse.csr_array):
        return {"sparse": _describe([item.data, item.indices, item.indptr, *item.shape], pools)}
    if isinstance(item, tuple):
        return {type(item).__name__: _describe(list(item), pools)}
    if isinstance(item, list):
        return [_describe(part, pools) for part in item]
    return item.item() if isinstance(item, np.generic) else item


def _build(layout: Any, pools: dict[str, Array]) -> Any:
    """The item that a layout describes; its arrays are taken off the front of the pools."""
    if isinstance(layout, list):
        return [_build(part, pools) for part in layout]
    if not isinstance(layout, dict):
        return layout
    ((kind, content),) = layout.items()
    if kind in pools:
        taken, pools[kind] = np.split(pools[kind], [math.prod(content)])
        return taken.reshape(content)
    parts = _build(content, pools)
    return sparse.csr_array(tuple(parts[:3]), shape=parts[3:]) if kind == "sparse" else _RECORDS[kind](*parts)
