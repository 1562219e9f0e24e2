"""Products with a step's operators. Each part's block stays with the member that loaded it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.solver import Product

from ..errors import Damaged
from ..store.blocks import unpack
from ..store.layout import part_path
from .members import Member


def loaded(member: Member, is_cancelled: Callable[[], bool]) -> list[Product]:
    """Of each operator, on the member's piece. A body's operators run in its own time."""
    job, mesh, path = member.job, member.mesh, part_path(member.base, "blocks", member.team.rank)
    attributes, shapes = job.store.attributes(path), job.equation(member.base).shapes
    arrays, bodies = job.take(path, *attributes["checksums"]), []
    for (body, mine, own), blocks in zip(mesh.each_body(), unpack(arrays, attributes), strict=True):
        if not own.team.combined([block.frame.seal for block in blocks], _are_equal):
            job.store.remove(path)
            raise Damaged(f"the blocks of {member.base} are from processors that round differently")
        bodies.append((mine, mesh.media.diffusivities[body], [block.product(own, shapes) for block in blocks]))

    def product(which: int, x: Array) -> Array:
        if is_cancelled():
            raise InterruptedError
        return np.concatenate([products[which](x[mine]) / pace for mine, pace, products in bodies])

    return [partial(product, which) for which in range(len(bodies[0][2]))]


def _are_equal(values: list[list[int]]) -> bool:
    return values.count(values[0]) == len(values)


@contextmanager
def served(member: Member, products: list[Product]) -> Iterator[list[Product]]:
    """For the first member: products on the whole mesh, while the others `serve`."""

    def product(which: int, x: Array) -> Array:
        team.scattered([which] * team.size)
        whole = member.gathered(products[which](member.scattered(x)))
        assert whole is not None
        return whole

    team = member.team
    yield [partial(product, which) for which in range(len(products))]
    team.scattered([None] * team.size)


def serve(member: Member, products: list[Product]) -> None:
    which: int | None
    while (which := member.team.scattered([])) is not None:
        member.gathered(products[which](member.scattered(None)))
