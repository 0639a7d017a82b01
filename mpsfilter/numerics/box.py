"""Bounds on one parameter or several."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsfilter._inputs import as_bounds, as_reals
from mpsfilter._types import Array, Parameter


@dataclass(frozen=True, eq=False)
class Limits:
    """An interval for each parameter. θ is a ``single`` number, or a vector."""

    low: Array
    high: Array
    names: tuple[str, ...]
    single: bool

    @property
    def width(self) -> Array:
        return self.high - self.low

    def __len__(self) -> int:
        return len(self.low)

    def __str__(self) -> str:
        return " × ".join(f"({a:g}, {b:g})" for a, b in zip(self.low, self.high, strict=True))

    def theta(self, point: Array) -> Parameter:
        """Return a point as the model's functions take it."""
        return float(point[0]) if self.single else np.array(point)

    def shaped(self, values: Array) -> Any:
        """Return an entry for each parameter, or for each pair, in the form of θ."""
        return values.item() if self.single else values

    def index(self, parameter: int | str) -> int:
        """Return the number of a parameter."""
        if isinstance(parameter, str) and parameter in self.names:
            return self.names.index(parameter)
        if isinstance(parameter, int | np.integer) and -len(self) <= parameter < len(self):
            return int(parameter) % len(self)
        raise (KeyError if isinstance(parameter, str) else IndexError)(
            f"the parameter must be one of {list(self.names)} or its number, got {parameter!r}"
        )

    def within(self, low: Array, high: Array) -> "Limits":
        """Return the part that is also between these ends."""
        return replace(self, low=np.maximum(low, self.low), high=np.minimum(high, self.high))

    def spread(self, shares: Array) -> Array:
        """Map the unit cube onto the box. Over many decades, go half by the logarithm."""
        points = self.low + shares * self.width
        for axis in np.flatnonzero((self.low > 0) & (self.high > 100 * self.low)):
            low, high = self.low[axis], self.high[axis]
            knots = np.geomspace(low, high, 400)
            places = ((knots - low) / (high - low) + np.linspace(0, 1, 400)) / 2
            points[..., axis] = np.interp(shares[..., axis], places, knots)
        return points.clip(self.low, self.high)


def as_limits(bounds: Any) -> Limits:
    """Return ``(low, high)``, a list of such pairs, or a dictionary of them, checked."""
    names = None
    if isinstance(bounds, Mapping):
        names, bounds = tuple(map(str, bounds)), list(bounds.values())
    ends = as_reals(bounds, "bounds")
    if ends.ndim == 1 and names is None:
        ends = np.array(as_bounds(bounds))
        return Limits(ends[:1], ends[1:], ("theta",), True)
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
        raise ValueError(
            f"bounds must be a pair (low, high), or one pair for each parameter, got {bounds!r}"
        )
    single = names is not None and len(names) == 1
    names = names or tuple(f"theta[{axis}]" for axis in range(len(ends)))
    for name, pair in zip(names, ends, strict=True):
        as_bounds(pair, f"the bounds of {name}")
    return Limits(ends[:, 0], ends[:, 1], names, single)
