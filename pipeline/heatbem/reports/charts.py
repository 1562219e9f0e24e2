"""The figures of the HTML pages, by Plotly."""

import html
from typing import Any

import numpy as np
import plotly.graph_objects as go
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from heatbem_kernels.numerics.arrays import Array

from ..results.balance import Balance, Hottest
from ..results.field import TemperatureField
from .drawing import HEAT, creases, proportions
from .histories import Histories
from .labels import Units
from .sampling import Grid, at_all, skin, volume_grid

_PIXELS, _ISOTHERMS = 60_000, 8
_SCALE = [[share, to_hex(HEAT(share))] for share in np.linspace(0, 1, 12).tolist()]


def temperature(field: TemperatureField, times: Array, hottest: Hottest, units: Units) -> Any:
    """Return a map, or a solid that can be turned, with a slider over the times.

    It opens on the peak, or on the widest range if the peak is the start.
    """
    model = field.model
    if model.physics.dim == 2:
        grid = volume_grid(model, 2500)
        values = at_all(field.temperatures, times, grid.points, grid.bodies)
    else:
        grid = skin(model, 0.04)
        values = field.on_surface(times, grid.points, grid.bodies)[0]
    first = int(
        (-abs(times - hottest.time) if hottest.time else np.nanmax(values, axis=1) - np.nanmin(values, axis=1)).argmax()
    )
    colours = {
        "colorscale": _SCALE,
        "cmin": np.nanmin(values),
        "cmax": np.nanmax(values),
        "colorbar": {"title": {"text": units.label("temperature")}},
    }
    figure, frames = (_map if model.physics.dim == 2 else _solid)(field, grid, values, first, units)
    mark: dict[str, Any] = {
        "mode": "markers+text",
        "name": "hottest",
        "text": ["hottest"],
        "textposition": "top center",
        "hoverinfo": "skip",
    }
    mark |= dict(zip("xyz", hottest.place[:, None].tolist(), strict=False))
    mark |= {
        "marker": {"color": "#00c000", "size": 7, "line": {"color": "black", "width": 1}},
        "textfont": {"color": "#007000"},
    }
    figure.add_trace(go.Scatter(**mark, cliponaxis=False) if model.physics.dim == 2 else go.Scatter3d(**mark))
    figure.update_layout(
        coloraxis=colours, template="plotly_white", showlegend=False, margin={"l": 10, "r": 10, "t": 30, "b": 10}
    )
    if len(times) > 1:
        figure.frames = [go.Frame(name=str(index), data=[frame], traces=[0]) for index, frame in enumerate(frames)]
        at_once = {"mode": "immediate", "frame": {"duration": 0, "redraw": True}, "transition": {"duration": 0}}
        steps = [
            {"label": f"{time:.4g}", "method": "animate", "args": [[str(index)], at_once]}
            for index, time in enumerate(times)
        ]
        figure.update_layout(
            sliders=[
                {
                    "active": first,
                    "steps": steps,
                    "currentvalue": {"prefix": "t = ", "suffix": f" {units.unit('time')}"},
                    "pad": {"t": 40},
                }
            ]
        )
    return figure


def as_lines(segments: Array) -> dict[str, Array]:
    """Return the coordinates of segments by axis, with a gap after each."""
    return dict(
        zip(
            "xyz",
            np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, segments.shape[2]).T,
            strict=False,
        )
    )


def _map(field: TemperatureField, grid: Grid, values: Array, first: int, units: Units) -> tuple[Any, list[Any]]:
    low, extent = grid.points.min(axis=0), np.ptp(grid.points, axis=0)
    shown = proportions(extent)
    counts = np.round(shown * np.sqrt(_PIXELS / shown.prod())).astype(int)
    x, y = (
        start + width * (np.arange(count) + 0.5) / count
        for start, width, count in zip(low, extent, counts, strict=True)
    )
    pixels, maps = np.stack(np.meshgrid(x, y), axis=-1), np.full((len(values), len(y), len(x)), np.nan, np.float32)
    for body in np.unique(grid.bodies):
        cells = grid.cells[grid.bodies[grid.cells[:, 0]] == body]
        finder: Any = Triangulation(grid.points[:, 0], grid.points[:, 1], cells).get_trifinder()
        cell = finder(pixels[..., 0], pixels[..., 1])
        corners = cells[cell[cell >= 0]]
        arms = grid.points[corners[:, 1:]] - grid.points[corners[:, :1]]
        local = np.linalg.solve(arms.swapaxes(1, 2), (pixels[cell >= 0] - grid.points[corners[:, 0]])[..., None])[
            ..., 0
        ]
        maps[:, cell >= 0] = (values[:, corners] * np.column_stack([1 - local.sum(axis=1), local])).sum(axis=2)
    hover = "(%{x:.4g}, %{y:.4g}): %{z:.5g}<extra></extra>"
    figure = go.Figure(
        [
            go.Contour(
                x=x,
                y=y,
                z=maps[first],
                contours=_isotherms(values[first]),
                line={"color": "white", "width": 0.7},
                coloraxis="coloraxis",
                connectgaps=False,
                hoverongaps=False,
                hovertemplate=hover,
            ),  # fmt: skip
            go.Scatter(
                **as_lines(field.model.physics.surface.corners),
                mode="lines",
                line={"color": "#222", "width": 1},
                hoverinfo="skip",
            ),
        ]
    )
    stretch = shown[1] / extent[1] * extent[0] / shown[0]
    figure.update_layout(
        height=int(np.clip(760 * shown[1] / shown[0], 140, 560)) + 190,
        xaxis={"title": {"text": units.label("x")}, "constrain": "domain", "showgrid": False, "zeroline": False},
        yaxis={
            "title": {"text": units.label("y")},
            "constrain": "domain",
            "showgrid": False,
            "zeroline": False,
            "scaleanchor": "x",
            "scaleratio": stretch,
        },
    )
    return figure, [go.Contour(z=own, contours=_isotherms(now)) for own, now in zip(maps, values, strict=True)]


