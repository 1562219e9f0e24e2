"""Triangles that follow the faces of solids closely, and match wherever two solids touch."""

import numpy as np
from OCP.BRep import BRep_Builder, BRep_Tool
from OCP.BRepAdaptor import BRepAdaptor_Surface
from OCP.BRepAlgoAPI import BRepAlgoAPI_BuilderAlgo
from OCP.BRepMesh import BRepMesh_IncrementalMesh
from OCP.BRepTools import BRepTools
from OCP.collections import List_TopoDS_Shape
from OCP.GeomAbs import GeomAbs_Plane
from OCP.TopAbs import TopAbs_EDGE, TopAbs_FACE, TopAbs_INTERNAL, TopAbs_SOLID, TopAbs_WIRE
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS, TopoDS_Shape

from ....errors import InputError
from . import Face
from .solids import Solid
from .topology import METRES, bounds, numbered, parts_of, place_of

MAX_FACES = 5000
_TOUCHING = 1e-6  # of the assembly's size, as for any other bodies
_SIDES = (64, 48, 32, 24, 16)  # around a circle; fewer than the first only if those would give too many triangles
_MOST_TRIANGLES = 30_000


def tessellated(solids: list[Solid]) -> tuple[list[Face], list[list[tuple[int, int]]]]:
    """Return the triangles of all pieces of faces; and for each solid, pairs of a face and its piece's index."""
    if (count := sum(numbered(solid.shape, TopAbs_FACE).Extent() for solid in solids)) > MAX_FACES:
        raise InputError(f"it has {count:,} faces; the limit is {MAX_FACES:,}: leave out small features, or use `only`")
    size = float(np.ptp(np.concatenate([bounds(solid.shape) for solid in solids]), axis=0).max())
    whole, pieces = _joined(solids, size)
    numbers = numbered(whole, TopAbs_FACE)
    return _triangulated(whole, size), [[(face, numbers.FindIndex(piece) - 1) for face, piece in own] for own in pieces]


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
            if (other := owners.setdefault(cells.FindIndex(cell), solid.names[0])) != solid.names[0]:
                raise InputError(
                    f"the solids {other!r} and {solid.names[0]!r} overlap at {place_of(cell)}; they may only touch: "
                    "cut one out of the other, or choose solids with `only`"
                )
    return builder.Shape(), [[(number, piece) for number, face in own for piece in pieces(face)] for own in faces]


def _triangulated(whole: TopoDS_Shape, size: float) -> list[Face]:
    faces = [TopoDS.Face(face) for face in numbered(whole, TopAbs_FACE)]
    for wire in (wire for face in faces for wire in parts_of(face, TopAbs_WIRE)):
        # A seam of another solid may end within a face, and then confuses the mesher.
        for edge in (edge for edge in parts_of(wire, TopAbs_EDGE) if edge.Orientation() == TopAbs_INTERNAL):
            wire.Free(True)
            BRep_Builder().Remove(wire, edge)
    for sides in _SIDES:
        BRepTools.Clean_s(whole)
        # The mesher takes half of the angle that it is given. A shallow face is as close as a circle of half the size.
        BRepMesh_IncrementalMesh(whole, size / 4 * (np.pi / sides) ** 2, False, 4 * np.pi / sides * (1 + 1e-6))
        meshes = [BRep_Tool.Triangulation_s(face, TopLoc_Location()) for face in faces]
        if sum(mesh.NbTriangles() for mesh in meshes if mesh) <= _MOST_TRIANGLES:
            break
    if None in meshes:
        raise InputError(f"the face through {place_of(faces[meshes.index(None)])} is faulty; repair it")
    return [_face(face) for face in faces]


def _face(face: TopoDS_Shape) -> Face:
    mesh, surface = BRep_Tool.Triangulation_s(face, location := TopLoc_Location()), BRepAdaptor_Surface(face)
    nodes, placement = range(1, mesh.NbNodes() + 1), location.Transformation()
    ends = np.array([mesh.Triangle(number).Get() for number in range(1, mesh.NbTriangles() + 1)]) - 1
    corners = METRES * np.array([mesh.Node(node).Transformed(placement).Coord() for node in nodes])[ends]
    if surface.GetType() == GeomAbs_Plane:
        return Face(corners, (corners + np.roll(corners, -1, axis=1)) / 2, True)
    parameters = np.array([mesh.UVNode(node).Coord() for node in nodes])
    # Of two ends, a parameter counts more where it means more. At a pole or a cone's tip, it means nothing.
    rates = [[surface.DN(u, v, *order).Magnitude() for order in ((1, 0), (0, 1))] for u, v in parameters.tolist()]
    weights = np.array(rates) + 1e-12 * np.max(rates, axis=0)
    edges, edge = np.unique(
        np.sort([ends, np.roll(ends, -1, axis=1)], axis=0).reshape(2, -1), axis=1, return_inverse=True
    )
    between = np.average(parameters[edges], axis=0, weights=weights[edges])
    middles = METRES * np.array([surface.Value(u, v).Coord() for u, v in between.tolist()])
    return Face(corners, middles[edge].reshape(corners.shape), False)
