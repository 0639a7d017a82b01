"""Quantum information when the start, the input or the detectors depend on θ."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import mpsfilter as mf
from mpsfilter.studies.long_run import LongRun
from tests import dense
from tests.mps.bracket.mixed import assert_brackets
from tests.varying import Setup, ket, mixed, slope, turning

STARTS = {
    "ket": lambda d: ket(d, 7),
    "mixed": lambda d: mixed(d, 7),
    "rank 2": lambda d: mixed(d, 7, 2),
    "stationary": lambda d: "stationary",
}


def lindblad(d, initial, dt=0.4):
    H, L = mixed(d, 2), turning(d, 3)
    return mf.Model.from_lindblad(
        lambda t: 3 * H(t), lambda t: [L(t) * np.linspace(0, 1, d)], dt, initial=initial
    )


def extrapolated(function, model, n):
    """Return the limit dt → 0 of ``function(model, n)``."""
    coarse, fine = (function(model.with_dt(model.dt / m), n * m) for m in (4096, 8192))
    return 2 * np.asarray(fine) - coarse


@pytest.mark.parametrize(("d", "k"), [(2, 3), (5, 3)])
@pytest.mark.parametrize("start", STARTS)
def test_qfi_matches_dense_states(start, d, k):
    setup = Setup(d, k, STARTS[start](d), ket(k, 5))
    for alone in (False, True):
        expected = [setup.qfi(0.3, n, alone) for n in (0, 1, 3)]
        found = mf.qfi(setup.model, 0.3, [0, 1, 3], output_only=alone)
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)
    assert mf.qfi_bound(setup.model, 0.3, 0) == pytest.approx(setup.qfi(0.3, 0), rel=1e-7)
    assert mf.qfi_bound(setup.model, 0.3, 3) >= setup.qfi(0.3, 3) * (1 - 1e-7)


@pytest.mark.parametrize("start", STARTS)
def test_constant_steps_keep_the_information_of_the_start(start):
    setup = Setup(3, 2, STARTS[start](3), fixed=True)
    for function in (mf.qfi, mf.qfi_bound):
        assert function(setup.model, 0.3, 10**6) == pytest.approx(setup.qfi(0.3, 0), abs=1e-8)
    assert mf.qfi_rate(setup.model, 0.3) == 0


def test_a_start_may_leave_a_closed_subspace():
    model = mf.Model.from_kraus(
        lambda t: [np.diag([1, np.exp(1j * t)])], initial=lambda t: [np.cos(t), np.sin(t)]
    )
    assert mf.qfi(model, 0.0, 10**9) == pytest.approx(4)


def test_the_phase_of_a_ket_may_jump():
    smooth = ket(3, 7)
    setup = Setup(3, 2, lambda t: smooth(t) * (1 if t < 0.3 else -1j))
    assert mf.qfi(setup.model, 0.3, 2) == pytest.approx(setup.qfi(0.3, 2), rel=1e-7)
    assert mf.output_mps(setup.model, 0.3, 2).qfi() == pytest.approx(setup.qfi(0.3, 2), rel=1e-7)


@pytest.mark.parametrize(("start", "d"), [*((name, 3) for name in STARTS), ("rank 2", 7)])
def test_continuous_time_is_the_limit_of_small_steps(start, d):
    model = lindblad(d, STARTS[start](d))
    calls = [
        lambda m, n, **more: mf.qfi_bound(m, 0.3, n, **more),
        lambda m, n, **more: mf.qfi(m, 0.3, n, **more),
        lambda m, n, **more: mf.qfi(m, 0.3, n, output_only=True, **more),
    ]
    for call in calls[: 3 if d == 3 else 1]:
        assert call(model, 3, continuous=True) == pytest.approx(extrapolated(call, model, 3), 1e-6)


@pytest.mark.parametrize("d", [2, 7])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter_if_only_the_start_varies(d, unit):
    start, fixed = mixed(d, 7, 2), lindblad(d, None).lindblad(0.3)
    model = mf.Model.from_lindblad(*fixed, 1.0, initial=lambda t: start(t / unit))
    expected = dense.mixed_qfi(start(0.3), slope(start, 0.3)) / unit**2
    assert mf.qfi(model, 0.3 * unit, 3, continuous=True) == pytest.approx(expected, 1e-7, 0)


def test_a_pure_density_matrix_is_as_good_as_its_ket():
    def state(t):
        return np.array([np.cos(t), 1j * np.sin(t), 0])

    setup = Setup(input_state=lambda t: np.outer(state(t), state(t).conj()))
    for function in (mf.qfi, mf.qfi_bound):
        assert function(setup.model, np.pi / 4, 3) == pytest.approx(setup.qfi(np.pi / 4, 3), 1e-7)
    rate = mf.qfi_rate(Setup(input_state=state).model, 0.3)
    assert mf.qfi_rate(setup.model, 0.3) == pytest.approx(rate, rel=1e-9)


IMPERFECT = {
    "only eta": {"eta": lambda t: [t, 1 - t**2], "fixed": True},
    "only collection": {"collection": lambda t: t, "eta": 0.8, "fixed": True},
    "only the input": {"input_state": mixed(3, 5), "fixed": True},
    "only the start": {"initial": mixed(2, 7), "eta": 0.6, "fixed": True},
    "stationary": {"initial": "stationary", "input_state": mixed(3, 5, 2), "eta": np.cos},
    "all": {"initial": ket(2, 7), "input_state": ket(3, 5), "eta": np.cos, "collection": np.sin},
}


@pytest.mark.parametrize("case", IMPERFECT)
def test_bracket_and_bound_of_imperfect_models(case):
    setup = Setup(**IMPERFECT[case])
    bound = mf.qfi_bound(setup.model, 0.3, 2)
    for alone in (True, False):
        bracket = mf.qfi_bracket(setup.model, 0.3, 2, output_only=alone)
        exact = assert_brackets(bracket, *setup.tangent(0.3, 2, alone))
        assert 0 < exact <= bracket.lower * 1.02
        assert bracket.upper <= bound * (1 + 1e-9)
    with pytest.raises(ValueError, match="needs an ideal model"):
        mf.qfi(setup.model, 0.3, 2)


def test_a_thermal_input_that_passes_by_holds_its_own_information():
    model = mf.Model.from_unitary(
        lambda t: np.eye(6), (2, 3), input_state=lambda p: np.diag([1 - p, p, 0])
    )
    for p in (0.3, 1e-9):
        assert mf.qfi_bound(model, p, 10) == pytest.approx(10 / (p * (1 - p)), rel=1e-6)


def test_a_source_of_single_photons_calibrates_a_detector():
    source = mf.Model.from_kraus(lambda t: [[[0]], [[1]]]).with_efficiency(lambda t: t)
    assert mf.qfi_bound(source, 0.3) == pytest.approx(1 / 0.21)
    assert mf.qfi_bracket(source, 0.3).lower == pytest.approx(1 / 0.21, rel=0.02)
    best = mf.best_fixed_basis(source, 0.3, seed=1)
    assert best.rate == pytest.approx(1 / 0.21)


def test_exact_long_run_rate_counts_the_efficiency():
    setup = Setup(1, 3, eta=lambda t: [t, 1 - t**2], collection=np.cos)
    basis = dense.random_unitary(3, 4)

    def p(t):
        return np.diag(basis.conj().T @ setup.state(t, 1) @ basis).real

    expected = (slope(p, 0.3) ** 2 / p(0.3)).sum()
    assert LongRun(setup.model, 0.3).exact_rate(basis)[0] == pytest.approx(expected, rel=1e-8)


def test_bound_of_detectors_in_continuous_time():
    H, L = mf.models.driven_atom().lindblad(2.0)
    atom = mf.Model.from_lindblad(H, L, 1e-3, initial="stationary")
    model = atom.with_efficiency(lambda t: t).with_dark_counts(lambda t: 2 * t).with_dead_time(0.1)
    rate = 4 / 9 / 0.21 + 4 / 0.6  # of emissions that may be lost, and of a Poisson process
    assert mf.qfi_bound(model, 0.3, continuous=True) == pytest.approx(rate)
    assert mf.qfi_bound(model, 0.3, 5000, continuous=True) == pytest.approx(5 * rate)
    assert mf.qfi_bound(model, 0.3, 5000) == pytest.approx(5 * rate, rel=1e-3)


def test_infinite_information_is_refused():
    qubit = mf.models.decay_qubit()
    for model in (
        qubit.with_efficiency(lambda t: 1 - t),
        qubit.with_efficiency(1, lambda t: t),
        qubit.with_initial(lambda t: np.diag([1 - t, t])),
    ):
        for function in (mf.qfi_bound, mf.qfi_bracket):
            with pytest.raises(ValueError, match="reaches the end of its range at θ = 0"):
                function(model, 0.0, 3)
    flat = qubit.with_efficiency(lambda t: np.cos(t) ** 2)
    assert mf.qfi_bracket(flat, 0.0, 3).lower == pytest.approx(mf.qfi(qubit, 0.0, 3))


@pytest.mark.parametrize("method", ["with_dark_counts", "with_dead_time", "with_gain"])
def test_settings_of_continuous_records_are_never_ignored(method):
    atom = mf.models.driven_atom(dt=0.01)
    model = getattr(atom, method)(0.5)
    for call in (mf.qfi, mf.qfi_bracket, mf.output_mps):
        with pytest.raises(ValueError, match="cannot be used for"):
            call(model, 2.0, 3)
    for call in (mf.qfi_rate, mf.qfi_bracket, mf.best_fixed_basis):
        with pytest.raises(ValueError, match="cannot be used for"):
            call(model, 2.0)
    assert mf.qfi_bound(model, 2.0) == mf.qfi_rate(atom, 2.0)
    ax = mf.plot.information(model, 2.0, [300], ax=Figure().subplots())
    assert ax.get_legend().get_texts()[0].get_text() == "upper bound on QFI"


def test_nothing_bounds_what_a_gain_reveals():
    model = mf.models.driven_atom().with_gain(lambda t: [t, 1, 1])
    with pytest.raises(ValueError, match="gain changes with θ"):
        mf.qfi_bound(model, 2.0)


def test_output_mps():
    setup = Setup(initial=ket(2, 7), input_state=ket(3, 5))

    def vector(t):
        K = setup.model.kraus(t)
        return dense.chain_state(K, K, setup.initial(t), 3)[0].ravel()

    state = mf.output_mps(setup.model, 0.3, 3)
    np.testing.assert_allclose(state.psi.to_dense().ravel(), vector(0.3), atol=1e-12)
    np.testing.assert_allclose(state.dpsi.to_dense().ravel(), slope(vector, 0.3), atol=1e-7)
    assert state.qfi() == pytest.approx(setup.qfi(0.3, 3), rel=1e-7)
    with pytest.raises(ValueError, match="mixed at θ"):
        mf.output_mps(setup.model.with_initial("stationary"), 0.3, 3)
    dark = mf.models.decay_qubit().with_initial("stationary")
    assert mf.output_mps(dark, 0.0, 4).qfi() == pytest.approx(mf.qfi(dark, 0.0, 4))


@pytest.mark.parametrize("start", STARTS)
def test_matrix_matches_dense_logarithmic_derivatives(start):
    setup, theta = Setup(3, 2, STARTS[start](3), ket(2, 5)), np.array([0.3, 0.1, -0.2])
    weights, U = np.linalg.eigh(setup.state(theta, 2))
    sums = np.add.outer(weights, weights)
    slopes = U.conj().T @ [slope(lambda t: setup.state(t, 2), theta, e) for e in np.eye(3)] @ U
    L = 2 * slopes / np.where(sums > 1e-12, sums, np.inf)
    result = mf.qfi_matrix(setup.model, theta, 2)
    found = result.matrix + 1j * result.antisymmetric
    np.testing.assert_allclose(found, np.einsum("j,ajk,bkj->ab", weights, L, L), atol=1e-7)
    long = mf.qfi_matrix(setup.model, theta, 10**6)
    variance = np.linalg.inv(long.matrix)[1, 1]
    assert mf.qfi(long.model_for(1), 0, 10**6) == pytest.approx(1 / variance, rel=1e-7)


@pytest.mark.parametrize("start", ["ket", "stationary"])
def test_matrix_in_continuous_time(start):
    def tensor(model, n, **more):
        result = mf.qfi_matrix(model, [0.3, 0.1], n, **more)
        return result.matrix + 1j * result.antisymmetric

    model = lindblad(3, STARTS[start](3))
    expected = extrapolated(tensor, model, 3)
    np.testing.assert_allclose(tensor(model, 3, continuous=True), expected, rtol=1e-6, atol=1e-9)


def test_matrix_warns_if_a_start_that_is_never_forgotten_costs_its_digits():
    model = mf.Model.from_kraus(
        lambda t: np.multiply.outer([np.cos(t[1]), np.sin(t[1])], np.diag([1, np.exp(1j * t[0])])),
        initial=np.diag([0.3, 0.7]),
    )
    found = mf.qfi_matrix(model, [0.3, 0.4], 100).matrix
    np.testing.assert_allclose(found, np.diag([0, 400]), atol=1e-8)
    for n in (10**6, 10**11):
        with pytest.warns(UserWarning, match="fewer than six correct digits"):
            mf.qfi_matrix(model, [0.3, 0.4], n)
