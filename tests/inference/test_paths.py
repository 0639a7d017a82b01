"""The likelihood of steps by lanes, by tables and by tiles, each against plain NumPy."""

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.filtering.costs import Costs
from mpsfilter.filtering.steps import StepSource
from mpsfilter.records.records import assemble
from mpsfilter.records.stage import OUTCOME, Stage
from tests.dense import random_state, random_unitary
from tests.paths import force
from tests.plain import MODELS, conditioned, leaky, log_probability, strategies
from tests.watched import differences


@pytest.fixture(params=["lanes", "tables", "words", "tiles"])
def path(request, monkeypatch):
    force(monkeypatch, request.param)


def plainly(model, records, theta):
    return [log_probability(model, records[row], theta) for row in range(len(records))]


def sparse_model(pattern, seed=0):
    """Return an emitter with two jumps whose steps are banded, or sparse in a wider pattern."""
    rng = np.random.default_rng(seed)

    def ladder(d):
        return np.diag(rng.normal(size=d - 1) + 1j * rng.normal(size=d - 1), 1)

    a = ladder(37) if pattern == "band" else np.kron(ladder(11), np.eye(3))
    b = a.conj().T / 3 if pattern == "band" else np.kron(np.eye(11), ladder(3))
    H = np.diag(rng.normal(size=len(a)))
    if pattern == "ring":  # its corners are far from the diagonal
        a = np.roll(np.diag(rng.normal(size=33)), 1, axis=0)
    model = mf.Model.from_lindblad(lambda t: H + t * (a + a.conj().T), [a, b], 1e-3)
    assert (model.kraus(0.5) == 0).mean() > 0.3
    return model.with_initial(random_state(len(a), seed))


def random_records(k, n, count, seed, fixed):
    rng = np.random.default_rng(seed)
    outcomes = rng.integers(k, size=(count, n))
    if fixed:
        return mf.Records(outcomes, random_unitary(k, seed))
    vectors = rng.normal(size=(count, n, k, 2)) @ [1, 1j]
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
    return assemble(outcomes.astype(OUTCOME), [Stage(n, vectors=vectors)])


@pytest.mark.parametrize("name", ["ideal", "everything"])
def test_every_kind_of_stage(name, monkeypatch):
    model = MODELS[name]
    for kind, strategy in strategies(3).items():
        records = mf.simulate(model, 0.31, strategy, 8, trajectories=3, seed=1)
        expected = np.transpose([plainly(model, records, theta) for theta in (0.2, 0.5)])
        for way in ("lanes", "tables", "words", "tiles"):
            with monkeypatch.context() as patch:
                force(patch, way)
                found = mf.log_likelihood(model, records, [0.2, 0.5])
                pooled = mf.Likelihood(model, records)(0.5)
            assert found == pytest.approx(expected, abs=1e-11), (kind, way)
            assert pooled == pytest.approx(expected[:, 1].sum(), abs=1e-11), (kind, way)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("eta", [1, 0.6])
@pytest.mark.parametrize(("d", "k"), [(1, 2), (2, 2), (4, 3), (5, 2), (9, 3)])
def test_sizes_that_do_and_do_not_fill_a_tile(d, k, eta, fixed, path):
    model, records = (
        mf.models.random(d, k, d).with_efficiency(eta),
        random_records(k, 23, 2, d, fixed),
    )
    expected = plainly(model, records, 0.4)
    assert mf.log_likelihood(model, records, 0.4) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("eta", [1, 0.6])
@pytest.mark.parametrize("strategy", [mf.Adaptive(0.3), mf.Fixed(np.eye(3), absorber_at=0.3)])
def test_an_absorber_of_more_than_one_tile(strategy, eta, monkeypatch):
    model = mf.models.random(5, 3, 1).with_efficiency(eta)
    records = mf.simulate(model, 0.5, strategy, 12, seed=1)
    force(monkeypatch, "tiles")
    like = mf.Likelihood(model, records)
    assert like(0.4) == pytest.approx(log_probability(model, records, 0.4), abs=1e-11)
    slope = differences(lambda t: log_probability(model, records, t[0]), np.array([0.4]))
    assert like.gradient(0.4) == pytest.approx(slope[0], rel=1e-7)


@pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("eta", [1, 0.6])
@pytest.mark.parametrize("pattern", ["band", "product", "ring"])
def test_sparse_operators(pattern, eta, fixed, monkeypatch):
    force(monkeypatch, "tiles")
    model, records = sparse_model(pattern).with_efficiency(eta), random_records(3, 30, 1, 2, fixed)
    like, (value, state) = mf.Likelihood(model, records), conditioned(model, records, 0.5)
    assert like(0.5) == pytest.approx(value, abs=1e-11)
    assert np.allclose(mf.conditional_states(model, records, 0.5)[0, -1], state, rtol=0, atol=1e-13)
    slope = differences(lambda t: log_probability(model, records, t[0]), np.array([0.5]), 0.05)
    assert like.gradient(0.5) == pytest.approx(slope[0], rel=1e-6)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("eta", [1, 0.6])
@pytest.mark.parametrize(("d", "k"), [(2, 2), (6, 3), (12, 3)])
def test_both_sides_of_the_switch_by_length(d, k, eta, fixed, monkeypatch):
    monkeypatch.setattr(Costs, "suits_narrow_lanes", lambda self: False)  # a switch further on
    model = mf.models.random(d, k, 3).with_efficiency(eta)
    sizes = Costs.of(model, random_records(k, 1, 1, 0, fixed))
    n = bisect_left(range(10**7), True, 1, key=lambda n: not replace(sizes, n=n).suits_lanes())
    assert 1 < n < 10**6
    records = [random_records(k, length, 1, 4, fixed) for length in (n - 1, n)]
    assert [Costs.of(model, each).suits_lanes() for each in records] == [True, False]
    found = [mf.log_likelihood(model, each, 0.4)[0] for each in records]
    monkeypatch.setattr(Costs, "suits_lanes", lambda self: self.n == n)
    assert found == pytest.approx([mf.log_likelihood(model, x, 0.4)[0] for x in records], rel=1e-12)


@pytest.mark.parametrize("name", ["fixed", "absorber, restart"])
def test_a_start_and_a_detector_that_depend_on_theta(name, path):
    model = MODELS["ideal"].with_efficiency(lambda t: 1 - t * t).with_initial("stationary")
    records = mf.simulate(model, 0.31, strategies(3)[name], 8, trajectories=3, seed=1)
    held = [MODELS["ideal"].with_initial(model.initial_at(t)) for t in (0.0, 0.5)]
    expected = plainly(held[0], records, 0.0), plainly(held[1].with_efficiency(0.75), records, 0.5)
    assert pytest.approx(np.array(expected)) == mf.log_likelihood(model, records, [0, 0.5]).T


def test_both_sides_of_the_switch_by_size():
    records, ways = random_records(3, 9, 1, 4, False), []
    for d in range(2, 14):
        model = leaky(d, 3, d)
        ways.append(StepSource(model, records).instrument.tabulated)
        expected = log_probability(model, records, 0.4)
        assert mf.Likelihood(model, records)(0.4) == pytest.approx(expected, abs=1e-11)
    assert ways[0] > ways[-1]


def coin(theta):
    return np.sqrt([1 - theta, theta])[:, None, None] * np.eye(2)


def test_a_word_of_unlikely_steps_is_not_impossible():
    model, outcomes = mf.Model.from_kraus(coin), np.zeros((3, 200_001), int)
    outcomes[1, 5000:5020] = outcomes[2, -1] = 1
    records, clicks = mf.Records(outcomes, np.eye(2)), outcomes.sum(axis=1)
    assert StepSource(model, records).instrument.word > 4
    assert not Costs.of(model, records).suits_lanes()
    expected = clicks * math.log(1e-12) + (records.n - clicks) * math.log1p(-1e-12)
    found = mf.log_likelihood(model, records, [1e-12, 0.0, 1e-31])
    assert found[:, 0] == pytest.approx(expected, abs=1e-9)
    assert found[0, 1:] == pytest.approx(0, abs=1e-9)
    assert np.isneginf(found[1:, 1:]).all()
    assert mf.Likelihood(model, records[1]).gradient(1e-6) == pytest.approx(
        2e7 - 199_981 / (1 - 1e-6)
    )


