"""What all pictures share."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from heatbem_kernels.geometry.media import partners
from heatbem_kernels.geometry.surface import weld
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..problem.physics import Physics
from .labels import Units

HEAT = ListedColormap(colormaps["inferno"](np.linspace(0.2, 0.97, 256)))  # without black, in which edges vanish
CURVES = {
    "error": ("estimated error of a temperature", "C3"),
    "eta": ("η", "C0"),
    "oscillation": ("oscillation", "C4"),
    "h_h2": ("h − h/2", "C1"),
    "l2_error": ("L2(Σ) error", "C2"),
}


def draw_outline(axes: Any, physics: Physics, **style: Any) -> None:
    """Draw the edges of flat bodies. The axis of a ring is no edge, and gets the usual line of dashes and dots."""
    corners = physics.surface.corners
    axes.add_collection(LineCollection(list(corners[physics.geometry.frames.walls(corners)]), **style))
    if physics.is_ring and corners[..., 0].min() < np.ptp(corners[..., 0]):
        axes.axvline(0, color="0.15", linestyle="-.", linewidth=0.8, clip_on=False)


def new_figure(width: float, height: float) -> Figure:
    """Return a figure that is made without pyplot, and so has no window and no global state."""
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def saved(figure: Figure, path: Path) -> Path:
    figure.savefig(path)
    return path


def curve(steps: list[dict[str, Any]], name: str) -> np.ndarray:
    """Return (2, n): the unknowns and the values of the steps that have a positive one."""
    return np.array([(step["dofs"], step[name]) for step in steps if step.get(name)], float).reshape(-1, 2).T


def moments(span: float, units: Units, peak: float | None = None) -> dict[str, float]:
    """Return the times to show, by their titles. That of a `peak` after the start takes the place of the nearest."""
    if not span:
        return {"steady": 0.0}
    times = span * np.array([0.05, 0.2, 0.5, 1.0])
    if peak and peak < span:
        times[abs(times[:-1] - peak).argmin()] = peak
    return {f"t = {units.after(f'{own:.4g}', 'time')}" + ", the peak" * (own == peak): own for own in times.tolist()}


def plain(text: str) -> str:
    """Escape a user's text. Matplotlib would read mathematics between dollars, and hide a leading underscore."""
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def proportions(extent: Array) -> Array:
    """Return the proportions of a flat picture. They are true, unless one side would all but vanish."""
    return np.maximum(extent, extent.max() / 12)


def creases(triangles: Array, labels: Array) -> Array:
    """Return the edges (n, 2, 3) at which a surface bends sharply, ends or changes its label."""
    ends = weld(triangles.reshape(-1, 3)).reshape(-1, 3)
    own = np.arange(ends.size)
    other = partners(np.sort(np.stack([ends, np.roll(ends, -1, axis=1)], axis=2).reshape(-1, 2), axis=1))
    sides, normals = np.column_stack([own, np.where(other < 0, own, other)]) // 3, simplices.normals(triangles)
    sharp = (normals[sides[:, 0]] * normals[sides[:, 1]]).sum(axis=1) < 0.8
    chosen = (other < 0) | (own < other) & (sharp | (np.ptp(labels[sides], axis=1) > 0))
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2, 3)[chosen]


def extents(points: Array) -> str:
    """Return the ranges of the axes in words. A flat or slender part has no room for all their ticks."""
    low, high = points.min(axis=0), points.max(axis=0)
    ends = np.round(np.array([low, high]) / (high - low), 9) * (high - low) + 0.0
    return ", ".join(f"{name} from {a:.4g} to {b:.4g}" for name, (a, b) in zip("xyz", ends.T, strict=True))
