"""Choosing faces with `near` and `within`, in every kind of geometry."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from faults import difference
from heatbem import InputError, Problem, open_run, solve
from parts import drilled_plate, saved
from support import SQUARE, assert_within_bars, box, rectangle, reported

DISC, BALL = {"circle": {"centre": [0, 0], "radius": 1}}, {"sphere": {"centre": [0, 0, 0], "radius": 1}}


def area(geometry, **entry):
    physics = Problem(1, geometry, boundary=entry | {"heat_flux": 1})._physics
    return physics.geometry.area_of(physics.boundary[0].facets)


@pytest.mark.parametrize(
    ("geometry", "entry", "expected"),
    [
        (rectangle(0, 0, 3, 1), {"near": [1, 1.1]}, 3),
        (rectangle(0, 0, 3, 1), {"near": [[1, 1.1], [0, 0.5]], "within": [[-1, 0.25], [2, 2]]}, 2.75),
        (box((0, 0, 0), (1, 2, 3)), {"near": [[0.9, 1, 1]]}, 6),
        (box(), {"where": "nz > 0.5", "within": [[0.5, 0.25, 1], [0.1, 0, 0]]}, 0.1),
        (box(), {"within": [[0, 0, 0], [1, 1, 0]]}, 1),
        (DISC, {"within": [[0.5, -2], [2, 2]]}, 2 * np.pi / 3),
        (DISC | {"extrude": [0, 2]}, {"near": [0, 1, 1], "within": [[0, 0, 0.5], [2, 2, 1]]}, np.pi / 4),
        (SQUARE | {"revolve": True}, {"near": [0.5, 1], "within": [[0, 0], [0.5, 1]]}, np.pi / 4),
        (SQUARE | {"scale": 0.1}, {"near": [0.05, 0], "within": [[0, 0], [0.03, 1]]}, 0.03),
    ],
)
def test_what_is_chosen_has_its_true_size(geometry, entry, expected):
    assert area(geometry, **entry) == pytest.approx(expected)


def test_a_box_cuts_a_cap_from_a_sphere():
    assert area(BALL, within=[[-2, -2, 0.3], [2, 2, 2]]) == pytest.approx(1.4 * np.pi, rel=4 * (np.pi / 96) ** 2)


def test_near_takes_a_smooth_patch_of_a_mesh(tmp_path):
    mesh = {"mesh": saved(tmp_path / "plate.stl", drilled_plate(np.random.default_rng(0)))}
    assert area(mesh, near=[0, 0.3, 0.1]) == pytest.approx(0.6 * 0.25)
    assert area(mesh, near=[0.02, 0.02, 0.25]) == pytest.approx(area(mesh, where="nz > 0.9"))


@given(st.lists(st.floats(-0.2, 1.2).map(lambda value: round(value, 2)), min_size=6, max_size=6))
def test_any_box_takes_its_overlap_with_each_face_and_keeps_the_volume(numbers):
    low, high = np.sort(np.reshape(numbers, (2, 3)), axis=0)
    widths = np.maximum(np.minimum(high, 1) - np.maximum(low, 0), 0)
    faces = np.array([(low <= side) & (side <= high) for side in (0, 1)]).sum(axis=0)
    if not (expected := faces @ (np.roll(widths, 1) * np.roll(widths, 2))):
        with pytest.raises(InputError, match="no part of the faces lies in this box"):
            area(box(), within=[low, high])
        return
    physics = Problem(1, box(), boundary={"within": [high, low], "heat_flux": 1})._physics
    assert physics.geometry.area_of(physics.boundary[0].facets) == pytest.approx(expected)
    assert physics.geometry.volume_of(0) == pytest.approx(1)


def test_a_heated_arc_of_a_disc_agrees_with_its_fourier_series_and_resumes(tmp_path):
    heated = {"name": "arc", "within": [[0.5, -2], [2, 2]], "heat_flux": 1, "convection": 2, "ambient": 0}
    problem = Problem("steady", DISC, boundary=[heated, {"on": "rest", "convection": 2, "ambient": 0}])
    radii, angles, n = np.repeat([1, 0.7], 4), np.tile([0, 0.9, 1.3, 3], 2), np.arange(1, 20_000)[:, None]
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    expected = 1 / 6 + (2 * np.sin(n * np.pi / 3) / (np.pi * n * (n + 2)) * radii**n * np.cos(n * angles)).sum(axis=0)
    goal = {"accuracy": 3e-4, "points": np.insert(points, 0, 0, axis=1)}
    run = solve(problem, **goal)
    assert_within_bars(run, None, points, expected, 3e-4)
    solve(problem, tmp_path, max_steps=1, **goal)
    assert difference(open_run(tmp_path).resume(max_steps=50), run) < 1e-10


def test_a_power_within_a_box_is_all_delivered():
    spot = {"name": "spot", "near": [0.5, 0.5, 1], "within": [[0.2, 0.2, 0], [0.5, 0.6, 2]], "power": 3}
    run = solve(Problem("steady", box(), boundary=[spot, {"near": [0.5, 0.5, 0], "temperature": 0}]), max_steps=1)
    assert reported(run)["spot", "heat_flow"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"near": [0, 0]}, r"\(0, 0\) is equally near to 2 edges"),
        ({"near": [500, 0]}, r"\(500, 0\) is far from every edge. With `scale`, those have x from 0 to 2"),
        ({"near": [1, 0.5]}, "nearest to where 'a' touches 'b'"),
        ({"near": [0.5, 0, 0]}, "near"),
        ({"near": [0.5, 0], "where": "x < 1"}, "either `where` or `near`"),
        ({"near": [0.5, 0], "within": [[0, 0.5], [1, 1]]}, "no part of the edges lies in this box"),
        ({"within": [[0, 0], [1, 1], [2, 2]]}, "two opposite corners"),
    ],
)
def test_a_doubtful_choice_is_refused(entry, words):
    with pytest.raises(InputError, match=words):
        Problem(1, body=[SQUARE | {"name": "a"}, rectangle(1, 0, 2, 1) | {"name": "b"}], boundary=entry | {"power": 1})
