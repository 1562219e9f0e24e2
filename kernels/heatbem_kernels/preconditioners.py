"""Approximate inverses, by operators of opposite order: W for V, and V for W."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from . import operators, simplices
from .arrays import Array, distinct
from .media import components
from .mesh import Mesh
from .shell import shell
from .solver import Product
from .space import Shapes, Space
from .walls import inverse_wall, is_thin

PRECONDITIONER_DIGITS = 2.0
_PENALTY, _STIFF, _FLOOR = 1.5, 0.1, 3.0  # for the fewest iterations; no result depends on them


def opposite_of_hypersingular(mesh: Mesh) -> operators.Operator:
    """The `v` of the inverses below, for a single body."""
    return operators.one_sided_layer if is_thin(mesh) else operators.single_layer


def inverse_hypersingular(space: Space, v: Product) -> Product:
    """From tested values at the space's nodes to its unknowns."""
    of_mass, storage = inverse_mass(space.mass), inverse_wall(space, np.zeros(len(space.mesh))) or _heat_storage(space)
    return lambda residual: 4 * of_mass(space.gather(v(space.broken(of_mass(residual))))) + storage(residual)


def inverse_steklov_poincare(space: Space, v: Product, slopes: Array) -> Product:
    """The same for Σ k (S + h) over the bodies, without the slow modes.

    S ≈ 2 W takes a temperature to its flux, and h is each element's slope of exchange. Where h outweighs S on an
    element, the inverse is 1 / h. Where two bodies are bonded, each has the share by which it resists.
    """
    mesh, symbols = space.mesh, _highest_symbol(space.mesh, space.shapes)
    slowness = np.hypot(1 / mesh.diameters, 1 / mesh.depths) / np.hypot(1 / mesh.diameters, mesh.durations**-0.5)
    slowness = np.where(mesh.media.bonded[mesh.facets], slowness, 1)
    shares = (mesh.conductivities * slowness)[:, None, None]
    of_mass = inverse_mass(mass := space.mass_on(shares[:, 0, 0]))
    h, symbol = slopes[space.elements], _STIFF * symbols[space.elements]
    far, near = 1 / np.sqrt(1 + (h / symbol) ** 2), np.sqrt(h / (h**2 + symbol**2))
    near *= np.sqrt(mass.diagonal() / space.mass.diagonal() / mesh.conductivities[space.elements])

    def inverse(residual: Array) -> Array:
        flux = slowness[:, None, None] * space.broken(of_mass(far * residual))
        return 2 * far * of_mass(space.gather(shares * v(flux))) + near * of_mass(near * residual)

    return inverse


def is_stiff(mesh: Mesh, shapes: Shapes, slopes: Array) -> Array:
    """(element,): whether its exchange outweighs its conduction."""
    return slopes > _STIFF * _highest_symbol(mesh, shapes)


def slow_modes(space: Space, fixed: Array, slopes: Array) -> tuple[Product, tuple[Product, Product]]:
    """What that inverse lacks. Also a map of residuals, with its inverse, that adds what their slow modes amount to.

    A residual that is small for a good conductor may be large for the poor one that it floats in.
    """
    if (model := shell(space, fixed)) is None:
        return np.zeros_like, (np.asarray, np.asarray)
    mesh, (time, in_space), spread = space.mesh, space.shapes, model.spread
    lumped = np.kron(time.mass.diagonal(), in_space.mass.diagonal())
    lumped = np.outer(mesh.measures * mesh.conductivities, lumped / lumped.sum())
    values, touching = space.spread @ spread, np.flatnonzero(mesh.twins >= 0)
    opposite = np.arange(lumped.size).reshape(len(mesh), time.size, -1)[mesh.twins][:, :, in_space.mirror].ravel()
    is_contact = np.isin(np.arange(len(mesh)), touching)[:, None]
    outside = (mesh.media.piece[mesh.facets] < 0) * np.hypot(1 / mesh.media.sizes[mesh.bodies], 1 / mesh.depths)
    matrix = model.matrix + values.T @ sparse.diags_array((lumped * (slopes + outside)[:, None]).ravel()) @ values
    if len(touching):
        matrix -= values.T @ sparse.diags_array((lumped * slopes[:, None] * is_contact).ravel()) @ values[opposite]
    weights = space.spread.power(2).T @ (lumped / mesh.media.sizes[mesh.bodies, None]).ravel()
    plain, damped = (
        splu(sparse.csc_array(matrix + spread.T @ sparse.diags_array(share * weights) @ spread)) for share in (1e-13, 1)
    )

    def inverse(residual: Array) -> Array:
        return spread @ plain.solve(spread.T @ residual)

    return inverse, (
        lambda residual: residual + weights * inverse(residual),
        lambda residual: residual - weights * (spread @ damped.solve(spread.T @ residual)),
    )


