"""The cases of cases/ as whole commands: python benchmarks/engineering.py [points finer defaults] [CASE ...]"""

import csv
import sys
import tomllib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import heatbem
from measure import heatbem_command, run_chosen

FOLDER = Path(__file__).parent / "cases"


class Case(NamedTuple):
    file: Path
    keys: dict
    points: np.ndarray  # (t, x, y[, z])
    expected: np.ndarray
    accuracy: float
    seconds: float


def cases():
    found = {}
    for row in csv.DictReader((FOLDER / "targets.csv").read_text().splitlines()):
        file = FOLDER / f"{row['case']}.toml"
        keys = tomllib.loads(file.read_text())
        if not (FOLDER / keys.get("geometry", {}).get("mesh", "")).exists():
            continue
        table = np.loadtxt(file.with_suffix(".csv"), delimiter=",", skiprows=1)
        table = np.insert(table, 0, 0, axis=1) if keys["end_time"] == "steady" else table
        limits = float(row["share"]) * np.ptp(table[:, -1]), float(row["seconds"])
        found[row["case"]] = Case(file, keys, table[:, :-1], table[:, -1], *limits)
    return found


def solve_all(finer, chosen, folder):
    """To each case's accuracy over `finer` at its points, or with no flags if that is None."""
    for name, case in cases().items():
        if finer and finer > 1 and case.points.shape[1] == 4 or chosen and name not in chosen:
            continue
        flags = ("--accuracy", case.accuracy / finer, "--points", case.file.with_suffix(".csv")) if finer else ()
        done = heatbem_command("run", case.file, "--store", folder / name, *flags)
        run = heatbem.open_run(folder / name)
        error, last = abs(run.probe(case.points[:, 0], case.points[:, 1:]) - case.expected).max(), run.steps[-1]
        print(
            f"{name:14} {run.stopped}, {last['dofs']:6,} unknowns, "
            f"estimate {last['error']:.2g} K, error {error:.2g} K or {error / case.accuracy:.2f} of the case's: {done}",
            flush=True,
        )
        run.prune()


if __name__ == "__main__":
    chosen, sys.argv = set(sys.argv) & set(cases()), [word for word in sys.argv if word not in cases()]
    run_chosen(
        {name: partial(solve_all, finer, chosen) for name, finer in (("points", 1), ("finer", 10), ("defaults", None))}
    )
