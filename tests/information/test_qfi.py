import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.information import finite, tangent
from mpsfilter.information.finite import total_qfi
from mpsfilter.information.rate import horizontal
from tests import dense

PAPER = mf.models.decay_qubit()
STEPS = [1, 5, 10, 100]
X = np.array([[0, 1], [1, 0]])


def outer(ket):
    return np.outer(ket, np.conj(ket))


def turned(kraus, initial, seed=0):
    """A model in a random basis, in which rounding respects no block structure."""
    U = dense.random_unitary(len(initial), seed)
    initial = np.asarray(initial)
    initial = U @ initial if initial.ndim == 1 else U @ initial @ U.conj().T
    return mf.Model.from_kraus(lambda t: U @ np.array(kraus(t)) @ U.conj().T, initial=initial)


def two_coins(t):
    """Each level keeps to itself and emits its own qubits, with QFI 4 and 16 and unequal drifts."""
    phases = np.exp(1j * t * np.array([3, -2]))
    return [np.diag(phases * np.cos([t, 2 * t])), np.diag(phases * np.sin([t, 2 * t]))]


@pytest.mark.parametrize(
    ("theta", "output_only", "values", "rate"),
    [
        (0, False, [8, 60.861918562, 133.016902243, 1435.505391567], 14.472135955),
        (0.2, False, [8.006666667, 56.442431319, 122.818589268, 1328.912965820], 13.401482289),
        (0.2, True, [4.320266667, 44.638579468, 109.731615342, 1315.736228080], 13.401482289),
    ],
)
def test_reference_values(theta, output_only, values, rate):
    found = mf.qfi(PAPER, theta, STEPS, output_only=output_only)
    np.testing.assert_allclose(found, values, rtol=0, atol=1e-8)
    assert mf.qfi_rate(PAPER, theta) == pytest.approx(rate, abs=1e-8)


def test_closed_form_of_the_decaying_qubit():
    n, a = np.array([0, 1, 7, 1000, 10**6, 10**9, 10**12]), np.sqrt(0.2)
    expected = 8 * n / (1 - a) - 8 * a * (1 - a**n) / (1 - a) ** 2
    np.testing.assert_allclose(mf.qfi(PAPER, 0, n), expected, rtol=1e-12)


@pytest.mark.parametrize(("d", "k"), [(1, 3), (2, 3), (3, 2), (4, 3), (7, 2)])
@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("output_only", [False, True])
def test_matches_dense_states(d, k, rank, output_only):
    initial = dense.random_state(d, seed=k, rank=rank)
    model = mf.models.random(d, k, seed=d).with_initial(initial)
    K, dK = model.kraus(0.3), model.derivative(0.3)
    expected = [dense.chain_qfi(K, dK, initial, n, output_only) for n in range(5)]
    found = mf.qfi(model, 0.3, range(5), output_only=output_only)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("d", [3, 6])
def test_mixed_start_at_array_level_is_purified(d):
    K, dK = dense.random_tangent(d, 3, seed=0)
    rho = dense.random_state(d, seed=1, rank=d)
    big = [np.kron(operators, np.eye(d)) for operators in (K, dK)]
    expected = dense.chain_qfi(*big, np.linalg.cholesky(rho).ravel(), 4)
    assert total_qfi(K, dK, rho, np.array([4]))[0] == pytest.approx(expected, rel=1e-12)


def test_powers_stepping_and_doubling_agree(monkeypatch):
    K, dK = dense.random_tangent(3, 2, seed=3)
    ket, steps = dense.random_state(3, seed=4), np.array([3, 40, 1000, 10**9])
    start = np.stack([ket, 0 * ket])[None, :, :, None]
    expected = total_qfi(K, dK, outer(ket), steps)
    stepped = list(tangent.stepped(K, dK, start, steps, np.inf))
    monkeypatch.setattr(tangent, "STEP_OVERHEAD", np.inf)  # so that no step can be afforded
    for pairs in (stepped, tangent.evolved(K, dK, start[0], steps)):
        found = [4 * np.linalg.norm(pair[:, 1]) ** 2 for pair in pairs]
        np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("output_only", [False, True])
def test_shapes_and_order(output_only):
    def qfi(n):
        return mf.qfi(PAPER, 0.2, n, output_only=output_only)

    n = np.array([[10, 0, 3], [3, 2000, 1]])
    np.testing.assert_allclose(qfi(n), np.vectorize(qfi)(n), rtol=1e-12)
    assert qfi(0) == 0
    assert type(qfi(np.int64(3))) is float
    assert qfi(1e3) == qfi(1000)
    assert qfi([]).shape == (0,)


