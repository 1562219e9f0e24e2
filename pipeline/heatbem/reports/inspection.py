"""What `heatbem inspect` prints."""

from collections import defaultdict
from dataclasses import asdict
from itertools import groupby
from typing import Any

import numpy as np

from ..errors import Damaged, InputError
from ..results.stored import Results
from ..store import layout
from ..store.figures import Figures
from ..store.zarrstore import Store

_KINDS = ("mesh", "flux", "blocks", "rhs", "solution", "estimates", "indicators", "marked")
_KINDS_BY_FREQUENCY = ("mesh", "loads", "blocks", "sources", "frequencies", "solution", "indicators", "marked")
_IN_PARTS = ("flux", "blocks", "rhs", "estimates", "frequencies")
_MOST_LISTED = 8  # parts in a row that are alike


def as_rows(steps: list[Figures]) -> list[dict[str, Any]]:
    """Return the figures that are public."""
    names = (*layout.COLUMNS, "change", "iterations", "residual", "error", "check")
    return [{name: getattr(figures, name) for name in names} for figures in steps]


def as_csv(steps: list[Figures]) -> str:
    rows = [",".join("" if row[name] is None else repr(row[name]) for name in layout.COLUMNS) for row in as_rows(steps)]
    return "\n".join([",".join(layout.COLUMNS), *rows])


