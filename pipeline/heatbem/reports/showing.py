"""What `heatbem show` prints and draws: each body's edges or faces by number, with their groups and conditions."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Patch

from heatbem_kernels.geometry.faces import remeshed
from heatbem_kernels.geometry.rays import first_hits
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..model import cautions
from ..model.model import Model
from ..problem.conditions import Condition
from ..problem.definition import Problem
from ..session import checked_model
from .drawing import VIEWS, draw_outline, extents, eye, new_figure, plain, saved, solid
from .files import picture_file
from .inspection import as_table
from .sampling import is_visible

_MOST_LISTED, _MOST_NUMBERED = 200, 60
_BONDED, _INSULATED = (0.25, 0.25, 0.25, 1.0), (0.8, 0.8, 0.8, 1.0)
_LABEL: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "fontsize": 9,
    "bbox": {"fc": "white", "ec": "none", "pad": 1, "alpha": 0.85},
}


def show_problem(problem: Problem, out: Path) -> str:
    model = checked_model(problem)
    model = (
        model.faceted(max(64 if model.physics.dim == 2 else 24, model.physics.geometry.sides))
        if model.physics.geometry.rounds
        else model
    )
    picture_file("--out", out)
    # For each facet: its boundary entry or its contact; or -2 in a perfect contact; or -1 if it is insulated.
    entry = np.where(model.physics.geometry.facing < 0, -1, -2)
    for index, condition in enumerate(model.physics.boundary + model.physics.contacts):
        entry[condition.facets] = index
    lines = [line for body in range(len(model.solids)) for line in _of_body(model, body, entry)]
    warnings = [f"warning: {text}" for text in cautions.misread(model)]
    return "\n".join([*lines, *_of_entries(model, entry), *warnings, f"drew {saved(_picture(model, entry), out)}"])


def _labels(model: Model) -> list[str]:
    """Return the label of each value of `entry`, taken as an index."""

    def described(name: str, condition: Condition, **renamed: str) -> str:
        texts = {
            "power" if datum.measure else renamed.get(key, key): datum.text for key, datum in condition.data.items()
        }
        return f"{name}: " + ", ".join(f"{key} = {text[:40]}{'…' * (len(text) > 40)}" for key, text in texts.items())

    physics, labels = model.physics, [described(own.name, own) for own in model.physics.boundary]
    for contact in physics.contacts:
        names = " and ".join(physics.bodies[body].name for body in np.unique(physics.geometry.body[contact.facets]))
        labels.append(described(f"between {names}", contact, convection="conductance"))
    return [*labels, "in perfect contact", "insulated"]


def _of_body(model: Model, body: int, entry: Array) -> list[str]:
    physics, assembly, geometry = model.physics, model.physics.geometry, model.physics.geometry.members[body]
    (centres, normals, sizes), numbers = geometry.parts, np.unique(geometry.owner)
    part, size = geometry.part, "length" if physics.dim == 2 else "area"
    groups = geometry.named | {str(number): members for number, members in geometry.numbered.items()}
    span = "steady" if physics.steady else f"end_time {physics.end_time:g}"
    whose = f"{physics.bodies[body].name}: " * (len(physics.bodies) > 1)
    lines = [
        f"{whose}{physics.kind}, {'outside' if geometry.exterior else 'inside'} {len(numbers):,} {part}(s), {span}"
    ]

    def vector(values: Array) -> str:
        return "(" + ", ".join(f"{value:.6g}" for value in values) + ")"

    def state(facet: Any) -> str:
        if assembly.on_axis[facet]:
            return "on the axis"
        if assembly.facing[facet] >= 0:
            return f"touches {physics.bodies[assembly.facing[facet]].name}"
        return physics.boundary[entry[facet]].name if entry[facet] >= 0 else "insulated"

    rows = [
        {
            part: number,
            "centre": vector(centres[number]),
            "normal": vector(normals[number].round(4)),
            size: f"{sizes[number]:.6g}",
            "groups": ", ".join(name for name, members in groups.items() if number in members)[:60] or None,
            "entry": ", ".join(
                dict.fromkeys(map(state, np.flatnonzero((assembly.body == body) & (assembly.owner == number))))
            ),
        }
        for number in numbers[:_MOST_LISTED].tolist()
    ]
    lines.append(as_table(rows, tuple(rows[0])))
    if len(numbers) > _MOST_LISTED:
        lines.append(f"… and {len(numbers) - _MOST_LISTED:,} more; pick among so many with `where`")
    if geometry.numbered:
        lines.append(f"this mesh numbers its groups, so numbers in `on` mean groups, and not {part}s")
    return lines + [
        f"group {name}: {len(own):,} {part}(s) of {size} {sizes[own].sum():.6g}" for name, own in groups.items() if own
    ]


def _of_entries(model: Model, entry: Array) -> list[str]:
    physics, assembly, labels = model.physics, model.physics.geometry, _labels(model)
    sizes = np.bincount(physics.surface.facet, model.frames.areas(physics.surface.corners)) * model.stretches
    counted, lines = (assembly.facing < assembly.body) & ~assembly.on_axis, []  # a contact has facets on both bodies
    for index in [*range(len(labels) - 2), *[-2] * bool((entry == -2).any()), -1]:
        mine = counted & (entry == index)
        count = len(np.unique(np.column_stack([assembly.body, assembly.owner])[mine], axis=0))
        size = "length" if physics.space_dim == 2 else "area"
        total = f"{count:,} {assembly.members[0].part}(s) of {size} {sizes[mine].sum():.6g}"
        lines.append(f"{labels[index]}{'; on' if index >= 0 else ':'} {total}")
    return lines


def _picture(model: Model, entry: Array) -> Any:
    physics, assembly, labels = model.physics, model.physics.geometry, _labels(model)
    corners, facet = physics.surface.corners, physics.surface.facet
    owner, body, outer = assembly.owner[facet], assembly.body[facet], np.array([own.exterior for own in model.solids])
    palette = np.array([*(colormaps["tab10"](index % 10) for index in range(len(labels) - 2)), _BONDED, _INSULATED])
    outward = simplices.normals(corners) * np.where(outer[body], -1, 1)[:, None]
    # Each number stands on its part's simplex nearest to the part's centre, which a curved or hollow one lacks.
    centres = np.array([assembly.members[own].parts[0][number] for own, number in zip(body, owner, strict=True)])
    parts = owner * len(outer) + body
    order = np.lexsort((np.linalg.norm(corners.mean(axis=1) - centres, axis=1), assembly.facing[facet] >= 0, parts))
    labelled = order[np.unique(parts[order], return_index=True)[1]]
    labelled = labelled[assembly.facing[facet[labelled]] < 0]
    labelled = labelled[: _MOST_NUMBERED * (len(labelled) <= _MOST_NUMBERED)]
    figure = new_figure(9 if physics.dim == 2 else 13, 6.5)
    if physics.dim == 2:
        axes = figure.subplots()
        draw_outline(axes, physics, colors=palette[entry[facet]][~assembly.on_axis[facet]], linewidths=3)
        axes.plot(*corners[labelled, 0].T, "k.")
        for simplex in labelled:
            place, offset = tuple(corners[simplex].mean(axis=0)), tuple(11 * outward[simplex])
            axes.annotate(str(owner[simplex]), place, offset, textcoords="offset points", **_LABEL)
        for own in model.solids if 1 < len(model.solids) <= _MOST_NUMBERED else ():
            if len(inner := own.inner_samples(500, boundary=False)):
                middle = inner[np.linalg.norm(inner - inner.mean(axis=0), axis=1).argmin()]
                axes.annotate(plain(own.body.name), tuple(model.unscaled(middle)), style="italic", **_LABEL)
        axes.set(aspect="equal", adjustable="datalim", xlabel="radius x" if physics.is_ring else "x", ylabel="y")
        axes.margins(0.08)
    else:
        fine = remeshed(physics.surface, physics.surface.size / 16)  # large triangles would be drawn out of order
        shown, facets = fine.corners[is_visible(assembly)[fine.facet]], fine.facet[is_visible(assembly)[fine.facet]]
        shown = np.where(outer[assembly.body[facets], None, None], shown[:, ::-1], shown)
        for column, view in enumerate(VIEWS):
            kinds = assembly.kinds[facets] if len(labelled) else entry[facets]
            axes = solid(figure, (1, 2, column + 1), view, shown, palette[entry[facets]], kinds)
            facing = labelled[outward[labelled] @ eye(view) > 0]
            rays = model.scaled(corners[facing].mean(axis=1)), np.tile(eye(view), (len(facing), 1))
            for simplex in facing[first_hits(model.scaled(shown), *rays)[1] > 1e3]:  # unless a part hides it
                axes.text(*corners[simplex].mean(axis=0), str(owner[simplex]), zorder=1000, **_LABEL)
        figure.suptitle(extents(physics.surface.vertices))
    used = sorted(set(entry.tolist()), key=lambda index: index % len(labels))
    figure.legend(
        handles=[Patch(color=palette[index], label=plain(labels[index])) for index in used[-12:]],
        loc="outside lower center",
        fontsize=9,
    )
    return figure
