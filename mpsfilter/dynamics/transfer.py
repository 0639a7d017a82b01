"""The transfer map ``T(X) = Σ K X K†`` of a chain, and the drift of its phase."""

from typing import Any

import numpy as np

from mpsfilter._inputs import Array, as_reals
from mpsfilter.dynamics.arguments import dagger


def transfer(K: Array, X: Array) -> Array:
    """Return ``T(X) = Σ K X K†``."""
    return (K @ X @ dagger(K)).sum(axis=0)


def transfer_matrix(K: Array) -> Array:
    """Return the d²×d² matrix of T, which acts on ``X.ravel()``."""
    k, d, _ = K.shape
    flat = K.reshape(k, d * d)
    return (flat.T @ flat.conj()).reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, d * d)


def overlap(A: Array, B: Array) -> Array:
    """Return ``Σ A†B``. For K and K' this is G; a stack ``(p, k, d, d)`` gives one for each."""
    return (dagger(A) @ B).sum(axis=-3)


def remove_drift(K: Array, dK: Array, rho: Array) -> Array:
    """Return ``K' − gK``, where ``g = Tr ρ Σ K†K'``.

    The drift g only turns the phase of the whole state. ``dK`` may be a stack ``(p, k, d, d)``.
    """
    g = dK.reshape(*dK.shape[:-3], -1) @ (K @ rho).conj().ravel()
    return dK - np.multiply.outer(g, K)


def as_single_parameter(theta: Any, name: str = "theta") -> float:
    """Return θ for a function that handles one parameter only."""
    value = as_reals(theta, name)
    if value.ndim:
        raise ValueError(
            f"{name} must be a single number, got an array of shape {value.shape}. For a sweep, "
            "loop over the values. For a model with several parameters use "
            "qfi_matrix, or model.along(theta, direction) at 0"
        )
    return float(value)
