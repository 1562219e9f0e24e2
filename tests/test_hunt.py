"""A slice of the hunt for false error bars. `make hunt` runs all of it."""

import numpy as np
import pytest

from hunt.seeds import trial_of
from hunt.trial import judged

# Quick ones that have most features between them.
SEEDS = [(2, seed) for seed in (0, 1, 5, 7, 8, 9, 11, 16, 18, 20, 24, 25, 26, 28, 29, 31, 34, 35, 36, 102, 114)]
# Each of these had a false bar or a false alarm once: a heat flow, a thermal wave, a drift, a logarithm, and corners.
SEEDS += [(2, seed) for seed in (60, 225, 152, 160, 375, 48, 254, 416)] + [(3, 5), (3, 8)]
SEEDS += [(2, 470)]  # the heat of a start that varies up to a circle
SEEDS += [(2, 1009), (2, 1010)]  # a mean under a rough table, and a corner's error that passed for a circle's ripple
SEEDS += [(2, 376), (2, 427), (2, 4006)]  # the wider side of a corner, and a held side that ends at a hole's corner
BY_FREQUENCY = [(2, seed) for seed in (10, 140, 197, 226, 230, 448, 457, 460, 467, 468, 475, 478, 479, 482, 490, 498)]
BY_FREQUENCY += [(2, seed) for seed in (1002, 1008, 1009, 1016)] + [(3, 8), (3, 18), (3, 23)]
FROM_CAD_FILES = [(2, seed, None) for seed in (3000, 3002, 3003, 3005)] + [(3, 3000, None), (3, 3002, None)]
BY_FREQUENCY += [(2, 14), (2, 331)]  # a thin coat beside a change of conditions, and a sharp corner
BY_FREQUENCY += [(2, 239)]  # a corner just after a jump
WITH_MATERIALS = [(2, seed, None) for seed in (2005, 2012, 2019, 2022, 2024, 2038, 2070, 2184)]
WITH_MATERIALS += [(2, 2023, None)]  # a heat flow under a convection and an ambient that swing together
DEEP_WITHIN = [(2, seed, None) for seed in (4002, 4017, 4020, 4028)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("dim", "seed", "solver"),
    [(*own, "space-time") for own in SEEDS]
    + [(*own, "frequency") for own in BY_FREQUENCY]
    + WITH_MATERIALS
    + FROM_CAD_FILES
    + DEEP_WITHIN,
)
def test_no_bar_is_false(dim, seed, solver, tmp_path):
    verdict = judged(*trial_of(dim, seed, tmp_path), solver)
    assert verdict.stopped == "tolerance" and not verdict.is_wrong, verdict
    assert verdict.elsewhere <= 1, verdict


def test_a_false_bar_would_be_noticed(tmp_path):
    trial, accuracy, asked = trial_of(2, 1, tmp_path)
    assert judged(trial._replace(expected=trial.expected + 2 * accuracy), accuracy, asked).is_wrong
    report = {key: np.add(own, [2 * accuracy, 0]) for key, own in trial.report.items()}
    assert judged(trial._replace(report=report), accuracy, asked).report > 1
