"""What each command does. Each imports only what it needs: start-up time counts."""

import json
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from .errors import InputError
from .progress import Progress

_METHOD = ("solver", "p_t", "p_x", "theta", "formulation", "h_h2", "digits", "refinement")
_STOP = ("tolerance", "max_dofs", "max_steps", "accuracy", "points", "watch")


def _open(arguments: Namespace) -> Any:
    from .run import open_run

    return open_run(arguments.store)


def _results(arguments: Namespace) -> Any:
    from .results.stored import Results
    from .store.zarrstore import Store

    return Results(Store.at(arguments.store))


def _cluster(arguments: Namespace) -> Any:
    from .cluster.connection import Cluster

    return Cluster(arguments.workers, arguments.scheduler, arguments.scheduler_file)


def _print_result(done: Any) -> None:
    from .reports.inspection import as_table
    from .store.layout import COLUMNS

    print(as_table(done.steps[-1:], COLUMNS[:-1]))
    if (error := done.steps[-1]["error"]) is not None:
        print(f"estimated error ±{error:.2g}")
    print(f"stopped by {done.stopped}; results are in {done.store}")


def _settings(arguments: Namespace) -> dict[str, str]:
    """Return the names and values that --set gives."""
    found: dict[str, str] = {}
    for name, sign, value in (text.partition("=") for text in arguments.set):
        if not sign or not value.strip() or name.strip().lower() in found:
            raise InputError(f"--set takes NAME=VALUE, once for each name, not {name + sign + value!r}")
        found[name.strip().lower()] = value
    return found


def _problem(arguments: Namespace, parameters: dict[str, str]) -> Any:
    from .problem.definition import Problem

    with Progress("reading the problem"):
        options = {name: getattr(arguments, name, None) for name in _METHOD + _STOP}
        return Problem.from_file(arguments.problem).with_parameters(**parameters).with_options(**options)


def run(arguments: Namespace) -> None:
    problem = _problem(arguments, _settings(arguments))
    if arguments.store is None:
        arguments.store = f"{Path(arguments.problem).stem}.zarr"

    from .api import solve

    _print_result(solve(problem, arguments.store, _cluster(arguments)))


def sweep(arguments: Namespace) -> None:
    from .store.zarrstore import Store
    from .sweeping import TABLE, require_success, sweep_rows

    values = {name: text.split(",") for name, text in _settings(arguments).items()}
    out = Store.at(arguments.out or f"{Path(arguments.problem).stem}-sweep")
    rows = sweep_rows(_problem(arguments, {}), values, out, _cluster(arguments))
    print(f"{len(rows)} runs; their table is {out / TABLE}")
    require_success(rows)


def impedance(arguments: Namespace) -> None:
    import numpy as np

    from .api import thermal_model
    from .impedances import netlist, tables
    from .impedances.per_watt import DECADES
    from .reports.files import output_file, picture_file

    times = _times(arguments)
    if times is not None and not (times and min(times) >= 0 and not np.isnan(times).any()):
        raise InputError("--times count from when a source is switched on, and cannot be negative")
    spice, foster = (
        (own := getattr(arguments, name)) and output_file(f"--{name}", own) for name in ("spice", "foster")
    )
    picture = arguments.plot and picture_file("--plot", arguments.plot)
    earliest = min(filter(None, times or ()), default=np.inf)
    options = {name: getattr(arguments, name) for name in ("accuracy", "points", "watch", "max_dofs")}
    options |= {"parameters": _settings(arguments), "earliest": earliest if earliest < np.inf else None}
    model = thermal_model(arguments.problem, arguments.store, _cluster(arguments), **options)
    usual = model.end_time * np.logspace(-DECADES, 0, 2 * DECADES + 1)
    shown = np.array(times or usual[usual >= model.earliest * (1 - 1e-9)])
    sys.stdout.write((tables.impedances_as_csv if arguments.csv else tables.impedances_as_text)(model, shown))
    if spice:
        spice.write_text(netlist.netlist_of(model, Path(arguments.problem).stem), "ascii")
    if foster:
        foster.write_text(tables.networks_as_csv(model), "utf-8", "backslashreplace")
    if picture:
        from .impedances.chart import chart_of

        chart_of(model).savefig(picture)