@pytest.mark.parametrize("output_only", [False, True])
@pytest.mark.parametrize("d", [2, 5, 26])
def test_long_chains_grow_at_the_rate(d, output_only):
    model = mf.models.random(d, 3, seed=1)
    short, long = mf.qfi(model, 0.3, [300, 10**9], output_only=output_only)
    assert long - short == pytest.approx((10**9 - 300) * mf.qfi_rate(model, 0.3), rel=1e-10)


@pytest.mark.parametrize("n", [1, 1000, 10**9])
def test_a_large_drift_changes_nothing(n):
    K, dK = dense.random_tangent(3, 2, seed=5)
    start, steps = outer(dense.random_state(3, seed=6)), np.array([n])
    expected = total_qfi(K, dK, start, steps)
    np.testing.assert_allclose(total_qfi(K, dK + 1e6j * K, start, steps), expected, rtol=1e-8)


@pytest.mark.parametrize("n", [1, 1000, 10**6, 10**9])
def test_chains_that_are_not_ergodic(n):
    def qfi(initial, **options):
        return mf.qfi(turned(two_coins, initial), 0.4, n, **options)

    assert qfi([1, 0]) == pytest.approx(4 * n, rel=1e-6)
    assert qfi([0, 1]) == pytest.approx(16 * n, rel=1e-6)
    assert qfi([0, 1], output_only=True) == pytest.approx(16 * n, rel=1e-6)
    mean = 0.36 * 4 * n + 0.64 * 16 * n
    assert qfi([0.6, 0.8]) == pytest.approx(mean + 4 * 0.36 * 0.64 * 25 * n**2, rel=1e-6)
    assert qfi(np.diag([0.36, 0.64])) == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize("n", [7, 10**9, 10**9 + 1])
