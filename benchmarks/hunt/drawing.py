"""Plane problems with a few features each. One that has them all averages their faults away."""

from dataclasses import dataclass, field

import numpy as np

from .shapes import covered, edges_of, outlines_of, shape

CONDITIONS = ("temperature", "flux", "convection", "radiation")
PATTERNS = ("plain", "plain", "smooth", "narrow", "patch", "kink")  # in space
HISTORIES = ("plain", "plain", "ramp", "pulse", "swinging", "table")


@dataclass
class Draft:
    """A problem's keys, and what a mesher and a time stepper should know of it."""

    features: list[str]
    keys: dict
    switches: list[float] = field(default_factory=list)  # times
    kinks: list[float] = field(default_factory=list)  # times that need no short steps after them
    period: float = np.inf
    spots: list[tuple[np.ndarray, float]] = field(default_factory=list)  # places on edges, and widths
    has_meetings: bool = False  # whether different fixed temperatures may meet
    radius: float = 0.0  # if it is turned about the y axis: by how much its shape has been moved along x
    tensors: dict = field(default_factory=dict)  # by body: its conductivity over that in `keys`, as a matrix
    curves: dict = field(default_factory=dict)  # by body: the same as a function of the temperature

    @property
    def end(self):
        return 0.0 if self.keys["end_time"] == "steady" else self.keys["end_time"]

    @property
    def edges(self):
        return [edge for body in self.keys["body"] for edge in edges_of(body)]


def _round(value):
    return float(f"{value:.4g}")


def _decades(random, low, high):
    return _round(10 ** random.uniform(low, high))


def drawn(random, kind, is_plain=False, is_ring=False):
    """Draw a problem on a `kind` of shape. One that `is_plain` has no fine detail in time, which is dear in 3D."""
    bodies, conductivity = shape(random, kind), _decades(random, 0, 2.3)
    for index, body in enumerate(bodies):
        body["conductivity"] = conductivity * (_decades(random, -2.5, 2.5) if index else 1)
        body["diffusivity"] = _decades(random, -1, 1) if index else 1.0
    shares = [0.7, 0, 0.2, 0.1] if is_plain else [0.45, 0.1, 0.3, 0.15]
    when = random.choice(["steady", "early", "transient", "late"], p=shares)
    end = (
        "steady"
        if when == "steady"
        else _decades(random, *{"early": (-2.5, -1.7), "transient": (-1.3, 0.5), "late": (1, 4)}[when])
    )
    keys = {"end_time": end, "body": bodies, "boundary": [], "temperature_unit": "C", "initial": 20}
    draft = Draft([kind, str(when)], keys)
    if is_ring:
        _move_beside_axis(random, draft)
    _add_conditions(random, draft, HISTORIES[:3] if is_plain else HISTORIES)
    extras = ["none", "source", "hot core", "contact" if len(bodies) > 1 else "none", "start" if draft.end else "none"]
    _add_extra(random, draft, str(random.choice(extras)))
    return draft


def _move_beside_axis(random, draft):
    bodies = draft.keys["body"]
    least = min(edge.at(np.array([0, 0.5]))[0][:, 0].min() for edge in draft.edges)
    sides = [edge for edge in draft.edges if edge.ends is not None and (edge.ends[:, 0] == least).all()]
    is_solid = bool(sides) and not any(body.get("exterior") for body in bodies) and random.random() < 0.6
    draft.radius = float(-least + (0 if is_solid else max(_decades(random, -2, 1), 0.03)))
    draft.features.append("revolved solid" if is_solid else "ring")
    for body in bodies:
        body["circle" if "circle" in body else "polygon"], *holes = (
            own | {"centre": [own["centre"][0] + draft.radius, own["centre"][1]]}
            if isinstance(own, dict)
            else np.add(own, [draft.radius, 0]).tolist()
            for own in outlines_of(body)
        )
        body |= {"holes": holes} if holes else {}


def _groups(random, draft):
    """Return sets of free edges: whole closed surfaces, or a few of their edges."""
    edges, groups = draft.edges, {}
    free = [edge for edge in edges if not covered(edge, edges, np.linspace(0.05, 0.95, 9)).all()]
    free = [edge for edge in free if not draft.radius or edge.circle or edge.ends[:, 0].any()]  # the axis is none
    is_whole = random.random() < 0.45
    draft.features += ["whole surfaces"] * is_whole
    for edge in free:
        groups.setdefault((edge.body, edge.outline if is_whole else random.integers(3)), []).append(edge)
    chosen = [list(groups.values())[index] for index in random.permutation(len(groups))]
    return chosen[: random.integers(2, 5)]


