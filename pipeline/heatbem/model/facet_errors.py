"""The error that facets leave where they stand for a curved surface. `factors.py` has its constants."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from heatbem_kernels import factors
from heatbem_kernels.checks.displacement import hindrance
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.geometry.nearest import Triangles
from heatbem_kernels.geometry.rounds import Round
from heatbem_kernels.geometry.strips import folds, rims_of
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank, expand, label_rows
from heatbem_kernels.numerics.search import close_pairs

from .drift import blurred_share, missed_heat
from .model import Model

_INSTANTS = 12  # at which the error that all curved faces make together is taken


class _Curved(NamedTuple):
    """Facets of about one width that stand for a curved surface."""

    facets: Array
    angles: Array  # half of what each spans
    near: Callable[[Array | None], Array | float]  # their error over α² R |∇U| at scaled points, or the largest
    ripple: Callable[[Array, float], Array]  # the share of it that is left there, if it reaches so many times as far
    nearest: Callable[[Array], Array]  # (point, ·): the numbers within `facets` of those beside each


def _curved(model: Model) -> list[_Curved]:
    geometry = model.physics.geometry
    if (stand_in := geometry.stand_in) is None:
        return [
            _Curved(
                shape.facets,
                np.full(len(shape.facets), shape.angle),
                partial(_near_round, model, shape),
                partial(_left_of_round, model, shape),
                partial(_nearest, model, shape),
            )
            for shape in geometry.rounds
        ]
    curved = np.flatnonzero(stand_in.offsets > 0)
    widths, corners = stand_in.widths[curved] / model.length, model.surface.corners[curved]
    first, group = label_rows(np.column_stack([np.round(np.log2(widths)), model.walls[curved] < widths]))
    near = factors.FACET_NEAR[3 if model.degree == 1 else 2]  # degree one does not resolve what the kinks do
    return [
        _Curved(
            curved[mine],
            stand_in.angles[curved[mine]],
            lambda _: near,
            partial(_left, corners[mine], widths[mine].mean(), model.walls[curved[one]] < widths[one]),
            partial(_around_nearest, corners[mine], model.surface.simplices[curved[mine]]),
        )
        for one, mine in ((one, group == group[one]) for one in first)
    ]


def _near_round(model: Model, shape: Round, points: Array | None) -> Array | float:
    """Return the error beside a round shape over α² R |∇U|, at scaled points or where it is largest.

    It is larger near a vertex if the temperature bends across a facet. In the plane it is enough that the reference
    does: what that resolves of a kink may cancel the rest of its difference.
    """
    if model.physics.dim == 3 and model.degree == 1:
        return factors.FACET_NEAR[len(shape.centre)]
    if points is None:
        return factors.FACET_RESOLVED
    offsets = shape.reaches(shape.polar(model.unscaled(points))[1])[:, 0] / shape.radius - 1
    return np.clip(abs(offsets) / shape.angle**2, factors.FACET_NEAR[2], factors.FACET_RESOLVED)


def _left_of_round(model: Model, shape: Round, points: Array, spread: float) -> Array:
    return shape.ripple(model.unscaled(points)) ** (1 / spread)


def _nearest(model: Model, shape: Round, points: Array) -> Array:
    """Return (point, ·): the numbers within `shape.facets` of the facets that face these scaled points most nearly."""
    surface = model.surface
    facets, first = np.unique(surface.facet, return_index=True)
    outward = shape.side * simplices.normals(surface.corners[first[np.searchsorted(facets, shape.facets)]])
    tree = cKDTree(outward)
    count = tree.query_ball_point(outward, 3 * shape.angle, return_length=True).max()  # neighbours are 2 α apart
    return tree.query(shape.polar(model.unscaled(points))[1], list(range(1, count + 1)))[1]


def _around_nearest(corners: Array, ends: Array, points: Array) -> Array:
    """Return (point, ·): the nearest of a stand-in's triangles, and those that share a vertex with it."""
    order = np.argsort(ends.ravel(), kind="stable")
    first, last = (np.searchsorted(ends.ravel()[order], ends, side) for side in ("left", "right"))
    around = order[np.minimum(first[..., None] + np.arange((last - first).max()), last[..., None] - 1)] // 3
    return around.reshape(len(ends), -1)[Triangles(corners).nearest(points, np.inf)[0]]


def _left(corners: Array, width: float, is_thin: bool, points: Array, spread: float) -> Array:
    """Return the share of the error of a stand-in's facets that is left at these points.

    Uneven facets also make longer waves, which fade slowly; and more slowly still along a thin wall.
    """
    found, feet = Triangles(corners).nearest(points, factors.RIPPLE_REACH * width * spread)
    rate, power = factors.RIPPLE_ON_WALL if is_thin else factors.RIPPLE_ON_SOLID
    return (found >= 0) / (1 + rate * np.linalg.norm(feet - points, axis=1) / (width * spread)) ** power


