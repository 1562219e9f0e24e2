"""The named solids of a STEP file, each in its place. Open CASCADE gives all lengths in millimetres."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from OCP.BRepBuilderAPI import BRepBuilderAPI_Sewing
from OCP.collections import Sequence_TDF_Label
from OCP.IFSelect import IFSelect_RetDone
from OCP.Interface import Interface_Static
from OCP.ShapeFix import ShapeFix_Solid
from OCP.STEPCAFControl import STEPCAFControl_Reader
from OCP.StepShape import StepShape_ConnectedFaceSet, StepShape_Face, StepShape_ManifoldSolidBrep
from OCP.TCollection import TCollection_ExtendedString
from OCP.TDataStd import TDataStd_Name
from OCP.TDF import TDF_Label
from OCP.TDocStd import TDocStd_Document
from OCP.TopAbs import TopAbs_FACE, TopAbs_SHELL, TopAbs_SOLID
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS, TopoDS_Shape
from OCP.XCAFDoc import XCAFDoc_DocumentTool, XCAFDoc_ShapeTool

from ....errors import InputError
from .topology import numbered, parts_of, place_of

MAX_SOLIDS = 500
_NO_NAME = re.compile(r"|none|solid|compound|nauo\d*|\d+|=>.*|open cascade step translator.*", re.IGNORECASE)
_OF_A_BODY = (StepShape_ManifoldSolidBrep, StepShape_ConnectedFaceSet, StepShape_Face)
_SEWING = 1e-3  # millimetres: loose faces that are so close are joined


class Solid(NamedTuple):
    names: list[str]  # its own, and then those of its part, of its instance and of the assemblies around it
    shape: TopoDS_Shape
    named: dict[str, list[int]]  # the numbers of the faces that have each name


def read_solids(path: Path) -> list[Solid]:
    """Return the solids of a file, with distinct names."""
    (document, reader), roots = _document(path), Sequence_TDF_Label()
    XCAFDoc_DocumentTool.ShapeTool_s(document.Main()).GetFreeShapes(roots)
    solids, instances, holes = list[Solid](), list[str](), list[str]()
    for label, location, names in (part for root in roots for part in _parts(root, TopLoc_Location(), [])):
        (shapes, hole), subject = _closed(XCAFDoc_ShapeTool.GetShape_s(label)), repr(names[0]) if names[0] else "it"
        if hole:
            holes.append(f"{subject} has an open shell, with a free edge at {place_of(hole.Moved(location))}")
        elif not shapes and any(names[1:]):
            warnings.warn(f"the part {subject} has no face, or is in a file that is missing", stacklevel=2)
        solids += _named(label, shapes, location, names, reader)
        instances += [names[1] * (len(shapes) == 1)] * len(shapes)
        if len(solids) > MAX_SOLIDS:
            raise InputError(f"it has more solids than the limit of {MAX_SOLIDS}; export a part of it")
    if holes and not (solids and b"SHELL_BASED_SURFACE_MODEL" in path.read_bytes()):  # else they are meant as surfaces
        raise InputError(f"{holes[0]}, and so bounds no body; close it, and export it as a solid")
    if not solids:
        raise InputError("it holds no solid and no face; export the part as a solid, and not as curves or facets")
    for text in holes[:5]:
        warnings.warn(f"{text}; those faces are no part of any body", stacklevel=2)
    return _with_distinct_names(solids, instances)


def _document(path: Path) -> tuple[TDocStd_Document, STEPCAFControl_Reader]:
    reader, document = STEPCAFControl_Reader(), TDocStd_Document(TCollection_ExtendedString("XCAF"))
    Interface_Static.SetIVal_s("read.stepcaf.subshapes.name", 1)
    if reader.ReadFile(str(path)) != IFSelect_RetDone:
        raise InputError("it is damaged: its entities cannot be read. Export it again")
    model = reader.Reader().StepModel()
    if (faults := model.GlobalCheck(True)).HasFailed():
        raise InputError(f"it is damaged ({' '.join(faults.CFail(1).split())[:120]}). Export it again")
    reader.Transfer(document)
    failures = reader.Reader().WS().TransferReader().TransientProcess().CheckList(True)
    while failures.More():
        if failures.Number() and isinstance(model.Value(failures.Number()), _OF_A_BODY):
            raise InputError("one of its solids or faces is faulty; repair it, or export it again")
        failures.Next()
    return document, reader


def _name(label: TDF_Label) -> str:
    if not label.IsAttribute(TDataStd_Name.GetID_s()):
        return ""
    label.FindAttribute(TDataStd_Name.GetID_s(), attribute := TDataStd_Name())
    return _given(attribute.Get().ToExtString())


def _given(text: str) -> str:
    """Return a name if the user gave it. Exporters put others where there is none."""
    name = " ".join(text.split())
    return "" if _NO_NAME.fullmatch(name) and not (name.isdigit() and len(name) > 2) else name


def _parts(
    label: TDF_Label, location: TopLoc_Location, around: list[str]
) -> Iterator[tuple[TDF_Label, TopLoc_Location, list[str]]]:
    """Yield each part under a label, with its placement and the names of the part, its instance, and so on outwards."""
    instance, components = "", Sequence_TDF_Label()
    if XCAFDoc_ShapeTool.GetReferredShape_s(label, referred := TDF_Label()):
        instance, location, label = _name(label), location * XCAFDoc_ShapeTool.GetLocation_s(label), referred
    names = [_name(label), instance, *around]
    if not XCAFDoc_ShapeTool.GetComponents_s(label, components):
        yield label, location, names
    for component in components:
        yield from _parts(component, location, names)


def _closed(shape: TopoDS_Shape) -> tuple[list[TopoDS_Shape], TopoDS_Shape | None]:
    """Return a part's solids, with any that its loose faces enclose; and a free edge, if those leave one."""
    solids, sewing = parts_of(shape, TopAbs_SOLID), BRepBuilderAPI_Sewing(_SEWING)
    if not (loose := parts_of(shape, TopAbs_FACE, TopAbs_SOLID)):
        return solids, None
    for face in loose:
        sewing.Add(face)
    sewing.Perform()
    if sewing.NbFreeEdges():
        return solids, sewing.FreeEdge(1)
    shells = parts_of(sewing.SewedShape(), TopAbs_SHELL)
    return solids + [ShapeFix_Solid().SolidFromShell(TopoDS.Shell(shell)) for shell in shells], None


