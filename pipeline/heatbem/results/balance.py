"""A report's quantities: of each boundary entry, of each body, and the balance of all."""

from collections.abc import Container
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from dask.system import CPU_COUNT

from heatbem_kernels.factors import UNRESOLVED_SHARE
from heatbem_kernels.geometry.rounds import within
from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..model.answer import Answer, Quantities
from ..model.limits import limits_of
from ..model.model import Model
from .extremes import Subject

_OF_ENTRIES = [
    name + suffix
    for name in ("heat_flow", "heat_in", "min_temperature", "mean_temperature", "max_temperature")
    for suffix in ("", "_error")
]
_LARGE_IMBALANCE = 0.05
_REMEDY = "Solve to a finer accuracy; if it is asked at `points`, add some at that time and place"


class Hottest(NamedTuple):
    """The hottest point of all bodies in the whole time span."""

    body: str
    temperature: float
    error: float
    time: float | None
    place: Array  # NaN if it is far away in an unbounded body


class Balance(NamedTuple):
    times: list[float | None]  # None in a steady state
    entries: dict[str, Quantities]
    bodies: dict[str, Quantities]
    imbalance: Array
    notes: list[str]  # why values are missing, or cannot be right
    hottest: Hottest | None = None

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
    """Return the times of a report, sorted. By default it is the end."""
    try:
        chosen = np.unique(np.asarray(model.span if times is None or model.physics.steady else times, float))
    except (TypeError, ValueError):
        raise InputError("the times must be numbers") from None
    if len(chosen) == 0 or not ((chosen >= 0) & (chosen <= model.span)).all():
        raise InputError(f"the times must lie between 0 and end_time = {model.span:g}")
    return chosen


def balance(solution: Answer, times: Array, with_bars: bool = True) -> Balance:
    """Return the report at these times. The bars of temperatures are dear at many times, and a plot needs none."""
    model, notes = solution.model, list[str]()
    steady = model.physics.steady
    scaled = np.full(1, model.end_time) if steady else times / model.time_unit
    entries, bodies = _of_entries(solution, scaled, with_bars, notes), _of_bodies(solution, scaled, with_bars, notes)
    gains = [own["heat_flow" if steady else "heat_in"] for own in entries.values()]
    gains += [own["source_power" if steady else "source_heat"] for own in bodies.values()]
    terms = np.array(gains + [-own["stored_heat"] for own in bodies.values() if not steady])
    imbalance = terms.sum(axis=0) / np.maximum(abs(terms).max(axis=0), _negligible(solution))
    if steady and model.physics.exterior and model.physics.space_dim == 3:
        imbalance[:] = np.nan
        notes.append("imbalance is empty: the heat that flows away through unbounded space is only known as the rest")
    elif np.isnan(imbalance).any():
        notes.append("imbalance is empty where one of its terms is")
    _widen_bars(model, entries, bodies, np.where(np.isnan(imbalance), 0, abs(terms.sum(axis=0))))
    if (large := abs(imbalance) > _LARGE_IMBALANCE).any():
        notes.append(
            f"the heat balance is missed by up to {abs(imbalance[large]).max():.0%} of its largest term"
            f"{_when(model, times[large])}, so at least one heat flow or stored heat is off by about as much. {_REMEDY}"
        )
    for entry in (entry for entry in model.physics.boundary if entry.is_computed):
        if (coarse := entries[entry.name]["mean_temperature_error"] > UNRESOLVED_SHARE * solution.range).any():
            notes.append(
                f"the mesh does not follow the temperature on {entry.name!r}{_when(model, times[coarse])}, so the "
                f"heats of that entry and of its body have no sure error bars there. {_REMEDY}"
            )
    for name in set(entries) & set(bodies):
        notes.append(f"{name!r} names both a boundary entry and a body; the entry's mean_temperature comes first")
    return Balance([None] if steady else times.tolist(), entries, bodies, imbalance, notes)


