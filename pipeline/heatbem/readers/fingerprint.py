"""The numbers that a callable mentions. A store keeps them, since samples may miss a narrow change."""

import dis
import inspect
from collections.abc import Callable, Iterable, Iterator
from types import CodeType
from typing import Any


class Constants(list[float]):
    """The sorted numbers in a callable's code, in its bound arguments, and in the outer variables that it reads.

    They are taken from the instructions that load them, which agree between versions of Python. A code object's table
    `co_consts` does not: Python 3.14 leaves small integers out of it, and keeps numbers that it has folded away.
    """

    def __init__(self, callable_: Callable[..., Any]):
        function = getattr(callable_, "func", callable_)  # of functools.partial
        bound = [*getattr(callable_, "args", ()), *getattr(callable_, "keywords", {}).values()]
        self._earlier_forms: list[list[float]] = []
        if not (code := getattr(function, "__code__", None)):
            super().__init__(_sorted_numbers(bound))
            return
        bound += function.__defaults__ or ()
        outer = inspect.getclosurevars(function)
        read_globals = [function.__globals__.get(name) for name in _global_names(code)]
        bound += _floats(outer.nonlocals.values())
        keyword_defaults = (function.__kwdefaults__ or {}).values()
        super().__init__(_sorted_numbers(_unpacked([*bound, *keyword_defaults, *_floats(read_globals), code])))
        # Earlier releases stored `co_consts`, under this Python or under one that listed all that it loads.
        for listed in (code.co_consts, _loaded(code)):
            self._earlier_forms.append(_sorted_numbers([*bound, *_floats(outer.globals.values()), *listed]))

    def match(self, stored: list[float]) -> bool:
        """Tell whether a store's numbers are those of this callable, whichever release or Python wrote them."""
        return stored == self or stored in self._earlier_forms


def _floats(values: Iterable[Any]) -> list[float]:
    """Keep the floats among outer variables. Whole numbers may be counters, which change while the problem does not."""
    return [value for value in values if isinstance(value, float)]


def _loaded(code: CodeType) -> list[Any]:
    """Return the constants that the instructions of this code load."""
    instructions = dis.get_instructions(code)
    return [step.argval for step in instructions if step.opcode in dis.hasconst or step.opname == "LOAD_SMALL_INT"]


def _global_names(code: CodeType) -> list[str]:
    """Return the global names that this code reads, with the functions and comprehensions inside it."""
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    return names + [name for inner in _loaded(code) if isinstance(inner, CodeType) for name in _global_names(inner)]


def _unpacked(values: Iterable[Any]) -> Iterator[Any]:
    """Yield the values inside code, tuples, sets and slices. Versions of Python differ in what they pack so."""
    for value in values:
        if isinstance(value, CodeType):
            yield from _unpacked(_loaded(value))
        elif isinstance(value, slice):
            yield from (value.start, value.stop, value.step)
        elif isinstance(value, tuple | frozenset):
            yield from _unpacked(value)
        else:
            yield value


def _sorted_numbers(values: Iterable[Any]) -> list[float]:
    return sorted({float(value) for value in values if isinstance(value, int | float) and abs(value) < 1e308})
