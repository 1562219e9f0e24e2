"""STEP files: their solids, names, units and contacts, and what is refused."""

import os
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from netgen import occ

from cad_files import pin_in_a_bore, saved_assembly, saved_step
from heatbem import InputError, Problem, open_run, solve
from heatbem.readers.cad import step
from heatbem_kernels.geometry.simplifying import crossing
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics import simplices
from support import assert_within_bars, command, reported

BLOCK = occ.Box((0, 0, 0), (10, 20, 30))


def physics_of(file, geometry=None, **keys):
    return Problem(1, {"mesh": file} | (geometry or {}), **keys)._physics


@pytest.fixture(scope="module")
def assembly(tmp_path_factory):
    return saved_assembly(tmp_path_factory.mktemp("step") / "assembly.STP")


@pytest.mark.parametrize(
    ("schema", "unit", "words"),
    [
        ("AP203", "INCH", ("CONFIG_CONTROL_DESIGN", "INCH")),
        ("AP214IS", "M", ("AUTOMOTIVE_DESIGN", "SI_UNIT($,.METRE.)")),
        ("AP242DIS", "MM", ("AP242", ".MILLI.")),
    ],
)
def test_an_assembly_has_its_names_placements_and_units(tmp_path, schema, unit, words):
    file = saved_assembly(tmp_path / "part.step", schema, unit)
    assert all(word in Path(file).read_text() for word in words)
    physics = physics_of(file, boundary={"on": "cooled", "heat_flux": 1})
    assert [body.name for body in physics.bodies] == ["Kühler", "post-1", "post-2"]
    boxes = [[own.surface.vertices.min(axis=0), own.surface.vertices.max(axis=0)] for own in physics.geometry.members]
    expected = [[[0, 0, 0], [40, 20, 5]], [[5, 5, 5], [9, 7, 15]], [[28, 5, 5], [30, 9, 15]]]
    assert 1000 * np.array(boxes) == pytest.approx(np.array(expected), abs=1e-7)
    geometry, cooled = physics.geometry, physics.boundary[0].facets
    assert [len(np.unique(member.owner)) for member in geometry.members] == [6, 6, 6]  # though the posts cut one
    assert geometry.area_of(cooled) == pytest.approx(800e-6)
    assert abs(geometry.surface.corners[np.isin(geometry.surface.facet, cooled)][..., 2]).max() < 1e-12
    assert geometry.area_of(np.flatnonzero(geometry.facing == 0)) == pytest.approx(2 * 8e-6)


def test_a_material_goes_to_a_solid_or_else_to_all_instances_of_a_part(assembly):
    materials = {"kühler": {"material": "copper"}, "post": {"material": "steel"}, "post-2": {"material": "glass"}}
    bodies = physics_of(assembly, material=materials).bodies
    assert [body.conductivity for body in bodies] == [401, 60.5, 1.4]
    with pytest.warns(match="that of 2 bodies, and each of them releases its power"):
        physics_of(assembly, material={"kühler": {}, "post": {"power": 1}})
    assert [body.name for body in physics_of(assembly, {"only": "post"}).bodies] == ["post-1", "post-2"]
    assert physics_of(assembly, {"scale": 2}).geometry.volume_of(0) == pytest.approx(8 * 4000e-9)
    with pytest.raises(InputError, match=r"'post-1' .* has no material; add \[material.post-1\]"):
        physics_of(assembly, material={"kühler": {}})
    with pytest.raises(InputError, match="unknown solid 'pots'"):
        physics_of(assembly, material={"pots": {}})
    with pytest.raises(InputError, match="several bodies, such as 'Kühler' and 'post-1'"):
        Problem(1, body={"mesh": assembly})


def test_a_solid_that_is_alone_keeps_its_name(tmp_path):
    assert physics_of(saved_step(tmp_path / "part.step", die=BLOCK), material={"die": {}}).bodies[0].name == "die"


