"""Files of format 1 must open for ever. Never write these fixtures again: add new ones."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import mpsfilter as mf

FIXTURES = Path(__file__).parent / "fixtures"


def kraus(theta):
    c, s = np.cos(theta), np.sin(theta)
    return np.array([[[0.6 * c, 0.8j * c], [0.8j, 0.6]], [[0, 0], [0.6 * s, 0.8j * s]]])


def probability(records, row, theta):
    """The probability of one record, with the state as a (system, absorber) matrix."""
    state, steps = np.array([[1], [0]]), iter(records.vectors[row])
    for stage in records.stages:
        tuning, absorber = stage.tuning, np.eye(2 * state.shape[1])
        if tuning is not None and tuning.absorbers is not None:
            absorber = tuning.absorbers[tuning.index[row]]
            state = np.linalg.norm(state) * tuning.prepared[tuning.index[row]]
        gate = absorber.reshape(state.shape[1], 2, state.shape[1], 2)
        for _ in range(stage.steps):
            state = np.einsum("i,aibj,jst,tb->sa", next(steps).conj(), gate, kraus(theta), state)
    return abs(np.vdot(records.final_vectors[row], state)) ** 2


def test_records():
    records = mf.Records.load(FIXTURES / "records-format-1.npz")
    assert (records.seed, records.system_dimension) == (2**100 + 9, 2)
    assert [stage.steps for stage in records.stages] == [3, 4, 5]
    assert records.outcomes.tolist() == [
        [0, 1, 1, 1, 0, 1, 1, 0, 0, 1, 0, 0],
        [1, 0, 1, 0, 0, 1, 0, 1, 1, 0, 0, 1],
    ]
    assert records.final_outcomes.tolist() == [2, 3]
    assert records.stages[1].theta0.tolist() == [0.6, 0.6]
    assert records.stages[2].theta0.tolist() == [0.7562500000000001, 0.41875]
    found = mf.log_likelihood(mf.Model.from_kraus(kraus), records, 0.7)
    assert found == pytest.approx([-11.0465768525, -10.0886012333], abs=1e-9)
    assert np.exp(found) == pytest.approx([probability(records, row, 0.7) for row in (0, 1)], 1e-10)


def test_mps_records():
    records = mf.MPSRecords.load(FIXTURES / "mps-records-format-1.npz")
    assert (records.dims, records.seed, records.outcomes.tolist()) == ((2, 3), 5, [[1, 2], [0, 1]])
    assert records.vectors[0].tolist() == [[0.6, 0.8j], [1, 0]]
    assert records.vectors[1].tolist() == [[0, 0, 1j], [0.6, -0.8, 0]]


def test_checkpoint(tmp_path):
    """Its first two trajectories are done, with estimates that no run would give."""
    path = shutil.copy(FIXTURES / "checkpoint-format-1.npz", tmp_path)
    strategy = mf.TwoStage(mf.Fixed(np.eye(2)), 0.5, (0.4, 1.0))
    arguments = mf.Model.from_kraus(kraus), 0.7, strategy, 20
    resumed = mf.study(*arguments, bounds=(0.4, 1.0), trajectories=4, checkpoint=path)
    whole = mf.study(*arguments, bounds=(0.4, 1.0), trajectories=4, seed=11)
    assert resumed.estimates.tolist() == [0.5, 0.625, *whole.estimates[2:]]


def test_study():
    study = mf.Study.load(FIXTURES / "study-format-1.npz")
    assert (study.theta, study.n, study.bounds, study.seed) == (0.7, 200, (0.4, 1.0), 11)
    assert study.strategy.startswith("Adaptive(theta0=0.7")
    assert study.estimates == pytest.approx(
        [0.6785809549, 0.6776979159, 0.7214195609, 0.6848690103], abs=1e-9
    )
    assert study.qfi == pytest.approx(mf.qfi(mf.Model.from_kraus(kraus), 0.7, 200))
    assert study.efficiency == pytest.approx(4.93170696)
