"""Operators that depend on time, in the forms that users write and that other libraries make."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._foreign import Space, is_a, is_constant, is_timed
from mpsfilter._inputs import as_array, as_reals
from mpsfilter._types import Array
from mpsfilter.dynamics.arguments import is_function, kind_of
from mpsfilter.dynamics.domain import DomainError, MistakeError
from mpsfilter.numerics.linear import generic, largest

#: A time at which any function of it should work, whatever its unit.
_EARLY = 1e-30

#: Operators are made for so many times at once. JAX, which compiles for each length, gets no other.
_BATCH = 4096

_NONE = np.zeros(0)


class Term(NamedTuple):
    """An operator times a function of time, or with no operator a function that gives one.

    Attributes:
        function: Takes an array of times.
        edges: The times at which it is known not to be smooth.
        rises: If it is held between those, by how much it rises at each.
        source: The user's object, by which it is known again.
    """

    operator: Array | None
    function: Callable[[Array], Array]
    edges: Array
    rises: Array | None
    source: object

    def at(self, times: Array) -> Array:
        """Return the operators at a flat array of times."""
        values = self.function(times)
        return values if self.operator is None else values[:, None, None] * self.operator

    def as_number(self) -> Callable[[Array], Array]:
        """Return the coefficient, or else a mixture of the changes in the entries."""
        if self.operator is not None:
            return self.function
        first = self.function(np.array([_EARLY]))

        def mixed(times: Array) -> Array:
            values = np.empty(len(times), complex)
            for some in (slice(j, j + _BATCH) for j in range(0, len(times), _BATCH)):
                changes = self.function(times[some]) - first
                values[some] = changes.reshape(len(changes), -1) @ generic(first.size)
            return values

        return mixed


class Waveform(NamedTuple):
    """An operator that may depend on time: a constant, plus some terms."""

    constant: Array
    terms: tuple[Term, ...] = ()

    def at(self, times: Array) -> Array:
        """Return the operator at each of an array of times."""
        total = np.tile(self.constant, (times.size, 1, 1))
        for term in self.terms:
            total += term.at(times.ravel())
        return total.reshape(*times.shape, *self.constant.shape)


def has_time(value: Any) -> bool:
    """Say whether there is a function of time in a value that holds no function of θ."""
    if isinstance(value, np.ndarray | int | float | complex):
        return False
    if isinstance(value, Waveform):
        return True
    if isinstance(value, list | tuple):
        return any(map(has_time, value)) or _is_pair(value)
    return not is_constant(value) if is_timed(value) else callable(value) and is_function(value)


def in_time(value: Any, name: str, space: Space, listed: bool = False) -> Any:
    """Return a `Waveform`, or with ``listed`` a list of them, if a value has time in it."""
    if not has_time(value):
        return value if listed else added(value)
    if listed and type(value) in (list, tuple) and not _is_pair(value):
        found = [_waveform(each, name, space) for each in value]
    elif listed and is_function(value) and np.ndim(as_array(_tried(value, name), name)) == 3:
        count, whole = len(_tried(value, name)), _of_time(value, name)
        found = [_waveform(lambda t, j=j: whole(t)[j], name, space) for j in range(count)]
    else:
        found = [_waveform(value, name, space)]
    if not any(each.terms for each in found):  # every coefficient is a number
        return as_array([x.constant for x in found], name) if listed else found[0].constant
    return found if listed else found[0]


def added(value: Any) -> Any:
    """Return the sum of a list of QuTiP's operators, which is what QuTiP takes it to mean."""
    terms = type(value) is list and value and all(is_a(x, "qutip.Qobj") for x in value)
    return sum(value) if terms else value


def argument_in_time(value: Any, name: str, space: Space, listed: bool = False) -> Any:
    """The same for an argument of a constructor, in which a function by itself is one of θ."""
    if is_function(value):
        return value
    if type(value) in (list, tuple) and any(map(is_function, value)):
        if listed:
            return [argument_in_time(each, name, space) for each in value]
        if not _is_pair(value):
            raise ValueError(
                f"{name} lists a function beside other terms. Add up a list of terms within one "
                "function of θ, as in lambda theta: [H0, (theta * H1, f)]"
            )
    return in_time(value, name, space, listed)


def _is_pair(value: Any) -> bool:
    """Say whether a list is an operator and its coefficient."""
    if len(value) != 2 or not _is_matrix(value[0]):
        return False
    second = value[1]
    if isinstance(second, list | tuple):  # (edges, values), unless it is a matrix like the first
        rows = [np.shape(x) if _is_numbers(x) else None for x in second]
        held = (
            len(rows) == 2
            and rows[0] is not None
            and (rows[1] is not None or np.isscalar(second[1]))
        )
        return held and not rows[0] == rows[1] == np.shape(value[0])[-1:] == (2,)
    if is_function(second):
        return not _is_matrix(_tried(second, "a coefficient"))
    return np.isscalar(second) or is_a(second, "qutip.Coefficient") or _is_numbers(second)


