"""The paper's sixteen series, run and compared with the published points."""

import csv
import logging
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import dask.config
import numpy as np

from .engine import driver
from .problem.definition import Problem
from .reports.drawing import CURVES, curve, new_figure, saved
from .reports.files import output_folder
from .reports.inspection import as_table
from .run import open_run
from .session import started
from .settings import setting, shipped
from .store import layout
from .store.zarrstore import Store

log = logging.getLogger("heatbem")
StepRows = list[dict[str, Any]]
QUANTITIES = ("eta", "h_h2", "l2_error")
COMPARED_FROM = 1000  # unknowns; the published coarse meshes are not converged in quadrature


class PublishedSeries(NamedTuple):
    problem: str
    p_x: int
    refinement: str

    @property
    def name(self) -> str:
        return f"{self.problem}-px{self.p_x}-{self.refinement}"


def published() -> dict[PublishedSeries, StepRows]:
    table: dict[PublishedSeries, StepRows] = defaultdict(list)
    with shipped("data/published.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            values = {name: float(row[name]) if row[name] else None for name in QUANTITIES}
            table[PublishedSeries(row["problem"], int(row["p_x"]), row["refinement"])].append(
                {"dofs": int(row["dofs"]), **values}
            )
    return table


def ratios(series: PublishedSeries, ours: StepRows, theirs: StepRows, name: str) -> np.ndarray:
    """Return our values over the published ones at the published sizes, with our curve interpolated in log-log."""
    (dofs, values), (their_dofs, their_values) = curve(ours, name), curve(theirs, name)
    compared = (their_dofs >= COMPARED_FROM) & (their_dofs <= dofs.max(initial=0))
    if (series, name) == (PublishedSeries("flux-square", 3, "adaptive"), "h_h2"):
        compared &= their_dofs != 6978  # this one published value falls off its own curve
    if not compared.any():
        return np.empty(0)
    return np.exp(np.interp(np.log(their_dofs[compared]), np.log(dofs), np.log(values))) / their_values[compared]


def fitted_rate(steps: StepRows, name: str) -> float | None:
    """Return the slope in log-log over the last factor of ten in unknowns, or the last two steps."""
    dofs, values = curve(steps, name)
    if len(dofs) < 2:
        return None
    last = dofs >= min(dofs[-1] / 10, dofs[-2])
    return float(np.polyfit(np.log(dofs[last]), np.log(values[last]), 1)[0])


def reproduce_paper(out: Path, max_dofs: int | None, client: Any) -> str:
    output_folder(out)
    table = published()

    def run(series: PublishedSeries) -> StepRows:
        theirs, store = table[series], Store.at(out / f"{series.name}.zarr")
        if theirs[0]["dofs"] > (max_dofs or np.inf):
            return []
        problem = Problem.from_file(shipped(f"data/{series.problem}.toml")).with_options(
            p_t=1,
            p_x=series.p_x,
            theta=1 if series.refinement == "uniform" else 0.5,
            h_h2=True,
            max_dofs=max_dofs or 10**9,
        )
        session = started(problem, store, h_h2_dofs=int(curve(theirs, "h_h2")[0][-1]))
        driver.run(session, client, f"{series.name}: ", enough=theirs[-1]["dofs"])
        return open_run(store.url).steps

    # Two at a time: a small step cannot keep several cores busy. The longest go first.
    # Without a cluster, more parts would then gain nothing.
    parts = setting("parts") or (1 if client is None else None)
    order = sorted(table, key=lambda series: (series.refinement == "uniform", -table[series][-1]["dofs"]))
    with dask.config.set({"heatbem.parts": parts}), ThreadPoolExecutor(2) as pool:
        results = dict(zip(order, pool.map(run, order), strict=True))
    for problem in sorted({series.problem for series in table}):
        log.info("drew %s", saved(_figure(problem, results, table), out / f"{problem}.png"))
    with (out / "results.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["problem", "p_t", "p_x", "refinement", *layout.COLUMNS])
        for series in table:
            writer.writerows(
                [series.problem, 1, *series[1:], *(step[c] for c in layout.COLUMNS)] for step in results[series]
            )
    return _report(results, table)


def _report(results: dict[PublishedSeries, StepRows], table: dict[PublishedSeries, StepRows]) -> str:
    rows = []
    for series, theirs in table.items():
        for name in (name for name in QUANTITIES if theirs[0][name] and results[series]):
            rates = (fitted_rate(steps, name) for steps in (results[series], theirs))
            found = ratios(series, results[series], theirs, name)
            cells = (
                series.name,
                name,
                int(curve(results[series], name)[0][-1]),
                *(rate and f"{rate:.2f}" for rate in rates),
            )
            rows.append((*cells, f"{found.min():.3f} to {found.max():.3f}" if len(found) else None))
    names = ("series", "quantity", "dofs", "rate", "published rate", "deviation")
    note = f"deviation: our value over the published one, at each published size from {COMPARED_FROM:,} unknowns"
    return f"{as_table([dict(zip(names, row, strict=True)) for row in rows], names)}\n{note}"


def _figure(problem: str, results: dict[PublishedSeries, StepRows], table: dict[PublishedSeries, StepRows]) -> Any:
    figure = new_figure(10, 4.8)
    for axes, p_x in zip(figure.subplots(1, 2, sharey=True), (1, 3), strict=True):
        for refinement, line, marker in (("adaptive", "-", "o"), ("uniform", "--", "s")):
            series = PublishedSeries(problem, p_x, refinement)
            for name in (name for name in QUANTITIES if table[series][0][name]):
                label, colour = CURVES[name]
                axes.loglog(*curve(results[series], name), line, color=colour, label=f"{label}, {refinement}")
                axes.loglog(*curve(table[series], name), marker, color=colour, markersize=4, markerfacecolor="none")
        axes.set(xlabel="unknowns", title=f"p_t = 1, p_x = {p_x}")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize=8)
    figure.suptitle(f"{problem}: heatbem (lines) and the published points (markers)")
    return figure
