"""One part's view of a step, while its team works on it. Only the first member reads what is stored whole."""

import threading
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array, distinct, expand, find
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.team import ALONE, Team

from ..store.layout import part_path
from .job import Job

_held: dict[tuple[str, str], dict[int, "Member"]] = {}  # by rank, for the next team on the last meshes
_lock = threading.Lock()


@dataclass(frozen=True)
class Member:
    job: Job
    base: str
    mesh: Mesh  # its piece
    numbers: list[Array]  # of everyone's elements, at the first member
    solved: dict[str, Array] = field(default_factory=dict)  # its piece's arrays of the solution, until they are read
    is_whole: bool = False  # whether it stands for all parts

    @staticmethod
    def of(job: Job, base: str, team: Team, pieces: list[Mesh] | None = None) -> "Member":
        """The first member brings the `pieces` of a mesh that is not stored yet."""
        with _lock:
            held = _held.setdefault((job.attempt, base), {})
            for key in list(_held)[:-2]:
                del _held[key]
        if team.any(team.rank not in held):
            pieces = [] if team.rank else pieces or job.pieces(base)
            held[team.rank] = Member(job, base, team.scattered(pieces), [piece.numbers for piece in pieces])
        return replace(held[team.rank], job=job, mesh=held[team.rank].mesh.held_by(team))

    def for_all(self) -> "Member":
        """The first member, as a team of its own that has the whole mesh."""
        mesh = self.job.mesh(self.base)
        return replace(self, mesh=mesh, numbers=[mesh.numbers], solved={}, is_whole=True)

    @property
    def team(self) -> Team:
        return ALONE if self.is_whole else self.mesh.team

    def own(self, kind: str, name: str) -> Array:
        """One array of a kind of output."""
        if self.is_whole:
            return self.job.joined(self.base, kind, name)
        return self.job.read(part_path(self.base, kind, self.team.rank), name)[name]

    def scattered(self, values: Array | None) -> Array:
        """Its elements' rows of the first member's `values`."""
        if values is None:
            return self.team.scattered([])
        return self.team.scattered([values[numbers] for numbers in self.numbers]) if self.team.size > 1 else values

    def gathered(self, values: Array) -> Array | None:
        """All elements' rows, at the first member."""
        if len(every := self.team.gathered(values)) < 2:
            return every[0] if every else None
        whole = np.empty((sum(map(len, every)), *values.shape[1:]))
        for numbers, own in zip(self.numbers, every, strict=True):
            whole[numbers] = own
        return whole

    def solution(self, name: str) -> Array:
        own = self.solved.pop(name, None)
        if not self.team.any(own is None) and own is not None:
            return own
        return self.scattered(None if self.team.rank else self.job.density(self.base, name))

    def from_coarser(self, coarser: str, *names: str) -> list[Array]:
        """Arrays of the solution on a mesh that this one refines."""
        around: list[Any] = []
        if extents := self.team.gathered(_Extent.of(self.mesh)):
            mesh, arrays = self.job.mesh(coarser), [self.job.density(coarser, name) for name in names]
            for chosen in (extent.within(mesh) for extent in extents):
                around.append((mesh[chosen], [values[chosen] for values in arrays]))
        mesh, arrays = self.team.scattered(around)
        return [self.job.model.shapes.on_finer(mesh, values, self.mesh) for values in arrays]


class _Extent(NamedTuple):
    """Of a piece."""

    lineage: Array  # its simplices, and their ancestors
    begin: float
    end: float

    @staticmethod
    def of(piece: Mesh) -> "_Extent":
        simplices = piece.simplex[piece.columns.start[:-1]]
        lineage = np.concatenate([simplices, *(ancestors for _, ancestors in piece.forest.ancestors(simplices))])
        return _Extent(distinct(lineage), piece.times[:, 0].min(), piece.times[:, 1].max())

    def within(self, coarser: Mesh) -> Array:
        """Some elements that hold the piece."""
        start = coarser.columns.start
        columns = np.flatnonzero(find(self.lineage, coarser.simplex[start[:-1]]) >= 0)
        chosen = expand(start[columns], start[columns + 1] - start[columns])[1]
        begins, ends = coarser.times[chosen].T
        return chosen[(ends > self.begin) & (begins < self.end)]
