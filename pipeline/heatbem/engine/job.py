"""What every task of a run shares: the problem, the store, and how outputs are read and written."""

import sys
import threading
import time
import uuid
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from heatbem_kernels.arrays import Array
from heatbem_kernels.conditions import Conditions
from heatbem_kernels.equation import Equation
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.mixed import MixedEquation
from heatbem_kernels.space import Space, continuous_space

from ..problem import standin
from ..problem.model import Model
from ..settings import code_identity, seconds
from ..store.figures import Figures, Size
from ..store.layout import part_paths
from ..store.meshes import read_mesh
from ..store.zarrstore import Store, Variables
from .goals import Goal


class _Recent:
    """The arrays that this process wrote or read last, which spares most reads of the store."""

    def __init__(self) -> None:
        self.lock, self.arrays = threading.Lock(), OrderedDict[tuple[str, str, str], Array]()

    def keep(self, attempt: str, path: str, arrays: dict[str, Array], limit: int) -> None:
        with self.lock:
            self.arrays.update({(attempt, path, name): a for name, a in arrays.items() if a.nbytes < limit / 2})
            size = sum(array.nbytes for array in self.arrays.values())
            while len(self.arrays) > 300 or size > limit:
                size -= self.arrays.popitem(last=False)[1].nbytes

    def find(self, attempt: str, path: str, names: tuple[str, ...], forget: bool = False) -> dict[str, Array]:
        with self.lock:
            fetch = self.arrays.pop if forget else self.arrays.__getitem__
            return {name: fetch(key) for name in names if (key := (attempt, path, name)) in self.arrays}


_recent, _blocks = _Recent(), _Recent()
_spaces: dict[tuple[str, str], Space] = {}
_RECENT_BYTES, _BLOCK_BYTES = 1 << 27, 1 << 33


def is_worker() -> bool:
    try:
        return "distributed" in sys.modules and sys.modules["distributed"].get_worker() is not None
    except ValueError:
        return False


def new_attempt() -> str:
    """A tag for task keys: Dask would hand back the old result of an equal key."""
    return uuid.uuid4().hex[:8]


@dataclass(frozen=True, eq=False)
class Job:
    store: Store
    model: Model
    parts: int | None = None  # that a large step is cut into; None chooses by size
    h_h2_dofs: int | None = None  # h - h/2 ends with the first step of this many unknowns
    goals: tuple[Goal, ...] = ()
    identity: str = ""  # of the store, by which a worker knows that it sees the same one
    threads: int = CPU_COUNT  # that a solve may use in one process
    checkpoint_after: float = field(default_factory=partial(seconds, "checkpoint-after"))
    attempt: str = field(default_factory=new_attempt)
    code: str = field(default_factory=code_identity)

    def faceted(self, sides: int) -> "Job":
        """For the steps in which circles and spheres have so many sides."""
        return replace(self, model=self.model.faceted(sides))

    def at(self, base: str) -> "Job":
        """For the step whose mesh is there."""
        if not self.model.is_faceted:
            return self

        def stand_in() -> standin.StandIn:
            arrays = self.read(f"{base}/mesh", *standin.NAMES)
            return standin.StandIn(*(arrays[name] for name in standin.NAMES))

        return replace(self, model=self.model.faceted(self.size(base).sides, stand_in))

    def goal(self, step: int) -> Goal:
        return next((goal for goal in reversed(self.goals) if goal.step <= step), Goal(0))

    def wants_reference(self, step: int) -> bool:
        return self.model.method.refinement == "anisotropic" or self.model.is_mixed or self.goal(step).is_accuracy

    def equation(self, base: str) -> Equation | MixedEquation:
        """At the degrees of a step's flux and operator: one more than the solution's, if it has a reference."""
        return self.model.equation(self.model.shapes.richer if self.has_reference(base) else self.model.shapes)

    def has_reference(self, base: str) -> bool:
        return self.size(base).reference

    def wants_h_h2(self, previous_step: Figures | None) -> bool:
        ended = previous_step and self.h_h2_dofs is not None and previous_step.dofs >= self.h_h2_dofs
        return self.model.method.h_h2 and not ended

    def count_parts(self, elements: int) -> int:
        """By the mesh alone, never by the workers at hand, so that the numbers do not depend on those."""
        work = elements * int(np.prod(self.model.shapes.sizes)) * (1 if self.model.physics.dim == 2 else 4)
        work *= 3 if self.model.is_mixed else 1  # it has four operators
        if work < 4_000:
            return 1
        # Every part repeats the sources' moments, so more parts than cores cost time.
        return (
            min(self.parts, work // 2_000) if self.parts else 2 if work < 3_000_000 else 4 if work < 12_000_000 else 8
        )

    def read(self, path: str, *names: str) -> dict[str, Array]:
        arrays = _recent.find(self.attempt, path, names)
        if len(arrays) < len(names):
            arrays = self.store.read(path, *names)
            _recent.keep(self.attempt, path, arrays, _RECENT_BYTES)
        return arrays

    def take(self, path: str, *names: str) -> dict[str, Array]:
        """Read a block. One that was assembled in this process is handed over, once."""
        arrays = _blocks.find(self.attempt, path, names, forget=True)
        return arrays if len(arrays) == len(names) else self.store.read(path, *names)

    def mesh(self, base: str) -> Mesh:
        return read_mesh(
            partial(self.read, f"{base}/mesh"), self.store.attributes(f"{base}/mesh"), self.at(base).model.media
        )

    def size(self, base: str) -> Size:
        return Size.of(self.store.attributes(f"{base}/mesh"))

    def space(self, base: str, mesh: Mesh, keep: bool = False) -> Space:
        """On that mesh. The task that counts its unknowns may `keep` it for the solve, if that is in this process."""
        space = _spaces.pop((self.attempt, base), None)
        if space is None or keep:
            space = continuous_space(mesh, self.model.shapes, self.model.jumps)
        if keep:
            for key in list(_spaces)[:-3]:
                _spaces.pop(key, None)
            _spaces[self.attempt, base] = space
        return space

    def part(self, base: str, index: int) -> slice:
        """The elements of one part: a patch of the surface, over all times."""
        size = self.size(base)
        return slice(size.elements * index // size.parts, size.elements * (index + 1) // size.parts)

    def joined(self, base: str, kind: str, name: str) -> Array:
        """One array of a kind of output, over all parts."""
        return np.concatenate([self.read(path, name)[name] for path in part_paths(base, kind, self.size(base).parts)])

    def conditions(self, base: str, suffix: str = "") -> Conditions:
        """The projected data, or with the suffix "_error" the most that they miss."""
        flux, given = self.joined(base, "flux", "largest_error" if suffix else "values"), self.model.exchange_keys
        rest = (self.joined(base, "flux", key + suffix) if key in given else 0 * flux for key in Conditions._fields[1:])
        return Conditions(flux, *rest)

    def density(self, base: str, name: str = "density") -> Array:
        return self.read(f"{base}/solution", name)[name]

    def save(
        self, path: str, variables: Variables, attributes: dict[str, Any], begun: float, is_cache: bool = False
    ) -> None:
        """Persist one output, with the time since its computation was `begun`."""
        self.store.write(
            path, variables, {**attributes, "seconds": time.perf_counter() - begun, "attempt": self.attempt}
        )
        arrays = {name: values for name, (_, values) in variables.items()}
        if not is_cache:
            _recent.keep(self.attempt, path, arrays, _RECENT_BYTES)
        elif not is_worker():  # on a cluster, another worker may be the one to load it
            _blocks.keep(self.attempt, path, arrays, _BLOCK_BYTES)
