"""What a drawn problem gets from the seed 2000 on: an axis, tensors, and data that depend on the temperature."""

import copy
from typing import NamedTuple

import ngsolve
import numpy as np

from . import engineering
from .drawing import drawn

FIRST_SEED = 2000
_FEATURES = ("revolve", "tensor", "law", "k(U)", "feedback")


class Curve(NamedTuple):
    """A conductivity that grows or falls to both sides of its `middle`. Its integral has an inverse in closed form."""

    middle: float
    width: float
    grows: bool

    @property
    def text(self):
        scaled = f"(temperature - {self.middle}) / {self.width}"
        return f"cosh({scaled})" if self.grows else f"1 / sqrt(1 + ({scaled})^2)"

    def integral(self, temperature):
        return self.width * (ngsolve.sinh if self.grows else _asinh)((temperature - self.middle) / self.width)

    def temperature(self, integral):
        return self.middle + self.width * (_asinh if self.grows else ngsolve.sinh)(integral / self.width)


def _asinh(value):
    return ngsolve.log(value + ngsolve.sqrt(1 + value * value))


def drawn_with_materials(random, kinds, is_plain=False):
    """Draw a problem with one to three of the features. One that `is_plain` is for 3D, and has no axis."""
    chosen = random.choice(_FEATURES[is_plain:], random.choice([1, 1, 2, 3]), replace=False)
    draft = drawn(random, str(random.choice(kinds)), is_plain, "revolve" in chosen)
    for name, add in {"tensor": _add_tensors, "k(U)": _add_curves, "feedback": _add_power, "law": _add_laws}.items():
        if name in chosen:
            add(random, draft)
    if set(chosen) <= {"revolve", "tensor"} and engineering.is_linear(draft) and random.random() < 0.3:
        engineering.add_history(random, draft)
    return draft


def _some(random, items):
    return [items[index] for index in random.permutation(len(items))[: random.integers(1, 3)]]


def _add_tensors(random, draft):
    for body in _some(random, draft.keys["body"]):
        ratio = float(
            random.choice([2, 5, 20, 60, 60 if draft.end else 1000])
        )  # in time, the finite elements are too dear
        angle = random.integers(2) * np.pi / 2 if draft.radius or random.random() < 0.4 else random.uniform(0, np.pi)
        along = np.array([np.cos(angle), np.sin(angle)]).round(14)
        draft.tensors[body["name"]] = (np.eye(2) + (ratio - 1) * np.outer(along, along)) / np.sqrt(ratio)
        draft.features.append(f"tensor {ratio:g}")


def _add_curves(random, draft):
    for body in _some(random, [body for body in draft.keys["body"] if body["name"] not in draft.tensors]):
        curve = Curve(round(random.uniform(-300, 300)), round(random.uniform(400, 900)), random.random() < 0.6)
        draft.curves[body["name"]] = curve
        draft.features.append("k(U)")


def _mild(random):
    """Return a factor that changes so slowly with the temperature that a steady state is unique."""
    return f"(1 + {random.choice([-0.5, 0.5])} * tanh((temperature - {random.integers(500)}) / 600))"


def _add_power(random, draft):
    bodies = [body for body in draft.keys["body"] if not body.get("exterior") and "heat_source" not in body]
    entries = [entry for entry in draft.keys["boundary"] if isinstance(entry.get("heat_flux"), float)]
    least = min(body["conductivity"] for body in draft.keys["body"])
    for own in _some(random, bodies + entries):
        strength = own.pop("heat_flux", 100 * least / max(np.sqrt(draft.end or 1), draft.end))
        own["power"] = f"{strength * (2 * np.pi * draft.radius or 1):.4g} * {_mild(random)}"
        draft.features.append("feedback")


def _add_laws(random, draft):
    keys = ("convection", "emissivity", "heat_flux", "conductance")
    data = [(own, key) for own in draft.keys["boundary"] + draft.keys.get("contact", []) for key in keys if key in own]
    for own, key in _some(random, [(own, key) for own, key in data if not isinstance(own[key], dict)]):
        factor = _mild(random) + " / 1.5" * (key == "emissivity")
        if key == "convection" and draft.end and random.random() < 0.5:
            factor = f"(1 + 3 * exp(-((temperature - {random.integers(50, 400)}) / 120)^2))"
            draft.features.append("boiling")
        elif key == "convection" and random.random() < 0.5 and isinstance(own[key], float):
            rows = np.column_stack([[-300, 100, 300, 800, 1e7], own[key] * np.array([1, 1, 1.1, 1.6, 1.6])])
            own[key], factor = {"table": rows.tolist(), "of": "temperature"}, None
        own[key] = f"({own[key]}) * {factor}" if factor else own[key]
        draft.features.append(f"{key}(U)")


def stated(trial, draft):
    """Return the trial with the keys that say what the draft holds beside its own."""
    keys = copy.deepcopy(trial.keys)
    for body in keys["body"]:
        body |= {"revolve": True} if draft.radius else {}
        if body["name"] in draft.tensors:
            body |= {"density": body["conductivity"] / body.pop("diffusivity"), "specific_heat": 1.0}
            body["conductivity"] = (body["conductivity"] * draft.tensors[body["name"]]).tolist()
        if body["name"] in draft.curves:
            body["conductivity"] = f"{body['conductivity']} * {draft.curves[body['name']].text}"
    return trial._replace(keys=keys)
