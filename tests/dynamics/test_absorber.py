import cloudpickle
import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.dynamics.joint import apply_joint, joint_operators
from mpsfilter.information.filtered import filter_information
from tests import dense

PAPER = mf.models.decay_qubit()


def in_other_bases(model, seed=0):
    """The same physics, with system and unit both described in a random basis."""
    d, k = model.dims
    U, R = dense.random_unitary(d, seed), dense.random_unitary(k, seed + 1)
    return mf.Model.from_kraus(lambda t: np.tensordot(R, U @ model.kraus(t) @ U.conj().T, 1))


def with_transient_level(model):
    """Add a level that decays into the others, so that ρ is not of full rank."""
    d, k = model.dims

    def kraus(theta):
        K = np.zeros((k + 1, d + 1, d + 1), complex)
        K[:k, :d, :d] = model.kraus(theta)
        K[0, d, d], K[k, 0, d] = 0.6, 0.8
        return K

    return in_other_bases(mf.Model.from_kraus(kraus))


def weyl_channel(d):
    shift, clock = np.roll(np.eye(d), 1, axis=0), np.diag(np.exp(2j * np.pi * np.arange(d) / d))
    return mf.Model.from_kraus(
        lambda t: [np.sqrt(0.8 - t) * np.eye(d), np.sqrt(t) * shift, np.sqrt(0.2) * clock]
    )


def steps_left_behind(model, theta0, n=10**6):
    total, output = (filter_information(model, theta0, n, measure_system=m) for m in (True, False))
    return (total - output) / mf.qfi_rate(model, theta0)


CASES = {
    "pure": (PAPER, 0.0, 1),
    "pure, turned": (in_other_bases(PAPER), 0.0, 1),
    "1e-7": (PAPER, 1e-7, 2),
    "1e-7, turned": (in_other_bases(PAPER), 1e-7, 2),
    "1e-10, turned": (in_other_bases(PAPER), 1e-10, 2),
    "mixed": (PAPER, 0.2, 2),
    "d < k": (mf.models.random(2, 5, seed=1), 0.3, 2),
    "d > k": (mf.models.random(3, 2, seed=2), 0.3, 3),
    "no system": (mf.models.random(1, 3, seed=3), 0.3, 1),
    "rank-deficient": (with_transient_level(mf.models.random(2, 2, seed=4)), 0.3, 2),
    "small dt": (in_other_bases(mf.models.driven_atom(dt=1e-6)), 2.0, 2),
    "weak drive": (mf.models.driven_atom(dt=1e-4), 1e-3, 2),
    "not searched": (mf.models.random(5, 3, seed=5), 0.3, 5),
}


@pytest.mark.parametrize("name", CASES)
def test_units_leave_in_the_first_state(name):
    model, theta0, levels = CASES[name]
    absorber = mf.Absorber(model, theta0)
    (d, k), V = model.dims, absorber.unitary
    assert absorber.levels == levels
    np.testing.assert_allclose(V.conj().T @ V, np.eye(levels * k), atol=1e-14)
    S = absorber.state.reshape(d, levels)
    emitted = np.einsum("ist,ta->sai", model.kraus(theta0), S).ravel()
    absorbed = np.kron(np.eye(d), V) @ emitted
    np.testing.assert_allclose(absorbed, np.kron(absorber.state, np.eye(k)[0]), atol=1e-14)
    np.testing.assert_allclose(S @ S.conj().T, mf.stationary_state(model, theta0), atol=1e-9)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [(mf.models.random(40, 3, seed=0), 1e-13), (mf.models.atom_maser(120, pump=40), 2e-12)],
    ids=["dense", "tail cut at 1e-12"],
)
def test_large_systems(model, tolerance):
    absorber = mf.Absorber(model, 0.3)
    after = apply_joint(absorber.unitary, model.kraus(0.3), absorber.state)
    after[0] -= absorber.state
    assert np.abs(after).max() < tolerance
    assert "gap" not in repr(absorber)


