"""A model as a pure state: its start, its steps and its detectors, with nothing traced out."""

from dataclasses import replace

import numpy as np

from mpsfilter._display import show
from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.imperfections import with_loss
from mpsfilter.dynamics.model import Model, detector_at, lossless, parts_of
from mpsfilter.dynamics.parts import Parts
from mpsfilter.dynamics.states import density_slope, root_slope, spectrum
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
    root = square_root(state)
    if not start.varies:
        jet = np.zeros((1 + getattr(theta, "size", 1), *root.shape), complex)
        jet[0] = root
        return jet
    if start.is_stationary:
        drho = start_slopes(model, theta, continuous)
    else:
        drho = density_slope(model.initial_at, theta, "initial")
    s, U = spectrum(state if state.ndim == 2 else root @ dagger(root))
    slopes = root_slope(s, U, drho, least=True) @ (root / np.linalg.norm(root, axis=0))
    return np.concatenate([root[None], slopes.reshape(-1, *root.shape)])


def arriving(model: Model, theta: float) -> tuple[Array, Array, Array]:
    """Return branches, their derivative, and a constant channel that is left to act on the unit.

    A detector that depends on θ is among the branches.
    """
    parts, detector = _least(parts_of(model)), detector_at(model, theta)
    K, dK, eta = parts.branches(theta), parts.branch_derivative(theta), parts.detection.efficiency
    if not eta.varies:
        return K, dK, detector
    m, change = len(K), parts.loss_derivative("efficiency", theta)
    slope = with_loss(dK, detector, m) + with_loss(K, change, m)
    return with_loss(K, detector, m), slope, np.eye(K.shape[1], dtype=complex)[None]


def lossless_steps(model: Model, theta: float) -> tuple[Array, Array]:
    """Return K and K' for an observer who sees every branch, and the fate of every emission."""
    parts = _least(parts_of(lossless(model)))
    K, dK = parts.branches(theta), parts.branch_derivative(theta)
    more = _of_detectors(parts_of(model), theta, K[:, 1:], model.dt or 0.0)
    return np.concatenate([*K, 0 * more]), np.concatenate([*dK, more])


def lossless_equation(model: Model, theta: float) -> Equation:
    """Return the same in continuous time."""
    A, L, dA, dL = Equation.of(model, theta)
    more = _of_detectors(parts_of(model), theta, L[None, : model.dims[1] - 1], 1.0)
    return Equation(A, np.concatenate([L, 0 * more]), dA, np.concatenate([dL, more]))


def _of_detectors(parts: Parts, theta: float, emissions: Array, time: float) -> Array:
    """Return the derivatives of operators that vanish at θ, and carry the detectors' information.

    Whether an emission survives a loss η holds ``η'² / η(1 − η)``, and dark counts at the rate r
    hold ``r'² / r`` in unit time. Both are orthogonal to all else in Ψ', so they simply add.
    """
    if (name := parts.moving_amplifier(theta)) is not None:
        raise ValueError(
            f"the signal's {name} changes with θ at θ = {show(theta)}. That is a "
            "property of the amplifier, and no quantum limit bounds what is learnt from it"
        )
    names, d = ("collection", "efficiency", "dark_counts"), emissions.shape[-1]
    if not set(names) & set(parts.detection.varying):
        return np.zeros((0, d, d), complex)
    c, eta, rate = values = [getattr(parts.detector_at(theta), name) for name in names]
    squares = np.array([parts.setting_slope(name, theta) for name in names]) ** 2
    variances = [c * (1 - c), eta * (1 - eta), rate]
    held = np.divide(squares, variances, out=np.zeros(np.shape(values)), where=squares > 0)
    losses = emissions * np.sqrt(held[0] + c * held[1])[:, None, None]
    more = np.concatenate([*losses, np.sqrt(time * held[2].sum()) * np.eye(d)[None]]) / 2
    return more[more.any(axis=(1, 2))]


def _least(parts: Parts) -> Parts:
    """Return the parts with the purification of the input that holds the least information."""
    return parts if parts.inputs is None else replace(parts, true=parts.inputs.least)
