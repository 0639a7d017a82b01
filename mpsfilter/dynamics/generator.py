"""Linear equations in the generator of the dynamics, for discrete and continuous time alike."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.transfer import overlap, transfer, transfer_matrix
from mpsfilter.numerics.linear import dagger, generic
from mpsfilter.runtime.limits import require_memory

#: A solver takes a d×d right-hand side, and whether the equation is the adjoint one.
Solver = Callable[[Array, bool], Array]

#: Up to this dimension the d²×d² matrix is formed.
DENSE_DIMENSION = 24

#: A sparse factorisation is used up to this many entries in a row of the d²×d² matrix.
SPARSE_ENTRIES = 16


class Generator:
    """The map ``𝓛(X) = AX + XA† + Σ L X L†``, with ``A = −iH − ½ Σ L†L``.

    𝓛 is singular, so the equations use ``M(X) = −𝓛(X) + rate · Tr(X) |0><0|``. That is invertible
    exactly when there is one stationary state.

    Args:
        hamiltonian: H, ``(d, d)``.
        jumps: The operators L, ``(m, d, d)``.
        chain: The Kraus operators, if 𝓛 is ``T − Id``.
    """

    def __init__(self, hamiltonian: Array, jumps: Array, chain: Array | None = None) -> None:
        self.A = -1j * hamiltonian - 0.5 * overlap(jumps, jumps)
        self.L = jumps
        self.d = len(self.A)
        self.rate = float(np.abs(self.A).max()) or 1.0
        self._chain = chain
        self._near: Generator | None = None
        self._rounding = 2e-16 * (self.rate if chain is None else 1.0)

    @classmethod
    def of_chain(cls, K: Array, near: "Generator | None" = None, rounding: float = 2e-16) -> Self:
        """Return ``𝓛 = T − Id``.

        Splitting ``K = c + L`` with traceless L cancels the identity on paper and not in floating
        point, so a chain that barely moves in one step keeps its digits. If 𝓛 is close to a
        multiple of a sparse generator ``near``, the factors of that speed up the solutions.
        ``rounding`` is the error of K.
        """
        d = K.shape[-1]
        c = K.trace(axis1=1, axis2=2)[:, None, None] / d
        L = K - c * np.eye(d)
        B = (c.conj() * L).sum(axis=0)
        generator = cls(0.5j * (B - dagger(B)), L, K)
        generator._near, generator._rounding = near, rounding
        return generator

    @cached_property
    def stationary(self) -> Array:
        """The state with ``𝓛(ρ) = 0``."""
        corner = np.zeros((self.d, self.d), complex)
        corner[0, 0] = self.rate
        rho = self.solve(corner)
        return (rho + dagger(rho)) / (2 * rho.trace().real)

    def solve(self, B: Array, adjoint: bool = False) -> Array:
        """Solve ``−𝓛(X) = B`` for a traceless B, or ``−𝓛*(X) = B − Tr ρB`` if ``adjoint``."""
        return self._solver(B, adjoint)

    def horizontal(self, G: Array, dL: Array) -> tuple[Array, Array]:
        """Return the Q with ``−𝓛*(Q) = G − Tr ρG`` and ``Tr ρQ = 0``, and ``L' + QL − LQ``.

        For a chain, pass K' as ``dL``: K and L have the same commutators. G and ``dL`` may be
        stacks, with one entry for each parameter.
        """
        d = self.d
        Q = np.array([self.solve(B, adjoint=True) for B in G.reshape(-1, d, d)]).reshape(G.shape)
        Q -= np.multiply.outer(np.einsum("ab,...ba->...", self.stationary, Q), np.eye(d))
        each = Q[..., None, :, :]
        return Q, dL + each @ self.L - self.L @ each

    def _apply(self, X: Array, adjoint: bool = False) -> Array:
        """Return M(X), or its adjoint."""
        if adjoint:
            image = -lindbladian(dagger(self.A), dagger(self.L), X)
            return image + self.rate * X[0, 0] * np.eye(self.d)
        image = -lindbladian(self.A, self.L, X)
        image[0, 0] += self.rate * X.trace()
        return image

    @cached_property
    def _solver(self) -> Solver:
        """A solver for M, once it has recovered a known matrix from its image plus rounding."""
        known, noise = generic(2, self.d, self.d)
        try:
            solver = self._dense() if self.d <= DENSE_DIMENSION else self._iterative()
            error = np.abs(solver(self._apply(known) + self._rounding * noise, False) - known).max()
        except np.linalg.LinAlgError:
            error = np.inf
        if not error < 1e-4:
            raise ValueError(
                "the model has many stationary states at this θ, or mixes so slowly that rounding "
                "hides which one is right. A QFI rate and an absorber need exactly one; "
                "qfi at a finite n and Fixed measurements do not"
            )
        return solver

    def _dense(self) -> Solver:
        d = self.d
        M = -transfer_matrix(self.L)
        entries = M.reshape(d, d, d, d)  # a view, into which A ⊗ 1 and 1 ⊗ Ā are written
        np.einsum("ajbj->jab", entries)[...] -= self.A
        np.einsum("jajb->jab", entries)[...] -= self.A.conj()
        entries[0, 0] += self.rate * np.eye(d)
        return lambda B, adjoint: np.linalg.solve(dagger(M) if adjoint else M, B.ravel()).reshape(
            d, d
        )

    def _iterative(self) -> Solver:
        """Return GMRES on d×d matrices, with the best preconditioner that is affordable."""
        from scipy.sparse.linalg import LinearOperator, gmres

        d = self.d
        factorised = self._sparse_inverse
        restart = 20 if factorised else int(np.clip(2e7 // d**2, 30, 600))
        require_memory(16.0 * d * d * (restart + 20), f"the stationary state in dimension {d}")
        nearly = self._near and self._near._sparse_inverse
        guess = factorised or nearly or self._inverse_between_jumps()

        def solve(B: Array, adjoint: bool) -> Array:
            def product(z: Array) -> Array:
                return self._apply(guess(z.reshape(d, d), adjoint), adjoint).ravel()

            operator = LinearOperator((d * d, d * d), product, dtype=complex)
            X, residual = np.zeros((d, d), complex), B
            for _ in range(8):
                z, _ = gmres(operator, residual.ravel(), rtol=1e-8, restart=restart, maxiter=1)
                X = X + guess(z.reshape(d, d), adjoint)
                residual = B - self._apply(X, adjoint)
                size = self.rate * np.linalg.norm(X) + np.linalg.norm(B)
                allowed = 1e-14 * size + self._rounding * np.linalg.norm(X) * 4
                if np.linalg.norm(residual) <= allowed:
                    return X
            raise ValueError(
                f"the equations for the stationary state in dimension {d} did not converge "
                f"(relative residual {np.linalg.norm(residual) / size:.1e}): the model has many "
                "stationary states, or mixes too slowly for its size"
            )

        return solve

    @cached_property
    def _sparse_inverse(self) -> Solver | None:
        """A sparse factorisation of M, or None if the operators are too full."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        d = self.d
        A, *jumps = (
            sparse.csr_array(np.where(np.abs(X) > 1e-14 * np.abs(X).max(), X, 0))
            for X in (self.A, *self.L)
        )
        if 2 * d * A.nnz + sum(L.nnz**2 for L in jumps) > SPARSE_ENTRIES * d * d:
            return None
        one = sparse.eye_array(d)
        trace = sparse.coo_array((np.ones(d), ([0] * d, np.arange(d) * (d + 1))), (d * d, d * d))
        M = self.rate * trace - sparse.kron(A, one) - sparse.kron(one, A.conj())
        for L in jumps:
            M = M - sparse.kron(L, L.conj())
        try:
            factors = splu(sparse.csc_array(M))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        return lambda B, adjoint: factors.solve(B.ravel(), "H" if adjoint else "N").reshape(d, d)

    def _inverse_between_jumps(self) -> Solver:
        """Return the inverse of −𝓛 without its jumps, slightly damped in case of a dark state.

        What is left for GMRES is the map from one jump to the next, which does not depend on dt.
        """
        from scipy.linalg import lapack, schur

        one = np.eye(self.d)
        damping = -1e-3 * self.A.trace().real / self.d + 1e-9 * self.rate
        A, E = self.A - damping * one, one
        if self._chain is not None:
            # With B the likeliest Kraus operator, Cayley's transform turns X − BXB† = Y
            # into −AX − XA† = EYE†.
            flat = self._chain.reshape(-1, self.d**2)
            B = np.linalg.eigh(flat @ dagger(flat))[1][:, -1].conj() @ flat
            B = (1 - damping) * B.reshape(self.d, self.d)
            B = B * np.exp(-1j * np.angle(B.trace()))
            E = np.linalg.inv(B + one)
            A = (B - one) @ E / 2
        R, U = schur(-A, output="complex")
        F = dagger(U) @ E

        def solve(Y: Array, adjoint: bool) -> Array:
            if adjoint:
                X, scale, _ = lapack.ztrsyl(R, R, dagger(U) @ Y @ U, trana="C")
                return dagger(F) @ X @ F / scale
            X, scale, _ = lapack.ztrsyl(R, R, F @ Y @ dagger(F), tranb="C")
            return U @ X @ dagger(U) / scale

        return solve


def lindbladian(A: Array, L: Array, X: Array) -> Array:
    """Return ``AX + XA† + Σ L X L†``."""
    return A @ X + X @ dagger(A) + transfer(L, X)
