"""Data that samples would miss: each is found, or the run says that it cannot be sure."""

import functools
import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

from heatbem import InputError, Problem, open_run, solve
from heatbem.readers import bounds
from heatbem.readers.expressions import Expression
from heatbem.spacetime.first_mesh import first_mesh, graded_to_spots
from heatbem.spacetime.scheme import SpaceTimeModel
from pulses import body, trial
from support import SKEW, SQUARE, box, command

UNARY = "exp log log10 sqrt sin cos tan sinh cosh tanh abs sign floor ceil asin acos atan erf erfc - not"
formulas = st.recursive(
    st.sampled_from(["x", "t", "x", "t", "2.5", "0.3", "7"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/%<", ">=", "==", "!=", "and", "or"]), inner)
        | st.builds("({}^{})".format, inner, st.sampled_from(["2", "3", "-1", "-2", "0.3", "9", "x"]))
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "hypot", "atan2"]), inner, inner)
        | st.builds("where({}, {}, {})".format, inner, inner, inner)
        | st.builds(
            "({}({}))".format,
            st.sampled_from(UNARY.split()),
            inner,
        )
    ),
    max_leaves=6,
)


@given(st.lists(formulas, min_size=12, max_size=12), st.integers(0, 1000))
def test_the_bounds_hold_every_value(texts, seed):
    random = np.random.default_rng(seed)
    low, size = random.uniform(-3, 3, (2, 40, 1, 1)), 10 ** random.uniform(-3, 0.7, (2, 40, 1, 1))

    def grid(count):
        shares = np.linspace(0, 1, count)
        return {"t": low[0] + size[0] * shares[:, None], "x": low[1] + size[1] * shares}

    for expression in (Expression(text, ("t", "x")) for text in texts):
        found = bounds.enclosure(expression, grid(2), (40, 2, 2), {})
        with np.errstate(all="raise", under="ignore"):
            try:
                values = np.broadcast_to(expression(grid(9)), (40, 9, 9)).reshape(40, -1)
            except FloatingPointError:  # outside a function's domain, nothing is promised
                continue
        slack = 1e-9 * (1 + abs(values))
        assert ((found.low - slack <= values) & (values <= found.high + slack) | (abs(values) > 1e100)).all()


def heat(problem, **options):
    """What the first mesh's projected flux brings, for a body of size one."""
    problem = problem.with_options(**options)
    model = SpaceTimeModel(problem._physics, problem._method)
    mesh = first_mesh(model, 1)  # with no room for cuts at the switches
    projected = model.projected(mesh, model.shapes)
    assert not projected.unsure
    return model.shapes.apply_mass(mesh, projected.data.flux).sum()


@given(st.floats(0.05, 0.9), st.floats(-6, -2), st.sampled_from(["t", "x"]), st.integers(0, 5))
def test_a_pulse_of_any_shape_is_integrated_beside_a_smooth_load(centre, exponent, axis, shape):
    s, width = f"(({axis} - {centre}) / {10**exponent})", 10**exponent
    text, integral = [
        (f"({s}^2 < 1)", 2),
        (f"exp(-{s}^2)", np.sqrt(np.pi)),
        (f"(({s} > 0) - ({s} > 1))", 1),
        (f"(abs({s} - 1) - 2 * abs({s}) + abs({s} + 1))", 2),
        (f"(erf({s} + 1) - erf({s} - 1))", 4),
        (f"1 / (1 + {s}^2)^2", np.pi / 2),
    ][shape]
    problem = Problem(1, SQUARE, boundary={"on": [0], "heat_flux": f"sin(t + x) + 1e-2 / {width} * {text}"})
    assert heat(problem) - 2 * np.sin(1) + np.sin(2) == pytest.approx(1e-2 * integral, rel=5e-3 if shape == 5 else 1e-3)


def test_the_rows_of_a_table_are_known_exactly():
    table = [[0, 0], [0.3, 0], [0.3 + 1e-11, 1e11], [0.3 + 2e-11, 0], [1, 0]]
    assert heat(Problem(1, SQUARE, boundary={"on": [0], "heat_flux": {"table": table}})) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    "flux",
    [
        "1e3 * (0.1 < t < 0.101)",
        "1e3 * (0.1 < t < 0.101) * (1 + 0 * x)",
        lambda t, x, y, z: 1e3 * (abs(t - 0.1) < 5e-4),
    ],
)
def test_a_pulse_is_found_on_each_of_many_facets(flux):
    geometry, hull, _ = body(None, 2000, 3)
    problem = Problem(1, geometry, boundary={"heat_flux": flux})
    size = np.ptp(hull.points, axis=0).max()
    assert heat(problem, p_x=1) * size**3 == pytest.approx(hull.area, rel=1e-3)


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 8, 9, pytest.param(10, marks=pytest.mark.slow), 12])
def test_seeded_pulses_and_spots_arrive(seed):
    """benchmarks/pulses.py has 200."""
    assert trial(seed) == "found"


def test_a_hot_strip_in_rock():
    initial = "where(abs(x - 3700) < 5 and abs(y - 5000) < 2000, 1100, 150)"
    geometry, material = {"polygon": SQUARE["polygon"], "scale": 1e4}, {"diffusivity": 2.5 / 2.7e6}
    run = solve(Problem(3e11, geometry, initial=initial, material=material), accuracy=0.05)
    times = np.array([3e10, 1e11, 3e11])
    roots = 2 * np.sqrt(material["diffusivity"] * times)
    assert run.stopped == "tolerance"
    assert run.probe(times, [3700, 5000]) == pytest.approx(150 + 950 * erf(5 / roots) * erf(2000 / roots), abs=0.05)


