"""Results that a process keeps for the next operator and the next step. None depends on what was kept."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any


def _bytes(value: Any) -> int:
    return 300 + (sum(array.nbytes for array in value) if isinstance(value, tuple) else value.nbytes)


class Kept:
    """Arrays or tuples of them, by key. Past the `limit` of bytes, those unused for longest go."""

    def __init__(self, limit: int):
        self.lock, self.limit, self.bytes, self.values = threading.Lock(), limit, 0, OrderedDict[Hashable, Any]()
        self.making: dict[Hashable, threading.Event] = {}
        self.has_overflowed = False

    def obtain(self, keys: list[Any], make: Callable[[list[int]], list[Any]]) -> list[Any]:
        """Return the value of each key. `make` gets the indices of those that no thread has made or is making."""
        found, done = dict[Hashable, Any](), threading.Event()
        with self.lock:
            for key in keys:
                if key in self.values:
                    self.values.move_to_end(key)
                    found[key] = self.values[key]
            lacking = {key: index for index, key in enumerate(keys) if key not in found}
            others = {self.making[key] for key in lacking if key in self.making}
            mine = {key: index for key, index in lacking.items() if key not in self.making}
            self.making.update(dict.fromkeys(mine, done))
        try:
            made = dict(zip(mine, make(list(mine.values())), strict=True)) if mine else {}
            self._keep(made)
        finally:
            with self.lock:
                for key in mine:
                    del self.making[key]
            done.set()
        found |= made
        if others:
            for event in others:
                event.wait()
            left = [index for key, index in lacking.items() if key not in mine]
            values = self.obtain([keys[index] for index in left], lambda chosen: make([left[k] for k in chosen]))
            found.update(zip((keys[index] for index in left), values, strict=True))
        return [found[key] for key in keys]

    def _keep(self, values: dict[Any, Any]) -> None:
        with self.lock:
            self.bytes += sum(map(_bytes, values.values()))
            self.values.update(values)
            while self.bytes > self.limit:
                self.bytes, self.has_overflowed = self.bytes - _bytes(self.values.popitem(last=False)[1]), True

    def clear(self) -> None:
        with self.lock:
            self.bytes, self.values, self.has_overflowed = 0, OrderedDict(), False
