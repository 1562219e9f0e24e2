"""The command line, the tutorial, and the package as it is installed."""

import csv
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import psutil
import pytest

from heatbem import Problem, open_run, solve
from heatbem.examples import example_text, examples
from heatbem.model.record import record
from heatbem.session import checked_model
from parts import ball, saved
from support import command, slab, wait_for

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    done = command("run", "flux-square", "--max-steps", 10, cwd=folder)
    assert "step  5" in done.stderr and "stopped by max_steps" in done.stdout
    return folder / "flux-square.zarr"


def test_inspect_compiles_and_writes_nothing(store, tmp_path):
    before = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    rows = list(csv.DictReader(command("inspect", store, "--csv", env=cold).stdout.splitlines()))
    assert ",".join(rows[0]) == "step,elements,dofs,eta,oscillation,h_h2,l2_error,seconds"
    assert (rows[0]["dofs"], rows[0]["h_h2"], float(rows[5]["eta"])) == (
        "48",
        "",
        open_run(store).steps[5]["eta"],
    )
    assert len(json.loads(command("inspect", store, "--json", env=cold).stdout)["steps"]) == 10
    assert "largest indicators" in command("inspect", store, "--step", 2, env=cold).stdout
    assert "reproduce" in command("--help", env=cold).stdout
    assert not list(tmp_path.iterdir())
    assert before == {path: path.stat().st_mtime_ns for path in store.rglob("*")}


def test_inspect_joins_many_parts_that_are_alike(tmp_path):
    parts = os.environ | {"DASK_HEATBEM__PARTS": "16"}
    (tmp_path / "p.toml").write_text(
        example_text("flux-square").split("[method]")[0] + "[method]\nh_x = 0.0625\nh_t = 0.0078125"
    )
    flags = "--refinement", "parabolic", "--p-t", 1, "--p-x", 1, "--max-steps", 1
    command("run", "p.toml", *flags, env=parts, cwd=tmp_path)
    shutil.rmtree(tmp_path / "p.zarr/steps/000/rhs/001")
    rows = [line.split() for line in command("inspect", tmp_path / "p.zarr", "--step", 0).stdout.splitlines()]
    rows = {row[0]: row[1:] for row in rows if row and row[0].startswith("rhs/")}
    assert {name: row[0] for name, row in rows.items()} == {
        "rhs/000": "done",
        "rhs/001": "missing",
        "rhs/002-015": "done",
    }
    every = [own for own in open_run(tmp_path / "p.zarr").explain(0)["outputs"] if own["name"].startswith("rhs/")]
    assert len(every) == 16 and int(rows["rhs/002-015"][1]) == sum(own["bytes"] for own in every[2:])


def test_probe(store, tmp_path):
    (tmp_path / "p.csv").write_text("t,x,y\n0.5,0.3,0\n0.5,2,0\n")
    done = command("probe", store, "--points", tmp_path / "p.csv")
    inside, outside = csv.DictReader(done.stdout.splitlines())
    assert float(inside["temperature"]) == pytest.approx(slab(0.5, 0.3) + slab(0.5, 0), rel=3e-3)
    assert outside["temperature"] == "nan" and "warning" in done.stderr


def test_export(store, tmp_path):
    command("export", store, "--out", tmp_path, "--times", 0, 0.5)
    entry = ElementTree.parse(tmp_path / "temperature.pvd").findall("Collection/DataSet")[1]
    mesh = meshio.read(tmp_path / entry.get("file"))
    corners = mesh.points[mesh.cells_dict["triangle"], :2]
    assert float(entry.get("timestep")) == 0.5
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 2 == pytest.approx(1)
    assert mesh.point_data["temperature"] == pytest.approx(slab(0.5, mesh.points[:, :2]).sum(axis=1), rel=3e-3)


