"""The page on which a user turns an assembly, and clicks faces to get a [[boundary]] entry. It needs no network."""

import html
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import plotly.graph_objects as go
from matplotlib.colors import to_hex

from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, expand, label_rows

from ..readers.text import as_string
from .charts import as_lines, embedded, scene_for
from .drawing import creases
from .faces import Faces, as_list

_DOTS = 250  # along the width of a flat shape, on which its edges are clicked


def write_picker(faces: Faces, title: str, out: Path) -> Path:
    """Write the page. Each body has two traces: one whose points carry their facets' face and entry, and its lines."""
    geometry, traces, bodies = faces.geometry, [], []
    for index, (body, colour) in enumerate(zip(faces.physics.bodies, faces.body_colours, strict=True)):
        mine = (geometry.body == index)[geometry.surface.facet] & ~geometry.on_axis[geometry.surface.facet]
        own, facets = (_outline if geometry.dim == 2 else _surface)(faces, np.flatnonzero(mine))
        kinds = np.column_stack([faces.face, faces.entry, geometry.facing])[facets]
        first, kind = label_rows(kinds)
        texts = np.array([_described(faces, facet) for facet in facets[first]], object)
        own[0].update(text=texts[kind].tolist(), hovertemplate="%{text}<extra></extra>")
        traces += own
        bodies.append({
            "name": body.name, "quoted": as_string(body.name), "colour": to_hex(colour),
            "face": np.where(kinds[:, 2] < 0, kinds[:, 0], -1).tolist(),
            "entry": (kinds[:, 1] % len(faces.labels)).tolist(),
        })  # fmt: skip
    figure = go.Figure(traces)
    figure.update_layout(template="plotly_white", showlegend=False, margin=dict.fromkeys("lrtb", 10), uirevision=1)
    if geometry.dim == 2:
        figure.update_layout(dragmode="pan", xaxis_title="x", yaxis_title="y", yaxis_scaleanchor="x")
    else:
        figure.update_layout(scene=scene_for(geometry.surface.vertices, dict(zip("xyz", "xyz", strict=True))))
    template = jinja2.Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    page = template.render(
        title=title,
        part=geometry.members[0].part,
        figure=embedded(figure, "shape", True, scrollZoom=True),
        bodies=bodies,
        faces=[{"body": face.body, "near": face.near is not None and as_list(face.near)} for face in faces.all],
        palette=[to_hex(colour) for colour in faces.palette],
        legend=[(faces.labels[index], to_hex(faces.palette[index])) for index in faces.used],
    )
    out.write_text(page, "utf-8", "backslashreplace")
    return out


def _described(faces: Faces, facet: int) -> str:
    """Return what the pointer shows over a facet. Plotly reads tags in it."""
    face, size = faces.all[faces.face[facet]], "length" if faces.geometry.dim == 2 else "area"
    lines = faces.physics.bodies[face.body].name, f"{faces.noun(face.body)} {face.number}, {size} {face.size:.4g}"
    return "<br>".join(html.escape(line, quote=False) for line in (*lines, faces.state(facet)))


def _outline(faces: Faces, segments: Array) -> tuple[list[Any], Array]:
    """Return the traces of one flat body, and the facet of each point of the first."""
    surface = faces.geometry.surface
    corners = surface.corners[segments]
    counts = np.ceil(_DOTS * simplices.measures(corners) / surface.size).astype(int)
    segment, step = expand(0 * counts, counts)
    x, y = simplices.place(corners[segment], ((step + 0.5) / counts[segment])[:, None, None])[:, 0].T
    lines = go.Scatter(**as_lines(corners), mode="lines", line={"color": "#222", "width": 1}, hoverinfo="skip")
    return [go.Scatter(x=x, y=y, mode="markers", marker={"size": 6}), lines], surface.facet[segments[segment]]


def _surface(faces: Faces, triangles: Array) -> tuple[list[Any], Array]:
    """Return the same of a solid. Its faces share no vertices, since Plotly tells which vertex the pointer is near."""
    vertices, ends, facet = faces.geometry.surface
    ends, facet = ends[triangles], facet[triangles]
    region = label_rows(np.column_stack([faces.face, faces.entry, faces.geometry.facing])[facet])[1]
    first, numbers = label_rows(np.column_stack([ends.ravel(), region.repeat(3)]))
    places = (*vertices[ends.ravel()[first]].T, *numbers.reshape(-1, 3).T.astype(np.int32))
    lighting = {"ambient": 0.65, "diffuse": 0.45, "specular": 0, "facenormalsepsilon": 0, "vertexnormalsepsilon": 0}
    mesh = go.Mesh3d(**dict(zip("xyzijk", places, strict=True)), flatshading=True, lighting=lighting)
    edges = as_lines(creases(vertices[ends], region))
    return [mesh, go.Scatter3d(**edges, mode="lines", line={"color": "#222"}, hoverinfo="skip")], facet[first // 3]
