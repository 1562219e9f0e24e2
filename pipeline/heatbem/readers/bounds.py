"""Interval arithmetic on an expression: how far it may jump or peak between the samples of a box.

A value is *hidden* from the operation on that makes it: a switch that may happen in the box, or a function whose
argument runs over many times its own scale. Later operations pass it on, scaled by their slope.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from .expressions import FUNCTIONS, Expression

_HUGE = 1e150  # stands for infinity, and may still be squared
_WIDE, _RATIO = 6.0, 8.0  # the most of an exponent or an angle, and of the ends of a divisor, that samples follow


class Bounds(NamedTuple):
    low: Array  # (box, 1)
    high: Array
    spread: Array  # (box, axis) how much each axis adds to high - low
    hidden: Array  # (box, axis) the part of that which samples may miss

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def largest(self) -> Array:
        return np.maximum(abs(self.low), abs(self.high))

    @property
    def least(self) -> Array:
        return np.maximum(np.maximum(self.low, -self.high), 0)


class _Linear(NamedTuple):
    """A value that is linear in time and place, by the box's corners. Its bounds are exact."""

    corners: Any
    constant: bool


def enclosure(
    expression: Expression, corners: Mapping[str, Any], shape: tuple[int, ...], slack: Mapping[str, Array]
) -> Bounds:
    """Return an expression's bounds in boxes, from the variables at their corners, which broadcast to (box, 2, …, 2).

    A variable may go beyond those by its `slack` (box,).
    """
    stack: list[_Linear | Bounds] = []
    with np.errstate(all="ignore"):
        for step in expression.program:
            if isinstance(step, str) and step in slack:
                low, high, spread, none = _bounded(_Linear(corners[step], False), shape)
                margin, in_space = slack[step][:, None], np.arange(len(shape) - 1) > 0
                stack.append(_made(low - margin, high + margin, spread + margin * in_space, none))
            elif not isinstance(step, tuple):
                stack.append(
                    _Linear(corners[step] if isinstance(step, str) else step, step not in ("t", "x", "y", "z"))
                )
            else:
                stack[-step[1] :] = [_applied(step[0], stack[-step[1] :], shape)]
        return _bounded(stack[0], shape)


def _applied(name: str, arguments: list[Any], shape: tuple[int, ...]) -> _Linear | Bounds:
    if all(isinstance(argument, _Linear) for argument in arguments):
        fixed = [argument.constant for argument in arguments]
        if all(fixed) or name in ("+", "-", "neg", "pos") or name == "*" and any(fixed) or name == "/" and fixed[1]:
            return _Linear(FUNCTIONS[name](*(argument.corners for argument in arguments)), all(fixed))
    if name in _SIGNS:
        return _compared(name, _bounded(_applied("-", arguments, shape), shape))
    if name == "**" and isinstance(power := arguments[1], _Linear) and np.ndim(power.corners) == 0:
        return _power(_bounded(arguments[0], shape), float(power.corners))
    return _RULES[name](*(_bounded(argument, shape) for argument in arguments))


def _bounded(value: _Linear | Bounds, shape: tuple[int, ...]) -> Bounds:
    if isinstance(value, Bounds):
        return value
    corners, none = np.clip(np.nan_to_num(value.corners), -_HUGE, _HUGE), np.zeros((shape[0], len(shape) - 1))
    if np.ndim(corners) == 0:
        return Bounds(none[:, :1] + corners, none[:, :1] + corners, none, none)
    corners = np.broadcast_to(corners, shape)
    flat = corners.reshape(len(corners), -1)
    steps = [abs(np.diff(corners, axis=axis)).reshape(len(flat), -1).max(axis=1) for axis in range(1, len(shape))]
    return _made(flat.min(axis=1, keepdims=True), flat.max(axis=1, keepdims=True), np.column_stack(steps), none)


def _made(low: Array, high: Array, spread: Array, hidden: Array, steep: Array | bool = False) -> Bounds:
    """Return bounds in which `spread` and `hidden` are scaled together to fit the width. If `steep`, all is hidden."""
    low, high = np.fmin(np.fmax(low, -_HUGE), _HUGE), np.fmax(np.fmin(high, _HUGE), -_HUGE)
    total, width = spread.sum(axis=1, keepdims=True) + 1e-300, high - low
    return Bounds(low, high, spread / total * width, np.where(steep, spread, hidden) / total * width)


def _through(value: Bounds, one: Array, other: Array, steep: Array | bool = False) -> Bounds:
    """Return the bounds of a function of a value, which lies between these two extremes."""
    return _made(np.minimum(one, other), np.maximum(one, other), value.spread, value.hidden, steep)


def _monotone(name: str, steep: Callable[[Bounds], Any], least: float = -np.inf, most: float = np.inf) -> Any:
    """Return the rule for a monotone function.

    Outside its domain, it gets the value at the domain's end, since `where` may well choose another.
    """

    def rule(a: Bounds) -> Bounds:
        one, other = FUNCTIONS[name](np.clip(a[:2], least, most))
        return _through(a, one, other, steep(a))

    return rule


def _add(a: Bounds, b: Bounds) -> Bounds:
    return _made(*map(np.add, a, b))


def _negative(a: Bounds) -> Bounds:
    return a._replace(low=-a.high, high=-a.low)


def _multiply(a: Bounds, b: Bounds) -> Bounds:
    products = np.array([one * other for one in a[:2] for other in b[:2]])
    changes = (a.largest * of_b + b.largest * of_a for of_a, of_b in zip(a[2:], b[2:], strict=True))
    return _made(products.min(axis=0), products.max(axis=0), *changes)


