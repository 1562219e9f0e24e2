"""Cost against size, and against workers: python benchmarks/scaling.py [uniform graded million workers driver sweep]"""

import shutil
import time

import numpy as np
from distributed import Client, LocalCluster, get_task_stream

import heatbem
from heatbem.examples import example_text
from measure import heatbem_command, run_chosen

UNIFORM = ("flux-square", "--p-x", 1, "--theta", 1)


def growth(store, problem, steps):
    """Each step in a process of its own, so that the peak memory is that step's."""
    for step in steps:
        done = heatbem_command("run", *problem, "--max-steps", step + 1, "--store", store)
        last = heatbem.open_run(store).steps[-1]
        print(
            f"{last['dofs']:9,} unknowns: step {last['seconds']:.1f} s, {last['iterations']} iterations; all {done}",
            flush=True,
        )


def uniform(folder):
    growth(folder, UNIFORM, range(2, 6))


def graded(folder):
    """An anisotropic run under ever more pulses, to the default accuracy: its last step, and a probe on it."""
    for pulses in (2, 8, 32):
        text = example_text("steel-plate").replace("(t < 10)", "(t % 20 < 10)").replace("60.0", f"{20 * pulses}")
        (folder / "p.toml").write_text(text)
        done = heatbem_command("run", folder / "p.toml", "--accuracy", 0.5, "--store", folder / str(pulses))
        run, places = heatbem.open_run(folder / str(pulses)), np.random.default_rng(0).random((10_000, 3))
        run.probe(0.0, [0, 0])
        begun, last = time.perf_counter(), run.steps[-1]
        run.probe(20 * pulses * places[:, 0], places[:, 1:] * [0.1, 0.02])
        print(
            f"{last['dofs']:9,} unknowns: step {last['seconds']:.1f} s, {last['iterations']} iterations; all {done}; "
            f"10,000 probes {time.perf_counter() - begun:.1f} s",
            flush=True,
        )


def million(folder):
    done = heatbem_command("run", "flux-square", "--p-x", 1, "--max-dofs", 2_200_000, "--store", folder)
    size = sum(file.stat().st_size for file in folder.rglob("*"))
    print(done.output, done, f"store {size / 1e9:.2f} GB")


def workers(folder):
    """The step of 65,536 unknowns, and what share of it is not in the numerical tasks."""
    heatbem.solve("flux-square", folder / "start", p_x=1, theta=1, max_steps=4)
    for count in (1, 2):
        store = shutil.copytree(folder / "start", folder / f"on-{count}")
        cluster = LocalCluster(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        with cluster, Client(cluster) as client:
            heatbem.solve("flux-square", client=client, p_x=1, theta=1, max_steps=4)  # load the compiled code
            with get_task_stream(client) as stream:
                run = heatbem.open_run(store).resume(client, max_steps=5)
        spans = [
            (str(task["key"]), span["action"], span["stop"] - span["start"])
            for task in stream.data
            for span in task["startstops"]
        ]
        products = sum(seconds for key, action, seconds in spans if action == "compute" and "multiply" in key)
        others = sum(
            s for key, action, s in spans if action == "compute" and "multiply" not in key and "solve" not in key
        )
        numerics = sum(seconds for name, seconds in run.explain(4)["task_seconds"].items() if name != "solution")
        wall = run.steps[-1]["seconds"]
        print(
            f"{count} worker(s): {wall:.2f} s for {len(stream.data)} tasks. Products {products:.2f} s, other "
            f"numerics {numerics:.2f} s, writing and loading Zarr {others - numerics:.2f} s; the rest (Dask, and "
            f"the serial part of GMRES) {wall - (products + others) / count:.2f} s of the wall time"
        )


def driver(folder):
    """The step of 524,288 unknowns on a cluster: the driver's memory, and the figures of the scaling model."""
    heatbem.solve("flux-square", folder / "large", p_x=1, theta=1, max_steps=5)
    done = heatbem_command("resume", folder / "large", "--max-steps", 6, "--workers", 2)
    idle = heatbem_command("run", "flux-square", "--max-steps", 1, "--workers", 2, "--store", folder / "small")
    report = heatbem.open_run(folder / "large").explain(5)
    blocks = sum(output["bytes"] for output in report["outputs"] if output["name"].startswith("blocks"))
    print(f"driver and scheduler: {done} (for a run of 48 unknowns {idle.peak:.2f} GB); operator {blocks / 1e9:.3f} GB")
    print({name: round(seconds, 1) for name, seconds in report["task_seconds"].items()}, report["figures"])


def sweep(folder):
    """32 runs of steel-plate, as whole commands."""
    text = (
        example_text("steel-plate").replace("(t < 10)", "(t < pulse) * gain") + "[parameters]\npulse = 10\ngain = 1\n"
    )
    (folder / "p.toml").write_text(text)
    values = "--set", "pulse=4,8,12,16,20,24,28,32", "--set", "gain=0.5,0.6,0.7,0.8", "--accuracy", 10
    for count in (1, 2):
        done = heatbem_command("sweep", folder / "p.toml", *values, "--workers", count, "--out", folder / str(count))
        print(f"{count} worker(s): {done.wall:.1f} s", flush=True)


if __name__ == "__main__":
    run_chosen(
        {"uniform": uniform, "graded": graded, "million": million, "workers": workers, "driver": driver, "sweep": sweep}
    )
