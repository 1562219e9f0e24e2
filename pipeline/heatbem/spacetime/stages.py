"""The assembler's stages as tasks. `heatbem_kernels.fast.assembler` says what each does for one operator on one body.

A task does its stage for all operators of one purpose, on all bodies that its patch or part has elements of.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.fast.assembler import Block, Piece, apply_once, assemble, exported, supply_of
from heatbem_kernels.fast.far import Rungs, rungs_of
from heatbem_kernels.fast.outline import Discretisation, Outline, outline_of
from heatbem_kernels.fast.supply import Catalogue, Supply
from heatbem_kernels.numerics.arrays import Array

from ..store import programs
from ..tasks.graph import Group
from .step_data import SpaceTimeJob

Term = tuple[int, int]
"""A body, and the number of one of its operators."""

Operators = Callable[[SpaceTimeJob, str, int, Mesh], list[Discretisation]]
"""Gives the operators of a body, from the job, the base, the body's number and its mesh."""

Densities = Callable[..., dict[Term, Array]]
"""Gives what each operator acts on in one part, from the job, the base, the partition, the part and further inputs."""

Outlines = dict[Term, Outline]
PatchClusters = dict[Term, Rungs]
Supplies = dict[Term, Supply]
Catalogues = dict[Term, Catalogue]


def outline(job: SpaceTimeJob, base: str, partition: Partition, operators: Operators) -> Outlines:
    patches = np.array(partition.patches)[partition.parts]
    return {
        (body, number): outline_of(discretisation, mesh, partition.parts[elements], patches[elements])
        for body, elements, mesh in partition.mesh.each_body()
        for number, discretisation in enumerate(operators(job, base, body, mesh))
    }


def cluster(_job: SpaceTimeJob, _base: str, partition: Partition, outlines: Outlines, patch: int) -> PatchClusters:
    meshes = {body: mesh for body, _, mesh in partition.patch(patch).each_body()}
    return {term: rungs_of(own, patch, meshes[term[0]]) for term, own in outlines.items() if term[0] in meshes}


def up(
    job: SpaceTimeJob, base: str, partition: Partition, outlines: Outlines, clusters: PatchClusters, *more: Any,
    part: int, densities: Densities | None,
) -> Supplies:  # fmt: skip
    """Lay out a part's sources. With `densities`, also compute them."""
    values = densities(job, base, partition, part, *more) if densities else {}
    return {term: supply_of(piece, values.get(term)) for term, piece in _pieces(partition, outlines, clusters, part)}


def export(_job: SpaceTimeJob, _base: str, outlines: Outlines, supplies: Supplies, part: int) -> Supplies:
    """Pick what other parts may need. The rest stays on this worker, which Dask then prefers for the way down."""
    return {term: exported(supply, outlines[term], part) for term, supply in supplies.items()}


def catalogue(_job: SpaceTimeJob, _base: str, supplies: list[Supplies]) -> Catalogues:
    by_term = dict[Term, dict[int, Supply]]()
    for part, own in enumerate(supplies):
        for term, supply in own.items():
            by_term.setdefault(term, {})[part] = supply
    return {term: Catalogue.of(own) for term, own in by_term.items()}


def down(
    _job: SpaceTimeJob, _base: str, partition: Partition, outlines: Outlines, clusters: PatchClusters,
    supplies: Supplies, catalogues: Catalogues, part: int,
) -> dict[Term, Array]:  # fmt: skip
    """Return the image of each operator on a part's elements of its body."""
    pieces = _pieces(partition, outlines, clusters, part)
    return {term: apply_once(piece, catalogues[term].with_own(part, supplies[term])) for term, piece in pieces}


def assemble_block(
    _job: SpaceTimeJob, _base: str, partition: Partition, outlines: Outlines, clusters: PatchClusters,
    supplies: Supplies, catalogues: Catalogues, part: int,
) -> Group:  # fmt: skip
    """Assemble a part's share of all operators that the solver applies."""
    by_body = dict[int, list[Block]]()
    for term, piece in _pieces(partition, outlines, clusters, part):
        by_body.setdefault(term[0], []).append(assemble(piece, catalogues[term].with_own(part, supplies[term])))
    return Group(*programs.pack(by_body), stays=True)


def _pieces(
    partition: Partition, outlines: Outlines, clusters: PatchClusters, part: int
) -> Iterator[tuple[Term, Piece]]:
    meshes = {body: mesh for body, _, mesh in partition.piece(part).each_body()}
    for term, rungs in clusters.items():
        if term[0] in meshes:
            yield term, Piece(outlines[term], partition.patches[part], rungs, meshes[term[0]])


def system_operators(job: SpaceTimeJob, base: str, _body: int, mesh: Mesh) -> list[Discretisation]:
    """Return the operators that the solver applies."""
    return job.equation(base).operators(mesh)
