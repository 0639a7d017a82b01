import math
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm, sqrtm

import mpsfilter as mf

D, K = 2, 3
RNG = np.random.default_rng(1)
A, B, C = (m + m.conj().T for m in RNG.normal(size=(3, D * K, D * K, 2)) @ [0.3, 0.3j])
START = expm(-1j * C)


def unitary(t):
    return expm(-1j * t * A) @ START


def unitary_slope(t):
    return -1j * A @ unitary(t)


def blocks(matrix, chi=(1, 0, 0)):
    """⟨i|U|χ⟩, by Kronecker products."""
    ket = np.kron(np.eye(D), np.reshape(chi, (K, 1)))
    return np.array([np.kron(np.eye(D), bra) @ matrix @ ket for bra in np.eye(K)])


def kraus(t):
    return blocks(unitary(t))


def slope(t):
    return blocks(unitary_slope(t))


def damping(c, s):
    return [[[1, 0], [0, c]], [[0, s], [0, 0]]]


def overlap(left, right):
    d = left.shape[-1]
    return np.einsum("iab,iac->bc", left.reshape(-1, d, d).conj(), right.reshape(-1, d, d))


def density(size, seed=0):
    m = np.random.default_rng(seed).normal(size=(size, size, 2)) @ [1, 1j]
    return m @ m.conj().T / np.vdot(m, m).real


def close(found, expected, tolerance=1e-11):
    assert np.shape(found) == np.shape(expected)
    assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("derivative", [None, slope])
def test_from_kraus(derivative):
    model = mf.Model.from_kraus(kraus, derivative=derivative)
    assert (model.dims, model.dt, model.is_ideal) == ((D, K), None, True)
    assert model.ideal is model
    close(model.kraus(0.4), kraus(0.4))
    close(model.derivative(0.4), slope(0.4))
    close(model.branches(0.4), kraus(0.4)[None])
    close(model.branch_derivative(0.4), slope(0.4)[None])
    assert_array_equal(model.detector, [np.eye(K)])
    assert_array_equal(model.initial, [1, 0])


@pytest.mark.parametrize("derivative", [None, unitary_slope])
def test_from_unitary(derivative):
    chi = np.array([0.6j, 0.48, -0.64])
    model = mf.Model.from_unitary(
        lambda t: qutip.Qobj(unitary(t)), (D, K), input_state=qutip.Qobj(chi), derivative=derivative
    )
    close(model.kraus(0.4), blocks(unitary(0.4), chi))
    close(model.derivative(0.4), blocks(unitary_slope(0.4), chi))


@pytest.mark.parametrize("analytic", [False, True])
def test_eight_digits_are_made_exact(analytic):
    typed = np.round(START, 8)

    def raw(t):
        return blocks(expm(-1j * t * A) @ typed)

    def raw_slope(t):
        return blocks(-1j * A @ expm(-1j * t * A) @ typed)

    model = mf.Model.from_kraus(raw, derivative=raw_slope if analytic else None)
    root = np.linalg.inv(sqrtm(overlap(raw(0), raw(0))).astype(complex))
    found, d_found = model.kraus(0.3), model.derivative(0.3)
    close(overlap(found, found), np.eye(D), 1e-15)
    close(overlap(found, d_found), -overlap(d_found, found), 3e-15)
    close(found, raw(0.3) @ root, 1e-14)
    close(d_found, raw_slope(0.3) @ root, 1e-12)


def test_zeros_survive_rounding():
    def nearly(t):
        return np.array([[[1, 3e-15], [0, np.cos(t)]], [[0, np.sin(t)], [0, 0]]])

    assert not mf.Model.from_kraus(nearly).kraus(0.3)[nearly(0.3) == 0].any()


def test_results_are_fresh_and_repeatable():
    stored = kraus(0.0)
    model = mf.Model.from_kraus(lambda t: stored, initial=[0, 1])
    for array in (model.kraus(0), model.branches(0), model.initial, model.detector):
        array[...] = 7
    close(model.kraus(0), kraus(0.0))
    assert_array_equal(model.initial, [0, 1])
    assert not model.derivative(0.2).any()


def test_threads_history_and_pickling_change_no_bit():
    thetas = np.linspace(-1, 1, 6)
    expected = [mf.Model.from_kraus(kraus).derivative(t) for t in thetas]
    model = mf.Model.from_kraus(lambda t: kraus(t))
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(model.derivative, thetas)), expected)
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert_array_equal(copy.derivative(thetas[2]), expected[2])


@pytest.mark.parametrize(
    "sine",
    [
        lambda t: math.sin(t) + 0 * math.sqrt(t),
        lambda t: np.sin(np.sqrt(t) ** 2),
        lambda t: max(math.sin(t), 0),
    ],
    ids=["raises", "nan", "loses trace"],
)
@pytest.mark.parametrize("theta", [0, 1e-9])
def test_the_edge_of_an_undeclared_domain(sine, theta):
    model = mf.Model.from_kraus(lambda t: damping(math.cos(t), sine(t)))
    close(model.derivative(theta), np.array([[[0, 0], [0, -theta]], [[0, 1], [0, 0]]]), 1e-10)
    with pytest.raises(ValueError, match=r"θ = -0\.5"):
        model.kraus(-0.5)


