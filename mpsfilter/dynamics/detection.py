"""What lies between an emission and its record. Most of it may depend on θ."""

from typing import Any, NamedTuple

import numpy as np

from mpsfilter._display import show
from mpsfilter._inputs import as_reals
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
        values = self.as_given(theta)
        if values.ndim and len(values) != count:
            each = "level > 0" if self._kind[3].endswith("level") else self._kind[3].split()[-1]
            raise ValueError(
                f"{self.name}, with one entry for each {each}, must have shape {(count,)}, "
                f"got {values.shape}"
            )
        return np.full(count, values)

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


class Detection(NamedTuple):
    """The settings of a model's detectors. Those after the first two need continuous records."""

    efficiency: Setting = Setting(1, "eta", _SHARE)
    collection: Setting = Setting(1, "collection", _SHARE)
    dark_counts: Setting = Setting(0, "rate", _SIZE)
    dead_time: Setting = Setting(0, "time", _SIZE)
    gain: Setting = Setting(1, "gain", _GAIN)
    offset: Setting = Setting(0, "offset", _OFFSET)

    def by_name(self) -> dict[str, Setting]:
        return dict(zip(Detection.__annotations__, self, strict=True))

    def changed(self, **values: Any) -> "Detection":
        """Return these settings, with some replaced by what a user has given."""
        settings = self.by_name()
        for field, value in values.items():
            settings[field] = Setting(value, settings[field].name, settings[field]._kind)
        return Detection(**settings)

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
