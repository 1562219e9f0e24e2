"""The task that solves on one mesh: for the temperature alone, or for the flux too."""

from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.exchanging import FirstKindSystem, SecondKindSystem
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.mixed import Form, MixedEquation, MixedSystem, State
from heatbem_kernels.solver import Product, Watch
from heatbem_kernels.system import System

from .job import Job


class Solved(NamedTuple):
    """In scaled units."""

    arrays: dict[str, Array]  # broken functions at the solution's degrees
    references: dict[str, Array]  # and at one more
    squares: dict[str, float]  # of energy norms
    attributes: dict[str, Any]


def _guess(job: Job, coarser: str, name: str, mesh: Mesh) -> Array:
    return job.model.shapes.on_finer(job.mesh(coarser), job.density(coarser, name), mesh)


def with_given_flux(job: Job, base: str, coarser: str | None, products: list[Product], watch: Watch) -> Solved:
    mesh, shapes, (w, v) = job.mesh(base), job.model.shapes, products
    system = System(job.equation(base).bodies[0], w, v, job.joined(base, "rhs", "values"), watch)
    before = _guess(job, coarser, "density", mesh) if coarser else None
    found = system.solved(job.space(base, mesh), before)
    references = {"reference": system.reference(mesh, shapes, found.u)} if job.has_reference(base) else {}
    squares = {"change": found.squared_change, "initial_energy": found.squared_start}
    if before is not None and base.endswith("h_h2"):
        squares["h_h2"] = float(np.vdot(w(found.u - before), found.u - before))
    return Solved(
        {"density": found.u}, references, squares, {"iterations": found.iterations, "residual": found.residual}
    )


def with_unknown_flux(job: Job, base: str, coarser: str | None, products: list[Product], watch: Watch) -> Solved:
    mesh, shapes, equation = job.mesh(base), job.model.shapes, job.equation(base)
    assert isinstance(equation, MixedEquation)
    tested, trace = (job.joined(base, "rhs", name) for name in ("values", "initial_trace"))
    kind = {Form.BOTH: MixedSystem, Form.FIRST: FirstKindSystem, Form.SECOND: SecondKindSystem}[equation.form]
    system = kind(equation, mesh, products, job.conditions(base), tested, trace, watch)
    before = State(_guess(job, coarser, "density", mesh), _guess(job, coarser, "flux", mesh)) if coarser else None
    found, iterations, residual = system.solved(job.space(base, mesh), before)
    references, attributes = {}, {"iterations": iterations, "residual": residual, "far": found.far}
    if job.has_reference(base):
        better, defect = system.reference(shapes, found, iterations)
        references = {"reference": better.u, "reference_flux": better.flux, "defect": defect}
        attributes["reference_far"] = better.far
    squares = {"change": system.energy(shapes, found), "initial_energy": 0.0}
    if before is not None and base.endswith("h_h2"):
        squares["h_h2"] = system.energy(shapes, State(found.u - before.u, found.flux - before.flux))
    return Solved({"density": found.u, "flux": found.flux}, references, squares, attributes)
