"""A report as tables, as text and as CSV."""

from typing import NamedTuple

import numpy as np

from ..model.answer import Quantities
from ..results.balance import Balance
from ..results.stored import Results
from .inspection import as_table
from .spreadsheet import csv_of


class TextTable(NamedTuple):
    columns: tuple[str, ...]
    rows: list[list[str]]


class Moment(NamedTuple):
    """The report at one time."""

    title: str
    tables: list[TextTable]
    imbalance: str


def accuracy_of(results: Results) -> str:
    last, root = results.figures(), results.root
    state = f"stopped by {root['stopped']}" if root.get("stopped") else "not finished"
    goal = [goal for goal in root.get("goals", [{"step": 0}]) if goal["step"] <= last.step][-1]
    where = "at the points asked for, and maybe less elsewhere" if goal.get("points") else "everywhere"
    is_doubted = root.get("stopped") == "check"
    claim = "may be off by" if is_doubted else "are accurate to"
    error = "have no error estimate" if last.error is None else f"{claim} about ±{last.error:.2g} {where}"
    doubt = "The run cannot vouch for its result. " * is_doubted
    return f"{doubt}Temperatures {error}: step {last.step}, {last.dofs:,} unknowns, {state}."


def units_of(results: Results) -> str:
    return (
        "Heat flows count into the body"
        + (", and all heats are per length." if results.dimension == 2 else ".")
        + (" A source's heat and power are integrals of the data, and have no error bar.")
    )


def moments_of(balance: Balance) -> list[Moment]:
    def table(kind: str, named: dict[str, Quantities], index: int) -> TextTable:
        shown = [
            q
            for q in next(iter(named.values()))
            if not q.endswith("_error") and not all(np.isnan(own[q][index]) for own in named.values())
        ]
        return TextTable(
            (kind, *shown), [[name, *(_cell(own, q, index) for q in shown)] for name, own in named.items()]
        )

    return [
        Moment(
            "steady state" if time is None else f"t = {time:g}",
            [
                table(kind, named, index)
                for kind, named in (("boundary", balance.entries), ("body", balance.bodies))
                if named
            ],
            "-" if np.isnan(balance.imbalance[index]) else f"{100 * balance.imbalance[index] + 0.0:.2g}%",
        )
        for index, time in enumerate(balance.times)
    ]


def _cell(quantities: Quantities, name: str, index: int) -> str:
    if np.isnan(value := quantities[name][index]):
        return "-"
    errors = quantities.get(f"{name}_error")
    return f"{value + 0.0:.6g}" + ("" if errors is None else f" ± {errors[index]:.2g}")


def as_text(results: Results, balance: Balance) -> str:
    lines = [accuracy_of(results), results.check_of(), units_of(results)]
    for moment in moments_of(balance):
        lines += ["", moment.title]
        for columns, rows in moment.tables:
            printable = [
                ["".join(c if c.isprintable() else repr(c)[1:-1] for c in cell) for cell in row] for row in rows
            ]
            lines += [as_table([dict(zip(columns, row, strict=True)) for row in printable], columns), ""]
        lines.append(f"imbalance: {moment.imbalance}")
    return "\n".join(lines)


def as_csv(balance: Balance) -> str:
    return csv_of(["t", "name", "quantity", "value"], balance.rows())
