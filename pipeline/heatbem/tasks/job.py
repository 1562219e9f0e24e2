"""What every task of a run shares: the problem, the store, and how outputs are read and written."""

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import cloudpickle
import numpy as np
from dask.system import CPU_COUNT

from heatbem_kernels.numerics.arrays import Array

from ..model.feedback import Feedback, with_subjects
from ..model.goals import Goal
from ..model.model import Model
from ..problem import standin
from ..problem.data import AssumedMean
from ..settings import code_identity, seconds
from ..store.figures import Size
from ..store.layout import step_of, step_path
from ..store.zarrstore import Store, Variables


class _Recent:
    """The arrays that this process wrote or read last, which spares most reads of the store."""

    def __init__(self, limit: int, largest: int) -> None:
        self.lock, self.arrays = threading.Lock(), OrderedDict[tuple[str, str, str], Array]()
        self.limit, self.largest, self.bytes = limit, largest, 0

    def keep(self, attempt: str, path: str, arrays: dict[str, Array]) -> None:
        with self.lock:
            for name, array in arrays.items():
                self._forget((attempt, path, name))
                if array.nbytes < self.largest:
                    self.arrays[attempt, path, name], self.bytes = array, self.bytes + array.nbytes
            while len(self.arrays) > _MOST_ARRAYS or self.bytes > self.limit:
                self._forget(next(iter(self.arrays)))

    def find(self, attempt: str, path: str, names: tuple[str, ...]) -> dict[str, Array]:
        with self.lock:
            return {name: self.arrays[key] for name in names if (key := (attempt, path, name)) in self.arrays}

    def _forget(self, key: tuple[str, str, str]) -> None:
        if key in self.arrays:
            self.bytes -= self.arrays.pop(key).nbytes


_MOST_ARRAYS = 5000
_recent = _Recent(1 << 26, 1 << 22)
_handed_over: dict[tuple[str, str], dict[str, Array]] = {}


def new_attempt() -> str:
    """Return a new tag for task keys. Dask would hand back the old result of an equal key."""
    return uuid.uuid4().hex[:8]


@dataclass(frozen=True, eq=False)
class Job:
    """Each solver derives a class that adds how its own outputs are read."""

    store: Store
    model: Model
    goals: tuple[Goal, ...] = ()
    identity: str = ""  # of the store, by which a worker knows that it sees the same one
    threads: int = CPU_COUNT  # that a solve may use in one process
    checkpoint_after: float = field(default_factory=partial(seconds, "checkpoint-after"))
    attempt: str = field(default_factory=new_attempt)
    code: str = field(default_factory=code_identity)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pass on the driver's pickle. A new one might fail, while other threads fill the model's cached properties."""
        return _unpickled, (type(self), self._pickled)

    @cached_property
    def _pickled(self) -> bytes:
        return bytes(cloudpickle.dumps([getattr(self, own.name) for own in fields(self)]))

    def for_step(self, step: int, sides: int, stand_in: Callable[[], standin.StandIn] | None = None) -> Self:
        """Return the job of a step in which circles and spheres have so many sides, with that step's powers."""

        def means() -> list[AssumedMean]:
            path = f"{step_path(max(step - 1, 0))}/feedback"
            times, values = self.read(path, "time", "next" if step else "used").values()
            return [AssumedMean(times, own) for own in values.T] if step else values[0].tolist()

        model = self.model.faceted(sides, stand_in)
        return replace(self, model=model.assuming(step, means) if model.physics.subjects else model)

    def at(self, base: str) -> Self:
        """Return the job of the step whose mesh is in `base`."""
        if not (self.model.is_faceted or self.model.physics.subjects):
            return self

        def stand_in() -> standin.StandIn:
            arrays = self.read(f"{base}/mesh", *standin.NAMES)
            return standin.StandIn(*(arrays[name] for name in standin.NAMES))

        return self.for_step(step_of(base), self.size(base).sides, stand_in)

    def goal(self, step: int) -> Goal:
        """Return what a step's mesh is to reach. That leaves room for what the powers add to its errors."""
        goal = next((goal for goal in reversed(self.goals) if goal.step <= step), Goal(0))
        if not (step and self.model.physics.subjects and (goal.accuracy or goal.share)):
            return goal
        feedback, span = self.feedback(step - 1), self.store.attributes(f"{step_path(step - 1)}/indicators")["range"]
        aim = feedback.aim(asked := goal.in_degrees(span) or 1e-300)
        return goal._replace(accuracy=goal.accuracy and aim, share=goal.share and goal.share * aim / asked)

    def feedback(self, step: int) -> Feedback:
        """Return what powers that follow their mean temperatures add to the errors of a step."""
        if step < 0 or not self.model.physics.subjects:
            return Feedback()
        found = self.store.attributes(f"{step_path(step)}/feedback")
        return Feedback(*(found[name] for name in Feedback._fields))

    def asked(self, step: int) -> tuple[Array, Array] | None:
        """Return the scaled times and points at which a step's goal asks for its accuracy, or None for everywhere.

        Points of a fixed temperature have no error, and are left out unless there are no others.
        """
        if (points := self.goal(step).read_points(self.read)) is None:
            return None
        _, times, places = self.model.located(points[:, 0], points[:, 1:])
        if self.model.physics.subjects and len(times):
            times, places = with_subjects(self.model, times, places)
        unknown = np.isnan(self.model.given(times, places))
        return (times[unknown], places[unknown]) if unknown.any() else (times, places)

    def overruling(self, base: str) -> dict[str, Any] | None:
        """Return the attributes of a step's check, if the estimate met the goal and the check did not."""
        found = self.store.attributes(f"{base}/check") if self.store.exists(f"{base}/check") else {}
        return found if found.get("overruled") else None

    def read(self, path: str, *names: str) -> dict[str, Array]:
        arrays = _recent.find(self.attempt, path, names)
        if len(arrays) < len(names):
            arrays = self.store.read(path, *names)
            _recent.keep(self.attempt, path, arrays)
        return arrays

    def hand_over(self, path: str, variables: Variables) -> None:
        """Keep a large group in memory, until a task of this process takes it."""
        _handed_over[self.attempt, path] = {name: values for name, (_, values) in variables.items()}

    def take(self, path: str) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return all arrays and attributes of a group, which may have been handed over."""
        return _handed_over.pop((self.attempt, path), None) or self.store.read(path), self.store.attributes(path)

    def forget(self) -> None:
        """Free what was handed over and not taken."""
        for key in [key for key in list(_handed_over) if key[0] == self.attempt]:
            _handed_over.pop(key, None)

    def size(self, base: str) -> Size:
        return Size.of(self.store.attributes(f"{base}/mesh"))

    def save(
        self, path: str, variables: Variables, attributes: dict[str, Any], seconds: float, keep: bool = True
    ) -> None:
        """Store a task's output, with the time that its computation took. This process may `keep` its arrays too."""
        self.store.write(path, variables, {**attributes, "seconds": seconds, "attempt": self.attempt})
        if keep:
            _recent.keep(self.attempt, path, {name: values for name, (_, values) in variables.items()})


def _unpickled(kind: type[Job], content: bytes) -> Job:
    job = kind(*pickle.loads(content))
    vars(job)["_pickled"] = content
    return job
