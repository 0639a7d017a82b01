"""Channels that nobody observes, and detectors that miss."""

import numpy as np

from mpsfilter._types import Array


def as_branches(observed: Array, unobserved: Array) -> Array:
    """Extend branches ``(..., m, k, d, d)`` by one for each operator of ``(..., count, d, d)``.

    In these the unit arrives in |0⟩.
    """
    more = np.zeros((*unobserved.shape[:-2], *observed.shape[-3:]), dtype=complex)
    more[..., 0, :, :] = unobserved
    return np.concatenate([observed, more], axis=-4)


def loss_channel(eta: Array, k: int, every: bool = False) -> Array:
    """Return E_0 = diag(1, √η_1, …) and those E_j = √(1 − η_j) |0⟩⟨j| that are not zero.

    With ``every`` the zeros stay, so that the shape does not depend on η.
    """
    operators = _arranged(np.sqrt(eta), np.sqrt(1 - eta), k)
    operators[0, 0, 0] = 1
    return operators if every else operators[operators.any(axis=(1, 2))]


def loss_slope(eta: Array, slope: Array) -> Array:
    """Return the derivative of every E_j, from η' ``(..., k - 1)``, which is 0 at η = 0 and 1."""
    kept, lost = (
        np.divide(slope, 2 * np.sqrt(p), out=np.zeros_like(slope), where=p > 0)
        for p in (eta, 1 - eta)
    )
    return _arranged(kept, -lost, len(eta) + 1)


def _arranged(kept: Array, lost: Array, k: int) -> Array:
    levels = np.arange(1, k)
    operators = np.zeros((*kept.shape[:-1], k, k, k), dtype=complex)
    operators[..., 0, levels, levels] = kept
    operators[..., levels, 0, levels] = lost
    return operators


def with_loss(branches: Array, channel: Array, emitting: int) -> Array:
    """Return branches ``(..., m, k, d, d)`` followed by a `loss_channel`, as more branches.

    Only the first ``emitting`` of them can leave the unit in a level other than 0.
    """
    kept, *lost = channel
    parts = [(kept, branches), *((E, branches[..., :emitting, :, :, :]) for E in lost)]
    return np.concatenate([np.einsum("ij,...jab->...iab", E, K) for E, K in parts], axis=-4)
