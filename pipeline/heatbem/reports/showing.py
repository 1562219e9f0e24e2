"""What `heatbem show` prints and draws: the edges or faces by number, with their groups and conditions."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.meshing import subdivided

from ..engine.session import checked_model
from ..errors import InputError
from ..problem import cautions
from ..problem.conditions import Condition
from ..problem.data import Table
from ..problem.definition import Problem
from ..problem.physics import Physics
from .figures import VIEWS, new_figure, output_folder, plain, saved, solid
from .inspection import as_table

_MOST_LISTED, _MOST_NUMBERED = 200, 60
_INSULATED = (0.8, 0.8, 0.8, 1.0)


class _Parts(NamedTuple):
    """The edges or faces, as the user counts them."""

    numbers: Array
    entry: Array  # by number: its boundary entry, or -1
    groups: dict[str, list[int]]


def show_problem(problem: Problem, out: Path) -> str:
    model = checked_model(problem)
    physics = (model.faceted(64 if model.physics.dim == 2 else 24) if model.physics.geometry.rounds else model).physics
    if out.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--out must end in .png, .svg or .pdf, not {out.name!r}")
    geometry, entry = physics.geometry, np.full(physics.geometry.owner.max() + 1, -1)
    for index, condition in enumerate(physics.boundary):
        entry[geometry.owner[condition.facets]] = index
    groups = geometry.named | {str(number): members for number, members in geometry.numbered.items()}
    parts = _Parts(np.unique(geometry.owner), entry, {name: members for name, members in groups.items() if members})
    output_folder(out.parent)
    warnings = [f"warning: {text}" for text in cautions.misread(model)]
    return "\n".join([*_lines(physics, parts), *warnings, f"drew {saved(_picture(physics, parts), out)}"])


def _described(condition: Condition) -> str:
    texts = {
        key: "a table" if isinstance(datum.source, Table) else getattr(datum.source, "text", "a callable")
        for key, datum in condition.data.items()
    }
    return f"{condition.name}: " + ", ".join(
        f"{key} = {text[:40]}{'…' * (len(text) > 40)}" for key, text in texts.items()
    )


def _lines(physics: Physics, parts: _Parts) -> list[str]:
    geometry, (centres, normals, sizes) = physics.geometry, physics.geometry.parts
    part, size = geometry.part, "length" if physics.dim == 2 else "area"
    span = "steady" if physics.steady else f"end_time {physics.end_time:g}"
    lines = [f"{physics.dim}D, {'outside' if physics.exterior else 'inside'} {len(parts.numbers):,} {part}(s), {span}"]

    def vector(values: Array) -> str:
        return "(" + ", ".join(f"{value:.6g}" for value in values) + ")"

    def total(members: Any) -> str:
        return f"{len(members):,} {part}(s) of {size} {sizes[members].sum():.6g}"

    rows = [
        {
            part: number,
            "centre": vector(centres[number]),
            "normal": vector(normals[number].round(4)),
            size: f"{sizes[number]:.6g}",
            "groups": ", ".join(name for name, members in parts.groups.items() if number in members)[:60] or None,
            "entry": physics.boundary[parts.entry[number]].name if parts.entry[number] >= 0 else "insulated",
        }
        for number in parts.numbers[:_MOST_LISTED].tolist()
    ]
    lines.append(as_table(rows, tuple(rows[0])))
    if len(parts.numbers) > _MOST_LISTED:
        lines.append(f"… and {len(parts.numbers) - _MOST_LISTED:,} more; pick among so many with `where`")
    if geometry.numbered:
        lines.append(f"this mesh numbers its groups, so numbers in `on` mean groups, and not {part}s")
    lines += [f"group {name}: {total(members)}" for name, members in parts.groups.items()]
    for index, condition in enumerate(physics.boundary):
        lines.append(f"{_described(condition)}; on {total(np.flatnonzero(parts.entry == index))}")
    return [*lines, f"insulated: {total(parts.numbers[parts.entry[parts.numbers] < 0])}"]


def _picture(physics: Physics, parts: _Parts) -> Any:
    corners, owner = physics.surface.corners, physics.geometry.owner[physics.surface.facet]
    palette = np.array([*(colormaps["tab10"](index % 10) for index in range(len(physics.boundary))), _INSULATED])
    colours, outward = palette[parts.entry[owner]], simplices.normals(corners) * (-1 if physics.exterior else 1)
    # Each number stands on its part's simplex nearest to the part's centre, which a curved or hollow one lacks.
    gaps = np.linalg.norm(corners.mean(axis=1) - physics.geometry.parts[0][owner], axis=1)
    order = np.lexsort((gaps, owner))
    labelled = order[np.unique(owner[order], return_index=True)[1]][
        : _MOST_NUMBERED * (len(parts.numbers) <= _MOST_NUMBERED)
    ]
    style: dict[str, Any] = {
        "ha": "center",
        "va": "center",
        "fontsize": 9,
        "bbox": {"fc": "white", "ec": "none", "pad": 1, "alpha": 0.85},
    }
    figure = new_figure(9 if physics.dim == 2 else 13, 6.5)
    if physics.dim == 2:
        axes = figure.subplots()
        axes.add_collection(LineCollection(list(corners), colors=colours, linewidths=3))
        axes.plot(*physics.surface.vertices[physics.surface.simplices[labelled, 0]].T, "k.")
        for simplex in labelled:
            axes.annotate(
                str(owner[simplex]),
                tuple(corners[simplex].mean(axis=0)),
                tuple(11 * outward[simplex]),
                textcoords="offset points",
                **style,
            )
        axes.set(aspect="equal", adjustable="datalim", xlabel="x", ylabel="y")
        axes.margins(0.08)
    for column, view in enumerate(VIEWS if physics.dim == 3 else ()):
        fine = subdivided(physics.surface, physics.surface.size / 12)  # large triangles would be drawn out of order
        axes = solid(
            figure,
            (1, 2, column + 1),
            view,
            fine.corners,
            palette[parts.entry[physics.geometry.owner[fine.facet]]],
            True,
        )
        up, around = np.radians(view)
        eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
        for simplex in labelled[outward[labelled] @ eye > 0]:
            axes.text(*corners[simplex].mean(axis=0), str(owner[simplex]), zorder=1000, **style)
    labels = [*map(_described, physics.boundary), "insulated"]
    handles = [Patch(color=colour, label=plain(label)) for colour, label in zip(palette, labels, strict=True)]
    figure.legend(handles=handles[-12:], loc="outside lower center", fontsize=9)
    return figure
