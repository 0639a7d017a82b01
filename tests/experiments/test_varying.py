import numpy as np
import pytest
from scipy.stats import chi2

import mpsfilter as mf
from tests.dense import random_unitary
from tests.plain import all_records, probability, strategies, summed_cfi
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
    bare = mf.Adaptive(0.3, absorber=False, restart=2)
    strategy = mf.TwoStage(FIXED, 0.4, (0, 0.8), lambda _: bare)
    labs = [mf.Experiment(model, strategy, 8) for model in (SINGLE, held)]
    for outcome in [0, 2, 1, 0, 0, 1, 2, 0]:
        np.testing.assert_allclose(labs[0].basis, labs[1].basis, atol=1e-9)
        for lab in labs:
            lab.update(outcome)


def test_the_bare_filter_gets_all_that_a_pure_start_reveals():
    ket = random_unitary(2, 3)
    kraus = turning(2, 3, 1).kraus(0.0)
    model = mf.Model.from_kraus(
        lambda _: kraus, initial=lambda t: ket @ [np.cos(2 * t), np.sin(2 * t)]
    )
    strategy = mf.Adaptive(0.3, absorber=False, measure_system=True)
    assert summed_cfi(model, all_records(model, strategy, 2), 0.3) == pytest.approx(16, rel=1e-6)


def test_stages_retune_to_a_vector_alike_in_a_simulation_and_a_laboratory(tmp_path):
    model, bounds, seen = varying(2, 3, vector=True), [(0, 0.8), (0.2, 1.2), (0.3, 0.9)], []

    def then(estimate):
        seen.append(estimate)
        return mf.Lookahead(estimate, among=[random_unitary(3, j) for j in range(4)])

    strategy = mf.MultiStage(FIXED, bounds, then, first_steps=200)
    records = mf.simulate(model, [0.3, 0.9, 0.6], strategy, 620, trajectories=2, seed=0)
    records.save(tmp_path / "a.npz")
    lab, last = mf.Experiment(model, strategy), mf.Records.load(tmp_path / "a.npz")[1]
    for outcome in last.outcomes[0, :600]:
        lab.update(outcome)
    np.testing.assert_array_equal(lab.records().vectors, last.vectors[:, :600])
    np.testing.assert_array_equal(lab.theta0, last.stages[2].theta0[0])
    best = lab.estimate()
    assert (np.abs(seen[-1] - best.theta[0]) < 0.55 * seen[-1].stderr).all()
    assert seen[-1].stderr[0] == pytest.approx(best.stderr[0, 0], rel=0.1)


@pytest.mark.parametrize(
    ("first", "bounds", "then", "message"),
    [
        (mf.Adaptive(0.3), [(0, 1), (0, 1)], None, "first and bounds disagree"),
        (FIXED, (0, 1), None, "strategy and theta disagree"),
        (FIXED, [(0, 1), (1, 0)], None, r"bounds of theta\[1\] are reversed"),
        (FIXED, [(0, 1), (0, 1)], mf.Adaptive, "then failed.*Lookahead"),
        (FIXED, [(0, 1), (0, 1)], lambda t: mf.Lookahead(t[0]), "then and bounds disagree"),
    ],
)
def test_stages_for_other_parameters_are_refused(first, bounds, then, message):
    with pytest.raises(ValueError, match=message):
        mf.simulate(turning(2, 3, 2), [0.3, 0.4], mf.TwoStage(first, 0.5, bounds, then), 20)


def test_a_vector_theta_simulates_a_running_atom():
    atom = mf.models.driven_atom(("omega", "delta"), dt=0.02).with_initial("stationary")
    counting = mf.Fixed(np.eye(2))
    clicks = mf.simulate(atom, [2.0, 1.0], counting, 5, trajectories=40_000, seed=0).outcomes
    expected = clicks.size * 0.02 * 4 / (4 + 1 + 8)  # Ω² / (4Δ² + γ² + 2Ω²) is excited
    assert abs(clicks.sum() - expected) < 4 * np.sqrt(expected)
