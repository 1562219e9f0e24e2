"""Formulas in problem files. They are parsed into a list of NumPy calls, and never run as Python."""

import ast
import functools
import re
import warnings
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import special

from heatbem_kernels.arrays import Array

from ..errors import InputError, unknown

MAX_LENGTH, MAX_NESTING, MAX_CHAIN = 20_000, 50, 800


def _as_number(function: Callable[..., Any]) -> Callable[..., Any]:
    """A truth value as 0.0 or 1.0, so that comparisons can be added and negated."""
    return lambda *values: 1.0 * function(*values)


_ONE_ARGUMENT = [
    "exp",
    "log",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "abs",
    "sign",
    "floor",
    "ceil",
]
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT},
    **{prefix + name: (getattr(np, "arc" + name), 1) for name in ("sin", "cos", "tan") for prefix in ("a", "arc")},
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "erf": (special.erf, 1),
    "erfc": (special.erfc, 1),
    "min": (lambda *values: functools.reduce(np.minimum, values), None),
    "max": (lambda *values: functools.reduce(np.maximum, values), None),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Mod: np.mod,
    ast.Pow: lambda base, power: np.square(base) if np.ndim(power) == 0 and power == 2 else np.power(base, power),
    ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: _as_number(np.logical_not),
    ast.Lt: _as_number(np.less), ast.LtE: _as_number(np.less_equal), ast.Eq: _as_number(np.equal),
    ast.Gt: _as_number(np.greater), ast.GtE: _as_number(np.greater_equal), ast.NotEq: _as_number(np.not_equal),
    ast.And: _as_number(np.logical_and), ast.BitAnd: _as_number(np.logical_and),
    ast.Or: _as_number(np.logical_or), ast.BitOr: _as_number(np.logical_or),
}  # fmt: skip

_GENTLE = (np.add, np.subtract, np.multiply, np.divide, np.negative, np.exp, np.sin, np.cos, np.sqrt, np.log)

_COMPARISONS = [_OPERATORS[kind] for kind in (ast.Lt, ast.LtE, ast.Gt, ast.GtE)]
_BRANCHES: dict[Any, Any] = {
    **{function: function for function in (*_COMPARISONS, np.floor, np.ceil)},
    **dict.fromkeys((np.abs, np.sign), np.signbit),
    np.mod: np.floor_divide,
    _FUNCTIONS["min"][0]: lambda *values: np.argmin(np.broadcast_arrays(*values), axis=0),
    _FUNCTIONS["max"][0]: lambda *values: np.argmax(np.broadcast_arrays(*values), axis=0),
}
"""For each function that jumps or kinks: which of its smooth branches the arguments are on."""

Instruction = float | str | tuple[Callable[..., Any], int]
"""A number, a variable, or a function and how many values it takes from the stack."""


