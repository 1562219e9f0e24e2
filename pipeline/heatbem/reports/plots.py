"""The pictures of one run."""

import logging
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.locate import contains
from heatbem_kernels.geometry.surface import where

from ..problem.data import Absent
from ..problem.model import Model
from ..results.stored import Results
from .figures import CURVES, curve, new_figure, output_folder, saved
from .inspection import as_rows
from .sampling import skin, view_box, volume_grid

log = logging.getLogger("heatbem")
_MOMENTS = np.array([0.05, 0.2, 0.5, 1.0])  # of the time span
_VIEWS = ((25, -55), (-25, 125))  # elevation and azimuth: from above, and from the opposite side


def plot_run(results: Results, out: Path) -> list[Path]:
    model, step = results.model, results.figures().step
    output_folder(out)
    arrays, flat = results.arrays(step), model.physics.dim == 2
    paths = [
        saved(_convergence(as_rows(results.steps), model), out / "convergence.png"),
        saved((_mesh_2d if flat else _mesh_3d)(arrays, model, step), out / "mesh.png"),
    ]
    if isinstance(model.physics.initial.source, Absent):
        log.warning("no temperature pictures: `initial` is a Python callable; use open_run(store, problem).plot(out)")
        return paths

    def temperature(times: Array, points: Array) -> Array:
        values = results.field(step).temperatures(np.repeat(times, len(points)), np.tile(points, (len(times), 1)))
        return values.reshape(len(times), -1)

    times = model.physics.end_time * _MOMENTS
    figure, points, values = (_maps_2d if flat else _maps_3d)(model, times, temperature)
    paths.append(saved(figure, out / "temperature.png"))
    paths.append(saved(_histories(model, points, values, temperature), out / "histories.png"))
    return paths


