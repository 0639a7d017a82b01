import copy
import itertools

import numpy as np
import pytest

import mpsfilter as mf
from tests import dense

PAPER = mf.models.decay_qubit()


def summed_information(model, theta0, n):
    """Return the CFI with and without the final measurement, and the QFI, from dense vectors."""
    root = mf.MeasurementFilter(model, theta0)
    chain, k = root.chain, model.dims[1]
    psi, dpsi = dense.chain_state(chain.kraus(theta0), chain.derivative(theta0), chain.initial, n)
    whole = output = 0
    for outcomes in itertools.product(range(k), repeat=n):
        f, bra = copy.copy(root), np.ones(1)
        for outcome in outcomes:
            bra = np.kron(bra, f.basis[:, outcome].conj())
            f.update(outcome)
        a, da = (bra @ state @ f.final_basis().conj() for state in (psi, dpsi))
        p, dp = abs(a) ** 2, 2 * (a.conj() * da).real
        whole, output = whole + (dp**2 / p).sum(), output + dp.sum() ** 2 / p.sum()
    return whole, output, dense.pure_qfi(psi, dpsi)


CASES = [(mf.models.random(d, k, 10 * d + k), 0.4, 3) for d in (2, 3, 4) for k in (2, 3, 4, 5)]
CASES += [(PAPER, theta0, n) for theta0 in (0.0, 1e-7, 0.2) for n in (1, 6)]


@pytest.mark.parametrize(("model", "theta0", "n"), CASES)
def test_the_filter_attains_the_qfi_summed_over_all_records(model, theta0, n):
    whole, output, qfi = summed_information(model, theta0, n)
    assert whole == pytest.approx(qfi, abs=1e-9)
    for measure_system, expected in [(True, whole), (False, output)]:
        exact = mf.cfi(model, theta0, mf.Adaptive(theta0, measure_system=measure_system), n)
        assert (exact.value, exact.stderr) == (pytest.approx(expected, abs=1e-9), 0)


@pytest.mark.parametrize("absorber", [True, False])
@pytest.mark.parametrize(("d", "k"), [(1, 3), (2, 2), (3, 2), (2, 5), (9, 3)])
def test_every_basis_meets_the_conditions(d, k, absorber):
    f = mf.MeasurementFilter(mf.models.random(d, k, 3), 0.2, absorber=absorber)
    for outcome in np.random.default_rng(0).integers(k, size=200):
        B = f.basis
        np.testing.assert_allclose(B.conj().T @ B, np.eye(k), atol=1e-13)
        np.testing.assert_allclose(np.diag(B.conj().T @ f.unit_state @ B), 1 / k, atol=1e-13)
        np.testing.assert_allclose(np.diag(B.conj().T @ f.unit_operator @ B), 0, atol=1e-11)
        f.update(outcome)


@pytest.mark.parametrize("absorber", [True, False])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_bases_do_not_depend_on_the_unit_of_theta(unit, absorber):
    model = mf.models.random(3, 3, 1)
    scaled = mf.Model.from_kraus(
        lambda t: model.kraus(t / unit), derivative=lambda t: model.derivative(t / unit) / unit
    )
    first = mf.MeasurementFilter(model, 0.0, absorber=absorber)
    second = mf.MeasurementFilter(scaled, 0.0, absorber=absorber)
    for outcome in [2, 0, 1, 1, 0]:
        np.testing.assert_allclose(first.basis, second.basis, atol=1e-6)
        first.update(outcome), second.update(outcome)


@pytest.mark.parametrize("absorber", [True, False])
def test_a_model_that_ignores_theta_still_gets_bases(absorber):
    K = mf.models.random(2, 3, 0).kraus(0.0)
    f = mf.MeasurementFilter(mf.Model.from_kraus(lambda theta: K), 1.0, absorber=absorber)
    for outcome in [0, 2, 1]:
        f.update(outcome)
    for B in (f.basis, f.final_basis()):
        np.testing.assert_allclose(B.conj().T @ B, np.eye(len(B)), atol=1e-14)


@pytest.mark.parametrize("absorber", [True, False])
@pytest.mark.parametrize("outcome", [0, 1])
def test_a_wildly_unlikely_record_leaves_the_filter_finite(outcome, absorber):
    f = mf.MeasurementFilter(mf.models.random(3, 2, 5), 0.0, absorber=absorber)
    for _ in range(30_000):
        f.update(outcome)
    np.testing.assert_allclose(f.basis.conj().T @ f.basis, np.eye(2), atol=1e-13)


@pytest.mark.parametrize("bad", [2, -1, 0.5, "0", None, np.nan, [0]])
def test_a_bad_outcome_leaves_the_filter_as_it_was(bad):
    f, twin = mf.MeasurementFilter(PAPER, 0.2), mf.MeasurementFilter(PAPER, 0.2)
    with pytest.raises((ValueError, TypeError), match="outcome must be"):
        f.update(bad)
    f.basis[:] = 0
    f.update(np.int8(1)), twin.update(1.0)
    assert f.steps == 1
    np.testing.assert_array_equal(f.basis, twin.basis)


def test_feeding_a_column_with_any_phase_equals_updating():
    model = mf.models.random(2, 3, 0)
    f, twin = mf.MeasurementFilter(model, 0.1), mf.MeasurementFilter(model, 0.1)
    for outcome in [1, 2, 0, 2]:
        twin.feed(1j * f.basis[:, outcome]), f.update(outcome)
    np.testing.assert_allclose(twin.operator, f.operator, atol=1e-13)
    np.testing.assert_array_equal(twin.records().outcomes, [[1, 2, 0, 2]])
    with pytest.raises(ValueError, match="probability is zero"):
        twin.feed([0, 1, 0])


def test_a_lab_loop_can_keep_its_own_bases_for_the_chain():
    model = mf.models.random(3, 2, 0)
    f, outcomes, bases = mf.MeasurementFilter(model, 0.1), [1, 1, 0, 1, 0] * 30, []
    for outcome in outcomes:
        bases.append(f.basis), f.update(outcome)
    by_hand = mf.log_likelihood(f.chain, mf.Records(outcomes, basis=bases), 0.3)
    assert by_hand == pytest.approx(mf.log_likelihood(model, f.records(), 0.3), abs=1e-10)


@pytest.mark.parametrize("absorber", [True, False])
def test_many_stationary_states_are_refused(absorber):
    model = mf.Model.from_kraus(lambda p: [p**0.5 * np.eye(2), (1 - p) ** 0.5 * np.diag([1, -1])])
    with pytest.raises(ValueError, match="stationary states"):
        mf.MeasurementFilter(model, 0.7, absorber=absorber)
