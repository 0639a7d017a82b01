"""Holevo's bound, as a small convex problem.

The symmetric logarithmic derivatives are vectors ℓ in a complex space of *modes*, each with a
purity β in [−1, 1], such that ``Tr ρ L_a L_b = Re ℓ_a†ℓ_b + i Im ℓ_a†βℓ_b``. So is any observable y
that estimates a quantity with the gradient c, and it is unbiased if ``Re ℓ†y = c``. The least sum
of several quantities' variances is the minimum of ``‖Y‖² + ‖Im Y†βY‖₁``, in the trace norm.
"""

from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.limits import require_memory

#: The relative gap between the two bounds at which the search stops, and the user is warned.
TARGET, DOUBTFUL = 1e-10, 1e-6


def least_cost(modes: Array, purities: Array, gradients: Array) -> float:
    """Return the bound, for modes ``(N, p)`` with ``Re ℓ†ℓ = 1`` and gradients ``(p, q)``.

    The trace norm is smoothed less and less. Each minimum is an attainable cost, and also gives a
    lower bound, so that the error is known.
    """
    from scipy.optimize import minimize

    size, (p, q) = float(np.linalg.norm(gradients)), gradients.shape
    if q < 2 or not size:
        return size**2
    require_memory(100.0 * (2 * len(modes) * q) ** 2, f"Holevo's bound with {len(modes):,} modes")
    real = np.concatenate([modes.real, modes.imag])
    form = np.kron([[0, 1], [-1, 0]], np.diag(purities))
    cost = _Cost(real @ gradients / size, np.linalg.svd(real)[0][:, p:], form)
    x, lower, upper = np.zeros(cost.free.shape[1] * q), 1.0, np.inf
    for width in 0.1 ** np.arange(13):
        if x.size:
            options = {"gtol": 1e-11, "maxiter": 100}
            x = minimize(
                cost.smooth, x, (width,), "trust-exact", True, cost.curvature, options=options
            ).x
        low, high = cost.bounds(x, width)
        lower, upper = max(lower, low), min(upper, high)
        if upper - lower <= TARGET:
            break
    if upper - lower > DOUBTFUL:
        warn(f"Holevo's bound has not converged, and may be too high by {upper / lower - 1:.1e}")
    return size**2 * upper


class _Cost(NamedTuple):
    """The cost of ``Y = fixed + free · x``, in real coordinates. ``Im Y†βY`` is ``Yᵀ form Y``.

    The trace norm is the greatest ``Tr BM`` with ``‖B‖ ≤ 1``, where ``M = i Yᵀ form Y``.
    """

    fixed: Array
    free: Array
    form: Array

    def smooth(self, x: Array, width: float) -> tuple[float, Array]:
        """Return the cost with ``√(m² + width²)`` for each eigenvalue's |m|, and its gradient."""
        Y, m, U = self._at(x)
        soft = np.hypot(m, width)
        return float(np.vdot(Y, Y) + soft.sum()), self._gradient(Y, U * (m / soft) @ dagger(U))

    def curvature(self, x: Array, width: float) -> Array:
        """Return its Hessian: that at a fixed B, and that from the change of B."""
        Y, m, U = self._at(x)
        soft = np.hypot(m, width)
        product = np.outer(soft, soft)
        quotients = (product - np.outer(m, m) + width**2) / (np.add.outer(soft, soft) * product)
        half = 1j * np.einsum("aj,nk->najk", U.conj(), self.free.T @ self.form @ Y @ U)
        change = (half + dagger(half)).reshape(len(x), -1)
        bending = (change.conj() * quotients.ravel() @ change.T).real
        return self._hessian(U * (m / soft) @ dagger(U)) + bending

    def bounds(self, x: Array, width: float) -> tuple[float, float]:
        """Return the least cost of any Y with B held fixed, and the true cost of this Y."""
        Y, m, U = self._at(x)
        signs = (1 - TARGET / 10) * m / np.hypot(m, width)  # which keeps the Hessian invertible
        B = U * signs @ dagger(U)
        gradient, squares = self._gradient(Y, B), np.vdot(Y, Y)
        gain = gradient @ np.linalg.solve(self._hessian(B), gradient) / 2
        return float(squares + signs @ m - gain), float(squares + np.abs(m).sum())

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        Y = self.fixed + self.free @ x.reshape(self.free.shape[1], self.fixed.shape[1])
        return Y, *np.linalg.eigh(1j * Y.T @ self.form @ Y)

    def _gradient(self, Y: Array, B: Array) -> Array:
        return 2 * (self.free.T @ (Y - self.form @ Y @ B.imag)).ravel()

    def _hessian(self, B: Array) -> Array:
        twist = np.kron(self.free.T @ self.form @ self.free, B.imag)
        return 2 * np.eye(len(twist)) + twist + twist.T