def _convergence(steps: list[dict[str, Any]], model: Model) -> Any:
    figure, method, d = new_figure(6.4, 4.8), model.method, model.physics.dim
    axes = figure.subplots()
    order = min(method.p_x, 2 * method.p_t + 1)
    rates = {"eta": Fraction(2 * order + 1, 2 * d + 2), "l2_error": Fraction(order + 1, d + 1)}
    for name, (label, colour) in CURVES.items():
        dofs, values = curve(steps, name)
        keep = values > 1e-6 * steps[-1]["eta"]  # an oscillation of mere round-off would flatten the rest
        if keep.any():
            axes.loglog(dofs[keep], values[keep], "o-", color=colour, label=label, markersize=4)
        if name in rates and len(dofs) > 1 and method.refinement == "parabolic":
            span = np.array([np.sqrt(dofs[0] * dofs[-1]), dofs[-1]])
            slope = 0.6 * values[-1] * (span / dofs[-1]) ** -float(rates[name])
            axes.loglog(span, slope, ":", color=colour, label=f"slope −{rates[name]} (smooth solution)")
    axes.set(xlabel="unknowns", title=f"Convergence: p_t = {method.p_t}, p_x = {method.p_x}, {method.refinement}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()
    else:
        axes.text(0.5, 0.5, "the estimator is zero", ha="center", transform=axes.transAxes)
    return figure


def _indicator_colours(arrays: dict[str, Array]) -> tuple[Array, Any]:
    values = np.hypot(arrays["eta"], arrays["oscillation"])
    top = values.max() or 1.0
    low = min(max(values.min(), 1e-4 * top), top / 2)
    return np.maximum(values, low), ScalarMappable(LogNorm(low, top), "viridis")


def _mesh_2d(arrays: dict[str, Array], model: Model, step: int) -> Any:
    """The boundary unrolled, edge after edge, against time."""
    edges, corners = model.physics.surface.corners, arrays["corners"]
    along, lengths = edges[:, 1] - edges[:, 0], np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    edge, begins = arrays["facet"], np.cumsum(lengths) - lengths
    local = np.einsum("nkd,nd->nk", corners - edges[edge, :1], along[edge]) / lengths[edge, None]
    backwards = np.diff(model.physics.surface.simplices)[:, 0] == -1  # against the user's order of vertices
    backwards |= np.diff(model.physics.surface.simplices)[:, 0] > 1
    s = begins[edge, None] + np.where(backwards[edge, None], lengths[edge, None] - local, local)
    boxes = np.stack([arrays["time"][:, [0, 1, 1, 0]], s[:, [0, 0, 1, 1]]], axis=2)
    figure, (values, colours) = new_figure(8, 5.5), _indicator_colours(arrays)
    axes = figure.subplots()
    line = 0.25 if len(boxes) < 20_000 else 0.0
    axes.add_collection(
        PolyCollection(list(boxes), facecolors=colours.to_rgba(values), edgecolors="black", linewidths=line)
    )
    axes.set(
        xlim=(0, model.physics.end_time),
        ylim=(0, lengths.sum()),
        xlabel="time",
        ylabel="length along the boundary",
    )
    axes.set_title(f"Step {step}: {len(boxes):,} elements")
    if len(edges) <= 16:
        names = axes.secondary_yaxis("right")
        names.set_ticks(begins + lengths / 2, [f"edge {number}" for number in range(len(edges))], fontsize=7)
    figure.colorbar(colours, ax=axes, label="indicator")
    return figure


def _solid(figure: Any, place: tuple[int, int, int], view: tuple[int, int], triangles: Array, **style: Any) -> Any:
    axes = figure.add_subplot(*place, projection="3d", elev=view[0], azim=view[1])
    axes.add_collection3d(Poly3DCollection(triangles, **style))
    low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    axes.set(
        xlim=(low[0], high[0]),
        ylim=(low[1], high[1]),
        zlim=(low[2], high[2]),
        xlabel="x",
        ylabel="y",
        zlabel="z",
    )
    axes.set_box_aspect(high - low, zoom=0.85)
    axes.locator_params(nbins=2)
    axes.tick_params(labelsize=7, pad=0)
    return axes


def _mesh_3d(arrays: dict[str, Array], model: Model, step: int) -> Any:
    figure, (values, colours) = new_figure(14, 7), _indicator_colours(arrays)
    for column, time in enumerate(model.physics.end_time * _MOMENTS):
        now = (arrays["time"][:, 0] < time * (1 - 1e-9)) & (time * (1 - 1e-9) <= arrays["time"][:, 1])
        style = {"facecolors": colours.to_rgba(values[now]), "edgecolors": "black", "linewidths": 0.2}
        for row, view in enumerate(_VIEWS):
            axes = _solid(figure, (2, 4, 4 * row + column + 1), view, arrays["corners"][now], **style)
            axes.set_title(f"t = {time:.3g}" if row == 0 else "")
    figure.suptitle(f"Step {step}: {len(values):,} elements, from above and from below")
    figure.colorbar(colours, ax=figure.axes, label="indicator", shrink=0.7)
    return figure


def _temperature_colours(values: Array) -> Any:
    low, high = np.nanmin(values), np.nanmax(values)
    return ScalarMappable(Normalize(low, high) if high > low else Normalize(low - 1, low + 1), "inferno")


def _maps_2d(model: Model, times: Array, temperature: Any) -> tuple[Any, Array, Array]:
    grid, (width, height) = volume_grid(model, 4000), np.diff(view_box(model), axis=0)[0]
    values = temperature(times, grid.points)
    colours, shape = _temperature_colours(values), (4, 1) if width > 2.5 * height else (2, 2)
    figure = new_figure(9, float(np.clip(shape[0] * (7.4 / shape[1] * height / width + 0.7), 4, 9)))
    levels = np.linspace(colours.norm.vmin, colours.norm.vmax, 33)
    for axes, time, now in zip(figure.subplots(*shape).ravel(), times, values, strict=True):
        axes.tricontourf(
            *grid.points.T,
            grid.cells,
            now,
            levels=levels,
            cmap=colours.cmap,
            norm=colours.norm,
            extend="both",
        )
        axes.add_collection(LineCollection(list(model.physics.surface.corners), colors="grey", linewidths=0.8))
        axes.set(
            title=f"t = {time:.4g}",
            aspect="equal" if 1 / 12 < width / height < 12 else "auto",
            xlabel="x",
            ylabel="y",
        )
        axes.label_outer()
    figure.colorbar(colours, ax=figure.axes, label="temperature")
    return figure, grid.points, values


def _maps_3d(model: Model, times: Array, temperature: Any) -> tuple[Any, Array, Array]:
    surface = skin(model, 0.07)
    values = temperature(times, surface.vertices)
    figure, colours = new_figure(14, 7), _temperature_colours(values)
    for column, (time, now) in enumerate(zip(times, values, strict=True)):
        shades = colours.to_rgba(now[surface.simplices].mean(axis=1))
        for row, view in enumerate(_VIEWS):
            axes = _solid(
                figure,
                (2, 4, 4 * row + column + 1),
                view,
                surface.corners,
                facecolors=shades,
                edgecolors=shades,
                linewidths=0.3,
            )
            axes.set_title(f"t = {time:.3g}" if row == 0 else "")
    figure.suptitle("Temperature of the surface, from above and from below")
    figure.colorbar(colours, ax=figure.axes, label="temperature", shrink=0.7)
    return figure, surface.vertices, values


def _histories(model: Model, points: Array, values: Array, temperature: Any) -> Any:
    """At the hottest and the coldest point of the maps, and at a point well inside."""
    inner = model.inner_samples(300)[:100]
    inner = inner[contains(model.surface.corners, model.physics.exterior, inner)]
    chosen = {"hottest": points[np.nanmax(values, axis=0).argmax()], "coldest": points[values[-1].argmin()]}
    if len(inner):
        centre = model.surface.vertices.mean(axis=0)
        chosen["inside"] = model.unscaled(inner[np.linalg.norm(inner - centre, axis=1).argmin()])
    times = np.linspace(0, model.physics.end_time, 301)
    figure = new_figure(6.4, 4.4)
    axes = figure.subplots()
    for (name, point), history in zip(chosen.items(), temperature(times, np.array([*chosen.values()])).T, strict=True):
        axes.plot(times, history, label=f"{name}, at {where(np.array([float(f'{x:.4g}') for x in point]))}")
    axes.set(xlabel="time", ylabel="temperature", title="Temperature histories")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
