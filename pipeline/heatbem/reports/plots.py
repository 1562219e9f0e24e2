"""The pictures of one run: its convergence and its mesh, and those of `maps.py`."""

import logging
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm

from heatbem_kernels.numerics.arrays import Array

from ..model.model import Model
from ..problem.data import Absent
from ..problem.options import Method
from ..results.stored import Results
from .drawing import CURVES, curve, extents, moments, new_figure, plain, saved
from .files import output_folder
from .histories import Histories
from .inspection import as_rows
from .labels import Units
from .maps import histories, maps_2d, maps_3d
from .sampling import is_visible, well_inside
from .solids import VIEWS, View, draw_solid

log = logging.getLogger("heatbem")
_PIXELS = 800  # across a view of a solid


def plot_run(results: Results, out: Path) -> list[Path]:
    model, step = results.model_of(), results.figures().step
    output_folder(out)
    arrays, flat, units = results.arrays(step), model.physics.dim == 2, Units.of(results.root)
    paths = [
        saved(_convergence(as_rows(results.steps), results.solver.method, model.physics.dim), out / "convergence.png"),
        saved((_mesh_2d if flat else _mesh_3d)(arrays, model, step, units), out / "mesh.png"),
    ]
    if absent := [datum.name for datum in model.volume_data if isinstance(datum.source, Absent)]:
        log.warning(
            "no temperature pictures: `%s` is a Python callable; use open_run(store, problem).plot(out)", absent[0]
        )
        return paths
    field = results.field(step)
    hottest = field.hottest()
    figure, coldest = (maps_2d if flat else maps_3d)(field, hottest, units)
    paths.append(saved(figure, out / "temperature.png"))
    if not model.physics.steady:
        shown = Histories.of(results, field, hottest, {"coldest": coldest} | well_inside(model))
        paths.append(saved(histories(shown, field, units), out / "histories.png"))
    return paths


def _convergence(steps: list[dict[str, Any]], method: Method, d: int) -> Any:
    figure = new_figure(6.4, 4.8)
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


def _mesh_2d(arrays: dict[str, Array], model: Model, step: int, units: Units) -> Any:
    """Draw the boundary unrolled, edge after edge, against time."""
    edges, corners = model.physics.surface.corners, arrays["corners"]
    along, lengths = edges[:, 1] - edges[:, 0], np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    edge, begins = arrays["facet"], np.cumsum(lengths) - lengths
    local = np.einsum("nkd,nd->nk", corners - edges[edge, :1], along[edge]) / lengths[edge, None]
    backwards = np.diff(model.physics.surface.simplices)[:, 0] == -1  # against the user's order of vertices
    backwards = (backwards | (np.diff(model.physics.surface.simplices)[:, 0] > 1)) & (len(model.solids) == 1)
    s = begins[edge, None] + np.where(backwards[edge, None], lengths[edge, None] - local, local)
    spans = arrays["time"] + [0, model.physics.steady]
    boxes = np.stack([spans[:, [0, 1, 1, 0]], s[:, [0, 0, 1, 1]]], axis=2)
    figure, (values, colours) = new_figure(8, 5.5), _indicator_colours(arrays)
    axes = figure.subplots()
    line = 0.25 if len(boxes) < 20_000 else 0.0
    axes.add_collection(
        PolyCollection(list(boxes), facecolors=colours.to_rgba(values), edgecolors="black", linewidths=line)
    )
    axes.set(
        xlim=(0, model.span or 1),
        ylim=(0, lengths.sum()),
        xlabel="steady" if model.physics.steady else units.label("time"),
        ylabel=units.label("length", "length along the boundary"),
    )
    axes.set_title(f"Step {step}: {len(boxes):,} elements")
    if model.physics.steady:
        axes.set_xticks([])
    if 1 < len(model.solids) <= 16:
        firsts = begins[np.unique(model.media.body, return_index=True)[1]]
        axes.secondary_yaxis("right").set_ticks(
            firsts, [plain(body.name) for body in model.physics.bodies], fontsize=7, va="bottom"
        )
    elif len(edges) <= 16 and not model.physics.geometry.rounds:
        names = axes.secondary_yaxis("right")
        names.set_ticks(begins + lengths / 2, [f"edge {own}" for own in model.physics.geometry.owner], fontsize=7)
    figure.colorbar(colours, ax=axes, label="indicator")
    return figure


def _mesh_3d(arrays: dict[str, Array], model: Model, step: int, units: Units) -> Any:
    times, (values, colours) = moments(model.span, units), _indicator_colours(arrays)
    geometry = model.physics.geometry.drawn or model.physics.geometry  # on a stand-in, `facet` names a drawn one
    outer = np.array([member.exterior for member in geometry.members])[geometry.body[arrays["facet"]]]
    corners = np.where(outer[:, None, None], arrays["corners"][:, ::-1], arrays["corners"])
    figure = new_figure(2.5 + 3 * max(len(times), 1.5), 7)
    grid = figure.subplots(2, len(times), squeeze=False)
    for column, (title, time) in enumerate(times.items()):
        now = (arrays["time"][:, 0] < time * (1 - 1e-9)) & (time * (1 - 1e-9) <= arrays["time"][:, 1]) | (time == 0)
        now &= is_visible(geometry)[arrays["facet"]]
        grid[0, column].set_title(title)
        for axes, direction in zip(grid[:, column], VIEWS, strict=True):
            view, shades = View.of(corners[now], direction, _PIXELS), colours.to_rgba(values[now])
            draw_solid(axes, view, corners[now], shades, np.arange(now.sum()), ticks=len(times) == 1)
    figure.suptitle(
        f"Step {step}: {len(values):,} elements, from above and from below\n"
        + units.after(extents(corners.reshape(-1, 3)), "x")
    )
    figure.colorbar(colours, ax=figure.axes, label="indicator", shrink=0.7)
    return figure
