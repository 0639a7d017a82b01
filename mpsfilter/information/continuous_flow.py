"""How the moments of a state and its derivative change in continuous time.

The `moments` obey

    ṙ = 𝓛r,    ẋ = 𝓛x + 𝓓r,    ẏ = 𝓛y + 𝓓(x†) + 𝓓(x†)† + Σ L' r L'†,

where ``𝓛X = AX + XA† + Σ L X L†``, ``𝓓X = A'X + Σ L' X L†`` and ``A = −iH − ½ Σ L†L``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.access import lindblad_of
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.information.moments import as_columns, from_columns
from mpsfilter.numerics.linear import dagger

#: Operators count as banded up to this distance from the diagonal, in the best order of levels.
BANDWIDTH = 6


class Equation(NamedTuple):
    """A, the jumps L, and their derivatives, which have a leading axis for a vector θ."""

    A: Array
    L: Array
    dA: Array
    dL: Array

    @classmethod
    def of(cls, model: Model, theta: Reals) -> Self:
        """Return the equation of a Lindblad model, with all its jumps."""
        return cls.from_operators(*lindblad_of(model, theta), *model.lindblad_derivative(theta))

    @classmethod
    def from_operators(cls, H: Array, L: Array, dH: Array, dL: Array) -> Self:
        """Return that of a Hamiltonian and jumps, given their derivatives."""
        cross = overlap(L, dL)
        return cls(-1j * H - overlap(L, L) / 2, L, -1j * dH - (cross + dagger(cross)) / 2, dL)

    def each(self) -> list[Self]:
        """Return one equation for each parameter."""
        A, L, dA, dL = self
        if dA.ndim == 2:
            return [self]
        return [type(self)(A, L, *slopes) for slopes in zip(dA, dL, strict=True)]

    def sides(self) -> tuple[Array, Array]:
        """Return the P and the Q of ``𝓛X = Σ P X Q†``, each stacked on its derivative."""
        A, L, dA, dL = self
        A, dA = A[..., None, :, :], dA[..., None, :, :]
        one = np.eye(A.shape[-1]) + (none := np.zeros_like(A))
        rows = [A, one, L], [dA, none, dL], [one, A, L], [none, dA, dL]
        both = np.array([np.concatenate(row, axis=-3) for row in rows])
        return both[:2], both[2:]

    def towards(self, c: Array) -> Self:
        """Return the equation for a combination of the parameters."""
        A, L, dA, dL = self
        return type(self)(A, L, (dA.T @ c).T, (dL.T @ c).T)

    def drift(self, r: Array) -> Array:
        """Return ``g = Tr 𝓓r``, the rate at which Ψ' gains a multiple of Ψ."""
        d = len(self.A)
        rho = r.reshape(d, len(r) // d, d, -1).trace(axis1=1, axis2=3)
        return np.einsum("...ab,ba->...", self.dA + overlap(self.L, self.dL), rho)

    def drifting(self, g: Array | complex) -> Self:
        """Return the equation with a drift g removed, which changes no QFI."""
        A, L, dA, dL = self
        return type(self)(A, L, dA - np.multiply.outer(g, np.eye(len(A))), dL)


class Flow:
    """The equations as a map G on the moments, with no dense matrix larger than they are.

    Attributes:
        drift: Is removed from A'.
        scale: Ψ' is in units of this.
        banded: Whether `resolvent` is affordable.
        work: The multiplications in one use of the map, for each entry of r.
    """

    def __init__(self, equation: Equation) -> None:
        A, L, dA, dL = equation
        self.d, self.drift, self.scale = len(A), 0j, 1.0
        self._A, self._dA, self._L = _compact(A), _compact(dA), list(map(_compact, L))
        self._varying = [(_compact(a), b) for a, b in zip(dL, self._L, strict=True) if a.any()]
        self.banded = _is_banded(np.abs(A) + np.abs(L).sum(axis=0))
        # A sparse product is some ten times slower for each multiplication.
        sizes = [X.size if isinstance(X, np.ndarray) else 10 * X.nnz for X in (self._A, *self._L)]
        self.work = 8 * (sum(sizes) / self.d + 30 * len(sizes))

    def __call__(self, moments: Array) -> Array:
        """Return their rate of change."""
        r, x, y = moments
        L = self._lindbladian
        return np.array([L(r), L(x) + self._source_of_x(r), L(y) + self._source_of_y(r, x)])

    def resolvent(self, shift: float) -> Callable[[Array], Array]:
        """Return ``(1 − shift · G)⁻¹``. G is triangular, so only 𝓛 is factorised."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        one, A = sparse.eye_array(self.d), sparse.csr_array(self._A)
        generator = sparse.kron(A, one, "csc") + sparse.kron(one, A.conj(), "csc")
        for L in map(sparse.csr_array, self._L):
            generator = generator + sparse.kron(L, L.conj(), "csc")
        matrix = sparse.csc_array(sparse.eye_array(self.d**2) - shift * generator)
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)

        def solve(X: Array) -> Array:
            return from_columns(factors.solve(as_columns(X, self.d)), self.d)

        def apply(moments: Array) -> Array:
            r = solve(moments[0])
            x = solve(moments[1] + shift * self._source_of_x(r))
            return np.array([r, x, solve(moments[2] + shift * self._source_of_y(r, x))])

        return apply

    def _times(self, operator: Any, X: Array) -> Array:
        return (operator @ X.reshape(self.d, -1)).reshape(X.shape)

    def _between(self, left: Any, X: Array, right: Any) -> Array:
        """Return ``left X right†``."""
        return self._times(left, dagger(self._times(right, dagger(X))))

    def _lindbladian(self, X: Array) -> Array:
        smooth = self._times(self._A, X) + dagger(self._times(self._A, dagger(X)))
        return sum((self._between(L, X, L) for L in self._L), smooth)

    def _source_of_x(self, X: Array) -> Array:
        smooth = self._times(self._dA, X) - self.drift * X
        return sum((self._between(dL, X, L) for dL, L in self._varying), smooth) / self.scale

    def _source_of_y(self, r: Array, x: Array) -> Array:
        half = self._source_of_x(dagger(x))
        jumps = (self._between(dL, r, dL) / self.scale**2 for dL, _ in self._varying)
        return sum(jumps, half + dagger(half))


def _compact(operator: Array) -> Any:
    """Return a large operator with few entries as a sparse one."""
    from scipy.sparse import csr_array

    few = len(operator) > 32 and np.count_nonzero(operator) < operator.size / 12
    return csr_array(operator) if few else operator


def _is_banded(pattern: Array) -> bool:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(csr_array(pattern + pattern.T), symmetric_mode=True)
    rows, columns = np.nonzero(pattern[np.ix_(order, order)])
    return bool(np.abs(rows - columns).max(initial=0) <= min(BANDWIDTH, len(pattern) / 4))
