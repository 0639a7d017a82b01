import math

import numpy as np
import pytest
import quimb
import quimb.tensor as qtn

import mpsfilter as mf
from tests.mps.states import (
    SHAPES,
    curved,
    dense_qfi,
    derivative_vector,
    gaussian,
    ghz,
    jumping,
    vector,
)


def qubits(angle, n=3):
    return [np.reshape([np.cos(angle), np.sin(angle)], (1, 2, 1))] * n


@pytest.mark.parametrize(("dims", "bonds"), SHAPES)
def test_gauge_phase_norm_and_bonds_may_jump(dims, bonds):
    family, slopes = curved(dims, bonds, 3)
    state = mf.TangentMPS.from_function(jumping(family), 0.4)
    psi, dpsi = vector(family(0.4)), derivative_vector(family(0.4), slopes(0.4))
    assert state.qfi() == pytest.approx(dense_qfi(psi, dpsi), rel=1e-9)

    found, dfound = state.psi.to_dense().ravel(), state.dpsi.to_dense().ravel()
    factor = np.vdot(psi, found) / np.vdot(psi, psi)
    expected = factor * dpsi - np.vdot(found, factor * dpsi) * found
    assert np.linalg.norm(found) == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(found, factor * psi, atol=1e-12)
    assert np.linalg.norm(dfound - expected) < state.derivative_error * np.linalg.norm(expected)
    assert state.derivative_error < 1e-7


def test_the_derivative_is_compressed():
    state = mf.TangentMPS.from_function(lambda theta: qubits(theta, 30), 0.3)
    assert state.dpsi.max_bond() == 2


@pytest.mark.parametrize(
    ("scale", "x"), [(1e-6, 0.0), (1e-6, 0.7), (1e6, 0.7), (1, 1e-9), (1, 1e4)]
)
def test_any_scale_of_parameter(scale, x):
    state = mf.TangentMPS.from_function(lambda theta: qubits(theta / scale), x * scale)
    assert state.qfi() * scale**2 == pytest.approx(12, rel=1e-8)


def test_a_state_that_turns_quickly():
    state = mf.TangentMPS.from_function(lambda theta: ghz(200, theta)[0], 0.3)
    assert state.qfi() == pytest.approx(200**2, rel=1e-8)


@pytest.mark.parametrize("root", [math.sqrt, np.sqrt])
def test_near_the_edge_of_the_domain(root):
    state = mf.TangentMPS.from_function(lambda theta: qubits(root(theta)), 1e-5)
    assert state.qfi() == pytest.approx(3 / 1e-5, rel=1e-7)


@pytest.mark.parametrize("angle", [lambda t: 0.3, lambda t: 0.3 + t**2, lambda t: 0.3 + t**3])
def test_a_derivative_of_zero(angle):
    assert mf.TangentMPS.from_function(jumping(lambda t: qubits(angle(t))), 0.0).qfi() == 0


def noisy(level):
    rng = np.random.default_rng(0)
    return lambda theta: [site + level * gaussian(rng, 1, 2, 1) for site in qubits(theta)]


def test_noise_is_measured_and_reported():
    quiet = mf.TangentMPS.from_function(noisy(1e-8), 0.3)
    with pytest.warns(RuntimeWarning, match="relative error of about"):
        loud = mf.TangentMPS.from_function(noisy(3e-4), 0.3)
    for state in (quiet, loud):
        assert 0 < abs(state.qfi() / 12 - 1) < 2 * state.derivative_error
    assert "error of dpsi" in repr(loud)
    wider = mf.TangentMPS.from_function(noisy(1e-5), 0.3, step=0.2)
    assert wider.qfi() == pytest.approx(12, rel=2e-3)


@pytest.mark.parametrize("scale", [1, 1e-4, 300])
@pytest.mark.parametrize("level", [1e-6, 1e-4])
def test_the_step_grows_out_of_the_noise(scale, level):
    family = noisy(level)
    state = mf.TangentMPS.from_function(lambda x: family(x / scale), 0.3 * scale, tolerance=0.02)
    assert abs(state.qfi() * scale**2 / 12 - 1) < 2 * state.derivative_error < 0.03


def test_the_step_of_a_noisy_state_stays_in_the_domain():
    family = noisy(1e-5)
    state = mf.TangentMPS.from_function(lambda x: family(math.sqrt(x)), 0.05, tolerance=0.02)
    assert abs(state.qfi() / (3 / 0.05) - 1) < 2 * state.derivative_error


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("level", "scale"), [(1e-9, 1e7), (1e-6, 1e-5), (3e-4, 1e5), (3e-4, 1)])
def test_a_noisy_entangled_state_is_within_its_error_in_few_calls(level, scale, seed):
    (family, slopes), rng = curved((3, 2, 4), (3, 2), 40 + seed), np.random.default_rng(seed)
    calls = []

    def function(x):
        calls.append(x)
        return [site + level * gaussian(rng, *site.shape) for site in family(x / scale)]

    state = mf.TangentMPS.from_function(jumping(function), 0.0, tolerance=0.05)
    qfi = dense_qfi(vector(family(0)), derivative_vector(family(0), slopes(0)))
    assert abs(state.qfi() * scale**2 / qfi - 1) < 2 * state.derivative_error < 0.1
    assert len(calls) < 50


