"""Where and when a body or a boundary entry is coldest and hottest. Times and places are scaled."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.rays import first_hits
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from ..model.answer import Answer
from ..model.limits import limits_of
from ..model.scaling import Solid

_MIDWAY = 24  # places between a body's walls, from which a search may start
_SCATTERED = {2: 80, 3: 24}  # and places all over it, by the dimension
_BELOW = np.array([0.03, 0.15, 0.5])  # and so far from the surface's extreme to the nearest of those
_STARTS, _PROMISING = 6, 0.25  # searches; and the share of the seeds' range that a search may be hoped to gain
_ROUNDS, _MOST_ROUNDS, _SHRINKING = 4, 30, 2.0  # of the search
_SETTLED = 1e-4  # of the range: it ends when two rounds gain less
_MARGIN = 0.1
_SCANNED = 60  # instants at which a whole surface is searched for its peak
_FOLLOWED = 3  # of the hottest places, whose temperatures are followed through all other instants
_ZOOMS, _ZOOM = 3, np.linspace(0, 1, 7)


class Extreme(NamedTuple):
    """The least or the greatest temperature at each time, in the user's units."""

    values: Array
    errors: Array
    places: Array  # (time, d)

    def at(self, chosen: Array) -> "Extreme":
        return Extreme(*(own[chosen] for own in self))


def _towards_the_top(rises: Array, d: int) -> Array:
    """Return shifts (n, d) towards the top of a paraboloid, in steps and by at most one along each of its axes.

    The `rises` are at one step along each axis, then at one against it, and then at half a step along each two.
    """
    slopes, (i, j) = (rises[:, :d] - rises[:, d : 2 * d]) / 2, np.triu_indices(d, 1)
    bends = -(rises[:, :d] + rises[:, d : 2 * d])[..., None] * np.eye(d)
    mixed = 2 * (slopes[:, i] + slopes[:, j]) - (bends[:, i, i] + bends[:, j, j]) / 2 - 4 * rises[:, 2 * d :]
    bends[:, i, j] = bends[:, j, i] = mixed
    sizes, axes = np.linalg.eigh(bends)
    along = np.einsum("nd,ndk->nk", slopes, axes)
    return np.einsum("ndk,nk->nd", axes, along / np.maximum(sizes, abs(along) + 1e-300))


