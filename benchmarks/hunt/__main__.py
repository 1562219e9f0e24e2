"""Run the hunt: cd benchmarks; python -m hunt [--plane 500] [--space 40] [--first 0] [--seconds 600] [--solver NAME]

Each problem has a process and a core of its own, and a line of output. A problem that the solver cannot take is
left out. The status is 1 if an answer is wrong. On the first seeds with the solver that heatbem chooses, it is also 1
if too few runs end by tolerance, if the bars are too cautious, or if one is false where no accuracy was asked.
"""

import argparse
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from heatbem_kernels.warmup import EXERCISES, compile_kernels

from .seeds import trial_of
from .trial import Verdict, judged

LEAST_MET, MOST_CAUTION = 0.97, 4.0


def _attempt(dim, seed, solver, sender):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        trial, accuracy, asked = trial_of(dim, seed, Path(folder))
        sender.send(", ".join([*trial.features, "everywhere" if asked is None else "at points"]))
        try:
            sender.send(judged(trial, accuracy, asked, solver))
        except Exception as error:
            is_refused = "cannot take" in str(error) or "needs solver" in str(error)
            sender.send(None if is_refused else traceback.format_exc(limit=-1).splitlines()[-1])


def attempt(dim, seed, seconds, solver):
    """Return the features of a problem, and its verdict or why it has none; None if the solver refuses it."""
    receiver, sender = multiprocessing.Pipe(False)
    (process := multiprocessing.Process(target=_attempt, args=(dim, seed, solver, sender))).start()
    sender.close()
    try:
        found = [receiver.recv() if receiver.poll(seconds) else "did not end" for _ in range(2)]
    except EOFError:
        found = ["", "its process died"]
    os.kill(process.pid, signal.SIGKILL)
    process.join()
    return found


def line(dim, seed, features, found):
    if isinstance(found, str):
        return f"{dim}D {seed:4d} FAILED {found}  [{features}]"
    return (
        f"{dim}D {seed:4d} {'WRONG' * found.is_wrong:5} {found.stopped:9} {found.unknowns:6d} unknowns "
        f"{found.seconds:5.1f} s  error {found.error:4.2f}  bar {found.bar:4.2f}  elsewhere {found.elsewhere:4.2f}  "
        f"caution {found.caution:5.1f}  "
        f"report {found.report:4.2f} {found.worst_number:20} "
        f"check {found.check_share:3.0%} {found.overruled}  [{features}]"
    )


def summary(results, is_main=True):
    """Print the figures, and return whether they meet the targets. All but the main run need only be right."""
    verdicts = [found for found in results if not isinstance(found, str)]
    columns = Verdict(*map(np.array, zip(*verdicts, strict=True)))
    met, caution = columns.stopped == "tolerance", np.nanmedian(columns.caution[columns.stopped == "tolerance"])
    print(
        f"{met.sum()} of {len(results)} end by tolerance, and the worst of those has {columns.error[met].max():.2f} of "
        f"its accuracy. The worst sample has {columns.bar.max():.2f} of its bar, and the worst number of a report "
        f"{columns.report.max():.2f}. The median bar is {caution:.1f} times the error. The check took "
        f"{columns.check_share @ columns.seconds / columns.seconds.sum():.1%} of the time, and overruled "
        f"{(columns.overruled > 0).sum()} runs. Where no accuracy was asked, {(columns.elsewhere > 1).sum()} runs "
        f"have a false bar, by a factor of up to {columns.elsewhere.max():.1f}."
    )
    is_useful = met.sum() >= LEAST_MET * len(results) and caution <= MOST_CAUTION and columns.elsewhere.max() <= 1
    return not any(found.is_wrong for found in verdicts) and (is_useful or not is_main)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plane", type=int, default=500, help="the number of problems in 2D")
    parser.add_argument("--space", type=int, default=40, help="the same in 3D")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seconds", type=float, default=600, help="after which a problem is given up")
    parser.add_argument("--solver", help="frequency or space-time; by default heatbem chooses")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    compile_kernels(*EXERCISES)
    seeds = [(dim, options.first + n) for dim, count in ((2, options.plane), (3, options.space)) for n in range(count)]

    def printed(dim_and_seed):
        features, found = attempt(*dim_and_seed, options.seconds, options.solver)
        if found:
            print(line(*dim_and_seed, features, found), flush=True)
        return found

    with ThreadPoolExecutor(options.processes) as pool:
        return summary(list(filter(None, pool.map(printed, seeds))), not (options.first or options.solver))


if __name__ == "__main__":
    sys.exit(not main())
