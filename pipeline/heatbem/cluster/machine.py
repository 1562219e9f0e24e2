"""How much memory this process may use."""

import socket
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

IDLE_PROCESS = 400e6  # bytes of the libraries and the compiled code


class Capacity(NamedTuple):
    total: float
    workers: list[float]  # the limit of each that takes tasks; none in one process


def in_words(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def memory_pool(groups: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> tuple[str, float]:
    """Return a name for the memory that this process shares with its neighbours, and its size.

    The size is what is free, or the smallest limit of a control group.
    """
    pools = [(float(psutil.virtual_memory().available + psutil.Process().memory_info().rss), "")]
    paths = ["/"]
    with suppress(OSError):
        entries = (line.split(":", 2) for line in own.read_text().splitlines())
        paths += [path for _, controllers, path in entries if not controllers or "memory" in controllers.split(",")]
    for group in {group.relative_to("/") for path in map(Path, paths) for group in (path, *path.parents)}:
        for file in (groups / group / "memory.max", groups / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                pools.append((float(int(file.read_text())), str(group)))
    size, name = min(pools)
    return f"{socket.gethostname()}/{name}", size
