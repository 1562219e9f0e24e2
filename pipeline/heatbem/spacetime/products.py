"""Products with a step's operators on the whole mesh, for the task that solves.

The parts' blocks stay with *holders*. In one process there is a single holder, whose threads share the work. On a
cluster each worker has one, as a Dask actor. The vectors stay in the solving task, so it outlasts the loss of a holder.
"""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.fast import tables
from heatbem_kernels.fast.supply import Packing, by_supplier
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.solvers.gmres import Product

from ..cluster.allocator import return_freed_memory
from ..errors import Damaged, HeatbemError, Lost
from ..store.layout import part_path
from ..store.programs import unpack
from ..tasks.job import new_attempt
from ..tasks.process import cancellation, one_blas_thread, prepared, this_worker
from .step_data import SpaceTimeJob

BodyPart = tuple[int, int]
"""A body, and a part that has elements of it."""

Pieces = dict[BodyPart, Array]
_Wishes = list[tuple[Any, dict[BodyPart, Packing]]]  # the other actors, each with what is needed of it
_MOST_LOSSES = 10  # of holders, within one product


class Holder:
    """The blocks of some parts, and the two phases of a product with them. `which` is the number of an operator."""

    def __init__(self, job: SpaceTimeJob, base: str, parts: Iterable[int], threads: int):
        if tables.forget_if_too_many():
            return_freed_memory()
        self.shapes, self.pool = job.shapes(base), ThreadPoolExecutor(threads, "heatbem-product")
        self.blocks = {
            (body, part): blocks
            for part in parts
            for body, blocks in unpack(*job.take(part_path(base, "blocks", part))).items()
        }
        self.deliveries = {share: [by_supplier(block.runs) for block in own] for share, own in self.blocks.items()}
        self.memories, self.elements = Pieces(), dict[BodyPart, int]()
        self.is_parallel = min(threads, len(self.blocks)) > 1

    def seals(self) -> dict[BodyPart, list[int]]:
        return {share: [block.frame.seal for block in own] for share, own in self.blocks.items()}

    def up(self, which: int, pieces: Pieces) -> None:
        """Take each share's piece of a broken function up to its rows and clusters."""
        self.memories, self.elements = {}, {share: len(piece) for share, piece in pieces.items()}
        self.memories = self._each(lambda share: self.blocks[share][which].up(self.shapes, pieces[share]))

    def down(self, which: int, parcels: Pieces) -> Pieces:
        """Return each share's piece of the image. `parcels` stand for the memories of other holders' shares."""

        def of_share(share: BodyPart) -> Array:
            deliveries = self.deliveries[share][which]
            suppliers = {part: memories[share[0], part] for part in deliveries}
            return self.blocks[share][which].down(self.shapes, deliveries, suppliers, self.elements[share])

        memories = self.memories | parcels
        return self._each(of_share)

    def product(self, which: int, pieces: Pieces) -> Pieces:
        """Take both phases, for a holder that has all parts."""
        self.up(which, pieces)
        return self.down(which, {})

    def _each(self, function: Callable[[BodyPart], Array]) -> Pieces:
        with one_blas_thread():
            return dict(
                zip(self.blocks, (self.pool.map if self.is_parallel else map)(function, self.blocks), strict=True)
            )


class _Actor(Holder):
    """A holder that fetches what it lacks from the others.

    Dask gives all actors of a worker one thread. So whatever waits for another actor is a coroutine.
    """

    def __init__(self, job: SpaceTimeJob, base: str, parts: list[int], threads: int):
        with prepared(job, "loading blocks"):
            super().__init__(job, base, parts, threads)
        self.wishes = list[_Wishes]()  # for each operator

    def meet(self, others: list[tuple[Any, list[int]]]) -> None:
        """Learn of the other actors, each with its parts."""
        for which in range(len(next(iter(self.blocks.values())))):
            packings = self._packings(which)
            wishes = [(actor, {own: packings[own] for own in packings if own[1] in parts}) for actor, parts in others]
            self.wishes.append([(actor, wish) for actor, wish in wishes if wish])

    def _packings(self, which: int) -> dict[BodyPart, Packing]:
        """Return the packing of each foreign supplier, and let the deliveries read from those parcels."""
        readers = dict[BodyPart, list[dict[int, Array]]]()
        for (body, _), deliveries in self.deliveries.items():
            for part in deliveries[which]:
                if (body, part) not in self.blocks:
                    readers.setdefault((body, part), []).append(deliveries[which])
        packings = dict[BodyPart, Packing]()
        for share, own in readers.items():
            there, _, lengths = np.concatenate([runs[share[1]] for runs in own]).T
            packings[share] = Packing.of(there, lengths)
            for runs in own:
                runs[share[1]][:, 0] = packings[share].moved(runs[share[1]][:, 0])
        return packings

    async def parcels(self, wish: dict[BodyPart, Packing]) -> Pieces:
        return {share: packing.parcel(self.memories[share]) for share, packing in wish.items()}

    async def fetch_and_down(self, which: int) -> Pieces:
        calls = [actor.parcels(wish) for actor, wish in self.wishes[which]]
        return await asyncio.to_thread(self.down, which, _merged([await call for call in calls]))


