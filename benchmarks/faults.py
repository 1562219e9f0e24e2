"""A seeded campaign of faults at random moments. Every run must end as the unbroken one does.

python benchmarks/faults.py [FAULTS] [SEED] [bodies]
"""

import contextlib
import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import heatbem

KINDS = ("driver", "worker", "scheduler", "chunk", "disk")
RUN = [sys.executable, "-m", "heatbem", "run"]
PLANE = ["kernel-square", "--theta", "0.8", "--h-h2", "--p-t", "2", "--p-x", "2"]
BODIES = """end_time = 0.5
method = { p_t = 1, p_x = 1, h_x = 1, h_t = 0.125, theta = 0.9 }
boundary = [{ where = "x == 2", temperature = 0 }, { where = "z == 1.5", convection = 2, ambient = 1 }]
contact = [{ between = ["base", "cap"], conductance = 5 }]
body = [
  { name = "base", polygon = [[0, 0], [1, 0], [1, 1], [0, 1]], extrude = [0, 1], heat_source = 1 },
  { name = "arm", polygon = [[1, 0], [2, 0], [2, 1], [1, 1]], extrude = [0, 0.5], conductivity = 4 },
  { name = "cap", polygon = [[0, 0], [1, 0], [0, 1]], extrude = [1, 1.5] },
]
"""


class Cluster:
    """A real scheduler and workers on loopback, each process in a folder of its own."""

    def __init__(self, folder: Path):
        self.folder, self.file = folder, folder / "scheduler.json"
        self.scheduler: subprocess.Popen | None = None
        self.workers: list[subprocess.Popen] = []

    def _start(self, *arguments: str, **options) -> subprocess.Popen:
        common = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            str(self.file),
        ]
        quiet = {
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
            "cwd": tempfile.mkdtemp(dir=self.folder),
        }
        return subprocess.Popen([sys.executable, "-m", "dask", *arguments, *common], **quiet, **options)

    def add_worker(self, **options) -> None:
        self.workers.append(self._start("worker", "--nthreads", "1", "--no-nanny", **options))

    def restore(self, workers: int) -> None:
        """Start whatever is not running."""
        if self.scheduler is None or self.scheduler.poll() is not None:
            self.stop()
            self.file.unlink(missing_ok=True)
            self.scheduler = self._start("scheduler", "--port", "0")
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < workers:
            self.add_worker()

    def stop(self) -> None:
        for process in filter(None, [*self.workers, self.scheduler]):
            process.kill()
            process.wait()


@contextlib.contextmanager
def cluster_in(folder: Path, workers: int) -> Iterator[Cluster]:
    cluster = Cluster(folder)
    try:
        cluster.restore(workers)
        yield cluster
    finally:
        cluster.stop()


def difference(run: heatbem.Run, reference: heatbem.Run) -> float:
    """The largest relative difference in any number; infinite if the meshes differ."""
    if [step["dofs"] for step in run.steps] != [step["dofs"] for step in reference.steps]:
        return np.inf
    worst = 0.0
    for ours, theirs in zip(run.steps, reference.steps, strict=True):
        a, b = run.arrays(ours["step"]), reference.arrays(ours["step"])
        if not all(np.array_equal(a[name], b[name]) for name in ("time", "corners", "marked")):
            return np.inf
        pairs = [(ours[name], theirs[name]) for name in ("eta", "oscillation", "h_h2", "l2_error")] + [
            (a["density"], b["density"])
        ]
        worst = max(
            worst,
            *(np.max(np.abs(np.subtract(x, y))) / np.max(np.abs(y)) for x, y in pairs if np.any(y) or np.any(x)),
        )
    return float(worst)


def outputs(store: Path) -> int:
    return sum(len(folders) for _, folders, _ in os.walk(store / "steps"))


