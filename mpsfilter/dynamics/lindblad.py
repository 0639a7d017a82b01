"""Cut a Lindblad equation into steps that preserve the trace exactly.

A step is half of the Hamiltonian's evolution, then the dissipation, then the other half:

    K_0 = U (2R − 1) U,   K_j = √dt U L_j R U,   U = exp(−iH dt/2),   R = (1 + Γ dt/4)⁻¹,

with Γ = Σ L†L. Since (2R − 1)² + dt RΓR = 1, no dt is too large for Σ K†K = 1. Up to second order
in dt, the step lacks only the events with two jumps.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import Sparse
from mpsfilter._inputs import as_array, as_positive, as_sweep
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.arguments import as_stack, evaluate, is_function
from mpsfilter.dynamics.domain import Domain, MistakeError
from mpsfilter.dynamics.family import Family
from mpsfilter.dynamics.imperfections import as_branches
from mpsfilter.dynamics.schedule import changing_error
from mpsfilter.dynamics.terms import Argument, hermitian_doubt
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.dynamics.waveforms import Waveform
from mpsfilter.numerics.derivatives import differentiate
from mpsfilter.numerics.linear import dagger, largest

#: Steps are trimmed from this dimension on. In a smaller one, zeros save nothing.
_TRIMMED = 8


class Lindbladian:
    """A Hamiltonian with observed and, perhaps, unobserved jump operators, and a time step.

    Attributes:
        varying: Whether the Hamiltonian depends on θ, and whether any jump does.
        known: `dims`, once it has been evaluated.
        changes: Whether it depends on time, which is known from then on too.
        divisions: What has been found out about its functions of time.
    """

    def __init__(
        self,
        hamiltonian: Argument,
        jumps: list[Argument],
        dt: Any,
        domain: Domain,
        breaks: Any = (),
        period: Any = None,
    ) -> None:
        self.dt = None if dt is None else as_positive(dt, "dt")
        self.period = None if period is None else as_positive(period, "period")
        self._breaks = breaks if is_function(breaks) else as_sweep(breaks, "breaks")
        self._hamiltonian, self._jumps, self._domain = hamiltonian, jumps, domain
        self.varying = hamiltonian.varies, any(term.varies for term in jumps)
        self._warned = self.changes = False
        self.known: tuple[int, int] | None = None
        self.divisions: dict[Hashable, Any] = {}
        if not hamiltonian.varies:  # faults in constants need not wait for a θ
            H = hamiltonian(0.0, lazy=True)
            d = len(H.constant if isinstance(H, Waveform) else self._hermitian(H, 0.0))
            for term in jumps:
                if not term.varies:
                    _as_jumps(term(0.0, lazy=True), term.name, d)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"divisions": {}}  # whose keys mean nothing in another process

    @property
    def dims(self) -> tuple[int, int]:
        """The dimensions of system and unit."""
        if self.known is None:
            self._domain.anywhere(partial(self._evaluated, lazy=True))
        assert self.known is not None
        return self.known

    def dims_at(self, theta: Parameter) -> tuple[int, int]:
        """Return the same, given a θ at which the equation should work."""
        if self.known is None:
            self._evaluated(theta, lazy=True)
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

        def slope(term: Argument, value: Array) -> Array:
            shape = np.shape(theta) + value.shape
            if not term.varies:
                return np.zeros(shape, dtype=complex)

            def inside(point: Parameter) -> Array:
                self._domain.check(point)
                found = term(point)
                return self._hermitian(found, point) if term is self._hamiltonian else found

            return differentiate(inside, theta, term.name).reshape(shape)

        jumps = np.concatenate(list(map(slope, self._jumps, groups)), axis=-3)
        return slope(self._hamiltonian, hamiltonian), jumps

    def factors(self, theta: Parameter) -> tuple[Array, Array, Array]:
        """Return U, U² and the D for which a step's operators are ``U D U``."""
        hamiltonian, groups = self._groups(theta)
        step = Step(hamiltonian, np.concatenate(groups), self.required_dt())
        half, whole, dissipation = map(
            trimmed, (step.half, step.half @ step.half, step.dissipation.operators)
        )
        return half, whole, self.sorted(dissipation)

    def waveforms(self, theta: Parameter) -> list[Waveform]:
        """Return H and then each jump, as functions of time."""
        hamiltonian, groups = self._evaluated(theta)
        operators = hamiltonian, *(jump for group in groups for jump in group)
        return [x if isinstance(x, Waveform) else Waveform(x) for x in operators]

    def sampled(
        self, theta: Parameter, waveforms: list[Waveform], times: Array
    ) -> tuple[Array, Array]:
        """Return H and the stack of jumps at each of some times."""
        H, *jumps = (waveform.at(times) for waveform in waveforms)
        if (defects := np.abs(H - dagger(H)).reshape(times.size, -1).max(axis=1)).any():
            self._hermitian(H.reshape(-1, *H.shape[-2:])[defects.argmax()], theta)
            H = (H + dagger(H)) / 2
        return H, np.stack([H, *jumps], axis=-3)[..., 1:, :, :]

    def breaks_at(self, theta: Parameter) -> Array:
        """Return the times that the user has declared, within the period."""
        breaks = self._breaks
        times = np.ravel(evaluate(breaks, theta, "breaks").real if callable(breaks) else breaks)
        return times % self.period if self.period else times

    def sorted(self, kraus: Array) -> Array:
        """Put each unobserved jump in a branch of its own."""
        if len(self._jumps) == 1:
            return kraus
        k = self.dims[1]
        return as_branches(kraus[..., None, :k, :, :], kraus[..., k:, :, :])

    def _changed(self, jumps: list[Argument], dt: Any) -> "Lindbladian":
        clock = self._breaks, self.period
        equation = Lindbladian(self._hamiltonian, jumps, dt, self._domain, *clock)
        equation.known, equation.changes = self.known, self.changes
        return equation

    def _hermitian(self, matrix: Any, theta: Parameter) -> Any:
        """Return the Hamiltonian, with typing errors rounded away."""
        if isinstance(matrix, Sparse):
            H = matrix.matrices[0]
            if H.shape == matrix.shape and abs(H - H.conj().T).max() <= 1e-14 * abs(H).max():
                return matrix
            matrix = as_array(matrix, "hamiltonian")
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
                hint = ", and a complex term its conjugate" * self.changes
                raise ValueError(f"{fault}. Give any decay as a jump{hint}")
            if not self._warned:
                warn(f"{fault}. That part is dropped, so give any decay as a jump")
                self._warned = True
        return (matrix + adjoint) / 2

    def _evaluated(self, theta: Parameter, lazy: bool = False) -> tuple[Any, list[Any]]:
        """Return H, and the operators of the observed and of any unobserved jumps."""
        self._domain.check(theta)
        H = self._hamiltonian(theta, lazy)
        d = len(
            H.constant if (changes := isinstance(H, Waveform)) else (H := self._hermitian(H, theta))
        )
        groups = [_as_jumps(term(theta, lazy), term.name, d) for term in self._jumps]
        if changes or list in map(type, groups):
            if self.known and not self.changes:
                raise MistakeError(
                    f"the model depends on time at θ = {show(theta)}, but did not at another θ. "
                    "Return a function of time at every θ, even where it is zero"
                )
            self.changes = True
        self.known = d, 1 + len(groups[0])
        return H, groups

    def _groups(self, theta: Parameter) -> tuple[Array, list[Array]]:
        """Return the same as arrays, for an equation that is constant."""
        found = self._evaluated(theta)
        if self.changes:
            raise changing_error()
        return found

    def _step(self, theta: Parameter) -> Array:
        hamiltonian, groups = self._groups(theta)
        step = Step(hamiltonian, np.concatenate(groups), self.required_dt())
        return self.sorted(step.kraus())

    def _step_derivative(self, theta: Parameter) -> Array:
        hamiltonian, groups = self._groups(theta)
        step = Step(hamiltonian, np.concatenate(groups), self.required_dt())
        slopes = self.derivatives(theta)
        if isinstance(theta, float):
            return self.sorted(step.derivative(*slopes))
        return self.sorted(np.array(list(map(step.derivative, *slopes))))


