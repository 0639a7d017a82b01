"""The evidence for each place where the library departs from the printed paper."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

import mpsfilter as mf
from validation.checks.brute_force import THETA, dense_qfi, joint_chain, state_vectors, summed_cfi
from validation.checks.filters import differences
from validation.checks.information import lemma_scores, likelihood_scores
from validation.dense_zzj import DenseZZJ
from validation.operator_filter import OperatorFilter
from validation.report import Check


def misprints(quick: bool) -> Iterator[Check]:
    yield from _finite_time_lemma()
    yield from _factor_in_the_step()
    yield from _rate_formula()
    yield from _final_score()
    yield from _standard_basis(20_000 if quick else 200_000)


def _finite_time_lemma() -> Iterator[Check]:
    a, b, n = np.sqrt(0.2), np.sqrt(0.8), 10
    printed = 8 * n / (1 - a) + 4 * (
        2 * (a**2 - a**n) / (1 - a) ** 2
        - 2 * b**2 * (a - a**n) / (1 - a) ** 3
        + 2 * (a**2 - a ** (2 * n)) / b**2
    )
    dense = dense_qfi(*state_vectors(mf.models.decay_qubit(), 0.0, n))
    yield Check(
        "the printed QFI lemma misses the dense vector; n = 10", dense, printed, 1e-10, "differ"
    )
    mended = printed - 8 * (a**2 - a ** (2 * n)) / b**2
    yield Check("without its last term it agrees", dense, mended, 1e-10)


def _factor_in_the_step() -> Iterator[Check]:
    chain, n = joint_chain(3, 2), 6
    psi, dpsi = state_vectors(chain, THETA, n)
    pair = [DenseZZJ(psi, dpsi, psi.shape), OperatorFilter(chain, THETA, misprint=True)]
    claim = "with 1/D in the step, M_j misses the dense ZZJ; D = 9, k = 2, n = 6"
    yield Check(claim, 0, differences(pair, n, 1).max(), 1e-10, "differ")
    cfi = summed_cfi(OperatorFilter(chain, THETA, misprint=True), psi, dpsi, n, final=True)
    yield Check("and its CFI misses the QFI", dense_qfi(psi, dpsi), cfi, 1e-9, "differ")
    chain = joint_chain(2, 4)
    pair = [OperatorFilter(chain, THETA, misprint=misprint) for misprint in (False, True)]
    yield Check("where D = k the misprint is hidden", 0, differences(pair, n).max(), 1e-10)


def _printed_rate(model: mf.Model, theta: float, *, drift: bool, adjoint: bool) -> float:
    """Return the paper's rate, with the drift left in or not, and with R from T* or from T."""
    K, dK, rho = model.kraus(theta), model.derivative(theta), mf.stationary_state(model, theta)
    if not drift:
        dK = dK - np.einsum("ab,icb,ica->", rho, K.conj(), dK) * K
    dK_dagger = dK.conj().swapaxes(1, 2)
    T = sum(np.kron(operator, operator.conj()) for operator in K)
    R = np.linalg.pinv(np.eye(len(T)) - (T.conj().T if adjoint else T), rtol=1e-10)

    def imaginary(x: np.ndarray) -> np.ndarray:
        return (x.sum(axis=0) - x.sum(axis=0).conj().T) / 2j

    solved = (R @ imaginary(dK_dagger @ K).ravel()).reshape(rho.shape)
    first = rho @ (dK_dagger @ dK).sum(axis=0)
    return float(4 * np.trace(first + 2 * imaginary(K @ rho @ dK_dagger) @ solved).real)


def _rate_formula() -> Iterator[Check]:
    model = mf.models.decay_qubit()
    slope = (mf.output_mps(model, 0.2, 200).qfi() - mf.output_mps(model, 0.2, 100).qfi()) / 100
    claim = "qfi_rate is the slope of TangentMPS.qfi; the paper's model, θ = 0.2"
    yield Check(claim, slope, mf.qfi_rate(model, 0.2), 1e-9)
    for claim, drift, adjoint in [
        ("so is the rate formula, with the drift removed and Id − T* inverted", False, True),
        ("it is not with the drift left in", True, True),
        ("nor with Id − T inverted", False, False),
        ("nor with both", True, False),
    ]:
        rate = _printed_rate(model, 0.2, drift=drift, adjoint=adjoint)
        yield Check(claim, slope, rate, 1e-9, "equal" if adjoint and not drift else "differ")


def _final_score() -> Iterator[Check]:
    model, chain = mf.models.random(2, 3, 1), joint_chain(2, 3)
    strategy = mf.Adaptive(THETA, measure_system=True)
    records = mf.simulate(model, THETA, strategy, 10, trajectories=200, seed=0)
    amplitudes = records.final_vectors @ chain.initial.conj()  # ⟨ψ|e⟩
    bras = amplitudes[:, None] * records.final_vectors.conj()  # ⟨ψ|P
    printed = lemma_scores(chain, THETA, records.vectors, bras)
    scores = likelihood_scores(model, THETA, records)
    claim = "the printed final score misses the likelihood's; D = 4, k = 3"
    yield Check(claim, 0, np.abs(printed - scores).max(), 1e-6, "differ")
    mended = printed / np.abs(amplitudes) ** 2
    yield Check("divided by p(i₀) it agrees", 0, np.abs(mended - scores).max(), 1e-6)


