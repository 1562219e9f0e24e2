"""Pictures of the temperature and the heat flux."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from ..model.model import Model
from ..results.balance import Hottest
from ..results.field import TemperatureField
from .drawing import HEAT, draw_outline, extents, moments, new_figure, plain, proportions
from .histories import Histories
from .labels import Units
from .sampling import at_all, skin, view_box, volume_grid
from .solids import VIEWS, View, draw_solid
from .summary import hottest_of

_ARROWS, _ISOTHERMS, _FLUX_TIMES, _PIXELS = 200, 8, 300, 500
_MARK: dict[str, Any] = {
    "marker": "o",
    "markersize": 9,
    "mfc": "none",
    "mec": "#00a000",
    "mew": 2,
    "zorder": 10,
    "clip_on": False,
}


def _colours(values: Array, name: Any) -> Any:
    low, high = np.nanmin(values), np.nanmax(values)
    return ScalarMappable(Normalize(low, high) if high > low else Normalize(low - 1, low + 1), name)


def _arrows(model: Model, field: TemperatureField, times: Any) -> tuple[Array, Array, float]:
    """Return points on a lattice, their fluxes, and the lattice's spacing."""
    box = model.unscaled(view_box(model))
    extent = box[1] - box[0]
    counts = np.clip(np.round(extent / np.sqrt(extent.prod() / _ARROWS)), 2, 40)
    lines = [
        low + size * (np.arange(count) + 0.5) / count for low, size, count in zip(box[0], extent, counts, strict=True)
    ]
    points = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    return points, at_all(field.fluxes, times, points), float((extent / counts).max())


def _is_its_time(hottest: Hottest, time: float) -> bool:
    return hottest.time in (None, time) and bool(np.isfinite(hottest.place).all())


def maps_2d(field: TemperatureField, hottest: Hottest, units: Units) -> tuple[Any, Array]:
    """Draw temperature maps. Returns the figure, and the coldest point of the last."""
    model, times = field.model, moments(field.model.span, units, hottest.time)
    grid, (width, height) = volume_grid(model, 4000), np.diff(view_box(model), axis=0)[0]
    values = at_all(field.temperatures, times.values(), grid.points, grid.bodies)
    tails, fluxes, spacing = _arrows(model, field, times.values())
    extent = np.array([width, height])
    colours, shape = _colours(values, HEAT), (len(times), 1) if width > 2.5 * height or len(times) == 1 else (2, 2)
    figure = new_figure(9, float(np.clip(shape[0] * (7.4 / shape[1] * height / width + 0.7), 4, 9)))
    levels = np.linspace(colours.norm.vmin, colours.norm.vmax, 33)
    for axes, title, now, flux in zip(
        figure.subplots(*shape, squeeze=False).ravel(), times, values, fluxes, strict=True
    ):
        axes.tricontourf(
            *grid.points.T, grid.cells, now, levels=levels, cmap=colours.cmap, norm=colours.norm, extend="both"
        )
        isotherms = MaxNLocator(_ISOTHERMS).tick_values(now.min(), now.max())
        if np.ptp(now) > 1e-3 * np.ptp(levels):
            lines = axes.tricontour(*grid.points.T, grid.cells, now, levels=isotherms, colors="white", linewidths=0.6)
            for label in axes.clabel(lines, fontsize=7, fmt="%g", colors="black"):
                label.set_path_effects([withStroke(linewidth=2, foreground="white")])
        if _is_its_time(hottest, times[title]):
            axes.plot(*hottest.place, **_MARK)
        draw_outline(axes, model.physics, colors="0.15", linewidths=0.8)
        if largest := np.nan_to_num(np.linalg.norm(flux, axis=1)).max():
            style = {
                "color": "cyan",
                "pivot": "middle",
                "angles": "xy",
                "scale_units": "x",
                "width": 0.003,
                "minlength": 0,
            }
            axes.quiver(*tails.T, *flux.T, scale=largest / spacing, **style)
            title += f"; arrows: heat flux up to {units.after(f'{largest:.3g}', 'heat_flux')}"
        axes.set(
            aspect=np.divide(*(proportions(extent) / extent)[::-1]), xlabel=units.label("x"), ylabel=units.label("y")
        )
        axes.set_title(title, fontsize=10)
        axes.label_outer()
    figure.colorbar(colours, ax=figure.axes, label=units.label("temperature"))
    figure.suptitle(plain(hottest_of(hottest, units)), fontsize=10)
    return figure, grid.points[values[-1].argmin()]


def maps_3d(field: TemperatureField, hottest: Hottest, units: Units) -> tuple[Any, Array]:
    """Draw the surface's temperature, and its heat flux at the end. Returns what `maps_2d` does."""
    model = field.model
    surface, times = skin(model, 0.05), moments(model.span, units, hottest.time)
    values, (*_, flux) = field.on_surface(np.array(list(times.values())), surface.points, surface.bodies)
    scales, count = (_colours(values, HEAT), _colours(flux, "summer")), len(times) + 1
    triangles = surface.points[surface.cells]
    views = [View.of(triangles, direction, _PIXELS) for direction in VIEWS]
    figure = new_figure(3 + 2.8 * count, min(1.8 + 5.6 * np.divide(*views[0].seen.shape), 7))
    grid = figure.subplots(2, count)
    for column, (title, now) in enumerate(zip([*times, f"heat flux, {list(times)[-1]}"], [*values, flux], strict=True)):
        shades = scales[column == len(times)].to_rgba(now[surface.cells].mean(axis=1))
        grid[0, column].set_title(title)
        for axes, view in zip(grid[:, column], views, strict=True):
            draw_solid(axes, view, triangles, shades, surface.bodies[surface.cells[:, 0]], ticks=count == 2)
            if title in times and _is_its_time(hottest, times[title]):
                axes.plot(*view.project(hottest.place), **_MARK, alpha=1 if view.shows(hottest.place) else 0.3)
    extent = units.after(extents(surface.points), "x")
    figure.suptitle(f"{plain(hottest_of(hottest, units))}\nThe surface, from above and from below: {extent}", wrap=True)
    figure.colorbar(scales[0], ax=grid[:, :-1], label=units.label("temperature"), shrink=0.7)
    figure.colorbar(scales[1], ax=grid[:, -1], label=units.label("heat_flux", "magnitude of the heat flux"), shrink=0.7)
    return figure, surface.points[values[-1].argmin()]


def histories(shown: Histories, field: TemperatureField, units: Units) -> Any:
    """Draw the temperature and the heat flux at some points."""
    figure, times = new_figure(6.4, 6.4), evenly_by_rank(shown.times[1:], _FLUX_TIMES)
    above, below = figure.subplots(2, sharex=True)
    above.plot(
        shown.times, shown.temperatures, label=shown.labels if len(shown.labels) > 1 else shown.labels[0], linewidth=1
    )
    below.plot(times, np.linalg.norm(at_all(field.fluxes, times, shown.points), axis=2), linewidth=1)
    above.set(ylabel=units.label("temperature"), title="Histories")
    below.set(xlabel=units.label("time"), ylabel=units.label("heat_flux", "magnitude of the heat flux"))
    if shown.is_logarithmic:
        below.set(xscale="log", xlim=(shown.times[1], shown.times[-1]))
    for axes in (above, below):
        axes.grid(alpha=0.3)
    above.legend(fontsize=8)
    return figure
