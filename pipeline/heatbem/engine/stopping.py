"""When a run ends."""

import math
from dataclasses import dataclass

from ..problem import cautions
from ..problem.options import Stop
from ..store.figures import Figures
from .job import Job


def is_beyond_digits(asked: float, noise: float) -> bool:
    """Whether the integrals' error leaves too little of an accuracy."""
    return asked < 1.25 * noise


@dataclass(frozen=True)
class Limits:
    job: Job
    stop: Stop
    enough: float  # unknowns

    @property
    def max_dofs(self) -> float:
        return self.stop.max_dofs or math.inf

    def reached(self, last: Figures) -> str:
        """The name of a limit that the last step has reached, if any."""
        if last.dofs >= self.enough:
            return "enough"
        if reason := self._converged(last):
            return reason
        if self.stop.max_steps and last.step + 1 >= self.stop.max_steps:
            return "max_steps"
        has_new_goal = self.job.goals[-1].step > last.step and self.job.model.method.refinement == "anisotropic"
        return "" if last.refinable or has_new_goal else "depth"

    def _converged(self, last: Figures) -> str:
        job, goal = self.job, self.job.goals[-1]
        # A steady state changes by nothing, so nothing can be small relative to its change.
        is_still = max(last.estimate, last.change) <= 10 ** (2 - job.model.method.digits) * last.initial_energy
        if is_still and (last.error or 0) <= (goal.in_degrees(last.range) or math.inf):
            if cautions.is_sampled(job.model):
                return "unsure"
            # Heat may well be spreading inside a boundary that is still.
            return (
                "exact"
                if not job.model.heatings and all(start.survey.plain for start in job.model.starts)
                else "tolerance"
            )
        if self.stop.tolerance and last.estimate <= self.stop.tolerance * last.change:
            return "tolerance"
        if last.error is not None and goal.is_judged_by(job.goal(last.step), job.wants_reference(last.step)):
            asked, floor = goal.in_degrees(last.range), last.noise
            if last.error <= asked:
                return "tolerance"
            if is_beyond_digits(asked, floor) and last.error <= 2 * floor:  # the estimate includes the floor
                return "digits"
        return ""
