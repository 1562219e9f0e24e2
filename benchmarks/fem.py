"""Finite elements (NGSolve) for heatbem's problems: the peer of race.py.

It takes a problem's keys as a dict, and shares no code with heatbem. The shape is a polygon with holes, a prism
along z, several prisms in perfect contact, or an STL file. There is no radiation, and convection has a constant h.
"""

import ast
import functools
import itertools
import math
import operator
import tempfile
from dataclasses import dataclass

import meshio
import ngsolve
import numpy as np
from netgen import occ, stl

ngsolve.ngsglobals.msg_level = 0

# The L-stable SDIRK method of order four in Hairer and Wanner, Solving Ordinary Differential Equations II.
STAGES = [
    [1 / 4],
    [1 / 2, 1 / 4],
    [17 / 50, -1 / 25, 1 / 4],
    [371 / 1360, -137 / 2720, 15 / 544, 1 / 4],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
]
ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: lambda base, power: math.prod([base] * power),
    ast.Mod: lambda a, b: a - b * ngsolve.floor(a / b),
}


@dataclass(frozen=True)
class Resolution:
    width: float  # of the largest element, as a share of the body's size
    order: int
    layers: int = 0  # of geometric refinement towards the vertices
    skin: bool = False  # and towards the loaded edges
    steps: int = 2  # time steps of each length; the length doubles after every switch
    first: float = 1e-4  # the shortest and the longest of them, as shares of the time span
    longest: float = 1.0
    fine: float | None = None  # the width along the `track`


@dataclass(frozen=True)
class Hints:
    """What a user would tell the mesher and the time stepper."""

    switches: tuple = ()  # times
    cuts: tuple = ()  # points at which the flux jumps along an edge
    track: tuple = ()  # the two ends of the way of a spot


def coefficient(text, clock, more_names=None):
    names = {"t": clock, "x": ngsolve.x, "y": ngsolve.y, "z": ngsolve.z, "pi": math.pi}
    names |= {
        "exp": ngsolve.exp,
        "sin": ngsolve.sin,
        "cos": ngsolve.cos,
        "nz": ngsolve.specialcf.normal(3)[2],
        "abs": lambda a: ngsolve.IfPos(a, a, -a),
        "sqrt": ngsolve.sqrt,
        "tanh": lambda a: 1 - 2 / (1 + ngsolve.exp(ngsolve.IfPos(a - 50, 100, 2 * a))),
        "max": lambda a, b: ngsolve.IfPos(a - b, a, b),
        **(more_names or {}),
    }

    def value(node):
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return names[node.id]
            case ast.UnaryOp():
                return -value(node.operand)
            case ast.Call():
                return value(node.func)(*map(value, node.args))
            case ast.Compare():  # only a < b < ..., or a > b
                sides = [value(side) for side in (node.left, *node.comparators)]
                sides = sides[::-1] if isinstance(node.ops[0], ast.Gt) else sides
                return math.prod(ngsolve.IfPos(ngsolve.CF(b - a), 1, 0) for a, b in itertools.pairwise(sides))
        return ARITHMETIC[type(node.op)](value(node.left), value(node.right))

    return ngsolve.CF(value(ast.parse(str(text).replace("^", "**"), mode="eval").body))


def lies_between(point, a, b):
    return math.dist(a, point) + math.dist(point, b) < math.dist(a, b) * (1 + 1e-10)


def polygon_face(corners, cuts):
    points = []
    for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        points += [a, *sorted((c for c in cuts if lies_between(c, a, b)), key=functools.partial(math.dist, a))]
    if np.linalg.det(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)).sum() < 0:
        points.reverse()
    pen = occ.WorkPlane().MoveTo(*map(float, points[0]))
    for point in points[1:]:
        pen.LineTo(*map(float, point))
    return pen.Close().Face()


def plane_mesh(geometry, loaded, reach, resolution, hints):
    """Edge i is named e{i}. An exterior ends `reach` beyond the body."""
    loops = [np.array(loop) * geometry.get("scale", 1.0) for loop in (geometry["polygon"], *geometry.get("holes", []))]
    size, faces = np.ptp(loops[0], axis=0).max(), [polygon_face(loop, hints.cuts + hints.track) for loop in loops]
    largest = resolution.width * size
    if geometry.get("exterior"):
        faces.insert(0, occ.WorkPlane().Circle(*map(float, loops[0].mean(axis=0)), size + reach).Face())
        largest = resolution.width * (size + reach)
    shape = functools.reduce(operator.sub, faces)
    ends = [pair for loop in loops for pair in zip(loop, np.roll(loop, -1, axis=0), strict=True)]
    for edge in shape.edges:
        middle = edge.Value(np.mean(edge.parameter_interval))
        number = next((i for i, pair in enumerate(ends) if lies_between((middle.x, middle.y), *pair)), None)
        edge.name = f"e{number}"
        if number is not None:
            on_track = hints.track and lies_between((middle.x, middle.y), *hints.track)
            edge.maxh, edge.hpref = size * (resolution.fine if on_track else resolution.width), 0
            edge.hpref = int(resolution.skin and (loaded is None or number in loaded))
    shape.vertices.hpref = 1
    mesh = ngsolve.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=largest, grading=0.5))
    if resolution.layers:
        mesh.RefineHP(resolution.layers, 0.25)
    return mesh


