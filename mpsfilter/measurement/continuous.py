"""Strategies that watch the output all the time, as a laboratory's detectors do."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from mpsfilter._inputs import as_reals, frozen
from mpsfilter._types import Array, Numbers
from mpsfilter.measurement.strategies import Strategy, set_fields


class Continuous(Strategy):
    """The common type of `Counting`, `Homodyne` and `Heterodyne`, which take no steps."""

    def _next(self, done: int, n: int) -> NoReturn:
        raise ValueError(
            f"{self!r} watches the output continuously, so it cannot be a stage, or measure units "
            "one by one. Pass it alone to simulate, cfi or study; here use Fixed(basis), with "
            "bases.counting() or bases.homodyne(angle)"
        )


@dataclass(frozen=True, repr=False)
class Counting(Continuous):
    """Count each observed jump of a Lindblad model, and keep the times as `Clicks`.

    A run lasts n·dt, and dt has no other effect. ``Fixed(bases.counting())`` instead measures the
    units of the model's steps: it sees at most one click in a step, does not learn when, and is
    right only as dt → 0. Dark counts and dead time need this strategy.

    See also:
        `Model.with_efficiency`, `Model.with_dark_counts` and `Model.with_dead_time`.

    Examples:
        >>> atom = mf.models.driven_atom(dt=1).with_efficiency(0.5).with_dead_time(0.5)
        >>> clicks = mf.simulate(atom, 2.0, mf.Counting(), 100, trajectories=3, seed=1)
        >>> clicks.durations
        array([100., 100., 100.])
    """


@dataclass(frozen=True, eq=False, repr=False)
class Homodyne(Continuous):
    """Measure a quadrature of each observed jump, and keep its means over n bins as `Currents`.

    The bins are exact at any width dt, though wide ones hold less information. The two outcomes of
    ``Fixed(bases.homodyne(angle))`` are not such a current, nor its sign: they measure a unit that
    holds at most one photon, and hold the same information only as dt → 0.

    Args:
        angle: The φ of ``exp(−iφ) L + exp(iφ) L†``, in radians: a number, one for each observed
            jump, one for each bin, or an array that broadcasts to ``(jumps, n)``.

    See also:
        `Heterodyne` measures both quadratures. `Model.with_gain` gives a signal in volts.

    Examples:
        >>> atom = mf.models.driven_atom(dt=0.5).with_efficiency(0.7)
        >>> mf.simulate(atom, 2.0, mf.Homodyne(-np.pi / 2), 80, trajectories=3, seed=1).signal.shape
        (3, 1, 80)
    """

    angle: float | Array

    def __init__(self, angle: Numbers = 0) -> None:
        angles = as_reals(angle, "angle")
        if angles.ndim > 2 or not angles.size:
            raise ValueError(
                "angle must be a number, one for each observed jump or each bin, or have the "
                f"shape (jumps, n); got shape {angles.shape}"
            )
        set_fields(self, angle=frozen(np.array(angles)) if angles.ndim else float(angles))

    def __repr__(self) -> str:
        if np.size(self.angle) > 8:
            return f"Homodyne(angles of shape {np.shape(self.angle)})"
        return f"Homodyne(angle={np.asarray(self.angle).tolist()})"


@dataclass(frozen=True, repr=False)
class Heterodyne(Continuous):
    """Measure both quadratures of each observed jump, and keep n bins of them as `Currents`.

    Each jump gives two channels, at the angles 0 and π/2, with half its efficiency each. As for
    `Homodyne`, the bins are exact at any width dt, which no `Fixed` basis of the units is.

    See also:
        `Homodyne` puts all the light into one quadrature.

    Examples:
        >>> mf.simulate(mf.models.driven_atom(dt=0.5), 2.0, mf.Heterodyne(), 80).signal.shape
        (1, 2, 80)
    """