def _add_conditions(random, draft, histories):
    kinds, pattern = random.choice(CONDITIONS, 2), str(random.choice(PATTERNS))
    history = str(random.choice(histories)) if draft.end else "plain"
    in_time, groups = _history(random, draft, history), _groups(random, draft)
    if not draft.end and kinds[0] == "flux":  # a steady state needs a tie
        kinds[0] = random.choice(["temperature", "convection", "radiation"])
    for index, group in enumerate(groups):
        kind, body = str(kinds[index % 2]), next(body for body in draft.keys["body"] if body["name"] == group[0].body)
        # One entry has the pattern and the history. A single one needs something that drives heat through the body.
        is_loaded = index == min(1, len(groups) - 1)
        factor = (
            _pattern(random, draft, group, "smooth" if pattern == "plain" and len(groups) == 1 else pattern, kind)
            if is_loaded
            else "1"
        )
        data = _data(random, draft, kind, body["conductivity"], factor, in_time if is_loaded else "1", index)
        draft.keys["boundary"].append(
            {"name": f"e{index}", "body": body["name"], "on": [edge.number for edge in group], **data}
        )
        draft.features += [kind] * (kind not in draft.features)
    draft.has_meetings = sum("temperature" in entry for entry in draft.keys["boundary"]) > 1
    draft.features += [name for name in (pattern, history) if name != "plain"]


def _history(random, draft, kind):
    """Return a factor from 0 to 1, as a formula or as the rows of a table."""
    end = draft.end
    on, off = (_round(end * share) for share in (random.uniform(0.1, 0.4), random.uniform(0.45, 0.8)))
    if kind == "swinging":
        draft.period = _round(end / random.uniform(2, 8))
        return f"(1 - cos(2 * pi * t / {draft.period})) / 2"
    draft.switches += [on, off] * (kind in ("pulse", "table"))
    rows = [[0, 0], [on, 1], [off, 0.7], [off, 0.2], [end, 0.4]]
    return {"plain": "1", "ramp": f"(1 - exp(-t / {on}))", "pulse": f"({on} < t < {off})", "table": rows}[kind]


def _pattern(random, draft, group, kind, condition):
    """Return a factor from 0 to 1. A fixed temperature gets no jump, around which no accuracy is promised."""
    edge = group[random.integers(len(group))]
    shares = np.array([random.uniform(0.3, 0.7)])
    if kind == "plain":
        return "1"
    if kind == "smooth" or covered(edge, draft.edges, np.linspace(0.05, 0.95, 19)).any():
        return f"(1 + sin({_decades(random, 0.3, 1)} * (x + 0.6 * y))) / 2"
    if edge.circle:
        return "max(nx, 0)" if kind != "narrow" else "exp(-20 * (1 - ny))"
    centre, along = edge.at(shares)[0][0], edge.ends[1] - edge.ends[0]
    width = _round(np.hypot(*along) * 10 ** random.uniform(-2 if kind == "narrow" else -1.3, -0.7))
    distance = f"sqrt((x - {centre[0]})^2 + (y - {centre[1]})^2)"
    if kind == "narrow":
        draft.spots.append((centre, width))
        return f"exp(-({distance} / {width})^2)"
    group[:] = [edge]  # the pattern would reach another edge at a place that the mesher does not know
    draft.spots += [(centre + step * width * along / np.hypot(*along), width) for step in (-1, 0, 1)]
    return (
        f"({distance} < {width})"
        if kind == "patch" and condition != "temperature"
        else f"max(1 - {distance} / {width}, 0)"
    )


def _data(random, draft, kind, conductivity, pattern, history, index):
    def varying(base, height):
        if isinstance(history, list):  # a table cannot vary in space
            return {"table": [[time, base + height * value] for time, value in history]}
        factors = [own for own in (pattern, history) if own != "1"]
        return " * ".join([f"{base} + {height}", *factors]) if factors else base + height

    level = _round(
        random.uniform(200, 900)
        if index % 2 or kind == "radiation" and random.random() < 0.5
        else random.uniform(0, 40)
    )
    if kind == "temperature":
        return {"temperature": varying(20, level)}
    if kind == "flux":
        return {"heat_flux": varying(0, _round(200 * conductivity / max(np.sqrt(draft.end or 1), draft.end)))}
    key, size = (
        ("convection", _round(conductivity * 10 ** random.uniform(-2, 2.5)))
        if kind == "convection"
        else ("emissivity", 0.8)
    )
    if (pattern, history) != ("1", "1") and random.random() < 0.5:
        draft.features.append("correlated")
        return {key: varying(size / 10, 0.9 * size), "ambient": varying(20, level)}
    return {key: size, "ambient": varying(20, level)}


def _add_extra(random, draft, kind):
    bodies = draft.keys["body"]
    body = bodies[random.integers(sum(not body.get("exterior") for body in bodies) or 1)]
    if kind == "none" or body.get("exterior"):
        return
    draft.features.append(kind)
    strength = _round(1000 * min(own["conductivity"] for own in bodies) / max(np.sqrt(draft.end or 1), draft.end))
    hump = f"exp(-((x - {draft.radius + _round(random.uniform(-0.3, 0.3))})^2 + y^2) / {_decades(random, -1.5, -0.7)})"
    if kind == "source":
        body["heat_source"] = strength
    elif kind == "hot core":
        body["heat_source"] = f"{strength} * {hump}"
    elif kind == "start":
        body["initial"] = 300 if len(bodies) > 1 and random.random() < 0.5 else f"20 + 300 * {hump}"
    else:
        conductance = _round(min(own["conductivity"] for own in bodies[:2]) * 10 ** random.uniform(-1, 3))
        draft.keys["contact"] = [{"between": ["b0", "b1"], "conductance": conductance}]
