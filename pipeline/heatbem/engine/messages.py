"""What a run says after each step, and at its end."""

import logging

from ..model import cautions
from ..model.goals import Goal
from ..model.model import Model
from ..store.figures import Figures
from ..store.layout import step_path
from .solver import Solver

log = logging.getLogger("heatbem")
REASONS = {
    "tolerance": "the tolerance is met",
    "exact": "the estimator is zero to the accuracy of the integrals",
    "unsure": "the error is small as far as the data were found, but the run cannot be sure of those",
    "check": "the run cannot vouch for the result: refining does not remove an error that the independent check finds",
    "impossible": "the temperatures go where radiation or a datum has no meaning",
    "digits": "the error is down to that of the integrals; for less, raise digits",
    "max_steps": "max_steps is reached",
    "max_dofs": "the next mesh would exceed max_dofs",
    "enough": "the size asked for is reached",
    "depth": "the mesh cannot be refined further, since the elements that are to blame have their least size",
}


def _shown(error: float, figures: Figures, goal: Goal) -> str:
    """Return an error in degrees; or as a share, if the goal is impedances."""
    return f"±{100 * error / figures.range:.2g}%" if goal.earliest else f"±{error:.2g}"


def step_line(figures: Figures, goal: Goal) -> str:
    relative = f"{figures.estimate / figures.change:.2e}" if figures.change else "-"
    optional = {"h_h2": figures.h_h2, "l2_error": figures.l2_error}
    extras = "".join(f"  {name} {value:.3e}" for name, value in optional.items() if value is not None)
    error = "-" if figures.error is None else _shown(figures.error, figures, goal)
    return (
        f"step {figures.step:2d}: {figures.dofs:9,} unknowns  error {error:9}  eta {figures.eta:.3e}"
        f"  relative {relative}{extras}  {figures.iterations:3d} iterations  {figures.seconds:.1f} s"
    )


def check_line(figures: Figures, goal: Goal, cause: str) -> str:
    assert figures.check is not None and figures.error is not None and figures.unchecked_error is not None
    found = f"step {figures.step:2d}: the independent check finds {_shown(figures.check, figures, goal)}"
    if figures.error <= figures.unchecked_error:
        return f"{found}, which is within the error bar"
    return f"{found}, so the error bar grows to {_shown(figures.error, figures, goal)}: {cause}"


def verdict(solver: Solver, reason: str, last: Figures) -> tuple[str, list[str]]:
    """Return the reason to record, and the warnings that belong beside the result."""
    job, (unsure, sampled) = solver.job.at(step_path(last.step)), solver.cautions(last.step)
    model = job.model
    warnings = cautions.misread(model) + sampled + cautions.unsure(unsure)
    found = job.store.attributes(f"{step_path(last.step)}/check") if last.check is not None else {}
    if reason == "check":
        warnings.append(
            f"the run cannot vouch for its result: {found['cause']}, and refining does not cure that. "
            "The error bars include it; docs/commands.md says under 'After `check`' what may help"
        )
    for text, is_impossible in sorted(found.get("excursions", []), key=lambda own: own[1]):
        warnings.append(text)
        reason = "impossible" if is_impossible else reason
    if found.get("below_zero") is not None:
        warnings.append(_below_zero(model, found["below_zero"]))
        reason = "impossible" if "emissivity" in model.exchange_keys else reason
    return "unsure" if unsure and reason in ("exact", "tolerance", "digits", "depth") else reason, warnings


def _below_zero(model: Model, coldest: float) -> str:
    what = "there is no steady state" if model.physics.steady else "the result is impossible"
    return (
        f"{what}: the temperature would fall to {coldest:.5g} or less, below absolute zero. "
        "More heat is drawn off than can come in; check heat_flux, heat_source and temperature_unit"
    )


def announce(solver: Solver, reason: str, last: Figures, label: str, warnings: list[str]) -> None:
    job = solver.job
    text, level = f"{label}stopped after step {last.step}: {REASONS[reason]}", logging.INFO
    if last.error is not None:
        how = "about" if solver.has_reference(last.step) else "very roughly"
        goal, claim = job.goal(last.step), "may be off by" if reason == "check" else "are accurate to"
        what = "impedances" if goal.earliest else "temperatures"
        text += f"; {what} {claim} {how} {_shown(last.error, last, goal)} {goal.where}"
        if 0 < (asked := job.goals[-1].in_degrees(last.range)) < last.error and reason != "exact":
            whose = "that the accuracy leaves to the solution" if goal.earliest else "asked for"
            text, level = f"{text}, not to the {_shown(asked, last, goal)} {whose}", logging.WARNING
    log.log(level, "%s", text)
    for warning in warnings:
        log.warning("warning: %s", warning)
