"""One large step on a cluster: python benchmarks/cluster.py [plane-speed plane-parts plane-counts space-… sweep]

`plane` is flux-square (1, 1) at 524,288 unknowns, and `space` is kernel-cube (1, 1) at 196,864.
"""

import shutil
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import dask
from distributed import Client, LocalCluster, get_task_stream

import counting
import heatbem
from heatbem.engine.executors import InProcess
from heatbem.engine.job import Job
from heatbem.engine.steps import Steps
from heatbem.engine.teams import submitted, together
from heatbem.examples import example_text
from measure import gauged, heatbem_command, run_chosen

BANDWIDTH = 1e9  # bytes a second, that the model assumes
_step, _refine = SimpleNamespace(), Steps.refine


def refine(*arguments):
    """The clocks begin anew with each step."""
    _step.begun = time.process_time(), time.thread_time()
    return _refine(*arguments)


def solved(name, folder, client, count=None, small=False):
    """The last step's figures, with the processor time that this process and this thread spent on it."""
    store, Steps.refine = Path(folder, "store"), refine
    shutil.rmtree(store, ignore_errors=True)
    with dask.config.set({"heatbem.parts": count, "heatbem.progress": False}):
        if name == "plane":
            problem, options = "flux-square", {"theta": 1, "max_steps": 3 if small else 6}
            heatbem.solve(problem, store, p_x=1, **options | {"max_steps": options["max_steps"] - 1})
        else:
            cells, problem = 2 if small else 16, "kernel-cube"
            options = {"h_x": 2 / cells, "h_t": 2 / cells**2, "refinement": "parabolic", "max_steps": 1}
        step = heatbem.solve(problem, store, client, p_x=1, **options).steps[-1]
    return step | {"cpu": time.process_time() - _step.begun[0], "driver": time.thread_time() - _step.begun[1]}


@contextmanager
def warm_cluster(name, folder, workers):
    """Every worker has loaded the libraries and the compiled code."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0, "silence_logs": 50}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        client.gather(
            [client.submit(_warm, name, folder / str(k), workers=[w]) for k, w in enumerate(client.nthreads())]
        )
        yield client


def _warm(name, folder):
    with ThreadPoolExecutor(1) as pool:  # a thread that Dask does not know, so the run stays here
        pool.submit(solved, name, folder, InProcess(1), 2, True).result()


def _in_process(name, folder, count):
    solved(name, folder, InProcess(1), 2, True)
    return solved(name, folder, InProcess(1), count)


def parts(name, folder):
    """Side by side, so that both meet the host at the same speed."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool, gauged() as host:
        runs = {count: pool.submit(_in_process, name, folder / str(count), count) for count in (2, 64)}
        print(*(f"{count} parts: {run.result()['cpu']:.1f} CPU s;" for count, run in runs.items()), host())


def speed(name, folder):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, gauged() as host:
        step = pool.submit(_in_process, name, folder, None).result()
    print(f"one thread: {step['seconds']:.1f} s; {host()}", flush=True)
    for workers in (1, 2):
        with warm_cluster(name, folder, workers) as client, gauged() as host:
            client.run(counting.begin)
            step, peak = solved(name, folder, client), max(peak for _, peak in client.run(counting.end).values())
        print(f"{workers} worker(s): {step['seconds']:.1f} s, {peak / 1e9:.2f} GB beyond idle; {host()}", flush=True)


def _exchanges(team, _):
    batches, count = [], 1000
    for _ in range(9):
        begun = time.perf_counter(), time.process_time()
        for _ in range(count):
            team.exchanged({1 - team.rank: 0}, [1 - team.rank])
        batches.append(((time.perf_counter() - begun[0]) / count, (time.process_time() - begun[1]) / count / 2))
    wall, letter = map(median, zip(*batches, strict=True))
    return letter, max(wall - 2 * letter, 0)


def _nothing(*_):
    pass


def unit_costs(folder):
    """Seconds: a worker's to send or to receive a short letter; a round's besides; and the scheduler's for a task."""
    results = heatbem.solve("flux-square", max_steps=1)._results
    with warm_cluster("plane", folder, 2) as client:
        job, workers = Job(results.store, results.model), client.nthreads()
        begun = time.process_time()  # of the scheduler and a client
        for number in range(10):
            places = {(f"task-{number}", index): sorted(workers)[index % 2] for index in range(64)}
            client.gather(submitted(client, partial(_nothing, job), places))
        task = (time.process_time() - begun) / 640
        return *client.submit(together, job, "ping", [1, 1], _exchanges).result(), task


def counts(name, folder):
    """With 16 workers; and the model of docs/cluster.md."""
    letter, latency, task = unit_costs(folder)
    with warm_cluster(name, folder, 16) as client:
        client.run(counting.begin)
        with get_task_stream(client) as stream:
            step = solved(name, folder, client)
        found = client.run(counting.end).values()
    total, by_kind = sum((own for own, _ in found), Counter()), defaultdict(dict)
    for key, value in total.items():
        by_kind[key[0]][key[1:]] = value
    serial = sum(by_kind["serial"].values()) + step["driver"]
    divided, slowest = sum(by_kind["member"].values()), defaultdict(float)
    for (name, _), seconds in by_kind["member"].items():
        slowest[name] = max(slowest[name], seconds)
    in_products = sum(size for (is_product, _), size in by_kind["bytes"].items() if is_product)
    print(
        f"{total['products']} products, {in_products / total['products'] / 1e6:.0f} MB moved in each; "
        f"{total['messages']} messages, {sum(by_kind['bytes'].values()) / 1e9:.2f} GB in all; "
        f"{len(stream.data)} tasks; at most {max(peak for _, peak in found) / 1e9:.2f} GB beyond idle\n"
        f"serial: {serial:.2f} of {serial + divided:.1f} CPU s, or {serial / (serial + divided):.1%};",
        {name: round(seconds, 2) for (name,), seconds in by_kind["serial"].items()}, f"driver {step['driver']:.2f}",
    )  # fmt: skip

    rounds, letters = total["rounds"], max(by_kind["letters"].values())
    moved = max(by_kind["delivered"].values()) + 2 * by_kind["bytes"][False, 0]
    for cores, scale in ((64, 1), (1024, 1e8 / step["dofs"])):
        more = cores / 64
        terms = {
            "slowest parts": sum(slowest.values()) * scale / more,
            "serial": serial * scale,
            "letters": letters * more * letter + rounds * latency,
            "bytes": moved * scale / BANDWIDTH,
            "tasks": total["teams"] * cores * task,
        }
        print(
            f"model, {scale * step['dofs']:.3g} unknowns on {cores} cores:", {k: round(v, 2) for k, v in terms.items()},
            f"{sum(terms.values()):.1f} s, {scale * (serial + divided) / sum(terms.values()):.1f} times one core",
        )  # fmt: skip
    print(
        f"{letters} letters at {1e3 * letter:.2f} ms, {rounds} rounds at {1e3 * latency:.2f}, tasks at {1e3 * task:.2f}"
    )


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


if __name__ == "__main__":
    steps = {f"{name}-{f.__name__}": partial(f, name) for name in ("plane", "space") for f in (speed, parts, counts)}
    run_chosen(steps | {"sweep": sweep})
