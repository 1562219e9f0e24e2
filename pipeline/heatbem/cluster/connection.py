"""Starting or joining the cluster that the command line's flags name."""

import logging
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import dask.config

from ..errors import InputError
from ..settings import cluster_defaults
from .machine import memory_pool

log = logging.getLogger("heatbem")


class Cluster(NamedTuple):
    """It stands for a client until a run needs one, so that a bad problem is refused first."""

    workers: int | None
    scheduler: str | None
    scheduler_file: str | None

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Yield a client of the cluster, or None to work in this process if no flag was given."""
        if not any(self):
            yield None
            return
        import distributed  # noqa: F401

        for name in list(logging.root.manager.loggerDict):  # failures are reported in our own words
            if name.startswith(("distributed", "tornado", "asyncio")):
                logging.getLogger(name).disabled = True
        with _local(self.workers) if self.workers else _joined(self.scheduler, self.scheduler_file) as client:
            yield client


@contextmanager
def _local(workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    dask.config.update_defaults({"distributed": cluster_defaults()})  # over Dask's defaults, and under the user's own
    port = 0  # any free one, unless Dask's usual port is free
    with socket.socket() as probe, suppress(OSError):
        probe.bind(("127.0.0.1", 8787))
        port = 8787
    # The worker that refines or marks needs more than its share. Steps are held against the machine as well.
    cluster = LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=f"127.0.0.1:{port}",
        memory_limit=int(memory_pool()[1]), silence_logs=logging.CRITICAL,
    )  # fmt: skip
    with cluster, Client(cluster) as client:
        log.info("local cluster of %d worker(s); dashboard at %s", workers, client.dashboard_link)
        yield client


@contextmanager
def _joined(scheduler: str | None, scheduler_file: str | None) -> Iterator[Any]:
    from distributed import Client

    if scheduler_file:
        _await_file(Path(scheduler_file))
    try:
        client = Client(scheduler, scheduler_file=scheduler_file, timeout=10)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:  # Dask has no class for a bad address
        raise InputError(
            f"no Dask scheduler answers at {scheduler or scheduler_file} ({error}); start `dask scheduler`. For a "
            "tls:// address, name the certificates in the Dask settings distributed.comm.tls.ca-file, "
            "distributed.comm.tls.client.cert and distributed.comm.tls.client.key"
        ) from None
    try:
        yield client
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.close(timeout=2)


def _await_file(file: Path) -> None:
    """Wait for a scheduler's file. One that the same batch script has started may need a moment to write it."""
    deadline = time.monotonic() + 10
    while not (file.is_file() and file.stat().st_size):
        if time.monotonic() > deadline:
            raise InputError(f"there is no scheduler file {file}; start `dask scheduler --scheduler-file {file}`")
        time.sleep(0.2)