def test_periodic_chain(n):
    model = turned(lambda t: [X @ operator for operator in two_coins(t)], [1, 0])
    assert mf.qfi(model, 0.4, n) == pytest.approx(4 * ((n + 1) // 2) + 16 * (n // 2), rel=1e-6)
    assert mf.qfi_rate(model, 0.4) == pytest.approx(10, rel=1e-9)


@pytest.mark.parametrize("n", [10, 10**9])
def test_unitary_chain_reaches_the_heisenberg_limit(n):
    model = turned(lambda t: [np.diag(np.exp([0.5j * t, -0.5j * t]))], [0.5**0.5, 0.5**0.5])
    assert mf.qfi(model, 0.3, n) == pytest.approx(n**2, rel=1e-6)


def test_slow_chain_at_large_n():
    atom = mf.models.driven_atom(delta=1.0, dt=1e-6)
    first, second = mf.qfi(atom, 2.0, [10**8, 10**9])
    assert (second - first) / 900 == pytest.approx(mf.qfi_rate(atom, 2.0) / 1e-6, rel=1e-7)


@pytest.mark.parametrize("output_only", [False, True])
def test_a_mere_phase_gives_zero_and_never_less(output_only):
    K, _ = dense.random_tangent(3, 2, seed=7)
    model = mf.Model.from_kraus(
        lambda t: np.exp(1j * t) * K, derivative=lambda t: 1j * np.exp(1j * t) * K
    )
    values = [*mf.qfi(model, 0.3, [1, 2, 50, 10**9], output_only=output_only)]
    assert all(0 <= value < 1e-15 for value in [*values, mf.qfi_rate(model, 0.3)])


@pytest.mark.parametrize("theta", [1e-4, 1e-7, 1e-9])
def test_output_of_a_nearly_pure_state(theta):
    # After one step the unit is diag(1 − θ², θ²), up to higher orders: its QFI tends to 4.
    model = turned(PAPER.kraus, [1, 0])
    assert mf.qfi(model, theta, 1, output_only=True) == pytest.approx(4, rel=1e-6)
    # The QFI is continuous as θ → 0, although it jumps at 0 itself.
    near = mf.qfi(PAPER, 1e-5, 50, output_only=True)
    assert mf.qfi(model, theta, 50, output_only=True) == pytest.approx(near, rel=1e-6)


def test_output_of_an_exactly_pure_state():
    model = turned(PAPER.kraus, [1, 0])
    expected = dense.chain_qfi(PAPER.kraus(0), PAPER.derivative(0), PAPER.initial, 5, True)
    assert mf.qfi(model, 0, 5, output_only=True) == pytest.approx(expected, rel=1e-9)


def test_large_chain_that_never_settles_is_refused(monkeypatch):
    for module in (finite, tangent):
        monkeypatch.setattr(module, "MAX_WORK", 1e8)
    shift = np.roll(np.eye(20), 1, axis=0)
    model = mf.Model.from_kraus(lambda t: [np.cos(t) * shift, np.sin(t) * shift])
    assert mf.qfi(model, 0.3, 30) == pytest.approx(120)
    for output_only in (False, True):
        with pytest.raises(ValueError, match=r"not become stationary.*qfi_rate"):
            mf.qfi(model, 0.3, 10**9, output_only=output_only)


def test_horizontal_part_satisfies_its_definition():
    K, dK = dense.random_tangent(3, 4, seed=8)
    rho, H, h = horizontal(K, dK)
    g = np.einsum("ab,icb,ica->", rho, K.conj(), dK)
    np.testing.assert_allclose(h, dK - g * K + H @ K - K @ H, atol=1e-14)
    np.testing.assert_allclose(np.einsum("iab,iac->bc", K.conj(), h), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("unknown", "theta", "others", "rate"),
    [
        ("omega", 0.7, {"gamma": 2.0}, 2.0),
        ("omega", 5.0, {}, 4.0),
        ("omega", 2.0, {"delta": 1.0}, 1.31270),
        ("delta", 1.0, {}, 0.43696),
        ("delta", 0.0, {}, 0.26337),
    ],
)
def test_continuous_rates_of_the_driven_atom(unknown, theta, others, rate):
    atom = mf.models.driven_atom(unknown, **others)
    assert mf.qfi_rate(atom, theta, continuous=True) == pytest.approx(rate, abs=6e-6)


@pytest.mark.parametrize("d", [3, 26])
def test_continuous_rate_is_the_limit_of_small_steps(d):
    L, dL = dense.random_tangent(d, 3, seed=9)
    H, dH = L[2] + L[2].conj().T, dL[2] + dL[2].conj().T
    model = mf.Model.from_lindblad(lambda t: H + t * dH, lambda t: L[:2] + t * dL[:2], 1e-6)
    limit = mf.qfi_rate(model, 0.2, continuous=True)
    assert mf.qfi_rate(model, 0.2) / 1e-6 == pytest.approx(limit, rel=1e-5)


def test_large_maser_emits_four_times_pump_times_photons():
    # Only the atoms depend on θ, and they give 4 N Σ (n + 1) ρ_n.
    maser = mf.models.atom_maser(200, pump=100.0, dt=1e-7)
    photons = mf.stationary_state(maser, 0.2).diagonal().real @ np.arange(1, 201)
    assert mf.qfi_rate(maser, 0.2, continuous=True) == pytest.approx(400 * photons, rel=1e-4)


def test_bound_is_the_qfi_with_everything_observed():
    whole = mf.models.random(2, 4, seed=2)
    rho = dense.random_state(2, seed=3, rank=2)
    lossy = mf.Model.from_kraus(
        lambda t: whole.kraus(t)[:2], unobserved=lambda t: whole.kraus(t)[2:], initial=rho
    )
    big = [np.kron(X, np.eye(2)) for X in (whole.kraus(0.3), whole.derivative(0.3))]
    expected = dense.chain_qfi(*big, np.linalg.cholesky(rho).ravel(), 4)
    assert mf.qfi_bound(lossy, 0.3, 4) == pytest.approx(expected, rel=1e-9)
    assert mf.qfi_bound(lossy, 0.3, [4, 0]) == pytest.approx([expected, 0], rel=1e-9)
    assert mf.qfi_bound(lossy, 0.3) == pytest.approx(mf.qfi_rate(whole, 0.3), rel=1e-9)
    assert mf.qfi_bound(PAPER, 0.2, 10) == mf.qfi(PAPER, 0.2, 10)


def test_imperfect_models_are_pointed_to_the_bound():
    lossy = PAPER.with_efficiency(0.9)
    for call in (
        lambda: mf.qfi(lossy, 0.2, 5),
        lambda: mf.qfi_rate(lossy, 0.2),
        lambda: mf.qfi_matrix(lossy, [0.2]),
    ):
        with pytest.raises(ValueError, match="qfi_bound"):
            call()


@pytest.mark.parametrize("n", [-1, 2.5, [1, -2], [1.5], np.nan, 1e13, "5", None, True])
def test_bad_n(n):
    with pytest.raises((TypeError, ValueError), match=r"^n must"):
        mf.qfi(PAPER, 0.2, n)


def test_other_bad_input():
    atom = mf.models.driven_atom(("omega", "delta"))
    for function in (lambda *given: mf.qfi(*given, 5), mf.qfi_rate, mf.qfi_bound):
        with pytest.raises(ValueError, match="qfi_matrix"):
            function(atom, [2.0, 1.0])
    with pytest.raises(ValueError, match="from_lindblad"):
        mf.qfi_rate(PAPER, 0.2, continuous=True)
