"""The instrument of photon counters: a wait under 𝓛₀, and then perhaps a click.

For a small system, ``exp(𝓛₀ t)`` is a product of tabulated powers, one for each digit of t, and a
Taylor polynomial for the fraction that is left. No eigenvectors are needed, so exceptional points
are like any other, and the cost grows only as the logarithm of the wait. A larger system takes
short waits, and a very large one all of them, by Taylor's series on the state itself.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.access import detection_of
from mpsfilter.dynamics.detection import Detector
from mpsfilter.dynamics.model import Model
from mpsfilter.filtering.coordinates import on_kets
from mpsfilter.filtering.costs import keeps_kets
from mpsfilter.filtering.faults import DARK, Faults, each_detector, strengths
from mpsfilter.filtering.instrument import Stretch
from mpsfilter.filtering.monitored import Monitored, followed, lindblad_sides
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.large.vectors import StripMaps
from mpsfilter.kernels.tabulated.encoding import split_waits
from mpsfilter.kernels.tabulated.products import Program, tabulated
from mpsfilter.numerics.jets import Arrays, times
from mpsfilter.runtime.limits import require_memory

#: Density matrices up to this length may have a table, and so may all kets.
TABULATED = 260

#: Density matrices and kets up to these lengths always use it. Longer ones do for long waits.
SMALL = 64, 50

#: The shortest wait without a table takes about so many products.
_FEWEST = 60


_FLOOR = np.array([1e-200])


class Powers(NamedTuple):
    """A table: the powers for each mask, level and digit, and then the terms for each code."""

    table: Array
    scales: Array  # the logarithm of the weight that each power was divided by
    rate: float  # the inverse of the time that the digits count
    levels: int


class Counted:
    """What is needed at one θ: a table, the operators, or both. Each is made on first use."""

    def __init__(self, instrument: "CounterInstrument", jets: Arrays) -> None:
        self._instrument, self._jets = instrument, jets[1:]

    @cached_property
    def powers(self) -> Powers:
        return self._instrument.powers(self._jets[0][:, None])[0]

    @cached_property
    def maps(self) -> StripMaps:
        return self._instrument.operators(self._jets)

    @cached_property
    def longest(self) -> float:
        """The wait beyond which the table is quicker. The slopes have no say in that."""
        if not self._instrument.tabulated:
            return math.inf
        waiting = self._jets[0][0, 0]
        if (products := self._instrument.table_cost(waiting)) < _FEWEST:
            return -math.inf
        # The table must also be made, and turning to it and back costs some hundreds of products.
        return (2 * products + 500) / (6 * np.linalg.norm(waiting, 1) + 1e-300)


class CounterInstrument(Monitored):
    """An event's value is its wait, and its code is ``mask · (count + 1) + click``.

    ``click`` is 0 for none, or 1 + the number of the detector.

    Args:
        model: A Lindblad model.
        dead: ``(masks, count)``: which detectors are dead, under each mask.
        longest: No wait is longer.
        checking: Whether faults are to be tried, which needs density matrices.

    Attributes:
        bits: The size of a digit.
        terms: The number of terms in the polynomial.
    """

    def __init__(self, model: Model, dead: Array, longest: float, checking: bool = False) -> None:
        detection_of(model).require_only("clicks", "dark counts", "dead time")
        d, self.dead, self._longest = model.dims[0], dead, longest
        pure = keeps_kets(model)
        super().__init__(model, pure and d > 1 and not (checking and d * d <= TABULATED), TABULATED)
        self.tabulated |= self.pure
        self._small = self.tabulated and self.size <= SMALL[self.pure]
        self.faults = [*self.faults, *each_detector(DARK, self.count)] if self.faults else []
        self.bits = 6 if self.size <= 4 else 4 if self.size <= 16 else 2 if self.size <= 64 else 1
        masks, clicks = np.divmod(np.arange(len(dead) * (self.count + 1)), self.count + 1)
        self._firsts, self._clicks = masks << self.bits, clicks > 0  # for each code
        self.terms, self._reach = (8, 2.0**-5) if d <= 2 else (14, 2.0**-3)
        self.pace = 3e-8 + 2e-9 * self.size**2 if self._small else 2e-7 * self.size
        self.overhead = 3e-4 + (2e-9 * self.size**3 if self._small else 2e-3)

    def settings(self, detector: Detector, faults: Faults, rate: float) -> Arrays:
        dark = detector.dark_counts
        # A fault that allows an impossible click has a score of infinite variance. This shows that.
        return (dark + rate * (1e-14 + strengths(DARK, self.count, faults)) if faults else dark,)

    def matrices(self, H: Array, L: Array, rates: Array, eta: Array, *settings: Array) -> Arrays:
        """Describe 𝓛₀ for each mask, and then J for each detector: ``J ρ = η LρL† + rρ``."""
        (dark,), whole, count = settings, lindblad_sides(H, L, rates), self.count
        seen, whole = L[..., :count, :, :], whole[..., None, :, :, :]
        if self.pure:
            return (on_kets(np.concatenate([whole[..., 0, :, :], seen], axis=-3)),)
        clicks = np.zeros((*H.shape[:-2], count, *whole.shape[-3:]), complex)
        clicks[..., 0, :, :] = dark[:, None, None] / 2 * np.eye(self.d)
        clicks[..., range(count), range(1, 1 + count), :, :] = eta[..., None, None] / 2 * seen
        alive = ~self.dead @ clicks.reshape(*clicks.shape[:-3], math.prod(whole.shape[-3:]))
        waits = whole - alive.reshape(*alive.shape[:-1], *whole.shape[-3:])
        return self.maps(np.concatenate([waits, clicks], axis=-4), L)

    def prepare(self, jets: Sequence[Arrays]) -> Sequence[Any]:
        if self._small:
            return self.powers(np.stack([each[1] for each in jets], axis=1))
        return [Counted(self, each) for each in jets]

    def table_cost(self, generator: Array) -> float:
        """Return about how many products with a generator cost as much as one wait by the table."""
        return 36 * self.size**2 / (np.count_nonzero(generator) + 700)

    def powers(self, matrices: Array) -> list[Powers]:
        """Tabulate jets ``(jets, thetas, masks and then detectors, D, D)``."""
        waits, clicks = matrices[:, :, : len(self.dead)], matrices[:, :, len(self.dead) :]
        norms = np.abs(waits[0, :, 0]).sum(axis=1).max(axis=1)
        if not self.pure:
            norms += np.abs(clicks[0]).sum(axis=(1, 2)).max(axis=1)
        rates = 2.0 ** np.ceil(np.log2(np.where(norms > 0, norms / self._reach, 2.0**-200)))
        length = int(_checked(self._longest, rates.max())).bit_length()
        levels = -(-length // self.bits)
        request = f"a table for clicks in dimension {self.d}"
        require_memory(
            3.0 * waits.nbytes * ((levels << self.bits) + self.terms * (self.count + 2)), request
        )
        step = 1 / rates[:, None, None, None]
        series = _taylor_terms(waits * step, self.terms)
        powers, scales = _digit_powers(series[:, :, :, 1:].sum(axis=3), length, self.bits)
        clicked = times(
            (clicks * step ** (0.5 if self.pure else 1))[:, :, None, :, None], series[:, :, :, None]
        )
        terms = np.concatenate([series[:, :, :, None], clicked], axis=3)
        parts = [
            part.reshape(*waits.shape[:2], -1, self.size, self.size) for part in (powers, terms)
        ]
        tables = tabulated(np.moveaxis(np.concatenate(parts, axis=2), 0, 2))
        scales = scales.reshape(len(rates), -1) * (1 + self.pure)
        return [*map(Powers, tables, scales, rates.tolist(), [levels] * len(rates))]

    def program(self, ready: Powers, codes: Array, values: Array) -> tuple[Array, Program]:
        table, scales, rate, levels = ready
        needed = -(-int(values.max() * rate).bit_length() // self.bits)
        lookups = np.empty((len(codes), needed), np.int32)
        fractions, logs = np.empty((2, len(codes)))
        codes = given(np.asarray(codes, np.int32))
        by_code = self._firsts * levels, self._clicks * math.log(rate)
        split_waits(
            given(values), codes, rate, self.bits, *by_code, given(scales), lookups, fractions, logs
        )
        bases = len(scales) + self.terms * codes
        return table, Program(lookups, bases, fractions[:, None], logs, _FLOOR, (self.terms, 0.0))

    def has_table(self, ready: Powers | Counted) -> bool:
        return isinstance(ready, Powers)

    def untabulated(self, ready: Counted, stretch: Stretch, states: Array, path: Array) -> Array:
        """Take each wait by the quicker way. That depends on nothing but its own length."""
        long = stretch.values > ready.longest
        if long.all():
            return self.advance(ready.powers, stretch, states, path)
        if not long.any():
            return self._flowed(ready.maps, stretch, states, path)
        turns = np.flatnonzero(np.diff(long)) + 1
        owners, offsets, codes, waits = stretch.cut(turns)
        logs = np.empty((len(owners), states.shape[1]))
        before = np.empty((len(owners), *states.shape[1:])) if len(path) else path
        for a, b in pairwise(offsets.searchsorted([0, *turns, len(waits)])):
            own = slice(offsets[a], offsets[b])
            part = Stretch(owners[a:b], offsets[a : b + 1] - offsets[a], codes[own], waits[own])
            logs[a:b] = self.advance(ready, part, states, before[a:b])
        firsts = offsets.searchsorted(stretch.offsets[:-1])
        if len(path):
            path[:] = before[firsts]
        return np.add.reduceat(logs, firsts)

    def _flowed(self, maps: StripMaps, stretch: Stretch, states: Array, path: Array) -> Array:
        _checked(stretch.values.max(), 8 * maps.norms[0, 0])
        masks, clicks = np.divmod(np.arange(len(self._clicks)), self.count + 1)
        operators = np.column_stack([masks, np.where(clicks, len(self.dead) + clicks - 1, -1)])
        fields = {"operators": operators, "values": stretch.values[:, None]}
        return followed(maps, np.array([-1]), 0, fields, stretch, states, path)[0]


def _checked(wait: float, rate: float) -> float:
    """Return the ticks in a wait, if they can be counted."""
    if wait * rate > 2.0**60:
        raise ValueError(
            f"a wait of {wait:.3g} is over 1e16 of the model's shortest time scale, "
            "which is too long to follow. Are the times and the rates in the same units?"
        )
    return wait * rate


def _taylor_terms(generator: Array, count: int) -> Array:
    """Return the jets of ``generator^m / m!``, along a new axis before those of the matrix."""
    terms = np.zeros((*generator.shape[:-2], count, *generator.shape[-2:]))
    terms[0, ..., 0, :, :], terms[..., 1, :, :] = np.eye(generator.shape[-1]), generator
    for order in range(2, count):
        terms[..., order, :, :] = times(generator / order, terms[..., order - 1, :, :])
    return terms


def _digit_powers(change: Array, length: int, bits: int) -> tuple[Array, Array]:
    """Return ``(1 + change)^(digit · 2^(bits · level))``, scaled, for numbers of so many bits.

    The results are ``(jets, thetas, masks, levels, digits, D, D)`` and the logs of the scales.
    """
    *stack, size, _ = change.shape
    powers = np.zeros((*stack, -(-length // bits), 1 << bits, size, size))
    scales, scale, one = np.zeros(powers.shape[1:-2]), np.zeros(stack[1:]), np.zeros(change.shape)
    one[0] = powers[0, ..., 0, :, :] = np.eye(size)
    for bit in range(length):
        if bit < 6:  # near the identity, squaring the change alone keeps its digits
            power, change = one + change, 2 * change + times(change, change)
        else:
            power = times(power, power)
            sizes = np.abs(power[0]).max(axis=(-2, -1)) + 1e-300
            power, scale = power / sizes[..., None, None], 2 * scale + np.log(sizes)
        level, known = bit // bits, 1 << bit % bits
        lower = powers[:, :, :, level, :known]
        powers[:, :, :, level, known : 2 * known] = times(power[:, :, :, None], lower)
        scales[:, :, level, known : 2 * known] = scale[:, :, None] + scales[:, :, level, :known]
    return powers, scales
