"""The job of the frequency solver: how its tasks read a step's mesh, frequencies and loads."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.adaptivity.corners import least_exponent
from heatbem_kernels.discretisation.exchange import Conditions, Exchange
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.factors import HOLDING_BIOT
from heatbem_kernels.fields.temperature import body_at
from heatbem_kernels.laplace.inversion import Course, Inversion
from heatbem_kernels.laplace.transform import Transform, transform_at
from heatbem_kernels.laplace.unknowns import Patterns, Unknowns
from heatbem_kernels.numerics.arrays import Array, Precision, flags
from heatbem_kernels.volume.history import History

from ..errors import InputError
from ..model.targets import Target, sources_of, targets_of
from ..store.meshes import read_mesh
from ..tasks.job import Job
from .grading import Grading
from .histories import SourceTerm
from .scheme import FrequencyModel


class Band(NamedTuple):
    """How a step resolves time, and in which precision it solves."""

    shortest: float  # the scaled time after a jump from which the frequencies serve
    frequencies: tuple[float, ...]
    digits: float  # of its integrals and of its way back to time. The method's are the most
    is_single: bool
    density: float  # the digits for which its frequencies are spaced. They may be more, for points deep in a body

    @property
    def precision(self) -> Precision:
        return np.float32 if self.is_single else np.float64


def in_slabs(surface: Mesh, breaks: Array) -> Mesh:
    """Return the space-time mesh of a surface and these slabs. Each simplex's elements follow each other."""
    element, cell = np.divmod(np.arange(len(surface) * (len(breaks) - 1)), len(breaks) - 1)
    return Mesh(surface.forest, surface.simplex[element], 0 * cell, cell, breaks)


@dataclass(frozen=True, eq=False)
class FrequencyJob(Job):
    """`base` is a step's group."""

    model: FrequencyModel

    def band(self, base: str) -> Band:
        known = self.store.attributes(f"{base}/mesh")
        shortest, frequencies, *rest = (({"density": known["digits"]} | known)[name] for name in Band._fields)
        return Band(shortest, tuple(frequencies), *rest)

    def deciding(self, base: str) -> str:
        """Return the group that says what the next step should have: the marks, unless the check has overruled them."""
        return f"{base}/check" if self.overruling(base) else f"{base}/marked"

    def wishes(self, base: str) -> dict[str, Any]:
        return self.store.attributes(self.deciding(base))

    def mesh(self, base: str) -> Mesh:
        """Return the mesh in space and time on which the store has the solution."""
        path = f"{base}/mesh"
        return read_mesh(partial(self.read, path), self.store.attributes(path), self.model.media)

    def surface(self, base: str) -> Mesh:
        """Return the mesh that is solved on. Its one slab is the whole time span."""
        mesh = self.mesh(base)
        return replace(mesh[mesh.cell == 0], breaks=mesh.breaks[[0, -1]])

    def grading(self, base: str) -> Grading:
        names = "coarse_vertices", "coarse_simplices", "coarse_facet", "layers"
        vertices, ends, facet, layers = self.read(f"{base}/mesh", *names).values()
        coarse = Mesh.tensor(vertices, ends, facet, np.array([0, self.model.end_time]), self.model.media)
        grading = Grading(self.model, coarse, layers)
        if len(grading.mesh) != self.store.attributes(f"{base}/mesh")["columns"]:
            raise InputError(
                f"{base} has the strips of an earlier version, which this one can read but not refine; "
                "to go on, run the problem in a new store"
            )
        return grading

    def unknowns(self, base: str) -> Unknowns:
        mesh, patterns = self.surface(base), Patterns(**self.read(f"{base}/loads", *Patterns._fields))
        return Unknowns.of(mesh, self.model.space, self.model.roles(mesh), patterns)

    def exponent(self, base: str, mesh: Mesh) -> float:
        """Return the least α of the places on a surface `mesh` where the temperature is like r^α, but at most ½."""
        slopes = self.read(f"{base}/loads", "exchange")["exchange"][:, 0, 0]
        is_held = self.model.roles(mesh).fixed | (slopes * mesh.diameters >= HOLDING_BIOT)
        by_facet = flags(mesh.facets[is_held], len(mesh.media.body))
        return least_exponent(self.model.surface, mesh, by_facet)

    def nonlinear_exchange(self, base: str) -> Exchange:
        """Return the exchange of heat on the elements whose law is not linear, with all their data."""
        data = Conditions(*self.read(f"{base}/loads", "radiation")["radiation"][:, :, None])
        return Exchange(self.surface(base), self.model.shapes(0), data, self.model.zero, self.model.laws)

    def histories(self, base: str) -> list[History]:
        """Return the loads' histories. The store has them, since it holds no callable."""
        path = f"{base}/loads"
        numbers = range(self.store.attributes(path)["count"])
        return [History(*self.read(path, f"breaks_{own}", f"history_{own}").values()) for own in numbers]

    def courses(self, base: str) -> list[Course]:
        """Return the same, each divided into what has acted for ever and the changes to that."""
        lasting, is_periodic = self.store.attributes(f"{base}/loads")["lasting"], self.model.physics.past == "periodic"
        pairs = zip(self.histories(base), lasting, strict=True)
        return [Course(history.less(value), value, is_periodic) for history, value in pairs]

    def source_terms(self, base: str, body: int) -> list[SourceTerm]:
        return [SourceTerm(*term) for term in self.store.attributes(f"{base}/loads")["sources"].get(str(body), [])]

    def loads_of_powers(self, base: str) -> list[int]:
        """Return the load of each source, in a problem of impedances. Those of the entries are numbered first."""
        bodies = sum(source.kind == "body" for source in sources_of(self.model.physics))
        return np.roll(np.arange(1, self.store.attributes(f"{base}/loads")["count"]), bodies).tolist()

    def targets(self, step: int) -> tuple[list[Target], Array, Array]:
        """Return the targets of a step's impedances, the scaled points among them, and the bodies of those."""
        model, rows = self.model, self.goal(step).read_points(self.read)
        points = np.empty((0, model.physics.dim)) if rows is None else model.located(0 * rows[:, 0], rows[:, 1:])[2]
        forest = Mesh.tensor(*model.surface, np.arange(2.0), model.media).forest
        return targets_of(model.physics, self.goal(step), len(points)), points, body_at(forest, points)

    def inversion(self, base: str) -> Inversion:
        band = self.band(base)
        return Inversion(band.frequencies, self.model.end_time, band.digits, 0.0, bool(self.model.physics.impedances))

    def transform(self, base: str, body: int) -> Transform:
        pace, band = float(self.model.media.diffusivities[body]), self.band(base)
        return transform_at(tuple(own / pace for own in band.frequencies), self.model.physics.space_dim, band.digits)
