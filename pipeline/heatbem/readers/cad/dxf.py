"""The curves of a DXF drawing, as lines and circular arcs by layer."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import ezdxf
import numpy as np
from ezdxf import transform
from ezdxf.enums import InsertUnits
from ezdxf.math import Matrix44
from ezdxf.units import conversion_factor
from scipy.interpolate import BSpline, CubicSpline

from heatbem_kernels.geometry.arcs import Arc, fitted
from heatbem_kernels.geometry.chains import JOINING, size_of
from heatbem_kernels.geometry.rounds import FULL
from heatbem_kernels.numerics.arrays import Array

from ...errors import InputError
from ..text import MESH_MEGABYTES, read_bytes

MAX_CURVES = 20_000
_CURVES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE")
_OTHER_UNITS = {0: 1.0, 8: 2.54e-8, 9: 2.54e-5, 21: 1200 / 3937, 22: 100 / 3937}  # in metres; ezdxf has the rest
_UNREAD = ("3DFACE", "3DSOLID", "ACAD_PROXY_ENTITY", "BODY", "HELIX", "MESH", "MLINE", "POLYLINE", "REGION", "SURFACE")


class Drawing(NamedTuple):
    arcs: list[Arc]  # in metres, if it has units. Their `number` is that of their curve
    layers: list[str]  # of each curve
    has_units: bool


def read_drawing(path: Path, fit: float) -> Drawing:
    """Read the model space. Arcs follow each ellipse and spline to within the share `fit` of its size."""
    read_bytes(path, MESH_MEGABYTES)
    try:
        document = ezdxf.readfile(path)
        entities = list(islice(_entities(document.modelspace(), "0"), 5 * MAX_CURVES + 1))
        curves = [(entity, layer) for entity, layer in entities if entity.dxftype() in _CURVES]
        if len(curves) > MAX_CURVES or len(entities) > 5 * MAX_CURVES:
            raise InputError(f"{path} has more curves than the limit of {MAX_CURVES:,}; save the outlines alone")
        unit = _OTHER_UNITS.get(document.units) or conversion_factor(InsertUnits(document.units), InsertUnits.Meters)
        read = [_arcs(entity, fit) for entity, _ in curves]
    except InputError:
        raise
    except Exception as error:  # the library may stumble anywhere
        raise InputError(
            f"{path} is damaged or cut short, or is no DXF file ({str(error)[:120] or type(error).__name__}); "
            "save it again as DXF"
        ) from None
    kinds = Counter(entity.dxftype() for entity, _ in entities)
    if not curves:
        others = f", but only {', '.join(sorted(kinds))}" if kinds else ""
        raise InputError(f"{path} has no line or curve on a visible layer of its model space{others}; draw an outline")
    if unread := ", ".join(f"{kinds[kind]} {kind}" for kind in _UNREAD if kind in kinds):
        warnings.warn(f"{path} has shapes that are not read ({unread}); explode them into curves", stacklevel=2)
    arcs = [_scaled(arc, unit, number) for number, (own, _) in enumerate(read) for arc in own]
    heights = unit * np.concatenate([own for _, own in read])
    if not abs(np.append([arc[:5] for arc in arcs], heights)).max() < 1e100:
        raise InputError(f"{path} has a coordinate that is not finite")
    if np.ptp(heights) > JOINING * size_of(arcs):
        raise InputError(
            f"{path} is not flat: its curves reach from z = {heights.min():.6g} to {heights.max():.6g}. Draw the "
            "outline in one plane z = constant, or export a solid as STEP"
        )
    return Drawing(arcs, [layer for _, layer in curves], bool(document.units))


def _entities(entities: Iterable[Any], inherited: str, placement: Matrix44 | None = None) -> Iterator[tuple[Any, str]]:
    """Yield what is visible, with its layer. Blocks are put in their places, and polylines are taken apart."""
    for entity in entities:
        layer = entity.dxf.layer if entity.dxf.hasattr("layer") and entity.dxf.layer != "0" else inherited
        kind, is_hidden = entity.dxftype(), entity.dxf.hasattr("invisible") and entity.dxf.invisible
        if entity.doc and layer in entity.doc.layers:
            style = entity.doc.layers.get(layer)
            is_hidden = is_hidden or style.is_frozen() or style.is_off() and kind != "INSERT"
            layer = style.dxf.name  # in the table's letter case
        if is_hidden or layer.lower() == "defpoints":
            continue
        if kind == "INSERT":
            if entity.block().block.is_xref:
                warnings.warn(f"the external reference {entity.dxf.name!r} is not read; bind it", stacklevel=2)
            for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield copy, layer  # so that the limit counts those that are empty
                yield from _entities(
                    entity.block(), layer, copy.matrix44() @ (Matrix44() if placement is None else placement)
                )
        elif kind == "LWPOLYLINE" or kind == "POLYLINE" and (entity.is_2d_polyline or entity.is_3d_polyline):
            if kind == "POLYLINE":  # one that was fitted by a spline also holds the spline's frame
                entity.vertices[:] = [
                    own for own in entity.vertices if not own.dxf.flags & own.SPLINE_FRAME_CONTROL_POINT
                ]
            yield from _entities(entity.virtual_entities(), layer, placement)
        elif placement is None or kind not in _CURVES:
            yield entity, layer
        else:
            yield from ((own, layer) for own in transform.copies([entity], placement)[1])


def _scaled(arc: Arc, unit: float, number: int) -> Arc:
    return Arc(unit * arc.start, unit * arc.end, arc.turn, unit * arc.centre, unit * arc.deviation, number)


def _arcs(entity: Any, fit: float) -> tuple[list[Arc], Array]:
    """Return a curve's arcs, and the z of some of its points."""
    kind, given = entity.dxftype(), entity.dxf
    if kind == "LINE":
        return [Arc(complex(*given.start.vec2), complex(*given.end.vec2))], np.array([given.start.z, given.end.z])
    if kind in ("ARC", "CIRCLE"):
        centre = complex(*entity.ocs().to_wcs(given.center).vec2)
        heights = np.array([point.z for point in entity.vertices([0, 90, 180])])
        turn = FULL if kind == "CIRCLE" else np.radians(entity.construction_tool().angle_span)
        if turn > FULL * (1 - 1e-9):
            return [Arc.circle(centre, abs(given.radius))], heights
        start, end = complex(*entity.start_point.vec2), complex(*entity.end_point.vec2)
        return [Arc(start, end, float(np.sign(given.extrusion.z) * turn), centre)], heights
    sections = _along_ellipse(entity.construction_tool()) if kind == "ELLIPSE" else _along_spline(entity)
    points = np.concatenate(sections)
    tolerance = fit * np.ptp(points, axis=0).max()
    return [arc for own in sections for arc in fitted(own[:, :2] @ [1, 1j], tolerance)], points[:, 2]


