"""A team's letters from worker to worker, over Dask's own connections: one for each way that any take."""

import asyncio
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.team import Cores, Disbanded, Hub, Letters, Topic

_hubs: dict[tuple[str, str], Hub] = {}  # by worker and team
_LARGE = 1 << 17  # bytes of an array that travels as it lies in memory
Message = tuple[bytes, list[Array]]


def packed(topic: Topic, letters: Letters) -> Message:
    """A pickle, and the bytes of its large arrays. Copies of those would double a worker's memory."""
    large = list[Array]()

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LARGE:
            return True
        large.append(np.frombuffer(buffer.raw(), np.uint8))
        return False

    return pickle.dumps((topic, letters), 5, buffer_callback=is_small), large


def unpacked(pickled: bytes, *large: Array) -> tuple[Topic, Letters]:
    """Compiled code takes only arrays that are aligned and writable."""
    buffers = [own if own.flags.writeable and own.ctypes.data % 8 == 0 else own.copy() for own in large]
    topic, letters = pickle.loads(pickled, buffers=buffers)
    return topic, letters


def listen(worker: Any) -> None:
    async def receive(comm: Any, tag: str) -> bool:
        """False if the team is not here yet. Its task may start a while after the others'."""
        for _ in range(500):
            if hub := _hubs.get((worker.address, tag)):
                with suppress(OSError):  # the task that started the team notices a lost worker
                    await comm.write(True)
                    while (message := await comm.read()) is not None:
                        hub.deliver(*unpacked(*message))
                        del message
                return True
            await asyncio.sleep(0.004)
        return False

    worker.handlers["heatbem_letters"] = receive


@contextmanager
def connected(worker: Any, tag: str, addresses: list[str], homes: list[int], cores: Cores) -> Iterator[Hub]:
    """The hub of a team on one of its workers, until all that it has sent has arrived."""
    loop, lines = worker.loop.asyncio_loop, dict[int, _Line]()

    def queue(home: int, message: Message) -> None:
        if home not in lines:
            lines[home] = _Line(worker, addresses[home], tag, hub)
        lines[home].waiting.put_nowait(message)

    def send(home: int, topic: Topic, letters: Letters) -> None:
        loop.call_soon_threadsafe(queue, home, packed(topic, letters))

    async def finish() -> None:
        for line in lines.values():
            line.waiting.put_nowait(None)
        await asyncio.gather(*(line.task for line in lines.values()))

    listen(worker)
    hub = _hubs[worker.address, tag] = Hub(homes, addresses.index(worker.address), cores, send)
    try:
        yield hub
        try:
            asyncio.run_coroutine_threadsafe(finish(), loop).result(600)
        except TimeoutError:
            hub.disband("a worker did not answer")
        if hub.disbanded:
            raise Disbanded(hub.disbanded)
    finally:
        hub.disband()
        del _hubs[worker.address, tag]
        loop.call_soon_threadsafe(lambda: [line.task.cancel() for line in lines.values()])


class _Line:
    """To one other worker. It lives in the event loop."""

    def __init__(self, worker: Any, address: str, tag: str, hub: Hub):
        self.waiting = asyncio.Queue[Message | None]()
        self.task = asyncio.create_task(self._carry(worker, address, tag, hub))

    async def _carry(self, worker: Any, address: str, tag: str, hub: Hub) -> None:
        from distributed.comm import connect
        from distributed.protocol import to_serialize

        comm = None
        try:
            comm = await connect(address, **worker.connection_args)
            comm.allow_offload = False  # nothing is copied, so no message needs a thread
            while await comm.write({"op": "heatbem_letters", "tag": tag}) and not await comm.read():
                await asyncio.sleep(0.1)
            while (message := await self.waiting.get()) is not None:
                pickled, large = message
                await comm.write(
                    [pickled if len(pickled) < _LARGE else to_serialize(pickled), *map(to_serialize, large)]
                )
                del message, pickled, large
            await comm.write(None)
            await comm.read()
        except Exception as error:  # whatever ends a connection, the team begins again
            hub.disband(f"a worker could not reach another: {error}")
        finally:
            if comm:
                comm.abort()
