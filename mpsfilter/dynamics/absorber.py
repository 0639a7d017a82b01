"""The coherent absorber, which gives any chain a pure stationary state."""

from functools import cached_property, partial

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import frozen
from mpsfilter._types import Array, Theta
from mpsfilter.dynamics.access import as_model, as_single_theta, transformed
from mpsfilter.dynamics.completion import completed
from mpsfilter.dynamics.gap import joint_gap
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.joint import joint_operators
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.schedule import changing_error
from mpsfilter.dynamics.stationary import period, schmidt_form
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.recall import remembered

#: Printing an absorber shows its gap up to this joint dimension, where that is quick to find.
PRINTED_GAP = 16


class Absorber(Summarised):
    """A second system that undoes, at θ₀, what the first does to each unit.

    The absorber meets each unit just after the system, through a fixed unitary V. Together they
    form a chain with Kraus operators ``W_i = Σ_j K_j ⊗ <i|V|j>``. At θ₀ it has a pure stationary
    state, ``W_i ψ = δ_i0 ψ``, so every unit leaves in ``|0>`` unless θ differs from θ₀.

    That fixes only part of V. The rest is chosen so that the joint chain returns to ψ quickly,
    and holds back little of the information about θ. The choice involves no randomness.

    Args:
        model: A chain with one stationary state ρ at θ₀. For an imperfect model, the absorber is
            designed on ``model.ideal``.
        theta0: The value of the parameter to tune to.

    Attributes:
        unitary: V, ``(r·k, r·k)``, on absorber ⊗ unit.
        state: ψ, ``(d·r,)``, on system ⊗ absorber. It purifies ρ.
        levels: The absorber's dimension r: the number of eigenvalues of ρ above 1e-24.
        theta0: The value that it is tuned to.

    Raises:
        ValueError: If there are many stationary states, the chain is periodic, or the model
            changes in time.

    See also:
        `Adaptive` and `Fixed` build their own absorber; `stationary_state` gives ρ.

    Examples:
        >>> absorber = mf.Absorber(mf.models.decay_qubit(), 0.2)
        >>> W = absorber.joint.kraus(0.2)
        >>> np.allclose(W[0] @ absorber.state, absorber.state)
        True
        >>> absorber
        Absorber
          theta0   0.2
          levels   2
          unitary  4×4, on absorber ⊗ unit
          gap      0.3959
    """

    def __init__(self, model: Model, theta0: Theta) -> None:
        self._model = as_model(model)
        self.theta0 = as_single_theta(model, theta0, "theta0")
        if parts_of(model).timetable_at(self.theta0) is not None:
            raise changing_error(
                "An absorber undoes one stationary state. Use Lookahead or "
                "Adaptive(theta0, absorber=False), which follow the changes"
            )
        self._kraus = K = model.kraus(self.theta0)
        S, unitary = _designed(K, model.derivative(self.theta0), self.theta0)
        self.levels = S.shape[1]
        self.state: Array = frozen(S.ravel())
        self.unitary: Array = unitary

    @cached_property
    def gap(self) -> float:
        """1 − |second eigenvalue| of the joint chain at θ₀: the rate at which it relaxes.

        It is at most the gap of the system alone. The output has nearly all of the QFI only once
        n is much larger than 1 / gap.

        Raises:
            ValueError: If it would take minutes, as it does from a joint dimension of about 800.
        """
        return joint_gap(self.unitary, self._kraus, self.state)

    @cached_property
    def joint(self) -> Model:
        """The model of system and absorber together, in discrete time, starting in `state`.

        It keeps the model's unobserved channels, and its detector, which comes after the absorber.
        The absorber and the first state are those of θ₀, whatever θ is.
        """
        change = partial(joint_operators, self.unitary)
        name = f"system and absorber, tuned to θ₀ = {self.theta0:.6g}"
        return transformed(self._model, change, self.theta0, name).with_initial(self.state)

    def _summary(self) -> tuple[str, dict[str, str]]:
        size = len(self.unitary)
        rows = {
            "theta0": f"{self.theta0:.10g}",
            "levels": str(self.levels),
            "unitary": f"{size}×{size}, on absorber ⊗ unit",
        }
        if len(self.state) <= PRINTED_GAP or "gap" in vars(self):
            rows["gap"] = f"{self.gap:.4g}"
        return "Absorber", rows


@remembered
def _designed(K: Array, dK: Array, theta0: float) -> tuple[Array, Array]:
    """Return ψ, as a ``(d, r)`` matrix, and V."""
    generator = Generator.of_chain(K)
    U, s = schmidt_form(generator)
    if (cycle := period(K, U)) > 1:
        raise ValueError(
            f"the model is periodic at θ₀ = {theta0:g}, with period {cycle}, so an "
            "absorber would never relax, and could keep information from the output for ever. "
            "The filter with absorber=False works on such a chain"
        )
    S, r, k = U * s, len(s), len(K)
    require_memory(200.0 * (r * k) ** 2, f"an absorber of {r} levels for units of {k}")
    # Kψ purifies ρ as ψ does, so it is ψ times an isometry from absorber to absorber ⊗ unit.
    # The rows <0|V undo it. It is a polar factor, so nothing is divided by a small s.
    left, _, right = np.linalg.svd((dagger(U) @ K @ S).transpose(1, 2, 0).reshape(r, r * k))
    quiet = (left @ right[:r]).conj().reshape(r, 1, r * k)
    clicks = right[r:].conj().reshape(r, k - 1, r * k)
    signal = _signal(generator, K, dK, U, s)
    return frozen(S), frozen(completed(quiet, clicks, K, S, signal))


def _signal(generator: Generator, K: Array, dK: Array, U: Array, s: Array) -> Array:
    """Return ``K'ψ + Kξ``, where ξ is the derivative of the state after a long run with no click.

    As a d×r matrix, ξ is found from ``x = ξψ†``, which solves ``(Id − T)x = Σ K'ρK†``. The division
    is softened for levels of no weight, since this only guides the completion.
    """
    rho = generator.stationary
    dK = remove_drift(K, dK, rho)
    x = generator.solve((dK @ rho @ dagger(K)).sum(axis=0))
    return dK @ (U * s) + K @ (x @ U * s / (s**2 + 1e-20))