class Expression:
    def __init__(self, text: str, allowed: tuple[str, ...]):
        self.text, self.allowed = text, allowed
        self.program = _compile(text, allowed)
        self.variables = frozenset(step for step in self.program if isinstance(step, str))

    @functools.cached_property
    def is_gentle(self) -> bool:
        """Whether it can have no pulse with sharp edges. A Gaussian's tails show from afar; a box does not."""
        has_exp: list[bool] = []  # for each value on the stack
        for index, step in enumerate(self.program):
            if not isinstance(step, tuple):
                has_exp.append(False)
                continue
            function, before = step[0], self.program[index - 1]
            if function is _OPERATORS[ast.Pow]:
                gentle = isinstance(before, float) and before <= 3
            else:
                gentle = function in _GENTLE and not (function is np.divide and has_exp[-1])
            if not gentle:
                return False
            has_exp[-step[1] :] = [function is np.exp or any(has_exp[-step[1] :])]
        return True

    def states(self, values: Mapping[str, Array]) -> Array:
        """(sample, state): the branch of every jump or kink that depends on these variables alone."""
        count = len(next(iter(values.values())))
        stack: list[Any] = []
        found = [np.zeros(count)]
        with np.errstate(all="ignore"):
            for step in self.program:
                if not isinstance(step, tuple):
                    stack.append(values.get(step) if isinstance(step, str) else step)
                    continue
                arguments = stack[-step[1] :]
                known = all(argument is not None for argument in arguments)
                if known and step[0] in _BRANCHES:
                    found.append(np.broadcast_to(_BRANCHES[step[0]](*arguments), count))
                stack[-step[1] :] = [step[0](*arguments) if known else None]
        return np.nan_to_num(np.column_stack(found))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.allowed)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        for step in self.program:
            if isinstance(step, tuple):
                stack[-step[1] :] = [step[0](*stack[-step[1] :])]
            else:
                stack.append(values[step] if isinstance(step, str) else step)
        return stack[0]


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    source = " ".join(text.lower().replace("\u2212", "-").split()).replace("^", "**")
    if max(accumulate((c == "(") - (c == ")") for c in source), default=0) > MAX_NESTING:
        raise InputError(f"the expression is nested more than {MAX_NESTING} brackets deep, which is the limit")
    if stray := re.search(r"[^\w\s.,()+\-*/%<>=!&|]", source):
        raise InputError(f"{stray[0]!r} has no meaning in the expression {text[:80]!r}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except SyntaxError as error:
        near = source[max((error.offset or 0) - 12, 0) :][:30]
        raise InputError(f"malformed expression near {near!r}: check the brackets, and write products with *") from None
    except (RecursionError, MemoryError):
        raise InputError(f"the expression is nested deeper than the limit of {MAX_CHAIN} operations") from None


def _compile(text: str, allowed: tuple[str, ...]) -> list[Instruction]:
    """Postfix instructions. A stack stands in for recursion, so that long sums are no trouble."""
    program: list[Instruction] = []
    todo = [(_parse(text), 0)]
    while todo:
        node, depth = todo.pop()
        if depth > MAX_CHAIN:
            raise InputError(f"the expression is nested deeper than the limit of {MAX_CHAIN} operations")
        step, operands = _instruction(node, allowed)
        program.append(step)
        todo.extend((operand, depth + 1) for operand in operands)
        if len(program) > 2 * MAX_LENGTH:
            raise InputError("the expression has too many nested comparisons; write a < b < c as (a < b) * (b < c)")
    return program[::-1]


def _instruction(node: ast.expr, allowed: tuple[str, ...]) -> tuple[Instruction, list[ast.expr]]:
    match node:
        case ast.Constant(value=int() | float() as value):
            return (float(value) if value < 1e308 else np.inf), []
        case ast.Name(id="pi"):
            return np.pi, []
        case ast.Name(id=name):
            if name not in allowed:
                raise InputError(f"unknown name {name[:40]!r}; this expression may use {', '.join(allowed)} and pi")
            return name, []
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return (_OPERATORS[type(op)], 1), [operand]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return (_OPERATORS[type(op)], 2), [left, right]
        case ast.BoolOp(op=op, values=[left, *rest]):
            return (_OPERATORS[type(op)], 2), [left, ast.BoolOp(op, rest) if len(rest) > 1 else rest[0]]
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
            if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in (left, right)):
                raise InputError("put brackets around comparisons that are joined by & or |")
            return (_OPERATORS[type(op)], 2), [left, right]
        case ast.Compare(left=left, ops=[op, *more], comparators=[right, *rest]) if more:
            return (np.multiply, 2), [ast.Compare(left, [op], [right]), ast.Compare(right, more, rest)]
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in _FUNCTIONS:
                raise InputError(unknown("function", name, _FUNCTIONS))
            function, count = _FUNCTIONS[name]
            if len(arguments) != (count or max(len(arguments), 2)):
                raise InputError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}")
            return (function, len(arguments)), arguments
        case ast.Tuple():
            raise InputError("a comma outside a function's brackets: write decimals with a point")
    raise InputError("the expression may hold only numbers, variables, arithmetic, comparisons and known functions")
