"""What all pictures share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array

from ..errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VIEWS = ((25, -55), (-25, 125))  # elevation and azimuth: from above, and from the opposite side
CURVES = {
    "error": ("estimated error of a temperature", "C3"),
    "eta": ("η", "C0"),
    "oscillation": ("oscillation", "C4"),
    "h_h2": ("h − h/2", "C1"),
    "l2_error": ("L2(Σ) error", "C2"),
}


def output_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from None


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # without pyplot: no window, and no global state

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def saved(figure: "Figure", path: Path) -> Path:
    figure.savefig(path)
    return path


def curve(steps: list[dict[str, Any]], name: str) -> np.ndarray:
    """(2, n): the unknowns and the values of the steps that have a positive one."""
    return np.array([(step["dofs"], step[name]) for step in steps if step.get(name)], float).reshape(-1, 2).T


def moments(span: float) -> dict[str, float]:
    """The times to show, by their titles."""
    return {f"t = {share * span:.4g}": share * span for share in (0.05, 0.2, 0.5, 1.0)} if span else {"steady": 0.0}


def plain(text: str) -> str:
    """A user's text, which Matplotlib would take for mathematics between dollars, or hide after an underscore."""
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def solid(
    figure: Any, place: tuple[int, int, int], view: tuple[int, int], triangles: Array, colours: Array,
    lit: bool,
) -> Any:  # fmt: skip
    """Axes with coloured triangles, which are either `lit` or outlined."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    axes = figure.add_subplot(*place, projection="3d", elev=view[0], azim=view[1])
    style: dict[str, Any] = {"edgecolors": "black", "linewidths": 0.2}
    if lit:
        light = 0.65 + 0.35 * abs(simplices.normals(triangles) @ np.array([0.27, -0.53, 0.8]))[:, None]
        colours = np.column_stack([0.92 * colours[:, :3] * light + 0.2 * (1 - light), colours[:, 3]])
        style = {"edgecolors": colours, "linewidths": 0.3}
    axes.add_collection3d(Poly3DCollection(triangles, facecolors=colours, **style))
    low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]), xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect(high - low, zoom=0.85)
    axes.locator_params(nbins=2)
    axes.tick_params(labelsize=7, pad=0)
    return axes
