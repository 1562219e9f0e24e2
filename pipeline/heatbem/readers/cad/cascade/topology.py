"""Walking through Open CASCADE's shapes."""

import numpy as np
from OCP.Bnd import Bnd_Box
from OCP.BRepBndLib import BRepBndLib
from OCP.BRepBuilderAPI import BRepBuilderAPI_MakeVertex
from OCP.BRepExtrema import BRepExtrema_DistShapeShape
from OCP.collections import IndexedMap_TopoDS_Shape_TopTools_ShapeMapHasher as ShapeNumbers
from OCP.gp import gp_Pnt
from OCP.TopAbs import TopAbs_SHAPE, TopAbs_ShapeEnum
from OCP.TopExp import TopExp, TopExp_Explorer
from OCP.TopoDS import TopoDS_Shape

METRES = 1e-3  # in Open CASCADE's unit


def parts_of(shape: TopoDS_Shape, kind: TopAbs_ShapeEnum, unless_in: TopAbs_ShapeEnum = TopAbs_SHAPE) -> list:
    explorer, parts = TopExp_Explorer(shape, kind, unless_in), []
    while explorer.More():
        parts.append(explorer.Current())
        explorer.Next()
    return parts


def numbered(shape: TopoDS_Shape, kind: TopAbs_ShapeEnum) -> ShapeNumbers:
    """Return a shape's distinct parts of one kind, numbered from one."""
    TopExp.MapShapes_s(shape, kind, numbers := ShapeNumbers())
    return numbers


def bounds(shape: TopoDS_Shape) -> np.ndarray:
    """Return (2, 3): the corners of a box around a shape."""
    BRepBndLib.Add_s(shape, box := Bnd_Box())
    return np.array([box.CornerMin().Coord(), box.CornerMax().Coord()])


def place_of(shape: TopoDS_Shape) -> str:
    """Return in words a point of a shape that is near its middle."""
    middle = BRepBuilderAPI_MakeVertex(gp_Pnt(*bounds(shape).mean(axis=0))).Vertex()
    nearest = BRepExtrema_DistShapeShape(shape, middle).PointOnShape1(1)
    return "({:.5g}, {:.5g}, {:.5g})".format(*np.round(nearest.Coord(), 6) * METRES + 0.0)