def test_curved_solids_have_their_volume_and_a_cavity(tmp_path):
    hollow = occ.Sphere((0, 0, 0), 1000) - occ.Cone(occ.Axes((0, 0, -300), occ.Z), 400, 100, 600, 2 * np.pi)
    geometry = physics_of(saved_step(tmp_path / "part.step", part=hollow)).geometry
    expected = 4 * np.pi / 3 - np.pi * 0.6 * (0.4**2 + 0.4 * 0.1 + 0.1**2) / 3
    assert geometry.volume_of(0) == pytest.approx(expected, rel=(np.pi / 64) ** 3)  # the second order cancels
    on_ball = np.linalg.norm(geometry.surface.corners, axis=2).min(axis=1) > 0.9
    misses = abs(np.linalg.norm(geometry.surface.corners.mean(axis=1), axis=1) - 1)
    assert (misses <= geometry.deviations[geometry.surface.facet])[on_ball].all()


def pin_problem(file):
    """The pin releases 4 W, which leave through the tube's mantle."""
    return Problem(
        "steady",
        {"mesh": file},
        material={"tube": {"conductivity": 20}, "pin": {"conductivity": 5, "power": 4}},
        boundary={"name": "mantle", "near": [0, 0.01, 0.004], "convection": 2000, "ambient": 10},
    )


def in_the_pin(radii):
    per_length = 4 / 0.008 / (2 * np.pi)
    in_tube = np.log(0.01 / np.maximum(radii, 0.004)) / 20
    return 10 + per_length * (1 / (2000 * 0.01) + in_tube + np.maximum(1 - (radii / 0.004) ** 2, 0) / 10)


def test_a_pin_conducts_into_its_bore_and_probes_lie_on_the_true_surface(tmp_path):
    problem = pin_problem(saved_step(tmp_path / "part.step", **pin_in_a_bore()))
    geometry = problem._physics.geometry
    assert geometry.area_of(np.flatnonzero(geometry.facing == 0)) == pytest.approx(64e-6 * np.pi, rel=(np.pi / 64) ** 2)
    radii, angles = np.repeat([0, 0.002, 0.004, 0.007, 0.01], 4), np.arange(20.0)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), np.tile([0, 0.002, 0.005, 0.008], 5)])
    run = solve(problem, accuracy=0.15, points=np.insert(points, 0, 0, axis=1))
    assert_within_bars(run, None, points, in_the_pin(radii), 0.15)
    numbers = reported(run)
    assert abs(numbers["mantle", "heat_flow"] + 4) <= numbers["mantle", "heat_flow_error"]
    assert len(run._results.model_of(len(run.steps) - 1).surface.facet) < len(geometry.body) / 2  # of the stand-in


def test_a_store_needs_neither_the_file_nor_open_cascade(tmp_path):
    """The fixture is the first step of `pin_problem` to 0.15 at the pin's centre and on its rim, in format 8."""
    zipfile.ZipFile(Path(__file__).parent / "fixtures/format-8.zip").extractall(tmp_path / "pin.zarr")
    (tmp_path / "OCP.py").write_text("raise ImportError")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    command("resume", "pin.zarr", "--max-steps", 20, "--workers", 1, **options)
    assert_within_bars(open_run(tmp_path / "pin.zarr"), None, [[0, 0, 0.004]], in_the_pin(np.zeros(1)), 0.15)


def test_without_the_extra_the_message_has_the_command(assembly, monkeypatch):
    monkeypatch.setattr(step.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=re.escape("pip install '.[cad]'")):
        physics_of(assembly)


def test_an_overlap_and_an_open_shell_are_refused_with_their_place(tmp_path):
    file = saved_step(tmp_path / "two.step", one=BLOCK, other=occ.Box((8, 4, 10), (18, 8, 20)))
    with pytest.raises(InputError, match=r"'one' and 'other' overlap at \(0.009, 0.006, 0.015\)"):
        physics_of(file)
    occ.Glue([face for face in BLOCK.faces if face.center.z < 29]).WriteStep(str(tmp_path / "open.step"))
    with pytest.raises(InputError, match=r"open shell, with a free edge at \(.*, 0.03\)"):
        physics_of(tmp_path / "open.step")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text[: len(text) // 2] + text[-30:], "damaged"),
        (lambda text: re.sub(r"#\d+ = CARTESIAN_POINT.*", "", text, count=5), "damaged"),
        (lambda text: re.sub(r"(EDGE_CURVE\('',)#\d+", r"\1#1", text, count=1), "is faulty"),
        (lambda text: "solid part\n", "no STEP file"),
    ],
)
def test_a_damaged_file_is_refused(assembly, tmp_path, damage, words):
    (tmp_path / "part.step").write_text(damage(Path(assembly).read_text()))
    with pytest.raises(InputError, match=words):
        physics_of(tmp_path / "part.step")


