"""What a problem gets from the seed 3000 on: a DXF or STEP file, and faces by `near` and `within`."""

import copy
import functools
import operator

import numpy as np
import shapely
from ezdxf import math as curves
from ezdxf import units
from netgen import occ

from cad_files import on, saved_dxf, saved_step
from exact import star

from .elements import face_of
from .shapes import covered, edges_of, outlines_of
from .sources import trial_for

FIRST_SEED = 3000
_SHAPE_KEYS = ("polygon", "circle", "holes")


def _picked(trial, random):
    """Return the keys with points in the place of edge numbers. A box divides each entry that has no `power` in two."""
    keys, report, boundary = copy.deepcopy(trial.keys), dict(trial.report), []
    edges, height = [edge for body in keys["body"] for edge in edges_of(body)], keys["body"][0].get("extrude", [])[1:]
    for entry in keys["boundary"]:
        named, shares = entry.pop("on"), np.linspace(0.03, 0.97, 48)
        along = [
            edge.at(shares[~covered(edge, edges, shares)])[0]
            for edge in edges
            if edge.body == entry["body"] and edge.number in named
        ]
        picked = np.concatenate([own[random.integers(min(len(own), 6)) :: 6] for own in along if len(own)])
        entry["near"] = [[*point, *np.multiply(height, 0.4)] for point in picked]  # a circle may be several arcs
        x = np.concatenate(along)[:, 0]
        if "power" in entry or np.ptp(x) < 0.1 or random.random() < 0.5:
            boundary.append(entry)
            continue
        report = {key: own for key, own in report.items() if key[0] != entry["name"]}
        middle, rest = [x.min() + np.ptp(x) * random.uniform(0.2, 0.8)], [9] * (1 + len(height))
        for sign in (1, -1):
            box = [middle + [-own for own in rest], [99 * sign, *rest]]
            boundary.append(entry | {"name": f"{entry['name']}{sign:+}", "within": box})
    features = [*trial.features, "near", *["within"] * (len(boundary) > len(keys["boundary"]))]
    return trial._replace(features=features, keys=keys | {"boundary": boundary}, report=report)


def as_drawing(trial, random, folder):
    """Save a flat problem's bodies as the layers of a drawing in millimetres, with loose lines and arcs."""
    trial, count = _picked(trial, random), random.choice([0, 2, 3])
    stops = np.linspace(0, 360, count, endpoint=False) + random.uniform(0, 50, count)

    def draw(space):
        for body in trial.keys["body"]:
            layer = on(body["name"])
            for outline in outlines_of(body):
                if not isinstance(outline, dict):
                    ends = 1000 * np.stack([outline, np.roll(outline, 1, axis=0)], axis=1)
                    for line in random.permutation(ends):
                        space.add_line(*random.permutation(line), **layer)
                    continue
                circle = np.multiply(1000, outline["centre"]), 1000 * outline["radius"]
                if not len(stops):
                    space.add_circle(*circle, **layer)
                for start, end in zip(stops, np.roll(stops, -1), strict=True):
                    space.add_arc(*circle, start, end, **layer)

    file = saved_dxf(folder / "part.dxf", draw, units.MM)
    bodies = [
        {key: body[key] for key in body if key not in _SHAPE_KEYS} | {"mesh": file, "only": body["name"]}
        for body in trial.keys["body"]
    ]
    return trial._replace(features=[*trial.features, "DXF"], keys=trial.keys | {"body": bodies})


def as_solids(trial, random, folder):
    """Save an extruded problem's bodies as the solids of one STEP file."""
    trial, solids, materials = _picked(trial, random), {}, {}
    for body in trial.keys["body"]:
        face = functools.reduce(operator.sub, (face_of(outline, []) for outline in outlines_of(body)))
        solids[body["name"]] = face.Extrude(body["extrude"][1] * occ.Z).Scale((0, 0, 0), 1000)
        materials[body["name"]] = {key: body[key] for key in body if key not in (*_SHAPE_KEYS, "name", "extrude")}
    keys = {key: value for key, value in trial.keys.items() if key != "body"}
    keys |= {"geometry": {"mesh": saved_step(folder / "part.step", **solids)}, "material": materials}
    return trial._replace(features=[*trial.features, "STEP"], keys=keys)


def _with_boxes(trial, random):
    """Give the first of two entries all that is beyond a plane, and the second the rest."""
    far, (first, second) = [9] * (trial.samples.shape[1] - 2), trial.keys["boundary"]
    first |= {"on": "all", "within": [[random.uniform(-0.15, 0.15), *np.negative(far)], [9, *far]]}
    second["on"] = "rest"
    return trial


