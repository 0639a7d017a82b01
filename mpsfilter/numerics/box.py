"""Bounds on one parameter or several, of which some may be held."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from mpsfilter._inputs import as_bounds, as_reals, frozen
from mpsfilter._types import Array, Intervals, Parameter


@dataclass(frozen=True, eq=False)
class Box:
    """An interval or a value for each parameter. A *point* has only those that are free.

    Attributes:
        ends: ``(p, 2)``. Those of a parameter that is held are equal.
        names: What results call the parameters. They also answer to their ``aliases``.
        single: Whether θ is a number, and not a vector.
    """

    ends: Array
    names: tuple[str, ...]
    single: bool
    aliases: tuple[str, ...] = ()

    @cached_property
    def free(self) -> Array:
        """The place in θ of each component of a point."""
        return np.flatnonzero(self.ends[:, 0] < self.ends[:, 1])

    @cached_property
    def low(self) -> Array:
        return self.ends[self.free, 0]

    @cached_property
    def high(self) -> Array:
        return self.ends[self.free, 1]

    @cached_property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def intervals(self) -> Intervals:
        """The same as plain tuples, which can be compared and saved."""
        pairs = tuple((low, high) for low, high in self.ends.tolist())
        return pairs[0] if self.single else pairs

    @property
    def interval(self) -> tuple[float, float]:
        """The ends of the only free parameter."""
        return self.low.item(), self.high.item()

    def __len__(self) -> int:
        return len(self.free)

    def __str__(self) -> str:
        return " × ".join(f"({a:g}, {b:g})" if a < b else f"{a:g}" for a, b in self.ends)

    def theta(self, point: Array | float) -> Parameter:
        """Return a point as models take it."""
        if self.single:
            return point if isinstance(point, float) else float(point[0])
        theta = self.ends[:, 0].copy()
        theta[self.free] = point
        return theta

    def result(self, point: Array) -> Any:
        """Return the same, read-only."""
        return theta if isinstance(theta := self.theta(point), float) else frozen(theta)

    def widened(self, values: Array, axes: int = 1) -> Array:
        """Give the last ``axes`` an entry for every parameter, with 0 for those that are held."""
        whole = np.zeros(
            values.shape[: values.ndim - axes] + axes * (len(self.ends),), values.dtype
        )
        places: Any = ..., *np.ix_(*axes * [self.free])
        whole[places] = values
        return whole

    def shaped(self, values: Array) -> Any:
        """Return an entry for each free parameter, or for each pair, in the form of θ."""
        whole = frozen(self.widened(values, values.ndim))
        return whole.item() if self.single else whole

    def index(self, parameter: int | str) -> int:
        """Return the place of a parameter in θ."""
        for names in (self.names, self.aliases):
            if isinstance(parameter, str) and parameter in names:
                return names.index(parameter)
        count = len(self.names)
        if isinstance(parameter, int | np.integer) and -count <= parameter < count:
            return int(parameter) % count
        raise (KeyError if isinstance(parameter, str) else IndexError)(
            f"the parameter must be one of {list(self.names)} or its number, got {parameter!r}"
        )

    def reordered(self, order: Sequence[int], aliases: tuple[str, ...]) -> Self:
        """Return the parameters at these places."""
        names = tuple(self.names[j] for j in order)
        return replace(self, ends=self.ends[list(order)], names=names, aliases=aliases)

    def within(self, low: Array | float, high: Array | float) -> Self:
        """Return the part that is also between these points."""
        ends = self.ends.copy()
        ends[self.free] = np.transpose([np.maximum(low, self.low), np.minimum(high, self.high)])
        return replace(self, ends=ends)

    def spread(self, shares: Array) -> Array:
        """Map the unit cube onto the points. Over many decades, go half by the logarithm."""
        points = self.low + shares * self.width
        for axis in np.flatnonzero((self.low > 0) & (self.high > 100 * self.low)):
            low, high = self.low[axis], self.high[axis]
            knots = np.geomspace(low, high, 400)
            places = ((knots - low) / (high - low) + np.linspace(0, 1, 400)) / 2
            points[..., axis] = np.interp(shares[..., axis], places, knots)
        return points.clip(self.low, self.high)

    def scattered(self) -> Iterator[Parameter]:
        """Yield values of θ all over the box, the same on every call."""
        yield from map(self.theta, self.spread(np.random.default_rng(0).random((200, len(self)))))


def reach(line: Box, works: Callable[[float], bool]) -> tuple[float, float] | None:
    """Return the first and the last place where something works, in a box of one free parameter."""
    works = cache(works)
    for count in (2, 64, 1024):
        places = line.spread(np.linspace(0, 1, count + 1)[:, None]).ravel().tolist()
        places[0], places[-1] = line.interval
        if works(places[0]) and works(places[-1]):
            return line.interval
        if count > 2 and any(map(works, places)):
            low, high = _edge(works, places), _edge(works, places[::-1])
            return (low, high) if low < high else None
    return None


def _edge(works: Callable[[float], bool], places: list[float]) -> float:
    """Bisect before the first place that works. A round number is preferred, if it works too."""
    first = next(j for j, place in enumerate(places) if works(place))
    outside, inside = places[max(first - 1, 0)], places[first]
    for _ in range(40 * (first > 0)):
        middle = (outside + inside) / 2
        outside, inside = (outside, middle) if works(middle) else (middle, inside)
    rounded = 0.0 if outside * inside <= 0 else float(f"{inside:.11g}")
    return rounded if (rounded - outside) * (rounded - inside) <= 0 and works(rounded) else inside


def as_box(bounds: Any) -> Box:
    """Return ``(low, high)``, or a list or a dictionary of such pairs and of numbers, checked."""
    if isinstance(bounds, Mapping):
        names, entries = tuple(map(str, bounds)), list(bounds.values())
    else:
        listed = isinstance(bounds, list | tuple)
        entries = list(bounds if listed else np.atleast_1d(as_reals(bounds, "bounds")))
        names = tuple(f"theta[{axis}]" for axis in range(len(entries)))
    pairs = [as_reals(entry, "bounds") for entry in entries]
    if not isinstance(bounds, Mapping) and not any(pair.ndim for pair in pairs):
        return Box(np.array([as_bounds(bounds)]), ("theta",), True)
    if not pairs or any(pair.shape not in ((), (2,)) for pair in pairs):
        raise ValueError(
            "bounds must be a pair (low, high), or one pair for each parameter, or a number to "
            f"hold it at, got {bounds!r}"
        )
    ends = np.array([np.broadcast_to(pair, 2) for pair in pairs])
    for name, pair in zip(names, ends, strict=True):
        if pair[0] > pair[1]:
            as_bounds(pair, f"the bounds of {name}")
    if (ends[:, 0] == ends[:, 1]).all():
        raise ValueError(f"bounds are empty: some parameter needs low < high, got {bounds!r}")
    return Box(ends, names, isinstance(bounds, Mapping) and len(names) == 1)
