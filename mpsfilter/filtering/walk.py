"""Walk along records, event by event, with an instrument."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import has_hidden_noise
from mpsfilter.dynamics.domain import MistakeError
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.values import Dynamics, Tangent, tangent_at
from mpsfilter.filtering.coordinates import as_matrices, qfi_of
from mpsfilter.filtering.faults import Faults
from mpsfilter.filtering.instrument import Instrument, Stretch, singly
from mpsfilter.filtering.modelled import ModelSource
from mpsfilter.filtering.precision import FEED, is_reducible, jittered
from mpsfilter.filtering.source import Scores, by_theta
from mpsfilter.filtering.tally import Tally, bins_of
from mpsfilter.numerics.derivatives import for_scores
from mpsfilter.numerics.jets import Arrays, jets_of
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import SHARED

#: The state is normalised after this many events. That is fixed, since it affects the last bits.
_PIECE = 4096

#: The states that are carried at once have at most about this many entries in all.
_ENTRIES = 4_000_000


#: The models that were found to feed every part of the state.
_MIXING: WeakSet[Model] = WeakSet()


class Events(NamedTuple):
    """All the events of some runs, one run after another.

    A *leg* goes from one preparation of the state to the next. Most runs have one.
    """

    codes: Array
    values: Array
    offsets: Array  # (legs + 1,): where they begin and end
    runs: Array  # (legs,): the run of each


class Moment(NamedTuple):
    """Consecutive events, seen one by one."""

    place: slice  # among all the events
    codes: Array
    values: Array
    before: Array  # (events, jets, D): the states that they met
    logs: Array  # (events, jets): the logarithms of their probabilities


class Walk(ModelSource):
    """A source whose runs are events that an instrument knows."""

    instrument: Instrument
    events: Events
    _has_warned = False

    @property
    def costs(self) -> tuple[float, float]:
        return self.instrument.overhead, self.instrument.pace

    def starts(self, jet: Array, legs: Array) -> Array:
        """Return the first states of these legs, given the model's."""
        return np.repeat(jet[None], len(legs), axis=0)

    def finish(self, states: Array, legs: Array) -> Array:
        """Return the jets of the log-probability of whatever is measured after each leg."""
        return np.zeros(states.shape[:2])

    def values(self, thetas: Sequence[Parameter], rows: Array) -> Array:
        result, legs = np.full((len(thetas), len(rows)), -np.inf), self._legs(rows)
        for number, jets, ready in self._prepared(thetas):
            result[number] = self._totals(jets, ready, legs, rows)[:, 0]
        return result

    def pairs(self, rows: Array, thetas: Array) -> Array:
        result, (distinct, places) = np.full(len(rows), -np.inf), by_theta(thetas)
        for number, jets, ready in self._prepared(distinct):
            own, which = np.unique(rows[places[number]], return_inverse=True)
            result[places[number]] = self._totals(jets, ready, self._legs(own), own)[which, 0]
        return result

    def slopes(
        self, theta: Parameter, rows: Array, axes: Array, steps: Array | None = None
    ) -> Array:
        if (dynamics := self.inside(theta)) is None:
            return np.full((len(rows), 1 + len(axes)), -np.inf)
        # For an optimiser, secants of the model itself will do, unless its slopes were given.
        secants = steps is not None and not parts_of(self.model).true.is_supplied
        with SHARED:
            if (found := self._near(theta, dynamics, secants)) is None:
                return self._by_differences(theta, rows, axes, steps)
            jets = self._jets(*found, theta, axes, {}, steps)
        return self._totals(jets, self.instrument.prepare([jets])[0], self._legs(rows), rows)

    def _by_differences(
        self, theta: Parameter, rows: Array, axes: Array, steps: Array | None
    ) -> Array:
        """Return the same for a model in time that has no slopes, from the values alone."""
        possible = np.isfinite(values := self.values([theta], rows)[0])
        result = np.full((len(rows), 1 + len(axes)), -np.inf)
        if possible.any():
            own, centre = rows[possible], (values[possible],)
            (jet,) = jets_of(lambda x: (self.values([x], own)[0],), theta, centre, axes, steps)
            result[possible] = jet.T
        return result

    def _near(
        self, theta: Parameter, dynamics: Dynamics, secants: bool = False
    ) -> tuple[Callable[[Parameter], Dynamics], Dynamics] | None:
        """Return the model to first order, and its value.

        If its operators have no slope, probabilities still may, as where the root of a rate reaches
        0. The model itself then serves, unless it has cells, which change from one θ to the next.
        """
        if not secants or dynamics.timeline:
            try:
                with for_scores():
                    tangent = tangent_at(self.model, theta, self.continuous, self.span)
                return tangent.at, tangent.value if dynamics.timeline else dynamics
            except ValueError as error:
                if isinstance(error, MistakeError) and not self._has_warned:
                    self._has_warned = True
                    warn(f"{error}. The likelihood does without it")
        return None if dynamics.timeline else (self.at, dynamics)

    def _jets(
        self,
        near: Callable[[Parameter], Dynamics],
        dynamics: Dynamics,
        theta: Parameter,
        axes: Array,
        faults: Faults,
        steps: Array | None = None,
    ) -> Arrays:
        describe = partial(self.instrument.describe, faults=faults)
        return jets_of(lambda x: describe(near(x)), theta, describe(dynamics), axes, steps)

    def faulty_jets(self, theta: Parameter, axes: Array) -> Arrays:
        """Describe the instrument with its slopes along θ, and then along its faults."""
        none = dict.fromkeys(self.instrument.faults, 0.0)
        with SHARED:
            plain = self.at(theta)  # without slopes, the tests only err on the safe side
            near, dynamics = self._near(theta, plain) or (lambda _: plain, plain)
            jets = self._jets(near, dynamics, theta, axes, none)
        others = [self.instrument.describe(dynamics, none | {name: 1.0}) for name in none]
        return tuple(
            np.concatenate([jet, *([other[j] - jet[0]] for other in others)])
            for j, jet in enumerate(jets)
        )

    def tally(self, axes: Array) -> tuple[Tally, Array]:
        """Return an empty tally, and the two bins of each event."""
        _, _, offsets, runs = self.events
        owners, clock = np.repeat(runs, np.diff(offsets)), np.append(0, self.durations().cumsum())
        elapsed = clock[:-1] - clock[owners.searchsorted(np.arange(len(self)))[owners]]
        bins = bins_of(elapsed / (elapsed.max(initial=0) or 1)), bins_of(owners / len(self))
        tally = Tally(len(axes), self.instrument.faults, has_hidden_noise(self.model))
        return tally, np.array(bins)

    def durations(self) -> Array:
        """Return how long each event takes, in any unit."""
        return np.ones(len(self.events.codes))

    def check(self, theta: Parameter) -> None:
        """Warn if other rounding, or a trace of the first state, would change a value."""
        if self.model in _MIXING or (dynamics := self.inside(theta)) is None or not len(self):
            return
        d = self.model.dims[0]
        if not is_reducible(np.concatenate([x.reshape(-1, d, d) for x in dynamics.operators])):
            _MIXING.add(self.model)
            return
        jets, legs = self._described(dynamics), np.arange(len(self.events.runs))
        length = int(np.clip(len(self.events.codes) // 1000, 16, _PIECE))
        values = self._sums(jets, self.instrument.prepare([jets])[0], legs, self._plain(legs))
        for sign in (1, -1)[: 1 + np.isneginf(values).any()]:
            ready = self.instrument.prepare([tuple(jittered(x, sign) for x in jets)])[0]
            others = self._sums(jets, ready, legs, self._plain(legs, length), FEED)
            with np.errstate(invalid="ignore"):
                errors = np.nan_to_num(np.abs(others - values), posinf=np.inf)[:, 0]
            if (errors > 1e-4 + 1e-11 * np.abs(np.maximum(values, others)[:, 0])).any():
                warn(
                    f"the log-likelihood of run {self.events.runs[errors.argmax()]} at θ = "
                    f"{show(theta)} may be wrong by up to {errors.max():.1g}: the record needs a "
                    "part of the state whose weight is lost in rounding. If the record is sound, "
                    "the model lacks whatever feeds that part, such as dark counts or flips"
                )
                return

    def plain(self, theta: Parameter) -> tuple[Arrays, Any]:
        """Return the description at θ with no slopes, and what the instrument makes of it."""
        with SHARED:
            jets = self._described(self.at(theta))
        return jets, self.instrument.prepare([jets])[0]

    def _described(self, dynamics: Dynamics) -> Arrays:
        return tuple(array[None] for array in self.instrument.describe(dynamics, {}))

    def moments(
        self,
        jets: Arrays,
        ready: Any,
        ends: Array | None = None,
        strict: bool = True,
        length: int = _PIECE,
    ) -> Iterator[Moment]:
        """Go through all the events, about ``length`` at a time.

        ``ends`` receives the last state of each leg. If ``strict``, an impossible event raises.
        """
        legs = np.arange(len(self.events.runs))
        states = self.starts(jets[0], legs)
        for place, stretch in self._stretches(legs, int(np.clip(4e5 / jets[0].size, 16, length))):
            before = np.empty((len(stretch.codes), *states.shape[1:]))
            each = stretch.cut(np.arange(len(before)))
            logs = self.instrument.advance(ready, each, states, before)
            for event in np.flatnonzero(np.isneginf(logs[:, 0]))[:strict]:
                run = int(self.events.runs[each.owners[event]])
                first = self.events.offsets[self.events.runs.searchsorted(run)]
                fault = self.impossibility(range(first, place.start + event + 1))
                raise ValueError(f"run {run} is impossible at this θ: {fault}")
            yield Moment(place, stretch.codes, stretch.values, before, logs)
        if ends is not None:
            ends[:] = states

    def impossibility(self, events: range) -> str:
        """Say that the last of these first events of a run cannot happen."""
        return f"step {len(events) - 1} has the probability zero"

    def obstacle(self, theta: Parameter) -> str:
        if self.inside(theta) is None:
            return ""
        try:
            for _ in self.moments(*self.plain(theta)):
                pass
        except ValueError as error:
            return f"For example, at θ = {show(theta)}, {str(error).replace(' at this θ', '')}"
        return ""

    def shown(self) -> Array:
        """Say for each event whether `states` gives the state after it."""
        return np.ones(len(self.events.codes), bool)

    def states(self, theta: Parameter) -> list[Array]:
        """Return each run's first state, and those after the events that are shown."""
        (jets, ready), (codes, _, offsets, runs) = self.plain(theta), self.events
        size = self.instrument.size
        entries = size**2 / 4 if self.instrument.pure else size  # of a density matrix
        require_memory(48.0 * len(codes) * entries, f"a list of {len(codes):,} conditional states")
        path, ends = np.empty((len(codes) + 1, size)), np.empty((len(runs), 1, size))
        for moment in self.moments(jets, ready, ends):
            path[moment.place] = moment.before[:, 0]
        firsts = offsets[:-1][np.diff(runs, prepend=-1) > 0]
        starts, after, shown = path[firsts], path[1:], self.shown()
        after[offsets[1:] - 1] = ends[:, 0]
        pieces = zip(starts, np.split(after, firsts[1:]), np.split(shown, firsts[1:]), strict=False)
        return [np.vstack([start, own[kept]]) for start, own, kept in pieces]

    def instead(self, ready: Any, states: Array, codes: Array, values: Array) -> Array:
        """Return the jet of the log-probability of one event for each of these states."""
        return self.instrument.advance(ready, singly(codes, values), states.copy())

    def jumps(self, moment: Moment, ready: Any) -> Array:
        """Return the jumps of the score at these events. Any steady drift does not count."""
        return moment.logs[:, 1:]

    def scores(self, tangent: Tangent, with_system: bool = False) -> Scores:
        """Return what a sampled CFI is made of."""
        (theta, value, _), (_, _, offsets, runs) = tangent, self.events
        jets = self._jets(tangent.at, value, theta, np.arange(np.size(theta)), {})
        ready, p = self.instrument.prepare([jets])[0], len(jets[0]) - 1
        sums, ends = np.zeros((len(self), p, 1 + p)), np.empty((len(runs), *jets[0].shape))

        def add(owners: Array, increments: Array, jumps: Array) -> None:
            terms = np.concatenate([increments[:, :, None], jumps[:, :, None] * jumps[:, None]], 2)
            np.add.at(sums, owners, terms)

        for moment in self.moments(jets, ready, ends):
            legs = np.searchsorted(offsets, np.r_[moment.place], "right") - 1
            add(runs[legs], moment.logs[:, 1:], self.jumps(moment, ready))
        final = self.finish(ends, np.arange(len(runs)))
        add(runs, final[:, 1:], final[:, 1:])
        left, last = np.zeros((len(self), p, p)), np.flatnonzero(np.diff(runs, append=-1))
        for leg in last[~final[last].any(axis=1)] if with_system else ():
            left[runs[leg]] = qfi_of(as_matrices(ends[leg], self.instrument.pure))
        return Scores(sums[:, :, 1:], sums[:, :, 0], left)

    def history(self, thetas: Sequence[Parameter], marks: Array) -> Array:
        offsets, legs = self.events.offsets, np.arange(len(self.events.runs))
        places = np.round(marks * offsets[-1]).astype(int)
        gains = np.full((len(thetas), len(places) + 1), -np.inf)  # from each mark to the next
        for number, jets, ready in self._prepared(thetas):
            states, gains[number] = self.starts(jets[0], legs), 0
            for place, stretch in self._stretches(legs, _PIECE):
                inside = places[(place.start < places) & (places < place.stop)]
                stretch = stretch.cut(inside - place.start)
                logs = self.instrument.advance(ready, stretch, states)[:, 0]
                np.add.at(
                    gains[number], places.searchsorted(place.start + stretch.offsets[1:]), logs
                )
            np.add.at(
                gains[number], places.searchsorted(offsets[1:]), self.finish(states, legs)[:, 0]
            )
        return gains[:, :-1].cumsum(axis=1)

    def _legs(self, rows: Array) -> Array:
        runs = self.events.runs
        return rows if len(runs) == len(self) else np.flatnonzero(np.isin(runs, rows))

    def _prepared(self, thetas: Sequence[Parameter]) -> Iterator[tuple[int, Arrays, Any]]:
        """Yield the number, the description and what is ready, for each θ inside the domain."""
        length = int(np.clip(2000 // self.instrument.size**2, 1, 64))
        for first in range(0, len(thetas), length):
            found = [*map(self.inside, thetas[first : first + length])]
            if jets := {first + j: self._described(x) for j, x in enumerate(found) if x}:
                ready = self.instrument.prepare([*jets.values()])
                yield from zip(jets, jets.values(), ready, strict=True)

    def _totals(self, jets: Arrays, ready: Any, legs: Array, rows: Array) -> Array:
        length = max(_ENTRIES // jets[0].size, 1)
        batches = np.split(legs, range(length, len(legs), length))
        sums = np.concatenate([self._sums(jets, ready, x, self._plan(x)) for x in batches])
        if self.instrument.word > 1 and (doubted := np.isneginf(sums[:, 0])).any():
            # A word may be too unlikely though each of its events is possible.
            sums[doubted] = self._sums(jets, ready, legs[doubted], self._plain(legs[doubted]))
        if len(legs) == len(rows):
            return sums
        return np.add.reduceat(sums, self.events.runs[legs].searchsorted(rows))

    def _plain(self, legs: Array, length: int = _PIECE) -> Iterator[Stretch]:
        return (stretch for _, stretch in self._stretches(legs, length))

    def _sums(
        self, jets: Arrays, ready: Any, legs: Array, stretches: Iterable[Stretch], feed: float = 0
    ) -> Array:
        states = self.starts(jets[0], legs)
        sums = np.zeros(states.shape[:2])
        for stretch in stretches:
            np.add.at(sums, stretch.owners, self.instrument.advance(ready, stretch, states))
            if feed:  # only the last leg goes on
                last, share = stretch.owners[-1:], feed ** (0.5 if self.instrument.pure else 1)
                states[last] += share * self.starts(jets[0], legs[last])
        return sums + self.finish(states, legs)

    _planned: tuple[Array, list[Stretch]] = np.zeros(0), []

    def _plan(self, legs: Array) -> list[Stretch]:
        """Return the stretches of these legs. The last are kept, since a search asks again."""
        planned, encoded = self._planned, self.instrument.encoded
        if not np.array_equal(planned[0], legs):
            stretches = [encoded(stretch) for _, stretch in self._stretches(legs, _PIECE)]
            self._planned = planned = legs, stretches
        return planned[1]

    def _together(self, length: int) -> int:
        """Return how many events to hand over at once: two pieces, or 1 ms of work."""
        return max(2 * length, int(1e-3 / self.instrument.pace) if length == _PIECE else 0)

    def _stretches(self, legs: Array, length: int) -> Iterator[tuple[Any, Stretch]]:
        """Yield the events of these legs, in pieces of at most ``length``, and their places."""
        codes, values, offsets, _ = self.events
        counts = -((offsets[legs] - offsets[legs + 1]) // length)
        owners = np.repeat(np.arange(len(legs)), counts)
        turns = np.arange(len(owners)) - np.repeat(counts.cumsum() - counts, counts)
        starts = offsets[legs][owners] + turns * length
        ends = np.append(0, np.minimum(length, offsets[legs + 1][owners] - starts).cumsum())
        cuts = np.flatnonzero(np.diff(ends[:-1] // self._together(length), prepend=-1, append=-2))
        for a, b in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
            within, gaps = ends[a : b + 1] - ends[a], starts[a:b] - (ends[a:b] - ends[a])
            place = slice(int(starts[a]), int(starts[a] + within[-1]))
            if gaps[0] != gaps[-1]:
                place = np.repeat(gaps, np.diff(within)) + np.arange(within[-1])  # type: ignore[assignment]
            yield place, Stretch(owners[a:b], within, codes[place], values[place])
