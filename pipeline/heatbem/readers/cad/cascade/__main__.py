"""Read a STEP file, and pickle a `Reading` or a refusal with any warnings. Arguments: FILE RESULT [SOLID ...]"""

import os
import pickle
import sys
import warnings
from pathlib import Path

from ....errors import InputError
from . import Part, Reading
from .solids import read_solids
from .tessellation import tessellated


def reading_of(file: Path, only: set[str]) -> Reading:
    solids = read_solids(file)
    names = list(dict.fromkeys(name for solid in solids for name in solid.names))
    if not (solids := [solid for solid in solids if not only or only & {name.lower() for name in solid.names}]):
        return Reading(names, [], [])
    faces, pieces = tessellated(solids)
    return Reading(
        names, [Part(solid.names, solid.named, own) for solid, own in zip(solids, pieces, strict=True)], faces
    )


if __name__ == "__main__":
    answer: Reading | InputError
    with warnings.catch_warnings(record=True) as caught:
        try:
            answer = reading_of(Path(sys.argv[1]), set(sys.argv[3:]))
        except InputError as refusal:
            answer = refusal
    Path(sys.argv[2]).write_bytes(pickle.dumps((answer, [str(warning.message) for warning in caught])))
    os._exit(0)  # unloading Open CASCADE takes longer than reading a part
