"""The still picture that `heatbem show` draws: the edges or faces by number, their conditions, and the bodies."""

from typing import Any

import numpy as np
import shapely
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from heatbem_kernels.numerics import simplices

from ..model.model import Model
from .drawing import draw_outline, extents, new_figure, plain
from .faces import Faces
from .sampling import is_visible
from .solids import VIEWS, View, draw_solid

_MOST_NUMBERED, _MOST_IN_LEGEND = 60, 12
_PIXELS, _ROOM = 900, 9  # of a view, and around a number
_LABEL: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "fontsize": 9,
    "bbox": {"fc": "white", "ec": "none", "pad": 1, "alpha": 0.85},
}


def sketch_of(model: Model, faces: Faces) -> Any:
    figure = (_flat if model.physics.dim == 2 else _solid)(model, faces)
    entries = [Patch(color=faces.palette[index], label=plain(faces.labels[index])) for index in faces.used]
    bodies = [
        Patch(facecolor=colour, edgecolor="0.3", label=plain(body.name))
        for body, colour in zip(model.physics.bodies, faces.body_colours, strict=True)
    ]
    figure.legend(handles=entries[-_MOST_IN_LEGEND:], loc="outside lower center", fontsize=9)
    if len(bodies) > 1:
        figure.legend(handles=bodies[: 2 * _MOST_IN_LEGEND], loc="outside right center", fontsize=9, title="bodies")
    return figure


def _flat(model: Model, faces: Faces) -> Any:
    physics, geometry, figure = model.physics, model.physics.geometry, new_figure(10, 6.5)
    corners, facet, axes = physics.surface.corners, physics.surface.facet, figure.subplots()
    for solid, colour in zip(model.solids, faces.body_colours, strict=True):
        if not solid.exterior:
            area = shapely.build_area(shapely.multilinestrings(geometry.surface_of(solid.index).corners))
            cells = shapely.get_coordinates(shapely.constrained_delaunay_triangles(area)).reshape(-1, 4, 2)
            axes.add_collection(PolyCollection(list(cells), facecolors=colour, edgecolors=colour, linewidths=0.3))
    widths = np.where(geometry.facing[facet] < 0, 3, 1)[drawn := ~geometry.on_axis[facet]]
    draw_outline(axes, physics, colors=faces.palette[faces.entry[facet]][drawn], linewidths=widths)
    free = [face for face in faces.all if face.near is not None]
    for face in free[: _MOST_NUMBERED * (len(free) <= _MOST_NUMBERED)]:
        mine = np.flatnonzero(np.isin(facet, face.facets) & (geometry.facing[facet] < 0))
        segment = corners[mine[np.linalg.norm(corners[mine].mean(axis=1) - face.centre, axis=1).argmin()]]
        offset = (-11 if model.solids[face.body].exterior else 11) * simplices.normals(segment[None])[0]
        axes.plot(*segment[: int(len(face.facets) == 1)].T, "k.")
        axes.annotate(str(face.number), segment.mean(axis=0), offset, textcoords="offset points", **_LABEL)
    axes.set(aspect="equal", adjustable="datalim", xlabel="radius x" if physics.is_ring else "x", ylabel="y")
    axes.margins(0.08)
    axes.autoscale_view()
    return figure


def _solid(model: Model, faces: Faces) -> Any:
    """Draw the conditions from above and from below. An assembly gets a second row, with a colour for each body."""
    geometry, several = model.physics.geometry, len(model.solids) > 1
    facet = geometry.surface.facet[shown := is_visible(geometry)[geometry.surface.facet]]
    is_outer = np.array([solid.exterior for solid in model.solids])[geometry.body[facet], None, None]
    corners = np.where(is_outer, geometry.surface.corners[shown, ::-1], geometry.surface.corners[shown])
    figure, face, body = new_figure(13, 10.5 if several else 6.5), faces.face[facet], geometry.body[facet]
    regions = face * len(faces.labels) + faces.entry[facet] % len(faces.labels)
    for panels, direction in zip(figure.subplots(1 + several, 2, squeeze=False).T, VIEWS, strict=True):
        view = View.of(corners, direction, _PIXELS)
        draw_solid(panels[0], view, corners, faces.palette[faces.entry[facet]], regions)
        for index, place in view.middles(face, _ROOM).items():
            panels[0].text(*place, str(faces.all[index].number), **_LABEL)
        if several:
            draw_solid(panels[1], view, corners, faces.body_colours[body], body)
            for index, place in view.middles(body, 2 * _ROOM).items():
                panels[1].text(*place, plain(model.physics.bodies[index].name), style="italic", **_LABEL)
    figure.suptitle(f"From above and from below: {extents(geometry.surface.vertices)}")
    return figure
