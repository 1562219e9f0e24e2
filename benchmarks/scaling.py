"""Cost against size: python benchmarks/scaling.py [uniform graded million]"""

import time

import numpy as np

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


if __name__ == "__main__":
    run_chosen({"uniform": uniform, "graded": graded, "million": million})
