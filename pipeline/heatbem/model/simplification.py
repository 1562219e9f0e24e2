"""Making a stand-in on which a problem's conditions and data mean what they do on the drawn surface."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from heatbem_kernels.geometry.locate import nearest
from heatbem_kernels.geometry.media import closed_surfaces, twins
from heatbem_kernels.geometry.patches import FLAT, Patches, patches, smooth_pairs
from heatbem_kernels.geometry.simplifying import NODES, Comparison, Simplifier, radii, with_twin_patches
from heatbem_kernels.geometry.surface import Crossing, Surface, refuse_crossing_faces
from heatbem_kernels.geometry.triangulation import coarsest_width
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, label_rows

from ..errors import InputError
from ..problem.data import Datum
from ..problem.standin import AS_DRAWN, COARSEST, StandIn
from ..readers.expressions import Expression
from .scaling import Scaled

NORMAL = ("nx", "ny", "nz")
INSTANTS = (np.arange(7) + 0.61) / 7  # at which data are compared, as shares of the time span
_STEEPEST = 4.0  # times its range, for each radian of the normal: a datum that changes faster has a jump
_LEAST_WEIGHT = 1 / 16  # so that every patch gets finer in the end, whatever the estimate has missed
_GROSS = 0.3  # of its range: a datum that differs by so much does not survive the move to the stand-in


def _mixes_place_and_normal(datum: Datum) -> bool:
    return bool(datum.variables & set(NORMAL) and datum.variables & set("xyz"))


class _Simplification:
    """The search for one problem's stand-in, in scaled places."""

    def __init__(self, whole: Scaled, sides: int, weights: Array | None):
        self.whole, self.surface, geometry = whole, whole.surface, whole.physics.geometry
        self.normals, self.body = simplices.normals(self.surface.corners), geometry.body[self.surface.facet]
        entry = np.full(len(geometry.body), -1)
        for index, condition in enumerate(whole.physics.boundary + whole.physics.contacts):
            entry[condition.facets] = index
        self.entry = entry[self.surface.facet]
        self.kinds = label_rows(np.column_stack([self.body, self.entry, geometry.facing[self.surface.facet]]))[1]
        self.closed = closed_surfaces(self.surface.simplices, self.body)
        # So high is the arc over one side of a polygon.
        heights = (np.pi / sides) ** 2 / 2 * radii(self.surface, self.closed) * (sides < AS_DRAWN)
        self.patches = self._patches(np.sqrt(heights * radii(self.surface, self.closed) / 2))
        self.allowed = np.full(len(self.patches.is_flat), np.inf)
        np.minimum.at(
            self.allowed,
            self.patches.of_triangle,
            np.maximum(np.where(self._is_delicate(), heights / 6, heights), FLAT),
        )
        if weights is not None:
            self.allowed *= np.minimum(
                1 / self._of_patches(weights), (sides / COARSEST) ** 2 if sides < AS_DRAWN else 1
            )
        self.size = max(coarsest_width(solid.surface, solid.exterior) for solid in whole.solids)

    def _of_patches(self, weights: Array) -> Array:
        """Return each patch's largest weight and its twin's, from (facet,) with NaN where none is known."""
        weights, twin = weights[self.surface.facet], twins(self.surface.simplices)
        found = np.full(len(self.allowed), np.nan)
        np.fmax.at(found, self.patches.of_triangle, np.fmax(weights, np.where(twin < 0, np.nan, weights[twin])))
        return np.maximum(np.nan_to_num(found, nan=1), _LEAST_WEIGHT)

    def _patches(self, narrowest: Array) -> Patches:
        surface, twin = self.surface, twins(self.surface.simplices)
        single = np.flatnonzero((twin < 0) | (twin > np.arange(len(twin))))
        kinds = np.column_stack([self.kinds, self.whole.physics.geometry.true_faces[surface.facet]])
        labelled = Surface(surface.vertices, surface.simplices[single], label_rows(kinds)[1][single])
        pairs, ends = smooth_pairs(labelled)
        kept = ~self._jumps(single[pairs[0]], ends.mean(axis=1), self.normals[single[pairs[1]]])
        found = patches(labelled, pairs[:, kept], ends[kept], narrowest[single])
        return with_twin_patches(surface, np.isin(np.arange(len(twin)), single), found)

    def _is_delicate(self) -> Array:
        """Return (triangle,): whether a datum varies with both place and normal. A facet's one normal misses heat."""
        found, centres = np.zeros(len(self.body), bool), self.surface.corners.mean(axis=1)
        (a, b), _ = smooth_pairs(self.surface._replace(facet=self.patches.of_triangle))
        for datum, mine, span in self._boundary_data(a):
            if len(mine) and _mixes_place_and_normal(datum):
                one, other = (self._values(datum, centres[a[mine]], self.normals[own[mine]]) for own in (a, b))
                found[a[mine]] |= abs(one - other).max(axis=0) > 1e-4 * span
        return found

    def _boundary_data(self, drawn: Array) -> Iterator[tuple[Datum, Array, float]]:
        """Yield each datum that varies in space, with the flags of the drawn triangles that have it, and its range."""
        return ((datum, np.flatnonzero(self.entry[drawn] == index), span) for datum, index, span in self._ranges)

    @cached_property
    def _ranges(self) -> list[tuple[Datum, int, float]]:
        physics, centres = self.whole.physics, self.surface.corners.mean(axis=1)
        return [
            (datum, index, _range(self._values(datum, centres[self.entry == index], self.normals[self.entry == index])))
            for index, condition in enumerate(physics.boundary + physics.contacts)
            for datum in condition.data.values()
            if datum.variables - {"t"}
        ]

    def _values(self, datum: Datum, points: Array, normals: Array | None) -> Array:
        """Return a datum's values (instant, point), with NaN where it has none."""
        times = self.whole.span * INSTANTS[: None if "t" in datum.variables else 1, None]
        try:
            values = datum.unchecked(times, self.whole.unscaled(points), normals)
        except InputError:
            raise
        except Exception:  # a callable may refuse a place outside the body
            values = np.array(np.nan)
        return np.broadcast_to(np.where(abs(values) < 1e100, values, np.nan), (len(times), len(points)))

    def _jumps(self, drawn: Array, points: Array, normals: Array) -> Array:
        """Return whether a datum jumps at these points of `drawn` triangles, if their normals become the given ones."""
        jumps, turns = np.zeros(len(drawn), bool), np.linalg.norm(normals - self.normals[drawn], axis=1)
        for datum, mine, span in self._boundary_data(drawn):
            if len(mine) and datum.variables & set(NORMAL):
                ends = np.array([self.normals[drawn[mine]], normals[mine]])
                values = np.array([self._values(datum, points[mine], end) for end in ends])
                change = abs(values[1] - values[0]).max(axis=0)
                for _ in range(10):  # a smooth change shrinks with the turn
                    middle = ends.sum(axis=0) / np.linalg.norm(ends.sum(axis=0), axis=1, keepdims=True)
                    between = self._values(datum, points[mine], middle)
                    end, every = 1 * (np.diff(abs(values - between).max(axis=1), axis=0)[0] < 0), np.arange(len(mine))
                    ends[end, every], values[end, :, every] = middle, between.T
                left = abs(values[1] - values[0]).max(axis=0)
                jumps[mine] |= (left > 0.05 * change) & (left > span * (1e-4 + _STEEPEST * turns[mine] / 1024))
                jumps[mine] |= self._switches(datum, points[mine], self.normals[drawn[mine]], normals[mine])
        return jumps

    def _switches(self, datum: Datum, points: Array, *normals: Array) -> Array | bool:
        """Return whether two normals decide a formula's comparisons differently, even between the instants."""
        if not isinstance(formula := datum.source, Expression):
            return False
        places = dict(zip("xyz", self.whole.unscaled(points).T, strict=True))
        one, other = (formula.states(places | dict(zip(NORMAL, own.T, strict=True)), kinks=False) for own in normals)
        return (one != other).any(axis=1)

    def _data_normals(self, surface: Surface, found: Comparison) -> Array:
        """Return the normals that the data see.

        Each is the mean of the drawn ones, which gives a datum that is linear in them its right mean. Or it is one of
        those, if a datum would jump.
        """
        drawn = self.normals[found.drawn]
        mean = np.einsum("k,nkd->nd", NODES.weights, drawn)
        closest = found.drawn[np.arange(len(mean)), np.einsum("nkd,nd->nk", drawn, mean).argmax(axis=1)]
        unit = mean / np.linalg.norm(mean, axis=1, keepdims=True)
        is_drawn = self._jumps(closest, surface.corners.mean(axis=1), unit) | (np.ptp(drawn, axis=1).max(axis=1) == 0)
        return np.where(is_drawn[:, None], self.normals[closest], mean)

    def _misread(self, surface: Surface, found: Comparison) -> Array:
        """Return (triangle,): whether a datum has no value on it, or quite another than at the drawn places nearby."""
        misread, moved = np.zeros(len(surface.facet), bool), np.flatnonzero(found.offsets > 0)
        drawn, feet = found.drawn[moved], found.feet[moved]
        places = np.concatenate([simplices.place(surface.corners[moved], NODES.nodes), surface.corners[moved]], axis=1)
        for datum, mine, span in (*self._boundary_data(drawn[:, 0]), *self._volume_data(drawn[:, 0])):
            if len(mine) and datum.variables & set("xyz"):
                normals = self.normals[drawn[mine][:, [*range(drawn.shape[1]), 0, 0, 0]]]
                here, there = (
                    self._values(datum, at.reshape(-1, 3), normals[:, : at.shape[1]].reshape(-1, 3)).reshape(
                        -1, *at.shape[:2]
                    )
                    for at in (places[mine], feet[mine])
                )
                differs = (abs(here[..., :-3] - there) > _GROSS * span).any(axis=0) @ NODES.weights
                # A jump that crosses the surface takes a node now and then; one that runs along it takes whole areas.
                areas, patch = simplices.measures(surface.corners[moved[mine]]), surface.facet[moved[mine]]
                share = np.bincount(patch, areas * differs)[patch] / np.bincount(patch, areas)[patch]
                misread[moved[mine]] |= np.isnan(here).any(axis=(0, 2)) | (share > 0.03)
        return misread

    def _volume_data(self, drawn: Array) -> Iterator[tuple[Datum, Array, float]]:
        for solid in self.whole.solids:
            for datum in filter(None, (solid.body.initial, solid.body.source)):
                if datum.variables - {"t"}:
                    values = self._values(datum, solid.inner_samples(1000), None)
                    yield datum, np.flatnonzero(self.body[drawn] == solid.index), _range(values)

    def stand_in(self) -> StandIn:
        """Return the stand-in.

        A patch that would cross another is simplified less, and one whose data would change is kept.
        """
        drawn, allowed = self.surface._replace(facet=self.patches.of_triangle), self.allowed.copy()
        body, kinds = np.zeros((2, len(allowed)), np.int64)
        body[drawn.facet], kinds[drawn.facet] = self.body, self.kinds
        while True:
            simplifier = Simplifier(drawn, self.patches, self.closed, allowed)
            try:
                surface = simplifier.simplified(self.size)
                order = np.argsort(body[surface.facet], kind="stable")
                surface = Surface(surface.vertices, surface.simplices[order], surface.facet[order])
                for own in range(body.max() + 1):
                    mine = body[surface.facet] == own
                    refuse_crossing_faces(Surface(surface.vertices, surface.simplices[mine], surface.facet[mine]))
            except Crossing as crossing:
                if allowed.max() <= FLAT:
                    return self._as_drawn()
                allowed = self._tightened(allowed, crossing.place)
                continue
            found = simplifier.compared(surface, kinds)
            if not (allowed[misread := surface.facet[self._misread(surface, found)]] > FLAT).any():
                break
            allowed[misread] = np.where(allowed[misread] > FLAT, -1, allowed[misread])
        deviations = self.whole.physics.geometry.deviations[self.surface.facet[found.drawn]].max(axis=1)
        return StandIn(
            self.whole.unscaled(surface.vertices),
            surface.simplices,
            self.surface.facet[found.drawn[:, 0]],
            self._data_normals(surface, found),
            simplifier.stretches(surface),
            found.offsets * self.whole.length + deviations,
        )

    def _tightened(self, allowed: Array, place: Array) -> Array:
        """Return the allowances, halved for the patches around a place, or else for all."""
        gaps = np.linalg.norm(nearest(self.surface.corners, np.tile(place, (len(self.body), 1))) - place, axis=1)
        is_near = np.bincount(self.patches.of_triangle, gaps < 3 * self.allowed.max()) > 0
        chosen = (allowed > FLAT) & (is_near if (allowed[is_near] > FLAT).any() else True)
        return np.where(chosen, np.maximum(allowed / 2, FLAT), allowed)

    def _as_drawn(self) -> StandIn:
        vertices, corners, facet = self.whole.physics.surface
        deviations = self.whole.physics.geometry.deviations[facet]
        return StandIn(vertices, corners, facet, self.normals, np.ones(len(facet)), deviations)


def _range(values: Array) -> float:
    """Return the range of a datum; but a level that hardly varies is no fine scale to hold it to."""
    values = np.nan_to_num(values)
    return float(max(np.ptp(values), 0.03 * abs(values).max()))


def stand_in_for(whole: Scaled, sides: int, weights: Array | None = None) -> StandIn:
    """Return a stand-in that is as close to the drawn surface as a polygon of so many sides is to a circle.

    That circle has the body's thickness. A patch whose `weights` (facet,) are small may stay that much farther off.
    """
    return _Simplification(whole, sides, weights).stand_in()
