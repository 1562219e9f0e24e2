"""One problem with a known solution, and how a run on it is judged."""

import tempfile
import time
import warnings
from typing import NamedTuple

import dask
import numpy as np

import heatbem

LEEWAY = 1 / 20  # of the accuracy: by so much a temperature may exceed its own bar
NEGLIGIBLE = 1 / 200  # of the accuracy: a bar's ratio to so small an error says nothing
MOST_UNKNOWNS, MOST_UNKNOWNS_BY_FREQUENCY = 200_000, 10_000


class Trial(NamedTuple):
    features: list[str]
    keys: dict  # of a Problem
    samples: np.ndarray  # rows (t, x, y[, z])
    expected: np.ndarray  # the temperatures there
    slack: np.ndarray  # by how much those may be off themselves
    report: dict  # by name and quantity: the value at the end, and by how much it may be off


class Verdict(NamedTuple):
    stopped: str
    error: float  # the largest where the accuracy is asked, over the accuracy
    bar: float  # the largest there, over its own bar and the leeway
    elsewhere: float  # the same among all samples, also where no accuracy is asked
    caution: float  # the largest bar over the largest error, where the accuracy is asked; NaN if that is negligible
    report: float  # the largest error of a number of the report, over its bar and the leeway
    worst_number: str
    check_share: float  # of the run's time
    overruled: int  # how often the check did not let the run end
    unknowns: int
    seconds: float

    @property
    def is_wrong(self) -> bool:
        return bool(self.stopped == "tolerance" and self.error > 1 or not (self.bar <= 1 and self.report <= 1))


def goal_for(trial, random):
    """Return an accuracy, and the numbers of the samples at which it is asked, or None for everywhere."""
    keys, expected = trial.keys, trial.expected
    has_start = keys["end_time"] != "steady" and not isinstance(keys.get("initial"), str)
    span = np.ptp(np.append(expected, keys.get("initial", 0)) if has_start else expected)
    share = 10 ** random.uniform(-3, -2) if trial.samples.shape[1] == 3 else 1e-2
    accuracy = share * max(span, 0.01 * abs(expected).max())  # a floating body may have no range of its own
    sure = np.flatnonzero(trial.slack <= max(accuracy / 10, np.median(trial.slack)))
    if random.random() < 0.25 and trial.samples.shape[1] == 3:
        return accuracy, None
    telling = sure[np.argsort(-abs(expected[sure] - np.median(expected)))[: len(sure) // 3]]
    return accuracy, np.union1d(random.choice(telling, 4), random.choice(sure, 4))


def judged(trial, accuracy, asked, solver=None):
    """Return the verdict on a run with this solver, or with the one that heatbem chooses."""
    with tempfile.TemporaryDirectory() as folder, dask.config.set({"heatbem.keep-blocks": False}):
        begun, points = time.perf_counter(), None if asked is None else trial.samples[asked]
        problem = heatbem.Problem(**trial.keys)
        options = {"solver": solver} if solver else {}
        is_dense = solver == "frequency" or trial.keys.get("initial") in ("steady", "periodic")
        options["max_dofs"] = MOST_UNKNOWNS_BY_FREQUENCY if is_dense else MOST_UNKNOWNS
        run = heatbem.solve(problem, folder, accuracy=accuracy, points=points, **options)
        seconds, steps, at = time.perf_counter() - begun, run.steps, (trial.samples[:, 0], trial.samples[:, 1:])
        raw = abs(run.probe(*at) - trial.expected)
        errors, asked = np.maximum(raw - trial.slack, 0), slice(None) if asked is None else asked
        largest, bars = raw[asked].max(), run.error(*at)
        over_bars = errors / (bars + LEEWAY * accuracy)
        is_telling = largest > max(NEGLIGIBLE * accuracy, 3 * trial.slack[asked].max())
        checks = [run.explain(step["step"])["task_seconds"]["check"] for step in steps if step["check"] is not None]
        return Verdict(
            run.stopped,
            errors[asked].max() / accuracy,
            over_bars[asked].max(),
            over_bars.max(),
            bars[asked].max() / largest if is_telling else np.nan,
            *_worst_number(run, trial, accuracy),
            sum(checks) / seconds,
            len(checks) - 1,
            steps[-1]["dofs"],
            seconds,
        )


def _worst_number(run, trial, accuracy):
    """Return the largest error of a number of the report over its bar, and which that is."""
    if not trial.report:
        return 0.0, ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of numbers that are infinite or undefined
        rows = {(row["name"], row["quantity"]): row["value"] for row in run.report()}
    worst = [(0.0, "")]
    for (name, quantity), (value, slack) in trial.report.items():
        if rows[name, quantity] is not None:
            # A heat's leeway is the same share of the largest of its kind as a temperature's is of the range.
            alike = max(abs(other) for (_, kind), (other, _) in trial.report.items() if kind == quantity)
            leeway = LEEWAY * accuracy * (1 if "temperature" in quantity else alike / np.ptp([0, *trial.expected]))
            error = abs(rows[name, quantity] - value) - slack
            worst.append((error / (rows[name, f"{quantity}_error"] + leeway + 1e-300), f"{name}.{quantity}"))
    return max(worst)
