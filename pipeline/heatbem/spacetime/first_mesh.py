"""The mesh of step 0."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.refinement import closed
from heatbem_kernels.geometry import triangulation
from heatbem_kernels.geometry.faces import remeshed
from heatbem_kernels.numerics.arrays import Array, expand

from ..errors import InputError
from ..model import switches
from .scheme import SpaceTimeModel

MAX_ELEMENTS = 1_000_000
_DATA_UNKNOWNS = 30_000  # up to which a first mesh is cut to follow the data


def first_sizes(model: SpaceTimeModel) -> tuple[float, int]:
    """Return the first mesh's h_x and its number of equal slabs, or refuse a mesh that is past the limit."""
    method, exterior = model.method, model.physics.exterior
    h_x = method.h_x and method.h_x / model.length
    if method.refinement == "parabolic":
        h_x, h_t = triangulation.parabolic_sizes(
            model.surface, model.end_time, exterior, h_x, unknowns_per_element(model)
        )
    else:
        widths = [triangulation.coarsest_width(solid.surface, solid.exterior) for solid in model.solids]
        h_x, h_t = h_x or max(widths), model.end_time
    h_t = method.h_t / model.time_unit if method.h_t and not model.physics.steady else h_t
    slabs = int(triangulation.parts(model.end_time, h_t))
    if (elements := slabs * triangulation.estimated_simplices(model.surface, h_x)) > MAX_ELEMENTS:
        raise InputError(
            f"method: the initial mesh would have about {elements:.3g} elements; the limit is "
            f"{MAX_ELEMENTS:,}: choose a larger h_x or h_t, and let refinement do the rest"
        )
    return h_x, slabs


def first_mesh(model: SpaceTimeModel, max_dofs: int | None = None, asked: Array | float | None = None) -> Mesh:
    """Return the mesh of step 0. Unless it must be parabolic, it is also cut where the data are known to switch.

    It may be graded from each switch towards what is `asked`: scaled times, or a share of the range at all times.
    """
    (h_x, slabs), physics = first_sizes(model), model.physics
    breaks = np.linspace(0, model.end_time, slabs + 1)
    if model.method.refinement == "parabolic":
        return Mesh.tensor(*remeshed(model.surface, h_x), breaks, model.media)
    affordable = min(_DATA_UNKNOWNS, (max_dofs or np.inf) / 4) / unknowns_per_element(model)
    surface = model.cut_at_switches(int(affordable / 4 / slabs))
    if model.method.h_x or not physics.geometry.stand_in:  # a stand-in is a mesh already
        finest = triangulation.finest_cut(surface) / (16 if isinstance(asked, float) and physics.exterior else 1)
        surface = remeshed(surface, h_x, physics.geometry.kinds, np.inf if model.method.h_x else finest)
    most = int(affordable / len(surface.facet))
    times = (
        switches.in_time(
            [load.switches for load in model.loads] + [own.switches for own in model.heatings.values()],
            model.span,
            most,
        )
        / model.time_unit
    )
    taken = abs(breaks[:, None] - times).min(axis=1, initial=np.inf) < 1e-9 * model.end_time
    breaks = np.union1d(breaks[~taken], times)
    if asked is not None and not physics.steady and not model.method.h_t:
        breaks = _graded(breaks, _waits(model, breaks, asked), most)
        breaks = _through_cooling(breaks, _cooling_rate(model)) if len(breaks) + 3 < most else breaks
    return closed(Mesh.tensor(*surface, breaks, model.media), not model.jumps)


def within_budget(model: SpaceTimeModel, mesh: Mesh, refined: Callable[[Mesh, float], Mesh], most: float) -> Mesh:
    """Return the mesh `refined` to about `most` elements, or to fewer if those would have too many unknowns.

    The closure comes after the count and may multiply it: in an assembly, a long slab is cut in every body at once.
    """
    while most > len(mesh):
        if model.has_at_most(_DATA_UNKNOWNS, finer := refined(mesh, most)):
            return finer
        most /= 2
    return mesh


def _waits(model: SpaceTimeModel, breaks: Array, asked: Array | float) -> Array:
    """Return how long after each slab's start an answer is wanted.

    That is at the next time `asked`. If a share is asked, it is once a flux has made a few times that share of its
    rise.
    """
    lengths = np.diff(breaks)
    if isinstance(asked, np.ndarray):
        times = np.append(np.sort(asked), np.inf)
        return times[np.searchsorted(times, breaks[:-1] + 1e-9 * lengths)] - breaks[:-1]
    if model.physics.exterior:
        return (6 * asked * np.minimum(np.sqrt(lengths), min(4 * triangulation.finest_cut(model.surface), 0.5))) ** 2
    return (3 * asked * np.maximum(np.sqrt(lengths), 2 * lengths / triangulation.thickness(model.surface))) ** 2


