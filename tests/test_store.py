"""Stores: their format, resuming, and damage."""

import json
import os
import re
import shutil
import zipfile
from collections import Counter
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray
import zarr
from dask.callbacks import Callback

from faults import difference
from heatbem import InputError, Problem, RunError, open_run, solve, step_graph
from heatbem.cluster.executors import InProcess
from heatbem.spacetime import estimates
from heatbem.store.lock import hold
from heatbem.store.zarrstore import Store
from heatbem_kernels.numerics import simplices
from heatbem_kernels.solvers import preconditioners
from parts import ball
from support import SQUARE, UNIT_FLUX, slab

FORMAT_1_DOFS = [16, 55, 98, 137, 307]  # from the release that wrote the fixture
PASSING = re.compile("read_|_(outline|cluster|up|export|catalogue|down)$")  # the tasks that store nothing
OPTIONS = {"p_x": 1, "h_h2": True, "max_steps": 3}


class Executed(Callback):
    """Counts tasks by kind."""

    def __enter__(self):
        self.kinds = Counter()
        return super().__enter__()

    def _pretask(self, key, graph, state):
        if isinstance(key, tuple):
            self.kinds[key[0].split("-")[0]] += 1


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return solve("kernel-square", tmp_path_factory.mktemp("reference"), **OPTIONS)


