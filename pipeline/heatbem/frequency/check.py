"""The task that checks a step before the run may end with it.

The check gets the temperature and the flux as polynomials in time, and takes their potentials with the heat kernel
itself. So it shares neither the transform nor the way back from it, nor the separation of the loads.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from heatbem_kernels.checks.findings import grown
from heatbem_kernels.discretisation.space import Shapes
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from ..engine.stopping import attainable
from ..model.examination import Examination, Places
from ..model.laws import excursions
from ..model.watching import worst_flow
from ..store.zarrstore import Variables
from ..tasks.graph import Group
from .estimates import AIM, Estimate, estimate, wishes
from .meshing import watched_places
from .reporting import FrequencyAnswer
from .solution import StepSolution
from .step_data import FrequencyJob
from .witnesses import Slabs, Testimony

_SAMPLES = 12  # places at which a goal for everywhere is checked: so many of the worst, and as many all over
_BALANCES = 6  # times of each kind at which the heat balances are struck
_LONGEST_STRIDE = 32  # the most by which one refinement is asked to divide the errors


class Examined:
    """A step whose witnesses have been examined. The times that are `asked` begin with those that matter most."""

    def __init__(self, solution: StepSolution, asked: Array):
        slabs, model = Slabs(solution.responses), solution.model
        asked = np.where(asked > 0, asked, model.end_time)
        if slabs.instants:
            times = np.sort(asked[np.sort(np.unique(asked, return_index=True)[1])[: slabs.instants]])
        else:
            ends = slabs.breaks[slabs.breaks >= min(asked.min(), model.end_time)]
            times = np.union1d(evenly_by_rank(ends, _BALANCES), evenly_by_rank(asked, _BALANCES))
        witnesses = slabs.witnesses(times[np.diff(times, prepend=0) > 1e-9 * times])
        self.solution, self.examinations = solution, list[Examination]()
        for own in witnesses:
            in_time, in_space = own.solution.equations[0].shapes
            shapes = Shapes.of(model.physics.dim, in_time.degree, in_space.degree)
            jumps = np.zeros(len(own.solution.mesh))
            self.examinations.append(
                Examination(own.model, own.solution, shapes, solution.range, jumps, own.times, solution.unknowns.count)
            )
        self.testimony = solution.testimony = Testimony(witnesses, [own.findings for own in self.examinations])

    @property
    def variables(self) -> Variables:
        """The findings, as a store's arrays."""
        return {
            witness.prefix + name: (tuple(witness.prefix + own for own in dimensions), values)
            for witness, examination in zip(self.testimony.witnesses, self.examinations, strict=True)
            for name, (dimensions, values) in examination.variables.items()
        }

    def judged(self, places: Places, by_witness: Array, estimates: Array) -> dict[str, Any]:
        """Return the check's figures. The witness that has the largest error tells the cause."""
        most = by_witness[:, 0].max(axis=1).argmax()
        return self.examinations[most].judged(
            (by_witness[most, 1], places[1]), by_witness[:, 0].sum(axis=0), estimates
        )[1]


def verdict(
    examined: Examined, step: int, estimates: Array, errors: Array, own: Callable[[], Estimate],
    at_watched: Callable[[], Array | float],
) -> Group:  # fmt: skip
    """Return the group `check` of a step whose `estimates` at the goal's places have grown to these `errors`.

    If only the grown errors miss the goal, it also marks elements. `own` and `at_watched` are called only then, for
    the step's estimate and for the check's errors at the watched places.
    """
    solution, job = examined.solution, examined.solution.job
    target = attainable(job.goal(step), solution.range, solution.least_noise)
    is_overruled, variables, attributes = bool(estimates.max() <= target < errors.max()), Variables(), {"count": 0}
    if is_overruled:
        aim = AIM[job.model.physics.dim] * target
        strides: Any = [np.minimum(bar / aim * (bar > target), _LONGEST_STRIDE) for bar in (errors.max(), at_watched())]
        variables, attributes, _ = wishes(job, solution, own(), step, *strides)
    on_elements = job.read(f"{solution.base}/indicators", "error")["error"]
    figures = {
        "error": float(errors.max()),
        "overruled": is_overruled,
        "below_zero": job.model.below_zero(lambda: solution.coldest(float(errors.max()))),
        "excursions": excursions(job.model, solution.stored, errors.max() + on_elements),
    }
    return Group(examined.variables | variables | {"goal_error": (("place",), errors)}, attributes | figures)


def check(job: FrequencyJob, base: str, step: int) -> Group:
    """Examine a step where its goal asks for accuracy, and return the group `check`."""
    solution, model = StepSolution.estimated(job, base), job.model
    own = estimate(job, base, solution, step)[0]
    chosen = _chosen(own)
    places, is_point = (own.places[0][chosen], own.places[1][chosen]), chosen < own.points
    examined = Examined(solution, places[0][np.argsort(-own.errors.errors(False)[chosen], kind="stable")])
    by_witness = examined.testimony.by_witness(*places)
    by_witness[:, 0] *= ~is_point | np.isnan(model.given(*places))  # a probe gives a fixed temperature itself
    found, estimates = by_witness[:, 0].sum(axis=0), job.read(f"{base}/indicators", "goal_error")["goal_error"]
    figures = examined.judged(places, by_witness, estimates[np.minimum(chosen, own.points)])
    errors = grown(estimates, own.by_goal(found))
    of_flows, flow = worst_flow(FrequencyAnswer(solution), job.goal(step))
    if of_flows > errors.max():
        errors[-1], figures["cause"] = of_flows, flow

    def at_watched() -> Array:
        return grown(0.0, examined.testimony.at(*watched_places(job, base)[:2]))

    variables, attributes, _ = verdict(examined, step, estimates, errors, lambda: own, at_watched)
    return Group(variables, figures | attributes)


def _chosen(own: Estimate) -> Array:
    """Return the places that are checked: all points, and of the elements the worst and some all over."""
    errors = own.errors.errors(False)[own.points :]
    asked = np.flatnonzero(errors >= np.sign(errors.max(initial=0)) * 1e-300)
    samples = (
        np.union1d(np.argsort(-errors, kind="stable")[:_SAMPLES], evenly_by_rank(asked, _SAMPLES))
        if len(errors)
        else asked
    )
    return np.append(np.arange(own.points), own.points + samples)
