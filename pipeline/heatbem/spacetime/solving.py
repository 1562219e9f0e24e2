"""The task that solves on one mesh: for the temperature alone, or for the flux too."""

from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.discretisation.space import unweighted, weighted
from heatbem_kernels.formulations.mixed import Form, MixedEquation, MixedSystem, State
from heatbem_kernels.formulations.robin import FirstKindSystem, SecondKindSystem
from heatbem_kernels.formulations.system import System
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.solvers.gmres import Product, SolveFailed

from ..errors import RunError
from ..model.laws import failure_of
from ..progress import Event
from ..store.layout import BROKEN, RICHER
from ..store.zarrstore import Variables
from ..tasks.graph import Group
from ..tasks.process import tell
from .checkpoints import logged
from .products import products
from .step_data import SpaceTimeJob


class _Solved(NamedTuple):
    """The results of one solve, in scaled units."""

    arrays: dict[str, Array]  # broken functions at the solution's degrees
    references: dict[str, Array]  # and at one more
    squares: dict[str, float]  # of energy norms
    attributes: dict[str, Any]


class _Problem(NamedTuple):
    """What the solve on one mesh is given."""

    job: SpaceTimeJob
    base: str
    mesh: Mesh
    products: list[Product]
    coarser: str | None  # the base of the solution that it starts from

    def joined(self, kind: str, name: str) -> Array:
        return self.job.joined(self.base, kind, name)

    def guess(self, name: str) -> Array:
        """Return an array of the coarser solution, on this mesh."""
        assert self.coarser
        shapes, mesh, values = self.job.model.shapes, self.job.mesh(self.coarser), self.job.density(self.coarser, name)
        if name != "flux":
            return shapes.on_finer(mesh, values, self.mesh)
        return weighted(
            self.mesh, shapes.space, shapes.on_finer(mesh, unweighted(mesh, shapes.space, values), self.mesh)
        )

    def watch(self, iteration: int, residual: float) -> None:
        tell(self.job, Event(iteration=iteration, residual=residual))


def solve(job: SpaceTimeJob, base: str, partition: Partition, coarser: str | None) -> Group:
    """Return the Galerkin solution, and its reference if the step has one.

    It starts from the solution in `coarser`, unless that one has other facets.
    """
    model, mesh = job.model, partition.mesh
    coarser = coarser if coarser and job.size(coarser).sides == job.size(base).sides else None
    solved = _with_unknown_flux if model.is_mixed else _with_given_flux
    try:
        with products(job, base, partition) as operators:
            problem = _Problem(job, base, mesh, logged(job, base, operators), coarser)
            arrays, references, squares, attributes = solved(problem)
    except SolveFailed as error:
        raise failure_of(model, base, error) from None
    if "flux" in arrays:
        flux = arrays["flux"]
    else:
        richer = job.shapes(base)
        flux = model.shapes.lowered(richer.apply_mass(mesh, job.joined(base, "flux", "values")), richer)
        flux = model.shapes.solve_mass(mesh, flux)
    arrays["heat_flux"] = unweighted(mesh, model.shapes.space, flux) / model.resistances[mesh.facets, None, None]
    variables: Variables = {name: (BROKEN, values) for name, values in arrays.items()}
    variables |= {name: (RICHER, values) for name, values in references.items()}
    if model.method.formulation == "direct":
        variables["temperature"] = BROKEN, arrays["density"] + model.baseline
    return Group(variables, attributes | {name: norm(square, model.energy_unit) for name, square in squares.items()})


def _with_given_flux(problem: _Problem) -> _Solved:
    job, base, mesh, (w, v), coarser = problem
    system = System(job.equation(base).bodies[0], w, v, problem.joined("rhs", "values"), problem.watch)
    before = problem.guess("density") if coarser else None
    found = system.solved(job.space(base, mesh), before)
    references = {"reference": system.reference(mesh, job.model.shapes, found.u)} if job.has_reference(base) else {}
    squares = {"change": found.squared_change, "initial_energy": found.squared_start}
    if before is not None and base.endswith("h_h2"):
        squares["h_h2"] = float(np.vdot(w(found.u - before), found.u - before))
    attributes = {"iterations": found.iterations, "residual": found.residual}
    return _Solved({"density": found.u}, references, squares, attributes)


def _with_unknown_flux(problem: _Problem) -> _Solved:
    job, base, mesh, operators, coarser = problem
    shapes, equation = job.model.shapes, job.equation(base)
    assert isinstance(equation, MixedEquation)
    tested, trace = (problem.joined("rhs", name) for name in ("values", "initial_trace"))
    kind = {Form.BOTH: MixedSystem, Form.FIRST: FirstKindSystem, Form.SECOND: SecondKindSystem}[equation.form]
    system = kind(equation, mesh, operators, job.conditions(problem.joined), tested, trace, problem.watch)
    before = None
    if coarser:
        far = job.store.attributes(f"{coarser}/solution")["far"]
        before = State(problem.guess("density"), problem.guess("flux"), far)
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
