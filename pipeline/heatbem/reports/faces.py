"""A problem's faces as `heatbem show` presents them: each with its conditions, and a point that picks it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps

from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..problem.conditions import Condition
from ..problem.physics import Physics

BONDED, INSULATED = -2, -1
_GREYS = (0.35, 0.35, 0.35, 1.0), (0.85, 0.85, 0.85, 1.0)
_COLOURS = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)  # without its grey


class Face(NamedTuple):
    """An edge or a face as the user counts them, or a smooth patch of a mesh."""

    body: int
    number: int  # within its body
    facets: Array
    centre: Array
    normal: Array
    size: float
    near: Array | None  # a point of its free part, if it has one


class Faces:
    def __init__(self, physics: Physics):
        self.physics, self.geometry = physics, physics.geometry
        # For each facet: the number of its boundary entry or its contact, or else `BONDED` or `INSULATED`.
        self.entry = np.where(self.geometry.facing < 0, INSULATED, BONDED)
        for index, condition in enumerate(self.physics.boundary + self.physics.contacts):
            self.entry[condition.facets] = index
        self.face = np.unique(np.column_stack([self.geometry.body, self.geometry.faces]), axis=0, return_inverse=True)[
            1
        ].ravel()

    @cached_property
    def all(self) -> list[Face]:
        """By body and number. `face` (facet,) counts these."""
        geometry, (_, _, facet), corners = self.geometry, self.geometry.surface, self.geometry.surface.corners
        is_free = (geometry.facing < 0) & ~geometry.on_axis
        widths = simplices.measures(corners) / simplices.diameters(corners) ** (geometry.dim - 2)
        order = np.lexsort((-widths.astype(np.float32), ~is_free[facet], self.face[facet]))
        widest = order[np.unique(self.face[facet[order]], return_index=True)[1]]
        decimals = 5 - int(np.floor(np.log10(geometry.surface.size)))
        points = geometry.true_places(corners[widest].mean(axis=1), facet[widest]).round(decimals) + 0.0
        measured, faces = [member.measured(member.faces) for member in geometry.members], []
        members = np.split(np.argsort(self.face, kind="stable"), np.cumsum(np.bincount(self.face))[:-1])
        for facets, point in zip(members, points, strict=True):
            body = int(geometry.body[facets[0]])
            number = int(geometry.members[body].faces[geometry.origin[facets[0]]])
            centre, normal, size = (values[number] for values in measured[body])
            faces.append(Face(body, number, facets, centre, normal, size, point if is_free[facets].any() else None))
        return faces

    def noun(self, body: int) -> str:
        return "patch" if self.geometry.members[body].is_mesh else self.geometry.members[body].part

    def state(self, facet: int) -> str:
        if self.geometry.on_axis[facet]:
            return "on the axis"
        if self.geometry.facing[facet] >= 0:
            return f"touches {self.physics.bodies[self.geometry.facing[facet]].name}"
        return self.physics.boundary[self.entry[facet]].name if self.entry[facet] >= 0 else "insulated"

    @cached_property
    def labels(self) -> list[str]:
        """The label of each value of `entry`, taken as an index."""
        physics, labels = self.physics, [_described(own.name, own) for own in self.physics.boundary]
        for contact in physics.contacts:
            names = " and ".join(physics.bodies[body].name for body in np.unique(self.geometry.body[contact.facets]))
            labels.append(_described(f"between {names}", contact, convection="conductance"))
        return [*labels, "in perfect contact", "insulated"]

    @property
    def used(self) -> list[int]:
        """The values of `entry` that occur, in the order of their labels."""
        return sorted(set(self.entry[~self.geometry.on_axis].tolist()), key=lambda index: index % len(self.labels))

    @property
    def palette(self) -> Array:
        """The colour of each value of `entry`, taken as an index."""
        return np.concatenate([np.resize(_COLOURS, (len(self.labels) - 2, 4)), _GREYS])

    @property
    def body_colours(self) -> Array:
        return np.resize(np.delete(colormaps["Set3"](np.arange(12)), 8, axis=0), (len(self.physics.bodies), 4))


def _described(name: str, condition: Condition, **renamed: str) -> str:
    texts = {datum.key(renamed.get(key, key)): datum.text for key, datum in condition.data.items()}
    return f"{name}: " + ", ".join(f"{key} = {text[:40]}{'…' * (len(text) > 40)}" for key, text in texts.items())


def as_list(point: Array) -> str:
    """Return a point as a problem file takes it."""
    return "[" + ", ".join(f"{value:.12g}" for value in point) + "]"
