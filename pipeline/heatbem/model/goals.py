"""What each step aims at. The root keeps every goal that a run has had, so a mended step is the step that it was."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from heatbem_kernels.numerics.arrays import Array

from ..errors import Damaged, InputError
from ..problem.options import DEFAULT_SHARE, Method, Stop
from ..problem.physics import Physics
from ..store import layout
from ..store.zarrstore import Store
from .model import Model
from .record import digest

log = logging.getLogger("heatbem")


class Goal(NamedTuple):
    step: int  # the first that has it
    accuracy: float | None = None
    share: float | None = None  # the accuracy, as a share of the temperature range
    points: str | None = None  # the group of those at which it is asked
    max_dofs: int | None = None  # which the first mesh heeds
    bodies: Sequence[int] = ()  # that are watched
    entries: Sequence[int] = ()  # likewise
    earliest: float | None = None  # the time from which impedances are asked, if the goal is those

    @property
    def is_watching(self) -> bool:
        return bool(self.bodies or self.entries)

    @property
    def is_only_at_points(self) -> bool:
        return bool(self.points) and not self.is_watching and not self.earliest

    @property
    def is_everywhere(self) -> bool:
        return self.has_places_of(Goal(0))

    @property
    def where(self) -> str:
        """Where it asks for the accuracy, in words."""
        if self.earliest:
            return "of each source's own"
        return (
            " and ".join(["at the points"] * bool(self.points) + ["on what is watched"] * self.is_watching)
            or "everywhere"
        )

    @property
    def _places(self) -> tuple[Any, ...]:
        return self.points, list(self.bodies), list(self.entries), self.earliest

    @property
    def is_accuracy(self) -> bool:
        """Whether it is about temperatures, and not about the energy norm."""
        return bool(self.accuracy or self.share or self.points or self.is_watching)

    def asks_as(self, other: "Goal") -> bool:
        return (self.accuracy, self.share) == (other.accuracy, other.share) and self.has_places_of(other)

    def has_places_of(self, other: "Goal") -> bool:
        return self._places == other._places

    def in_degrees(self, temperature_range: float) -> float:
        return self.accuracy or (self.share or 0.0) * temperature_range

    def is_judged_by(self, earlier: "Goal", has_reference: bool) -> bool:
        """Return whether the error of a step with an `earlier` goal can show that this one is met."""
        was_everywhere = earlier.is_everywhere and not self.entries  # heat flows were not asked for
        return has_reference and bool(self.accuracy or self.share) and (was_everywhere or earlier.has_places_of(self))

    def watch(self, physics: Physics) -> list[str]:
        """Return the names of what is watched."""
        return [physics.bodies[own].name for own in self.bodies] + [physics.boundary[own].name for own in self.entries]

    def read_points(self, read: Callable[..., dict[str, Array]]) -> Array | None:
        try:
            return read(self.points, "values")["values"] if self.points else None
        except Damaged as error:
            raise InputError(f"{error}; it holds the points of the accuracy, so give `points` again") from None


def goals_of(root: dict[str, Any]) -> tuple[Goal, ...]:
    return tuple(Goal(**goal) for goal in root.get("goals", [{"step": 0}]))


def aimed_at(stop: Stop, store: Store, root: dict[str, Any], physics: Physics) -> tuple[Goal, ...]:
    """Return the run's goals, with that of `stop` for the steps not yet begun. Its points are put into the store."""
    following, points = max(layout.started_steps(store), default=-1) + 1, None
    if stop.points is not None:
        points = f"points/{digest(stop.points).removeprefix('sha256:')}"
        if store.damage(points):
            store.write(points, {"values": (("point", "time_and_axis"), stop.points)}, {})
    effective = stop.effective(physics, Method(**root["method"]), root["format_version"])
    share = stop.share or (DEFAULT_SHARE[physics.dim] if not stop.limits() and not effective.tolerance else None)
    bodies = [index for index, own in enumerate(physics.bodies) if own.name in (stop.watch or ())]
    entries = [index for index, own in enumerate(physics.boundary) if own.name in (stop.watch or ())]
    most = None if following else effective.max_dofs
    goal = Goal(following, stop.accuracy, share, points, most, bodies, entries, stop.earliest)
    earlier = tuple(known for known in goals_of(root) if known.step < following)
    return earlier if earlier and earlier[-1].asks_as(goal) else (*earlier, goal)


def with_points_inside(stop: Stop, model: Model) -> Stop:
    if stop.points is None:
        return stop
    inside = model.located(stop.points[:, 0], stop.points[:, 1:])[0]
    if len(inside) == 0:
        raise InputError("points: none lies in the domain and its time span; check their units, and `scale`")
    if outside := len(stop.points) - len(inside):
        log.warning(
            "%d of %d points lie outside the domain or its time span, and are left out", outside, len(stop.points)
        )
    return replace(stop, points=stop.points[inside])
