"""The QFI that a chain emits per step, or per unit time, once it is stationary."""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.transfer import overlap, remove_drift
from mpsfilter.information.continuous_flow import Equation
from mpsfilter.numerics.linear import dagger


def horizontal(
    K: Array, dK: Array, generator: Generator | None = None
) -> tuple[Array, Array, Array]:
    """Split K' into a change of phase, a change of the system's basis, and the rest.

    Only the rest, ``h = K' − gK + QK − KQ``, shows in the output at long times. The gauge operator
    Q solves ``(Id − T*)Q = G − g``, which makes ``Σ K†h = 0``, and is fixed by ``Tr ρQ = 0``.

    Returns:
        ρ, Q and h. If ``dK`` is a stack ``(p, k, d, d)``, so are Q and h.
    """
    generator = generator or Generator.of_chain(K)
    dK = remove_drift(K, dK, generator.stationary)
    return generator.stationary, *generator.horizontal(overlap(K, dK), dK)


def chain_rates(K: Array, dK: Array, generator: Generator | None = None) -> Array:
    """Return ``4 Σ Tr h_b ρ h_a†`` per step, a ``(p, p)`` Hermitian matrix."""
    rho, _, h = horizontal(K, dK, generator)
    return _gram(rho, h)


def lindblad_rates(equation: Equation, generator: Generator | None = None) -> Array:
    """Return the limit of `chain_rates` / dt, as dt → 0.

    With ``K_0 = 1 + A dt`` and ``K_j = L_j √dt``, G / dt tends to ``A' + Σ L†L'``, and only the
    jumps contribute to the rate.
    """
    A, L, dA, dL = equation
    generator = generator or Generator(0.5j * (A - dagger(A)), L)
    return _gram(generator.stationary, generator.horizontal(dA + overlap(L, dL), dL)[1])


def _gram(rho: Array, h: Array) -> Array:
    """Return ``4 Σ Tr h_b ρ h_a†``, as inner products, so that no rate is negative."""
    weights, U = np.linalg.eigh(rho)
    vectors = h @ (U * np.sqrt(weights.clip(0)))
    vectors = vectors.reshape(len(h) if h.ndim == 4 else 1, -1)
    return 4 * vectors.conj() @ vectors.T
