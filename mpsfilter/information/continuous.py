"""The QFI of a Lindblad model at a finite time, with no error from a time step."""

import math
from collections.abc import Iterator

import numpy as np

from mpsfilter._types import Array
from mpsfilter.information.continuous_flow import Equation, as_columns, centred, from_columns
from mpsfilter.information.continuous_krylov import by_krylov
from mpsfilter.information.finite import moment_matrix
from mpsfilter.information.tangent import MAX_WORK, Unsettled, first_moments, reduced_qfi
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.limits import require_memory

#: Up to this dimension, the matrix of the equations is exponentiated whole.
DENSE_DIMENSION = 6


def total_at(equation: Equation, start: Array, dt: float, steps: Array) -> Array:
    """Return ``4(Tr y − |Tr x|²)`` at the times ``steps · dt``, from a state or a `first_pair`.

    For a mixed start this is the QFI of its purification.
    """
    distinct, order = np.unique(steps, return_inverse=True)
    values = [4 * y.trace().real for _, _, y in moments(equation, start, dt, distinct)]
    return np.maximum(values, 0.0)[order].reshape(steps.shape)


def traced_at(equation: Equation, start: Array, dt: float, steps: Array, traced: int) -> Array:
    """Return the QFI from a `first_pair`, with its purification traced out.

    ``traced`` is the dimension of that, times the system's if it is traced out too.
    """
    noise = 1e-15 if len(equation.A) <= DENSE_DIMENSION else 1e-11
    distinct, order = np.unique(steps, return_inverse=True)
    values = []
    for each in with_reference(equation, start, dt, distinct):
        psi, dpsi = (part.reshape(-1, traced) for part in _amplitudes(each))
        values.append(reduced_qfi(psi, dpsi, negligible=math.sqrt(100 * noise)))
    return np.array(values)[order].reshape(steps.shape)


def with_reference(equation: Equation, start: Array, dt: float, steps: Array) -> Iterator[Array]:
    """Yield the `moments` on system ⊗ the purification of a `first_pair`."""
    require_memory(400.0 * start[0].size ** 2, f"the QFI from a state of rank {start.shape[2]}")
    return moments(equation, start.reshape(2, -1, 1), dt, steps)


def moments(equation: Equation, start: Array, dt: float, steps: Array) -> Iterator[Array]:
    """Yield r, x and y at each of the increasing times ``steps · dt``, with ``Tr x = 0``."""
    if not len(steps):
        return
    d, done = len(equation.A), 0
    first = first_moments(start)
    if d > DENSE_DIMENSION:
        dense_work = (4.0 * d * d) ** 3 * (20 + int(steps[-1]).bit_length())
        try:
            for each in by_krylov(equation, first, steps * dt, min(dense_work, MAX_WORK)):
                yield each
                done += 1
        except Unsettled:
            if dense_work > MAX_WORK:
                raise
    if done < len(steps):
        yield from map(centred, _dense(equation, first, dt, steps[done:]))


def _amplitudes(moments: Array) -> tuple[Array, Array]:
    """Return some Ψ and Ψ' that have these moments, with the output on the first axis."""
    r, x, y = moments
    scale = math.sqrt(abs(y.trace())) or 1.0
    weights, U = np.linalg.eigh(np.block([[r, dagger(x) / scale], [x / scale, y / scale**2]]))
    rows = (U * np.sqrt(weights.clip(0))).T
    return rows[:, : len(r)], scale * rows[:, len(r) :]


def _dense(equation: Equation, first: Array, dt: float, steps: Array) -> Array:
    equation = equation.drifting(equation.drift(first[0]))
    found = _by_powers(equation, first, dt, steps)
    _, x, y = found[-1].trace(axis1=1, axis2=2)
    if abs(x) ** 2 > 0.9 * y.real > 0:
        # Terms in t² would cancel. Go again, without the mean drift that is now known.
        found = _by_powers(equation.drifting(x / (steps[-1] * dt)), first, dt, steps)
    return found


def _by_powers(equation: Equation, first: Array, dt: float, steps: Array) -> Array:
    """Return the moments, ``(len(steps), 3, D, D)``, by repeated squaring of one exact step."""
    d = len(equation.A)
    require_memory(
        200.0 * (len(steps) * first[0].size + 8 * d**4), f"the QFI for {len(steps):,} values of n"
    )
    change = _expm1(dt * _matrix(equation))
    r, x, y = first
    initial = np.array([as_columns(X, d) for X in (r, dagger(x), x, y)])
    initial[:, 0] = initial[:, :: d + 1].sum(axis=1)
    columns = np.tile(np.concatenate(initial), (len(steps), 1, 1))
    for bit in range(int(steps[-1]).bit_length()):
        if bit:
            change = 2 * change + change @ change
        wanted = (steps >> bit & 1).astype(bool)
        columns[wanted] += change @ columns[wanted]
    blocks = columns.reshape(len(steps), 4, d * d, -1)[:, [0, 2, 3]]
    blocks[:, :, 0] -= blocks[:, :, d + 1 :: d + 1].sum(axis=2)
    return from_columns(blocks, d)


def _matrix(equation: Equation) -> Array:
    """Return the matrix of the equations for (r, x†, x, y), each with its trace in place of X₀₀."""
    A, L, dA, dL = equation
    d, one = len(A), np.eye(len(A))
    # maps[a, b] is X → Σ P X Q† over pairs of operators, with a primes on P and b on Q.
    before = np.array([[A, one, *L], [dA, 0 * one, *dL]]).reshape(2, -1, d * d)
    after = before[:, [1, 0, *range(2, len(L) + 2)]].conj()
    maps = (before.swapaxes(1, 2)[:, None] @ after).reshape(2, 2, d, d, d, d)
    return moment_matrix(maps.swapaxes(3, 4).reshape(2, 2, d * d, d * d), trace_factor=0)


def _expm1(matrix: Array) -> Array:
    """Return exp(matrix) − 1. Leaving the 1 out keeps the digits of a short step."""
    size = len(matrix) // 4  # only the diagonal blocks set the pace, whatever the units of θ
    halvings = max(0, math.frexp(32 * np.abs(matrix[:size, :size]).sum(axis=0).max())[1])
    small = matrix / 2.0**halvings
    change = small / 10
    for order in range(9, 0, -1):
        change = (small + small @ change) / order
    for _ in range(halvings):
        change = 2 * change + change @ change
    return change
