"""Problem files, formulas, tables and mesh files."""

import re

import meshio
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from heatbem import InputError, Problem, solve
from heatbem.problem.expressions import Expression
from heatbem.problem.tables import read_points, read_series
from heatbem_kernels import simplices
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


@given(
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([[], ["Rig 7, run 2", ""]]),
    st.sampled_from([["t", "flux"], ["TIME", "Q"], ['"t [s]"', '"Flux (W/m²)"']]),
)
def test_tables_as_spreadsheets_save_them(tmp_path_factory, marks, encoding, line_end, title, header):
    separator, decimal = marks
    rows = [separator.join(row).replace(".", decimal) for row in (["0", "1.5"], ["", ""], ["2.25", "-3e4"])]
    path = tmp_path_factory.mktemp("tables") / "q.csv"
    path.write_bytes(line_end.join([*title, separator.join(header), *rows, ""]).encode(encoding))
    assert read_series(path).tolist() == [[0, 1.5], [2.25, -3e4]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t;q\n0;1.500\n1;2.000\n", "ambiguous"),
        ("t;q\n0;1.500\n1,5;2\n", "one decimal mark"),
        ("t,q\n0,1,5\n1,2,5\n", "more cells"),
        ("t,q\n0,1\n1,n/a\n2,1\n", "line 3"),
        ("t,q\n#DIV/0!,1\n0,1\n2,1\n", "line 2"),
        ("t,q\n0,1\n2,1\n1,1\n", "line 4: the time falls"),
        ("t [min],q\n0,1\n2,1\n", "converts no units"),
    ],
)
def test_doubtful_tables_are_not_guessed_at(tmp_path, text, words):
    (tmp_path / "q.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_series(tmp_path / "q.csv")


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("t/min,flux/kW", ["min", "kW"]),
        ("t_min,flux_kW", ["min", "kW"]),
        ("time in min,flux in kW/m2", ["min", "kW/m2"]),
        ("t [s] flux [kW/m2]", ["kW/m2"]),
        ("t,flux\nh,W/cm²", ["h", "W/cm²"]),
        ("Time,Heat flux\n,kW/m2", ["kW/m2"]),
        ("hours,q", ["hours"]),
        ("time in s,flux in W/m2", []),
        ("A test of 3 h, in a rig\nt_s,flux_in", []),
    ],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_a_unit_is_pointed_out_however_it_is_written(tmp_path, recwarn, header, units, separator):
    (tmp_path / "q.csv").write_text(header + "\n0,1\n2,3\n".replace(",", separator))
    assert read_series(tmp_path / "q.csv").tolist() == [[0, 1], [2, 3]]
    named = [re.search("the unit '(.*)', which is not converted", str(warning.message))[1] for warning in recwarn]
    assert named == units or separator == " " and "rig" in header


@pytest.mark.filterwarnings("ignore:.*not converted")
@pytest.mark.parametrize("header", ["flux,time_h", "q,Time in s", "Heat flux,x", "load,elapsed time"])
def test_the_columns_of_a_table_are_read_by_name(tmp_path, header):
    (tmp_path / "q.csv").write_text(header + "\n5,0\n7,1\n")
    assert read_series(tmp_path / "q.csv").tolist() == [[0, 5], [1, 7]]


def test_labels_are_not_comments_and_a_total_is_pointed_out(tmp_path):
    (tmp_path / "p.csv").write_text("sensor,t,x,y\n#1,1,0,0\n# gone,2,0,0\nb,3,0,0\n#2,4,0,0\nTotal,8,0,0\n")
    with pytest.warns(UserWarning, match="line 6: the row 'Total' is read as data"):
        assert read_points(tmp_path / "p.csv", 2)[:, 0].tolist() == [1, 3, 4, 8]
    (tmp_path / "p.csv").write_text("t,x,y\n#1,0,0\n2,0,0\n#3,0,0\n")
    assert read_points(tmp_path / "p.csv", 2).tolist() == [[2, 0, 0]]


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


def test_points_are_read_by_column_name(tmp_path):
    (tmp_path / "p.csv").write_text("Name;Y;X;Time\nsensor;0,5;2;1\n")
    assert read_points(tmp_path / "p.csv", 2).tolist() == [[1, 2, 0.5]]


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
