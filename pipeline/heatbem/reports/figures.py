"""What all pictures share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