class _Variations(NamedTuple):
    """How much the temperature varies between the facets and the true shape, by element."""

    angles: Array
    rises: Array  # angle · radius · |∇U|

    def within(self, span: float, kinks: Array | float) -> Array:
        """Return angle² · radius · |∇U|, but no more than the temperature's `span` allows.

        That bound is of second order in the angle far away, and of first order where the `kinks` count in full.
        """
        return self.angles * np.minimum(
            span * np.maximum(self.angles, kinks * factors.FACET_KINK / factors.FACET_NEAR[2]), self.rises
        )


def _variations(model: Model, temperature: Temperatures) -> _Variations:
    mesh, angles, across = (
        temperature.mesh,
        np.zeros(len(model.radii)),
        abs(temperature.flux / temperature.ratios).max(axis=(1, 2)),
    )
    for curved in _curved(model):
        angles[curved.facets] = curved.angles
    if stand_in := model.physics.geometry.stand_in:  # a thin wall that is a little thicker here stores more heat
        spans = (stand_in.widths / model.length / model.walls)[mesh.facets]
        linear, square = factors.THIN_WALL
        across = across * np.maximum(np.minimum(spans, linear), np.maximum(spans**2 / square, 1))
    radii = (np.where(angles > 0, model.radii, 0) * model.foreshortening)[mesh.facets] / model.length
    along = np.maximum(_slopes(temperature), np.ptp(temperature.u, axis=2).max(axis=1) / mesh.diameters)
    # Under a tensor, the way from a facet to the true shape also leads along the surface.
    across = across + mesh.media.frames.slants(mesh.bodies, mesh.corners) * along
    return _Variations(angles[mesh.facets], angles[mesh.facets] * np.hypot(across, along) * radii)


def ripples(model: Model, temperature: Temperatures, span: float) -> Array:
    """Return (element,): what the kinks between facets add to the indicators. The true shape has none: no cut helps."""
    return factors.RIPPLE * _variations(model, temperature).within(span, 1.0)


def facet_errors(model: Model, temperature: Temperatures, span: float, points: tuple[Array, Array] | None) -> Array:
    """Return the facets' error (place,) at scaled times and points, or the largest anywhere.

    A facet lies up to radius · angle² / 3 off the true shape, and the error is that times the temperature's gradient.
    """
    errors, mesh = np.zeros(1 if points is None else len(points[0])), temperature.mesh
    variations = _variations(model, temperature)
    close = variations.within(span, 1.0 if points else model.discontinuities.fading(mesh)[:, 0])
    for facets, angles, near, ripple, nearest in _curved(model):
        mine = np.flatnonzero(np.isin(mesh.facets, facets))
        if points is None:
            share = near(None) * close[mine].max()
        else:  # the ripple follows the gradient of the moment or of the last switch
            switches, left = _left_of_switches(model, facets, angles, points[0])
            by_facet, stretch = _largest_by_facet(mesh[mine], facets, close[mine], np.array([points[0], switches]))
            beside = by_facet[stretch[..., None], nearest(points[1])].max(axis=2)
            largest = by_facet.max(axis=1)[stretch]
            now = near(points[1]) * np.maximum(beside, factors.FACET_ALONG * largest) * ripple(points[1], 1)
            # Along the fibres of a tensor, the ripples of two opposite walls may reach any point of the body.
            if (spread := model.frames.spreads(model.media.body[facets]).max()) > 1:
                now = np.maximum(now, near(None) * largest * np.minimum(2 * ripple(points[1], spread), 1 - 1 / spread))
            share = np.maximum(now[0], left * now[1])
        errors = np.maximum(errors, share)
    times = points[0] if points else mesh.breaks[-1:]
    errors += _from_afar(model, mesh, variations, span, times) if points else 0
    errors = np.maximum(errors, _near_narrowing(model, temperature, span, points))
    if blurred := blurred_share(model):  # of the largest difference at one time
        at = (mesh.shares_at(time)[1] for time in evenly_by_rank(mesh.times[:, 1], _INSTANTS))
        errors += blurred * min(max(np.ptp(temperature.u[now].mean(axis=1)) for now in at), span)
    return errors + _together(model, temperature, variations.angles, times) + _drift(model, temperature, span, times)


