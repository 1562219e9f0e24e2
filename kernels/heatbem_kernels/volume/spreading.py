"""What becomes of heat f that is released in a body, in free space: m(τ, x) = ∫_Ω G(τ, x - y) f(y) dy.

It is tabulated on dyadic panels in σ = √τ, from the top down, and then fitted by decaying exponentials. So a
convolution with it costs one pass through time.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..discretisation.basis import basis
from ..fast.accuracy import Accuracy
from ..geometry import rings
from ..geometry.frames import Frames
from ..integrals.point import Rules, distance, in_frame, point_integrals, relevant, rules, shape_of, workspace
from ..integrals.rings import ring_rule
from ..jit import jit
from ..numerics import simplices
from ..numerics.arrays import Array
from ..numerics.quadrature import gauss, lagrange
from .initial_potential import InitialState, rough_tolerance, volume_sums
from .rings import of_bands

_FAR = 4  # from 2**_FAR times its size, a body looks like a point


@dataclass(frozen=True)
class Spreading:
    boundary: Array  # corners of the body's surface
    exterior: bool
    span: float  # the longest lag
    digits: float
    spare_digits: float = 0.0  # that the integrals over the walls get besides
    frames: Frames = Frames()  # which tell whether it is a ring

    @property
    def _dim(self) -> int:
        """Of the space in which heat spreads."""
        return int(self.boundary.shape[2]) + self.frames.is_ring

    @cached_property
    def _outline(self) -> Array:
        """The corners of the surface, or of a section through the whole of a ring."""
        return rings.section(self.boundary) if self.frames.is_ring else self.boundary

    @cached_property
    def volume(self) -> float:
        """The body's volume. For an exterior, it is that of the complement with a minus."""
        return self.frames.enclosed(self.boundary)

    @cached_property
    def depth(self) -> float:
        """Volume over area."""
        return abs(self.volume) / float(self.frames.areas(self.boundary).sum())

    @cached_property
    def _size(self) -> int:
        """log2."""
        return math.ceil(math.log2(np.ptp(self._outline, axis=(0, 1)).max()))

    @cached_property
    def _is_long(self) -> bool:
        """Whether most of the heat leaves the body within the span."""
        return self.span > 4.0**self._size / 16 and not self.exterior

    @cached_property
    def _ends(self) -> tuple[int, int]:
        """log2 of the least and the largest σ."""
        bottom = math.floor(math.log2(min(math.sqrt(self.span), 4 * self.depth) * 10 ** (1 - self.digits)))
        top = math.ceil(math.log2(self.span) / 2 + 0.2)
        return bottom, max(top, self._size + _FAR) if self._is_long else top

    @cached_property
    def sigmas(self) -> Array:
        """The σ (panel, node) at which m is tabulated."""
        return _sigmas(*self._ends, Accuracy(self.digits).lag_order)

    @property
    def exponentials(self) -> tuple[Array, Array]:
        """Rates, and the matrix (lag, rate) from a table to its coefficients."""
        return _exponentials(*self._ends, Accuracy(self.digits).lag_order, round(math.log2(4 * self.depth)))

    def uniform(self, points: Array, normals: Array) -> Array:
        """Return (2, point, panel, node): m and its derivative along the normals, for f = 1, from the surface alone."""
        d, top = self._dim, max(self._ends[1], self._size + _FAR)
        sigmas = _sigmas(self._ends[0], top, self.sigmas.shape[1])
        at = np.ascontiguousarray(points), np.ascontiguousarray(normals)
        tables = self._of_surface(*at, 0.25 / sigmas.ravel() ** 2).reshape(2, len(points), *sigmas.shape)
        squares = ((points - self._outline.mean(axis=(0, 1))) ** 2).sum(axis=1)
        at_top = self.exterior + self.volume * np.exp(-squares / 4.0 ** (top + 1)) / (np.pi * 4.0 ** (top + 1)) ** (
            d / 2
        )
        tables[0] = at_top[:, None, None] - _from_top(tables[0], sigmas)
        return tables[:, :, top - self._ends[1] :]

    def _of_surface(self, points: Array, directions: Array, rates: Array) -> Array:
        """Return (2, point, rate): ∮ ∂G/∂n(y) dy, and -∮ G direction · n dy."""
        walls, digits = np.ascontiguousarray(self.boundary), float(self.digits + self.spare_digits)
        if self.frames.is_ring:
            return of_bands(points, directions, walls[self.frames.walls(walls)], rates, ring_rule(0, digits))
        tables = _of_walls(
            points, directions, walls, simplices.normals(walls), rules(basis(self._dim - 1, 0)), rates, digits
        )
        tables[0] *= 2 * rates
        return tables * (rates / np.pi) ** (self._dim / 2)

    def tolerance(self, typical: float) -> float:
        """Return the temperature that `varying` may miss, if f is a source of this mean magnitude."""
        reach = np.inf if self.exterior else (self.boundary.shape[2] * self.depth) ** 2 / 3
        return rough_tolerance(self.digits) * typical * min(self.span, reach, 4.0**self._size)

    def varying(self, state: InitialState, points: Array, normals: Array, uniform: Array) -> Array:
        """Return m and its derivative along the normals for any f, from the table of a `uniform` one.

        To a narrow Gaussian, f is its value at the point and a slope. Once that has foretold two panels, the volume
        is left alone.
        """
        tables = uniform * state.temperature(points)[:, None, None]
        accuracy = Accuracy(self.digits)
        sigmas = self.sigmas
        cells, limit = state.cells(points, accuracy.reach(sigmas.max())), self.tolerance(state.function.typical)
        wide = max(int((sigmas[:, -1] > 2.0**self._size).sum()) * (not self.exterior), 1)  # one rule serves these
        active, calm = np.arange(len(points)), np.zeros(len(points), int)
        for panels in (slice(wide), *(slice(panel, panel + 1) for panel in range(wide, len(sigmas)))):
            widths = np.tile(sigmas[panels].ravel(), (len(active), 1))
            found = volume_sums(state, cells, points[active], normals[active], widths, accuracy)
            misfit = found.reshape(2, len(active), -1, sigmas.shape[1]) - tables[:, active, panels]
            tables[:, active, panels] += misfit
            below, least = sigmas[panels.stop :], sigmas[panels][-1, -1]
            last, reach = misfit[:, :, -1, -1], min(least * 8, math.sqrt(self.span))
            tables[0, active, panels.stop :] += last[0, :, None, None] * below / least
            tables[1, active, panels.stop :] += last[1, :, None, None]
            effects = np.maximum(abs(misfit[0, :, -1]), reach * abs(misfit[1, :, -1])).max(axis=1) * 3 * least**2
            calm = (calm + 1) * (effects <= 16 * limit / 16.0**calm) * (least < 2.0**self._size / 2)
            active, calm = active[calm < 2], calm[calm < 2]
            if len(active) == 0:
                break
        return tables

    @property
    def for_contents(self) -> "Spreading":
        """Return the same with the digits that `contents` needs.

        In ∮ ∂m/∂n, the two sides of a wall cancel but for (thickness / σ)², and σ goes up to 16 times the size.
        """
        return replace(self, spare_digits=1 + 2 * math.log10(2.0**self._size / self.depth))

    def _blot(self) -> tuple[float, float]:
        """Return the volume in which the heat is released, and half the mean squared distance from that to the body."""
        return self.volume, (rings.variance if self.frames.is_ring else simplices.variance)(self.boundary)

    def contents(self, heat: float, outflow: Array) -> Array:
        """Return ∫_Ω m (panel, node), from ∫_Ω f and the table of ∮ ∂m/∂n. The sum runs from where nothing cancels."""
        if self._is_long:  # for the widest Gaussians the body is a small blot, and the table holds only noise
            widest = 2.0 ** (self._size + _FAR)
            volume, variance = self._blot()
            squares = np.maximum(self.sigmas, widest) ** 2 + variance / self._dim
            of_blot = heat * volume / (4 * np.pi * squares) ** (self._dim / 2)
            return of_blot - _from_top(outflow * (self.sigmas < widest), self.sigmas)
        later, least = _from_top(outflow, self.sigmas), self.sigmas[-1, -1]
        return heat + later[-1, -1] + 2 * least**2 * outflow[-1, -1] - later