def test_pictures_and_export_in_three_dimensions(tmp_path):
    run = solve("bracket", max_steps=1, p_x=1)
    assert [path.name for path in run.plot(tmp_path)] == [
        "convergence.png",
        "mesh.png",
        "temperature.png",
        "histories.png",
    ]
    mesh = meshio.read(run.export(tmp_path, [30]).with_name("temperature_000.vtu"))
    corners = mesh.points[mesh.cells_dict["tetra"]]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    assert volumes.sum() == pytest.approx(700 * 20e-9, rel=1e-2)
    rise = mesh.point_data["temperature"][mesh.cells_dict["tetra"]].mean(axis=1) - 20
    assert 7850 * 470 * volumes @ rise == pytest.approx(5e4 * 0.04 * 0.02 * 30, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "flux-sqare"], "did you mean 'flux-square'"),
        (["run", "flux-square", "--theta", 2], "theta"),
        (["run", "flux-square", "--p-x", 1, "--store", "STORE"], "method.p_x (3 in the store, 1 now)"),
        (["resume", "nothing"], "no heatbem store"),
        (["inspect", "STORE", "--step", 19], "no step 19"),
        (["export", "STORE", "--out", "e", "--times", 7], "between 0 and end_time"),
    ],
)
def test_bad_input_exits_with_2(store, tmp_path, arguments, words):
    assert words in command(*(store if word == "STORE" else word for word in arguments), status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flag", ["--scheduler", "--scheduler-file"])
def test_tls_without_certificates_is_refused_with_their_settings(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tls://127.0.0.1:{server.getsockname()[1]}"
        (tmp_path / "cluster.json").write_text(json.dumps({"address": address}))
        target = address if flag == "--scheduler" else "cluster.json"
        said = command("run", "flux-square", flag, target, status=2, cwd=tmp_path).stderr
    assert "distributed.comm.tls.ca-file" in said


def test_names_are_written_whatever_the_encoding_of_the_output(tmp_path):
    text = example_text("flux-square").replace("[[boundary]]", '[[boundary]]\nname = "Kühler 水"')
    (tmp_path / "水.toml").write_text(text, encoding="utf-8")
    western = {"cwd": tmp_path, "env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "encoding": "cp1252"}
    assert r"\u6c34.zarr" in command("run", "水.toml", "--max-steps", 1, **western).stdout
    for arguments in (["report", "水.zarr"], ["report", "水.zarr", "--csv"], ["show", "水.toml"]):
        assert r"Kühler \u6c34" in command(*arguments, **western).stdout
    assert r"ü\u6c34" in command("inspect", "ü水", status=2, **western).stderr


def test_a_signal_ends_a_command_that_is_in_compiled_code():
    """The command stands for a long kernel: its loop never returns to the interpreter."""
    script = (
        "import numba; from heatbem import cli, commands\n"
        "@numba.njit('int64(int64)', nogil=True)\n"
        "def endless(n):\n"
        "    print('begun')\n"
        "    while n: n = 3 * n % 7\n"
        "    return n\n"
        "commands.report = lambda _: endless(1)\n"
        "cli.main()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-uc", script, "report", "any.zarr"], **pipes) as process:
        try:
            assert process.stdout.readline() == "begun\n"
            spent = psutil.Process(process.pid).cpu_times
            begun = spent().user
            wait_for(lambda: spent().user > begun + 0.1)  # printing would still let Python handle the signal
            process.send_signal(signal.SIGTERM)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and "interrupted" in said


def test_a_part_with_a_stand_in_is_drawn(tmp_path):
    file = saved(tmp_path / "part.stl", ball(1000))
    problem = Problem("steady", {"mesh": str(file)}, boundary={"convection": 1, "ambient": "z"})
    run = solve(problem, accuracy=0.1, max_steps=1)
    assert run.arrays()["facet"].max() > len(run.arrays()["facet"])  # these are the file's numbers, not the stand-in's
    assert [path.name for path in run.plot(tmp_path)] == ["convergence.png", "mesh.png", "temperature.png"]


def test_every_printed_example_is_a_valid_problem(tmp_path):
    assert all(name in command("examples").stdout for name in ["kernel-square", "fichera"])
    for name in examples():
        (tmp_path / "copy.toml").write_text(example_text(name))
        copy, shipped = (record(checked_model(Problem.from_file(file)))[0] for file in (tmp_path / "copy.toml", name))
        assert copy == shipped


@pytest.mark.parametrize(
    "page", [pytest.param("docs/tutorial.md", marks=pytest.mark.slow), "docs/python.md", "docs/thermal-bridge.md"]
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, blocks = {}, re.findall(r"```(\w+)(?: (\S+))?\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert any(language == "python" for language, _, _ in blocks)
    for language, file, code in blocks:
        if file:
            Path(file).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in code.splitlines():
                command(*shlex.split(line, comments=True)[1:])


@pytest.mark.parametrize("source", [pytest.param("wheel", marks=pytest.mark.slow), "git"])
def test_it_runs_when_installed_outside_the_checkout(source, tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    subprocess.run([*pip, "install", "--no-deps", "--target", tmp_path / "site", package], check=True)
    installed = {
        "cwd": tmp_path,
        "env": os.environ
        | {"PYTHONPATH": str(tmp_path / "site"), "DASK_HEATBEM__KEEP_BLOCKS": "False", "NUMBA_OPT": "0"},
    }
    script = (
        "import heatbem, dask; print(heatbem.__file__, dask.config.get('heatbem.keep-blocks'),"
        "dask.config.get('heatbem.worker-timeout'))"
    )
    seen = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, **installed
    ).stdout
    assert seen.split() == [str(tmp_path / "site/heatbem/__init__.py"), "False", "60s"]
    if source == "wheel":  # a new location compiles anew, which once is enough
        done = command("run", "kernel-square", "--max-steps", 1, **installed)
        assert "compiling" in done.stderr and "3.941e-01" in done.stdout
    else:
        assert "kernel-square" in command("examples", **installed).stdout
