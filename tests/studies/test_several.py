import numpy as np
import pytest

import mpsfilter as mf
from tests import dense
from tests.meddling import Meddling
from tests.plain import all_records, final_state, probability
from tests.several import turning, varying
from tests.varying import Setup, ket, slope

FIXED, THETA = mf.Fixed(dense.random_unitary(3, 9)), np.array([0.3, 0.9, 0.6])
AMONG = [dense.random_unitary(3, seed) for seed in range(4)]
PAIR, BOX = turning(2, 3, 2), [(0.1, 0.5), (0.6, 1.2)]


def summed(model, strategy, theta, with_system):
    """Return the CFI of two steps along each axis and their sum, by adding up all records."""
    every, axes = all_records(model, strategy, 2), np.eye(np.size(theta))

    def along(way):
        way, total = way.reshape(np.shape(theta)), 0
        for records in every:
            if with_system:  # the QFI of the record and the system together
                rho = final_state(model, records, theta)
                change = slope(lambda t, r=records: final_state(model, r, t), theta, way)
                total += dense.mixed_qfi(rho, change)
            else:
                change = slope(lambda t, r=records: probability(model, r, t), theta, way)
                total += change**2 / probability(model, records, theta)
        return total

    return np.array([along(way) for way in (*axes, axes.sum(axis=0))])


@pytest.mark.parametrize(
    ("model", "theta", "strategy", "with_system"),
    [
        (varying(2, 3, vector=True), THETA, mf.Lookahead(THETA, among=AMONG), False),
        (varying(2, 3, vector=True), THETA, FIXED, True),
        (varying(2, 3, vector=False), 0.4, FIXED, True),
        (varying(2, 3, vector=False), 0.4, mf.Adaptive(0.4), False),
        (turning(2, 3, 1).with_initial("stationary"), 0.4, FIXED, False),
    ],
)
def test_the_cfi_is_the_sum_over_all_records(model, theta, strategy, with_system):
    found = mf.cfi(model, theta, strategy, 2, with_system, trajectories=4000, seed=0)
    assert np.shape(found.value) == np.shape(found.stderr) == 2 * np.shape(theta)
    value, error = (
        np.append(np.diag(x), x.sum()) for x in np.atleast_2d(found.value, found.stderr)
    )
    expected = summed(model, strategy, theta, with_system)
    assert (np.abs(value - expected) < 4 * error).all()
    assert (error < 0.05 * expected).all()


def test_a_cfi_matrix_has_the_same_bits_whatever_the_threads():
    one, three = (
        mf.cfi(PAIR, THETA[:2], FIXED, 50, trajectories=99, seed=1, threads=x) for x in (1, 3)
    )
    np.testing.assert_array_equal(one.value, three.value)
    assert repr(one).count("±") == 4


@pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
@pytest.mark.parametrize(("eta", "most"), [(1, 1.15 * 2.607), (0.9, 4.0)])
def test_lookahead_comes_near_holevos_bound_for_the_atom(eta, most):
    """At an efficiency of 0.9, the best fixed basis costs about 5."""
    atom, theta, n = mf.models.driven_atom(("omega", "delta"), dt=0.1), [2.0, 1.0], 10_000
    found = mf.cfi(
        atom.with_efficiency(eta), theta, mf.Lookahead(theta), n, trajectories=64, seed=0
    )
    cost = np.linalg.solve(found.value / n, mf.qfi_matrix(atom, theta).matrix).trace()
    assert 2.607 * 0.95 < cost < most


def run(model=PAIR, **options):
    options = {"bounds": BOX, "trajectories": 4, "seed": 1} | options
    return mf.study(model, THETA[:2], FIXED, 2000, **options)


def test_the_errors_of_a_vector_are_those_that_the_cfi_predicts(tmp_path):
    study = run(trajectories=40, weights=[1, 4])
    covariance = np.linalg.inv(mf.cfi(PAIR, THETA[:2], FIXED, 2000, trajectories=64, seed=0).value)
    assert (np.abs(study.mse - covariance) < 4 * study.mse_stderr).all()
    assert (np.abs(study.bias) < 4 * study.bias_stderr).all()
    holevo = mf.qfi_matrix(PAIR, THETA[:2], 2000).holevo([1, 4])
    assert study.efficiency == pytest.approx(holevo / (study.mse.diagonal() @ [1, 4]))
    records = mf.simulate(PAIR, THETA[:2], FIXED, 2000, trajectories=2, seed=1)
    np.testing.assert_array_equal(mf.mle(PAIR, records, BOX).theta, study.estimates[:2])

    study.save(tmp_path / "a.npz")
    again = mf.Study.load(tmp_path / "a.npz")
    assert (repr(again), again.bounds) == (repr(study), study.bounds)
    np.testing.assert_array_equal(again.fit.observed_information, study.fit.observed_information)


