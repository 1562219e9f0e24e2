"""What a drawn problem gets from the seed 1000 on: starts from a state, long tables, and loads stated as powers."""

import copy

import numpy as np
import shapely

from .shapes import covered, edges_of, outlines_of

FIRST_SEED = 1000
_ROWS = 60


def is_linear(draft):
    """Return whether its coefficients are constant in time, and it is a bounded transient with a tie."""
    is_tied = any("temperature" in entry or "convection" in entry for entry in draft.keys["boundary"])
    is_bounded = not any(body.get("exterior") for body in draft.keys["body"])
    return draft.end and is_tied and is_bounded and not {"radiation", "correlated", "start"} & set(draft.features)


def add_history(random, draft):
    """Give it a start from a state, a long table on one entry, or both."""
    past = str(random.choice(["steady", "periodic", "none"]))
    if past != "none":
        draft.keys["initial"] = past
        draft.features.append(f"{past} start")
    if past == "none" or random.random() < 0.3:
        entry = draft.keys["boundary"][-1]
        key = next(key for key in ("heat_flux", "ambient", "temperature") if key in entry)
        height = 200 * draft.keys["body"][0]["conductivity"] / max(np.sqrt(draft.end), draft.end)
        values = (height if key == "heat_flux" else 200) * random.random(_ROWS).round(3)
        draft.kinks = np.linspace(0, draft.end, _ROWS).tolist()
        entry[key] = {"table": np.column_stack([draft.kinks, values]).tolist()}
        draft.features.append("long table")


def with_powers(trial):
    """State each flux and source that is uniform as a total power."""
    keys, edges = copy.deepcopy(trial.keys), [edge for body in trial.keys["body"] for edge in edges_of(body)]
    for body in (body for body in keys["body"] if isinstance(body.get("heat_source"), float)):
        outer, *holes = map(_area, outlines_of(body))
        body["power"] = body.pop("heat_source") * (outer - sum(holes))
    for entry in keys["boundary"]:
        mine = [edge for edge in edges if edge.body == entry["body"] and edge.number in entry["on"]]
        if any(covered(edge, edges, np.linspace(0.01, 0.99, 50)).any() for edge in mine):
            continue
        length = sum(
            2 * np.pi * own.circle["radius"] if own.circle else np.hypot(*np.diff(own.ends.T)[:, 0]) for own in mine
        )
        if isinstance(flux := entry.get("heat_flux"), dict):
            entry["power"] = entry.pop("heat_flux") | {"scale": length}
        elif isinstance(flux, float):
            entry["power"] = entry.pop("heat_flux") * length
    has_power = any("power" in own for own in keys["body"] + keys["boundary"])
    return trial._replace(features=trial.features + ["power"] * has_power, keys=keys)


def _area(outline):
    return np.pi * outline["radius"] ** 2 if isinstance(outline, dict) else shapely.Polygon(outline).area
