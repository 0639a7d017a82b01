"""Turn what users pass into plain numbers and arrays, or say why that cannot be done."""

import math
import operator
from typing import Any

import numpy as np

from mpsfilter._foreign import Space, is_a, plain, unlabelled
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn

#: How far from exact a unitary, a state or a channel may be. Entries typed to eight digits pass.
TOLERANCE = 1e-6


class NotFiniteError(ValueError):
    """An array holds NaN or infinity."""


def as_array(value: Any, name: str, space: Space | None = None) -> Array:
    """Return a new, finite, complex, C-ordered array. Any tensor factors must fit ``space``."""
    entries = plain(value, name, space)
    try:
        array = np.array(entries, dtype=complex, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of numbers with one regular shape, "
            f"got {type(value).__name__} ({error})"
        ) from None
    if np.count_nonzero(np.isfinite(array)) < array.size:  # quicker than all(), if it is small
        raise NotFiniteError(f"{name} must be finite, but it holds NaN or infinity")
    return array


def as_reals(value: Any, name: str) -> Array:
    """Return a finite real array of any shape."""
    if value is None or isinstance(value, str | bytes):
        raise TypeError(f"{name} must be real, got {value!r}")
    array = as_array(value, name)
    if array.imag.any():
        raise ValueError(f"{name} must be real, got {value!r}")
    return array.real.copy()


