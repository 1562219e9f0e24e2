"""Running a team: in threads of this process, or with one task on each of a cluster's workers."""

import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np

from heatbem_kernels.team import ALONE, Cores, Disbanded, Team, in_one_process

from ..errors import Lost
from .job import Job, new_attempt
from .post import connected
from .process import cancellation, hosted, is_abandoned, prepared, this_worker

Result = TypeVar("Result")
Work = Callable[[Team, Any], Result]
"""What each member does. The first is also given the `lead`, and the others None."""

_TRIES, _GONE = 10, "the cluster lost a worker, which may lack memory"
_leads: dict[str, Any] = {}  # by team
_cores = weakref.WeakValueDictionary[str, Cores]()  # that a worker's teams share, or those of one run
_lock = threading.Lock()


def together(job: Job, name: str, sizes: list[int], work: Work[Result], lead: Any = None) -> Result:
    """The first member's result, in a team with these amounts of work. If it loses a worker, it begins again."""
    if len(sizes) == 1:
        return work(ALONE, lead)
    if this_worker() is None:
        hub = in_one_process(len(sizes), _shared_cores(job.attempt, job.threads))
        return hub.run(partial(_led, work, lead), partial(is_abandoned, job))[0]

    from distributed import worker_client

    is_cancelled = cancellation()
    with worker_client() as client:
        for _ in range(_TRIES):
            try:
                return _on_workers(client, job, name, sizes, work, lead, is_cancelled)
            except Disbanded as error:
                cause = error
    raise Lost(f"a task failed in each of {_TRIES} tries; in the last, {cause}")


def _led(work: Work[Result], lead: Any, team: Team) -> Result:
    return work(team, None if team.rank else lead)


def _shared_cores(owner: str, count: int) -> Cores:
    with _lock:
        return _cores.setdefault(owner, Cores(count))


def _on_workers(
    client: Any, job: Job, name: str, sizes: list[int], work: Work[Result], lead: Any, is_cancelled: Callable[[], bool]
) -> Result:
    from distributed import KilledWorker

    def workers() -> dict[str, Any]:
        return dict(client.sync(client.scheduler.identity, n_workers=-1)["workers"])

    here, tag, every = this_worker().address, new_attempt(), workers()
    running = {address: worker["nthreads"] for address, worker in every.items() if worker["status"] == "running"}
    running[here] = this_worker().state.nthreads
    addresses, homes = _homes(running, sorted(running).index(here), sizes)
    _leads[tag] = lead
    places = {(f"{name}_parts-{tag}", index): address for index, address in enumerate(addresses)}
    futures = submitted(client, partial(_host, job, tag, addresses, homes, work), places)
    left, results, news = dict(zip(futures, addresses, strict=True)), dict[str, Result](), threading.Event()
    try:
        for future in futures:  # Dask's `wait` would time out with an error, whose traceback keeps the lead alive
            future.add_done_callback(lambda _: news.set())
        while left:
            has_news = news.wait(1)
            news.clear()
            if is_cancelled():
                raise InterruptedError
            done = [future for future in left if future.done()]
            results |= {left.pop(future): future.result(timeout=10) for future in done}
            if not has_news and not set(left.values()) <= set(workers()):
                raise Disbanded(_GONE)
        return results[addresses[0]]
    except (KilledWorker, TimeoutError):
        raise Disbanded(_GONE) from None
    finally:
        del _leads[tag]
        for future in futures:
            future.release()


def submitted(client: Any, function: Callable[[str], Any], places: dict[tuple[str, int], str]) -> list[Any]:
    """A future for each key: the function of a worker's address, on that worker. One graph is cheaper than many."""
    with dask.annotate(workers=places.get):
        return list(client.map(function, list(places.values()), key=list(places), pure=False))


def _homes(threads: dict[str, int], first: int, sizes: list[int]) -> tuple[list[str], list[int]]:
    """The workers that take part, from the `first` on, and each member's among them. Neighbours stay together."""
    addresses = np.roll(sorted(threads), -first).tolist()[: len(sizes)]
    ends = np.cumsum([threads[address] for address in addresses])
    middles = (np.cumsum(sizes) - np.divide(sizes, 2)) / sum(sizes) * ends[-1]
    homes = np.arange(len(sizes)) if len(addresses) == len(sizes) else np.searchsorted(ends, middles)
    used, homes = np.unique(np.append(0, homes[1:]), return_inverse=True)
    return [addresses[index] for index in used], homes.tolist()


def _host(job: Job, tag: str, addresses: list[str], homes: list[int], work: Work[Result], here: str) -> Result | None:
    """One worker's members. They leave Dask's pool of threads, or two teams might wait for each other's workers."""
    from distributed import secede

    worker, is_cancelled = this_worker(), cancellation()
    with prepared(job, "a task"):
        secede()
        with connected(worker, tag, addresses, homes, _shared_cores(here, worker.state.nthreads)) as hub:
            return hub.run(hosted(partial(_led, work, _leads.get(tag))), is_cancelled)[0]
