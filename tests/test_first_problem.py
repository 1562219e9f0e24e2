"""From a shape to a problem: `heatbem new`, named materials, `heatbem show`, and picking faces in a browser."""

import tomllib

import numpy as np
import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

from cad_files import on, saved_assembly, saved_dxf
from heatbem import InputError, Problem, open_run
from parts import drilled_plate, saved
from support import SQUARE, box, command, rectangle, reported

NAME = '</script><img src=x onerror="window.broken = 1">{{ 1 + 1 }}'


def test_a_new_problem_has_the_files_bodies_and_is_never_written_over(tmp_path):
    saved_assembly(tmp_path / "part.step")
    assert "3 bodies: Kühler, post-1, post-2" in command("new", "part.step", cwd=tmp_path).stdout
    physics = Problem.from_file(tmp_path / "part.toml")._physics
    assert [body.name for body in physics.bodies] == ["Kühler", "post-1", "post-2"]
    assert physics.geometry.area_of(physics.boundary[0].facets) == pytest.approx(800e-6)
    (tmp_path / "part.toml").write_text("edited")
    assert "exists already" in command("new", "part.step", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "part.toml").read_text() == "edited"


def test_a_new_problem_runs_as_it_is(tmp_path):
    def draw(space):
        space.add_lwpolyline(rectangle(0, 0, 30, 10)["polygon"], close=True, **on("Copper"))
        space.add_lwpolyline(rectangle(5, 10, 15, 12)["polygon"], close=True, **on("die 1.a"))

    saved_dxf(tmp_path / "part.dxf", draw, 0)
    assert "--scale" in command("new", "part.dxf", cwd=tmp_path, status=2).stderr
    command("new", "part.dxf", "--scale", 0.001, cwd=tmp_path)
    written = tomllib.loads((tmp_path / "part.toml").read_text())
    assert written["material"] == {"Copper": {"material": "copper"}, "die 1.a": {"material": "steel"}}
    command("run", "part.toml", cwd=tmp_path)
    mean = reported(open_run(tmp_path / "part.zarr"))["air", "mean_temperature"]
    assert mean == pytest.approx(20 + written["boundary"][0]["power"] / (25 * 0.054), abs=0.5)


def test_a_named_material_stands_for_its_numbers_and_given_keys_override_it():
    def body(**material):
        return Problem(1, SQUARE, material=material)._physics.bodies[0][1:3]

    assert body(material="Copper") == body(conductivity=401, density=8933, specific_heat=385)
    assert body(material="copper", density=1) == body(conductivity=401, density=1, specific_heat=385)
    assert body(material="aluminum", diffusivity=2) == (237, 2)
    with pytest.raises(InputError, match="unknown material 'coper'.*copper"):
        body(material="coper")


def test_show_lists_a_meshs_smooth_patches_with_points_that_pick_them(tmp_path):
    saved(tmp_path / "plate.stl", drilled_plate(np.random.default_rng(0)))
    (tmp_path / "p.toml").write_text('end_time = 1\ngeometry = { mesh = "plate.stl" }')
    rows = [line for line in command("show", "p.toml", cwd=tmp_path).stdout.splitlines() if "[" in line]
    assert len(rows) == 6 + 1 + 3  # with the rounded corner and the bores
    for row in rows:
        size, near = row[row.rindex(")") + 1 : row.index("]") + 1].split(maxsplit=1)
        entry = tomllib.loads(f"near = {near}\nheat_flux = 1")
        physics = Problem(1, {"mesh": tmp_path / "plate.stl"}, boundary=entry)._physics
        assert physics.geometry.area_of(physics.boundary[0].facets) == pytest.approx(float(size), rel=1e-5)


def two_bodies(dim):
    """In 3D, the second is a tall post that hides the middle of the picture."""
    base, post = (box((-2, -2, 0), (2, 2, 1)), box((-1, -1, 1), (1, 1, 4)))
    shapes = [rectangle(-2, 0, 2, 1), rectangle(-1, 1, 1, 4)] if dim == 2 else [base, post]
    lines = ["end_time = 1"]
    for name, shape in zip(("base", NAME), shapes, strict=True):
        lines += ["[[body]]", f"name = '{name}'", *(f"{key} = {value}" for key, value in shape.items())]
    return "\n".join([*lines, "[[boundary]]", "name = 'sink'", f"near = {[0] * dim}", "temperature = 5", ""])


