"""Cutting a surface where it enters or leaves boxes that are parallel to the axes."""

from itertools import product

import numpy as np

from ..numerics.arrays import Array
from .strips import cut_at_keys, edge_keys, edges_of
from .surface import Surface


def cut_by_boxes(surface: Surface, boxes: Array, places: Array, slack: Array) -> tuple[Surface, Array]:
    """Return the surface cut by the boxes (box, 2, d), and (simplex, box): whether each lies in each. Twins stay twins.

    Each vertex stands for its place in `places`, on the true shape. It counts as on a box within its `slack`.
    """
    (vertices, ends, facet), slack = surface, slack[:, None]
    for box, side, axis in product(boxes, range(2), range(vertices.shape[1])):
        reaches = ((places + slack)[ends].max(axis=1) >= box[0]) & ((places - slack)[ends].min(axis=1) <= box[1])
        edges = np.unique(np.sort(np.concatenate(edges_of(ends[reaches.all(axis=1)]))), axis=0)
        heights = places[edges, axis] - box[side, axis]
        crosses = (heights.prod(axis=1) < 0) & (abs(heights) > slack[edges, 0]).all(axis=1)
        edges, heights = edges[crosses], heights[crosses]
        own = vertices[edges, axis] - box[side, axis]  # by these, the cut across a flat face is straight
        low, high = np.where((own * heights > 0).all(axis=1, keepdims=True), own, heights).T[..., None]
        added = len(vertices) + np.arange(len(edges))
        vertices, places, slack = (
            np.concatenate([values, (high * values[edges[:, 0]] - low * values[edges[:, 1]]) / (high - low)])
            for values in (vertices, places, slack)
        )
        places[added, axis] = box[side, axis]
        ends, origin = cut_at_keys(ends, edge_keys(*edges.T), added)
        facet = facet[origin]
    is_inside = (places + slack >= boxes[:, :1]) & (places - slack <= boxes[:, 1:])
    return Surface(vertices, ends, facet), np.transpose(is_inside[:, ends].all(axis=(2, 3)))
