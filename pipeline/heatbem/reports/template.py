"""The problem file that `heatbem new` writes for a STEP file, a drawing or a mesh."""

import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem.definition import Problem
from ..problem.materials import named_materials
from ..readers.cad import DXF_SUFFIX, STEP_SUFFIXES
from ..readers.text import as_key, as_string
from .faces import Face, Faces, as_list
from .files import output_file

_CONVECTION, _RISE = 25, 30  # of the example
_COMMENT: dict[str, Any] = {"initial_indent": "# ", "subsequent_indent": "# "}


def write_problem(shape: Path, out: Path, scale: float | None) -> str:
    """Write a problem that runs as it is, with conditions that are only examples. Returns what to tell the user."""
    if os.path.lexists(output_file("--out", out)):
        raise InputError(f"{out} exists already, and is left as it is; give another name with --out")
    geometry: dict[str, Any] = {"mesh": shape} | ({} if scale is None else {"scale": scale})
    faces = Faces(Problem(1, geometry)._physics)
    names = [body.name for body in faces.physics.bodies]
    lines = [
        f"# Heat conduction in {_comment(shape.name)}. The materials and the conditions are examples: edit them.",
        'end_time = "steady"  # or a time span in seconds, such as 600',
        "initial = 20  # the temperature at which a time span begins",
        'units = "SI"',
        "",
        *_geometry(faces, shape, out, scale),
        "",
        *textwrap.wrap(
            f"`material` is one of: {', '.join(named_materials())}.", 116, break_on_hyphens=False, **_COMMENT
        ),
        "# `conductivity`, `density` and `specific_heat` override it or take its place.",
        *(line for body in range(len(names)) for line in _material(faces, body)),
        *_conditions(faces, out),
    ]
    out.write_text("\n".join([*lines, ""]), "utf-8", "backslashreplace")
    found = f"{len(names)} bodies: {', '.join(names)[:300]}" if len(names) > 1 else "one body"
    layers = faces.geometry.members[0].named
    if len(names) == 1 < len(layers) and shape.suffix.lower() == DXF_SUFFIX:
        found += (
            f". It is bounded by the layers {', '.join(layers)[:300]}, and an outline within another is a hole. For a "
            "body on each layer, give each a [material.NAME]; to leave out a frame, name the others in `only`"
        )
    return f"wrote {out}, with {found}"


def _comment(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _geometry(faces: Faces, shape: Path, out: Path, scale: float | None) -> list[str]:
    extent = " × ".join(f"{width:.4g}" for width in np.ptp(faces.geometry.surface.vertices, axis=0))
    lines = ["[geometry]", f"mesh = {as_string(os.path.relpath(shape.resolve(), out.resolve().parent))}  # {extent} m"]
    if scale is not None:
        lines.append(f"scale = {scale!r}")
    elif shape.suffix.lower() not in (*STEP_SUFFIXES, DXF_SUFFIX):
        lines.append(
            "# Such a file has no units, and is taken in metres. For millimetres, begin again with --scale 0.001."
        )
    if faces.geometry.dim == 2:
        lines.append(
            "# It is a section through a long body. Or add extrude = [z0, z1], or revolve = true about the y axis."
        )
    return lines


def _material(faces: Faces, body: int) -> list[str]:
    geometry, name = faces.geometry, faces.physics.bodies[body].name
    touched = [
        faces.physics.bodies[other].name for other in np.unique(geometry.facing[geometry.body == body]) if other >= 0
    ]
    size = f"{'area' if geometry.dim == 2 else 'volume'} {geometry.volume_of(body):.4g} m{'²³'[geometry.dim - 2]}"
    material = f"material = {as_string(name.lower() if name.lower() in named_materials() else 'steel')}"
    if len(geometry.members) == 1:
        groups = ", ".join(geometry.members[0].named)[:200]
        return [
            f"[material]  # {size}",
            material,
            *[f"# `on` takes these groups: {_comment(groups)}"] * bool(groups),
            "",
        ]
    contacts = f"touches {_comment(', '.join(touched))[:200]}" if touched else "touches no other body"
    return [f"[material.{as_key(name)}]  # {size}; {contacts}", material, "# power = 10  # released within it", ""]


def _free(faces: Faces) -> list[Face]:
    """Return the faces that may take a condition, with the largest flat one first."""
    free = [face for face in faces.all if face.near is not None]
    return sorted(free, key=lambda face: -face.size * float(np.linalg.norm(face.normal)))


def _conditions(faces: Faces, out: Path) -> list[str]:
    """Return the lines that heat one face by some tens of degrees, cool all others, and ask for an accuracy."""
    (heated, *others), part = _free(faces), faces.geometry.members[0].part
    assert heated.near is not None
    power = float(f"{_CONVECTION * _RISE * sum(face.size for face in others):.1g}")
    lines = [f"# To pick {part}s by clicking: heatbem show {_comment(out.name)} --out {_comment(out.stem)}.html"]
    if heated.body in (face.body for face in others):
        unit = "W" if faces.geometry.dim == 3 else "W for each metre of depth"
        lines += [
            "[[boundary]]",
            'name = "heated"',
            f"near = [{as_list(heated.near)}]  # the {part} nearest to each point",
        ]
        lines += [f"power = {power:g}  # {unit}; or heat_flux, or a fixed temperature", ""]
    return [
        *lines,
        "[[boundary]]",
        'name = "air"',
        'on = "rest"',
        f"convection = {_CONVECTION}  # W/(m² K). What no entry names is insulated",
        "ambient = 20",
        "",
        "[stop]",
        "accuracy = 0.5  # K, everywhere. At a few points, each of a time and a place, a fine one is far quicker:",
        f"# points = [{as_list(np.append(0, heated.near))}]",
    ]
