"""The QFI of system and output after n steps, by powers of one matrix.

With the output traced out, ``r = |Ψ><Ψ|``, ``x = |Ψ'><Ψ|`` and ``y = |Ψ'><Ψ'|`` are d×d matrices
that each step maps linearly, and the QFI is ``4(Tr y − |Tr x|²)``.
"""

import math
import operator
from functools import reduce

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.information.tangent import MAX_WORK, Unsettled, first_moments, first_pair, stepped
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.limits import require_memory


def total_qfi(K: Array, dK: Array, start: Array, steps: Array) -> Array:
    """Return ``4(Tr y − |Tr x|²)`` after each of ``steps``, from a state or a `first_pair`.

    For a mixed start this is the QFI of its purification. The chain need not be ergodic.
    """
    steps = np.asarray(steps)
    flat, d, moments = steps.ravel(), K.shape[-1], first_moments(start)
    last = max(flat.tolist(), default=0)
    if last == 0:
        return np.full(steps.shape, 4 * moments[2].trace().real)
    dK = remove_drift(K, dK, moments[0])
    if d > 4:
        work = (4.0 * d * d) ** 2 * (4 * d * d + len(flat)) * last.bit_length()
        try:
            return _by_steps(K, dK, start, flat, work).reshape(steps.shape)
        except Unsettled:
            if work > MAX_WORK:
                raise
    if last > 1024:
        K, dK, start = _sealed(K, dK, start)
        moments = first_moments(start)
    x, y = _by_powers(K, dK, moments, flat)
    drift = abs(x) ** 2
    if np.count_nonzero(flat[drift > 0.9999 * y]):
        # Terms in n² have cancelled. Go again, without the mean drift that is now known.
        x, y = _by_powers(K, dK - x[flat.argmax()] / last * K, moments, flat)
        drift = abs(x) ** 2
    return 4 * np.maximum(y - drift, 0).reshape(steps.shape)


def _by_steps(K: Array, dK: Array, start: Array, steps: Array, other_work: float) -> Array:
    """Return the QFI with no d²×d² matrix. The purification is counted as earlier output."""
    first = first_pair(start).transpose(2, 0, 1)[..., None]
    distinct, order = np.unique(steps, return_inverse=True)
    pairs = stepped(K, dK, first, distinct, other_work)
    return np.array([4 * np.linalg.norm(pair[:, 1]) ** 2 for pair in pairs])[order]


def _by_powers(K: Array, dK: Array, moments: Array, steps: Array) -> tuple[Array, Array]:
    """Return Tr x and Tr y after each of ``steps``, from the first r, x and y."""
    k, d, _ = K.shape
    size = d * d
    require_memory(
        200.0 * size * (len(steps) + 4 * size), f"the QFI for {len(steps):,} values of n"
    )
    # maps[a, b] is X → Σ K⁽ᵃ⁾ X K⁽ᵇ⁾†, where K⁽⁰⁾ = K and K⁽¹⁾ = K'.
    both = np.concatenate([K.reshape(k, size), dK.reshape(k, size)], axis=1)
    maps = (both.T.dot(both.conj())).reshape(2, d, d, 2, d, d).transpose(0, 3, 1, 4, 2, 5)
    maps = maps.reshape(2, 2, size, size)
    first = moments.take((0, 1, 1, 2), 0)
    first[1] = dagger(moments[1])
    first[:, 0, 0] = first.trace(0, 1, 2)
    first[0, 0, 0] = 1
    final = powers(moment_matrix(maps, trace_factor=1), first.ravel(), steps)
    return final[2 * size], final[3 * size].real


def moment_matrix(maps: Array, trace_factor: int) -> Array:
    """Return the matrix that acts on (r, x†, x, y), from the maps with a prime on either side.

    It stores Tr X in place of X₀₀. Then ``maps[0, 0]`` multiplies the trace by exactly
    ``trace_factor``, and rounding cannot grow with n. The argument is overwritten.
    """
    size = maps.shape[-1]
    d = math.isqrt(size)
    maps[:, :, 0] = maps[:, :, :: d + 1].sum(axis=2)
    maps[..., d + 1 :: d + 1] -= maps[..., :1]
    maps[0, 0, 0] = 0
    maps[0, 0, 0, 0] = trace_factor
    step = np.zeros((4, size, 4, size), complex)
    step[0, :, 0] = step[1, :, 1] = step[2, :, 2] = step[3, :, 3] = maps[0, 0]
    step[1, :, 0] = step[3, :, 2] = maps[0, 1]
    step[2, :, 0] = step[3, :, 1] = maps[1, 0]
    step[3, :, 0] = maps[1, 1]
    return step.reshape(4 * size, 4 * size)


def powers(matrix: Array, vector: Array, exponents: Array) -> Array:
    """Return ``matrixⁿ vector`` as a column for each n, by repeated squaring."""
    columns = vector[:, None].repeat(len(exponents), axis=1)
    numbers = exponents.tolist()
    some, every = reduce(operator.or_, numbers), reduce(operator.and_, numbers)
    for bit in range(some.bit_length()):
        if bit:
            matrix = matrix.dot(matrix)
        if every >> bit & 1:
            columns = matrix.dot(columns)
        elif some >> bit & 1:
            np.copyto(columns, matrix.dot(columns), where=exponents >> bit & 1 > 0)
    return columns


def _sealed(K: Array, dK: Array, start: Array) -> tuple[Array, Array, Array]:
    """Change basis so that the states which the chain never reaches have exactly zero weight.

    Such states may have another drift, and then the least leak into them would grow as n³.
    """
    d, pair = K.shape[-1], first_pair(start)
    reached = pair[0]
    if reached.shape[1] == d:
        return K, dK, start
    reached = reached / np.linalg.norm(reached, axis=0)
    while True:
        U, s, _ = np.linalg.svd(np.concatenate([reached, *(K @ reached)], axis=1))
        rank = int((s > 1e-13).sum())
        if rank == d:
            return K, dK, start
        if rank == reached.shape[1]:
            break
        reached = U[:, :rank]
    K, dK, pair = dagger(U) @ K @ U, dagger(U) @ dK @ U, dagger(U) @ pair
    K[:, rank:, :rank] = pair[0, rank:] = 0
    return K, dK, pair
