"""What a model's parameters are called, and how θ reaches each of the user's functions."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import WITH_TIME, Space, as_sparse
from mpsfilter._inputs import as_array, as_parameter, as_real
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.arguments import is_function, require_shape
from mpsfilter.dynamics.domain import Domain, MistakeError
from mpsfilter.dynamics.waveforms import Waveform, has_time
from mpsfilter.numerics.box import Box, as_box

_ANYWHERE = -np.inf, np.inf


class Reader(NamedTuple):
    """A user's function, and the slots that it reads: by ``keywords``, or else as one θ."""

    function: Callable[..., Any]
    slots: tuple[int, ...]
    keywords: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Parameters:
    """The meaning of θ.

    Each parameter has a *slot* for good. A function reads the slots that it was written for, so it
    gets the same arguments after others are added, renamed or fixed.

    Attributes:
        slots: The name of each, or the value at which it is fixed. A model without names has none.
        limits: The domain of those that the constructor declared.
        loose: Whether bounds may call them otherwise, as they may those of a ready-made model.
        line: The origin and the direction, or a stack of directions, after `Model.along`.
        held: The names and slots of those that are fixed, which later functions may still ask for.
    """

    slots: tuple[str | float, ...] = ()
    limits: tuple[tuple[float, float], ...] = ()
    loose: bool = False
    line: tuple[Parameter, Parameter] | None = None
    held: tuple[tuple[str, int], ...] = ()

    @classmethod
    def declared(cls, names: Any, domain: Any) -> Self:
        """Return those that a constructor was given."""
        listed = [names] if isinstance(names, str) else names
        if not isinstance(listed, Sequence) or not all(isinstance(x, str) for x in listed):
            raise TypeError(f"parameters must be a name or a tuple of names, got {names!r}")
        own = cls(_distinct(map(str, listed), "parameters"))
        if isinstance(domain, Mapping):
            domain = own.in_order(dict.fromkeys(own.names, _ANYWHERE) | dict(domain), "domain")
        if not own.names:
            return own
        ends, p = Domain(domain), len(own.names)
        if ends.low.shape not in ((), (p,)):
            raise ValueError(f"domain must be one pair, or one for each of {own}, got {domain!r}")
        lows, highs = np.broadcast_to(ends.low, p).tolist(), np.broadcast_to(ends.high, p).tolist()
        return replace(own, limits=tuple(zip(lows, highs, strict=True)))

    @cached_property
    def _free(self) -> tuple[int, ...]:
        """The slot of each component of θ."""
        return tuple(j for j, slot in enumerate(self.slots) if isinstance(slot, str))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """In the order of θ."""
        return () if self.line else tuple(str(self.slots[j]) for j in self._free)

    def __str__(self) -> str:
        return ", ".join(self.names)

    def domain(self, given: Any) -> Domain:
        """Return the domain of θ. Without names, that is the one ``given``."""
        if not self.slots:
            return Domain(given)
        pairs = [self.limits[j] if j < len(self.limits) else _ANYWHERE for j in self._free]
        return Domain(pairs if len(pairs) > 1 else pairs[0] if pairs else None)

    # What users pass.

    def in_order(self, values: Mapping[str, Any], name: str) -> list[Any]:
        """Return the values of a dictionary that has each name, in the order of θ."""
        self._require_known(values, name)
        if missing := [key for key in self.names if key not in values]:
            raise ValueError(f"{name} lacks {', '.join(missing)}: the parameters are {self}")
        return [values[key] for key in self.names]

    def theta(self, value: Any, name: str = "theta") -> Parameter:
        """Return θ as a float or a new vector. A dictionary with one entry gives a float."""
        if not isinstance(value, float | np.ndarray) and isinstance(value, Mapping):
            self.in_order(value, name)
            numbers = [as_real(value[key], f"{name}[{key!r}]") for key in self.names]
            return np.array(numbers) if len(numbers) > 1 else sum(numbers, 0.0)
        theta = as_parameter(value, name)
        if self.names and len(self.names) != (1 if isinstance(theta, float) else len(theta)):
            count = len(self.names)
            wanted = f"a vector of {count} parameters" if count > 1 else "a single number"
            raise MistakeError(f"{name} must be {wanted}, for {self}, got {show(theta)}")
        return theta

    def weights(self, value: Any, name: str = "weights") -> Any:
        """Return the entries of a dictionary in the order of θ, with 0 for those that it lacks."""
        if not isinstance(value, Mapping):
            return value
        return self.in_order(dict.fromkeys(self.names, 0.0) | dict(value), name)

    def box(self, bounds: Any) -> Box:
        """Return bounds in the order of θ. Without names, their keys only label the results."""
        box = as_box(bounds)
        if not self.names:
            return box
        if isinstance(bounds, Mapping):
            return box.reordered(self.order(box.names, "bounds"), self.names)
        if len(box.names) != len(self.names):
            raise ValueError(f"bounds must have a pair or a number for each of {self}, got {box}")
        return replace(box, names=self.names, aliases=box.names)

    def order(self, keys: Sequence[str], name: str) -> list[int]:
        """Return the place of each parameter among the keys of a dictionary."""
        places = {key: j for j, key in enumerate(keys)}
        labels = [key for key in keys if key not in self.names]
        if self.loose and labels and len(keys) == len(self.names) and name == "bounds":
            meant = dict(zip(labels, (x for x in self.names if x not in keys), strict=True))
            if labels != ["theta"]:
                taken = ", ".join(f"{label!r} is taken as {own}" for label, own in meant.items())
                warn(f"the model's parameters are {self}, so in bounds {taken}. Use rename")
            places = {meant.get(key, key): j for key, j in places.items()}
        return self.in_order(places, name)

    def _require_known(self, keys: Iterable[str], name: str) -> None:
        for key in keys:
            if key not in self.names:
                known = f"its parameters are {self}" if self.names else "it has no parameters="
                raise ValueError(f"{name} names {key!r}, which the model lacks: {known}")

    # Other parameters.

    def renamed(self, names: Mapping[str, Any]) -> Self:
        """Return these with other names."""
        self._require_known(names, "rename")
        for old, new in names.items():
            if not isinstance(new, str):
                raise TypeError(f"the new name of {old} must be text, got {new!r}")
        _distinct((names.get(name, name) for name in self.names), "the names after rename")
        return self._changed(names)

    def holding(self, values: Mapping[str, Any]) -> Self:
        """Return these with some held at a value."""
        self._require_known(values, "fix")
        numbers = {name: as_real(value, name) for name, value in values.items()}
        for slot, (low, high) in zip(self.slots, self.limits, strict=False):
            if slot in numbers and not low <= (value := numbers[str(slot)]) <= high:
                raise ValueError(f"{slot} = {value:g} is outside its domain, [{low:g}, {high:g}]")
        held = tuple((name, self.slots.index(name)) for name in numbers)
        return replace(self._changed(numbers), held=self.held + held)

    def adding(self, names: Iterable[str]) -> Self:
        """Return these with any names that are new, at the end."""
        new = _distinct(dict.fromkeys(x for x in names if x not in self.slots), "names")
        return replace(self, slots=self.slots + new, loose=False) if new else self

    def only(self, readers: Iterable[Reader]) -> Self:
        """Return these without the names that were added, and that nothing reads any more."""
        read = {j for reader in readers for j in reader.slots} | set(range(len(self.limits)))
        idle = {str(self.slots[j]): np.nan for j in self._free if j not in read}
        return self._changed(idle) if idle and not self.line else self

    def _changed(self, changes: Mapping[str, str | float]) -> Self:
        slots = tuple(changes.get(x, x) if isinstance(x, str) else x for x in self.slots)
        return replace(self, slots=slots, loose=False)

    def along(self, theta: Any, direction: Any) -> Self:
        """Return the one parameter t of ``theta + t * direction``."""
        if isinstance(direction, Mapping):
            direction = np.reshape(
                self.weights(direction, "direction"), np.shape(self.theta(theta))
            )
        step = as_parameter(direction, "direction")
        require_shape(np.asarray(step), np.shape(self.theta(theta)), "direction, like theta,")
        if not np.any(step):
            raise ValueError("direction must not be zero")
        step = step if self.line is None else np.dot(step, self.line[1])
        return replace(self, line=(self.point(theta), step), loose=False)

    def across(self, theta: Array, axes: Array) -> Self:
        """Return the changes of some components of a vector, while the others stay at ``theta``."""
        return replace(self, line=(theta, np.eye(len(theta))[axes]), loose=False)

    def point(self, theta: Any) -> Parameter:
        """Return θ as the model's functions take it, which differs only along a line."""
        theta = self.theta(theta)
        if self.line is None:
            return theta
        origin, step = self.line
        if np.ndim(step) > np.ndim(origin):
            return origin + np.dot(theta, step)
        if not isinstance(theta, float):
            raise MistakeError(f"theta must be a single number along a line, got {show(theta)}")
        return origin + theta * step

    def directed(self, gradient: Array) -> Array:
        """Turn a derivative by the `point` into one by θ."""
        if self.line is None:
            return gradient
        return np.tensordot(self.line[1], gradient, np.ndim(self.line[0]))

    # The user's functions.

    def read_all(self, space: Space | None = None, **arguments: Any) -> dict[str, Any]:
        """Return each of a constructor's arguments, `read`."""
        return {name: self.read(value, name, space) for name, value in arguments.items()}

    def read(self, value: Any, name: str, space: Space | None = None) -> Any:
        """Return an argument with a `Reader` for each function, and a copy of each constant."""
        if not self.slots or value is None or isinstance(value, str | Waveform):
            return value
        if isinstance(value, list | tuple) and (any(map(is_function, value)) or has_time(value)):
            return [self.read(each, name, space) for each in value]
        if not is_function(value):
            return as_sparse(value, name, space) or as_array(value, name, space)
        try:
            arguments = inspect.signature(value, follow_wrapped=False).parameters.values()
        except (TypeError, ValueError):  # compiled code need not have a signature
            return Reader(value, self._free)
        plain = [x for x in arguments if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
        slots = dict(self.held) | {str(self.slots[j]): j for j in self._free}
        known = tuple(x.name for x in plain if x.name in slots and x.kind != x.POSITIONAL_ONLY)
        required = [x.name for x in plain if x.default is x.empty]
        if known and set(required) <= set(known):
            return Reader(value, tuple(slots[name] for name in known), known)
        if len(required) > 1:
            raise ValueError(
                f"{name} takes {next(x for x in required if x not in known)!r}, which the model "
                f"lacks: its parameters are {self}" + f". {WITH_TIME}" * ("t" in required)
            )
        word = required[0].lower() if required and len(self._free) > 1 else "theta"
        meant = get_close_matches(word, self.names, cutoff=0.8)
        if len(meant) == 1 and not word.startswith("theta"):
            warn(
                f"{name} takes {required[0]!r}, which is no parameter, so it gets all of {self} "
                f"as one vector. Call it {meant[0]} or, if that is intended, theta"
            )
        return Reader(value, self._free)

    def applied(self, value: Any, fold: bool = True) -> Any:
        """Undo `read`: give functions of θ or, with ``fold``, values if all they read is fixed."""
        if not isinstance(value, Reader):
            return [*map(self.applied, value)] if self.slots and type(value) is list else value
        if not value.keywords and value.slots == self._free:
            return value.function
        function, slots, keywords = value
        sources = [(self._free.index(j) if j in self._free else -1, self.slots[j]) for j in slots]

        def of_theta(theta: Parameter) -> Any:
            own = [theta] if isinstance(theta, float) else theta.tolist()
            numbers = [held if axis < 0 else own[axis] for axis, held in sources]
            if keywords:
                return function(**dict(zip(keywords, numbers, strict=True)))
            return function(numbers[0] if len(numbers) == 1 else np.array(numbers))

        return of_theta(0.0) if fold and self.holds_all(value) else of_theta

    def holds_all(self, value: Any) -> bool:
        """Say whether a value is a `Reader` of nothing but parameters that are fixed."""
        return isinstance(value, Reader) and not set(value.slots) & set(self._free)

    def applied_slope(self, value: Any) -> Any:
        """The same for ``derivative=``, which has a row for each parameter that was declared."""
        if not isinstance(value, Reader):
            return value
        count, function = len(self.limits), self.applied(value, fold=False)

        def of_theta(theta: Parameter) -> Array:
            rows = as_array(function(theta), "derivative")
            if count == 1 and (function is not value.function or isinstance(theta, float)):
                rows = rows[None]
            if len(rows) != count:
                raise MistakeError(f"it must give one for each of {count} parameters")
            own = np.array([rows[j] if j < count else 0 * rows[0] for j in self._free or [count]])
            return own[0] if isinstance(theta, float) else own

        return of_theta

    def entries(self, value: Any) -> Reader:
        """Return the reader of a name, or of a list of names and numbers."""
        names = names_in(value)

        def entries(**values: float) -> Any:
            each = [values[x] if isinstance(x, str) else x for x in np.array(value, object).flat]
            return each[0] if isinstance(value, str) else each

        value = value if isinstance(value, str) else list(value)
        return Reader(entries, tuple(map(self.slots.index, names)), names)


def names_in(value: Any) -> tuple[str, ...]:
    """Return the names that stand in place of a number, or of some in a list."""
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(dict.fromkeys(x for x in listed if isinstance(x, str)))


def _distinct(names: Iterable[str], what: str) -> tuple[str, ...]:
    listed = tuple(names)
    if len(set(listed)) < len(listed) or not all(listed):
        raise ValueError(f"{what} must be different and not empty, got {listed}")
    for name in listed:
        if name.lstrip("+-.")[:1].isdigit():
            raise TypeError(f"{what} must be words, but {name!r} looks like a number")
    return listed
