"""The adaptive loop. The store is its only state, so starting, resuming and mending are the same thing."""

import math
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from ..cluster.executors import InProcess, executor_for
from ..errors import InputError
from ..problem.options import Stop
from ..progress import Progress
from ..store.figures import Figures
from ..tasks.process import one_blas_thread
from .messages import announce, verdict
from .solver import Solver
from .steps import Steps
from .stopping import Limits


def adapt(steps: Steps, limits: Limits) -> tuple[str, Figures]:
    """Solve, estimate, mark and refine until a limit is reached. Returns why the run ends, and its last step."""
    step, size, last = 0, steps.first_mesh(limits.max_dofs), None
    while True:
        plan = steps.solver.plan(step, size, last)
        steps.provide(plan, plan.prepare())
        last = steps.finish(plan, steps.solver.tasks(plan))
        # Steps that are already there are mended, whatever the limits are now.
        is_latest = not steps.was_finished(step + 1)
        if steps.was_checked(last) or is_latest and limits.calls_for_check(last):
            last = steps.check(plan, last)
        if is_latest and (reason := limits.reached(last)):
            return reason, last
        if (finer := steps.refine(step + 1, limits.max_dofs)) is None:
            return "max_dofs", steps.check(plan, last) if size.reference else last
        step, size = step + 1, finer


def run(
    session: AbstractContextManager[tuple[Solver, Stop]], client: Any, label: str = "", enough: float = math.inf
) -> None:
    """Take a new or a resumed session to its end, or to a step of `enough` unknowns. Every run goes through here."""
    cluster = executor_for(client)
    with (
        Progress(f"{label}checking the problem") as progress,
        session as (solver, stop),
        cluster as executor,
        one_blas_thread(),
    ):
        solver = solver.with_new_attempt(threads=executor.threads) if isinstance(executor, InProcess) else solver
        steps = Steps(solver, executor, progress, label)
        stop = stop.effective(solver.job.model.physics, solver.method, steps.root["format_version"])
        limits = Limits(solver, stop, enough)
        reason, last = steps.persistently(partial(adapt, steps, limits))
        reason, warnings = verdict(steps.solver, reason, last)
        steps.set_root(stopped=reason, warnings=warnings or None)
    if reason == "impossible":
        raise InputError(warnings[-1])
    announce(solver, reason, last, label, warnings)
