"""What the search assumes of a model is checked against the model itself."""

import numpy as np
import pytest
import qutip

import mpsfilter as mf
from mpsfilter.numerics.search import Landscape, Ruler, maximise
from tests.threads import one_thread  # noqa: F401

COUNTING = mf.Fixed(np.eye(2))


def assert_best(model, records, bounds, grid):
    estimate = mf.mle(model, records, bounds)
    reached = np.diag(mf.log_likelihood(model, records, estimate.theta))
    np.testing.assert_allclose(estimate.log_likelihood, reached, atol=1e-6)
    assert (reached > mf.log_likelihood(model, records, grid).max(axis=1) - 1e-6).all()
    return estimate


@pytest.mark.parametrize(
    "rounded", [lambda K: K.astype(np.complex64), lambda K: K.round(7), lambda K: K.round(10)]
)
def test_rounded_operators_give_the_same_estimates_and_errors(rounded):
    exact = mf.models.random(2, 3, 4)
    records = mf.simulate(exact, 0.3, mf.Fixed(np.eye(3)), 20_000, trajectories=4, seed=1)
    model = mf.Model.from_kraus(lambda theta: rounded(exact.kraus(theta)))
    good, found = (mf.mle(each, records, (0.1, 0.6)) for each in (exact, model))
    np.testing.assert_allclose(found.stderr, good.stderr, rtol=1e-3)
    assert (abs(found.theta - good.theta) < 1e-2 * good.stderr).all()
    with pytest.warns(UserWarning, match="operators have noise of about"):
        mf.mle(mf.Model.from_kraus(lambda t: exact.kraus(t).round(7)), records, (0.3, 0.30001))


def test_an_optical_frequency_that_rounding_barely_resolves_has_its_error():
    paper, origin, unit = mf.models.decay_qubit(), 2.7e15, 5e5
    records = mf.simulate(paper, 0.2, mf.Fixed(mf.bases.homodyne()), 4000, trajectories=3, seed=0)
    model = mf.Model.from_kraus(lambda w: paper.kraus((w - origin) / unit))
    good, found = (
        mf.mle(paper, records, (0, 0.5)),
        mf.mle(model, records, (origin, origin + unit / 2)),
    )
    np.testing.assert_allclose(found.stderr / unit, good.stderr, rtol=0.02)
    assert (abs((found.theta - origin) / unit - good.theta) < 0.05 * good.stderr).all()


def search(function, information):
    ruler = Ruler(np.array([0.0, 1.0]), np.array([0.0, information**0.5]))
    return maximise(Landscape(lambda _, t: function(t), ruler, lambda _: ()), range(1))[0]


def test_an_error_bar_is_not_that_of_a_ripple():
    peak = search(lambda t: -0.5 * ((t - 0.4) / 0.01) ** 2 + 1e-5 * np.sin(3e6 * t), 1e4)
    assert peak["observed_information"] == pytest.approx(1e4, rel=0.1)


def test_a_peak_that_is_sharper_than_the_bound_makes_the_search_finer():
    peak = search(lambda t: 40 * np.cos(700 * (t - 0.6123)) - 50 * (t - 0.6123) ** 2, 10.0)
    assert peak["theta"] == pytest.approx(0.6123, abs=1e-7)


def line(shape, slope):
    """Three outcomes. One ratio follows θ smoothly, and the other has a line."""

    def kraus(t):
        a, b = 0.3 + slope * t, 0.3 + 0.3 * shape(t)
        return np.reshape([np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)], (3, 1, 1))

    return mf.Model.from_kraus(kraus, domain=(0, 1))


@pytest.mark.parametrize(
    ("width", "slope", "n"),
    [(0.005, 1, 5000), (0.004, 0.05, 5000), (6e-4, 0, 500), (8e-4, 1, 200_000)],
)
@pytest.mark.parametrize("shape", [lambda x: np.exp(-(x**2)), lambda x: max(0, 1 - x * x) ** 4])
def test_a_line_between_the_nodes_is_found(shape, width, slope, n):
    model, theta = line(lambda t: shape((t - 0.41) / width), slope), 0.41 + 0.4 * width
    records = mf.simulate(model, theta, mf.Fixed(np.eye(3)), n, trajectories=3, seed=1)
    estimate = assert_best(model, records, (0, 1), 0.41 + width * np.linspace(-1, 1, 31))
    assert mf.mle(model, records[2], (0, 1)).theta[0] == estimate.theta[2]


@pytest.mark.parametrize("d", [2, 5])
def test_a_narrow_resonance_of_smooth_operators_is_found(d):
    """The line is 500 times narrower than the bounds, and shows only after many steps."""
    lower = np.eye(d, k=1) * (np.arange(d) == 1)
    rest = np.eye(d, k=1) - lower

    def kraus(theta):
        turn = np.diag(np.exp(1j * (theta - 0.377) * (np.arange(d) == 1)))
        drive = np.eye(d) + 0j
        drive[:2, :2] = [[np.cos(1e-3), -np.sin(1e-3)], [np.sin(1e-3), np.cos(1e-3)]]
        jump = 0.045 * lower + 0.9 * rest
        return np.array([np.diag(np.sqrt(1 - (jump**2).sum(axis=0))), jump]) @ turn @ drive

    model, strategy = mf.Model.from_kraus(kraus), mf.Fixed(mf.bases.homodyne())
    records = mf.simulate(model, 0.3775, strategy, 6000, trajectories=3, seed=0)
    assert_best(model, records, (0, 1), np.linspace(0.372, 0.382, 64))


