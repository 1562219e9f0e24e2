"""A report's quantities: of each boundary entry, of each body, and the balance of all."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.contents import contents
from heatbem_kernels.initial.features import integral

from ..engine.solution import StepSolution
from ..errors import InputError
from ..problem.model import Model
from .flows import Flows

Quantities = dict[str, Array]
"""By name, the values at each time. Those that are infinite or undefined are NaN."""


class Balance(NamedTuple):
    times: list[float | None]  # None in a steady state
    entries: dict[str, Quantities]
    bodies: dict[str, Quantities]
    imbalance: Array
    notes: list[str]  # why values are missing

    def rows(self) -> list[dict[str, str | float | None]]:
        named = [*self.entries.items(), *self.bodies.items(), ("total", {"imbalance": self.imbalance})]
        return [
            {
                "t": time,
                "name": name,
                "quantity": quantity,
                "value": None if np.isnan(values[index]) else float(values[index]) + 0.0,
            }
            for index, time in enumerate(self.times)
            for name, quantities in named
            for quantity, values in quantities.items()
        ]


def checked_times(model: Model, times: object) -> Array:
    """Sorted, and by default the end."""
    try:
        chosen = np.unique(np.asarray(model.span if times is None or model.physics.steady else times, float))
    except (TypeError, ValueError):
        raise InputError("the times must be numbers") from None
    if len(chosen) == 0 or not ((chosen >= 0) & (chosen <= model.span)).all():
        raise InputError(f"the times must lie between 0 and end_time = {model.span:g}")
    return chosen


def balance(solution: StepSolution, times: Array) -> Balance:
    model, notes = solution.model, list[str]()
    steady = model.physics.steady
    scaled = np.full(1, model.end_time) if steady else times / model.time_unit
    entries, bodies = _of_entries(solution, scaled, notes), _of_bodies(solution, scaled, notes)
    if steady:
        notes.append(
            "heat_in, stored_heat and source_heat are empty: a steady state has no start, and its heat grows "
            "without end. Its balance is that of heat_flow and source_power"
        )
    gains = [own["heat_flow" if steady else "heat_in"] for own in entries.values()]
    gains += [own["source_power" if steady else "source_heat"] for own in bodies.values()]
    terms = np.array(gains + [-own["stored_heat"] for own in bodies.values() if not steady])
    imbalance = terms.sum(axis=0) / np.maximum(abs(terms).max(axis=0), _negligible(solution))
    if steady and model.physics.exterior and model.physics.dim == 3:
        imbalance[:] = np.nan
        notes.append("imbalance is empty: the heat that flows away through unbounded space is only known as the rest")
    elif np.isnan(imbalance).any():
        notes.append("imbalance is empty where one of its terms is")
    for name in set(entries) & set(bodies):
        notes.append(f"{name!r} names both a boundary entry and a body; the entry's mean_temperature comes first")
    return Balance([None] if steady else times.tolist(), entries, bodies, imbalance, notes)


def _negligible(solution: StepSolution) -> float:
    """A heat, or a steady flow, that is nothing beside the range. Where all terms vanish, noise is no imbalance."""
    model, sizes = solution.model, []
    for solid, own in zip(model.solids, model.spreadings, strict=True):
        storing = model.length**2 / solid.body.diffusivity * min(np.sqrt(solid.end_time), own.depth)
        sizes.append(solid.body.conductivity * abs(own.volume) / own.depth * (1 if model.physics.steady else storing))
    return float(1e-3 * min(sizes) * solution.range * model.length ** (model.physics.dim - 2) + 1e-300)


def _of_entries(solution: StepSolution, times: Array, notes: list[str]) -> dict[str, Quantities]:
    model, flows, entries = solution.model, Flows(solution), {}
    rates, totals, temperatures = flows.rates(times), flows.totals(times), flows.temperatures(times)
    totals *= np.nan if model.physics.steady else 1
    for index, entry in enumerate(model.physics.boundary):
        if "temperature" in entry.data:
            if (np.isin(model.discontinuities.meetings, entry.facets).sum(axis=1) == 1).any():
                rates[:, :, index] = totals[:, :, index] = np.nan
                notes.append(
                    f"the heat flow through {entry.name!r} is infinite, since it meets another fixed temperature; for "
                    "a finite one, give either of them convection with a large h"
                )
            elif times[0] == 0 and 0 in model.discontinuities.times:
                rates[:, 0, index] = np.nan
                notes.append(f"the heat flow through {entry.name!r} is undefined at t = 0, when a temperature jumps")
        names = (
            "heat_flow",
            "heat_flow_error",
            "heat_in",
            "heat_in_error",
            "min_temperature",
            "mean_temperature",
            "max_temperature",
        )
        entries[entry.name] = dict(zip(names, np.concatenate([rates, totals, temperatures])[:, :, index], strict=True))
    return entries


def _of_bodies(solution: StepSolution, times: Array, notes: list[str]) -> dict[str, Quantities]:
    model, bodies = solution.model, {}
    for solid, own, spreading in zip(model.solids, solution.best.bodies, model.spreadings, strict=True):
        body, heating, start = solid.body, model.heatings.get(solid.index), model.starts[solid.index].state
        mine, totals = times * model.media.diffusivities[solid.index], heating.totals if heating else np.empty(0)
        per_time = body.conductivity * model.length ** (model.physics.dim - 2)
        capacity = np.nan if model.physics.steady else per_time * model.length**2 / body.diffusivity
        at_start = integral(solid.cells, start.function) if start else 0.0
        is_void = solid.exterior and model.physics.steady
        held = (
            np.nan * mine if is_void else np.where(mine > 0, contents(own, spreading, at_start, totals, mine), at_start)
        )
        bodies[body.name] = {
            "stored_heat": capacity * (held - at_start),
            "source_heat": capacity * (heating.source.history.integrals(mine) @ totals if heating else 0 * mine),
            "source_power": per_time * (heating.source.history(mine) @ totals if heating else 0 * mine),
            "mean_temperature": np.nan * mine
            if solid.exterior
            else model.baseline + own.level + held / spreading.volume,
        }
        if solid.exterior:
            notes.append(
                f"{body.name!r} is unbounded, so it has no mean temperature"
                + ", and its source no finite heat" * bool(np.isnan(totals).any())
            )
    return bodies
