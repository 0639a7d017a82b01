"""Cut a Lindblad equation into steps that preserve the trace exactly.

A step is half of the Hamiltonian's evolution, then the dissipation, then the other half:

    K_0 = U (2R − 1) U,   K_j = √dt U L_j R U,   U = exp(−iH dt/2),   R = (1 + Γ dt/4)⁻¹,

with Γ = Σ L†L. Since (2R − 1)² + dt RΓR = 1, no dt is too large for Σ K†K = 1. Up to second order
in dt, the step lacks only the events with two jumps.
"""

import math
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._inputs import as_positive
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.arguments import as_stack
from mpsfilter.dynamics.domain import Domain
from mpsfilter.dynamics.family import Family
from mpsfilter.dynamics.imperfections import as_branches
from mpsfilter.dynamics.terms import Term, hermitian_doubt
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.numerics.derivatives import differentiate
from mpsfilter.numerics.linear import dagger, largest

#: Steps are trimmed from this dimension on. In a smaller one, zeros save nothing.
_TRIMMED = 8


class Lindbladian:
    """A Hamiltonian with observed and, perhaps, unobserved jump operators, and a time step."""

    def __init__(self, hamiltonian: Term, jumps: list[Term], dt: Any, domain: Domain) -> None:
        self.dt = None if dt is None else as_positive(dt, "dt")
        self._hamiltonian, self._jumps, self._domain = hamiltonian, jumps, domain
        self.varies = any(term.varies for term in (hamiltonian, *jumps))
        self._warned = False
        self.known: tuple[int, int] | None = None  # `dims`, once it has been evaluated
        if not hamiltonian.varies:  # faults in constants need not wait for a θ
            d = len(self._hermitian(0.0))
            for term in jumps:
                if not term.varies:
                    as_stack(term(0.0), term.name, d)

    @property
    def dims(self) -> tuple[int, int]:
        """The dimensions of system and unit."""
        if self.known is None:
            self._domain.anywhere(self._groups)
        assert self.known is not None
        return self.known

    def dims_at(self, theta: Parameter) -> tuple[int, int]:
        """Return the same, given a θ at which the equation should work."""
        if self.known is None:
            self._groups(theta)
        return self.dims

    def with_dt(self, dt: Any) -> "Lindbladian":
        """Return the same equation with another time step."""
        return self._changed(self._jumps, dt)

    def observed(self) -> "Lindbladian":
        """Return the equation without its unobserved jumps."""
        return self if len(self._jumps) == 1 else self._changed(self._jumps[:1], self.dt)

    def families(self) -> tuple[Family, Family]:
        """Return the steps without unobserved jumps, and with them."""
        hidden, steps = len(self._jumps) > 1, (self._step, self._step_derivative)
        family = Family(*steps, "jumps", self._domain, trusted=True, branched=hidden)
        return self.observed().families()[0] if hidden else family, family

    def required_dt(self) -> float:
        """Return the time step, for something that cannot do without."""
        if self.dt is None:
            raise ValueError(
                "this takes steps or counts them, but the model has no dt: give one to "
                "Model.from_lindblad, or use model.with_dt(dt). A rate with continuous=True "
                "needs none"
            )
        return self.dt

    def operators(self, theta: Parameter) -> tuple[Array, Array]:
        """Return H and all the jump operators, the observed ones first."""
        hamiltonian, groups = self._groups(theta)
        return hamiltonian, np.concatenate(groups)

    def derivatives(self, theta: Parameter) -> tuple[Array, Array]:
        """Return the derivatives of `operators`."""
        hamiltonian, groups = self._groups(theta)

        def slope(term: Term, value: Array) -> Array:
            shape = np.shape(theta) + value.shape
            if not term.varies:
                return np.zeros(shape, dtype=complex)

            def inside(point: Parameter) -> Array:
                self._domain.check(point)
                return self._hermitian(point) if term is self._hamiltonian else term(point)

            return differentiate(inside, theta, term.name).reshape(shape)

        jumps = np.concatenate(list(map(slope, self._jumps, groups)), axis=-3)
        return slope(self._hamiltonian, hamiltonian), jumps

    def factors(self, theta: Parameter) -> tuple[Array, Array, Array]:
        """Return U, U² and the D for which a step's operators are ``U D U``."""
        hamiltonian, groups = self._groups(theta)
        step = Step(hamiltonian, np.concatenate(groups), self.required_dt())
        half, whole, dissipation = map(
            _trimmed, (step.half, step.half @ step.half, step.dissipation)
        )
        return half, whole, self._sorted(dissipation, groups)

    def _changed(self, jumps: list[Term], dt: Any) -> "Lindbladian":
        equation = Lindbladian(self._hamiltonian, jumps, dt, self._domain)
        equation.known = self.known
        return equation

    def _hermitian(self, theta: Parameter) -> Array:
        """Return the Hamiltonian, with typing errors rounded away."""
        matrix = self._hamiltonian(theta)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            hint = ". Add up a list of terms, and loop over a batch" if matrix.ndim > 2 else ""
            raise ValueError(f"hamiltonian must be a square matrix, got shape {matrix.shape}{hint}")
        adjoint = dagger(matrix)
        if (matrix == adjoint).all():
            return matrix
        if doubt := hermitian_doubt(matrix, self.dt):
            defect = largest(matrix - adjoint)
            where = f" at θ = {show(theta)}" if self._hamiltonian.varies else ""
            fault = f"hamiltonian is not Hermitian{where}: max |H − H†| = {defect:.3g}"
            if doubt == "certain":
                raise ValueError(f"{fault}. Give any decay as a jump")
            if not self._warned:
                warn(f"{fault}. That part is dropped, so give any decay as a jump")
                self._warned = True
        return (matrix + adjoint) / 2

    def _groups(self, theta: Parameter) -> tuple[Array, list[Array]]:
        """Return H, and a stack of operators for the observed and for any unobserved jumps."""
        self._domain.check(theta)
        hamiltonian = self._hermitian(theta)
        d = len(hamiltonian)
        groups = [as_stack(term(theta), term.name, d) for term in self._jumps]
        self.known = d, 1 + len(groups[0])
        return hamiltonian, groups

    def _sorted(self, kraus: Array, groups: list[Array]) -> Array:
        """Put each unobserved jump in a branch of its own."""
        if len(groups) == 1:
            return kraus
        k = 1 + len(groups[0])
        return as_branches(kraus[..., None, :k, :, :], kraus[..., k:, :, :])

    def _step(self, theta: Parameter) -> Array:
        hamiltonian, groups = self._groups(theta)
        step = Step(hamiltonian, np.concatenate(groups), self.required_dt())
        return self._sorted(step.kraus(), groups)

    def _step_derivative(self, theta: Parameter) -> Array:
        hamiltonian, groups = self._groups(theta)
        step = Step(hamiltonian, np.concatenate(groups), self.required_dt())
        slopes = self.derivatives(theta)
        if isinstance(theta, float):
            return self._sorted(step.derivative(*slopes), groups)
        return self._sorted(np.array(list(map(step.derivative, *slopes))), groups)