def _from_afar(model: Model, mesh: Mesh, variations: _Variations, span: float, times: Array) -> Array:
    """Return the error by these times, if each curved surface acts as if it were moved a little.

    The errors of surfaces that the heat passes in turn add up. But each is a share of the fall in temperature across
    its wall, which has two sides, and all those falls together are no more than the `span`.
    """
    errors, shares, areas = np.zeros(len(times)), [0.0], simplices.measures(model.surface.corners)
    for curved in _curved(model):
        mine = np.flatnonzero(np.isin(mesh.facets, curved.facets))
        angle, radii = curved.angles.mean(), model.radii[mesh.facets[mine]] / model.length
        depths = np.minimum(model.walls[mesh.facets[mine]] / radii, 1)
        moved = np.minimum(factors.FACET_FAR * angle, factors.FACET_COAT * depths) * variations.angles[mine]
        if model.is_tessellated:
            moved *= np.sqrt(factors.FACET_PATCHY * areas[curved.facets].sum() / areas.sum())
        own = moved * variations.angles[mine] / depths
        errors += _largest_by(mesh.times[mine], np.minimum(moved * variations.rises[mine], own * span), times)
        shares.append(own.max())
    return np.minimum(errors, 2 * max(shares) * span)


def _near_narrowing(
    model: Model, temperature: Temperatures, span: float, points: tuple[Array, Array] | None
) -> Array | float:
    """Return each point's largest error of cross section so far, from the facets that lie within their length of it.

    Farther off, heat has other ways too. Without points, it is the largest anywhere.
    """
    if not (sizes := _narrowing(model, temperature, span)).any() or points is None:
        return float(sizes.max())
    (times, places), corners = points, model.surface.corners
    by_facet, stretch = _largest_by_facet(temperature.mesh, np.arange(len(corners)), sizes, times)
    reaches = simplices.diameters(corners) * by_facet.any(axis=0)
    point, facet = close_pairs(np.stack([places, places], axis=1), simplices.bounds(corners), np.inf, reaches).T
    np.maximum.at(errors := np.zeros(len(times)), point, np.maximum.accumulate(by_facet)[stretch[point], facet])
    return errors


def _narrowing(model: Model, temperature: Temperatures, span: float) -> Array:
    """Return (element,): the error from a stand-in's cross section, where heat flows along a pin or a wall.

    Its facets keep a body's volume, but not each section. The fall of temperature along them is off by the same share.
    """
    mesh, stand_in = temperature.mesh, model.physics.geometry.stand_in
    if not stand_in:
        return np.zeros(len(mesh))
    rises = _gradients(temperature, mesh.columns.corners) @ model.surface.corners[mesh.facets].mT
    falls, (of_wall, of_pin) = np.minimum(np.ptp(rises, axis=2).max(axis=1), span), factors.FACET_SECTION
    curved, shares = _bulges(model, stand_in.offsets > 0), np.zeros(len(stand_in.offsets))
    walls = np.minimum(model.walls[curved], 1) * model.length
    roundness = np.minimum(walls / (2 * model.radii[curved]), 1)
    shares[curved] = np.maximum(of_pin * roundness, of_wall) * np.minimum(stand_in.offsets[curved] / walls, 1)
    return shares[mesh.facets] * falls


def _bulges(model: Model, is_curved: Array) -> Array:
    """Return which of a stand-in's curved facets are convex. Heat passes by a hole, which `_together` counts."""
    surface = model.surface
    beyond, angles = folds(surface, model.media.body[surface.facet], model.frames)
    lengths = np.linalg.norm(np.diff(surface.vertices[rims_of(surface.simplices)], axis=1), axis=(1, 2))
    return is_curved & ((angles * lengths * is_curved[beyond]).reshape(-1, 3).sum(axis=1) < 0)


def facet_weights(model: Model, temperature: Temperatures, points: Array | None) -> Array:
    """Return (facet,) from 0 to 1: how much a stand-in's offsets matter at these scaled points, or else anywhere.

    One is the weight of those that make the largest error beside them, and of those that hinder most heat.
    """
    mesh, variations, stand_in = temperature.mesh, _variations(model, temperature), model.physics.geometry.stand_in
    assert stand_in
    offsets, left = stand_in.offsets[mesh.facets], np.zeros(len(stand_in.offsets))
    for curved in _curved(model):
        left[curved.facets] = 1 if points is None else factors.FACET_ALONG * curved.ripple(points, 1).max()
        if points is not None:
            np.maximum.at(left, curved.facets[curved.nearest(points)], curved.ripple(points, 1)[:, None])
    beside = variations.angles * variations.rises * left[mesh.facets]
    gradients, slopes = beside / np.where(offsets > 0, offsets, np.inf), _slopes(temperature) * (offsets > 0)
    hindering = _dissipation(model, temperature, variations.angles) * mesh.measures + 1e-300
    references = gradients[beside.argmax()], np.average(slopes, weights=hindering)
    weights = np.zeros(len(left))
    for values, reference in zip((gradients, slopes), references, strict=True):
        np.maximum.at(weights, mesh.facets, values / (reference or 1))
    return np.minimum(weights, 1)