def prism_mesh(geometry, resolution, hints):
    """The first half of its vertices is its base. Face i is named e{i}. A small box around a track is meshed finely."""
    vertices = np.array(geometry["vertices"]) * geometry.get("scale", 1.0)
    size, (low, high) = np.ptp(vertices, axis=0).max(), np.unique(vertices[:, 2])
    shape = polygon_face(vertices[: len(vertices) // 2, :2], ()).Move((0, 0, low)).Extrude((high - low) * occ.Z)
    if hints.track:
        inner = shape * occ.Box(
            *(tuple(np.add(end, sign * 0.03 * size)) for end, sign in zip(hints.track, (-1, 1), strict=True))
        )
        inner.maxh = resolution.fine * size
        shape = occ.Glue([shape - inner, inner])
    for face in shape.faces:
        centre = np.array([face.center.x, face.center.y, face.center.z])
        flat = (
            i for i, own in enumerate(geometry["faces"]) if abs(vertices[own] - centre).max(axis=0).min() < 1e-9 * size
        )
        face.name = f"e{next(flat, None)}"
    return ngsolve.Mesh(
        occ.OCCGeometry(shape).GenerateMesh(maxh=resolution.width * size, grading=0.4 if hints.track else 0.9)
    )


def assembly_mesh(bodies, resolution):
    """Extruded polygons with holes. Each solid has its body's name, and its free face i is named {name}e{i}."""
    solids, drawn = [], {}
    for body in bodies:
        loops = [np.array(loop) * body.get("scale", 1.0) for loop in (body["polygon"], *body.get("holes", []))]
        low, high = levels = np.array(body["extrude"]) * body.get("scale", 1.0)
        base = functools.reduce(operator.sub, (polygon_face(loop, ()) for loop in loops))
        solids.append(base.Move((0, 0, low)).Extrude((high - low) * occ.Z))
        solids[-1].solids.name = name = body.get("name", "_")
        drawn[name] = [pair for loop in loops for pair in zip(loop, np.roll(loop, -1, axis=0), strict=True)], levels
    whole = occ.Glue(solids)
    for face in whole.faces:
        owner, *others = (solid.name for solid in whole.solids if face in list(solid.faces))
        (ends, levels), corners = drawn[owner], np.array([[*vertex.p] for vertex in face.vertices])
        holds = [all(lies_between(corner, *pair) for corner in corners[:, :2]) for pair in ends]
        holds += [np.allclose(corners[:, 2], level) for level in levels]
        face.name = "contact" if others else f"{owner}e{holds.index(True)}"
    whole.edges.hpref = 1
    size = np.ptp([[*vertex.p] for vertex in whole.vertices], axis=0).max()
    mesh = ngsolve.Mesh(occ.OCCGeometry(whole).GenerateMesh(maxh=resolution.width * size, grading=0.9))
    if resolution.layers:
        mesh.RefineHP(resolution.layers, 0.25)
    return mesh


def diffusivity_of(body):
    return body.get("diffusivity") or body.get("conductivity", 1) / body.get("density", 1) / body.get(
        "specific_heat", 1
    )


def stl_mesh(geometry, resolution, _):
    """All of its surface is named e0."""
    part = meshio.read(geometry["mesh"])
    with tempfile.NamedTemporaryFile(suffix=".stl") as file:  # netgen takes any file that begins with "solid" for text
        meshio.write(file.name, part, binary=True)
        shape = stl.STLGeometry(file.name)
    largest = resolution.width * float(np.ptp(part.points, axis=0).max())
    mesh = shape.GenerateMesh(maxh=largest, grading=0.9)
    mesh.Scale(geometry["scale"])
    for index in range(len(mesh.FaceDescriptors())):
        mesh.SetBCName(index, "e0")
    return ngsolve.Mesh(mesh)


def time_nodes(end, times, resolution, switches):
    nodes = [0.0]
    for following in sorted({*(time for time in switches if 0 < time < max(times)), max(times)}):
        for count in itertools.count():
            step = end * min(resolution.first * 2.0 ** min(count // resolution.steps, 60), resolution.longest)
            stop = min([following, *(time for time in times if time > nodes[-1])])
            nodes.append(stop if nodes[-1] + 1.001 * step >= stop else nodes[-1] + step)
            if nodes[-1] == following:
                break
    return nodes


class FiniteElements:
    def __init__(self, problem, resolution, hints):
        bodies = problem.get("body") or [problem["geometry"] | problem.get("material", {})]
        geometry, entries = bodies[0], problem["boundary"]
        self.problem = problem
        self.resolution = resolution
        self.hints = hints
        if "extrude" in geometry:
            self.mesh = assembly_mesh(bodies, resolution)
        elif "polygon" in geometry:
            loaded = [edge for entry in entries for edge in entry.get("on", [])] or None
            reach = 7 * math.sqrt(diffusivity_of(geometry) * problem["end_time"]) if geometry.get("exterior") else 0
            self.mesh = plane_mesh(geometry, loaded, reach, resolution, hints)
        else:
            self.mesh = (stl_mesh if "mesh" in geometry else prism_mesh)(geometry, resolution, hints)
        self.clock, self.tables = ngsolve.Parameter(0), []
        conductivity = ngsolve.CF([body.get("conductivity", 1) for body in bodies])
        diffusivity = ngsolve.CF([diffusivity_of(body) for body in bodies])
        places = [
            "|".join(f"{entry.get('body', '_?')}e{number}" for number in entry.get("on", [r"\d+"])) for entry in entries
        ]
        fixed = {
            where: self._rise(e["temperature"]) for where, e in zip(places, entries, strict=True) if "temperature" in e
        }
        self.space = ngsolve.H1(self.mesh, order=resolution.order, dirichlet="|".join(fixed))
        self.fixed = fixed and (self.mesh.BoundaryCF(fixed, default=0), self.mesh.Boundaries("|".join(fixed)))
        (u, v), self.load = self.space.TnT(), ngsolve.LinearForm(self.space)
        conduction = conductivity * ngsolve.grad(u) * ngsolve.grad(v) * ngsolve.dx
        for where, entry in zip(places, entries, strict=True):
            flux = self._datum(entry.get("heat_flux", entry.get("normal_derivative", 0)))
            if "convection" in entry:
                conduction += entry["convection"] * u * v * ngsolve.ds(where)
                flux = flux + entry["convection"] * self._rise(entry["ambient"])
            self.load += flux * v * ngsolve.ds(where, bonus_intorder=4)
        forms = (conduction, conductivity / diffusivity * u * v * ngsolve.dx)
        self.stiffness, self.mass = (ngsolve.BilinearForm(form, symmetric=True).Assemble().mat for form in forms)

    def _datum(self, value):
        if not isinstance(value, dict):
            return coefficient(value, self.clock)
        self.tables.append((ngsolve.Parameter(0), np.array(value["table"], float).T))
        return self.tables[-1][0]

    def _rise(self, value):
        return self._datum(value) - self.problem.get("initial", 0.0)

    def _solve(self, u, matrix, inverse, loaded):
        """With the fixed temperatures of the moment."""
        if self.fixed:
            u.Set(self.fixed[0], definedon=self.fixed[1])
            loaded.data -= matrix * u.vec
            u.vec.data += inverse * loaded
        else:
            u.vec.data = inverse * loaded

    def _load_at(self, time):
        self.clock.Set(time)
        for parameter, table in self.tables:
            parameter.Set(float(np.interp(time, *table)))
        return self.load.Assemble().vec

    def steps(self, times):
        """After each step: its end, and the rise of the temperature."""
        u, inverses = ngsolve.GridFunction(self.space), {}
        stored, known, loaded, *slopes = (u.vec.CreateVector() for _ in range(3 + len(STAGES)))
        for start, end in itertools.pairwise(
            time_nodes(self.problem["end_time"], times, self.resolution, self.hints.switches)
        ):
            step = float(end - start)
            if (key := f"{step:.8e}") not in inverses:
                matrix = self.mass.CreateMatrix()
                matrix.AsVector().data = self.mass.AsVector() + step * STAGES[0][0] * self.stiffness.AsVector()
                inverses[key] = matrix, matrix.Inverse(self.space.FreeDofs(), inverse="sparsecholesky")
            stored.data = self.mass * u.vec
            for weights, slope in zip(STAGES, slopes, strict=True):
                known.data = stored
                for weight, earlier in zip(weights[:-1], slopes, strict=False):
                    known.data += step * weight * earlier
                load = self._load_at(start + step * sum(weights) * (1 - 1e-10))
                loaded.data = known + step * weights[-1] * load
                self._solve(u, *inverses[key], loaded)
                slope.data = 1 / (step * weights[-1]) * (self.mass * u.vec - known)
            yield end, u

    def temperatures(self, table):
        """At the rows (t, x, y[, z]) of a table."""
        places, values = self.mesh(*np.ascontiguousarray(table[:, 1:].T)), np.zeros(len(table))
        if self.problem["end_time"] == "steady":
            u = ngsolve.GridFunction(self.space)
            inverse = self.stiffness.Inverse(self.space.FreeDofs(), inverse="sparsecholesky")
            self._solve(u, self.stiffness, inverse, self._load_at(0))
            return u(places)[:, 0] + self.problem.get("initial", 0.0)
        for time, u in self.steps(sorted(set(table[:, 0]))):
            if (now := table[:, 0] == time).any():
                values[now] = u(places[now])[:, 0]
        return values + self.problem.get("initial", 0.0)
