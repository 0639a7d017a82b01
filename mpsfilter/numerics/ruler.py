"""How sharp a likelihood of one parameter can be at each θ, measured from a bound on F."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.chebyshev import place

#: Neighbouring samples of F may differ by this factor at a peak, and its square on a slope.
_RATIO = 3.0


class Ruler(NamedTuple):
    """How many σ lie between the lower bound and each θ: ``∫ √F dθ``, linear between the knots."""

    knots: Array
    lengths: Array

    @classmethod
    def of(cls, knots: Array, F: Array) -> "Ruler":
        """Return the ruler with this F in each cell."""
        return cls(knots, np.append(0, np.cumsum(np.diff(knots) * np.sqrt(F))))

    @property
    def bounds(self) -> tuple[float, float]:
        return self.knots[0].item(), self.knots[-1].item()

    def __call__(self, thetas: Array) -> Array:
        return np.interp(thetas, self.knots, self.lengths)

    def information(self, thetas: Array) -> Array:
        """Return F at each θ."""
        cells = np.searchsorted(self.knots[1:-1], thetas)
        return (np.diff(self.lengths) / np.diff(self.knots))[cells] ** 2


def added(rulers: Sequence[Ruler], bounds: tuple[float, float]) -> Ruler:
    """Return the ruler of a sum of log-likelihoods, within bounds that all of them cover."""
    knots = np.unique(np.concatenate([ruler.knots for ruler in rulers]).clip(*bounds))
    return Ruler.of(knots, np.sum([ruler.information(knots[1:]) for ruler in rulers], axis=0))


def measured(
    information: Callable[[Array], Array],
    knots: Array,
    narrowest: float,
    more: int,
    chords: Callable[[Array], Array] | None = None,
) -> Ruler:
    """Sample F at some knots, and then more finely wherever it changes fast.

    So the wings of a resonance lead to it, however narrow it is.

    Args:
        information: Gives F at each θ.
        knots: The first, which include the bounds.
        narrowest: The share of the bounds below which a cell is not halved.
        more: The most knots to add.
        chords: Gives for each cell the F that its ends' distance implies. If that is more than F
            at either allows, something lies between them.
    """
    F, most, width = information(knots), len(knots) + more, knots[-1] - knots[0]
    while True:
        high, widths = np.maximum(F[:-1], F[1:]), np.diff(knots)
        across = high if chords is None else chords(knots)
        before, after = np.append(F[1], F[:-1]), np.append(F[1:], F[-2])
        sharp = (np.maximum(before, after) <= F) & (_RATIO * np.minimum(before, after) < F)
        steep = (high > _RATIO**2 * np.minimum(F[:-1], F[1:])) & (high * widths**2 > 16)
        real = high * width**2 > 1e-14  # and not the rounding of a slope of zero
        wanted = (sharp[:-1] | sharp[1:] | steep) & real | ((across - 2 * high) * widths**2 > 1)
        divisible = widths > np.maximum(narrowest * width, 16 * np.spacing(np.abs(knots[1:])))
        if not len(cells := np.flatnonzero(wanted & divisible)[: most - len(knots)]):
            return Ruler.of(knots, np.maximum(high, across))
        new = place(0.0, knots[cells], knots[cells + 1])
        knots, F = np.insert(knots, cells + 1, new), np.insert(F, cells + 1, information(new))
