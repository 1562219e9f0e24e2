"""Results that a process keeps for the next operator and the next step. None depends on what was kept."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from typing import Any


def _bytes(value: Any) -> int:
    return 300 + sum(array.nbytes for array in (value if isinstance(value, tuple) else [value]))


class Kept:
    """Arrays or tuples of them, by key. Past the `limit` of bytes, those unused for longest go."""

    def __init__(self, limit: int):
        self.lock, self.limit, self.bytes, self.values = threading.Lock(), limit, 0, OrderedDict[Hashable, Any]()

    def find(self, keys: Iterable[Any]) -> dict[Any, Any]:
        with self.lock:
            found = {key: self.values[key] for key in keys if key in self.values}
            for key in found:
                self.values.move_to_end(key)
            return found

    def keep(self, values: dict[Any, Any]) -> None:
        with self.lock:
            self.bytes += sum(_bytes(value) for key, value in values.items() if key not in self.values)
            self.values.update(values)
            while self.bytes > self.limit:
                self.bytes -= _bytes(self.values.popitem(last=False)[1])

    def clear(self) -> None:
        with self.lock:
            self.bytes, self.values = 0, OrderedDict()
