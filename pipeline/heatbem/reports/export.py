"""A time series for ParaView: one .pvd file that lists a .vtu file for each time."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..results.stored import Results
from .files import output_folder
from .sampling import Grid, volume_grid

_SECTORS = 36  # of a body of revolution


def _turned(vectors: Array, angles: Array) -> Array:
    """Return (angle · vector, 3): vectors of the plane or of space, turned about the y axis."""
    vectors = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
    return np.concatenate([vectors @ own.T for own in Rotation.from_rotvec(np.outer(angles, [0, 1, 0])).as_matrix()])


def _wedges(grid: Grid) -> Array:
    """Return the cells between each copy of a section's triangles and the next."""
    copies = grid.cells + len(grid.points) * np.arange(_SECTORS)[:, None, None]
    return np.concatenate([np.roll(copies, -1, axis=0), copies], axis=2).reshape(-1, 6)


def export_run(results: Results, out: Path, times: Any) -> Path:
    model, field = results.model_of(), results.field()
    end, d = model.span, model.physics.dim
    times = np.unique(np.linspace(0, end, 11) if times is None or model.physics.steady else np.asarray(times, float))
    if len(times) == 0 or not ((times >= 0) & (times <= end)).all():
        raise InputError(f"the times to export must lie between 0 and end_time = {end:g}")
    output_folder(out)
    grid, is_ring = volume_grid(model, 4000 if model.physics.space_dim == 2 else 1000), model.physics.is_ring
    angles = np.linspace(0, 2 * np.pi, _SECTORS, endpoint=False) if is_ring else np.zeros(1)
    points, copies = _turned(grid.points, angles), len(angles)
    cells = [("wedge", _wedges(grid)) if is_ring else ("triangle" if d == 2 else "tetra", grid.cells)]
    series = ElementTree.Element("VTKFile", type="Collection", version="0.1", byte_order="LittleEndian")
    collection = ElementTree.SubElement(series, "Collection")
    # The frequency solver does most of a place's work once for all its times.
    at = np.tile(times, len(grid.points)), grid.points.repeat(len(times), axis=0), grid.bodies.repeat(len(times))
    temperatures, fluxes = field.temperatures(*at).reshape(-1, len(times)), field.fluxes(*at).reshape(-1, len(times), d)
    for index, time in enumerate(times.tolist()):
        name = f"temperature_{index:03d}.vtu"
        data = {"temperature": np.tile(temperatures[:, index], copies), "heat_flux": _turned(fluxes[:, index], angles)}
        bodies = {"body": [np.tile(grid.bodies[grid.cells[:, 0]], copies)]} if len(model.solids) > 1 else {}
        meshio.write(out / name, meshio.Mesh(points, cells, point_data=data, cell_data=bodies))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name)
    ElementTree.ElementTree(series).write(out / "temperature.pvd", encoding="utf-8", xml_declaration=True)
    return out / "temperature.pvd"
