"""Faults that the estimator cannot see. Each is mended; if it is put back, the independent check alone catches it."""

import json
import logging
import shutil
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import shapely
from scipy.integrate import quad, solve_ivp

from faults import difference
from heatbem import InputError, Problem, open_run, solve
from heatbem.model import facet_errors
from heatbem.spacetime.errors import EstimatedSolution
from heatbem.spacetime.scheme import SpaceTimeModel
from heatbem_kernels.adaptivity import estimators
from heatbem_kernels.geometry import simplifying
from heatbem_kernels.solvers import shell
from heatbem_kernels.volume.spreading import Spreading
from parts import prism, saved
from support import SQUARE, UNIT_FLUX, command, rectangle

SIGMA = 5.670374419e-8
BLOCK, COPPER = rectangle(0, 0, 0.1, 0.1), {"conductivity": 400}


class Case(NamedTuple):
    problem: Problem
    accuracy: float
    points: list  # rows (t, x, y[, z])
    expected: list

    def solved(self, **limits):
        return solve(self.problem, accuracy=self.accuracy, points=self.points, **limits)

    def errors_and_bars(self, run, step=None):
        at = np.array(self.points)[:, 0], np.array(self.points)[:, 1:], step
        return abs(run.probe(*at) - self.expected), run.error(*at)


def heated_bore(_):
    circles = {"circle": {"centre": [0, 0], "radius": 1}, "holes": [{"centre": [0, 0], "radius": 0.5}]}
    boundary = [{"on": [0], "temperature": 20}, {"on": [1], "heat_flux": 20}]
    return Case(Problem("steady", circles, boundary=boundary), 0.1, [[0, 0.5, 0]], [20 + 10 * np.log(2)])


def hot_jet(_):
    """The block conducts so well that it takes the mean of the ambient, weighted by h."""
    spot = "exp(-((x - 0.05) / 0.001)^2)"
    jet = {"on": [0], "convection": f"10 + 200 * {spot}", "ambient": f"20 + 500 * {spot}"}
    width = 0.001 * np.sqrt(np.pi)
    mean = 20 + 500 * (10 * width + 200 * width / np.sqrt(2)) / (1 + 200 * width)
    return Case(Problem("steady", BLOCK, material=COPPER, boundary=jet), 1, [[0, 0.05, 0.1]], [mean])


def radiant_spot(_):
    spot = {"on": [0], "emissivity": 0.1, "ambient": "300 + 900 * exp(-((x - 0.05) / 0.001)^2)"}
    mean = quad(lambda x: (300 + 900 * np.exp(-((x / 0.001) ** 2))) ** 4, -0.05, 0.05, points=[0])[0] / 0.1
    problem = Problem("steady", BLOCK, material=COPPER, boundary=spot, temperature_unit="K")
    return Case(problem, 1, [[0, 0.05, 0.1]], [mean**0.25])


def swinging_furnace(_):
    """The block is small enough to be one lump."""
    keys = {"material": {"conductivity": 200, "diffusivity": 200 / 2.43e6}, "temperature_unit": "K", "initial": 300}
    furnace = {"emissivity": 0.1, "ambient": "800 + 300 * sin(pi * t / 5)"}

    def rate(t, u):
        return 0.1 * SIGMA * ((800 + 300 * np.sin(np.pi * t / 5)) ** 4 - u**4) / (2.43e6 * 0.005)

    end = solve_ivp(rate, [0, 1000], [300.0], max_step=1, rtol=1e-8).y[0, -1]
    return Case(Problem(1000, rectangle(0, 0, 0.02, 0.02), boundary=furnace, **keys), 1, [[1000, 0.01, 0.01]], [end])


def steel_skin(_):
    """Case 9 of SFPE's standard on heat transfer in fire, with constant properties. The value is by finite elements."""
    core, outline = rectangle(-0.1, -0.1, 0.1, 0.1), rectangle(-0.1005, -0.1005, 0.1005, 0.1005)
    skin = outline | {"holes": [core["polygon"]], "conductivity": 27.3, "diffusivity": 27.3 / 4.71e6}
    bodies = [core | {"name": "core", "conductivity": 0.05, "diffusivity": 1e-6}, skin | {"name": "skin"}]
    fire = {"convection": 10, "emissivity": 0.8, "ambient": 1000}
    return Case(Problem(10800, body=bodies, boundary=fire, temperature_unit="C"), 1, [[1800, 0, 0]], [340.88])


