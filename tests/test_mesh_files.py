"""Mesh files as exporters write them, and cut short."""

import struct
import sys
import warnings

import meshio
import numpy as np
import pytest

from heatbem import InputError, Problem
from heatbem_kernels import simplices
from mesh_formats import FORMATS, cuts, written
from support import BOX_FACES, box

CUBE = np.array(box()["vertices"], float)
TRIANGLES = np.array(BOX_FACES)[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
TOP = 5  # of BOX_FACES


def read(tmp_path, name, content, on="all"):
    """The volume, and the area and the centre of what `on` names."""
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    physics = Problem(1, {"mesh": tmp_path / name}, boundary={"on": on, "heat_flux": 1})._physics
    corners = physics.surface.corners
    named = corners[np.isin(physics.surface.facet, physics.boundary[0].facets)]
    areas = simplices.measures(named)
    return pytest.approx(
        [simplices.cone_volumes(corners).sum(), areas.sum(), *(areas @ named.mean(axis=1) / areas.sum())]
    )


WHOLE, ON_TOP = [1, 6, 0.5, 0.5, 0.5], [1, 1, 0.5, 0.5, 1]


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


NODES = "".join(f"{10 * k + 10}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CUBE[[0, 4, 6, 2, 1, 5, 7, 3]]))
BRICK = f"*Node\n{NODES}*Element, type=DC3D8, elset=body\n7, 10, 20, 30, 40,\n 50, 60, 70, 80\n"


@pytest.mark.parametrize(
    "deck",
    [
        BRICK + "*SURFACE, NAME=heater, TYPE=ELEMENT\n7, S2\n",
        BRICK.replace("DC3D8", "c3d8t") + "** the top\n*surface, name=HEATER\nBody, s2\n",
        BRICK + "*Nset, nset=heater, generate\n50, 80, 10\n",
        f"*Heading\n a, b\n*Part, name=P\n{BRICK}*End Part\n*Assembly, name=A\n"
        "*Instance, name=P-1, part=P\n*End Instance\n"
        "*Elset, elset=_top_S2, internal, instance=P-1\n 7,\n*Surface, type=ELEMENT, name=heater\n_top_S2, S2\n",
        "*INCLUDE, INPUT=brick.inp\n*SURFACE, NAME=heater\n7, S2\n",
    ],
)
@pytest.mark.filterwarnings("error")
def test_abaqus(tmp_path, deck):
    (tmp_path / "brick.inp").write_text(BRICK)
    assert read(tmp_path, "a.inp", deck, "heater") == ON_TOP
    assert read(tmp_path, "a.inp", deck, 1) == ON_TOP  # numbers are faces still


def test_the_faces_of_an_abaqus_tetrahedron(tmp_path):
    deck = "*NODE\n1,0,0,0\n2,3,0,0\n3,0,3,0\n4,0,0,3\n*ELEMENT,TYPE=DC3D4\n1,1,2,3,4\n*SURFACE,NAME=a\n1,S3\n"
    assert read(tmp_path, "a.inp", deck, "a") == [4.5, 4.5 * np.sqrt(3), 1, 1, 1]


def test_several_regions_are_pointed_out(tmp_path):
    cells, tags = [("triangle", [[0, 1, 2], [0, 2, 3]])], {"gmsh:physical": [[1, 2]], "gmsh:geometrical": [[1, 2]]}
    names = {"copper": np.array([1, 2]), "foam": np.array([2, 2])}
    meshio.write(tmp_path / "a.msh", meshio.Mesh(CUBE[[0, 4, 6, 2]], cells, cell_data=tags, field_data=names), "gmsh22")
    with pytest.warns(UserWarning, match=r"regions \(copper, foam\); all of them get the one"):
        Problem(1, {"mesh": tmp_path / "a.msh"})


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
