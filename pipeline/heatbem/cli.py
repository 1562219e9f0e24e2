"""The command line: its arguments, and what becomes of errors and signals."""

import argparse
import contextlib
import functools
import gc
import io
import logging
import os
import shlex
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

from .cluster.allocator import keep_freed_memory
from .errors import HeatbemError, InputError, SweepFailed
from .settings import VERSION


def _count(text: str) -> int:
    """Parse a whole number, which may also be written like 1e5."""
    with contextlib.suppress(ValueError, OverflowError):
        if float(text) == int(float(text)) >= 1:
            return int(float(text))
    raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")


def _add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method (overrides the file)")
    group.add_argument("--solver", help="frequency or space-time (default: the quicker one that takes the problem)")
    group.add_argument("--p-t", type=_count, help="polynomial degree in time")
    group.add_argument("--p-x", type=_count, help="polynomial degree in space")
    group.add_argument("--theta", type=float, help="share of the squared estimator to mark; 1 refines uniformly")
    group.add_argument("--refinement", help="anisotropic, or parabolic as in the paper")
    group.add_argument("--formulation", help="direct or indirect")
    group.add_argument("--h-h2", action=argparse.BooleanOptionalAction, help="also compute the h-h/2 estimator")
    group.add_argument("--digits", type=float, help="accuracy of the integrals and of the compression")


def _add_watch(parser: Any, summary: str) -> None:
    parser.add_argument("--watch", nargs="+", action="extend", metavar="NAME", help=summary)


def _add_stop(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("stop (whichever comes first)")
    group.add_argument("--accuracy", type=float, help="largest error of a temperature, in the problem's unit")
    group.add_argument("--points", metavar="FILE.csv", help="ask for the accuracy only there; columns t,x,y[,z]")
    _add_watch(group, "ask for it in the temperatures and heat flows of these bodies and entries")
    group.add_argument("--tolerance", type=float, help="estimator relative to the solution's change")
    group.add_argument("--max-dofs", type=_count, metavar="N", help="solve on no mesh with more unknowns")
    group.add_argument("--max-steps", type=_count, metavar="N", help="solve steps 0 to N-1")


def _add_where(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where (default: this process, all cores)").add_mutually_exclusive_group()
    group.add_argument("--workers", type=_count, metavar="N", help="start a local cluster")
    group.add_argument("--scheduler", metavar="ADDRESS", help="join a Dask cluster")
    group.add_argument("--scheduler-file", metavar="FILE", help="join the cluster that wrote this file")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="heatbem", description="Adaptive space-time boundary elements for the heat equation."
    )
    top.add_argument("--version", action="version", version=f"heatbem {VERSION}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, of_store: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if of_store:
            sub.add_argument("store", metavar="STORE", help="a folder or an s3:// URL")
        return sub

    run = command("run", "solve a problem, or resume it if the store holds it", of_store=False)
    run.add_argument("problem", metavar="PROBLEM", help="a TOML file or the name of an example")
    run.add_argument("--store", help="a folder or an s3:// URL (default: the problem's name with .zarr)")
    _add_method(run)
    sweep = command("sweep", "solve a problem for each combination of its parameters' values", of_store=False)
    sweep.add_argument("problem", metavar="PROBLEM", help="a TOML file or the name of an example")
    sweep.add_argument("--set", action="append", required=True, metavar="NAME=V1,V2,...", help="for each parameter")
    sweep.add_argument("--out", metavar="DIR", help="default: the problem's name with -sweep")
    _add_method(sweep)
    resume = command("resume", "go on with a run, or extend it to a further limit")
    for sub in (run, resume, sweep):
        _add_stop(sub)

    new = command("new", "write a problem file for a STEP file, a DXF drawing or a mesh", of_store=False)
    new.add_argument("shape", metavar="FILE", help="a .step, .stp, .dxf, .stl or other mesh file")
    new.add_argument("--out", metavar="FILE.toml", help="default: the file's name with .toml")
    new.add_argument(
        "--scale", type=float, help="multiplies its lengths, such as 0.001 if it has no units and is in mm"
    )

    show = command("show", "check a problem, and list and draw its edges or faces", of_store=False)
    show.add_argument("problem", metavar="PROBLEM", help="a TOML file or the name of an example")
    show.add_argument(
        "--out",
        metavar="FILE",
        help="a .png, .svg or .pdf, or an .html page on which to pick faces (default: the problem's name with .png)",
    )

    impedance = command("impedance", "find the thermal impedances of all that has a `power`", of_store=False)
    impedance.add_argument("problem", metavar="PROBLEM", help="a TOML file, the name of an example, or a model's store")
    impedance.add_argument("--store", help="keep the model in this folder or s3:// URL, or resume it there")
    impedance.add_argument("--times", nargs="+", metavar="T", help="default: six decades up to end_time")
    impedance.add_argument("--accuracy", type=float, metavar="SHARE", help="of a source's own (0.01)")
    impedance.add_argument(
        "--points", metavar="FILE.csv", help="further targets; columns t,x,y[,z], whose t is ignored"
    )
    _add_watch(impedance, "further targets: the mean temperatures of these bodies and entries")
    impedance.add_argument("--max-dofs", type=_count, metavar="N", help="solve on no mesh with more unknowns")
    impedance.add_argument("--csv", action="store_true", help="with the columns t,source,target,impedance,error")
    impedance.add_argument("--plot", metavar="FILE", help="draw them with duty cycles, as a .png, .svg or .pdf")
    impedance.add_argument("--spice", metavar="FILE", help="write a SPICE subcircuit")
    impedance.add_argument("--foster", metavar="FILE.csv", help="write the terms of the Foster networks")

    for sub in (run, show, impedance):
        sub.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="give a parameter this value")

    inspect = command("inspect", "show a run's steps, or explain one")
    inspect.add_argument("--step", type=int, metavar="K", help="explain this step, finished or not")
    form = inspect.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="a row for each finished step")
    form.add_argument("--json", action="store_true")

    probe = command("probe", "print temperatures at given times and points")
    probe.add_argument("--points", required=True, metavar="FILE.csv", help="with columns t,x,y[,z]")
    probe.add_argument("--error", action="store_true", help="add each temperature's estimated error")
    probe.add_argument("--flux", action="store_true", help="add the heat flux -k grad U, as qx,qy[,qz]")
    probe.add_argument("--step", type=int, metavar="K", help="default: the last finished one")

    report = command("report", "print heat flows, temperatures and the energy balance")
    report.add_argument("--times", nargs="+", metavar="T", help="default: end_time")
    form = report.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="with the columns t,name,quantity,value")
    form.add_argument("--html", metavar="FILE", help="write one page, with pictures, that works offline")

    plot = command("plot", "draw convergence, mesh, temperature maps and histories")
    plot.add_argument("--out", metavar="DIR", help="default: the store's name with -plots")

    export = command("export", "write a time series for ParaView")
    export.add_argument("--out", required=True, metavar="DIR")
    export.add_argument("--times", nargs="+", metavar="T", help="default: eleven, evenly from 0 to end_time")

    command("prune", "drop the operator blocks of finished steps, and keep all results")

    reproduce = command("reproduce", "run the paper's sixteen series and compare with it", of_store=False)
    reproduce.add_argument("--out", default="reproduction", metavar="DIR", help="default: %(default)s")
    reproduce.add_argument("--max-dofs", type=_count, metavar="N", help="cut every series off here")
    for sub in (run, resume, sweep, impedance, reproduce):
        _add_where(sub)

    examples = command("examples", "list the examples, or print one", of_store=False)
    examples.add_argument("name", nargs="?", metavar="NAME")
    return top


