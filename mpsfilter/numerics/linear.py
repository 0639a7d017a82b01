"""Small operations on stacks of vectors and matrices."""

from functools import cache

import numpy as np

from mpsfilter._inputs import frozen
from mpsfilter._types import Array


def largest(array: Array) -> float:
    """Return the largest absolute entry."""
    sizes = np.abs(array).ravel()
    return float(sizes[sizes.argmax()]) if len(sizes) else 0.0  # max() takes longer to start


def dagger(operators: Array) -> Array:
    """Return the adjoint of each operator in a stack."""
    return operators.conj().swapaxes(-1, -2)


def traceless(operators: Array) -> Array:
    """Return each operator in a stack, less the multiple of the identity that it holds."""
    d = operators.shape[-1]
    return operators - np.multiply.outer(operators.trace(axis1=-2, axis2=-1) / d, np.eye(d))


def outer(kets: Array, bras: Array) -> Array:
    """Return ``|ket⟩⟨bra|``, for stacks too."""
    return kets[..., :, None] * bras[..., None, :].conj()


@cache
def generic(*shape: int) -> Array:
    """Return a complex array with entries of order 1 and no structure, the same on every call."""
    real, imaginary = np.random.default_rng(0).standard_normal((2, *shape))
    return frozen(real + 1j * imaginary)


def expectations(matrices: Array, bases: Array) -> Array:
    """Return ``Re ⟨e|matrix|e⟩`` for each column e of each basis."""
    return (bases.conj() * (matrices @ bases)).sum(axis=-2).real


def polar(M: Array) -> Array:
    """Return the isometry nearest to M."""
    left, _, right = np.linalg.svd(M, full_matrices=False)
    return left @ right


def rephased(U: Array) -> Array:
    """Make the largest entry of each column positive."""
    peaks = np.take_along_axis(U, np.abs(U).round(12).argmax(axis=-2, keepdims=True), -2)
    return U * (np.abs(peaks) / peaks)


def reduced(states: Array, d: int) -> Array:
    """Return the state of the first factor, of dimension d, for each density matrix."""
    rest = states.shape[-1] // d
    return states.reshape(*states.shape[:-2], d, rest, d, rest).trace(axis1=-3, axis2=-1)
