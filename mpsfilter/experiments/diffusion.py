"""Simulated currents.

The Hermite series of a bin cancels if its signal is strong. Such a bin is drawn in equal parts,
which changes nothing, since its mean is the mean of theirs. A large system is `Unravelled`.
"""

import math
from functools import lru_cache, partial

import numpy as np

from mpsfilter._types import Array, Seed, Theta
from mpsfilter.dynamics.model import Model
from mpsfilter.experiments.sampler import Watcher, in_quads
from mpsfilter.experiments.unravelled import Unravelled
from mpsfilter.filtering.currents import as_events
from mpsfilter.filtering.expansions import Fourier, Hermite
from mpsfilter.filtering.quadratures import QuadratureInstrument, cycle_of_bins
from mpsfilter.filtering.series import monomials
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.random import keys_of
from mpsfilter.kernels.tabulated.diffusion import Orders, Scratch, draw_currents
from mpsfilter.kernels.tabulated.products import tabulated
from mpsfilter.measurement.continuous import Heterodyne, Homodyne
from mpsfilter.records.currents import Currents, currents_from
from mpsfilter.records.signals import quadratures
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import run
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag

#: For one variable, two, … and for more: states up to this length are drawn from tables.
TABULATED = 64, 36, 16, 16, 16, 16, 0

#: For one variable, two, …: the spread of the signal in a part, in units of its noise.
_SPREADS = 2.5, 1.5, 0.8, 0.4, 0.08, 0.03

#: The most parts in a bin.
_PARTS = 2**20


