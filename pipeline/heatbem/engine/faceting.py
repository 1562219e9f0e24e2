"""How many facets stand for a curved surface.

A run to an accuracy begins with few, which make its first steps cheap. If their error is too large, a later step
has more. Their number is given as the *sides* of a circle.
"""

import math
from functools import partial
from typing import TypeVar

import numpy as np

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.fields.gradient import element_at
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.geometry.locate import on_surface
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..model.facet_errors import facet_weights
from ..model.model import Model
from ..model.simplification import stand_in_for
from ..problem.geometry import MOST_SIDES
from ..problem.standin import AS_DRAWN, COARSEST
from ..store.layout import step_path
from ..store.zarrstore import Variables
from ..tasks.job import Job
from .stopping import is_beyond_digits

SomeJob = TypeVar("SomeJob", bound=Job)

_WITHOUT_ACCURACY = {2: 64, 3: 24}  # sides, by the dimension
_TOLERATED, _OF_ROOM = 0.6, 0.7  # shares of the accuracy, and of what the integrals' error leaves of it
_AIM = 5 / 6  # of what is tolerated
_GROWTH = 4  # of the sides in one step. A coarse mesh overrates a gradient, and `max_dofs` may refuse a leap
_NEARLY = 8  # times the accuracy: from such an error, one more step may well be the last


def first_sides(model: Model, has_accuracy: bool) -> int:
    geometry = model.physics.geometry
    if model.is_tessellated:
        return COARSEST if has_accuracy else AS_DRAWN
    return (
        geometry.sides if has_accuracy or not geometry.rounds else max(geometry.sides, _WITHOUT_ACCURACY[geometry.dim])
    )


def tolerated(asked: float, noise: float) -> float:
    """Return how much error the facets may have.

    Where the `noise` rules out what is asked, a run ends at twice that.
    """
    return min(_TOLERATED * asked, _OF_ROOM * (noise if is_beyond_digits(asked, noise) else asked - noise))


def sides_for(job: Job, step: int) -> int:
    geometry, goal = job.model.physics.geometry, job.goal(step)
    if step == 0 or not job.model.is_faceted:
        return first_sides(job.model, bool(goal.accuracy or goal.share))
    before = job.store.attributes(f"{step_path(step - 1)}/indicators")
    sides, asked = job.size(step_path(step - 1)).sides, goal.in_degrees(before["range"])
    facets, rest = before["facet_error"], before["error"] - before["facet_error"]
    if before["error"] > asked and not job.store.attributes(f"{step_path(step - 1)}/marked")["count"]:
        facets = before["error"] - before["noise"]  # no element is to blame, so what is left is the facets' too
    if overruling := job.overruling(step_path(step - 1)):
        facets = max(facets, overruling["facet_error"])
    allowed = tolerated(asked, before["noise"])
    if not asked or facets <= allowed or rest > max(_NEARLY * asked, facets):
        return sides
    grain = 1 if job.model.is_tessellated else 2 * geometry.dim
    enough = grain * math.ceil(sides * min(math.sqrt(facets / (_AIM * allowed)), _GROWTH) / grain - 0.2)
    return max(min(enough, AS_DRAWN if job.model.is_tessellated else MOST_SIDES[geometry.dim]), sides)


def job_for(job: SomeJob, step: int) -> SomeJob:
    """Return the job with the facets of a new step. A finer stand-in spends them where the last step needed them."""
    before, sides = job.at(base := step_path(step - 1)) if step else job, sides_for(job, step)
    stand_in, drawn = before.model.physics.geometry.stand_in, before.model.drawn
    if not (step and stand_in and drawn and "facet_weight" in job.store.attributes(f"{base}/indicators")["checksums"]):
        return before.for_step(step, sides)
    weights = np.full(len(drawn.physics.geometry.body), np.nan)
    np.fmax.at(weights, stand_in.origin, job.read(f"{base}/indicators", "facet_weight")["facet_weight"])
    return before.for_step(step, sides, partial(stand_in_for, drawn, sides, weights))


def weights_of(job: Job, step: int, temperature: Temperatures) -> Variables:
    """Return the array of a step's indicators that tells `job_for` where a stand-in should be finer."""
    if not job.model.physics.geometry.stand_in:
        return {}
    asked = job.asked(step) if job.goal(step).is_only_at_points else None
    return {"facet_weight": (("stand_in_facet",), facet_weights(job.model, temperature, asked and asked[1]))}


def coarser_than(
    old: Mesh, before: Model, mesh: Mesh, model: Model, was_cut: Array | None = None
) -> tuple[Array, Array]:
    """Return which elements on new facets are coarser than the `old` ones: in time, and on flat facets in space.

    If it is known which old elements `was_cut` from a first mesh, just those count in space, flat or not, since a
    cylinder's facets stay as long as they were. A narrower facet has then done a part of the cutting already.
    """
    roots, corners = before.surface.corners, mesh.columns.corners
    near_corners = before.scaled(model.unscaled(0.999 * corners + 0.001 * corners.mean(axis=1, keepdims=True)))
    feet = on_surface(roots, near_corners.reshape(-1, mesh.dim)).reshape(corners.shape)[mesh.columns.column]
    starts = np.repeat(mesh.times_at(np.array([1e-6])) * old.breaks[-1] / mesh.breaks[-1], mesh.dim)
    there = element_at(old, starts, feet.reshape(-1, mesh.dim)).reshape(len(mesh), -1)
    in_time = old.durations[there].max(axis=1) / old.breaks[-1] < 0.7 * mesh.durations / mesh.breaks[-1]
    if was_cut is None:
        counts = np.isinf(model.radii[mesh.facets])
    else:
        is_larger = simplices.measures(old.corners)[there].min(axis=1) < 0.6 * simplices.measures(mesh.corners)
        counts = was_cut[there].all(axis=1) & is_larger
    return in_time, counts & (old.diameters[there].min(axis=1) < 0.6 * mesh.diameters)
