"""Brute force on full state vectors, as an independent check on short chains."""

import numpy as np


def random_tangent(d, k, seed):
    """Return generic complex Kraus operators and a derivative that preserves the trace."""
    rng = np.random.default_rng(seed)
    real, imaginary = rng.standard_normal((2, 2, k * d, k * d))
    first, second = real + 1j * imaginary
    isometry = np.linalg.qr(first)[0][:, :d]
    change = (second - second.conj().T) @ isometry / np.sqrt(4 * k * d)
    return isometry.reshape(k, d, d), change.reshape(k, d, d)


def random_unitary(d, seed):
    return random_tangent(d, 1, seed)[0][0]


def random_state(d, seed, rank=None):
    """Return a ket, or a density matrix if a rank is given."""
    real, imaginary = np.random.default_rng(seed).standard_normal((2, d, rank or 1))
    root = real + 1j * imaginary
    root /= np.linalg.norm(root)
    return root @ root.conj().T if rank else root[:, 0]


def chain_state(K, dK, initial, n):
    """Return Ψ and Ψ', of shape ``(kⁿ, d)``: unit 1 is the slowest index, the system the last."""
    psi = np.array(initial, complex)[None]
    dpsi = np.zeros_like(psi)

    def step(operators, state):
        return np.einsum("iab,mb->mia", operators, state).reshape(-1, state.shape[1])

    for _ in range(n):
        psi, dpsi = step(K, psi), step(K, dpsi) + step(dK, psi)
    return psi, dpsi


def pure_qfi(psi, dpsi):
    return 4 * (np.vdot(dpsi, dpsi).real - abs(np.vdot(psi, dpsi)) ** 2)


def mixed_qfi(rho, drho):
    """Return ``2 Σ |ρ'_ab|² / (λ_a + λ_b)``."""
    weights, U = np.linalg.eigh(rho)
    sums = np.add.outer(weights, weights)
    kept = sums > 1e-13
    return 2 * (np.abs(U.conj().T @ drho @ U)[kept] ** 2 / sums[kept]).sum()


def chain_qfi(K, dK, initial, n, output_only=False):
    """Return the QFI of system and output, or of the output, from a ket or a density matrix."""
    if initial.ndim == 1 and not output_only:
        return pure_qfi(*chain_state(K, dK, initial, n))
    weights, U = np.linalg.eigh(initial if initial.ndim == 2 else np.outer(initial, initial.conj()))
    rho = half = 0
    for weight, ket in zip(weights, U.T, strict=True):
        psi, dpsi = chain_state(K, dK, ket, n)
        if not output_only:
            psi, dpsi = psi.reshape(-1, 1), dpsi.reshape(-1, 1)
        rho = rho + weight * psi @ psi.conj().T
        half = half + weight * dpsi @ psi.conj().T
    return mixed_qfi(rho, half + half.conj().T)


def superoperator(K):
    return sum(np.kron(operator, operator.conj()) for operator in K)


def stationary(K):
    """Return the eigenvector of the transfer map whose eigenvalue is nearest 1."""
    values, vectors = np.linalg.eig(superoperator(K))
    rho = vectors[:, np.abs(values - 1).argmin()].reshape(K.shape[1:])
    return rho / rho.trace()