def test_an_imperfect_study_is_set_against_the_qfi_with_nothing_lost():
    study = run(PAIR.with_efficiency(0.8), trajectories=2)
    np.testing.assert_allclose(study.qfi_bound, mf.qfi_matrix(PAIR, THETA[:2], 2000), rtol=1e-7)
    assert (study.qfi, study.least_cost) == (None, pytest.approx(2))
    assert "at least" in repr(study)


def test_a_study_counts_what_the_start_reveals():
    setup = Setup(initial=ket(2, 5))
    study = mf.study(setup.model, 0.3, FIXED, 3, bounds=(0, 1), trajectories=2, seed=0)
    assert study.qfi == pytest.approx(setup.qfi(0.3, 3), rel=1e-7)


def test_a_study_estimates_an_efficiency_as_well_as_counting_can():
    source = mf.Model.from_kraus(lambda _: [[[0.8]], [[0.6]]]).with_efficiency(lambda t: t)
    study = mf.study(source, 0.5, mf.Fixed(np.eye(2)), 400, bounds=(0, 1), trajectories=8, seed=0)
    records = mf.simulate(source, 0.5, mf.Fixed(np.eye(2)), 400, trajectories=8, seed=0)
    np.testing.assert_allclose(study.estimates, records.outcomes.mean(axis=1) / 0.36, rtol=1e-6)


def test_a_checkpoint_of_a_vector_resumes_and_knows_its_model(tmp_path):
    path, model = tmp_path / "a.npz", PAIR.with_efficiency(lambda t: t[1] - 0.3)
    first = run(model, checkpoint=path, trajectories=2)
    again = run(model, checkpoint=path, trajectories=2, executor=Meddling(None))  # takes no work
    np.testing.assert_array_equal(again.estimates, first.estimates)
    with pytest.raises(ValueError, match="differs in model"):
        run(PAIR.with_efficiency(lambda t: 0.6 + (t[1] - 0.9) / 2), checkpoint=path, trajectories=2)


@pytest.mark.parametrize("eta", [1, 0.9])
def test_a_study_warns_of_the_time_step_once(eta):
    atom = mf.models.driven_atom(dt=0.3).with_efficiency(eta)
    with pytest.warns(mf.StepWarning) as warnings:
        mf.study(atom, 2.0, mf.Fixed(np.eye(2)), 50, bounds=(1, 3), trajectories=2, seed=0)
    assert len(warnings) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 1)}, "bounds must be 2 pairs"),
        ({"bounds": [(0, 1), (0, 0.5)]}, r"do not contain theta\[1\] = 0.9"),
        ({"bracket": True}, "bracket is for a single parameter"),
        ({"weights": [1, 2, 3]}, "weights must have shape"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_weights_buy_precision_for_their_parameter_be_it_the_start():
    def start(t):
        return [np.cos(t[1]), 1j * np.sin(t[1])]

    model = turning(2, 2, 1).with_initial(start).with_efficiency(0.9)
    strategies = (mf.Lookahead(THETA[:2], weights=w) for w in ([1, 0], [0, 1]))
    first, second = (mf.cfi(model, THETA[:2], s, 12, trajectories=2000, seed=0) for s in strategies)
    gains = (first.value - second.value).diagonal() * [1, -1]
    assert (gains > 4 * np.hypot(first.stderr, second.stderr).diagonal()).all()


def test_a_study_is_the_same_in_units_that_differ_by_1e12():
    units = 2.0 ** np.array([20, -20])
    scaled = mf.Model.from_kraus(lambda t: PAIR.kraus(t / units)).with_efficiency(0.8)
    box, plain = np.array(BOX) * units[:, None], run(PAIR.with_efficiency(0.8), trajectories=2)
    study = mf.study(scaled, THETA[:2] * units, FIXED, 2000, bounds=box, trajectories=2, seed=1)
    np.testing.assert_allclose(study.estimates / units, plain.estimates, atol=1e-4)
    assert study.efficiency == pytest.approx(plain.efficiency, rel=0.01)