def curved_outline(random, folder):
    """Draw an ellipse, a spline or a polyline with bulges, with point sources outside it."""
    kind, shares = str(random.choice(["ellipse", "spline", "bulges"])), np.linspace(0, 1, 2000, endpoint=False)
    corners = star(random, random.integers(5, 9))
    corners = (corners - corners.mean(axis=0)) / np.ptp(corners, axis=0).max()
    if kind == "ellipse":
        axis, ratio = 0.5 * np.exp(2j * np.pi * random.random()), random.uniform(0.15, 0.8)
        file = saved_dxf(folder / "part.dxf", lambda space: space.add_ellipse((0, 0), (axis.real, axis.imag), ratio))
        turned = axis * (np.cos(2 * np.pi * shares) + 1j * ratio * np.sin(2 * np.pi * shares))
        outline = np.column_stack([turned.real, turned.imag])
    elif kind == "spline":
        spline, count = curves.closed_uniform_bspline(corners.tolist()), len(corners)
        file = saved_dxf(folder / "part.dxf", lambda space: space.add_spline().apply_construction_tool(spline))
        outline = np.array(list(spline.points(spline.knots()[3] + shares * np.ptp(spline.knots()[3 : count + 4]))))[
            :, :2
        ]
    else:
        bulges = random.uniform(-0.15, 0.3, len(corners)) * (random.random(len(corners)) < 0.7) + 1e-9
        rows = np.column_stack([corners, bulges])
        file = saved_dxf(folder / "part.dxf", lambda space: space.add_lwpolyline(rows, "xyb", close=True))
        start, turns = corners @ [1, 1j], 4 * np.arctan(bulges)
        ways = np.expm1(1j * np.outer(turns, shares[::8])) / np.expm1(1j * turns)[:, None]
        outline = (start[:, None] + (np.roll(start, -1) - start)[:, None] * ways).ravel().view(float).reshape(-1, 2)
    area, end = shapely.Polygon(outline), 0.0 if random.random() < 0.5 else float(f"{10 ** random.uniform(-2, 1):.3g}")
    around = shapely.get_coordinates(area.buffer(gap := min(np.sqrt(end or 1), 0.1)).exterior)
    inner = random.uniform(-0.5, 0.5, (60, 2))
    points = np.concatenate([random.choice(outline, 40), inner[shapely.contains_xy(area.buffer(-1e-4), *inner.T)]])
    centres = random.choice(around, 2, replace=False).round(8)
    return _with_boxes(trial_for(random, ["DXF", kind], {"mesh": file}, [0, 1], centres, gap, points, end), random)


def curved_solid(random, folder):
    """Draw a ball, a ring, a cone or a rounded block with a bore, with a point source outside it."""
    kind, (turn, share) = str(random.choice(["ball", "torus", "cone", "rounded block"])), random.random((2, 40))
    depth, around = random.choice([1, 0.9, 0.5], 40), np.exp(2j * np.pi * turn)
    if kind == "ball":
        solid, (radius, z) = occ.Sphere((0, 0, 0), 500), 0.5 * depth * [np.sin(np.pi * share), np.cos(np.pi * share)]
    elif kind == "torus":
        section = occ.WorkPlane(occ.Axes((0, 0, 0), n=-occ.Y, h=occ.X)).Circle(330, 0, 170).Face()
        solid = section.Revolve(occ.Axis((0, 0, 0), occ.Z), 360)
        radius, z = 0.17 * depth * [np.cos(2 * np.pi * share), np.sin(2 * np.pi * share)] + [[0.33], [0]]
    elif kind == "cone":
        solid = occ.Cone(occ.Axes((0, 0, -300), occ.Z), 500, 200, 600, 2 * np.pi)
        radius, z = depth * (0.5 - 0.3 * share), 0.6 * share - 0.3
    else:
        block = occ.Box((-500, -400, -200), (500, 400, 200))
        solid = block.MakeFillet([edge for edge in block.edges if edge.center.z > -1], 100)
        solid -= occ.Cylinder((0, 0, -300), occ.Z, 150, 600)
        radius, z = 0.15 / depth, 0.4 * share - 0.2
    points = np.column_stack([radius * around.real, radius * around.imag, z])
    geometry, centre = {"mesh": saved_step(folder / "part.step", part=solid)}, [0.3, 0.1, -0.8]
    end = 0.0 if random.random() < 0.6 else round(10 ** random.uniform(-1, 0), 2)
    return _with_boxes(trial_for(random, ["STEP", kind], geometry, [0, 1], [centre], 0.3, points, end), random)
