"""A step's surface mesh: a coarse one that bisection refines, with strips along the ridges where it is singular."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.refinement import closed
from heatbem_kernels.geometry import triangulation
from heatbem_kernels.geometry.faces import remeshed
from heatbem_kernels.geometry.strips import RATIO, SHARP, Plane, cut_along, folds, rims_of, turning, with_strips
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, flags, label_rows

from ..engine.faceting import carried_over
from .scheme import FrequencyModel

_MOST_SWITCHES = 200  # of the data along an outline, at which the first mesh is cut
_GAIN_OF_A_LAYER = 4.0  # by which one more strip divides the error at a ridge
_MOST_LAYERS, _MOST_BISECTIONS = {2: 5, 3: 2}, {2: 3, 3: 4}  # in one step, by the dimension
_BEFORE_TURNS = 2  # so many layers come before a bisection at a corner between ridges
_NARROW = 0.1  # a facet's width over its length
_NARROWEST = {2: 1e-8, 3: 1e-5}  # strip, in a geometry of size one


class Ridges(NamedTuple):
    rims: Array  # (n, d - 1) vertices
    is_strong: Array  # (n,) whether the flux is singular there, or jumps. The first mesh has strips along those


def _surface_of(mesh: Mesh) -> Surface:
    return Surface(mesh.forest.vertices, mesh.forest.simplices[mesh.simplex], mesh.facets)


def _is_narrow(surface: Surface) -> Array:
    """Return (facet,): whether it is far narrower than it is long."""
    lengths = np.zeros(surface.facet.max() + 1)
    np.maximum.at(lengths, surface.facet, simplices.diameters(surface.corners))
    return np.bincount(surface.facet, simplices.measures(surface.corners)) < _NARROW * lengths**2


def _bisected(mesh: Mesh, counts: Array) -> Mesh:
    """Bisect each element so many times, and close the mesh.

    Each round begins a new forest, and so cuts the longest edges. A needle then gets shorter, and not thinner.
    """
    largest = simplices.measures(mesh.corners) * 0.5**counts * (1 + 1e-6)
    while (is_cut := simplices.measures(mesh.corners) > largest).any():
        finer = closed(mesh.bisected(np.zeros(len(mesh), np.int64), is_cut)[0], False)
        largest = largest[np.argsort(mesh.simplex)][finer.forest.roots[finer.simplex]]
        mesh = _as_roots(finer)
        largest = largest[mesh.simplex]
    return mesh


def _as_roots(mesh: Mesh) -> Mesh:
    return Mesh.tensor(*_surface_of(mesh), mesh.breaks, mesh.media)


@dataclass(frozen=True)
class Grading:
    model: FrequencyModel
    coarse: Mesh
    layers: Array  # (vertex,) of strips, if it is on a ridge

    @staticmethod
    def first(model: FrequencyModel, planes: Sequence[Plane] = ()) -> "Grading":
        """Return the first grading, cut where the data jump and by further `planes`."""
        surface, h_x = model.cut_at_switches(_MOST_SWITCHES), model.method.h_x
        if h_x or not model.physics.geometry.stand_in:  # a stand-in is a mesh already
            widths = [triangulation.coarsest_width(solid.surface, solid.exterior) for solid in model.solids]
            finest = np.inf if h_x else triangulation.finest_cut(surface)
            surface = remeshed(
                surface, h_x / model.length if h_x else max(widths), model.physics.geometry.kinds, finest
            )
        coarse = Mesh.tensor(
            *cut_along(surface, [*model.jump_planes, *planes]), np.array([0, model.end_time]), model.media
        )
        plain = Grading(model, coarse, np.zeros(len(coarse.forest.vertices), np.int64))._with_corners_cut()
        strong = flags(plain.ridges.rims[plain.ridges.is_strong].ravel(), len(plain.layers))
        return replace(plain, layers=strong * (2 if coarse.dim == 2 else 1))

    def _with_corners_cut(self) -> "Grading":
        """Bisect the triangles that lie between two strong ridges, since strips would leave most of those whole."""
        rims, ridges = rims_of(self._surface.simplices), self.ridges.rims[self.ridges.is_strong]
        label = label_rows(np.concatenate([ridges, rims]))[1]
        counts = np.isin(label[len(ridges) :], label[: len(ridges)]).reshape(len(self.coarse), -1).sum(axis=1)
        is_cut = (counts > 1) & (self.coarse.dim == 3)
        return self._on(self.model, _bisected(self.coarse, 1 * is_cut))

    @property
    def _surface(self) -> Surface:
        return _surface_of(self.coarse)

    @cached_property
    def ridges(self) -> Ridges:
        """The re-entrant edges, and those at which a condition or a contact ends or a load jumps, unless convex.

        Strips cost little in the plane, so there every corner is a ridge.
        """
        model, mesh, d = self.model, self.coarse, self.coarse.dim
        (beyond, angles), entry = folds(self._surface, mesh.bodies), np.full(len(model.conductivities), -1)
        for number, own in enumerate(model.physics.boundary):
            entry[own.facets] = number
        facing, is_fixed = model.physics.geometry.facing, model.flagged("temperature")
        here, there = mesh.facets.repeat(d), mesh.facets[beyond]
        changes, is_held = (entry[here] != entry[there]) | (facing[here] != facing[there]), is_fixed | (facing >= 0)
        is_strong = (is_held[here] | is_held[there]) & ((angles > SHARP) | changes & (angles > -SHARP))
        is_strong |= changes & (is_held[here] & is_held[there])
        rims = rims_of(self._surface.simplices)
        for plane in model.jump_planes:
            is_strong |= plane.holds(mesh.forest.vertices[rims]).all(axis=1) & np.isin([here, there], plane.facets).all(
                axis=0
            )
        is_ridge = is_strong | (angles > SHARP) | changes & ((angles > -SHARP) | is_held[here] | is_held[there])
        if d == 2:
            added = np.arange(len(model.surface.vertices), len(model.cut_at_switches(_MOST_SWITCHES).vertices))
            is_ridge |= (abs(angles) > SHARP) | changes | np.isin(rims[:, 0], added)
        else:  # a thin plate that ends at a ridge feels it on its other face too
            on_strong = np.isin(rims, rims[is_strong])
            is_beside = (_is_narrow(model.surface) & flags(here[on_strong.all(axis=1)], len(entry)))[here]
            is_ridge |= is_beside & (angles < -SHARP) & ~on_strong.any(axis=1)
        first, label = label_rows(rims[is_ridge]) if is_ridge.any() else (here[:0], here[:0])
        return Ridges(rims[is_ridge][first], np.bincount(label, is_strong[is_ridge]) > 0)

    @cached_property
    def _on_ridge(self) -> Array:
        return flags(self.ridges.rims.ravel(), len(self.layers))

    @cached_property
    def _cut(self) -> tuple[Mesh, Array]:
        surface, origin = with_strips(self._surface, self.ridges.rims, self.layers * self._on_ridge)
        mesh = Mesh.tensor(*surface, self.coarse.breaks, self.coarse.media)
        return mesh, origin[mesh.simplex]

    @property
    def mesh(self) -> Mesh:
        """The mesh with its strips."""
        return self._cut[0]

    @cached_property
    def _touches(self) -> tuple[Array, Array]:
        """The pairs of an element and a vertex of a ridge that is one of its corners."""
        ends = self.mesh.forest.simplices[self.mesh.simplex]
        element, corner = np.nonzero(np.pad(self._on_ridge, (0, len(self.mesh.forest.vertices)))[ends])
        return element, ends[element, corner]

    @property
    def is_singular(self) -> Array:
        """(element,): whether it touches a ridge, other than a convex corner."""
        element, vertex = self._touches
        if self.mesh.dim == 2:
            is_convex = np.ones(len(self.layers), bool)
            is_convex[rims_of(self._surface.simplices)[folds(self._surface, self.coarse.bodies)[1] > -SHARP]] = False
            is_convex[self.ridges.rims[self.ridges.is_strong]] = False
            element = element[~is_convex[vertex]]
        return flags(element, len(self.mesh))

    def cuts(self, excess: Array) -> tuple[Array, Array]:
        """Return the further layers (vertex,) and bisections (coarse element,) that divide errors by their `excess`.

        An element at a ridge gets thinner strips, unless the rest of its coarse element has even more error. Then the
        ridge is not to blame. It is bisected in that case, and as long as it has no strip yet.
        """
        (element, vertex), (mesh, origin), d = self._touches, self._cut, self.mesh.dim
        halvings, of_rest = np.log2(np.maximum(excess, 1)), np.zeros(len(self.coarse))
        is_inner = flags(element[self.layers[vertex] > 0], len(mesh))
        np.maximum.at(of_rest, origin[~is_inner], halvings[~is_inner] * (d == 3))
        deeper, most = np.zeros(len(self.layers), np.int64), _MOST_LAYERS[d]
        wanted = np.minimum(np.ceil(halvings / np.log2(_GAIN_OF_A_LAYER)), most) * (halvings >= of_rest[origin])
        widths = self.coarse.diameters[origin[element]] * RATIO ** self.layers[vertex]
        room = np.maximum(np.log(_NARROWEST[d] / widths) // np.log(RATIO), 0)
        np.maximum.at(deeper, vertex, np.minimum(wanted[element], room).astype(np.int64))
        if d == 3:  # where ridges turn, the solution is not smooth along them either
            is_turn = turning(self.coarse.forest.vertices, self.ridges.rims) & (self.layers >= _BEFORE_TURNS)
            is_inner[element[is_turn[vertex]]] = False
        counts = np.minimum(np.ceil(halvings * (d - 1) / (self.model.degree + 0.5)), _MOST_BISECTIONS[d]) * ~is_inner
        bisections = np.zeros(len(self.coarse), np.int64)
        np.maximum.at(bisections, origin, counts.astype(np.int64))
        return deeper, np.minimum(bisections, self.coarse.spare_cuts()[:, 1])

    def refined(self, excess: Array) -> "Grading":
        deeper, bisections = self.cuts(excess)
        return replace(self, layers=self.layers + deeper)._on(self.model, _bisected(self.coarse, bisections))

    def cut_anew(self, planes: list[Plane]) -> "Grading":
        """Return the first mesh cut by these planes, with the strips of this grading."""
        return self._on(self.model, Grading.first(self.model, planes).coarse)

    def carried_to(self, model: FrequencyModel) -> "Grading":
        """Return a grading of a model with other facets, which is as fine as this one."""
        known = len(Grading.first(self.model).coarse.forest.vertices)
        was_cut = self._surface.simplices.max(axis=1) >= known if self.coarse.dim == 3 else None
        coarse = carried_over(self.coarse, self.model, Grading.first(model).coarse, model, was_cut)
        return self._on(model, _as_roots(closed(coarse, False)))

    def _on(self, model: FrequencyModel, coarse: Mesh) -> "Grading":
        """Return the grading of another coarse mesh. Each vertex has the layers of the nearest one on a ridge here."""
        if not self._on_ridge.any():
            return Grading(model, coarse, np.zeros(len(coarse.forest.vertices), np.int64))
        known = self.model.unscaled(self.coarse.forest.vertices[self._on_ridge])
        distances, nearest = cKDTree(known).query(model.unscaled(coarse.forest.vertices), [1, 2])
        is_tied = distances <= distances[:, :1] * (1 + 1e-6)  # a midpoint has the more of its two ends
        return Grading(model, coarse, (np.append(self.layers[self._on_ridge], 0)[nearest] * is_tied).max(axis=1))