def _inverse(a: Bounds) -> Bounds:
    across = (a.low < 0) & (a.high > 0)
    ends = np.where(across | (a.high == 0), -_HUGE, 1 / a.high), np.where(across | (a.low == 0), _HUGE, 1 / a.low)
    return _through(a, *ends, _nears_zero(a))


def _divide(a: Bounds, b: Bounds) -> Bounds:
    return _multiply(a, _inverse(b))


def _nears_zero(a: Bounds) -> Array:
    return a.largest > _RATIO * a.least


def _power(a: Bounds, power: float) -> Bounds:
    if power < 0:
        return _inverse(_power(a, -power))
    ends = (a.least, a.largest) if power % 2 == 0 else a[:2] if power % 2 == 1 else np.maximum(a[:2], 0)
    steep = power * np.log(a.largest / a.least) > _WIDE if power > _WIDE else _nears_zero(a) & (power < 0.5)
    return _through(a, ends[0] ** power, ends[1] ** power, steep)


def _wave(shift: float) -> Callable[[Bounds], Bounds]:
    """Return the rule for cos(a - shift)."""

    def rule(a: Bounds) -> Bounds:
        ends = np.cos([a.low - shift, a.high - shift])
        crest, trough = (
            np.diff(np.floor((np.array(a[:2]) - at) / (2 * np.pi)), axis=0)[0] > 0 for at in (shift, shift + np.pi)
        )
        return _through(
            a, np.where(trough, -1, ends.min(axis=0)), np.where(crest, 1, ends.max(axis=0)), a.width > _WIDE
        )

    return rule


def _angle(y: Bounds, x: Bounds) -> Bounds:
    angles = np.array([np.arctan2(up, across) for up in y[:2] for across in x[:2]])
    cut = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    low, high = np.where(cut, -np.pi, angles.min(axis=0)), np.where(cut, np.pi, angles.max(axis=0))
    return _made(low, high, y.spread + x.spread, y.hidden + x.hidden, cut)


_SIGNS = {"<": [-1], "<=": [-1, 0], "==": [0], "!=": [-1, 1], ">=": [0, 1], ">": [1]}


def _compared(name: str, difference: Bounds) -> Bounds:
    """Return the bounds of a comparison, which is one where the difference has a sign that makes it true."""
    possible = {sign: (np.sign(difference.low) <= sign) & (sign <= np.sign(difference.high)) for sign in (-1, 0, 1)}
    true, false = (
        np.any([possible[sign] for sign in possible if (sign in _SIGNS[name]) == holds], axis=0)
        for holds in (True, False)
    )
    return _through(difference, 1.0 * ~false, 1.0 * true, True)


def _either(first: Array, second: Array, a: Bounds, b: Bounds, low: Array, high: Array, spread: Array) -> Bounds:
    """Return the bounds of a choice between `a` and `b`.

    They are those of `a` where only the `first` can be, those of `b` where only the `second` can, and else a switch's.
    """
    switch = _made(low, high, spread, spread)
    return Bounds(
        *(np.where(first, one, np.where(second, other, both)) for one, other, both in zip(a, b, switch, strict=True))
    )


def _greater(a: Bounds, b: Bounds) -> Bounds:
    low, high = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
    return _either(a.low >= b.high, b.low >= a.high, a, b, low, high, a.spread + b.spread)


def _where(condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    truth, low, high = _compared("!=", condition), np.minimum(a.low, b.low), np.maximum(a.high, b.high)
    return _either(truth.low == 1, truth.high == 0, a, b, low, high, truth.spread)


def _remainder(a: Bounds, b: Bounds) -> Bounds:
    turns = _RULES["floor"](_divide(a, b))
    within = _add(a, _negative(_multiply(b, turns)))
    return _either(
        turns.width == 0, np.array(False), within, within, np.minimum(b.low, 0), np.maximum(b.high, 0), turns.spread
    )


_RULES: dict[str, Callable[..., Bounds]] = {
    "+": _add,
    "-": lambda a, b: _add(a, _negative(b)),
    "*": _multiply,
    "/": _divide,
    "%": _remainder,
    "**": lambda a, b: _RULES["exp"](_multiply(b, _RULES["log"](_RULES["abs"](a)))),
    "neg": _negative,
    "pos": lambda a: a,
    "not": lambda a: _compared("==", a),
    "and": lambda a, b: _multiply(_compared("!=", a), _compared("!=", b)),
    "or": lambda a, b: _greater(_compared("!=", a), _compared("!=", b)),
    "where": _where,
    "max": lambda *values: functools.reduce(_greater, values),
    "min": lambda *values: _negative(functools.reduce(_greater, map(_negative, values))),
    "abs": lambda a: _through(a, a.least, a.largest, (a.low < 0) & (a.high > 0)),
    **{name: _monotone(name, lambda a: True) for name in ("sign", "floor", "ceil")},
    "sqrt": lambda a: _power(a, 0.5),
    "hypot": lambda a, b: _power(_add(_power(a, 2), _power(b, 2)), 0.5),
    **{name: _monotone(name, _nears_zero, 1e-300) for name in ("log", "log10")},
    **{name: _monotone(name, lambda a: a.width > _WIDE) for name in ("exp", "sinh")},
    "cosh": lambda a: _through(a, np.cosh(a.least), np.cosh(a.largest), a.width > _WIDE),
    **{name: _monotone(name, lambda a: a.width > _WIDE / 2) for name in ("tanh", "erf", "erfc")},
    "sin": _wave(np.pi / 2),
    "cos": _wave(0.0),
    "tan": lambda a: _divide(_RULES["sin"](a), _RULES["cos"](a)),
    **{name: _monotone(name, lambda a: False, -1, 1) for name in ("asin", "acos")},
    "atan": _monotone("atan", lambda a: a.width > _WIDE / 2 + 2 * a.least),
    "atan2": _angle,
}
