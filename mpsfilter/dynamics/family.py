"""Kraus operators as a function of θ, kept exactly trace-preserving."""

from collections.abc import Callable

import numpy as np

from mpsfilter._display import show
from mpsfilter._inputs import TOLERANCE
from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.arguments import require_shape
from mpsfilter.dynamics.domain import Domain, MistakeError
from mpsfilter.numerics.derivatives import differentiate, estimate_derivative, section
from mpsfilter.numerics.linear import dagger, largest

Function = Callable[[Parameter], Array]

#: The relative mismatch at which a derivative given by the user counts as wrong.
_MISMATCH = 1e-4


class Family:
    """Operators of shape ``(..., d, d)`` with Σ K†K = 1, the sum being over all leading axes.

    Args:
        function: Returns a new, finite, complex array at each θ.
        derivative: The same for its derivative, or None to differentiate numerically.
        name: What messages call the function.
        domain: Where θ may lie.
        trusted: Whether the derivative is the package's own, and needs no checking.
        branched: Whether the operators have a first axis of hidden branches, if that is known.

    Attributes:
        shape: That of the operators, or None before the first evaluation.
        is_supplied: Whether the derivative is the user's.
    """

    def __init__(
        self,
        function: Function,
        derivative: Function | None,
        name: str,
        domain: Domain,
        *,
        trusted: bool = False,
        branched: bool | None = None,
    ) -> None:
        self._function, self._derivative = function, derivative
        self.name, self.domain, self.branched = name, domain, branched
        self.is_supplied = derivative is not None and not trusted
        self.shape: tuple[int, ...] | None = None

    def __call__(self, theta: Parameter) -> Array:
        """Return the operators at θ."""
        return _normalised(*self._unnormalised(theta))

    def derivative(self, theta: Parameter) -> Array:
        """Return their derivative, for which Σ K†K' is anti-Hermitian."""
        return self.jet(theta)[1]

    def jet(self, theta: Parameter) -> tuple[Array, Array]:
        """Return the operators and their derivative, for the cost of the derivative."""
        raw, defect, worst = self._unnormalised(theta)
        kraus = _normalised(raw, defect, worst)
        if self._derivative is None:
            slope = differentiate(self, theta, self.name)
        else:
            slope = require_shape(
                self._derivative(theta), getattr(theta, "shape", ()) + kraus.shape, "derivative"
            )
            slope = _normalised(slope, defect, worst)
        if isinstance(theta, float):
            return kraus, self._tangent(kraus, slope, self, theta, theta)
        return kraus, np.array(
            [
                self._tangent(kraus, slope[axis], section(self, theta, axis), float(value), theta)
                for axis, value in enumerate(theta)
            ]
        )

    def find_shape(self) -> tuple[int, ...]:
        """Return the shape, trying a few likely θ if there has been no evaluation yet."""
        return self.shape or self.domain.anywhere(self).shape

    def _unnormalised(self, theta: Parameter) -> tuple[Array, Array, float]:
        """Return the operators as given, their defect Σ K†K − 1, and its largest entry."""
        self.domain.check(theta)
        kraus = self._function(theta)
        if self.shape is not None and kraus.shape != self.shape:
            raise ValueError(
                f"{self.name} must keep one shape, but it changed from {self.shape} "
                f"to {kraus.shape} at θ = {show(theta)}"
            )
        tall = _tall(kraus)
        defect = tall.conj().T.dot(tall)
        defect.ravel()[:: len(defect) + 1] -= 1
        if not (worst := largest(defect)) <= TOLERANCE:
            raise ValueError(
                f"{self.name} is not trace-preserving at θ = {show(theta)}: "
                f"the defect max |Σ K†K − 1| is {worst:.3g}"
            )
        self.shape, self.branched = kraus.shape, kraus.ndim == 4
        return kraus, defect, worst

    def _tangent(
        self,
        kraus: Array,
        slope: Array,
        function: Callable[[float], Array],
        value: float,
        theta: Parameter,
    ) -> Array:
        """Check the slope along one parameter, and remove the part that changes Σ K†K."""
        drift = _tall(kraus).conj().T.dot(_tall(slope))
        growth = (drift + dagger(drift)) / 2
        worst, size = largest(growth), largest(slope)
        if self.is_supplied:
            if worst > max(10 * TOLERANCE * size, 1e-13):
                raise MistakeError(
                    f"derivative is wrong at θ = {show(theta)}: it does not preserve the trace. "
                    f"Σ K†K' must be anti-Hermitian, but its Hermitian part reaches {worst:.3g}"
                )
            if (mismatch := _mismatch(function, value, kraus, slope)) > _MISMATCH:
                raise MistakeError(
                    f"derivative is wrong at θ = {show(theta)}: it differs from the numerical "
                    f"derivative of {self.name} by {mismatch:.2g} of its size"
                )
        return slope - _times(kraus, growth) if worst > 1e-15 * size else slope


def _tall(stack: Array) -> Array:
    """Return all the operators one below another, as one matrix: the isometry of a step."""
    return stack.reshape(-1, stack.shape[-1])


def _times(stack: Array, matrix: Array) -> Array:
    """Multiply each operator of a stack from the right, in one product."""
    return (_tall(stack) @ matrix).reshape(stack.shape)


def _normalised(stack: Array, defect: Array, worst: float) -> Array:
    """Return K (1 + E)^(−1/2) for a small defect E. Mere rounding does not fill in zeros."""
    if worst < 5e-16:
        return stack
    if worst < 1e-14:
        return stack - _times(stack, defect / 2) * (stack != 0)
    return stack - _times(stack, defect / 2 - 3 / 8 * defect @ defect)


def _mismatch(
    function: Callable[[float], Array], theta: float, kraus: Array, slope: Array
) -> float:
    """Return a lower bound on the relative error of a slope. A right one costs one evaluation.

    The error is relative to the part of the slope that does not merely turn the overall phase.
    """
    size = largest(slope)
    try:
        if size and (step := (theta + 1e-7 / size) - theta):
            secant = (function(theta + step) - kraus) / step
            if largest(secant - slope) <= _MISMATCH / 100 * size:
                return 0.0
    except ValueError:
        pass  # the step left the domain
    try:
        numerical, error, doubt = estimate_derivative(function, theta, "the model")
    except ValueError:
        return 0.0  # there is nothing to compare with
    excess = largest(numerical - slope) - 100 * error
    if excess <= 1e-13 or doubt >= 1e-6:
        return 0.0
    phase = np.vdot(kraus, numerical) / kraus.shape[-1] * kraus
    return excess / max(largest(slope - phase), largest(numerical - phase), size / 100)