def inverse_single_layer(space: Space, w: Product) -> Product:
    """From broken tested values to a broken function. W takes the continuous part, and a local weight the jumps."""
    mesh, shapes, spread = space.mesh, space.shapes, space.spread
    shares = np.outer(mesh.measures, np.kron(shapes.time.mass.diagonal(), shapes.space.mass.diagonal())).ravel()
    picking = sparse.csr_array((np.ones(space.dofs), (np.arange(space.dofs), space.position)), spread.shape[::-1])
    mean = sparse.diags_array(1 / (spread.power(2).T @ shares)) @ spread.T @ sparse.diags_array(shares)
    averaging = sparse.csr_array(picking + mean - (mean @ spread) @ picking)  # exact for a continuous function
    penalty = _PENALTY * _highest_symbol(mesh, shapes)[:, None, None]
    # W knows nothing of constants over long times. There, V is about the size of the closed surface.
    surface, roots = _closed_surfaces(mesh), mesh.forest.parent < 0
    areas = np.bincount(surface[roots], simplices.measures(mesh.forest.vertices[mesh.forest.simplices[roots]]))
    floor = _FLOOR / areas[surface[mesh.simplex], None, None] ** (1 / (mesh.dim - 1))

    def inverse(tested: Array) -> Array:
        values = shapes.untested(mesh, tested)
        continuous = space.broken(averaging @ values.ravel())
        jumps = shapes.tested(mesh, penalty * (values - continuous))
        shared = averaging.T @ space.gather(4 * w(continuous) - jumps)
        return shapes.untested(mesh, shared.reshape(tested.shape) + jumps) + floor * values

    return inverse


def _highest_symbol(mesh: Mesh, shapes: Shapes) -> Array:
    """(element,): about the most that √(∂_t - Δ) is on its polynomials."""
    heights = (mesh.dim - 1) * mesh.measures / mesh.durations / mesh.diameters ** (mesh.dim - 2)
    return np.hypot((shapes.space.degree + 1) ** 2 / heights, shapes.time.size / mesh.depths)


def _closed_surfaces(mesh: Mesh) -> Array:
    """For each simplex of the forest, the number of its own."""
    forest = mesh.forest
    ends = np.unique(
        mesh.media.body[forest.facet, None] * len(forest.vertices) + forest.simplices, return_inverse=True
    )[1]
    ends = ends.reshape(forest.simplices.shape)[forest.roots]
    return components(ends.max() + 1, ends, np.roll(ends, 1, axis=1))[ends[:, 0]]


def inverse_mass(mass: sparse.csr_array) -> Product:
    """A fixed polynomial in the mass matrix, close to its inverse: Chebyshev's iteration."""
    scale = 1 / mass.diagonal()
    vector = np.cos(np.arange(len(scale)) * 0.1) + 1.5
    for _ in range(12):
        vector = scale * (mass @ vector)
        vector /= np.linalg.norm(vector)
    high = 1.25 * (vector @ (mass @ vector)) / (vector @ (vector / scale))
    centre, radius = 0.53 * high, 0.47 * high

    def inverse(residual: Array) -> Array:
        step = scale * residual / centre
        total, ratio = step, radius / centre
        for _ in range(5):
            residual = residual - mass @ step
            following = 1 / (2 * centre / radius - ratio)
            step = following * ratio * step + 2 * following / radius * scale * residual
            total, ratio = total + step, following
        return total

    return inverse


def _heat_storage(space: Space) -> Product:
    """The inverse on functions of time alone, over long times: there W is ∂_t times the enclosed volume.

    V misses this mode, and long runs would need many iterations for it.
    """
    mesh, forest, body = space.mesh, space.mesh.forest, _closed_surfaces(space.mesh)
    own = body[mesh.simplex[space.elements]]
    cones = simplices.cone_volumes(forest.vertices[forest.simplices]) * (forest.parent < 0)
    spreads, matrices = [], []
    for number in distinct(own):
        spread, derivative = _functions_of_time(space, np.flatnonzero(body[mesh.simplex] == number), own == number)
        spreads.append(spread)
        matrices.append(abs(cones[body == number].sum()) * derivative)
    order = np.argsort(own, kind="stable")
    spread, matrix = sparse.coo_array(sparse.block_diag(spreads)), sparse.block_diag(matrices)
    spread = sparse.csr_array((spread.data, (order[spread.row], spread.col)), (space.dofs, spread.shape[1]))
    factors = splu(sparse.csc_array(matrix))
    return lambda residual: spread @ factors.solve(spread.T @ residual)


def _functions_of_time(space: Space, elements: Array, nodes: Array) -> tuple[sparse.csr_array, sparse.csc_array]:
    """On the longest intervals of some elements: the values at their `nodes`, and the matrix of ∂_t."""
    mesh, time = space.mesh, space.shapes.time
    elements = elements[np.lexsort((mesh.level[elements], mesh.instants[elements, 0]))]
    reach = np.maximum.accumulate(mesh.instants[elements, 1])
    spans = mesh.times[elements[np.concatenate([[True], reach[1:] > reach[:-1]])]]
    element, node = np.divmod(space.position[nodes] // space.shapes.space.size, time.size)
    times = mesh.times[element, 0] + mesh.durations[element] * time.nodes[node, 0]
    span = np.searchsorted(spans[:, 0], mesh.times[element, 0], side="right") - 1
    values = time(((times - spans[span, 0]) / np.diff(spans)[span, 0])[:, None])
    numbers = np.arange(len(spans))[:, None] * (time.degree + bool(space.jumps)) + np.arange(time.size)
    starts = np.arange(len(span) + 1) * time.size
    spread = sparse.csr_array((values.ravel(), numbers[span].ravel(), starts), shape=(len(span), numbers.max() + 1))

    rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None, :])
    entries = np.tile((time.mass @ time.derivatives[1]).ravel(), len(spans))
    derivative = sparse.csc_array((entries, (rows.ravel(), columns.ravel())))
    if not space.jumps:
        return spread[:, 1:], derivative[1:, 1:]
    after = 1.0 * (np.arange(numbers.size) % time.size == 0)  # each jump is tested with the value after it
    return spread, derivative + sparse.diags_array([after, -after[1:]], offsets=[0, -1], shape=derivative.shape)
