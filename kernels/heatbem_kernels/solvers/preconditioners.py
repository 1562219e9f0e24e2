"""Approximate inverses, by operators of opposite order: W for V, and V for W."""

import numpy as np
from scipy import sparse

from ..discretisation.mesh import Mesh
from ..discretisation.space import Mass, Shapes, Space
from ..fast import operators
from ..geometry.media import closed_surfaces
from ..numerics import simplices
from ..numerics.arrays import Array
from .coarse import Carriers, coarse_inverse, time_derivative
from .gmres import Product
from .shell import shell
from .walls import inverse_wall, is_thin

PRECONDITIONER_DIGITS = 2.0
_PENALTY, _STIFF, _FLOOR = 1.5, 0.1, 3.0  # for the fewest iterations; no result depends on them


def opposite_of_hypersingular(mesh: Mesh) -> operators.Operator:
    """Return the operator `v` that the inverses below take, for a single body."""
    return operators.one_sided_layer if is_thin(mesh) else operators.single_layer


def inverse_hypersingular(space: Space, v: Product) -> Product:
    """Return an approximate inverse of W, from tested values at the space's nodes to its unknowns."""
    of_mass, storage = inverse_mass(space.mass), inverse_wall(space, np.zeros(len(space.mesh))) or _heat_storage(space)
    return lambda residual: 4 * of_mass(space.gather(v(space.broken(of_mass(residual))))) + storage(residual)


