"""Problem files, formulas and shapes."""

import meshio
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from heatbem import InputError, Problem, solve
from heatbem.model import cautions
from heatbem.readers.expressions import Expression
from heatbem.spacetime.scheme import SpaceTimeModel
from heatbem_kernels.numerics import simplices
from support import BOX_FACES, SQUARE, box, first_mesh

BODY = "[geometry]\npolygon = [[0, 0], [1, 0], [1, 1], [0, 1]]\n"
FILE = "end_time = 1\n" + BODY
ENTRY = FILE + "[[boundary]]\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (BODY, "end_time is missing"),
        (FILE + "initial = 3", "belongs at the top"),
        (FILE + "[material]\nconductivty = 1", "did you mean 'conductivity'"),
        (FILE + "[material]\ndensity = 0", "density must be a positive"),
        (FILE + "[material]\ndensity = 1\ndiffusivity = 1", "either diffusivity"),
        (FILE + "[method]\np_x = 1.5", "whole number"),
        (FILE + "[method]\nh_x = 1e-9", "the limit is 1,000,000"),
        (FILE + "[stop]\nmax_dofs = 3", "more than max_dofs"),
        (FILE + "holes = [[[2, 2], [3, 2], [3, 3]]]", "outside the polygon"),
        (FILE + "holes = [[[0.5, 0.5], [3, 0.5], [0.5, 0.7]]]", "intersects itself"),
        (FILE.replace("[1, 1], [0, 1]", "[0, 1], [1, 1]"), r"edges 1 and 3 .* \(0.5, 0.5\)"),
        (FILE.replace("[1, 1], [0, 1]", "[2, 0]"), "intersects itself"),
        (FILE.replace("[1, 1],", "[1, 0],"), "edge 1 has no length"),
        (FILE.replace("= 1", "= 1,5"), "decimal point"),
        (ENTRY + "on = [4]\nheat_flux = 1", "no edge 4"),
        (ENTRY + 'on = "top"\nheat_flux = 1', "unknown group"),
        (ENTRY + "heat_flux = 1\n[[boundary]]\non = [2]\nheat_flux = 2", r"overlaps boundary\[0\] on edge 2"),
        (ENTRY + 'heat_flux = "2 *"', "malformed"),
        (ENTRY + 'heat_flux = "sqrt(x - 0.5)"', "heat_flux gives NaN"),
        (ENTRY + 'heat_flux = "9**9**9**9"', "gives inf"),
        (ENTRY + 'heat_flux = "x.real"', "may hold only"),
        (ENTRY + 'heat_flux = "open(1)"', "unknown function"),
        (ENTRY + f'heat_flux = "{"(" * 51}1{")" * 51}"', "nested"),
        (ENTRY + f'heat_flux = "{"-" * 9000}1"', "nested"),
        (ENTRY + f'heat_flux = "{"1+" * 20000}1"', "limit is 20,000"),
        (ENTRY + "heat_flux = { table = [[0, 1], [0.5, 1]] }", "not the time span"),
        (ENTRY + "heat_flux = { table = [[1700000000, 1], [1700000120, 1]] }", "from 1700000000 to 1700000120"),
        (ENTRY + 'heat_flux = { table = "absent.csv" }', "cannot read .*absent.csv"),
        (FILE + "#" * 5_000_001, "limit of 5 MB"),
    ],
    ids=lambda value: value[-30:],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, text, words):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        solve(tmp_path / "p.toml", tmp_path / "store")
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_problem_files_as_windows_saves_them(tmp_path, encoding):
    text = FILE.replace("geometry", "Geometry").replace("[0, 1]]", "[0, 1], [0, 0]]") + "# 20 °C\n"
    (tmp_path / "p.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert Problem.from_file(tmp_path / "p.toml")._physics.surface.vertices.tolist() == SQUARE["polygon"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FILE + "[material]\nspecific_heat = { table = [[0, 1], [9, 2]] }", "a specific_heat that depends"),
        (FILE + '[material]\nconductivity = "1e3"', "must be a positive number, not '1e3'"),
        (ENTRY.replace("= 1", '= "steady"') + 'heat_flux = "2 * T"', "T is read as the time"),
        ('end_time = 1\n[geometry]\nmesh = "part.IGS"', "IGES files are not supported"),
    ],
    ids=lambda value: value[-30:],
)
def test_what_is_not_modelled_is_named(tmp_path, text, words):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        Problem.from_file(tmp_path / "p.toml")


