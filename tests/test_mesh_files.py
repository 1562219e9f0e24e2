"""Mesh files as exporters write them, and cut short."""

import struct
import sys
import warnings

import meshio
import numpy as np
import pytest

from heatbem import InputError, Problem
from heatbem.readers.meshfiles.meshio_reader import as_cells
from heatbem_kernels.numerics import simplices
from mesh_formats import FORMATS, cuts, written
from mesh_reading import CUBE, ON_TOP, WHOLE, read
from support import BOX_FACES

TRIANGLES = np.array(BOX_FACES)[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
TOP = 5  # of BOX_FACES


def solid(name, triangles):
    loops = ("".join(f"  vertex {x} {y} {z}\n" for x, y, z in corners) for corners in triangles)
    return (
        f"solid {name}\n"
        + "".join(f"facet normal 0 0 0\n outer loop\n{loop} endloop\nendfacet\n" for loop in loops)
        + "endsolid\n"
    )


def test_stl(tmp_path):
    text = solid("Heater", CUBE[TRIANGLES[10:]]) + solid("1", CUBE[TRIANGLES[:10]])
    assert read(tmp_path, "a.stl", text, "heater") == ON_TOP
    assert read(tmp_path, "a.stl", text, [0, 1]) == ON_TOP  # numbers are faces still
    for variant in (text.replace("endloop", "end loop"), text.upper(), text.replace(".", ","), text.encode("utf-16")):
        assert read(tmp_path, "a.stl", variant) == WHOLE
    facets = b"".join(struct.pack("<12fH", 0, 0, 0, *corners.ravel(), 7) for corners in CUBE[TRIANGLES])
    for count, tail in ((12, b""), (12, b"\n\0"), (0, b"")):
        assert read(tmp_path, "b.stl", b"solid".ljust(80) + struct.pack("<I", count) + facets + tail) == WHOLE


@pytest.mark.parametrize("splits", [1, 3])
def test_triangles_of_no_area(tmp_path, splits):
    a, b, c = CUBE[TRIANGLES[0]]
    along = a + np.linspace(0, 1, splits + 2)[:, None] * (b - a)
    slivers = [[a, along[k], along[k + 1]] for k in range(1, splits + 1)]
    fan = [[along[k], along[k + 1], c] for k in range(splits + 1)]
    text = solid("", [*slivers, *CUBE[TRIANGLES[1:]], *fan])
    assert read(tmp_path, "a.stl", text) == WHOLE
    assert read(tmp_path, "a.stl", text, [splits + 9, splits + 10]) == ON_TOP
    assert read(tmp_path, "a.stl", solid("", [*CUBE[TRIANGLES], [a, (a + b) / 2, b]])) == WHOLE


def test_obj(tmp_path):
    points = "".join(f"v {x} {y} {z} 0.5 0.5 0.5\n" for x, y, z in CUBE) + "vn 0 0 1\nvt 0 0\n"

    def faces(chosen, form):
        return "".join("f " + " ".join(form(corner) for corner in face) + "\n" for face in chosen)

    rest = faces(BOX_FACES[:TOP], lambda corner: f"{corner + 1}/1/1")
    top = faces(BOX_FACES[TOP:], lambda corner: f"{corner - 8}//1").replace(" -", " \\\n -", 1)
    for key in ("g", "o", "usemtl"):
        assert read(tmp_path, "a.obj", f"{points}{key} walls\n{rest}{key} heater # top\n{top}", "heater") == ON_TOP
    assert read(tmp_path, "a.obj", f"{points}g 1\n{rest}g heater\n{top}", 1) == ON_TOP  # the second group
    assert read(tmp_path, "a.obj", f"{points}o cube\n{rest}{top}", TOP) == ON_TOP
    assert read(tmp_path, "b.obj", "v 0 0 0\nv 2 0 0\nv 0 1 0\nl 1 2 3 1\n", 0) == [1, 2, 1, 0]


@pytest.mark.parametrize("head", ["OFF\n8 6 12\n", "# a cube\nCOFF 8 6 0\n\n", "OFF\n# sizes\n8  6\n"])
def test_off(tmp_path, head):
    points = "".join(f"{x} {y} {z}{' 9 9 9 255' * ('C' in head)}\n" for x, y, z in CUBE)
    faces = "".join(f"4 {a} {b} {c} {d} 0.5 0.5 0.5 1.0\n" for a, b, c, d in BOX_FACES)
    assert read(tmp_path, "a.off", head + points + faces, TOP) == ON_TOP


@pytest.mark.parametrize("form", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_ply(tmp_path, form):
    faces = [*TRIANGLES[:10].tolist(), BOX_FACES[TOP]]
    head = (
        f"ply\nformat {form} 1.0\nobj_info a cube\nelement vertex 8\nproperty short flags\nproperty float x\n"
        "property float y\nproperty float z\nelement face 11\nproperty list uchar int vertex_index\n"
        "property list uchar float texcoord\nproperty uchar zone\nelement edge 1\nproperty int vertex1\nend_header\n"
    )
    rows = [("hfff", [3, *point]) for point in CUBE.tolist()]
    rows += [(f"B{len(face)}iBfB", [len(face), *face, 1, 0.5, 200 * (len(face) == 4)]) for face in faces] + [("i", [0])]
    if form == "ascii":
        body = "".join(" ".join(map(str, values)) + "\n" for _, values in rows).encode()
    else:
        body = b"".join(struct.pack("<>"["big" in form] + codes, *values) for codes, values in rows)
    assert read(tmp_path, "a.ply", head.encode() + body, 200) == ON_TOP


def test_several_regions_are_pointed_out(tmp_path):
    cells, tags = [("triangle", [[0, 1, 2], [0, 2, 3]])], {"gmsh:physical": [[1, 2]], "gmsh:geometrical": [[1, 2]]}
    names = {"copper": np.array([1, 2]), "foam": np.array([2, 2])}
    meshio.write(tmp_path / "a.msh", meshio.Mesh(CUBE[[0, 4, 6, 2]], cells, cell_data=tags, field_data=names), "gmsh22")
    with pytest.warns(UserWarning, match=r"regions \(copper, foam\); all of them get the one"):
        Problem(1, {"mesh": tmp_path / "a.msh"})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "POLYGON ((0 0, 2.5 0, 2.5 1, 0 1, 0 0), (0.5 0.25, 1 0.25, 1 0.75, 0.5 0.25))",
        "SRID=25832;polygon z((0 0 7,2.5 0 7,2.5 1 7,0 1 7,0 0 7),(.5 .25 7,1 .25 7,1 .75 7,.5 .25 7))",
        "POLYGON M ((0 0 1, 2.5 0 2, 2.5 1 3, 0 1 4, 0 0 5), (0.5 0.25 1, 1 0.25 2, 1 0.75 3, 0.5 0.25 4))",
        "MULTIPOLYGON (((0 0, 2.5 0, 2.5 0.75, 0 0.75, 0 0)), ((0 2, 1 2, 0 3, 0 2)))",
    ],
)
def test_wkt_polygons(tmp_path, text):
    assert read(tmp_path, "a.wkt", text, 0) == [2.375, 2.5, 1.25, 0]


