"""A mesh as arrays of a store."""

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.mesh import Forest, Mesh

from ..problem.model import Model
from .zarrstore import Variables


def mesh_variables(mesh: Mesh, model: Model) -> Variables:
    forest = mesh.forest
    return {
        # In the user's units, for readers of the store:
        "time": (("element", "end"), mesh.times * model.time_unit),
        "corners": (("element", "corner", "axis"), model.unscaled(mesh.corners)),
        "facet": (("element",), forest.facet[mesh.simplex]),
        # Scaled and exact, for heatbem:
        "elements": (
            ("element", "simplex_level_cell"),
            np.column_stack([mesh.simplex, mesh.level, mesh.cell]),
        ),
        "vertices": (("vertex", "axis"), forest.vertices),
        "simplices": (
            ("simplex", "corners_parent_facet"),
            np.column_stack([forest.simplices, forest.parent, forest.facet]),
        ),
    }


MESH_ARRAYS = ("elements", "vertices", "simplices")


def mesh_from(arrays: dict[str, Array], step: float) -> Mesh:
    table, (simplex, level, cell) = arrays["simplices"], np.ascontiguousarray(arrays["elements"].T)
    forest = Forest(arrays["vertices"], table[:, :-2].copy(), table[:, -2].copy(), table[:, -1].copy())
    return Mesh(forest, simplex, level, cell, step)
