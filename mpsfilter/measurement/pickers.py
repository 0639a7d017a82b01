"""What picks the bases of a stage, designed for a model.

A new filter is a `Picker` here and a `Rule` in the kernels. Nothing else needs to know of it.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from mpsfilter._inputs import frozen
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.access import detection_of, timetable_of
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.joint import apply_joint, joint_operators
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.tables import steps_of
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.dynamics.values import start_slopes
from mpsfilter.information.tangent import density_matrix
from mpsfilter.kernels.batched.conditions import balanced_basis
from mpsfilter.kernels.batched.filters import AbsorbedRule, BareRule, ConstantRule, Memory, Rule
from mpsfilter.kernels.batched.sampling import ONLY
from mpsfilter.kernels.batched.sparse import NOTHING, Product, on_first
from mpsfilter.kernels.batched.step import absorption
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.measurement.gauge import carried_back, horizon_of, stationary_gauge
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
        absorber, the state may still hold one of ``idle`` levels from an earlier stage, and the
        operators may be a table of segments, each with an axis of branches.
        """
        if self.unitary is None:
            return on_first(K, idle, stack=int(K.ndim == 5)), NOTHING
        k, d = K.shape[-3:-1]
        r = len(self.unitary) // k
        if d * r <= d + k * r:
            return on_first(joint_operators(self.unitary, K)), NOTHING
        return on_first(K, r), absorption(self.unitary, k, d)


class Picker:
    """What a `Plan` makes, to pick the bases of its stage.

    Attributes:
        rule: What the kernels run.
        order: The rule's entry for each step of the run. The list repeats.
        basis: The basis, if it never changes. Otherwise records keep the measured vectors.
        theta0: The value that a filter is tuned to.
        follows_system: Whether `start` needs the system's conditional state at θ₀.
    """

    rule: Rule
    order = ONLY
    basis: Array | None = None
    theta0: Parameter | None = None
    follows_system = False

    def start(self, states: Array, step: int = 0) -> Array:
        """Return the rule's state before a step, for kets ``(T, d)`` or for ``(T, d, d)``."""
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

    def final_basis(self, memories: Array, steps: int) -> Array:
        """Return the ``(T, D, D)`` bases that take the information left in the system."""
        raise NotImplementedError


class Constant(Picker):
    """One basis for every unit, or several in turn. Each is the tuple of its rows."""

    def __init__(self, model: Model, passage: Passage, n: int, *bases: Hashable) -> None:
        stack, k = frozen(np.array(bases)), model.dims[1]
        if stack.shape[1] != k:
            raise ValueError(
                f"basis has {stack.shape[1]} vectors, but the model's units have dimension {k}; "
                f"the named bases take it as k, as in bases.counting(k={k})"
            )
        self.basis = stack[0] if len(stack) == 1 else None
        self.rule = ConstantRule(given(stack.swapaxes(1, 2)))
        self.order = np.arange(len(stack), dtype=np.int32)


class AbsorbedFilter(Picker):
    """The filter of Godley and Guţă, for the ideal part of a model.

    Attributes:
        scale: The size of the derivative. The rule's derivatives, and so v, are divided by it, so
            that no threshold depends on the unit of θ.
    """

    theta0: float

    def __init__(self, model: Model, passage: Passage, n: int, theta0: float) -> None:
        assert passage.unitary is not None
        assert passage.state is not None
        self.theta0, self._psi, K = theta0, passage.state.ravel(), model.kraus(theta0)
        _warn_if_hidden(model, theta0, dK := model.derivative(theta0), 0)
        dK = remove_drift(K, dK, passage.state @ dagger(passage.state))
        source = apply_joint(passage.unitary, dK, self._psi)
        self.scale = float(np.linalg.norm(source)) or 1.0
        self.rule = AbsorbedRule(*passage.dynamics(K), given(source / self.scale))

    def start(self, states: Array, step: int = 0) -> Array:
        return np.tile([self._psi, np.zeros_like(self._psi)], (len(states), 1, 1))

    def final_basis(self, memories: Array, steps: int) -> Array:
        return _last_basis(memories[:, 0], memories[:, 1])

    def emitted(self, memory: Memory) -> Array:
        """Return the vectors ``a_i = W_i ψ``."""
        return np.outer(np.eye(len(memory.basis))[0], self._psi)


class BareFilter(Picker):
    """The filter that needs no absorber. It has the attributes of `AbsorbedFilter`."""

    theta0: float
    follows_system = True

    def __init__(self, model: Model, passage: Passage, n: int, theta0: float) -> None:
        self.theta0, n = theta0, horizon_of(model, n)
        if timetable_of(model) is None:
            K, dK = model.kraus(theta0)[None], model.derivative(theta0)
            self._gauge = stationary_gauge(K[0], dK[None], Generator.of_chain(K[0]))
        else:
            schedule, jet = steps_of(parts_of(model.ideal), theta0, n, slopes=True)
            (K, dK), start = jet[:, :, 0], density_matrix(model.initial_at(theta0))
            self._gauge = carried_back(K, dK[None], schedule, n, start)
        _warn_if_hidden(model, theta0, dK, n)
        K = K[self._gauge.segments, None]
        h = self._gauge.h[0, :, None]
        self.order = self._gauge.order
        self.scale = float(np.linalg.norm(h)) / math.sqrt(len(h)) or 1.0
        images = np.concatenate([np.block([K, np.zeros_like(K)]), np.block([h / self.scale, K])], 1)
        self.rule = BareRule(on_first(images, stack=1))

    def start(self, states: Array, step: int = 0) -> Array:
        psi = states if states.ndim == 2 else np.linalg.eigh(states)[1][..., -1]  # the nearest ket
        return np.stack([psi, self._future(psi, self._gauge.before, step)], axis=1)

    def first(self, model: Model) -> Array:
        psi, v = super().first(model)
        slope = start_slopes(model, self.theta0)[0] / self.scale
        return np.array([psi, v + _across(psi, slope @ psi)])

    def final_basis(self, memories: Array, steps: int) -> Array:
        future = self._future(memories[:, 0], self._gauge.after, steps - 1)
        return _last_basis(memories[:, 0], memories[:, 1] - future)

    def emitted(self, memory: Memory) -> Array:
        """Return the vectors ``a_i = K_i ψ``."""
        return memory.images[0]

    def _future(self, psi: Array, gauges: Array, step: int) -> Array:
        """Return the part of v that stands for the units still to come: Qψ, less ψ."""
        Q = gauges[0, self._gauge.entry(step)] / self.scale
        return _across(psi, (Q * psi[:, None, :]).sum(axis=-1))


def _warn_if_hidden(model: Model, theta0: float, dK: Array, n: int) -> None:
    """Warn if θ does not show in the derivative that a filter is designed on, but elsewhere."""
    hidden = not model.is_ideal
    hidden = hidden and largest(dK) < 1e-7 * largest(
        steps_of(parts_of(model), theta0, n, True)[1][1]
    )
    if hidden or (detection_of(model).efficiency.varies and not dK.any()):
        warn(
            "Adaptive is designed on model.ideal, which does not depend on θ here, so its bases "
            "are arbitrary. Lookahead takes the hidden branches into account"
        )


def _last_basis(psi: Array, v: Array) -> Array:
    v = _across(psi, v)
    return balanced_basis(outer(psi, psi), outer(v, psi) - outer(psi, v))


def _across(psi: Array, v: Array) -> Array:
    return v - psi * (psi.conj() * v).sum(axis=-1, keepdims=True)
