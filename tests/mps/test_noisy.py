"""`MPSExperiment` under noise, with other strategies and with several parameters."""

import itertools
import pickle
from functools import reduce

import cloudpickle
import numpy as np
import pytest

import mpsfilter as mf
from tests.mps.states import as_quimb, curved, gaussian, ghz, jumping, ragged, turned, vector
from validation.comparison.states import basis, twisted

X = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def flips(chance):
    return [np.sqrt(1 - chance) * np.eye(2), np.sqrt(chance) * np.diag([1, -1])]


def isometry(rng, rows, columns):
    return np.linalg.qr(gaussian(rng, rows, columns))[0]


def pair(dims, bonds):
    parts = list(zip(*(ragged(dims, bonds, seed) for seed in range(3)), strict=True))
    return lambda t: [a + np.sin(t[0]) * b + t[1] * c for a, b, c in parts]


class Case:
    """A random family, with random channels that may change a site's dimension."""

    def __init__(self, dims, bonds, keep, after, several=False):
        rng = np.random.default_rng(len(dims))
        self.family = pair(dims, bonds) if several else curved(dims, bonds, 5)[0]
        self.theta = np.array([0.4, 0.2]) if several else 0.4
        self.dims, self.keep = dims, list(range(len(dims)) if keep is None else keep)
        self.channel = {
            j: isometry(rng, 2 * k, dims[j]).reshape(2, k, dims[j]) for j, k in after.items()
        }
        self.sizes = [after.get(j, dims[j]) for j in self.keep]
        self.bases = [isometry(rng, k, k) for k in self.sizes]
        self.noise = {"keep": keep, "channel": self.channel or None}

    def experiment(self, strategy=None):
        return mf.MPSExperiment(jumping(self.family), self.theta, strategy=strategy, **self.noise)

    def rho(self, theta):
        psi = vector(self.family(theta))
        splits = [
            self.channel.get(j, np.eye(k)[None]) if j in self.keep else np.eye(k)[:, None]
            for j, k in enumerate(self.dims)
        ]
        rows = np.array([reduce(np.kron, kraus) @ psi for kraus in itertools.product(*splits)])
        return rows.T @ rows.conj() / np.vdot(psi, psi)

    def p(self, records, theta):
        kets = np.array([reduce(np.kron, sites) for sites in zip(*records.vectors, strict=True)])
        return np.einsum("ta,ab,tb->t", kets.conj(), self.rho(theta), kets).real

    def scores(self, records, theta):
        steps = 1e-5 * np.eye(2) if np.ndim(theta) else [1e-5]
        rises = [self.p(records, theta + x) - self.p(records, theta - x) for x in steps]
        return np.array(rises) / 2e-5 / self.p(records, theta)

    def cfi(self, records, theta):
        scores = self.scores(records, theta)
        return np.squeeze(scores * self.p(records, theta) @ scores.T)

    def every_record(self):
        outcomes = np.array([*itertools.product(*map(range, self.sizes))])
        return mf.MPSRecords(
            outcomes, [b.T[x] for b, x in zip(self.bases, outcomes.T, strict=True)]
        )


CASES = [
    Case((3,), (), None, {0: 2}),
    Case((2, 3, 2), (2, 3), None, {}),
    Case((2, 3, 2, 2), (2, 4, 2), [1, 2], {2: 3}),
    Case((3, 1, 2, 2, 3, 2), (2, 3, 4, 3, 2), [0, 1, 3, 5], {0: 3, 3: 2, 5: 2}),
    Case((2, 3, 2, 2), (2, 3, 2), [0, 1, 3], {0: 2, 1: 2}, several=True),
    Case((2, 3, 2), (2, 2), None, {}, several=True),
]