class _Actors:
    """A holder on each worker, as the solving task sees them. If one is lost, all begin again on the others."""

    def __init__(self, client: Any, job: SpaceTimeJob, base: str):
        self.client, self.job, self.base, self.is_cancelled = client, job, base, cancellation(job)
        self.futures, self.actors = list[Any](), list[tuple[Any, list[int]]]()

    def seals(self) -> dict[BodyPart, list[int]]:
        return self._persistently(lambda: _merged(self._results([actor.seals() for actor, _ in self.actors])))

    def product(self, which: int, pieces: Pieces) -> Pieces:
        def both_phases() -> Pieces:
            self._results(
                [
                    actor.up(which, {own: pieces[own] for own in pieces if own[1] in parts})
                    for actor, parts in self.actors
                ]
            )
            return _merged(self._results([actor.fetch_and_down(which) for actor, _ in self.actors]))

        return self._persistently(both_phases)

    def release(self) -> None:
        for future in self.futures:
            future.release()
        self.futures, self.actors = [], []

    def _persistently(self, work: Callable[[], Any]) -> Any:
        for _ in range(_MOST_LOSSES):
            try:
                if not self.actors:
                    self._start()
                return work()
            except (HeatbemError, InterruptedError, MemoryError):
                raise
            except Exception as error:  # Dask has no class for a lost actor
                if not (isinstance(error, OSError) or self._has_lost_one()):
                    raise
                self.release()
        raise Lost("the cluster keeps losing the workers that hold the blocks; they may lack memory")

    def _start(self) -> None:
        threads, size, tag = self.client.nthreads(), self.job.size(self.base), new_attempt()
        homes = parts_by_worker(threads, list(size.counts) or [1] * size.parts)
        self.futures = [
            self.client.submit(
                _Actor, self.job, self.base, parts, threads[address],
                key=(f"hold_blocks-{tag}", parts[0]), workers=[address], allow_other_workers=True, actor=True,
            )
            for address, parts in homes.items()
        ]  # fmt: skip
        self.actors = list(zip(self._results(self.futures), homes.values(), strict=True))
        self._results([actor.meet([own for own in self.actors if own[0] is not actor]) for actor, _ in self.actors])

    def _has_lost_one(self) -> bool:
        return any(future.status not in ("pending", "finished") for future in self.futures)

    def _results(self, calls: list[Any]) -> list[Any]:
        """Wait for futures or for calls on actors. A call on an actor that is lost may never end."""
        results = list[Any]()
        while len(results) < len(calls):
            with suppress(TimeoutError):
                calls[len(results)].result(timeout=1)
            if calls[len(results)].done():  # and so a TimeoutError of its own is raised
                results.append(calls[len(results)].result())
            if self.is_cancelled():
                raise InterruptedError
            if self.actors and self._has_lost_one():
                raise ConnectionError
        return results


def parts_by_worker(threads: dict[str, int], sizes: list[int]) -> dict[str, list[int]]:
    """Share out parts of these sizes among workers with so many threads. Neighbours stay together."""
    addresses = sorted(threads)[: len(sizes)]
    ends = np.cumsum([threads[address] for address in addresses])
    middles = (np.cumsum(sizes) - np.divide(sizes, 2)) / sum(sizes) * ends[-1]
    homes = np.arange(len(sizes)) if len(addresses) == len(sizes) else np.searchsorted(ends, middles)
    return {addresses[home]: np.flatnonzero(homes == home).tolist() for home in np.unique(homes)}


def _merged(dicts: list[dict[BodyPart, Any]]) -> dict[BodyPart, Any]:
    return {share: value for own in dicts for share, value in own.items()}


@contextmanager
def _holders(job: SpaceTimeJob, base: str, parts: int) -> Iterator[Holder | _Actors]:
    if parts == 1 or this_worker() is None:
        yield Holder(job, base, range(parts), job.threads)
        return
    from distributed import get_client, worker_client

    if len(threads := get_client().nthreads()) == 1:
        yield Holder(job, base, range(parts), *threads.values())
        return
    with worker_client() as client:  # it gives up the task's thread, which this worker's actor needs in order to start
        actors = _Actors(client, job, base)
        try:
            yield actors
        finally:
            actors.release()


@contextmanager
def products(job: SpaceTimeJob, base: str, partition: Partition) -> Iterator[list[Product]]:
    """Load the blocks of a mesh, and give the product with each operator. A body's operators run in its own time."""
    mesh, is_cancelled = partition.mesh, cancellation(job)
    elements = {
        (body, part): partition.elements(part)[own]
        for part in range(len(partition.patches))
        for body, own, _ in partition.piece(part).each_body()
    }

    def product(which: int, x: Array) -> Array:
        if is_cancelled():
            raise InterruptedError
        images = holders.product(which, {share: x[own] for share, own in elements.items()})
        whole = np.empty(x.shape)
        for share, own in elements.items():
            whole[own] = images.pop(share) / mesh.media.diffusivities[share[0]]
        return whole

    with _holders(job, base, len(partition.patches)) as holders:
        seals = holders.seals()
        if len({(body, *own) for (body, _), own in seals.items()}) > len(mesh.media.sizes):
            job.store.remove(f"{base}/blocks")
            raise Damaged(f"the blocks of {base} are from processors that round differently")
        yield [partial(product, which) for which in range(len(next(iter(seals.values()))))]
