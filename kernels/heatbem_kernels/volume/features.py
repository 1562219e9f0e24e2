"""What a starting temperature holds: its range, and hot spots that the boundary's elements would not notice."""

from typing import NamedTuple

import numpy as np

from ..discretisation.mesh import Mesh
from ..numerics import simplices
from ..numerics.arrays import Array, label_rows
from ..numerics.quadrature import lobatto, product
from . import cells as geometry
from .charges import VolumeFunction, add_moments, along_axes, owners_polynomials, searching

_ORDER = 6
_SURVEY_POINTS, _NEAR_POINTS = 4_000_000, 2_000_000
_CONCENTRATED = 40  # a feature's height over its mean; a step or a kink has about ten
_REACH = 7  # of heat, in √t


class Survey(NamedTuple):
    low: float
    high: float
    typical: float  # the mean magnitude
    plain: bool  # whether it is smooth, on the scale of the body
    unsure: bool  # whether it may hide more than was found
    peak: Array | None = None  # near where its magnitude is largest


def survey(cells: Array, function: VolumeFunction) -> Survey:
    weights = geometry.weights(cells, _ORDER)
    search, first = searching(cells, function, _ORDER, 1e-2, _SURVEY_POINTS, weights)
    low, high, heat, hidden, deepest = 0.0, 0.0, 0.0, 0.0, 1.0
    peak = None
    for boxes, look in search.resolved(first):
        if (sizes := abs(look.samples.values)).max(initial=0) > max(high, -low):
            box, node = np.unravel_index(sizes.argmax(), sizes.shape)
            owner, *within = boxes.of(slice(box, box + 1))
            peak = geometry.nodes(geometry.pieces(cells[owner], *within), _ORDER)[0, node]
        low, high = look.samples.values.min(initial=low), look.samples.values.max(initial=high)
        heat += look.masses @ search.measures[boxes.owner]
        hidden, deepest = look.hidden.max(initial=hidden), boxes.size.min(initial=deepest)
    plain = hidden <= 1e-6 * (high - low) and deepest > 0.01
    return Survey(float(low), float(high), float(heat / weights.sum()), bool(plain), search.unsure, peak)


def integral(cells: Array, function: VolumeFunction, is_ring: bool = False) -> float:
    if is_ring:
        plain, girth = function.evaluate, 2 * np.pi * cells[..., 0].max()
        function = function._replace(evaluate=lambda points: plain(points) * points[..., 0] / cells[..., 0].max())
        return float(girth * integral(cells, function))
    search, first = searching(cells, function, _ORDER, 1e-6, _SURVEY_POINTS, geometry.weights(cells, _ORDER))
    return float(sum((look.samples.weights * look.samples.values).sum() for _, look in search.resolved(first)))


def cuts_for_spots(function: VolumeFunction, mesh: Mesh, within: Array, height: float) -> Array:
    """Return (element, 2): whether an element is too long or too wide for a spot near it, which is at least so high.

    A spot sends a flux that is as narrow and as short as its distance, and the right-hand side has fixed rules.
    The function is looked at in boxes around the elements, `within` (2, d) that box, and may be NaN there.
    """
    widths = np.column_stack([np.sqrt(mesh.durations), mesh.diameters])
    coarse = (widths > 3 * np.sqrt(mesh.times[:, :1])) & (widths >= widths.max(axis=1, keepdims=True) / 2)
    chosen = np.flatnonzero(coarse.any(axis=1))
    if len(chosen):
        margins = np.minimum(widths.max(axis=1), _REACH * np.sqrt(mesh.times[:, 1]))[chosen, None, None]
        around = np.clip(simplices.bounds(mesh[chosen].corners) + margins * np.array([[-1], [1]]), *within)
        first, same = label_rows(around.reshape(len(chosen), -1))
        coarse[chosen] &= _hold_spots(function, around[first], height)[same, None]
    return coarse


def near_spots(function: VolumeFunction, corners: Array, within: Array, height: float) -> Array:
    """Return (simplex,): whether it is too wide for a spot that lasts."""
    margins = simplices.diameters(corners)[:, None, None] * np.array([[-1], [1]])
    return _hold_spots(function, np.clip(simplices.bounds(corners) + margins, *within), height)


def _hold_spots(function: VolumeFunction, around: Array, height: float) -> Array:
    """Return whether the function departs from a polynomial in only a small part of each box (n, 2, d)."""
    d = around.shape[2]
    corners = around[:, :1] + product(*[lobatto(2)] * d).nodes * np.diff(around, axis=1)
    cells = corners.reshape(len(around), *[2] * d, d)
    assert function.hidden
    spotted, chosen = np.zeros(len(cells), bool), np.flatnonzero(function.hidden(cells).max(axis=1) > height)
    if len(chosen) == 0:
        return spotted
    finite = function._replace(evaluate=lambda points: np.nan_to_num(function.evaluate(points), posinf=0, neginf=0))
    weights = geometry.weights(cells[chosen], _ORDER)
    search, first = searching(cells[chosen], finite, _ORDER, 0.05, _NEAR_POINTS, weights)
    search.potency = lambda boxes: np.ones(len(boxes.owner))
    found, fit = list(search.resolved(first)), np.zeros(weights.shape)
    for boxes, look in found:
        add_moments(fit, boxes, look.samples.weights * look.samples.values, _ORDER)
    largest, mean = np.zeros(len(chosen)), np.zeros(len(chosen))
    for boxes, look in found:
        fitted = along_axes((fit / weights)[boxes.owner], owners_polynomials(boxes, _ORDER).swapaxes(2, 3))
        misfit = abs(look.samples.values - fitted)
        np.maximum.at(largest, boxes.owner, misfit.max(axis=1))
        mean += np.bincount(boxes.owner, (look.samples.weights * misfit).sum(axis=1), len(mean)) / search.measures
    spotted[chosen] = largest > np.maximum(_CONCENTRATED * mean, height)
    return spotted
