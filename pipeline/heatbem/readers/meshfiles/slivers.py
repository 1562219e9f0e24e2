"""Triangles of no area. Exporters use them to close the gap where a vertex lies on a neighbour's edge."""

from collections import Counter

import numpy as np

from heatbem_kernels.geometry.surface import WELD
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from .file_cells import Cell, sides


def without_slivers(points: Array, faces: list[Cell]) -> list[Cell]:
    """Return the faces in their order.

    A triangle of no area is left empty, and its neighbour takes its middle vertex.
    """
    triangles = np.array([index for index, face in enumerate(faces) if len(face) == 3], int)
    corners = points[np.array([faces[index] for index in triangles], int).reshape(-1, 3)]
    corners = (corners - points.min(axis=0)) / np.ptp(points, axis=0).max()
    flat = simplices.measures(corners) <= WELD * simplices.diameters(corners)
    if not flat.any() or flat.sum() == len(faces):
        return faces
    faces, middles = list(faces), {}
    for index, order in zip(triangles[flat], simplices.longest_edge_first(corners[flat]), strict=True):
        first, second, middle = (faces[index][corner] for corner in order)
        middles[frozenset((first, second))], faces[index] = middle, ()
    uses = Counter(frozenset(edge) for face in faces for edge in sides("polygon", face))
    for index, face in enumerate(faces):
        mended, position = list(face), 0
        while position < len(mended):
            edge = frozenset((mended[position], mended[(position + 1) % len(mended)]))
            if edge in middles and uses[edge] == (edge <= set(face)):  # no other face has it
                mended.insert(position + 1, middles.pop(edge))
            else:
                position += 1
        faces[index] = tuple(mended)
    return faces
