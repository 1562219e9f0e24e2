"""Gmsh's .msh files, in each version and with each option that changes how they are written."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heatbem import InputError
from mesh_reading import read

CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
NAMES = '$PhysicalNames\n3\n1 7 "hot side"\n1 8 "cold"\n2 7 "plate"\n$EndPhysicalNames\n'


def square(version="4.1", binary=False, tags=([7], [-7, 8], [8], []), nodes=(1, 2, 3, 4), parametric=False, parts=0):
    """Return a file of the unit square. Edge k runs from corner k, is a curve of its own, and has these physical tags.

    With `parts`, the entities are partitioned, and the triangles are in the first two partitions as far as possible.
    """

    def row(codes, *values):
        return struct.pack("<" + codes, *values) if binary else " ".join(map(str, values)).encode() + b"\n"

    def counted(values):
        return row(f"Q{len(values)}i", len(values), *values)

    def section(name, rows):
        return f"${name}\n".encode() + b"".join(rows) + f"\n$End{name}\n".encode()

    def block(dim, tag, code, count):
        return row("3iQ", *((tag, dim) if version == "4" else (dim, tag)), code, count)

    # Each entity has a dimension, a tag, physical tags and one element.
    entities = [(1, k + 1, tags[k], [nodes[k], nodes[(k + 1) % 4]]) for k in range(4)]
    entities += [(2, 1, [7], nodes[:3]), (2, 2, [7], [*nodes[2:], nodes[0]])]
    content = section("MeshFormat", [f"{version} {int(binary)} 8\n".encode(), row("i", 1) * binary]) + NAMES.encode()
    places = [(*corner, *[0.5, 0.5] * parametric) for corner in CORNERS]
    if version == "2.2":
        where = (2, 1) * parametric
        listed = [
            row("i3d" + "2i2d" * parametric, node, *place[:3], *where, *place[3:])
            for node, place in zip(nodes, places, strict=True)
        ]
        elements = [
            row(f"{6 + len(own)}i", dim, 1, 2, 1, physical, tag, *own)
            if binary
            else row("", 1, dim, 2, physical, tag, *own)
            for dim, tag, physicals, own in entities
            for physical in physicals or [0]
        ]
        content += section("Parametric" * parametric + "Nodes", [b"4\n", *listed])
        return content + section("Elements", [b"%d\n" % len(elements), *elements])
    described = [row("Q", parts), counted([])] * bool(parts) + [row("4Q", 0, 4, 2, 0)]
    for dim, tag, physicals, _ in entities:
        described += [row("i", tag), *[row("2i", dim, tag), counted([1 + tag % 2])] * bool(parts)]
        described += [row("6d", 0, 0, 0, 1, 1, 0), counted(physicals), counted([])]
    content += section("Partitioned" * bool(parts) + "Entities", described)
    width, extent, number = f"{len(places[0])}d", () if version == "4" else (1, 9), "i" if version == "4" else "Q"
    if version == "4":
        listed = [row("i" + width, node, *place) for node, place in zip(nodes, places, strict=True)]
    else:
        listed = [row("Q", node) for node in nodes] + [row(width, *place) for place in places]
    content += section("Nodes", [row(f"{2 + len(extent)}Q", 1, 4, *extent), block(2, 1, int(parametric), 4), *listed])
    blocks = [block(dim, tag, dim, 1) + row(f"{len(own) + 1}{number}", 1, *own) for dim, tag, _, own in entities]
    return content + section("Elements", [row(f"{2 + len(extent)}Q", 6, 6, *extent), *blocks])


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    version=st.sampled_from(["2.2", "4", "4.1"]),
    binary=st.booleans(),
    tags=st.lists(st.lists(st.sampled_from([7, -7, 8, -8]), unique_by=abs), min_size=4, max_size=4),
    nodes=st.lists(st.integers(1, 10**9), min_size=4, max_size=4, unique=True),
    parametric=st.booleans(),
    parts=st.sampled_from([0, 2]),
)
def test_a_group_has_each_edge_that_carries_its_tag(tmp_path_factory, version, binary, tags, nodes, parametric, parts):
    """An edge may be reversed, in several groups, or in none, as it is when all elements are saved."""
    content, folder = square(version, binary, tags, nodes, parametric, parts), tmp_path_factory.mktemp("gmsh")
    assert read(folder, "a.msh", content) == [1, 4, 0.5, 0.5]
    for tag, name in ((7, "hot side"), (8, "cold")):
        middles = [(0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)]
        if held := [middle for middle, own in zip(middles, tags, strict=True) if tag in map(abs, own)]:
            expected = [1, len(held), *(sum(axis) / len(held) for axis in zip(*held, strict=True))]
            assert read(folder, "a.msh", content, tag) == expected
            assert read(folder, "a.msh", content, name) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_an_editor_saves_it(tmp_path, encoding):
    text = square().decode().replace("hot side", "heiß").replace("\n", " \r\n")
    assert read(tmp_path, "a.msh", text.encode(encoding), "heiß") == [1, 2, 0.75, 0.25]


def test_one_name_in_two_dimensions(tmp_path):
    assert read(tmp_path, "a.msh", square().replace(b"plate", b"cold"), "cold") == [1, 2, 0.75, 0.75]


def test_a_prism_of_fifteen_nodes(tmp_path):
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (2, 0), (0, 1))]
    nodes = "".join(f"{k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(corners + 9 * [(0, 0, 0)], 1))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n15\n{nodes}$EndNodes\n$Elements\n2\n"
    text += f"1 18 0 {' '.join(map(str, range(1, 16)))}\n2 2 1 5 4 5 6\n$EndElements\n"
    with pytest.warns(UserWarning, match="second-order"):
        assert read(tmp_path, "a.msh", text, 5) == [1, 1, 2 / 3, 1 / 3, 1]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (square().replace(b"$Elements\n6 ", b"$Elements\n7 "), r"\$Elements holds less than it announces"),
        (square().replace(b"1 3 4 1\n", b"1 3 4 5\n"), "the node 5, which"),
        (square().replace(b"2 2 2 1\n", b"2 2 34 1\n"), "Gmsh's type 34"),
        (square().replace(b"4.1 0", b"3 0"), "version 3"),
        (square(parts=2).replace(b"2 2\n1 1\n", b"2 2\n1 2\n"), "only one of the 2 partitions"),
        (b"$NOD\n1\n1 0 0 0\n$ENDNOD\n", r"no \$MeshFormat"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_is_refused_with_the_reason(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, "a.msh", content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (square().replace(b"$Elements\n6 ", b"$Elements\n5 "), r"more than the \$Elements that it announces"),
        (square().replace(b"$Elements\n6 ", b"$Elements\n5 "), "no elements in the surfaces 2 of its model"),
        (square().replace(b"$EndElements", b""), r"no \$EndElements"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore")
def test_what_the_file_declares_and_lacks_is_pointed_out(tmp_path, content, words):
    with pytest.warns(UserWarning, match=words):
        read(tmp_path, "a.msh", content)
