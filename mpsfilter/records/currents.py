"""Homodyne and heterodyne currents, as their means over bins."""

from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import are_first, as_positive, as_rows, frozen
from mpsfilter._types import Array, Numbers, Rows
from mpsfilter.records.signals import as_signal


class Currents(Summarised):
    """Homodyne or heterodyne currents, in runs that each begin in the initial state.

    A channel's signal is the mean over a bin of dY/dt, where
    dY = √η ⟨exp(−iφ) L + exp(iφ) L†⟩ dt + dW, so its noise is 1/√dt. The gain and offset of a
    signal in volts belong to the model. Heterodyne detection gives two consecutive channels for
    each jump, at φ and φ + π/2, each with that same noise and half the efficiency.

    Args:
        signal: ``(bins,)``, ``(runs, bins)`` or ``(runs, channels, bins)``, with a channel for
            each jump that is watched. Heterodyne data are complex, I + iQ, or have the shape
            ``(runs, jumps, 2, bins)``.
        dt: The width of a bin, in the model's unit of time.
        angles: φ in radians: a number, one for each channel, one for each bin, or an array that
            broadcasts to ``(runs, channels, bins)``. For heterodyne data, that of each jump's I.

    Attributes:
        signal: ``(runs, channels, bins)``, read-only.
        dt: The width of a bin.
        angles: φ, with three axes, of length 1 where it does not change.
        heterodyne: Whether the channels are pairs of quadratures.
        seed: The seed that repeats a simulation, or ``None`` for measured data. A selection
            keeps it only if it is the first runs, in order.

    See also:
        `Currents.load` reads a file, and `Currents.from_result` what QuTiP or dynamiqs simulated.

    Examples:
        >>> mf.Currents([1.5, -2, 0.3, 2.2], dt=0.5, angles=-np.pi / 2).signal.shape
        (1, 1, 4)
        >>> mf.Currents([1.5 + 1j, 2j, 0.3], dt=0.5).signal
        array([[[1.5, 0. , 0.3],
                [1. , 2. , 0. ]]])
    """

    signal: Array
    dt: float
    angles: Array
    heterodyne: bool
    seed: int | None = None

    def __init__(self, signal: Numbers, dt: float, *, angles: Numbers = 0) -> None:
        self.dt = as_positive(dt, "dt")
        values, phases, self.heterodyne = as_signal(signal, angles)
        self.signal, self.angles = frozen(values), frozen(phases)

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, runs: Rows) -> Self:
        """Select runs by a number, a slice, a list of numbers or a mask."""
        rows = as_rows(runs, len(self))
        angles = self.angles if len(self.angles) == 1 else self.angles[rows]
        seed = self.seed if are_first(rows, len(self)) else None
        return currents_from(self.signal[rows], self.dt, angles, self.heterodyne, seed, type(self))

    def _summary(self) -> tuple[str, dict[str, str]]:
        runs, channels, bins = self.signal.shape
        rows = {
            "runs": f"{runs:,}",
            "bins": f"{bins:,}, of width {self.dt:.6g}",
            "channels": f"{channels}, {'heterodyne' if self.heterodyne else 'homodyne'}",
            "angles": ", ".join(f"{angle:.4g}" for angle in self.angles.flat[:8]),
        }
        if self.angles.size != self.angles.shape[1]:
            rows["angles"] = f"one for each {'bin' if self.angles.shape[2] > 1 else 'run'}"
        if self.seed is not None:
            rows["seed"] = str(self.seed)
        return "Currents", rows


def currents_from(
    signal: Array,
    dt: float,
    angles: Array,
    heterodyne: bool,
    seed: int | None = None,
    cls: Any = Currents,
) -> Any:
    """Make currents from their attributes, which are known to be sound."""
    currents = cls.__new__(cls)
    currents.signal = frozen(np.ascontiguousarray(signal).view())
    currents.angles = frozen(angles.view())
    currents.dt, currents.heterodyne, currents.seed = dt, heterodyne, seed
    return currents
