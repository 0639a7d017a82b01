"""Saved studies and checkpoints must open for ever. Never write these fixtures again.

In each checkpoint the first two trajectories are done, with estimates that no run would give.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import mpsfilter as mf

FIXTURES = Path(__file__).parent / "fixtures"


def qubits(theta):
    return [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))] * 30


def three_outcomes(theta):
    return np.sqrt([theta[0], theta[1], 1 - theta[0] - theta[1]]).reshape(3, 1, 1)


def of_an_mps(**options):
    return mf.MPSExperiment(qubits, 0.0).study(0.1, bounds=(-1, 1), trajectories=4, **options)


def of_a_vector(**options):
    arguments = mf.Model.from_kraus(three_outcomes), [0.2, 0.3], mf.Fixed(np.eye(3)), 200
    return mf.study(*arguments, bounds=[(0.05, 0.45)] * 2, trajectories=4, **options)


def test_study_of_an_mps():
    study = mf.Study.load(FIXTURES / "mps-study-format-1.npz")
    assert (study.theta, study.n, study.bounds, study.seed) == (0.1, 30, (-1, 1), 11)
    assert (study.strategy, study.qfi) == ("ZZJ(theta0=0)", pytest.approx(30))
    expected = np.arcsin(np.array([2, 4, 0, 12]) / 30)
    assert study.estimates == pytest.approx(expected, abs=1e-6)
    assert study.efficiency == pytest.approx(1 / (30 * np.mean((expected - 0.1) ** 2)), rel=1e-5)


def test_study_of_a_vector():
    study = mf.Study.load(FIXTURES / "vector-study-format-2.npz")
    assert (study.theta.tolist(), study.n, study.seed) == ([0.2, 0.3], 200, 11)
    assert study.bounds == ((0.05, 0.45), (0.05, 0.45))
    np.testing.assert_allclose(
        200 * study.estimates, [[36, 61], [38, 57], [44, 58], [33, 64]], atol=1e-3
    )
    np.testing.assert_allclose(study.qfi, 200 * (np.diag([1 / 0.2, 1 / 0.3]) + 1 / 0.5))
    np.testing.assert_array_equal(study.weights, study.qfi)
    assert study.least_cost == pytest.approx(2)
    np.testing.assert_allclose(
        study.fit.stderr**2, study.estimates * (1 - study.estimates) / 200, 1e-3
    )


@pytest.mark.parametrize(
    ("name", "study", "saved"),
    [
        ("mps-checkpoint-format-1.npz", of_an_mps, [0.5, 0.625]),
        ("vector-checkpoint-format-2.npz", of_a_vector, [[0.125, 0.25], [0.375, 0.0625]]),
    ],
)
def test_checkpoints(name, study, saved, tmp_path):
    resumed = study(checkpoint=shutil.copy(FIXTURES / name, tmp_path))
    assert resumed.estimates.tolist() == [*saved, *study(seed=11).estimates[2:].tolist()]
