"""What the paper proves about Fisher information."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

import mpsfilter as mf
from validation.checks.brute_force import (
    THETA,
    closed_form,
    dense_qfi,
    joint_chain,
    state_vectors,
    summed_cfi,
)
from validation.dense_zzj import DenseZZJ
from validation.operator_filter import OperatorFilter
from validation.report import Check


def _vectors(state: mf.TangentMPS) -> list[np.ndarray]:
    return [np.asarray(mps.to_dense()).reshape(state.dims) for mps in (state.psi, state.dpsi)]


def _ragged(dims: tuple[int, ...], seed: int) -> mf.TangentMPS:
    rng = np.random.default_rng(seed)
    bonds = pairwise([1, *rng.integers(2, 6, len(dims) - 1), 1])
    sizes = [(2, left, k, right, 2) for k, (left, right) in zip(dims, bonds, strict=True)]
    return mf.TangentMPS.from_tensors(
        *zip(*(rng.normal(size=s) @ [1, 1j] for s in sizes), strict=True)
    )


def _ghz(n: int) -> mf.TangentMPS:
    """Return |0…0⟩ + exp(inθ)|1…1⟩ at θ = 0."""
    site = np.eye(2)[:, None] * np.eye(2)
    tensors = [site.sum(axis=0, keepdims=True), *[site] * (n - 2), site.sum(axis=2, keepdims=True)]
    return mf.TangentMPS.from_tensors(tensors, [t * np.array([[0], [1j]]) for t in tensors])


def optimality(quick: bool) -> Iterator[Check]:
    for seed, dims in enumerate([(3, 2, 4, 2), (2, 5, 1, 3, 2), (4, 3, 2, 2, 3, 2)]):
        state = _ragged(dims, seed)
        psi, dpsi = _vectors(state)
        cfi = summed_cfi(mf.ZZJ(state), psi, dpsi, len(dims))
        yield Check(
            f"MPS ZZJ, all records; random MPS, sites {dims}", dense_qfi(psi, dpsi), cfi, 1e-9
        )
    cfi = summed_cfi(DenseZZJ(psi, dpsi, dims), psi, dpsi, len(dims))
    yield Check("dense ZZJ, all records; the same state", dense_qfi(psi, dpsi), cfi, 1e-9)
    n = 6 if quick else 10
    cfi = summed_cfi(mf.ZZJ(_ghz(n)), *_vectors(_ghz(n)), n)
    yield Check(f"MPS ZZJ, all records; GHZ state of {n} qubits", n**2, cfi, 1e-9)
    for d, k, n in [(2, 3, 4), (3, 2, 6), (3, 4, 3)]:
        chain = joint_chain(d, k)
        psi, dpsi = state_vectors(chain, THETA, n)
        cfi = summed_cfi(OperatorFilter(chain, THETA), psi, dpsi, n, final=True)
        claim = f"operator filter and final basis, all records; D = {d * d}, k = {k}, n = {n}"
        yield Check(claim, dense_qfi(psi, dpsi), cfi, 1e-9)


def _loss_bound(chain: mf.Model, theta: float) -> float:
    """Return the proof's bound for all n: ``4 (Σ_m √Tr P⊥ Tᵐ(τ))²``, τ = Tr_unit |Ψ'(1)⟩⟨Ψ'(1)|."""
    W, psi = chain.kraus(theta), chain.initial
    away = np.eye(len(psi)) - np.outer(psi, psi.conj())
    kick = chain.derivative(theta) @ psi
    # Wψ ∝ ψ, so what has returned to ψ stays there, and may be dropped at each step.
    tau, total = away @ kick.T @ kick.conj() @ away, 0.0
    while (term := np.sqrt(abs(tau.trace()))) > 1e-12:
        tau, total = away @ (W @ tau @ W.conj().swapaxes(1, 2)).sum(axis=0) @ away, total + term
    return float(4 * total**2)


