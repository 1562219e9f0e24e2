"""A long solve stores its products. Its arithmetic is repeatable, so a second attempt asks for the same, in order."""

import itertools
import time
from contextlib import suppress
from functools import partial

import numpy as np
from zlib_ng.zlib_ng import crc32

from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.solvers.gmres import Product

from ..errors import Damaged, RunError, Superseded
from ..store.layout import CHECKPOINT, part_path
from ..store.zarrstore import Variables
from ..tasks.job import Job


class _Log:
    """The products of one solve. A stored one is used if it was of the same operator and the same vector."""

    def __init__(self, job: Job, base: str):
        self.store, self.path, self.numbers = job.store, part_path(base, CHECKPOINT, 0), itertools.count()
        self.known = set(self.store.names(self.path))
        self.due = time.monotonic() + job.checkpoint_after * (not self.known)

    def product(self, which: int, compute: Product, x: Array) -> Array:
        name = f"{next(self.numbers):03d}"
        if name in self.known and (found := self._stored(f"{self.path}/{name}", _mark(which, x))) is not None:
            return found
        result = compute(x)
        try:
            if time.monotonic() >= self.due:
                variables: Variables = {"values": (("element", "time_node", "space_node"), result)}
                self.store.write(f"{self.path}/{name}", variables, {"input": _mark(which, x)})
        except Superseded:
            raise
        except RunError:  # the solve matters more than its checkpoints, if the disk is full
            self.due = np.inf
            self.store.remove(self.path)
        return result

    def _stored(self, path: str, mark: list[int]) -> Array | None:
        with suppress(Damaged):
            if self.store.attributes(path)["input"] == mark:
                return self.store.read(path)["values"]
        return None


def _mark(which: int, x: Array) -> list[int]:
    return [which, crc32(np.ascontiguousarray(x).data)]


def logged(job: Job, base: str, products: list[Product]) -> list[Product]:
    """Return the same products, with checkpoints."""
    log = _Log(job, base)
    return [partial(log.product, which, product) for which, product in enumerate(products)]
