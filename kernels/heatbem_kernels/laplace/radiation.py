"""Newton's method for a steady state with radiation. The flux on a radiating element is an unknown of its own."""

import numpy as np

from ..discretisation.exchange import Exchange
from ..factors import residual_share
from ..formulations.mixed import MAX_NEWTON_STEPS
from ..numerics.arrays import Array
from ..solvers.gmres import SolveFailed
from .elimination import Eliminated
from .hierarchy import Hierarchical
from .system import add_sparse
from .unknowns import Unknowns, block_diagonal


def linearised(exchange: Exchange, space: Hierarchical, u: Array, heat: float | None) -> tuple[Array, Array]:
    """Return the inflow near a broken u: the matrices that give each element's loss, and the gain (coefficient, 1).

    `heat` is for a cold start, as in `Exchange.linearised`.
    """
    intercept, slope = exchange.linearised(u, heat)
    gained = exchange.conditions.flux + exchange.shapes.solve_mass(exchange.mesh, exchange.tested(intercept))
    return space.converted(exchange.matrices(slope)), (gained @ space.from_nodal.T).reshape(-1, 1)


def with_radiation(
    matrix: Array, loads: Array, unknowns: Unknowns, exchange: Exchange, digits: float
) -> tuple[Eliminated, Array, int]:
    """Return the system and its right-hand side, linearised about the solution; and how many iterations that took.

    `matrix` and `loads` lack the inflow of the `exchange`, which has all data of the radiating elements.
    """
    mesh, space, shapes, count = unknowns.mesh, unknowns.space, exchange.shapes, unknowns.count
    free, given = unknowns.trace[:, :count], unknowns.trace[:, [count]].toarray()
    tests, u = free.T @ unknowns.mass, np.zeros((len(mesh), *shapes.sizes))
    heat = float(abs(loads[: unknowns.lower]).sum()) * mesh.breaks[-1]  # about all that enters in other ways
    heat += max(float(shapes.apply_mass(mesh, exchange.conditions.flux).sum(axis=(1, 2)) @ mesh.conductivities), 0.0)
    for iteration in range(1, MAX_NEWTON_STEPS + 1):
        (blocks, gained), linear = linearised(exchange, space, u, heat if iteration == 1 else None), matrix.copy()
        lost = block_diagonal(blocks)
        add_sparse(linear, tests @ lost @ free)
        system, right = Eliminated(linear, unknowns, digits), loads + tests @ (gained - lost @ given)
        before, u = u, (free @ system.solve(right) + given).reshape(u.shape) @ space.to_nodal.T
        # The next change would be about the square of this one.
        if (
            iteration > 1
            and abs(u - before).max() <= np.sqrt(residual_share(digits + 2)) * abs(u + exchange.zero).max()
        ):
            return system, right, iteration
    raise SolveFailed(f"the iteration for the radiation did not converge in {MAX_NEWTON_STEPS} steps")