def test_wkt_surfaces(tmp_path):
    rings = (", ".join(" ".join(map(str, CUBE[corner])) for corner in [*face, face[0]]) for face in BOX_FACES)
    text = "POLYHEDRALSURFACE Z (" + ", ".join(f"(({ring}))" for ring in rings) + ")"
    assert read(tmp_path, "a.wkt", text, TOP) == ON_TOP
    with pytest.raises(InputError, match="a face of its surface has a hole"):
        read(tmp_path, "a.wkt", text.replace("))", "), (0 .1 .1, 0 .2 .1, 0 .1 .2, 0 .1 .1))", 1))
    with pytest.raises(InputError, match="it holds LINESTRING, and not"):
        read(tmp_path, "a.wkt", "LINESTRING (0 0, 1 1)")


TRIANGLE = "0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n"
PLY = "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\nproperty float z\n"
PLY += "element face 1\nproperty list uchar int vertex_indices\n"
ZONE = "ZONE NODES = 3, ELEMENTS = 1, DATAPACKING = POINT, ZONETYPE = FETRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
BULK = "BEGIN BULK\nGRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3\n{}\nENDDATA\n"
OBJ = "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n"
FACET = struct.pack("<12fH", 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0)


def vtu(*pieces):
    """Return a VTU file. Each piece is a list of cells, and each cell a VTK type and corners among those of CUBE."""

    def array(name, values, extra=""):
        kind = "Float64" if name == "points" else "Int64"
        return f'<DataArray type="{kind}" Name="{name}" {extra}>{" ".join(map(str, values))}</DataArray>'

    text = '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>'
    for cells in pieces:
        types, corners = zip(*cells, strict=True)
        text += f'<Piece NumberOfPoints="8" NumberOfCells="{len(cells)}">'
        text += "<Points>" + array("points", CUBE.ravel(), 'NumberOfComponents="3"') + "</Points><Cells>"
        text += array("connectivity", sum(corners, [])) + array("offsets", np.cumsum(list(map(len, corners))))
        text += array("types", types) + "</Cells></Piece>"
    return text + "</UnstructuredGrid></VTKFile>"