def _left_of_switches(model: Model, facets: Array, angles: Array, times: Array) -> tuple[Array, Array]:
    """Return the instant before the loads last switched, and the share of its ripple that is left at these times.

    A ripple of the wave number κ takes the time 1 / κ² to go. The heat that it has misplaced then spreads into
    the depth, and so fades like the root of the time.
    """
    switches = np.unique(np.concatenate([[0.0], *(load.function.breaks.clip(0) for load in model.loads)]))
    last = switches[np.maximum(np.searchsorted(switches, times) - 1, 0)]
    widths = 2 * angles * model.radii[facets] / model.length
    rate = (2 * np.pi / widths.mean()) ** 2 * model.media.diffusivities[model.media.body[facets]].min()
    return last * (1 - 1e-12), (last > 0) / np.sqrt(1 + rate * (times - last))


def _together(model: Model, temperature: Temperatures, angles: Array, times: Array) -> Array:
    """Return the error that all curved faces make together, by these times.

    Each hinders the heat that flows along it a little more than the true face would. That heat has to pass through
    the rest of its body, so the errors of many holes add up, and reach every point.
    """
    mesh = temperature.mesh
    dissipation, ends = _dissipation(model, temperature, angles), evenly_by_rank(mesh.times[:, 1], _INSTANTS)
    return np.interp(
        times, [0, *ends], [0, *np.maximum.accumulate(hindrance(temperature, dissipation, ends).sum(axis=1))]
    )


def _dissipation(model: Model, temperature: Temperatures, angles: Array) -> Array:
    """Return (element,): what each area of the facets adds to ∫ |∇U|²."""
    radii = np.where(angles > 0, (model.radii * model.foreshortening)[temperature.mesh.facets], 0) / model.length
    factor = factors.FACET_FAR * (factors.FACET_UNEVEN if model.is_tessellated else 1)
    return factor * angles**3 * radii * _slopes(temperature) ** 2


def _slopes(temperature: Temperatures) -> Array:
    """Return (element,): the largest mean gradient along it at any of its times.

    A sliver's may be across it, so its length says nothing.
    """
    return np.linalg.norm(_gradients(temperature, temperature.mesh.own_columns), axis=2).max(axis=1)


def _gradients(temperature: Temperatures, columns: Array) -> Array:
    """Return (element, time, d): the mean gradient along it, if its columns have these corners."""
    space = temperature.equations[0].shapes.space
    means = temperature.u @ (space.mass.sum(axis=0) @ space.derivatives[1:]).T
    return means @ simplices.gradients(columns)[temperature.mesh.columns.column]


def nearness(model: Model, points: Array) -> Array:
    """Return (point,): from one on a curved face to zero where single facets no longer show."""
    return np.max([curved.ripple(points, 1) for curved in _curved(model)] or [np.zeros(len(points))], axis=0)


def _drift(model: Model, temperature: Temperatures, span: float, times: Array) -> Array | float:
    """Return what the heat that a stand-in misses has done by these times. It adds up, unless heat can leave."""
    if not (missed := missed_heat(model)).any():
        return 0.0
    mesh, corners = temperature.mesh, model.surface.corners
    volumes = np.bincount(model.media.body[model.surface.facet], simplices.cone_volumes(corners))
    drift = times * (missed * model.media.diffusivities / abs(volumes)).max()
    if not (model.exchange_keys or model.physics.exterior):
        return drift
    passing = abs(temperature.flux).mean(axis=(1, 2)) @ (mesh.measures * mesh.conductivities) / mesh.breaks[-1] / 2
    return np.minimum(drift, missed @ model.media.conductivities * span / (passing or 1))


def _largest_by_facet(mesh: Mesh, facets: Array, sizes: Array, times: Array) -> tuple[Array, Array]:
    """Return the largest of the elements' sizes (stretch of time, facet), and the stretch of each of the `times`."""
    starts, order = np.unique(mesh.times[:, 0]), np.argsort(facets)
    first, end = np.searchsorted(starts, mesh.times).T
    (owner, stretch), largest = expand(first, end - first), np.zeros((len(starts), len(facets)))
    np.maximum.at(largest, (stretch, order[np.searchsorted(facets, mesh.facets[owner], sorter=order)]), sizes[owner])
    return largest, np.maximum(np.searchsorted(starts, times) - 1, 0)


def _largest_by(spans: Array, sizes: Array, times: Array) -> Array:
    """Return the largest of the sizes on the intervals `spans` that have begun by each time."""
    order = np.argsort(spans[:, 0])
    starts = spans[order, 0]
    begun = np.maximum(np.searchsorted(starts, times), np.searchsorted(starts, starts[0], "right"))
    return np.maximum.accumulate(sizes[order])[begun - 1]
