"""What the sites on one side of a bond contribute to ``‖OΨ‖²`` and to ``⟨T|OΨ⟩``.

On those sites, let ``O_a``, ``Ψ_x`` and ``T_u`` be the operators and states for which the bond
indices of O, Ψ and T stand. Each ``O_a`` is Hermitian, since the tensors of O are real and
multiply a Hermitian basis ``σ_s``. Such a tensor is held as a matrix ``W[(s, a), b]``.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.stationary import NEGLIGIBLE

#: This share of the terms of a squared norm is added to it. That outweighs rounding, so no Gram
#: matrix turns indefinite, and yet rare events keep their weight.
RIDGE = 1e-8


class Environment(NamedTuple):
    """The overlaps on one side of a bond.

    Attributes:
        gram: ``[a, b, x, y] = ⟨O_a Ψ_x|O_b Ψ_y⟩``.
        source: ``[a, u, x] = ⟨T_u|O_a Ψ_x⟩``.
    """

    gram: Array
    source: Array

    def mixed(self, G: Array) -> "Environment":
        """Return that of the operators ``Σ_a O_a G_ab``, for a real G."""
        from opt_einsum import contract

        gram, source = (
            contract("abxy,ac,bd->cdxy", self.gram, G, G),
            contract("aux,ab->bux", self.source, G),
        )
        return Environment(np.ascontiguousarray(gram), source)


#: The environment beyond the end of the chain.
EDGE = Environment(np.ones((1, 1, 1, 1), complex), np.ones((1, 1, 1), complex))


class Opened:
    """An environment and the next site, whose operator is open: it is any ``σ_s ⊗ O_a``.

    Args:
        environment: That of the sites before.
        A: The site's tensor of Ψ.
        B: The site's tensor of T.

    Attributes:
        source: ``[(s, a), u, x] = ⟨T_u|(σ_s ⊗ O_a) Ψ_x⟩``.
    """

    def __init__(self, environment: Environment, A: Array, B: Array) -> None:
        bond, (_, p, _, x) = len(environment.source), A.shape
        self._p, self._sigma = p, hermitian_basis(p)
        source = self._sigma @ _reduced(B, environment.source[None], A).reshape(p * p, -1)
        self.source = source.reshape(p * p * bond, -1, x)
        #: ``[(i, a), (j, b), x, y] = ⟨O_a Ψ_x|i⟩⟨j|O_b Ψ_y⟩``, for levels i and j of the site.
        self._gram = _reduced(A, environment.gram, A).reshape(p * bond, p * bond, x, x)
        terms = _diagonal(environment.gram).real @ (np.abs(A) ** 2).sum(axis=2).swapaxes(0, 1)
        self._terms = terms.reshape(p * bond, x)
        _diagonal(self._gram)[:] += RIDGE * self._terms + NEGLIGIBLE**2

    def metric(self, beyond: Array) -> Array:
        """Return ``Re ⟨(σ_s ⊗ O_a) Ψ|(σ_t ⊗ O_b) Ψ⟩``, given ``⟨Ψ_x|Ψ_y⟩`` of the later sites."""
        p, size = self._p, len(self.source)
        gram = self._gram.reshape(-1, beyond.size) @ beyond.ravel()
        bras = self._sigma.conj().reshape(-1, p) @ gram.reshape(p, -1)
        bras = bras.reshape(p * p, p, size // p**2, p, -1).swapaxes(1, 2)  # s, a, row, column, b
        return (self._sigma @ bras.reshape(size, p * p, -1)).real.reshape(size, size)

    def overlaps(self, W: Array) -> Array:
        """Return ``[c, (s, a), (x, y)] = ⟨O_c Ψ_x|(σ_s ⊗ O_a) Ψ_y⟩``, for the ``O_c`` of W."""
        bond, rows = W.shape[1], len(self._gram)
        bras = self._matrices(W).conj().transpose(2, 0, 1).reshape(-1, rows)
        half = (bras @ self._gram.reshape(rows, -1)).reshape(bond, self._p**2, -1)
        return (self._sigma @ half).reshape(bond, len(W), -1)

    def closed(self, W: Array) -> Environment:
        """Return the environment after this site, whose tensor is W."""
        bond, (_, u, x) = W.shape[1], self.source.shape
        gram = (W.T @ self.overlaps(W).view(float)).view(complex).reshape(bond, bond, x, x)
        gram = np.ascontiguousarray(gram + gram.conj().transpose(1, 0, 3, 2)) / 2
        weights = (np.abs(self._matrices(W)) ** 2).sum(axis=0)
        _diagonal(gram)[:] += RIDGE / 1e4 * weights.T @ self._terms
        source = (W.T @ real_view(self.source)).view(complex).reshape(bond, u, x)
        return Environment(gram, source)

    def normal_map(self, after: Environment) -> Callable[[Array], Array]:
        """Return the symmetric linear map N for which ``‖OΨ‖² = W · N(W)``."""
        p, bond, adjoint = self._p, len(after.gram), self._sigma.conj()
        left = self._gram.reshape(len(self._gram), -1)
        right = after.gram.transpose(1, 2, 3, 0).reshape(bond, -1)

        def normal(W: Array) -> Array:
            kets = (self._matrices(W).reshape(-1, bond) @ right).reshape(p, -1, bond)
            return (adjoint @ (left @ kets).reshape(p * p, -1)).real.reshape(W.shape)

        return normal

    def _matrices(self, W: Array) -> Array:
        """Return ``[i, (j, a), b] = Σ_s ⟨i|σ_s|j⟩ W[(s, a), b]``."""
        return (self._sigma.T @ W.reshape(self._p**2, -1)).reshape(self._p, -1, W.shape[1])


@lru_cache(maxsize=16)
def hermitian_basis(p: int) -> Array:
    """Return p² orthonormal Hermitian matrices σ_s, each as a row."""
    units = np.eye(p * p).reshape(-1, p, p)
    return ((1 + 1j) * units + (1 - 1j) * units.swapaxes(1, 2)).reshape(p * p, -1) / 2


def real_view(array: Array) -> Array:
    """Return a complex array as a real matrix, with the same first index."""
    return np.ascontiguousarray(array).reshape(len(array), -1).view(float)


def real_product(left: Array, right: Array) -> Array:
    """Return ``Re Σ_… left[a, …] right[b, …]``."""
    return real_view(left) @ real_view(right.conj()).T


def _diagonal(gram: Array) -> Array:
    """Return a view of ``gram[a, a, x, x]``, for a contiguous array."""
    a, _, x, _ = gram.shape
    return gram.reshape(a * a, x * x)[:: a + 1, :: x + 1]


def _reduced(bra: Array, overlaps: Array, ket: Array) -> Array:
    """Carry ``overlaps[a, b, u, x]`` over a site, and trace out its hidden index.

    Returns:
        An array indexed (bra's kept, a, ket's kept, b, bra's bond, ket's bond).
    """
    (u, p, q, v), (x, _, _, y) = bra.shape, ket.shape
    half = (overlaps.reshape(-1, x) @ ket.reshape(x, -1)).reshape(-1, u, p, q, y)
    half = half.transpose(1, 3, 2, 0, 4).reshape(u * q, -1)
    whole = bra.conj().transpose(1, 3, 0, 2).reshape(p * v, u * q) @ half
    whole = whole.reshape(p, v, p, *overlaps.shape[:2], y)
    return np.ascontiguousarray(whole.transpose(0, 3, 2, 4, 1, 5))


def overlaps_beyond(tensors: list[Array]) -> list[Array]:
    """Return, for each bond of an MPS, the overlaps ``⟨Ψ_x|Ψ_y⟩`` of the sites after it."""
    overlaps = [np.ones((1, 1))]
    for A in reversed(tensors):
        overlaps.append((A.conj() @ overlaps[-1]).reshape(len(A), -1) @ A.reshape(len(A), -1).T)
    return overlaps[::-1]
