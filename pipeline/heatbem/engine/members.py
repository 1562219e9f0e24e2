"""One part's view of a step, while its team works on it. Only the first member reads what is stored whole."""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heatbem_kernels.arrays import Array, flags
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.team import ALONE, Team

from ..store.layout import part_path
from .job import Job

_held: dict[tuple[str, str], dict[int, tuple[Mesh, list[Mesh]]]] = {}  # for the next team on the last meshes, by rank
_lock = threading.Lock()


@dataclass(frozen=True)
class Member:
    job: Job
    base: str
    mesh: Mesh  # its piece
    pieces: list[Mesh]  # everyone's, at the first member
    is_whole: bool = False  # whether it stands for all parts

    @staticmethod
    def of(job: Job, base: str, team: Team) -> "Member":
        with _lock:
            held = _held.setdefault((job.attempt, base), {})
            for key in list(_held)[:-2]:
                del _held[key]
        if team.any(team.rank not in held):
            pieces = [] if team.rank else job.pieces(base)
            held[team.rank] = team.scattered(pieces), pieces
        return Member(job, base, held[team.rank][0].held_by(team), held[team.rank][1])

    def for_all(self) -> "Member":
        """The first member, as a team of its own that has the whole mesh."""
        mesh = self.job.mesh(self.base)
        return replace(self, mesh=mesh, pieces=[mesh], is_whole=True)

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
        return self.team.scattered([values[piece.numbers] for piece in self.pieces]) if self.team.size > 1 else values

    def gathered(self, values: Array) -> Array | None:
        """All elements' rows, at the first member."""
        if len(every := self.team.gathered(values)) < 2:
            return every[0] if every else None
        whole = np.empty((sum(map(len, every)), *values.shape[1:]))
        for piece, own in zip(self.pieces, every, strict=True):
            whole[piece.numbers] = own
        return whole

    def solution(self, name: str) -> Array:
        return self.scattered(None if self.team.rank else self.job.density(self.base, name))

    def from_coarser(self, coarser: str, *names: str) -> list[Array]:
        """Arrays of the solution on a mesh that this one refines."""
        around: list[Any] = []
        if self.team.rank == 0:
            mesh, arrays = self.job.mesh(coarser), [self.job.density(coarser, name) for name in names]
            around = [(mesh[chosen], [values[chosen] for values in arrays]) for chosen in _around(mesh, self.pieces)]
        mesh, arrays = self.team.scattered(around)
        return [self.job.model.shapes.on_finer(mesh, values, self.mesh) for values in arrays]


def _around(mesh: Mesh, pieces: list[Mesh]) -> list[Array | slice]:
    """For each piece of a finer mesh, some elements that hold it."""
    if len(pieces) == 1:
        return [slice(None)]
    found: list[Array | slice] = []
    for piece in pieces:
        simplices = piece.simplex[piece.columns.start[:-1]]
        lineage = np.concatenate([simplices, *(ancestors for _, ancestors in piece.forest.ancestors(simplices))])
        chosen = np.flatnonzero(flags(lineage, len(piece.forest.parent))[mesh.simplex])
        begins, ends = mesh.times[chosen].T
        found.append(chosen[(ends > piece.times[:, 0].min()) & (begins < piece.times[:, 1].max())])
    return found