def inverse_steklov_poincare(space: Space, v: Product, slopes: Array) -> Product:
    """Return an approximate inverse of Σ k (S + h) over the bodies, without the slow modes.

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
    near *= np.sqrt(mass.diagonal / space.mass.diagonal / mesh.conductivities[space.elements])

    def inverse(residual: Array) -> Array:
        flux = slowness[:, None, None] * space.broken(of_mass(far * residual))
        return 2 * far * of_mass(space.gather(shares * v(flux))) + near * of_mass(near * residual)

    return inverse


def is_stiff(mesh: Mesh, shapes: Shapes, slopes: Array) -> Array:
    """Return (element,): whether its exchange outweighs its conduction."""
    return slopes > _STIFF * _highest_symbol(mesh, shapes)


def slow_modes(
    space: Space, fixed: Array, slopes: Array, by_element: bool = False
) -> tuple[Product, tuple[Product, Product]]:
    """Return the inverse on the slow modes, which `inverse_steklov_poincare` lacks.

    Also returns a map of residuals, with its inverse, that adds what their slow modes amount to.

    A residual that is small for a good conductor may be large for the poor one that it floats in. A degree of a slow
    mode counts as the flux that it drives across its body; or `by_element`, across each element. The second equation's
    rows count in that way, so the slow modes must too if those rows rule the right-hand side's norm.
    """
    if (model := shell(space, fixed)) is None:
        return np.zeros_like, (np.asarray, np.asarray)
    mesh, (time, in_space), prolongation = space.mesh, space.shapes, model.prolongation
    lumped = np.kron(time.mass.diagonal(), in_space.mass.diagonal())
    lumped = np.outer(mesh.measures * mesh.conductivities, lumped / lumped.sum())
    values = space.prolongation @ prolongation
    outside = (mesh.media.piece[mesh.facets] < 0) * np.hypot(1 / mesh.media.sizes[mesh.bodies], 1 / mesh.depths)
    matrix = model.matrix + values.T @ sparse.diags_array((lumped * (slopes + outside)[:, None]).ravel()) @ values
    if mesh.media.several:
        opposite = values.reshape(len(mesh), -1).tocsr()[mesh.twins].reshape(values.shape).tocsr()
        mirrored = np.arange(lumped.size).reshape(-1, in_space.size)[:, in_space.mirror].ravel()
        conductances = lumped * (slopes * (mesh.twins >= 0))[:, None]
        matrix -= values.T @ sparse.diags_array(conductances.ravel()) @ opposite[mirrored]
    widths = np.minimum(mesh.diameters, mesh.depths) if by_element else mesh.media.sizes[mesh.bodies]
    weights = space.lumped(lumped / widths[:, None])
    mass = prolongation.T @ sparse.diags_array(weights) @ prolongation
    plain, damped = (coarse_inverse(prolongation, matrix + share * mass) for share in (1e-13, 1))
    return plain, (
        lambda residual: residual + weights * plain(residual),
        lambda residual: residual - weights * damped(residual),
    )


def inverse_single_layer(space: Space, w: Product) -> Product:
    """Return an approximate inverse of V, from broken tested values to a broken function.

    W takes the continuous part, and a local weight the jumps.
    """
    mesh, shapes = space.mesh, space.shapes
    shares = mesh.measures[:, None, None] * np.outer(shapes.time.mass.diagonal(), shapes.space.mass.diagonal())
    totals = space.lumped(shares)
    penalty = _PENALTY * _highest_symbol(mesh, shapes)[:, None, None]
    # W knows nothing of constants over long times. There, V is about the size of the closed surface.
    surface, roots = _closed_surfaces(mesh), mesh.forest.parent < 0
    areas = np.bincount(surface[roots], simplices.measures(mesh.forest.first_corners))
    floor = _FLOOR / areas[surface[mesh.simplex], None, None] ** (1 / (mesh.dim - 1))

    def averaged(values: Array) -> Array:
        """Return the unknowns of a broken function; exact for a continuous one."""
        picked = space.picked(values)
        return picked + space.gather(shares * (values - space.broken(picked))) / totals

    def shared_out(tested: Array) -> Array:
        """Apply the transpose of `averaged`."""
        mean = shares * space.broken(tested / totals)
        return mean + space.placed(tested - space.gather(mean))

    def inverse(tested: Array) -> Array:
        values = shapes.solve_mass(mesh, tested)
        continuous = space.broken(averaged(values))
        jumps = shapes.apply_mass(mesh, penalty * (values - continuous))
        return shapes.solve_mass(mesh, shared_out(space.gather(4 * w(continuous) - jumps)) + jumps) + floor * values

    return inverse


def _highest_symbol(mesh: Mesh, shapes: Shapes) -> Array:
    """Return (element,): about the most that √(∂_t - Δ) is on its polynomials."""
    heights = mesh.diameters if mesh.dim == 2 else 2 * mesh.measures / mesh.durations / mesh.diameters
    return np.hypot((shapes.space.degree + 1) ** 2 / heights, shapes.time.size / mesh.depths)


def _closed_surfaces(mesh: Mesh) -> Array:
    """Return the number of the closed surface of each simplex of the forest."""
    forest, first = mesh.forest, mesh.forest.parent < 0
    return closed_surfaces(forest.simplices[first], mesh.media.body[forest.facet[first]])[forest.roots]


def inverse_mass(mass: Mass) -> Product:
    """Return a fixed polynomial in the mass matrix that is close to its inverse, by Chebyshev's iteration."""
    scale = 1 / mass.diagonal
    vector = np.cos(np.arange(len(scale)) * 0.1) + 1.5
    for _ in range(12):
        vector = scale * mass(vector)
    high = 1.25 * (vector @ mass(vector)) / (vector @ (vector / scale))
    centre, radius = 0.53 * high, 0.47 * high

    def inverse(residual: Array) -> Array:
        step = scale * residual / centre
        total, ratio = step, radius / centre
        for _ in range(5):
            residual = residual - mass(step)
            following = 1 / (2 * centre / radius - ratio)
            step = following * ratio * step + 2 * following / radius * scale * residual
            total, ratio = total + step, following
        return total

    return inverse


def _heat_storage(space: Space) -> Product:
    """Return the inverse of W on functions of time alone. Over long times, W is ∂_t times the enclosed volume there.

    V misses this mode, and long runs would need many iterations for it.
    """
    mesh, forest, surface, time = space.mesh, space.mesh.forest, _closed_surfaces(space.mesh), space.shapes.time
    volumes = abs(np.bincount(surface, simplices.cone_volumes(forest.vertices[forest.simplices]) * (forest.parent < 0)))
    carriers = Carriers.of(mesh, np.arange(len(mesh)), surface[mesh.simplex], time)
    prolongation = carriers.at_unknowns(space, np.arange(space.dofs), surface[mesh.simplex[space.elements]], 1.0)
    follows = np.append(False, np.diff(carriers.groups) == 0)
    matrix = sparse.diags_array(volumes[carriers.groups].repeat(time.size)) @ time_derivative(time, follows)
    if not space.jumps:  # an interval begins with the last one's end, and the first with zero
        is_start = np.arange(matrix.shape[0]) % time.size == 0
        rows = np.flatnonzero(~is_start | follows.repeat(time.size))
        joining = sparse.csr_array((np.ones(len(rows)), (rows, np.cumsum(~is_start)[rows] - 1)))
        prolongation, matrix = prolongation @ joining, joining.T @ matrix @ joining
    return coarse_inverse(prolongation, matrix)
