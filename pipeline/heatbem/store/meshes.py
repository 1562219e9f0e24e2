"""A mesh as arrays of a store."""

from collections.abc import Callable
from typing import Any

import numpy as np

from heatbem_kernels.discretisation.mesh import Forest, Mesh
from heatbem_kernels.geometry.media import Media
from heatbem_kernels.numerics.arrays import Array

from .zarrstore import Variables


def mesh_variables(mesh: Mesh, times: Array, corners: Array) -> Variables:
    """Return a mesh's arrays for a store, with its `times` and `corners` in the user's units."""
    forest = mesh.forest
    return {
        # In the user's units, for readers of the store:
        "time": (("element", "end"), times),
        "corners": (("element", "corner", "axis"), corners),
        "facet": (("element",), mesh.facets),
        **({"body": (("element",), mesh.bodies)} if mesh.media.several else {}),
        # Scaled and exact, for heatbem:
        "elements": (
            ("element", "simplex_level_cell"),
            np.column_stack([mesh.simplex, mesh.level, mesh.cell]),
        ),
        "breaks": (("break",), mesh.breaks),
        "vertices": (("vertex", "axis"), forest.vertices),
        "simplices": (
            ("simplex", "corners_parent_facet"),
            np.column_stack([forest.simplices, forest.parent, forest.facet]),
        ),
    }


def read_mesh(read: Callable[..., dict[str, Array]], attributes: dict[str, Any], media: Media) -> Mesh:
    """Return a stored mesh, given a function that reads its group's arrays. Format 1 has equal slabs, and no breaks."""
    arrays = read(*{"elements", "vertices", "simplices", "breaks"} & set(attributes["checksums"]))
    table, (simplex, level, cell) = arrays["simplices"], np.ascontiguousarray(arrays["elements"].T)
    forest = Forest(arrays["vertices"], table[:, :-2].copy(), table[:, -2].copy(), table[:, -1].copy(), media)
    if "breaks" not in arrays:
        arrays["breaks"] = attributes["scaled_step"] * np.arange((cell >> level).max() + 2)
    return Mesh(forest, simplex, level, cell, arrays["breaks"])
