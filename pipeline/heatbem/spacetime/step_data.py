"""The job of the space-time solver: how its tasks read a step's mesh, data and solution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from heatbem_kernels.discretisation.exchange import Conditions
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.discretisation.space import Shapes, Space, continuous_space
from heatbem_kernels.formulations.equation import Equation
from heatbem_kernels.formulations.mixed import MixedEquation
from heatbem_kernels.numerics.arrays import Array

from ..store.figures import Figures
from ..store.layout import part_path, part_paths
from ..store.meshes import read_mesh
from ..tasks.job import Job
from .scheme import SpaceTimeModel

_spaces: dict[tuple[str, str], Space] = {}


@dataclass(frozen=True, eq=False)
class SpaceTimeJob(Job):
    """`base` is a step's group, or the group `h_h2` within it, which repeats the solve on the halved mesh."""

    model: SpaceTimeModel
    parts: int | None = None  # that a large step is cut into; None chooses by size
    h_h2_dofs: int | None = None  # h - h/2 ends with the first step of this many unknowns

    def wants_reference(self, step: int) -> bool:
        return self.model.method.refinement == "anisotropic" or self.model.is_mixed or self.goal(step).is_accuracy

    def wants_h_h2(self, previous_step: Figures | None) -> bool:
        ended = previous_step and self.h_h2_dofs is not None and previous_step.dofs >= self.h_h2_dofs
        return self.model.method.h_h2 and not ended

    def has_reference(self, base: str) -> bool:
        return self.size(base).reference

    def equation(self, base: str) -> Equation | MixedEquation:
        return self.model.equation(self.shapes(base))

    def shapes(self, base: str) -> Shapes:
        """Return those of a step's flux and operators: one degree more than the solution's, if it has a reference."""
        return self.model.shapes.richer if self.has_reference(base) else self.model.shapes

    def mesh(self, base: str) -> Mesh:
        return read_mesh(
            partial(self.read, f"{base}/mesh"), self.store.attributes(f"{base}/mesh"), self.at(base).model.media
        )

    def keep_space(self, base: str, space: Space) -> None:
        """Keep a space whose unknowns were just counted, in case this process solves on it. The last few stay."""
        for key in list(_spaces)[:-3]:
            _spaces.pop(key, None)
        _spaces[self.attempt, base] = space

    def space(self, base: str, mesh: Mesh) -> Space:
        """Return the solution's space on the `mesh` of that base."""
        return _spaces.pop((self.attempt, base), None) or continuous_space(mesh, self.model.shapes, self.model.jumps)

    def partition(self, base: str) -> Partition:
        return Partition(self.mesh(base), self._parts(base), self.size(base).patch_of_each_part)

    def _parts(self, base: str) -> Array:
        """Return the part of each element."""
        size = self.size(base)
        if size.patches and size.parts > 1:
            return self.read(f"{base}/mesh", "part")["part"]
        return np.repeat(np.arange(size.parts), np.diff(size.elements * np.arange(size.parts + 1) // size.parts))

    def flux(self, base: str, part: int) -> Array:
        """Return the projected flux on a part's elements."""
        return self.read(part_path(base, "flux", part), "values")["values"]

    def joined(self, base: str, kind: str, name: str) -> Array:
        """Return one array of a kind of output, over all parts."""
        size = self.size(base)
        values = np.concatenate([self.read(path, name)[name] for path in part_paths(base, kind, size.parts)])
        if len(set(size.patches)) == len(size.patches):
            return values
        whole = np.empty_like(values)
        whole[np.argsort(self._parts(base).astype(np.int16), kind="stable")] = values
        return whole

    def conditions(self, read: Callable[[str, str], Array], suffix: str = "") -> Conditions:
        """Return the projected data, or with the suffix "_error" the most that they miss.

        `read` takes a kind and a name.
        """
        flux, given = read("flux", "largest_error" if suffix else "values"), self.model.exchange_keys
        return Conditions(
            flux, *(read("flux", key + suffix) if key in given else 0 * flux for key in Conditions._fields[1:])
        )

    def density(self, base: str, name: str = "density") -> Array:
        return self.read(f"{base}/solution", name)[name]
