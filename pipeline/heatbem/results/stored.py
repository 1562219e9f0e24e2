"""A run's figures, arrays and temperatures. A `step` of None means the last finished one."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from heatbem_kernels.numerics.arrays import Array

from ..errors import Damaged, InputError
from ..store import layout
from ..store.figures import Figures
from ..store.zarrstore import Store
from . import legacy

if TYPE_CHECKING:
    from ..engine.solver import Solver
    from ..model.model import Model
    from ..problem.definition import Problem
    from .field import TemperatureField

# What needs numba or SciPy is imported where it is used, so that looking at a run is quick.


class Results:
    def __init__(self, store: Store, problem: "Problem | None" = None):
        self.store, self.problem = store, problem
        self.dimension: int = self.root["problem"]["geometry"]["dimension"]
        self.steady: bool = self.root["problem"]["end_time"] == "steady"
        self._fields: dict[int, TemperatureField] = {}

    @property
    def root(self) -> dict[str, Any]:
        """The root's attributes as they are now, since the run may be going on."""
        return layout.read_root(self.store)

    @property
    def steps(self) -> list[Figures]:
        summaries = (layout.summary(self.store, step) for step in layout.started_steps(self.store))
        return [figures for figures in summaries if figures]

    @property
    def warnings(self) -> list[str]:
        return (self.root.get("warnings") or []) + self.legacy_warnings

    @property
    def legacy_warnings(self) -> list[str]:
        """The warning for a result of an earlier release that may be wrong, until a resume has checked it."""
        if (root := self.root)["format_version"] >= legacy.FIRST_CHECKED_FORMAT:
            return []
        with suppress(Damaged):  # whatever needs the steps will say so
            if (steps := self.steps) and steps[-1].check is None:
                return legacy.warning_for(self.store, root)
        return []

    def check_of(self, step: int | None = None) -> str:
        """Return a sentence on what the independent check found in a step."""
        if (figures := self.figures(step)).check is None:
            return "This step has had no independent check."
        text = f"An independent check of the conditions and the heat balance finds errors of up to {figures.check:.2g}"
        if figures.error == figures.unchecked_error:
            return f"{text}, within the error bar."
        cause = self.store.attributes(f"{layout.step_path(figures.step)}/check")["cause"]
        return f"{text}, and so raised the error bar from ±{figures.unchecked_error:.2g}: {cause}."

    def figures(self, step: int | None = None) -> Figures:
        finished = {figures.step: figures for figures in self.steps}
        if not finished:
            raise InputError(f"{self.store.url} has no finished step yet; wait for the run, or resume it")
        if step is not None and step not in finished:
            raise InputError(f"{self.store.url} has no finished step {step}; it has steps 0 to {max(finished)}")
        return finished[max(finished) if step is None else step]

    def arrays(self, step: int | None = None) -> dict[str, Array]:
        path = layout.step_path(self.figures(step).step)
        return {
            **self.store.read(f"{path}/mesh", "time", "corners", "facet", *["body"] * ("body" in self.root["problem"])),
            **self.store.read(f"{path}/solution"),
            **self.store.read(f"{path}/indicators"),
            "marked": self.store.read(f"{path}/marked")["element"],
        }

    @cached_property
    def solver(self) -> "Solver":
        """The solver that the run began with, and its problem."""
        from ..session import stored_solver

        return stored_solver(self.store, self.root, self.problem)

    def model_of(self, step: int | None = None) -> "Model":
        """Return the problem with the facets of that step."""
        return self.solver.job.at(layout.step_path(self.figures(step).step)).model

    def forget_fields(self) -> None:
        """Drop what was read of a step, since a resume may have checked it."""
        self._fields = {}

    def field(self, step: int | None = None) -> "TemperatureField":
        from .field import TemperatureField

        step = self.figures(step).step
        if step not in self._fields:
            self._fields = {step: TemperatureField(self.solver.with_new_attempt().answer(step))}
        return self._fields[step]