FLOOR, CORNER = (5, [0, 4, 2]), (10, [0, 1, 2, 4])


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.off", "OFF\n3 1 0\n" + TRIANGLE + "3 2 1 0\n", "more than the 1 faces that it announces"),
        ("a.ply", PLY + "end_header\n" + TRIANGLE + "3 2 1 0\n", "more than the elements that it announces"),
        (
            "a.ply",
            PLY + "element tristrips 1\nproperty list int int vertex_indices\nend_header\n" + TRIANGLE + "3 2 1 0\n",
            "triangle strips",
        ),
        ("a.stl", bytes(80) + struct.pack("<I", 1) + 2 * FACET, "more than the 1 triangles that it announces"),
        ("a.obj", OBJ + "surf 0 1 0 1 1 2 3\n", "the statement 'surf'"),
        ("a.obj", OBJ + "v 5 0 0\nv 6 0 0\nv 5 1 0\nl 4 5 6 4\n", "3 edges that belong to no cell of its area"),
        ("a.dat", 'VARIABLES = "X", "Y"\n' + 2 * ZONE, "2 zones, and only the first is read"),
        ("a.bdf", BULK.format("CTRIAX,2,1,1,2,3"), r"2 shell and solid elements \(CTRIA3, CTRIAX\), and only 1"),
        ("a.bdf", BULK.format("INCLUDE 'more.bdf'"), "has an INCLUDE"),
        ("a.bdf", BULK.format("$").replace(",,", ",4,"), "in local coordinates"),
        ("a.vtu", vtu([FLOOR, (4, [0, 4, 2])]), "only 1 of its 2 cells, and none of the VTK type poly-line"),
        (
            "a.mesh",
            "MeshVersionFormatted 2\nDimension 2\nVertices\n3\n" + TRIANGLE[:18] + "Triangles\n1\n1 2 3 0",
            "cut",
        ),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_a_reader_leaves_out_is_pointed_out(tmp_path, name, content, words):
    with pytest.warns(UserWarning, match=words):
        assert read(tmp_path, name, content) == [0.5, 2 + np.sqrt(2), np.sqrt(2) / 4, np.sqrt(2) / 4]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.vtu", vtu([CORNER], [(10, [7, 1, 2, 4])]), "it is in 2 pieces, and meshio reads only 1 of its 2 cells"),
        ("a.vtu", vtu([CORNER, (11, list(range(8)))]), "only 1 of its 2 cells, and none of the VTK type voxel"),
        ("a.vtu", vtu([FLOOR, (6, [4, 2, 6])]), "triangle strip"),
        ("a.vtu", vtu([(26, [0, 1, 2, 3, 4] * 3)]), "cells of the type wedge15"),
        ("a.vtu", vtu([CORNER]).replace('"UnstructuredGrid"', '"PolyData"'), "found PolyData"),
        ("a.su2", "NDIME= 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNELEM= 2\n5 0 1 2\n", "announces 2 elements and holds 1"),
        ("a.stl", solid("", [CUBE[BOX_FACES[0]]]), "a facet that is no triangle"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_file_that_is_read_in_part_is_refused_with_the_reason(tmp_path, name, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, name, content)


def test_the_families_of_a_med_file_give_its_groups():
    """The mesh is as meshio's reader returns it, so that the test needs no h5py."""
    blocks = [("line", [[0, 1], [1, 2], [2, 0]]), ("triangle", [[0, 1, 2]])]
    mesh = meshio.Mesh(CUBE[:3], blocks, {"point_tags": [1, 0, 1]}, {"cell_tags": [[-1, -2, 0], [-3]]})
    mesh.cell_tags, mesh.point_tags = {-1: ["hot"], -2: ["hot", "cold"], -3: ["v"]}, {1: ["clamp"]}
    cells = as_cells(mesh)
    assert cells.named == {"hot": [0, 1], "cold": [1], "v": [3]} and cells.point_sets == {"clamp": [0, 2]}


def test_a_reversed_entity_keeps_its_group_in_a_vtk_file_from_gmsh(tmp_path):
    blocks, tags = [("line", [[0, 4], [6, 4], [6, 2]]), ("quad", [[0, 4, 6, 2]])], [[7, -7, -1], [9]]
    meshio.write(tmp_path / "a.vtk", meshio.Mesh(CUBE, blocks, cell_data={"CellEntityIds": tags}))
    assert read(tmp_path, "a.vtk", (tmp_path / "a.vtk").read_bytes(), 7) == [1, 2, 0.75, 0.25]


def test_the_groups_of_a_flac3d_file_with_faces_and_zones(tmp_path):
    grid = "".join(f"G {k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(CUBE, 1))
    cells = 'Z T4 1 1 5 3 2\nZ T4 2 8 5 3 2\nF T3 1 1 5 3\nZGROUP "a" SLOT 1\n 1\nZGROUP "b" SLOT 1\n 2\n'
    (tmp_path / "a.f3grid").write_text(grid + cells)
    material = {"zone:a:1": {}, "zone:b:1": {}}
    members = Problem(1, {"mesh": tmp_path / "a.f3grid"}, material=material)._physics.geometry.members
    assert [simplices.cone_volumes(member.surface.corners).sum() for member in members] == pytest.approx([1 / 6, 1 / 3])


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        read(tmp_path, "a.med", b"\x89HDF")


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_file_is_read_or_refused(tmp_path, name):
    """benchmarks/mesh_formats.py also holds the time and the memory against their limits."""
    if (path := written(tmp_path, name, 1)) is None:
        pytest.skip("the format needs a package that is not installed")
    assert simplices.cone_volumes(Problem(1, {"mesh": path})._physics.surface.corners).sum() == pytest.approx(1)
    refused = 0
    for _ in cuts(path, 30):
        try:
            with warnings.catch_warnings(action="ignore"):
                Problem(1, {"mesh": path})
        except InputError as error:
            refused += path.name in str(error)
    assert refused >= 10
