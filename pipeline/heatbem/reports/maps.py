"""Pictures of the temperature and the heat flux."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from heatbem_kernels.geometry.surface import where
from heatbem_kernels.numerics.arrays import Array

from ..model.model import Model
from ..results.field import TemperatureField
from .drawing import HEAT, VIEWS, extents, moments, new_figure, proportions, solid
from .sampling import at_all, skin, view_box, volume_grid

_ARROWS = 200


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


def maps_2d(model: Model, field: TemperatureField) -> tuple[Any, Array, Array]:
    """Draw temperature maps. Returns the figure, the points that were sampled, and their temperatures."""
    grid, (width, height), times = volume_grid(model, 4000), np.diff(view_box(model), axis=0)[0], moments(model.span)
    values, (tails, fluxes, spacing) = (
        at_all(field.temperatures, times.values(), grid.points, grid.bodies),
        _arrows(model, field, times.values()),
    )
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
        axes.add_collection(LineCollection(list(model.physics.surface.corners), colors="0.15", linewidths=0.8))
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
            title += f"; arrows: heat flux up to {largest:.3g}"
        axes.set(aspect=np.divide(*(proportions(extent) / extent)[::-1]), xlabel="x", ylabel="y")
        axes.set_title(title, fontsize=10)
        axes.label_outer()
    figure.colorbar(colours, ax=figure.axes, label="temperature")
    return figure, grid.points, values


def maps_3d(model: Model, field: TemperatureField) -> tuple[Any, Array, Array]:
    """Draw the surface's temperature, and its heat flux at the end. Returns what `maps_2d` does."""
    surface, times = skin(model, 0.05), moments(model.span)
    values = at_all(field.temperatures, times.values(), surface.points, surface.bodies)
    flux = np.linalg.norm(at_all(field.fluxes, [model.span], surface.points, surface.bodies)[0], axis=1)
    scales, count = (_colours(values, HEAT), _colours(flux, "summer")), len(times) + 1
    figure = new_figure(3 + 2.8 * count, 7)
    for column, (title, now) in enumerate(zip([*times, f"heat flux, {list(times)[-1]}"], [*values, flux], strict=True)):
        shades = scales[column == len(times)].to_rgba(now[surface.cells].mean(axis=1))
        for row, view in enumerate(VIEWS):
            solid(
                figure,
                (2, count, count * row + column + 1),
                view,
                surface.points[surface.cells],
                shades,
                surface.bodies[surface.cells[:, 0]],
            ).set_title(title * (row == 0))
    figure.suptitle(f"The surface, from above and from below: {extents(surface.points)}")
    panels = list(figure.axes)
    figure.colorbar(scales[0], ax=panels[:-2], label="temperature", shrink=0.7, pad=0.1)
    figure.colorbar(scales[1], ax=panels[-2:], label="magnitude of the heat flux", shrink=0.7, pad=0.25)
    return figure, surface.points, values


def histories(model: Model, points: Array, values: Array, field: TemperatureField) -> Any:
    """Draw the histories at the hottest and the coldest point of the maps, and at a point well inside."""
    inner = np.concatenate([own.inner_samples(300, boundary=False)[:100] for own in model.solids])
    chosen = {"hottest": points[np.nanmax(values, axis=0).argmax()], "coldest": points[values[-1].argmin()]}
    if len(inner):
        centre = model.surface.vertices.mean(axis=0)
        chosen["inside"] = model.unscaled(inner[np.linalg.norm(inner - centre, axis=1).argmin()])
    times, places, figure = np.linspace(0, model.span, 301), np.array([*chosen.values()]), new_figure(6.4, 6.4)
    above, below = figure.subplots(2, sharex=True)
    labels = [f"{name}, at {where(np.array([float(f'{x:.4g}') for x in point]))}" for name, point in chosen.items()]
    above.plot(times, at_all(field.temperatures, times, places), label=labels)
    below.plot(times[1:], np.linalg.norm(at_all(field.fluxes, times[1:], places), axis=2))
    above.set(ylabel="temperature", title="Histories")
    below.set(xlabel="time", ylabel="magnitude of the heat flux")
    for axes in (above, below):
        axes.grid(alpha=0.3)
    above.legend()
    return figure