def sunlit_rod(_):
    """The Fourier series of max(cos θ, 0), at θ = π/2. Each term is divided by its n + h."""
    n = 2 * np.arange(1, 200_000)
    expected = 1000 / np.pi * (1 / 10 - 2 * (1 / (n**2 - 1) / (n + 10)).sum())
    sun = {"heat_flux": "1000 * max(nx, 0)", "convection": 10, "ambient": 0}
    return Case(
        Problem("steady", {"circle": {"centre": [0, 0], "radius": 1}}, boundary=sun), 0.1, [[0, 0, 1]], [expected]
    )


def drilled_block(folder):
    """Heat flows past four holes. The reference is the same outline in the plane, which needs no stand-in."""
    holes = [shapely.Point(x / 3, y / 3).buffer(0.08, 8) for x in (1, 2) for y in (1, 2)]
    outline = shapely.box(0, 0, 1, 1) - shapely.union_all(holes)
    ends = [{"where": "x < 0.001", "heat_flux": 1}, {"where": "x > 0.999", "convection": 100, "ambient": 0}]
    rings = [shapely.get_coordinates(ring).tolist() for ring in shapely.get_rings(outline)]
    plane = Problem("steady", {"polygon": rings[0], "holes": rings[1:]}, boundary=ends)
    expected = solve(plane, accuracy=2e-4, points=[[0, 0.5]]).probe(None, [0, 0.5])
    geometry = {"mesh": str(saved(folder / "block.stl", prism(outline, 0.5)))}
    return Case(Problem("steady", geometry, boundary=ends), 0.004, [[0, 0, 0.5, 0.15]], [expected])


def without_the_kinks_difference(self, times, points):
    facets = facet_errors.facet_errors(self.model, self.temperature, self.range, (times, points))
    return np.maximum(abs(self._difference(times, points)) - 2.5 * facets, 0), 0 * facets, facets


APART = [(SpaceTimeModel, "projected", SpaceTimeModel.projected_apart)]
CAUSES = {
    heated_bore: [(shell, "_between_closed_surfaces", lambda hats, *_: 0 * (hats.T @ hats))],
    hot_jet: APART,
    radiant_spot: APART,
    swinging_furnace: APART,
    steel_skin: [(estimators, "slope_changes", lambda data, u, jumps, zero: 0 * jumps)],
    sunlit_rod: [(EstimatedSolution, "_at_points", without_the_kinks_difference)],
    drilled_block: [
        (facet_errors, "_together", lambda model, temperature, angles, times: 0 * times),
        (facet_errors, "_narrowing", lambda model, temperature, span: np.zeros(len(temperature.mesh))),
        (simplifying, "_NARROW_SHARE", 1e-9),
    ],
}


@pytest.mark.parametrize("make", CAUSES)
def test_the_cause_is_mended(make, tmp_path):
    """The estimate alone is true, at the step with which it would end the run."""
    run = (case := make(tmp_path)).solved()
    errors, bars = case.errors_and_bars(run)
    assert run.stopped == "tolerance" and (errors <= bars + case.accuracy / 20).all()
    first = next(step["step"] for step in run.steps if step["check"] is not None)
    assert case.errors_and_bars(run, first)[0].max() <= run._results.figures(first).unchecked_error + case.accuracy / 20


@pytest.mark.parametrize("make", CAUSES)
def test_the_check_alone_catches_the_cause(make, tmp_path, monkeypatch):
    """The run is followed up to the step with which the estimate would have ended it."""
    case = make(tmp_path)
    for patch in CAUSES[make]:
        monkeypatch.setattr(*patch)
    monkeypatch.setattr("heatbem.engine.stopping.Limits._is_hopeless", lambda *_: True)
    run = case.solved()
    last, (errors, bars) = run._results.figures(), case.errors_and_bars(run)
    assert last.unchecked_error <= case.accuracy and errors.max() > last.unchecked_error + case.accuracy / 20
    assert run.stopped == "check" and "cannot vouch" in run.warnings[0]
    # A solve that has not converged at all is off in ways that no half space has, so its size is only roughly known.
    assert (errors <= bars).all() or make is heated_bore