def _isotherms(values: Array) -> dict[str, Any]:
    levels = MaxNLocator(_ISOTHERMS).tick_values(np.nanmin(values), np.nanmax(values))
    spacing = {"start": levels[0], "end": levels[-1], "size": levels[1] - levels[0]}
    return spacing | {"coloring": "heatmap", "showlabels": True, "labelfont": {"color": "#003050", "size": 11}}


def _solid(field: TemperatureField, grid: Grid, values: Array, first: int, units: Units) -> tuple[Any, list[Any]]:
    shades = values.astype(np.float32)
    places = dict(zip("xyzijk", (*grid.points.T, *grid.cells.T.astype(np.int32)), strict=True))
    lighting = {"ambient": 0.75, "diffuse": 0.35, "specular": 0, "facenormalsepsilon": 0, "vertexnormalsepsilon": 0}
    hover = "(%{x:.4g}, %{y:.4g}, %{z:.4g}): %{intensity:.5g}<extra></extra>"
    figure = go.Figure(
        [
            go.Mesh3d(
                **places,
                intensity=shades[first],
                coloraxis="coloraxis",
                flatshading=True,
                lighting=lighting,
                hovertemplate=hover,
            ),
            go.Scatter3d(
                **as_lines(creases(grid.points[grid.cells], grid.bodies[grid.cells[:, 0]])),
                mode="lines",
                line={"color": "#222", "width": 3},
                hoverinfo="skip",
            ),
        ]
    )
    figure.update_layout(height=680, scene=scene_for(grid.points, {axis: units.label(axis) for axis in "xyz"}))
    return figure, [go.Mesh3d(intensity=own) for own in shades]


def scene_for(points: Array, titles: dict[str, str]) -> dict[str, Any]:
    """Return the layout of a scene that has the true proportions, and stays the same whatever is hidden."""
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    scene = {"aspectratio": dict(zip("xyz", 1.6 * extent / np.linalg.norm(extent), strict=True)), "uirevision": "kept"}
    return scene | {
        f"{axis}axis": {
            "nticks": 2 + int(4 * width / extent.max()),
            "range": [start - width / 50, start + width * 51 / 50],
            "title": {"text": titles[axis]},
            "showspikes": False,
        }
        for axis, start, width in zip("xyz", low, extent, strict=True)
    }


def embedded(figure: Any, name: str, library: bool, **options: bool) -> str:
    """Return a figure as HTML with this `name` for its id, and with Plotly's own script if the page needs that."""
    config = {"displaylogo": False, "responsive": True, "showSendToCloud": False, **options}
    return str(figure.to_html(config, auto_play=False, include_plotlyjs=library, full_html=False, div_id=name))


def histories(shown: Histories, found: Balance, units: Units) -> Any:
    """Return the temperatures at some points; below them those of the entries and the bodies; and the heat flows."""
    figure = make_subplots(3, 1, shared_xaxes=True, vertical_spacing=0.04)
    for index, (label, values) in enumerate(zip(shown.labels, shown.temperatures.T, strict=True)):
        line = {"color": qualitative.Dark2[index % 8], "width": 1.5}
        figure.add_scatter(x=shown.times, y=values, name=label, mode="lines", line=line, row=1, col=1)
    curves = (
        (found.entries, (("max_temperature", 2, "solid"), ("min_temperature", 2, "dot"), ("heat_flow", 3, "solid"))),
        (found.bodies, (("mean_temperature", 2, "dash"), ("source_power", 3, "dash"))),
    )
    named = [(name, own, kinds) for group, kinds in curves for name, own in group.items()]
    for index, (name, own, kinds) in enumerate(named):
        for quantity, row, dash in (kind for kind in kinds if np.nan_to_num(own[kind[0]]).any()):
            # Plotly reads tags in a label.
            label = f"{html.escape(name, quote=False)}: {quantity.replace('_', ' ')}"
            line = {"color": qualitative.D3[index % 10], "dash": dash}
            figure.add_scatter(x=found.times, y=own[quantity], name=label, mode="lines", line=line, row=row, col=1)
    figure.update_layout(
        template="plotly_white",
        height=860,
        margin={"l": 10, "r": 10, "t": 30, "b": 10},
        showlegend=True,
        hoverlabel={"namelength": -1},
    )
    figure.update_xaxes(type="log" if shown.is_logarithmic else "linear", exponentformat="power")
    titles = {"yaxis": units.label("temperature"), "yaxis2": units.label("temperature"), "xaxis3": units.label("time")}
    titles["yaxis3"] = units.label("heat_flow", "heat flow")
    return figure.update_layout({axis: {"title": {"text": text}} for axis, text in titles.items()})
