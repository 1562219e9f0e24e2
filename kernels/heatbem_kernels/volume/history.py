"""Functions of time as piecewise polynomials, and their convolutions with decaying exponentials."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse

from ..discretisation.basis import Basis
from ..jit import jit
from ..numerics.arrays import Array, expand
from ..numerics.quadrature import gauss, lobatto
from ..numerics.resolving import Boxes, Look, Search, tails

POWERS = 8
_NODES = 16  # after each break
_AT_ONCE = 20_000  # pieces
_SAME_LENGTH = 1e-9  # pieces that differ by less share their exponentials, as those of a logger's table do
_POWERS_OF_LEGENDRE = np.array(
    [[(-1) ** (n + k) * math.comb(n, k) * math.comb(n + k, k) for k in range(POWERS)] for n in range(POWERS)], float
)
"""(degree, power): the Legendre polynomials on [0, 1]."""


class _Values(NamedTuple):
    values: Array  # (box, node, function)


class History(NamedTuple):
    breaks: Array
    coefficients: Array  # (piece, function, power) of the share of the piece that has passed

    @staticmethod
    def of(
        evaluate: Callable[[Array], Array], hidden: Callable[[Array], Array] | None, breaks: Array
    ) -> tuple["History", bool]:
        """Resolve functions of time into piecewise polynomials. Also returns whether more may hide than was found.

        `evaluate` gives (box, node, function) from times (box, node), and `hidden` (box, 1) from their two ends.
        """
        nodes, lengths, span = lobatto(POWERS).nodes[:, 0], np.diff(breaks), breaks[-1]

        def times(boxes: Boxes, shares: Array) -> Array:
            return breaks[boxes.owner, None] + lengths[boxes.owner, None] * (boxes.low + boxes.size * shares)

        def look(boxes: Boxes) -> Look:
            inner = boxes.inner(1e-14 * (breaks[1:] / lengths)[boxes.owner, None])
            values = evaluate(times(inner, nodes))
            tail = tails(values.swapaxes(1, 2).reshape(-1, POWERS), [nodes]).reshape(len(values), -1)
            tail, masses = tail.max(axis=1, keepdims=True), abs(values).max(axis=2) @ lobatto(POWERS).weights
            unseen = hidden(times(inner, np.arange(2.0))) if hidden else 0 * tail
            return Look(tail, unseen, masses * boxes.size[:, 0], _Values(values))

        search = Search(look, POWERS, lengths, lengths[:, None] / span, 1e-7, 400_000)
        search.potency = lambda boxes: boxes.size[:, 0] * lengths[boxes.owner] / span
        found = list(search.resolved(Boxes.whole(len(lengths), 1)))
        begins = np.concatenate([times(boxes, nodes[:1])[:, 0] for boxes, _ in found])
        begins, order = np.unique(begins, return_index=True)
        values = np.concatenate([look.samples.values for _, look in found])[order]
        coefficients = (np.linalg.inv(np.vander(nodes, increasing=True)) @ values).swapaxes(1, 2)
        return History(np.append(begins, span), np.ascontiguousarray(coefficients)), search.unsure

    @staticmethod
    def straight(evaluate: Callable[[Array], Array], breaks: Array) -> "History":
        """Return the same for functions that are known to be straight between the breaks, however many those are."""
        early, late = evaluate(breaks[:-1, None] + np.outer(np.diff(breaks), [0.25, 0.75])).swapaxes(0, 1)
        coefficients = np.zeros((*early.shape, POWERS))
        coefficients[..., 0], coefficients[..., 1] = 1.5 * early - 0.5 * late, 2 * (late - early)
        return History(breaks, coefficients)

    def less(self, value: float) -> "History":
        return self._replace(coefficients=self.coefficients - value * np.eye(1, POWERS))

    def condensed(self, breaks: Array) -> "History":
        """Return the L2 projection onto the pieces between other breaks. It keeps all that these can show."""
        cuts, (nodes, weights) = np.union1d(breaks, self.breaks[:-1]), gauss(POWERS)
        lengths, piece = np.diff(cuts)[:, None], np.searchsorted(breaks, cuts[:-1], "right") - 1
        moments = np.zeros((len(breaks) - 1, self.coefficients.shape[1], POWERS))
        for chunk in np.array_split(np.arange(len(piece)), len(piece) // _AT_ONCE + 1):
            own = np.minimum(np.searchsorted(self.breaks, cuts[chunk], "right"), len(self.breaks) - 1) - 1
            of_own, of_new = (
                ((cuts[chunk] - ends[which])[:, None] + lengths[chunk] * nodes.T) / np.diff(ends)[which, None]
                for ends, which in ((self.breaks, own), (breaks, piece[chunk]))
            )
            values = self.coefficients[own] @ polynomial.polyvander(of_own, POWERS - 1).mT
            shares = weights * lengths[chunk] / np.diff(breaks)[piece[chunk], None]
            np.add.at(moments, piece[chunk], values * shares[:, None] @ legendre.legvander(2 * of_new - 1, POWERS - 1))
        return History(breaks, moments * (2 * np.arange(POWERS) + 1) @ _POWERS_OF_LEGENDRE)

    def _located(self, times: Array) -> tuple[Array, Array]:
        piece = np.clip(np.searchsorted(self.breaks, times) - 1, 0, len(self.breaks) - 2)
        return piece, ((times - self.breaks[piece]) / np.diff(self.breaks)[piece])[:, None] ** np.arange(POWERS + 1)

    def __call__(self, times: Array) -> Array:
        """Return the values (time, function)."""
        piece, powers = self._located(times)
        return np.einsum("tfp,tp->tf", self.coefficients[piece], powers[:, :-1])

    def integrals(self, times: Array) -> Array:
        """Return the integrals (time, function) from zero up to these times."""
        piece, powers = self._located(times)
        raised = self.coefficients * np.diff(self.breaks)[:, None, None] / np.arange(1, POWERS + 1)
        whole = raised.sum(axis=2)
        return (np.cumsum(whole, axis=0) - whole)[piece] + np.einsum("tfp,tp->tf", raised[piece], powers[:, 1:])

    def filtered(self, function: int, rates: Array, times: Array) -> Array:
        """Return (time, rate): ∫ a(s) exp(-rate (t - s)) ds up to each of the rising times."""
        powers = POWERS if self.coefficients[:, function, 2:].any() else 2
        return _filtered(self.breaks, np.ascontiguousarray(self.coefficients[:, function, :powers]), rates, times)

    def rule(self, spans: Array, tests: Basis) -> "TimeRule":
        """Return a quadrature rule for the functions and for their convolutions.

        Those may begin like √t or log t after any break.
        """
        cuts, (nodes, weights) = np.union1d(spans, self.breaks[:-1]), gauss(_NODES)
        lengths = np.diff(cuts)[:, None]
        times = (cuts[:-1, None] + lengths * nodes[:, 0] ** 4).ravel()
        weights = (lengths * 4 * nodes[:, 0] ** 3 * weights).ravel()
        first, end = _NODES * np.searchsorted(cuts, spans).T
        (span, node), durations = expand(first, end - first), spans[:, 1] - spans[:, 0]
        values = tests(((times[node] - spans[span, 0]) / durations[span])[:, None])
        return TimeRule(times, span, node, weights[node] / durations[span], values)

    def missed(self, spans: Array, polynomials: Basis) -> Array:
        """Return (span, function): the most by which the projection on each interval differs."""
        rule, largest = self.rule(spans, polynomials), np.zeros((len(spans), self.coefficients.shape[1]))
        values = self(rule.times)
        fitted = np.linalg.inv(polynomials.mass) @ rule.means(values)
        errors = abs(np.einsum("ni,nif->nf", rule.tests, fitted[rule.span]) - values[rule.node])
        # A break that round-off has moved off an interval's end leaves a sliver.
        np.maximum.at(largest, rule.span, errors * (rule.weights > 1e-9)[:, None])
        return largest


class TimeRule(NamedTuple):
    """One set of rising times that serves many intervals."""

    times: Array
    span: Array  # (entry,)
    node: Array
    weights: Array
    tests: Array  # (entry, test function)

    def means(self, values: Array) -> Array:
        """Return (span, test function, ·): the means of values (time, ·) times each test function."""
        size = self.tests.shape[1]
        places = (self.span[:, None] * size + np.arange(size)).ravel(), np.repeat(self.node, size)
        shape = (self.span[-1] + 1) * size, len(self.times)
        matrix = sparse.coo_array(((self.weights[:, None] * self.tests).ravel(), places), shape)
        return (matrix @ values).reshape(-1, size, values.shape[1])


@jit
def _ramps(z: float, out: Array) -> float:
    """Compute out[n] = ∫ exp(-z (1 - s)) sⁿ ds over [0, 1], and return exp(-z).

    The recurrence runs in its stable direction.
    """
    left = math.exp(-z)
    if z >= (4 if len(out) > 2 else 0.01):
        out[0] = (1 - left) / z
        for n in range(1, len(out)):
            out[n] = (1 - n * out[n - 1]) / z
        return left
    value = 0.0
    for n in range(len(out) + 5 if z < 0.01 else 28, 0, -1):
        value = (1 - z * value) / n
        if n <= len(out):
            out[n - 1] = value
    return left


@jit
def _filtered(breaks: Array, coefficients: Array, rates: Array, times: Array) -> Array:
    found, state, piece = np.empty((len(times), len(rates))), np.zeros(len(rates)), 0
    ramps, left, known = np.empty((len(rates), coefficients.shape[1])), np.empty(len(rates)), -1.0
    for i in range(len(times)):
        while True:
            length = breaks[piece + 1] - breaks[piece]
            passed = times[i] > breaks[piece + 1] and piece + 1 < len(coefficients)
            elapsed = length if passed else times[i] - breaks[piece]
            if abs(elapsed - known) > _SAME_LENGTH * elapsed:
                for j in range(len(rates)):
                    left[j], known = _ramps(rates[j] * elapsed, ramps[j]), elapsed
            out, factor = state if passed else found[i], elapsed
            for j in range(len(rates)):
                out[j] = state[j] * left[j]
            for n in range(coefficients.shape[1]):
                for j in range(len(rates)):
                    out[j] += coefficients[piece, n] * factor * ramps[j, n]
                factor *= elapsed / length
            if not passed:
                break
            piece += 1
    return found


@jit
def remembered(spans: Array, powers: Array, column: Array, modes: Array, rates: Array, times: Array) -> Array:
    """Return (time,): Σ ∫ f(s) m(t - s) ds over elements and their nodes in space, up to each time.

    f has the coefficients `powers` (element, power, node), and m is Σ modes[column, node, j] exp(-rates[j] τ).
    """
    found, ramps, mixed = np.zeros(len(times)), np.empty(POWERS), np.empty((powers.shape[1], len(rates)))
    for e in range(len(spans)):
        np.dot(powers[e], modes[column[e]], mixed)
        for i in range(len(times)):
            length = spans[e, 1] - spans[e, 0]
            elapsed, since = min(times[i] - spans[e, 0], length), max(times[i] - spans[e, 1], 0.0)
            for j in range(len(rates) if elapsed > 0 else 0):
                if rates[j] * since < 40:
                    _ramps(rates[j] * elapsed, ramps)
                    factor = elapsed * math.exp(-rates[j] * since)
                    for n in range(len(mixed)):
                        found[i], factor = found[i] + mixed[n, j] * factor * ramps[n], factor * elapsed / length
    return found
