"""Cutting a mesh into parts: by the mesh alone, never by the workers at hand, so the numbers do not depend on those.

A body's surface is cut into *patches*, and the elements of each into ranges of time. Small bodies share a part.
"""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.mesh import Mesh

from ..problem.model import Model

MOST_PARTS = 1024
_LEAST_WORK, _USUAL_WORK = 2_000, 32_000  # of a part
# A smaller patch cuts through clusters, and a shorter range of time shortens the runs of rows that one product serves.
_COLUMNS, _INTERVALS = {2: 256, 3: 192}, 32


class Division(NamedTuple):
    owners: Array  # (element,) its part
    patches: list[int]  # (part,)


def divided(mesh: Mesh, model: Model, asked: int | None) -> Division:
    """Into about as many parts as are `asked`, or as pay."""
    weight = int(np.prod(model.shapes.sizes)) * (1 if mesh.dim == 2 else 4) * (3 if model.is_mixed else 1)
    most = len(mesh) * weight // _LEAST_WORK
    paying = min(len(mesh) * weight / _USUAL_WORK, float(np.prod(np.maximum(_room(mesh), 1))), MOST_PARTS)
    total = max(min(asked or 1 << int(np.log2(max(paying, 2))), most, MOST_PARTS), 1)

    owners, patches, shared = np.empty(len(mesh), np.int32), list[int](), np.inf
    for mine in mesh.by_body:
        count = mine.stop - mine.start
        share = total * count / len(mesh)
        if total > 1 and share >= 0.5 and count * weight >= 2 * _LEAST_WORK:
            own, shared = _of_body(mesh[mine], mesh.times[mine], max(round(share), 2)), np.inf
        elif shared + share / 2 > 1 and (total > 1 or not patches):
            own, shared = Division(np.zeros(count, np.int32), [0]), share
        else:
            owners[mine], shared = len(patches) - 1, shared + share
            continue
        owners[mine] = len(patches) + own.owners
        patches += [patch + (patches[-1] + 1 if patches else 0) for patch in own.patches]
    return Division(owners, patches)


def _room(mesh: Mesh) -> tuple[float, float]:
    """For how many patches, and for how many ranges of time."""
    columns = len(mesh.columns.corners)
    return columns / _COLUMNS[mesh.dim], len(mesh) / columns / _INTERVALS


def _of_body(mesh: Mesh, times: Array, parts: int) -> Division:
    in_space, in_time = _room(mesh)
    choices = [1 << power for power in range(parts.bit_length())]
    ranges = min(choices, key=lambda count: max(parts / count / in_space, count / in_time, 1))
    patches, owners = round(parts / ranges), np.empty(len(mesh), np.int32)
    for patch, mine in enumerate(np.array_split(np.arange(len(mesh)), patches)):
        order = np.argsort(times[mine, 0] + times[mine, 1], kind="stable") if ranges > 1 else slice(None)
        owners[mine[order]] = patch * ranges + np.arange(len(mine)) * ranges // len(mine)
    return Division(owners, np.repeat(np.arange(patches), ranges).tolist())
