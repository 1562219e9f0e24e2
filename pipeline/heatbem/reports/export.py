"""A time series for ParaView: one .pvd file that lists a .vtu file for each time."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from ..errors import InputError
from ..results.stored import Results
from .files import output_folder
from .sampling import volume_grid


def export_run(results: Results, out: Path, times: Any) -> Path:
    model, field = results.model_of(), results.field()
    end, d = model.span, model.physics.dim
    times = np.unique(np.linspace(0, end, 11) if times is None or model.physics.steady else np.asarray(times, float))
    if len(times) == 0 or not ((times >= 0) & (times <= end)).all():
        raise InputError(f"the times to export must lie between 0 and end_time = {end:g}")
    output_folder(out)
    grid = volume_grid(model, 4000 if d == 2 else 1000)
    points = np.pad(grid.points, ((0, 0), (0, 3 - d)))
    cells = [("triangle" if d == 2 else "tetra", grid.cells)]
    series = ElementTree.Element("VTKFile", type="Collection", version="0.1", byte_order="LittleEndian")
    collection = ElementTree.SubElement(series, "Collection")
    for index, time in enumerate(times.tolist()):
        name, at = f"temperature_{index:03d}.vtu", (np.full(len(points), time), grid.points, grid.bodies)
        data = {"temperature": field.temperatures(*at), "heat_flux": np.pad(field.fluxes(*at), ((0, 0), (0, 3 - d)))}
        bodies = {"body": [grid.bodies[grid.cells[:, 0]]]} if len(model.solids) > 1 else {}
        meshio.write(out / name, meshio.Mesh(points, cells, point_data=data, cell_data=bodies))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name)
    ElementTree.ElementTree(series).write(out / "temperature.pvd", encoding="utf-8", xml_declaration=True)
    return out / "temperature.pvd"
