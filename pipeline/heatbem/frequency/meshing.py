"""The task that makes a step's mesh, chooses its frequencies, and divides its blocks."""

import time
from dataclasses import asdict
from itertools import pairwise

import numpy as np

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.fields.temperature import body_at
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.laplace.inversion import AT_REST, frequencies_for
from heatbem_kernels.laplace.unknowns import Bases
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank, flags

from ..engine import faceting
from ..model.examination import Places
from ..model.jumps import SETTLING
from ..model.targets import impedance_times, sources_of
from ..store.figures import Size
from ..store.layout import step_path
from ..store.meshes import mesh_variables
from ..store.zarrstore import Variables
from ..tasks.graph import Group
from .grading import Grading
from .planes import beside_edges
from .scheme import FrequencyModel
from .slabs import slab_breaks, slab_ratio, switches_of, thinned
from .step_data import Band, FrequencyJob, in_slabs

WATCHED = 32  # places whose errors are traced back to the elements that cause them
_BEFORE_ASKED = 1.5  # the frequencies serve from so many times sooner after a jump than an answer is asked
_BETWEEN_SWITCHES = 4.0  # and from so many times sooner than the loads jump or kink, on average
LEAST_SHARE, _MOST_SHARE = 1e-12, {2: 0.003, 3: 0.02}  # of the span: the limits of that time
_FIRST_DIGITS = {2: 5.0, 3: 3.5}  # until a solution tells what share of its range the accuracy is
_SINGLE_FROM = 700  # unknowns. For fewer, double precision costs little
_GROWTH, _ROOM = {2: 4.0, 3: 2.5}, 150  # a step has at most so many times the elements of the last, and so many more
_FAR_OFF = 6.0  # a first mesh with so much excess needs layers beside its edges, which bisection is slow to give
_MOST_SLABS, _MOST_ELEMENTS = 400, 40_000  # of the mesh on which the store has the solution
_BLOCK = {2: 48, 3: 64}  # elements, in the mean
EVENNESS = 0.7  # later blocks are longer. Their near pairs would be even at one, and the others at a half