def new(arguments: Namespace) -> None:
    from .reports.template import write_problem

    shape = Path(arguments.shape)
    with Progress("reading the shape"):
        told = write_problem(shape, Path(arguments.out or f"{shape.stem}.toml"), arguments.scale)
    print(told)


def show(arguments: Namespace) -> None:
    from .reports.showing import show_problem

    problem = _problem(arguments, _settings(arguments))
    print(show_problem(problem, Path(arguments.out or f"{Path(arguments.problem).stem}.png")))


def resume(arguments: Namespace) -> None:
    _print_result(_open(arguments).resume(_cluster(arguments), **{name: getattr(arguments, name) for name in _STOP}))


def inspect(arguments: Namespace) -> None:
    from .reports import inspection

    results, step = _results(arguments), arguments.step
    if arguments.csv:
        print(inspection.as_csv(results.steps if step is None else [results.figures(step)]))
    elif step is not None:
        report = inspection.explain(results.store, step)
        print(json.dumps(report, indent=1) if arguments.json else inspection.as_text(report))
    else:
        print(json.dumps(inspection.summary(results), indent=1) if arguments.json else inspection.overview(results))


def probe(arguments: Namespace) -> None:
    import numpy as np

    from .readers.columns import read_points

    stored = _open(arguments)
    results = _results(arguments)
    table = read_points(Path(arguments.points), results.dimension, results.steady)
    at, columns = (table[:, 0], table[:, 1:], arguments.step), dict(zip("txyz", table.T, strict=False))
    if results.steady and np.isnan(table[:, 0]).all():
        del columns["t"]
    columns["temperature"] = stored.probe(*at)
    with warnings.catch_warnings(action="ignore"):  # the same points are outside
        if arguments.error:
            columns["error"] = stored.error(*at)
        if arguments.flux:
            columns.update(zip(("qx", "qy", "qz"), stored.flux(*at).T, strict=False))
    for text in stored.warnings:
        warnings.warn(text, stacklevel=1)
    print(",".join(columns))
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    sys.stdout.writelines(",".join(map(repr, row)) + "\n" for row in rows)


def plot(arguments: Namespace) -> None:
    stored = _open(arguments)
    print(*stored.plot(arguments.out or f"{Path(stored.store).stem}-plots"), sep="\n")


def _times(arguments: Namespace) -> list[float] | None:
    try:
        return arguments.times and [float(time) for text in arguments.times for time in text.split(",") if time]
    except ValueError:
        raise InputError(f"--times takes numbers, not {' '.join(arguments.times)!r}") from None


def report(arguments: Namespace) -> None:
    from .reports import summary

    results = _results(arguments)
    found = results.field().balance(_times(arguments))
    for text in (*results.warnings, *found.notes):
        warnings.warn(text, stacklevel=1)
    if arguments.html:
        from .reports.page import write_page

        print(write_page(results, found, Path(arguments.html)))
    else:
        sys.stdout.write(summary.as_csv(found) if arguments.csv else summary.as_text(results, found) + "\n")


def export(arguments: Namespace) -> None:
    print(_open(arguments).export(arguments.out, _times(arguments)))


def prune(arguments: Namespace) -> None:
    print(f"freed {_open(arguments).prune() / 1e6:.1f} MB")


def reproduce(arguments: Namespace) -> None:
    from .reproduction import reproduce_paper

    with _cluster(arguments).client() as client:
        print(reproduce_paper(Path(arguments.out), arguments.max_dofs, client))


def examples(arguments: Namespace) -> None:
    from .examples import example_text, examples

    if arguments.name:
        sys.stdout.write(example_text(arguments.name))
    else:
        print(*(f"{name:18}{summary}" for name, summary in examples().items()), sep="\n")