def with_extremes(found: Balance, solution: Answer, names: Container[str] | None = None) -> Balance:
    """Return the report with the extremes and the peaks of the bodies and entries that have these `names`.

    By default those are all, and it then has the hottest point too.
    """
    model, peaks = solution.model, list[Hottest]()
    times = np.full(1, model.end_time) if model.physics.steady else np.array(found.times) / model.time_unit
    entries, bodies = dict(found.entries), dict(found.bodies)
    for entry in (entry for entry in model.physics.boundary if names is None or entry.name in names):
        more = _of_extremes(Subject(solution, entry.facets), entry.name, times)[0]
        entries[entry.name] = entries[entry.name] | {key: own for key, own in more.items() if key not in _OF_ENTRIES}
    for solid in (solid for solid in model.solids if names is None or solid.body.name in names):
        more, peak = _of_extremes(Subject.of_body(solution, solid), solid.body.name, np.union1d(times, model.end_time))
        bodies[solid.body.name] = bodies[solid.body.name] | {key: own[: len(times)] for key, own in more.items()}
        peaks.append(peak)
    return found._replace(entries=entries, bodies=bodies, hottest=_hottest_of(model, peaks) if names is None else None)


def hottest_point(solution: Answer) -> Hottest:
    model, end = solution.model, np.full(1, solution.model.end_time)
    peaks = [_of_extremes(Subject.of_body(solution, solid), solid.body.name, end)[1] for solid in model.solids]
    return _hottest_of(model, peaks)


def _hottest_of(model: Model, peaks: list[Hottest]) -> Hottest:
    """Return the hottest of the bodies' peaks. By the maximum principle, it is in no body that only passes heat on."""
    ceiling = float(limits_of(model.physics)[1])
    best, has_data = max(peaks, key=lambda own: own.temperature), {*model.heatings}
    has_data.update(body for entry in model.physics.boundary for body in model.media.body[entry.facets].tolist())
    highest = min(max((peaks[body].temperature + peaks[body].error for body in has_data), default=-np.inf), ceiling)
    return best._replace(error=max(best.error, highest - best.temperature))


def _of_extremes(subject: Subject, name: str, times: Array) -> tuple[Quantities, Hottest]:
    """Return a subject's extremes, their places and its peaks by name; and the peak up to the last time."""
    model, found = subject.answer.model, Quantities()
    low, high = subject.extremes(times)
    peak, when = (high, np.nan * times) if model.physics.steady else subject.peaks(times, high)
    when = _tidy(when * model.time_unit)
    for end, own in (("min", low), ("max", high)):
        found |= {f"{end}_temperature": own.values, f"{end}_temperature_error": own.errors}
    for end, own in (("max", high), ("min", low)):
        found |= {
            f"{end}_{axis}": values for axis, values in zip("xyz", _true_places(model, own.places).T, strict=False)
        }
    found |= {"peak_temperature": peak.values, "peak_temperature_error": peak.errors, "peak_time": when}
    time = None if model.physics.steady else min(float(when[-1]), model.span)
    return found, Hottest(
        name, float(peak.values[-1]), float(peak.errors[-1]), time, _true_places(model, peak.places)[-1]
    )


def _tidy(values: Array) -> Array:
    """Return numbers without the round-off that scaling has left in them."""
    return np.array([float(f"{value:.13g}") for value in values.ravel()]).reshape(values.shape)


def _true_places(model: Model, places: Array) -> Array:
    """Return the user's coordinates of scaled places. One that lies just within a surface is put back on it."""
    unit = 10.0 ** np.floor(np.log10(model.length) - 6)
    return _tidy(np.round(within(model.physics.geometry.rounds, model.unscaled(places)) / unit) * unit + 0.0)


def _widen_bars(model: Model, entries: dict[str, Quantities], bodies: dict[str, Quantities], missed: Array) -> None:
    """Add the heat that the balance has `missed` to the bars of its terms, since one of them is off by so much.

    It may be any one entry's. The bodies share it as they share the stored heat.
    """
    heat = "heat_flow" if model.physics.steady else "heat_in"
    for entry in (entry for entry in model.physics.boundary if entry.is_computed):
        # An exchange passes no more than about its own heat, but the flux at a fixed temperature may hide any.
        own, is_fixed = entries[entry.name], "temperature" in entry.data
        own[f"{heat}_error"] += missed if is_fixed else np.minimum(missed, abs(own[heat]))
    stored = np.sum([abs(own["stored_heat"]) for own in bodies.values()], axis=0)
    for own in () if model.physics.steady else bodies.values():
        wider = 1 + missed * abs(own["stored_heat"]) / np.maximum(stored * own["stored_heat_error"], 1e-300)
        own["stored_heat_error"] *= wider
        own["mean_temperature_error"] *= wider


