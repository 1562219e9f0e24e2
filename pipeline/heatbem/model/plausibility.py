"""Refusing, before any work, data that no body can have, and steady states that do not exist."""

import numpy as np

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import Shapes
from heatbem_kernels.geometry.surface import where
from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..problem.data import Table
from ..problem.physics import ABSOLUTE_ZERO
from .laws import beyond
from .loads import Load
from .model import Model

FOURIER_RANGE = (1e-9, 1e9)


def check(model: Model) -> None:
    for solid in model.solids if not model.physics.steady else ():
        if not FOURIER_RANGE[0] <= solid.end_time <= FOURIER_RANGE[1]:
            whose = f" of {solid.body.name!r}" * (len(model.solids) > 1)
            raise InputError(
                f"the Fourier number{whose}, diffusivity · end_time / size², is {solid.end_time:.2g}; the limits are "
                f"{FOURIER_RANGE[0]:g} and {FOURIER_RANGE[1]:g}: check the units of end_time, material and scale"
            )
    # Looking them over refuses values that are not finite.
    coldest = model.baseline + model.start_range[0]
    _ = [start.state for start in model.starts], [heating.source for heating in model.heatings.values()]
    radiates = any(load.key == "emissivity" for load in model.loads)
    zero = ABSOLUTE_ZERO[model.physics.temperature_unit or "K"] if radiates else -np.inf
    for load in model.loads:
        _check_range(load, _sampled(model, load), zero)
    if coldest < zero:
        raise InputError(f"initial is {coldest:g}, below absolute zero; check it and temperature_unit")
    for body in model.curves:
        _check_conductivity(model, body)
    if model.exact:
        model.exact.evaluate(*model.boundary_samples(20_000))
    if model.physics.past:
        _check_past(model)
    if model.physics.steady:
        _check_steady(model)


def _sampled(model: Model, load: Load) -> Array:
    """Return a load's values at many times and places, in the user's units."""
    if isinstance(source := load.datum.source, Table):
        if not load.datum.is_table_of_time:
            return source.series[:, 1]
        inner = (source.series[:, 0] > 0) & (source.series[:, 0] < model.span)
        return np.append(source.series[inner, 1], source({"t": [0, model.span]}))
    times, points, facets = model.boundary_samples(20_000 if load.datum.variables else 1, load.facets)
    stretches = np.concatenate([[0], load.function.breaks, [model.end_time]])
    special = np.append(model.end_time * np.array([1e-9, 1 - 1e-9]), (stretches[1:] + stretches[:-1]) / 2)
    times[: len(special), 0, 0] = special[: len(times)]
    return load.datum(*model.arguments(times, points, facets))


def _check_range(load: Load, values: Array, zero: float) -> None:
    low, high, name = values.min(), values.max(), load.datum.name
    if load.key == "convection" and low < 0:
        cause = (
            "it cannot be negative"
            if name.startswith("contact")
            else "h cannot be negative: the inflow is h (ambient - U)"
        )
        raise InputError(f"{name} is {low:g}, but {cause}")
    if load.key == "emissivity" and not 0 <= low <= high <= 1:
        raise InputError(f"{name} is {low if low < 0 else high:g}, but it must be from 0 to 1")
    if load.key in ("ambient", "temperature") and low < zero:
        raise InputError(f"{name} is {low:g}, below absolute zero; check it and temperature_unit")


def _check_conductivity(model: Model, body: int) -> None:
    """Refuse a conductivity that is not positive at all temperatures which its body is given."""
    fixed = (load for load in model.loads if load.key == "temperature" and body in model.media.body[load.facets])
    given = [
        _sampled(model, load._replace(facets=load.facets[model.media.body[load.facets] == body])) for load in fixed
    ]
    given += [model.baseline + np.array(model.starts[body].range)] * model.physics.has_start
    law, values = model.physics.bodies[body].conductivity_law, np.concatenate([[], *map(np.ravel, given)])
    assert law
    for text, is_impossible in beyond(
        law, model.curves[body].ends, values.min(initial=np.inf), values.max(initial=-np.inf)
    ):
        if is_impossible:
            raise InputError(text)


def untied_regions(model: Model) -> tuple[Array, list[int]]:
    """Return the set of bodies in contact that each facet is in, and those sets that are tied to no temperature."""
    anchors = [load for load in model.loads if load.key in ("temperature", "convection", "emissivity") or load.law]
    anchors = [load for load in anchors if load.key == "temperature" or load.law or _sampled(model, load).any()]
    passing, faces = model.media.bonded.copy(), model.physics.geometry.facing
    for load in (load for load in anchors if faces[load.facets[0]] >= 0):
        passing[load.facets] = True
    regions, anchors = model.regions(passing), [load for load in anchors if faces[load.facets[0]] < 0]
    return regions, sorted(set(regions.tolist()) - {int(own) for load in anchors for own in regions[load.facets]})


def _body_through(model: Model, is_chosen: Array) -> str:
    return f"the body through {where(model.physics.surface.corners[is_chosen[model.surface.facet]][0, 0])}"


def _check_past(model: Model) -> None:
    """Refuse a steady or a periodic start that the problem does not settle."""
    if model.physics.exterior:
        raise InputError(
            f'initial = "{model.physics.past}" leaves the temperature far away open, and an unbounded body takes for '
            "ever to settle. Give the surroundings an outer boundary with a temperature, or start from a number"
        )
    regions, untied = untied_regions(model)
    if untied:
        raise InputError(
            f"there is no {model.physics.past} state to start from: {_body_through(model, regions == untied[0])} has "
            "only fluxes or sources. Heat that enters never leaves, so it warms without end; and if those add up to "
            "zero, nothing settles its level. Give a part of it a temperature or convection, or start from a number"
        )


def _check_steady(model: Model) -> None:
    """Refuse a steady state with a region that is tied to no temperature.

    Space ties an exterior, but the plane does not.
    """
    regions, untied = untied_regions(model)
    for region in untied:
        if region >= 0:
            raise InputError(
                f"there is no steady state: {_body_through(model, regions == region)} has only fluxes or sources, so a "
                "net inflow heats it without end, and otherwise its level is that of its start. Give a part of it a "
                "temperature, convection or emissivity, or make end_time a number"
            )
        if model.physics.space_dim == 2:
            mesh, shapes = Mesh.tensor(*model.surface, np.array([0, model.end_time]), model.media), Shapes.of(2, 0, 4)
            weights = (regions[mesh.facets] < 0) * model.conductivities[mesh.facets] / model.end_time
            flows = shapes.apply_mass(mesh, model.projected(mesh, shapes).data.flux * weights[:, None, None]).ravel()
            for body, heating in model.heatings.items():
                if (regions[model.media.body == body] < 0).all():
                    flows = np.append(
                        flows,
                        model.physics.bodies[body].conductivity * heating.source.history(np.ones(1)) @ heating.totals,
                    )
            net, gross = flows.sum(), abs(flows).sum()
            if abs(net) > 1e-5 * gross:
                raise InputError(
                    f"there is no steady state: a net inflow ({net:.3g} "
                    "per length) warms or cools the unbounded plane without end. Balance it, give a boundary a "
                    "temperature or convection, or make end_time a number"
                )
