"""Clicks on a clock of whole ticks: each came at some time within its tick."""

from collections.abc import Callable

import numpy as np

from mpsfilter._types import Array
from mpsfilter.records.tags import Waits

#: Each click's time is drawn so often.
_SWEEPS = 6


class Ticks:
    """Places clicks within their ticks. A *shift* is how many ticks a click is after its stamp.

    Args:
        stamps: The waits between the stamps.
        tick: Its length.
        dead: The dead time of each detector.
    """

    def __init__(self, stamps: Waits, tick: float, dead: Array) -> None:
        self._stamps, self._tick = stamps, tick
        waits, channels, offsets, _ = stamps
        self._steps, self._runs = (
            np.rint(waits / tick),
            np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)),
        )
        self._firsts = np.diff(self._runs, prepend=-1) > 0
        # A click needs so much more shift than the one before it, and than its detector's last.
        later = np.flatnonzero(~self._firsts & (self._steps == 0))
        self._bonds = [(later - 1, later, np.zeros(len(later)))]
        clock = self._steps.astype(np.int64).cumsum()
        for channel in np.flatnonzero(dead):
            own, blind = np.flatnonzero(channels == channel), dead[channel] / tick
            lack = blind - np.diff(clock[own])
            near = (np.diff(self._runs[own]) == 0) & (lack > -1)
            lack = np.where(np.abs(lack) < 1e-9 * blind, 0, lack)
            self._bonds.append((own[:-1][near], own[1:][near], lack[near]))

    def waits(self, shifts: Array) -> Waits:
        """Return the waits between the shifted clicks."""
        waits, channels, offsets, tails = self._stamps
        before = np.where(self._firsts, 0, np.roll(shifts, 1))
        last = np.where(np.diff(offsets) > 0, np.append(0, shifts)[offsets[1:]], 0)
        waits, tails = waits + self._tick * (shifts - before), tails - self._tick * last
        return Waits(waits.clip(0), channels, offsets, tails.clip(0))

    def least(self, floors: Array | float = 0.0) -> Array:
        """Return shifts that part the clicks of one tick evenly, and keep them out of dead times.

        Most are 0, or their ``floors``. If there are none, the clicks stay in their dead times,
        to be refused.
        """
        starts = np.flatnonzero((self._steps > 0) | self._firsts)
        sizes = np.diff(starts, append=len(self._steps))
        at_zero = np.repeat(self._steps[starts] == 0, sizes)  # these share a tick with the start
        ranks = np.arange(len(self._steps)) - np.repeat(starts, sizes) + at_zero
        for parted in (floors + (1 - floors) * ranks / (np.repeat(sizes, sizes) + 1), ranks * 1e-3):
            shifts, before = parted.copy(), parted - 1
            while shifts.max(initial=0) < 1 and not np.array_equal(shifts, before):
                before = shifts.copy()
                for earlier, later, lack in self._bonds:
                    shifts[later] = np.maximum(shifts[later], shifts[earlier] + lack)
            if shifts.max(initial=0) < 1:
                return shifts
        return parted

    def matter(self) -> bool:
        """Say whether a test could tell the stamps from the true times."""
        steps = self._steps
        return len(steps) > 0 and (steps.min() < 100 or np.median(steps) < 100 * len(steps) ** 0.5)

    def drawn(self, logs: Callable[[Array], Array]) -> Array:
        """Draw the shifts given the ticks, by Metropolis's rule, the same on every call.

        If the model is right, they are then distributed as the true ones. A move is judged by the
        waits on its two sides, whose ``logs`` has an entry for each click and for each run's end.
        """
        rng, latest, before = np.random.default_rng(0), np.ones(len(self._steps)), 0 * self._steps
        while not np.array_equal(latest, before):
            before = latest.copy()
            for earlier, later, lack in self._bonds:
                latest[earlier] = np.minimum(latest[earlier], latest[later] - lack)
        shifts = (self.least() + latest) / 2
        places, current = np.arange(len(shifts)) + self._runs, logs(shifts)
        for turn in range(2 * _SWEEPS):
            moving, low, high = places % 2 == turn % 2, np.zeros(len(shifts)), np.ones(len(shifts))
            for earlier, later, lack in self._bonds:
                np.maximum.at(low, later, shifts[earlier] + lack)
                np.minimum.at(high, earlier, shifts[later] - lack)
                waiting = np.where(rng.random(len(lack)) < 0.5, earlier, later)  # one of two moves
                moving[waiting[moving[earlier] & moving[later]]] = False
            tried = np.where(moving, low + (high - low) * rng.random(len(shifts)), shifts)
            with np.errstate(invalid="ignore"):
                gains = logs(tried) - current
                taken = np.log(rng.random(len(shifts))) < gains[places] + gains[places + 1]
            current = logs(shifts := np.where(taken, tried, shifts))
        return shifts
