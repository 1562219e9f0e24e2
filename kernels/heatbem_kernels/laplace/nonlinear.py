"""Newton's method for a steady state with radiation or laws. The flux on such an element is an unknown of its own."""

import numpy as np

from ..discretisation.exchange import Exchange
from ..factors import residual_share
from ..formulations.mixed import MAX_NEWTON_STEPS
from ..numerics.arrays import Array
from ..solvers.gmres import SolveFailed
from ..solvers.settling import MOST_STEPS, Settling
from .elimination import Eliminated
from .hierarchy import Hierarchical
from .system import add_sparse
from .unknowns import Unknowns, across, block_diagonal


def linearised(
    exchange: Exchange, space: Hierarchical, u: Array, heat: float | None, is_damped: bool = False
) -> tuple[Array, Array]:
    """Return the inflow near a broken u: the matrices that give each element's loss, and the gain (coefficient, 1).

    The `heat` of a cold start and `is_damped` are as in `Exchange.linearised`.
    """
    intercept, slope = exchange.linearised(u, heat, is_damped)
    gained = exchange.conditions.flux + exchange.shapes.solve_mass(exchange.mesh, exchange.tested(intercept))
    return space.converted(exchange.matrices(slope)), (gained @ space.from_nodal.T).reshape(-1, 1)


def newton(
    matrix: Array, loads: Array, unknowns: Unknowns, exchange: Exchange, digits: float
) -> tuple[Eliminated, Array, int]:
    """Return the system and its right-hand side, linearised about the solution; and how many iterations that took.

    `matrix` and `loads` lack the inflow of the `exchange`, which has all data of those elements.

    Laws need a damped iteration. Its last step is not, since the error's fields must grow as the true error would.
    """
    mesh, space, shapes, count = unknowns.mesh, unknowns.space, exchange.shapes, unknowns.count
    free, given = unknowns.trace[:, :count], unknowns.trace[:, [count]].toarray()
    tests, u = free.T @ unknowns.mass, np.zeros((len(mesh), *shapes.sizes))
    heat = float(abs(loads[: unknowns.lower]).sum()) * mesh.breaks[-1]  # about all that enters in other ways
    heat += max(float(shapes.apply_mass(mesh, exchange.conditions.flux).sum(axis=(1, 2)) @ mesh.conductivities), 0.0)
    settling = Settling(np.asarray, exchange.laws.reach) if exchange.laws.each else None
    is_damped, jumps = bool(settling), across(mesh, space)
    for iteration in range(1, (MOST_STEPS if settling else MAX_NEWTON_STEPS) + 1):
        blocks, gained = linearised(exchange, space, u, heat if iteration == 1 else None, is_damped)
        lost, linear = block_diagonal(blocks) @ jumps, matrix.copy()
        add_sparse(linear, tests @ lost @ free)
        system, right = Eliminated(linear, unknowns, digits), loads + tests @ (gained - lost @ given)
        before, u = u, (free @ system.solve(right) + given).reshape(u.shape) @ space.to_nodal.T
        # Without a law, the next change would be about the square of this one.
        share = residual_share(digits - 1) if settling else np.sqrt(residual_share(digits + 2))
        is_settled = iteration > 1 and abs(u - before).max() <= share * abs(u + exchange.zero * (not settling)).max()
        if is_settled and not is_damped:
            return system, right, iteration
        if settling and not is_settled:
            u = settling.following(before.ravel(), u.ravel()).reshape(u.shape)
        is_damped = bool(settling) and not is_settled
    if settling:
        raise settling.failure()
    raise SolveFailed(f"the iteration for the radiation did not converge in {MAX_NEWTON_STEPS} steps")
