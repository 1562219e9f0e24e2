"""Where the data jump or kink, as far as their formulas and tables tell. The first mesh is cut there."""

from collections.abc import Callable

import numpy as np
import shapely

from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.history import History

from ..problem.data import Datum, Function, Table
from ..readers.expressions import Expression

_SAMPLES, _SAMPLES_OF_CALLABLES = 4096, 110_000
_SCANNED = 400  # stretches of the time span, for a callable
_MOST_BREAKS = 5_000  # of a formula or a callable


Sampled = Callable[[Array], Array]
"""From times (n,) to a datum's values (place, n)."""


def in_time(data: list[list[Array]], end_time: float, most: int) -> Array:
    """Return at `most` so many times at which to cut.

    Each datum brings the first of its sets for which there is room.
    """
    found = np.empty(0)
    for candidates in data:
        for times in candidates:
            joined = _distinct(np.append(found, times[(times > 0) & (times < end_time)]), end_time, 1e-9)
            if len(joined) <= most:
                found = joined
                break
    return found


def of_datum(datum: Datum, end_time: float, sampled: Sampled) -> tuple[Array, list[Array]]:
    """Return all times at which a datum may jump or kink.

    Also returns sets of them at which a first mesh may be cut, the best first.
    """
    breaks, cuts = _of_source(datum, end_time, sampled)
    return np.union1d(breaks, datum.knots) if len(datum.knots) else breaks, cuts


def _of_source(datum: Datum, end_time: float, sampled: Sampled) -> tuple[Array, list[Array]]:
    source = datum.source
    if "t" not in source.variables & datum.variables:
        return np.empty(0), []
    if isinstance(source, Table):
        return np.unique(source.series[:, 0]), of_table(source.series, end_time)
    if isinstance(source, Expression):
        return (breaks := of_expression(source, end_time, _MOST_BREAKS)), [breaks]
    if isinstance(source, Function):
        return (breaks := of_samples(sampled, end_time, _MOST_BREAKS)), [breaks]
    return np.empty(0), []


def stretches(datum: Datum, breaks: Array, end_time: float) -> Array:
    """Return the times from zero to the end between which a datum is searched: `breaks`, and a callable's scan."""
    scanned = np.linspace(0, end_time, _SCANNED + 1 if isinstance(datum.source, Function) else 2)
    return np.union1d(scanned, breaks[(breaks > 1e-13 * end_time) & (breaks < end_time * (1 - 1e-13))])


def history_of(
    datum: Datum, evaluate: Callable[[Array], Array], hidden: Callable[[Array], Array], breaks: Array
) -> tuple[History, bool]:
    """Return a datum's course in time as polynomials on pieces, and whether it may hide more than was found."""
    if datum.is_table_of_time:
        return History.straight(evaluate, breaks), False
    return History.of(evaluate, hidden if isinstance(datum.source, Expression) else None, breaks)


def of_table(series: Array, end_time: float) -> list[Array]:
    """Return two sets of a table's times: its jumps with its main corners, and its jumps alone."""
    jumps = series[1:, 0][np.diff(series[:, 0]) == 0]
    return [np.append(jumps, _corners(series, end_time)), jumps]


def of_expression(source: Expression, end_time: float, most: int) -> Array:
    if source.states({"t": np.zeros(1)}).shape[1] == 1:  # nothing in it switches
        return np.empty(0)
    return _changes(lambda times: source.states({"t": times}), np.linspace(0, end_time, _SAMPLES), most)


def of_samples(values: Sampled, end_time: float, most: int) -> Array:
    """Return the jumps that stand out from the steps around them; nothing if there are over `most`."""
    times = np.linspace(1e-9, 1 - 1e-9, _SAMPLES_OF_CALLABLES) * end_time
    sampled = values(times)
    steps = np.pad(abs(np.diff(sampled)).max(axis=0), 2, "reflect")
    jumps = np.flatnonzero(steps[2:-2] > 10 * np.maximum(steps[:-4], steps[4:]) + 1e-9 * abs(sampled).max())
    if not 0 < len(jumps) <= most:
        return np.empty(0)
    low, high = times[jumps], times[jumps + 1]
    for _ in range(45):
        middle = values((low + high) / 2)
        is_before = abs(middle - sampled[:, jumps]).max(axis=0) < abs(middle - sampled[:, jumps + 1]).max(axis=0)
        low, high = np.where(is_before, (low + high) / 2, low), np.where(is_before, high, (low + high) / 2)
    return high