def _along_ellipse(ellipse: Any) -> list[Array]:
    angles = ellipse.start_param + ellipse.param_span * np.linspace(0, 1, 2**12 + 1)[:, None]
    return [
        np.array(ellipse.center) + np.cos(angles) * ellipse.major_axis.xyz + np.sin(angles) * ellipse.minor_axis.xyz
    ]


def _along_spline(entity: Any) -> list[Array]:
    """Return 2ᵏ + 1 points (n, 3) along each of its sections between places where it may have a corner."""
    if entity.closed and not len(entity.control_points):  # ezdxf would fit an open one
        points = np.array([*dict.fromkeys(map(tuple, entity.fit_points)), entity.fit_points[0]])
        lengths = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        return [CubicSpline(lengths, points, bc_type="periodic")(np.linspace(0, lengths[-1], 2**14 + 1))]
    steps, degree = np.diff(entity.knots), entity.dxf.degree
    if entity.closed and 0 < len(steps) == len(entity.control_points) and np.allclose(steps, steps[0]):
        # One period of a uniform spline, without the control points that repeat.
        entity.control_points = [*entity.control_points, *entity.control_points[:degree]]
        entity.weights, entity.knots = [*entity.weights, *entity.weights[:degree]], range(len(steps) + 2 * degree + 1)
    spline = entity.construction_tool()
    knots, degree, controls = np.array(spline.knots()), spline.degree, np.array(spline.control_points)
    weights = np.array(spline.weights() or [1.0] * len(controls))[:, None]
    curve = BSpline(knots, np.column_stack([controls * weights, weights]), degree)
    inner, counts = np.unique(knots[degree : len(knots) - degree], return_counts=True)
    sections = []
    for low, high in pairwise(np.union1d(inner[counts >= degree], inner[[0, -1]])):
        spans = ((low < inner) & (inner <= high)).sum()
        values = curve(np.linspace(low, high, 2 ** int(np.clip(np.log2(spans) + 8, 10, 18)) + 1))
        sections.append(values[:, :3] / values[:, 3:])
    return sections
