import numpy as np
import pytest
from scipy.stats import chi2

import mpsfilter as mf
from tests.dense import random_unitary
from tests.plain import all_records, probability, strategies
from tests.several import start_of, turning, varying

FIXED, SINGLE = mf.Fixed(random_unitary(3, 9)), varying(2, 3, vector=False)
CASES = {name: (SINGLE, 0.6, strategies(3)[name]) for name in ("absorber", "bare, restart")}
CASES["vector"] = varying(2, 3, vector=True), np.array([0.3, 0.9, 0.6]), FIXED
CASES["stationary"] = turning(2, 3, 2).with_initial("stationary"), np.array([0.3, -0.4]), FIXED


@pytest.mark.parametrize(("model", "theta", "strategy"), CASES.values(), ids=CASES)
def test_records_occur_with_their_dense_probabilities(model, theta, strategy):
    count, every = 30_000, all_records(model, strategy, 3)
    expected = count * np.array([probability(model, records, theta) for records in every])
    sampled = mf.simulate(model, theta, strategy, 3, trajectories=count, seed=1)
    found = np.bincount(sampled.outcomes @ [9, 3, 1], minlength=27)
    assert ((found - expected) ** 2 / expected).sum() < chi2.isf(1e-4, 26)


def test_a_restarted_filter_takes_the_start_and_the_detector_at_its_own_theta():
    held = turning(2, 3, 1).with_initial(start_of(0.6)).with_efficiency(0.7)
    strategy = mf.Adaptive(0.3, absorber=False, restart=2)
    labs = [mf.Experiment(model, strategy, 8) for model in (SINGLE, held)]
    for outcome in [0, 2, 1, 0, 0, 1, 2, 0]:
        np.testing.assert_allclose(labs[0].basis, labs[1].basis, atol=1e-9)
        for lab in labs:
            lab.update(outcome)


def test_a_vector_theta_simulates_a_running_atom():
    atom = mf.models.driven_atom(("omega", "delta"), dt=0.02).with_initial("stationary")
    counting = mf.Fixed(np.eye(2))
    clicks = mf.simulate(atom, [2.0, 1.0], counting, 5, trajectories=40_000, seed=0).outcomes
    expected = clicks.size * 0.02 * 4 / (4 + 1 + 8)  # Ω² / (4Δ² + γ² + 2Ω²) is excited
    assert abs(clicks.sum() - expected) < 4 * np.sqrt(expected)
