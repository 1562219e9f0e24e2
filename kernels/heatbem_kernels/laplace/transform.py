"""The Laplace transform of the heat kernel, as weights on the lags at which the integrals of `integrals/` are known."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..discretisation.mesh import FOREVER
from ..fast.accuracy import Accuracy
from ..numerics.arrays import Array
from ..numerics.quadrature import gauss, lagrange

LOWEST, HIGHEST = -48, 36  # log2 of the σ between which there are panels
_MOST_PHASE = 60.0  # over a panel. Up to that, a plain Gauss rule follows the oscillation


def as_lanes(values: Array) -> Array:
    """Return values (..., frequency) as real numbers (..., lane)."""
    return np.ascontiguousarray(values).view(float)


@dataclass(frozen=True)
class Transform:
    """The transform at some frequencies, in the own time of one body."""

    frequencies: tuple[float, ...]  # the transform's variable is i times these
    dim: int  # of the space in which heat spreads
    digits: float

    @property
    def variables(self) -> Array:
        """The values of s; a real zero for a steady state."""
        return 1j * np.array(self.frequencies) if any(self.frequencies) else np.zeros(1)

    @property
    def lanes(self) -> int:
        return len(as_lanes(self.variables))

    @property
    def order(self) -> int:
        return Accuracy(self.digits).lag_order

    def sigmas(self, top: int, panels: int) -> Array:
        """Return the falling σ of so many panels, from 2**top down."""
        return np.outer(2.0 ** (top - np.arange(panels)), 1 - gauss(self.order).nodes[:, 0] / 2).ravel()

    def weights(self, top: int, lags: int, touching: bool = False) -> Array:
        """Return (lag, lane): the weights that transform a table which begins at σ = 2**top.

        It then fades away; or if its pair is `touching`, its last panel reaches to zero.
        """
        weights = self.of_panels[0, HIGHEST - top :][: -(-lags // self.order)].copy()
        weights[-1] = self.of_panels[int(touching), HIGHEST - top + len(weights) - 1]
        weights[0] += self.of_panels[2, HIGHEST - top]
        return weights.reshape(-1, self.lanes)[:lags]

    @cached_property
    def of_panels(self) -> Array:
        """(3, panel, node, lane): the weights of each panel from σ = 2**HIGHEST down, in three variants.

        The first is for a plain panel, and the second for a table's last that reaches to zero. σ S is a polynomial in σ
        there, so they integrate Lagrange polynomials against 2 exp(-s σ²). The third is what a table's first panel gets
        besides, for all longer lags. It must begin at twice the table's longest distance.
        """
        tops, nodes = 2.0 ** np.arange(HIGHEST, LOWEST, -1), gauss(self.order).nodes[:, 0]
        scaled, squares = np.outer(tops**2, self.variables), tops**2 * (any(self.frequencies) | (tops**2 <= FOREVER))
        plain, last = (
            2 * np.outer(squares, 1 - (1 - low) * nodes)[..., None] * _oscillatory_integrals(nodes, low, scaled).mT
            for low in (0.5, 0.0)
        )
        return as_lanes(np.array([plain, last, self._of_longer_lags(plain)]))

    def _of_longer_lags(self, plain: Array) -> Array:
        """Return the weights of all panels above each, moved onto that one.

        For such wide Gaussians, σ^dim S is a short series in 1 / σ². It is fitted to the panel.
        """
        powers = self.dim + 2 * np.arange(min(self.order, int(0.8 * self.digits + 1.5)))[:, None]
        series, moments = self.sigmas(0, 1) ** -powers, np.zeros((len(plain), len(powers), plain.shape[2]), plain.dtype)
        for panel in range(1, len(plain)):
            moments[panel] = (moments[panel - 1] + series @ plain[panel - 1]) * 0.5**powers
        return np.linalg.pinv(series) @ moments

    def of_exponentials(self, rates: Array) -> Array:
        """Return (rate, frequency): the transforms of exp(-rate τ)."""
        if any(self.frequencies):
            return 1 / (rates[:, None] + self.variables)
        decays = np.maximum(rates * FOREVER, 1e-300)
        return (-np.expm1(-decays) / decays * FOREVER)[:, None]

    @property
    def cell_bits(self) -> int:
        """log2 of the number of cells in each octave of `radial_table`."""
        return int(1.1 * self.digits)


@lru_cache(64)
def transform_at(frequencies: tuple[float, ...], dim: int, digits: float) -> Transform:
    return Transform(frequencies, dim, digits)


@lru_cache(64)
def radial_table(transform: Transform, first: int, end: int, precision: np.dtype[np.floating]) -> Array:
    """Return (cell, kernel, power, lane): the transformed kernels G and -G′/r, as parabolas in each cell of r².

    Each octave from r² = 2**first to 2**end has equal cells, so the leading bits of the number r² name its cell.
    """
    fine, cells = transform_at(transform.frequencies, transform.dim, transform.digits + 2), 1 << transform.cell_bits
    shares = (1 - np.cos(np.pi * (np.arange(3) + 0.5) / 3)) / 2
    squares, octaves = (1 + (np.arange(cells)[:, None] + shares) / cells).ravel(), []
    for octave in range(first, end):
        top = min((octave + 4) // 2, HIGHEST - 1)
        rates = 0.25 / fine.sigmas(top, 6) ** 2
        gaussians = np.exp(-np.outer(squares * 2.0**octave, rates)) * (rates / np.pi) ** (transform.dim / 2)
        octaves.append(np.stack([gaussians, 2 * rates * gaussians], axis=1) @ fine.weights(top, len(rates)))
    values = np.reshape(octaves, (-1, 3, 2, transform.lanes)).swapaxes(1, 2)
    return np.ascontiguousarray(np.linalg.inv(np.vander(shares, increasing=True)) @ values, precision)


def _oscillatory_integrals(nodes: Array, low: float, z: Array) -> Array:
    """Return (..., node): ∫ L(x) exp(-z x²) dx from `low` to one, for the Lagrange polynomials L of a panel.

    Its `nodes` count from the top. If the integrand oscillates fast, the path leaves each end by steepest descent.
    """

    def polynomials(x: Array) -> Array:
        return lagrange(nodes, (1 - x) / (1 - low))

    (shares, weights), is_fast = gauss(48), abs(z) > _MOST_PHASE
    x = low + (1 - low) * shares[:, 0]
    found = (np.exp(-z[..., None] * x**2) * (1 - low) * weights) @ polynomials(x)
    steps, fast = 6 * gauss(24).nodes[:, 0], z[is_fast][:, None]
    found[is_fast] = 0
    for end, sign in ((low, 1), (1.0, -1)) if is_fast.any() else ():
        path = np.sqrt(end**2 + steps**2 / fast)
        density = 6 * gauss(24).weights * steps * np.exp(-(steps**2)) * np.exp(-fast * end**2) / (fast * path)
        found[is_fast] += sign * np.einsum("zk,zkn->zn", density, polynomials(path))
    return found
