"""What a store says of a step in its attributes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(frozen=True)
class _Record:
    @classmethod
    def of(cls, attributes: dict[str, Any]) -> Self:
        """Return the record that these attributes hold. What an older format lacks gets its default."""
        return cls(**{field.name: attributes[field.name] for field in fields(cls) if field.name in attributes})


@dataclass(frozen=True)
class Size(_Record):
    """The size of a mesh."""

    elements: int
    dofs: int
    columns: int
    parts: int
    refinable: bool
    reference: bool = False  # whether it is also solved at one degree more
    sides: int = 0  # of each circle or sphere
    patches: Sequence[int] = ()  # each part's. Before format 4, parts were equal ranges of the elements
    counts: Sequence[int] = ()  # of each part's elements
    division: int | None = None  # a checksum of which part has each element, which the parts' outputs repeat

    @property
    def patch_of_each_part(self) -> tuple[int, ...]:
        return tuple(self.patches or range(self.parts))


@dataclass(frozen=True)
class Figures(_Record):
    """The figures of a finished step. docs/commands.md explains them."""

    step: int
    elements: int
    dofs: int
    refinable: bool
    eta: float
    oscillation: float
    l2_error: float | None
    h_h2: float | None
    change: float
    initial_energy: float
    iterations: int
    residual: float
    block_bytes: int
    seconds: float
    error: float | None = None
    range: float = 0.0  # of the temperature
    noise: float = 0.0  # the part of the error that is the integrals', which no cut lowers
    check: float | None = None  # the largest error that the independent check found, if the step has had it
    unchecked_error: float | None = None  # `error` as it was before that

    @property
    def estimate(self) -> float:
        """The estimate of the error in the energy norm."""
        return math.hypot(self.eta, self.oscillation)
