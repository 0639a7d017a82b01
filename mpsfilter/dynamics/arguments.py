"""Check what a model is made of: operators, states and the user's functions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import WITH_TIME, Space, is_timed, plain
from mpsfilter._inputs import TOLERANCE, NotFiniteError, as_array, as_ket
from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.domain import DomainError, MistakeError, RefusalError
from mpsfilter.numerics.linear import dagger, largest, rephased


def is_function(value: Any) -> bool:
    """Say whether a value is a function of θ. Operators of QuTiP and dynamiqs may be callable."""
    return callable(value) and not hasattr(value, "full") and not is_timed(value)


def require_functions(**arguments: Any) -> None:
    """Refuse arguments that are not functions of θ alone. All but the first may be None."""
    for position, (name, value) in enumerate(arguments.items()):
        if is_function(value):
            _require_one_argument(value, name)
        elif value is not None or position == 0:
            plain(value, name)  # which may know a more telling cause
            raise TypeError(f"{name} must be a function of θ, got {type(value).__name__}")


def _require_one_argument(function: Callable[..., Any], name: str) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # compiled code need not have one
    try:
        signature.bind(0.0)
    except TypeError:
        raise ValueError(
            f"{name} must take one argument, θ, but it takes {signature}. "
            f"Several arrive as one vector, unless parameters= names them. {WITH_TIME}"
        ) from None


def evaluate(
    function: Callable[[Any], Any], theta: Parameter, name: str, space: Space | None = None
) -> Array:
    """Return a user's function at θ as a new finite array, or say what went wrong and where."""
    return as_result(called(function, theta, name), theta, name, space)


def called(function: Callable[[Any], Any], theta: Parameter, name: str) -> Any:
    """Return whatever a user's function gives at θ."""
    try:
        with np.errstate(all="ignore"):
            return function(theta if isinstance(theta, float) else theta.copy())
    except MemoryError:
        raise
    except Exception as error:
        shape = isinstance(error, TypeError | IndexError)
        cause = "have the wrong number of components" if shape else "be outside the model's domain"
        raise kind_of(error)(
            f"{name} failed at θ = {show(theta)}, which may {cause}: "
            f"{type(error).__name__}: {error}"
        ) from error


def as_result(value: Any, theta: Parameter, name: str, space: Space | None) -> Array:
    """Return that as a new finite array."""
    try:
        return as_array(value, name, space)
    except NotFiniteError as error:
        raise DomainError(
            f"{error} at θ = {show(theta)}, which may be outside the model's domain"
        ) from None
    except ValueError as error:
        raise ValueError(f"{error} at θ = {show(theta)}") from None


def kind_of(error: Exception) -> type[ValueError]:
    """Tell by its type alone what an error in a user's function says about θ."""
    if isinstance(error, MistakeError | TypeError | LookupError | NameError | AttributeError):
        return MistakeError
    outside = isinstance(error, DomainError | NotFiniteError | ArithmeticError)
    return DomainError if outside else RefusalError


def require_shape(array: Array, shape: tuple[int, ...], name: str) -> Array:
    """Return an array if it has the given shape."""
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array


def as_stack(array: Array, name: str, d: int | None = None) -> Array:
    """Return a stack ``(count, d, d)``. If d is given, it may be one operator, or none."""
    if d is not None and (array.ndim == 2 or array.shape == (0,)):
        array = array[None] if array.ndim == 2 else array.reshape(0, d, d)
    square = array.ndim == 3 and array.shape[1] == array.shape[2]
    if not square or (array.size == 0 if d is None else array.shape[1] != d):
        expected = "(k, d, d)" if d is None else f"(count, {d}, {d})"
        raise ValueError(
            f"{name} must be square operators, of shape {expected}, got shape {array.shape}"
        )
    return array


def as_mixture(value: Any, name: str, space: Space, size: int | None = None) -> Array:
    """Return the rows √p |ψ⟩ that add up to a ket or a density matrix, the largest p first."""
    state = as_array(value, name, space)
    if state.ndim != 2 or state.shape[1] == 1:
        return as_ket(state, name, size)[None]
    d = len(state) if size is None else size
    if state.shape != (d, d) or d == 0:
        raise ValueError(
            f"{name} must be a ket or a density matrix"
            f"{'' if size is None else f' of dimension {size}'}, got shape {state.shape}"
        )
    if (defect := largest(state - dagger(state))) > TOLERANCE:
        raise ValueError(f"{name} is not Hermitian: max |ρ − ρ†| = {defect:.3g}")
    weights, vectors = np.linalg.eigh((state + dagger(state)) / 2)
    if abs(weights.sum() - 1) > TOLERANCE:
        raise ValueError(f"{name} must have trace 1, got {weights.sum():.9g}")
    if weights[0] < -TOLERANCE:
        raise ValueError(f"{name} must be positive, but it has the eigenvalue {weights[0]:.3g}")
    pure = weights[:-1].max(initial=0.0) < 3e-8  # as far as eight typed digits can tell
    rank = 1 if pure else np.count_nonzero(weights > 1e-14)
    order = np.argsort(-weights, kind="stable")[:rank]
    return (rephased(vectors[:, order]) * np.sqrt(weights[order] / weights[order].sum())).T
