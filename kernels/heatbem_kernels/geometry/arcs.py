"""Lines and circular arcs in the plane, of which a drawing's outlines are made, and the facets that stand for them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array
from .rounds import FULL, circle
from .triangulation import parts

_STRAIGHT = 1e-5  # radians: an arc that turns less is a line
_AT_END = 1e-7  # of an arc: a cut so near its end is left out


class Arc(NamedTuple):
    start: complex
    end: complex
    turn: float = 0.0  # anticlockwise. It is zero for a line, and `FULL` for a circle
    centre: complex = 0j
    deviation: float = 0.0  # how far the curve that it stands for may be from it
    number: int = 0  # of the edge that it is part of

    @staticmethod
    def between(start: complex, end: complex, turn: float, deviation: float = 0.0, number: int = 0) -> "Arc":
        if abs(turn) < _STRAIGHT:
            return Arc(start, end, number=number)
        return Arc(start, end, turn, (start + end) / 2 + 0.5j * (end - start) / np.tan(turn / 2), deviation, number)

    @staticmethod
    def circle(centre: complex, radius: float, number: int = 0) -> "Arc":
        return Arc(centre + radius, centre + radius, FULL, centre, number=number)

    @property
    def radius(self) -> float:
        return abs(self.start - self.centre)

    @property
    def length(self) -> float:
        return self.radius * abs(self.turn) if self.turn else abs(self.end - self.start)

    def at(self, shares: Array | float) -> Array:
        """Return the points at these shares of its length."""
        if not self.turn:
            return self.start + np.multiply(shares, self.end - self.start)
        return self.centre + (self.start - self.centre) * np.exp(1j * self.turn * np.asarray(shares))

    def shares(self, points: Array) -> Array:
        """Return the shares of its length at which it is nearest to these points."""
        if not self.turn:
            return ((points - self.start) / (self.end - self.start)).real.clip(0, 1)
        return (0.5 + np.angle((points - self.centre) / (self.at(0.5) - self.centre)) / self.turn).clip(0, 1)

    def cut_at(self, points: Array) -> list["Arc"]:
        """Return its parts between these points of it. A circle is cut at two or more, or else not at all."""
        if self.turn == FULL and len(points) > 1:
            return self._replace(start=points[0], end=points[0], turn=FULL * (1 - 1e-15)).cut_at(points[1:])
        shares, first = np.unique(self.shares(points).round(9), return_index=True)
        inner = first[(abs(shares - 0.5) < 0.5 - _AT_END) & (self.turn != FULL)]
        stops = zip([self.start, *points[inner], self.end], [0, *self.shares(points[inner]), 1], strict=True)
        pieces = [(start, end, self.turn * (later - share)) for (start, share), (end, later) in pairwise(stops)]
        return [Arc.between(*piece, self.deviation, self.number) for piece in pieces] if len(inner) else [self]

    def cut_by(self, boxes: Array) -> list["Arc"]:
        """Return its parts between the places where it enters or leaves one of the boxes (box, 2, 2)."""
        if not self.turn:
            return [self]
        centre = np.array([self.centre.real, self.centre.imag])
        heights = ((boxes - centre) / self.radius).clip(-1, 1)
        angles = np.array([sign * np.arccos(heights) for sign in (-1, 1)]) + [0, np.pi / 2]
        points = centre + self.radius * np.stack([np.cos(angles), np.sin(angles)], axis=-1)  # (2, box, 2, 2, 2)
        low, high = boxes[:, 0, None, None] - 1e-9 * self.radius, boxes[:, 1, None, None] + 1e-9 * self.radius
        crosses = ((low <= points) & (points <= high)).all(axis=-1) & (abs(heights) < 1 - 1e-9)
        return self.cut_at(points[crosses] @ [1, 1j])

    def facets(self, sides: int, size: float) -> tuple[Array, float]:
        """Return the vertices of its facets from its start to its end, and half the angle that a facet spans.

        They are as close to it as so many `sides` are to a circle of its radius, or of this `size` if that is less.
        The ends lie on the arc, and the other vertices stand out so that the area is kept. The first and the last
        facet are shorter by √2, so that each facet keeps the area beside it.
        """
        if not self.turn:
            return np.array([self.start, self.end]), 0.0
        if self.turn == FULL:
            return self.centre + self.radius * np.append(own := circle(sides) @ [1, 1j], own[0]), np.pi / sides
        widest = FULL / sides * np.sqrt(min(size / self.radius, 1))
        inner = int(parts(max(abs(self.turn) - (np.sqrt(2) - 1) * widest, 0), widest)) - 1
        step = abs(self.turn) / (inner + np.sqrt(2))
        a, b = inner * np.sin(step), 2 * np.sin(step / np.sqrt(2))
        outward = 2 * abs(self.turn) / (b + np.sqrt(b * b + 4 * a * abs(self.turn)))  # a r² + b r is the turn
        points = self.at((np.arange(inner + 1) + 1 / np.sqrt(2)) * step / abs(self.turn))
        angle = np.sqrt(step**2 / 4 + 6 * self.deviation / self.radius)  # a probe may be moved by the deviation too
        return np.array([self.start, *self.centre + outward * (points - self.centre), self.end]), float(angle)


def fitted(samples: Array, tolerance: float) -> list[Arc]:
    """Return arcs that pass within the `tolerance` of 2ᵏ + 1 points along a smooth curve."""
    start, middle, end = samples[[0, len(samples) // 2, -1]]
    if len(samples) == 2 or abs(samples - start).max() <= tolerance:
        return [Arc(start, end)]
    if min(abs(middle - start), abs(end - middle), abs(end - start)) > 0:
        arc = Arc.between(start, end, 2 * np.angle((end - middle) / (middle - start)))
        deviation = float(abs(arc.at(arc.shares(samples)) - samples).max())
        if deviation <= tolerance * (1 if arc.turn else 0.01) and abs(arc.turn) < 1.1 * np.pi:
            return [arc._replace(deviation=1.1 * deviation * bool(arc.turn))]  # it is a little more between samples
    return fitted(samples[: len(samples) // 2 + 1], tolerance) + fitted(samples[len(samples) // 2 :], tolerance)
