"""Circles, arcs and spheres, and the facets that stand for them. Those enclose the same area or volume."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from ..numerics import simplices
from ..numerics.arrays import Array
from .surface import Surface, weld

FULL = 2 * np.pi
FADED = 1e-6  # a share of the ripple at which a point no longer notices single facets
_ENTRIES = 5_000_000  # pairs of a point and a facet that are held at a time


def circle(sides: int) -> Array:
    """Return the vertices of the polygon that stands for the unit circle."""
    angles = 2 * np.pi * np.arange(sides) / sides
    return np.column_stack([np.cos(angles), np.sin(angles)]) / np.sqrt(np.sinc(2 / sides))


def sphere(sides: int) -> tuple[Array, Array]:
    """Return vertices and triangles for the unit sphere, with about so many edges around it. Most have 119 images."""
    golden, cuts = (1 + np.sqrt(5)) / 2, -(-sides // 6)
    corners = np.array(
        [np.roll([0, a, b * golden], k) for a, b in itertools.product((-1, 1), repeat=2) for k in range(3)]
    )
    weights = np.array([(i, j, cuts - i - j) for i in range(cuts + 1) for j in range(cuts + 1 - i)]) / cuts
    # Equal angles, not equal chords, keep the triangles of one size.
    points = (np.sin(weights * np.arctan(2)) @ corners[ConvexHull(corners).simplices]).reshape(-1, 3)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    hull = ConvexHull(points := points[np.unique(weld(points))])
    return points * (4 * np.pi / 3 / hull.volume) ** (1 / 3), hull.simplices.astype(np.int64)


class Round(NamedTuple):
    """A circle or an arc, the cylinder over one, or a sphere: it is round in the first len(centre) coordinates."""

    centre: Array
    radius: float
    facets: Array
    planes: Array  # (simplex, k): n / (n · x), from the centre
    side: float  # 1 if the solved region is within it, or -1
    angle: float  # half of what an edge spans
    # Of an arc: the direction of its middle, the angle that it spans, and how far the curve that it stands for may be.
    middle: float = 0.0
    turn: float = FULL
    deviation: float = 0.0

    @staticmethod
    def of(surface: Surface, centre: Array, radius: float, facets: Array) -> "Round":
        corners, k = surface.corners[np.isin(surface.facet, facets)], len(centre)
        normals, arms = simplices.normals(corners)[:, :k], corners[..., :k] - centre
        offsets = (normals * arms[:, 0]).sum(axis=1)
        angle = np.linalg.norm(arms - np.roll(arms, 1, axis=1), axis=2).max() / (2 * radius)
        return Round(centre, radius, facets, normals / offsets[:, None], float(np.sign(offsets[0])), float(angle))

    def polar(self, points: Array) -> tuple[Array, Array]:
        """Return distances (..., 1) from the centre or the axis, and directions (..., d)."""
        arms = np.zeros(points.shape)
        arms[..., : len(self.centre)] = points[..., : len(self.centre)] - self.centre
        distances = np.linalg.norm(arms, axis=-1, keepdims=True)
        return distances, arms / np.maximum(distances, 1e-300)

    def beyond_ends(self, points: Array) -> Array:
        """Return (..., 1): the angle by which points lie beyond the ends of an arc."""
        if self.turn == FULL:
            return np.zeros((*points.shape[:-1], 1))
        turned = (points[..., :2] - self.centre) @ [1, 1j] * np.exp(-1j * self.middle)
        return np.maximum(abs(np.angle(turned)) - self.turn / 2, 0)[..., None]

    def gaps(self, points: Array) -> Array:
        """Return (..., 1): the distances of points from it."""
        distances = self.polar(points)[0]
        along = 2 * np.sqrt(distances * self.radius) * np.sin(self.beyond_ends(points) / 2)
        return np.hypot(distances - self.radius, along)

    def stretch(self, surface: Surface) -> float:
        """Return the shape's true area over that of its facets."""
        measures = simplices.measures(surface.corners[np.isin(surface.facet, self.facets)])
        # Both enclose the same volume, which is the sum of the cones to the centre.
        return float(measures @ (1 / np.linalg.norm(self.planes, axis=1)) / self.radius / measures.sum())

    def reaches(self, directions: Array) -> Array:
        """Return (n, 1): the distances from the centre or the axis to the facets, in these directions (n, d)."""
        chunks = np.array_split(directions[:, : len(self.centre)], len(directions) * len(self.planes) // _ENTRIES + 1)
        return 1 / np.concatenate([(chunk @ self.planes.T).max(axis=1, initial=1e-300) for chunk in chunks])[:, None]

    def ripple(self, points: Array) -> Array:
        """Return (point,): the share of what single facets do to the temperature that is left at these points."""
        return np.exp(-np.pi * self.gaps(points)[:, 0] / (self.radius * self.angle))


def onto_facets(rounds: list[Round], points: Array, gaps: Array) -> Array:
    """Return points (n, d) of the true shape, moved so that they keep their depth below the facets.

    They have these `gaps` to the flat walls, which stay where they are. The nearest wall has the most say.
    """
    shifts, weights = np.zeros(points.shape), 1 / (gaps[:, None] + 1e-15 * rounds[0].radius) ** 2 + 1e-300
    for shape in rounds:
        ripple = shape.ripple(points)
        near = np.flatnonzero(ripple > FADED)
        (distances, directions), heights = shape.polar(points[near]), shape.gaps(points[near])
        reaches, is_on = shape.reaches(directions), heights <= shape.deviation
        weight = 1 / (heights * ~is_on + 1e-15 * shape.radius) ** 2
        shift = np.where(is_on, reaches - distances, (reaches - shape.radius) * ripple[near, None])
        is_beside = (distances > 0) & (shape.beyond_ends(points[near]) == 0)
        shifts[near] += weight * np.where(is_beside, shift, 0) * directions
        weights[near] += weight
    return points + shifts / weights


def within(rounds: list[Round], points: Array) -> Array:
    """Return points (..., d) of the faceted region, with those that are beyond the true shape moved just inside it."""
    for shape in rounds:
        distances, directions = shape.polar(points)
        beyond = shape.side * (distances - shape.radius * (1 - shape.side * 1e-14))
        is_beyond = (beyond > 0) & (beyond < shape.radius * shape.angle**2) & (shape.beyond_ends(points) == 0)
        points = points - shape.side * beyond * is_beyond * directions
    return points
