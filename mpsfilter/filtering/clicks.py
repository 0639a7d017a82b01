"""`Clicks`, as a source."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import detection_of, time_of, timetable_of
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.filtering.counters import CounterInstrument
from mpsfilter.filtering.instrument import singly
from mpsfilter.filtering.placed import PlacedInstrument
from mpsfilter.filtering.places import (
    instants,
    lengths_of,
    placed,
    scattered,
    shortened,
    stretches_of,
)
from mpsfilter.filtering.source import Source
from mpsfilter.filtering.tally import Evidence
from mpsfilter.filtering.ticks import Ticks
from mpsfilter.filtering.walk import Events, Moment, Walk
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.tabulated.encoding import cut_at_revivals
from mpsfilter.numerics.logarithmic import log_flow, log_product, logarithm
from mpsfilter.records.clicks import Clicks, tick_of, waits_of
from mpsfilter.records.folding import folded

#: The expected variance of the scores is integrated over at least this many instants.
_PROBES = 1000


class ClickSource(Walk):
    """The events of a run are its waits: up to each click, to each revival, and to its end.

    Args:
        model: The system.
        clicks: The records.
        checking: Whether faults are to be tried.
        shifts: Where each click lies within its tick. By default, nearly all are at their stamps.
    """

    unit = "time"

    def __init__(
        self, model: Model, clicks: Clicks, checking: bool = False, shifts: Array | None = None
    ) -> None:
        parts_of(model).require_continuous("Clicks")
        super().__init__(model, clicks, clicks.counts + 1)
        self._ways = model.dims[1]
        waits, channels, offsets, tails = waits_of(clicks)
        if len(channels) and channels.max() >= self._ways - 1:
            first = int((channels >= self._ways - 1).argmax())
            raise ValueError(
                f"{_where(first, offsets)} is in channel {channels[first]}, which the model lacks: "
                f"it has {self._ways - 1} observed jumps, numbered from 0"
            )
        self._blind = detection_of(model).constant(self._ways - 1).dead_time
        self._changes, self._tick = timetable_of(model) is not None, tick_of(clicks) or 0.0
        if (
            shifts is None
            and self._tick
            and (self._changes or self._blind.any() or not waits.all())
        ):
            shifts = self._ticks.least(0.5 * self._at_the_start())
        if shifts is not None:
            waits, _, _, tails = self._ticks.waits(shifts)
        codes = np.insert(channels + np.int32(1), offsets[1:], 0)
        ends, runs = offsets + np.arange(len(offsets)), np.arange(len(clicks))
        events = Events(codes, np.insert(waits, offsets[1:], tails), ends, runs)
        self.events, self._dead, ending = self._with_revivals(events, offsets)
        self.instrument: CounterInstrument
        if not self._changes:
            longest = self.events.values.max(initial=0)
            self.instrument = CounterInstrument(model, self._dead, longest, checking)
            return
        self.span = float(clicks.durations.max(initial=0))
        delays = np.zeros(len(waits)) if shifts is None else self._tick * shifts
        values = placed(clicks, model.period, delays, self.events.values, ending)
        self.events, periods = self.events._replace(values=values), values[:, 3].max(initial=0)
        self.instrument = PlacedInstrument(model, self._dead, periods + 1, checking)
        if checking:
            times = values[self.events.codes % self._ways > 0, 2]
            self.instrument.marks = stretches_of(times, model.period or self.span)

    @property
    def _ticks(self) -> Ticks:
        return Ticks(waits_of(self.records), self._tick, self._blind)

    def _at_the_start(self) -> Array | bool:
        """Say which clicks are in the first tick of a run or a period that no gate begins.

        At their stamp, a pulse that starts then has had no time to act.
        """
        if not self._changes or (parts_of(self.model).sequence and not time_of(self.model, 1)):
            return False
        times = folded(self.records, self.model.period)[1]
        return np.delete(times, (self.records.counts + 1).cumsum() - 1) < 1e-6 * self._tick

    def select(self, rows: Array) -> Self:
        return type(self)(self.model, self.records[rows])

    def lengths(self, rows: Array) -> Counter[float]:
        return Counter(self._rounded_durations()[rows].tolist())

    def _rounded_durations(self) -> Array:
        """Return powers of 2, so that runs share a ruler."""
        return 2.0 ** np.ceil(np.log2(self.records.durations.clip(1e-100)))

    def alike(self) -> Iterator[tuple[Array, Source]]:
        lengths = self._rounded_durations()
        for rows in (np.flatnonzero(lengths == length) for length in np.unique(lengths)):
            yield rows, self if len(rows) == len(self) else self.select(rows)

    def _with_revivals(self, events: Events, clicks: Array) -> tuple[Events, Array, Array]:
        """Return the events under the model's dead times, and which detectors each mask blinds.

        Also say which of them end as one of the given events does.
        """
        count, (codes, waits, ends, runs) = self._ways - 1, events
        if not (dead := self._blind).any():
            return events, np.zeros((1, count), bool), np.ones(len(codes), bool)
        if count > 30:
            raise ValueError(f"a dead time is limited to 30 detectors, but the model has {count}")
        lengths = np.empty(2 * len(waits))
        masks, sources = np.empty((2, 2 * len(waits)), np.int32)
        made = cut_at_revivals(given(waits), given(codes), +dead, 0 * dead, lengths, masks, sources)
        if made < 0:
            run = int(ends.searchsorted(event := -1 - made, "right")) - 1
            earlier = np.flatnonzero(codes[:event] == codes[event])[-1]
            raise ValueError(
                f"{_where(event - run, clicks)} is in its own dead time: it comes "
                f"{waits[earlier + 1 : event + 1].sum():.9g} after the last in channel "
                f"{codes[event] - 1}, whose dead time is {dead[codes[event] - 1]:.9g}"
            )
        masks, sources = masks[:made], sources[:made]
        used = np.union1d(np.unique(masks), [0]).astype(np.int32)
        ending = sources >= 0
        new = used.searchsorted(masks).astype(np.int32) * np.int32(self._ways)
        new[ending] += codes
        ends = np.append(0, np.flatnonzero(ending)[ends[1:] - 1] + 1)
        blinded = (used[:, None] >> np.arange(count) & 1) > 0
        return Events(new, lengths[:made], ends, runs), blinded, ending

    def times(self, marks: Array) -> Array:
        waits = self.durations()
        return np.append(0, waits.cumsum())[np.round(marks * len(waits)).astype(int)]

    def durations(self) -> Array:
        return lengths_of(self.events.values)

    def impossibility(self, events: range) -> str:
        click = np.count_nonzero(self.events.codes[events.start : events.stop - 1] % self._ways)
        if click and not self.durations()[events.stop - 1]:
            return (
                f"click {click} has the same time as the one before it. If the times are rounded, "
                "give them as whole ticks, with their resolution. Or the model may need dark counts"
            )
        return (
            f"the model cannot give click {click} at its time. It may need dark counts, or "
            "initial='stationary' if the system was running before the record began"
        )

    def shown(self) -> Array:
        shown = self.events.codes % self._ways > 0
        shown[self.events.offsets[1:] - 1] = True
        return shown

    def states_at(self, theta: Parameter, times: Array) -> Array:
        """Return ``(runs, len(times), D)``. A click at one of the times has already happened."""
        (_, values, offsets, runs), waits = self.events, self.durations()
        since = np.empty((len(runs), len(times)))
        events: Array = np.empty(since.shape, int)
        shown = self.shown()
        for run, duration in enumerate(self.records.durations):
            if len(times) and not 0 <= times.min() <= times.max() <= duration * (1 + 1e-12):
                raise ValueError(
                    f"times must lie within each run, but run {run} lasts {duration:g}"
                )
            # Count from the last click's own stamp: a sum of waits would be rounded otherwise.
            own, stamps = slice(offsets[run], offsets[run + 1]), self.records.times[run]
            firsts = np.append(0, np.flatnonzero(shown[own]) + 1)  # after each click
            passed = stamps.searchsorted(times * (1 + 1e-15), "right")
            starts = np.append(0, waits[own].cumsum())
            clock = starts[firsts[passed]] + (times - np.append(0, stamps)[passed]).clip(0)
            found = (starts.searchsorted(clock, "right") - 1).clip(
                firsts[passed], firsts[passed + 1] - 1
            )
            events[run] = offsets[run] + found
            since[run] = (clock - starts[found]).clip(0, waits[events[run]])
        jets, ready = self.plain(theta)
        states, events = np.empty((events.size, 1, self.instrument.size)), events.reshape(-1)
        for moment in self.moments(jets, ready):
            inside = (moment.place.start <= events) & (events < moment.place.stop)
            states[inside] = moment.before[events[inside] - moment.place.start]
        if len(events):
            parts = shortened(values[events], since.ravel(), self.model.period)
            quiet = singly(self._quiet(self.events.codes[events]), parts)
            self.instrument.advance(ready, quiet, states)
        return states.reshape(*since.shape, -1)

    def _quiet(self, codes: Array) -> Array:
        return codes - codes % self._ways

    def _waited(self, moment: Moment, ready: Any) -> Array:
        """Return the jets of the log-probability of these waits, without their clicks."""
        return self.instead(ready, moment.before, self._quiet(moment.codes), moment.values)

    def expected(
        self,
        ready: Any,
        states: Array,
        events: Array,
        low: Array,
        high: Array,
        spare: int | None = None,
    ) -> Array:
        """Return how many clicks each detector should give in parts of events that met ``states``.

        Their sum is the fall in the log-probability of no click. Gauss's rule shares it out, and
        a part is halved until that rule finds the sum too, or ``spare`` parts have been added.
        """
        quiet, values = self._quiet(self.events.codes[events]), self.events.values[events]

        def after(waits: Array) -> tuple[Array, Array, Array]:
            parts, later = shortened(values, waits, self.model.period), states.copy()
            return self.instrument.advance(ready, singly(quiet, parts), later)[:, 0], later, parts

        total = (after(low)[0] - (last := after(high)[0])).clip(0)
        if self._ways == 2:
            return total[:, None]
        counts = np.zeros((len(events), self._ways - 1))
        for point, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
            _, later, parts = after(low + (high - low) * (1 + point) / 2)
            for detector, column in enumerate(counts.T):
                rates = np.exp(self.instead(ready, later, quiet + 1 + detector, instants(parts)))
                column += rates[:, 0] * weight * (high - low) / 2
        counts *= ~self._dead[quiet // self._ways]
        rough = np.abs(counts.sum(axis=1) - total) > 1e-6 * total + 1e-12 * (1 - last)
        # Parts that are rough by rounding alone would double for ever.
        rough, spare = np.flatnonzero(rough), 100 * len(events) if spare is None else spare
        if 0 < 2 * len(rough) <= spare:
            ends, twice = np.linspace(low[rough], high[rough], 3), np.tile(rough, 2)
            halves = states[twice], events[twice], ends[:2].ravel(), ends[1:].ravel()
            counts[rough] = sum(np.split(self.expected(ready, *halves, spare - len(twice)), 2))
        return counts

    def jumps(self, moment: Moment, ready: Any) -> Array:
        return (moment.logs - self._waited(moment, ready))[:, 1:]

    def careful(self, theta: Parameter, rows: Array, values: Array) -> Array:
        """A part of the state that decays for 700 lifetimes is lost, but a click may need it."""
        (codes, waits, offsets, _), lost = self.events, np.flatnonzero(np.isneginf(values))
        if (
            not len(lost)
            or waits.ndim > 1
            or not self.instrument.tabulated
            or self.instrument.size > 100
        ):
            return values
        if (dynamics := self.inside(theta)) is None:
            return values
        (start, maps), values = self.instrument.describe(dynamics, {}), values.copy()
        waiting, clicking = np.split(maps, [len(self._dead)])
        for j in lost:
            own = slice(offsets[rows[j]], offsets[rows[j] + 1])
            if waits[own].sum() * np.abs(waiting).max() < 200 or own.stop - own.start > 10_000:
                continue
            x = logarithm(start[:, None])
            for mask, click, wait in zip(
                *np.divmod(codes[own], self._ways), waits[own], strict=True
            ):
                x = log_flow(waiting[mask], wait, x)
                x = log_product(logarithm(clicking[click - 1]), x) if click else x
            dual = x.T if self.instrument.pure else logarithm(self.instrument.trace[None])
            weight = log_product(dual, x).item()
            values[j] = weight.real if abs(weight.imag) < 1 else -np.inf
        return values

    def check(self, theta: Parameter) -> None:
        """Compare the first waits with the number of clicks that the model expects in them."""
        super().check(theta)
        if self._changes and self._tick and self.records.counts.any():
            self._check_stamps(theta)
        jets, ready = self.plain(theta)
        if (moment := next(self.moments(jets, ready, strict=False, length=256), None)) is None:
            return
        expected = np.minimum(-self._waited(moment, ready)[:, 0], 1e300).cumsum()
        if len(between := np.diff(expected[moment.codes % self._ways > 0], prepend=0)) < 3:
            return
        usual, mean = np.median(between) / np.log(2), between.mean()
        # A weak drive also makes clicks look too fast, but not faster than the jumps allow.
        seen = self.at(theta).operators[1][..., : self._ways - 1, :, :]
        most = (np.abs(seen) ** 2).sum(axis=(-3, -2, -1)).max() * lengths_of(moment.values).sum()
        if usual > 100 or (0 < mean < 0.01 and most < len(between)):
            ratio = (
                f"{usual:.2g} times too slow" if usual > 100 else f"{1 / mean:.2g} times too fast"
            )
            warn(
                f"the clicks come about {ratio} for the model at θ = {show(theta)}. "
                "Are the times and the model's rates in the same units?"
            )

    def _check_stamps(self, theta: Parameter) -> None:
        """Warn if a stamp lies before the rise of a pulse that gave its click."""
        at_stamps, later = (self._logs_of_waits(theta, x) for x in (None, self._ticks.least(0.5)))
        if count := np.count_nonzero(later > at_stamps + 7):
            warn(
                f"the ticks are too coarse for the model's pulse at θ = {show(theta)}: {count:,} "
                "clicks are over a thousand times likelier half a tick after their stamps. "
                "Let its pulse begin half a tick earlier, and give it any dark counts"
            )

    def evidence(self, theta: Parameter, axes: Array) -> Evidence:
        """In expected clicks, the waits are exponential. Residuals are their normal scores."""
        from scipy.special import ndtri_exp

        rounded = bool(self._tick) and (self._changes or self._ticks.matter())
        shifts = self._ticks.drawn(partial(self._logs_of_waits, theta)) if rounded else None
        walk = ClickSource(self.model, self.records, True, shifts)
        jets, (tally, bins) = walk.faulty_jets(theta, axes), walk.tally(axes)
        ready, between, carried = walk.instrument.prepare([jets])[0], [np.empty(0)], 0.0
        for moment in walk.moments(jets, ready):
            waited = walk._waited(moment, ready)
            possible = np.concatenate(
                [0 * waited[None, :, 1:], *walk._possible_jumps(moment, ready)]
            )
            jumps = (moment.logs - waited)[:, 1:]
            tally.add(bins[:, moment.place], moment.logs[:, 1:], jumps, possible)
            ends = np.flatnonzero(moment.codes % self._ways) + 1
            sums = np.add.reduceat(np.r_[carried, -waited[:, 0], 0], np.append(0, ends + 1))
            between, carried = [*between, sums[:-1]], sums[-1]
        waits = np.concatenate(between)
        residuals = -ndtri_exp(-np.maximum(waits, 0.1 / (len(waits) + 1) ** 2))
        surprise = (len(waits) + 1) * np.exp(-waits.max(initial=carried))
        found = tally.evidence(residuals, np.ones(len(waits)), surprise, normal=True)
        return found._replace(rounded=rounded)

    def _logs_of_waits(self, theta: Parameter, shifts: Array | None) -> Array:
        """Return the log-probability of each wait under other shifts, and of each run's rest."""
        walk = self if shifts is None else ClickSource(self.model, self.records, shifts=shifts)
        logs = [x.logs[:, 0] for x in walk.moments(*walk.plain(theta), strict=False)]
        return np.add.reduceat(
            np.concatenate(logs), np.append(0, np.flatnonzero(walk.shown())[:-1] + 1)
        )

    def _possible_jumps(self, moment: Moment, ready: Any) -> Iterator[Array]:
        """Yield the score of a click at scattered instants, times the root of its chance there."""
        count = -(-_PROBES // len(self.events.codes)) if self.instrument.tabulated else 1
        scatter = np.r_[moment.place][:, None] * (5**0.5 - 1) / 2 % 1 * 0.998 + 0.001
        each = (moment.before, self._quiet(moment.codes), moment.values)
        states, quiet, whole = (np.repeat(x, count, 0) for x in each)
        shares = ((np.arange(count) + scatter) / count).ravel()
        parts, lengths = scattered(whole, shares, self.instrument.marks, self.model.period)
        self.instrument.advance(ready, singly(quiet, parts), states)
        for detector in range(self._ways - 1):
            logs = self.instead(ready, states, quiet + 1 + detector, instants(parts))
            alive = ~self._dead[quiet // self._ways, detector]
            chances = np.exp(logs[:, 0]) * lengths / count * alive
            yield (
                (np.sqrt(chances)[:, None] * logs[:, 1:])
                .reshape(-1, count, logs.shape[1] - 1)
                .swapaxes(0, 1)
            )


def _where(click: int, offsets: Array) -> str:
    run = int(offsets.searchsorted(click, "right")) - 1
    return f"click {click - offsets[run]} of run {run}"