def test_the_run_refines_where_the_check_objects_and_is_mended_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(*APART[0])
    case = hot_jet(tmp_path)
    run = case.solved(store=tmp_path / "a")
    assert run.stopped == "tolerance" and case.errors_and_bars(run)[0].max() < 1
    assert run.steps[0]["check"] > 10 and run.explain(0)["check"]["overruled"]
    corners = run.arrays()["corners"]
    assert abs(corners[np.ptp(corners, axis=1).max(axis=1).argmin()] - [0.05, 0]).max() < 0.01

    shutil.copytree(tmp_path / "a", tmp_path / "b")
    for group in [*tmp_path.glob("b/steps/*/check"), *tmp_path.glob("b/steps/*/mesh")]:
        shutil.rmtree(group)
    assert difference(open_run(tmp_path / "b").resume(), run) == 0


def test_a_run_that_cannot_follow_its_data_says_that_it_cannot_vouch(tmp_path, caplog):
    """A thousand bursts of spray on steel. Finite volumes give 239.1; with the mean h, it is 221.1."""
    spray = {"name": "spray", "on": [3], "convection": "2e4 * (t % 0.1 < 0.01)", "ambient": 0}
    steel = {"conductivity": 20, "diffusivity": 5e-6}
    problem = Problem(100, rectangle(0, 0, 0.02, 0.02), initial=800, material=steel, boundary=spray)
    with caplog.at_level(logging.WARNING, "heatbem"):
        run = solve(problem, tmp_path, accuracy=2, points=[[100, 0.02, 0.01]])
    assert run.stopped == "check" and "cannot vouch" in caplog.text and "'spray' changes faster" in run.warnings[0]
    assert abs(run.probe(100, [0.02, 0.01]) - 239.1) < run.error(100, [0.02, 0.01])
    for arguments in (["inspect"], ["report"]):
        assert "raised the error bar" in command(*arguments, tmp_path).stdout
    assert command("report", tmp_path).stdout.startswith("The run cannot vouch")
    assert "overrules the estimate" in command("inspect", tmp_path, "--step", len(run.steps) - 1).stdout


def test_a_run_to_a_tolerance_is_checked_too(tmp_path, monkeypatch):
    monkeypatch.setattr(*APART[0])
    case = radiant_spot(tmp_path)
    run = solve(case.problem, tolerance=0.9)
    errors, bars = case.errors_and_bars(run)
    assert (errors <= bars + 0.05).all() and (run.stopped == "check" or errors.max() < 1)


def test_the_check_finds_the_true_error_of_a_coarse_solution():
    """Near the middle of a side, one mirror image is all that there is."""
    run = solve(Problem(1e-3, SQUARE, boundary=UNIT_FLUX), accuracy=1, points=[[2e-4, 0.5, 0]])
    assert run.steps[-1]["check"] == pytest.approx(abs(run.probe(2e-4, [0.5, 0]) - 2 * np.sqrt(2e-4 / np.pi)), rel=0.1)


def numbers(run):
    return {(row["name"], row["quantity"]): row["value"] for row in run.report()}


def test_the_mean_of_a_thin_body_is_right_or_called_impossible(monkeypatch):
    """A die that is cooled below. Its mean is s d / h + s d² / 3k."""
    geometry = rectangle(0, 0, 8, 8) | {"extrude": [0, 0.2], "scale": 0.001}
    keys = {"material": {"conductivity": 130}, "boundary": {"on": [4], "convection": 4e4, "ambient": 0}}
    run = solve(Problem("steady", geometry, heat_source=7.8125e9, **keys), solver="space-time")
    found, expected = numbers(run), 39.0625 + 312.5 / 390
    assert abs(found["body", "mean_temperature"] - expected) < found["body", "mean_temperature_error"] < 0.03
    monkeypatch.setattr(Spreading, "for_contents", property(lambda self: self))
    monkeypatch.setattr("heatbem_kernels.volume.spreading._FAR", 17)
    with pytest.warns(UserWarning, match="mean temperature of 'body'.*is impossible"):
        open_run(run.store).report()


def test_the_flow_far_from_the_points_has_a_true_bar():
    """All of a narrow spot's heat leaves by the fixed side. The point does not need the spot resolved."""
    spot = {"on": [2], "heat_flux": "1e6 * exp(-((x - 0.037) / 2e-4)^2)"}
    boundary = [spot, {"name": "sink", "on": [0], "temperature": 20}]
    problem = Problem("steady", rectangle(0, 0, 0.1, 0.02), material={"conductivity": 15}, boundary=boundary)
    found = numbers(solve(problem, accuracy=0.5, points=[[0.08, 0.01]]))
    assert abs(found["sink", "heat_flow"] + 200 * np.sqrt(np.pi)) < found["sink", "heat_flow_error"] < 5


