"""CSV files of tables and of probe points: their forms, their columns and their units."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heatbem import InputError, Problem
from heatbem.model import cautions
from heatbem.readers.columns import read_points, read_series
from heatbem.spacetime.scheme import SpaceTimeModel
from support import SQUARE


def with_table(folder, text, key, temperature_unit=None):
    """Return a problem in which `key` is the table with this text, and the rows that it has read."""
    (folder / "table.csv").write_text(text, encoding="utf-8")
    table = {"table": folder / "table.csv"}
    if key == "heat_source":
        problem = Problem(10, SQUARE, heat_source=table)
        return problem, problem._physics.bodies[0].source.source.series.tolist()
    exchange = {"convection": 5, "ambient": 0} if key in ("convection", "ambient", "emissivity") else {}
    problem = Problem(10, SQUARE, boundary=exchange | {key: table}, temperature_unit=temperature_unit)
    return problem, problem._physics.boundary[0].data[key].source.series.tolist()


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
    assert read_series(path).rows.tolist() == [[0, 1.5], [2.25, -3e4]]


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
    assert read_series(tmp_path / "q.csv").rows.tolist() == [[0, 1], [2, 3]]
    named = [re.search("the unit '(.*)', which is not converted", str(warning.message))[1] for warning in recwarn]
    assert named == units or separator == " " and "rig" in header


@pytest.mark.filterwarnings("ignore:.*not converted")
@pytest.mark.parametrize("header", ["flux,time_h", "q,Time in s", "Heat flux,x", "load,elapsed time"])
def test_the_columns_of_a_table_are_read_by_name(tmp_path, header):
    (tmp_path / "q.csv").write_text(header + "\n5,0\n7,1\n")
    assert read_series(tmp_path / "q.csv").rows.tolist() == [[0, 5], [1, 7]]


def test_labels_are_not_comments_and_a_total_is_pointed_out(tmp_path):
    (tmp_path / "p.csv").write_text("sensor,t,x,y\n#1,1,0,0\n# gone,2,0,0\nb,3,0,0\n#2,4,0,0\nTotal,8,0,0\n")
    with pytest.warns(UserWarning, match="line 6: the row 'Total' is read as data"):
        assert read_points(tmp_path / "p.csv", 2)[:, 0].tolist() == [1, 3, 4, 8]
    (tmp_path / "p.csv").write_text("t,x,y\n#1,0,0\n2,0,0\n#3,0,0\n")
    assert read_points(tmp_path / "p.csv", 2).tolist() == [[2, 0, 0]]


def test_points_are_read_by_column_name(tmp_path):
    (tmp_path / "p.csv").write_text("Name;Y;X;Time\nsensor;0,5;2;1\n")
    assert read_points(tmp_path / "p.csv", 2).tolist() == [[1, 2, 0.5]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["s,T", "Uhrzeit,T", "sec,T_amb", "Laufzeit,t", "time,T", "t,T"])
@pytest.mark.parametrize("spelling", [str, str.upper, str.lower])
def test_a_temperature_is_not_taken_for_the_time(tmp_path, header, spelling):
    """Both columns rise from zero, so the header alone must tell."""
    assert with_table(tmp_path, spelling(header) + "\n0,0\n10,50\n", "temperature")[1] == [[0, 0], [10, 50]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["T,time", "T,t", "T_amb,Uhrzeit", "ambient,T", "T [°C],T [s]", "air,t", "T_amb,T"])
def test_the_time_may_be_the_second_column(tmp_path, header):
    assert with_table(tmp_path, header + "\n0,0\n50,10\n", "ambient")[1] == [[0, 0], [10, 50]]


def test_a_header_that_leaves_a_doubt_is_settled_by_the_numbers_or_pointed_out(tmp_path, recwarn):
    assert with_table(tmp_path, "step,T\n0,20\n10,50\n", "ambient")[1] == [[0, 20], [10, 50]]
    assert with_table(tmp_path, "running time load\n0 20\n10 50\n", "ambient")[1] == [[0, 20], [10, 50]]
    for header in ("sim time,T", "sim time,t"):
        assert with_table(tmp_path, header + "\n0,20\n10,50\n", "ambient")[1] == [[0, 20], [10, 50]]
    assert not recwarn
    with pytest.warns(UserWarning, match="which column is the time, and 'step' is taken"):
        assert with_table(tmp_path, "step,T\n0,0\n10,50\n", "ambient")[1] == [[0, 0], [10, 50]]
    with pytest.warns(UserWarning, match="which column is the time, and 'T' is taken"):
        assert with_table(tmp_path, "LOAD,T\n0,0\n50,10\n", "heat_flux")[1] == [[0, 0], [10, 50]]


LOGGED = {
    "time [s]": ("0", "10"), "day": ("0", "1"), "Ambient [°C]": ("20.5", "30"), "solar_flux (W/m2)": ("100", "800"),
    "h [W/m2 K]": ("5", "7"), "source [W/m3]": ("1e3", "0"), "T_sensor": ("0", "90"),
}  # fmt: skip


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.permutations(list(LOGGED)),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from([("ambient", 20.5, 30), ("heat_flux", 100, 800), ("convection", 5, 7), ("heat_source", 1e3, 0)]),
)
def test_each_key_finds_its_column_in_a_log(tmp_path_factory, headings, separator, spelling, expected):
    rows = [map(spelling, headings), *zip(*(LOGGED[heading] for heading in headings), strict=True)]
    (path := tmp_path_factory.mktemp("tables") / "log.csv").write_text("\n".join(map(separator.join, rows)), "utf-8")
    key, first, last = expected
    assert read_series(path, key).rows.tolist() == [[0, first], [10, last]]


def test_a_capital_t_among_several_columns(tmp_path, recwarn):
    assert with_table(tmp_path, "Uhrzeit,T,note\n0,0,a\n10,50,b\n", "ambient")[1] == [[0, 0], [10, 50]]
    assert with_table(tmp_path, "DAY,T,FLUX\n1,0,3\n2,10,4\n", "heat_flux")[1] == [[0, 3], [10, 4]]
    assert not recwarn
    with pytest.warns(UserWarning, match="which column is the time, and 's' is taken"):
        assert with_table(tmp_path, "s,T,flux\n0,0,3\n10,50,4\n", "heat_flux")[1] == [[0, 3], [10, 4]]


def test_headings_of_several_words_between_spaces(tmp_path, recwarn):
    rows = "\n0 1 2\n10 3 4\n"
    assert with_table(tmp_path, "# elapsed time in s heat flux ambient" + rows, "ambient")[1] == [[0, 2], [10, 4]]
    assert not recwarn
    with pytest.warns(UserWarning, match="do not match the columns one to one, and the columns 1 and 2 are taken"):
        assert with_table(tmp_path, "t flux spare sensor" + rows, "heat_flux")[1] == [[0, 1], [10, 3]]


@pytest.mark.filterwarnings("ignore:.*not converted")
@pytest.mark.parametrize("header", ["t,s", "T,S", "t,source per day", "t,load_s"])
def test_a_value_is_not_taken_for_the_time(tmp_path, header):
    assert with_table(tmp_path, header + "\n0,0\n10,50\n", "heat_source")[1] == [[0, 0], [10, 50]]


def test_a_column_of_another_quantity_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="the column 'solar_flux' is read as ambient"):
        assert with_table(tmp_path, "time,air,solar_flux\n0,1,2\n10,3,4\n", "ambient")[1] == [[0, 2], [10, 4]]
    with pytest.raises(InputError, match="'ambient_north' and 'ambient_south' could be meant"):
        with_table(tmp_path, "time,ambient_north,ambient_south,flux\n0,1,2,3\n10,3,4,5\n", "ambient")


@pytest.mark.parametrize("heading", ["T_surface", "T", "Ts", "wall temperature", "temp_degC"])
@pytest.mark.filterwarnings("ignore:.*not converted")
def test_a_table_over_the_temperature_gets_the_warning_of_a_formula(tmp_path, heading):
    problem, _ = with_table(tmp_path, f"{heading},h\n0,5\n100,9\n", "convection")
    (message,) = cautions.misread(SpaceTimeModel(problem._physics, problem._method))
    assert f"the column {heading} is read as the time t, not as the temperature" in message
    with pytest.raises(InputError, match='of = "temperature"'):
        with_table(tmp_path, f"{heading},h\n20,5\n100,9\n", "convection")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("header", "key", "temperature_unit"),
    [
        ("time [s],ambient [°C]", "ambient", None),
        ("Time (sec),T (deg C)", "temperature", "C"),
        ("t,ambient_K", "ambient", "K"),
        ("t,T\ns,℃", "ambient", "C"),
        ("t,h", "convection", None),
        ("t,h [W/m2K]", "convection", None),
        ("t,h (W/(m²·K))", "convection", None),
        ("t / s,h / W/(m^2 K)", "convection", None),
        ("t,h\ns,W/m2/K", "convection", None),
        ("t_s,h_W_m2K", "convection", None),
        ("t,source [W/m3]", "heat_source", None),
        ("t,q [W m⁻³]", "heat_source", None),
        ("t,emissivity [-]", "emissivity", "K"),
    ],
)
def test_the_unit_that_a_key_has_is_read_without_a_word(tmp_path, header, key, temperature_unit):
    assert with_table(tmp_path, header + "\n0,0.5\n10,1\n", key, temperature_unit)[1] == [[0, 0.5], [10, 1]]


@pytest.mark.parametrize(
    ("heading", "key", "temperature_unit", "unit"),
    [
        ("temp_degF", "ambient", "C", "°F"),
        ("temp_degF", "temperature", None, "°F"),
        ("ambient_K", "ambient", "C", "K"),
        ("ambient [K]", "ambient", None, "K"),
        ("T in °C", "ambient", "K", "°C"),
        ("power_W", "heat_flux", None, "W"),
        ("q [W/m2]", "heat_source", None, "W/m²"),
        ("h_kW_m2K", "convection", None, "kW_m2K"),
    ],
)
def test_a_unit_that_does_not_fit_the_key_gets_a_warning(tmp_path, heading, key, temperature_unit, unit):
    with pytest.warns(UserWarning, match=f"names the unit '{unit}', which is not converted"):
        assert with_table(tmp_path, f"t,{heading}\n0,5\n10,7\n", key, temperature_unit)[1] == [[0, 5], [10, 7]]


@pytest.mark.parametrize(
    ("header", "key", "words"),
    [
        ("t,ambient [K]", "ambient", "ambient is in °C, and heatbem converts no units"),
        ("t,power [W]", "heat_flux", "heat_flux is in W/m²"),
        ("t,h [kW/m2K]", "convection", "convection is in W/m²K"),
        ("T [°C],h", "convection", 'of = "temperature"'),
    ],
)
def test_a_unit_in_brackets_that_does_not_fit_is_refused(tmp_path, header, key, words):
    with pytest.raises(InputError, match=words):
        with_table(tmp_path, header + "\n0,5\n10,7\n", key, "C")