def _sigmas(bottom: int, top: int, order: int) -> Array:
    return np.outer(2.0 ** np.arange(top, bottom, -1), 1 - gauss(order).nodes[:, 0] / 2)


def _from_top(values: Array, sigmas: Array) -> Array:
    """Return (..., panel, node): the integrals over τ, from each lag up."""
    nodes, weights = gauss(sigmas.shape[1])
    within = nodes * (lagrange(nodes[:, 0], nodes * nodes.T).swapaxes(1, 2) @ weights)
    densities = values * sigmas * (sigmas[:, :1] / (1 - nodes[0] / 2))
    panels = densities @ weights
    return (np.cumsum(panels, axis=-1) - panels)[..., None] + densities @ within.T


@cache
def _exponentials(bottom: int, top: int, order: int, depth: int) -> tuple[Array, Array]:
    """Return the rates of decaying exponentials, and the matrix that fits them to a table by weighted least squares.

    A lag's weight is the temperature that a flux makes over it, up to the body's depth, and then the heat.
    """
    sigmas = _sigmas(bottom, top, order).ravel()
    rates = np.append(0, np.exp(np.arange(-2 * top * np.log(2) - 1, -2 * bottom * np.log(2) + 1, 2.6 / order)))
    weights = sigmas * np.maximum(1, sigmas / 2.0**depth)
    weighted = weights[:, None] * np.exp(-np.outer(sigmas**2, rates))
    norms = np.linalg.norm(weighted, axis=0)
    return rates, (np.linalg.pinv(weighted / norms, 1e-10) * weights / norms[:, None]).T


@jit
def _of_walls(
    points: Array, directions: Array, walls: Array, normals: Array, rule: Rules, rates: Array, digits: float
) -> Array:
    """Return (2, point, rate): ∮ f exp(-rate |x - y|²) dy, for f = (x - y) · n and for f = -direction · n."""
    sums, memory, work = np.zeros((2, len(points), len(rates))), np.empty(len(rates)), workspace(rule, len(rates))
    for wall in range(len(walls)):
        shape = shape_of(walls[wall])
        for p in range(len(points)):
            local, alignment = in_frame(walls[wall], points[p]), 0.0
            used, height = relevant(rates, distance(local, shape), digits + 1), local[2] * (1 if shape[2] else -1)
            for axis in range(points.shape[1]):
                alignment += directions[p, axis] * normals[wall, axis]
            if used == 0 or height == 0 and alignment == 0:
                continue
            point_integrals(local, shape, rates[:used], digits, rule, memory[:used].reshape(1, used), work)
            for q in range(used):
                sums[0, p, q] += height * memory[q]
                sums[1, p, q] -= alignment * memory[q]
    return sums
