"""The timetable of models that follow one another."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.domain import MistakeError
from mpsfilter.dynamics.parts import Parts
from mpsfilter.dynamics.schedule import CONSTANT, Cells, Schedule, Timeline, padded
from mpsfilter.dynamics.tables import after_loss, cells_of, steps_of
from mpsfilter.numerics.collocation import NODES
from mpsfilter.runtime.limits import require_memory


class Member(NamedTuple):
    """A model in a sequence, and what takes the sequence's θ to its own."""

    parts: Parts
    own: Callable[[Parameter], Parameter]
    watched: bool = True  # if not, a discrete model that emits is a gate like any other

    def by_whole(self, theta: Parameter, jet: Array) -> Array:
        """Turn slopes by its own parameters, which are some of θ's, into those by θ."""
        if len(jet) == 1:
            return jet
        axes = [1.0] if isinstance(theta, float) else np.eye(len(theta))
        picks = [np.ravel(np.subtract(self.own(axis), self.own(0 * axis))) for axis in axes]
        return np.concatenate([jet[:1], np.tensordot(picks, jet[1:], 1)])

    def time_of(self, steps: Array) -> Array:
        """Return how long its first steps take. Those of a discrete model take no time."""
        timetable = self.parts.timetable
        return steps * (self.parts.dt or 0.0) if timetable is None else timetable.time_of(steps)

    @property
    def is_continuous(self) -> bool:
        sequence = self.parts.sequence
        return self.parts.lindbladian is not None if sequence is None else sequence.is_continuous


@dataclass(frozen=True)
class InTurn:
    """A `Timetable`. In turn j, the member number ``order[j]`` takes ``counts[j]`` steps."""

    members: tuple[Member, ...]
    order: tuple[int, ...]
    counts: tuple[int, ...]
    repeats: bool

    def __str__(self) -> str:
        return f"a sequence of {sum(self.counts):,} steps" + ", which repeats" * self.repeats

    @cached_property
    def _turns(self) -> list[tuple[int, int]]:
        return [*zip(self.order, self.counts, strict=True)]

    @cached_property
    def _longest(self) -> list[int]:
        """The most steps that each member takes in a turn."""
        most = dict(sorted(self._turns))
        return [most[number] for number in range(len(self.members))]

    @cached_property
    def _times(self) -> Array:
        """The time at which each turn begins, and that of the end."""
        each = {x: self.members[x[0]].time_of(np.array(x[1])) for x in set(self._turns)}
        return np.cumsum([0.0, *(float(each[x]) for x in self._turns)], dtype=np.longdouble).astype(
            float
        )

    @property
    def is_continuous(self) -> bool:
        return any(member.is_continuous for member in self.members)

    @property
    def is_ideal(self) -> bool:
        return all(_losses_only(member.parts).is_ideal for member in self.members)

    @property
    def dt(self) -> float | None:
        steps = {member.parts.dt for member in self.members if member.is_continuous}
        return steps.pop() if len(steps) == 1 else None

    @property
    def period(self) -> float | None:
        return float(self._times[-1]) if self.repeats and self.is_continuous else None

    @property
    def cycle(self) -> int | None:
        return sum(self.counts) if self.repeats else None

    @property
    def length(self) -> int | None:
        return None if self.repeats else sum(self.counts)

    @cached_property
    def dims(self) -> tuple[int, int]:
        sizes, levels = zip(*(member.parts.dims for member in self.members), strict=True)
        if len(set(sizes)) > 1:
            place = next(j for j, own in enumerate(self.order) if sizes[own] != sizes[0])
            raise MistakeError(
                f"models must share one system, but models[0] has the dimension {sizes[0]}, and "
                f"models[{place}] has {sizes[self.order[place]]}"
            )
        return sizes[0], max(levels)

    def dims_at(self, theta: Parameter) -> tuple[int, int]:
        for parts, own, _ in self.members if "dims" not in vars(self) else ():
            parts.dims_at(own(theta))
        return self.dims

    def idealised(self) -> "InTurn":
        ideal = tuple(Member(parts.idealised(), own) for parts, own, _ in self.members)
        return replace(self, members=ideal)

    @cached_property
    def unwatched(self) -> "InTurn":
        members = tuple(Member(parts.unwatched(), own, False) for parts, own, _ in self.members)
        return replace(self, members=members)

    def _require(self, n: int) -> None:
        if self.length is not None and n > self.length:
            raise MistakeError(
                f"the run has {n:,} steps, but the sequence ends after {self.length:,}. Give it "
                "more, or repeat=True"
            )

    def time_of(self, steps: Array) -> Array:
        self._require(int(steps.max(initial=0)))
        firsts = np.cumsum([0, *self.counts])
        cycles, rest = np.divmod(steps.ravel(), firsts[-1])
        turns = firsts.searchsorted(rest, "right") - 1
        times, numbers = cycles * self._times[-1] + self._times[turns], np.take(self.order, turns)
        for number in np.unique(numbers):
            own = numbers == number
            times[own] += self.members[number].time_of(rest[own] - firsts[turns[own]])
        return times.reshape(steps.shape)

    def schedule(self, n: int) -> Schedule:
        self._require(n)
        return self._schedule

    @cached_property
    def _schedule(self) -> Schedule:
        timetables = (member.parts.timetable for member in self.members)
        own = [
            x.schedule(n) if x else CONSTANT for x, n in zip(timetables, self._longest, strict=True)
        ]
        firsts = np.cumsum([0, *(x.segments.max() + 1 for x in own)])
        each = {turn: own[turn[0]].first(turn[1]) for turn in set(self._turns)}
        segments = [each[turn].segments + firsts[turn[0]] for turn in self._turns]
        counts = [each[turn].counts for turn in self._turns]
        return Schedule(np.concatenate(segments), np.concatenate(counts), self.repeats)

    def steps(self, theta: Parameter, n: int, slopes: bool) -> Array:
        k = self.dims_at(theta)[1]
        jets = [
            _steps(x, theta, n, slopes) for x, n in zip(self.members, self._longest, strict=True)
        ]
        m = max(jet.shape[2] for jet in jets)
        return np.concatenate([padded(padded(jet, 2, m), 3, k) for jet in jets], axis=1)

    def cells(self, theta: Parameter, time: float, slopes: bool) -> Cells:
        if not self.repeats and time > self._times[-1] * (1 + 1e-12):
            raise MistakeError(
                f"the run lasts {time:.12g}, but the sequence ends at {self._times[-1]:.12g}. "
                "Give it more steps, or repeat=True"
            )
        (d, k), each = self.dims_at(theta), dict[tuple[int, int], Cells]()
        for number, n in dict.fromkeys(self._turns):
            each[number, n] = _cells(self.members[number], theta, n, k, slopes)
        tables, jumps = [x.gates for x in each.values()], max(x.L.shape[3] for x in each.values())
        firsts = dict(zip(each, np.cumsum([0, *(x.shape[1] for x in tables)]), strict=False))
        count = sum(len(each[turn].timeline.gates) for turn in self._turns)
        require_memory(200.0 * count * NODES * (1 + jumps) * d * d, f"{count:,} models in turn")
        lines, operators, done = [], [], 0
        for turn, start, end in zip(self._turns, self._times, self._times[1:], strict=False):
            (edges, gates, steps, _), H, L, _ = each[turn]
            ends = np.where(edges[1:] == edges[-1], end, (start + edges[1:]).clip(max=end))
            lines.append((ends, gates + (gates >= 0) * firsts[turn], steps + (steps >= 0) * done))
            operators.append((H, padded(L, 3, jumps)))
            done += turn[1]
        ends, gates, steps = map(np.concatenate, zip(*lines, strict=True))
        H, L = (np.concatenate(column, axis=1) for column in zip(*operators, strict=True))
        hidden = max(table.shape[2] for table in tables)
        table = np.concatenate([padded(table, 2, hidden) for table in tables], axis=1)
        return Cells(Timeline(np.append(0, ends), gates, steps, self.repeats), H, L, table)


