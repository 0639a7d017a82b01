"""The moments of a state and its derivative after many steps, by powers of one matrix.

With the output traced out, the *moments* ``r = |Ψ><Ψ|``, ``x = |Ψ'><Ψ|`` and ``y = |Ψ'><Ψ'|`` are
matrices that each step maps linearly, and the QFI is ``4(Tr y − |Tr x|²)``. They are held as one
array ``(3, D, D)``, on the system and on any reference that purifies its first state.
"""

import math

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.linear import dagger
from mpsfilter.numerics.powers import expm1, powers
from mpsfilter.runtime.limits import require_memory


class Moments:
    """The moments after each of some numbers of steps, from the ``first``.

    Tr X is stored in place of X₀₀. A step then keeps the trace exactly, and rounding cannot grow
    with n.

    Args:
        left: ``(2, count, d, d)``: operators P and their derivatives. A step is ``X → Σ P X Q†``.
        right: The same for the Q.
        dt: If given, that map is the rate of change instead, and a step lasts this long.
    """

    def __init__(
        self, left: Array, right: Array, first: Array, steps: Array, dt: float | None = None
    ) -> None:
        self._d = d = left.shape[-1]
        require_memory(
            200.0 * (len(steps) * first[0].size + (8 if dt else 4) * d**4),
            f"the QFI for {len(steps):,} values of n",
        )
        matrix = moment_matrix(left, right, keeps_trace=dt is None)
        if dt is not None:  # only the diagonal blocks set the pace, whatever the units of θ
            matrix = expm1(dt * matrix, dt * np.abs(matrix[: d * d, : d * d]).sum(axis=0).max())
        columns = packed(first, d)
        if (blocks := columns.shape[1]) == 1:
            columns[0] = 1
            columns, exponents = columns.ravel(), steps
        else:  # each block is the start of a problem of its own
            columns, exponents = columns.repeat(len(steps), axis=1), np.tile(steps, blocks)
        final = powers(matrix, columns, exponents, less_one=dt is not None)
        self._final = final.reshape(4, d * d, blocks, len(steps))

    def traces(self) -> tuple[Array, Array]:
        """Return Tr x and Tr y after each number of steps, if there is no reference."""
        return self._final[2, 0, 0], self._final[3, 0, 0].real

    def matrices(self) -> Array:
        """Return r, x and y after each number of steps."""
        return unpacked(np.moveaxis(self._final, -1, 0), self._d)


def packed(moments: Array, d: int) -> Array:
    """Return (r, x†, x, y) as a column for each pair of the reference's levels."""
    X = moments.take((0, 1, 1, 2), 0)
    X[1] = dagger(moments[1])
    X = X.reshape(4, -1, 1) if X.shape[-1] == d else as_columns(X, d)
    X[:, 0] = X[:, :: d + 1].sum(axis=1)
    return X.reshape(4 * d * d, -1)


def unpacked(columns: Array, d: int) -> Array:
    """Undo `packed`, for a stack."""
    blocks = columns.reshape(len(columns), 4, d * d, -1)[:, [0, 2, 3]]
    blocks[:, :, 0] -= blocks[:, :, d + 1 :: d + 1].sum(axis=2)
    return from_columns(blocks, d)


def moment_matrix(left: Array, right: Array, keeps_trace: bool) -> Array:
    """Return the matrix that acts on `packed` moments. Axes of a stack follow the first."""
    d, stack = left.shape[-1], left.shape[1:-3]
    # maps[a, b] is X → Σ P X Q†, with a primes on P and b on Q.
    maps = np.einsum("a...nik,b...njl->ab...ijkl", left, right.conj(), order="C")
    maps = maps.reshape(2, 2, -1, d * d, d * d)
    maps[:, :, :, 0] = maps[:, :, :, :: d + 1].sum(axis=3)
    maps[..., d + 1 :: d + 1] -= maps[..., :1]
    maps[0, 0, :, 0] = 0
    maps[0, 0, :, 0, 0] = keeps_trace
    step = np.zeros((maps.shape[2], 4, d * d, 4, d * d), complex)
    blocks = step.transpose(1, 3, 0, 2, 4)
    blocks[0, 0] = blocks[1, 1] = blocks[2, 2] = blocks[3, 3] = maps[0, 0]
    blocks[1, 0] = blocks[3, 2] = maps[0, 1]
    blocks[2, 0] = blocks[3, 1] = maps[1, 0]
    blocks[3, 0] = maps[1, 1]
    return step.reshape(*stack, 4 * d * d, 4 * d * d)


def centred(moments: Array) -> Array:
    """Normalise Ψ and remove it from Ψ', for a stack too."""
    r, x, y = np.moveaxis(moments, -3, 0)
    norm, c = (X.trace(0, -2, -1)[..., None, None] for X in (r, x))
    c = c / norm.real
    rest = [r, x - c * r, y - c * dagger(x) - c.conj() * x + abs(c) ** 2 * r]
    return np.stack(rest, axis=-3) / norm.real[..., None]


def as_columns(X: Array, d: int) -> Array:
    """Turn matrices on system ⊗ reference into new ones with a flat d×d block in each column."""
    stack, rank = X.shape[:-2], X.shape[-1] // d
    return X.reshape(*stack, d, rank, d, rank).swapaxes(-3, -2).copy().reshape(*stack, d * d, -1)


def from_columns(columns: Array, d: int) -> Array:
    """Undo `as_columns`."""
    stack, rank = columns.shape[:-2], math.isqrt(columns.shape[-1])
    blocks = columns.reshape(*stack, d, d, rank, rank).swapaxes(-3, -2)
    return blocks.reshape(*stack, d * rank, d * rank)
