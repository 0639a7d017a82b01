"""What a filter needs to know of a model, worked out once for each θ₀."""

import numpy as np

from mpsfilter._inputs import Array
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.joint import apply_joint, joint_operators
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.information.rate import horizontal
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.filter import Operators
from mpsfilter.kernels.step import unit_first
from mpsfilter.measurement.bases import balanced_basis
from mpsfilter.records.stage import Tuning


class Design:
    """The filter for the ideal part of a model, tuned to θ₀.

    Attributes:
        operators: What the kernels take. Derivatives there, and so v, are divided by `scale`.
        scale: The size of the derivative, so that no threshold depends on the unit of θ.
        absorber: The absorber, or ``None``.
        unitary: Its unitary, with idle levels added if ``padded`` asks for d of them.
        prepared: Its state, ``(d, r)``, likewise.
    """

    absorber: Absorber | None = None
    unitary: Array | None = None
    prepared: Array | None = None

    def __init__(self, model: Model, theta0: float, absorber: bool, padded: bool = False) -> None:
        self.theta0 = theta0
        K, dK = model.kraus(theta0), model.derivative(theta0)
        k, d, _ = K.shape
        source = drive = None
        if absorber:
            self.absorber = Absorber(model, theta0)
            r = self.absorber.levels
            self.prepared = psi = np.zeros((d, d if padded else r), complex)
            psi[:, :r] = self.absorber.state.reshape(d, r)
            self.unitary = np.eye(psi.shape[1] * k, dtype=complex)
            self.unitary[: r * k, : r * k] = self.absorber.unitary
            dK = remove_drift(K, dK, psi @ psi.conj().T)
            source = apply_joint(self.unitary, dK, psi.reshape(-1, 1))[..., 0]
            self.scale = float(np.linalg.norm(source)) or 1.0
            source = source / self.scale
        else:
            _, H, h = horizontal(K, dK)
            self.scale = float(np.linalg.norm(h)) or 1.0
            drive, self._gauge = h / self.scale, H / self.scale
        self.operators = Operators(*self.with_absorber(K), given(source, 2), given(drive, 3))

    def with_absorber(self, K: Array) -> tuple[Array, Array]:
        """Return Kraus operators ``(..., k, d, d)`` and the absorber, as the kernels take them.

        For a small system, one joint operator takes fewer products than the two in turn.
        """
        if self.unitary is None:
            return given(K), given(None, 4)
        k, d = K.shape[-3:-1]
        r = len(self.unitary) // k
        if d * r <= d + k * r:
            return given(joint_operators(self.unitary, K)), given(None, 4)
        return given(K), given(unit_first(self.unitary, k))

    def start(self, states: Array | None = None) -> Array:
        """Return ψ and v for a first step, ``(T, 2, D)``.

        Without an absorber, ψ is each of the system's ``(T, d)`` ``states``.
        """
        if self.prepared is not None:
            return np.stack([self.prepared.ravel(), np.zeros(self.prepared.size)])[None]
        assert states is not None
        return np.stack([states, self._gauge_part(states)], axis=1)

    def final_basis(self, kets: Array) -> Array:
        """Return the ``(T, D, D)`` bases that take the information left in ``(T, 2, D)`` kets."""
        psi, v = kets[:, 0], kets[:, 1]
        if self.prepared is None:
            v = v - self._gauge_part(psi)  # Hψ stands for the future, and there is none
        v = _without(psi, v)
        return balanced_basis(outer(psi, psi), outer(v, psi) - outer(psi, v))

    def _gauge_part(self, psi: Array) -> Array:
        return _without(psi, (self._gauge * psi[:, None, :]).sum(axis=-1))


def tuning_of(designs: list[Design], index: Array) -> Tuning:
    """Return what records keep of the designs, of which trajectory t used ``index[t]``."""
    theta0 = np.array([design.theta0 for design in designs])
    if designs[0].absorber is None:
        return Tuning(index, theta0)
    absorbers = np.array([design.unitary for design in designs])
    return Tuning(index, theta0, absorbers, np.array([design.prepared for design in designs]))


def dominant(states: Array) -> Array:
    """Return the kets nearest to a stack of density matrices."""
    return np.linalg.eigh(states)[1][..., -1]


def initial_ket(model: Model) -> Array:
    """Return the ket in which a filter without an absorber takes the system to start."""
    return model.initial if model.initial.ndim == 1 else dominant(model.initial)


def outer(kets: Array, bras: Array) -> Array:
    """Return ``|ket⟩⟨bra|``, for stacks too."""
    return kets[..., :, None] * bras[..., None, :].conj()


def _without(psi: Array, v: Array) -> Array:
    return v - psi * (psi.conj() * v).sum(axis=-1, keepdims=True)
