"""Triangles that follow the faces of solids closely, and match wherever two solids touch."""

from typing import NamedTuple

import numpy as np
from OCP.BRep import BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Surface
from OCP.BRepAlgoAPI import BRepAlgoAPI_BuilderAlgo
from OCP.BRepMesh import BRepMesh_IncrementalMesh
from OCP.BRepTools import BRepTools
from OCP.collections import List_TopoDS_Shape
from OCP.GeomAbs import GeomAbs_Plane
from OCP.TopAbs import TopAbs_FACE, TopAbs_SOLID
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS, TopoDS_Shape

from heatbem_kernels.geometry.simplifying import crossing
from heatbem_kernels.geometry.surface import Surface, weld
from heatbem_kernels.numerics.arrays import Array, starts

from ...errors import InputError
from ..meshfiles.boundary import Boundary
from .step import Solid
from .topology import METRES, bounds, numbered, place_of

_TOUCHING = 1e-6  # of the assembly's size, as for any other bodies
_SIDES = (64, 48, 32, 24, 16)  # around a circle; fewer than the first only if those would give too many triangles
_MOST_TRIANGLES = 30_000


class _Face(NamedTuple):
    corners: Array  # (triangle, 3, 3)
    middles: Array  # (triangle, 3, 3): the points of the true face between each corner and the next
    is_flat: bool


def tessellated(solids: list[Solid]) -> list[Boundary]:
    """Return each solid's boundary in metres. Its triangles cross the true faces, and enclose the same volume."""
    size = float(np.ptp(np.concatenate([bounds(solid.shape) for solid in solids]), axis=0).max())
    whole, pieces = _joined(solids, size)
    faces = _triangulated(whole, size)
    corners, middles = (np.concatenate(arrays) * METRES for arrays in list(zip(*faces, strict=True))[:2])
    counts = np.array([len(face.corners) for face in faces])
    used, ends = np.unique(weld(corners.reshape(-1, 3)), return_inverse=True)
    ends, is_flat = ends.reshape(-1, 3), np.repeat([face.is_flat for face in faces], counts)
    is_proper = (ends != np.roll(ends, 1, axis=1)).all(axis=1)  # those at a pole have two corners in one point
    deviations = np.zeros(len(ends))
    points, deviations[is_proper] = crossing(
        Surface(corners.reshape(-1, 3)[used], ends[is_proper], np.arange(is_proper.sum())),
        middles[is_proper],
        is_flat[is_proper],
    )
    numbers, first, boundaries = numbered(whole, TopAbs_FACE), starts(counts), []
    for solid, own in zip(solids, pieces, strict=True):
        of_triangle = np.full(len(ends), -1)
        for face, piece in own:
            number = numbers.FindIndex(piece)
            of_triangle[first[number - 1] : first[number]] = face
        mine = np.flatnonzero((of_triangle >= 0) & is_proper)
        triangles = list(map(tuple, ends[mine].tolist()))
        boundaries.append(Boundary(points, triangles, solid.named, {}, of_triangle[mine].tolist(), deviations[mine]))
    return boundaries


def _joined(solids: list[Solid], size: float) -> tuple[TopoDS_Shape, list[list[tuple[int, TopoDS_Shape]]]]:
    """Return one shape in which solids share the faces where they touch, and the pieces of each solid's faces."""
    faces = [list(enumerate(numbered(solid.shape, TopAbs_FACE))) for solid in solids]
    if len(solids) == 1:
        return solids[0].shape, faces
    builder, shapes = BRepAlgoAPI_BuilderAlgo(), List_TopoDS_Shape()
    for solid in solids:
        shapes.Append(solid.shape)
    builder.SetArguments(shapes)
    builder.SetFuzzyValue(_TOUCHING * size)
    builder.SetNonDestructive(True)  # instances share their part's faces
    builder.Build()
    if not builder.IsDone():
        raise InputError("Open CASCADE cannot find where its solids touch; repair them, or choose some with `only`")

    def pieces(shape: TopoDS_Shape) -> list[TopoDS_Shape]:
        return list(builder.Modified(shape)) or [shape] * (not builder.IsDeleted(shape))

    cells, owners = numbered(builder.Shape(), TopAbs_SOLID), dict[int, str]()
    for solid in solids:
        for cell in pieces(solid.shape):
            if (other := owners.setdefault(cells.FindIndex(cell), solid.name)) != solid.name:
                raise InputError(
                    f"the solids {other!r} and {solid.name!r} overlap at {place_of(cell)}; they may only touch: cut "
                    "one out of the other, or choose solids with `only`"
                )
    return builder.Shape(), [[(number, piece) for number, face in own for piece in pieces(face)] for own in faces]


def _triangulated(whole: TopoDS_Shape, size: float) -> list[_Face]:
    faces = [TopoDS.Face(face) for face in numbered(whole, TopAbs_FACE)]
    for sides in _SIDES:
        BRepTools.Clean_s(whole)
        # The mesher takes half of the angle that it is given. A shallow face is as close as a circle of half the size.
        BRepMesh_IncrementalMesh(whole, size / 8 * (np.pi / sides) ** 2, False, 4 * np.pi / sides * (1 + 1e-6))
        meshes = [BRep_Tool.Triangulation_s(face, TopLoc_Location()) for face in faces]
        if sum(mesh.NbTriangles() for mesh in meshes if mesh) <= _MOST_TRIANGLES:
            break
    if None in meshes:
        raise InputError(f"the face through {place_of(faces[meshes.index(None)])} is faulty; repair it")
    return [_face(face) for face in faces]


def _face(face: TopoDS_Shape) -> _Face:
    mesh, surface = BRep_Tool.Triangulation_s(face, location := TopLoc_Location()), BRepAdaptor_Surface(face)
    nodes, placement = range(1, mesh.NbNodes() + 1), location.Transformation()
    ends = np.array([mesh.Triangle(number).Get() for number in range(1, mesh.NbTriangles() + 1)]) - 1
    corners = np.array([mesh.Node(node).Transformed(placement).Coord() for node in nodes])[ends]
    if surface.GetType() == GeomAbs_Plane:
        return _Face(corners, (corners + np.roll(corners, -1, axis=1)) / 2, True)
    parameters = np.array([mesh.UVNode(node).Coord() for node in nodes])[ends]
    between = (parameters + np.roll(parameters, -1, axis=1)).reshape(-1, 2) / 2
    return _Face(corners, np.reshape([surface.Value(u, v).Coord() for u, v in between.tolist()], corners.shape), False)