def _is_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(getattr(x, "ndim", None) == 0 or np.isscalar(x) for x in value)
    return getattr(value, "ndim", None) == 1


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(_is_numbers(row) and len(row) == len(value) for row in value)
    return len(getattr(value, "shape", ())) == 2


def _waveform(value: Any, name: str, space: Space) -> Waveform:
    if isinstance(value, Waveform):
        return value
    parts = [*_parts(value, name, space)]
    terms = tuple(x for x in parts if isinstance(x, Term))
    constants = [x for x in parts if not isinstance(x, Term)]
    samples = [
        x.function(np.array([_EARLY]))[0] if x.operator is None else x.operator for x in terms
    ]
    shapes = sorted({x.shape for x in (*constants, *samples)})
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        raise MistakeError(
            f"the terms of {name} must be square matrices of one size, got the shapes {shapes}. "
            "Write each with its coefficient as (operator, f), and loop over a batch"
        )
    return Waveform(sum(constants, np.zeros(shapes[0], complex)), terms)


def _parts(value: Any, name: str, space: Space) -> Iterator[Array | Term]:
    """Yield the constants and the terms that add up to a value."""
    if not has_time(value):
        yield as_array(value, name, space)
    elif is_a(value, "qutip.QobjEvo"):
        yield from _of_qutip(value, name, space)
    elif is_a(value, "dynamiqs.TimeQArray"):
        yield from _of_dynamiqs(value, name, space)
    elif callable(value):
        yield Term(None, _operators(_of_time(value, name), name, space), _NONE, None, value)
    elif _is_pair(value) and isinstance(value[1], Number):
        yield as_array(value[0], name, space) * as_array(value[1], name)
    elif _is_pair(value):
        yield _modulated(as_array(value[0], name, space), value[1], f"a coefficient in {name}")
    elif len(value) == 2 and is_function(value[0]):
        raise MistakeError(
            f"{name} has a function in place of an operator. Write one function of θ that returns "
            "all the terms, as in lambda theta: [H0, (theta * H1, f)]"
        )
    elif type(value) is tuple and len(value) == 2 and is_function(value[1]):
        raise MistakeError(
            f"a coefficient in {name} gives an operator, and not a number. To add the two, list "
            "them as [H0, function]"
        )
    else:
        for each in value:
            yield from _parts(each, name, space)


def _modulated(operator: Array, coefficient: Any, name: str) -> Term:
    if isinstance(coefficient, str):
        if "qutip" not in sys.modules:
            raise MistakeError(f"{name} is text, which needs QuTiP: give a function of the time")
        coefficient = _called(sys.modules["qutip"].coefficient, coefficient, name)
    if is_a(coefficient, "qutip.Coefficient"):
        return Term(operator, _numbers(coefficient, name), _knots(coefficient), None, coefficient)
    if callable(coefficient):
        knots = getattr(coefficient, "x", getattr(coefficient, "t", _NONE))  # of SciPy's splines
        edges = np.ravel(knots) if type(coefficient).__module__.startswith("scipy") else _NONE
        return Term(operator, _numbers(_of_time(coefficient, name), name), edges, None, coefficient)
    if _is_numbers(coefficient):
        raise MistakeError(
            f"{name} is an array, which does not say when its values hold. Give (edges, values) "
            "for a held waveform, or a QobjEvo with its tlist"
        )
    return _held(operator, coefficient[0], coefficient[1], name)


def _held(operator: Array, edges: Any, values: Any, name: str) -> Term:
    """``values[j]`` holds from ``edges[j]`` to ``edges[j + 1]``, and 0 outside."""
    times = as_reals(np.clip(edges, -1e300, 1e300), f"the edges of {name}")
    levels = np.pad(np.atleast_1d(as_array(values, name)), 1)
    if len(times) != len(levels) - 1:
        raise MistakeError(
            f"{name} needs one edge more than values, to say when the last ends, but it has "
            f"{len(times)} edges and {len(levels) - 2} values"
        )
    if (np.diff(times) < 0).any():
        j = np.diff(times).argmin()
        raise ValueError(
            f"the edges of {name} must be in order, got {times[j]:g}, {times[j + 1]:g}"
        )
    return Term(
        operator, lambda t: levels[times.searchsorted(t, "right")], times, np.diff(levels), None
    )


def _of_time(function: Any, name: str) -> Callable[[Any], Any]:
    """Return a function of the time alone. QuTiP's may also take ``args``, which are then empty."""
    if getattr(getattr(function, "__code__", None), "co_argcount", 0) == 1:
        return function
    with suppress(TypeError, ValueError):  # compiled code need not have a signature
        arguments = inspect.signature(function).parameters.values()
        needed = [x.name for x in arguments if x.default is x.empty and x.kind < x.VAR_POSITIONAL]
        if len(needed) > 1:
            return partial(_with_args, function, name, needed)
    return function