@dataclass(frozen=True)
class Subject:
    """A boundary entry, or a `solid` with all its facets."""

    answer: Answer
    facets: Array
    solid: Solid | None = None

    @staticmethod
    def of_body(answer: Answer, solid: Solid) -> "Subject":
        return Subject(answer, np.unique(solid.walls.facet), solid)

    @cached_property
    def _groups(self) -> list[Array]:
        is_fixed = self.answer.model.flagged("temperature")[self.facets]
        return [own for own in (self.facets[is_fixed], self.facets[~is_fixed]) if len(own)]

    @cached_property
    def _limits(self) -> Array:
        return limits_of(self.answer.model.physics)

    def _outermost(self, sign: float, candidates: list[Extreme]) -> Extreme:
        """Return the greatest of the candidates at each time, or the least. The true one may be another's.

        A later one must do better by a share of its bar. So a search that ends at the surface leaves the place there.
        """
        values, errors, places = (np.array(own) for own in zip(*candidates, strict=True))
        values = values.clip(*self._limits)
        margins = _MARGIN * np.nan_to_num(errors) * (np.arange(len(values)) > 0)[:, None]
        best, every = (sign * values - margins).argmax(axis=0), np.arange(values.shape[1])
        beyond = sign * ((values + sign * errors).clip(*self._limits) - values[best, every])
        return Extreme(values[best, every], np.maximum(errors[best, every], beyond.max(axis=0)), places[best, every])

    def _on_surface(self, times: Array, with_bars: bool) -> list[Extreme]:
        """Return the least and the greatest temperature on the facets."""
        values, errors, places = self.answer.on_surface(self._groups, times, with_bars)
        return [
            self._outermost(
                sign, [Extreme(*own) for own in zip(values[:, row], errors[:, row], places[:, end], strict=True)]
            )
            for sign, row, end in ((-1.0, 0, 0), (1.0, 2, 1))
        ]

    def extremes(self, times: Array) -> list[Extreme]:
        """Return the least and the greatest temperature."""
        found, model, solid = self._on_surface(times, True), self.answer.model, self.solid
        if solid is None or model.physics.steady and not solid.body.source and not solid.exterior:
            return found
        far = Extreme(0 * times + model.baseline + model.starts[solid.index].level, 0 * times, np.nan * found[0].places)
        afar = [far] * (solid.exterior and not model.is_open_ended)
        for end, sign in enumerate((-1.0, 1.0)):
            found[end] = own = self._outermost(sign, [found[end], self._within(sign, times, found[end]), *afar])
            if not model.starts[solid.index].variation:
                own.values[~model.has_begun(times)], own.errors[~model.has_begun(times)] = far.values[0], 0.0
        return found

    def _temperatures(self, times: Array, points: Array) -> Array:
        """Return the temperatures (time, point) at points (time, point, d) or (point, d)."""
        points = np.broadcast_to(points, (len(times), *points.shape[-2:]))
        found = self.answer.temperatures(
            times.repeat(points.shape[1]) * (1 - 1e-14), points.reshape(-1, points.shape[2])
        )
        return self.answer.model.baseline + found.reshape(len(times), -1)

    def _or_else(self, points: Array, others: Array) -> Array:
        """Return those of the points (..., d) that are within the solid, and the `others` for the rest."""
        assert self.solid
        inside = self.solid.contains(points.reshape(-1, points.shape[-1]))
        return np.where(inside.reshape(*points.shape[:-1], 1), points, others)

    @cached_property
    def _seeds(self) -> Array:
        """Places midway between the solid's walls, all over it, and where its start or its source is strongest."""
        assert (solid := self.solid)
        model, corners = self.answer.model, solid.walls.corners
        shares = np.cumsum(areas := simplices.measures(corners)) / areas.sum()
        walls = corners[np.unique(np.searchsorted(shares, (np.arange(_MIDWAY) + 0.5) / _MIDWAY))]
        feet, inward = walls.mean(axis=1), -simplices.normals(walls)
        depths = np.minimum(first_hits(solid.surface.corners, feet, inward)[1], solid.surface.size)
        peaks = [peak for own, _ in model.distributions if own.solid.index == solid.index for peak in own.peaks]
        midway = feet + inward * depths[:, None] / 2
        count = _SCATTERED[model.physics.dim]
        scattered = solid.inner_samples(10 * count, boundary=False)[:count]
        return np.concatenate([midway, scattered, self._or_else(np.reshape(peaks, (-1, feet.shape[1])), midway[0])])

    @cached_property
    def _at_seeds(self) -> dict[bytes, Array]:
        return {}

    def _within(self, sign: float, times: Array, on_surface: Extreme) -> Extreme:
        """Return the extreme that a search finds inside the solid. It has no bar if the surface has a greater one."""
        assert self.solid
        seeds, every, edge = self._seeds, np.arange(len(times)), on_surface.places[:, None]
        if times.tobytes() not in self._at_seeds:
            self._at_seeds[times.tobytes()] = self._temperatures(times, seeds)
        nearest = seeds[np.linalg.norm(seeds - edge, axis=2).argmin(axis=1), None]
        below = self._or_else(edge + _BELOW[:, None] * (nearest - edge), nearest)
        points = np.concatenate([np.broadcast_to(seeds, (len(times), *seeds.shape)), below], axis=1)
        values = sign * np.hstack([self._at_seeds[times.tobytes()], self._temperatures(times, below)])
        # A search starts from each of a few places that beat their neighbours, if they may lead beyond the surface's.
        distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
        neighbours = np.argsort(distances, axis=2)[..., : 2 * seeds.shape[1] + 1]
        tops = np.where(values >= values[every[:, None, None], neighbours].max(axis=2), values, -np.inf)
        starts = np.argsort(-tops, axis=1)[:, :_STARTS]
        found, places = tops[every[:, None], starts], points[every[:, None], starts]
        rivals, errors = np.maximum(found[:, 0], sign * on_surface.values), np.zeros(found.shape)
        if (is_open := found + _PROMISING * np.ptp(values, axis=1)[:, None] > rivals[:, None]).any():
            when = np.broadcast_to(times[:, None], found.shape)[is_open]
            found[is_open], places[is_open], gains = self._climbed(sign, when, places[is_open], found[is_open])
            errors[is_open] = gains + self.answer.errors(when * (1 - 1e-14), places[is_open])
        return self._outermost(
            sign, [Extreme(sign * found[:, k], errors[:, k], places[:, k]) for k in range(found.shape[1])]
        )

    def _climbed(self, sign: float, times: Array, places: Array, values: Array) -> tuple[Array, Array, Array]:
        """Move places uphill by paraboloids. Returns their values, the places, and the last two gains together.

        Along a curved ridge, as below a round surface, that takes many more rounds.
        """
        assert self.solid
        corners, (count, d), gains = self.solid.surface.corners, places.shape, np.zeros((2, len(places)))
        ways, steps = np.concatenate([np.eye(d), -np.eye(d)]), np.tile(np.ptp(corners, axis=(0, 1)) / 6, (count, 1))
        stencil = np.concatenate([ways, np.eye(d)[np.transpose(np.triu_indices(d, 1))].sum(axis=1) / 2])
        for done in range(_MOST_ROUNDS):
            if not len(mine := np.flatnonzero((gains.sum(axis=0) > _SETTLED * self.answer.range) | (done < _ROUNDS))):
                break
            at, every = places[mine, None], np.arange(len(mine))
            room = first_hits(corners, places[mine].repeat(2 * d, axis=0), np.tile(ways, (len(mine), 1)))[1]
            own = np.minimum(steps[mine], 0.9 * room.reshape(-1, 2, d).min(axis=1))
            trials = self._or_else(at + stencil * own[:, None], at)
            rises = sign * self._temperatures(times[mine], trials) - values[mine, None]
            shifts = _towards_the_top(rises, d)
            top = self._or_else(at + (shifts * own)[:, None], at)
            at_top = sign * self._temperatures(times[mine], top) - values[mine, None]
            rises = np.hstack([0 * at_top, rises, at_top])
            gains[done % 2, mine], best = rises.max(axis=1), rises.argmax(axis=1)
            places[mine], values[mine] = np.hstack([at, trials, top])[every, best], values[mine] + rises[every, best]
            steps[mine] = own * np.where((abs(shifts) < 0.7) | (best[:, None] == 0), 1 / _SHRINKING, 1.5)
        return values, places, gains.sum(axis=0)

    def peaks(self, times: Array, now: Extreme) -> tuple[Extreme, Array]:
        """Return the greatest temperature up to each of the rising times, and when that was. `now` is that at each."""
        scan, values, places = self._scanned(times, now)
        tops = np.unique([values[scan <= time].argmax() for time in times])
        earlier = np.setdiff1d(np.append(0, [self._zoomed(scan, top, places[top]) for top in tops]), times)
        when = np.append(earlier, times)
        known = Extreme(*map(np.concatenate, zip(self.extremes(earlier)[1], now, strict=True))) if len(earlier) else now
        highs = np.where(when <= times[:, None], known.values, -np.inf)
        # A plateau that is as hot as the start is no later peak.
        best = np.where(
            highs[:, when.argmin()] >= (highs - known.errors).max(axis=1), when.argmin(), highs.argmax(axis=1)
        )
        best = best if self.answer.model.physics.has_start and self.solid else highs.argmax(axis=1)
        above = np.minimum((highs + known.errors).max(axis=1), self._limits[1]) - known.values[best]
        return known.at(best)._replace(errors=np.maximum(above, known.errors[best])), when[best]

    def _scanned(self, times: Array, now: Extreme) -> tuple[Array, Array, Array]:
        """Return rising times that miss no peak, about the greatest temperature at each, and its place."""
        instants = np.union1d(self.answer.instants[self.answer.instants < times[-1]], times)
        instants = np.union1d(instants, instants - np.diff(instants, prepend=0) / 2)
        coarse = np.union1d(evenly_by_rank(instants, _SCANNED), times)
        surface = self._on_surface(coarse, False)[1]
        values, places = np.full(len(instants), -np.inf), np.zeros((len(instants), surface.places.shape[1]))
        values[np.searchsorted(instants, coarse)] = surface.values
        places[np.searchsorted(instants, coarse)] = surface.places
        # Without a source, the maximum principle puts the peak on the surface or at the start.
        followed = [surface.places[np.argsort(-surface.values)[:_FOLLOWED]]] * (len(coarse) < len(instants))
        if self.solid and self.solid.body.source:
            inner = self._temperatures(evenly_by_rank(coarse, 2 * _FOLLOWED), self._seeds)
            followed += [
                self._seeds[np.argsort(-inner.max(axis=0))[:_FOLLOWED]],
                now.at(np.nanargmax(now.values, keepdims=True)).places,
            ]
        if followed:
            points = np.unique(np.concatenate(followed), axis=0)
            found = self._temperatures(instants, points := points[~np.isnan(points[:, 0])])
            places[found.max(axis=1) > values] = points[found.argmax(axis=1)][found.max(axis=1) > values]
            values = np.maximum(values, found.max(axis=1))
        return instants, values, places

    def _zoomed(self, scan: Array, top: int, place: Array) -> float:
        """Return the time about scan[top] at which one place is hottest."""
        times, best = np.append(0, scan), top + 1
        for _ in range(_ZOOMS if top + 1 < len(scan) else 0):
            low, middle, high = times[np.clip([best - 1, best, best + 1], 0, len(times) - 1)]
            times = np.union1d(low + _ZOOM[:-1] * (middle - low), middle + _ZOOM * (high - middle))
            best = int(self._temperatures(times, place[None]).argmax())
        return float(times[best])
