"""The order in which a model's operators come: segments for its steps, and cells in time.

Both are made as *jets*: arrays whose first axis holds the value, and then any slopes.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.domain import MistakeError
from mpsfilter.numerics.collocation import (
    NODES,
    Pieces,
    integrated,
    marked,
    multiplied,
    norms_of,
    whole_flows,
)
from mpsfilter.runtime.limits import require_memory


class Schedule(NamedTuple):
    """Blocks of equal steps, in turn. It is the same at every θ."""

    segments: Array  # (blocks,): the place of each one's operators in the table
    counts: Array  # (blocks,): its number of steps
    repeats: bool  # whether the first block follows the last

    @property
    def length(self) -> int:
        return int(self.counts.sum())

    def order(self, n: int) -> Array:
        """Return the segment of each of n steps, or of fewer if these then repeat."""
        counts = np.diff(self.counts.cumsum().clip(max=n), prepend=0)
        return self.segments.repeat(counts).astype(np.int32)

    def each(self, n: int) -> list[int]:
        """Return the same for all n."""
        return [*map(int, np.resize(self.order(n), n))]

    def first(self, n: int) -> "Schedule":
        """Return that of the first n steps, written out."""
        if len(self.counts) == 1:
            return Schedule(self.segments, np.array([n]), False)
        turns = -(-n // self.length)
        require_memory(50.0 * turns * len(self.counts), f"a sequence of {n:,} steps")
        counts = np.diff(np.tile(self.counts, turns).cumsum().clip(max=n), prepend=0)
        return Schedule(np.tile(self.segments, turns)[counts > 0], counts[counts > 0], False)


#: The schedule of a model that never changes.
CONSTANT = Schedule(np.zeros(1, int), np.ones(1, int), True)


class Timeline(NamedTuple):
    """Cells of time, in each of which the operators are smooth. A cell of no width is a *gate*.

    An edge that θ moves is a gate too: its value does nothing, but its slope does.
    """

    edges: Array  # (cells + 1,), from 0
    gates: Array  # (cells,): the place of each one's Kraus operators in their table, or −1
    steps: Array  # (cells,): the step of a sequence that a gate is, or −1
    repeats: bool = False  # whether the last edge is the period

    def tiled(self, time: float, cycle: int = 0) -> tuple["Timeline", Array]:
        """Write out periods of ``cycle`` steps up to a time, and say which cell each new one is."""
        period, count = self.edges[-1], len(self.gates)
        turns = max(math.ceil(time / period * (1 - 1e-13)), 1) if self.repeats else 1
        require_memory(4000.0 * turns * count, f"a run of {turns:,} periods, written out,")
        turn, cells = np.divmod(np.arange(turns * count), count)
        edges = np.append((self.edges[cells] / period + turn) * period, turns * period)
        edges[:count] = self.edges[:-1]
        steps = np.where(self.steps[cells] < 0, -1, self.steps[cells] + turn * cycle)
        return Timeline(edges, self.gates[cells], steps), cells

    def cut(self, times: Array) -> tuple["Timeline", Pieces]:
        """Return it with further edges, and its cells as pieces of these."""
        end = self.edges[-1]
        marks = np.r_[0, times[(times > 1e-9 * end) & (times < end * (1 - 1e-9))], end]
        cells, starts, widths, spans = marked(self.edges, marks)
        line = Timeline(np.append(starts, end), self.gates[cells], self.steps[cells], self.repeats)
        return line, Pieces(cells, starts, widths, 0 * cells, spans)

    def with_gates(self, pieces: Pieces, maps: Array, gates: Array) -> Array:
        """Put the jets of the gates' maps in their places among those of some pieces."""
        numbers = self.gates[pieces.cells]
        maps[:, numbers >= 0] = gates[:, numbers[numbers >= 0]]
        return maps

    def propagators(self, generator: Array, gates: Array, marks: Array) -> Array:
        """Solve ``ẋ = A x`` from each mark to the next. A gate at a mark comes after it.

        Args:
            generator: The jet of A, ``(jets, cells, NODES, D, D)``.
            gates: The jets of their maps, ``(jets, gates, D, D)``.
            marks: Increasing times, from 0 up to the last edge at most.
        """
        norms = norms_of(generator[0])
        pieces, maps = integrated(self.edges, marks, generator, norms, whole_flows, NODES // 2)
        return multiplied(pieces, self.with_gates(pieces, maps, gates))


class Cells(NamedTuple):
    """A Lindblad equation that changes in time, as jets at the points of `collocation`."""

    timeline: Timeline
    H: Array  # (jets, cells, NODES, d, d)
    L: Array  # (jets, cells, NODES, jumps, d, d): observed, and then unobserved
    gates: Array  # (jets, gates, hidden, d, d)

    def until(self, time: float, steps: int, cycle: int = 0) -> "Cells":
        """Return the part up to a time, which so many steps take. It does not repeat."""
        turns = -(-steps // cycle) if cycle else 0  # gates may begin a period that has no time yet
        line, cells = self.timeline.tiled(max(time, turns * self.timeline.edges[-1]), cycle)
        early = np.where(line.steps < 0, line.edges[:-1] < time * (1 - 1e-13), line.steps < steps)
        count = int(early.sum())
        edges = line.edges[: count + 1].clip(max=time)
        H, L = self.H[:, cells[:count]], self.L[:, cells[:count]]
        if edges[-1] < line.edges[count]:
            last = Pieces(np.array([count - 1]), edges[-2:-1], np.diff(edges[-2:]), *edges[:2])
            for x in (H, L):
                x[:, -1] = last.sampled(line.edges, x)[:, :, 0]
        return Cells(Timeline(edges, line.gates[:count], line.steps[:count]), H, L, self.gates)


class Timetable(Protocol):
    """What gives the operators of a model that changes in time. θ is as its functions take it."""

    @property
    def period(self) -> float | None:
        """The time after which it repeats, if it does."""

    @property
    def cycle(self) -> int | None:
        """The number of steps after which it repeats, if there is one."""

    @property
    def length(self) -> int | None:
        """The number of steps after which it ends, if it does."""

    def time_of(self, steps: Array) -> Array:
        """Return how long the first so many steps take."""

    def schedule(self, n: int) -> Schedule:
        """Return a schedule that covers n steps."""

    def steps(self, theta: Parameter, n: int, slopes: bool) -> Array:
        """Return the jet of its segments, ``(jets, segments, m, k, d, d)``."""

    def cells(self, theta: Parameter, time: float, slopes: bool) -> Cells:
        """Return cells that cover this time, or one period."""


def changing_error(remedy: str = "") -> MistakeError:
    """Return the error for something that needs the same operators at every step."""
    return MistakeError(
        "the model changes in time, but this needs one that is the same at every step. "
        + (
            remedy
            or "Use what takes a finite n, such as qfi, cfi and study; for an absorber, use "
            "Lookahead or Adaptive(theta0, absorber=False); and for the operators themselves, "
            "give step= or time="
        )
    )


def padded(array: Array, axis: int, length: int) -> Array:
    """Lengthen an axis with zeros."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, length - array.shape[axis]
    return np.pad(array, widths) if widths[axis][1] else array
