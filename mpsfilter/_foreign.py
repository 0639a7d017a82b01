"""Objects of other libraries, which can mean more than their entries.

`plain` keeps that meaning, or refuses with the remedy. The libraries are known by the names of
their classes, so none of them is imported.
"""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from mpsfilter._warnings import warn

WITH_TIME = (
    "Time belongs in Model.from_lindblad, where a function of θ may return [H0, (H1, f)] or a "
    "function of the time. For steps that differ, use Model.sequence"
)
_NUMBERS = frozenset({int, float, complex, bool, np.float64, np.complex128, np.int64})

#: Operators are made dense. Beyond this dimension, a model would take minutes and gigabytes.
_LARGEST = 4000

#: From this dimension on, a Lindblad equation holds its sparse operators as they are.
_HELD_SPARSE = 256


class Space:
    """The tensor factors that the operators and states of one Hilbert space have declared."""

    def __init__(self) -> None:
        self.declared: dict[tuple[int, ...], str] = {}

    def admit(self, factors: tuple[int, ...], name: str) -> None:
        """Take note of an object's factors, if they agree with all the earlier ones."""
        if factors not in self.declared:
            self._check(factors, name)
            self.declared[factors] = name

    def require_agreement(self, other: "Space") -> None:
        """Refuse another space whose factors differ, without taking note of them."""
        for factors, name in other.declared.items():
            self._check(factors, name)

    def _check(self, factors: tuple[int, ...], name: str) -> None:
        """Two lists agree if one only merges neighbours of the other, as [4, 3] and [2, 2, 3]."""
        for known, owner in list(self.declared.items()):
            ours, theirs = _cuts(factors), _cuts(known)
            if max(ours) == max(theirs) and not (ours <= theirs or theirs <= ours):
                raise ValueError(
                    f"{name} has tensor factors of dims {list(factors)}, but {owner} has "
                    f"{list(known)}: put the factors in the same order everywhere"
                )


class JointSpace(Space):
    """System ⊗ unit, which hands each part its own factors."""

    def __init__(self, d: int, k: int) -> None:
        super().__init__()
        self.declared[d, k] = "dims, which is (system, unit),"
        self._d, self.system, self.unit = d, Space(), Space()

    def admit(self, factors: tuple[int, ...], name: str) -> None:
        """Take note of the factors of an operator on both."""
        super().admit(factors, name)
        for cut in range(1, len(factors)):
            if math.prod(factors[:cut]) == self._d:
                self.system.admit(factors[:cut], f"the system in {name}")
                self.unit.admit(factors[cut:], f"the unit in {name}")


def _cuts(factors: Sequence[int]) -> set[int]:
    return {1, *accumulate(factors, operator.mul)}


@lru_cache(maxsize=256)
def _ancestry(kind: type) -> frozenset[str]:
    """Return a class and its bases, each as ``library.Name``."""
    return frozenset(f"{c.__module__.partition('.')[0]}.{c.__name__}" for c in kind.__mro__)


def is_a(value: Any, *names: str) -> bool:
    """Say whether a value belongs to one of some classes, named like ``"qutip.Qobj"``."""
    return not _ancestry(value.__class__).isdisjoint(names)


def is_timed(value: Any) -> bool:
    """Say whether a value is a function of time in QuTiP or dynamiqs."""
    return is_a(value, "qutip.QobjEvo", "qutip.Coefficient", "dynamiqs.TimeQArray")


def is_constant(value: Any) -> bool:
    """Say whether such a function does not use its argument."""
    if is_a(value, "dynamiqs.ConstantTimeQArray"):
        return value.tstart is value.tend is None
    return getattr(value, "isconstant", False)


def plain(value: Any, name: str, space: Space | None = None) -> Any:
    """Return numbers, NumPy arrays or lists of them. Any tensor factors are told to ``space``."""
    if type(value) in _NUMBERS:
        return value
    if isinstance(value, np.ndarray | np.generic):
        return _from_numpy(value, name, space)
    if isinstance(value, list | tuple):
        return _from_list(value, name, space)
    if is_timed(value):
        return plain(_constant(value, name), name, space)
    if hasattr(value, "toarray") or is_a(value, "qutip.Qobj", "dynamiqs.QArray"):
        _require_small(getattr(value, "shape", ()), name)
    if is_a(value, "qutip.Qobj"):
        return _from_qutip(value, name, space or Space())
    if is_a(value, "dynamiqs.QArray"):
        return _from_dynamiqs(value, name, space or Space())
    if is_a(value, "pandas.NDFrame", "pandas.Index", "pandas.ExtensionArray"):
        return _from_numpy(_from_pandas(value, name), name, space)
    if is_a(value, "pandas.NAType", "pandas.NaTType"):
        raise _missing(name, "missing")
    if is_a(value, "quimb.Tensor", "quimb.TensorNetwork"):
        raise ValueError(
            f"{name} is a quimb {type(value).__name__}, whose indices have names and no order. "
            "Pass an array with its axes in order, as from to_dense(), or give a whole MPS to "
            "TangentMPS(psi, dpsi)"
        )
    if hasattr(value, "full"):
        return value.full()
    return value.toarray() if hasattr(value, "toarray") else value


class Sparse:
    """A large sparse operator, or a list of them. Like any other, `plain` makes it dense."""

    def __init__(self, matrices: list[Any], shape: tuple[int, ...]) -> None:
        self.matrices, self.shape = matrices, shape

    def __len__(self) -> int:
        return self.shape[0]

    def any(self) -> bool:
        return any(matrix.count_nonzero() for matrix in self.matrices)

    def toarray(self) -> Any:
        return np.reshape([matrix.toarray() for matrix in self.matrices], self.shape)


