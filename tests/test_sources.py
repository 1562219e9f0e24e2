"""Heat sources in the volume."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import erf, exp1

from exact import generating
from heatbem import InputError, Problem, open_run, solve
from heatbem_kernels.volume import charges
from heatbem_kernels.volume.history import History
from heatbem_kernels.volume.source_potential import Factor, Source
from heatbem_kernels.volume.spreading import Spreading
from support import LSHAPE, SKEW, SQUARE, STRIP, box
from test_accuracy import solved


@given(st.floats(0.05, 0.9), st.floats(1, 60), st.floats(-3, 5))
def test_a_history_is_convolved_with_an_exponential(jump, frequency, exponent):
    def function(t):
        return np.sin(frequency * t) + (t > jump)

    history, unsure = History.of(lambda times: function(times)[..., None], None, np.arange(2.0))
    rate = 10**exponent
    wave = (np.exp(1j * frequency) - np.exp(-rate)) / (rate + 1j * frequency)
    expected = wave.imag - np.expm1(-rate * (1 - jump)) / rate
    assert history.filtered(0, np.array([rate]), np.array([0.5, 1]))[1, 0] == pytest.approx(
        expected, abs=1e-6 / max(rate, 1)
    )
    assert not unsure


@pytest.mark.parametrize("span", [1e-6, 0.1, 1e6])
@pytest.mark.parametrize(("geometry", "digits"), [(SQUARE, 6), (box(), 4.5)])
def test_the_potential_of_a_uniform_source_in_a_box(geometry, digits, span):
    corners = Problem(1, geometry)._physics.surface.corners
    history = History.of(lambda times: np.ones((*times.shape, 1)), None, np.array([0, span]))[0]
    source = Source(Spreading(corners, False, span, digits), history, [Factor(None, 1)], 0)
    for point in np.array([[1e-9, 1e-9, 0.5], [0.3, 1e-3, 0.9], [0.5, 0.5, 0.5]])[:, : corners.shape[2]]:

        def integrand(log, point=point):
            return np.exp(log) * np.prod(
                (erf(point / 2 * np.exp(-log / 2)) + erf((1 - point) / 2 * np.exp(-log / 2))) / 2
            )

        expected = quad(integrand, np.log(span) - 45, np.log(span), epsabs=0, limit=200)[0]
        assert source(np.array([span]), point[None])[0] == pytest.approx(expected, rel=10 ** (1.5 - digits))


@pytest.mark.parametrize(("geometry", "end"), [(LSHAPE, 1e-4), (SKEW, 1e5), (STRIP, 10)])
def test_an_insulated_body_keeps_all_its_heat(geometry, end):
    table = {"table": [[0, 0], [0.2 * end, 4 / end], [0.5 * end, 0], [end, 0]]}
    run = solve(Problem(end, geometry, initial=3, heat_source=table))
    points = np.array(geometry["polygon"])
    for share, rise in ((0.2, 0.4), (1, 1)):
        assert run.probe(share * end, points) == pytest.approx(3 + rise, abs=1e-3)
    assert run.stopped == "tolerance"


def test_charges_that_do_not_fit_into_memory_come_in_parts(monkeypatch):
    """Under a Gaussian of variance s, the mean of x² in the plane is x² + s."""
    monkeypatch.setattr(charges, "_MOST_CHARGES", most := 20_000)
    square, points = (
        np.array([[[[0.0, 0], [0, 1]], [[1, 0], [1, 1]]]]),
        np.random.default_rng(0).uniform(0.1, 0.9, (99, 2)),
    )
    function, means, variance = charges.VolumeFunction(lambda at: at[..., 0] ** 2, typical=1 / 3), np.zeros(99), 1e-4
    for mine, cloud in charges.clouds(square, np.zeros((1, 2)), function, 0.04, 10, points, 0.07, 1e-6):
        assert cloud.charges.size <= most
        squares = ((cloud.nodes - points[mine, None, :, None]) ** 2).sum(axis=2)
        means[mine] += (np.exp(-squares / (2 * variance)) * cloud.charges).sum(axis=(1, 2)) / (2 * np.pi * variance)
    assert means == pytest.approx(points[:, 0] ** 2 + variance, abs=1e-6)


def test_the_range_counts_a_hot_inside_between_cold_walls():
    run = solve(Problem("steady", SQUARE, heat_source=2, material={"conductivity": 2}, boundary={"temperature": 0}))
    n = np.arange(1, 40, 2)
    expected = 1 / 8 - (4 * np.sin(n * np.pi / 2) / (np.pi * n) ** 3 / np.cosh(n * np.pi / 2)).sum()
    assert run.stopped == "tolerance"
    assert run.probe(None, [0.5, 0.5]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("seed", "fourier", "dim", "share"), [(0, None, 2, 1e-3), (1, 1, 2, 2e-3), (2, 0.1, 2, 1e-2), (3, None, 3, 2e-2)]
)
@pytest.mark.slow
def test_sources_that_vary_in_time_and_place(seed, fourier, dim, share):
    _, errors, bars, accuracy = solved(generating(np.random.default_rng(seed), fourier, dim), share, 10)
    assert errors.max() <= accuracy and (errors <= bars + accuracy / 20).all()


def test_quick_cycles_that_bring_no_net_heat():
    """Between cold walls, the lowest mode follows them."""
    source = "200 * sin(24 * pi * t) * sin(pi * x) * sin(pi * y)"
    run = solve(
        Problem(1, SQUARE, heat_source=source, boundary={"temperature": 0}), accuracy=0.03, points=[[0.9, 0.5, 0.2]]
    )
    rate, frequency = 2 * np.pi**2, 24 * np.pi
    wave = 200 * ((np.exp(0.9j * frequency) - np.exp(-0.9 * rate)) / (rate + 1j * frequency)).imag
    assert run.probe(0.9, [0.5, 0.2]) == pytest.approx(wave * np.sin(0.2 * np.pi), abs=0.03)


def test_a_short_flash_in_a_narrow_spot_arrives():
    flash = "exp(-((t - 0.37) / 1e-4)^2) / (sqrt(pi) * 1e-4)"
    spot = "exp(-((x - 0.31)^2 + (y - 0.2)^2) / 1e-7) / (pi * 1e-7)"
    run = solve(Problem(3, SQUARE, heat_source=f"{flash} * {spot}"), accuracy=5e-3, points=[[3, 0.9, 0.9]])
    assert run.probe(3, [0.9, 0.9]) == pytest.approx(1, abs=5e-3) and not run.warnings


def test_a_heater_in_unbounded_ground():
    """Far from the hole, it is a line source."""
    geometry, source = SQUARE | {"exterior": True}, "exp(-((x - 3)^2 + y^2) / 0.01) / (pi * 0.01)"
    run = solve(Problem(0.1, geometry, heat_source=source), accuracy=1e-4, points=[[0.1, 3.5, 0]])
    expected = (exp1(0.25 / 0.41) - exp1(25)) / (4 * np.pi)
    assert run.probe(0.1, [3.5, 0]) == pytest.approx(expected, abs=1e-4)
    with pytest.warns(UserWarning, match="unbounded"):
        values = {row["quantity"]: row["value"] for row in run.report()}
    assert values["source_heat"] == pytest.approx(0.1, rel=1e-3) == values["stored_heat"]


@pytest.mark.parametrize("source", [0, "0 * t * x"])
def test_a_source_that_is_switched_off(source):
    assert solve(Problem(1, SQUARE, initial=2, heat_source=source)).probe(1, [0.5, 0.5]) == 2


def test_a_callable_source_is_needed_again_to_probe(tmp_path):
    problem = Problem(1, SQUARE, heat_source=lambda t, x: 2 * t + 0 * x)
    assert solve(problem, tmp_path, accuracy=1e-2).probe(1, [0.2, 0.7]) == pytest.approx(1, abs=1e-2)
    with pytest.raises(InputError, match="heat_source: it is a Python callable"):
        open_run(tmp_path).probe(1, [0.2, 0.7])
    with pytest.raises(InputError, match="heat_source .the Python callable has changed"):
        solve(Problem(1, SQUARE, heat_source=lambda t, x: 2 * t + x), tmp_path)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"heat_source": "nx"}, "heat_source: .*nx"),
        ({"heat_source": "sqrt(x - 0.5)"}, "heat_source gives NaN"),
        ({"heat_source": {"table": [[0, 1], [0.5, 1]]}}, "heat_source: the table covers"),
        ({"end_time": "steady", "heat_source": 1}, "no steady state"),
        ({"end_time": "steady", "heat_source": "t", "boundary": {"temperature": 0}}, "depends on the time"),
        ({"end_time": "steady", "heat_source": 1, "geometry": SQUARE | {"exterior": True}}, "a body of its own"),
        ({"material": {"heat_source": 1}}, "belongs at the top"),
    ],
)
def test_bad_sources_are_refused_with_their_cause(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        solve(Problem(**{"end_time": 1, "geometry": SQUARE} | keys), tmp_path / "store")
    assert not (tmp_path / "store").exists()
