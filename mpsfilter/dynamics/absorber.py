"""The coherent absorber, which gives any chain a pure stationary state."""

from functools import cached_property

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import Array, frozen, require_memory
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.joint import joint_gap, joint_operators
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import schmidt_form
from mpsfilter.dynamics.transfer import as_single_parameter, dagger


class Absorber(Summarised):
    """A second system that undoes, at θ₀, what the first does to each unit."""

    def __init__(self, model: Model, theta0: float) -> None:
        self.theta0 = as_single_parameter(theta0, "theta0")
        self._model = model
        self._kraus = K = model.kraus(self.theta0)
        U, s = schmidt_form(Generator.of_chain(K))
        self.levels = r = len(s)
        k = len(K)
        require_memory(160.0 * (r * k) ** 2, "the absorber")
        self.state: Array = frozen((U * s).ravel())
        emitted = (dagger(U) @ K @ (U * s)).transpose(1, 2, 0).reshape(r, r * k)
        left, _, right = np.linalg.svd(emitted)
        V = np.empty((r, k, r * k), complex)
        V[:, 0] = (left @ right[:r]).conj()
        rest = right[r:].conj()
        a, _, b = np.linalg.svd(
            np.eye(r * k).reshape(r, k, -1)[:, 1:].reshape(-1, r * k) @ dagger(rest)
        )
        V[:, 1:] = (a @ b @ rest).reshape(r, k - 1, r * k)
        self.unitary: Array = frozen(V.reshape(r * k, r * k))

    @cached_property
    def gap(self) -> float:
        """1 − |second eigenvalue| of the joint chain at θ₀."""
        return joint_gap(self.unitary, self._kraus, self.state)

    @cached_property
    def joint(self) -> Model:
        """The model of system and absorber together, starting in `state`."""
        V, model = self.unitary, self._model
        return Model.from_kraus(
            lambda theta: joint_operators(V, model.kraus(theta)),
            derivative=lambda theta: joint_operators(V, model.derivative(theta)),
            initial=self.state,
        )

    def _summary(self) -> tuple[str, dict[str, str]]:
        return "Absorber", {"theta0": f"{self.theta0:.10g}", "levels": str(self.levels)}