def test_a_sweep_within_a_domain_and_one_that_leaves_it(path):
    model, records = mf.Model.from_kraus(coin, domain=(0, 1)), mf.Records([0, 1, 1], np.eye(2))
    thetas = np.array([0.1, 0.5, 0.5, 0.9])
    found = mf.log_likelihood(model, records, thetas)[0]
    assert found == pytest.approx(np.log((1 - thetas) * thetas**2))
    with pytest.raises(ValueError, match="domain"):
        mf.log_likelihood(model, records, [0.5, 1.5])


def test_runs_are_walked_in_batches(path, monkeypatch):
    model = MODELS["everything"]
    records = mf.simulate(model, 0.3, mf.Adaptive(0.3, restart=4), 9, trajectories=5, seed=1)
    whole = mf.log_likelihood(model, records, 0.4)
    monkeypatch.setattr("mpsfilter.filtering.walk._ENTRIES", 40)
    assert (mf.log_likelihood(model, records, 0.4) == whole).all()


def test_a_detector_of_clicks_is_refused(path):
    model = mf.models.driven_atom(dt=0.01).with_dark_counts(0.1)
    with pytest.raises(ValueError, match="dark counts"):
        mf.log_likelihood(model, mf.Records([0, 1], np.eye(2)), 2.0)


def test_an_impossible_record_spoils_no_other(path):
    records = mf.Records([[0, 0, 1, 0], [0, 0, 0, 0]], np.eye(2))
    found = mf.log_likelihood(mf.Model.from_kraus(coin), records, [0.0, 0.5])
    assert found == pytest.approx(np.array([[-np.inf, math.log(1 / 16)], [0, math.log(1 / 16)]]))


@pytest.mark.parametrize("name", ["fixed", "absorber, restart", "two stages"])
def test_the_same_bits_in_any_company(name, path, monkeypatch):
    monkeypatch.setattr("mpsfilter.inference.objective._WORTH", 1e-12)
    model, strategy = MODELS["detector"], strategies(3)[name]
    run = {"trajectories": 5, "seed": 1}
    records = mf.simulate(model, 0.31, strategy, 40, **run)
    values = mf.log_likelihood(model, records, np.linspace(0.1, 0.7, 7), threads=1)
    estimates = mf.mle(model, records, (0, 0.8), threads=1).theta
    assert (mf.log_likelihood(model, records, np.linspace(0.1, 0.7, 7), threads=3) == values).all()
    assert mf.log_likelihood(model, records[3], 0.1, threads=3) == values[3, 0]
    assert mf.mle(model, records[3], (0, 0.8), threads=3).theta == estimates[3]
    study = mf.study(model, 0.31, strategy, 40, bounds=(0, 0.8), **run)
    assert (study.estimates == estimates).all()


def test_a_run_that_keeps_its_basis_has_the_same_bits_beside_one_that_does_not(path):
    model, (first, other) = MODELS["detector"], (mf.Fixed(random_unitary(3, j)) for j in (1, 2))
    strategy = mf.TwoStage(first, 0.5, (0, 0.8), lambda theta: first if theta > 0.3 else other)
    kinds = set()
    for seed in range(6):
        one, many = (
            mf.simulate(model, 0.3, strategy, 60, trajectories=x, seed=seed) for x in (1, 6)
        )
        kinds.add((np.array_equal(*(x.basis for x in one.stages)), many.stages[1].basis is None))
        alone, together = (mf.log_likelihood(model, x, np.linspace(0, 1, 9)) for x in (one, many))
        assert (alone[0] == together[0]).all()
    assert (True, True) in kinds


@pytest.mark.parametrize("name", ["ideal", "everything"])
def test_estimates_and_information_agree(name, monkeypatch):
    model, strategy, results = MODELS[name], mf.Adaptive(0.3, restart=50), []
    records = mf.simulate(model, 0.31, strategy, 120, trajectories=2, seed=1)
    for way in ("lanes", "tables", "tiles"):
        with monkeypatch.context() as patch:
            force(patch, way)
            estimate = mf.mle(model, records, (0, 0.8))
            F = mf.cfi(model, 0.31, strategy, 20, trajectories=40, seed=1, with_system=True)
        results.append([*estimate.theta, *estimate.stderr, F.value])
    assert results[1] == pytest.approx(results[0], rel=1e-6)
    assert results[2] == pytest.approx(results[0], rel=1e-6)