def test_the_users_own_names_win_over_words_that_are_not_supported(tmp_path):
    (tmp_path / "a.obj").write_text("v 0 0 0\nv 2 0 0\nv 0 1 0\nl 1 2\ng Rest\nl 2 3 1\n")
    boundary, parameters = {"on": "rest", "heat_flux": "power * temperature"}, {"power": 2, "temperature": 3}
    entry = Problem(1, {"mesh": tmp_path / "a.obj"}, boundary=boundary, parameters=parameters)._physics.boundary[0]
    assert len(entry.facets) == 2 and entry.data["heat_flux"].source.constant == 6


@pytest.mark.parametrize(
    ("end_time", "material", "words"),
    [
        (1, {"conductivity": 50, "density": 7850}, "no specific_heat, so it is taken as 1"),
        (1, {"conductivity": 50, "specific_heat": 460}, "no density, so it is"),
        (1, {"density": 7850, "specific_heat": 460}, "no conductivity, so it is"),
        (1, {"conductivity": 50}, "no density and specific_heat, so both are"),
        ("steady", {"density": 7850}, "no conductivity, so it is"),
        ("steady", {"conductivity": 50, "density": 7850}, None),
        (1, {"conductivity": 50, "density": 7850, "specific_heat": 460}, None),
        (1, {"diffusivity": 0.1}, None),
        (1, {"conductivity": 1}, None),
    ],
)
def test_a_material_that_is_given_in_part_gets_a_warning(recwarn, end_time, material, words):
    Problem(end_time, SQUARE, material=material)
    assert [words in str(warning.message) for warning in recwarn] == [True] * bool(words)


@pytest.mark.parametrize(
    ("convection", "words"),
    [
        (lambda T: 5 + T, "T is read as the time t, not as the temperature"),
        (lambda x, *, T: 5 + T, "T is read as the time t"),
        (lambda T_wall, x, y: 5 + T_wall, "T_wall is read as the time t"),
        (lambda t, x, temp: 5 + temp, "temp is read as the coordinate y"),
        (lambda t, T=300: 5 + t / T, None),
        (lambda time, x, y: 5 + time, None),
    ],
)
def test_a_callable_of_the_temperature_gets_the_warning_of_a_formula(convection, words):
    problem = Problem(1, SQUARE, boundary={"convection": convection, "ambient": 0})
    messages = cautions.misread(SpaceTimeModel(problem._physics, problem._method))
    assert [words in message for message in messages] == [True] * bool(words)


@pytest.mark.parametrize("convection", [lambda t, T: 5, lambda t, x, y, T: 5])
def test_a_callable_that_misnames_the_temperature_is_refused(convection):
    with pytest.raises(InputError, match="`temperature`"):
        Problem(1, SQUARE, boundary={"convection": convection, "ambient": 0})


formulas = st.recursive(
    st.sampled_from(["x", "t", "2.5", "pi"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "<"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "abs", "-"]), inner)
    ),
)


@given(formulas)
def test_formulas_mean_what_they_do_in_python(text):
    expected = eval(
        text,
        {
            "x": 0.3,
            "t": 1.7,
            "pi": np.pi,
            "sin": lambda v: float(np.sin(1.0 * v)),
            "tanh": lambda v: float(np.tanh(1.0 * v)),
        },
    )
    assert Expression(text, ("t", "x"))({"x": 0.3, "t": 1.7}) == pytest.approx(1.0 * expected)


@given(st.text("xt1.e()+-*/^<,= [_", max_size=12))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        expression = Expression(text, ("t", "x"))
    except InputError:
        return
    with np.errstate(all="ignore"):
        assert np.ndim(expression({"x": 0.3, "t": 1.7})) == 0


def test_powers_bind_tightest():
    assert Expression("-2^2 * 3 + max(1, x, 2) + where(1 < x < 2, 7, 0)", ("x",))({"x": 5.0}) == -7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "scale"), [(1e99, 1e99), (1e-99, 1e-99), (1e99, 1), (1e-70, 1e-70)])
def test_absurd_sizes_get_a_message(size, scale):
    for geometry in ({"polygon": size * np.array(SQUARE["polygon"])}, box(high=[size] * 3)):
        with pytest.raises(InputError, match="check the units"):
            solve(Problem(1, geometry | {"scale": scale}, boundary={"heat_flux": 1}))


def test_a_tangle_is_refused_without_trying_all_pairs(monkeypatch):
    found, query = [], shapely.STRtree.query
    monkeypatch.setattr(shapely.STRtree, "query", lambda *a, **k: found.append(query(*a, **k)) or found[-1])
    with pytest.raises(InputError, match="intersects itself"):
        Problem(1, {"polygon": np.random.default_rng(0).random((5000, 2))})
    assert sum(pairs.shape[1] for pairs in found) < 40 * 5000


