import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.numerics.chebyshev import Interpolant
from tests.plain import MODELS, strategies

PAPER = mf.models.decay_qubit()
COUNTING, PLUS_MINUS = mf.Fixed(np.eye(2)), mf.Fixed(mf.bases.homodyne())
COIN = mf.Model.from_kraus(lambda p: [(1 - p) ** 0.5 * np.eye(2), p**0.5 * np.diag([1, -1])])


def precession(theta):
    """A spin that turns by θ in each step and is barely watched: peaks of width 1/n."""
    turn = np.array([[np.cos(theta), -np.sin(theta)], [np.sin(theta), np.cos(theta)]])
    return [np.diag(np.sqrt(p)) @ turn for p in ([0.56, 0.44], [0.44, 0.56])]


@pytest.mark.parametrize(
    ("model", "theta", "strategy", "n", "bounds", "count"),
    [
        (PAPER, 0.2, mf.Adaptive(0.2), 3, (-1, 1), 30),
        (PAPER, 0.2, mf.Adaptive(0.2), 50, (-1, 1), 200),
        (PAPER, 0.02, COUNTING, 50, (-0.9, 1), 100),
        (PAPER, 0.2, PLUS_MINUS, 20_000, (-0.9, 0.9), 2),
        (mf.models.random(3, 3, 1), 0.3, mf.Adaptive(0.0), 50, (-8, 8), 30),
        (mf.models.random(6, 2, 1), 0.3, PLUS_MINUS, 300, (-3, 3), 4),
        (mf.models.driven_atom(dt=0.01), 9.0, COUNTING, 600, (0.5, 20), 30),
        (mf.Model.from_kraus(precession), 0.7, COUNTING, 1500, (0.1, 1.4), 10),
        (MODELS["everything"], 0.3, strategies(3)["bare, final"], 40, (-3, 3), 10),
    ],
)
def test_no_point_of_a_fine_grid_is_better(model, theta, strategy, n, bounds, count):
    records = mf.simulate(model, theta, strategy, n, trajectories=count, seed=3)
    estimate = mf.mle(model, records, bounds)
    grid = mf.log_likelihood(model, records, np.linspace(*bounds, 2001))
    reached = np.diag(mf.log_likelihood(model, records, estimate.theta))
    assert (reached >= grid.max(axis=1) - 1e-9).all()
    np.testing.assert_allclose(estimate.log_likelihood, reached, atol=1e-7)


@pytest.mark.parametrize(("ones", "n"), [(3, 10), (1, 100_000), (700, 1000), (99_998, 100_000)])
def test_a_coin_has_its_closed_form(ones, n):
    """The chain has many stationary states, and its operators are singular on both bounds."""
    estimate, p = mf.mle(COIN, mf.Records(np.arange(n) < ones, basis=np.eye(2)), (0, 1)), ones / n
    stderr = np.sqrt(p * (1 - p) / n)
    assert estimate.theta == pytest.approx([p], abs=1e-5 * stderr)
    assert estimate.stderr == pytest.approx([stderr], rel=1e-4)
    assert not (estimate.on_bound | estimate.flat | estimate.rival).any()


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-6), (0, 1e6), (1e6, 1)])
def test_the_unit_and_origin_of_theta_do_not_matter(shift, unit):
    records = mf.simulate(
        PAPER, 0.2, mf.Adaptive(0.2, absorber=False), 300, trajectories=20, seed=0
    )
    plain = mf.mle(PAPER, records, (0, 0.5))
    moved = mf.Model.from_kraus(lambda theta: PAPER.kraus((theta - shift) / unit))
    estimate = mf.mle(moved, records, (shift, shift + 0.5 * unit))
    np.testing.assert_allclose((estimate.theta - shift) / unit, plain.theta, atol=1e-7)
    np.testing.assert_allclose(estimate.stderr / unit, plain.stderr, rtol=1e-4)


