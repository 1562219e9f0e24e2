"""Safeguards for the iteration on data that depend on the temperature.

Where an inflow grows with the temperature, as on a boiling curve, Newton's method may jump about or find an unstable
state. So each linear solve leaves that growth out, and then only follows it: the iteration moves as the body would.
Anderson's extrapolation gives back the speed, as long as it points the same way.
"""

from collections.abc import Callable

import numpy as np

from ..numerics.arrays import Array
from .gmres import SolveFailed

MOST_STEPS = 150
_MEMORY = 8  # steps from which to extrapolate
_QUICK = 0.2  # a change that is this share of the one before needs no extrapolation
_BOUNDLESS = 1e6  # times the reach, or degrees if that is more


class Unsettled(SolveFailed):
    """The iteration has found no solution. Its `temperature` is the one at which that showed."""

    def __init__(self, temperature: float, is_runaway: bool):
        super().__init__(temperature, is_runaway)
        self.temperature, self.is_runaway = temperature, is_runaway


class Settling:
    """Chooses the iterates. `degrees` gives the temperatures in a vector of unknowns, and `reach` is their size."""

    def __init__(self, degrees: Callable[[Array], Array], reach: float):
        self.degrees, self.reach = degrees, reach
        self._results, self._changes = list[Array](), list[Array]()
        self._slowest = np.inf, 0.0  # the least change so far, and the temperature where that was greatest
        self._latest, self._directions = 0.0, list[bool]()

    def following(self, before: Array, after: Array) -> Array:
        """Return the next iterate, if the solve of the system that was linearised `before` has this result `after`."""
        u = self.degrees(before)
        change = self.degrees(after) - u
        if not len(u):
            return after
        worst = abs(change).argmax()
        self._latest, self._slowest = float(u[worst]), min(self._slowest, (abs(change[worst]), float(u[worst])))
        self._directions.append(bool(change[worst] > 0))
        farthest = _BOUNDLESS * max(self.reach, 1)
        if abs(change[worst]) > max(farthest, _BOUNDLESS * self._slowest[0]) or not abs(u).max() < farthest:
            raise self.runaway()
        self._results, self._changes = [*self._results[-_MEMORY:], after], [*self._changes[-_MEMORY:], change]
        if len(self._changes) > 1 and np.linalg.norm(change) > _QUICK * np.linalg.norm(self._changes[-2]):
            shares = np.linalg.lstsq(np.diff(self._changes, axis=0).T, change, rcond=1e-8)[0]
            extrapolated = after - shares @ np.diff(self._results, axis=0)
            after = extrapolated if (self.degrees(extrapolated) - u) @ change > 0 else after
        # A slope holds only nearby, so no step goes much further than the temperatures have come.
        stride = abs(self.degrees(after) - u).max() / max(2 * self.reach, abs(u).max())
        if stride > 1:  # and what was seen so far from the solution is of no use later
            self._results, self._changes = [], []
        return before + (after - before) / max(stride, 1)

    def runaway(self) -> Unsettled:
        """Return the failure of temperatures that grow without bound, from where they came nearest to rest."""
        return Unsettled(self._slowest[1], True)

    def failure(self) -> Unsettled:
        """Return the failure of an iteration that has had all its steps."""
        is_growing = abs(self._latest) > 3 * max(abs(self._slowest[1]), self.reach)
        is_growing &= len(set(self._directions[MOST_STEPS // 2 :])) == 1  # or else it swings
        return self.runaway() if is_growing else Unsettled(self._latest, False)