def test_the_step_stops_growing_for_a_state_that_never_turns_far():
    family = noisy(1e-5)
    state = mf.TangentMPS.from_function(lambda x: family(0.02 * np.sin(x)), 0.0, tolerance=0.03)
    assert abs(state.qfi() / (12 * 0.02**2) - 1) < 2 * state.derivative_error


def test_a_small_jump_beside_theta_is_noise_as_when_a_bond_is_cut():
    state = mf.TangentMPS.from_function(lambda t: qubits(t + 1e-3 * (t > 1e-4)), 0.0, tolerance=0.1)
    assert abs(state.qfi() / 12 - 1) < 2 * state.derivative_error < 0.04


def test_a_derivative_that_is_lost_in_the_noise_gets_a_bound():
    family = noisy(1e-6)
    with pytest.raises(ValueError, match="Or else the QFI is below"):
        mf.TangentMPS.from_function(lambda x: family(np.cos(x)), 0.0)


def ising(g, n, seed):
    """A ground state of −Σ ZZ − g Σ X, from a random start. It is a doublet for a small g."""
    start = qtn.MPS_rand_state(n, 4, seed=seed)
    dmrg = qtn.DMRG2(qtn.MPO_ham_ising(n, j=-4.0, bx=2 * g), bond_dims=8, cutoffs=1e-12, p0=start)
    dmrg.solve(tol=1e-8)
    return dmrg.state


def test_a_degenerate_ground_state_from_dmrg_is_named():
    seeds = iter(range(100))
    with pytest.raises(ValueError, match="if it is degenerate"):
        mf.TangentMPS.from_function(lambda g: ising(g, 14, next(seeds)), 0.05)
    assert next(seeds) < 20


def test_two_calls_that_disagree_are_named():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"two calls give different states.*degenerate"):
        mf.TangentMPS.from_function(lambda t: [*qubits(t), gaussian(rng, 1, 2, 1)], 0.3)


@pytest.mark.parametrize("step", [None, 0.01])
def test_so_is_one_from_a_solver_that_repeats_itself(step):
    A, B = gaussian(np.random.default_rng(0), 2, 4, 4)
    U = np.linalg.qr(gaussian(np.random.default_rng(1), 8, 8))[0]

    def ground(t, splitting):
        H = np.kron(A + t * B, np.eye(2)) + splitting * np.diag([1, -1] * 4)
        return np.linalg.eigh(U @ (H + H.conj().T) @ U.conj().T)[1][:, 0], [2, 2, 2]

    with pytest.raises(ValueError, match="if it is degenerate"):
        mf.TangentMPS.from_function(lambda t: ground(t, 0), 0.3, step=step)
    assert mf.TangentMPS.from_function(lambda t: ground(t, 1e-3), 0.3, step=step).qfi() > 0


@pytest.mark.parametrize("dense", [np.ravel, np.vstack, list, quimb.qu, lambda x: np.outer(x, x)])
def test_a_dense_state_is_named(dense):
    with pytest.raises((TypeError, ValueError), match=r"dense vector.*\(ket, \[2"):
        mf.TangentMPS.from_function(lambda t: dense(np.array([np.cos(t), 0, 0, np.sin(t)])), 0.3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: qubits(t + (t > 0)), "jumps"),
        (lambda t: qubits(abs(t)), "not smooth"),
        (lambda t: qubits(t + 0.01 * (t > 0)), "not smooth"),
        (lambda t: qubits(math.sqrt(t)), "fails on one side"),
        (lambda t: qubits(t, 3 + (t > 0)), "number of sites"),
        (lambda t: [np.zeros((1, 2, 1))], "norm zero"),
    ],
)
def test_functions_with_no_derivative(function, message):
    with pytest.raises(ValueError, match=message):
        mf.TangentMPS.from_function(function, 0.0)


def test_bad_arguments():
    with pytest.raises(TypeError, match="function must be"):
        mf.TangentMPS.from_function(qubits(0.1), 0.1)
    with pytest.raises(TypeError, match="MatrixProductState"):
        mf.TangentMPS.from_function(lambda theta: None, 0.1)
    with pytest.raises(ValueError, match="step must be positive"):
        mf.TangentMPS.from_function(qubits, 0.1, step=0)
    with pytest.raises(ValueError, match="step is too small"):
        mf.TangentMPS.from_function(qubits, 0.1, step=1e-18)
