"""A report as tables, as text and as CSV."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.surface import where

from ..model.answer import Quantities
from ..results.balance import Balance, Hottest
from ..results.stored import Results
from .labels import Units, with_bar
from .spreadsheet import csv_of

_EXTREMES = ("min_temperature", "min_x", "max_temperature", "max_x", "peak_temperature", "peak_time")  # have a table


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
    asked = ["at the points asked for"] * bool(goal.get("points"))
    asked += ["on what is watched"] * bool(goal.get("bodies") or goal.get("entries"))
    scope = f"{' and '.join(asked)}, and maybe less elsewhere" if asked else "everywhere"
    claim = "may be off by" if root.get("stopped") == "check" else "are accurate to"
    error = (
        "have no error estimate"
        if last.error is None
        else f"{claim} about ±{last.error:.2g}{' K' * bool(root.get('degrees'))} {scope}"
    )
    return f"Temperatures {error}: step {last.step}, {last.dofs:,} unknowns, {state}."


def opening_of(results: Results, hottest: Hottest, units: Units) -> str:
    """Return the sentences with which a report opens."""
    doubt = "The run cannot vouch for its result. " * (results.root.get("stopped") == "check")
    return doubt + hottest_of(hottest, units)


def hottest_of(hottest: Hottest, units: Units) -> str:
    """Return the sentences that say how hot the hottest point is, and where and when."""
    place = "far away" if np.isnan(hottest.place).any() else f"at {units.after(where(hottest.place, 5), 'x')}"
    when = "" if hottest.time is None else f", at t = {units.after(f'{hottest.time:.5g}', 'time')}"
    temperature = units.after(with_bar(hottest.temperature, hottest.error), "temperature")
    return f"The hottest point has {temperature}. It is {place} in {hottest.body!r}{when}."


def units_of(results: Results) -> str:
    return (
        "Heat flows count into the body"
        + (", and all heats are per length." if results.model_of().physics.space_dim == 2 else ".")
        + (" A source's heat and power are integrals of the data, and have no error bar.")
    )


def moments_of(balance: Balance, units: Units) -> list[Moment]:
    def tables(kind: str, named: dict[str, Quantities], index: int) -> list[TextTable]:
        names = [name for name in next(iter(named.values()), ()) if not name.endswith(("_error", "_y", "_z"))]
        names = [name for name in names if not all(np.isnan(own[name][index]) for own in named.values())]
        if balance.times == [None]:  # a steady state's peak is its maximum
            names = [name for name in names if not name.startswith("peak")]
        extremes = [name for name in _EXTREMES if name in names]
        return [
            TextTable(
                (kind, *(units.label(own, own.replace("_x", "_at")) for own in shown)),
                [[name, *(_cell(own, quantity, index) for quantity in shown)] for name, own in named.items()],
            )
            for shown in ([name for name in names if name not in extremes], extremes)
            if shown
        ]

    return [
        Moment(
            "steady state" if time is None else f"t = {units.after(f'{time:g}', 'time')}",
            tables("boundary", balance.entries, index) + tables("body", balance.bodies, index),
            "-" if np.isnan(balance.imbalance[index]) else f"{100 * balance.imbalance[index] + 0.0:.2g}%",
        )
        for index, time in enumerate(balance.times)
    ]


def _cell(quantities: Quantities, name: str, index: int) -> str:
    if np.isnan(value := quantities[name][index]):
        return "-"
    if name.endswith("_x"):
        return where(np.array([quantities[key][index] for axis in "xyz" if (key := name[:-1] + axis) in quantities]), 4)
    return with_bar(value, quantities[f"{name}_error"][index] if f"{name}_error" in quantities else np.nan)


def as_lines(table: TextTable) -> str:
    """Return a table with its columns aligned. What a terminal would not print as it is, is escaped."""
    rows = [
        ["".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in cell) for cell in row]
        for row in (table.columns, *table.rows)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def as_text(results: Results, balance: Balance) -> str:
    units = Units.of(results.root)
    assert balance.hottest
    lines = [opening_of(results, balance.hottest, units), accuracy_of(results), results.check_of(), units_of(results)]
    for moment in moments_of(balance, units):
        lines += [
            "",
            moment.title,
            *(as_lines(table) + "\n" for table in moment.tables),
            f"imbalance: {moment.imbalance}",
        ]
    return "\n".join(lines)


def as_csv(balance: Balance) -> str:
    return csv_of(["t", "name", "quantity", "value"], balance.rows())
