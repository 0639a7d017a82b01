"""The QFI of a Lindblad model at a finite time, with no error from a time step."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mpsfilter._types import Array
from mpsfilter.information.continuous_flow import Equation
from mpsfilter.information.continuous_krylov import by_krylov
from mpsfilter.information.moments import Moments, centred
from mpsfilter.information.reach import closed, within_reach
from mpsfilter.information.tangent import MAX_WORK, Unsettled, first_moments, reduced_qfi
from mpsfilter.numerics.linear import dagger, largest
from mpsfilter.runtime.limits import require_memory

#: Up to this dimension, the matrix of the equations is exponentiated whole.
DENSE_DIMENSION = 6

#: What takes the first moments to the centred ones after each of some increasing numbers of steps.
Evolution = Callable[[Array, Array], Iterable[Array]]


def total_at(evolve: Evolution, start: Array, steps: Array) -> Array:
    """Return ``4(Tr y − |Tr x|²)`` after each of ``steps``, from a state or a `first_pair`.

    For a mixed start this is the QFI of its purification.
    """
    distinct, order = np.unique(steps, return_inverse=True)
    found = evolve(first_moments(start), distinct) if steps.size else ()
    return np.maximum([4 * each[2].trace().real for each in found], 0.0)[order].reshape(steps.shape)


def traced_at(evolve: Evolution, start: Array, steps: Array, traced: int, noise: float) -> Array:
    """Return the QFI from a `first_pair`, with its purification traced out.

    ``traced`` is the dimension of that, times the system's if it is traced out too. Probabilities
    that are not well above the ``noise`` count as zero.
    """
    distinct, order = np.unique(steps, return_inverse=True)
    values = []
    for each in with_reference(evolve, start, distinct) if steps.size else ():
        psi, dpsi = (part.reshape(-1, traced) for part in amplitudes(each))
        values.append(reduced_qfi(psi, dpsi, negligible=math.sqrt(100 * noise)))
    return np.array(values)[order].reshape(steps.shape)


def with_reference(evolve: Evolution, start: Array, steps: Array) -> Iterator[Array]:
    """Yield the moments on system ⊗ the purification of a `first_pair`."""
    require_memory(400.0 * start[0].size ** 2, f"the QFI from a state of rank {start.shape[2]}")
    return iter(evolve(first_moments(start.reshape(2, -1, 1)), steps))


def moments(equation: Equation, dt: float, first: Array, steps: Array) -> Iterator[Array]:
    """Yield r, x and y at each of the increasing times ``steps · dt``, with ``Tr x = 0``."""
    d, done = len(equation.A), 0
    if d > DENSE_DIMENSION:
        dense_work = (4.0 * d * d) ** 3 * (20 + int(steps[-1]).bit_length())
        try:
            for each in by_krylov(equation, first, steps * dt, min(dense_work, MAX_WORK)):
                yield each
                done += 1
        except Unsettled:
            if dense_work > MAX_WORK:
                raise

    def sealed(U: Array, rank: int, first: Array) -> Array:
        A, L, dA, dL = (dagger(U) @ x @ U for x in equation)
        return _dense(Equation(closed(A, rank), closed(L, rank), dA, dL), first, dt, steps[done:])

    if done < len(steps) and steps[-1] * dt * largest(equation.A) > 1024:
        yield from centred(within_reach([equation.A, equation.L], first, sealed))
    elif done < len(steps):
        yield from centred(_dense(equation, first, dt, steps[done:]))


def amplitudes(moments: Array) -> tuple[Array, Array]:
    """Return some Ψ and Ψ' that have these moments, with the output on the first axis."""
    r, x, y = moments
    scale = math.sqrt(abs(y.trace())) or 1.0
    weights, U = np.linalg.eigh(np.block([[r, dagger(x) / scale], [x / scale, y / scale**2]]))
    rows = (U * np.sqrt(weights.clip(0))).T
    return rows[:, : len(r)], scale * rows[:, len(r) :]


def _dense(equation: Equation, first: Array, dt: float, steps: Array) -> Array:
    equation = equation.drifting(equation.drift(first[0]))
    found = Moments(*equation.sides(), first, steps, dt).matrices()
    _, x, y = found[-1].trace(axis1=1, axis2=2)
    if abs(x) ** 2 > 0.9 * y.real > 0:
        # Terms in t² would cancel. Go again, without the mean drift that is now known.
        equation = equation.drifting(x / (steps[-1] * dt))
        found = Moments(*equation.sides(), first, steps, dt).matrices()
    return found