class Step:
    """The factors of one step, in units where dt = 1."""

    def __init__(self, hamiltonian: Array, jumps: Array, dt: float) -> None:
        self.dt = dt
        self.jumps = math.sqrt(dt) * jumps
        identity = np.eye(len(hamiltonian))
        self.angles, self.basis = np.linalg.eigh(hamiltonian * (dt / 2))
        # Taking the identity apart keeps the digits of a short step.
        self.half = identity + self.basis * np.expm1(-1j * self.angles) @ dagger(self.basis)
        self.resolvent = np.linalg.inv(identity + overlap(self.jumps, self.jumps) / 4)
        self.dissipation = np.concatenate(
            [[2 * self.resolvent - identity], self.jumps @ self.resolvent]
        )

    def kraus(self) -> Array:
        """Return K_0, and then one operator for each jump."""
        return _trimmed(self.half @ self.dissipation @ self.half)

    def derivative(self, d_hamiltonian: Array, d_jumps: Array) -> Array:
        """Apply the chain rule. Differences of whole steps would lose digits as dt shrinks."""
        d_jumps = math.sqrt(self.dt) * d_jumps
        d_rates = overlap(self.jumps, d_jumps)
        d_resolvent = -self.resolvent @ (d_rates + dagger(d_rates)) @ self.resolvent / 4
        d_dissipation = np.concatenate(
            [[2 * d_resolvent], d_jumps @ self.resolvent + self.jumps @ d_resolvent]
        )
        # In H's eigenbasis, U' is H' times the divided differences of the exponential.
        a, b = self.angles[:, None], self.angles
        quotients = -1j * np.exp(-0.5j * (a + b)) * np.sinc((a - b) / (2 * np.pi))
        d_angles = dagger(self.basis) @ d_hamiltonian @ self.basis * (self.dt / 2)
        d_half = self.basis @ (quotients * d_angles) @ dagger(self.basis)
        before = d_half @ self.dissipation + self.half @ d_dissipation
        return _trimmed(before @ self.half + self.half @ self.dissipation @ d_half)


def _trimmed(operators: Array) -> Array:
    """Set to zero what is lost in the rounding of each operator's largest entry.

    A short step of sparse H and L is then sparse as well, and the kernels skip its zeros.
    """
    if operators.shape[-1] < _TRIMMED:
        return operators
    sizes = np.abs(operators)
    return np.where(sizes < 2.0**-52 * sizes.max(axis=(-2, -1), keepdims=True), 0, operators)
