"""The tasks on a step's mesh. Each reads its inputs from the store and returns the one group that it adds.

`base` is the step's group, or the group `h_h2` within it, which repeats the solve on the halved mesh. A task that takes
a `Member` is run by a team, and each member returns its own part's group, or its rows of the one group.
"""

from typing import Any

import numpy as np

from heatbem_kernels import cubature
from heatbem_kernels.estimators import directional_indicators, with_flux
from heatbem_kernels.mixed import MixedEquation

from ..store import blocks
from ..store.zarrstore import Variables
from . import solving
from .adaptation import marks
from .job import Job
from .members import Member
from .solution import Aim, StepSolution, finite_energy
from .solving import BROKEN, norm

Output = tuple[Variables, dict[str, Any]]
_ELEMENT, _DIRECTED = ("element",), ("element", "direction")


def project_flux(member: Member) -> Output:
    """And the boundary's other data."""
    model = member.job.model
    found = model.projected(member.mesh, member.job.equation(member.base).shapes)
    variables: Variables = {
        "values": (BROKEN, found.data.flux),
        "squared_error": (_ELEMENT, found.squared_errors.flux),
        "largest_error": (_ELEMENT, found.largest_errors.flux),
    }
    for key in model.exchange_keys:
        variables[key] = BROKEN, getattr(found.data, key)
        variables[f"{key}_error"] = _ELEMENT, getattr(found.largest_errors, key)
    return variables, {"unsure": found.unsure}


def assemble_block(member: Member) -> Output:
    equation = member.job.equation(member.base)
    return blocks.pack([equation.operators(own) for _, _, own in member.mesh.each_body()])


def right_hand_side(member: Member) -> Output:
    equation = member.job.equation(member.base)
    if isinstance(equation, MixedEquation):
        trace, slope = equation.of_volume(member.mesh)
        return {"values": (BROKEN, -slope), "initial_trace": (BROKEN, trace)}, {}
    return {"values": (BROKEN, equation.right_hand_side(member.mesh, member.own("flux", "values")))}, {}


def solve(member: Member, coarser: str | None) -> Output | None:
    """The Galerkin solution, started from the one in `coarser`; and its reference, if the step has one."""
    job = member.job
    return solving.solution(
        member, coarser if coarser and job.size(coarser).sides == job.size(member.base).sides else None
    )


def estimate(member: Member) -> Output:
    job, base, model, mesh = member.job, member.base, member.job.model, member.mesh
    equation, u, variables = job.equation(base), member.solution("density"), Variables()
    if job.has_reference(base):
        found = directional_indicators(mesh, model.shapes, u, member.solution("reference"))
        if model.is_mixed:
            found = with_flux(found, mesh, model.shapes, member.solution("reference_flux"), member.solution("defect"))
            found = found._replace(directed_eta=found.directed_eta * finite_energy(model, mesh))
        variables = {name: (_DIRECTED[: values.ndim], values) for name, values in found._asdict().items()}
    trace = equation.shapes, model.shapes.raised(u, equation.shapes)
    if model.method.refinement == "parabolic" and not model.is_mixed:  # all other steps have a reference
        squares = equation.bodies[0].residual_indicators(mesh, trace[1], member.own("flux", "values"))
    else:
        squares = variables["directed_eta"][1].sum(axis=1)
    variables["squared_eta"] = (_ELEMENT, squares)
    if model.exact:
        if model.method.formulation != "direct":  # the temperature is then a potential of the whole solution
            trace = StepSolution(job, base).temperature.trace(mesh.numbers)
        variables["squared_l2_error"] = (
            _ELEMENT,
            cubature.mean_squared_errors(model.exact, mesh, *trace) * mesh.measures,
        )
    return variables, {}


def collect_indicators(job: Job, base: str, step: int) -> Output:
    model, solution = job.model, StepSolution(job, base)
    squares = {"eta": job.joined(base, "estimates", "squared_eta"), "oscillation": np.add(*solution.oscillation.T)}
    totals: dict[str, Any] = {name: norm(values.sum(), model.energy_unit) for name, values in squares.items()}
    totals["l2_error"] = model.exact and norm(job.joined(base, "estimates", "squared_l2_error").sum(), model.l2_unit)
    errors = solution.errors_for(aim := Aim.of(job, step))
    variables: Variables = {name: (_ELEMENT, np.sqrt(values) * model.energy_unit) for name, values in squares.items()}
    variables["error"] = (_ELEMENT, np.maximum(*solution.local_errors.T))
    variables["goal_error"] = (("place",), errors)
    return variables, totals | {
        "error": float(errors.max()),
        "range": solution.range,
        "noise": float(solution.noise(aim.points).max()),
        "facet_error": float(solution.facet_errors(aim.points).max()),
    }


def mark(job: Job, base: str, step: int) -> Output:
    marked, allowances = marks(job, step)
    return {"element": (("marked",), marked), "allowance": (("place",), allowances)}, {"count": len(marked)}