@pytest.fixture
def store(reference, tmp_path):
    return Path(shutil.copytree(reference.store, tmp_path / "store"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.parent.name != "driver"}


@pytest.mark.filterwarnings("error")
def test_it_opens_in_plain_zarr_and_xarray(store):
    root = zarr.open_group(store, mode="r")
    assert root.attrs["format_version"] == 8
    assert {"mesh", "blocks", "rhs", "solution", "indicators", "marked", "h_h2"} <= dict(
        root["steps/002"].members()
    ).keys()
    tree = xarray.open_datatree(store, engine="zarr", consolidated=False)
    assert tree["steps/002/solution"].temperature.dims == ("element", "time_node", "space_node")
    assert np.linalg.norm(tree["steps/002/indicators"].eta) == pytest.approx(open_run(store).steps[2]["eta"])


def test_a_finished_run_computes_and_changes_nothing(store):
    open_run(store).resume(max_dofs=40)
    before = contents(store)
    with Executed() as executed:
        open_run(store).resume()
    assert not executed.kinds
    assert contents(store) == before


def test_an_interrupted_step_keeps_its_finished_tasks(reference, tmp_path, monkeypatch):
    def fail(*_):
        raise KeyboardInterrupt

    solve("kernel-square", tmp_path, **OPTIONS | {"max_steps": 2})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(estimates, "marks", fail)
        solve("kernel-square", tmp_path, **OPTIONS)
    assert not open_run(tmp_path).explain(2)["finished"]
    with Executed() as executed:
        run = open_run(tmp_path).resume()
    assert {kind for kind in executed.kinds if not kind.startswith("h_h2")} == {"mark"}
    assert difference(run, reference) == 0


@pytest.mark.parametrize(
    ("path", "task"),
    [
        ("001/blocks/000/values", "assemble_block"),
        ("000/solution/density", "solve"),
        ("002/mesh/corners", "refine"),
        ("001/marked/element", "mark"),
    ],
)
@pytest.mark.parametrize("how", ["lose", "cut", "flip", "metadata"])
def test_damage_is_noticed_and_only_that_is_recomputed(reference, store, path, task, how):
    chunk = next(file for file in (store / "steps" / path / "c").rglob("*") if file.is_file())
    chunk = store / "steps" / path / "zarr.json" if how == "metadata" else chunk
    content = chunk.read_bytes()
    chunk.unlink()
    if how != "lose":
        chunk.write_bytes(content[:-3] if how == "cut" else bytes([content[0] ^ 4]) + content[1:])
    if task != "assemble_block":
        with pytest.raises(RunError, match=path):
            open_run(store).arrays(int(path[:3]))
    with Executed() as executed:
        run = open_run(store).resume()
    assert {kind: count for kind, count in executed.kinds.items() if not PASSING.search(kind)} == {task: 1}
    assert difference(run, reference) == 0


def test_a_task_that_dask_repeats_leaves_its_output_alone(reference, tmp_path, monkeypatch):
    """Dask repeats a task whose worker is lost before the result has left it."""

    def twice(executor, job, graph):
        compute(executor, job, graph)
        written, result = contents(tmp_path), compute(executor, job, graph)
        assert contents(tmp_path) == written
        return result

    compute = InProcess.compute
    monkeypatch.setattr(InProcess, "compute", twice)
    assert difference(solve("kernel-square", tmp_path, **OPTIONS), reference) == 0


def test_an_altered_figure_is_never_shown(reference, store):
    file = store / "steps/001/zarr.json"
    file.write_text(file.read_text().replace('"dofs": 2', '"dofs": 3'))
    with pytest.raises(RunError, match="steps/001"):
        print(open_run(store).steps)
    assert difference(open_run(store).resume(), reference) == 0


def test_damage_to_the_problem_is_reported_and_mended_from_its_file(reference, store):
    (store / "problem/vertices/c/0/0").unlink()
    with pytest.raises(RunError, match="problem/vertices"):
        open_run(store).resume()
    assert difference(solve("kernel-square", store, **OPTIONS).resume(), reference) == 0


def test_dropped_blocks_stay_dropped(reference, store):
    assert open_run(store).prune() > 10_000
    with dask.config.set({"heatbem.keep-blocks": False}), Executed() as executed:
        run = open_run(store).resume(max_steps=4)
    assert executed.kinds["assemble_block"] == 1
    assert not list(store.rglob("blocks"))
    assert run.probe(0.5, [0.5, 0.5], step=2) == reference.probe(0.5, [0.5, 0.5])


@pytest.mark.parametrize("limit", ["memory-limit", "disk-limit"])
def test_a_step_that_cannot_fit_is_not_begun(store, limit):
    with (
        dask.config.set({f"heatbem.{limit}": "100kB"}),
        pytest.raises(RunError, match=r"step 3 .* needs about [\d.]+ MB"),
    ):
        open_run(store).resume(max_steps=4)
    assert len(open_run(store).steps) == 3
    assert len(open_run(store).resume().steps) == 4


def test_a_failed_solve_says_so_and_keeps_the_finished_steps(store, monkeypatch):
    monkeypatch.setattr(preconditioners, "inverse_mass", lambda mass: lambda residual: 0 * residual)
    with pytest.raises(RunError, match="solve of steps/003 failed: GMRES stopped"):
        open_run(store).resume(max_steps=4)
    assert len(open_run(store).steps) == 3


def test_foreign_folders_and_newer_formats_are_left_alone(store, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/thesis.txt").write_text("mine")
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 9
    (store / "zarr.json").write_text(json.dumps(metadata))
    before = contents(tmp_path)
    for place, words in (
        ("notes", "not a heatbem store"),
        ("notes/thesis.txt", "not a heatbem store"),
        ("store", "newer"),
    ):
        with pytest.raises(InputError, match=words):
            solve("kernel-square", tmp_path / place, **OPTIONS)
    assert contents(tmp_path) == before and not (tmp_path / "notes/driver").exists()


def test_a_second_driver_is_told_who_holds_the_store(store):
    with hold(Store.at(store)):
        with pytest.raises(InputError, match=r"in use by another driver: .* pid \d+"):
            open_run(store).resume()
        assert len(open_run(store).steps) == 3


def test_a_changed_problem_is_named(tmp_path):
    def run(table="0,1\n1,1", corner=1, slope=2.0, **options):
        (tmp_path / "q.csv").write_text(table)
        (tmp_path / "m.obj").write_text(f"v 0 0 0\nv 1 0 0\nv 0 {corner} 0\nf 1 2 3\n")
        boundary = [
            {"on": 0, "heat_flux": {"table": tmp_path / "q.csv"}},
            {"on": 1, "heat_flux": lambda t, x, y: slope * t},
        ]
        return solve(
            Problem(1, {"mesh": tmp_path / "m.obj"}, boundary=boundary),
            tmp_path / "store",
            max_steps=1,
            **options,
        )

    first = run()
    assert run(table="t;q\n0,0;1,0\n1;1").steps == first.steps
    for change, words in (
        ({"table": "0,1\n1,2"}, "table"),
        ({"corner": 2}, "geometry"),
        ({"slope": 2.01}, "callable"),
        ({"p_x": 1}, "p_x"),
    ):
        with pytest.raises(InputError, match=f"another problem.*{words}"):
            run(**change)
    with pytest.raises(InputError, match="holds no code"):
        open_run(tmp_path / "store").resume(max_steps=2)
    assert open_run(tmp_path / "store").probe(1, [0.2, 0.2]) == first.probe(1, [0.2, 0.2])


def test_the_graph_of_a_step_is_the_one_that_runs(tmp_path):
    method = {"p_x": 1, "h_x": 0.05, "h_t": 0.02, "h_h2": True, "refinement": "parabolic"}
    problem = Problem(1, SQUARE, boundary=UNIT_FLUX, method=method, stop={"max_steps": 1})
    graph = step_graph(problem, tmp_path / "store")
    kinds = Counter(key[0].split("-")[0] for key in graph.dask if isinstance(key, tuple))
    assert not (tmp_path / "store").exists()
    with Executed() as executed:
        parts = solve(problem, tmp_path / "store").explain(0)["mesh"]["parts"]
    assert executed.kinds == kinds and parts > 1
    for kind in (
        "project_flux",
        "assemble_block",
        "rhs_up",
        "rhs_down",
        "right_hand_side",
        "residual_down",
        "estimate",
    ):
        assert kinds[kind] == parts
    assert kinds["h_h2_assemble_block"] >= parts and kinds["solve"] == kinds["h_h2_solve"] == 1


def test_a_store_of_format_1_opens_resumes_and_probes(tmp_path):
    """The fixture is `heatbem run flux-square --p-x 1 --h-h2 --max-steps 3`, cut off before its last solve."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-1.zip").extractall(tmp_path)
    run = open_run(tmp_path)
    assert [step["dofs"] for step in run.steps] == [16, 55]
    assert run.steps[0]["h_h2"] == pytest.approx(0.1080253, rel=1e-4)
    assert run.probe(1, [0.3, 0.4]) == pytest.approx(slab(1, 0.3) + slab(1, 0.4), rel=2e-2)
    assert {row["quantity"]: row["value"] for row in run.report()}["stored_heat"] == pytest.approx(4, rel=2e-2)
    assert len(run.resume(max_steps=5).steps) == 5
    assert run.probe(1, [0.3, 0.4]) == pytest.approx(slab(1, 0.3) + slab(1, 0.4), rel=5e-3)
    assert [step["dofs"] for step in run.steps] == FORMAT_1_DOFS
    assert zarr.open_group(tmp_path, mode="r").attrs["format_version"] == 1


def test_a_store_of_format_1_goes_on_as_it_began(tmp_path):
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-1.zip").extractall(tmp_path)
    method, exact = {"p_t": 1, "p_x": 1, "h_x": 0.5, "h_t": 0.5, "h_h2": True}, slab(1, 0.3) + slab(1, 0)
    assert abs(open_run(tmp_path).probe(1, [0.3, 0]) - exact) < open_run(tmp_path).error(1, [0.3, 0])
    run = solve(Problem(1, SQUARE, boundary=UNIT_FLUX, method=method), tmp_path, max_steps=3)  # names no refinement
    assert [step["dofs"] for step in run.steps] == FORMAT_1_DOFS[:3]
    assert run.resume(accuracy=0.02, points=[[1, 0.3, 0]]).stopped == "tolerance"
    assert abs(run.probe(1, [0.3, 0]) - exact) < 0.02
    arrays = run.arrays()
    assert np.diff(arrays["time"])[:, 0] == pytest.approx(
        2 * (np.diff(arrays["corners"], axis=1) ** 2).sum(axis=(1, 2))
    )


def test_a_store_of_format_2_opens_resumes_and_probes(tmp_path):
    """The fixture is the unit square under `t < 0.3`, to 0.05 at two points, pruned and cut off in its last step."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-2.zip").extractall(tmp_path)
    run, place = open_run(tmp_path), np.array([0.3, 0.0])
    exact = (slab(0.31, place) - slab(0.01, place)).sum()
    assert (len(run.steps), run.stopped) == (1, None)
    assert abs(run.probe(0.31, place) - exact) < run.error(0.31, place)
    assert run.resume().stopped == "tolerance"
    assert abs(run.probe(0.31, place) - exact) < 0.05
    assert abs(run.resume(accuracy=1e-3).probe(0.31, place) - exact) < 1e-3


def test_a_store_with_a_stand_in_opens_resumes_and_probes(tmp_path):
    """The fixture is a steady ball of 400 triangles with a source of 6, held at 0, after one step."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-3-stand-in.zip").extractall(tmp_path)
    run, exact = open_run(tmp_path), (simplices.cone_volumes(ball(400)).sum() * 3 / 4 / np.pi) ** (2 / 3)
    assert abs(run.probe(None, [0, 0, 0]) - exact) < run.error(None, [0, 0, 0]) < 0.05
    assert abs(run.resume(max_steps=2).probe(None, [0, 0, 0]) - exact) < run.error(None, [0, 0, 0])


def test_a_store_of_format_3_opens_resumes_and_probes(tmp_path):
    """The fixture is a steady tube of radii 1 and 2, at 1 inside and with h = 1 to 0 outside, after one step."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-3.zip").extractall(tmp_path)
    run, exact = open_run(tmp_path), 1 - np.log(1.5) / (np.log(2) + 0.5)
    assert (len(run.steps), run.stopped) == (1, "max_steps")
    assert abs(run.probe(None, [0, 1.5]) - exact) < run.error(None, [0, 1.5]) < 0.05
    assert abs(run.resume(accuracy=1e-3).probe(None, [0, 1.5]) - exact) < 1e-3


