"""Every mesh format, cut at 30 places, under a cap on memory: python benchmarks/mesh_formats.py

The formats on HDF5 and NetCDF are included if h5py and netCDF4 are installed.
"""

import contextlib
import io
import itertools
import resource
import tempfile
import time
import warnings
from pathlib import Path

import meshio
import numpy as np

import heatbem

TEXT, BINARY = {"binary": False}, {"binary": True}
ENDINGS = "obj off inp f3grid mdpa avs xml mesh meshb bdf vol post su2 dat node lb8.ugrid wkt med cgns h5m hmf exo"
FORMATS = {  # a file's name, and how meshio writes it
    **{
        f"{kind}.{end}": (end, how)
        for end in ("stl", "ply", "vtk", "vtu")
        for kind, how in (("text", TEXT), ("binary", BINARY))
    },
    **{
        f"{form}-{kind}.msh": (form, how)
        for form in ("gmsh22", "gmsh", "ansys")
        for kind, how in (("text", TEXT), ("binary", BINARY))
    },
    "old.vtk": ("vtk42", TEXT),
    "text.xdmf": ("xdmf", {"data_format": "XML"}),
    **{f"cube.{end}": (None, {}) for end in ENDINGS.split()},
}
SURFACES, CAP, SECONDS = (".stl", ".ply", ".obj", ".off", ".wkt"), 4 << 30, 5


def cube(cells, surface):
    """The unit cube, with so many small cubes along an edge."""
    number = np.arange((cells + 1) ** 3).reshape([cells + 1] * 3)
    steps, low = np.array(number.strides) // number.itemsize, number[:-1, :-1, :-1].reshape(-1, 1)
    tetrahedra = np.concatenate([low + np.cumsum([0, *order]) for order in itertools.permutations(steps)])
    points = np.argwhere(number >= 0) / cells
    if not surface:
        return meshio.Mesh(points, {"tetra": tetrahedra.astype(np.int32)})
    faces, uses = np.unique(
        tetrahedra[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3), axis=0, return_counts=True
    )
    return meshio.Mesh(points, {"triangle": faces[uses == 1].astype(np.int32)})


def written(folder, name, cells):
    """None if a package is missing."""
    (form, options), path = FORMATS[name], folder / name
    try:
        with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
            meshio.write(path, cube(cells, path.suffix in SURFACES), form, **options)
    except ImportError:
        return None
    return path


def cuts(path, count):
    """Cut the file at so many places in turn, half of them within its first tenth."""
    content = path.read_bytes()
    for share in (*np.linspace(0, 0.1, count // 2, endpoint=False), *np.linspace(0.1, 0.999, count - count // 2)):
        path.write_bytes(content[: int(share * len(content))])
        yield


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore")
    slowest = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in FORMATS:
            refused, times = 0, []
            for _ in cuts(path, 30) if (path := written(Path(scratch), name, 12)) else ():
                begun = time.perf_counter()
                try:
                    heatbem.Problem(1, {"mesh": path})
                except heatbem.InputError:
                    refused += 1
                times.append(time.perf_counter() - begun)
            if times:
                slowest[name] = max(times)
                print(f"{name:18} {refused} refused, {30 - refused} read; at most {max(times):.2f} s", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{len(slowest)} forms; at most {max(slowest.values()):.2f} s (target {SECONDS}) and {peak:.2f} GB")
