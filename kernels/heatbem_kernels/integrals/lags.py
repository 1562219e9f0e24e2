"""Time integrals as weights on a grid of lags.

With the lag τ = t - s, an entry of any operator is ∫ w(τ) S(τ) dτ: w comes from the two time functions
and S from the two simplices. σ S is smooth in σ = √τ on each dyadic panel. Interpolating it there turns
the entry into Σ_q T_q S(σ_q²), and this module gives the T_q. Nothing cancels in them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..basis import Basis
from ..quadrature import gauss, lagrange


@dataclass(frozen=True)
class LagGrid:
    """Panels of `order` nodes that halve from σ = `top` downwards; the last reaches to zero."""

    top: float
    panels: int
    order: int

    @cached_property
    def edges(self) -> Array:
        return np.append(self.top * 0.5 ** np.arange(self.panels), 0.0)

    @cached_property
    def sigmas(self) -> Array:
        """The nodes, falling."""
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * gauss(self.order).nodes[:, 0]).ravel()

    def interpolation(self, sigma: Array) -> Array:
        """(len(sigma), node): the weights that give S at any σ in (0, top]."""
        panel = np.clip(np.searchsorted(-self.edges, -sigma, side="right") - 1, 0, self.panels - 1)
        local = (sigma - self.edges[panel]) / np.diff(self.edges)[panel]
        weights = np.zeros((len(sigma), self.panels, self.order))
        weights[np.arange(len(sigma)), panel] = lagrange(gauss(self.order).nodes[:, 0], local)
        return weights.reshape(len(sigma), -1) * self.sigmas / sigma[:, None]

    def weights(self, w: Callable[[Array], Array], breaks: Array, degree: int) -> Array:
        """T (node, ...) for a function w(τ) that is a polynomial of `degree` between the lags `breaks`."""
        ends = np.sqrt(np.clip(breaks, 0, self.top**2))
        cuts = np.unique(np.concatenate([ends, np.clip(self.edges, ends.min(), ends.max())]))
        if len(cuts) == 1:
            return np.zeros((len(self.sigmas), *w(np.ones(1)).shape[1:]))
        rule = gauss(degree + self.order // 2 + 1)
        sigma = (cuts[:-1, None] + np.diff(cuts)[:, None] * rule.nodes[:, 0]).ravel()
        measure = 2 * sigma * (np.diff(cuts)[:, None] * rule.weights).ravel()
        return np.tensordot(self.interpolation(sigma).T * measure, w(sigma**2), axes=1)


def galerkin_weights(grid: LagGrid, test: Basis, trial: Basis, shift: float, lengths: tuple[float, float]) -> Array:
    """T (node, test, trial) of ∫∫ test(t) trial(s) S(t - s) for intervals whose starts are `shift` apart."""
    test_length, trial_length = lengths
    rule = gauss((test.degree + trial.degree) // 2 + 1)

    def correlation(lag: Array) -> Array:
        lead = (lag - shift)[:, None]  # t - s, each counted from the start of its own interval
        low, high = np.maximum(lead, 0), np.minimum(test_length, lead + trial_length)
        t = low + (high - low) * rule.nodes[:, 0]
        tests, trials = test(t[..., None] / test_length), trial((t - lead)[..., None] / trial_length)
        return np.einsum("lg,lga,lgb->lab", (high - low) * rule.weights, tests, trials)

    breaks = shift + np.array([-trial_length, 0, test_length - trial_length, test_length])
    return grid.weights(correlation, breaks, test.degree + trial.degree + 1)


def point_weights(grid: LagGrid, trial: Basis, time: float) -> Array:
    """T (node, trial) of ∫ trial(s) S(time - s) over s in [0, 1]."""
    return grid.weights(lambda lag: trial((time - lag)[:, None]), np.array([time - 1, time]), trial.degree)