def test_contractions_agree_with_the_joint_operators():
    K, _ = dense.random_tangent(3, 4, seed=0)
    V, X = dense.random_unitary(8, seed=1), dense.random_unitary(6, seed=2)
    blocks = V.reshape(2, 4, 2, 4)
    W = np.array([sum(np.kron(K[j], blocks[:, i, :, j]) for j in range(4)) for i in range(4)])
    np.testing.assert_allclose(joint_operators(V, K), W, atol=1e-15)
    np.testing.assert_allclose(apply_joint(V, K, X), W @ X, atol=1e-15)


@pytest.mark.parametrize("name", ["pure", "mixed", "d > k", "rank-deficient", "not searched"])
def test_gap_matches_the_full_spectrum(name):
    model, theta0, _ = CASES[name]
    absorber = mf.Absorber(model, theta0)
    S, D = dense.superoperator(absorber.joint.kraus(theta0)), absorber.joint.dims[0]
    # On Re ρ + Im ρ the map is real, with the same eigenvalues, which are then quicker to find.
    real = S.real + S.imag.reshape(-1, D, D).swapaxes(1, 2).reshape(S.shape)
    moduli = np.sort(np.abs(np.linalg.eigvals(real)))
    assert absorber.gap == pytest.approx(1 - moduli[-2], abs=1e-9)
    assert absorber.gap > 0.01


def test_joint_model_has_the_qfi_of_the_purified_system():
    model = mf.models.random(2, 3, seed=6)
    absorber = mf.Absorber(model, 0.1)
    K, dK = (np.kron(X, np.eye(2)) for X in (model.kraus(0.4), model.derivative(0.4)))
    joint = cloudpickle.loads(cloudpickle.dumps(absorber.joint))
    assert joint.dims == (4, 3)
    assert mf.qfi(joint, 0.4, 5) == pytest.approx(dense.chain_qfi(K, dK, absorber.state, 5), 1e-11)


def test_imperfect_model_is_designed_on_the_ideal_and_keeps_its_faults():
    lower = np.array([[0, 1], [0, 0]])
    model = mf.Model.from_lindblad(
        lambda t: t * (lower + lower.T), [lower], 0.02, unobserved=[0.3 * np.diag([1, -1])]
    ).with_efficiency(0.8)
    absorber = mf.Absorber(model, 1.0)
    np.testing.assert_array_equal(absorber.unitary, mf.Absorber(model.ideal, 1.0).unitary)
    np.testing.assert_array_equal(absorber.joint.detector, model.detector)
    both = mf.stationary_state(absorber.joint, 1.0)
    system = np.einsum("sata->st", both.reshape(2, 2, 2, 2))
    np.testing.assert_allclose(system, mf.stationary_state(model, 1.0), atol=1e-12)
    assert np.trace(both @ both).real < 0.9


@pytest.mark.parametrize("theta0", [1e-6, 1e-4, 0.01, 0.1, 0.2, 0.5])
@pytest.mark.parametrize("model", [PAPER, in_other_bases(PAPER)], ids=["plain", "turned"])
def test_little_information_stays_behind(model, theta0):
    assert 1 < steps_left_behind(model, theta0) < 4


@pytest.mark.parametrize(("omega", "dt"), [(2.0, 1e-2), (10.0, 1e-4)])
def test_driven_atom_holds_back_about_one_lifetime(omega, dt):
    atom = in_other_bases(mf.models.driven_atom(dt=dt))
    assert steps_left_behind(atom, omega, n=10**8) * dt < 1.5
    assert mf.Absorber(atom, omega).gap / dt == pytest.approx(0.5, rel=0.02)  # the atom's own


@pytest.mark.parametrize(("d", "k"), [(2, 2), (2, 4), (3, 2), (3, 3)])
def test_random_models_hold_back_less_than_a_generic_completion(d, k):
    # A generic completion finds ψ among D states, and so takes about D steps or more.
    left = [steps_left_behind(mf.models.random(d, k, seed), 0.3) for seed in range(7)]
    assert np.median(left) < 0.75 * d * d


@pytest.mark.parametrize("d", [2, 3, 5])
def test_symmetry_does_not_trap_the_joint_chain(d):
    assert mf.Absorber(weyl_channel(d), 0.1).gap > 1e-4


