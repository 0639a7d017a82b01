"""States that depend on θ, and the derivatives of their square roots."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import Space
from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.arguments import as_mixture, evaluate
from mpsfilter.numerics.derivatives import derivative_with_error
from mpsfilter.numerics.linear import dagger, largest, outer


def state_at(
    function: Callable[[Any], Any], theta: Parameter, name: str, space: Space, size: int
) -> Array:
    """Return a user's ket or density matrix, in the form given and with all its digits."""
    state = evaluate(function, theta, name, space)
    rows = as_mixture(state, f"{name}, at θ = {show(theta)},", space, size)
    if state.shape != (size, size):
        return rows[0]
    return (state + dagger(state)) / (2 * state.trace().real)


def spectrum(rho: Array) -> tuple[Array, Array]:
    """Return increasing s and U with ``ρ = U s² U†``. Where s² is only rounding, s is 0."""
    weights, U = np.linalg.eigh(rho)
    return np.sqrt(np.where(weights > 4e-16 * len(rho), weights, 0)), U


def density_slope(state: Callable[[Any], Array], theta: Parameter, name: str) -> Array:
    """Return ρ' for a function that gives kets, whose phases may jump, or density matrices.

    Raises:
        ValueError: If an eigenvalue leaves 0 at first order. No purification can follow that.
    """

    def density(point: Parameter) -> Array:
        value = state(point)
        return value if value.ndim == 2 else outer(value, value)

    slope, errors = derivative_with_error(density, theta, name)
    s, U = spectrum(density(theta))
    empty = U[:, s == 0]
    for each, error in zip(slope.reshape(-1, *U.shape), np.ravel(errors), strict=True):
        if largest(dagger(empty) @ each @ empty) > 1e-6 * largest(each) + 100 * error:
            raise on_the_edge(f"an eigenvalue of {name}", theta)
    return slope


def on_the_edge(what: str, theta: Parameter) -> ValueError:
    """Return the error for a probability that has a slope where it cannot go any further."""
    return ValueError(
        f"{what} reaches the end of its range at θ = {show(theta)}, with a slope. Its square root "
        "has no derivative there, and the information may be infinite. Use a θ just inside"
    )


def root_slope(s: Array, U: Array, drho: Array, *, least: bool) -> Array:
    """Return an R' with ``R'R + RR'† = ρ'``, where ``R = U s U†``. ρ' may be a stack.

    It is the derivative of √ρ or, with ``least``, the shortest solution. That is ``LR/2`` for the
    symmetric logarithmic derivative L, and the purification then holds no more information than ρ.
    """
    above, below = (s, np.add.outer(s**2, s**2)) if least else (1.0, np.add.outer(s, s))
    factors = np.divide(above, below, out=np.zeros_like(below), where=below > 0)
    return U @ (dagger(U) @ drho @ U * factors) @ dagger(U)