def as_real(value: Any, name: str) -> float:
    """Return one finite real number."""
    array = as_reals(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, got an array of shape {array.shape}")
    return float(array)


def as_sweep(value: Any, name: str) -> Array:
    """Return one finite real number, or a flat array of them, as an array."""
    array = as_reals(unlabelled(value), name)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or a flat array, got shape {array.shape}")
    return array


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole number. A float such as ``1e6`` is accepted if it is whole."""
    if type(value) is int and value >= minimum:
        return value
    if isinstance(value, np.ndarray | np.timedelta64):
        plain(value, name)  # refuses what is masked, and durations
    if isinstance(value, float | np.floating):
        if not float(value).is_integer():
            raise ValueError(f"{name} must be a whole number, got {value!r}")
        value = int(value)
    if isinstance(value, bool | np.bool_) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}")
    return count


def as_flag(value: Any, name: str) -> bool:
    """Return ``True`` or ``False``. Other objects are refused, since their truth would mislead."""
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {type(value).__name__}")
    return bool(value)


def as_outcome(value: Any, size: int, name: str = "outcome") -> int:
    """Return one of the outcomes ``0 … size - 1``."""
    if isinstance(value, bool | np.bool_):
        value = int(value)
    outcome = as_count(value, name, minimum=-(2**63))
    if not 0 <= outcome < size:
        raise ValueError(f"{name} must be in the range 0 to {size - 1}, got {outcome}")
    return outcome


def as_bounds(value: Any, name: str = "bounds") -> tuple[float, float]:
    """Return an interval ``(low, high)`` with ``low < high``."""
    array = as_reals(value, name)
    if array.shape != (2,):
        raise ValueError(f"{name} must be a pair (low, high), got {value!r}")
    low, high = array.tolist()
    if low >= high:
        fault = "reversed" if low > high else "empty"
        raise ValueError(f"{name} are {fault}: expected low < high, got ({low:g}, {high:g})")
    return low, high


def as_ket(value: Any, name: str, size: int | None = None) -> Array:
    """Return a flat unit vector, from a flat array or a column."""
    ket = as_array(value, name)
    if ket.ndim == 2 and ket.shape[1] == 1:
        ket = ket[:, 0]
    if ket.ndim != 1 or (size is not None and len(ket) != size):
        expected = "a ket" if size is None else f"a ket of dimension {size}"
        raise ValueError(f"{name} must be {expected}, got shape {ket.shape}")
    norm = np.linalg.norm(ket)
    if abs(norm - 1) > TOLERANCE:
        raise ValueError(f"{name} must be normalised, but its norm is {norm:.9g}")
    return ket / norm


def as_bases(value: Any, name: str = "basis") -> Array:
    """Return unitary matrices of shape ``(..., k, k)``, with typing errors rounded away."""
    bases = as_array(value, name, Space())
    if bases.ndim >= 3 and bases.shape[-1] == 1 and bases.shape[-3] == bases.shape[-2] > 1:
        bases = np.ascontiguousarray(bases[..., 0].swapaxes(-1, -2))  # lists of column kets
    if bases.ndim < 2 or bases.shape[-1] != bases.shape[-2] or bases.shape[-1] == 0:
        raise ValueError(
            f"{name} must be a square matrix whose columns are the vectors, got shape {bases.shape}"
        )
    if (worst := isometry_defect(bases)) > TOLERANCE:
        raise ValueError(f"{name} is not orthonormal: max |B†B − 1| = {worst:.3g}")
    # One Newton step to the nearest unitary. A long record would multiply the defect by n.
    if worst > 1e-14:
        bases -= 0.5 * bases @ (bases.conj().swapaxes(-1, -2) @ bases - np.eye(bases.shape[-1]))
    if bases.ndim == 2:
        _warn_if_misread(value, bases, name)
    return bases


def as_padded_bases(value: Any) -> Array:
    """Return `as_bases`, but pad the smaller ones if they are a list of several sizes."""
    items = value if isinstance(value, list | tuple) else ()
    shapes = {getattr(item, "shape", None) or np.array(item, object).shape for item in items}
    if len(shapes) < 2 or {*map(len, shapes)} != {2}:
        return as_bases(value)
    bases = [as_bases(item, f"basis[{j}]") for j, item in enumerate(items)]
    stack = np.tile(np.eye(max(map(len, bases)), dtype=complex), (len(bases), 1, 1))
    for whole, basis in zip(stack, bases, strict=True):
        whole[: len(basis), : len(basis)] = basis
    return stack


def _warn_if_misread(value: Any, basis: Array, name: str) -> None:
    """Warn about a unitary whose columns are probably not the vectors that were meant."""
    if isinstance(value, list | tuple) and all(getattr(row, "ndim", 0) == 1 for row in value):
        if np.abs((basis.conj() * basis.T).sum(axis=0)).min() < 1 - TOLERANCE:
            warn(
                f"{name} is a list of flat arrays, which are read as the rows of a matrix whose "
                "columns are the vectors. If they are the vectors, use np.column_stack; "
                "if they are rows, np.array"
            )
    elif is_a(value, "qutip.Qobj", "dynamiqs.QArray") and value.shape == basis.shape:
        flips = not basis.diagonal().any()  # as σx and σy do, which are unitary too
        if flips and np.allclose(basis, basis.conj().T):
            warn(
                f"{name} looks like an observable, but its columns are taken as the vectors. "
                "To measure it, pass its eigenvectors, as from .eigenstates()[1]"
            )


def frozen(array: Array) -> Array:
    """Mark an array as read-only, and return it."""
    array.flags.writeable = False
    return array


def as_parameter(value: Any, name: str = "theta") -> Parameter:
    """Return a float, or a new vector of them."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    quick = type(value) is np.ndarray and value.dtype == float and value.ndim == 1
    array = value.copy() if quick and math.isfinite(sum(value.tolist())) else as_reals(value, name)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or a vector, got shape {array.shape}")
    return array if array.ndim else float(array)


def as_single_parameter(theta: Any, name: str = "theta") -> float:
    """Return θ for a function that handles one parameter only."""
    if isinstance(theta, float) and math.isfinite(theta):
        return float(theta)
    value = as_reals(theta, name)
    if value.ndim:
        raise ValueError(
            f"{name} must be a single number, got an array of shape {value.shape}. For a sweep, "
            "loop over the values. For a model with several parameters use "
            "qfi_matrix, or model.along(theta, direction) at 0"
        )
    return float(value)


def as_positive(value: Any, name: str) -> float:
    """Return a finite number above 0."""
    number = as_real(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def isometry_defect(matrices: Array) -> float:
    """Return the largest entry of ``U†U − 1`` in a stack."""
    product = matrices.conj().swapaxes(-1, -2) @ matrices
    return float(np.abs(product - np.eye(matrices.shape[-1])).max(initial=0.0))


def as_rows(value: Any, count: int) -> slice | Array:
    """Return a selection from ``count`` trajectories, as a slice or an array of their numbers."""
    if isinstance(value, tuple):
        raise IndexError("records are indexed by trajectory alone; index .outcomes for steps")
    if isinstance(value, slice):
        return value
    index = np.asarray(plain(value, "the selection"))
    if index.ndim > 1 or (index.ndim == 0 and index.dtype.kind not in "iu"):
        raise IndexError(
            "select trajectories by a number, a slice, a flat list of numbers, or a mask with "
            f"one entry for each, got {value!r}"
        )
    return np.atleast_1d(np.arange(count)[index if index.size else []])


def are_first(rows: slice | Array, count: int) -> bool:
    """Say whether a selection from ``count`` trajectories is 0, 1, 2, … and is not empty."""
    if isinstance(rows, slice):
        return bool(chosen := range(count)[rows]) and chosen == range(len(chosen))
    return len(rows) > 0 and np.array_equal(rows, np.arange(len(rows)))
