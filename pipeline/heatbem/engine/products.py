"""Products with an operator whose blocks stay where they were loaded."""

import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.fast.assembly import FastOperator
from heatbem_kernels.solver import Product

from ..store.blocks import unpack
from ..store.layout import part_paths
from .job import Job, is_worker
from .process import is_abandoned, one_blas_thread, prepared


@dataclass
class Block:
    """The rows of each operator that belong to one part."""

    operators: list[FastOperator]
    nbytes: int
    sources: slice  # the elements of its body
    diffusivity: float  # of that, by which its own time runs

    def __call__(self, which: int, x: Array) -> Array:
        return self.operators[which](x[self.sources]) / self.diffusivity

    def __sizeof__(self) -> int:  # Dask then moves the vector to the block, and not the block to the vector
        return self.nbytes


def load_block(job: Job, path: str) -> Block:
    with prepared(job, "loading a block"):
        (base, _, index), attributes = path.rsplit("/", 2), job.store.attributes(path)
        size = job.size(base)
        body, shapes = size.blocks[int(index)][0], job.model.shapes.richer if size.reference else job.model.shapes
        first = sum(count for count, _ in size.by_body[:body])
        operators = unpack(job.take(path, *attributes["checksums"]), attributes, shapes)
        return Block(
            operators,
            attributes["bytes"],
            slice(first, first + size.by_body[body][0]),
            job.model.media.diffusivities[body],
        )


def multiply(block: Block, which: int, x: Array) -> Array:
    with one_blas_thread():
        return block(which, x)


@contextmanager
def products(job: Job, base: str) -> Iterator[list[Product]]:
    """Of each operator. The parts' rows are joined in a fixed order, so who computes them makes no difference."""
    size = job.size(base)
    paths = part_paths(base, "blocks", len(size.blocks))
    with _on_workers(job, paths) if size.parts > 1 and is_worker() else _in_threads(job, paths, size.parts) as product:
        yield [partial(product, which) for which in range(len(job.store.attributes(paths[0])["memory"]))]


@contextmanager
def _in_threads(job: Job, paths: list[str], parts: int) -> Iterator[Any]:
    with ThreadPoolExecutor(min(len(paths), job.threads), "heatbem-product") as pool:
        blocks = list(pool.map(partial(load_block, job), paths))

        def product(which: int, x: Array) -> Array:
            if is_abandoned(job):
                raise InterruptedError
            with one_blas_thread():
                return np.concatenate(list((pool.map if parts > 1 else map)(lambda block: block(which, x), blocks)))

        yield product


@contextmanager
def _on_workers(job: Job, paths: list[str]) -> Iterator[Any]:
    from distributed import get_worker, worker_client
    from distributed.worker import thread_state

    worker, solve = get_worker(), thread_state.key
    with worker_client() as client:
        every, tag = client.sync(client.scheduler.identity, n_workers=-1)["workers"], uuid.uuid4().hex[:8]
        workers = sorted(address for address in every if every[address]["status"] == "running") or [worker.address]
        homes = [
            {"workers": [workers[index % len(workers)]], "allow_other_workers": True} for index in range(len(paths))
        ]
        blocks = [
            client.submit(load_block, job, path, key=(f"load_block-{tag}", index), **homes[index])
            for index, path in enumerate(paths)
        ]

        def product(which: int, x: Array) -> Array:
            if worker.state.tasks[solve].state == "cancelled":  # the driver has gone
                raise InterruptedError
            name = f"multiply_{'WVKN'[which]}-{uuid.uuid4().hex[:8]}"
            # Through the scheduler once, then from worker to worker; as a task, it survives a worker's death.
            vector = client.submit(np.asarray, x, key=f"vector-{uuid.uuid4().hex[:8]}") if len(blocks) > 2 else x
            rows = [
                client.submit(multiply, block, which, vector, key=(name, index), **homes[index])
                for index, block in enumerate(blocks)
            ]
            return np.concatenate(client.gather(rows, direct=True))

        yield product
