"""An operator block as flat arrays: the instructions and the constants of its programs."""

from collections.abc import Sequence
from typing import Any

from heatbem_kernels.arrays import Array
from heatbem_kernels.fast.assembly import FastOperator
from heatbem_kernels.fast.program import Instructions, Program
from heatbem_kernels.space import Shapes

from .zarrstore import Variables

ENCODING = 4
"""Blocks are a cache of the operator's inner form. One of another encoding is recomputed, not read."""


_NAMES = [(f"{prefix}indices", f"{prefix}values", f"{prefix}singles") for prefix in ("", "inverse_", "k_", "n_")]


def pack(operators: Sequence[FastOperator]) -> tuple[Variables, dict[str, Any]]:
    """The arrays and attributes of an equation's operators, in its order. The names are those of W, V, K and N."""
    variables: Variables = {
        name: ((f"{name}_entry",), values.ravel())
        for names, operator in zip(_NAMES, operators, strict=False)
        for name, values in zip(names, operator.program, strict=True)
    }
    sizes = {"memory": [operator.memory for operator in operators], "elements": operators[0].elements}
    return variables, {"encoding": ENCODING, "bytes": sum(values.nbytes for _, values in variables.values()), **sizes}


def unpack(arrays: dict[str, Array], attributes: dict[str, Any], shapes: Shapes) -> list[FastOperator]:
    programs = (
        Program(arrays[table].reshape(-1, len(Instructions._fields)), arrays[values], arrays[singles])
        for table, values, singles in _NAMES[: len(attributes["memory"])]
    )
    return [
        FastOperator(*pair, attributes["elements"], shapes) for pair in zip(programs, attributes["memory"], strict=True)
    ]
