"""Heat flows, the energy balance, and the page that shows them."""

import csv
import io

import numpy as np
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

from engineering import cases
from heatbem import InputError, Problem, solve
from heatbem_kernels.volume.cover import Cover
from parts import drilled_plate, saved
from support import SQUARE, UNIT_FLUX, box, command, rectangle, reported, slab

pytestmark = pytest.mark.filterwarnings("ignore:.*is unbounded")
NAMES = ['=HYPERLINK("x"),\r1', '</script><img src=x onerror="window.broken = 1"><b>{{ 1 + 1 }}']


def test_the_published_heat_flows_at_default_settings():
    run = solve(cases()["nafems-t4"].file)
    flows = [row["value"] for row in run.report() if row["quantity"] == "heat_flow"]
    bars = [row["value"] for row in run.report() if row["quantity"] == "heat_flow_error"]
    assert (abs(np.array(flows) - [10287.95, -10287.95]) <= bars).all() and max(bars) < 0.005 * 10287.95
    roof = reported(solve(cases()["iso10211-2"].file))
    assert [roof["inside", "heat_flow"], -roof["outside", "heat_flow"]] == pytest.approx([9.49145] * 2, rel=5e-3)
    assert abs(roof["total", "imbalance"]) < 5e-3 and roof["inside", "heat_in"] is None


@pytest.mark.slow
def test_a_slab_that_is_quenched_while_it_generates_heat():
    """It is 2 by 3, with k = 5 and a heat capacity of 10, and its modes are sin(n π x / 2)."""
    keys = {"initial": "1 + sin(pi * x / 2)", "heat_source": 4, "material": {"conductivity": 5, "density": 10}}
    run = solve(Problem(1, rectangle(0, 0, 2, 3), boundary={"name": "ends", "on": [1, 3], "temperature": 0}, **keys))
    n = np.arange(1, 2000, 2)
    rates, found = 0.5 * (n * np.pi / 2) ** 2, reported(run, 0.3)
    settled = 0.4 / rates * 4 / (np.pi * n)
    modes = (4 / (np.pi * n) + (n == 1) - settled) * np.exp(-0.3 * rates)
    mean, flow = (modes + settled) @ (2 / (np.pi * n)), -24 - 15 * np.pi * modes @ n
    stored = 60 * (mean - 1 - 2 / np.pi)
    assert found["body", "mean_temperature"] == pytest.approx(mean, abs=2e-3)
    assert [found["body", name] for name in ("stored_heat", "source_heat")] == pytest.approx([stored, 7.2], rel=2e-3)
    assert abs(found["ends", "heat_flow"] - flow) <= found["ends", "heat_flow_error"] < 0.01 * abs(flow)
    assert abs(found["ends", "heat_in"] - stored + 7.2) <= found["ends", "heat_in_error"]
    assert abs(found["total", "imbalance"]) < 5e-3
    with pytest.warns(UserWarning, match="undefined at t = 0"):
        assert reported(run, 0)["ends", "heat_flow"] is None
    with pytest.raises(InputError, match="between 0 and end_time"):
        run.report([2])


@pytest.mark.parametrize(
    "options", [{}, {"refinement": "parabolic", "points": [[0.2, 0, 0], [0.2, 0.5, 0]]}, {"formulation": "indirect"}]
)
def test_a_given_flux_and_the_temperatures_on_its_edges(options):
    found = reported(solve(Problem(0.3, SQUARE, boundary=UNIT_FLUX), **options), 0.2)
    expected = [slab(0.2, 0) + middle for middle in (slab(0.2, 0.5), 0.4, slab(0.2, 0))]
    assert [found["boundary-0", f"{name}_temperature"] for name in ("min", "mean", "max")] == pytest.approx(
        expected, abs=2e-3
    )
    assert [found["boundary-0", "heat_flow"], found["boundary-0", "heat_in"]] == pytest.approx([4, 0.8])
    assert found["body", "stored_heat"] == pytest.approx(0.8, rel=1e-3)


def test_a_coarse_solution_shows_an_imbalance():
    problem = Problem(1, SQUARE, boundary={"on": [0], "heat_flux": "exp(-30 * t)"})
    coarse, fine = (
        reported(solve(problem, **limits), 0.1)["total", "imbalance"]
        for limits in ({"max_steps": 1, "p_t": 1, "h_t": 1, "theta": 1}, {})
    )
    assert abs(fine) < 5e-3 < abs(coarse)


def test_a_small_body_stores_little_of_the_heat_that_passes_through_it():
    found = reported(solve(cases()["cable"].file, accuracy=0.015, points=cases()["cable"].points))
    centre = cases()["cable"].expected[-3]
    assert found["conductor", "mean_temperature"] == pytest.approx(centre, abs=0.02)
    assert found["soil", "mean_temperature"] is None and abs(found["total", "imbalance"]) < 5e-3