def enclosed(geometry):
    return simplices.cone_volumes(Problem(1, geometry)._physics.surface.corners).sum()


CUBE = np.array(box()["vertices"], float)
TRIANGLES = np.array(BOX_FACES)[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("a.stl", {"triangle": TRIANGLES}, {"binary": False}),
        ("b.STL", {"triangle": TRIANGLES}, {"binary": True, "file_format": "stl"}),
        ("c.obj", {"quad": BOX_FACES}, {}),
        ("d.ply", {"triangle": TRIANGLES.astype(np.int32)}, {}),
        ("e.vtu", {"hexahedron": [[0, 4, 6, 2, 1, 5, 7, 3]]}, {}),
        (
            "f.msh",
            {"tetra": [[0, 3, 5, 6], [0, 1, 3, 5], [0, 2, 3, 6], [0, 4, 5, 6], [3, 5, 6, 7]]},
            {"file_format": "gmsh22"},
        ),
    ],
)
def test_mesh_files_give_an_oriented_surface(tmp_path, name, cells, options):
    meshio.write(tmp_path / name, meshio.Mesh(np.vstack([CUBE, [9, 9, 9]]), cells), **options)
    assert enclosed({"mesh": tmp_path / name, "scale": 2}) == pytest.approx(8)
    assert enclosed({"mesh": tmp_path / name, "exterior": True}) == pytest.approx(-1)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:200])
    with pytest.raises(InputError, match=name):
        enclosed({"mesh": tmp_path / name})


def test_planar_mesh_with_duplicate_points_and_groups(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [1, 1e-13, 0], [2, 0, 0], [1, 1, 0]]
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[4, 6, 5]]), ("line", [[3, 0], [4, 5]])]
    tags = {"gmsh:physical": [[1], [1], [7, 8]], "gmsh:geometrical": [[1], [1], [1, 2]]}
    mesh = meshio.Mesh(
        points,
        cells,
        cell_data=tags,
        field_data={"Left": np.array([7, 1]), "body": np.array([1, 2]), "all": np.array([2, 2])},
    )
    meshio.write(tmp_path / "m.msh", mesh, file_format="gmsh22", binary=False)
    geometry = {"mesh": tmp_path / "m.msh"}
    assert enclosed(geometry) == pytest.approx(1.5)
    for on, centre in (("left", [0, 0.5]), (7, [0, 0.5]), (["8"], [1.5, 0])):
        physics = Problem(1, geometry, boundary={"on": on, "heat_flux": 1})._physics
        assert physics.surface.corners[physics.boundary[0].facets].mean(axis=1).ravel() == pytest.approx(centre)
    assert len(Problem(1, geometry, boundary={"heat_flux": 1})._physics.boundary[0].facets) == 5
    for on, words in (("right", "the mesh has: 7, 8, Left"), ("body", "no edge on the boundary")):
        with pytest.raises(InputError, match=words):
            Problem(1, geometry, boundary={"on": on, "heat_flux": 1})


def two_boxes(low, high):
    return {
        "vertices": box()["vertices"] + box(low, high)["vertices"],
        "faces": BOX_FACES + (np.array(BOX_FACES) + 8).tolist(),
    }


@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        (box() | {"faces": BOX_FACES[1:]}, r"not closed: it has a free edge from \(0, 0, 1\) to \(0, 0, 0\)"),
        (two_boxes((1, 1, 0), (2, 2, 1)), r"not a manifold.*\(1, 1, 0\) to \(1, 1, 1\)"),
        (two_boxes((1, 1, 1), (2, 2, 2)), r"touches itself at the point \(1, 1, 1\)"),
        (two_boxes((0.5, 0.4, 0.3), (2, 2, 2)), "intersects itself"),
        (box() | {"vertices": [[0.1, 0, 0], *CUBE[1:].tolist()]}, "not planar"),
    ],
)
def test_bad_surfaces_are_refused_with_where(geometry, words):
    with pytest.raises(InputError, match=words):
        Problem(1, geometry)


@given(st.floats(0.15, 3))
def test_first_meshes_of_polyhedra_are_closed(h_x):
    for name in ("fichera", "bracket"):
        problem = Problem.from_file(name)
        surface = problem._physics.surface
        mesh = first_mesh({"vertices": surface.vertices / surface.size * 2, "faces": surface.simplices}, h_x=h_x, h_t=1)
        again = {"vertices": mesh.forest.vertices, "faces": mesh.forest.simplices}
        assert simplices.cone_volumes(mesh.corners).sum() == pytest.approx(enclosed(again))
        assert enclosed(again) == pytest.approx(simplices.cone_volumes(surface.corners).sum() / surface.size**3)
