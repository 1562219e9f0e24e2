"""What `heatbem show` prints: each body's edges or faces, with their groups and conditions."""

from pathlib import Path

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..model import cautions
from ..model.model import Model
from ..problem.definition import Problem
from ..problem.physics import Body
from ..session import checked_model
from .drawing import saved
from .faces import BONDED, INSULATED, Face, Faces, as_list
from .files import picture_file
from .inspection import as_table
from .sketch import sketch_of

_MOST_LISTED = 200
_SIDES = {2: 64, 3: 24}  # around a circle, by the dimension


def show_problem(problem: Problem, out: Path) -> str:
    model = checked_model(problem)
    if model.physics.geometry.rounds:
        model = model.faceted(max(_SIDES[model.physics.dim], model.physics.geometry.sides))
    picture_file("--out", out, ".html")
    faces = Faces(model.physics)
    lines = [line for body in range(len(model.solids)) for line in _of_body(faces, body)]
    lines += [*_of_entries(model, faces), *(f"warning: {text}" for text in cautions.misread(model))]
    if out.suffix.lower() == ".html":
        from .picker import write_picker  # Plotly is slow to import

        return "\n".join([*lines, f"wrote {write_picker(faces, Path(problem._name).stem, out)}"])
    return "\n".join([*lines, f"drew {saved(sketch_of(model, faces), out)}"])


def _of_body(faces: Faces, body: int) -> list[str]:
    physics, geometry = faces.physics, faces.geometry.members[body]
    own, part, size = [face for face in faces.all if face.body == body], geometry.part, _size(physics.dim)
    groups = geometry.named | {str(number): members for number, members in geometry.numbered.items()}
    count = f"{len(np.unique(geometry.owner)):,} {part}(s)" + f" in {len(own):,} smooth patch(es)" * geometry.is_mesh
    span = "steady" if physics.steady else f"end_time {physics.end_time:g}"
    enclosed = f", {_size(physics.space_dim + 1)} {faces.geometry.volume_of(body):.6g}" * (not geometry.exterior)
    whose = f"{physics.bodies[body].name}: " * (len(physics.bodies) > 1)
    lines = [f"{whose}{physics.kind}, {'outside' if geometry.exterior else 'inside'} {count}, {span}{enclosed}"]
    lines.append(_made_of(physics.bodies[body], physics.steady))
    largest = sorted(sorted(own, key=lambda face: -face.size)[:_MOST_LISTED], key=lambda face: face.number)
    rows = [_row(faces, face, groups) for face in largest]
    lines.append(as_table(rows, tuple(rows[0])))
    if len(own) > _MOST_LISTED:
        lines.append(f"… and {len(own) - _MOST_LISTED:,} smaller ones; pick them with `--out FILE.html`, or `where`")
    if geometry.is_mesh:
        counted = "groups" if geometry.numbered else f"{part}s"
        lines.append(f"name a patch by its point in `near`; numbers in `on` mean the file's {counted}")
    sizes = geometry.parts[2]
    return lines + [
        f"group {name}: {len(members):,} {part}(s) of {size} {sizes[members].sum():.6g}"
        for name, members in groups.items()
        if members
    ]


def _made_of(body: Body, is_steady: bool) -> str:
    stated = [f"conductivity = {body.conductivity_text}", *[f"diffusivity = {body.diffusivity:.6g}"] * (not is_steady)]
    return ", ".join(stated + ([f"{body.source.key('heat_source')} = {body.source.text[:40]}"] if body.source else []))


def _size(dim: int) -> str:
    """Return the word for the measure of a boundary in so many dimensions."""
    return {2: "length", 3: "area", 4: "volume"}[dim]


def _row(faces: Faces, face: Face, groups: dict[str, list[int]]) -> dict[str, str | int | None]:
    def vector(values: Array) -> str:
        return "(" + ", ".join(f"{value + 0.0:.6g}" for value in values) + ")"

    geometry, owners = faces.geometry, set(faces.geometry.owner[face.facets].tolist())
    unit = 10.0 ** np.floor(np.log10(geometry.surface.size) - (4 if geometry.deviations.any() else 9))
    states = np.column_stack([faces.entry[face.facets], geometry.facing[face.facets]])
    firsts = face.facets[np.sort(np.unique(states, axis=0, return_index=True)[1])]
    return {
        faces.noun(face.body): face.number,
        "centre": vector(unit * np.round(face.centre / unit)),
        "normal": vector(face.normal.round(4)),
        _size(geometry.dim): f"{face.size:.6g}",
        "near": None if face.near is None else as_list(face.near),
        "groups": ", ".join(name for name, members in groups.items() if not owners.isdisjoint(members))[:60] or None,
        "entry": ", ".join(dict.fromkeys(map(faces.state, firsts))),
    }


def _of_entries(model: Model, faces: Faces) -> list[str]:
    physics, assembly, lines = model.physics, model.physics.geometry, []
    sizes = np.bincount(physics.surface.facet, model.frames.areas(physics.surface.corners)) * model.stretches
    counted = (assembly.facing < assembly.body) & ~assembly.on_axis  # a contact has facets on both bodies
    noun = "patch(es)" if all(member.is_mesh for member in assembly.members) else f"{assembly.members[0].part}(s)"
    for index in [*range(len(faces.labels) - 2), *[BONDED] * (BONDED in faces.entry), INSULATED]:
        mine = counted & (faces.entry == index)
        total = f"{len(np.unique(faces.face[mine])):,} {noun} of {_size(physics.space_dim)} {sizes[mine].sum():.6g}"
        lines.append(f"{faces.labels[index]}{'; on' if index >= 0 else ':'} {total}")
    return lines
