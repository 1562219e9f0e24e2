"""Still pictures of solids, pixel by pixel. Matplotlib would sort whole triangles by depth, and show hidden ones."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, expand

VIEWS = ((25, -55), (-25, 125))  # elevation and azimuth: from above, and from the opposite side
_LIGHT = np.array([-0.35, 0.55, 0.76])  # from the viewer's upper left
_CREASE = 0.8  # the cosine of the least bend that gets a line
_INK = (0.1, 0.1, 0.1, 1.0)


class View(NamedTuple):
    """What is seen of some triangles from one direction."""

    frame: Array  # its rows point to the right, upwards and to the eye
    origin: Array  # (2,) the picture's lower left corner
    back: float  # from which depths count
    pixel: float
    seen: Array  # (row, column) the triangle at each pixel, or -1
    depths: Array  # (row, column) towards the eye, in pixels

    @staticmethod
    def of(triangles: Array, direction: tuple[int, int], pixels: int) -> "View":
        up, around = np.radians(direction)
        eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
        right = np.array([-np.sin(around), np.cos(around), 0])
        corners = triangles @ (frame := np.array([right, np.cross(eye, right), eye])).T
        low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        pixel = float((high - low)[:2].max() / pixels)
        low = low - 3.01 * pixel
        facing = np.flatnonzero(simplices.normals(triangles) @ eye > 1e-9)
        triangle, row, column, depth = _covered((corners[facing] - low) / pixel)
        shape = ((high - low) / pixel + 4).astype(int)[1::-1]
        depths, seen = np.zeros(shape), np.full(shape, -1)
        np.maximum.at(depths, (row, column), depth)
        on_top = depth == depths[row, column]
        seen[row[on_top], column[on_top]] = facing[triangle[on_top]]
        return View(frame, low[:2], float(low[2]), pixel, seen, depths)

    def project(self, points: Array) -> Array:
        return points @ self.frame[:2].T

    def shows(self, point: Array) -> bool:
        """Return whether no surface lies well in front of a point."""
        column, row = np.clip(
            ((self.project(point) - self.origin) / self.pixel).astype(int), 0, np.array(self.seen.shape[::-1]) - 1
        )
        return bool(
            self.depths[row, column] < (point @ self.frame[2] - self.back) / self.pixel + 0.02 * max(self.seen.shape)
        )

    def middles(self, labels: Array, least: float) -> dict[int, Array]:
        """Return the innermost visible place of each label (triangle,), if that is `least` pixels from its edge."""
        picture = np.append(labels, -1)[self.seen]
        is_inner = ndimage.minimum_filter(picture, 3) == ndimage.maximum_filter(picture, 3)
        room, shown = ndimage.distance_transform_edt(is_inner), np.unique(picture[picture >= 0])
        places = ndimage.maximum_position(room, picture, shown)
        return {
            label: self.origin + self.pixel * np.array(place[::-1])
            for label, place in zip(shown.tolist(), places, strict=True)
            if room[place] >= least
        }


def _covered(corners: Array) -> tuple[Array, Array, Array, Array]:
    """Return the triangle, the row, the column and the depth of each pixel that each triangle (n, 3, 3) covers."""
    first, end = (np.ceil(values).astype(int) for values in (corners[..., 1].min(axis=1), corners[..., 1].max(axis=1)))
    triangle, row = expand(first, end - first)
    one, other = corners[triangle], np.roll(corners[triangle], 1, axis=1)
    crosses = (one[..., 1] <= row[:, None]) != (other[..., 1] <= row[:, None])
    shares = (row[:, None] - one[..., 1]) / np.where(crosses, other[..., 1] - one[..., 1], np.nan)
    points, every = one + shares[..., None] * (other - one), np.arange(len(row))
    left, right = (points[every, side(points[..., 0], axis=1)] for side in (np.nanargmin, np.nanargmax))
    first, end = np.ceil(left[:, 0]).astype(int), np.ceil(right[:, 0]).astype(int)
    span, column = expand(first, end - first)
    slopes = (right[:, 2] - left[:, 2]) / np.maximum(right[:, 0] - left[:, 0], 1e-300)
    return triangle[span], row[span], column, left[span, 2] + slopes[span] * (column - left[span, 0])


def draw_solid(axes: Any, view: View, triangles: Array, colours: Array, labels: Array, ticks: bool = True) -> None:
    """Draw coloured triangles that face outwards: lit, and with lines along their edges and between their `labels`."""
    normals = np.append(simplices.normals(triangles) @ view.frame.T, [[0, 0, 0]], axis=0)
    light = 0.78 + 0.22 * (normals @ _LIGHT)
    shades = np.append(colours, [[1, 1, 1, 0]], axis=0) * np.column_stack([light, light, light, 1 + 0 * light])
    picture, labels, seen = shades[view.seen], np.append(labels, labels.min() - 1), view.seen
    steepness = 1 / np.maximum(normals[:, 2], 0.05)
    for axis in range(2):
        beside, jumps = np.roll(seen, 1, axis), abs(view.depths - np.roll(view.depths, 1, axis))
        a, b = seen[changes := seen != beside], beside[changes]
        is_line = (labels[a] != labels[b]) | ((normals[a] * normals[b]).sum(axis=1) < _CREASE)
        changes[changes] = is_line | (jumps[changes] > 2 * np.maximum(steepness[a], steepness[b]))
        picture[changes] = _INK
    ends = view.origin[:, None] + view.pixel * np.column_stack([[0, 0], seen.shape[::-1]])
    axes.imshow((255 * picture).astype(np.uint8), origin="lower", extent=ends.ravel(), zorder=1)
    axes.set_axis_off()
    _draw_axes(axes, view, simplices.bounds(triangles.reshape(1, -1, 3))[0], ticks)


def _draw_axes(axes: Any, view: View, box: Array, ticks: bool) -> None:
    """Draw x and y along the lowest edges of the box around the solid, and z along the one farthest left."""
    extent, drawn = box[1] - box[0], []
    for axis, name in enumerate("xyz"):
        others = [own for own in range(3) if own != axis]
        away = -np.sign(view.frame[0 if axis == 2 else 1, others])
        ends = np.tile(box.mean(axis=0), (2, 1))
        ends[:, axis], ends[:, others] = box[:, axis], ends[:, others] + away * extent[others] / 2
        outward = np.array([-1.0, 0.0]) if axis == 2 else away[0] * view.frame[:2, others[0]]
        outward /= np.linalg.norm(outward)
        line = view.project(ends) + 0.03 * extent.max() * outward
        share = float(np.linalg.norm(line[1] - line[0]) / np.linalg.norm(extent))
        axes.plot(*line.T, color="0.35", linewidth=0.8, zorder=0)
        values = (
            MaxNLocator(max(int(7 * share), 2), steps=[1, 2, 5, 10]).tick_values(*box[:, axis])
            if ticks and share > 0.1
            else []
        )
        style = {"textcoords": "offset points", "ha": "right" if outward[0] < 0 else "left", "va": "center"}
        shares = [(value, (value - box[0, axis]) / extent[axis]) for value in values]
        for value, along in (pair for pair in shares if (0.1 if axis == 2 else -0.01) <= pair[1] <= 1.01):
            place = line[0] + along * (line[1] - line[0])
            axes.plot(*np.array([place, place + 0.015 * extent.max() * outward]).T, color="0.35", linewidth=0.8)
            axes.annotate(f"{value + 0.0:.6g}", place, 9 * outward, fontsize=8, color="0.2", **style)
        axes.annotate(name, line.mean(axis=0), (42 if len(values) else 5) * outward, fontsize=11, **style)
        drawn.append(line)
    corners = np.concatenate([*drawn, np.reshape(axes.images[0].get_extent(), (2, 2)).T])
    low, high = corners.min(axis=0), corners.max(axis=0)
    margin = (0.1 if ticks else 0.03) * (high - low).max()
    axes.set(xlim=(low[0] - 1.5 * margin, high[0] + margin), ylim=(low[1] - margin, high[1]))
