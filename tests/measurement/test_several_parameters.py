import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.dynamics.access import detector_at
from mpsfilter.information.rate import horizontal
from mpsfilter.measurement import tuning
from mpsfilter.measurement.design import Design
from mpsfilter.measurement.strategies import next_leg
from tests.dense import random_unitary
from tests.several import start_of, turning, varying

THETA = np.array([0.3, 0.9, 0.6])


@pytest.fixture(autouse=True)
def quick_tuning(monkeypatch):
    monkeypatch.setattr(tuning, "_MOST_STEPS", 3e4)
    tuning._tuned.cache_clear()
    yield
    tuning._tuned.cache_clear()


class Plain:
    """The filter's objective, from density matrices at θ₀ and to each side of it."""

    def __init__(self, model, strategy):
        picker = Design(model, next_leg(strategy, 0, 1).plan).picker
        (self.c, w, *_), (_, self.purity, self.rare) = picker.tuning, picker.rule.weights
        theta = strategy.theta0
        ways = picker.along(np.diag(1 / picker.chain.scales))
        self.h = 1e-5 / np.abs(ways).max(axis=1)
        points = [theta, *(theta + ways * self.h[:, None]), *(theta - ways * self.h[:, None])]
        self.A = [
            np.einsum("lij,mjab->lmiab", detector_at(model, t), model.branches(t)) for t in points
        ]
        starts = [model.initial_at(t) for t in points]
        self.rho = np.array([x if x.ndim == 2 else np.outer(x, x.conj()) for x in starts])
        K, dK = model.branches(theta), np.tensordot(ways, model.branch_derivative(theta), 1)
        self.Q = [w * horizontal(np.concatenate(K), np.concatenate(x))[1] for x in dK]

    def after(self, e):
        steps = [np.einsum("i,lmiab->lmab", e.conj(), A) for A in self.A]
        pairs = zip(steps, self.rho, strict=True)
        return np.array([(A @ x @ A.conj().swapaxes(2, 3)).sum(axis=(0, 1)) for A, x in pairs])

    def value(self, basis):
        total = 0
        for R, *sides in map(self.after, basis.T):
            p = R.trace().real + self.rare
            for a, (h, Q) in enumerate(zip(self.h, self.Q, strict=True)):
                T = (sides[a] - sides[a + len(self.h)]) / (2 * h)
                s = T.trace().real / p
                kept = (abs(T - s * R + Q @ R - R @ Q) ** 2).sum()
                total += p * s**2 + (2 * self.c * kept + self.purity * (abs(R) ** 2).sum()) / p
        return total

    def update(self, e):
        self.rho = np.array([R / R.trace() for R in self.after(e)])


def follow(model, strategy, steps):
    """Yield the plain objective and the filter's choice, along a simulated record."""
    records = mf.simulate(model, THETA + 0.05, strategy, steps, trajectories=33, seed=1)[32]
    plain, lab = Plain(model, strategy), mf.Experiment(model, strategy)
    for outcome, vector in zip(records.outcomes[0], records.vectors[0], strict=True):
        basis = lab.basis
        np.testing.assert_allclose(basis[:, outcome], vector, atol=1e-6)
        yield plain, basis
        plain.update(basis[:, outcome]), lab.update(outcome)


MODELS = {
    "operators": turning(2, 3, 3).with_efficiency([0.8, 0.6]),
    "start and detector": varying(2, 3, vector=True),
    "collection": turning(2, 3, 2).with_efficiency(0.9, lambda t: [t[2], t[2] ** 2]),
    "input": mf.Model.from_unitary(
        lambda t: random_unitary(6, 0) * np.exp(1j * t[0] * np.arange(6)),
        (2, 3),
        input_state=lambda t: t[2] * start_of(t[1], 3) + (1 - t[2]) * np.eye(3) / 3,
    ),
    "stationary": turning(2, 3, 3).with_initial("stationary"),
}


@pytest.mark.parametrize("weights", [None, [1, 0, 0]])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_it_takes_the_best_of_the_given_bases(model, weights):
    among, taken = [random_unitary(3, seed) for seed in range(8)], set()
    for plain, basis in follow(model, mf.Lookahead(THETA, among=among, weights=weights), 15):
        best = int(np.argmax([plain.value(each) for each in among]))
        np.testing.assert_allclose(basis, among[best], atol=1e-14)
        taken.add(best)
    assert len(taken) > 1


@pytest.mark.parametrize("model", [varying(3, 2, vector=True), MODELS["operators"]])
def test_no_random_basis_is_much_better_than_a_free_choice(model):
    rivals = [random_unitary(model.dims[1], seed) for seed in range(50)]
    for plain, basis in follow(model, mf.Lookahead(THETA), 6):
        assert plain.value(basis) > 0.97 * max(map(plain.value, rivals))


