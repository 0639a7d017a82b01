"""States as real vectors, and the maps between them as real matrices.

A Hermitian matrix X is held as ``Re X + Im X``, which keeps inner products, and a ket as its real
and imaginary parts in turn. A *jet* has a first axis for the value and its derivatives.
"""

import math

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.linear import dagger, outer


def coordinates(matrices: Array) -> Array:
    """Return each Hermitian matrix as a real vector."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def hermitian(vectors: Array) -> Array:
    """Undo `coordinates`."""
    n = math.isqrt(vectors.shape[-1])
    square = vectors.reshape(*vectors.shape[:-1], n, n)
    return ((1 + 1j) * square + (1 - 1j) * square.swapaxes(-1, -2)) / 2


def as_vector(state: Array, pure: bool) -> Array:
    """Return the real vector of a ket or a density matrix, in the form that is wanted."""
    if pure:
        return np.ascontiguousarray(state, complex).view(float)
    return coordinates(outer(state, state) if state.ndim == 1 else state)


def as_matrices(jets: Array, pure: bool) -> Array:
    """Return the density matrices of states ``(..., jets, D)``, with their derivatives."""
    if not pure:
        return hermitian(jets)
    kets = np.ascontiguousarray(jets).view(complex)
    half = outer(kets, kets[..., :1, :])
    half[..., 1:, :, :] += outer(kets[..., :1, :], kets[..., 1:, :])
    return half


def qfi_of(jets: Array) -> Array:
    """Return the QFI matrix of each jet of density matrices, ``(..., 1 + p, n, n)``."""
    weights, U = np.linalg.eigh(jets[..., :1, :, :])
    sums, slopes = weights[..., None] + weights[..., None, :], dagger(U) @ jets[..., 1:, :, :] @ U
    halves = slopes / np.where(sums > 1e-13, sums, np.inf)  # of the logarithmic derivatives
    return 2 * np.einsum("...aij,...bji->...ab", halves, slopes).real


def on_kets(operators: Array) -> Array:
    """Return the real matrices of operators."""
    *stack, n, _ = operators.shape
    rows = operators.conj()[..., None, :] * np.array([[1], [1j]])
    return np.ascontiguousarray(rows).view(float).reshape(*stack, 2 * n, 2 * n)


def on_matrices(entries: Array) -> Array:
    """Return the real matrix of the map ``X_ad ← Σ entries[..., a, d, b, c] X_bc``."""
    size = entries.shape[-1] ** 2
    return (entries.real + entries.imag.swapaxes(-1, -2)).reshape(*entries.shape[:-4], size, size)


def sandwiches(lefts: Array, rights: Array) -> Array:
    """Return the real matrix of ``X → Σ left X right† + h.c.``, for each stack of lefts."""
    *stack, terms, n, _ = lefts.shape
    flat = rights.reshape(*rights.shape[:-2], n * n).conj()
    half = lefts.reshape(*stack, terms, n * n).swapaxes(-1, -2) @ flat
    entries = (half + half.conj().swapaxes(-1, -2)).reshape(*stack, n, n, n, n)
    return on_matrices(entries.swapaxes(-3, -2))
