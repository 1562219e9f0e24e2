"""The potential of a source s(t, x) = Σ a_r(t) f_r(x): P = Σ a_r ∗ m_r solves ∂_t P - ΔP = s, and starts at zero."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..geometry import rings
from ..numerics import simplices
from ..numerics.arrays import Array, label_rows
from ..numerics.quadrature import Rule, simplex_graded
from .history import POWERS, History
from .initial_potential import InitialState, rough_tolerance, volume_digits
from .spreading import Spreading

_POINTS = 12_000  # whose tables are held at a time


class Factor(NamedTuple):
    """One f."""

    state: InitialState | None  # None for f = 1
    typical: float  # its mean magnitude


def surface_rule(dim: int, degree: int, digits: float) -> Rule:
    """Return a rule that is graded to a simplex's rim, since spreading heat has thin layers at the body's edges."""
    return simplex_graded(dim - 1, degree + int(2 * digits) if dim == 2 else degree + int(digits), 2)


def tested_tables(spreading: Spreading, states: list[InitialState | None], corners: Array, shapes: Shapes) -> Array:
    """Return (f, 2, simplex, shape function, lag): the means of m and of ∂m/∂n times the shape functions in space."""
    d = corners.shape[2]
    rule = surface_rule(corners.shape[2], shapes.space.degree, volume_digits(spreading.boundary, spreading.digits))
    tests, found = shapes.space(rule.nodes).T * rule.weights, []
    for chunk in np.array_split(corners, len(corners) * len(rule.weights) // _POINTS + 1):
        normals = np.repeat(simplices.normals(chunk), len(rule.weights), axis=0)
        tables = _tables(spreading, states, simplices.place(chunk, rule.nodes).reshape(-1, d), normals)
        weights = np.ones((2, len(chunk), len(rule.weights), 1))
        if spreading.frames.is_ring:  # a derivative is a flux
            weights[1, ..., 0] = rings.weights(chunk, rule.nodes)
        found.append([tests @ (weights * table.reshape(*weights.shape[:3], -1)) for table in tables])
    return np.concatenate(found, axis=2)


def tables_at(spreading: Spreading, states: list[InitialState | None], points: Array) -> Array:
    """Return (f, point, lag): m at some points."""
    return np.array([table[0].reshape(len(points), -1) for table in _tables(spreading, states, points, 0 * points)])


def _tables(spreading: Spreading, states: list[InitialState | None], points: Array, normals: Array) -> Iterator[Array]:
    uniform = spreading.uniform(points, normals)
    return (uniform if state is None else spreading.varying(state, points, normals, uniform) for state in states)


class Source(NamedTuple):
    spreading: Spreading
    history: History
    factors: list[Factor]
    misfit: float  # the mean magnitude of what the sum leaves of s

    @property
    def states(self) -> list[InitialState | None]:
        return [factor.state for factor in self.factors]

    @property
    def noise(self) -> float:
        """The error of P, as far as that is more than the integrals' share of it."""
        peaks = abs(self.history.coefficients @ np.vander(np.linspace(0, 1, 5), POWERS, True).T)
        typical = (peaks.swapaxes(1, 2) @ [factor.typical * bool(factor.state) for factor in self.factors]).max()
        tolerance = self.spreading.tolerance
        return tolerance(typical) + self.misfit * tolerance(1.0) / rough_tolerance(self.spreading.digits)

    def weights(self, factor: int, times: Array) -> Array:
        """Return the weights (time, lag) that take a table of m to a ∗ m at rising times."""
        rates, fit = self.spreading.exponentials
        return self.history.filtered(factor, rates, times) @ fit.T

    def __call__(self, times: Array, points: Array) -> Array:
        values, (first, place) = np.zeros(len(times)), label_rows(points)
        for begin in range(0, len(first), _POINTS):
            mine, at = np.flatnonzero(place // _POINTS == begin // _POINTS), points[first[begin : begin + _POINTS]]
            instants, instant = np.unique(times[mine], return_inverse=True)
            for factor, table in enumerate(tables_at(self.spreading, self.states, at)):
                lags = table[place[mine] - begin]
                values[mine] += np.einsum("nq,nq->n", lags, self.weights(factor, instants)[instant])
        return values

    def tested(self, mesh: Mesh, shapes: Shapes) -> Array:
        """Return (2, element, time, space): the integrals of P and of ∂P/∂n against the shape functions."""
        (first, span), (rates, fit) = label_rows(mesh.instants), self.spreading.exponentials
        rule, tested = self.history.rule(mesh.times[first], shapes.time), np.zeros((2, len(mesh), *shapes.sizes))
        for factor, tables in enumerate(tested_tables(self.spreading, self.states, mesh.columns.corners, shapes)):
            in_time = rule.means(self.history.filtered(factor, rates, rule.times)) @ fit.T
            for chunk in np.array_split(np.arange(len(mesh)), len(mesh) // _POINTS + 1):
                tested[:, chunk] += in_time[span[chunk]] @ tables[:, mesh.columns.column[chunk]].swapaxes(2, 3)
        return tested * mesh.measures[:, None, None]

    def missed(self, mesh: Mesh, shapes: Shapes) -> Array:
        """Return the temperature that changes of the source make which are too quick for each element."""
        (first, span), spreading = label_rows(mesh.instants), self.spreading
        largest = self.history.missed(mesh.times[first], shapes.time) @ [factor.typical for factor in self.factors]
        depths = np.sqrt(mesh.durations)
        warming = depths * (depths if spreading.exterior else np.minimum(depths, spreading.depth))
        return largest[span] * warming / (shapes.time.size + 1)