@pytest.mark.parametrize("case", CASES)
def test_all_records_of_fixed_bases_are_as_in_the_dense_state(case):
    experiment, records = case.experiment(mf.Fixed(case.bases)), case.every_record()
    theta = case.theta + 0.15
    p = case.p(records, theta)
    np.testing.assert_allclose(np.exp(experiment.log_likelihood(records, theta)), p, rtol=1e-9)
    found = experiment.cfi(theta)
    np.testing.assert_allclose(found.value, case.cfi(records, theta), rtol=1e-6)
    assert not np.any(found.stderr)
    gradient = mf.Likelihood(experiment, records).gradient(theta)
    np.testing.assert_allclose(gradient, case.scores(records, theta).sum(axis=1), rtol=1e-6)

    drawn = experiment.simulate(theta, trajectories=20_000, seed=1)
    numbers = np.ravel_multi_index(drawn.outcomes.T, case.sizes)
    counts = np.bincount(numbers, minlength=len(p))
    assert (np.abs(counts - 20_000 * p) < 4.5 * np.sqrt(20_000 * p)).all()
    for own, expected in zip(drawn.vectors, records[numbers].vectors, strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-14)


@pytest.mark.parametrize("case", CASES)
def test_all_records_of_lookahead_are_as_in_the_dense_state(case):
    experiment, theta = case.experiment(mf.Lookahead(case.theta)), case.theta + 0.05
    drawn = experiment.simulate(theta, trajectories=30_000, seed=2)
    _, firsts, counts = np.unique(drawn.outcomes, True, False, True, axis=0)
    records = drawn[firsts]
    assert records.dims == tuple(case.sizes)
    assert (records.outcomes < case.sizes).all()
    p = case.p(records, theta)
    assert p.sum() == pytest.approx(1, abs=1e-9 if len(p) == np.prod(case.sizes) else 2e-4)
    assert (np.abs(counts - 30_000 * p) < 4.5 * np.sqrt(30_000 * p)).all()
    np.testing.assert_allclose(np.exp(experiment.log_likelihood(records, theta)), p, rtol=1e-8)
    found = experiment.cfi(theta, trajectories=4000, seed=3)
    assert (np.abs(found.value - case.cfi(records, theta)) < 4 * found.stderr).all()


def test_a_record_may_stop_early():
    case = CASES[3]
    records, experiment = case.every_record(), case.experiment(mf.Fixed(case.bases))
    short = mf.MPSRecords(records.outcomes[::2, :3], [x[::2] for x in records.vectors[:3]])
    expected = case.p(records, 0.3).reshape(-1, 2).sum(axis=1)
    np.testing.assert_allclose(np.exp(experiment.log_likelihood(short, 0.3)), expected, rtol=1e-9)


@pytest.mark.parametrize(("strategy", "rel"), [(mf.Fixed(X), 1e-7), (None, 1e-3)])
def test_the_closed_forms_for_dephased_qubits(strategy, rel):
    """`Lookahead` finds its bases by a search, which stops a little short."""
    n, q, theta = 6, 0.07, np.pi / 12
    cat = mf.MPSExperiment(lambda t: ghz(n, t)[0], theta, channel=flips(q), strategy=strategy)
    found = cat.cfi(theta, trajectories=500, seed=1)
    assert found.value == pytest.approx(n**2 * (1 - 2 * q) ** (2 * n), rel=rel)
    apart = mf.MPSExperiment(turned, np.pi / 2, channel=flips(q), strategy=strategy)
    found = apart.cfi(np.pi / 2, trajectories=50, seed=1)
    assert found.value == pytest.approx(60 * (1 - 2 * q) ** 2, rel=rel)


def test_a_derivative_with_more_bond_than_its_state():
    case = Case((2, 2, 3, 2), (2, 2, 2), None, {1: 2})
    psi, dpsi = (ragged(case.dims, bonds, 1) for bonds in [(1, 1, 1), (2, 3, 2)])
    case.family = lambda t: [(vector(psi) + t * vector(dpsi))[None, :, None]]
    state = mf.TangentMPS(as_quimb(psi), as_quimb(dpsi))
    experiment = mf.MPSExperiment(lambda _: state, 0.0, strategy=mf.Fixed(case.bases), **case.noise)
    assert experiment.cfi(0.0).value == pytest.approx(case.cfi(case.every_record(), 0.0), rel=1e-6)


