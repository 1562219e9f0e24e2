"""A report as one HTML file, which needs no network."""

from itertools import starmap
from pathlib import Path

import jinja2
import numpy as np

from ..problem.conditions import Condition
from ..problem.data import Datum
from ..problem.physics import Physics
from ..results.balance import Balance, balance
from ..results.stored import Results
from ..settings import VERSION
from . import charts
from .files import output_file
from .histories import Histories
from .labels import Units
from .summary import TextTable, accuracy_of, moments_of, opening_of, units_of

_EVEN_TIMES, _MOST_BREAKS = 80, 60


def write_page(results: Results, found: Balance, out: Path) -> Path:
    output_file("--html", out)
    field, hottest, units = results.field(), found.hottest, Units.of(results.root)
    assert hottest
    model, breaks, curves = field.model, field.answer.breaks, None
    breaks = breaks[: _MOST_BREAKS * (len(breaks) + 2 <= _MOST_BREAKS)] * model.time_unit
    if not results.steady:
        shown = Histories.of(results, field, hottest, {})
        early = np.geomspace(shown.times[1], model.span / _EVEN_TIMES, 24 if shown.is_logarithmic else 8)
        evenly = np.concatenate([early, np.linspace(0, model.span, _EVEN_TIMES + 1)[2:], [hottest.time or model.span]])
        moments = np.union1d(evenly, np.outer(breaks, [1, 1 + 1e-3]).clip(max=model.span))
        curves = charts.histories(shown, balance(field.answer, moments, with_bars=False), units)
    asked = [time for time in found.times if time is not None][:10]
    frames = np.union1d(
        model.span * np.array([0.01, 0.03, *np.arange(1, 11) / 10]), [*breaks[:4], *asked, hottest.time or 0]
    )

    frames = frames[np.diff(frames, append=np.inf) > 1e-9 * frames]

    template = jinja2.Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    page = template.render(
        title=Path(results.store.url).stem,
        hottest=opening_of(results, hottest, units),
        accuracy=accuracy_of(results),
        check=results.check_of(),
        warnings=results.warnings,
        temperature=charts.embedded(charts.temperature(field, frames, hottest, units), "temperature", True),
        units=units_of(results),
        moments=moments_of(found, units),
        notes=found.notes,
        histories=curves and charts.embedded(curves, "histories", False),
        span=f"{model.physics.kind}, "
        + ("steady." if results.steady else f"from t = 0 to {units.after(f'{model.span:g}', 'time')}."),
        problem=_problem(model.physics, units),
        version=VERSION,
    )
    out.write_text(page, "utf-8", "backslashreplace")
    return out


def _problem(physics: Physics, units: Units) -> list[TextTable]:
    def names(entry: Condition) -> str:
        return ", ".join(physics.bodies[body].name for body in np.unique(physics.geometry.body[entry.facets]))

    def stated(key: str, datum: Datum) -> str:
        key = datum.key(key)
        return f"{key} = {datum.text if datum.variables else units.after(datum.text, key)}"

    bodies = []
    for index, (body, member) in enumerate(zip(physics.bodies, physics.geometry.members, strict=True)):
        extent = " × ".join(f"{width:.4g}" for width in np.ptp(physics.geometry.surface_of(index).vertices, axis=0))
        law = body.conductivity_law
        lasting = (
            ["-", "-"]
            if physics.steady
            else [
                f"{body.conductivity / body.diffusivity:.6g}" if not law else f"conductivity / {body.diffusivity:.6g}",
                physics.past or body.initial.text,
            ]
        )
        source = stated("heat_source", body.source) if body.source else "-"
        bodies.append([body.name, "outside " * member.exterior + extent, body.conductivity_text, *lasting, source])
    entries = [[entry.name, names(entry), ", ".join(starmap(stated, entry.data.items()))] for entry in physics.boundary]
    columns = units.label("extent"), units.label("conductivity"), units.label("capacity", "heat capacity per volume")
    tables = (
        TextTable(("body", *columns, units.label("initial"), "source"), bodies),
        TextTable(("boundary", "on", "condition"), entries),
        TextTable(
            ("contact between", units.label("conductance")),
            [[names(own), own.data["convection"].text] for own in physics.contacts],
        ),
    )
    return [table for table in tables if table.rows]
