"""One large step on a cluster: python benchmarks/cluster.py [plane-speed plane-parts plane-memory space-… sweep]

`plane` is flux-square (1, 1) at 524,288 unknowns, and `space` is kernel-cube (1, 1) at 196,864. If the variable
HEATBEM_RELEASE names the checkout of an earlier release, each step is measured on that one too.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import dask
import psutil
from distributed import Client, LocalCluster

import heatbem
from heatbem.examples import example_text
from measure import gauged, heatbem_command, run_chosen


def prepared(name, store, small=False):
    """Solve all steps but the last, and return the function that solves that one with a client."""
    if name == "plane":
        steps = 3 if small else 6
        heatbem.solve("flux-square", store, p_x=1, theta=1, max_steps=steps - 1)
        return partial(heatbem.solve, "flux-square", store, p_x=1, theta=1, max_steps=steps)
    cells = 2 if small else 16
    options = {"h_x": 2 / cells, "h_t": 2 / cells**2, "refinement": "parabolic", "max_steps": 1}
    return partial(heatbem.solve, "kernel-cube", store, p_x=1, **options)


def _warm(name):
    """Load the libraries and the compiled code, in a thread that Dask does not know as a worker's."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: prepared(name, None, small=True)()).result()


def _idle_size():
    Path("/proc/self/clear_refs").write_text("5")  # Linux's peak begins anew
    return psutil.Process().memory_info().rss


def _peak_size():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _measure(name, store, workers, parts):
    """Return the figures of the last step: on so many workers, or with none in this process."""
    dask.config.set({"heatbem.parts": parts, "heatbem.progress": False})
    _warm(name)
    last_step = prepared(name, store)
    if not workers:
        begun = time.process_time()
        return {"seconds": last_step().steps[-1]["seconds"], "cpu": time.process_time() - begun}
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0, "silence_logs": 50}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        client.gather([client.submit(_warm, name, workers=[address], pure=False) for address in client.nthreads()])
        idle, seconds = client.run(_idle_size), last_step(client).steps[-1]["seconds"]
        peaks = sorted(peak - idle[address] for address, peak in client.run(_peak_size).items())
    return {"seconds": seconds, "peak": peaks[-1] / 1e9, "median": peaks[len(peaks) // 2] / 1e9}


def measured(checkout, name, folder, workers=0, parts=None):
    """Return those figures from a new process, which imports heatbem from the `checkout`."""
    store, paths = folder / f"{workers}-{parts}", [str(checkout / root) for root in ("kernels", "pipeline")]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "MALLOC_ARENA_MAX": "1",  # as docs/cluster.md advises
        "MALLOC_TRIM_THRESHOLD_": str(1 << 28),
        "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
    }
    command = [sys.executable, __file__, "--measure", json.dumps([name, str(store), workers, parts])]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    shutil.rmtree(store)
    return json.loads(output)


def speed(checkout, name, folder):
    one, two = (measured(checkout, name, folder, workers) for workers in (1, 2))
    return (
        f"one worker {one['seconds']:.1f} s and {one['peak']:.2f} GB beyond idle; two {two['seconds']:.1f} s and "
        f"{two['peak']:.2f} GB, which is {one['seconds'] / two['seconds']:.2f} times as fast"
    )


def parts(checkout, name, folder):
    """Both run side by side, so that they meet the host at the same speed."""
    with ThreadPoolExecutor(2) as pool:
        few, many = (own["cpu"] for own in pool.map(partial(measured, checkout, name, folder, 0), (2, 64)))
    return f"2 parts take {few:.1f} CPU s, and 64 take {many:.1f}, which is {many / few:.2f} times as much"


def memory(checkout, name, folder):
    found = measured(checkout, name, folder, 16)
    return (
        f"of 16 workers, the largest needs {found['peak']:.2f} GB beyond idle, and the median {found['median']:.2f} GB"
    )


def beside_release(benchmark, name, folder):
    checkouts = {"this": Path(__file__).parents[1], "release": os.environ.get("HEATBEM_RELEASE")}
    for label, checkout in checkouts.items():
        if checkout:
            with gauged() as host:
                print(f"{label}: {benchmark(Path(checkout).resolve(), name, folder)}; {host()}", flush=True)


def sweep(folder):
    """32 runs of steel-plate, as whole commands."""
    text = example_text("steel-plate").replace("(t < 10)", "(t < pulse) * gain")
    (folder / "p.toml").write_text(text + "[parameters]\npulse = 10\ngain = 1\n")
    values = "--set", "pulse=4,8,12,16,20,24,28,32", "--set", "gain=0.5,0.6,0.7,0.8"
    for accuracy, count in product((10, 0.5), (1, 2)):
        flags = "--accuracy", accuracy, "--workers", count, "--out", folder / f"{accuracy}-{count}"
        with gauged() as host:
            done = heatbem_command("sweep", folder / "p.toml", *values, *flags)
        print(f"to {accuracy} K, {count} worker(s): {done.wall:.1f} s; {host()}", flush=True)


if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    print(json.dumps(_measure(*json.loads(sys.argv[2]))))
elif __name__ == "__main__":
    steps = product(("plane", "space"), (speed, parts, memory))
    run_chosen({f"{name}-{own.__name__}": partial(beside_release, own, name) for name, own in steps} | {"sweep": sweep})
