"""Restating a drawn problem so that its solution stays the same."""

import copy
import re

import numpy as np
import shapely
from scipy.linalg import block_diag

from parts import prism, saved

from .shapes import edges_of, outlines_of

_DRAWN_SIDES = 64  # of a circle in an exported file. They enclose its area


def moved(trial, random):
    """Turn, shift and scale it. Materials are scaled so that fluxes, convection and times stay as they are."""
    scale, angle = float(f"{10 ** random.uniform(-3, 1):.2g}"), random.uniform(0, 2 * np.pi)
    (c, s), shift = (np.cos(angle), np.sin(angle)), scale * random.uniform(-20, 20, 2)
    u, v = f"(x - {shift[0]}) / {scale}", f"(y - {shift[1]}) / {scale}"
    names = {"x": f"({c} * {u} + {s} * {v})", "y": f"({c} * {v} - {s} * {u})"}
    names |= {"nx": f"({c} * nx + {s} * ny)", "ny": f"({c} * ny - {s} * nx)"}

    def place(points):
        return shift + scale * np.array(points) @ [[c, s], [-s, c]]

    def outline(own):
        return (
            {"centre": place(own["centre"]).tolist(), "radius": scale * own["radius"]}
            if isinstance(own, dict)
            else place(own).tolist()
        )

    keys = copy.deepcopy(trial.keys)
    for entry in keys["body"] + keys["boundary"]:
        for key in (key for key in entry if isinstance(entry[key], str) and key not in ("name", "body")):
            entry[key] = re.sub(r"\bn?[xy]\b", lambda match: names[match[0]], entry[key])
    for body in keys["body"]:
        body["circle" if "circle" in body else "polygon"], *holes = map(outline, outlines_of(body))
        body |= {"conductivity": scale * body["conductivity"], "diffusivity": scale**2 * body["diffusivity"]}
        body |= {"holes": holes} if holes else {}
        body |= {"heat_source": f"({body['heat_source']}) / {scale}"} if "heat_source" in body else {}
    samples = np.column_stack([trial.samples[:, 0], place(trial.samples[:, 1:])])
    return trial._replace(features=[*trial.features, "moved"], keys=keys, samples=samples, report=_heats(trial, scale))


def _heats(trial, factor):
    """Return the report with all heats multiplied."""
    return {key: np.multiply(own, 1 if "temperature" in key[1] else factor) for key, own in trial.report.items()}


def extruded(trial, random):
    """Make prisms of its bodies, with insulated ends."""
    height = round(random.uniform(0.2, 0.6), 2)
    keys = copy.deepcopy(trial.keys)
    for body in keys["body"]:
        body["extrude"] = [0, height]
        if isinstance(plane := body["conductivity"], list):
            body["conductivity"] = block_diag(plane, plane[0][0]).tolist()
    for own in (own for own in keys["body"] + keys["boundary"] if "power" in own):
        own["power"] = f"{height} * {own['power']}"
    samples = np.column_stack([trial.samples, height * random.choice([0, 0.3, 0.5, 1], len(trial.samples))])
    return trial._replace(
        features=[*trial.features, "extruded"], keys=keys, samples=samples, report=_heats(trial, height)
    )


def exported(trial, random, folder):
    """Save the prism of a single body as an STL file, as a CAD program would. It is then solved on a stand-in."""
    trial = extruded(trial, random)
    (body,), turns = trial.keys["body"], np.exp(2j * np.pi * np.arange(_DRAWN_SIDES) / _DRAWN_SIDES)
    circle = np.column_stack([turns.real, turns.imag]) / np.sqrt(np.sinc(2 / _DRAWN_SIDES))
    rings = [own["centre"] + own["radius"] * circle if isinstance(own, dict) else own for own in outlines_of(body)]
    outline, edges = shapely.Polygon(rings[0], rings[1:]), edges_of(body)
    file = saved(folder / "part.stl", prism(outline, body["extrude"][1]))
    boundary = [
        {key: value for key, value in entry.items() if key != "on"}
        | {"where": "abs(nz) < 0.5 and (" + " or ".join(_on(edges[number]) for number in entry["on"]) + ")"}
        for entry in trial.keys["boundary"]
    ]
    body = {key: body[key] for key in body if key not in ("polygon", "circle", "holes", "extrude")} | {
        "mesh": str(file)
    }
    kept = shapely.distance(outline, shapely.points(trial.samples[:, 1:3])) < 1e-7
    return trial._replace(
        features=[*trial.features, "stand-in"],
        keys=trial.keys | {"body": [body], "boundary": boundary},
        samples=trial.samples[kept],
        expected=trial.expected[kept],
        # The file's polygon lies off the circle that the finite elements have, and is that much longer.
        slack=trial.slack[kept] + (np.pi / _DRAWN_SIDES) ** 2 / 3 * np.ptp([20, *trial.expected]),
        report={
            key: (value, slack + (np.pi / _DRAWN_SIDES) ** 2 * abs(value))
            for key, (value, slack) in trial.report.items()
        },
    )


def _on(edge):
    """Return a condition that holds at the centres of the triangles over an edge."""
    if edge.circle:
        (x, y), radius = edge.circle["centre"], edge.circle["radius"]
        return f"abs(hypot(x - {x}, y - {y}) - {radius}) < {radius / 200}"
    (a, b), (c, d) = edge.ends
    return f"hypot(x - {a}, y - {b}) + hypot(x - {c}, y - {d}) < {np.hypot(c - a, d - b) + 1e-6}"