def test_a_declared_domain_is_never_left():
    points = []
    model = mf.Model.from_kraus(lambda t: points.append(t) or kraus(t), domain=(20, 21))
    assert model.dims == (D, K)
    close(model.derivative(21), slope(21), 1e-10)
    with pytest.raises(ValueError, match=r"θ = 22 is outside the model's domain, \[20, 21\]"):
        model.kraus(22)
    assert 20 <= min(points) <= max(points) <= 21


def test_dimensions_are_found_lazily():
    assert mf.Model.from_kraus(lambda t: kraus(t[0] * t[2])).dims == (D, K)
    model = mf.Model.from_kraus(lambda t: kraus(math.sqrt(-t - 40)))
    assert "unknown" in repr(model)
    with pytest.raises(ValueError, match="give its domain"):
        _ = model.dims
    model.kraus(-41)
    assert "d = 2, unit k = 3" in repr(model)


def test_initial_states():
    model, ket = mf.Model.from_kraus(kraus), np.array([0.8, 0.6j])
    close(model.with_initial(ket[:, None]).initial, ket)
    close(model.with_initial(np.outer(ket, ket.conj())).initial, ket)
    mixed = model.with_initial(density(D))
    close(mixed.initial, density(D))
    close(mixed.with_efficiency(0.5).ideal.initial, density(D))
    assert mixed.is_ideal
    close(model.initial, [1, 0])


@pytest.mark.parametrize("seed", range(10))
def test_a_typed_pure_density_matrix_is_a_ket(seed):
    ket = np.linalg.eigh(density(D, seed))[1][:, 0]
    found = mf.Model.from_kraus(kraus, initial=np.outer(ket, ket.conj()).round(8)).initial
    assert found.shape == (D,)
    close(abs(np.vdot(found, ket)), 1.0)


@pytest.mark.parametrize("analytic", [False, True])
def test_several_parameters(analytic):
    def both(t):
        return blocks(expm(-1j * t[0] * A) @ expm(-1j * t[1] * B))

    def gradient(t):
        a, b = expm(-1j * t[0] * A), expm(-1j * t[1] * B)
        return np.array([blocks(-1j * A @ a @ b), blocks(-1j * a @ B @ b)])

    model = mf.Model.from_kraus(both, derivative=gradient if analytic else None)
    close(model.derivative([0.2, 0.5]), gradient([0.2, 0.5]))
    close(model.branch_derivative([0.2, 0.5]), gradient([0.2, 0.5])[:, None])
    line = model.with_efficiency(0.5).along([0.1, 0.7], [1, -2])
    expected = gradient([0.2, 0.5])[0] - 2 * gradient([0.2, 0.5])[1]
    close(line.kraus(0.1), both([0.2, 0.5]))
    close(line.derivative(0.1), expected)
    close(line.along(0.4, -3).derivative(0.1), -3 * expected)
    assert not line.is_ideal
    with pytest.raises(ValueError, match="single number"):
        line.kraus([0, 0])
    with pytest.raises(ValueError, match="direction"):
        model.along([0, 0], [1, 0, 0])


@pytest.mark.parametrize("derivative", [None, unitary_slope])
def test_a_mixed_input(derivative):
    rho, tau, u, du = density(D), density(K, 1), unitary(0.4), unitary_slope(0.4)
    model = mf.Model.from_unitary(unitary, (D, K), input_state=tau, derivative=derivative)
    branches = model.branches(0.4)
    for left, matrix in ((branches, u), (model.branch_derivative(0.4), du)):
        joint = np.einsum("miab,bc,mjdc->aidj", left, rho, branches.conj())
        close(joint.reshape(D * K, D * K), matrix @ np.kron(rho, tau) @ u.conj().T)
    dominant = blocks(u, np.linalg.eigh(tau)[1][:, -1])
    close(abs(np.vdot(dominant, model.ideal.kraus(0.4))), float(D))
    assert_array_equal(model.kraus(0.4), model.ideal.kraus(0.4))
    assert (model.is_ideal, model.ideal.is_ideal) == (False, True)


@pytest.mark.parametrize("derivative", [None, lambda t: slope(t)[:2]])
def test_unobserved_operators(derivative):
    model = mf.Model.from_kraus(
        lambda t: kraus(t)[:2], unobserved=lambda t: kraus(t)[2:], derivative=derivative
    )
    assert model.dims == model.ideal.dims == (D, 2)
    for found, exact in ((model.branches, kraus), (model.branch_derivative, slope)):
        close(found(0.4), np.array([exact(0.4)[:2], [exact(0.4)[2], np.zeros((D, D))]]))

    def ideal(t):
        return kraus(t)[:2] @ np.linalg.inv(
            sqrtm(overlap(kraus(t)[:2], kraus(t)[:2])).astype(complex)
        )

    close(model.ideal.kraus(0.4), ideal(0.4))
    close(model.ideal.derivative(0.4), (ideal(0.4 + 1e-5) - ideal(0.4 - 1e-5)) / 2e-5, 1e-8)


