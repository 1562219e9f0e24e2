"""The heat balance of each body, and a network of one node for each that turns its defect into degrees.

A small net inflow moves a nearly floating body far. The network has the bodies' capacities, and conductances that
are rather too small than too large.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..factors import CONSTRICTION, POINT_CONTACT
from ..geometry.media import swapped, twins
from ..numerics import simplices
from ..numerics.arrays import Array, label_rows
from ..numerics.quadrature import simplex_gauss


@dataclass(frozen=True)
class Network:
    """Arrays (root,) are over the simplices of the first mesh."""

    mesh: Mesh
    slopes: Array  # (element,) as in `Defects`

    @cached_property
    def _ends(self) -> Array:
        return self.mesh.forest.simplices[self.mesh.forest.parent < 0]

    @cached_property
    def _facets(self) -> Array:
        return self.mesh.forest.facet[self.mesh.forest.parent < 0]

    @cached_property
    def _bodies(self) -> Array:
        return self.mesh.media.body[self._facets]

    @cached_property
    def _twins(self) -> Array:
        return twins(self._ends)

    @cached_property
    def _areas(self) -> Array:
        return self.mesh.media.frames.areas(self.mesh.forest.first_corners)

    @cached_property
    def volumes(self) -> Array:
        """The volume of each body. For an unbounded one, it is that of its complement."""
        return abs(np.bincount(self._bodies, self.mesh.media.frames.volumes(self.mesh.forest.first_corners)))

    @cached_property
    def _root_slopes(self) -> Array:
        """(root,): the mean over the time span; infinite at a perfect contact too."""
        mesh, root = self.mesh, self.mesh.forest.roots[self.mesh.simplex]
        means = np.bincount(root, self.slopes * mesh.measures) / np.bincount(root, mesh.measures)
        return np.where(mesh.media.bonded[self._facets], np.inf, means)

    @cached_property
    def _ways(self) -> Array:
        """(root,): how far heat has to go within its body to reach it.

        That is the volume over the area of all faces that are tied alike: a plate's thickness, and a rod's length.
        From a small patch of a solid, it is at most what spreading takes.
        """
        media, body = self.mesh.media, self._bodies
        decade = np.round(np.log10(np.clip(self._root_slopes, 1e-30, 1e30)))
        beyond = np.where(self._twins < 0, -1, body[self._twins])
        tie = label_rows(np.column_stack([body, beyond, decade.astype(int)]))[1]
        areas = np.bincount(tie, self._areas)[tie]
        ways = np.minimum(self.volumes[body] / areas, areas * self._spreading(areas) if self.mesh.dim == 3 else np.inf)
        ways[media.exterior[body]] = np.inf
        return np.minimum(ways, np.minimum(media.sizes, np.sqrt(self.mesh.breaks[-1] * media.diffusivities))[body])

    def _spreading(self, areas: Array) -> Array:
        """Return (root,): the resistance between a patch of these `areas` and the bulk of its body, if k is one.

        That is the constriction at the patch, and then the larger of a plate's resistance around it and of a rod's
        from its end. The rod's also covers a patch at the corner of a plate, where heat has only a quarter of the room.
        """
        sizes, volumes = self.mesh.media.sizes[self._bodies], self.volumes[self._bodies]
        thicknesses = 2 * volumes / np.bincount(self._bodies, self._areas)[self._bodies]
        of_plate = np.log(sizes / np.sqrt(areas)) / (2 * np.pi * thicknesses)
        return CONSTRICTION / np.sqrt(areas) + np.maximum(of_plate, sizes**2 / (3 * volumes))

    @cached_property
    def _owners(self) -> Array:
        """(root, corner): the body whose temperature an inflow there raises.

        At a perfect contact, that is the better conductor. A body that only touches the corner does not count, since no
        heat passes a point.
        """
        media, body = self.mesh.media, self._bodies
        order = np.argsort(media.conductivities, kind="stable")
        rank = np.argsort(order)
        better = np.where(media.bonded[self._facets], np.maximum(rank[body], rank[body[self._twins]]), rank[body])
        names = np.stack([rank[body], better])[:, :, None] * (self._ends.max() + 1) + self._ends
        own, leading = np.unique(names, return_inverse=True)[1].reshape(names.shape)
        best = np.zeros(own.max() + 1, np.int64)
        np.maximum.at(best, own, better[:, None])
        return order[best[leading]]

    @cached_property
    def _kept(self) -> Array:
        """(root, corner): the share of an inflow there that does not leave again by the surface.

        The flux is singular where a fixed temperature ends, and its error spills over both ways. That cancels only
        under weights that are continuous, so each corner takes the least of the simplices around it. But a good
        conductor loses little where it touches a poor one's fixed temperature in a point, whatever the mesh does.
        """
        media, bonded = self.mesh.media, self.mesh.media.bonded[self._facets]
        site = media.sites(self._facets, self._ends, self._twins, swapped(self.mesh.dim))
        losses = np.where(bonded, 0, self._root_slopes * self._ways)[:, None]
        losses = np.where(self._owners == self._bodies[:, None], losses, np.minimum(losses, POINT_CONTACT))
        ratios = media.conductivities[self._bodies, None] / media.conductivities[self._owners]
        least = np.ones(site.max() + 1)
        np.minimum.at(least, site, 1 / (1 + losses * ratios))
        return least[site]

    def weighted(self, shapes: Shapes, inflow: Array) -> tuple[Array, Array]:
        """Split a broken inflow by the corners of each element's first simplex, and keep what stays of each part.

        Return the parts (corner, element, time node, space node), and the bodies that own them (corner, element).
        """
        mesh, columns = self.mesh, self.mesh.columns
        root = mesh.forest.roots[mesh.simplex[columns.start[:-1]]]
        first = mesh.forest.vertices[self._ends[root]]
        nodes, weights = simplex_gauss(mesh.dim - 1, shapes.space.degree + 1)
        local = (simplices.place(columns.corners, nodes) - first[:, :1]) @ simplices.gradients(first).swapaxes(1, 2)
        hats = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2) * self._kept[root, None]
        values = shapes.space(nodes)
        products = np.einsum("qa,nqc,q,qb->cnab", values, hats, weights, values @ np.linalg.inv(shapes.space.mass))
        return inflow @ products[:, columns.column], self._owners[root][columns.column].T

    @cached_property
    def _conductances(self) -> Array:
        """(body, body): the matrix that takes temperatures to outflows."""
        k, body, twin = self.mesh.media.conductivities, self._bodies, self._twins
        touches = twin >= 0
        beyond = touches * (self._ways / k[body] / self._areas)[twin] * self._areas
        with np.errstate(divide="ignore"):
            resistances = (1 / self._root_slopes + self._ways) / k[body] + beyond
        conductances = self._areas / resistances
        matrix = np.diag(np.bincount(body, conductances))
        np.subtract.at(matrix, (body[touches], body[twin[touches]]), conductances[touches])
        return matrix

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        """The roots of the bounded bodies' capacities, and the rates and shapes in which their temperatures decay."""
        media, bounded = self.mesh.media, ~self.mesh.media.exterior
        roots = np.sqrt(media.conductivities / media.diffusivities * self.volumes)[bounded]
        return roots, *np.linalg.eigh(self._conductances[np.ix_(bounded, bounded)] / np.outer(roots, roots))

    @property
    def slowest_rate(self) -> float:
        """The least rate of those decays. It is rather too small than too large."""
        return float(self._modes[1].min(initial=np.inf))

    def sizes(self, times: Array, rises: Array) -> Array:
        """Return the magnitudes of `rises` (..., time, body).

        Neighbours that are off both ways leave a body's node where it is, and not the body. So it is at least as far
        off as their magnitudes would put it.
        """
        media, matrix = self.mesh.media, self._conductances
        storing = np.outer(1 / times, media.conductivities / media.diffusivities * self.volumes)
        passed_on = abs(rises) @ (np.diag(matrix.diagonal()) - matrix) / (matrix.diagonal() + storing)
        return np.maximum(abs(rises), passed_on * ~media.exterior)

    def temperatures(self, times: Array, heats: Array) -> Array:
        """Return (..., time, body): the rise that the `heats` (..., time, body) make, which enter by these times.

        Between two times, heat enters evenly. An unbounded body does not rise.
        """
        media, rises = self.mesh.media, np.zeros(heats.shape)
        if not (bounded := ~media.exterior).any():
            return rises
        roots, rates, modes = self._modes
        inputs = np.diff(heats[..., bounded], axis=-2, prepend=0) / roots @ modes
        amplitudes = 0 * inputs[..., 0, :]
        for index, duration in enumerate(np.diff(times, prepend=0)):
            decays = np.maximum(rates * duration, 1e-300)
            amplitudes = amplitudes * np.exp(-decays) - inputs[..., index, :] * np.expm1(-decays) / decays
            rises[..., index, bounded] = amplitudes @ modes.T / roots
        return rises