def _losses_only(parts: Parts) -> Parts:
    """Return a member without the settings that belong to the whole sequence."""
    detection = parts.detection.changed(dark_counts=0, dead_time=0, gain=1, offset=0)
    return replace(parts, detection=detection)


def _steps(member: Member, theta: Parameter, n: int, slopes: bool) -> Array:
    """Return the jet of a member's segments, with all its losses as hidden branches."""
    parts, own = member.parts, member.own(theta)
    K = steps_of(parts, own, n, slopes)[1]
    return member.by_whole(theta, after_loss(parts, own, K, "efficiency"))


def _cells(member: Member, theta: Parameter, n: int, k: int, slopes: bool) -> Cells:
    """Return the cells of a member's first n steps, with k − 1 observed jumps."""
    parts, own, timetable = member.parts, member.own(theta), member.parts.timetable
    if not member.is_continuous:
        K = _steps(member, theta, n, slopes)
        order = timetable.schedule(n) if timetable else CONSTANT
        if not member.watched:
            K = K.reshape(*K.shape[:2], -1, 1, *K.shape[-2:])
        if K[:, :, :, 1:].any():
            raise MistakeError(
                "the sequence has a discrete model that emits, so it has no continuous time. Use "
                "its steps, with Fixed or Lookahead, or make that model with Model.from_lindblad"
            )
        d, line = K.shape[-1], Timeline(np.zeros(n + 1), np.resize(order.order(n), n), np.arange(n))
        none = np.zeros((len(K), n, NODES, k, d, d), complex)
        return Cells(line, none[:, :, :, 0], none[:, :, :, 1:], K[:, :, :, 0])
    time = float(member.time_of(np.array(n)))
    cycle = parts.sequence.cycle if parts.sequence else None
    line, H, L, gates = cells_of(parts, own, time, slopes).until(time, n, cycle or 0)
    count = parts.dims[1] - 1
    seen, unseen = L[:, :, :, :count], L[:, :, :, count:]
    if not (parts.detection.efficiency.is_neutral and parts.detection.collection.is_neutral):
        # As a unit in level j, the jump goes through the same losses as a step.
        K = padded(seen, 3, count + 1)[:, :, :, None, np.r_[count, :count]]
        K = after_loss(parts, own, after_loss(parts, own, K, "collection"), "efficiency")
        seen, unseen = K[:, :, :, 0, 1:], np.concatenate([K[:, :, :, 1:, 0], unseen], axis=3)
    L = np.concatenate([padded(seen, 3, k - 1), unseen], axis=3)
    return Cells(line, *(member.by_whole(theta, x) for x in (H, L, gates)))
