"""A step's surface mesh: a coarse one that bisection refines, with strips along the ridges where it is singular."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.geometry import triangulation
from heatbem_kernels.geometry.faces import remeshed
from heatbem_kernels.geometry.strips import (
    NARROW,
    RATIO,
    SHARP,
    Plane,
    cut_along,
    edges_of,
    folds,
    reaches,
    rims_of,
    turning,
    with_strips,
)
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics.arrays import Array, flags, label_rows

from ..engine.faceting import coarser_than
from .bisection import bisected, matched_across_walls, shortened_beside, surface_of
from .ridges import MOST_SWITCHES, Ridges, ridges_of
from .scheme import FrequencyModel

_GAIN_OF_A_LAYER = 4.0  # by which one more strip divides the error at a ridge
_MOST_LAYERS, _MOST_BISECTIONS = {2: 5, 3: 2}, {2: 3, 3: 4}  # in one step, by the dimension
_AT_A_CORNER, _AT_AN_ASKED_CORNER = 3, 2  # the most layers where ridges turn; fewer for an accuracy everywhere
_NEARLY = 0.1  # of a layer: so two bisections of an edge are worth one
_NARROWEST = {2: 1e-8, 3: 1e-5}  # strip, in a geometry of size one


@dataclass(frozen=True)
class Grading:
    model: FrequencyModel
    coarse: Mesh
    layers: Array  # (vertex,) of strips, if it is on a ridge

    @staticmethod
    def first(model: FrequencyModel, planes: Sequence[Plane] = ()) -> "Grading":
        """Return the first grading, cut where the data jump and by further `planes`."""
        surface, h_x = model.cut_at_switches(MOST_SWITCHES), model.method.h_x
        if h_x or not model.physics.geometry.stand_in:  # a stand-in is a mesh already
            widths = [triangulation.coarsest_width(solid.surface, solid.exterior) for solid in model.solids]
            finest = np.inf if h_x else triangulation.finest_cut(surface)
            surface = remeshed(
                surface, h_x / model.length if h_x else max(widths), model.physics.geometry.kinds, finest
            )
        coarse = Mesh.tensor(
            *cut_along(surface, [*model.jump_planes, *planes]), np.array([0, model.end_time]), model.media
        )
        plain = Grading(model, coarse, np.zeros(len(coarse.forest.vertices), np.int64))._prepared()
        (rims, is_strong, is_change, is_far_rim), count = plain.ridges, len(plain.layers)
        layers = 1 * flags(rims[is_strong | is_far_rim].ravel(), count)
        # Strips cost little in the plane. Without any, no degree shows what a change does within a thin layer.
        return replace(plain, layers=layers + flags(rims[is_strong | is_change].ravel(), count) * (coarse.dim == 2))

    def _prepared(self) -> "Grading":
        """Bisect the triangles that lie between two strong ridges, since strips would leave most of those whole.

        Then match the far side of each thin wall to the elements at which a condition changes.
        """
        cut = bisected(self.coarse, 1 * self._lies_between(self.ridges.rims[self.ridges.is_strong]))
        ends = self.ridges.rims[self.ridges.is_change]
        beside = cut[np.flatnonzero(np.isin(surface_of(cut).simplices, ends).any(axis=1))]
        return self._on(self.model, matched_across_walls(cut, beside) if len(beside) else cut)

    def _lies_between(self, ridges: Array) -> Array:
        """Return (coarse element,): whether it is a triangle with two of these ridges for its sides."""
        label = label_rows(np.concatenate([ridges, rims_of(self._surface.simplices)]))[1]
        counts = np.isin(label[len(ridges) :], label[: len(ridges)]).reshape(len(self.coarse), -1).sum(axis=1)
        return (counts > 1) & (self.coarse.dim == 3)

    @property
    def _surface(self) -> Surface:
        return surface_of(self.coarse)

    @cached_property
    def ridges(self) -> Ridges:
        return ridges_of(self.model, self._surface)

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
            is_convex[
                rims_of(self._surface.simplices)[
                    folds(self._surface, self.coarse.bodies, self.model.frames)[1] > -SHARP
                ]
            ] = False
            is_convex[self.ridges.rims[self.ridges.is_strong]] = False
            element = element[~is_convex[vertex]]
        return flags(element, len(self.mesh))

    @property
    def is_uneven(self) -> Array:
        """(element,): whether it touches a strong ridge with room for more layers, where its width sets its error."""
        element, vertex = self._touches
        is_strong = np.isin(vertex, self.ridges.rims[self.ridges.is_strong])
        return flags(element[is_strong & (self._room[vertex] >= 1)], len(self.mesh))

    def cuts(self, excess: Array, is_lengthwise: Array | bool) -> tuple[Array, Array]:
        """Return the further layers (vertex,) and bisections (coarse element,) that divide errors by their `excess`.

        An element at a ridge gets thinner strips, unless the rest of its coarse element has even more error. Then the
        ridge is not to blame. It is bisected in that case, and as far as its first strip does not suffice. No layer
        lowers an error that `is_lengthwise`, so two bisections halve such a strip.
        """
        (element, vertex), (mesh, origin), d = self._touches, self._cut, self.mesh.dim
        halvings, of_rest = np.log2(np.maximum(excess, 1)), np.zeros(len(self.coarse))
        is_inner, of_a_layer = flags(element[self.layers[vertex] > 0], len(mesh)), np.log2(_GAIN_OF_A_LAYER)
        np.maximum.at(of_rest, origin[~is_inner], halvings[~is_inner] * (d == 3))
        is_along = is_inner & is_lengthwise & (halvings > 0)
        wanted = np.ceil(halvings / of_a_layer) * ~is_along * (halvings >= of_rest[origin])
        if d == 3:
            is_first = flags(element, len(mesh)) & ~is_inner & (halvings > 0)
            wanted[is_first] = np.minimum(wanted[is_first], 1)
            halvings[is_first] = np.maximum(halvings[is_first] - of_a_layer, 1e-9)
            is_inner &= ~self._lies_between(self.ridges.rims)[origin]  # no strip cuts the angle between those
        counts = np.minimum(np.ceil(halvings * (d - 1) / (self.model.degree + 0.5)), _MOST_BISECTIONS[d]) * ~is_inner
        counts = np.maximum(counts, 2 * is_along)
        bisections = np.zeros(len(self.coarse), np.int64)
        np.maximum.at(bisections, origin, counts.astype(np.int64))
        return self._deeper(wanted), np.minimum(bisections, self.coarse.spare_cuts()[:, 1])

    @property
    def _room(self) -> Array:
        """(vertex,): how many further layers give the narrowest strips."""
        return np.log(_NARROWEST[self.coarse.dim]) / np.log(RATIO) - self._depths - self.layers

    def _deeper(self, wanted: Array) -> Array:
        """Return (vertex,): the layers that cut each element at a ridge as often as is `wanted`, if one step may."""
        (element, vertex), mesh, d = self._touches, self.mesh, self.mesh.dim
        ends, widest = surface_of(mesh).simplices[element].ravel(), np.zeros(len(self.layers))
        widths = reaches(mesh.forest.vertices, self.ridges.rims, vertex.repeat(d), ends).reshape(-1, d).max(axis=1)
        np.maximum.at(widest, vertex, widths := np.maximum(widths, _NARROWEST[d] ** 2))
        # The strips beside a narrow face must first become as narrow as that.
        waiting = np.ceil(np.log(np.minimum(widths / widest[vertex] / NARROW, 1)) / np.log(RATIO))
        room, deeper = np.clip(self._room[vertex], 0, _MOST_LAYERS[d]), np.zeros(len(self.layers), np.int64)
        np.maximum.at(deeper, vertex, np.minimum((wanted[element] + waiting) * (wanted[element] > 0), room).astype(int))
        return deeper

    def refined(self, excess: Array, is_everywhere: bool, is_lengthwise: Array | bool = False) -> "Grading":
        deeper, bisections = self.cuts(excess, is_lengthwise)
        finer = replace(self, layers=self.layers + deeper)._on(self.model, bisected(self.coarse, bisections))
        most = _AT_AN_ASKED_CORNER if is_everywhere else _AT_A_CORNER
        return finer._graded_to_corners(most) if self.coarse.dim == 3 else finer

    def _graded_to_corners(self, most: int) -> "Grading":
        """Cut all edges that leave a corner between ridges, until the `most` layers give strips as thin as these.

        The solution is not smooth along the ridges there, and a needle that ends in the corner shows that at no degree.
        """
        is_corner = turning(self.coarse.forest.vertices, self.ridges.rims)
        if not (levels := np.maximum(self.layers - most, 0) * is_corner).any():
            return self
        surface = with_strips(self._surface, self.ridges.rims[:0], levels)[0]
        return self._on(self.model, Mesh.tensor(*surface, self.coarse.breaks, self.coarse.media))

    @cached_property
    def _depths(self) -> Array:
        """(vertex,): the number of layers that the coarse elements at each are worth, from a width of one."""
        vertices, ends = self.coarse.forest.vertices, self._surface.simplices
        start, end = np.concatenate(edges_of(ends) + edges_of(ends[:, ::-1])).T
        farthest = np.full(len(vertices), 1e-300)
        np.maximum.at(farthest, start, reaches(vertices, self.ridges.rims, start, end))
        return np.log(farthest) / np.log(RATIO)

    def cut_anew(self, planes: list[Plane]) -> "Grading":
        """Return the first mesh cut by these planes, with the strips of this grading.

        The cuts leave needles on the faces at which a strong ridge ends.
        """
        first = Grading.first(self.model, planes)
        ends = np.bincount(first.ridges.rims[first.ridges.is_strong].ravel()) == 1
        return self._on(self.model, shortened_beside(first.coarse, np.flatnonzero(ends)))

    def carried_to(self, model: FrequencyModel) -> "Grading":
        """Return a grading of a model with other facets, which is as fine as this one."""
        known = len(Grading.first(self.model).coarse.forest.vertices)
        was_cut = self._surface.simplices.max(axis=1) >= known if self.coarse.dim == 3 else None
        coarse = Grading.first(model).coarse
        while (is_cut := coarser_than(self.coarse, self.model, coarse, model, was_cut)[1]).any():
            coarse = bisected(coarse, 1 * is_cut)
        return self._on(model, coarse)

    def _on(self, model: FrequencyModel, coarse: Mesh) -> "Grading":
        """Return the grading of another coarse mesh. Each vertex has strips as thin as the nearest one on a ridge here.

        So it has the same layers, less those that its smaller elements are worth. It keeps at least one.
        """
        plain = Grading(model, coarse, np.zeros(len(coarse.forest.vertices), np.int64))
        if not self._on_ridge.any():
            return plain
        known = self.model.unscaled(self.coarse.forest.vertices[self._on_ridge])
        distances, nearest = cKDTree(known).query(model.unscaled(coarse.forest.vertices), [1, 2])
        is_tied = distances <= distances[:, :1] * (1 + 1e-6)  # a midpoint has the more of its two ends
        layers, depths = (np.append(own[self._on_ridge], 0)[nearest] for own in (self.layers, self._depths))
        spared = np.floor(plain._depths[:, None] - depths + _NEARLY).clip(0, np.maximum(layers - 1, 0)).astype(np.int64)
        return replace(plain, layers=((layers - spared) * is_tied).max(axis=1))
