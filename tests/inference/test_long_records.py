"""Long records of kets, in a kernel that is unrolled for their sizes."""

import math

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.filtering.costs import Costs
from mpsfilter.kernels.batched import propagation
from mpsfilter.records.records import assemble
from mpsfilter.records.stage import OUTCOME, Stage
from tests.dense import random_state
from tests.paths import force

LONG = 2**15


@pytest.fixture
def lanes(monkeypatch):
    force(monkeypatch, "lanes")


def plainly(model, records, theta):
    """Return log p of the first record, of one stage, with the operators of the joint space."""
    (stage,), K = records.stages, model.kraus(theta)
    V = stage.absorber.values[0] if stage.absorber else np.eye(len(K))
    state = stage.prepared.values[0].ravel() if stage.prepared else model.initial
    r, total = len(V) // len(K), 0.0
    W = np.einsum("tjsi,iab->jatbs", V.reshape(r, len(K), r, -1), K).reshape(-1, len(state))
    for vector in records.vectors[0].conj():
        state = vector @ (W @ state).reshape(len(K), -1)
        total += math.log(weight := np.vdot(state, state).real)
        state = state / math.sqrt(weight)
    return total


@pytest.mark.parametrize(
    ("d", "k", "absorber", "n", "expected"),
    [
        (2, 3, True, LONG - 1, False),
        (2, 3, True, LONG, True),
        (8, 4, False, LONG, True),
        (11, 3, False, LONG, False),
    ],
)
def test_both_sides_of_the_switch(d, k, absorber, n, expected, lanes):
    model = mf.models.random(d, k, 1).with_initial(random_state(d, 0))
    records = mf.simulate(model, 0.3, mf.Adaptive(0.25, absorber=absorber), n, seed=1)
    found = mf.log_likelihood(model, records, 0.4)[0]
    assert propagation.is_unrolled(n, k, d * d if absorber else d) == expected
    assert found == pytest.approx(plainly(model, records, 0.4), rel=1e-12)


@pytest.fixture(scope="module")
def staged():
    """Records whose absorbers differ, and whose first stage is too short to be unrolled."""
    model = mf.models.random(2, 3, 1)
    strategy = mf.TwoStage(mf.Fixed(np.eye(3)), 0.02, (0, 0.8))
    return model, mf.simulate(model, 0.3, strategy, 2 * LONG, trajectories=5, seed=1)


def test_it_gives_the_bits_of_the_general_kernel(staged, lanes, monkeypatch):
    thetas = np.linspace(0.1, 0.5, 3)
    assert len(set(staged[1].stages[1].theta0)) > 1
    found = mf.log_likelihood(*staged, thetas)
    monkeypatch.setattr(propagation, "is_unrolled", lambda *_: False)
    assert (mf.log_likelihood(*staged, thetas) == found).all()


def test_the_same_bits_in_any_company(staged):
    (model, records), thetas = staged, np.linspace(0.1, 0.5, 9)
    values = mf.log_likelihood(model, records, thetas, threads=1)
    estimates = mf.mle(model, records, (0, 0.8), threads=1).theta
    assert (mf.log_likelihood(model, records, thetas, threads=3) == values).all()
    assert mf.log_likelihood(model, records[3], 0.1) == values[3, 0]
    assert mf.mle(model, records[3], (0, 0.8), threads=3).theta == estimates[3]


def test_its_estimate_is_that_of_the_tables(staged, monkeypatch):
    model, records = staged[0], staged[1][0]
    assert Costs.of(model, records).suits_narrow_lanes() > Costs.of(model, records).suits_lanes()
    found = mf.mle(model, records, (0, 0.8))
    force(monkeypatch, "tables")
    expected = mf.mle(model, records, (0, 0.8))
    assert found.theta == pytest.approx(expected.theta, abs=1e-4 * expected.stderr[0])
    assert found.stderr == pytest.approx(expected.stderr, rel=1e-4)


def test_an_impossible_lane_spoils_no_other(lanes):
    coin = mf.Model.from_kraus(lambda p: np.sqrt([1 - p, p])[:, None, None] * np.eye(2))
    outcomes = (np.arange(LONG) % 4 == 3).astype(OUTCOME)[None]
    records = assemble(outcomes, [Stage(LONG, vectors=np.eye(2, dtype=complex)[outcomes])])
    found = mf.log_likelihood(coin, records, [0.0, 1e-12, 0.5, 1.0])[0]
    expected = [LONG / 4 * (math.log(p) + 3 * math.log1p(-p)) for p in (1e-12, 0.5)]
    assert found == pytest.approx([-np.inf, *expected, -np.inf], rel=1e-12)
