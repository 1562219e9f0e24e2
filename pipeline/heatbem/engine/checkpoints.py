"""A long solve stores its products. Its arithmetic is repeatable, so a second attempt asks for the same, in order."""

import itertools
import time
import zlib
from contextlib import suppress
from functools import partial

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.solver import Product

from ..errors import Damaged, RunError, Superseded
from ..store.layout import checkpoint_path
from .job import Job


class _Log:
    def __init__(self, job: Job, base: str):
        self.store, self.path, self.numbers = job.store, checkpoint_path(base), itertools.count()
        self.known = set(self.store.names(self.path))
        self.due = time.monotonic() + job.checkpoint_after * (not self.known)

    def product(self, which: int, compute: Product, x: Array) -> Array:
        name, mark = f"{next(self.numbers):03d}", [which, zlib.crc32(np.ascontiguousarray(x).data)]
        path = f"{self.path}/{name}"
        with suppress(Damaged):
            if name in self.known and self.store.attributes(path)["input"] == mark:
                return self.store.read(path)["values"]
        result = compute(x)
        try:
            if time.monotonic() >= self.due:
                self.store.write(path, {"values": (("element", "time_node", "space_node"), result)}, {"input": mark})
        except Superseded:
            raise
        except RunError:  # the solve matters more than its checkpoints, if the disk is full
            self.due, self.known = np.inf, set()
            self.store.remove(self.path)
        return result


def logged(job: Job, base: str, products: list[Product]) -> list[Product]:
    log = _Log(job, base)
    return [partial(log.product, which, product) for which, product in enumerate(products)]