def test_an_ideal_model_may_not_exist():
    model = mf.Model.from_kraus(lambda t: [np.diag([1, 0])], unobserved=lambda t: np.diag([0, 1]))
    assert model.branches(0).shape == (2, 1, 2, 2)
    with pytest.raises(ValueError, match="no ideal model"):
        model.kraus(0)


def test_detector():
    model = mf.Model.from_kraus(kraus)
    lossy = model.with_efficiency([1, 0.36])
    close(lossy.detector, np.array([np.diag([1, 1, 0.6]), np.diag([0.8], 2)]))
    blind = model.with_efficiency(0).detector
    close(sum(e @ density(K) @ e.conj().T for e in blind), np.diag([1, 0, 0]))
    assert not lossy.is_ideal
    assert lossy.with_efficiency(1).is_ideal
    close(lossy.ideal.detector, np.eye(K)[None])
    assert "efficiency  (1, 0.36)" in repr(lossy)
    for eta in (1.1, -0.1, [0.5], np.nan):
        with pytest.raises(ValueError, match="eta"):
            model.with_efficiency(eta)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: [0.9 * np.eye(2)], r"not trace-preserving at θ = 0\.2.* 0\.19"),
        (lambda t: np.eye(2), r"shape \(k, d, d\)"),
        (lambda t: np.ones((2, 2, 3)), r"shape \(k, d, d\)"),
        (lambda t: [np.eye(2), np.eye(3)], "one regular shape"),
        (lambda t: [np.eye(2) * np.sqrt(-t)], r"NaN.* θ = 0\.2"),
        (lambda t: 1 / 0, r"failed at θ = 0\.2.*ZeroDivisionError"),
    ],
)
def test_bad_operators(function, message):
    with pytest.raises(ValueError, match=message):
        mf.Model.from_kraus(function).kraus(0.2)


def test_a_changing_shape():
    model = mf.Model.from_kraus(lambda t: [np.eye(2 + (t > 0))])
    model.kraus(0)
    with pytest.raises(ValueError, match=r"changed from \(1, 2, 2\) to \(1, 3, 3\)"):
        model.kraus(1)


@pytest.mark.parametrize(
    ("derivative", "message"),
    [
        (lambda t: slope(t)[0], "derivative must have shape"),
        (kraus, "anti-Hermitian"),
        (lambda t: -slope(t), "differs from the numerical"),
        (lambda t: 1.001 * slope(t), "differs from the numerical"),
        (lambda t: 0 * slope(t), "differs from the numerical"),
    ],
)
def test_wrong_derivatives(derivative, message):
    with pytest.raises(ValueError, match=message):
        mf.Model.from_kraus(kraus, derivative=derivative).derivative(0.2)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_right_derivative_passes_at_any_scale(scale):
    model = mf.Model.from_kraus(
        lambda t: kraus(t / scale), derivative=lambda t: slope(t / scale) / scale
    )
    close(model.derivative(0) * scale, slope(0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.Model.from_kraus(kraus(0)), "kraus must be a function"),
        (lambda: mf.Model.from_kraus(kraus, domain=(1, 0)), "domain must be"),
        (lambda: mf.Model.from_kraus(kraus, initial=[1, 1]), "initial must be normalised"),
        (lambda: mf.Model.from_kraus(kraus, initial=np.eye(2)), "trace 1"),
        (lambda: mf.Model.from_kraus(kraus, initial=np.diag([2, -1])), "positive"),
        (lambda: mf.Model.from_kraus(kraus, initial=[[1, 1], [0, 0]]), "not Hermitian"),
        (lambda: mf.Model.from_kraus(kraus, initial=[1, 0, 0]).kraus(0), "initial must have"),
        (lambda: mf.Model.from_kraus(kraus).kraus(np.nan), "theta must be finite"),
        (lambda: mf.Model.from_kraus(kraus).kraus(1j), "theta must be real"),
        (lambda: mf.Model.from_kraus(kraus).lindblad(0), "continuous-time"),
        (lambda: mf.Model.from_unitary(unitary, 6), "dims must be a pair"),
        (lambda: mf.Model.from_unitary(unitary, (2, 0)), "dims must be at least 1"),
        (lambda: mf.Model.from_unitary(unitary, (2, 2)).kraus(0), r"dims \(2, 2\)"),
        (lambda: mf.Model.from_unitary(lambda t: A, (D, K)).kraus(0), "not unitary"),
        (lambda: mf.Model.from_unitary(unitary, (D, K), input_state=[1, 0]), "input_state"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
