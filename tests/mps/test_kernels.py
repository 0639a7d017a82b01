"""The compiled walks along an MPS agree with the plain ones, and with dense vectors."""

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.kernels.batched.sites import orthonormalise
from mpsfilter.mps import packed
from mpsfilter.mps.chain import Chain
from mpsfilter.mps.frame import normalised
from mpsfilter.mps.probabilities import log_probabilities, side_by_side, site_logs
from tests.mps.states import SHAPES, curved, gaussian, ghz, ragged, regauged, vector


def unit_vectors(dims, count):
    rng = np.random.default_rng(1)
    return [v / np.linalg.norm(v, axis=1)[:, None] for v in (gaussian(rng, count, k) for k in dims)]


def logs(tensors, vectors):
    state, flat = packed.canonical(Chain(tensors), "it"), side_by_side(vectors)
    return log_probabilities([state], flat, np.arange(len(flat)))[:, 0]


@pytest.mark.parametrize(
    ("dims", "bonds"), [*SHAPES, ((5, 6, 70, 3), (4, 24, 3)), ((5, 6, 70, 3), (4, 25, 3))]
)
def test_every_first_part_of_a_record_has_the_dense_probability(dims, bonds):
    tensors, vectors = ragged(dims, bonds, 0), unit_vectors(dims, 19)
    rest = np.tile(vector(tensors) / np.linalg.norm(vector(tensors)), (19, 1))
    for m, e in enumerate(vectors, 1):
        rest = np.einsum("ti,tir->tr", e.conj(), rest.reshape(19, e.shape[1], -1))
        expected = 2 * np.log(np.linalg.norm(rest, axis=1))
        np.testing.assert_allclose(logs(tensors, vectors[:m]), expected, atol=1e-11)


@pytest.mark.parametrize("factor", [1e60, 1e90, 1e-200])
def test_a_gauge_near_overflow_changes_nothing(factor, compiled):
    dims, rng = (3, 2, 4, 3), np.random.default_rng(0)
    tensors, vectors = ragged(dims, (3, 4, 2), 0), unit_vectors(dims, 5)
    other = regauged(tensors, rng, padding=2)  # so some rows depend on the others
    weights = np.array([1, factor, 1, 1, 1, 1])
    other[1], other[2] = other[1] / weights, other[2] * weights[:, None, None]
    found = logs(other, vectors)
    scratch = np.zeros((6, 6), complex), np.zeros((2, 6))
    assert orthonormalise(packed.packed(other), *scratch) == compiled
    np.testing.assert_allclose(found, logs(tensors, vectors), atol=1e-11)


def test_a_branch_that_is_negligible_on_the_right_and_not_on_the_left_is_kept():
    tensors, vectors = ghz(400, 0.3)[0], unit_vectors([2] * 400, 3)
    tilted = [
        site * np.array([1, 100.0 if j < 200 else 0.01])[:, None] for j, site in enumerate(tensors)
    ]
    np.testing.assert_allclose(logs(tilted, vectors[:5]), logs(tensors, vectors[:5]), atol=1e-10)


def test_a_state_that_cancels_is_refused():
    with pytest.raises(ValueError, match="it has norm zero"):
        logs([np.ones((1, 2, 2)), np.array([[[1], [2]], [[-1], [-2]]])], unit_vectors([2], 1))


def test_long_records_have_the_plain_sum_and_do_not_underflow():
    dims = [3, 2, 4] * 400
    tensors, vectors = ragged(dims, [3] * 1199, 0), unit_vectors(dims, 17)
    expected = sum(site_logs(normalised(Chain(tensors), "it"), vectors))
    assert expected.max() < -1000
    np.testing.assert_allclose(logs(tensors, vectors), expected, rtol=1e-12)
    rare = logs([np.reshape([1, 1e-120], (1, 2, 1))] * 9, [np.array([[0, 1]])] * 9)
    assert rare == pytest.approx(-9 * 240 * np.log(10))


def test_simulation_picks_the_plain_bases_all_along_a_chain():
    family, slopes = curved([3, 2, 1, 4] * 10, [3, 5, 2] * 13, 0)
    experiment = mf.MPSExperiment(lambda t: mf.TangentMPS.from_tensors(family(t), slopes(t)), 0.3)
    records = experiment.simulate(0.35, trajectories=18, seed=0)
    for row in (0, 15, 17):
        z = mf.ZZJ(experiment.state)
        for outcome, measured in zip(records.outcomes[row], records.vectors, strict=True):
            np.testing.assert_allclose(measured[row], z.basis[:, outcome], atol=1e-7)
            z.feed(measured[row])


def test_a_likelihood_takes_no_derivative_and_leaves_a_kept_state_whole():
    model, slopes, kept = mf.models.random(2, 3, seed=1), [], {}
    counted = mf.Model.from_kraus(
        model.kraus, derivative=lambda t: slopes.append(t) or model.derivative(t)
    )
    experiment = mf.MPSExperiment(lambda t: kept.setdefault(t, mf.output_mps(counted, t, 9)), 0.3)
    experiment.log_likelihood(experiment.simulate(0.3, seed=0), [0.1, 0.5])
    assert set(slopes) == {0.3}
    assert kept[0.5].qfi() == pytest.approx(mf.qfi(counted, 0.5, 9))


def test_the_time_step_is_judged_at_the_true_value_and_at_the_estimates():
    atom = mf.models.driven_atom(dt=0.02)
    experiment = mf.MPSExperiment(lambda t: mf.output_mps(atom, t, 100), 1.0)
    with pytest.warns(mf.StepWarning):
        records = experiment.simulate(400.0, seed=0)
    with pytest.warns(mf.StepWarning):
        experiment.mle(records, (399.9, 400.1))


def test_simulated_vectors_are_not_copied_but_rearranged_ones_are():
    sites = (
        mf.MPSExperiment(curved((3, 3, 3), (2, 2), 0)[0], 0.1)
        .simulate(0.1, trajectories=4, seed=0)
        .vectors
    )
    assert np.shares_memory(side_by_side(sites), sites[0])
    for other in (sites[::-1], sites[:2], [site[::-1] for site in sites]):
        np.testing.assert_array_equal(side_by_side(other), np.hstack(other))


@pytest.mark.parametrize("entry", [2.0, np.nan])
def test_vectors_of_another_norm_are_refused(entry):
    experiment = mf.MPSExperiment(lambda t: ghz(2, t)[0], 0.0)
    records = mf.MPSRecords([[0, 0]], (np.array([[1, 0]]), np.array([[entry, 0]])))
    with pytest.raises(ValueError, match="unit vectors, but one at site 1"):
        experiment.log_likelihood(records, 0.0)
