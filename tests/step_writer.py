"""Write an assembly as CAD programs do, with parts and instances: python step_writer.py FILE SCHEMA UNIT

It is a plate of 40 by 20 by 5 mm, whose bottom is named, and two instances of a post of 4 by 2 by 10 mm on it. The
second is turned by a right angle. It is a program of its own, since Open CASCADE may crash beside Netgen's copy.
"""

import math
import sys

from OCP.BRepPrimAPI import BRepPrimAPI_MakeBox
from OCP.gp import gp, gp_Trsf, gp_Vec
from OCP.Interface import Interface_Static
from OCP.STEPCAFControl import STEPCAFControl_Writer
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDocStd import TDocStd_Document
from OCP.TopLoc import TopLoc_Location
from OCP.XCAFDoc import XCAFDoc_DocumentTool


def named(label, name):
    TDataStd_Name.Set_s(label, TCollection_ExtendedString(name, True))
    return label


def placed(angle, *shift):
    placement = gp_Trsf()
    placement.SetRotation(gp.OZ_s(), angle)
    placement.SetTranslationPart(gp_Vec(*shift))
    return TopLoc_Location(placement)


file, schema, unit = sys.argv[1:]
document, writer = TDocStd_Document(TCollection_ExtendedString("XCAF")), STEPCAFControl_Writer()
XCAFDoc_DocumentTool.SetLengthUnit_s(document, 0.001)
shapes, box = XCAFDoc_DocumentTool.ShapeTool_s(document.Main()), BRepPrimAPI_MakeBox(40, 20, 5)
plate = named(shapes.AddShape(box.Solid()), "Kühler")
post = named(shapes.AddShape(BRepPrimAPI_MakeBox(4, 2, 10).Solid()), "post")
named(shapes.AddSubShape(plate, box.BottomFace()), "cooled")
assembly = named(shapes.NewShape(), "assembly")
for part, placement in ((plate, placed(0, 0, 0, 0)), (post, placed(0, 5, 5, 5)), (post, placed(math.pi / 2, 30, 5, 5))):
    shapes.AddComponent(assembly, part, placement)
shapes.UpdateAssemblies()
Interface_Static.SetCVal_s("write.step.schema", schema)
Interface_Static.SetCVal_s("write.step.unit", unit)
Interface_Static.SetIVal_s("write.stepcaf.subshapes.name", 1)
writer.ChangeWriter().Model(True)
writer.Transfer(document)
writer.Write(file)