def damage(store: Path, chance: random.Random) -> None:
    """Lose, cut or flip a bit of one chunk."""
    chunks = sorted(
        Path(folder, name) for folder, _, names in os.walk(store / "steps") for name in names if name.isdigit()
    )
    chunk, how = chance.choice(chunks), chance.choice(["lose", "cut", "flip"])
    with contextlib.suppress(FileNotFoundError):
        content = bytearray(chunk.read_bytes())
        if how == "lose" or not content:
            chunk.unlink()
            return
        position = chance.randrange(len(content))
        content[position] ^= 1 << chance.randrange(8)
        chunk.write_bytes(content[:position] if how == "cut" else content)


def limit_files(processes: list[subprocess.Popen], size: int) -> None:
    """A disk that is full for these processes: every write past `size` bytes fails."""
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def campaign(
    folder: Path, faults: int, seed: int, steps: int = 7, problem: list = PLANE
) -> tuple[Counter, list[float]]:
    """How many faults of each kind were dealt, and each run's difference from the unbroken one."""
    chance, command = random.Random(seed), [*RUN, *problem, "--max-steps", str(steps)]
    subprocess.run([*command, "--store", folder / "unbroken"], check=True, capture_output=True)
    todo = [KINDS[index % len(KINDS)] for index in range(faults)]
    chance.shuffle(todo)
    dealt, differences = Counter(), []
    with cluster_in(folder, 2) as cluster:
        while todo:
            store = folder / f"run-{len(differences)}"
            attach = [*command, "--store", store, "--scheduler-file", cluster.file]
            while True:
                cluster.restore(2)
                driver = subprocess.Popen(attach, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
                struck = _strike(driver, cluster, store, todo, chance)
                dealt.update(struck)
                report = driver.communicate(timeout=300)[1]
                limit_files(cluster.workers, resource.RLIM_INFINITY)
                if "Traceback" in report or driver.returncode and not {"driver", "scheduler", "disk"} & set(struck):
                    raise RuntimeError(f"after {struck} the driver said:\n{report}")
                if driver.returncode == 0 and "chunk" not in struck:  # a late chunk is found by one more resume
                    break
            differences.append(difference(heatbem.open_run(store), heatbem.open_run(folder / "unbroken")))
            print(
                f"run {len(differences)}: {dealt.total()} faults so far, difference {differences[-1]:.1e}",
                flush=True,
            )
    return dealt, differences


def _strike(
    driver: subprocess.Popen, cluster: Cluster, store: Path, todo: list[str], chance: random.Random
) -> list[str]:
    """Deal faults, each some moments after the run has made progress, until one ends the driver."""
    struck = []
    while todo:
        goal = outputs(store) + chance.randint(10, 40)
        while outputs(store) < goal and driver.poll() is None:
            time.sleep(0.02)
        time.sleep(chance.uniform(0, 0.2))
        if driver.poll() is not None:
            break
        struck.append(kind := todo.pop())
        if kind == "chunk":
            damage(store, chance)
        elif kind == "disk":
            limit_files([driver, *cluster.workers], chance.choice([0, 300, 2000]))
        else:
            victim = {
                "driver": driver,
                "scheduler": cluster.scheduler,
                "worker": chance.choice(cluster.workers),
            }[kind]
            victim.kill()
            victim.wait()
            if kind == "worker":
                cluster.restore(2)
        if kind in ("driver", "scheduler", "disk"):
            break
    return struck


if __name__ == "__main__":
    count, seed = (int(sys.argv[index]) if len(sys.argv) > index else default for index, default in ((1, 100), (2, 1)))
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "bodies.toml").write_text(BODIES)
        chosen = (3, [Path(scratch, "bodies.toml")]) if "bodies" in sys.argv else (7, PLANE)
        kinds, found = campaign(Path(scratch), count, seed, *chosen)
    print(f"{dict(kinds)} in {len(found)} runs; largest difference {max(found):.1e} (target 1e-10)")
    sys.exit(max(found) > 1e-10)
