import copy
import pickle

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.information.rate import horizontal
from mpsfilter.measurement import tuning
from mpsfilter.measurement.design import Design
from mpsfilter.measurement.strategies import next_leg
from tests.dense import random_state, random_unitary
from tests.plain import MODELS, all_records, leaky, summed_cfi

ATOM = mf.models.driven_atom(dt=0.1)
FIVE = [mf.bases.local_oscillator(a) for a in (0, 0.15, -0.15, 0.15j, -0.15j)]


class Plain:
    """The filter's objective, from density matrices and their derivatives as they are defined."""

    def __init__(self, model, theta, among):
        K, dK = model.branches(theta), model.branch_derivative(theta)
        self.A, self.dA = (np.einsum("lij,mjab->lmiab", model.detector, X) for X in (K, dK))
        self.Q = horizontal(np.concatenate(K), np.concatenate(dK))[1]
        picker = Design(model, next_leg(mf.Lookahead(theta, among=among), 0, 1).plan).picker
        (self.c, self.g, *_), (_, purity, self.rare) = picker.tuning, picker.rule.weights
        self.purity = purity * mf.qfi_bound(model, theta)
        self.rho = (
            model.initial
            if model.initial.ndim == 2
            else np.outer(model.initial, model.initial.conj())
        )
        self.tau = 0 * self.rho

    def after(self, e):
        A, dA = (np.einsum("i,lmiab->lmab", e.conj(), X) for X in (self.A, self.dA))
        back = A.conj().swapaxes(-1, -2)
        half = ((A @ self.tau / 2 + dA @ self.rho) @ back).sum(axis=(0, 1))
        return (A @ self.rho @ back).sum(axis=(0, 1)), half + half.conj().T

    def value(self, basis):
        total = 0
        for R, T in map(self.after, basis.T):
            p = R.trace().real + self.rare
            s = T.trace().real / p
            kept = T - s * R + self.g * (self.Q @ R - R @ self.Q)
            total += (
                p * s**2
                + (2 * self.c * (abs(kept) ** 2).sum() + self.purity * (abs(R) ** 2).sum()) / p
            )
        return total

    def update(self, e):
        R, T = self.after(e)
        self.rho, self.tau = R / R.trace(), (T - T.trace() / R.trace() * R) / R.trace()


def follow(model, among, steps):
    """Yield the plain objective and the filter's choice, along a simulated record."""
    strategy = mf.Lookahead(0.3, among=among)
    records = mf.simulate(model, 0.35, strategy, steps, trajectories=33, seed=1)[32]
    plain, lab = Plain(model, 0.3, among), mf.Experiment(model, strategy)
    for outcome, vector in zip(records.outcomes[0], records.vectors[0], strict=True):
        basis = lab.basis
        np.testing.assert_allclose(basis[:, outcome], vector, atol=1e-6)
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(len(basis)), atol=1e-13)
        yield plain, basis
        plain.update(basis[:, outcome]), lab.update(outcome)


@pytest.fixture
def quick_tuning(monkeypatch):
    monkeypatch.setattr(tuning, "_MOST_STEPS", 3e4)
    tuning._tuned.cache_clear()
    yield
    tuning._tuned.cache_clear()


