"""Results of earlier releases that may be wrong although their runs met the tolerance."""

import re
from typing import Any

import numpy as np

from ..errors import Damaged
from ..store.zarrstore import Store

FIRST_CHECKED_FORMAT = 5
_IN_SPACE, _ANYHOW = r"n?[xyz]", r"t|n?[xyz]"


def warning_for(store: Store, root: dict[str, Any]) -> list[str]:
    """Return the warning for an earlier release's store whose last step has had no check, if its problem is at risk."""
    if not (risks := _risks(store, root)):
        return []
    return [
        f"an earlier release computed this result, and may be off by more than its error bar on a problem with "
        f"{' or '.join(risks)}. `heatbem resume` checks it, and refines if need be"
    ]


def _risks(store: Store, root: dict[str, Any]) -> list[str]:
    problem = root["problem"]
    entries = problem["boundary"] + problem.get("contact", [])
    is_round = any(re.search("radius", str(body["geometry"])) for body in problem.get("body", [problem]))
    risks = {
        "a closed surface of fixed temperature beside a free one": _has_both_kinds(store, problem),
        "a convection, conductance or emissivity that varies, or radiation to an ambient that does": any(
            _varies(entry.get(key), _ANYHOW)
            for entry in entries
            for key in ("convection", "emissivity", *["ambient"] * ("emissivity" in entry))
        ),
        "radiation in time": problem["end_time"] != "steady" and any("emissivity" in entry for entry in entries),
        "data that vary on a round shape": is_round
        and any(_varies(value, _IN_SPACE) for entry in entries for key, value in entry.items() if key != "on"),
        "a start that varies within a round shape": is_round
        and any(_varies(body.get("initial"), _IN_SPACE) for body in problem.get("body", [problem])),
        "a round shape in an assembly": is_round and len(problem.get("body", [])) > 1,
        "a stand-in for a mesh": root["method"].get("simplify", False),
    }
    return [name for name, applies in risks.items() if applies]


def _varies(datum: Any, names: str) -> bool:
    """Return whether a recorded datum may depend on one of the variables that the pattern `names` matches."""
    if isinstance(datum, dict):
        return "callable" in datum or bool(re.fullmatch(names, "t"))
    return isinstance(datum, str) and bool(re.search(rf"(?<![\w.])({names})\b", datum, re.IGNORECASE))


def _has_both_kinds(store: Store, problem: dict[str, Any]) -> bool:
    """Return whether a body has a closed surface that is wholly of fixed temperature, and one that has none."""
    if not (held := [index for index, entry in enumerate(problem["boundary"]) if "temperature" in entry]):
        return False
    from heatbem_kernels.geometry.media import closed_surfaces

    try:
        arrays = store.read("problem")
    except Damaged:  # whatever needs the shape will say so
        return False
    body = arrays.get("body", 0 * arrays["facet"])
    surface = closed_surfaces(arrays["simplices"], body)
    shares = (np.bincount(surface, np.isin(arrays["boundary_entry"], held)) / np.bincount(surface))[surface]
    return bool(np.intersect1d(body[shares == 1], body[shares == 0]).size)
