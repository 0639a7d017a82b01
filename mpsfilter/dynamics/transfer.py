"""The transfer map ``T(X) = Σ K X K†`` of a chain, and the drift of its phase."""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.linear import dagger


def transfer(K: Array, X: Array) -> Array:
    """Return ``T(X) = Σ K X K†``."""
    return (K @ X @ dagger(K)).sum(axis=0)


def transfer_matrix(K: Array) -> Array:
    """Return the d²×d² matrix of T, which acts on ``X.ravel()``. K may be a stack of chains."""
    *stack, k, d, _ = K.shape
    flat = K.reshape(*stack, k, d * d)
    products = (flat.swapaxes(-1, -2) @ flat.conj()).reshape(*stack, d, d, d, d)
    return products.swapaxes(-3, -2).reshape(*stack, d * d, d * d)


def overlap(A: Array, B: Array) -> Array:
    """Return ``Σ A†B``. For K and K' this is G; a stack ``(p, k, d, d)`` gives one for each."""
    return (dagger(A) @ B).sum(axis=-3)


def remove_drift(K: Array, dK: Array, rho: Array) -> Array:
    """Return ``K' − gK``, where ``g = Tr ρ Σ K†K'``.

    The drift g only turns the phase of the whole state. ``dK`` may be a stack ``(p, k, d, d)``.
    """
    g = dK.reshape(*dK.shape[:-3], -1) @ (K @ rho).conj().ravel()
    return dK - np.multiply.outer(g, K)


def with_derivative(K: Array, dK: Array) -> Array:
    """Return ``[[K, 0], [K', K]]``, which steps a state stacked on its derivative."""
    return np.concatenate([np.concatenate(row, -1) for row in ([K, 0 * K], [dK, K])], -2)
