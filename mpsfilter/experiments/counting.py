"""Simulated clicks.

A small system carries its density matrix from one click to the next. A large one carries a ket,
and so draws also the jumps that nobody sees, and forgets them. If its operators are
sparse, it needs no table but for long waits.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mpsfilter._types import Array, Seed, Theta
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.values import Dynamics, dynamics_at
from mpsfilter.experiments.sampler import Watcher, in_quads, initial_kets
from mpsfilter.filtering.counters import TABULATED, CounterInstrument
from mpsfilter.filtering.placed import PlacedInstrument, Planted
from mpsfilter.filtering.strips import workspace
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.large.vectors import StripMaps
from mpsfilter.kernels.random import keys_of
from mpsfilter.kernels.tabulated.tree import Watched, draw_placed
from mpsfilter.kernels.tabulated.waiting import Counters, Runs, draw_clicks, draw_flowing
from mpsfilter.measurement.continuous import Counting
from mpsfilter.records.clicks import Clicks, clicks_from, waits_of
from mpsfilter.records.ragged import offsets_of
from mpsfilter.records.tags import CHANNEL, Waits
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import SHARED, run
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag

#: The clicks that are drawn between two looks at the memory.
_BATCH = 1 << 18

#: A jump costs d⁴ for a density matrix, and this times d² for a ket.
_KET_COST = 4

#: Kets go without a table if a jump by that costs as much as so many products with A.
_FLOWING = 100


class ClickSimulator(Watcher):
    """Samples `Counting`."""

    def __init__(self, model: Model, theta: Theta, strategy: Counting, n: int, seed: Seed) -> None:
        super().__init__(model, theta, strategy, n, seed)
        self._dead = self.dynamics.detector.dead_time.copy()
        self._table: Counters | None = None
        self._maps: StripMaps | None = None
        self._planted: Planted | None = None
        with serial_blas():
            instrument, dynamics, self._labels = self._cheaper()
            (start, *parts), self._pure = instrument.describe(dynamics, {}), instrument.pure
            self._start = self.dynamics.start if self._pure else start
            self._source = instrument, parts[0]
            if isinstance(instrument, PlacedInstrument):
                self._planted = table, tree = instrument.planted(*(x[None] for x in parts))
                factors = np.exp(tree.scales[0] / (1 + self._pure))
                table[: len(factors)] *= factors[:, None, None, None]
            elif self._pure and (products := instrument.table_cost(parts[0][0])) > _FLOWING:
                self._maps = instrument.operators((parts[0][None],))
                self._patience = math.ceil(products)  # in steps, each of some tens of products
            else:
                self._counters()

    def _cheaper(self) -> tuple[CounterInstrument, Dynamics, Array]:
        """Return the model as it is, or with every jump seen. Also return the jumps' detectors."""
        (jumps, labels), (H, _, *gates) = self._all_jumps(), self.dynamics.operators
        d, instrument = H.shape[-1], self._instrument(self.model)
        rates = (np.abs(jumps) ** 2).sum(axis=(-2, -1)) / d  # in the fully mixed state
        rates = rates.reshape(H.size // d**2, -1).mean(axis=0)
        self.events = self.duration * rates[labels >= 0].sum()
        dearer = d**2 * rates[labels >= 0].sum() / _KET_COST > rates.sum() or d * d > TABULATED
        if instrument.pure or not dearer or any(K.shape[1] > 1 for K in gates):
            return instrument, self.dynamics, np.arange(instrument.count)
        blank = Model.from_lindblad(np.zeros((d, d)), np.zeros((len(labels), d, d)))
        ideal, line = dynamics_at(blank, 0.0, continuous=True), self.dynamics.timeline
        unravelled = replace(ideal, operators=(H, jumps, *gates), timeline=line)
        return self._instrument(blank), unravelled, labels

    def _all_jumps(self) -> tuple[Array, Array]:
        """Return the jumps that are seen, dark, lost or unobserved, and their detectors or −1."""
        L, detector = np.moveaxis(self.dynamics.operators[1], -3, 0), self.dynamics.detector
        eta, dark = (
            x.reshape(-1, *[1] * (L.ndim - 1)) for x in (detector.eta, detector.dark_counts)
        )
        count, one = len(eta), np.broadcast_to(np.eye(L.shape[-1]), L.shape[1:])
        seen, lost = np.sqrt(eta) * L[:count], np.sqrt(1 - eta) * L[:count]
        jumps = np.concatenate([seen, np.sqrt(dark) * one, lost, L[count:]])
        labels = np.r_[:count, :count, np.full(len(L), -1)]
        used = jumps.any(axis=tuple(range(1, L.ndim)))
        return np.moveaxis(jumps[used], 0, -3), labels[used]

    def _instrument(self, model: Model) -> CounterInstrument:
        alive = np.zeros((1, model.dims[1] - 1), bool)
        if self.dynamics.timeline is None:
            return CounterInstrument(model, alive, self.duration)
        placed = PlacedInstrument(model, alive, self.duration / (self.model.period or math.inf) + 1)
        placed.tabulated = True
        return placed

    def _counters(self) -> Counters:
        with SHARED:
            self._table = self._table or self._tabulated(*self._source)
        return _as_given(self._table)

    def _tabulated(self, instrument: CounterInstrument, matrices: Array) -> Counters:
        """Pick from the likelihood's table the powers of two, the series, and the bare jumps."""
        table, scales, rate, levels = instrument.powers(matrices[None, None])[0]
        level, bit = np.divmod(np.arange(levels * instrument.bits), instrument.bits)
        places, terms = (level << instrument.bits) + (1 << bit), table[len(scales) :]
        powers = table[places] * np.exp(scales[places] / (1 + self._pure))[:, None, None, None]
        series, jumps = terms[: instrument.terms].copy(), terms[:: instrument.terms][1:]
        arrays = powers, series, jumps.copy(), self._labels, self._dead, in_quads(instrument.trace)
        return Counters(*arrays, rate, self.duration)

    def __call__(self, chunk: range, runs_in_all: int = 0) -> Clicks:
        """Return these trajectories, unless ``runs_in_all`` like them would not fit in memory."""
        runs, waits, channels = self._begun(chunk), [np.empty(0)], [np.empty(0, CHANNEL)]
        buffers, count = (np.empty(_BATCH), np.empty(_BATCH, CHANNEL)), 0
        draw = self._placed if self._planted else self._flowing if self._maps else self._from_table
        for made in draw(runs, buffers):
            raise_if_stopped()
            waits.append(buffers[0][:made].copy())
            channels.append(buffers[1][:made].copy())
            if (count := count + made) > 3 * _BATCH:  # past any first burst
                self._require_memory(runs, runs_in_all or len(chunk))
        if runs_in_all:
            self._require_memory(runs, runs_in_all)
        found = np.concatenate(waits), np.concatenate(channels), offsets_of(runs.counts), runs.tails
        return clicks_from(Waits(*found), None, self.duration)

    def _from_table(self, runs: Runs, buffers: tuple[Array, Array]) -> Iterator[int]:
        """Fill the buffers with clicks again and again, and yield their number each time."""
        counters, current = self._counters(), 0
        terms, _, size, _ = counters.series.shape
        scratch = np.zeros((2 + terms) * size), np.zeros(terms + len(counters.jumps))
        while current < len(runs.keys):
            current, made = draw_clicks(counters, runs, current, *buffers, *scratch, stop_flag())
            yield made

    def _placed(self, runs: Runs, buffers: tuple[Array, Array]) -> Iterator[int]:
        """The same for a model that changes in time."""
        assert self._planted is not None
        (table, tree), current, period = self._planted, 0, self.model.period
        periods, rest = divmod(self.duration, period or math.inf)
        arrays = table, self._labels, self._dead, in_quads(self._source[0].trace)
        tree, watched = map(_as_given, (tree, Watched(*arrays, period or 0.0, int(periods), rest)))
        places = np.zeros(len(runs.keys), np.int64), np.full(len(runs.keys), -1.0)
        scratch = (
            np.zeros((2 + tree.terms) * table.shape[-1]),
            np.zeros(2 * tree.terms),
            stop_flag(),
        )
        while current < len(runs.keys):
            current, made = draw_placed(tree, watched, runs, *places, current, *buffers, *scratch)
            yield made

    def _flowing(self, runs: Runs, buffers: tuple[Array, Array]) -> Iterator[int]:
        """The same without the table, which only finishes those runs that meet a long wait."""
        assert self._maps is not None
        work, current = workspace(self._maps, np.array([-1]), 0), 0
        fixed = given(self._labels), given(self._dead), self.duration, self._patience
        while current < len(runs.keys):
            current, made, long = draw_flowing(*work, *fixed, runs, current, *buffers)
            yield made
            if long:
                one = Runs(*(x[current : current + 1] for x in runs))
                yield from self._from_table(one, buffers)
                current += 1

    def _begun(self, chunk: range) -> Runs:
        keys, count = keys_of(self.seed, chunk), len(chunk)
        if self._pure:
            states = np.ascontiguousarray(initial_kets(self._start, keys), complex).view(float)
        else:
            states = np.tile(self._start, (count, 1))
        (draws, counts), (elapsed, tails) = np.zeros((2, count), np.int64), np.zeros((2, count))
        blind = np.zeros((count, len(self._dead)))
        return Runs(keys, in_quads(states), draws, elapsed, tails, blind, counts)

    def _require_memory(self, runs: Runs, count: int) -> None:
        """Refuse to go on if so many runs would not fit, at the rate of the clicks so far."""
        watched = (runs.elapsed + runs.tails).sum() / self.duration
        clicks = runs.counts.sum() * count / watched
        require_memory(
            20.0 * clicks,
            f"a simulation of about {clicks:.2g} clicks",
            "Are dt and the model's rates in the same units? study and cfi keep no records.",
        )

    def all(self, count: int, threads: int) -> Clicks:
        require_memory(80.0 * count, f"a simulation of {count:,} trajectories")
        chunks = self.chunks(range(count), threads)
        done = dict(run(lambda chunk: waits_of(self(chunk, count)), chunks, threads))
        parts = [done.pop(chunk) for chunk in sorted(done, key=lambda chunk: chunk.start)]
        waits, channels, offsets, tails = zip(*parts, strict=True)
        offsets_in_all = offsets_of(np.concatenate([*map(np.diff, offsets)]))
        joined = Waits(_joined(waits), _joined(channels), offsets_in_all, _joined(tails))
        return clicks_from(joined, self.seed, self.duration)


def _as_given(fields: Any) -> Any:
    """Return a named tuple with read-only arrays. Pickling drops their flags."""
    return type(fields)(*(given(x) if isinstance(x, Array) else x for x in fields))


def _joined(parts: tuple[Array, ...]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
