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
VIEWS = ((25, -55), (-25, 125))  # elevation and azimuth: from above, and from the opposite side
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


def creases(triangles: Array, labels: Array | None = None) -> tuple[Array, Array]:
    """Return the edges (n, 2, 3) at which a surface bends sharply, ends or changes its label.

    Also returns the two triangles of each.
    """
    ends = weld(triangles.reshape(-1, 3)).reshape(-1, 3)
    own = np.arange(ends.size)
    other = partners(np.sort(np.stack([ends, np.roll(ends, -1, axis=1)], axis=2).reshape(-1, 2), axis=1))
    sides, normals = np.column_stack([own, np.where(other < 0, own, other)]) // 3, simplices.normals(triangles)
    sharp = (normals[sides[:, 0]] * normals[sides[:, 1]]).sum(axis=1) < 0.8
    chosen = (other < 0) | (own < other) & (sharp if labels is None else sharp | (np.ptp(labels[sides], axis=1) > 0))
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2, 3)[chosen], sides[chosen]


def eye(view: tuple[int, int]) -> Array:
    up, around = np.radians(view)
    return np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def solid(
    figure: Any, place: tuple[int, int, int], view: tuple[int, int], triangles: Array, colours: Array,
    labels: Array | None = None,
) -> Any:  # fmt: skip
    """Add axes with coloured triangles that face outwards: lit, with lines between their `labels`, or each outlined."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    axes = figure.add_subplot(*place, projection="3d", proj_type="ortho", elev=view[0], azim=view[1])
    low, high, normals = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1)), simplices.normals(triangles)
    seen, dark = normals @ eye(view) > 0, np.array([0.1, 0.1, 0.1, 1])
    shapes, faces, edges = triangles[seen], colours[seen], dark[None]
    if labels is not None:
        light = 0.75 + 0.25 * abs(normals[seen] @ np.array([0.27, -0.53, 0.8]))[:, None]
        lines, sides = creases(triangles, labels)
        # As flat triangles, the lines are sorted by depth with the rest. A step towards the eye keeps them on top.
        lines = (lines + simplices.diameters(triangles)[sides].max(axis=1)[:, None, None] / 2 * eye(view))[
            seen[sides].any(axis=1)
        ]
        faces = edges = np.vstack(
            [np.column_stack([faces[:, :3] * light, faces[:, 3]]), np.tile(dark, (len(lines), 1))]
        )
        shapes = np.concatenate([shapes, lines[:, [0, 1, 1]]])
    axes.add_collection3d(
        Poly3DCollection(shapes, facecolors=faces, edgecolors=edges, linewidths=0.2 if labels is None else 0.7)
    )
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]), xticks=[], yticks=[], zticks=[])
    for axis, name in zip((axes.xaxis, axes.yaxis, axes.zaxis), "xyz", strict=True):
        axis.set_label_text(name, fontsize=9)
        axis.labelpad = -13
    axes.set_box_aspect(high - low, zoom=0.95)
    return axes


def extents(points: Array) -> str:
    """Return the ranges of the axes in words. As ticks, they would collide on a flat or slender part."""
    low, high = points.min(axis=0), points.max(axis=0)
    ends = np.round(np.array([low, high]) / (high - low), 9) * (high - low) + 0.0
    return ", ".join(f"{name} from {a:.4g} to {b:.4g}" for name, (a, b) in zip("xyz", ends.T, strict=True))