@pytest.mark.parametrize(("cycle", "block"), [(2, 1), (2, 2), (3, 2), (7, 1)])
def test_a_periodic_chain_is_refused_but_one_that_can_pause_is_not(cycle, block):
    inner, frame = mf.models.random(block, 2, 1), dense.random_unitary(cycle * block, 2)
    parts = [np.outer(np.roll(row, 1), row) for row in np.eye(cycle)]

    def kraus(theta):
        moves = sum(np.kron(part, inner.kraus(theta + j)) for j, part in enumerate(parts))
        return frame @ moves @ frame.conj().T

    def pausing(theta):
        return [*(0.999**0.5 * kraus(theta)), 0.001**0.5 * np.eye(cycle * block)]

    with pytest.raises(ValueError, match=f"periodic at θ₀ = 0.3, with period {cycle},"):
        mf.Absorber(mf.Model.from_kraus(kraus), 0.3)
    assert mf.Absorber(mf.Model.from_kraus(pausing), 0.3).gap > 0


def test_a_chain_with_cycles_of_lengths_two_and_three_is_not_periodic():
    def kraus(theta):
        c, s = np.cos(theta), np.sin(theta)
        return [[[0, c, 0], [1, 0, 0], [0, 0, 0]], [[0, 0, 1], [0, 0, 0], [0, s, 0]]]

    assert mf.Absorber(mf.Model.from_kraus(kraus), 0.7).gap > 0.01


def test_a_model_that_ignores_theta_still_relaxes():
    K, _ = dense.random_tangent(2, 3, seed=0)
    assert mf.Absorber(mf.Model.from_kraus(lambda t: K), 0).gap > 0.05


def test_nothing_is_done_where_nothing_is_needed():
    absorber = mf.Absorber(PAPER, 0)
    np.testing.assert_allclose(absorber.unitary, np.eye(2), atol=1e-15)
    np.testing.assert_allclose(absorber.state, [1, 0], atol=1e-15)


def test_is_repeatable_and_read_only():
    first, second = mf.Absorber(PAPER, 0.2), mf.Absorber(PAPER, 0.2)
    np.testing.assert_array_equal(first.unitary, second.unitary)
    with pytest.raises(ValueError, match="read-only"):
        first.unitary[0, 0] = 0


def test_a_vector_of_parameters_is_refused():
    with pytest.raises(ValueError, match=r"theta0 must be a single number.*along"):
        mf.Absorber(mf.models.driven_atom(("omega", "delta")), [2.0, 1.0])


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(("d", "theta"), [(12, 1.2), (16, 0.7), (30, 0.7), (40, 1.3)])
def test_the_gap_of_a_cascade_in_any_basis(d, theta, turned):
    U = dense.random_unitary(d, 1) if turned else np.eye(d)

    def kraus(t):
        return U @ [np.diag([1] + [np.cos(t)] * (d - 1)), np.sin(t) * np.eye(d, k=1)] @ U.conj().T

    gap = mf.Absorber(mf.Model.from_kraus(kraus), theta).gap
    assert gap == pytest.approx(1 - np.cos(theta), abs=1e-9)


def test_a_gap_that_rounding_moves_comes_with_a_warning():
    d, U = 10, dense.random_unitary(10, 1)
    quiet = np.diag([1] + [0.0] * (d - 1))
    quiet[1:, 1:] = 0.45 * (np.eye(d - 1) + np.eye(d - 1, k=1))  # one eigenvalue, nine times
    weights, vectors = np.linalg.eigh(np.eye(d - 1) - quiet[1:, 1:].T @ quiet[1:, 1:])
    clicks = np.zeros((d - 1, d, d))
    clicks[:, 0, 1:] = (vectors * np.sqrt(weights)).T
    model = mf.Model.from_kraus(lambda t: U @ [quiet, *clicks] @ U.conj().T)
    with pytest.warns(UserWarning, match="the gap is uncertain"):
        assert mf.Absorber(model, 0).gap == pytest.approx(0.55, abs=0.03)


def test_a_gap_that_would_take_minutes_is_refused():
    absorber = mf.Absorber(mf.models.random(32, 2, seed=0), 0.3)
    with pytest.raises(ValueError, match=r"gap .* out of reach: in dimension 1,024"):
        _ = absorber.gap