def along_outline(data: list[tuple[Datum, Array]], outline: Surface, most: int) -> tuple[Array, Array]:
    """Return the segments, and shares of the way along them, at which data on these facets switch."""
    found, corners, normals = np.empty(0), outline.corners, simplices.normals(outline.corners)
    for datum, facets in data:
        source, mine = datum.source, np.flatnonzero(np.isin(outline.facet, facets))
        if not isinstance(source, Expression) or not source.variables & {"x", "y"}:
            continue

        def states(way: Array, source: Expression = source, mine: Array = mine) -> Array:
            index = np.minimum(way.astype(np.int64), len(mine) - 1)
            x, y = simplices.place(corners[mine[index]], (way - index)[:, None, None])[:, 0].T
            return source.states({"x": x, "y": y, "nx": normals[mine[index], 0], "ny": normals[mine[index], 1]})

        way = _changes(states, np.linspace(0, len(mine), max(_SAMPLES, 16 * len(mine))), most)
        way = way[way < len(mine)]
        found = np.append(found, mine[way.astype(np.int64)] + way % 1)
    found = _distinct(found, 1.0, 1e-6)
    found = found[: len(found) * (len(found) <= most)]
    return found.astype(np.int64), found % 1


def across_axes(datum: Datum, box: Array, most: int) -> list[tuple[int, float]]:
    """Return the axes and levels of the planes within a box at which a datum switches; up to `most` for each axis."""
    if not isinstance(source := datum.source, Expression):
        return []

    def levels(axis: int) -> Array:
        return _changes(
            lambda at: source.states({"xyz"[axis]: at}), np.linspace(box[0, axis], box[1, axis], _SAMPLES), most
        )

    return [(axis, float(level)) for axis in range(3) if "xyz"[axis] in source.variables for level in levels(axis)]


def _distinct(values: Array, period: float, closest: float) -> Array:
    """Return the values, sorted, that keep that share of the `period` from each other and from its multiples."""
    values = np.sort(values)
    inner = abs(values / period % 1 - 0.5) < 0.5 - closest
    return values[inner & (np.diff(values, prepend=-np.inf) > closest * period)]


def _corners(series: Array, end_time: float) -> Array:
    """Return the times of the rows that shape a table, to a hundredth of its range."""
    height = np.ptp(series[:, 1]) or 1.0
    line = shapely.LineString(series * [1e9 / end_time, 1 / height])  # so long that distances are vertical
    kept = shapely.get_coordinates(shapely.simplify(line, 0.01, preserve_topology=False))[:, 0]
    return series[np.isin(series[:, 0] * (1e9 / end_time), kept), 0]


def _changes(states: Callable[[Array], Array], samples: Array, most: int) -> Array:
    """Return where any of the `states` (sample, state) changes; nothing if that is over `most` times.

    Each change found becomes a sample. So a narrow pulse about a kink, or after a period's start, is found next.
    """
    found = np.empty(0)
    for _ in range(8):
        values = states(samples)
        changed = np.flatnonzero((values[1:] != values[:-1]).any(axis=1) & ~np.isin(samples[1:], found))
        if len(found) + len(changed) > 2 * most:
            return np.empty(0)
        if len(changed) == 0:
            break
        low, high, before = samples[changed], samples[changed + 1], values[changed]
        for _ in range(12):  # sixteen ways at a time
            inner = np.column_stack([np.linspace(low, high, 17, axis=1)[:, :-1], high])
            same = (states(inner.ravel()).reshape(len(low), 17, -1) == before[:, None]).all(axis=2)
            low, high = (np.take_along_axis(inner, same.argmin(axis=1)[:, None] - k, 1)[:, 0] for k in (1, 0))
        found, samples = np.append(found, high), np.union1d(samples, [low, high])
    return found