def rotated():
    """Little QFI for each step, but much in each newly prepared state."""
    base, phases = mf.models.random(2, 2, 1), np.array([[0, 1j], [-1j, 0]])
    return mf.Model.from_kraus(lambda t: base.kraus(0.3 + 0.01 * t) * np.exp(t * phases))


def test_the_search_counts_every_preparation():
    records = mf.simulate(
        rotated(), 0.5, mf.Adaptive(0.5, restart=2), 1000, trajectories=12, seed=1
    )
    grid = 0.5 + np.add.outer(np.pi * np.arange(3), np.linspace(-0.4, 0.4, 21)).ravel()
    assert_best(rotated(), records, (-1, 8), grid)


@pytest.mark.parametrize("eta", [1, 0.9])
@pytest.mark.parametrize("staged", [False, True])
def test_a_study_counts_every_preparation(eta, staged):
    strategy = mf.Adaptive(0.5, restart=2)
    if staged:
        strategy = mf.TwoStage(strategy, 0.5, (0, 1), lambda x: mf.Adaptive(x, restart=2))
    model = rotated().with_efficiency(eta)
    result = mf.study(model, 0.5, strategy, 200, bounds=(0, 1), trajectories=64, seed=1)
    each = mf.qfi(mf.Absorber(rotated(), 0.5).joint, 0.5, 2)
    assert result.qfi_bound == pytest.approx(100 * each, rel=0.3 if staged else 1e-9)
    assert result.efficiency < 1 + 3 * result.efficiency_stderr
    assert "upper bound" in repr(result)


def test_operators_that_jump_about_are_blamed():
    def kraus(w):
        step = qutip.liouvillian(w / 2 * qutip.sigmax(), [qutip.destroy(2)]) * 0.1
        return qutip.to_kraus(step.expm())

    model = mf.Model.from_kraus(kraus)
    records = mf.simulate(model, 2.0, mf.Fixed(np.eye(4)), 500, seed=1)
    with pytest.raises(ValueError, match="operators jump"):
        mf.mle(model, records, (1, 3))


def test_a_few_changes_of_sign_do_no_harm():
    exact = mf.models.random(2, 2, 3)
    flipping = mf.Model.from_kraus(lambda t: exact.kraus(t) * np.sign(np.cos(9 * t)))
    records = mf.simulate(exact, 0.3, COUNTING, 2000, trajectories=3, seed=1)
    np.testing.assert_allclose(*(mf.mle(m, records, (0, 1)).theta for m in (exact, flipping)), 1e-6)


def test_a_laboratory_sees_a_constant_change():
    offset = 0.0
    paper = mf.models.decay_qubit()
    model = mf.Model.from_kraus(lambda theta: paper.kraus(theta + offset))
    lab = mf.Experiment(model, mf.TwoStage(COUNTING, 0.5, (0.05, 0.5), absorber=False), 2000)
    for outcome in mf.simulate(paper, 0.3, COUNTING, 1000, seed=0).outcomes[0]:
        lab.update(outcome)
    before, offset = lab.estimate(), 0.1
    assert lab.estimate().theta == pytest.approx(before.theta - 0.1, abs=1e-7)
    assert lab.theta0 == pytest.approx(before.theta[0] - 0.1, abs=before.stderr[0] / 8)


def qubits(angle, n=20):
    return lambda theta: [np.reshape([1, np.exp(1j * angle(theta))], (1, 2, 1))] * n


def test_an_mps_likelihood_is_checked_between_its_nodes():
    family = qubits(lambda t: 0.2 * t + np.exp(-(((t - 0.41) / 0.02) ** 2)), 6)
    experiment = mf.MPSExperiment(family, 0.424)
    records = experiment.simulate(0.422, trajectories=6, seed=0)
    estimate = experiment.mle(records, (-1, 1))
    reached = experiment.log_likelihood(records, estimate.theta).diagonal()
    np.testing.assert_allclose(estimate.log_likelihood, reached, atol=1e-6)
    assert (reached >= experiment.log_likelihood(records, 0.422)).all()


@pytest.mark.parametrize("rate", [2 * np.pi * 2**10, 2 * np.pi * 1e9, 1e-9, 1e-20])
def test_an_mps_derivative_is_not_fooled_by_a_period_or_a_unit(rate):
    state = mf.TangentMPS.from_function(qubits(lambda t: rate * t, 3), 0.0)
    assert state.qfi() / rate**2 == pytest.approx(3, rel=1e-6)