def test_an_assembly_of_format_3_opens_resumes_and_probes(tmp_path):
    """The fixture is two steady unit squares in a row, with a conductance of 2 between them, after one step.

    The left has a source of 1, and the right has k = 4 and ends at the temperature 0.
    """
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-3-bodies.zip").extractall(tmp_path)
    for run in (open_run(tmp_path), open_run(tmp_path).resume(max_steps=2)):
        assert run.probe(None, [[0, 0.3], [1.5, 0.3]]) == pytest.approx([1.25, 0.125], abs=1e-3)


def test_a_store_of_format_5_opens_with_its_check(tmp_path):
    """The fixture is a steady tube of radii 1/2 and 1, with a flux of 20 inside and at 20 outside, to 0.1."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-5.zip").extractall(tmp_path)
    run, exact = open_run(tmp_path), 20 + 10 * np.log(2)
    assert run.stopped == "tolerance" and 0 < run.steps[-1]["check"] < run.steps[-1]["error"] and not run.warnings
    assert abs(run.probe(None, [0.5, 0]) - exact) < run.error(None, [0.5, 0]) < 0.1
    assert abs(run.resume(accuracy=0.01).probe(None, [0.5, 0]) - exact) < 0.01


def test_a_store_of_format_7_goes_on_with_its_powers(tmp_path):
    """The fixture is a steady cylinder of radius and height one, with k = (9, 2), held at 0 at its foot.

    Its power is 6 π + π times its mean temperature, and it has had two steps.
    """
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-7.zip").extractall(tmp_path)
    run = open_run(tmp_path)
    assert abs(run.probe(None, [0.5, 1]) - 1.8) < run.error(None, [0.5, 1])
    assert abs(run.resume(max_steps=20).probe(None, [0.5, 1]) - 1.8) < 1e-3


@pytest.mark.parametrize("name", ["format-3-parts", "format-4"])
@pytest.mark.parametrize("lost", ["rhs/001", "mesh", "estimates/000"])
def test_a_store_in_parts_opens_and_is_mended(tmp_path, name, lost):
    """The fixtures are the unit square under unit flux, after one step in four parts, and pruned.

    In format 3 it is two bodies in contact, which the parts do not follow. In format 4 they are cut in time.
    """
    zipfile.ZipFile(Path(__file__).parent / f"fixtures/{name}.zip").extractall(tmp_path)
    before = open_run(tmp_path).arrays()
    assert open_run(tmp_path).probe(1, [0.3, 0.4]) == pytest.approx(slab(1, 0.3) + slab(1, 0.4), rel=5e-3)
    for group in (lost, "solution", "indicators"):
        shutil.rmtree(tmp_path / "steps/000" / group)
    after = open_run(tmp_path).resume().arrays()
    assert after["temperature"] == pytest.approx(before["temperature"], abs=1e-3)
    assert after["eta"] == pytest.approx(before["eta"], abs=0.02 * before["eta"].max())


def test_a_step_is_mended_under_the_goal_that_it_had(tmp_path):
    problem = Problem(1, SQUARE, boundary={"on": [0], "heat_flux": "t < 0.3"})
    solve(problem, tmp_path / "a", accuracy=0.01, points=[[0.31, 0, 0]])
    first = open_run(tmp_path / "a").resume(accuracy=0.01, points=[[0.001, 0.5, 0]]).resume(accuracy=1e-3)
    mended = Path(shutil.copytree(first.store, tmp_path / "b"))
    for group in [*mended.glob("steps/*/marked"), *mended.glob("steps/*/mesh"), *mended.glob("steps/*/indicators")]:
        shutil.rmtree(group)
    assert len(open_run(mended)._results.root["goals"]) > 1
    assert difference(open_run(mended).resume(), first) == 0


def test_a_lack_of_memory_is_not_damage_but_an_enormous_shape_is(store, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    before = contents(store)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(zarr.Array, "__getitem__", exhausted)
        open_run(store).resume()
    assert contents(store) == before
    file = store / "steps/002/solution/density/zarr.json"
    file.write_text(file.read_text().replace('"shape": [', '"shape": [999999999999'))
    with pytest.raises(RunError, match="density is damaged"):
        open_run(store).arrays()


def test_what_cannot_be_recomputed_is_on_the_disk_before_it_replaces_the_old(store, monkeypatch):
    synced, replaced, fsync, replace = set(), {}, os.fsync, Path.replace

    def replacing(partial, target):
        replaced[target] = partial.stat().st_ino in synced
        return replace(partial, target)

    monkeypatch.setattr(os, "fsync", lambda file: (synced.add(os.fstat(file).st_ino), fsync(file)))
    monkeypatch.setattr(Path, "replace", replacing)
    open_run(store).resume(max_steps=4)
    assert replaced[store / "zarr.json"] and store.stat().st_ino in synced


def test_it_resumes_wherever_its_files_have_gone(tmp_path, monkeypatch):
    def forbidden(file):
        if file.suffix == ".toml":
            raise PermissionError(13, "Permission denied")
        return read(file)

    (project := tmp_path / "project").mkdir()
    (project / "p.toml").write_text(
        "end_time = 1\n[geometry]\npolygon = [[0, 0], [1, 0], [0, 1]]\n[[boundary]]\nheat_flux = 1"
    )
    solve(project / "p.toml", project / "store", max_steps=1)
    project.symlink_to(project.rename(tmp_path / "moved"))
    assert len(open_run(project / "store").resume(max_steps=2).steps) == 2
    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", forbidden)
    assert len(open_run(project / "store").resume(max_steps=3).steps) == 3
