"""What picks the bases of a stage, designed for a model.

A new filter is a `Picker` here and a `Rule` in the kernels. Nothing else needs to know of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpsfilter._inputs import frozen
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.joint import apply_joint, joint_operators
from mpsfilter.dynamics.model import Model, detection_of
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.dynamics.values import start_slopes
from mpsfilter.information.rate import horizontal
from mpsfilter.kernels.batched.conditions import balanced_basis
from mpsfilter.kernels.batched.filters import AbsorbedRule, BareRule, ConstantRule, Memory, Rule
from mpsfilter.kernels.batched.sparse import NOTHING, Product, on_first
from mpsfilter.kernels.batched.step import absorption
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.numerics.linear import dagger, largest, outer


class Passage(NamedTuple):
    """What the units pass through: an absorber, perhaps with idle levels added, or nothing."""

    absorber: Absorber | None = None
    unitary: Array | None = None
    state: Array | None = None  # (d, r): the stationary state of system ⊗ absorber

    @classmethod
    def through(cls, absorber: Absorber, levels: int) -> "Passage":
        """Return the passage through an absorber that is given this many levels."""
        r, size = absorber.levels, len(absorber.unitary)
        unitary = np.eye(size // r * levels, dtype=complex)
        unitary[:size, :size] = absorber.unitary
        state = np.pad(absorber.state.reshape(-1, r), [(0, 0), (0, levels - r)])
        return cls(absorber, unitary, state)

    def dynamics(self, K: Array, idle: int = 1) -> tuple[Product, Product]:
        """Return Kraus operators ``(..., k, d, d)`` and the absorber, as `emit` takes them.

        For a small system, one joint operator takes fewer products than the two in turn. With no
        absorber, the state may still hold one of ``idle`` levels from an earlier stage.
        """
        if self.unitary is None:
            return on_first(K, idle), NOTHING
        k, d = K.shape[-3:-1]
        r = len(self.unitary) // k
        if d * r <= d + k * r:
            return on_first(joint_operators(self.unitary, K)), NOTHING
        return on_first(K, r), absorption(self.unitary, k, d)


class Picker:
    """What a `Plan` makes, to pick the bases of its stage.

    Attributes:
        rule: What the kernels run.
        basis: The basis, if it never changes. Otherwise records keep the measured vectors.
        theta0: The value that a filter is tuned to.
        follows_system: Whether `start` needs the system's conditional state at θ₀.
    """

    rule: Rule
    basis: Array | None = None
    theta0: Parameter | None = None
    follows_system = False

    def start(self, states: Array) -> Array:
        """Return the rule's first state, for kets ``(T, d)`` or density matrices ``(T, d, d)``."""
        return np.zeros((len(states), 2, 0), complex)

    def first(self, model: Model) -> Array:
        """Return the rule's first state at the start of a run."""
        if not self.follows_system:
            return self.start(np.empty((1, 0)))[0]
        assert self.theta0 is not None
        return self.start(model.initial_at(self.theta0)[None])[0]

    def allocate(self, zeros: Callable[..., Array], k: int, shape: tuple[int, ...]) -> Memory:
        """Return the rule's memory, made of ``zeros(*shape)``, for a state of this shape."""
        return Memory(zeros(*shape), zeros(3, k, shape[1]), zeros(2, k, k), zeros(k, k))

    def final_basis(self, memories: Array) -> Array:
        """Return the ``(T, D, D)`` bases that take the information left in the system."""
        raise NotImplementedError


class Constant(Picker):
    """One basis for every unit."""

    def __init__(self, model: Model, passage: Passage, *rows: tuple[complex, ...]) -> None:
        if len(rows) != (k := model.dims[1]):
            raise ValueError(
                f"basis has {len(rows)} vectors, but the model's units have dimension {k}; "
                f"the named bases take it as k, as in bases.counting(k={k})"
            )
        self.basis = frozen(np.array(rows))
        self.rule = ConstantRule(given(self.basis.T))


class AbsorbedFilter(Picker):
    """The filter of Godley and Guţă, for the ideal part of a model.

    Attributes:
        scale: The size of the derivative. The rule's derivatives, and so v, are divided by it, so
            that no threshold depends on the unit of θ.
    """

    theta0: float

    def __init__(self, model: Model, passage: Passage, theta0: float) -> None:
        assert passage.unitary is not None
        assert passage.state is not None
        self.theta0, self._psi, K = theta0, passage.state.ravel(), model.kraus(theta0)
        dK = remove_drift(K, _ideal_slope(model, theta0), passage.state @ dagger(passage.state))
        source = apply_joint(passage.unitary, dK, self._psi)
        self.scale = float(np.linalg.norm(source)) or 1.0
        self.rule = AbsorbedRule(*passage.dynamics(K), given(source / self.scale))

    def start(self, states: Array) -> Array:
        return np.tile([self._psi, np.zeros_like(self._psi)], (len(states), 1, 1))

    def final_basis(self, memories: Array) -> Array:
        return _last_basis(memories[:, 0], memories[:, 1])

    def emitted(self, memory: Memory) -> Array:
        """Return the vectors ``a_i = W_i ψ``."""
        return np.outer(np.eye(len(memory.basis))[0], self._psi)


class BareFilter(Picker):
    """The filter that needs no absorber. It has the attributes of `AbsorbedFilter`."""

    theta0: float
    follows_system = True

    def __init__(self, model: Model, passage: Passage, theta0: float) -> None:
        self.theta0, K = theta0, model.kraus(theta0)
        _, Q, h = horizontal(K, _ideal_slope(model, theta0))
        self.scale = float(np.linalg.norm(h)) or 1.0
        images = np.block([[[K, np.zeros_like(K)]], [[h / self.scale, K]]])
        self.rule, self._gauge = BareRule(on_first(images)), Q / self.scale

    def start(self, states: Array) -> Array:
        psi = states if states.ndim == 2 else np.linalg.eigh(states)[1][..., -1]  # the nearest ket
        return np.stack([psi, self._future(psi)], axis=1)

    def first(self, model: Model) -> Array:
        psi, v = super().first(model)
        slope = start_slopes(model, self.theta0)[0] / self.scale
        return np.array([psi, v + _across(psi, slope @ psi)])

    def final_basis(self, memories: Array) -> Array:
        return _last_basis(memories[:, 0], memories[:, 1] - self._future(memories[:, 0]))

    def emitted(self, memory: Memory) -> Array:
        """Return the vectors ``a_i = K_i ψ``."""
        return memory.images[0]

    def _future(self, psi: Array) -> Array:
        """Return the part of v that stands for the units still to come: Qψ, less ψ."""
        return _across(psi, (self._gauge * psi[:, None, :]).sum(axis=-1))


def _ideal_slope(model: Model, theta0: float) -> Array:
    """Return the derivative that a filter is designed on, and warn if θ shows only elsewhere."""
    dK = model.derivative(theta0)
    hidden = not model.is_ideal and largest(dK) < 1e-7 * largest(model.branch_derivative(theta0))
    if hidden or (detection_of(model).efficiency.varies and not dK.any()):
        warn(
            "Adaptive is designed on model.ideal, which does not depend on θ here, so its bases "
            "are arbitrary. Lookahead takes the hidden branches into account"
        )
    return dK


def _last_basis(psi: Array, v: Array) -> Array:
    v = _across(psi, v)
    return balanced_basis(outer(psi, psi), outer(v, psi) - outer(psi, v))


def _across(psi: Array, v: Array) -> Array:
    return v - psi * (psi.conj() * v).sum(axis=-1, keepdims=True)
