"""A team's letters from worker to worker, over Dask's own connections."""

import asyncio
import pickle
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any

from heatbem_kernels.team import Disbanded, Hub, Letters, Topic

_hubs: dict[tuple[str, str], Hub] = {}  # by worker and team


def listen(worker: Any) -> None:
    async def receive(tag: str, content: bytes) -> bool:
        """Whether the team is here. Its task may start a while after the others'."""
        for _ in range(400):
            if hub := _hubs.get((worker.address, tag)):
                hub.deliver(*pickle.loads(content))
                return True
            await asyncio.sleep(0.005)
        return False

    worker.handlers["heatbem_letters"] = receive


@contextmanager
def connected(
    worker: Any, tag: str, addresses: list[str], homes: list[int], cores: threading.Semaphore
) -> Iterator[Hub]:
    """The hub of a team on one of its workers, until all that it has sent has arrived."""
    under_way: set[Future[None]] = set()

    def send(home: int, topic: Topic, letters: Letters) -> None:
        sending = _send(worker.rpc(addresses[home]), hub, tag, pickle.dumps((topic, letters), 5))
        under_way.add(future := asyncio.run_coroutine_threadsafe(sending, worker.loop.asyncio_loop))
        future.add_done_callback(under_way.discard)

    listen(worker)
    hub = _hubs[worker.address, tag] = Hub(homes, addresses.index(worker.address), cores, send)
    try:
        yield hub
        if wait(under_way.copy(), timeout=600).not_done or hub.disbanded:
            raise Disbanded(hub.disbanded or "a worker did not answer")
    finally:
        hub.disband()
        del _hubs[worker.address, tag]


async def _send(other: Any, hub: Hub, tag: str, content: bytes) -> None:
    from distributed.protocol import to_serialize

    try:
        while not hub.disbanded and not await other.heatbem_letters(tag=tag, content=to_serialize(content)):
            await asyncio.sleep(0.1)
    except Exception as error:  # whatever ends a connection, the team begins again
        hub.disband(f"a worker could not reach another: {error}")