def test_a_spot_on_a_steady_state_is_not_exact():
    initial = "x + 50 * exp(-((x - 0.4)^2 + (y - 0.45)^2) / 1e-5^2)"
    run = solve(Problem(0.1, SKEW, initial=initial, boundary={"normal_derivative": "nx"}))
    assert run.stopped == "tolerance"
    assert run.probe(1e-10, [0.4, 0.45]) == pytest.approx(0.4 + 50 / 5, abs=0.05)


@pytest.mark.parametrize(
    "initial",
    [
        "sqrt(x)",
        "abs(x - 0.3)",
        "(x < 0.4) * x + (x >= 0.4) * (0.8 - x)",
        "100 * (x + y < 0.7)",
        "x^1.5",
        "exp(-20 * x)",
    ],
)
def test_ordinary_starting_temperatures_are_no_spots(initial):
    problem = Problem(0.1, SQUARE, initial=initial)
    model = SpaceTimeModel(problem._physics, problem._method)
    assert not model.starts[0].survey.unsure
    assert len(graded_to_spots(model, first_mesh(model), 1000)) <= 4 * len(first_mesh(model))


@pytest.mark.parametrize(
    "flux", ["hypot(x - 0.4, y - 0.5) < 0.2 + t / 10", "cos(atan2(y - 0.4, x - 0.5))", "x + y < 1 + z"]
)
def test_ordinary_patches_leave_no_doubt(flux):
    assert heat(Problem(1, box(), boundary={"on": [4], "heat_flux": flux})) != 0


def test_what_cannot_be_searched_out_is_said(tmp_path):
    (tmp_path / "p.toml").write_text(
        "end_time = 1\n[geometry]\npolygon = [[0, 0], [1, 0], [1, 1], [0, 1]]\n[[boundary]]\non = [0]\n"
        'heat_flux = "1e14 * (abs(x - 1 / pi - t / 7^0.5) < 1e-14)"\n'
    )
    done = command("run", "p.toml", cwd=tmp_path)
    assert "cannot be sure that all of boundary[0].heat_flux was found" in done.stderr
    assert "stopped by unsure" in done.stdout
    assert "cannot be sure" in command("inspect", "p.zarr", cwd=tmp_path).stdout


def test_a_spot_that_a_parabolic_mesh_would_miss_is_said():
    problem = Problem(1, SQUARE, initial="1e6 * exp(-((x - 0.3)^2 + (y - 0.002)^2) / 1e-8)")
    assert "cannot be sure that all of initial" in solve(problem, refinement="parabolic", max_steps=1).warnings[0]


def test_a_callable_is_never_exact_and_its_search_is_stated():
    run = solve(Problem(1, SQUARE, boundary={"heat_flux": lambda t, x: 1e9 * (abs(t - 0.123456789) < 1e-10) + 0 * x}))
    assert run.stopped == "unsure"
    assert "a pulse shorter than 0.001 or a spot narrower than 0.0" in run.warnings[0]


def test_a_capital_t_is_pointed_out_at_the_start_and_beside_the_result(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "heatbem"):
        solve(Problem(1, SQUARE, boundary={"heat_flux": "25*(20 - T)"}), tmp_path, max_steps=1)
    for text in (caplog.messages[1], caplog.messages[-1], *open_run(tmp_path).warnings):
        assert "T is read as the time" in text and "write `temperature`" in text
    assert not solve(Problem(1, SQUARE, boundary={"heat_flux": "SQRT(t) * TAN(x)"}), max_steps=1).warnings


def bound(function, key="heat_flux", geometry=SQUARE):
    """Its value at t = 1, x = 2, y = 3, z = 4."""
    keys = {"initial": function} if key == "initial" else {"boundary": {key: function}}
    physics = Problem(1, geometry, **keys)._physics
    datum = physics.bodies[0].initial if key == "initial" else physics.boundary[0].data[key]
    point = np.arange(2.0, 2 + physics.dim)
    return datum(0.0 if key == "initial" else 1.0, point[None], point[None] + 3).item()


def test_known_names_bind_by_name():
    with pytest.warns(UserWarning, match="no meaning"):
        assert bound(lambda x, y, z: x + 10 * z) == 2
    with pytest.warns(UserWarning, match="no meaning"):
        assert bound(lambda t, x: x + 10 * t, "initial") == 2
    assert bound(lambda t, x, y, z=0.0: z, geometry=box()) == 4
    assert bound(lambda x, y, t=0.5: x + t, "initial") == 2.5
    assert bound(lambda x, y, time: 10 * time + x) == 12
    assert bound(lambda X, Y, T: 10 * T + X) == 12
    assert bound(lambda a, b, c, scale=10: scale * a + c) == 13
    assert bound(lambda *values: values[1]) == 2
    assert bound(lambda t, *, ny: ny) == 6
    assert bound(functools.partial(lambda t, x, y: x + y, y=10)) == 12
    for function, key in ((lambda x, nx: x, "initial"), (lambda point: point[0], "heat_flux")):
        with pytest.raises(InputError, match="callable"):
            bound(function, key)
