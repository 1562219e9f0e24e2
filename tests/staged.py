"""The assembler's stages in a row, on a mesh of one body that may be cut into parts."""

import pickle

import numpy as np

from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.fast.assembler import Piece, apply_once, assemble, exported, supply_of
from heatbem_kernels.fast.far import rungs_of
from heatbem_kernels.fast.outline import outline_of
from heatbem_kernels.fast.supply import Catalogue, by_supplier


def cut(mesh, patches=1, ranges=1):
    """Return a partition into so many patches, each with so many ranges of time."""
    parts = np.empty(len(mesh), np.int32)
    for patch, elements in enumerate(np.array_split(np.arange(len(mesh)), patches)):
        in_time = elements[np.argsort(mesh.times[elements, 0])]
        parts[in_time] = patch * ranges + np.arange(len(elements)) * ranges // len(elements)
    return Partition(mesh, parts, tuple(part // ranges for part in range(patches * ranges)))


def _sent(value):
    return pickle.loads(pickle.dumps(value))


def _staged(discretisation, partition, x=None):
    patches = np.array(partition.patches)[partition.parts]
    outline = _sent(outline_of(discretisation, partition.mesh, partition.parts, patches))
    rungs = {patch: _sent(rungs_of(outline, patch, partition.patch(patch))) for patch in set(partition.patches)}
    pieces = [
        Piece(outline, patch, rungs[patch], partition.piece(part)) for part, patch in enumerate(partition.patches)
    ]
    supplies = {
        part: supply_of(piece, None if x is None else x[partition.elements(part)]) for part, piece in enumerate(pieces)
    }
    catalogue = _sent(Catalogue.of({part: exported(own, outline, part) for part, own in supplies.items()}))
    return [(piece, catalogue.with_own(part, supplies[part])) for part, piece in enumerate(pieces)]


def _joined(partition, images):
    return np.concatenate(images)[np.argsort(np.argsort(partition.parts, kind="stable"))]


def applied_once(discretisation, partition, x):
    return _joined(partition, [apply_once(*own) for own in _staged(discretisation, partition, x)])


def assembled(discretisation, partition):
    """Return each part's block."""
    return [assemble(*own) for own in _staged(discretisation, partition)]


def product_with(blocks, partition, shapes):
    def product(x):
        pieces = [x[partition.elements(part)] for part in range(len(blocks))]
        memories = {part: block.up(shapes, pieces[part]) for part, block in enumerate(blocks)}
        images = [
            own.down(shapes, by_supplier(own.runs), memories, len(x)) for own, x in zip(blocks, pieces, strict=True)
        ]
        return _joined(partition, images)

    return product
