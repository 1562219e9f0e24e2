"""The input decks of Abaqus and CalculiX."""

import numpy as np
import pytest

from heatbem import InputError
from mesh_reading import CUBE, ON_TOP, read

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


SQUARE = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element, type=DC2D4, elset=all\n1,1,2,3,4\n"
LEFT_EDGE = [1, 1, 0, 0.5]


def part(name, cards=""):
    return f"*Part, name={name}\n{SQUARE}{cards}*End Part\n"


def instance(name, of, rows=""):
    return f"*Instance, name={name}, part={of}\n{rows}*End Instance\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "deck",
    [
        SQUARE.replace(" elset", "\nelset") + "*Nset,\nnset=left,\ngenerate\n1,4,3\n",
        SQUARE.replace(" elset=all", "") + "*Nset, nset=left,\n1,4\n",
        "*Nset, nset=left\n1,4\n" + SQUARE,
        SQUARE + "*Nset, nset=left\n1\n*Nset, nset=LEFT\n4\n",
        SQUARE + "*Element, type=DC1D2, elset=rod\n2,1,4\n*Nset, nset=left, elset=rod\n",
        SQUARE + "*Element, type=HEATCAP\n2,1\n*Elset, elset=a\n1,2\n*Surface, name=left\na,S4\n",
        SQUARE + "*Surface, name=a\n1,S4\n*Surface, name=left, combine=union\na\n",
        "*Node, input=nodes.txt\n*Element, type=DC2D4,\ninput=elements.txt\n*Nset, nset=left\n1,4\n",
        "*Part, name=P\n*End Part\n" + instance("P-1", "P", SQUARE) + "*Nset, nset=left, instance=P-1\n1,4\n",
        SQUARE.replace("*Node", "*Node, system=C").replace("1,1\n4,0,1", "1.4142135623730951,45\n4,1,90")
        + "*Nset, nset=left\n1,4\n",
        "*System\n1,0,0,1,5,0\n" + SQUARE + "*Nset, nset=left\n3,4\n",
        "*System\n0,1,0,5,1,0\n0,0,0\n" + SQUARE + "*Nset, nset=left\n1,4\n",
    ],
)
def test_ways_to_write_a_square_and_its_left_edge(tmp_path, deck):
    (tmp_path / "nodes.txt").write_text("1,0,0\n2,1,0\n3,1,1\n4,0,1\n")
    (tmp_path / "elements.txt").write_text("1,1,2,3,4\n")
    assert read(tmp_path, "a.inp", deck, "left") == LEFT_EDGE


@pytest.mark.filterwarnings("error")
def test_names_belong_to_their_part(tmp_path):
    deck = part("A", "*Nset, nset=Set-1\n1,4\n") + part("B", "*Nset, nset=Set-1\n2,3\n*Nset, nset=foot\n1,2\n")
    deck = deck.replace(", elset=all", "") + instance("A-1", "A") + instance("B-1", "B", "1,0,0\n")
    deck += "*Nset, nset=hot, instance=A-1\nSet-1\n*Surface, type=node, name=cold\nB-1.Set-1\n"
    for name in ("hot", "a-1.set-1"):
        assert read(tmp_path, "a.inp", deck, name) == [2, 1, 0, 0.5]
    assert read(tmp_path, "a.inp", deck, "cold") == [2, 1, 2, 0.5]
    assert read(tmp_path, "a.inp", deck, "foot") == [2, 1, 1.5, 0]
    with pytest.raises(InputError, match="unknown group 'Set-1'; the mesh has: A-1.Set-1, B-1.Set-1"):
        read(tmp_path, "a.inp", deck, "Set-1")


@pytest.mark.filterwarnings("ignore:.*several regions")
def test_each_instance_is_shifted_and_then_rotated(tmp_path):
    deck = part("A", "*Surface, name=end\n1,S2\n") + instance("one", "A")
    deck += instance("two", "A", "2,0,0\n1,0,0,1,0,1,90\n")
    assert read(tmp_path, "a.inp", deck, "two.end") == [2, 1, 0.5, 2]
    assert read(tmp_path, "a.inp", deck, "end") == [2, 2, 0.75, 1.25]


def test_a_body_that_is_moved_as_a_whole_stays_where_it_was_drawn(tmp_path):
    with pytest.warns(UserWarning, match="its part is taken as unmoved"):
        assert read(tmp_path, "a.inp", part("A") + instance("A-1", "A", "5,0,0\n")) == [1, 4, 0.5, 0.5]


def test_a_part_without_an_instance_is_left_out(tmp_path):
    deck = part("A") + part("Old").replace("3,1,1", "3,2,2") + instance("A-1", "A")
    with pytest.warns(UserWarning, match="no instance of the part 'Old'"):
        assert read(tmp_path, "a.inp", deck) == [1, 4, 0.5, 0.5]
    assert read(tmp_path, "a.inp", part("A")) == [1, 4, 0.5, 0.5]  # This deck has no assembly.


@pytest.mark.filterwarnings("error")
def test_generated_elements(tmp_path):
    deck = "*NODE\n" + "".join(f"{10 * y + x + 1},{x},{y}\n" for x in range(4) for y in range(3))
    deck += "*ELEMENT,TYPE=DC2D4\n1,1,2,12,11\n*ELGEN,ELSET=BAR\n{}\n*SURFACE,NAME=end\n{},S2\n"
    assert read(tmp_path, "a.inp", deck.format("1,3", 3), "end") == [3, 1, 3, 0.5]
    assert read(tmp_path, "a.inp", deck.format("1,3,1,1,2,10,100", 103), "end") == [6, 1, 3, 1.5]


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("*ELCOPY, OLD SET=all, ELEMENT SHIFT=1, SHIFT NODES=4\n", r"\*ELCOPY, which copies elements"),
        ("*NMAP, NSET=a, TYPE=SCALE\n", r"\*NMAP, which moves nodes"),
        ("*NGEN\n4,9\n*ELEMENT,TYPE=DC2D3\n2,3,4,5\n", r"the node 5, .* and \*NGEN is not carried out"),
        ("*NODE\n5,<width>,0\n", r"\*PARAMETER is not evaluated"),
        ("*ELEMENT\n2,1,2,3\n", r"a \*ELEMENT lacks its TYPE"),
        ("*INSTANCE, NAME=a, LIBRARY=b\n", r"a \*INSTANCE lacks its PART"),
        ("*SURFACE, NAME=a\n1,S5\n", "the side S5 of an element with 4 sides"),
        ("*ELGEN\n1,9999,0,1,9999,0,1\n", "more than the limit"),
    ],
)
def test_what_is_not_carried_out_is_refused_by_name(tmp_path, cards, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, "a.inp", SQUARE + cards)


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("*NFILL, NSET=a\nb,c,2\n", r"\*NFILL, which makes nodes; it is ignored"),
        (instance("Lid-1", "Lid"), "no elements for 'Lid-1'"),
        ("*MODEL CHANGE, REMOVE\nall\n", r"\*MODEL CHANGE"),
        ("*NSET, NSET=a\n1,4,77,other\n", r"name what it does not define \(77, other\)"),
        ("*SURFACE, NAME=a, COMBINE=DIFFERENCE\nb,c\n", "the surface 'a' out of others"),
    ],
)
def test_what_is_ignored_is_pointed_out(tmp_path, cards, words):
    with pytest.warns(UserWarning, match=words):
        assert read(tmp_path, "a.inp", SQUARE + cards) == [1, 4, 0.5, 0.5]