def bounded_loss(quick: bool) -> Iterator[Check]:
    def loss(model: mf.Model, chain: mf.Model, theta: float, n: int) -> float:
        return mf.qfi(chain, theta, n) - mf.cfi(model, theta, mf.Adaptive(theta), n).value

    for d, k, n in [(2, 3, 5), (3, 2, 7)]:
        model, chain, case = mf.models.random(d, k, 1), joint_chain(d, k), f"D = {d * d}, k = {k}"
        psi, dpsi = state_vectors(chain, THETA, n)
        output = summed_cfi(OperatorFilter(chain, THETA), psi, dpsi, n)
        away = np.linalg.norm(dpsi) ** 2 - np.linalg.norm(dpsi @ chain.initial.conj()) ** 2
        claim = f"QFI − output CFI over all records = 4‖P⊥Ψ'‖²; {case}, n = {n}"
        yield Check(claim, 4 * away, dense_qfi(psi, dpsi) - output, 1e-9)
        exact = mf.cfi(model, THETA, mf.Adaptive(THETA), n).value
        yield Check("cfi gives that output CFI without the sum", output, exact, 1e-9)
        losses = [loss(model, chain, THETA, n) for n in (1, 3, 10, 30, 100, 1000, 10_000)]
        claim = f"the loss is within the proof's bound, n = 1 to 10,000; {case}"
        yield Check(claim, _loss_bound(chain, THETA), max(losses), relation="at most")
        yield Check("it is the same at n = 1,000 and 10,000", losses[-2], losses[-1], 1e-8)
    # In the paper's model Ψ' leaves the system in |1⟩ if no unit is excited, or one late unit is.
    paper, a = mf.models.decay_qubit(), np.sqrt(0.2)
    result = closed_form(1000) - mf.cfi(paper, 0.0, mf.Adaptive(0.0), 1000).value
    claim = "in the paper's model it tends to 4/(1 − a)² + 4/(1 − a²)"
    yield Check(claim, 4 / (1 - a) ** 2 + 4 / (1 - a**2), result, 1e-9)


def lemma_scores(
    chain: mf.Model, theta: float, vectors: np.ndarray, bras: np.ndarray
) -> np.ndarray:
    """Return ``2 Re Σ_j ⟨bra|K_n … K_(j+1) K'_j|ψ⟩ / (c_j … c_n)`` for each record."""
    psi = chain.initial
    K = np.einsum("tji,iab->tjab", vectors.conj(), chain.kraus(theta))
    dK = np.einsum("tji,iab->tjab", vectors.conj(), chain.derivative(theta))
    c = K @ psi @ psi.conj()
    total = np.zeros(len(vectors))
    for j in reversed(range(vectors.shape[1])):
        bras = bras / c[:, j, None]
        total += 2 * np.einsum("ta,ta->t", bras, dK[:, j] @ psi).real
        bras = np.einsum("ta,tab->tb", bras, K[:, j])
    return total


def likelihood_scores(model: mf.Model, theta: float, records: mf.Records) -> np.ndarray:
    """Return d log p/dθ by finite differences of the likelihood, which are good to about 1e-8."""
    h = 1e-5
    values = mf.log_likelihood(model, records, theta + h * np.array([-2, -1, 1, 2]))
    return values @ np.array([1, -8, 8, -1]) / (12 * h)


def sampling_lemma(quick: bool) -> Iterator[Check]:
    count, n = 4000 if quick else 40_000, 30
    for d, k in [(2, 3)] if quick else [(2, 3), (3, 2)]:
        model, chain, strategy = mf.models.random(d, k, 1), joint_chain(d, k), mf.Adaptive(THETA)
        records = mf.simulate(model, THETA, strategy, n, trajectories=count, seed=d)
        f = lemma_scores(chain, THETA, records.vectors, chain.initial.conj()[None])
        case = f"D = {d * d}, k = {k}, n = {n}"
        worst = np.abs(f[:200] - likelihood_scores(model, THETA, records[:200])).max()
        yield Check(f"f is the score of each record; {case}", 0, worst, 1e-6)
        exact = mf.cfi(model, THETA, strategy, n).value
        error = np.std(f**2) / np.sqrt(count)
        claim = f"the mean of f² over {count:,} records is the CFI, to 4 standard errors"
        yield Check(claim, exact, np.mean(f**2), 4 * error / exact)