def _named(
    label: TDF_Label,
    shapes: list[TopoDS_Shape],
    location: TopLoc_Location,
    aliases: list[str],
    reader: STEPCAFControl_Reader,
) -> list[Solid]:
    """Return the solids of one part. A single one is called as the part is, and several have their own names."""
    XCAFDoc_ShapeTool.GetSubShapes_s(label, labels := Sequence_TDF_Label())
    given = [(name, XCAFDoc_ShapeTool.GetShape_s(own)) for own in labels if (name := _name(own))]
    solids = []
    for shape in shapes:
        faces, named = numbered(shape, TopAbs_FACE), dict[str, list[int]]()
        for name, face in (own for own in given if faces.Contains(own[1])):
            named.setdefault(name, []).append(faces.FindIndex(face) - 1)
        entity = reader.Reader().WS().TransferReader().EntityFromShapeResult(shape, 1)
        own = [_given(entity.Name().ToCString())] if isinstance(entity, StepShape_ManifoldSolidBrep) else []
        names = list(filter(None, own + aliases if len(shapes) > 1 else aliases[:1] + own + aliases[1:]))
        solids.append(Solid(names or ["body"], shape.Moved(location), named))
    return solids


def _with_distinct_names(solids: list[Solid], instances: list[str]) -> list[Solid]:
    """Call repeated solids by their instances' names if those tell them apart, and else number them from one."""
    names = [solid.names[0].lower() for solid in solids]
    uses, of_instances = Counter(names), Counter(map(str.lower, instances))
    unnamed = {name for name, own in zip(names, instances, strict=True) if not own or of_instances[own.lower()] > 1}
    taken, renamed = {name for name in uses if uses[name] == 1}, []
    for solid, name, instance in zip(solids, names, instances, strict=True):
        if uses[name] > 1:
            counted = (f"{solid.names[0]}-{number}" for number in range(1, 2 * len(solids) + 1))
            own = next(own for own in (*[instance] * (name not in unnamed), *counted) if own.lower() not in taken)
            solid = solid._replace(names=[own, *solid.names])
            taken.add(own.lower())
        renamed.append(solid)
    return renamed
