"""One problem for every combination of its parameters' values. Each run has a store of its own."""

import hashlib
import itertools
import logging
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

from . import session
from .cluster.executors import InProcess, OnCluster, executor_for
from .engine import driver
from .errors import HeatbemError, Held, InputError, SweepFailed
from .problem.definition import Problem
from .progress import Event, Progress
from .reports.spreadsheet import csv_of
from .results.stored import Results
from .store.zarrstore import Store

log = logging.getLogger("heatbem")
MAX_RUNS, TABLE = 10_000, "table.csv"
_COLUMNS = ("store", "stopped", "error", "steps", "dofs", "warnings", "failure")
_PATIENCE = 30.0  # seconds: a run that an earlier sweep left on a worker ends with its step
Row = dict[str, Any]


class _Case(NamedTuple):
    values: dict[str, float]
    store: Store
    problem: Problem


def sweep_rows(problem: Problem, values: Mapping[str, Iterable[Any]], out: Store, client: Any) -> list[Row]:
    """Run a sweep and return its rows, which are also written to the table in `out`."""
    combinations = _combinations(problem, values)
    if out.exists("") or out.is_local and os.path.isfile(out.url):
        raise InputError(f"{out.url} is a store or a file; a sweep needs a folder for its stores")
    rows, cases = [own | dict.fromkeys(_COLUMNS) for own in combinations], dict[int, _Case]()
    with Progress("reading the problems"):
        for index, own in enumerate(combinations):
            rows[index]["store"] = name = _store_name(own)
            try:
                cases[index] = _Case(own, Store.at(out / name), problem.with_parameters(**own))
            except InputError as error:
                rows[index]["failure"] = str(error)
                _announce(rows[index])
    with executor_for(client) as executor, Progress(f"{len(rows)} runs", len(cases)) as progress:
        for index, found in _solved(cases, executor):
            rows[index] |= found
            progress.note(Event(finished=True))
            _announce(rows[index])
    columns = list(dict.fromkeys(name for row in rows for name in row))
    rows = [dict.fromkeys(columns) | row for row in rows]
    out.put(TABLE, csv_of(columns, rows).encode())
    return rows


def _announce(row: Row) -> None:
    """Log how a run ended. What it says on a worker does not reach the driver's log."""
    if row["failure"]:
        log.warning("%s: failed: %s", row["store"], row["failure"])
        return
    error = "" if row["error"] is None else f"; estimated error ±{row['error']:.2g}"
    log.info("%s: stopped by %s%s", row["store"], row["stopped"], error)
    if row["warnings"]:
        log.warning("%s: warning: %s", row["store"], row["warnings"])


def _combinations(problem: Problem, values: Mapping[str, Iterable[Any]]) -> list[dict[str, float]]:
    if not isinstance(values, Mapping) or not values:
        raise InputError("a sweep needs values for at least one parameter, such as --set power=1e5,2e5")
    axes: dict[str, list[float]] = {}
    for name, given in values.items():
        listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if (key := str(name).strip().lower()) in (*axes, *_COLUMNS) or not listed:
            raise InputError(f"the parameter {name!r} has no values, is given twice, or has a column's name")
        if len(listed) * math.prod(map(len, axes.values())) > MAX_RUNS:
            raise InputError(f"the sweep has more than {MAX_RUNS:,} runs, which is the limit")
        axes[key] = list(dict.fromkeys(problem._parameters_with({name: value})[key] for value in listed))
    return [dict(zip(axes, own, strict=True)) for own in itertools.product(*axes.values())]


def _store_name(values: dict[str, float]) -> str:
    """Name a run's store by its values alone, so that a sweep may be given more of them later."""
    name = "_".join(f"{name}={value!r}".removesuffix(".0") for name, value in sorted(values.items()))
    return f"{name if len(name) < 150 else hashlib.sha256(name.encode()).hexdigest()[:24]}.zarr"


def _solved(cases: dict[int, _Case], executor: InProcess | OnCluster) -> Iterator[tuple[int, Row]]:
    """Yield the cases' rows as they end.

    Many runs take a worker's thread each, which spares their steps the scheduler. A few share all workers.
    """
    if isinstance(executor, InProcess):
        yield from ((index, _row(case, None)) for index, case in cases.items())
    elif len(cases) >= executor.threads():
        for index, found in executor.each(_row, cases):
            found = found if isinstance(found, dict) else {"failure": str(found)}
            if "failure" not in found and not cases[index].store.exists(""):
                found["failure"] = "its store is on a disk of the worker's own; use a shared file system or S3"
            yield index, found
    else:
        with ThreadPoolExecutor(max(len(cases), 1)) as pool:
            futures = {pool.submit(_row, case, executor.client): index for index, case in cases.items()}
            yield from ((futures[future], future.result()) for future in as_completed(futures))


def _row(case: _Case, client: Any) -> Row:
    deadline, label = time.monotonic() + _PATIENCE, f"{case.store.url.rpartition('/')[2].removesuffix('.zarr')}: "
    while True:
        try:
            driver.run(session.started(case.problem, case.store), client, label)
            results = Results(case.store, case.problem)
            last, rows = results.figures(), results.field().balance(None, case.problem._stop.watch or ()).rows()
        except Held as error:
            if time.monotonic() < deadline:
                time.sleep(1)
                continue
            return {"failure": str(error)}
        except (HeatbemError, MemoryError) as error:
            return {"failure": str(error) or "out of memory"}
        found = {"stopped": results.root["stopped"], "error": last.error, "steps": last.step + 1, "dofs": last.dofs}
        found["warnings"] = "; ".join(results.warnings) or None
        return found | {f"{row['name']}.{row['quantity']}": row["value"] for row in rows}


def require_success(rows: list[Row]) -> None:
    if failed := [row for row in rows if row["failure"]]:
        raise SweepFailed(f"{len(failed)} of {len(rows)} runs failed; the table's column `failure` says why")
