"""What each command does. Each imports only what it needs: start-up time counts."""

import json
import logging
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from .errors import InputError

log = logging.getLogger("heatbem")
_METHOD = ("p_t", "p_x", "theta", "formulation", "h_h2", "digits", "refinement")
_STOP = ("tolerance", "max_dofs", "max_steps", "accuracy", "points")


def _open(arguments: Namespace) -> Any:
    from .run import open_run

    return open_run(arguments.store)


def _cluster(arguments: Namespace) -> Any:
    from .engine.executors import connect

    return connect(arguments.workers, arguments.scheduler, arguments.scheduler_file)


def _print_result(done: Any) -> None:
    from .reports.inspection import as_table
    from .store.layout import COLUMNS

    print(as_table(done.steps[-1:], COLUMNS[:-1]))
    if (error := done.steps[-1]["error"]) is not None:
        print(f"estimated error ±{error:.2g}")
    print(f"stopped by {done.stopped}; results are in {done.store}")


def run(arguments: Namespace) -> None:
    from .problem.definition import Problem

    options = {name: getattr(arguments, name) for name in _METHOD + _STOP}
    problem = Problem.from_file(arguments.problem).with_options(**options)
    if arguments.store is None:
        arguments.store = f"{Path(arguments.problem).stem}.zarr"

    from .api import executor_for
    from .engine.driver import Driver
    from .engine.session import started
    from .store.zarrstore import Store

    with started(problem, Store.at(arguments.store)) as (job, stop), _cluster(arguments) as client:
        Driver(job, executor_for(client), stop).run()
    _print_result(_open(arguments))


def resume(arguments: Namespace) -> None:
    stored = _open(arguments)
    with _cluster(arguments) as client:
        _print_result(stored.resume(client, **{name: getattr(arguments, name) for name in _STOP}))


def inspect(arguments: Namespace) -> None:
    from .reports import inspection

    stored = _open(arguments)
    if arguments.csv:
        print(inspection.as_csv(stored.steps if arguments.step is None else [stored._figures(arguments.step)]))
    elif arguments.step is not None:
        report = stored.explain(arguments.step)
        print(json.dumps(report, indent=1) if arguments.json else inspection.as_text(report))
    elif arguments.json:
        names = ("format_version", "package_version", "problem", "method", "stop", "stopped")
        print(json.dumps({**{name: stored._root.get(name) for name in names}, "steps": stored.steps}, indent=1))
    else:
        print(inspection.overview(stored._root, stored.steps))


def probe(arguments: Namespace) -> None:
    from .problem.tables import read_points

    stored = _open(arguments)
    table = read_points(Path(arguments.points), stored._root["problem"]["geometry"]["dimension"])
    columns = dict(zip("txyz", table.T, strict=False))
    columns["temperature"] = stored.probe(table[:, 0], table[:, 1:], arguments.step)
    if arguments.error:
        with warnings.catch_warnings(action="ignore"):  # the same points are outside
            columns["error"] = stored.error(table[:, 0], table[:, 1:], arguments.step)
    print(",".join(columns))
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    sys.stdout.writelines(",".join(map(repr, row)) + "\n" for row in rows)


def plot(arguments: Namespace) -> None:
    stored = _open(arguments)
    print(*stored.plot(arguments.out or f"{Path(stored.store).stem}-plots"), sep="\n")


def export(arguments: Namespace) -> None:
    try:
        times = arguments.times and [float(time) for text in arguments.times for time in text.split(",") if time]
    except ValueError:
        raise InputError(f"--times takes numbers, not {' '.join(arguments.times)!r}") from None
    print(_open(arguments).export(arguments.out, times))


def prune(arguments: Namespace) -> None:
    print(f"freed {_open(arguments).prune() / 1e6:.1f} MB")


def reproduce(arguments: Namespace) -> None:
    from .reports.reproduction import reproduce_paper

    with _cluster(arguments) as client:
        print(reproduce_paper(Path(arguments.out), arguments.max_dofs, client))


def examples(arguments: Namespace) -> None:
    from .examples import example_text, examples

    if arguments.name:
        sys.stdout.write(example_text(arguments.name))
    else:
        print(*(f"{name:18}{summary}" for name, summary in examples().items()), sep="\n")