def block_ranges(mesh: Mesh) -> list[tuple[int, slice]]:
    """Return the body of each block, and its elements counted within that body."""
    ranges = []
    for body, elements in enumerate(mesh.by_body):
        count = elements.stop - elements.start
        left = np.linspace(1, 0, max(-(-count // _BLOCK[mesh.dim]), 2 if count > 30 else 1) + 1)
        bounds = np.round(count * (1 - left**EVENNESS)).astype(int)
        ranges += [(body, slice(*ends)) for ends in pairwise(bounds.tolist())]
    return ranges


def count_unknowns(model: FrequencyModel, surface: Mesh) -> int:
    """Return the size of each frequency's system."""
    return len(Bases.of(surface, model.space, model.roles(surface)).is_top) + model.is_open_ended


def sized(job: FrequencyJob, step: int, max_dofs: float) -> Size:
    """Return the size of a step's mesh. The mesh is stored if it has at most so many unknowns."""
    begun = time.perf_counter()
    job, size, group = drafted(job, step)
    if size.dofs <= max_dofs:
        job.save(f"{step_path(step)}/mesh", group.variables, group.attributes, time.perf_counter() - begun)
    return size


def drafted(job: FrequencyJob, step: int) -> tuple[FrequencyJob, Size, Group]:
    """Return the job with the facets of a step, and the size and the group of the step's mesh."""
    before = job.at(step_path(step - 1)) if step else job
    job = faceting.job_for(job, step)
    grading = _refined(before, step - 1) if step else Grading.first(job.model)
    if grading.model.physics.geometry is not job.model.physics.geometry:
        grading = grading.carried_to(job.model)
    model, surface = job.model, grading.mesh
    dofs = count_unknowns(model, surface)
    band, most = _band(job, step, dofs), int(np.clip(_MOST_ELEMENTS // len(surface), 8, _MOST_SLABS))
    ratio, histories = slab_ratio(model.method.p_t, band.digits), model.separated.histories
    mesh = in_slabs(surface, thinned(slab_breaks(histories, band.shortest, ratio), histories, most))
    size = Size(len(mesh), dofs, len(surface), len(block_ranges(surface)), True, True, model.physics.geometry.sides)
    variables = _variables(grading, mesh, _watched(job, before, step, mesh))
    return job, size, Group(variables, asdict(size) | band._asdict())


def _refined(job: FrequencyJob, step: int) -> Grading:
    """Return the grading after a step. If it would grow too fast, the least blamed elements wait for a later one."""
    grading = job.grading(base := step_path(step))
    wishes = job.store.read(job.deciding(base))
    excess = asked = wishes["excess"]
    most = _GROWTH[grading.coarse.dim] * len(grading.mesh) + _ROOM
    is_everywhere, is_lengthwise = job.goal(step).is_everywhere, wishes.get("lengthwise", 0) > 0
    while len((finer := grading.refined(excess, is_everywhere, is_lengthwise)).mesh) > most and excess.max() > 2:
        excess = excess / 2
    is_far_off = step == 0 and finer.coarse.dim == 3 and is_everywhere and asked.max() > _FAR_OFF
    planes = beside_edges(job.model, *_loaded_facets(job, base)) if is_far_off else []
    return finer.cut_anew(planes) if planes else finer


def _loaded_facets(job: FrequencyJob, base: str) -> tuple[Array, Array]:
    """Return (facet,): whether it has a load, and its largest coefficient of exchange, which is infinite if held."""
    exchange, inflows = job.read(f"{base}/loads", "exchange", "inflows").values()
    facets, slopes = job.surface(base).facets, np.where(job.model.discontinuities.abrupt, np.inf, 0.0)
    np.maximum.at(slopes, facets, exchange[:, 0, 0])
    return (slopes > 0) | flags(facets[inflows.any(axis=(0, 2))], len(slopes)), slopes


def _band(job: FrequencyJob, step: int, dofs: int) -> Band:
    model = job.model
    shortest = _MOST_SHARE[model.physics.dim] * model.end_time
    digits = min(_FIRST_DIGITS[model.physics.dim], model.digits)
    needs_double, density = False, digits
    if step:
        wishes = job.wishes(step_path(step - 1))
        shortest = wishes["shortest_share"] * model.end_time
        digits = wishes["digits"]
        needs_double, density = wishes["needs_double"], max(wishes.get("density", 0), digits)
    needs_double |= bool(model.laws.each)  # their iteration would not settle below the rounding
    is_single = model.physics.dim == 3 and dofs >= _SINGLE_FROM and digits <= 5 and not needs_double
    if model.physics.steady:
        return Band(model.end_time, (0.0,), digits, is_single, density)
    shortest = max(min(shortest, _least_wait(job, step) / _BEFORE_ASKED), LEAST_SHARE * model.end_time)
    needs_rest = model.physics.past or model.physics.impedances and model.physics.impedances.settles
    frequencies = (AT_REST,) * bool(needs_rest) + frequencies_for(shortest, model.end_time, density)
    return Band(shortest, frequencies, digits, is_single, density)


def _least_wait(job: FrequencyJob, step: int) -> float:
    """Return how soon after a jump the goal asks for an answer; or how far apart the switches are, if that is less."""
    model, goal, (jumps, kinks) = job.model, job.goal(step), switches_of(job.model.separated.histories)
    if goal.earliest:
        return goal.earliest / model.time_unit
    waits = [model.end_time / (len(jumps) + len(kinks)) / _BETWEEN_SWITCHES]
    if asked := job.asked(step):
        times = asked[0][asked[0] > 0]
        waits += (times - jumps[np.searchsorted(jumps, times * (1 - 1e-9)) - 1]).tolist()
    return min(
        waits + [SETTLING * model.end_time] * (not goal.is_only_at_points and len(model.discontinuities.times) > 0)
    )


def watched_elements(job: FrequencyJob, step: int, mesh: Mesh) -> Array | None:
    """Return (element,): whether it is of a body or an entry that the goal watches; None if it watches nothing."""
    goal, boundary = job.goal(step), job.model.physics.boundary
    facets = [facet for entry in goal.entries for facet in boundary[entry].facets]
    return np.isin(mesh.bodies, goal.bodies) | np.isin(mesh.facets, facets) if goal.is_watching else None


def _watched(job: FrequencyJob, before: FrequencyJob, step: int, mesh: Mesh) -> Places:
    """Return the places with the largest errors in the step before; or else some that are asked for, or all over."""
    goal, asked, model = job.goal(step), job.asked(step), job.model
    if asked and goal.is_only_at_points and len(asked[0]) <= WATCHED:
        return asked
    if step and goal.has_places_of(job.goal(step - 1)):
        worst = job.read(f"{step_path(step - 1)}/marked", "worst")["worst"]
        times, points = worst[:, 0] * before.model.time_unit, worst[:, 1:]
        if goal.earliest:
            return times / model.time_unit, points
        _, times, points = model.located(times, before.model.unscaled(points))
        if len(times):
            return times, points
    if goal.earliest:  # each source's own impedance
        count = len(sources_of(model.physics))
        times = evenly_by_rank(impedance_times(model.physics, goal), max(WATCHED // count, 3)) / model.time_unit
        return times.repeat(count), np.tile(np.arange(count)[:, None], (len(times), 2))
    elements = watched_elements(job, step, mesh)
    corners = (own := mesh if elements is None else mesh[elements]).corners
    places = own.times[:, 1] * (1 - 1e-14), just_inside(corners, corners.mean(axis=1))
    times, points = asked if asked and goal.is_only_at_points else places
    chosen = evenly_by_rank(np.arange(len(times)), WATCHED)
    return times[chosen], points[chosen]


def _variables(grading: Grading, mesh: Mesh, watched: Places) -> Variables:
    model, forest = grading.model, grading.coarse.forest
    times = mesh.times * (model.time_unit * (not mesh.is_steady))
    variables = mesh_variables(mesh, times, model.unscaled(mesh.corners))
    if stand_in := model.physics.geometry.stand_in:
        variables |= stand_in.variables() | {"facet": (("element",), stand_in.origin[mesh.facets])}
    return variables | {
        "coarse_vertices": (("coarse_vertex", "axis"), forest.vertices),
        "coarse_simplices": (("coarse_simplex", "corner"), forest.simplices),
        "coarse_facet": (("coarse_simplex",), forest.facet),
        "layers": (("coarse_vertex",), grading.layers),
        "singular": (("surface_element",), grading.is_singular.astype(np.int8)),
        "watched": (("watched_place", "time_and_axis"), np.column_stack(watched)),
    }


def watched_places(job: FrequencyJob, base: str) -> tuple[Array, Array, Array]:
    """Return the times, the points and the bodies of a step's watched places."""
    rows = job.read(f"{base}/mesh", "watched")["watched"]
    return rows[:, 0].copy(), rows[:, 1:].copy(), body_at(job.surface(base).forest, rows[:, 1:])
