"""Random plane shapes of about size one, as lists of [[body]] entries, and what lies where in them."""

from typing import NamedTuple

import numpy as np
import shapely

from exact import star

_TOUCHING = 1e-9


class Edge(NamedTuple):
    body: str
    number: int  # within its body
    outline: int  # likewise
    ends: np.ndarray | None  # (2, 2) of a straight one, with the body to its left
    circle: dict | None
    side: int  # 1 if the body is within the outline, or -1

    def at(self, shares):
        """Return points (n, 2) of it, and its outward normals there."""
        if self.circle:
            turns = np.column_stack([np.cos(2 * np.pi * shares), np.sin(2 * np.pi * shares)])
            return self.circle["centre"] + self.circle["radius"] * turns, self.side * turns
        along = self.ends[1] - self.ends[0]
        return self.ends[0] + np.outer(shares, along), np.tile(
            [along[1], -along[0]] / np.hypot(*along), (len(shares), 1)
        )

    def holds(self, points):
        if self.circle:
            return abs(np.hypot(*(points - self.circle["centre"]).T) - self.circle["radius"]) < _TOUCHING
        return shapely.distance(shapely.LineString(self.ends), shapely.points(points)) < _TOUCHING


def outlines_of(body):
    return [body.get("polygon") or body["circle"], *body.get("holes", [])]


def edges_of(body):
    edges = []
    for index, outline in enumerate(outlines_of(body)):
        side = -1 if index or body.get("exterior") else 1
        if isinstance(outline, dict):
            edges.append(Edge(body["name"], len(edges), index, None, outline, side))
            continue
        turn = side * (1 if shapely.LinearRing(outline).is_ccw else -1)
        for ends in np.stack([outline, np.roll(outline, -1, axis=0)], axis=1):
            edges.append(Edge(body["name"], len(edges), index, ends[::turn].astype(float), None, side))
    return edges


def covered(edge, edges, shares):
    """Return whether another body touches an edge at these shares of its length."""
    points = edge.at(shares)[0]
    return np.any([other.holds(points) for other in edges if other.body != edge.body] or [shares < 0], axis=0)


def contains(body, points, margin=1e-4):
    """Return whether points are in a body, and at least the `margin` away from its outlines."""
    inside = np.ones(len(points), bool)
    for index, outline in enumerate(outlines_of(body)):
        if isinstance(outline, dict):
            depths = outline["radius"] - np.hypot(*(points - outline["centre"]).T)
        else:
            depths = shapely.distance(shapely.LinearRing(outline), shapely.points(points))
            depths *= np.where(shapely.contains_xy(shapely.Polygon(outline), *points.T), 1, -1)
        inside &= (-1 if index or body.get("exterior") else 1) * depths > margin
    return inside


def _box(left, bottom, right, top):
    return np.round([[left, bottom], [right, bottom], [right, top], [left, top]], 5).tolist()


def _circle(x, y, radius):
    return {"centre": [round(x, 4), round(y, 4)], "radius": round(radius, 4)}


def _either(random, x, y, radius):
    """Return a circle, or a rectangle within it."""
    half = 0.7 * radius * random.uniform(0.5, 1, 2)
    return _circle(x, y, radius) if random.random() < 0.5 else _box(x - half[0], y - half[1], x + half[0], y + half[1])


def _solid(outline, **more):
    return {"circle" if isinstance(outline, dict) else "polygon": outline, **more}


def _holes(random):
    count = random.integers(1, 4)
    places = (np.arange(count) + 0.5) / count * 0.8 - 0.4
    return [
        _either(random, x, random.uniform(-0.08, 0.08), random.uniform(0.1, 0.4) * min(0.8 / count, 0.5))
        for x in places
    ]


def _layers(random):
    tops = np.cumsum([0, *10 ** random.uniform(-2, -0.4, random.integers(2, 4))]) - 0.2
    return [_solid(_box(-0.5, low, 0.5, high)) for low, high in zip(tops[:-1], tops[1:], strict=True)]


def _block_on_base(random):
    left, width = random.uniform(-0.4, 0), random.uniform(0.1, 0.4)
    base, block = _box(-0.5, -random.uniform(0.05, 0.4), 0.5, 0), _box(left, 0, left + width, random.uniform(0.03, 0.4))
    return [_solid(base), _solid(block)]


def _coated(random):
    inner = 0.5 - 10 ** random.uniform(-2.5, -1.3)
    is_round = random.random() < 0.4
    core, skin = (_circle(0, 0, r) if is_round else _box(-r, 0.2 - r, r, r - 0.2) for r in (inner, 0.5))
    return [_solid(core), _solid(skin, holes=[core])]


def _insert(random):
    hole = _either(random, random.uniform(-0.2, 0.2), 0, random.uniform(0.1, 0.25))
    return [_solid(_box(-0.5, -0.35, 0.5, 0.35), holes=[hole]), _solid(hole)]


def _buried(random):
    outline = _either(random, 0, 0, 0.5)
    return [_solid(outline, holes=[_either(random, 0, 0, 0.15)]), _solid(outline, exterior=True)]


SHAPES = {
    "rectangle": lambda random: [_solid(_box(-0.5, -0.3, 0.5, random.uniform(-0.1, 0.5)))],
    "star": lambda random: [_solid(star(random, random.integers(5, 9)).tolist())],
    "angle": lambda random: [
        _solid(
            [[-0.5, -0.5], [0.5, -0.5], [0.5, w := round(random.uniform(-0.45, 0), 3)], [w, w], [w, 0.5], [-0.5, 0.5]]
        )
    ],
    "thin plate": lambda random: [_solid(_box(-0.5, 0, 0.5, 10 ** random.uniform(-2.5, -1.3)))],
    "disc": lambda random: [_solid(_circle(0, 0, 0.5))],
    "tube": lambda random: [_solid(_circle(0, 0, 0.5), holes=[_circle(0, 0, 0.5 - 10 ** random.uniform(-1.7, -0.4))])],
    "plate with holes": lambda random: [_solid(_box(-0.5, -0.35, 0.5, 0.35), holes=_holes(random))],
    "disc with holes": lambda random: [_solid(_circle(0, 0, 0.55), holes=_holes(random))],
    "exterior": lambda random: [_solid(_either(random, 0, 0, 0.5), exterior=True)],
    "two obstacles": lambda random: [
        _solid(_either(random, -0.3, 0, 0.2), holes=[_either(random, 0.3, 0.1, 0.2)], exterior=True)
    ],
    "layers": _layers,
    "block on base": _block_on_base,
    "coated": _coated,
    "insert": _insert,
    "buried": _buried,
}
SINGLE = list(SHAPES)[:10]


def shape(random, kind):
    return [{"name": f"b{index}", **body} for index, body in enumerate(SHAPES[kind](random))]


def sample_points(random, bodies, special=(), depth=0.1):
    """Return corners, `special` points, points of the free edges, and points below all edges; and each one's body."""
    edges, found = [edge for body in bodies for edge in edges_of(body)], []
    for body in bodies:
        own = [edge for edge in edges if edge.body == body["name"]]
        for edge in own:
            shares = np.append(0, random.random(max(16 // len(own), 2)))
            (points, normals), depths = edge.at(shares), depth * 10 ** random.uniform(-2, 0.5, (len(shares), 1))
            below = points - depths * normals
            on_edge = [
                *points[~covered(edge, edges, shares)],
                *(point for point in special if edge.holds(point[None])[0]),
            ]
            found += [(*point, body["name"]) for point in (*on_edge, *below[contains(body, below)])]
    return np.array([row[:2] for row in found]), [row[2] for row in found]
