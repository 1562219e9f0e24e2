"""Which points and times the histories of a run show."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.surface import where
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from ..results.balance import Hottest
from ..results.field import TemperatureField
from ..results.stored import Results
from .sampling import at_all

_MOST_POINTS = 8
_EVEN, _EARLY, _MOST_INSTANTS = 200, 30, 4000
_SOON = 0.04  # of the span. If half of all change is over by then, a linear axis would hide it


class Histories(NamedTuple):
    """The temperatures at the hottest point, and at the points where the accuracy was asked."""

    labels: list[str]
    points: Array
    times: Array
    temperatures: Array  # (time, point)

    @staticmethod
    def of(results: Results, field: TemperatureField, hottest: Hottest, others: dict[str, Array]) -> "Histories":
        """Return the histories. The `others` are shown if the user has given no points."""
        model, job = field.model, results.solver.job
        rows = job.goal(results.figures().step).read_points(job.read)
        if rows is not None:
            firsts = np.sort(np.unique(rows[:, 1:], axis=0, return_index=True)[1])
            others = {f"point-{number}": point for number, point in enumerate(rows[firsts[:_MOST_POINTS], 1:])}
        chosen = {
            name: point for name, point in ({"hottest": hottest.place} | others).items() if np.isfinite(point).all()
        }
        instants = field.answer.instants * model.time_unit
        early = np.geomspace(min(instants[0], 1e-3 * model.span), model.span / 20, _EARLY)
        times = np.concatenate([np.linspace(0, model.span, _EVEN + 1), early, evenly_by_rank(instants, _MOST_INSTANTS)])
        times, points = np.union1d(times, hottest.time or 0).clip(max=model.span), np.array(list(chosen.values()))
        labels = [f"{name}, at {where(point, 4)}" for name, point in chosen.items()]
        return Histories(labels, points, times, at_all(field.temperatures, times, points))

    @property
    def is_logarithmic(self) -> bool:
        """Whether they read better on a logarithmic axis of time."""
        changes = np.nansum(abs(np.diff(self.temperatures[1:], axis=0)), axis=1)
        return bool(changes[self.times[2:] <= _SOON * self.times[-1]].sum() > changes.sum() / 2)
