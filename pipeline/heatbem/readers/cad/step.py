"""The solids of a STEP file, as fine triangles that match wherever two solids touch.

Open CASCADE reads it in a process of its own. A damaged file can crash that library or keep it busy for ever, and so
can another copy of it in the same process, such as the one that Netgen loads.
"""

import functools
import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from heatbem_kernels.geometry.simplifying import crossing
from heatbem_kernels.geometry.surface import Surface, weld
from heatbem_kernels.numerics.arrays import starts

from ...errors import InputError
from ..meshfiles.boundary import Boundary
from ..text import MESH_MEGABYTES, read_bytes
from . import cascade
from .cascade import Reading

MAX_SECONDS = 300


def read_step(path: Path, only: list[str]) -> Reading:
    """Read the solids that go by one of the names in `only`, or all if that is empty."""
    if not importlib.util.find_spec("OCP"):
        raise InputError(f"{path}: STEP files need the extra `cad`; in heatbem's folder, run: pip install '.[cad]'")
    content = read_bytes(path, MESH_MEGABYTES)
    if b"ISO-10303-21" not in content[:1000]:
        raise InputError(f"{path} is no STEP file: it does not begin with ISO-10303-21. Unpack it, or export it again")
    if b"END-ISO-10303-21" not in content:
        raise InputError(f"{path} is cut short: it does not end with END-ISO-10303-21. Copy or export it again")
    if b"LENGTH_UNIT" not in content:
        warnings.warn(f"{path} names no unit of length, so it is read in millimetres", stacklevel=2)
    answer, messages = _answer(path.resolve(), hash(content), tuple(name.strip().lower() for name in only))
    for message in messages:
        warnings.warn(f"{path}: {message}", stacklevel=2)
    if isinstance(answer, InputError):
        raise InputError(f"{path}: {answer}")
    return answer


@functools.lru_cache(4)
def _answer(path: Path, _content: int, only: tuple[str, ...]) -> tuple[Reading | InputError, list[str]]:
    """Return what the process answers. That is kept, since a sweep reads its problem again for each run."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-m", cascade.__name__, str(path), result := f"{folder}/result", *only]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONWARNINGS": "always::UserWarning"}
        try:
            done = subprocess.run(command, capture_output=True, timeout=MAX_SECONDS, env=environment)
        except subprocess.TimeoutExpired:
            raise InputError(f"{path}: Open CASCADE has not read it in {MAX_SECONDS} s; export less of it") from None
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200] or "a crash"
            raise InputError(f"{path}: Open CASCADE fails on it ({cause}). It may be damaged; export it again")
        return pickle.loads(Path(result).read_bytes())


def boundaries_of(reading: Reading) -> list[Boundary]:
    """Return each solid's boundary. Its triangles cross the true faces, and enclose the same volume."""
    corners = np.concatenate([face.corners for face in reading.faces]).reshape(-1, 3)
    middles = np.concatenate([face.middles for face in reading.faces])
    first = starts(np.array([len(face.corners) for face in reading.faces]))
    used, ends = np.unique(weld(corners), return_inverse=True)
    ends, is_flat = ends.reshape(-1, 3), np.repeat([face.is_flat for face in reading.faces], np.diff(first))
    is_proper = (ends != np.roll(ends, 1, axis=1)).all(axis=1)  # those at a pole have two corners in one point
    surface, deviations = Surface(corners[used], ends[is_proper], np.arange(is_proper.sum())), np.zeros(len(ends))
    points, deviations[is_proper] = crossing(surface, middles[is_proper], is_flat[is_proper])
    boundaries = []
    for part in reading.parts:
        faces = np.full(len(ends), -1)
        for face, piece in part.pieces:
            faces[first[piece] : first[piece + 1]] = face
        mine = np.flatnonzero((faces >= 0) & is_proper)
        triangles = list(map(tuple, ends[mine].tolist()))
        boundaries.append(Boundary(points, triangles, part.named, {}, faces[mine].tolist(), deviations[mine]))
    return boundaries
