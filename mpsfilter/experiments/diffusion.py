"""Simulated currents.

The Hermite series of a bin cancels if its signal is strong. Such a bin is drawn in equal parts,
which changes nothing, since its mean is the mean of theirs.
"""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array, Reals, Seed
from mpsfilter.dynamics.model import Model
from mpsfilter.experiments.watching import Watcher, padded
from mpsfilter.filtering.currents import as_events
from mpsfilter.filtering.expansions import Hermite
from mpsfilter.filtering.quadratures import QuadratureInstrument
from mpsfilter.filtering.series import count_monomials, monomials
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.diffusion import Scratch, Terms, draw_bin, draw_currents
from mpsfilter.kernels.products import tabulated
from mpsfilter.kernels.random import keys_of
from mpsfilter.measurement.continuous import Heterodyne, Homodyne
from mpsfilter.records.currents import Currents, currents_from
from mpsfilter.records.signals import quadratures
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import SHARED, run
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag

#: For one variable, two, …: the spread of the signal in a part, in units of its noise.
_SPREADS = 2.5, 1.5, 0.8, 0.4

#: What the terms that a large system leaves out may add to the probability of any set of signals.
_ACCURACY = 1e-12

#: The highest degree and the most terms for a large system, and the most parts for any.
_DEGREE, _TERMS, _PARTS = 40, 50_000, 2**20


class _Part(NamedTuple):
    """What is needed for a certain fraction of a bin."""

    instrument: QuadratureInstrument
    ready: Any
    start: Array


class CurrentSimulator(Watcher):
    """Samples `Homodyne` and `Heterodyne`."""

    def __init__(
        self, model: Model, theta: Reals, strategy: Homodyne | Heterodyne, n: int, seed: Seed
    ) -> None:
        super().__init__(model, theta, strategy, n, seed)
        self._heterodyne, self.events = isinstance(strategy, Heterodyne), self.n
        self._angles = _angles_of(strategy, model.dims[1] - 1, self.n, self.dt)
        self._jumps = np.repeat(np.arange(model.dims[1] - 1), 1 + self._heterodyne)
        self._require_room(1)
        silence = np.zeros((1, len(self._jumps), self._angles.shape[2]))
        self._codes, self._silence, self._settings = as_events(self._currents(silence))
        self._parts: dict[int, _Part] = {}
        with serial_blas():
            whole = self._instrument(1)
            self._split = self._split_for_tables(whole) if whole.tabulated else 1
            self._part(self._split)

    def _currents(self, signal: Array, seed: int | None = None) -> Currents:
        return currents_from(signal, self.dt, self._angles, self._heterodyne, seed)

    def _instrument(self, split: int) -> QuadratureInstrument:
        if split > _PARTS:
            raise ValueError(
                f"the model's signal is too strong to follow in bins of width {self.dt:.3g}, even "
                "in a million parts each. Are dt and the model's rates in the same units?"
            )
        return QuadratureInstrument(self.model, self.dt / split, self._jumps, self._settings)

    def _part(self, split: int) -> _Part:
        with SHARED:
            if split not in self._parts:
                instrument = self._instrument(split)
                jets = tuple(x[None] for x in instrument.describe(self.theta, {}))
                self._parts[split] = _Part(instrument, instrument.prepare([jets])[0], jets[0][0])
            return self._parts[split]

    def _split_for_tables(self, whole: QuadratureInstrument) -> int:
        """Return a number of parts for which the series converges soon, whatever the state."""
        couplings = whole.describe(self.theta, {})[2]
        centres = couplings.trace(axis1=2, axis2=3)[:, :, None, None] / whole.size
        norms = np.linalg.norm(couplings - centres * np.eye(whole.size), 2, axis=(2, 3)).max(axis=0)
        split = math.ceil(norms @ norms / _SPREADS[len(norms) - 1] ** 2) or 1
        while _degree_of(self._part(split).ready.expansion) is None:
            split *= 2
        return split

    def _require_room(self, count: int) -> None:
        require_memory(
            8.0 * count * self.n * len(self._jumps),
            f"a simulation of {count:,} trajectories of n = {self.n:,} bins",
            "study and cfi work in chunks, and keep no records.",
        )

    def __call__(self, chunk: range) -> Currents:
        signal = np.zeros((len(chunk), len(self._jumps), self.n))
        self._fill(signal, chunk.start, chunk)
        return self._currents(signal)

    def all(self, count: int, threads: int) -> Currents:
        self._require_room(count)
        signal = np.zeros((count, len(self._jumps), self.n))
        for _ in run(partial(self._fill, signal, 0), self.chunks([range(count)], threads), threads):
            pass
        return self._currents(signal, self.seed)

    def _fill(self, signal: Array, first: int, chunk: range) -> None:
        """Write these trajectories into a signal that begins with number ``first``."""
        keys, own = keys_of(self.seed, chunk), signal[chunk.start - first : chunk.stop - first]
        if self._part(self._split).instrument.tabulated:
            self._from_tables(keys, own)
        else:
            for key, out in zip(keys, own, strict=True):
                self._from_actions(key, out)

    def _from_tables(self, keys: Array, out: Array) -> None:
        instrument, (calibration, expansion, centres, *_), start = self._part(self._split)
        x, factors = instrument.bins(calibration, self._silence, centres[self._codes])[0]
        terms, scratch = _room(instrument, _degree_of(expansion) or 0, factors is not None)
        maps = expansion.maps[0, :, : len(terms.lasts)].reshape(-1, *2 * [instrument.size])
        table, trace = tabulated(maps), padded(instrument.trace)
        constants = map(given, (table, padded(instrument.trace @ maps), trace))
        bins = given(self._codes), _given_factors(factors), self._split, keys, given(padded(start))
        more = np.zeros(2 * len(trace)), np.zeros(len(trace) ** 2), stop_flag()
        draw_currents(*constants, terms, *bins, out, scratch, *more)
        raise_if_stopped()
        out /= self._split
        out -= x.T  # that of no signal
        out /= calibration.scale[:, None]

    def _from_actions(self, key: np.uint64, out: Array) -> None:
        """Draw one run of a large system. A part that does not converge is halved, for good."""
        state, split, degree, draw = self._part(1).start[None], 1, 6, 0
        for place in range(self.n):
            own, left = min(place, len(self._codes) - 1), split
            while left:
                raise_if_stopped()
                part = self._part(split)
                centres, series, sizes = _expanded(part, self._codes[own], state, degree)
                if sizes[-2:].sum() > _ACCURACY or sizes.sum() > 1e3:
                    higher = degree + 2 + degree // 6
                    fits = higher <= _DEGREE and count_monomials(len(centres), higher) <= _TERMS
                    if fits and sizes[-2:].sum() < 1e-2 and sizes.sum() <= 1e3:
                        degree = higher
                    else:
                        split, left = 2 * split, 2 * left
                    continue
                signal, state = self._drawn(part, own, centres, series, degree, key, draw)
                out[:, place] += signal / split
                left, draw = left - 1, draw + len(signal)
                degree -= degree > 4 and sizes[-3:].sum() < 0.1 * _ACCURACY

    def _drawn(
        self, part: _Part, place: int, centres: Array, series: Array, degree: int,
        key: np.uint64, draw: int,
    ) -> tuple[Array, Array]:  # fmt: skip
        """Return the signal of one part of a bin, and the state after it."""
        instrument, calibration = part.instrument, part.ready.calibration
        x, factors = instrument.bins(calibration, self._silence[place, None], centres[None])[0]
        terms, scratch = _room(instrument, degree, factors is not None)
        scratch.traces[:] = instrument.trace @ series
        draw_bin(terms, _given_factors(factors), 0, key, draw, scratch)
        state = series @ scratch.weights
        return (scratch.x - x[0]) / calibration.scale, state[None] / (state @ instrument.trace)


