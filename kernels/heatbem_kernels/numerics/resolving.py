"""Halving boxes until a function is resolved on each, also where its samples show nothing.

A box lies in the unit cube of its *owner*: an element of the boundary, or a cell of the volume.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .arrays import Array, expand

_POINTS = 200_000  # evaluated at once
_FEW_POINTS = 10_000  # for so few, a round costs more than its points, and boxes are cut in four
_SHOWN = 20  # a jump is at most so many times the tail that it makes
_NEGLIGIBLE, _DOUBTFUL = 1e-4, 1e-2  # shares of the temperature that something hidden could make
_DOUBTFUL_HEAT = 0.05
FINEST = 1e-10
"""Of the body's size or of the time span: below it, nothing is searched for."""


class Boxes(NamedTuple):
    owner: Array
    low: Array  # (box, axis)
    size: Array

    @staticmethod
    def whole(owners: int, axes: int) -> "Boxes":
        return Boxes(np.arange(owners), np.zeros((owners, axes)), np.ones((owners, axes)))

    def of(self, boxes: Array | slice) -> "Boxes":
        return Boxes(*(field[boxes] for field in self))

    def divided(self, counts: Array) -> "Boxes":
        """Divide each box into `counts` (box, axis) equal parts, which follow each other."""
        counts = np.maximum(np.ceil(counts - 1e-9), 1).astype(np.int64)
        box, index = expand(np.zeros(len(counts), np.int64), counts.prod(axis=1))
        strides, size = np.cumprod(counts, axis=1) // counts, (self.size / counts)[box]
        return Boxes(self.owner[box], self.low[box] + index[:, None] // strides[box] % counts[box] * size, size)

    def inner(self, round_off: Array | float) -> "Boxes":
        """Return the boxes without their rims, on which data may jump or be undefined."""
        rim = np.minimum(np.maximum(1e-9 * self.size, round_off), self.size / 4)
        return Boxes(self.owner, self.low + rim, self.size - 2 * rim)


class Look(NamedTuple):
    """What a function shows on some boxes."""

    tails: Array  # (box, axis) how far its samples are from a lower degree
    hidden: Array  # (box, axis) how far it may jump or peak between them
    masses: Array  # (box,) the integral of its magnitude, over the owner's measure
    samples: Any  # a named tuple of arrays (box, ...), for the caller


def tails(values: Array, nodes: list[Array]) -> Array:
    """Return (box, axis): the largest Legendre coefficient of the two top degrees, from values at these nodes."""
    found, values = np.zeros((len(values), len(nodes))), values.reshape(len(values), *map(len, nodes))
    for axis in (axis for axis, at in enumerate(nodes) if len(at) > 2):
        top = np.linalg.inv(legendre.legvander(2 * nodes[axis] - 1, len(nodes[axis]) - 1))[-2:]
        found[:, axis] = abs(np.tensordot(values, top, axes=(axis + 1, 1))).max(axis=tuple(range(1, values.ndim)))
    return found


@dataclass
class Search:
    look: Callable[[Boxes], Look]
    points: int  # that a look spends on one box
    measures: Array  # (owner,)
    extents: Array  # (owner, axis) as shares of the body's size or of the time span
    tolerance: float  # of a box's integral, relative to its owner's or to a typical one
    budget: int  # of points, beyond the first look
    weight: float = 0.25  # of what is hidden, against a tail
    typical: float = 0.0  # the function's magnitude, if more is known than the owners show
    # Of a box: the temperature that the function makes there, over its value. Without it, only integrals count.
    potency: Callable[[Boxes], Array] | None = None
    unsure: bool = False  # afterwards: whether something that matters may have been missed

    def resolved(self, boxes: Boxes) -> Iterator[tuple[Boxes, Look]]:
        """Yield batches of final boxes, which cover the given ones."""
        settled, shown = np.zeros(len(self.measures)), np.zeros(len(self.measures))
        budget, chunk = self.budget // self.points, max(_POINTS // self.points, 1)
        was_blind, blind_heat = np.ones(len(boxes.owner), bool), 0.0
        while len(owner := boxes.owner):
            batches = [slice(first, first + chunk) for first in range(0, len(owner), chunk)]
            looks = [self.look(boxes.of(batch)) for batch in batches]
            tail, hidden, masses = (np.concatenate([look[field] for look in looks]) for field in range(3))
            np.maximum.at(shown, owner, tail.max(axis=1))
            means = settled + np.bincount(owner, masses, len(settled))
            scale = np.maximum(means, max(means @ self.measures / self.measures.sum(), self.typical))[owner]

            urgency, axis, surprise = self._needs(boxes, tail, hidden, shown[owner], scale)
            wanted = np.flatnonzero(urgency > 0)
            rough = np.sort(wanted[np.argsort(-urgency[wanted], kind="stable")[: budget // 8]])
            done = np.ones(len(owner), bool)
            done[rough] = False
            for batch, look in zip(batches, looks, strict=True):
                yield _kept(boxes.of(batch), look, done[batch])
            settled += np.bincount(owner[done], masses[done], len(settled))

            # A box that clips a jump's corner shows nothing, but the box before it did. A pole is no pulse.
            most = hidden.max(axis=1)
            blind = (most > _SHOWN * tail.max(axis=1)) & (most < 1e100)
            left = np.flatnonzero(done & blind & was_blind)
            blind_heat += most[left] * boxes.size[left].prod(axis=1) @ self.measures[owner[left]]
            self.unsure |= bool((surprise[left] > _DOUBTFUL * scale[left]).any())

            parts = 4 if len(rough) * self.points < _FEW_POINTS else 2
            boxes = boxes.of(rough).divided(1 + (parts - 1) * np.eye(tail.shape[1])[axis[rough]])
            was_blind, budget = np.repeat(blind[rough], parts), max(budget - parts * len(rough), 0)
        self.unsure |= bool(
            blind_heat > _DOUBTFUL_HEAT * max(settled @ self.measures, self.typical * self.measures.sum())
        )

    def _needs(self, boxes: Boxes, tail: Array, hidden: Array, shown: Array, scale: Array) -> tuple[Array, ...]:
        """Return how urgent a cut of each box is, if at all, and its axis.

        Also returns the temperature of what the box's owner has shown nothing like.
        """
        tail = tail * (np.take_along_axis(boxes.size, tail.argmax(axis=1)[:, None], axis=1) > 2.0**-28)
        is_finest = boxes.size * self.extents[boxes.owner] < FINEST
        hidden = hidden * ~(is_finest & (hidden >= hidden.max(axis=1, keepdims=True) / 4)).any(axis=1)[:, None]
        seen, most = tail.max(axis=1), hidden.max(axis=1)
        surprise = (most > _SHOWN * shown) * most * self.potency(boxes) if self.potency else 0 * most
        surprising = surprise > _NEGLIGIBLE * scale
        urgency = np.maximum(seen, self.weight * most) * boxes.size.prod(axis=1) - self.tolerance * scale
        # Of two switches in one box, neither may wait for the other to be resolved.
        for_hidden = (hidden * np.sqrt(boxes.size) * ~is_finest).argmax(axis=1)
        axis = np.where(surprising | (self.weight * most > seen), for_hidden, tail.argmax(axis=1))
        return np.where(surprising, np.maximum(urgency, surprise), urgency), axis, surprise


def _kept(boxes: Boxes, look: Look, keep: Array) -> tuple[Boxes, Look]:
    if keep.all():
        return boxes, look
    samples = type(look.samples)(*(field[keep] for field in look.samples))
    return boxes.of(keep), Look(look.tails[keep], look.hidden[keep], look.masses[keep], samples)