@pytest.mark.parametrize("weights", [None, np.array([[2.0, 1, 0], [1, 1, 0], [0, 0, 0]])])
def test_the_units_of_the_parameters_do_not_matter(weights):
    base, found = turning(3, 2, 2), []
    for units in (np.ones(3), 2.0 ** np.array([-20, 20, 30])):
        model = mf.Model.from_kraus(lambda t, u=units: base.kraus(t / u))
        model = model.with_efficiency(lambda t, u=units: t[2] / u[2])
        G = None if weights is None else weights / np.outer(units, units)
        strategy = mf.Lookahead(THETA * units, weights=G)
        found.append(mf.simulate(model, THETA * units, strategy, 6, seed=0).vectors)
    np.testing.assert_allclose(*found, atol=1e-5)


def test_a_vector_of_one_parameter_is_that_parameter():
    model = turning(3, 2, 1).with_efficiency(0.8)
    a, b = (mf.simulate(model, t, mf.Lookahead(t), 10, seed=0) for t in (0.3, [0.3]))
    np.testing.assert_allclose(a.vectors, b.vectors, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "theta0"),
    [
        (turning(2, 2, 1), [0.3, 5.0]),  # the second has no effect
        (mf.Model.from_kraus(lambda t: turning(2, 2, 1).kraus(t[0] + t[1])), [0.1, 0.2]),
        (turning(2, 2, 1).with_efficiency(lambda t: t[1]), [0.3, 1.0]),
        (turning(2, 2, 1).with_efficiency(lambda t: t[1]), [0.3, 0.0]),
        (turning(1, 3, 3), THETA),
        (turning(2, 1, 2), [0.1, 0.2]),
        (mf.Model.from_kraus(lambda t: mf.models.decay_qubit().kraus(t[0] * t[1])), [0.0, 0.0]),
        (mf.models.random(2, 2, 0).along(0.1, 1).with_initial(lambda t: start_of(t)), 0.4),
    ],
)
def test_hard_cases_give_sound_bases(model, theta0):
    records = mf.simulate(model, theta0, mf.Lookahead(theta0), 2000, seed=0)
    np.testing.assert_allclose(np.linalg.norm(records.vectors, axis=2), 1)


def test_weights_on_what_has_no_effect_draw_a_warning():
    with pytest.warns(UserWarning, match="the cost is infinite"):
        mf.Experiment(turning(2, 2, 1), mf.Lookahead([0.3, 5.0], weights=[1, 1]))


def test_records_keep_a_vector_theta0_whatever_the_threads(tmp_path):
    model, strategy = MODELS["operators"], mf.Lookahead(THETA)
    many = mf.simulate(model, THETA, strategy, 200, trajectories=70, seed=1, threads=3)
    tuning._tuned.cache_clear()
    mf.simulate(model, THETA, strategy, 200, trajectories=5, seed=1).save(tmp_path / "a.npz")
    few = mf.Records.load(tmp_path / "a.npz")
    np.testing.assert_array_equal(few.vectors, many.vectors[:5])
    np.testing.assert_array_equal(few.stages[0].theta0, [THETA] * 5)
    assert "θ₀ = (0.3, 0.9, 0.6)" in repr(many)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.Lookahead([1, 2], weights=[1, 2, 3]), r"weights must have shape \(2,\) or"),
        (lambda: mf.Lookahead([1, 2], weights=[1, -1e-30]), "positive semidefinite"),
        (lambda: mf.Lookahead([1, 2], weights=[[1e24, 2e12], [2e12, 1]]), "positive semidefinite"),
        (lambda: mf.Lookahead([1, 2], weights=[0, 0]), "not zero"),
        (lambda: mf.Lookahead([1, 2], weights=[[1, 1], [0, 1]]), "symmetric"),
        (lambda: mf.Adaptive([1, 2]), "theta0 must be a single.*Lookahead.*model_for"),
        (lambda: mf.Fixed(np.eye(2), absorber_at=[1, 2]), "absorber_at.*Lookahead.*model_for"),
        (lambda: mf.MeasurementFilter(turning(2, 2, 2), [1, 2]), "Lookahead.*model_for"),
        (lambda: mf.simulate(turning(2, 2, 2), [1, 2], mf.Adaptive(1), 5), "disagree.*model_for"),
        (lambda: mf.simulate(turning(2, 2, 2), [1, 2], mf.Lookahead(THETA), 5), "vector of 3"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
