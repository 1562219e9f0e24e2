"""Writing a formula as a sum of products, each of a formula of the time and a formula of the place.

This follows the formula's own structure. Samples could miss a narrow spot that moves.
"""

from typing import Any, NamedTuple

from .expressions import Expression, Instruction

MOST_TERMS = 12
Program = tuple[Instruction, ...]
Terms = dict[Program, Program]
"""For each factor in time, the factor in space."""

_ONE: Program = (1.0,)


class Factor(Expression):
    """A part of an expression, which has its instructions and the whole one's text."""

    def __init__(self, text: str, program: Program):
        self.text, self.program = text, list(program)
        self.variables = _variables(program)

    def __reduce__(self) -> tuple[Any, ...]:
        return Factor, (self.text, tuple(self.program))


class _Part(NamedTuple):
    program: Program
    terms: Terms | None  # None if it is no sum of products


def _variables(program: Program) -> frozenset[str]:
    return frozenset(step for step in program if isinstance(step, str))


def factorised(expression: Expression) -> list[tuple[Factor, Factor]] | None:
    """Return the factors in time and in space of each term, or None if the expression has no such form."""
    stack = list[_Part]()
    for step in expression.program:
        operands = [stack.pop() for _ in range(step[1] if isinstance(step, tuple) else 0)][::-1]
        program = (*(own for operand in operands for own in operand.program), step)
        if "t" not in (names := _variables(program)) or len(names) == 1:
            terms: Terms | None = {program: _ONE} if "t" in names else {_ONE: program}
        else:
            assert isinstance(step, tuple)
            terms = _combined(step[0], operands)
        stack.append(_Part(program, terms if terms and len(terms) <= MOST_TERMS else None))
    if (terms := stack[0].terms) is None:
        return None
    return [(Factor(expression.text, time), Factor(expression.text, space)) for time, space in terms.items()]


def _combined(name: str, operands: list[_Part]) -> Terms | None:
    """Return the terms of a function of operands that have both time and place in them."""
    if not all(parts := [operand.terms or {} for operand in operands]):
        return None
    is_pure = ["t" not in (names := _variables(own.program)) or len(names) == 1 for own in operands]
    match name:
        case "pos" | "+":
            return _sum(*parts)
        case "neg" | "-":
            return _sum(*parts[:-1], _product(parts[-1], {_ONE: (-1.0,)}))
        case "*":
            return _product(*parts)
        case "/" if len(parts[1]) == 1:
            inverse = {
                (1.0, *time, ("/", 2)) if time != _ONE else time: (1.0, *space, ("/", 2))
                for time, space in parts[1].items()
            }
            return _product(parts[0], inverse)
        case "and" if all(is_pure):
            return _chosen(operands[0].program, _chosen(operands[1].program, {_ONE: _ONE}))
        case "where" if is_pure[0]:
            condition = operands[0].program
            return _sum(_chosen(condition, parts[1]), _chosen((*condition, ("not", 1)), parts[2]))
        case "exp" if all(_ONE in term for term in parts[0].items()):  # of a sum
            time, space = (
                _sum(*({_ONE: own} for own in side if own != _ONE))[_ONE] for side in (parts[0], parts[0].values())
            )
            return {(*time, ("exp", 1)): (*space, ("exp", 1))}
    return None


def _sum(*parts: Terms) -> Terms:
    found = Terms()
    for time, space in (term for part in parts for term in part.items()):
        found[time] = (*found[time], *space, ("+", 2)) if time in found else space
    return found


def _product(left: Terms, right: Terms) -> Terms:
    def times(one: Program, other: Program) -> Program:
        return one if other == _ONE else other if one == _ONE else (*one, *other, ("*", 2))

    return _sum(*({times(a, b): times(left[a], right[b])} for a in left for b in right))


def _chosen(condition: Program, terms: Terms) -> Terms:
    """Return the terms where a condition holds, and zero elsewhere. There they need have no value."""

    def guarded(factor: Program) -> Program:
        return (*condition, *factor, 0.0, ("where", 3))

    in_time = "t" in _variables(condition)
    return {guarded(time) if in_time else time: space if in_time else guarded(space) for time, space in terms.items()}
