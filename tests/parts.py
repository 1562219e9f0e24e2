"""Surfaces like those that CAD programs export, as corners (triangle, 3, 3)."""

import meshio
import numpy as np
import shapely
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation


def saved(file, corners):
    """As binary STL, and so in single precision."""
    mesh = meshio.Mesh(corners.reshape(-1, 3), {"triangle": np.arange(corners.size // 3).reshape(-1, 3)})
    meshio.write(file, mesh, binary=True)
    return file


def ball(triangles):
    """Of radius one, with no two triangles alike, all facing out."""
    index = np.arange(triangles // 2 + 2) + 0.5
    z, angle = 1 - 2 * index / len(index), np.pi * (1 + np.sqrt(5)) * index
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    corners = points[ConvexHull(points).simplices]
    return np.where(np.linalg.det(corners)[:, None, None] < 0, corners[:, ::-1], corners)


def drilled_plate(random, holes=3, tilted=False, thickness=0.25):
    """1 by 0.6 from the origin, with one rounded corner. Its faces are fans of slivers."""
    outline = shapely.box(0, 0, 1, 0.6) - (shapely.box(0.8, 0.4, 1, 0.6) - shapely.Point(0.8, 0.4).buffer(0.2, 12))
    for x in np.linspace(0, 1, holes + 2)[1:-1]:
        outline -= shapely.Point(x, random.uniform(0.15, 0.35)).buffer(random.uniform(0.1, 0.42) / (holes + 1), 12)
    return prism(outline, thickness) @ (
        Rotation.from_rotvec(random.uniform(-0.3, 0.3, 3)).as_matrix() if tilted else np.eye(3)
    )


def prism(outline, thickness):
    """Return the triangles around a shapely polygon that is extruded from z = 0."""
    top = shapely.get_coordinates(shapely.constrained_delaunay_triangles(outline)).reshape(-1, 4, 2)[:, :3]
    faces = [np.insert(top, 2, z, axis=2) for z in (0, thickness)]
    for ring in map(shapely.get_coordinates, shapely.get_rings(outline)):
        low, high = (np.insert(ring, 2, z, axis=1) for z in (0, thickness))
        faces += [np.stack([low[:-1], low[1:], high[1:]], axis=1), np.stack([low[:-1], high[1:], high[:-1]], axis=1)]
    return np.concatenate(faces)


def cut_in_four(corners):
    a, b, c = corners.swapaxes(0, 1)
    x, y, z = (a + b) / 2, (b + c) / 2, (c + a) / 2
    return np.concatenate([np.stack(part, axis=1) for part in ((a, x, z), (x, b, y), (z, y, c), (x, y, z))])