def as_sparse(value: Any, name: str, space: Space | None) -> Sparse | None:
    """Return a copy of sound and large sparse operators of SciPy or QuTiP. Leave any others."""
    if isinstance(value, np.ndarray | Sparse):
        return value if isinstance(value, Sparse) else None
    if isinstance(value, list | tuple):
        parts = [part for item in value if (part := as_sparse(item, name, space))]
        if len(parts) < len(value) or len({part.shape for part in parts}) != 1:
            return None
        return Sparse([x for part in parts for x in part.matrices], (len(parts), *parts[0].shape))
    shape: Any = getattr(value, "shape", ())
    if len(shape) != 2 or not shape[0] == shape[1] >= _HELD_SPARSE:
        return None
    if is_a(value, "qutip.Qobj") and value.isoper and is_a(value.data, "qutip.CSR", "qutip.Dia"):
        for factors in value.dims:
            (space or Space()).admit(tuple(factors), name)
        value = value.data_as()
    matrix = value.tocsr(copy=True) if hasattr(value, "tocsr") else None
    return None if matrix is None or not np.isfinite(matrix.data).all() else Sparse([matrix], shape)


def unlabelled(value: Any) -> Any:
    """Drop the index of a pandas Series whose entries are each treated on their own."""
    return value.array if is_a(value, "pandas.Series") else value


def _require_small(shape: tuple[int, ...], name: str) -> None:
    if len(shape) > 1 and shape[-1] == shape[-2] > _LARGEST:
        raise ValueError(
            f"{name} is too large: its dimension is {shape[-1]:,}, and the limit is {_LARGEST:,}. "
            f"Operators are made dense, so each copy would take {16e-9 * shape[-1] ** 2:,.1f} "
            "GB of memory. Keep fewer levels"
        )


def _missing(name: str, how: str) -> ValueError:
    return ValueError(f"{name} has {how} entries, which have no value: fill them in")


def _from_numpy(array: Any, name: str, space: Space | None) -> Any:
    if type(array) is np.ndarray and array.dtype.kind in "biufc":
        return array
    if fields := array.dtype.names:
        if len(fields) > 1:
            raise ValueError(f"{name} is a structured array: pick one of its fields, {fields}")
        return _from_numpy(array[fields[0]], name, space)
    if is_a(array, "numpy.MaskedArray") and array.mask.any():
        raise _missing(name, "masked")
    if array.dtype.kind in "mM":
        raise ValueError(
            f"{name} must be plain numbers, got dates or durations ({array.dtype}). "
            "Divide a duration by the model's unit of time, such as np.timedelta64(1, 'us')"
        )
    return plain(array.tolist(), name, space) if array.dtype == object else np.asarray(array)


def _from_list(items: Sequence[Any], name: str, space: Space | None) -> Any:
    if _NUMBERS.issuperset(map(type, items)):
        return items
    parts = [plain(item, name, space) for item in items]
    if len(parts) == 2 and getattr(parts[0], "ndim", 0) == 2 and _is_coefficient(parts[1]):
        raise ValueError(
            f"{name} holds [operator, coefficient], QuTiP's format for a function of time. "
            f"{WITH_TIME}"
        )
    return parts


def _is_coefficient(value: Any) -> bool:
    return callable(value) or isinstance(value, str) or getattr(value, "ndim", 2) < 2


def _constant(value: Any, name: str) -> Any:
    """Return the operator of a function of time that does not use its argument."""
    if not is_constant(value):
        raise ValueError(
            f"{name} depends on time: it is a {type(value).__name__}. {WITH_TIME}. "
            "If its argument stands for θ, wrap it: lambda theta: operator(theta)"
        )
    return value(0.0) if hasattr(value, "isconstant") else value.qarray


def _vectorised(name: str, is_state: bool, undo: str) -> ValueError:
    if is_state:
        return ValueError(f"{name} is a vectorised density matrix (an operator-ket): use {undo}")
    return ValueError(
        f"{name} is a superoperator, which does not say what is emitted. Give the Hamiltonian and "
        "the jumps to Model.from_lindblad, or Kraus operators to Model.from_kraus"
    )


def _from_qutip(value: Any, name: str, space: Space) -> Any:
    if value.type in ("super", "operator-ket", "operator-bra"):
        raise _vectorised(name, value.type != "super", "qutip.vector_to_operator")
    if value.type == "bra":
        raise ValueError(f"{name} is a bra: its .dag() is the ket")
    for factors in value.dims:
        space.admit(tuple(factors), name)
    return value.full()


def _from_dynamiqs(value: Any, name: str, space: Space) -> Any:
    if value.vectorized:
        raise _vectorised(name, 1 in value.shape[-2:], "dynamiqs.unvectorize")
    if value.shape[-2] == 1 < value.shape[-1]:
        raise ValueError(f"{name} is a bra: its .dag() is the ket")
    space.admit(tuple(value.dims), name)
    return np.asarray(value)


def _from_pandas(value: Any, name: str) -> Any:
    if np.asarray(value.isna()).any():
        raise _missing(name, "missing (NA or NaN)")
    axes = value.axes if is_a(value, "pandas.NDFrame") else []
    if len(axes) == 2 and set(axes[0]) == set(axes[1]) and not axes[0].equals(axes[1]):
        raise ValueError(
            f"{name} has its rows and its columns in different orders: use frame[frame.index]"
        )
    if any(axis.dtype.kind in "iufmM" and not axis.is_monotonic_increasing for axis in axes):
        warn(
            f"the index of {name} is not in order, and its entries are taken as they stand. "
            "Use .sort_index() to go by the index, or .to_numpy() if the order is right"
        )
    return np.asarray(value)