@pytest.mark.usefixtures("quick_tuning")
class TestOnRandomModels:
    @pytest.mark.parametrize("name", MODELS)
    def test_it_takes_the_best_of_the_given_bases(self, name):
        among, taken = [random_unitary(3, seed) for seed in range(6)], set()
        for plain, basis in follow(MODELS[name], among, 25):
            best = int(np.argmax([plain.value(each) for each in among]))
            np.testing.assert_allclose(basis, among[best], atol=1e-14)
            taken.add(best)
        assert len(taken) > 1

    @pytest.mark.parametrize(
        "model",
        [
            leaky(3, 2, 1).with_efficiency(0.8).with_initial(random_state(3, 1, rank=2)),
            MODELS["everything"],
            mf.models.random(3, 4, 2).with_efficiency([0.9, 0.5, 0.7]),
        ],
    )
    def test_no_random_basis_is_much_better_than_a_free_choice(self, model):
        rivals = [random_unitary(model.dims[1], seed) for seed in range(150)]
        shares = [
            plain.value(basis) / max(map(plain.value, rivals))
            for plain, basis in follow(model, None, 10)
        ]
        assert min(shares) > 0.97
        assert np.mean(shares) > 0.998

    def test_its_cfi_is_the_sum_over_all_records(self):
        model, first = MODELS["everything"], mf.Fixed(np.eye(3))
        for strategy in (mf.Lookahead(0.3), mf.TwoStage(first, 0.3, (0, 0.8), mf.Lookahead)):
            found = mf.cfi(model, 0.4, strategy, 3, trajectories=8000, seed=0)
            expected = summed_cfi(model, all_records(model, strategy, 3), 0.4)
            assert abs(found.value - expected) < 4 * found.stderr < 0.2 * expected

    def test_a_seed_gives_the_same_bits_and_records_keep_them(self, tmp_path):
        model, strategy = MODELS["detector"], mf.Lookahead(0.3)
        many = mf.simulate(model, 0.3, strategy, 200, trajectories=70, seed=1, threads=3)
        tuning._tuned.cache_clear()
        mf.simulate(model, 0.3, strategy, 200, trajectories=5, seed=1).save(tmp_path / "a.npz")
        np.testing.assert_array_equal(mf.Records.load(tmp_path / "a.npz").vectors, many.vectors[:5])

    @pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
    def test_the_unit_of_theta_does_not_matter(self, unit):
        base = mf.models.random(3, 2, 0)
        scaled = mf.Model.from_kraus(
            lambda t: base.kraus(t / unit), derivative=lambda t: base.derivative(t / unit) / unit
        )
        a, b = (
            mf.simulate(m.with_efficiency(0.7), 0.3 * u, mf.Lookahead(0.3 * u), 8, seed=0).vectors
            for m, u in ((base, 1), (scaled, unit))
        )
        np.testing.assert_allclose(a, b, atol=1e-6)

    @pytest.mark.parametrize(
        ("model", "theta0", "theta"),
        [
            (mf.models.decay_qubit(), 0.0, 0.9),  # dark at θ₀, so clicks are impossible there
            (mf.models.decay_qubit().with_efficiency(0), 0.2, 0.2),
            (mf.models.driven_atom(dt=1e-5).with_efficiency(0.01), 2.0, 5.0),
            (mf.models.random(1, 3, 0), 0.1, 0.1),
            (mf.models.random(2, 1, 0), 0.1, 0.1),
            (mf.models.random(9, 2, 0).with_efficiency(0.5), 0.1, 2.0),
            (
                mf.Model.from_kraus(
                    lambda t: [np.diag([np.cos(t), 0.6]), np.diag([np.sin(t), 0.8])]
                ),
                0.3,
                0.5,
            ),
            (mf.Model.from_kraus(lambda t: mf.models.decay_qubit().kraus(0.1)), 0.1, 0.1),
        ],
    )
    def test_hard_cases_give_sound_bases(self, model, theta0, theta):
        for among in (None, [np.eye(model.dims[1])]):
            records = mf.simulate(model, theta, mf.Lookahead(theta0, among=among), 3000, seed=0)
            np.testing.assert_allclose(np.linalg.norm(records.vectors, axis=2), 1)
            assert np.isfinite(mf.log_likelihood(model, records, theta)).all()


@pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
@pytest.mark.parametrize(
    ("eta", "among", "least"),
    [(0.9, None, 0.60), (0.5, None, 0.085), (0.9, FIVE, 0.49), (1, None, 0.92)],
)
def test_its_share_of_the_resonant_atoms_information(eta, among, least):
    """At efficiencies of 0.9 and 0.5, the best fixed basis gets 0.35 and 0.055."""
    strategy, n = mf.Lookahead(2.0, among=among), 8000
    found = mf.cfi(ATOM.with_efficiency(eta), 2.0, strategy, n, trajectories=128, seed=0)
    assert found.value - 2 * found.stderr > least * n * mf.qfi_rate(ATOM, 2.0)


def test_it_is_an_immutable_value():
    strategy = mf.Lookahead(2.0, among=FIVE)
    for twin in (pickle.loads(pickle.dumps(strategy)), copy.deepcopy(strategy)):
        assert (twin, hash(twin)) == (strategy, hash(strategy))
    assert strategy != mf.Lookahead(2.0, among=FIVE[:4]) != mf.Lookahead(2.0)
    assert repr(strategy) == "Lookahead(theta0=2.0, among 5 bases)"


@pytest.mark.parametrize(
    ("among", "message"),
    [
        ([], "among must be a list"),
        (np.eye(2), "among must be a list"),
        ([np.eye(2), np.eye(3)], "bases of one size"),
        ([np.eye(2), np.ones((2, 2))], r"among\[1\] is not orthonormal"),
        ([np.eye(3)], "among holds bases of 3 vectors"),
    ],
)
def test_bad_bases_are_named(among, message):
    with pytest.raises(ValueError, match=message):
        mf.simulate(ATOM, 2.0, mf.Lookahead(2.0, among=among), 5)
