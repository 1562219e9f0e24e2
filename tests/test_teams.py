"""A mesh in pieces gives what the whole one does."""

from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import dask
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from heatbem import Problem, RunError, open_run, solve
from heatbem.engine import division, meshing, post, solving
from heatbem.engine.job import Job
from heatbem.engine.teams import _homes
from heatbem.engine.writing import save_together
from heatbem.problem.first_mesh import first_mesh
from heatbem.problem.model import Model
from heatbem.store import encoding
from heatbem.store.zarrstore import Store
from heatbem_kernels import solver, team
from heatbem_kernels.fast import supply
from heatbem_kernels.space import Jumps, Shapes, continuous_space
from heatbem_kernels.team import ALONE, Cores, in_one_process
from support import LSHAPE, SKEW, box, graded, in_pieces, rectangle, stretched
from test_meshes import random_mesh

seeds = st.integers(0, 10**6)
LAYERS = [
    rectangle(0, 0, 1, 1) | {"name": "a", "heat_source": 1},
    rectangle(1, 0, 1.03, 1) | {"name": "b", "conductivity": 50},
    rectangle(1.03, 0, 2, 1) | {"name": "c", "initial": "y"},
]
PROBLEMS = {
    "continuous in time": Problem(
        1, LSHAPE, initial="x * y", boundary={"heat_flux": "t * x"},
        method={"refinement": "parabolic", "h_h2": True, "p_x": 2}
    ),
    "jumps in time": Problem(1, SKEW, initial="x", boundary={"heat_flux": "(t < 0.3) * y"}),
    "radiation": Problem(
        1, SKEW, initial=300, temperature_unit="K",
        boundary=[{"on": 0, "temperature": "300 + 900 * t * x"}, {"on": 2, "emissivity": 0.5, "ambient": 1000}],
    ),
    "far temperature": Problem("steady", SKEW | {"exterior": True}, boundary={"temperature": "3 + x * y"}),
    "contacts": Problem(
        1, body=LAYERS, contact=[{"between": ["b", "c"], "conductance": 300}], method={"p_t": 1, "p_x": 1},
        boundary={"where": "x == 2", "convection": 3, "ambient": 0},
    ),
    "steady bodies": Problem(
        "steady", body=[box() | {"heat_source": 1}, box((1, 0, 0), (2, 1, 0.5))], method={"p_x": 1},
        boundary={"where": "x == 2", "temperature": 0},
    ),
    "one equation": Problem(
        0.2, box(), initial=1, boundary={"convection": "1 + x", "ambient": 0}, method={"p_t": 1, "p_x": 1}
    ),
}  # fmt: skip


@pytest.fixture
def spread(monkeypatch):
    """However small a step is, it is cut in space and in time, and no member has a whole vector."""
    for module, name, value in (
        (division, "_LEAST_WORK", 50), (division, "_COLUMNS", {2: 16, 3: 32}), (division, "_INTERVALS", 2),
        (solving, "MOST_UNKNOWNS", 0), (meshing, "_COUNTED_ALONE", 0), (encoding, "_CHUNK_BYTES", 3000),
    ):  # fmt: skip
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_team_solves_as_one_member_does(name, spread):
    def solved(parts):
        with dask.config.set({"heatbem.parts": parts}):
            return solve(PROBLEMS[name], theta=1, max_steps=2, digits=5)

    alone, many = solved(1), solved(6)
    assert alone.explain(1)["mesh"]["parts"] == 1 and many.explain(1)["mesh"]["parts"] >= 4
    ours, theirs = many.arrays(), alone.arrays()
    assert all(np.array_equal(ours[name], theirs[name]) for name in ("time", "corners", "facet"))
    assert abs(ours["density"] - theirs["density"]).max() < 1e-3 * np.ptp(theirs["density"])  # a solve's gain
    assert ours["eta"] == pytest.approx(theirs["eta"], abs=0.02 * theirs["eta"].max())
    for ours, theirs in zip(many.steps, alone.steps, strict=True):
        assert ours["dofs"] == theirs["dofs"] and abs(ours["iterations"] - theirs["iterations"]) <= 2
        assert (ours["h_h2"] or 0) == pytest.approx(theirs["h_h2"] or 0, rel=1e-3)


