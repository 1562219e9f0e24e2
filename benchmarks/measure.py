"""What the benchmarks share: running a command and watching its time and memory."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import threadpoolctl

from heatbem_kernels.warmup import EXERCISES, compile_kernels


class Measured(NamedTuple):
    wall: float
    cpu: float  # of the command's own process
    peak: float  # its largest resident size, in GB
    output: str

    def __str__(self) -> str:
        return f"{self.wall:.1f} s, {self.cpu:.1f} CPU s, {self.peak:.2f} GB"


def heatbem_command(*arguments: object, **environment: str) -> Measured:
    begun, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, "-m", "heatbem", *map(str, arguments)]
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT, env=os.environ | environment)
        watched = psutil.Process(process.pid)
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            with suppress(psutil.Error):
                peak, times = max(peak, watched.memory_info().rss), watched.cpu_times()
            time.sleep(0.02)
        output.seek(0)
        text = output.read()
    if ended[1]:
        raise RuntimeError(text)
    return Measured(time.perf_counter() - begun, times.user + times.system, peak / 1e9, text)


def matrix_product_gflops() -> float:
    matrix, best = np.random.default_rng(0).random((1000, 1000)), np.inf
    with threadpoolctl.threadpool_limits(1):
        for _ in range(5):
            begun = time.perf_counter()
            matrix @ matrix
            best = min(best, time.perf_counter() - begun)
    return 2 / best


@contextmanager
def gauged():
    """A shared host changes speed within minutes. This gives a function that tells its mean GFLOP/s meanwhile."""
    matrix, seconds, over = np.random.default_rng(0).random((500, 500)), [], threading.Event()

    def sample():
        while not over.wait(0.5):
            begun = time.thread_time()
            matrix @ matrix
            seconds.append(time.thread_time() - begun)

    with threadpoolctl.threadpool_limits(1):
        (thread := threading.Thread(target=sample)).start()
        try:
            yield lambda: f"the host ran at {0.25 / np.mean(seconds):.0f} GFLOP/s"
        finally:
            over.set()
            thread.join()


def run_chosen(benchmarks: dict) -> None:
    """Run the benchmarks named on the command line, or all, each with a scratch folder."""
    compile_kernels(*EXERCISES)
    print(f"{os.cpu_count()} cores; a matrix product runs at {matrix_product_gflops():.0f} GFLOP/s on one")
    for name in sys.argv[1:] or benchmarks:
        print(f"\n{name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            benchmarks[name](Path(scratch))
