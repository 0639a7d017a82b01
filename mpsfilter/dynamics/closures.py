"""Notice models that were made in a loop, from functions that all read the loop's variable.

Python looks a variable up when a function is called, so each such model would get its last value.
"""

import dis
from collections.abc import Iterable
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any
from weakref import WeakValueDictionary

from mpsfilter._warnings import warn


@lru_cache
def _outer_names(code: CodeType) -> set[str]:
    """Return the variables that some code reads from outside, and does not set itself."""
    uses = [(x.opname, x.argval) for x in dis.get_instructions(code)]
    read = {name for kind, name in uses if kind == "LOAD_GLOBAL"} | set(code.co_freevars)
    return read - {name for kind, name in uses if kind.startswith("STORE")}


class Closure:
    """The outer variables of a function, as they were when a model was made from it."""

    def __init__(self, function: FunctionType) -> None:
        self._names = _outer_names(function.__code__)
        self._function, self.is_outdated = function, False
        self._values = self._now()

    def _now(self) -> dict[str, Any]:
        function = self._function
        values = {name: function.__globals__.get(name) for name in self._names}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            try:
                values[name] = cell.cell_contents if name in values else None
            except ValueError:  # it has no value yet
                values[name] = None
        return values

    def changed(self) -> list[str]:
        """Return the variables that have been given other values since."""
        now, plain = self._now(), int | float | complex | str
        return [
            name
            for name, old in self._values.items()
            if old is not None and now[name] is not old
            if not (isinstance(old, plain) and isinstance(now[name], plain) and old == now[name])
        ]

    def check(self) -> None:
        """Warn, once, if a later model was made from the same code for other values."""
        if self.is_outdated and (names := self.changed()):
            self.is_outdated, name = False, min(names)
            warn(
                f"a model's function reads {name}, which has changed since, for a later model: "
                f"both get its last value. In a loop, bind it, as in lambda theta, {name}={name}: …"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Closure, (_nothing,)


def _nothing() -> None:
    """Stand in for a function in another process, which has copies of its variables."""


#: For the code of each function, by its id, what was noted for the last model made from it.
_LATEST: WeakValueDictionary[int, Closure] = WeakValueDictionary()


def closures_of(arguments: Iterable[Any]) -> tuple[Closure, ...]:
    """Take note of the functions among a model's arguments, and in their lists."""
    found: list[Closure] = []
    for value in arguments:
        if isinstance(value, list | tuple):
            found += closures_of(x for x in value if callable(x) or isinstance(x, list | tuple))
        elif isinstance(value, FunctionType):
            if (earlier := _LATEST.get(id(value.__code__))) is not None:
                earlier.is_outdated = bool(earlier.changed())
            found.append(closure := Closure(value))
            _LATEST[id(value.__code__)] = closure
    return tuple(found)
