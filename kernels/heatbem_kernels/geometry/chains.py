"""Joining the loose lines and arcs of a drawing into closed outlines."""

from collections import Counter

import numpy as np
import shapely

from ..numerics.arrays import Array
from .arcs import Arc
from .media import components
from .rounds import FULL
from .surface import GeometryError, weld, where

JOINING = 1e-5
"""Ends that are closer than this share of the drawing's size are one point."""
_SIDES = 256  # of a circle, where only its place matters


def as_rows(points: Array | complex) -> Array:
    return np.stack([points.real, points.imag], axis=-1)


def size_of(arcs: list[Arc]) -> float:
    return float(np.ptp(as_rows(np.concatenate([arc.at(np.linspace(0, 1, 9)) for arc in arcs])), axis=0).max())


def joined(arcs: list[Arc], size: float) -> list[Arc]:
    """Return the arcs with ends that meet exactly. Each is cut where another ends on it, so shared parts are alike."""
    reach, circles = JOINING * size, [arc for arc in arcs if arc.turn == FULL and arc.radius > JOINING * size]
    if not (arcs := [arc for arc in arcs if arc.turn != FULL]):
        return circles
    ends: Array = np.array([arc[:2] for arc in arcs]).ravel()
    ends = ends[weld(as_rows(ends), reach / (np.ptp(as_rows(ends), axis=0).max() or reach))].reshape(-1, 2)
    arcs = circles + [
        Arc.circle(arc.centre, arc.radius, arc.number)
        if start == end
        else Arc.between(start, end, arc.turn, arc.deviation, arc.number)
        for arc, (start, end) in zip(arcs, ends.tolist(), strict=True)
        if start != end or abs(arc.turn) > np.pi and arc.radius > reach
    ]
    points, cut = np.unique(ends), []
    tree = shapely.STRtree(shapely.points(as_rows(points)))
    for arc in arcs:
        along = shapely.linestrings(as_rows(arc.at(np.linspace(0, 1, 9))))
        near = points[tree.query(along, "dwithin", reach + arc.length * abs(arc.turn) / 400)]
        cut += arc.cut_at(near[abs(arc.at(arc.shares(near)) - near) <= reach])
    return cut


def _keys(arcs: list[Arc], size: float) -> list[int]:
    """Return the number of the first arc that is the same as each, in either direction."""
    rows = as_rows(np.array([_marks(arc) for arc in arcs], complex)).reshape(len(arcs), -1)
    return weld(rows, JOINING / 2 * size / (np.ptp(rows, axis=0).max() or size)).tolist()


def _marks(arc: Arc) -> tuple[complex, complex, complex]:
    """Return numbers that tell an arc from any other, and are the same in both directions."""
    if arc.turn == FULL:
        return arc.centre, arc.radius, 0
    chord = arc.end - arc.start
    return complex(arc.at(0.5)), chord * np.exp(1j * np.angle(chord)), arc.start + arc.end


def closed(arcs: list[Arc], size: float) -> list[Arc]:
    """Return joined arcs without those that are drawn twice. They must form closed outlines."""
    arcs = [arcs[first] for first in sorted(set(_keys(arcs, size)))]
    uses = Counter(end for arc in arcs for end in arc[:2])
    if loose := [arc for arc in arcs if uses[arc.start] == uses[arc.end] == 1 and abs(arc.turn) <= np.pi]:
        raise GeometryError(
            f"a loose curve from {_place(loose[0].start)} to {_place(loose[0].end)} is part of no outline "
            f"({len(loose)} such in all); remove it, or close the gaps at its ends"
        )
    free = np.array([end for end, count in uses.items() if count == 1], complex)
    points = shapely.points(as_rows(free))
    (first, second), gaps = shapely.STRtree(points).query_nearest(points, exclusive=True, return_distance=True)
    if len(gaps):
        raise GeometryError(
            f"the outline has a gap of {gaps.min():.3g} between {_place(free[first[gaps.argmin()]])} and "
            f"{_place(free[second[gaps.argmin()]])} ({len(free)} free ends in all); close it"
        )
    if branches := [end for end, count in uses.items() if count > 2]:
        raise GeometryError(
            f"the outline branches at {_place(branches[0])}; remove the stray line, or give each body its own layer"
        )
    return arcs


def _place(point: complex) -> str:
    return where(as_rows(point).round(12) + 0.0, 6)


def _area(arcs: list[Arc]) -> shapely.Geometry:
    lines = [as_rows(arc.at(np.linspace(0, 1, int(abs(arc.turn) / FULL * _SIDES) + 3))) for arc in arcs]
    for line, arc in zip(lines, arcs, strict=True):
        line[[0, -1]] = as_rows(np.array(arc[:2]))
    return shapely.build_area(shapely.node(shapely.MultiLineString(lines)))


def _outer_loops(arcs: list[Arc]) -> list[tuple[list[Arc], shapely.Geometry]]:
    """Return each closed outline that lies in no other, with all that it encloses."""
    ends = np.unique([arc[:2] for arc in arcs], return_inverse=True)[1].reshape(-1, 2)
    label, loops = components(ends.max() + 1, *ends.T)[ends[:, 0]], dict[int, list[Arc]]()
    for arc, own in zip(arcs, label.tolist(), strict=True):
        loops.setdefault(own, []).append(arc)
    areas = [_area(loop) for loop in loops.values()]
    inner = set(shapely.STRtree(areas).query(areas, "contains_properly")[1].tolist())
    return [pair for index, pair in enumerate(zip(loops.values(), areas, strict=True)) if index not in inner]


def with_room_for_each_other(bodies: list[list[Arc]], size: float) -> list[list[Arc]]:
    """Return the closed outlines of several bodies, each with a hole for any other that is drawn wholly within it."""
    loops = [(body, *loop) for body, arcs in enumerate(bodies) for loop in _outer_loops(arcs)]
    loops, hollowed = sorted(loops, key=lambda loop: -loop[2].area), []
    for body, arcs in enumerate(bodies):
        area = _area(arcs)
        for other, loop, inner in loops:
            if other != body and inner.area < 0.999 * area.area and (inner - area).area < 1e-3 * inner.area:
                keys = _keys(arcs := arcs + loop, size)
                uses = Counter(keys)  # where the two share their outline, the outer body has none left
                arcs, area = [arc for arc, key in zip(arcs, keys, strict=True) if uses[key] == 1], area - inner
        hollowed.append(arcs)
    return hollowed
