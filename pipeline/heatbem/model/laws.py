"""What to say of data that depend on the temperature: that a solution leaves them, or that none exists."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank
from heatbem_kernels.solvers.gmres import SolveFailed
from heatbem_kernels.solvers.settling import Unsettled

from ..errors import RunError
from ..problem.data import Datum, Table
from .loads import ADMISSIBLE, Load
from .model import Model

_INSTANTS = 12  # at which the inside of a body with a source is looked at


class Excursion(NamedTuple):
    """A temperature at which a datum is not given."""

    text: str
    is_impossible: bool  # whether the datum has no sensible value there. A table keeps the value at its end


def excursions(model: Model, solution: Temperatures, errors: Array) -> list[Excursion]:
    """Return where a solution surely leaves its data, if its elements have these `errors`."""
    u, errors, found = solution.u + model.baseline, errors[:, None, None], list[Excursion]()
    for load in (load for load in model.loads if load.law):
        found += _of_load(model, solution, load, errors)
    for body, curve in model.curves.items():
        mine = solution.mesh.bodies == body
        lows, highs = (u[mine] + sign * errors[mine] for sign in (1, -1))
        if body in model.heatings and len(points := model.heatings[body].telling_points):
            times = evenly_by_rank(solution.mesh.times[:, 1], _INSTANTS) * (1 - 1e-14)
            inside = model.baseline + solution(times.repeat(len(points)), np.tile(points, (len(times), 1)))
            lows, highs = np.append(lows, inside + errors.min()), np.append(highs, inside - errors.min())
        law = model.physics.bodies[body].conductivity_law
        assert law
        found += beyond(law, curve.ends, lows.min(), highs.max())
    for power in (subject.power for subject in model.physics.subjects):
        if isinstance(table := power.source, Table):
            means = power.temperature_at(np.append(0, power.knots))
            found += beyond(power, table.series[[0, -1], 0], np.min(means) + errors.min(), np.max(means) - errors.min())
    return found


def _of_load(model: Model, solution: Temperatures, load: Load, errors: Array) -> Iterator[Excursion]:
    assert load.law
    mesh, shapes, u = solution.mesh, solution.equations[0].shapes, solution.u + model.baseline
    mine = load.elements(mesh)
    twins = mesh.twins[mine]
    u, errors = (
        u[mine] + (twins >= 0)[:, None, None] * (u[twins][:, :, shapes.space.mirror] - u[mine]) / 2,
        errors[mine],
    )
    if isinstance(table := load.law.source, Table):
        yield from beyond(load.law, table.series[[0, -1], 0], (u + errors).min(), (u - errors).max())
        return
    times, points = (
        mesh[mine].times_at(shapes.time.nodes[:, 0]),
        simplices.place(mesh.corners[mine], shapes.space.nodes),
    )
    at, (least, most) = model.arguments(times[..., None], points[:, None], mesh.facets[mine]), ADMISSIBLE[load.key]
    values = np.array([load.law.at(u + sign * errors).unrefused(*at) + 0 * u for sign in (0, -1, 1)])
    if (is_wrong := ~((least <= values) & (values <= most)).any(axis=0)).any():
        worst = np.unravel_index(np.where(is_wrong, abs(u - u.mean()), -1).argmax(), u.shape)
        value = values[0][worst]
        fault = "has no value" if np.isnan(value) else f"is {value:.4g}, but it must be " + _in_words(least, most)
        yield Excursion(
            f"the result is impossible: the temperature reaches {u[worst]:.5g}, where {load.law.name} {fault}. Guard "
            "it with abs, min or max, or check the loads",
            True,
        )


def _in_words(least: float, most: float) -> str:
    return "at least 0" if most == np.inf else f"from {least:g} to {most:g}"


def beyond(law: Datum, ends: tuple[float, float] | Array, lowest: float, highest: float) -> Iterator[Excursion]:
    """Yield each of the `ends` of a table or a conductivity that these temperatures go beyond."""
    for end, reached, sign in zip(ends, (lowest, highest), (-1, 1), strict=True):
        if sign * (reached - end) <= 1e-9 * (ends[1] - ends[0]):
            continue
        if isinstance(law.source, Table):
            yield Excursion(
                f"{law.name}: the temperature reaches {reached:.5g}, but the table {'begins' if sign < 0 else 'ends'} "
                f"at {end:.6g}. Its value there is used beyond; add rows if that is not meant",
                False,
            )
        else:
            yield Excursion(
                f"the result is impossible: {law.name} reaches zero, or has no value, at the temperature {end:.5g}, "
                f"and the body would get {'colder' if sign < 0 else 'hotter'} than that. Check the formula and the "
                "loads",
                True,
            )


def failure_of(model: Model, base: str, error: SolveFailed, of_powers: bool = False) -> RunError:
    """Return the error that ends a run, if the solve of the group `base` has failed, or its iteration `of_powers`."""
    if not isinstance(error, Unsettled):
        return RunError(f"the solve of {base} failed: {error}; the finished steps are kept")
    temperature = model.baseline + error.temperature
    laws = [load.law for load in model.loads] + [body.conductivity_law for body in model.physics.bodies]
    if of_powers:
        laws = [subject.power for subject in model.physics.subjects]
    names = " or ".join(dict.fromkeys(law.name for law in laws if law))
    if error.is_runaway:
        outcome = "there is no steady state" if model.physics.steady else "the temperature grows without bound"
        return RunError(
            f"thermal runaway: {outcome}. From about {temperature:.4g} on, {names} brings more heat with each degree "
            "than can leave"
        )
    return RunError(
        f"the iteration for {names} does not settle in {base}, near the temperature {temperature:.4g}. A datum that "
        "jumps or turns sharply there may allow no solution; spread that over more degrees. The finished steps are kept"
    )
