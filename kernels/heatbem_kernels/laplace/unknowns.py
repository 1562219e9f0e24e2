"""The unknowns of the transformed problem, and its loads, as functions on the surface.

Each has a temperature and a flux. Where the flux follows from a linear law, it is part of the temperature's function
and needs no unknown. The same functions test Costabel's form, which is therefore coercive on any mesh:

    Σ k (⟨W u, v⟩ + ⟨(½ + N) φ - inflow(u), v⟩ + ⟨V φ - (½ + K) u, ψ⟩)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..discretisation.mesh import Mesh
from ..numerics.arrays import Array, PickledByFields
from .blocks import Functions
from .hierarchy import Hierarchical, continuous_functions


class Roles(NamedTuple):
    """What is known on each element."""

    fixed: Array  # (element,) whether its temperature is given
    nonlinear: Array  # whether its law is not linear, and so its flux is unknown
    guarded: Array  # whether its mean flux is unknown too, because W alone would miss a mode there
    open_ended: bool  # whether the temperature far away is unknown, as in a steady plane exterior


class Patterns(NamedTuple):
    """The loads in space, by their coefficients."""

    exchange: Array  # (element, coefficient, coefficient): from u, less its twin's, to the flux that leaves
    inflows: Array  # (load, element, coefficient) at u = 0
    temperatures: Array  # (load, element, coefficient) where fixed
    levels: Array  # (body,) the starting temperatures, which belong to the first load


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """Return the sparse matrix with these blocks (element, row, column), and without their zeros."""
    index = np.arange(len(blocks) + 1)
    shape = len(blocks) * blocks.shape[1], len(blocks) * blocks.shape[2]
    matrix = sparse.csr_array(sparse.bsr_array((blocks, index[:-1], index), shape))
    matrix.eliminate_zeros()
    return matrix


class Bases(NamedTuple):
    """The functions that have unknown factors, as columns of coefficients, and those that a fixed temperature has."""

    free: sparse.csc_array
    fixed: sparse.csc_array
    fluxes: sparse.csc_array
    is_top: Array  # (free + flux,) whether it is of the highest degree

    @staticmethod
    def of(mesh: Mesh, space: Hierarchical, roles: Roles) -> "Bases":
        continuous = continuous_functions(mesh, space)
        is_fixed = abs(continuous).T @ roles.fixed.repeat(space.size) > 0
        is_top = abs(continuous).T @ np.tile(np.arange(space.size) >= space.lower_size, len(mesh)) > 0
        fluxes, is_top_flux = _fluxes(mesh, space, roles)
        return Bases(
            continuous[:, ~is_fixed], continuous[:, is_fixed], fluxes, np.append(is_top[~is_fixed], is_top_flux)
        )


def _fluxes(mesh: Mesh, space: Hierarchical, roles: Roles) -> tuple[sparse.csc_array, Array]:
    """Return the unknown fluxes, which are one degree below the temperature; and which are of that degree.

    At a perfect contact the poorer conductor has the unknown, and its twin takes in the same heat.
    """
    bonded, rank = mesh.media.bonded[mesh.facets], np.argsort(np.argsort(mesh.conductivities, kind="stable"))
    owns = roles.fixed | roles.nonlinear | bonded & (rank < rank[mesh.twins])
    local = space.from_constant[:, : space.lower_size]
    element, number = np.nonzero(
        np.arange(space.lower_size) < np.where(owns, space.size, roles.guarded & ~bonded)[:, None]
    )
    own = block_diagonal(np.broadcast_to(local, (len(mesh), *local.shape))).tocsc()[
        :, element * space.lower_size + number
    ]
    fewer = Hierarchical(space.dim, space.degree - 1).lower_size
    return (own - _from_twins(mesh, space, mesh.twin_ratios) @ own).tocsc(), number >= fewer


def _from_twins(mesh: Mesh, space: Hierarchical, factors: Array) -> sparse.csr_array:
    """Return the matrix that gives each element its twin's polynomial, times the element's factor."""
    mine = np.flatnonzero((mesh.twins >= 0) & (factors != 0))
    pairs = sparse.csr_array((factors[mine], (mine, mesh.twins[mine])), (len(mesh), len(mesh)))
    return sparse.kron(pairs, sparse.csr_array(space.reflection), "csr")


def across(mesh: Mesh, space: Hierarchical) -> sparse.csr_array:
    """Return the matrix that takes each twin's polynomial off an element's own."""
    return sparse.csr_array(sparse.eye_array(len(mesh) * space.size) - _from_twins(mesh, space, np.ones(len(mesh))))


@dataclass(frozen=True)
class Unknowns(PickledByFields):
    """The columns are the unknowns of the lower degrees, those of the top degree, the loads, and then *levels*.

    A level is the temperature one on a bounded body. Only a steady state has those; `system.py` says what for.
    """

    mesh: Mesh
    space: Hierarchical
    trace: sparse.csr_array  # (element · coefficient, column): the temperature on the surface
    offsets: Array  # (body, column): the temperature from which a body's potentials count
    flux: sparse.csr_array  # ∂U/∂n
    inflow: sparse.csr_array  # the part of that which the linear laws and the loads ask for
    lower: int
    count: int  # of all unknowns
    loads: int

    @staticmethod
    def of(mesh: Mesh, space: Hierarchical, roles: Roles, patterns: Patterns) -> "Unknowns":
        free, fixed, fluxes, is_top = Bases.of(mesh, space, roles)
        loads, bodies = len(patterns.inflows), len(mesh.media.sizes)
        given = _nearest(fixed, _mass(mesh, space, roles.fixed), patterns.temperatures.reshape(loads, -1).T)
        fars, bounded = int(roles.open_ended), np.flatnonzero(~mesh.media.exterior & mesh.is_steady)
        ones = _constants(mesh, space)[:, bounded]

        def columns(*parts: sparse.sparray | int) -> sparse.csr_array:
            """Join the columns of the free temperatures, the fluxes, the far one, the loads and the levels."""
            own = [sparse.csc_array((free.shape[0], part)) if isinstance(part, int) else part for part in parts]
            return sparse.csr_array(sparse.hstack(own, "csc")[:, order])

        is_top = np.pad(is_top, (0, fars))
        order = np.append(np.argsort(is_top, kind="stable"), len(is_top) + np.arange(loads + len(bounded)))
        lost = block_diagonal(patterns.exchange) @ across(mesh, space)
        gained = sparse.csc_array(patterns.inflows.reshape(loads, -1).T)
        inflow = columns(-lost @ free, fluxes.shape[1] + fars, gained - lost @ given, len(bounded))
        offsets = np.zeros((bodies, len(order)))
        offsets[:, len(is_top)] = patterns.levels
        offsets[:, (~is_top).sum() - 1] = mesh.media.exterior * fars
        return Unknowns(
            mesh, space, columns(free, fluxes.shape[1] + fars, given, ones), offsets,
            inflow + columns(free.shape[1], fluxes, fars + loads + len(bounded)), inflow,
            int((~is_top).sum()), len(is_top), loads,
        )  # fmt: skip

    @property
    def top(self) -> slice:
        return slice(self.lower, self.count)

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.trace.shape[1])

    @cached_property
    def excess(self) -> sparse.csr_array:
        """The temperature that the potentials take."""
        return sparse.csr_array(self.trace - _constants(self.mesh, self.space) @ sparse.csr_array(self.offsets))

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The mass matrix of the coefficients, times each body's conductivity."""
        return _mass(self.mesh, self.space, self.mesh.conductivities)

    def of_body(self, body: int) -> Functions:
        return Functions(self.mesh.own_corners, self.excess, self.flux).on(self.mesh.by_body[body])

    @cached_property
    def jump_terms(self) -> sparse.csr_array:
        """The matrix of the form's two terms with ½."""
        half = self.excess.T @ self.mass @ self.flux / 2
        return sparse.csr_array(half - half.T)

    @cached_property
    def inflow_terms(self) -> sparse.csr_array:
        """The matrix of the form's term with the inflow."""
        return sparse.csr_array(-self.trace.T @ self.mass @ self.inflow)

    @cached_property
    def _shares(self) -> sparse.csr_array:
        """(element, unknown): equal shares for the elements on which it is an unknown."""
        sums = sparse.kron(sparse.eye_array(len(self.mesh)), np.ones((1, self.space.size)), "csr")
        touches = (sums @ (abs(self.trace) + abs(self.flux - self.inflow)))[:, : self.count] > 0
        return sparse.csr_array(touches / np.maximum(touches.sum(axis=0), 1))

    @cached_property
    def shares(self) -> sparse.csr_array:
        """The same for the unknowns of the top degree."""
        return self._shares[:, self.top]

    @cached_property
    def places(self) -> Array:
        """(unknown, axis): about where each lies."""
        return self._shares.T @ self.mesh.corners.mean(axis=1)


def _mass(mesh: Mesh, space: Hierarchical, weights: Array) -> sparse.csr_array:
    return block_diagonal((mesh.measures / mesh.durations * weights)[:, None, None] * space.mass)


def _constants(mesh: Mesh, space: Hierarchical) -> sparse.csc_array:
    """Return (element · coefficient, body): the function that is one on each body."""
    belongs = sparse.csr_array((np.ones(len(mesh)), (np.arange(len(mesh)), mesh.bodies)))
    return sparse.kron(belongs, sparse.csr_array(space.constant[:, None]), "csc")


def _nearest(functions: sparse.csc_array, mass: sparse.csr_array, targets: Array) -> sparse.csc_array:
    """Return the combinations of these functions that are nearest to the `targets` (coefficient, load)."""
    if functions.shape[1] == 0:
        return sparse.csc_array(targets.shape)
    factors = splu(sparse.csc_array(functions.T @ mass @ functions)).solve(functions.T @ (mass @ targets))
    return sparse.csc_array(functions @ (factors * (abs(factors) > 1e-11 * abs(factors).max(axis=0))))
