"""A model of how the elements' errors fade on their way to the times and places at which an accuracy is asked."""

import math
from typing import NamedTuple

import numpy as np

from ..discretisation.mesh import Mesh
from ..discretisation.space import Jumps
from ..factors import FADING, Fading
from ..fields.temperature import body_at
from ..integrals.point import distance, in_frame, shape_of
from ..jit import jit
from ..numerics.arrays import Array
from .corners import at_corners
from .estimators import widths
from .forecast import Forecast


class Influence(NamedTuple):
    hidden: Array  # (point,) the largest hidden error that reaches it
    strongest: Array  # (point,) the largest error that any one element sends to it
    sent: Array  # (element, 2) the largest that it sends to any point, as a multiple of that point's allowance
    together: Array  # (point,) in 2D, the root of the sum of the squares of what each singular place sends to it


class Functions(NamedTuple):
    """What the model needs to know of the functions on a mesh."""

    degree: int  # in space
    jumps: Jumps  # if they have none, errors also act backwards in time


def influence(
    mesh: Mesh, forecast: Forecast, functions: Functions, times: Array, points: Array, allowances: Array | float = 1.0
) -> Influence:
    """Return what the elements send to the points. Each one's error fades in the own coordinates of its body."""
    allowances, frames = np.full(len(times), allowances, float), mesh.media.frames
    there, sent = mesh.media.conductivities[body_at(mesh.forest, points)], np.zeros((len(mesh), 2))
    hidden, strongest, together = np.zeros((3, len(times)))
    for body in [0] if frames.are_common else np.unique(mesh.bodies).tolist():
        mine = np.flatnonzero((mesh.bodies == body) | frames.are_common)
        own = mesh if len(mine) == len(mesh) else mesh[mine]
        found = _in_one_frame(own, forecast.of(mine), functions, times, frames.own(body, points), there, allowances)
        hidden, strongest = np.maximum(hidden, found.hidden), np.maximum(strongest, found.strongest)
        sent[mine], together = found.sent, np.hypot(together, found.together)
    found = Influence(hidden, strongest, sent, together)
    return _with_net_heat(found, mesh, forecast, times, allowances) if forecast.bends.any() else found


def _in_one_frame(
    mesh: Mesh, forecast: Forecast, functions: Functions, times: Array, points: Array, there: Array, allowances: Array
) -> Influence:
    """Return the influence of elements whose own coordinates the points have. `there` is the conductivity at each."""
    sizes: tuple[Array, ...] = forecast.hidden + forecast.from_data, 2 * forecast.means + forecast.from_data
    waves = functions.degree + 1
    # A Legendre polynomial of degree n is √(2n + 1) times its root mean square at its ends.
    peaks = (at_corners(mesh) | forecast.singular[:, 1:]) * forecast.at_ends[:, None] * np.sqrt(2 * waves + 1)
    sizes += forecast.at_start, forecast.lasting, peaks, forecast.farthest, forecast.fading
    carries = forecast.singular[:, 1:].any(axis=1) if mesh.dim == 2 else forecast.smoothness[:, 1] < 1
    elements = (
        mesh.own_columns,
        mesh.columns.start,
        mesh.times,
        np.column_stack([widths(mesh)[:, 0], mesh.diameters]) ** 2,
        mesh.diffusivities,
        mesh.conductivities,
        *map(np.ascontiguousarray, sizes),
    )
    model = FADING._replace(of_space=FADING.of_space * waves**2, of_peaks=FADING.of_peaks * waves**4)
    return Influence(*_influence(*elements, carries, not functions.jumps, times, points, there, allowances, model))


def _with_net_heat(found: Influence, mesh: Mesh, forecast: Forecast, times: Array, allowances: Array) -> Influence:
    """Add what a law makes of the errors.

    An error has no mean, and so it fades fast. But if a law's slope varies in step with it, a net heat stays. On a
    boiling curve that even grows, since it shifts the time of the quench. So it reaches all later times and places.
    """
    kept = forecast.means * np.minimum(forecast.bends * widths(mesh).min(axis=1), 1)[:, None]
    order, begins = np.argsort(times), np.argsort(mesh.times[:, 0])
    least = np.append(np.minimum.accumulate(allowances[order][::-1])[::-1], np.inf)
    sent = kept / least[np.searchsorted(times[order], mesh.times[:, 0], side="right"), None]
    largest = np.append(0, np.maximum.accumulate(kept[begins].max(axis=1)))
    strongest = largest[np.searchsorted(mesh.times[begins, 0], times)]
    return found._replace(strongest=np.maximum(found.strongest, strongest), sent=np.maximum(found.sent, sent))