def _resume_command(arguments: argparse.Namespace) -> str | None:
    if arguments.command not in ("run", "resume", "sweep", "reproduce") and not (
        arguments.command == "impedance" and arguments.store
    ):
        return None
    # Until a new store has its root, only the same command can go on.
    if arguments.command == "run" and arguments.store and os.path.exists(os.path.join(arguments.store, "zarr.json")):
        given = [(name, getattr(arguments, name)) for name in ("workers", "scheduler", "scheduler_file")]
        where = [text for name, value in given if value for text in (f"--{name.replace('_', '-')}", str(value))]
        return shlex.join(["heatbem", "resume", arguments.store, *where])
    return shlex.join(["heatbem", *sys.argv[1:]])


def _leave(status: int, message: str = "") -> NoReturn:
    """Exit now, with our workers. Threads in compiled code cannot be stopped, and the store needs no tidying."""
    import psutil

    os.write(2, (message + "\n").encode(sys.stderr.encoding, "backslashreplace") if message else b"")
    children = psutil.Process().children(recursive=True)
    for child in children:
        with contextlib.suppress(psutil.Error):
            if "resource_tracker" not in " ".join(child.cmdline()):  # that one cleans up, and then ends by itself
                child.kill()
    os._exit(status)


def _execute(arguments: argparse.Namespace) -> None:
    from . import commands

    if getattr(arguments, "workers", None):
        from .cluster.forking import prepare_workers

        prepare_workers()
    try:
        getattr(commands, arguments.command)(arguments)
    finally:
        sys.stdout.flush()


@functools.cache
def _warn_once(text: str) -> None:
    logging.getLogger("heatbem").warning("warning: %s", text)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may have letters that the encoding lacks
    arguments = parser().parse_args()
    keep_freed_memory()
    gc.set_threshold(20_000)  # importing makes many objects and no garbage
    # Workers inherit this: their semaphores are cleaned up for them after a kill, which needs no warning.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")

    def how_to_resume() -> str:
        return f"\nresume with: {command}" if (command := _resume_command(arguments)) else ""

    def interrupted(*_: Any) -> None:
        _leave(130, "\nheatbem: interrupted" + how_to_resume())

    for name in (signal.SIGINT, signal.SIGTERM):
        signal.signal(name, interrupted)
    log = logging.getLogger("heatbem")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.showwarning = lambda message, *_, **__: _warn_once(str(message))

    try:
        # Python handles a signal in the main thread alone, and not while that is in compiled code. So it only waits.
        with ThreadPoolExecutor(1, "heatbem-command") as pool:
            pool.submit(_execute, arguments).result()
        gc.freeze()  # or the interpreter's exit spends a third of a second on searching the libraries for garbage
    except InputError as error:
        _leave(2, f"heatbem: {error}")
    except SweepFailed as error:
        _leave(1, f"heatbem: {error}")
    except HeatbemError as error:
        _leave(1, f"heatbem: {error}" + how_to_resume())
    except MemoryError:
        _leave(1, "heatbem: out of memory; the finished steps are kept" + how_to_resume())
    except BrokenPipeError:
        _leave(1)
    except OSError as error:
        _leave(1, f"heatbem: {error}")
