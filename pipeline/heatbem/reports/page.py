"""A report as one HTML file, which needs no network."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..errors import InputError
from ..problem.conditions import Condition
from ..problem.physics import Physics
from ..results.balance import Balance, balance
from ..results.stored import Results
from ..settings import VERSION
from . import charts
from .drawing import output_folder
from .summary import TextTable, accuracy_of, moments_of, units_of

_EVEN_TIMES, _MOST_BREAKS = 80, 60


def write_page(results: Results, found: Balance, out: Path) -> Path:
    if out.is_dir():
        raise InputError(f"--html needs the name of a file, and {out} is a folder")
    output_folder(out.parent)
    field = results.field()
    model, breaks = field.model, field.answer.breaks
    breaks = breaks[: _MOST_BREAKS * (len(breaks) + 2 <= _MOST_BREAKS)] * model.time_unit
    evenly = model.span * np.append(np.geomspace(1e-3, 1 / _EVEN_TIMES, 8), np.linspace(0, 1, _EVEN_TIMES + 1)[2:])
    moments = np.union1d(evenly, np.outer(breaks, [1, 1 + 1e-3]).clip(max=model.span))
    history = None if results.steady else balance(field.answer, moments, with_bars=False)
    asked = [time for time in found.times if time is not None][:10]
    frames = np.union1d(model.span * np.array([0.01, 0.03, *np.arange(1, 11) / 10]), [*breaks[:4], *asked])

    def embedded(figure: Any, name: str, library: bool) -> str:
        config = {"displaylogo": False, "responsive": True, "showSendToCloud": False}
        return str(figure.to_html(config, auto_play=False, include_plotlyjs=library, full_html=False, div_id=name))

    template = jinja2.Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    page = template.render(
        title=Path(results.store.url).stem,
        accuracy=accuracy_of(results),
        check=results.check_of(),
        warnings=results.warnings,
        temperature=embedded(charts.temperature(field, frames), "temperature", True),
        units=units_of(results),
        moments=moments_of(found),
        notes=found.notes,
        histories=history and embedded(charts.histories(history), "histories", False),
        span=f"{model.physics.dim}D, " + ("steady." if results.steady else f"from t = 0 to {model.span:g}."),
        problem=_problem(model.physics),
        version=VERSION,
    )
    out.write_text(page, "utf-8", "backslashreplace")
    return out


def _problem(physics: Physics) -> list[TextTable]:
    def names(entry: Condition) -> str:
        return ", ".join(physics.bodies[body].name for body in np.unique(physics.geometry.body[entry.facets]))

    bodies = []
    for index, (body, member) in enumerate(zip(physics.bodies, physics.geometry.members, strict=True)):
        extent = " × ".join(f"{width:.4g}" for width in np.ptp(physics.geometry.surface_of(index).vertices, axis=0))
        lasting = ["-", "-"] if physics.steady else [f"{body.conductivity / body.diffusivity:.6g}", body.initial.text]
        source = body.source.text if body.source else "-"
        bodies.append([body.name, "outside " * member.exterior + extent, f"{body.conductivity:.6g}", *lasting, source])
    entries = [
        [entry.name, names(entry), ", ".join(f"{key} = {datum.text}" for key, datum in entry.data.items())]
        for entry in physics.boundary
    ]
    tables = (
        TextTable(("body", "extent", "conductivity", "heat capacity per volume", "initial", "heat source"), bodies),
        TextTable(("boundary", "on", "condition"), entries),
        TextTable(
            ("contact between", "conductance"), [[names(own), own.data["convection"].text] for own in physics.contacts]
        ),
    )
    return [table for table in tables if table.rows]