def fading(mesh: Mesh, waits: Array, gaps: Array) -> Array:
    """Return (element, 2): the share of an element's error that is left so long after its end, or so far from it."""
    shares, spared = np.ones((len(mesh), 2)), np.flatnonzero((waits > 0) | (gaps > 0))
    if len(mine := mesh[spared]):
        away = np.maximum(
            waits[spared] * mine.diffusivities, (gaps[spared] * mine.media.frames.least_stretches(mine.bodies)) ** 2
        )
        shares[spared] = 1 / (1 + FADING.after_end * away[:, None] / widths(mine) ** 2)
    return shares


@jit
def _influence(
    corners: Array, start: Array, spans: Array, squared_widths: Array, paces: Array, conductivities: Array,
    hidden: Array, whole: Array, at_start: Array, lasting: Array, peaks: Array, farthest: Array, powers: Array,
    carries: Array, backwards: bool, times: Array, points: Array, there: Array, allowances: Array, model: Fading,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Return the fields of `Influence`.

    The error of an element at a singular place `carries` far. On its way, it may find the quickest body.

    A poor conductor hardly moves a good one; `there` is the conductivity at each point.
    """
    arriving, strongest, sent = np.zeros(len(times)), np.zeros(len(times)), np.zeros(whole.shape)
    squares = np.zeros(len(times))
    for column in range(len(corners)):
        shape = shape_of(corners[column])
        for p in range(len(times)):
            square = distance(in_frame(corners[column], points[p]), shape) ** 2
            to_first = to_second = 0.0  # the squared distances to its first two corners
            for axis in range(points.shape[1]):
                to_first += (points[p, axis] - corners[column, 0, axis]) ** 2
                to_second += (points[p, axis] - corners[column, 1, axis]) ** 2
            for e in range(start[column], start[column + 1]):
                elapsed, duration = times[p] - spans[e, 0], spans[e, 1] - spans[e, 0]
                if elapsed <= 0 and not backwards:
                    continue
                elapsed = elapsed if elapsed > 0 else duration - elapsed
                waited = max(elapsed - duration, 0.0)
                spread = min(square + waited, elapsed)  # the time in which its heat has spread on the way
                reached = 1 / (1 + square / (16 * max(elapsed, duration))) ** 8
                reached *= min(model.poor_conductor * conductivities[e] / there[p], 1.0)
                faded = model.after_end * waited * paces[e]
                in_time = 1 / (1 + (model.of_time * square * paces[e] + faded) / squared_widths[e, 0])
                in_space = 1 / (1 + (model.of_space * square + faded) / squared_widths[e, 1])
                brief = 1 / math.sqrt(1 + spread / duration)  # a short element moves little heat
                early = at_start[e] / (1 + model.after_end * elapsed / duration)
                early *= max(in_time / (1 + square / elapsed) ** 2, lasting[e])  # a net heat only spreads
                narrow = model.of_peaks / squared_widths[e, 1]
                peak = max(
                    peaks[e, 0] / (1 + narrow * (to_first + waited * paces[e])),
                    peaks[e, 1] / (1 + narrow * (to_second + waited * paces[e])),
                )
                near = max(hidden[e, 0] * in_time**2, early), max(hidden[e, 1] * in_space**1.5, peak) * brief
                if carries[e]:
                    away = model.of_singular * min(square, farthest[e] ** 2) + faded
                    in_space = (1 + away / squared_widths[e, 1]) ** (-powers[e] / 2)
                far = in_time * math.sqrt(in_time), brief * in_space
                for direction in range(2):
                    arriving[p] = max(arriving[p], reached * near[direction])
                    error = reached * max(near[direction], far[direction] * whole[e, direction])
                    strongest[p] = max(strongest[p], error)
                    sent[e, direction] = max(sent[e, direction], error / allowances[p])
                if carries[e] and points.shape[1] == 2:  # a singular place has an element on either side
                    squares[p] += (reached * far[1] * whole[e, 1]) ** 2 / 2
    return arriving, strongest, sent, np.sqrt(squares)
