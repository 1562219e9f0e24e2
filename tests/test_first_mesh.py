"""The size of the first mesh."""

import numpy as np
import pytest

from heatbem import Problem, session
from heatbem.examples import example_text
from heatbem.spacetime import adaptation
from heatbem.store.zarrstore import Store


@pytest.mark.parametrize(("key", "largest"), [("heat_flux", 1e6), ("temperature", 50)])
def test_a_long_table_on_an_assembly_is_followed_within_the_documented_size(tmp_path, key, largest):
    """In an hour the heat crosses the bodies many times, so each cut in time is passed on to all their elements."""
    rows = np.column_stack([np.arange(3601), largest * np.random.default_rng(0).random(3601)])
    np.savetxt(tmp_path / "load.csv", rows, delimiter=",")
    chip = example_text("power-chip").replace("end_time = 4.0", "end_time = 3600")
    entry = f'[[boundary]]\nbody = "chip"\non = [2]\n{key} = {{ table = "load.csv" }}\n'
    (tmp_path / "chip.toml").write_text(chip + entry)
    problem = Problem.from_file(tmp_path / "chip.toml").with_options(solver="space-time")
    with session.started(problem, Store.at(tmp_path / "chip.zarr")) as (solver, _):
        assert 10_000 < solver.job.model.unknowns(adaptation.next_mesh(solver.job, 0)) <= 30_000
