"""Cutting a mesh into parts: by the mesh alone, never by the workers at hand, so the numbers do not depend on those."""

import numpy as np

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition

from .scheme import SpaceTimeModel

MOST_PARTS = 1024
_LEAST_WORK, _USUAL_WORK = 2_000, 32_000  # of a part
# A smaller patch cuts through clusters, and a shorter range of time shortens the runs of rows that one product serves.
_COLUMNS, _INTERVALS = {2: 256, 3: 192}, 32


def divided(mesh: Mesh, model: SpaceTimeModel, asked: int | None) -> Partition:
    """Cut a mesh into about as many parts as are `asked`, or as pay."""
    weight = int(np.prod(model.shapes.sizes)) * (1 if mesh.dim == 2 else 4) * (3 if model.is_mixed else 1)
    most = len(mesh) * weight // _LEAST_WORK
    paying = min(len(mesh) * weight / _USUAL_WORK, float(np.prod(np.maximum(_room(mesh), 1))), MOST_PARTS)
    total = max(min(asked or 1 << int(np.log2(max(paying, 2))), most, MOST_PARTS), 1)

    parts_of, patches, shared = np.empty(len(mesh), np.int32), list[int](), np.inf
    for mine in mesh.by_body:
        count = mine.stop - mine.start
        share = total * count / len(mesh)
        if total > 1 and share >= 0.5 and count * weight >= 2 * _LEAST_WORK:
            own, shared = _of_body(mesh[mine], max(round(share), 2)), np.inf
        elif shared + share / 2 > 1 and (total > 1 or not patches):
            own, shared = Partition.whole(mesh[mine]), share
        else:
            parts_of[mine], shared = len(patches) - 1, shared + share
            continue
        parts_of[mine] = len(patches) + own.parts
        patches += [patch + (patches[-1] + 1 if patches else 0) for patch in own.patches]
    return Partition(mesh, parts_of, tuple(patches))


def _room(mesh: Mesh) -> tuple[float, float]:
    """Return for how many patches a mesh has room, and for how many ranges of time."""
    columns = len(mesh.columns.corners)
    return columns / _COLUMNS[mesh.dim], len(mesh) / columns / _INTERVALS


def _of_body(mesh: Mesh, parts: int) -> Partition:
    in_space, in_time = _room(mesh)
    choices = [1 << power for power in range(parts.bit_length())]
    ranges = min(choices, key=lambda count: max(parts / count / in_space, count / in_time, 1))
    patches, parts_of = round(parts / ranges), np.empty(len(mesh), np.int32)
    for patch, mine in enumerate(np.array_split(np.arange(len(mesh)), patches)):
        order = np.argsort(mesh.times[mine].sum(axis=1), kind="stable") if ranges > 1 else slice(None)
        parts_of[mine[order]] = patch * ranges + np.arange(len(mine)) * ranges // len(mine)
    return Partition(mesh, parts_of, tuple(np.repeat(np.arange(patches), ranges).tolist()))
