"""A step that is cut into parts gives what the whole one does."""

import importlib
import pickle

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from faults import difference
from heatbem import Problem, RunError, open_run, solve
from heatbem.cluster.connection import Cluster
from heatbem.spacetime import division
from heatbem.spacetime.first_mesh import first_mesh
from heatbem.spacetime.products import Holder, parts_by_worker
from heatbem.spacetime.scheme import SpaceTimeModel
from heatbem_kernels.fast import operators
from heatbem_kernels.fast.supply import Packing, delivered
from heatbem_kernels.solvers import gmres
from support import LSHAPE, SKEW, box, rectangle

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


FINE = {"_LEAST_WORK": 50, "_COLUMNS": {2: 16, 3: 32}, "_INTERVALS": 2}


@pytest.fixture
def spread(monkeypatch):
    """However small a step is, it is cut in space and in time."""
    for name, value in FINE.items():
        monkeypatch.setattr(division, name, value)


@pytest.mark.parametrize("name", PROBLEMS)
def test_many_parts_solve_as_one_does(name, spread):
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


def test_actors_give_the_digits_that_threads_do(spread):
    with dask.config.set({"heatbem.parts": 6}), Cluster(3, None, None).client() as client:
        client.run(lambda fine: vars(importlib.import_module("heatbem.spacetime.division")).update(fine), FINE)
        for name in ("continuous in time", "contacts"):
            there, here = (solve(PROBLEMS[name], client=own, max_steps=1, h_x=0.25) for own in (client, None))
            assert there.explain(0)["mesh"]["parts"] >= 4 and difference(there, here) == 0


@given(seeds, st.sampled_from([None, 1, 2, 3, 7, 64]), st.integers(1, 6))
def test_parts_cover_a_mesh_and_only_whole_bodies_share_one(seed, asked, count):
    random = np.random.default_rng(seed)
    edges = np.cumsum(random.choice([0.02, 1], count + 1))
    bodies = [rectangle(low, 0, high, min(high - low, 1)) for low, high in zip(edges, edges[1:], strict=False)]
    problem = Problem(1, body=bodies, method={"h_x": 0.05, "h_t": 0.5 ** random.integers(7)})
    mesh = first_mesh(model := SpaceTimeModel(problem._physics, problem._method))
    partition = division.divided(mesh, model, asked)
    owners, patches = partition.parts, partition.patches
    assert np.bincount(owners).all() and len(patches) == owners.max() + 1 and (len(patches) == 1 or asked != 1)
    assert (np.diff(np.array(patches)[owners]) >= 0).all()
    for mine in mesh.by_body:
        assert np.ptp(owners[mine]) == 0 or np.isin(owners, owners[mine]).sum() == len(owners[mine])


@given(st.lists(st.integers(1, 4), min_size=1, max_size=9), st.lists(st.integers(1, 99), min_size=2, max_size=30))
def test_parts_go_to_the_workers_in_order_and_by_their_threads(threads, sizes):
    workers = {f"w{index}": count for index, count in enumerate(threads)}
    homes = parts_by_worker(workers, sizes)
    assert sum(homes.values(), []) == list(range(len(sizes))) and all(homes.values())
    for address, parts in homes.items():
        share = workers[address] / sum(threads[: len(sizes)]) * sum(sizes)
        assert sum(sizes[part] for part in parts) <= share + max(sizes)


@given(seeds, st.integers(1, 30))
def test_a_parcel_delivers_what_the_whole_memory_does_and_holds_no_more(seed, count):
    random = np.random.default_rng(seed)
    memory, runs = 1 + random.random(120), random.integers([0, 0, 1], [100, 100, 20], (count, 3))
    packing = Packing.of(runs[:, 0], runs[:, 2])
    moved = np.column_stack([packing.moved(runs[:, 0]), runs[:, 1:]])
    parcel = packing.parcel(memory)
    assert np.array_equal(delivered({0: moved}, {0: parcel}, 120), delivered({0: runs}, {0: memory}, 120))
    assert len(parcel) == len({place for begin, _, length in runs for place in range(begin, begin + length)})


def test_an_operator_arrives_equal_to_itself():
    """A worker's tables are kept by their operator."""
    every = [own for own in vars(operators).values() if isinstance(own, operators.Operator)]
    assert len(every) > 5 and pickle.loads(pickle.dumps(every)) == every


def test_gmres_across_restarts():
    """Its spectrum is a ring so near to zero that 500 iterations do not suffice."""
    rhs = np.random.default_rng(0).normal(size=2000)

    def apply(x):
        return x + 0.97 * np.roll(x, 1)

    found = gmres.solve(gmres.Linear(apply, np.asarray, rhs, 1 + rhs * 0), 0 * rhs, 1e-10, 0, lambda *_: None)
    exact = np.fft.ifft(np.fft.fft(rhs) / np.fft.fft(apply(np.eye(1, 2000)[0]))).real
    assert 500 < found.iterations <= np.log(1e-10) / np.log(0.97) and found.unknowns == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("parts", [1, 3])
def test_an_interrupted_solve_goes_on_from_its_checkpoints(tmp_path, monkeypatch, spread, parts):
    calls, product, most = [], Holder.product, np.inf
    options = {"max_steps": 1, "h_x": 0.05}

    def counted(*arguments):
        if len(calls) >= most:
            raise RunError("interrupted")
        calls.append(None)
        return product(*arguments)

    monkeypatch.setattr(Holder, "product", counted)
    with dask.config.set({"heatbem.parts": parts}):
        unbroken, needed, most = solve("nafems-t4", **options).arrays(), len(calls), 30
        calls.clear()
        with dask.config.set({"heatbem.checkpoint-after": "0s"}), pytest.raises(RunError, match="interrupted"):
            solve("nafems-t4", tmp_path, **options)
    (tmp_path / "steps/000/checkpoint/000/007/values/c/0/0/0").write_bytes(b"damaged")
    most = np.inf
    resumed = open_run(tmp_path).resume().arrays()
    assert len(calls) == needed + 1 and needed > 40
    assert np.array_equal(resumed["temperature"], unbroken["temperature"])
    assert not (tmp_path / "steps/000/checkpoint").exists()
