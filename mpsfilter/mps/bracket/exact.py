"""The QFI by dense algebra, where the kept or the hidden sites occupy few dimensions.

Two blocks grow from the ends of the chain until they meet, and each holds only the states that
are occupied. That covers short chains, but also long ones that are pure, or cut in two, or of
which only a few sites are kept, or only a few hidden.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.stationary import NEGLIGIBLE
from mpsfilter.information.tangent import reduced_qfi
from mpsfilter.mps.bracket.purification import Purification, mirrored, support, truncated_svd
from mpsfilter.mps.chain import times
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.limits import require_memory


class _Block:
    """The sites at one end of the chain, with Ψ and T as arrays (kept, hidden, bond)."""

    def __init__(self, problem: Purification) -> None:
        self._sites = zip(problem.state, problem.target, strict=True)
        self.state = self.target = np.ones((1, 1, 1))
        #: An MPS (before, site, after) for the basis of the kept index.
        self.basis: list[Array] = []

    @property
    def size(self) -> int:
        return len(self.state) * self.state.shape[1]

    def grow(self, allowed: float) -> float:
        """Take in the next site, unless that is more work than is allowed. Return the work."""
        A, B = next(self._sites)
        (before, hidden, _), (_, p, q, _) = self.state.shape, A.shape
        rows, columns, bond = before * p, hidden * q, A.shape[3] + B.shape[3]
        work = _svd_work(rows, columns * bond) + _svd_work(columns, rows * bond)
        if work <= allowed:
            state, target = (
                times(block, tensor).swapaxes(1, 2).reshape(rows, columns, -1)
                for block, tensor in ((self.state, A), (self.target, B))
            )
            levels = dagger(support(state, 1))  # ρ and ρ' depend on no others
            state, target = levels @ state, levels @ target
            U = support(np.concatenate([state, target], axis=2), 0)
            self.state, self.target = times(dagger(U), state), times(dagger(U), target)
            self.basis.append(U.reshape(before, p, -1))
        return work


def _svd_work(rows: int, columns: int) -> float:
    return float(rows * columns * min(rows, columns))


class Dense(NamedTuple):
    """Ψ and T as matrices (kept, hidden). The kept index joins the bases of two blocks."""

    state: Array
    target: Array
    left: list[Array]
    right: list[Array]

    def share(self) -> float:
        """Return the QFI of the kept sites, as a share of that of the whole state."""
        return reduced_qfi(self.state, self.target / 2)

    def operator(self) -> list[Array]:
        """Return the symmetric logarithmic derivative, as an MPO (left, out, in, right)."""
        a, b = (basis[-1].shape[2] if basis else 1 for basis in (self.left, self.right))
        L = _sld(self.state, self.target / 2).reshape(a, b, a, b)
        U, s, Vh = truncated_svd(L.swapaxes(1, 2).reshape(a * a, b * b), 1e-15)
        left = _unfolded((U * s).reshape(a, a, -1), self.left)
        right = _unfolded((Vh.T * s).reshape(b, b, -1), self.right)
        # Each half was weighted by s, so that its bonds were cut by what matters to the whole.
        joint = np.diag(1 / np.where(s > 0, s, 1))[:, None, None]
        sites = [False, *[True] * len(self.left), False, *[True] * len(self.right), False]
        return absorbed([*left, joint, *mirrored(right)], sites)


def as_dense(problem: Purification, allowed: float) -> Dense | None:
    """Return the problem as two matrices, or None if that takes too many multiplications."""
    left, right = _Block(problem), _Block(problem.mirrored())
    for _ in problem.state:
        allowed -= min(left, right, key=lambda block: block.size).grow(allowed)
        (a, g, _), (b, h, _) = left.state.shape, right.state.shape
        if _svd_work(a * b, g * h) > allowed:
            return None
    state, target = (
        np.tensordot(first, second, (2, 2)).swapaxes(1, 2).reshape(a * b, g * h)
        for first, second in ((left.state, right.state), (left.target, right.target))
    )
    return Dense(state, target, left.basis, right.basis)


def _sld(A: Array, dA: Array) -> Array:
    """Solve ``Lρ + ρL = 2ρ'`` for ``ρ = AA†``, with L = 0 between states that ρ leaves empty."""
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    U, s, Vh = U[:, s > NEGLIGIBLE], s[s > NEGLIGIBLE], Vh[s > NEGLIGIBLE]
    moved = dA @ dagger(Vh)
    inside = dagger(U) @ moved
    half = (U @ (inside * s / np.add.outer(s**2, s**2)) + (moved - U @ inside) / s) @ dagger(U)
    return 2 * (half + dagger(half))


def _unfolded(operators: Array, basis: list[Array]) -> list[Array]:
    """Write operators (out, in, bond) on a block as an MPO, with one trivial site in front."""
    from opt_einsum import contract

    tensors = []
    for U in reversed(basis):
        before, p, _ = U.shape
        require_memory(
            16.0 * (len(basis) + 4) * (before * p) ** 2 * operators.shape[2], "the operator"
        )
        opened = contract("apc,cdr,bqd->abpqr", U, operators, U.conj())
        X, s, Vh = truncated_svd(opened.reshape(before**2, -1), 1e-15)
        tensors.append(Vh.reshape(len(s), p, p, -1))
        operators = (X * s).reshape(before, before, -1)
    return [operators[None], *tensors[::-1]]


def absorbed(tensors: Sequence[Array], stays: Sequence[bool]) -> list[Array]:
    """Multiply the sites of an MPO that do not stay, all of dimension 1, into their neighbours."""
    result, carry = [], np.ones((1, 1))
    for tensor, stay in zip(tensors, stays, strict=True):
        if stay:
            result.append(times(carry, tensor))
            carry = np.eye(tensor.shape[3])
        else:
            carry = carry @ tensor[:, 0, 0]
    return [*result[:-1], result[-1] @ carry]