def test_an_infinite_heat_flow_is_empty_and_says_why():
    boundary = [
        {"name": "hot", "on": [0], "temperature": 1},
        {"on": [1], "temperature": 0},
        {"on": [2], "heat_flux": 2},
    ]
    with pytest.warns(UserWarning, match="through 'hot' is infinite, since it meets another fixed temperature"):
        found = reported(solve(Problem("steady", SQUARE, boundary=boundary), max_steps=2))
    assert found["hot", "heat_flow"] is None and found["total", "imbalance"] is None
    assert found["boundary-2", "heat_flow"] == pytest.approx(2)


def named_run(dim, store):
    shapes = [rectangle(0, 0, 2, 1), rectangle(0, 1, 1, 2)] if dim == 2 else [box(), box((0, 0, 1), (1, 1, 2))]
    bodies = [shapes[0] | {"name": NAMES[1], "heat_source": 3}, shapes[1]]
    boundary = {"name": NAMES[0], "body": "body-1", "convection": 1, "ambient": 0}
    return solve(Problem(1, body=bodies, boundary=boundary), store, max_steps=1, p_x=1, p_t=1, h_x=2)


def test_names_stay_text_in_the_csv(tmp_path):
    run = named_run(2, tmp_path)
    rows = list(csv.DictReader(io.StringIO(command("report", tmp_path, "--csv", "--times", "0.5,1").stdout)))
    assert list(rows[0]) == ["t", "name", "quantity", "value"]
    assert {row["name"] for row in rows} == {"'" + NAMES[0].replace("\r", "\n"), NAMES[1], "body-1", "total"}
    assert [float(row["value"]) for row in rows] == pytest.approx([row["value"] for row in run.report([1, 0.5])])
    assert NAMES[1] in command("report", tmp_path).stdout


@pytest.mark.parametrize("dim", [2, 3])
def test_the_page_works_offline_in_a_browser(dim, browser, tmp_path):
    run = named_run(dim, tmp_path / "store")
    command("report", run.store, "--html", tmp_path / "page.html")
    assert len(run.plot(tmp_path)) == 4
    browser.get((tmp_path / "page.html").as_uri())
    wait = WebDriverWait(browser, 60)
    rail = wait.until(lambda _: browser.find_element(By.CSS_SELECTOR, "#temperature .slider-rail-touch-rect"))

    def hottest():
        script = "const d = temperature._fullData[0]; return Array.from(d.intensity || d.z.flatMap(row => [...row]))"
        return np.nanmax(np.array(browser.execute_script(script), float))

    latest = hottest()
    lattice = np.indices([9] * dim).reshape(dim, -1).T / 8  # of the heated body; in 3D, only its surface is shown
    lattice = lattice * [2, 1] if dim == 2 else lattice[(lattice % 1 == 0).any(axis=1)]
    assert latest == pytest.approx(run.probe(1, lattice).max(), rel=0.02)
    ActionChains(browser).move_to_element_with_offset(rail, 8 - rail.size["width"] // 2, 0).click().perform()
    wait.until(lambda _: hottest() < latest / 5)
    if dim == 3:
        camera = "return JSON.stringify(temperature._fullLayout.scene.camera.eye)"
        before, canvas = browser.execute_script(camera), browser.find_element(By.CSS_SELECTOR, "#temperature canvas")
        ActionChains(browser).click_and_hold(canvas).move_by_offset(60, 10).move_by_offset(60, 10).release().perform()
        wait.until(lambda _: browser.execute_script(camera) != before)
    for part in ("results", "problem", "histories"):
        assert NAMES[1] in browser.find_element(By.ID, part).get_attribute("textContent")
    assert "accurate to about" in browser.find_element(By.ID, "accuracy").text
    assert browser.execute_script("return [window.broken, document.querySelector('img, b')]") == [None, None]
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def test_a_mean_over_a_box_around_a_part_is_that_over_the_part(tmp_path):
    """The plate has a source, and keeps all heat but what its outflow takes."""
    geometry = {"mesh": saved(tmp_path / "plate.stl", drilled_plate(np.random.default_rng(0), holes=4))}
    problem = Problem(0.5, geometry, power=2, boundary={"near": [0, 0.3, 0.1], "power": "-3 * (t < 0.2)"})
    run = solve(problem, solver="frequency", accuracy=0.1, max_steps=1)
    assert Cover.of(run._results.model_of(0).spreadings[0])
    for time in (0.02, 0.5):
        numbers = reported(run, [time])
        missed = numbers["body", "stored_heat"] - (2 * time - 3 * min(time, 0.2))
        assert abs(missed) <= min(numbers["body", "stored_heat_error"], 0.01 * 3 * min(time, 0.2))
