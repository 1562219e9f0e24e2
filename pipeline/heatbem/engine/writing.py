"""A group that a team writes: each chunk is put together by one member, so that none holds a whole array."""

from collections import defaultdict
from typing import Any

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.mesh import Mesh

from ..store.encoding import Form
from ..store.zarrstore import Variables
from .job import Job

Chunk = tuple[str, int]  # its array's name, and its number
Rows = tuple[Array, Array]  # their places in a chunk, and their values


def save_together(
    job: Job, piece: Mesh, path: str, variables: Variables, attributes: dict[str, Any], seconds: float
) -> None:
    """Of arrays by element, each member has its piece's rows. Of all else, the first member's counts."""
    team, store = piece.team, job.store
    if team.size == 1:
        return job.save(path, variables, attributes, seconds)
    if team.rank == 0:
        store.clear(path)
    elements = int(team.sum(len(piece)))  # so no member writes before that is done
    forms = {
        name: Form.of(dimensions, values, elements if dimensions[0] == "element" else None)
        for name, (dimensions, values) in variables.items()
    }
    checksums = {}
    received = team.told(_by_writer(piece, variables, forms))
    for name, index in sorted({chunk for letter in received.values() for chunk in letter}):
        form = forms[name]
        values = np.empty((form.length(index), *form.shape[1:]), form.dtype)
        for places, rows in (letter[name, index] for letter in received.values() if (name, index) in letter):
            values[places] = rows
        checksums[name, index] = store.write_chunk(f"{path}/{name}", form, index, values)
    if every := team.gathered(checksums):
        checksums = {chunk: checksum for own in every for chunk, checksum in own.items()}
        store.complete(path, forms, checksums, job.stamped(attributes, seconds))


def _by_writer(piece: Mesh, variables: Variables, forms: dict[str, Form]) -> dict[int, dict[Chunk, Rows]]:
    """Writers are spread evenly from the last member on, since the first has most else to do."""
    team, letters = piece.team, defaultdict[int, dict[Chunk, Rows]](dict)
    chunks = [(name, index) for name, form in forms.items() for index in range(form.chunks)]
    for turn, (name, index) in enumerate(chunks):
        (dimensions, values), first = variables[name], index * forms[name].rows
        numbers = piece.numbers if dimensions[0] == "element" else np.arange(len(values) * (team.rank == 0))
        low, high = np.searchsorted(numbers, [first, first + forms[name].rows])
        if high > low:
            writer = team.size - 1 - turn * team.size // len(chunks)
            letters[writer][name, index] = numbers[low:high] - first, values[low:high]
    return letters