def _graded(breaks: Array, waits: Array, most: int) -> Array:
    """Cut each slab at a quarter, again and again, until its first piece ends well within its wait."""
    lengths = np.diff(breaks)
    cuts = np.clip(np.ceil(np.log(1.5 * lengths / np.minimum(waits, 2 * lengths)) / np.log(4)), 0, 12).astype(np.int64)
    while cuts.any() and cuts.sum() + len(lengths) > most:
        cuts = np.maximum(cuts - 1, 0)
    slab, depth = expand(1 + 0 * cuts, cuts)
    return np.union1d(breaks, breaks[slab] + lengths[slab] / 4.0**depth)


def _cooling_rate(model: SpaceTimeModel) -> float:
    """Return about the decay rate of a single body's slowest mode, under its mean convection."""
    if len(model.solids) > 1 or model.physics.exterior:
        return 0.0
    mesh = Mesh.tensor(*model.surface, np.array([0, model.end_time]), model.media)
    centres, weights = mesh.corners.mean(axis=1)[:, None, None], mesh.measures / mesh.measures.sum()
    mean, depth = 0.0, triangulation.thickness(model.surface) / 2
    for load in (load for load in model.loads if load.key == "convection"):
        mine = load.elements(mesh)
        values = load.function.evaluate(
            np.full((len(mine), 1, 1), model.end_time / 2), centres[mine], mesh.facets[mine]
        )
        mean += float((weights[mine, None, None] * values).sum())
    return mean / depth / (1 + mean * depth)


def _through_cooling(breaks: Array, rate: float) -> Array:
    """Cut the slabs so that they follow a decay at this rate.

    A parabola follows a decay over about two of its time constants, and after seven little is left.
    """
    for _ in range(3):
        lengths = np.diff(breaks)
        is_long = rate * lengths * np.exp(-rate * breaks[:-1] / 7) > 2
        breaks = np.union1d(
            breaks, (breaks[:-1] + np.minimum(lengths / 2, 3 / (rate or 1)))[is_long & (rate * breaks[:-1] < 7)]
        )
    return breaks


def _cuts_for_spots(model: SpaceTimeModel, mesh: Mesh) -> Array:
    cuts = np.zeros((len(mesh), 2), bool)
    for distribution, lasting in model.distributions:
        if (mine := mesh.bodies == distribution.solid.index).any():
            cuts[mine] |= distribution.cuts_for_spots(mesh[mine].in_own_units(), lasting)
    return cuts


def _towards_spots(model: SpaceTimeModel, mesh: Mesh) -> Iterator[tuple[Mesh, Mesh]]:
    """Yield, round by round, the elements that would notice each hot spot near them, and the parts of the others."""
    while (cuts := _cuts_for_spots(model, mesh) & (mesh.spare_cuts() > 0)).any():
        chosen = cuts[:, 0] | cuts[:, 1]
        fine, mesh = mesh[~chosen], mesh[chosen].bisected(2 * cuts[chosen, 0], cuts[chosen, 1])[0]
        yield fine, mesh


def graded_to_spots(model: SpaceTimeModel, mesh: Mesh, most: float) -> Mesh:
    """Refine until each hot spot of the starting temperature or a source is noticed, up to about `most` elements."""
    done, rest = list[Mesh](), mesh
    for fine, rest in _towards_spots(model, mesh):
        done.append(fine)
        if sum(map(len, done)) + len(rest) > most:
            break
    return closed(Mesh.joined([*done, rest]), not model.jumps) if done else mesh


def misses_spots(model: SpaceTimeModel, mesh: Mesh) -> bool:
    """Return whether a mesh is too coarse to notice some hot spot.

    A round or two of cuts may be for a mere step that clips the rim of an element's surroundings.
    """
    return len(list(islice(_towards_spots(model, mesh), 3))) == 3


def unknowns_per_element(model: SpaceTimeModel) -> float:
    k, shapes = model.physics.dim - 1, model.shapes
    return max(shapes.time.degree, 1) * shapes.space.degree**k / k + model.has_unknown_flux * int(np.prod(shapes.sizes))