def _angles_of(strategy: Homodyne | Heterodyne, jumps: int, n: int, dt: float) -> Array:
    """Return the angles as `Currents` holds them."""
    if not jumps:
        raise ValueError(
            f"{type(strategy).__name__} needs an observed jump to watch, but the model has none"
        )
    if isinstance(strategy, Heterodyne):
        return quadratures(np.zeros((1, 1, 1)), jumps)
    angles = np.asarray(strategy.angle)
    if angles.shape == (jumps,) == (n,) and np.ptp(angles):
        raise ValueError(
            f"angle may be one for each of the {n} jumps or for each of the {n} bins: give it the "
            f"shape ({n}, 1) or (1, {n}) to say which"
        )
    shaped = angles[:, None] if angles.shape == (jumps,) else np.atleast_2d(angles)
    if shaped.shape[0] not in (1, jumps) or shaped.shape[1] not in (1, n):
        raise ValueError(
            f"angle must be a number, one for each of the {jumps} observed jump(s) or {n:,} bins, "
            f"or broadcast to {(jumps, n)}; got shape {angles.shape}"
        )
    return Currents(np.zeros((1, jumps, shaped.shape[1])), dt, angles=shaped[None]).angles


def _degree_of(expansion: Hermite) -> int | None:
    """The error of a sample is that of the density on average, where He_m is about √m!."""
    return expansion.degree(1.0)


def _expanded(part: _Part, code: int, state: Array, degree: int) -> tuple[Array, Array, Array]:
    """Return the state's mean signals, its series about them, and the size of each degree."""
    instrument, ready, _ = part
    centres = np.array([instrument.trace @ action(state)[0] for action in ready.couplings[code]])
    with np.errstate(over="ignore", invalid="ignore"):
        series = instrument.series_of(ready, code, state, centres, degree)[0]
        orders = _terms(tuple(instrument.channels), degree, False).orders
        typical = np.sqrt(np.append(1, np.arange(1.0, degree + 1).cumprod()))[orders].prod(axis=0)
        sizes = np.nan_to_num(np.linalg.norm(series, axis=0) * typical, nan=np.inf)
    return centres, series, np.bincount(orders.sum(axis=0), sizes)


@lru_cache(maxsize=32)
def _terms(channels: tuple[int, ...], degree: int, turning: bool) -> Terms:
    powers, numbers = monomials(len(channels), degree).powers.T, np.arange(channels[-1] + 1)
    orders = (numbers[:, None] == channels) @ powers
    lasts = (numbers[:, None] * (orders > 0)).max(axis=0)
    return Terms(given(orders), given(lasts), given(powers if turning else powers[:0]), degree)


def _room(instrument: QuadratureInstrument, degree: int, turning: bool) -> tuple[Terms, Scratch]:
    terms = _terms(tuple(instrument.channels), degree, turning)
    channels, count = terms.orders.shape
    return terms, Scratch(*map(np.zeros, (count, count, degree + 1, channels)))


def _given_factors(factors: Array | None) -> Array:
    return given(np.zeros((0, 0)) if factors is None else factors)