class Page:
    def __init__(self, browser, folder, dim):
        self.browser, self.file, self.text = browser, folder / "p.toml", two_bodies(dim)
        self.file.write_text(self.text)
        command("show", self.file, "--out", folder / "p.html")
        browser.get((folder / "p.html").as_uri())
        self.until(lambda: browser.execute_script("return typeof faces != 'undefined' && !!shape._fullData"))

    def until(self, condition):
        WebDriverWait(self.browser, 30, 0.1).until(lambda _: condition())

    def label_at(self, x, y):
        """Move the pointer so many pixels from the middle of the picture, and return what it shows there."""
        actions, picture = ActionChains(self.browser, 50), self.browser.find_element(By.ID, "shape")
        actions.move_to_element_with_offset(picture, x + 1, y).pause(0.2).move_by_offset(-1, 0).pause(0.2).perform()
        return self.browser.execute_script("return shape.querySelector('.hovertext')?.textContent ?? ''")

    def point_at(self, x, y, words):
        self.until(lambda: words in self.label_at(x, y))

    def drag_down_until(self, words):
        """How far one drag turns the shape depends on how quickly it is drawn."""

        def is_turned():
            ActionChains(self.browser).click_and_hold().move_by_offset(0, 100).move_by_offset(
                0, 100
            ).release().perform()
            return words in self.label_at(0, 0)

        self.until(is_turned)

    def click(self):
        ActionChains(self.browser).click().perform()
        return self.browser.find_element(By.ID, "entry").get_attribute("value")

    def pasted(self, entry):
        """Return the corners of what an entry selects."""
        self.file.write_text(self.text + entry)
        physics = Problem.from_file(self.file)._physics
        return physics.surface.corners[np.isin(physics.surface.facet, physics.boundary[1].facets)]

    def assert_sound(self):
        assert "sink: temperature = 5" in self.browser.find_element(By.ID, "conditions").text
        assert self.browser.execute_script("return [window.broken, document.querySelector('img')]") == [None, None]
        assert not [entry for entry in self.browser.get_log("browser") if entry["level"] == "SEVERE"]


def test_clicking_a_face_gives_its_entry_after_turning_and_hiding(browser, tmp_path):
    page = Page(browser, tmp_path, 3)
    browser.execute_script("Plotly.relayout(shape, {'scene.camera.eye': {x: 0, y: -2.5, z: 0}})")
    page.point_at(0, -40, NAME + "face 2")
    entry = page.click()
    assert (corners := page.pasted(entry)).min(axis=(0, 1)).tolist() == [-1, -1, 1]
    assert corners.max(axis=(0, 1)).tolist() == [1, -1, 4]
    page.drag_down_until(NAME + "face 5")  # it is now seen from above
    assert browser.find_element(By.ID, "entry").get_attribute("value") == entry  # turning picks nothing
    browser.find_element(By.ID, "clear").click()
    browser.find_elements(By.CSS_SELECTOR, ".body")[1].click()
    page.point_at(0, 0, "touches")
    assert page.click() == "" and "[[contact]]" in browser.find_element(By.ID, "note").text
    page.point_at(85, 0, "insulated")
    assert (page.pasted(page.click())[..., 2] == 1).all()
    assert page.click() == ""
    page.assert_sound()


def test_clicking_an_edge_gives_its_entry(browser, tmp_path):
    page = Page(browser, tmp_path, 2)
    offset = browser.execute_script("const {xaxis} = shape._fullLayout; return xaxis._offset + xaxis.l2p(1)")
    page.point_at(round(offset - browser.find_element(By.ID, "shape").size["width"] / 2), 0, NAME)
    assert sorted(page.pasted(page.click()).reshape(-1, 2).tolist()) == [[1, 1], [1, 4]]
    page.assert_sound()
