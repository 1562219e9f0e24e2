"""What every task of a run shares: the problem, the store, and how outputs are read and written."""

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np
from dask.system import CPU_COUNT

from heatbem_kernels.discretisation.exchange import Conditions
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.discretisation.space import Shapes, Space, continuous_space
from heatbem_kernels.formulations.equation import Equation
from heatbem_kernels.formulations.mixed import MixedEquation
from heatbem_kernels.numerics.arrays import Array

from ..model.model import Model
from ..problem import standin
from ..settings import code_identity, seconds
from ..store.figures import Figures, Size
from ..store.layout import part_paths
from ..store.meshes import read_mesh
from ..store.zarrstore import Store, Variables
from .goals import Goal


class _Recent:
    """The arrays that this process wrote or read last, which spares most reads of the store."""

    def __init__(self, limit: int, largest: int) -> None:
        self.lock, self.arrays = threading.Lock(), OrderedDict[tuple[str, str, str], Array]()
        self.limit, self.largest, self.bytes = limit, largest, 0

    def keep(self, attempt: str, path: str, arrays: dict[str, Array]) -> None:
        with self.lock:
            for name, array in arrays.items():
                self._forget((attempt, path, name))
                if array.nbytes < self.largest:
                    self.arrays[attempt, path, name], self.bytes = array, self.bytes + array.nbytes
            while len(self.arrays) > _MOST_ARRAYS or self.bytes > self.limit:
                self._forget(next(iter(self.arrays)))

    def find(self, attempt: str, path: str, names: tuple[str, ...]) -> dict[str, Array]:
        with self.lock:
            return {name: self.arrays[key] for name in names if (key := (attempt, path, name)) in self.arrays}

    def _forget(self, key: tuple[str, str, str]) -> None:
        if key in self.arrays:
            self.bytes -= self.arrays.pop(key).nbytes


_MOST_ARRAYS = 5000
_recent = _Recent(1 << 26, 1 << 22)
_handed_over: dict[tuple[str, str], dict[str, Array]] = {}
_spaces: dict[tuple[str, str], Space] = {}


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

    def __reduce__(self) -> tuple[Any, ...]:
        """Pass on the driver's pickle. A new one might fail, while other threads fill the model's cached properties."""
        return _unpickled, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return bytes(cloudpickle.dumps([getattr(self, own.name) for own in fields(self)]))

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
        return self.model.equation(self.shapes(base))

    def shapes(self, base: str) -> Shapes:
        """Return those of a step's flux and operators: one degree more than the solution's, if it has a reference."""
        return self.model.shapes.richer if self.has_reference(base) else self.model.shapes

    def has_reference(self, base: str) -> bool:
        return self.size(base).reference

    def wants_h_h2(self, previous_step: Figures | None) -> bool:
        ended = previous_step and self.h_h2_dofs is not None and previous_step.dofs >= self.h_h2_dofs
        return self.model.method.h_h2 and not ended

    def overruling(self, base: str) -> dict[str, Any] | None:
        """Return the attributes of a step's check, if the estimate met the goal and the check did not."""
        found = self.store.attributes(f"{base}/check") if self.store.exists(f"{base}/check") else {}
        return found if found.get("overruled") else None

    def read(self, path: str, *names: str) -> dict[str, Array]:
        arrays = _recent.find(self.attempt, path, names)
        if len(arrays) < len(names):
            arrays = self.store.read(path, *names)
            _recent.keep(self.attempt, path, arrays)
        return arrays

    def hand_over(self, path: str, variables: Variables) -> None:
        """Keep a large group in memory, until a task of this process takes it."""
        _handed_over[self.attempt, path] = {name: values for name, (_, values) in variables.items()}

    def take(self, path: str) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return all arrays and attributes of a group, which may have been handed over."""
        return _handed_over.pop((self.attempt, path), None) or self.store.read(path), self.store.attributes(path)

    def forget(self) -> None:
        """Free what this process keeps for tasks that will not come."""
        for kept in (_handed_over, _spaces):
            for key in [key for key in list(kept) if key[0] == self.attempt]:
                kept.pop(key, None)

    def mesh(self, base: str) -> Mesh:
        return read_mesh(
            partial(self.read, f"{base}/mesh"), self.store.attributes(f"{base}/mesh"), self.at(base).model.media
        )

    def size(self, base: str) -> Size:
        return Size.of(self.store.attributes(f"{base}/mesh"))

    def space(self, base: str, mesh: Mesh, keep: bool = False) -> Space:
        """Return the solution's space on that mesh. The task that counts its unknowns may `keep` it for the solve."""
        space = _spaces.pop((self.attempt, base), None)
        if space is None or keep:
            space = continuous_space(mesh, self.model.shapes, self.model.jumps)
        if keep:
            for key in list(_spaces)[:-3]:
                _spaces.pop(key, None)
            _spaces[self.attempt, base] = space
        return space

    def partition(self, base: str) -> Partition:
        return Partition(self.mesh(base), self._parts(base), self.size(base).patch_of_each_part)

    def _parts(self, base: str) -> Array:
        """Return the part of each element."""
        size = self.size(base)
        if size.patches and size.parts > 1:
            return self.read(f"{base}/mesh", "part")["part"]
        return np.repeat(np.arange(size.parts), np.diff(size.elements * np.arange(size.parts + 1) // size.parts))

    def joined(self, base: str, kind: str, name: str) -> Array:
        """One array of a kind of output, over all parts."""
        size = self.size(base)
        values = np.concatenate([self.read(path, name)[name] for path in part_paths(base, kind, size.parts)])
        if len(set(size.patches)) == len(size.patches):
            return values
        whole = np.empty_like(values)
        whole[np.argsort(self._parts(base).astype(np.int16), kind="stable")] = values
        return whole

    def conditions(self, read: Callable[[str, str], Array], suffix: str = "") -> Conditions:
        """The projected data, or with the suffix "_error" the most that they miss. `read` takes a kind and a name."""
        flux, given = read("flux", "largest_error" if suffix else "values"), self.model.exchange_keys
        return Conditions(
            flux, *(read("flux", key + suffix) if key in given else 0 * flux for key in Conditions._fields[1:])
        )

    def density(self, base: str, name: str = "density") -> Array:
        return self.read(f"{base}/solution", name)[name]

    def save(self, path: str, variables: Variables, attributes: dict[str, Any], seconds: float) -> None:
        """Store a task's output, with the time that its computation took."""
        self.store.write(path, variables, {**attributes, "seconds": seconds, "attempt": self.attempt})
        if "encoding" not in attributes:  # blocks would crowd out all else
            _recent.keep(self.attempt, path, {name: values for name, (_, values) in variables.items()})


def _unpickled(content: bytes) -> Job:
    job = Job(*pickle.loads(content))
    vars(job)["_pickled"] = content
    return job
