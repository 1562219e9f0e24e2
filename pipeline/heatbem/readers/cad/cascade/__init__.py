"""All that uses Open CASCADE, which runs in a process of its own and imports little else. `step.py` says why."""

from typing import NamedTuple

import numpy as np


class Face(NamedTuple):
    """The triangles of a face, or of a piece of one, in metres."""

    corners: np.ndarray  # (triangle, 3, 3) on the true face
    middles: np.ndarray  # (triangle, 3, 3) the points of the true face between each corner and the next
    is_flat: bool


class Part(NamedTuple):
    """One solid in its place."""

    names: list[str]  # its own, and then those of its part, of its instance and of the assemblies around it
    named: dict[str, list[int]]  # the numbers of its faces that have each name
    pieces: list[tuple[int, int]]  # the number of a face of it, and the index of a piece of that among `faces`


class Reading(NamedTuple):
    """What the process answers."""

    names: list[str]  # all that the file's solids go by
    parts: list[Part]  # those that were asked for
    faces: list[Face]  # solids share one where they touch
