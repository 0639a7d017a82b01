"""A model as a pure state: its start, its steps and its detectors, with nothing traced out."""

from dataclasses import replace

import numpy as np

from mpsfilter._display import show
from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.access import detector_at, lossless
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.parts import Parts
from mpsfilter.dynamics.schedule import Schedule
from mpsfilter.dynamics.states import density_slope, root_slope, spectrum
from mpsfilter.dynamics.tables import after_loss, steps_of
from mpsfilter.dynamics.values import start_slopes
from mpsfilter.information.continuous_flow import Equation
from mpsfilter.information.tangent import square_root
from mpsfilter.numerics.linear import dagger


def purified_start(model: Model, theta: Reals, continuous: bool = False) -> Array:
    """Return S stacked on S', for each parameter, where ``SS†`` is the system's first state.

    The shape is ``(2, d, rank)`` for one parameter. The columns of S are orthogonal, and S' is the
    shortest possible, so ``4‖S'‖²`` is the QFI of that state.
    """
    theta, start = as_parameter(theta), parts_of(model).start
    state = model.initial_at(theta, continuous=continuous)
    if not start.varies:
        root = square_root(state)
        jet = np.zeros((1 + getattr(theta, "size", 1), *root.shape), complex)
        jet[0] = root
        return jet
    if start.is_stationary:
        drho = start_slopes(model, theta, continuous)
    else:
        drho = density_slope(model.initial_at, theta, "initial")
    return purified(state, drho)


def purified(state: Array, drho: Array) -> Array:
    """Return the same for a ket or a density matrix, given the latter's derivatives."""
    root = square_root(state)
    s, U = spectrum(state if state.ndim == 2 else root @ dagger(root))
    slopes = root_slope(s, U, drho, least=True) @ (root / np.linalg.norm(root, axis=0))
    return np.concatenate([root[None], slopes.reshape(-1, *root.shape)])


def arriving(model: Model, theta: float, n: int) -> tuple[Schedule, Array, Array]:
    """Return `steps_of` a model, and a constant channel that is left to act on the unit.

    A detector that depends on θ is among the branches.
    """
    parts = _least(parts_of(model))
    (schedule, K), detector = steps_of(parts, theta, n, True), detector_at(model, theta)
    if not parts.detection.efficiency.varies:
        return schedule, K, detector
    none = np.eye(K.shape[3], dtype=complex)[None]
    return schedule, after_loss(parts, theta, K, "efficiency"), none


def lossless_steps(model: Model, theta: float) -> tuple[Array, Array]:
    """Return K and K' for an observer who sees every branch, and the fate of every emission."""
    parts = _least(parts_of(lossless(model)))
    K, dK = parts.branches(theta), parts.branch_derivative(theta)
    more = of_detectors(model, theta, K[:, 1:], model.dt or 0.0)
    return np.concatenate([*K, 0 * more]), np.concatenate([*dK, more])


def lossless_equation(model: Model, theta: float) -> Equation:
    """Return the same in continuous time."""
    A, L, dA, dL = Equation.of(model, theta)
    more = of_detectors(model, theta, L[None, : model.dims[1] - 1], 1.0)
    return Equation(A, np.concatenate([L, 0 * more]), dA, np.concatenate([dL, more]))


def of_detectors(model: Model, theta: Reals, emissions: Array, time: Array | float) -> Array:
    """Return the derivatives of operators that vanish at θ, and carry the detectors' information.

    Whether an emission survives a loss η holds ``η'² / η(1 − η)``, and dark counts at the rate r
    hold ``r'² / r`` in unit time. Both are orthogonal to all else in Ψ', so they simply add. The
    ``emissions`` are ``(…, m, k − 1, d, d)``, and each step of such a stack may have its own time.
    """
    parts, (*stack, _, _, _, d) = parts_of(model), emissions.shape
    if (name := parts.moving_amplifier(theta)) is not None:
        raise ValueError(
            f"the signal's {name} changes with θ at θ = {show(as_parameter(theta))}. That is a "
            "property of the amplifier, and no quantum limit bounds what is learnt from it"
        )
    names = "collection", "efficiency", "dark_counts"
    if not set(names) & set(parts.detection.varying):
        return np.zeros((*stack, 0, d, d), complex)
    c, eta, rate = values = [getattr(parts.detector_at(theta), name) for name in names]
    squares = np.array([parts.setting_slope(name, theta) for name in names]) ** 2
    variances = [c * (1 - c), eta * (1 - eta), rate]
    held = np.divide(squares, variances, out=np.zeros(np.shape(values)), where=squares > 0)
    losses = emissions * np.sqrt(held[0] + c * held[1])[:, None, None]
    dark = np.multiply.outer(np.sqrt(time * held[2].sum() * np.ones(stack)), np.eye(d)[None])
    more = np.concatenate([losses.reshape(*stack, -1, d, d), dark], axis=-3) / 2
    return more.compress(np.moveaxis(more, -3, 0).reshape(more.shape[-3], -1).any(axis=1), -3)


def _least(parts: Parts) -> Parts:
    """Return the parts with the purification of the input that holds the least information."""
    return parts if parts.inputs is None else replace(parts, true=parts.inputs.least)