def as_table(rows: list[dict[str, Any]], names: tuple[str, ...]) -> str:
    def cell(name: str, value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.2f}" if name == "seconds" else f"{value:.3e}"
        return "-" if value is None else str(value)

    table = [list(names), *([cell(name, row[name]) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(text.rjust(width) for text, width in zip(row, widths, strict=True)) for row in table)


def summary(results: Results) -> dict[str, Any]:
    root, names = results.root, ("format_version", "package_version", "problem", "method", "stop", "stopped")
    return {**{name: root.get(name) for name in names}, "steps": as_rows(results.steps), "warnings": results.warnings}


def overview(results: Results) -> str:
    root, steps = results.root, as_rows(results.steps)
    method, problem = root["method"], root["problem"]
    state = f"stopped by {root['stopped']}" if root.get("stopped") else "running or interrupted"
    span = "steady" if results.steady else f"end_time {problem['end_time']:g}"
    how = f"by frequency, p_x {method['p_x']}"
    if method.get("solver") != "frequency":
        how = f"{method['formulation']}, {method.get('refinement', 'parabolic')}, "
        how += f"p_t {method['p_t']}, p_x {method['p_x']}, theta {method['theta']:g}"
    head = f"{problem['geometry']['dimension']}D, {span}, {how}; {state}"
    table = as_table(steps, (*layout.COLUMNS[:-1], "iterations", "residual", "seconds"))
    check = [results.check_of()] if steps and steps[-1]["check"] is not None else []
    return "\n".join([head, table, *check, *(f"warning: {text}" for text in results.warnings)])


def explain(store: Store, step: int) -> dict[str, Any]:
    base, started = layout.step_path(step), layout.started_steps(store)
    if step not in started:
        raise InputError(
            f"{store.url} has no step {step}; it has " + (f"steps 0 to {started[-1]}" if started else "none yet")
        )
    figures = layout.summary(store, step)
    is_checked = figures and figures.check is not None or store.names(f"{base}/check")
    kinds: tuple[str, ...] = _KINDS
    if layout.read_root(store)["method"].get("solver") == "frequency":
        kinds = tuple(kind for kind in _KINDS_BY_FREQUENCY if kind != "sources" or store.names(f"{base}/sources"))
        kinds += ("impedances",) * ("impedances" in layout.read_root(store)["problem"])
    kinds += ("feedback",) * store.exists(f"{layout.step_path(0)}/feedback")
    outputs = _outputs(store, base, kinds + ("check",) * bool(is_checked), bool(figures))
    outputs += _outputs(store, f"{base}/h_h2", _KINDS[:5], bool(figures)) if store.exists(f"{base}/h_h2") else []
    seconds: dict[str, float] = defaultdict(float)
    for output in outputs:
        seconds[output["name"].split("/")[0]] += output["seconds"] or 0.0
    report: dict[str, Any] = {
        "step": step,
        "finished": bool(figures),
        "figures": figures and asdict(figures),
        "mesh": None,
    }
    report |= {"outputs": outputs, "task_seconds": dict(seconds), "largest_indicators": []}
    report["check"] = None
    done = {output["name"] for output in outputs if output["state"] == "done"}
    if "mesh" not in done:
        return report
    mesh, size = store.read(f"{base}/mesh", "time", "corners"), store.attributes(f"{base}/mesh")
    diameters = np.linalg.norm(mesh["corners"] - np.roll(mesh["corners"], 1, axis=1), axis=2).max(axis=1)
    spans = {"h_x": diameters, "h_t": np.diff(mesh["time"])}
    report["mesh"] = {name: size[name] for name in ("elements", "dofs", "parts")}
    report["mesh"] |= {name: [float(values.min()), float(values.max())] for name, values in spans.items()}
    if "check" in done:
        found = store.attributes(f"{base}/check")
        report["check"] = {name: found[name] for name in ("check", "error", "cause", "overruled")}
    if "indicators" in done:
        indicators = store.read(f"{base}/indicators", "eta", "oscillation")
        for element in np.argsort(-np.hypot(*indicators.values()), kind="stable")[:5].tolist():
            place = {
                "time": mesh["time"][element].tolist(),
                "centre": mesh["corners"][element].mean(axis=0).tolist(),
            }
            values = {name: float(values[element]) for name, values in indicators.items()}
            report["largest_indicators"].append({"element": element, **values, **place})
    return report


def _outputs(store: Store, base: str, kinds: tuple[str, ...], finished: bool) -> list[dict[str, Any]]:
    try:
        mesh = store.attributes(f"{base}/mesh")
    except Damaged:
        mesh = {"parts": 0, "frequencies": []}
    outputs = []
    for kind in kinds:
        parts = len(mesh[kind]) if kind == "frequencies" else mesh["parts"]
        for path in layout.part_paths(base, kind, parts) if kind in _IN_PARTS else [f"{base}/{kind}"]:
            if store.exists(path):
                state = "damaged" if store.damage(path) else "done"
            else:
                state = "to do" if not finished else "dropped" if kind == "blocks" else "missing"
            seconds = store.attributes(path)["seconds"] if state == "done" else None
            outputs.append(
                {"name": path.split("/", 2)[2], "state": state, "bytes": store.size(path), "seconds": seconds}
            )
    return outputs


def _joined(outputs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the outputs with one row for many parts that follow each other in the same state."""

    def kind_and_state(output: dict[str, Any]) -> tuple[str, str]:
        return output["name"].rstrip("0123456789"), output["state"]

    rows = []
    for (kind, state), group in groupby(outputs, kind_and_state):
        if len(alike := list(group)) > _MOST_LISTED:
            name = f"{alike[0]['name']}-{alike[-1]['name'].removeprefix(kind)}"
            seconds = sum(own["seconds"] for own in alike) if state == "done" else None
            alike = [{"name": name, "state": state, "bytes": sum(own["bytes"] for own in alike), "seconds": seconds}]
        rows += alike
    return rows


def as_text(report: dict[str, Any]) -> str:
    def numbers(values: list[float], separator: str) -> str:
        return separator.join(f"{value:.4g}" for value in values)

    lines = [f"step {report['step']}: {'finished' if report['finished'] else 'not finished'}"]
    if figures := report["figures"]:
        lines.append(as_table([figures], (*layout.COLUMNS[1:], "iterations", "residual")))
    if mesh := report["mesh"]:
        lines.append(
            f"\nmesh: {mesh['elements']} elements, {mesh['dofs']} unknowns, {mesh['parts']} part(s); "
            f"h_x from {numbers(mesh['h_x'], ' to ')}, h_t from {numbers(mesh['h_t'], ' to ')}"
        )
    if found := report["check"]:
        verdict = "overrules the estimate" if found["overruled"] else f"leaves an error bar of ±{found['error']:.2g}"
        lines.append(f"\nindependent check: it finds {found['check']:.2g}, and {verdict}; mainly, {found['cause']}")
    lines += ["\noutputs:", as_table(_joined(report["outputs"]), ("name", "state", "bytes", "seconds"))]
    if largest := report["largest_indicators"]:
        rows = [
            row | {"time": numbers(row["time"], " to "), "centre": f"({numbers(row['centre'], ', ')})"}
            for row in largest
        ]
        lines += [
            "\nlargest indicators:",
            as_table(rows, ("element", "eta", "oscillation", "time", "centre")),
        ]
    spent = sorted(report["task_seconds"].items(), key=lambda item: -item[1])
    lines.append("\ntime in tasks: " + ", ".join(f"{name} {seconds:.2f} s" for name, seconds in spent))
    return "\n".join(lines)