def _as_jumps(value: Any, name: str, d: int) -> Any:
    """Return a stack of operators, or a list if some depend on time."""
    if isinstance(value, Sparse):  # which is asked only for its shape
        value = np.broadcast_to(0j, value.shape)
    if isinstance(value, np.ndarray):
        return as_stack(value, name, d)
    for each in value:
        as_stack(each.constant[None] if isinstance(each, Waveform) else each[None], name, d)
    return value


class Dissipation:
    """The middle of a step, for jumps ``(…, jumps, d, d)`` in units where dt = 1."""

    def __init__(self, jumps: Array) -> None:
        self._jumps, identity = jumps, np.eye(jumps.shape[-1])
        self._resolvent = R = np.linalg.inv(identity + overlap(jumps, jumps) / 4)[..., None, :, :]
        self.operators = np.concatenate([2 * R - identity, jumps @ R], axis=-3)

    def derivative(self, d_jumps: Array) -> Array:
        """Return that of the operators."""
        R, d_rates = self._resolvent, overlap(self._jumps, d_jumps)[..., None, :, :]
        dR = -R @ (d_rates + dagger(d_rates)) @ R / 4
        return np.concatenate([2 * dR, d_jumps @ R + self._jumps @ dR], axis=-3)


class Step:
    """The factors of one step, in units where dt = 1."""

    def __init__(self, hamiltonian: Array, jumps: Array, dt: float) -> None:
        self.dt, self.dissipation = dt, Dissipation(math.sqrt(dt) * jumps)
        identity = np.eye(len(hamiltonian))
        self.angles, self.basis = np.linalg.eigh(hamiltonian * (dt / 2))
        # Taking the identity apart keeps the digits of a short step.
        self.half = identity + self.basis * np.expm1(-1j * self.angles) @ dagger(self.basis)

    def kraus(self) -> Array:
        """Return K_0, and then one operator for each jump."""
        return trimmed(self.half @ self.dissipation.operators @ self.half)

    def derivative(self, d_hamiltonian: Array, d_jumps: Array) -> Array:
        """Apply the chain rule. Differences of whole steps would lose digits as dt shrinks."""
        D = self.dissipation.operators
        dD = self.dissipation.derivative(math.sqrt(self.dt) * d_jumps)
        # In H's eigenbasis, U' is H' times the divided differences of the exponential.
        a, b = self.angles[:, None], self.angles
        quotients = -1j * np.exp(-0.5j * (a + b)) * np.sinc((a - b) / (2 * np.pi))
        d_angles = dagger(self.basis) @ d_hamiltonian @ self.basis * (self.dt / 2)
        d_half = self.basis @ (quotients * d_angles) @ dagger(self.basis)
        before = d_half @ D + self.half @ dD
        return trimmed(before @ self.half + self.half @ D @ d_half)


def trimmed(operators: Array) -> Array:
    """Set to zero what is lost in the rounding of each operator's largest entry.

    A short step of sparse H and L is then sparse as well, and the kernels skip its zeros.
    """
    if operators.shape[-1] < _TRIMMED:
        return operators
    sizes = np.abs(operators)
    return np.where(sizes < 2.0**-52 * sizes.max(axis=(-2, -1), keepdims=True), 0, operators)
