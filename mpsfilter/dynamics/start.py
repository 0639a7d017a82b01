"""The state in which the system begins."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import Space
from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.arguments import as_mixture, is_function, require_functions
from mpsfilter.dynamics.states import state_at


class Start:
    """A state, a function from θ to one, ``"stationary"``, or None for |0⟩.

    Attributes:
        varies: Whether the state depends on θ.
        is_stationary: Whether it is the one that the dynamics settle in.
    """

    def __init__(self, state: Any = None) -> None:
        self._space, self._function, self._rows = Space(), None, None
        self.is_stationary = isinstance(state, str)
        if self.is_stationary and state != "stationary":
            raise ValueError(
                "initial must be a ket, a density matrix, a function of θ or 'stationary', "
                f"got {state!r}"
            )
        self.varies = self.is_stationary or is_function(state)
        if is_function(state):
            require_functions(initial=state)
            self._function = state
        elif not self.varies and state is not None:
            self._rows = as_mixture(state, "initial", self._space)  # √p |ψ⟩

    def __call__(
        self, theta: Parameter, d: int, space: Space, settled: Callable[[], Array]
    ) -> Array:
        """Return a ket or a density matrix. One that varies keeps its form, and all its digits."""
        if self.is_stationary:
            try:
                return settled()
            except ValueError as error:
                raise ValueError(f"initial='stationary' at θ = {show(theta)}: {error}") from error
        if self._function is None:
            return self.constant(d, space)
        state = state_at(self._function, theta, "initial", self._space, d)
        space.require_agreement(self._space)
        return state

    def constant(self, d: int, space: Space) -> Array:
        """Return a state that does not vary."""
        self.check(d, space)
        rows = np.eye(1, d, dtype=complex) if self._rows is None else self._rows
        return rows[0].copy() if len(rows) == 1 else rows.T @ rows.conj()

    def check(self, d: int, space: Space) -> None:
        """Refuse a constant state that does not fit the system."""
        if self._rows is None:
            return
        if (size := self._rows.shape[1]) != d:
            raise ValueError(f"initial must have the system's dimension, {d}, but it has {size}")
        space.require_agreement(self._space)

    def __str__(self) -> str:
        if self._rows is None:
            return "stationary" if self.is_stationary else "a function of θ" * self.varies
        return "pure" if len(self._rows) == 1 else f"mixed, of rank {len(self._rows)}"