def _with_args(function: Any, name: str, needed: list[str], time: Any) -> Any:
    with suppress(KeyError):
        if len(needed) == 2 and needed[1] in ("args", "_"):
            return function(time, {})
    raise MistakeError(
        f"it takes ({', '.join(needed)}), and needs more than the time. Make it within a function "
        "of θ, or give a QobjEvo with its args"
    )


def _tried(function: Any, name: str) -> Any:
    return _called(_of_time(function, name), _EARLY, name)


def _called(function: Callable[[Any], Any], argument: Any, name: str) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(argument)
    except MemoryError:
        raise
    except Exception as error:
        raise kind_of(error)(f"{name} failed: {type(error).__name__}: {error}") from error


def _numbers(function: Callable[[Any], Any], name: str) -> Callable[[Array], Array]:
    """Return a coefficient for arrays. It gets them whole if that plainly means the same."""
    takes_arrays = [not is_a(function, "qutip.Coefficient")]

    def singly(times: Array) -> Array:
        return np.array([*map(function, times.tolist())], complex).reshape(times.shape)

    def at(times: Array) -> Array:
        if takes_arrays[0] and len(times) > 4:
            with suppress(Exception):
                values = np.array(function(times.copy()), complex)
                some = [0, np.abs(values).argmax(), len(times) // 2]
                misses = singly(times[some]) - values[some]
                if values.shape == times.shape and largest(misses) <= 1e-6 * largest(values[some]):
                    return values
            takes_arrays[0] = False
        return singly(times)

    return partial(_finite, at, name)


def _operators(function: Callable[[Any], Any], name: str, space: Space) -> Callable[[Array], Array]:
    def at(times: Array) -> Array:
        return as_array([*map(function, times.tolist())], name, space)

    return partial(_finite, at, name)


def _finite(function: Callable[[Array], Array], name: str, times: Array) -> Array:
    values = _called(function, times, name)
    if not (finite := np.isfinite(values)).all():
        time = times[np.nonzero(~finite)[0][0]]
        raise DomainError(f"{name} is NaN or infinite at the time {time:g}")
    return values


def _of_qutip(evolving: Any, name: str, space: Space) -> Iterator[Array | Term]:
    as_array(evolving(_EARLY), name, space)  # refuses a superoperator
    if getattr(evolving, "_feedback_functions", None) or getattr(
        evolving, "_solver_only_feedback", None
    ):
        raise MistakeError(f"{name} has feedback in its args, but a model depends on time alone")
    parts = evolving.to_list()
    if all(is_a(x[0] if isinstance(x, list) else x, "qutip.Qobj") for x in parts):
        yield from _parts(parts, name, space)
    else:
        yield Term(None, _operators(evolving, name, space), _knots(evolving), None, evolving)


def _knots(value: Any) -> Array:
    """Return the times of all the samples in an object of QuTiP's, which only its pickle tells."""
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        return np.concatenate([_NONE, *map(_knots, items)])
    if is_a(value, "qutip.InterCoefficient"):
        return np.asarray(value.__reduce__()[1][0], float)
    if is_a(value, "qutip.Coefficient", "qutip.QobjEvo", "qutip._BaseElement"):
        with suppress(TypeError):
            return _knots(value.__reduce__()[1:])
    return _NONE


def _of_dynamiqs(value: Any, name: str, space: Space) -> Iterator[Array | Term]:
    unclipped, edges = value.tstart is value.tend is None, np.asarray(value.discontinuity_ts, float)
    if unclipped and is_a(value, "dynamiqs.SummedTimeQArray"):
        yield from _parts(list(value.timeqarrays), name, space)
    elif len(value.shape) != 2:
        raise MistakeError(f"{name} is a batch of shape {value.shape[:-2]}: loop over it")
    elif unclipped and is_a(value, "dynamiqs.PWCTimeQArray"):
        yield _held(as_array(value.qarray, name, space), edges, np.asarray(value.values), name)
    elif hasattr(value, "qarray"):
        function = partial(_finite, partial(_by_jax, value.prefactor), name)
        yield Term(as_array(value.qarray, name, space), function, edges, None, value)
    else:
        as_array(value(_EARLY), name, space)
        operators = sys.modules["jax"].vmap(lambda t: value(t).to_jax())
        yield Term(None, partial(_finite, partial(_by_jax, operators), name), edges, None, value)


def _by_jax(function: Callable[[Array], Any], times: Array) -> Array:
    """Call a function in double precision, whatever JAX is set to, if its constants allow that."""
    jax, batches = sys.modules["jax"], np.resize(times, (-(-len(times) // _BATCH) or 1, _BATCH))

    def values() -> Array:
        return np.concatenate([np.array(function(x), complex) for x in batches])[: len(times)]

    doubled = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)
    with suppress(RuntimeError, TypeError), doubled:
        return values()
    return values()