class CurrentSimulator(Watcher):
    """Samples `Homodyne` and `Heterodyne`."""

    def __init__(
        self, model: Model, theta: Theta, strategy: Homodyne | Heterodyne, n: int, seed: Seed
    ) -> None:
        super().__init__(model, theta, strategy, n, seed)
        if model.dt is None:
            raise ValueError(
                f"{type(strategy).__name__} has bins of one width, but the models of the sequence "
                "differ in dt. Give them the same"
            )
        self.dt, self._bins = model.dt, round(self.duration / model.dt)  # a gate is no bin
        self._heterodyne, self.events = isinstance(strategy, Heterodyne), self._bins
        self._angles = _angles_of(strategy, model.dims[1] - 1, self._bins, self.dt)
        self._jumps = np.repeat(np.arange(model.dims[1] - 1), 1 + self._heterodyne)
        self._require_memory(1)
        silence = np.zeros((1, len(self._jumps), self._angles.shape[2]))
        self._codes, self._silence, self._settings = as_events(self._currents(silence))
        self._kets: Unravelled | None = None
        with serial_blas():
            if (whole := self._instrument(1)).tabulated:
                self._tabulate(whole)
            else:
                self._kets = Unravelled(self.dynamics, self.dt, self._jumps, self._angles[0])
                self._check(self._kets.parts)

    def _currents(self, signal: Array, seed: int | None = None) -> Currents:
        return currents_from(signal, self.dt, self._angles, self._heterodyne, seed)

    def _check(self, split: int) -> None:
        if split > _PARTS:
            raise ValueError(
                f"the model's signal is too strong to follow in bins of width {self.dt:.3g}, even "
                "in a million parts each. Are dt and the model's rates in the same units?"
            )

    def _instrument(self, split: int) -> QuadratureInstrument:
        self._check(split)
        settings = self._jumps, self._settings, self._bins * split
        instrument = QuadratureInstrument(self.model, self.dt / split, *settings)
        largest = TABULATED[min(len(instrument.channels), len(TABULATED)) - 1]
        instrument.tabulated = instrument.changes or instrument.size <= largest
        instrument.cycle = cycle_of_bins(self.model, instrument.dt, self._bins * split)
        return instrument

    def _tabulate(self, whole: QuadratureInstrument) -> None:
        """Find a number of parts for which the series converges soon, whatever the state."""
        couplings = whole.describe(self.dynamics, {})[4]
        couplings = couplings.reshape(-1, len(whole.channels), whole.size, whole.size)
        centres = couplings.trace(axis1=2, axis2=3)[:, :, None, None] / whole.size
        norms = np.linalg.norm(couplings - centres * np.eye(whole.size), 2, axis=(2, 3)).max(axis=0)
        self._split = (
            math.ceil(norms @ norms / _SPREADS[min(len(norms), len(_SPREADS)) - 1] ** 2) or 1
        )
        while True:
            instrument = self._instrument(self._split)
            start, *parts = instrument.describe(self.dynamics, {})
            self._part = instrument, instrument.expanded(*(x[None] for x in parts)), start
            if _degree_of(self._part[1].expansion) is not None:
                return
            self._split *= 2

    def _require_memory(self, count: int) -> None:
        require_memory(
            8.0 * count * self._bins * len(self._jumps),
            f"a simulation of {count:,} trajectories of n = {self._bins:,} bins",
            "study and cfi work in chunks, and keep no records.",
        )

    def __call__(self, chunk: range) -> Currents:
        signal = np.zeros((len(chunk), len(self._jumps), self._bins))
        self._fill(signal, chunk.start, chunk)
        return self._currents(signal)

    def all(self, count: int, threads: int) -> Currents:
        self._require_memory(count)
        signal = np.zeros((count, len(self._jumps), self._bins))
        for _ in run(partial(self._fill, signal, 0), self.chunks(range(count), threads), threads):
            pass
        return self._currents(signal, self.seed)

    def _fill(self, signal: Array, first: int, chunk: range) -> None:
        """Write these trajectories into a signal that begins with number ``first``."""
        keys, own = keys_of(self.seed, chunk), signal[chunk.start - first : chunk.stop - first]
        if self._kets is None:
            self._from_tables(keys, own)
        else:
            self._kets.fill(keys, own)

    def _from_tables(self, keys: Array, out: Array) -> None:
        instrument, (calibration, expansion, centres, *_), start = self._part
        x, factors = instrument.bins(calibration, self._silence, centres[self._codes])[0]
        codes = self._codes[:, None]
        if instrument.changes:
            places = np.arange(self._bins * self._split).reshape(self._bins, -1) % instrument.cycle
            codes = (codes + len(self._settings) * places).astype(np.int32)
            factors = (
                None if factors is None else np.resize(factors, (len(codes), factors.shape[1]))
            )
        degree = _degree_of(expansion) or 0
        terms = _terms(tuple(instrument.channels), degree, factors is not None)
        factors = np.zeros((0, 0)) if factors is None else factors
        channels, count = terms.orders.shape
        scratch = Scratch(*map(np.zeros, (count, count, degree + 1, channels)))
        maps = expansion.maps[0, :, : len(terms.lasts)].reshape(-1, *2 * [instrument.size])
        table, trace = tabulated(maps), in_quads(instrument.trace)
        constants = map(given, (table, in_quads(instrument.trace @ maps), trace))
        bins = given(codes), given(factors), self._split, keys, given(in_quads(start))
        more = np.zeros(2 * len(trace)), np.zeros(len(trace) ** 2), stop_flag()
        draw_currents(*constants, terms, *bins, out, scratch, *more)
        raise_if_stopped()
        out /= self._split
        out -= x.T  # that of no signal
        out /= calibration.scale[:, None]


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


def _degree_of(expansion: Hermite | Fourier) -> int | None:
    """The error of a sample is that of the density on average, where He_m is about √m!."""
    return expansion.degree(1.0) if isinstance(expansion, Hermite) else None


@lru_cache(maxsize=32)
def _terms(channels: tuple[int, ...], degree: int, turning: bool) -> Orders:
    powers, numbers = monomials(len(channels), degree).powers.T, np.arange(channels[-1] + 1)
    orders = (numbers[:, None] == channels) @ powers
    lasts = (numbers[:, None] * (orders > 0)).max(axis=0)
    return Orders(given(orders), given(lasts), given(powers if turning else powers[:0]), degree)
