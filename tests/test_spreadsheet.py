"""The CSV that reports and sweeps write."""

import csv
import io

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from heatbem.reports.spreadsheet import csv_of


def cells(text, delimiter):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))


@settings(max_examples=500)
@given(st.text('=+-@;,\t\r\n" x', max_size=8))
@example("x;=1+1;")
@example('x;"=1+1"')
@example("x\n=1+1")
def test_no_name_becomes_a_formula_wherever_lines_are_split(name):
    text = csv_of(["t", name + "!", "value"], [{"t": 1.5, name + "!": name, "value": None}])
    for delimiter in ",;\t":
        assert not [cell for row in cells(text, delimiter) for cell in row if cell.lstrip().startswith(tuple("=+-@"))]
    assert [cell.replace("'", "") for cell in cells(text, ",")[1]] == ["1.5", name, ""]


@pytest.mark.parametrize(
    ("cell", "written"),
    [("x;=1+1;", '"x;\'=1+1;"'), ("hot; left", '"hot; left"'), ("boundary-0", "boundary-0"), (-1e-20, "-1e-20")],
)
def test_only_what_could_be_a_formula_is_changed(cell, written):
    assert csv_of(["name"], [{"name": cell}]) == f"name\n{written}\n"
