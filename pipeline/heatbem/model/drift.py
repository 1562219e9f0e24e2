"""What a stand-in misses of data that vary with the normal, since each of its facets has only one."""

import numpy as np

from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.numerics.quadrature import simplex_gauss

from ..problem.data import Absent
from .loads import Load
from .model import Model
from .simplification import INSTANTS, NORMAL


def _with_normals(model: Model) -> list[tuple[Load, Model, Load]]:
    """Return each load that varies with the normal on a stand-in's curved facets, the drawn model, and its load."""
    if not (stand_in := model.physics.geometry.stand_in) or not model.drawn:
        return []
    return [
        (load, model.drawn, true)
        for load, true in zip(model.loads, model.drawn.loads, strict=True)
        if load.datum.variables & set(NORMAL)
        and stand_in.offsets[load.facets].any()
        and not isinstance(load.datum.source, Absent)
    ]


def blurred_share(model: Model) -> float:
    """Return the share of a datum's variance that is lost within the facets. So much of its effect is lost too.

    Of a datum that is linear in the normal, it is α² / 3. Of any other, the rest fades within a facet's width.
    """
    shares, stand_in = [0.0], model.physics.geometry.stand_in
    for load, drawn, true in _with_normals(model):
        assert stand_in
        kept, whole = _variance(model, load), _variance(drawn, true)
        shares.append(min(1 - kept / whole, stand_in.angles[load.facets].max() ** 2 / 3) if whole else 0.0)
    return max(shares)


def _variance(model: Model, load: Load) -> float:
    mine = np.isin(model.surface.facet, load.facets)
    corners, facets = model.surface.corners[mine], model.surface.facet[mine]
    nodes, weights = simplex_gauss(2, 2)
    at = model.arguments(model.end_time * INSTANTS[None, :, None], simplices.place(corners, nodes)[:, None], facets)
    values = np.broadcast_to(load.datum(*at), (len(facets), len(INSTANTS), len(weights))).swapaxes(0, 1)
    areas = np.outer(simplices.measures(corners) * model.stretches[facets], weights).ravel()
    return float(np.cov(values.reshape(len(INSTANTS), -1), aweights=areas, bias=True).trace())


def missed_heat(model: Model) -> Array:
    """Return (body,): the mean size of its net inflow's error, in scaled units.

    A datum that jumps makes each rule's result noisy, so only what two rules agree on counts.
    """
    missed = np.zeros((2, len(model.solids), len(INSTANTS)))
    for load, drawn, true in _with_normals(model):
        if load.key == "flux":
            missed += [
                _inflows(model, load, order) - _inflows(drawn, true, order) * drawn.length / model.length
                for order in (3, 4)
            ]
    return (abs(missed).min(axis=0) * (missed[0] * missed[1] > 0)).mean(axis=1)


def _inflows(model: Model, load: Load, order: int) -> Array:
    """Return (body, instant): the heat flow that a load brings into each body."""
    mine, (nodes, weights) = np.isin(model.surface.facet, load.facets), simplex_gauss(2, order)
    corners, facets = model.surface.corners[mine], model.surface.facet[mine]
    times = np.broadcast_to(model.end_time * INSTANTS[:, None], (len(facets), len(INSTANTS), 1))
    values = load.function.evaluate(times, simplices.place(corners, nodes)[:, None], facets)
    areas = simplices.measures(corners) / model.foreshortening[facets]
    areas = areas * (model.media.body[facets] == np.arange(len(model.solids))[:, None])
    return areas @ (np.broadcast_to(values, (*times.shape[:2], len(weights))) @ weights)
