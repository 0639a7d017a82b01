"""The instrument of photon counters: a wait under 𝓛₀, and then perhaps a click.

For a small system, ``exp(𝓛₀ t)`` is a product of tabulated powers, one for each digit of t, and a
Taylor polynomial for the fraction that is left. No eigenvectors are needed, so exceptional points
are like any other, and the cost grows only as the logarithm of the wait.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.model import Model, detection_of, start_varies
from mpsfilter.filtering.coordinates import combined, on_kets, sandwiches, times
from mpsfilter.filtering.faults import DARK, Faults, each_detector, strengths
from mpsfilter.filtering.monitored import Monitored, acting, column_norm, flowed, lindblad_terms
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.encoding import split_waits
from mpsfilter.kernels.products import Program, tabulated
from mpsfilter.numerics.jets import Parts
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.stopping import raise_if_stopped

#: States up to this length are tabulated.
TABULATED = 260

_FLOOR = np.array([1e-200])


class Powers(NamedTuple):
    """A table: the powers for each mask, level and digit, and then the terms for each code."""

    table: Array
    scales: Array  # the logarithm of the weight that each power was divided by
    rate: float  # the inverse of the time that the digits count
    levels: int


class Flows(NamedTuple):
    """What stands in for the table of a large system."""

    waiting: list[Callable[[Array], Array]]  # for each mask
    clicking: list[Callable[[Array], Array]]  # for each detector
    norm: float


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
        d, self._dead, self._longest = model.dims[0], dead, longest
        pure = model.is_ideal and not start_varies(model) and model.initial.ndim == 1
        super().__init__(model, pure and d > 1 and not (checking and d * d <= TABULATED), TABULATED)
        self.tabulated |= self.pure
        self.faults = [*self.faults, *each_detector(DARK, self.count)] if self.faults else []
        self.bits = 6 if self.size <= 4 else 4 if self.size <= 16 else 2 if self.size <= 64 else 1
        masks, clicks = np.divmod(np.arange(len(dead) * (self.count + 1)), self.count + 1)
        self._firsts, self._clicks = masks << self.bits, clicks > 0  # for each code
        self.terms, self._reach = (8, 2.0**-5) if d <= 2 else (14, 2.0**-3)
        self.pace = 3e-8 + 2e-9 * self.size**2 if self.tabulated else 1e-5 * self.size
        self.overhead = 3e-4 + (2e-9 * self.size**3 if self.tabulated else 5e-3)

    def settings(self, theta: Parameter, faults: Faults, rate: float) -> Parts:
        dark = self.setting(self.detection.dark_counts, theta)
        # A fault that allows an impossible click has a score of infinite variance. This shows that.
        return (dark + rate * (1e-14 + strengths(DARK, self.count, faults)) if faults else dark,)

    def matrices(self, H: Array, L: Array, rates: Array, eta: Array, *settings: Array) -> Parts:
        """Return 𝓛₀ for each mask, and J for each detector: ``J ρ = η LρL† + rρ``."""
        (dark,), (left, right), count = settings, lindblad_terms(H, L, rates), self.count
        if self.pure:
            both = on_kets(np.concatenate([left[:1], L[:count]]))
            return both[:1], both[1:]
        clicks = np.zeros((count, len(left)))
        clicks[:, 2], clicks[range(count), range(3, 3 + count)] = dark, eta
        waits = np.concatenate([[1, 1, 0], rates]) - ~self._dead @ clicks
        terms = sandwiches(np.array(left), np.array(right), not self.tabulated)
        return combined(waits, terms), combined(clicks, terms)

    def prepare(self, jets: Sequence[Parts]) -> Sequence[Any]:
        if self.tabulated:
            return self._powers(*(np.stack([each[j] for each in jets], axis=1) for j in (1, 2)))
        return [
            Flows(
                [*map(acting, waits.T)], [*map(acting, clicks.T)], max(map(column_norm, waits[0]))
            )
            for waits, clicks in map(self.sparse_jets, jets)
        ]

    def _powers(self, waits: Array, clicks: Array) -> list[Powers]:
        """Tabulate jets ``(jets, thetas, masks or detectors, D, D)``."""
        norms = np.abs(waits[0, :, 0]).sum(axis=1).max(axis=1)
        if not self.pure:
            norms += np.abs(clicks[0]).sum(axis=(1, 2)).max(axis=1)
        rates = 2.0 ** np.ceil(np.log2(np.where(norms > 0, norms / self._reach, 2.0**-200)))
        if (span := self._longest * rates.max()) > 2.0**60:
            raise ValueError(
                f"a wait of {self._longest:.3g} is over 1e16 of the model's shortest time scale, "
                "which is too long to follow. Are the times and the rates in the same units?"
            )
        length = int(span).bit_length()
        levels = -(-length // self.bits)
        request = f"a table for clicks in dimension {self.model.dims[0]}"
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

    def step(self, ready: Flows, code: int, value: Array, state: Array) -> tuple[Array, float]:
        """Take short steps. Once the state has settled, the rest of the wait only adds to logs."""
        (mask, click), logs = divmod(int(code), self.count + 1), np.zeros(len(state))
        steps = math.ceil(value * ready.norm / 6)
        for done in range(1, steps + 1):
            raise_if_stopped()
            before, state = state, flowed(ready.waiting[mask], state, value / steps, ready.norm)
            logs += (gain := self.normalise(state))
            if (np.abs(state - before).max(axis=1) <= 4e-16 * np.abs(state).max(axis=1)).all():
                logs += (steps - done) * gain
                break
        state = state + np.append(0, logs[1:])[:, None] * state[0]
        return ready.clicking[click - 1](state) if click else state, logs[0]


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
