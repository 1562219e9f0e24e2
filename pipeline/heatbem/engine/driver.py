"""The adaptive loop. The store is its only state, so starting and resuming are the same thing."""

import itertools
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import Damaged, InputError
from ..problem.options import Stop
from ..settings import setting
from ..store import layout
from . import graph, resources
from .executors import Executor, Lost
from .job import Job, new_attempt
from .process import abandoned, blas
from .solution import noise_share

log = logging.getLogger("heatbem")
Figures = dict[str, Any]
_ATTEMPTS = 4

REASONS = {
    "tolerance": "the tolerance is met",
    "exact": "the estimator is zero to the accuracy of the integrals",
    "digits": "the error is down to that of the integrals; for less, raise digits",
    "max_steps": "max_steps is reached",
    "max_dofs": "the next mesh would exceed max_dofs",
    "enough": "the size asked for is reached",
    "depth": "the mesh cannot be refined further in double precision",
}


class Driver:
    def __init__(self, job: Job, executor: Executor, stop: Stop, label: str = ""):
        self.job, self.executor, self.store, self.label = job, executor, job.store, label
        self.root = self.store.attributes("")
        self.stop = stop.effective(job.model.physics.dim, self.root["format_version"])
        self.checked = False

    def run(self, enough: float = math.inf) -> None:
        """Refine until a limit is reached, or until a step has `enough` unknowns."""
        last: Figures | None = None
        with blas().limit(limits=1):
            for step in itertools.count():
                # Steps that are already there are checked and mended, whatever the limits are now.
                known = self._was_finished(step)
                if last and not known and (reason := "enough" if last["dofs"] >= enough else self._reached(last)):
                    break
                begun = time.perf_counter()
                size = self._persistently(self._refine, step, None if known else self.stop.max_dofs)
                if not known and size["dofs"] > (self.stop.max_dofs or math.inf):
                    reason = self._too_large(step, size)
                    break
                last = self._persistently(self._solve_estimate_mark, step, size, last, begun)
        self._set_root(stopped=reason)
        assert last is not None
        self._announce(reason, last)

    def _announce(self, reason: str, last: Figures) -> None:
        text, error = f"{self.label}stopped after step {last['step']}: {REASONS[reason]}", last.get("error")
        if error is None:
            log.info("%s", text)
            return
        how = "about" if self.job.wants_reference(last["step"]) else "very roughly"
        text += f"; temperatures are accurate to {how} ±{error:.2g} "
        text += "at the points" if self.job.goal(last["step"]).points else "everywhere"
        asked = self.job.goals[-1].in_degrees(last["range"])
        if 0 < asked < error and reason != "exact":
            log.warning("%s, not to the ±%.2g asked for", text, asked)
        else:
            log.info("%s", text)

    def _refine(self, step: int, max_dofs: int | None) -> Figures:
        path, refused = f"{layout.step_path(step)}/mesh", self.root.get("next_mesh") or {}
        if self.store.exists(path):
            if not (damage := self.store.damage(path)):
                return self.store.attributes(path)
            log.warning("%s; recomputing it", damage)
        if refused.get("step") == step and refused["dofs"] > (max_dofs or math.inf):
            return refused
        return dict(self._compute(graph.refinement(self.job, step, max_dofs)))

    def _solve_estimate_mark(self, step: int, size: Figures, last: Figures | None, begun: float) -> Figures:
        job, path = self.job, layout.step_path(step)
        h_h2 = job.wants_h_h2(last)
        planned = graph.plan(job, step, size["elements"], h_h2)
        wanted, figures = graph.missing(job, planned), self._summary(step)
        if wanted:
            if not figures:
                resources.require(job, step, size, resources.project(job, step, size, h_h2), self.executor.memory())
            self._compute(graph.graph(job, step, wanted))
        if not figures:
            figures = self._collect(step, size, h_h2) | {"seconds": time.perf_counter() - begun}
            self.store.set_attributes(path, figures)
            log.info("%s%s", self.label, progress(figures))
        for output in planned:  # the groups in between hold nothing, but readers need them
            if self.store.exists(output):
                self.store.make_groups(output.rpartition("/")[0])
        if not setting("keep-blocks"):
            layout.drop_blocks(self.store, step)
        return figures

    def _reached(self, last: Figures) -> str:
        """The name of a limit that the last step has reached, if any."""
        estimate, stop = math.hypot(last["eta"], last["oscillation"]), self.stop
        # A steady state changes by nothing, so nothing can be small relative to its change.
        noise = 10 ** (2 - self.job.model.method.digits) * last["initial_energy"]
        if max(estimate, last["change"]) <= noise:
            return "exact"
        if stop.tolerance and estimate <= stop.tolerance * last["change"]:
            return "tolerance"
        goal, error = self.job.goals[-1], last.get("error")
        if error is not None and goal.is_judged_by(self.job.goal(last["step"]), self.job.wants_reference(last["step"])):
            asked, floor = goal.in_degrees(last["range"]), noise_share(self.job.model) * last["range"]
            if error <= asked:
                return "tolerance"
            if asked < 1.25 * floor and error <= 2 * floor:  # the estimate includes the floor
                return "digits"
        if stop.max_steps and last["step"] + 1 >= stop.max_steps:
            return "max_steps"
        has_new_goal = goal.step > last["step"] and self.job.model.method.refinement == "anisotropic"
        return "" if last["refinable"] or has_new_goal else "depth"

    def _too_large(self, step: int, size: Figures) -> str:
        if step == 0:
            raise too_large_to_start(size["dofs"], self.stop.max_dofs or 0)
        self._set_root(next_mesh={"step": step, "dofs": size["dofs"]})
        return "max_dofs"

    def _collect(self, step: int, size: Figures, h_h2: bool) -> Figures:
        path = layout.step_path(step)
        solution, indicators = (self.store.attributes(f"{path}/{name}") for name in ("solution", "indicators"))
        return {
            "step": step,
            **{name: size[name] for name in ("elements", "dofs")},
            "refinable": size["refinable"] and self.store.attributes(f"{path}/marked")["count"] > 0,
            **{name: indicators[name] for name in ("eta", "oscillation", "l2_error")},
            **{name: indicators.get(name) for name in ("error", "range")},
            "h_h2": self.store.attributes(f"{path}/h_h2/solution")["h_h2"] if h_h2 else None,
            **{name: solution[name] for name in ("change", "initial_energy", "iterations", "residual")},
            "block_bytes": resources.block_bytes(self.job, step, size["parts"]),
        }

    def _summary(self, step: int) -> Figures | None:
        try:
            return layout.summary(self.store, step)
        except Damaged:
            return None

    def _was_finished(self, step: int) -> bool:
        return any(self._summary(later) for later in layout.started_steps(self.store) if later >= step)

    def _compute(self, work: Any) -> Any:
        if not self.checked:
            self.executor.check(self.job)
            self._set_root(stopped=None)
            self.checked = True
        try:
            return self.executor.compute(work)
        except BaseException:
            abandoned.add(self.job.attempt)
            raise

    def _persistently(self, action: Callable[..., Figures], step: int, *arguments: Any) -> Figures:
        """Damage found on the way, or a task lost with its workers, is mended by computing what is missing."""
        for _ in range(_ATTEMPTS - 1):
            try:
                return action(step, *arguments)
            except (Damaged, Lost) as error:
                log.warning("%s; checking the store and trying again", error)
                self.job = replace(self.job, attempt=new_attempt())
                self._mend_up_to(step, including_mesh=action != self._refine)
        return action(step, *arguments)

    def _mend_up_to(self, step: int, including_mesh: bool) -> None:
        last = None
        for earlier in range(step):
            last = self._solve_estimate_mark(earlier, self._refine(earlier, None), last, time.perf_counter())
        if including_mesh:
            self._refine(step, None)

    def _set_root(self, **changes: Any) -> None:
        if any(self.root.get(name) != value for name, value in changes.items()):
            self.root |= changes
            self.store.set_attributes("", self.root)


def too_large_to_start(dofs: int, max_dofs: int) -> InputError:
    return InputError(
        f"the initial mesh has {dofs:,} unknowns, more than max_dofs = {max_dofs:,}; raise that limit, or choose "
        "a larger h_x or h_t"
    )


def progress(figures: Figures) -> str:
    estimate = math.hypot(figures["eta"], figures["oscillation"])
    relative = f"{estimate / figures['change']:.2e}" if figures["change"] else "-"
    extras = "".join(f"  {name} {figures[name]:.3e}" for name in ("h_h2", "l2_error") if figures[name] is not None)
    error = "-" if figures["error"] is None else f"±{figures['error']:.2g}"
    return (
        f"step {figures['step']:2d}: {figures['dofs']:9,} unknowns  error {error:9}  eta {figures['eta']:.3e}"
        f"  relative {relative}{extras}  {figures['iterations']:3d} iterations  {figures['seconds']:.1f} s"
    )