@given(st.sampled_from([2, 3]), seeds, st.sampled_from([graded, stretched]), st.sampled_from([Jumps.NONE, Jumps.ALL]))
def test_the_pieces_of_a_space_are_the_space(dim, seed, refine, jumps):
    mesh, shapes, random = random_mesh(dim, seed, refine), Shapes.of(dim, 2, 2), np.random.default_rng(seed)
    values = random.normal(size=(len(mesh), *shapes.sizes))

    def through(piece):
        space, own = continuous_space(piece, shapes, jumps), values[piece.numbers]
        unknowns = space.mass(space.picked(own)) / space.mass.diagonal + space.gather(own)
        return space.broken(unknowns) + space.lifting(own) + space.total

    assert in_pieces(mesh, through, *random.integers(1, 4, 2).tolist()) == pytest.approx(through(mesh), abs=1e-10)


@given(seeds, st.sampled_from([None, 1, 2, 3, 7, 64]), st.integers(1, 6))
def test_parts_cover_a_mesh_and_only_whole_bodies_share_one(seed, asked, count):
    random = np.random.default_rng(seed)
    edges = np.cumsum(random.choice([0.02, 1], count + 1))
    bodies = [rectangle(low, 0, high, min(high - low, 1)) for low, high in zip(edges, edges[1:], strict=False)]
    problem = Problem(1, body=bodies, method={"h_x": 0.05, "h_t": 0.5 ** random.integers(7)})
    mesh = first_mesh(model := Model(problem._physics, problem._method))
    owners, patches = division.divided(mesh, model, asked)
    assert np.bincount(owners).all() and len(patches) == owners.max() + 1 and (len(patches) == 1 or asked != 1)
    assert (np.diff(np.array(patches)[owners]) >= 0).all()
    for mine in mesh.by_body:
        assert np.ptp(owners[mine]) == 0 or np.isin(owners, owners[mine]).sum() == len(owners[mine])


@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=9), st.lists(st.integers(1, 99), min_size=2, max_size=30), seeds
)
def test_members_go_to_the_workers_in_order_and_by_their_threads(threads, sizes, first):
    workers = {f"w{index}": count for index, count in enumerate(threads)}
    addresses, homes = _homes(workers, first, sizes)
    assert addresses[0] == f"w{first % len(threads)}" and len(set(addresses)) == len(addresses)
    assert homes[0] == 0 and set(np.diff(homes)) <= {0, 1} and homes[-1] == len(addresses) - 1
    shares = np.array([workers[address] for address in addresses]) / sum(threads) * sum(sizes)
    assert (np.bincount(homes, sizes) <= shares + 2 * max(sizes)).all()


@pytest.mark.parametrize("size", [2, 7, 10, 23])
def test_sums_run_in_order_whether_or_not_they_go_through_groups(size, monkeypatch):
    def work(piece):
        found = piece.team.sum(values[piece.team.rank]), piece.team.scattered(values.tolist()), piece.team.rank
        return np.tile(found, (len(piece), 1))

    monkeypatch.setattr(team, "_MOST_DIRECT", 0)
    values = np.random.default_rng(size).normal(size=size) * 1e3 ** np.arange(size)
    sums, own, ranks = in_pieces(random_mesh(2, 1, graded), work, 1, size).T
    assert (sums == np.cumsum(values)[-1]).all() and (own == values[ranks.astype(int)]).all()