def test_lookahead_finds_the_basis_that_dephasing_spares():
    """The amplitudes are real and positive, so that basis has the whole QFI."""

    def chain(coupling):
        site = np.exp(coupling * np.outer([1, -1], [1, -1]))[:, :, None] * np.eye(2)
        return [np.eye(2)[None], *[site] * 10, site.sum(axis=2, keepdims=True)]

    experiment = mf.MPSExperiment(chain, 0.25, channel=flips(0.05))
    found = experiment.cfi(0.25, trajectories=4000, seed=1)
    assert abs(found.value - experiment.state.qfi()) < 4 * found.stderr < 0.03 * found.value


def test_lookahead_finds_the_squeezed_axis_of_dephased_spins():
    def information(strategy):
        experiment = mf.MPSExperiment(lambda _: state, 0.0, channel=flips(0.05), strategy=strategy)
        return experiment.cfi(0.0, trajectories=2000, seed=1)

    state = mf.TangentMPS.from_function(lambda angle: twisted(angle, 8, 0.1), 0.0)
    fixed = max(information(mf.Fixed(basis(x, np.pi / 2))).value for x in np.arange(-0.7, 0, 0.1))
    found = information(None)
    assert found.value + 3 * found.stderr > fixed > 1.2 * 8


@pytest.fixture(scope="module")
def dephased():
    return mf.MPSExperiment(turned, 0.3, keep=np.s_[10:], channel=flips(0.1))


def test_a_study_reaches_the_bracket_and_repeats_the_estimates(dephased, tmp_path):
    options = {"bounds": (-0.6, 1.2), "trajectories": 600, "seed": 1}
    result = dephased.study(0.3, checkpoint=tmp_path / "work.npz", **options)
    assert result.qfi is None
    assert result.bracket[0] <= 50 * 0.64 <= result.bracket[1] == result.qfi_bound < 33
    assert abs(result.efficiency - 1) < 4 * result.efficiency_stderr
    dephased.simulate(0.3, trajectories=600, seed=1).save(tmp_path / "records.npz")
    copied = pickle.loads(cloudpickle.dumps(dephased))
    again = copied.mle(mf.MPSRecords.load(tmp_path / "records.npz"), (-0.6, 1.2), threads=2)
    np.testing.assert_array_equal(again.theta, result.estimates)
    result.save(tmp_path / "study.npz")
    assert "600 trajectories of 50 sites" in repr(mf.Study.load(tmp_path / "study.npz"))
    other = mf.MPSExperiment(turned, 0.3, keep=np.s_[10:], channel=flips(0.11))
    with pytest.raises(ValueError, match="differs in model"):
        other.study(0.3, checkpoint=tmp_path / "work.npz", bracket=False, **options)


@pytest.mark.parametrize("case", [CASES[2], CASES[4]])
def test_a_fit_finds_the_dense_maximum_and_passes_its_check(case):
    experiment = case.experiment()
    records = experiment.simulate(case.theta, trajectories=800, seed=4)
    fit = mf.Likelihood(experiment, records).fit(np.add.outer(case.theta, [-0.35, 0.35]))
    assert (np.abs(fit.theta - case.theta) < 4 * fit.stderr).all()
    assert (np.abs(case.scores(records, fit.theta).sum(axis=1) * fit.stderr) < 0.02).all()
    expected = np.linalg.inv(
        np.atleast_2d(800 * experiment.cfi(case.theta, trajectories=2000, seed=1).value)
    )
    np.testing.assert_allclose(fit.stderr, np.sqrt(expected.diagonal()), rtol=0.15)
    assert fit.p_value > 0.01


def test_the_check_of_a_fit_notices_the_wrong_noise():
    def experiment(chance):
        strategy = mf.Fixed([X, mf.bases.homodyne(np.pi / 2)] * 30)
        return mf.MPSExperiment(turned, 0.3, channel=flips(chance), strategy=strategy)

    records = experiment(0.1).simulate(0.3, trajectories=100, seed=1)
    right, wrong = (mf.Likelihood(experiment(x), records).fit((0, 1)) for x in (0.1, 0.06))
    assert wrong.p_value < 1e-4 < 0.01 < right.p_value