def test_the_report_does_not_vouch_for_heats_at_a_time_that_the_mesh_does_not_follow():
    wall = {"name": "wall", "on": [3], "temperature": "sin(2 * pi * t / 0.5)"}
    run = solve(Problem(100, SQUARE, boundary=wall), accuracy=0.01, points=[[100, 1, 0.5]])
    with pytest.warns(UserWarning) as caught:
        run.report([3.1])
    assert any("on 'wall' at t = 3.1, so the heats" in str(warning.message) for warning in caught)


def test_a_wire_keeps_the_heat_of_its_source():
    """It is 100 K above the air, and varies by 1/800 K within."""
    wire, air = {"circle": {"centre": [0, 0], "radius": 0.001}}, {"convection": 10, "ambient": 20}
    run = solve(Problem("steady", wire, material=COPPER, heat_source=2e6, boundary=air), accuracy=0.002)
    assert run.stopped == "tolerance" and abs(run.probe(None, [0, 0]) - 120.00125) < run.error(None, [0, 0])


@pytest.mark.parametrize("solver", ["space-time", "frequency"])
def test_the_flow_through_a_checkerboard_has_a_true_bar(solver):
    """By Keller's duality, its conductivity is the geometric mean of the two. A mesh lets far more pass its centre."""
    bodies = [
        rectangle(x, y, x + 1, y + 1) | {"name": f"{x}{y}", "conductivity": 1 if x != y else 1e4}
        for x, y in np.ndindex(2, 2)
    ]
    sides = [{"name": "hot", "where": "x < 0.01", "temperature": 100}, {"where": "x > 1.99", "temperature": 0}]
    run = solve(Problem("steady", body=bodies, boundary=sides), solver=solver, accuracy=3, points=[[0.5, 0.5]])
    found = numbers(run)
    assert abs(found["hot", "heat_flow"] - 1e4) < found["hot", "heat_flow_error"]
    assert run.stopped != "tolerance" or run.probe(None, [0.5, 0.5]) + run.error(None, [0.5, 0.5]) > 99  # by that flow


def test_below_absolute_zero_is_an_error_with_radiation_and_a_warning_without(tmp_path):
    drawn_off = {"heat_flux": -1000, "ambient": 300}
    with pytest.raises(InputError, match="there is no steady state.*-312"):
        solve(Problem("steady", SQUARE, boundary=drawn_off | {"emissivity": 1}, temperature_unit="K"), tmp_path)
    assert open_run(tmp_path).stopped == "impossible"
    for unit, count in (("K", 1), ("C", 0)):  # it is at -200
        run = solve(Problem("steady", SQUARE, boundary=drawn_off | {"convection": 2}, temperature_unit=unit))
        assert sum("absolute zero" in text for text in run.warnings) == count


def test_a_steady_body_that_is_all_at_one_temperature_ends():
    """Its range is zero, and so is the default accuracy."""
    run = solve(Problem("steady", SQUARE, boundary={"heat_flux": 1000, "convection": 2, "ambient": 0}))
    assert run.stopped == "digits" and len(run.steps) < 4
    assert abs(run.probe(None, [0.3, 0.4]) - 500) < run.error(None, [0.3, 0.4]) < 1e-3


def test_a_large_imbalance_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(*CAUSES[heated_bore][0])
    with pytest.warns(UserWarning, match="heat balance is missed by"):
        heated_bore(tmp_path).solved(max_steps=1).report()


