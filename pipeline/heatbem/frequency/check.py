"""The task that checks a step before the run may end with it.

The check gets the temperature and the flux as polynomials in time, and takes their potentials with the heat kernel
itself. So it shares neither the transform nor the way back from it, nor the separation of the loads.
"""

from typing import Any

import numpy as np

from heatbem_kernels.checks.findings import grown
from heatbem_kernels.discretisation.space import Shapes
from heatbem_kernels.numerics.arrays import evenly_by_rank

from ..engine.stopping import attainable
from ..model.examination import Examination
from ..tasks.graph import Group
from .estimates import estimate, wishes
from .meshing import watched_places
from .solution import StepSolution
from .step_data import FrequencyJob

_SAMPLES = 12  # places at which a goal for everywhere is checked: so many of the worst, and as many all over
_BALANCES = 6  # times of each kind at which the heat balances are struck
_LONGEST_STRIDE = 32  # the most by which one refinement is asked to divide the errors


def check(job: FrequencyJob, base: str, step: int) -> Group:
    """Examine a step where its goal asks for accuracy, and return the group `check`."""
    solution, model, is_at_points = StepSolution.estimated(job, base), job.model, bool(job.goal(step).points)
    own, temperature = estimate(job, base, solution, step)[0], solution.for_check
    places, span = own.places, model.end_time
    if not is_at_points:
        errors = own.errors.errors(False)
        asked = np.flatnonzero(errors >= np.sign(errors.max()) * 1e-300)
        chosen = np.union1d(np.argsort(-errors, kind="stable")[:_SAMPLES], evenly_by_rank(asked, _SAMPLES))
        places = places[0][chosen], places[1][chosen]
    ends = temperature.mesh.breaks[1:]
    times = np.union1d(
        evenly_by_rank(ends[ends >= min(places[0].min(), span)], _BALANCES), evenly_by_rank(places[0], _BALANCES)
    )
    times, (in_time, in_space) = times[np.diff(times, prepend=0) > 1e-9 * times], temperature.equations[0].shapes
    shapes = Shapes.of(model.physics.dim, in_time.degree, in_space.degree)
    examination = Examination(
        model, temperature, shapes, solution.range, np.zeros(len(temperature.mesh)), times, solution.unknowns.count
    )
    found = examination.findings.at(temperature, *places)
    found *= np.isnan(model.given(*places)) if is_at_points else 1  # a probe gives a fixed temperature itself
    estimates = job.read(f"{base}/indicators", "goal_error")["goal_error"]
    errors = grown(estimates, found if is_at_points else found.max())
    _, figures = examination.judged(places, found, estimates)
    target = attainable(job.goal(step), solution.range, solution.least_noise)
    is_overruled = bool(estimates.max() <= target < errors.max())
    strides = list[Any]()
    if is_overruled:
        watched = grown(0.0, examination.findings.at(temperature, *watched_places(job, base)[:2]))
        strides = [np.minimum(2 * bar / target * (bar > target), _LONGEST_STRIDE) for bar in (errors.max(), watched)]
    variables, attributes, _ = wishes(job, solution, own, step, *strides)
    figures |= {
        "error": float(errors.max()),
        "overruled": is_overruled,
        "below_zero": model.below_zero(lambda: solution.coldest(float(errors.max()))),
    }
    return Group(examination.variables | variables | {"goal_error": (("place",), errors)}, attributes | figures)
