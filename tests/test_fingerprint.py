"""The numbers by which a store knows a callable again, under any version of Python and from any release."""

import functools
import json

import pytest

from heatbem import Problem
from heatbem.model import record
from heatbem.readers.fingerprint import Constants
from heatbem.spacetime.scheme import SpaceTimeModel
from support import SQUARE

WIDTH = 1e-9


def pulses(t, x, height=40.0):
    return height * sum(abs(t - start) < WIDTH for start in (0.25, 0.5)) - 3 * x[0:] * -1.5 + 2.5 * 4


@pytest.mark.parametrize(
    ("function", "numbers"),
    [
        (lambda t: 20 + 2.5 * t**2, [2, 2.5, 20]),
        (lambda t: 2.5 * 4 * t - t / -7, [-7, 10]),
        (lambda t: sum([k * t + 0.5 for k in [3, 5, 300]]), [0.5, 3, 5, 300]),
        (pulses, [-1.5, 0, WIDTH, 0.25, 0.5, 3, 10, 40]),
        (functools.partial(max, 7), [7]),
    ],
)
def test_the_numbers_are_those_that_the_code_uses(function, numbers):
    """These lists hold under Python 3.11 and 3.14, whose tables of constants differ."""
    assert Constants(function) == numbers


def test_the_numbers_do_not_depend_on_the_table_of_constants():
    def flux(t):
        return 20 + 2.5 * t

    before = list(Constants(flux))
    flux.__code__ = flux.__code__.replace(co_consts=(*flux.__code__.co_consts, 99.0))  # as if it had been folded away
    assert Constants(flux).match(before)


def test_the_numbers_that_earlier_releases_stored_still_match():
    """Under Python 3.11 those releases stored these, without the numbers in tuples and inner functions."""
    assert Constants(pulses).match([-1.5, 0, 3, 10, 40])
    assert not Constants(pulses).match([-1.5, 0, 3, 10, 41])


def test_a_change_that_samples_cannot_see_is_noticed():
    def stored(flux):
        problem = Problem(1, SQUARE, boundary={"heat_flux": flux})
        return record.record(SpaceTimeModel(problem._physics, problem._method))[0]["problem"]

    first = json.loads(json.dumps(stored(lambda t: 1 + sum(abs(t - at) < 1e-12 for at in (0.3, 0.6)))))
    assert not record.differences(first, stored(lambda t: 1 + sum(abs(t - at) < 1e-12 for at in (0.3, 0.6))))
    (difference,) = record.differences(first, stored(lambda t: 1 + sum(abs(t - at) < 1e-12 for at in (0.3, 0.7))))
    assert "callable has changed" in difference