def test_a_wrong_result_of_an_earlier_release_opens_with_a_warning_until_it_is_resumed(tmp_path):
    """The fixture is the heated bore, as the last release of format 4 solved it."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-4-wrong.zip").extractall(tmp_path)
    with pytest.warns(UserWarning, match="closed surface of fixed temperature beside a free one"):
        run = open_run(tmp_path)
    expected = heated_bore(tmp_path).expected[0]
    assert run.stopped == "tolerance" and abs(run.probe(None, [0.5, 0]) - expected) > 10
    assert "earlier release" in json.loads(command("inspect", tmp_path, "--json").stdout)["warnings"][0]
    assert run.resume().stopped == "tolerance" and not run.warnings
    assert abs(run.probe(None, [0.5, 0]) - expected) < 0.1


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3-bodies", "format-4"])
def test_other_results_of_earlier_releases_get_none(name, tmp_path):
    zipfile.ZipFile(Path(__file__).parent / f"fixtures/{name}.zip").extractall(tmp_path)
    assert open_run(tmp_path).warnings == []


def test_a_point_of_a_straight_edge_beside_a_circle_is_in_the_body():
    hole = rectangle(0.2, -0.1, 0.4, 0.1)["polygon"]
    geometry = {"circle": {"centre": [0, 0], "radius": 0.55}, "holes": [hole]}
    run = solve(Problem("steady", geometry, boundary={"temperature": "x"}), accuracy=1)
    points = np.column_stack([np.full(21, 0.4), np.linspace(-0.1, 0.1, 21)])
    assert run.probe(None, points) == pytest.approx(points[:, 0], abs=1e-3)


def test_a_point_of_a_straight_edge_does_not_slide_along_it_with_the_facets():
    """The edge points at the circle's centre, and its temperature is steep."""
    geometry = {"circle": {"centre": [0, 0], "radius": 0.55}, "holes": [rectangle(0.3, 0, 0.5, 0.1)["polygon"]]}
    run = solve(Problem("steady", geometry, boundary={"temperature": "1000 * x"}), accuracy=100)
    assert run.probe(None, [0.45, 0]) == pytest.approx(450, abs=1e-5)


def test_the_check_finds_the_true_error_in_a_corner():
    """Both sides of the corner heat it, so it is twice as warm as they are. No polynomial of the mesh shows that."""
    run = solve(Problem(1e-5, SQUARE, boundary=UNIT_FLUX), accuracy=1, points=[[1e-5, 0, 0]])
    assert run.steps[-1]["check"] == pytest.approx(abs(run.probe(1e-5, [0, 0]) - 4 * np.sqrt(1e-5 / np.pi)), rel=0.1)


def test_the_mean_of_a_thin_ring_with_a_source():
    """The ring is wide beside its rise, so its own extent counts in the potential of its source."""
    ring = {"circle": {"centre": [0, 0], "radius": 1}, "holes": [{"centre": [0, 0], "radius": 0.9}]}
    problem = Problem("steady", ring, heat_source=1000, boundary={"on": [1], "temperature": 0})
    run = solve(problem, accuracy=0.02, points=[[0.95, 0]])
    expected = quad(lambda r: r * (500 * np.log(r / 0.9) - 250 * (r**2 - 0.81)), 0.9, 1)[0] / 0.095
    assert abs(numbers(run)["body", "mean_temperature"] - expected) < numbers(run)["body", "mean_temperature_error"]


def test_the_jump_of_a_narrow_fixed_temperature_is_spared():
    """Just after a jump, no mesh could reach an accuracy."""
    spot = {"temperature": "exp(-((x - 0.43)^2 + y^2) / 0.004^2) * (t > 0.01)"}
    assert solve(Problem(0.02, SQUARE, boundary=spot), accuracy=0.02).stopped == "tolerance"


@pytest.mark.parametrize("angle", [0, np.pi / 12])
def test_a_narrow_spot_on_a_circle_keeps_its_heat(angle):
    """The first mesh has twelve sides, so the spot is on a vertex or on the middle of a facet."""
    spot = {"name": "spot", "heat_flux": f"exp(-400 * (1 - nx * cos({angle}) - ny * sin({angle})))"}
    run = solve(Problem(1, {"circle": {"centre": [0, 0], "radius": 1}}, boundary=spot), accuracy=1)
    power = quad(lambda turn: np.exp(-400 * (1 - np.cos(turn))), -1, 1, points=[0])[0]
    assert numbers(run)["spot", "heat_flow"] == pytest.approx(power, rel=1e-5)


def test_a_cable_after_ten_years():
    """Its Fourier number is 9e7. So late, it is a line source: U = Q / 4πk (ln(4αt / r²) - γ)."""
    circle = {"circle": {"centre": [0, 0], "radius": 0.01}}
    cable = circle | {"name": "cable", "conductivity": 400, "diffusivity": 1.2e-4, "heat_source": 1e5}
    soil = circle | {"name": "soil", "exterior": True, "conductivity": 1, "diffusivity": 5e-7}
    run = solve(Problem(3e8, body=[cable, soil]), accuracy=0.05, points=[[3e8, 0.02, 0]])
    assert (
        abs(run.probe(3e8, [0.02, 0]) - 2.5 * (np.log(600 / 4e-4) - np.euler_gamma)) < run.error(3e8, [0.02, 0]) < 0.05
    )
