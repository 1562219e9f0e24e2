"""When a run ends."""

import math
from dataclasses import dataclass, replace

from heatbem_kernels.factors import CHECK_GROSS

from ..model import cautions
from ..model.goals import Goal
from ..problem.options import Stop
from ..store import layout
from ..store.figures import Figures
from ..tasks.job import Job
from .solver import Solver

_LEAST_GAIN = 1.3  # by which two refinements must lower what the check finds


def is_beyond_digits(asked: float, noise: float) -> bool:
    """Return whether the integrals' error leaves too little of an accuracy."""
    return asked < 1.25 * noise


def attainable(goal: Goal, span: float, noise: float) -> float:
    """Return the error at which a run ends, or zero if its goal is no accuracy. The estimate includes the `noise`."""
    asked = goal.in_degrees(span)
    return 2 * noise if (goal.accuracy or goal.share) and is_beyond_digits(asked, noise) else asked


@dataclass(frozen=True)
class Limits:
    """The limits of one run."""

    solver: Solver
    stop: Stop
    enough: float  # unknowns

    @property
    def job(self) -> Job:
        return self.solver.job

    @property
    def max_dofs(self) -> float:
        return self.stop.max_dofs or math.inf

    def calls_for_check(self, last: Figures) -> bool:
        """Return whether the run would end with this step, and then claim a tolerance or an error bar."""
        if last.error is None:  # a step of format 1 has no error bar to check
            return False
        return bool(self._converged(last) or self.reached(last) and self.solver.has_reference(last.step))

    def reached(self, last: Figures) -> str:
        """Return the name of a limit that the last step has reached, if any."""
        if last.dofs >= self.enough:
            return "enough"
        if reason := self._converged(last):
            return reason
        if self._is_overruled(last) and (not last.refinable or self._is_hopeless(last)):
            return "check"
        if self.stop.max_steps and last.step + 1 >= self.stop.max_steps:
            return "max_steps"
        has_new_goal = self.job.goals[-1].step > last.step and self.solver.method.refinement == "anisotropic"
        return "" if last.refinable or has_new_goal else "depth"

    def _is_overruled(self, figures: Figures) -> bool:
        """Return whether the estimate would have ended the run with this step, and the check did not let it."""
        if figures.check is None or self._converged(figures):
            return False
        return bool(self._converged(replace(figures, check=None, error=figures.unchecked_error)))

    def _is_hopeless(self, last: Figures) -> bool:
        """Return whether the check's error fell too slowly in its last two refinements to reach the goal."""
        earlier = (layout.summary(self.job.store, step) for step in range(last.step))
        overruled = [figures for figures in earlier if figures and self._is_overruled(figures)]
        if len(overruled) < 2:
            return False
        before = overruled[-2]
        assert before.error and last.error
        allowed = attainable(self.job.goals[-1], last.range, last.noise) or self._gross(last) or 1e-300
        if (gain := before.error / last.error) < _LEAST_GAIN:
            return True
        growth = math.log(last.dofs / before.dofs) * math.log(last.error / allowed) / math.log(gain)
        usual = self.solver.method.usual_max_dofs(self.job.model.physics)
        return growth > math.log((self.stop.max_dofs or max(usual, 4 * last.dofs)) / last.dofs)

    def _gross(self, last: Figures) -> float:
        """Return the most that the check may find in a run that has no accuracy in degrees."""
        return CHECK_GROSS * max(last.unchecked_error or 0.0, (self.stop.tolerance or 0.0) * last.range)

    def _converged(self, last: Figures) -> str:
        job, goal = self.job, self.job.goals[-1]
        # A steady state changes by nothing, so nothing can be small relative to its change.
        is_still = max(last.estimate, last.change) <= 10 ** (2 - self.solver.method.digits) * last.initial_energy
        is_credible = (last.check or 0.0) <= max(self._gross(last), goal.in_degrees(last.range))
        is_credible &= job.feedback(last.step).mismatch <= (last.error or 0.0) / 2
        if is_still and is_credible and (last.error or 0) <= (goal.in_degrees(last.range) or math.inf):
            if cautions.is_sampled(job.model):
                return "unsure"
            # Heat may well be spreading inside a boundary that is still.
            return (
                "exact"
                if not job.model.heatings and all(start.survey.plain for start in job.model.starts)
                else "tolerance"
            )
        if self.stop.tolerance and is_credible and last.estimate <= self.stop.tolerance * last.change:
            return "tolerance"
        if last.error is not None and goal.is_judged_by(job.goal(last.step), self.solver.has_reference(last.step)):
            if last.error <= goal.in_degrees(last.range):
                return "tolerance"
            if last.error <= attainable(goal, last.range, last.noise):
                return "digits"
        return ""
