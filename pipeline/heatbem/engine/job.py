"""What every task of a run shares: the problem, the store, and how outputs are read and written."""

import threading
import time
import uuid
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.equation import Equation
from heatbem_kernels.initial.potential import InitialState
from heatbem_kernels.mesh import Mesh

from ..problem.model import Model
from ..settings import code_identity
from ..store.layout import part_paths
from ..store.meshes import MESH_ARRAYS, mesh_from
from ..store.zarrstore import Store, Variables

_RECENT_BYTES = 1 << 27


class _Recent:
    """The arrays that this process wrote or read last, which spares small steps most reads of the store."""

    def __init__(self) -> None:
        self.lock, self.arrays = threading.Lock(), OrderedDict[tuple[str, str, str], Array]()

    def keep(self, attempt: str, path: str, arrays: dict[str, Array]) -> None:
        with self.lock:
            self.arrays.update({(attempt, path, name): a for name, a in arrays.items() if a.nbytes < _RECENT_BYTES / 4})
            while len(self.arrays) > 200 or sum(array.nbytes for array in self.arrays.values()) > _RECENT_BYTES:
                self.arrays.popitem(last=False)

    def find(self, attempt: str, path: str, names: tuple[str, ...]) -> dict[str, Array]:
        with self.lock:
            return {name: self.arrays[key] for name in names if (key := (attempt, path, name)) in self.arrays}


_recent = _Recent()


def new_attempt() -> str:
    """A tag for task keys: Dask would hand back the old result of an equal key."""
    return uuid.uuid4().hex[:8]


@dataclass(frozen=True, eq=False)
class Job:
    store: Store
    model: Model
    parts: int | None = None  # that a large step is cut into; None chooses by size
    h_h2_dofs: int | None = None  # h - h/2 ends with the first step of this many unknowns
    attempt: str = field(default_factory=new_attempt)
    code: str = field(default_factory=code_identity)

    @cached_property
    def equation(self) -> Equation:
        model, initial = self.model, None
        if model.physics.initial.variables:
            initial = InitialState(
                model.initial, model.initial_variation or 1.0, model.surface.corners, model.physics.exterior
            )
        return Equation(model.shapes, model.method.formulation == "direct", initial, model.method.digits)

    def wants_h_h2(self, previous_step: dict[str, Any] | None) -> bool:
        ended = previous_step and self.h_h2_dofs is not None and previous_step["dofs"] >= self.h_h2_dofs
        return self.model.method.h_h2 and not ended

    def count_parts(self, elements: int) -> int:
        """By the mesh alone, never by the workers at hand, so that the numbers do not depend on those."""
        work = elements * int(np.prod(self.model.shapes.sizes)) * (1 if self.model.physics.dim == 2 else 4)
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
            _recent.keep(self.attempt, path, arrays)
        return arrays

    def mesh(self, base: str) -> Mesh:
        return mesh_from(self.read(f"{base}/mesh", *MESH_ARRAYS), self.store.attributes(f"{base}/mesh")["scaled_step"])

    def part_count(self, base: str) -> int:
        return int(self.store.attributes(f"{base}/mesh")["parts"])

    def part(self, base: str, index: int) -> slice:
        """The elements of one part: a patch of the surface, over all times."""
        size = self.store.attributes(f"{base}/mesh")
        return slice(size["elements"] * index // size["parts"], size["elements"] * (index + 1) // size["parts"])

    def joined(self, base: str, kind: str, name: str) -> Array:
        """One array of a kind of output, over all parts."""
        return np.concatenate([self.read(path, name)[name] for path in part_paths(base, kind, self.part_count(base))])

    def save(self, path: str, variables: Variables, attributes: dict[str, Any], begun: float) -> None:
        """Persist one output, with the time since its computation was `begun`."""
        self.store.write(
            path, variables, {**attributes, "seconds": time.perf_counter() - begun, "attempt": self.attempt}
        )
        _recent.keep(self.attempt, path, {name: values for name, (_, values) in variables.items()})
