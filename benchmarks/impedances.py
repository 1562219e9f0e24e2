"""Thermal models: python benchmarks/impedances.py [two-dies sources year]"""

import csv
import io
import resource
import time

import numpy as np

import heatbem
from engineering import cases
from measure import heatbem_command, run_chosen


def two_dies(folder):
    """The whole command with a netlist, against the impedances of finite elements."""
    file = cases()["two-dies"].file
    done = heatbem_command("impedance", file, "--store", folder / "store", "--spice", folder / "model.cir")
    model = heatbem.thermal_model(folder / "store")
    rows = csv.DictReader(io.StringIO(file.with_suffix(".zth.csv").read_text()))
    errors = []
    for row in rows:
        time_, source, target = float(row["t"]), model.sources.index(row["source"]), model.targets.index(row["target"])
        values, network = model.impedance(time_)[0, :, source], model.foster(row["source"], row["target"])
        errors.append(abs(np.array([values[target], network(time_)]) - float(row["impedance"])) / values[source])
    print(
        "{}; the model is off by {:.2%} of the source's own, and its networks by {:.2%}".format(
            done, *np.max(errors, axis=0)
        )
    )


def _chips(sources):
    """Return ten chips on a base, of which so many have a power."""
    chips = [{"polygon": [[3 * n + 1, 2], [3 * n + 3, 2], [3 * n + 3, 2.5], [3 * n + 1, 2.5]]} for n in range(10)]
    bodies = [chip | ({"power": 1} if n < sources else {}) for n, chip in enumerate(chips)]
    bodies.append({"polygon": [[0, 0], [31, 0], [31, 2], [0, 2]], "conductivity": 3, "diffusivity": 1})
    bodies = [{"conductivity": 1, "diffusivity": 1} | body for body in bodies]
    return heatbem.Problem(100, body=bodies, boundary={"where": "y == 0", "convection": 1, "ambient": 0})


def sources(_):
    """The first step alone, whose mesh does not depend on the sources."""
    for count in (1, 1, 10):
        begun = time.perf_counter()
        model = heatbem.thermal_model(_chips(count), max_steps=1)
        model.impedance([1])
        unknowns = heatbem.open_run(model.store).steps[0]["dofs"]
        print(f"{count} source(s), {unknowns} unknowns: {time.perf_counter() - begun:.1f} s")


def year(_):
    """A sample a second for two sources, and two targets."""
    model, times = heatbem.thermal_model(_chips(2), max_steps=1), np.arange(3e7)
    powers = dict(zip(model.sources, np.random.default_rng(0).random((2, len(times))), strict=True))
    begun = time.perf_counter()
    model.simulate(times, powers)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.perf_counter() - begun:.1f} s; the process has had at most {peak:.2f} GB, with the arrays")


if __name__ == "__main__":
    run_chosen({"two-dies": two_dies, "sources": sources, "year": year})