def _standard_basis(count: int) -> Iterator[Check]:
    """Sample the CFI per step, and compare it with its slope in exact sums over all records."""
    model, n = mf.models.decay_qubit(), 100
    for name, basis in [("counting", np.eye(2)), ("the ± basis", mf.bases.homodyne())]:
        sums = []
        for steps in (15, 16):
            psi, dpsi = state_vectors(_rotated(model, basis), 0.2, steps)
            p, dp = (np.abs(psi) ** 2).sum(axis=-1), 2 * (psi.conj() * dpsi).sum(axis=-1).real
            sums.append((dp**2 / p).sum())
        rate = sums[1] - sums[0]
        found = mf.cfi(model, 0.2, mf.Fixed(basis), n, trajectories=count, seed=0)
        sampled, error = (found.value - sums[1]) / (n - 16), found.stderr / (n - 16)
        claim = f"the CFI per step of {name} at θ = 0.2: summed, and sampled to 4 standard errors"
        yield Check(claim, rate, sampled, 4 * error / rate)


def _rotated(model: mf.Model, basis: np.ndarray) -> mf.Model:
    return mf.Model.from_kraus(
        lambda theta: np.tensordot(basis.conj().T, model.kraus(theta), 1),
        derivative=lambda theta: np.tensordot(basis.conj().T, model.derivative(theta), 1),
    )


def _left_behind(model: mf.Model, absorber: mf.Absorber, V: np.ndarray, n: int) -> float:
    """Return ``4‖P⊥Ψ'(n)‖²`` in steps' worth, for an absorber whose unitary is V."""
    r, k, psi = absorber.levels, model.dims[1], absorber.state
    W, dW = (
        np.einsum("aibj,jst->isatb", V.reshape(r, k, r, k), f(absorber.theta0)).reshape(
            k, len(psi), -1
        )
        for f in (model.kraus, model.derivative)
    )
    step = np.block([[W, 0 * W], [dW, W]])  # takes (Ψ, Ψ') through one unit
    moments = np.kron([[1, 0], [0, 0]], np.outer(psi, psi.conj()))
    for _ in range(n):
        moments = (step @ moments @ step.conj().swapaxes(1, 2)).sum(axis=0)
    y = moments[len(psi) :, len(psi) :]
    return float(4 * (y.trace() - psi.conj() @ y @ psi).real / mf.qfi_rate(model, absorber.theta0))


def completion(quick: bool) -> Iterator[Check]:
    model, rng = mf.models.decay_qubit(), np.random.default_rng(0)
    for theta0 in (1e-6, 0.2):
        absorber = mf.Absorber(model, theta0)
        claim = f"steps' worth left behind after 500, the library's absorber; θ₀ = {theta0:g}"
        yield Check(
            claim, 4, _left_behind(model, absorber, absorber.unitary, 500), relation="at most"
        )
        # The lemma fixes the rows ⟨0|V. The other rows may be any orthonormal completion.
        V, others = absorber.unitary.copy(), []
        for _ in range(20 if quick else 100):
            turn = np.linalg.qr(rng.normal(size=(2, 2, 2)) @ [1, 1j])[0]
            V[1::2] = turn @ null_space(V[::2]).conj().T
            others.append(_left_behind(model, absorber, V, 500))
        claim = f"the worst of {len(others)} random completions of it"
        yield Check(claim, 8, max(others), relation="at least")


def _twins(seed: int) -> list[mf.MeasurementFilter]:
    model = mf.models.random(4, 2, seed)
    return [mf.MeasurementFilter(model, THETA + shift) for shift in (0, 1e-15)]


def _parting(twins: list[mf.MeasurementFilter], n: int) -> float:
    """Give two filters the same outcomes, and return the step at which their bases part."""
    for step, outcome in enumerate(np.random.default_rng(0).integers(2, size=n)):
        if abs(np.vdot(*(twin.basis[:, 0] for twin in twins))) ** 2 < 0.5:
            return step
        for twin in twins:
            twin.update(outcome)
    return np.inf


def chaos(quick: bool) -> Iterator[Check]:
    n = 3000
    steps = np.array([_parting(_twins(seed), n) for seed in range(10)])
    claim = "of 10 models with d = 4, k = 2, those whose bases part when θ₀ moves by 1e-15"
    yield Check(claim, 1, np.isfinite(steps).sum(), relation="at least")
    yield Check("the first step at which any do", n, steps.min(), relation="at most")
    claim = "fed the same vectors instead, those two filters keep the same M_j for 2,000 steps"
    yield Check(claim, 0, differences(_twins(int(steps.argmin())), 2000, 1).max(), 1e-10)
