"""Live progress: a bar on a terminal and in a notebook, and otherwise a line in the log every few seconds."""

import logging
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, cast

from .settings import switch

log = logging.getLogger("heatbem")
_TICK, _LINE_EVERY = 0.2, 5.0
_QUICK = 0.3  # work that ends within this and one tick shows nothing


class Event(NamedTuple):
    """News from a task."""

    began: str = ""  # what it does now,
    ended: str = ""  # and no longer
    finished: bool = False
    iteration: int = 0
    residual: float = 0.0


class Progress:
    """Its thread keeps the display moving, however long one task takes."""

    def __init__(self, title: str, tasks: int = 0):
        self._lock, self._over, self._is_on = threading.RLock(), threading.Event(), switch("progress")
        self._new_bar, self._bar = _bar_maker() if self._is_on else None, cast(Any, None)
        self._thread = threading.Thread(target=self._tick, name="heatbem-progress", daemon=True)
        self._last_line = time.monotonic()
        self.begin(title, tasks)

    def __enter__(self) -> Self:
        log.addFilter(self._make_room)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()
        log.removeFilter(self._make_room)
        if self._bar is not None:
            self._bar.close()

    def begin(self, title: str, tasks: int = 0) -> None:
        with self._lock:
            self._title, self._tasks, self._done, self._begun = title, tasks, 0, time.monotonic()
            self._running, self._solver = Counter[str](), ""

    def note(self, event: Event) -> None:
        with self._lock:
            self._running.update({event.began: 1})
            self._running.subtract({event.ended: 1})
            self._done = min(self._done + event.finished, self._tasks)
            if event.ended:  # a solve that goes on says so again
                self._solver = ""
            if event.iteration:
                self._solver = f"iteration {event.iteration}, residual {event.residual:.1e}"

    def _doing(self) -> str:
        phases = [name for name, count in self._running.items() if name and count > 0]
        return ", ".join(filter(None, [*phases, self._solver]))

    def _tick(self) -> None:
        self._over.wait(_QUICK)
        while self._is_on and not self._over.wait(_TICK):
            with self._lock:
                tasks = f"{self._done} of {self._tasks} tasks done" if self._tasks else ""
                state = "; ".join(filter(None, [tasks, self._doing(), f"{time.monotonic() - self._begun:.0f} s"]))
                if self._new_bar:
                    self._bar = self._new_bar() if self._bar is None else self._bar
                    self._bar.n = self._done / max(self._tasks, 1)
                    self._bar.set_description_str(f"{self._title}: {state}")
                elif time.monotonic() - self._last_line >= _LINE_EVERY:
                    log.info("  … %s: %s", self._title, state)
                    self._last_line = time.monotonic()

    def _make_room(self, _: logging.LogRecord) -> bool:
        """Clear the bar before any line of the log. The next tick draws it again below that line."""
        with self._lock:
            self._last_line = time.monotonic()
            if self._bar is not None:
                self._bar.clear()
        return True


def _bar_maker() -> Callable[[], Any] | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not (hasattr(shell, "kernel") or sys.stderr and sys.stderr.isatty()):
        return None
    with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets the bar as text
        from tqdm.auto import tqdm

    layout = "{bar}{desc}" if hasattr(shell, "kernel") else "|{bar:12}| {desc}"
    return partial(tqdm, total=1, leave=False, dynamic_ncols=True, bar_format=layout)
