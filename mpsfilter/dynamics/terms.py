"""The operators of a Lindblad equation, as the user gives them."""

from typing import Any, Literal

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import Space, Sparse, as_sparse
from mpsfilter._inputs import TOLERANCE, NotFiniteError, as_array
from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.arguments import as_result, called, is_function, require_functions
from mpsfilter.dynamics.domain import DomainError, MistakeError
from mpsfilter.dynamics.waveforms import Waveform, added, has_time, in_time
from mpsfilter.numerics.linear import dagger, largest


class Argument:
    """One argument of `Model.from_lindblad`: operators, functions of θ, or a list of both.

    Attributes:
        varies: Whether there is a function among them.
        vanishes: Whether they are constants that are all zero, or there are none.
    """

    def __init__(self, value: Any, name: str, space: Space) -> None:
        value = [] if value is None else value
        self.name, self._space = name, space
        self._is_list = type(value) in (list, tuple) and has_time(value)
        parts = value if self._is_list else [value]
        self.varies = any(map(is_function, parts))
        self._parts = [*map(self._checked, parts)]
        self.vanishes = not (self.varies or has_time(value) or self._parts[0].any())

    def __call__(self, theta: Parameter, lazy: bool = False) -> Any:
        """Return an array or, if there is time in it, a `Waveform` or a list with some.

        If only a look at them is needed, ``lazy`` lets large operators stay `Sparse`.
        """
        parts = [self._at(part, theta, lazy) for part in self._parts]
        if not self._is_list:
            return parts[0]
        if held := as_sparse(parts, self.name, None):
            return held
        parts = [as_array(x, self.name) if isinstance(x, Sparse) else x for x in parts]
        if any(isinstance(part, Waveform) for part in parts):
            return parts
        if not all(part.ndim for part in parts):
            raise MistakeError(
                f"{self.name} lists a function that gives a number. A jump with a coefficient "
                "that depends on time is a pair within the list, as in [(L, f)]"
            )
        return as_array(parts, self.name)

    def _at(self, part: Any, theta: Parameter, lazy: bool) -> Any:
        if isinstance(part, Sparse):
            return part if lazy else as_array(part, self.name)
        if not callable(part):
            return part if isinstance(part, Waveform) else part.copy()
        if not has_time(value := called(part, theta, self.name)):
            value = added(value) if self.name == "hamiltonian" else value
            held = lazy and as_sparse(value, self.name, self._space)
            return held or as_result(value, theta, self.name, self._space)
        listed = self.name != "hamiltonian" and not self._is_list
        try:
            return in_time(value, self.name, self._space, listed)
        except NotFiniteError as error:
            raise DomainError(f"{error} at θ = {show(theta)}") from None

    def _checked(self, part: Any) -> Any:
        if is_function(part):
            require_functions(**{self.name: part})
        elif not isinstance(part, Waveform):
            return as_sparse(part, self.name, self._space) or as_array(part, self.name, self._space)
        return part


def hermitian_doubt(H: Array, dt: float | None) -> Literal["certain", "likely"] | None:
    """Say whether ``H − H†`` is more than an error of rounding or typing.

    Neither the zero of energy nor a large splitting excuses anything: a decay rate beside them is
    still a decay rate. Rounding shows as a defect in proportion to the two levels' couplings.
    """
    d, defects = len(H), np.abs(H - dagger(H))
    excess = largest(defects) - 1e-15 * d * largest(H)
    if excess <= 0:
        return None
    if excess > TOLERANCE * largest(H - H.diagonal().real.mean() * np.eye(d)):
        return "certain"
    if dt is not None and excess * dt > 1e-4:
        return "certain"
    between = 1 - np.eye(d)
    couplings = np.abs(H * between).max(axis=1)
    allowed = TOLERANCE * np.minimum.outer(couplings, couplings)
    np.fill_diagonal(allowed, 10 * largest(defects * between))
    return "likely" if (defects > allowed + 1e-12 * largest(H)).any() else None
