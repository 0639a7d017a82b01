"""What lies between an emission and its record. Most of it may depend on θ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._inputs import as_reals, frozen
from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.arguments import evaluate, is_function, require_functions

# For each kind of setting: its neutral value, its range, and what messages say of that.
_SHARE = 1.0, 0.0, 1.0, "an efficiency between 0 and 1, or one for each level"
_SIZE = 0.0, 0.0, np.inf, "a number that is at least 0, or one for each detector"
_GAIN = 1.0, -np.inf, np.inf, "a number other than 0, or one for each channel"
_OFFSET = 0.0, -np.inf, np.inf, "a number, or one for each channel"


class Setting:
    """One number for all detectors or one for each, or a function of θ that gives those.

    Attributes:
        varies: Whether it is a function.
        has_entries: Whether it is a list of constants.
        is_neutral: Whether it is that of a perfect detector, at every θ.
    """

    def __init__(self, value: Any, name: str, kind: tuple[float, float, float, str]) -> None:
        self.name, self._kind, self.varies = name, kind, is_function(value)
        if self.varies:
            require_functions(**{name: value})
        self._value: Any = value if self.varies else self._checked(as_reals(value, name))
        self.has_entries = not self.varies and self._value.ndim > 0
        self.is_neutral = not self.varies and bool((self._value == kind[0]).all())

    def __call__(self, theta: Parameter, count: int) -> Array:
        """Return the values of ``count`` detectors."""
        return _for_each(self.as_given(theta), count, self.name, self._kind)

    def as_given(self, theta: Parameter) -> Array:
        """Return the one value, or the list of them."""
        if not self.varies:
            return self._value
        return self._checked(evaluate(self._value, theta, self.name), theta)

    def is_extreme(self, values: Array) -> Array:
        """Say which values are at an end of their range."""
        return np.isin(values, self._kind[1:3])

    def __str__(self) -> str:
        return "a function of θ" if self.varies else show(self._value)

    def _checked(self, values: Array, theta: Parameter | None = None) -> Array:
        _, low, high, wanted = self._kind
        real = values.real
        faults = (real < low) | (real > high) | (values.imag != 0)
        if values.ndim > 1 or faults.any() or (self._kind == _GAIN and not real.all()):
            where = "" if theta is None else f" at θ = {show(theta)}"
            got = values if values.imag.any() else real
            raise ValueError(f"{self.name} must be {wanted}, got {got.tolist()!r}{where}")
        return real


def _for_each(values: Array, count: int, name: str, kind: tuple[float, float, float, str]) -> Array:
    if values.ndim and len(values) != count:
        each = "level > 0" if kind == _SHARE else kind[3].split()[-1]
        raise ValueError(
            f"{name}, with one entry for each {each}, must have shape {(count,)}, "
            f"got {values.shape}"
        )
    return np.full(count, values)


@dataclass(frozen=True, eq=False)
class Detector:
    """The settings at one θ. Each has an entry for each observed jump, but gain and offset."""

    efficiency: Array
    collection: Array
    dark_counts: Array
    dead_time: Array
    gain: Array  # one number, or one for each channel
    offset: Array

    @property
    def eta(self) -> Array:
        """The chance that an emission is found, which is all that counts without an absorber."""
        return self.efficiency * self.collection

    def amplifier(self, channels: int) -> tuple[Array, Array]:
        """Return the gain and the offset of so many channels."""
        gain = _for_each(self.gain, channels, "gain", _GAIN)
        return gain, _for_each(self.offset, channels, "offset", _OFFSET)


@dataclass(frozen=True, eq=False)
class Detection:
    """The settings of a model's detectors. All but the losses need continuous records."""

    efficiency: Setting = Setting(1, "eta", _SHARE)  # noqa: RUF009
    collection: Setting = Setting(1, "collection", _SHARE)  # noqa: RUF009
    dark_counts: Setting = Setting(0, "rate", _SIZE)  # noqa: RUF009
    dead_time: Setting = Setting(0, "time", _SIZE)  # noqa: RUF009
    gain: Setting = Setting(1, "gain", _GAIN)  # noqa: RUF009
    offset: Setting = Setting(0, "offset", _OFFSET)  # noqa: RUF009

    def by_name(self) -> dict[str, Setting]:
        return {name: getattr(self, name) for name in Detection.__annotations__}

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The settings that are functions of θ."""
        return tuple(name for name, setting in self.by_name().items() if setting.varies)

    def at(self, theta: Parameter, count: int) -> Detector:
        """Return the values for so many observed jumps."""
        constant = self.constant(count)
        values = {name: self._value(name, theta, count) for name in self.varying}
        return replace(constant, **values) if values else constant

    def constant(self, count: int) -> Detector:
        """Return the same, but with a perfect detector's value for whatever varies."""
        if count not in (known := vars(self).setdefault("_constants", {})):
            steady = replace(self, **{name: getattr(Detection, name) for name in self.varying})
            values = {name: frozen(steady._value(name, 0.0, count)) for name in self.by_name()}
            known[count] = Detector(**values)
        return known[count]

    def _value(self, name: str, theta: Parameter, count: int) -> Array:
        setting = getattr(self, name)
        return setting.as_given(theta) if name in ("gain", "offset") else setting(theta, count)

    def changed(self, **values: Any) -> "Detection":
        """Return these settings, with some replaced by what a user has given."""
        old = self.by_name()
        new = {name: Setting(x, old[name].name, old[name]._kind) for name, x in values.items()}
        return replace(self, **new)

    def imperfections(self) -> dict[str, Setting]:
        """Return the settings that are not neutral, by their names in prose."""
        named = self.by_name().items()
        return {name.replace("_", " "): each for name, each in named if not each.is_neutral}

    def require_only(self, purpose: str, *allowed: str) -> None:
        """Refuse settings, other than loss and those ``allowed``, that would be ignored."""
        for name in self.imperfections():
            if name not in ("efficiency", "collection", *allowed):
                home = "Currents" if name in ("gain", "offset") else "Clicks"
                made = "Homodyne or Heterodyne" if home == "Currents" else "Counting"
                raise ValueError(
                    f"the model's {name} cannot be used for {purpose}, but only for {home}, "
                    f"which {made} simulates. Use the model without it here"
                )
