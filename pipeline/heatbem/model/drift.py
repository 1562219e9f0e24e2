"""The heat that a stand-in misses. A facet has one normal, so a flux that varies with the normal may lose some."""

import numpy as np

from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.numerics.quadrature import simplex_gauss

from .loads import Load
from .model import Model
from .simplification import INSTANTS, NORMAL


def missed_heat(model: Model) -> Array:
    """Return (body,): the mean size of its net inflow's error, in scaled units.

    A datum that jumps makes each rule's result noisy, so only what two rules agree on counts.
    """
    missed, drawn = np.zeros((2, len(model.solids), len(INSTANTS))), model.drawn
    if drawn and model.physics.geometry.stand_in:
        for load, true in zip(model.loads, drawn.loads, strict=True):
            if load.key == "flux" and load.datum.variables & set(NORMAL):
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
