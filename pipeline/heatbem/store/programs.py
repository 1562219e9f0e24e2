"""One part's share of the operators as flat arrays: the instructions, constants and runs of its programs."""

from typing import Any

import numpy as np

from heatbem_kernels.fast.assembler import Block, Frame
from heatbem_kernels.fast.program import Instructions, Program
from heatbem_kernels.numerics.arrays import Array

from .zarrstore import Variables

ENCODING = 7
"""Blocks are a cache of the operator's inner form. One of another encoding is recomputed, not read."""

_FIELDS = ("indices", "values", "singles", "runs")
_NAMES = [[prefix + field for field in _FIELDS] for prefix in ("", "inverse_", "k_", "n_")]  # for W, V, K and N


def pack(by_body: dict[int, list[Block]]) -> tuple[Variables, dict[str, Any]]:
    """Return the arrays and attributes of some bodies' operators. An array holds theirs end to end."""
    variables, lengths, bodies = Variables(), {}, by_body.values()
    for names, blocks in zip(_NAMES, zip(*bodies, strict=True), strict=False):
        for name, arrays in zip(
            names, zip(*([*block.program, block.runs] for block in blocks), strict=True), strict=True
        ):
            variables[name] = (f"{name}_entry",), np.concatenate(arrays, None) if arrays[1:] else arrays[0].ravel()
            lengths[name] = [array.size for array in arrays]
    frames = [[list(map(int, block.frame)) for block in blocks] for blocks in bodies]
    size = sum(values.nbytes for _, values in variables.values())
    return variables, {"bytes": size, "bodies": list(by_body), "lengths": lengths, "frames": frames}


def unpack(arrays: dict[str, Array], attributes: dict[str, Any]) -> dict[int, list[Block]]:
    """Return what was packed."""
    pieces = {name: np.split(arrays[name], np.cumsum(own)[:-1]) for name, own in attributes["lengths"].items()}

    def block(index: int, names: list[str], frame: list[int]) -> Block:
        table, values, singles, runs = (pieces[name][index] for name in names)
        program = Program(table.reshape(-1, len(Instructions._fields)), values, singles)
        return Block(program, runs.reshape(-1, 4), Frame(*frame))

    return {
        body: [block(index, *pair) for pair in zip(_NAMES, frames, strict=False)]
        for index, (body, frames) in enumerate(zip(attributes["bodies"], attributes["frames"], strict=True))
    }
