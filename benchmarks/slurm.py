"""Run the SLURM script of docs/cluster.md against a real SLURM of one node: python benchmarks/slurm.py

It needs root, `dask-jobqueue`, and Debian's `slurm-wlm`, `munge` and `iproute2`. Everything runs in a network namespace
of its own that has only loopback, since SLURM's daemons listen on all interfaces.

One of the two jobs is cancelled in the middle, which the run must outlast. Then the other job and the script end, as at
a time limit. The same script must resume, and end with the digits of an unbroken run.
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import heatbem
from faults import difference
from heatbem.examples import example_text

STEPS = 6
CONFIGURATION = """
ClusterName=heatbem
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MpiDefault=none
KillWait=1
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def documented_script(folder):
    """Return the script as the docs have it, with this machine's sizes, interface and paths."""
    page = (Path(__file__).parents[1] / "docs/cluster.md").read_text()
    (script,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    for theirs, ours in (("ib0", "lo"), ("=8,", "=1,"), ("32GB", "4GB"), ("/scratch", str(folder))):
        assert theirs in script
        script = script.replace(theirs, ours)
    return script


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.1)


def said(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


@contextmanager
def running(folder, *command):
    with (folder / f"{Path(command[0]).name}.log").open("a") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def slurm_in(folder):
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=socket.gethostname().split(".")[0], folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    subprocess.run(["mungekey", "--create", f"--keyfile={folder}/munge.key"], check=True)
    files = [f"--{name}={folder}/munge.{name}" for name in ("socket", "pid-file", "seed-file")]
    with ExitStack() as daemons:
        daemons.enter_context(running(folder, "munged", "--foreground", "--force", "--key-file=munge.key", *files))
        wait_for((folder / "munge.socket").exists)
        daemons.enter_context(running(folder, "slurmctld", "-D"))
        daemons.enter_context(running(folder, "slurmd", "-D"))
        wait_for(lambda: said("sinfo", "-h", "-o", "%T") == ["idle"])
        try:
            yield
        finally:
            cancel(*jobs())


def jobs():
    return said("squeue", "-h", "-o", "%i")


def cancel(*numbers):
    said("scancel", *numbers)
    wait_for(lambda: not set(numbers) & set(jobs()))


def main(folder):
    store, problem = folder / "part.zarr", re.sub(r"(?s)\[stop\].*", "", example_text("steel-plate"))
    (folder / "part.toml").write_text(f"{problem}[stop]\naccuracy = 0.001\nmax_steps = {STEPS}\n")
    (folder / "script.py").write_text(documented_script(folder))
    with slurm_in(folder):
        with running(folder, sys.executable, "script.py") as script:
            wait_for((store / "steps/002/blocks").exists)
            assert said("squeue", "-h", "-o", "%T") == ["RUNNING"] * 2
            cancel(jobs()[0])
            step = len(heatbem.open_run(store).steps)
            print(f"one job was cancelled in step {step}", flush=True)
            wait_for((store / f"steps/{step + 1:03d}/blocks").exists)
            script.kill()
            cancel(*jobs())
        assert (step := len(heatbem.open_run(store).steps)) < STEPS
        print(f"the other job and the script ended in step {step}", flush=True)
        subprocess.run([sys.executable, "script.py"], cwd=folder, check=True, timeout=600)
    found = difference(heatbem.open_run(store), heatbem.solve(folder / "part.toml"))
    print(f"the resumed run differs from an unbroken one by {found:.1e} (target 1e-10)")
    return found <= 1e-10


if __name__ == "__main__":
    if sys.argv[1:] != ["--isolated"]:
        os.execvp("unshare", ["unshare", "--net", sys.executable, __file__, "--isolated"])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # SLURM resolves names with AI_ADDRCONFIG, for which 127.0.0.1 alone does not count as having IPv4.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            sys.exit(not main(Path(scratch)))
        except Exception:
            print(*(f"{log.name}:\n{log.read_text()[-2000:]}" for log in Path(scratch).glob("*.log")), sep="\n")
            raise