def test_a_probe_on_a_varying_temperature_has_the_error_of_the_stand_in_in_its_bar(tmp_path):
    file, angles = saved_step(tmp_path / "part.step", rod=occ.Cylinder((0, 0, 0), occ.Z, 1000, 1000)), np.arange(20.0)
    run = solve(Problem("steady", {"mesh": file}, boundary={"temperature": "x"}), accuracy=0.1, max_steps=1)
    points = np.column_stack([np.cos(angles), np.sin(angles), angles / 25 + 0.1])
    assert (abs(run.probe(None, points) - points[:, 0]) <= run.error(None, points)).all()


def test_a_ball_fits_its_shell_however_it_is_turned(tmp_path):
    core = occ.Sphere((0, 0, 0), 500)
    shell, turned = occ.Sphere((0, 0, 0), 1000) - core, core.Rotate(occ.Axis((0, 0, 0), occ.X + occ.Y), 40)
    geometry = physics_of(saved_step(tmp_path / "part.step", shell=shell, core=turned)).geometry
    assert geometry.area_of(np.flatnonzero(geometry.facing == 0)) == pytest.approx(np.pi, rel=(np.pi / 64) ** 2)


@pytest.mark.parametrize(("top", "flux"), [(100, "nz"), (0, 1 / np.sqrt(10))])
def test_the_narrow_end_of_a_cone_gets_its_own_share_of_the_heat(tmp_path, top, flux):
    """The temperature is z."""
    cone = occ.Cone(occ.Axes((0, 0, 0), occ.Z), 1000, top, 3 * (1000 - top), 2 * np.pi)
    boundary = [{"near": [0, 0, 0], "temperature": 0}, {"name": "heated", "on": "rest", "heat_flux": flux}]
    problem, heights = (
        Problem("steady", {"mesh": saved_step(tmp_path / "part.step", cone=cone)}, boundary=boundary),
        np.array([1.5, 2.5]),
    )
    run = solve(problem, accuracy=0.008, points=np.outer(heights, [0, 0, 0, 1]))
    assert_within_bars(run, None, np.outer(heights, [0, 0, 1]), heights, 0.008)
    numbers = reported(run)
    assert (
        abs(numbers["heated", "heat_flow"] - np.pi) <= numbers["heated", "heat_flow_error"] + np.pi * (np.pi / 64) ** 2
    )


def test_a_dome_has_in_its_bar_what_its_facets_blur_of_a_load_that_follows_the_normal(tmp_path):
    dome = occ.Sphere((0, 0, 0), 1000) * occ.Box((-2000, -2000, 0), (2000, 2000, 2000))
    boundary = [{"near": [0, 0, 0], "temperature": 0}, {"on": "rest", "heat_flux": "nz"}]
    problem = Problem("steady", {"mesh": saved_step(tmp_path / "part.step", dome=dome)}, boundary=boundary)
    run, heights = solve(problem, accuracy=0.01, max_steps=1), np.array([0.3, 0.6, 0.95, 1])
    points = np.outer(heights, [0, 0, 1])
    assert (abs(run.probe(None, points) - heights) <= run.error(None, points)).all()


def test_moving_the_rim_of_a_flat_face_turns_no_sliver_over():
    """The wall's true surface lies so far inside its edge that the sliver beside it would fold."""
    vertices = np.array([[-1, 0, 0], [0, -1e-3, 0], [1, 0, 0], [0, 1, 0], [0, -1e-3, -1], [0.1, -1e-3, -1]])
    surface = Surface(vertices, np.array([[0, 1, 2], [0, 2, 3], [1, 4, 5]]), np.arange(3))
    middles = (surface.corners + np.roll(surface.corners, -1, axis=1)) / 2
    middles[2] += [0, 0.01, 0]
    moved, deviations = crossing(surface, middles, np.array([True, True, False]))
    assert simplices.area_vectors(moved[surface.simplices])[0, 2] > 0 and deviations[2] > 0.005