@given(seeds, st.integers(1, 3), st.integers(2, 4), st.integers(300, 9000))
def test_a_team_writes_the_files_that_one_writer_does(seed, patches, ranges, chunk_bytes):
    def variables(numbers):
        return {
            "values": (("element", "a", "b"), values[numbers]),
            "numbers": (("element",), numbers.astype(np.int32)),
            "breaks": (("break",), np.arange(500.0)),
            "none": (("place",), np.empty(0)),
        }

    def work(piece):
        save_together(job, piece, "team", variables(piece.numbers), {"a": 1}, 0.0)
        return piece.numbers

    def files(group):
        return {file.relative_to(group): file.read_bytes() for file in group.rglob("*") if file.is_file()}

    mesh = random_mesh(2, seed, graded)
    values = np.random.default_rng(seed).normal(size=(len(mesh), 2, 3))
    with TemporaryDirectory() as folder, patch.object(encoding, "_CHUNK_BYTES", chunk_bytes):
        job = Job(Store.at(folder), None)
        job.save("team", {"stale": (("a",), np.ones(1))}, {}, 0.0)
        job.save("alone", variables(mesh.numbers), {"a": 1}, 0.0)
        in_pieces(mesh, work, patches, ranges)
        assert files(Path(folder, "team")) == files(Path(folder, "alone"))
        assert np.array_equal(zarr.open_array(f"{folder}/team/values")[:], values)
        assert job.store.damage("team") is None


def test_one_members_error_ends_all():
    def work(member):
        return member.sum(1 / (member.rank - 2))

    with pytest.raises(ZeroDivisionError):
        in_one_process(4, Cores(1)).run(work)


def test_gmres_across_restarts():
    """Its spectrum is a ring so near to zero that 500 iterations do not suffice."""
    rhs = np.random.default_rng(0).normal(size=2000)

    def apply(x):
        return x + 0.97 * np.roll(x, 1)

    found = solver.solve(solver.Linear(ALONE, apply, np.asarray, rhs, 1 + rhs * 0), 0 * rhs, 1e-10, 0, lambda *_: None)
    exact = np.fft.ifft(np.fft.fft(rhs) / np.fft.fft(apply(np.eye(1, 2000)[0]))).real
    assert 500 < found.iterations <= np.log(1e-10) / np.log(0.97) and found.unknowns == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("parts", [1, 3])
def test_an_interrupted_solve_goes_on_from_its_checkpoints(tmp_path, monkeypatch, spread, parts):
    calls, deliver, most = [], supply.Delivery.__call__, np.inf
    options = {"max_steps": 1, "h_x": 0.05}

    def counted(delivery, *arguments):
        if delivery.team.rank == 0:
            if len(calls) >= most:
                raise RunError("interrupted")
            calls.append(None)
        return deliver(delivery, *arguments)

    monkeypatch.setattr(supply.Delivery, "__call__", counted)
    with dask.config.set({"heatbem.parts": parts}):
        unbroken, needed, most = solve("nafems-t4", **options).arrays(), len(calls), 30
        calls.clear()
        with dask.config.set({"heatbem.checkpoint-after": "0s"}), pytest.raises(RunError, match="interrupted"):
            solve("nafems-t4", tmp_path, **options)
    (tmp_path / f"steps/000/checkpoint/{parts - 1:03d}/007/values/c/0/0/0").write_bytes(b"damaged")
    most = np.inf
    resumed = open_run(tmp_path).resume().arrays()
    # Another member may not have stored its last product yet.
    assert needed + 1 <= len(calls) <= needed + 1 + (parts > 1) and needed > 40
    assert np.array_equal(resumed["temperature"], unbroken["temperature"])
    assert not (tmp_path / "steps/000/checkpoint").exists()


@given(seeds, st.integers(0, 7), st.booleans())
def test_letters_arrive_whole_and_fit_for_compiled_code(seed, offset, is_writable):
    def received(sent):
        (own := np.empty(len(sent) + offset, np.uint8)[offset:])[:] = sent
        own.flags.writeable = is_writable
        return own

    rng = np.random.default_rng(seed)
    wide = rng.normal(size=(200, 200))
    arrays = [wide, wide.T, wide[::2], rng.integers(0, 9, 5), wide[:0]]
    pickled, large = post.packed((0, 2, 7), [(0, 1, arrays), (0, 2, wide)])
    assert np.shares_memory(large[0], wide) and len(pickled) < wide.nbytes
    topic, ((_, _, found), (_, reader, again)) = post.unpacked(pickled, *map(received, large))
    assert (topic, reader) == ((0, 2, 7), 2) and again is found[0]
    for ours, theirs in zip(found, arrays, strict=True):
        assert np.array_equal(ours, theirs) and ours.flags.aligned and ours.flags.writeable