def spins(polar, azimuth):
    return 30 * [
        np.reshape([np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)], (1, 2, 1))
    ]


def test_parameters_by_name_and_one_that_is_held():
    theta = {"azimuth": 0.3, "polar": 1.4}
    experiment = mf.MPSExperiment(
        spins, theta, strategy=mf.Lookahead({"polar": 1.4, "azimuth": 0.3})
    )
    records = experiment.simulate(theta, trajectories=40, seed=1)
    fit = mf.Likelihood(experiment, records).fit({"polar": (1, 2), "azimuth": 0.3})
    grid = np.linspace(1, 2, 201)
    values = experiment.log_likelihood(records, {"polar": grid, "azimuth": 0.3})
    assert fit["polar"].value == pytest.approx(grid[values.sum(axis=0).argmax()], abs=0.005)
    result = experiment.study(
        theta, bounds={"polar": (1, 2), "azimuth": 0.3}, trajectories=40, seed=1
    )
    np.testing.assert_allclose(result.estimates[:, 1], grid[values.argmax(axis=1)], atol=0.005)
    assert result.least_cost == pytest.approx(1)
    result = experiment.study(theta, bounds=[(-1, 1.5), (0.3, 2.5)], trajectories=2, seed=1)
    np.testing.assert_allclose(result.qfi, 30 * np.diag([np.sin(1.4) ** 2, 1]), atol=1e-5)
    assert result.least_cost == pytest.approx(4, rel=1e-4)  # twice that of compatible parameters


def test_the_step_reaches_the_family():
    calls = []
    mf.MPSExperiment(lambda t: calls.append(t) or turned(t, 3), 0.0, step=0.02)
    assert max(map(abs, calls)) == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"strategy": mf.Adaptive(0.4)}, TypeError, "strategy must be Fixed"),
        ({"strategy": mf.Fixed(X, absorber_at=0.4)}, TypeError, "strategy must be Fixed"),
        ({"strategy": mf.Fixed(X)}, ValueError, "basis does not fit site"),
        ({"strategy": mf.Fixed(np.fft.fft(np.eye(3), norm="ortho"))}, ValueError, "fit site 0"),
        ({"strategy": mf.Fixed([X, X])}, ValueError, "each of the 3 sites"),
        ({"strategy": mf.Lookahead(0.4, among=[X])}, ValueError, "among does not fit"),
        ({"strategy": mf.Lookahead([0.4, 0.1])}, ValueError, "disagree on the parameters"),
        ({"keep": [3]}, ValueError, "less than the number of sites"),
        ({"channel": flips(0.1)}, ValueError, "site 1 has dimension 3"),
    ],
)
def test_mistakes(options, error, message):
    with pytest.raises(error, match=message):
        mf.MPSExperiment(CASES[1].family, 0.4, **options)


def test_a_family_with_too_few_derivatives():
    with pytest.raises(ValueError, match=r"theta0 has 2 parameters.*derivatives for 1"):
        mf.MPSExperiment(lambda t: mf.output_mps(mf.models.decay_qubit(), t[0], 3), [0.1, 0.2])


def test_a_model_takes_a_basis_for_each_step():
    rng, model = np.random.default_rng(0), mf.models.random(2, 3)
    bases = np.array([isometry(rng, 3, 3) for _ in range(2)])
    records = mf.simulate(model, 0.3, mf.Fixed(bases), 3, trajectories=20_000, seed=1)
    expected = mf.Records(records.outcomes, bases[[0, 1, 0]])
    np.testing.assert_allclose(records.vectors, expected.vectors, atol=1e-14)
    _, firsts, counts = np.unique(records.outcomes, True, False, True, axis=0)
    means = 20_000 * np.exp(mf.log_likelihood(model, expected[firsts], 0.3))
    assert (np.abs(counts - means) < 4.5 * np.sqrt(means)).all()
    experiment = mf.Experiment(model, mf.Fixed(bases))
    for step in range(3):
        np.testing.assert_allclose(experiment.basis, bases[step % 2], atol=1e-14)
        experiment.update(1)
