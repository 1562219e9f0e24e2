"""A model of how the elements' errors fade on their way to the times and places at which an accuracy is asked."""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .bodies import body_at
from .estimators import widths
from .factors import FADING, Fading
from .forecast import Forecast
from .integrals.point import distance, in_frame, shape_of
from .jit import jit
from .mesh import Mesh
from .space import Jumps


class Influence(NamedTuple):
    hidden: Array  # (point,) the largest hidden error that reaches it
    strongest: Array  # (point,) the largest error that any one element sends to it
    sent: Array  # (element, 2) the largest that it sends to any point, as a multiple of that point's allowance


def influence(
    mesh: Mesh, forecast: Forecast, jumps: Jumps, times: Array, points: Array, allowances: Array | float = 1.0
) -> Influence:
    """Return what the elements send to the points. If the space has no `jumps`, errors also act backwards in time."""
    sizes: tuple[Array, ...] = forecast.hidden + forecast.from_data, 2 * forecast.means + forecast.from_data
    sizes += forecast.at_start, forecast.lasting
    carries = forecast.singular[:, 1:].any(axis=1) if mesh.dim == 2 else forecast.smoothness[:, 1] < 1
    elements = (
        mesh.columns.corners,
        mesh.columns.start,
        mesh.times,
        widths(mesh) ** 2,
        mesh.diffusivities,
        mesh.conductivities,
        *map(np.ascontiguousarray, sizes),
    )
    there = mesh.media.conductivities[body_at(mesh.forest, points)]
    allowances = np.full(len(times), allowances, float)
    return Influence(*_influence(*elements, carries, not jumps, times, points, there, allowances, FADING))


def fading(mesh: Mesh, waits: Array, gaps: Array) -> Array:
    """(element, 2): the share of an element's error that is left so long after its end, or so far from it."""
    shares, spared = np.ones((len(mesh), 2)), np.flatnonzero((waits > 0) | (gaps > 0))
    if len(mine := mesh[spared]):
        away = np.maximum(waits[spared] * mine.diffusivities, gaps[spared] ** 2)
        shares[spared] = 1 / (1 + FADING.rate * away[:, None] / widths(mine) ** 2)
    return shares


@jit
def _influence(
    corners: Array, start: Array, spans: Array, squared_widths: Array, paces: Array, conductivities: Array,
    hidden: Array, whole: Array, at_start: Array, lasting: Array, carries: Array, backwards: bool,
    times: Array, points: Array, there: Array, allowances: Array, model: Fading,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The error of an element at a singular place `carries` far. On its way, it may find the quickest body.

    A poor conductor hardly moves a good one; `there` is the conductivity at each point.
    """
    arriving, strongest, sent = np.zeros(len(times)), np.zeros(len(times)), np.zeros(whole.shape)
    for column in range(len(corners)):
        shape = shape_of(corners[column])
        for p in range(len(times)):
            square = distance(in_frame(corners[column], points[p]), shape) ** 2
            for e in range(start[column], start[column + 1]):
                elapsed, duration = times[p] - spans[e, 0], spans[e, 1] - spans[e, 0]
                if elapsed <= 0 and not backwards:
                    continue
                elapsed = elapsed if elapsed > 0 else duration - elapsed
                waited = max(elapsed - duration, 0.0)
                away = square + waited  # the parabolic distance, squared
                reached = 1 / (1 + square / (16 * max(elapsed, duration))) ** 8
                reached *= min(model.poor_conductor * conductivities[e] / there[p], 1.0)
                in_time = 1 / (1 + model.rate * away * paces[e] / squared_widths[e, 0])
                in_space = 1 / (1 + model.rate * (square + waited * paces[e]) / squared_widths[e, 1])
                brief = 1 / math.sqrt(1 + away / duration)  # a short element moves little heat
                early = at_start[e] / (1 + model.rate * elapsed / duration)
                early *= max(in_time / (1 + square / elapsed) ** 2, lasting[e])  # a net heat only spreads
                near = max(hidden[e, 0] * in_time**2, early), hidden[e, 1] * in_space**1.5 * brief
                far = in_time * math.sqrt(in_time), brief * in_space ** (model.singular_power if carries[e] else 1.0)
                for direction in range(2):
                    arriving[p] = max(arriving[p], reached * near[direction])
                    error = reached * max(near[direction], far[direction] * whole[e, direction])
                    strongest[p] = max(strongest[p], error)
                    sent[e, direction] = max(sent[e, direction], error / allowances[p])
    return arriving, strongest, sent
