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

from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError, unknown

MAX_LENGTH, MAX_NESTING, MAX_CHAIN = 20_000, 50, 800
TEMPERATURE = "temperature"
"""The variable of that name. `t` is the time, in either letter case."""
ONLY_SOME = "only conductivity, convection, emissivity, a flux, conductance and power may depend on the temperature"


def _as_number(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that gives its truth value as 0.0 or 1.0, so that comparisons can be added and negated."""
    return lambda *values: 1.0 * function(*values)


_ONE_ARGUMENT = "exp log log10 sqrt sin cos tan sinh cosh tanh abs sign floor ceil asin acos atan erf erfc"
_ARGUMENTS: dict[str, int | None] = {
    **dict.fromkeys([*_ONE_ARGUMENT.split(), "arcsin", "arccos", "arctan"], 1),
    **{"atan2": 2, "hypot": 2, "min": None, "max": None, "where": 3},
}
_OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "**", ast.USub: "neg",
    ast.UAdd: "pos", ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.Gt: ">", ast.GtE: ">=", ast.NotEq: "!=",
    ast.Not: "not", ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or",
}  # fmt: skip
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(special if "erf" in name else np, name) for name in _ONE_ARGUMENT.split()},
    "atan2": np.arctan2, "hypot": np.hypot, "where": np.where,
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod,
    "neg": np.negative, "pos": np.positive,
    "**": lambda base, power: np.square(base) if np.ndim(power) == 0 and power == 2 else np.power(base, power),
    "<": _as_number(np.less), "<=": _as_number(np.less_equal), "==": _as_number(np.equal),
    ">": _as_number(np.greater), ">=": _as_number(np.greater_equal), "!=": _as_number(np.not_equal),
    "not": _as_number(np.logical_not), "and": _as_number(np.logical_and), "or": _as_number(np.logical_or),
}  # fmt: skip

_BRANCHES: dict[str, Callable[..., Any]] = {
    **{name: FUNCTIONS[name] for name in ("<", "<=", ">", ">=", "floor", "ceil")},
    **dict.fromkeys(("abs", "sign"), np.signbit),
    "%": np.floor_divide,
    "min": lambda *values: np.argmin(np.broadcast_arrays(*values), axis=0),
    "max": lambda *values: np.argmax(np.broadcast_arrays(*values), axis=0),
}
"""For each function that jumps or kinks: which of its smooth branches the arguments are on."""

Instruction = float | str | tuple[str, int]
"""A number, a variable, or one of the `FUNCTIONS` and how many values it takes from the stack."""


class Expression:
    def __init__(self, text: str, allowed: tuple[str, ...]):
        self.text, self.allowed = text, allowed
        self.program = _compile(text, allowed)
        self.variables = frozenset(step for step in self.program if isinstance(step, str))

    def states(self, values: Mapping[str, Array], kinks: bool = True) -> Array:
        """Return (sample, state): the branch of every jump, and maybe kink, that depends on these variables alone."""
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
                if known and step[0] in _BRANCHES and (kinks or step[0] not in ("abs", "min", "max")):
                    found.append(np.broadcast_to(_BRANCHES[step[0]](*arguments), count))
                stack[-step[1] :] = [FUNCTIONS[step[0]](*arguments) if known else None]
        return np.nan_to_num(np.column_stack(found))

    @property
    def constant(self) -> float:
        """The value of an expression without variables."""
        with np.errstate(all="ignore"):
            return float(self({}))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.allowed)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        for step in self.program:
            if isinstance(step, tuple):
                stack[-step[1] :] = [FUNCTIONS[step[0]](*stack[-step[1] :])]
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
    """Translate a formula into postfix instructions. A stack stands in for recursion, so long sums are no trouble."""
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
            if name == TEMPERATURE and name not in allowed:
                raise InputError(f"unknown name {name!r}: {ONLY_SOME}")
            if name not in allowed:
                raise InputError(
                    f"unknown name {name[:40]!r}; this expression may use {', '.join(allowed) or 'parameters'} and pi"
                )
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
            return ("*", 2), [ast.Compare(left, [op], [right]), ast.Compare(right, more, rest)]
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in _ARGUMENTS:
                raise InputError(unknown("function", name, _ARGUMENTS))
            count = _ARGUMENTS[name]
            if len(arguments) != (count or max(len(arguments), 2)):
                raise InputError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}")
            return (name.replace("arc", "a"), len(arguments)), arguments
        case ast.Tuple():
            raise InputError("a comma outside a function's brackets: write decimals with a point")
    raise InputError("the expression may hold only numbers, variables, arithmetic, comparisons and known functions")
