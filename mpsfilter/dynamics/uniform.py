"""The Markov chain whose stationary output is an infinite MPS, ``… A A A …``.

The transfer map ``X → Σ A X A†`` of an injective tensor has one leading eigenvalue η, whose
eigenvector R is positive. Then ``B = R^(−1/2) A R^(1/2) / √η`` is the same state, with
``Σ B B† = 1``, so its transposes are Kraus operators. That leaves a phase and a unitary on the
bond, which no record and no rate can see.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.arguments import evaluate, require_functions
from mpsfilter.dynamics.domain import Domain, DomainError
from mpsfilter.dynamics.family import Family
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.dynamics.parts import Parts
from mpsfilter.numerics.linear import dagger, generic, largest, polar

#: Eigenvalues whose sizes differ by a smaller share are equal. Rounding splits a Jordan block so.
_GAP = 1e-7
#: A gauge with a larger condition number is singular.
_CONDITION = 1e12
#: Up to this bond, the transfer matrix is formed.
_DENSE = 10


def of_uniform(given: dict[str, Any], domain: Any, own: Parameters) -> Parts:
    """Return the parts of `Model.from_uniform_mps`."""
    tensor, limits = own.applied(given["tensor"], fold=False), own.domain(domain)
    require_functions(tensor=tensor)
    family = Family(_Operators(tensor, limits), None, "tensor", limits, branched=False)
    return Parts(ideal=family, true=family)


class _Operators:
    """θ → Kraus operators. They keep the tensor's own basis, unless that jumps between calls.

    If it does, each is turned to match the first of the earlier *anchors* that is near enough.
    """

    def __init__(self, tensor: Any, domain: Domain) -> None:
        self._tensor, self._domain = tensor, domain
        self._anchors: list[Array] | None = None  # empty if the basis is steady

    def __call__(self, theta: Parameter) -> Array:
        K = self._in_own_basis(theta)
        if self._anchors is None:
            self._anchors = [K] if self._jumps(theta, K) else []
        for anchor in self._anchors:
            if anchor.shape != K.shape:
                return K  # which its family refuses
            value, second, V = _leading(dagger(K), dagger(anchor))  # ``V → Σ K† V anchor``
            if 1 - abs(value) < abs(value) - second:
                U = polar(V)
                return np.sign(value) * dagger(U) @ K @ U
        self._anchors += [K.copy()] if self._anchors else []
        return K

    def _jumps(self, theta: Parameter, K: Array) -> bool:
        for share in (1e-12, -1e-12, 2e-12, -2e-12, 3e-12, -3e-12):
            with suppress(ValueError):
                self._domain.check(beside := theta * (1 + share))
                if largest(self._in_own_basis(beside) - K) > 1e-3:
                    return True
        return False

    def _in_own_basis(self, theta: Parameter) -> Array:
        A = evaluate(self._tensor, theta, "tensor")
        if A.ndim != 3 or len(A) != A.shape[2] or not A.size:
            raise ValueError(f"tensor must have shape (bond, site, bond), got {A.shape}")
        try:
            return _right_canonical(A.swapaxes(0, 1)).swapaxes(1, 2).copy()
        except DomainError as error:
            raise DomainError(f"tensor is not injective at θ = {show(theta)}: {error}") from None


def _right_canonical(A: Array) -> Array:
    """Return B, for matrices ``(site, bond, bond)``.

    R has the square of the gauge's condition number. So its root is found in factors: a few from
    QR decompositions, which undo a bad gauge, and the rest from eigenvectors.
    """
    d = A.shape[1]
    root = np.eye(d)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(2 * d.bit_length()):
            A = A / largest(A)
            factor = dagger(np.linalg.qr(dagger(A).reshape(-1, d))[1])
            A, root = np.linalg.solve(factor, A @ factor), root @ factor / largest(root)
        for _ in range(5):
            if not np.linalg.cond(root) < _CONDITION:
                break
            value, second, R = _leading(A, A)
            if second > (1 - _GAP) * abs(value):
                raise DomainError(
                    "its transfer matrix has several leading eigenvalues, so the infinite state "
                    "is a sum of several, as GHZ is, or is periodic. Keep one block of the "
                    "tensor, or merge the sites of a period"
                )
            weights, U = np.linalg.eigh((R := R / R.trace()) + dagger(R))
            factor = U * np.sqrt(weights.clip(1e-14))
            A, root = np.linalg.solve(factor, A @ factor), root @ factor
            if weights[0] > 0.1 * weights[-1]:  # so this factor is accurate
                U = polar(root)
                return U @ A @ dagger(U) / np.sqrt(abs(value))
    raise DomainError(
        "the state does not use all of its bond, or vanishes. Cut the bond to the part that it uses"
    )


def _leading(A: Array, B: Array) -> tuple[complex, float, Array]:
    """Return the largest eigenvalue of ``X → Σ A X B†``, the size of the next, and its X."""
    d = A.shape[1]
    if d <= _DENSE:
        values, vectors = np.linalg.eig(np.einsum("iab,icd->acbd", A, B.conj()).reshape(d * d, -1))
    else:
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        def image(x: Array) -> Array:
            return (A @ x.reshape(d, d) @ dagger(B)).sum(axis=0).ravel()

        operator = LinearOperator((d * d, d * d), image, dtype=complex)
        try:
            values, vectors = eigs(operator, 2, v0=generic(d * d), ncv=30, maxiter=300)
        except ArpackNoConvergence as error:  # an eigenvalue that stands apart has been found
            values, vectors = error.eigenvalues, error.eigenvectors
            if not len(values):
                return 1, 1, np.eye(d)
    order = np.argsort(-np.abs(values))
    second = np.abs(values[order[1:]]).max(initial=0.0)
    return complex(values[order[0]]), float(second), vectors[:, order[0]].reshape(d, d)
