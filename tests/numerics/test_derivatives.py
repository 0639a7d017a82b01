import math
import re

import numpy as np
import pytest

from mpsfilter.numerics.derivatives import differentiate

RATES = np.random.default_rng(0).normal(size=(2, 3, 4))


def wave(x):
    return np.exp(1j * (RATES * x + 0.3))


def wave_slope(x):
    return 1j * RATES * wave(x)


def phase(x):
    return np.exp(1j * x)


def relative_error(found, exact):
    return np.abs(found - exact).max() / np.abs(exact).max()


@pytest.mark.parametrize("scale", [1e-21, 1e-6, 1e-2, 1, 1e3, 1e6, 1e15])
@pytest.mark.parametrize("x", [0, 1e-7, 0.7, -3])
def test_any_scale(scale, x):
    found = differentiate(lambda t: wave(t / scale), x * scale)
    assert found.shape == RATES.shape
    assert relative_error(found, wave_slope(x) / scale) < 1e-10


@pytest.mark.parametrize("theta", [1e6, -1e9])
def test_variation_much_finer_than_theta(theta):
    assert relative_error(differentiate(phase, theta), 1j * phase(theta)) < 1e-10


@pytest.mark.parametrize("cycles", [64, 1000, 2**20, 10**6])
def test_oscillations_do_not_alias(cycles):
    omega = 2 * np.pi * cycles
    assert relative_error(differentiate(lambda t: np.sin(omega * t), 0), omega) < 1e-10


def test_a_narrow_pulse_is_seen():
    found = differentiate(lambda t: phase(t) + 1e6 * t * np.exp(-((1e6 * t) ** 2)), 0)
    assert relative_error(found, 1e6 + 1j) < 1e-10


@pytest.mark.parametrize("sqrt", [math.sqrt, np.sqrt], ids=["raises", "nan"])
@pytest.mark.parametrize("distance", [1e-2, 1e-5, 1e-9])
def test_near_a_singular_edge(sqrt, distance):
    theta = 1 - distance
    found = differentiate(lambda t: sqrt((1 - t) * (1 + t)), theta)
    assert relative_error(found, -theta / math.sqrt((1 - theta) * (1 + theta))) < 1e-10


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("side", [1, -1])
def test_on_an_edge(scale, side):
    found = differentiate(lambda t: wave(t / scale) + 0 * math.sqrt(side * t), 0)
    assert relative_error(found, wave_slope(0) / scale) < 1e-10


@pytest.mark.parametrize(
    ("function", "theta"),
    [
        (lambda t: RATES, 0.3),
        (lambda t: 0, 0),
        (lambda t: np.cos(t) ** 2 + np.sin(t) ** 2, 0.3),
        (lambda t: phase(min(t, 1)), 1.001),
        (np.floor, 0.5),
    ],
)
def test_constants_give_exactly_zero(function, theta):
    assert not differentiate(function, theta).any()


@pytest.mark.parametrize("function", [np.cos, np.square, lambda t: t**3, lambda t: 1 + t**4])
def test_stationary_points(function):
    assert abs(differentiate(function, 0)) < 1e-13


@pytest.mark.parametrize(
    ("function", "theta"),
    [
        (abs, 0),
        (lambda t: phase(abs(t - 0.3)), 0.3),
        (np.sign, 0),
        (lambda t: t + (t > 0.3), 0.3),
        (np.sqrt, 0),
        (np.cbrt, 0),
        (lambda t: np.round(phase(t), 2), 0.3),
        (lambda t: np.round(phase(t), 3), 0.3),
    ],
)
def test_hopeless_functions_are_refused(function, theta):
    with pytest.raises(ValueError, match="thing cannot be differentiated at θ"):
        differentiate(function, theta, "thing")


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.complex64(phase(t)),
        lambda t: np.round(phase(t), 8),
        lambda t: phase(t) + 1e-9 * np.random.default_rng(abs(hash(t))).normal(),
    ],
)
def test_noise_gives_a_warning_that_covers_the_error(function):
    with pytest.warns(UserWarning, match="estimated relative error") as caught:
        found = differentiate(function, 0.3)
    stated = float(re.search(r"error of (\S+):", str(caught[0].message))[1])
    assert relative_error(found, 1j * phase(0.3)) < stated < 1e-4


def test_an_isolated_point_is_refused():
    with pytest.raises(ValueError, match="undefined on both sides") as caught:
        differentiate(lambda t: math.sqrt(-abs(t - 1)), 1)
    assert "domain" in str(caught.value.__cause__)


def test_each_component_has_its_own_scale():
    found = differentiate(lambda t: wave(1e6 * t[0] + 1e-6 * t[1]), [0, 0])
    assert relative_error(found[0], 1e6 * wave_slope(0)) < 1e-10
    assert relative_error(found[1], 1e-6 * wave_slope(0)) < 1e-10


def test_an_ordinary_function_takes_few_evaluations():
    points = []
    differentiate(lambda t: points.append(t) or wave(t), 0.2)
    assert len(points) <= 16


@pytest.mark.parametrize("inside", [lambda x: 1 - np.exp(-x), lambda x: (1 + x) - 1])
@pytest.mark.parametrize("power", [0.5, 0.25])
def test_an_infinite_slope_is_not_hidden_by_rounding(inside, power):
    with pytest.raises(ValueError, match="infinite slope"):
        differentiate(lambda x: np.float64(inside(x)) ** power, 0.0)


@pytest.mark.parametrize("scale", 10.0 ** np.arange(15, 29))
def test_a_distant_bump_is_not_taken_for_a_constant(scale):
    slope = differentiate(lambda t: 1 + t / scale * np.exp(-((t / scale) ** 2)), 0.0)
    assert slope * scale == pytest.approx(1, rel=1e-9)
