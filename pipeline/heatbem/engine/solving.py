"""The task that solves on one mesh: for the temperature alone, or for the flux too."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.exchanging import FirstKindSystem, SecondKindSystem
from heatbem_kernels.fast import tables
from heatbem_kernels.mixed import Form, MixedEquation, MixedSystem, State
from heatbem_kernels.solver import Product, SolveFailed, Watch
from heatbem_kernels.system import System
from heatbem_kernels.walls import MOST_UNKNOWNS

from ..errors import RunError
from ..progress import Event
from ..store.zarrstore import Variables
from .allocator import return_freed_memory
from .checkpoints import logged
from .members import Member
from .process import is_abandoned, tell
from .products import loaded, serve, served

BROKEN, _RICHER = ("element", "time_node", "space_node"), ("element", "reference_time_node", "reference_space_node")


class _Solved(NamedTuple):
    """In scaled units."""

    arrays: dict[str, Array]  # broken functions at the solution's degrees
    references: dict[str, Array]  # and at one more
    squares: dict[str, float]  # of energy norms
    attributes: dict[str, Any]


def solution(member: Member, coarser: str | None) -> tuple[Variables, dict[str, Any]] | None:
    """Each member's rows. The first one solves a small step alone and has all, while the others serve its products."""
    job, base = member.job, member.base
    products = loaded(member, partial(is_abandoned, job))
    member.team.any(False)  # until all have theirs
    job.forget_blocks(base)
    if tables.forget_if_too_many():
        return_freed_memory()
    if member.team.size == 1 or job.size(base).dofs > MOST_UNKNOWNS:
        return _solution(member, coarser, products)
    if member.team.rank:
        serve(member, products)
        return None
    with served(member, products) as whole:
        return _solution(member.for_all(), coarser, whole)


def _solution(member: Member, coarser: str | None, products: list[Product]) -> tuple[Variables, dict[str, Any]]:
    job, base, model, mesh = member.job, member.base, member.job.model, member.mesh

    def watch(iteration: int, residual: float) -> None:
        if member.team.rank == 0:
            tell(job, Event(iteration=iteration, residual=residual))

    solved = _with_unknown_flux if model.is_mixed else _with_given_flux
    try:
        arrays, references, squares, attributes = solved(member, coarser, logged(member, products), watch)
    except SolveFailed as error:
        raise RunError(f"the solve of {base} failed: {error}; the finished steps are kept") from None
    member.solved.update(references, density=arrays["density"])
    if "flux" in arrays:
        flux = arrays["flux"]
    else:
        own = job.equation(base).shapes
        flux = model.shapes.untested(mesh, model.shapes.lowered(own.tested(mesh, member.own("flux", "values")), own))
    arrays["heat_flux"] = (model.conductivities / model.length / model.stretches)[mesh.facets, None, None] * flux
    variables: Variables = {name: (BROKEN, values) for name, values in arrays.items()}
    variables |= {name: (_RICHER, values) for name, values in references.items()}
    if model.method.formulation == "direct":
        variables["temperature"] = BROKEN, arrays["density"] + model.baseline
    return variables, attributes | {name: norm(square, model.energy_unit) for name, square in squares.items()}


def _with_given_flux(member: Member, coarser: str | None, products: list[Product], watch: Watch) -> _Solved:
    job, base, mesh, (w, v) = member.job, member.base, member.mesh, products
    system = System(job.equation(base).bodies[0], w, v, member.own("rhs", "values"), watch)
    before = member.from_coarser(coarser, "density")[0] if coarser else None
    found = system.solved(job.space(base, mesh), before)
    references = {"reference": system.reference(mesh, job.model.shapes, found.u)} if job.has_reference(base) else {}
    squares = {"change": found.squared_change, "initial_energy": found.squared_start}
    if before is not None and base.endswith("h_h2"):
        squares["h_h2"] = mesh.team.dot(w(found.u - before), found.u - before)
    attributes = {"iterations": found.iterations, "residual": found.residual}
    return _Solved({"density": found.u}, references, squares, attributes)


def _with_unknown_flux(member: Member, coarser: str | None, products: list[Product], watch: Watch) -> _Solved:
    job, base, mesh = member.job, member.base, member.mesh
    shapes, equation = job.model.shapes, job.equation(base)
    assert isinstance(equation, MixedEquation)
    tested, trace = (member.own("rhs", name) for name in ("values", "initial_trace"))
    kind = {Form.BOTH: MixedSystem, Form.FIRST: FirstKindSystem, Form.SECOND: SecondKindSystem}[equation.form]
    system = kind(equation, mesh, products, job.conditions(member.own), tested, trace, watch)
    before = None
    if coarser:
        u, flux = member.from_coarser(coarser, "density", "flux")
        before = State(u, flux, job.store.attributes(f"{coarser}/solution")["far"])
    found, iterations, residual = system.solved(job.space(base, mesh), before)
    references, attributes = {}, {"iterations": iterations, "residual": residual, "far": found.far}
    if job.has_reference(base):
        better, defect = system.reference(shapes, found, iterations)
        references = {"reference": better.u, "reference_flux": better.flux, "defect": defect}
        attributes["reference_far"] = better.far
    squares = {"change": system.energy(shapes, found), "initial_energy": 0.0}
    if before is not None and base.endswith("h_h2"):
        squares["h_h2"] = system.energy(shapes, State(found.u - before.u, found.flux - before.flux))
    return _Solved({"density": found.u, "flux": found.flux}, references, squares, attributes)


def norm(square: float, unit: float) -> float:
    if not np.isfinite(square):
        raise RunError("a computed norm is not finite; the finished steps are kept")
    return float(np.sqrt(max(square, 0.0)) * unit)