def test_observed_information_is_the_curvature():
    model = mf.models.random(3, 4, 2)
    records = mf.simulate(model, 0.3, mf.Adaptive(0.25), 2000, seed=1)
    estimate = mf.mle(model, records, (-1, 1))
    values = mf.log_likelihood(model, records, estimate.theta[0] + 1e-3 * np.arange(-2, 3))
    curvature = values @ [-1, 16, -30, 16, -1] / 12e-6
    assert estimate.observed_information == pytest.approx(-curvature, rel=1e-6)


def test_a_maximum_on_a_bound_is_flagged():
    records = mf.simulate(PAPER, 0.2, mf.Adaptive(0.2), 2000, seed=0)
    for bounds, expected in [((0.3, 0.5), 0.3), ((0.0, 0.1), 0.1)]:
        estimate = mf.mle(PAPER, records, bounds)
        assert (estimate.theta[0], estimate.on_bound[0]) == (expected, True)
    for model in (PAPER, COIN):  # with zero slope there, and with a singular model
        dark = mf.mle(model, mf.Records([0] * 30, basis=np.eye(2)), (0, 0.5))
        assert (dark.theta[0], dark.on_bound[0], dark.flat[0]) == (0, True, False)


def test_a_flat_likelihood_is_flagged():
    blind = PAPER.with_efficiency(0)
    estimate = mf.mle(blind, mf.simulate(blind, 0.2, PLUS_MINUS, 3000, seed=0), (0.1, 0.5))
    assert (estimate.flat[0], estimate.rival[0], estimate.stderr[0]) == (True, False, np.inf)


def test_a_rival_peak_is_flagged():
    even = mf.Model.from_kraus(lambda theta: COIN.kraus(theta**2))
    records = mf.Records(np.arange(20_000) < 5000, basis=np.eye(2))
    both, one = mf.mle(even, records, (-0.8, 0.9)), mf.mle(even, records, (-0.4, 0.9))
    assert (both.rival[0], one.rival[0]) == (True, False)
    assert abs(both.theta) == pytest.approx([0.5], abs=1e-8)


@pytest.mark.parametrize("other", [mf.models.driven_atom(), mf.models.decay_qubit(0.79), COIN])
@pytest.mark.parametrize("theta0", [0.2, -0.2])
def test_an_absorber_designed_for_another_model_gets_a_warning(other, theta0):
    records = mf.simulate(PAPER, 0.2, mf.Adaptive(theta0), 20, seed=0)
    with pytest.warns(UserWarning, match="designed for another model"):
        mf.mle(other, records, (0.1, 0.5))
    assert len(mf.mle(PAPER.with_efficiency(0.5), records, (0.1, 0.5))) == 1  # and no warning


def test_bad_requests_are_named():
    records = mf.Records([[0, 0], [0, 1]], basis=np.eye(2))
    with pytest.raises(ValueError, match="bounds are reversed"):
        mf.mle(PAPER, records, (0.3, 0.1))
    with pytest.raises(ValueError, match=r"within the bounds \(1.2, 1.5\): θ = 1.2 is outside"):
        mf.mle(PAPER, records, (1.2, 1.5))
    with pytest.raises(ValueError, match="trajectory 1 has probability zero"):
        mf.mle(PAPER.with_efficiency(0), records, (0, 1))
    with pytest.raises(ValueError, match="bounds are too wide"):
        mf.mle(mf.Model.from_kraus(precession), records, (0, 1e8))


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.exp(40j * t),
        lambda t: np.sqrt(t),
        lambda t: abs(t - 0.3),
        lambda t: float(t > 0.3),
        lambda t: 1e-4 / (1e-4 + 1j * (t - 0.3)),
        lambda t: np.exp(1e5j * t),
    ],
)
def test_the_interpolant_is_right_even_where_no_polynomial_fits(function):
    thetas = np.concatenate([np.linspace(0, 1, 1001), 0.3 + np.geomspace(1e-14, 0.1), [1e-13]])
    values = Interpolant(lambda t: np.array([function(t)], complex), (0.0, 1.0))(thetas)
    np.testing.assert_allclose(values[:, 0], [function(t) for t in thetas], rtol=0, atol=1e-11)