def _when(model: Model, times: Array) -> str:
    more = f" and {len(times) - 1} later time(s)" * (len(times) > 1)
    return "" if model.physics.steady else f" at t = {times[0]:g}{more}"


def _negligible(solution: Answer) -> float:
    """Return a heat, or a steady flow, that is nothing beside the range.

    Where all terms vanish, noise is no imbalance.
    """
    model, sizes = solution.model, []
    for solid, own in zip(model.solids, model.spreadings, strict=True):
        storing = model.length**2 / solid.body.diffusivity * min(np.sqrt(solid.end_time), own.depth)
        sizes.append(solid.body.conductivity * abs(own.volume) / own.depth * (1 if model.physics.steady else storing))
    return float(1e-3 * min(sizes) * solution.range * model.length ** (model.physics.space_dim - 2) + 1e-300)


def _of_entries(solution: Answer, times: Array, with_bars: bool, notes: list[str]) -> dict[str, Quantities]:
    model, entries = solution.model, {}
    surfaces = solution.on_surface([entry.facets for entry in model.physics.boundary], times, with_bars)
    values = surfaces.values.round(12 - int(np.log10(abs(model.baseline) + solution.range or 1)))  # a fixed 0 stays 0
    temperatures = np.stack([values, surfaces.errors], axis=2).reshape(-1, 6, len(times))
    rates, totals = np.split(solution.heat_flows(times), 2)
    totals *= np.nan if model.physics.steady else 1
    for index, entry in enumerate(model.physics.boundary):
        if "temperature" in entry.data:
            if model.discontinuities.is_met_by_another(entry.facets):
                rates[:, :, index] = totals[:, :, index] = np.nan
                notes.append(
                    f"the heat flow through {entry.name!r} is infinite, since it meets another fixed temperature; for "
                    "a finite one, give either of them convection with a large h"
                )
            elif times[0] == 0 and 0 in model.discontinuities.times:
                rates[:, 0, index] = np.nan
                notes.append(f"the heat flow through {entry.name!r} is undefined at t = 0, when a temperature jumps")
        values = np.concatenate([rates[:, :, index], totals[:, :, index], temperatures[index]])
        entries[entry.name] = dict(zip(_OF_ENTRIES, values, strict=True))
    return entries


def _of_bodies(solution: Answer, times: Array, with_bars: bool, notes: list[str]) -> dict[str, Quantities]:
    bodies = {}
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        found = list(pool.map(lambda solid: solution.of_body(solid, times, with_bars), solution.model.solids))
    for solid, own in zip(solution.model.solids, found, strict=True):
        bodies[name := solid.body.name] = own
        if solid.body.source and solid.body.source.follows_mean:
            notes.append(
                f"the power of {name!r} follows its mean temperature. So source_power and source_heat are off by "
                "what the error of that changes in them, and have no bars of their own"
            )
        if solid.exterior:
            notes.append(
                f"{name!r} is unbounded, so it has no mean temperature"
                + ", and its source no finite heat" * bool(np.isnan(own["source_power"]).any())
            )
            continue
        means, errors = own["mean_temperature"], own["mean_temperature_error"]
        lows, highs = solution.bounds_on_mean(solid, times)
        if len(wrong := np.flatnonzero((means + errors < lows) | (means - errors > highs))):
            notes.append(
                f"the mean temperature of {name!r}, {means[wrong[0]]:.6g}, is impossible: the temperatures on its "
                f"surface and at its start allow only {lows[wrong[0]]:.6g} to {highs[wrong[0]]:.6g}. Do not trust it"
            )
    return bodies
