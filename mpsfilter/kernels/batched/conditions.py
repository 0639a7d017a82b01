"""Bases that satisfy the Zhou–Zou–Jiang conditions ⟨e|ρ|e⟩ = 1/k and ⟨e|M|e⟩ = 0."""

import math
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.batched.step import IMPOSSIBLE, norm2
from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.simd.lanes import abs2, anywhere, conj, fused, real, sqrt, where

#: A squared length below which a direction is rounding noise. Derivatives are scaled to order 1.
_NOISE = 1e-20


@inlined
def _phase(z: Any, floor: float) -> Any:
    """``z / |z|``, or 1 where ``|z|²`` is no more than ``floor``."""
    size = abs2(z)
    return where(size > floor, z * (1.0 / sqrt(size)), 1 + 0j)


@inlined
def unbiased_basis(b: Array, basis: Array) -> None:
    """Solve the conditions for ρ = |0⟩⟨0| and M = |b⟩⟨0| − |0⟩⟨b|. ``b`` is overwritten.

    The rows of ``basis`` become vectors e with ⟨0|e⟩ = 1/√k and ⟨e|b⟩ real. They are a frame
    whose first two members are |0⟩ and the direction of b beside it, mixed by a real reflection
    whose first row is uniform. Where b vanishes, its direction is taken to be |1⟩.
    """
    k = len(b)
    root = 1 / math.sqrt(k)
    for e in range(k):
        basis[e, 0] = root
    if k == 2:  # what the general case comes to
        basis[0, 1] = root * _phase(b[1], _NOISE)
        basis[1, 1] = -basis[0, 1]
    if k <= 2:
        return

    # The frame is α (w w† / (1 + |n₁|) − 1), with n the direction of b and w = n + α |1⟩.
    size = norm2(b[1:])
    for i in range(1, k):
        b[i] = where(size > _NOISE, b[i] * (1.0 / sqrt(size)), 1.0 * (i == 1))
    alpha = _phase(b[1], 1e-200)
    weight = 1.0 / (1.0 + sqrt(abs2(b[1])))
    b[1] = b[1] + alpha
    for e in range(k):
        overlap = 0j
        for i in range(1, k):
            basis[e, i] = root if e == 0 else (i == e) - root * root / (1 - root)
            overlap += conj(b[i]) * basis[e, i]
        for i in range(1, k):
            basis[e, i] = alpha * (b[i] * overlap * weight - basis[e, i])


@inlined
def rotate(matrix: Array, p: int, q: int, c: Any, s: Any) -> None:
    """Replace rows p and q by ``c p + s q`` and ``c q − s̄ p``."""
    for i in range(len(matrix)):
        x, y = +matrix[p, i], +matrix[q, i]
        matrix[p, i] = fused(s, y, c * x)
        matrix[q, i] = fused(-conj(s), x, c * y)


@inlined
def balance(pair: Array, basis: Array) -> None:
    """Solve the conditions for any ``pair = (ρ, iM)`` of Hermitian matrices. It is overwritten.

    The rows of ``basis`` become the vectors. Each plane rotation mixes two vectors on which a
    traceless matrix has opposite signs, so that it vanishes on the first: a pass for ρ − 1/k,
    then a pass for iM. The rotation's phase keeps ρ's off-diagonal element from contributing,
    so the second pass does not undo the first.
    """
    k = len(basis)
    for matrix in range(2):
        mean = 0.0
        for p in range(k):
            mean += real(pair[matrix, p, p]) * (1 / k)
        for p in range(k):
            pair[matrix, p, p] = pair[matrix, p, p] - mean
            for q in range(k):
                basis[p, q] = 1.0 * (p == q)

    for target in range(2):
        for p in range(k - 1):
            for q in range(p + 1, k):
                a, b = real(pair[target, p, p]), real(pair[target, q, q])
                opposite = where(a * a > IMPOSSIBLE, a * b, 0.0) < 0.0
                if not anywhere(opposite):
                    continue
                phase = 1j * conj(_phase(pair[0, p, q], IMPOSSIBLE))
                g = real(phase * pair[target, p, q])
                # The rotation's tangent t is the smaller root of a + 2 g t + b t² = 0. They tie
                # where g = 0, as in all the first pass, and rounding must not choose between them.
                gap = sqrt(g * g - a * b)
                t = where(opposite, -a / (g + where(g < -1e-3 * gap, -gap, gap)), 0.0)
                c = 1.0 / sqrt(1.0 + t * t)
                s = c * t * phase
                rotate(basis, p, q, c, s)
                for matrix in range(2):
                    rotate(pair[matrix], p, q, c, conj(s))
                    rotate(pair[matrix].T, p, q, c, s)
                pair[target, p, p] = where(opposite, 0j, pair[target, p, p])


@kernel
def _balance_all(pairs: Array, bases: Array) -> None:
    """Run `balance` on a stack of ordinary matrices."""
    for row in range(len(pairs)):
        balance(pairs[row], bases[row])


def balanced_basis(rho: Array, m: Array) -> Array:
    """Return a basis with ⟨e|ρ|e⟩ = Tr ρ / k and ⟨e|M|e⟩ = Tr M / k, or a stack of them.

    ρ is Hermitian and M anti-Hermitian. For a traceless M these are the conditions of Zhou, Zou
    and Jiang, under which a measurement loses no Fisher information.
    """
    k = rho.shape[-1]
    pairs = np.empty((*rho.shape[:-2], 2, k, k), complex)
    pairs[..., 0, :, :] = rho
    pairs[..., 1, :, :] = 1j * m
    pairs /= np.abs(pairs).max(axis=(-2, -1), keepdims=True, initial=1e-300)
    bases = np.empty(rho.shape, complex)
    _balance_all(pairs.reshape(-1, 2, k, k), bases.reshape(-1, k, k))
    return bases.swapaxes(-1, -2)
