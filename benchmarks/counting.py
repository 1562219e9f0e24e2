"""What a worker counts of its own work, once `begin` has wrapped the functions concerned."""

import functools
import re
import threading
import time
from collections import Counter
from pathlib import Path

import psutil

from heatbem.engine import graph, meshing, post, teams
from heatbem.engine.job import Job
from heatbem.engine.members import Member
from heatbem.store.zarrstore import Store
from heatbem_kernels import preconditioners
from heatbem_kernels.fast.supply import Delivery
from heatbem_kernels.team import Hub, Team

counts, _thread = Counter(), threading.local()


def _wrap(owner, name, wrapper):
    setattr(owner, name, functools.wraps(own := getattr(owner, name))(lambda *a: wrapper(own, *a)))


def _serial(name, function, *arguments):
    """Its processor time counts if the first member calls it, or a task's own thread; but only once."""
    if getattr(_thread, "rank", 0) or getattr(_thread, "is_serial", False):
        return function(*arguments)
    begun, _thread.is_serial = time.thread_time(), True
    try:
        return function(*arguments)
    finally:
        seconds, _thread.is_serial = time.thread_time() - begun, False
        counts["serial", name] += seconds
        _thread.serial = getattr(_thread, "serial", 0) + seconds


def _member(function, work, lead, team):
    begun, _thread.rank, _thread.serial, _thread.task = time.thread_time(), team.rank, 0, work.args[1]
    counts["teams"] += team.rank == 0
    result = function(work, lead, team)
    counts["member", _thread.task, team.rank] += time.thread_time() - begun - _thread.serial
    return result


def _writing(function, *arguments):
    """A stage of its own, since the slowest writer begins after the slowest of all members."""
    begun, serial = time.thread_time(), _thread.serial
    function(*arguments)
    seconds = time.thread_time() - begun - (_thread.serial - serial)
    counts["member", f"{_thread.task}, writing", _thread.rank] += seconds
    counts["member", _thread.task, _thread.rank] -= seconds


def _delivery(function, delivery, *arguments):
    _thread.in_product = _thread.task.endswith("solution")
    counts["products"] += _thread.in_product and _thread.rank == 0
    others = (runs for supplier, runs in delivery.runs.items() if supplier != delivery.team.rank)
    counts["delivered", _thread.rank] += 8 * sum(int(runs[:, 2].sum()) for runs in others)
    result, _thread.in_product = function(delivery, *arguments), False
    return result


def _posted(function, hub, topic, letters, writers):
    counts["rounds"] += _thread.rank == 0
    for writer, reader, _ in letters:
        counts["letters", writer] += writer != reader
        counts["letters", reader] += writer != reader
    return function(hub, topic, letters, writers)


def _packed(function, *arguments):
    pickled, large = message = function(*arguments)
    counts["messages"] += 1
    counts["bytes", getattr(_thread, "in_product", False), getattr(_thread, "rank", 0)] += sum(
        map(len, [pickled, *large])
    )
    return message


def begin():
    for owner, name in (
        (graph, "_perform"), (graph, "_refine"), (Job, "pieces"), (Member, "scattered"), (Member, "gathered"),
        (Member, "from_coarser"), (preconditioners, "coarse_inverse"), (Job, "save"),
        (Store, "clear"), (Store, "complete"),
    ):  # fmt: skip
        _wrap(owner, name, functools.partial(_serial, name))
    _wrap(Team, "combined", lambda own, team, value, f: own(team, value, functools.partial(_serial, "combined", f)))
    _wrap(teams, "_led", _member)
    _wrap(graph, "save_together", _writing)
    _wrap(meshing, "save_together", _writing)
    _wrap(Delivery, "__call__", _delivery)
    _wrap(Hub, "post", _posted)
    _wrap(post, "packed", _packed)
    Path("/proc/self/clear_refs").write_text("5")  # Linux's peak begins anew; `ru_maxrss` would keep even the parent's
    counts["idle"] = psutil.Process().memory_info().rss


def end():
    """The counts, and the peak memory beyond the idle size."""
    idle = counts.pop("idle")
    return counts, 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) - idle
