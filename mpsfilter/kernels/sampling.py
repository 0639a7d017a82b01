"""Sample trajectories, side by side in lanes or one at a time. Both ways give the same bits."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compile import inlined, kernel
from mpsfilter.kernels.filters import Memory, Rule, readied
from mpsfilter.kernels.lanes import abs2, anywhere, flat, get, get_all, packs, put_all, real, where
from mpsfilter.kernels.random import fill_uniform
from mpsfilter.kernels.sparse import NOTHING, Product, apply, on_first
from mpsfilter.kernels.step import amplitude, emit, norm2, project, scale, take
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag

#: Each step owns this many random draws: the hidden branch, the detector's loss and the outcome.
DRAWS = 3

#: Results are gathered for this many steps, so that each trajectory's are written in one run.
_BLOCK = 32

#: The lanes of a full group. With AVX2, the sum of a row then takes half of the registers.
_WIDE = 16

#: A group of up to this many is quicker one at a time.
_FEW = 3


class Trajectories(NamedTuple):
    """A row for each trajectory. Sampling advances the states and fills in the records."""

    keys: Array  # (T,)
    states: Array  # (T, d r): the true state, of any norm
    memories: Array  # (T, …): the state of the rule
    outcomes: Array  # (T, n)
    vectors: Array  # (T, steps k), or empty if they need not be kept


class _Path(NamedTuple):
    """The operators between the state and the measurement, in order. The last two may be empty."""

    kraus: Any
    absorber: Any
    detector: Any


class _Scratch(NamedTuple):
    state: Array
    joint: Array  # the state with its next unit, and scratch for `emit`
    options: Array  # what that may become, for each way that nobody observes
    weights: Array
    outcomes: Array
    vectors: Array
    number: Array
    keys: Array
    memory: Memory


class Apparatus:
    """The true dynamics, and what lies between the system and the outcome.

    Args:
        dynamics: What `emit` takes. The Kraus operators have an unobserved first index.
        detector: The detector's loss channel, ``(B, k, k)``.
        rule: What picks the bases.
    """

    def __init__(self, dynamics: tuple[Product, Product], detector: Array, rule: Rule) -> None:
        (rows, columns), k = dynamics[0].matrix.shape, detector.shape[1]
        self._shape = k, columns * len(dynamics[0].shifts)
        self._ways = rows // (k * columns), len(detector)
        loss = on_first(detector, self._shape[1]) if len(detector) > 1 else NOTHING
        self._parts = _Path(*dynamics, loss), rule
        self._ready: dict[int, list[Any]] = {}

    def sample(
        self, allocate: Callable[..., Memory], trajectories: Trajectories, rows: Array, steps: range
    ) -> None:
        """Take these steps of some rows. ``allocate(zeros)`` gives the rule's memory."""
        spare = len(rows) % _WIDE
        cut = len(rows) - (spare if spare <= _FEW else 0)
        for width, part in (_WIDE, rows[:cut]), (1, rows[cut:]):
            if len(part):
                if width not in self._ready:
                    self._ready[width] = [readied(each, width) for each in self._parts]
                (path, rule), span = self._ready[width], (steps.start, len(steps))
                scratch = self._scratch(allocate, width)
                _sample(path, self._ways, rule, trajectories, part, span, stop_flag(), scratch)
                raise_if_stopped()

    def _scratch(self, allocate: Callable[..., Memory], width: int) -> _Scratch:
        (k, size), ways, zeros = self._shape, max(self._ways), partial(packs, width=width)
        return _Scratch(
            state=zeros(size),
            joint=zeros(self._ways[0], k, size),
            options=zeros(ways, k * size),
            weights=zeros(max(ways, k)),
            outcomes=zeros(_BLOCK),
            vectors=zeros(_BLOCK, k),
            number=zeros(1),
            keys=np.zeros(width, np.uint64),
            memory=allocate(zeros),
        )


@kernel
def _sample(
    path: _Path,
    ways: tuple[int, int],
    rule: Rule,
    trajectories: Trajectories,
    rows: Array,
    steps: tuple[int, int],
    stop: Array,
    scratch: _Scratch,
) -> None:
    (start, count), state, memory = steps, scratch.state, scratch.memory
    joint, width = scratch.joint[0], len(scratch.keys)
    for first in range(0, len(rows), width):
        group = rows[first : first + width]
        _load(trajectories, group, scratch)
        for step in range(count):
            if stop[0]:
                return
            draw, slot = DRAWS * (start + step), step % _BLOCK
            _reach_detector(path, ways, scratch, draw)
            rule.choose(memory, step == 0)

            total, vector = _weigh(memory.basis, joint, scratch.weights), scratch.vectors[slot]
            outcome = _draw(scratch, len(vector), total, draw + 2)
            scratch.outcomes[slot] = outcome
            take(memory.basis, outcome, vector)
            project(vector, joint, state)
            if anywhere(total < 1e-100):  # only ratios count, so the norm may drift until here
                scale(state, where(total < 1e-100, 2.0**160, 1.0))

            rule.observe(memory, vector)
            if slot == _BLOCK - 1 or step == count - 1:
                _record(scratch, group, trajectories, start, step - slot, slot + 1)
        _unload(scratch, group, trajectories)


@inlined
def _reach_detector(path: _Path, ways: tuple[int, int], scratch: _Scratch, draw: int) -> None:
    """Set ``scratch.joint[0]`` to the state with its next unit, just before that is measured.

    What nobody observes is drawn like an outcome and forgotten, so the state stays pure.
    """
    joint = flat(scratch.joint)
    options = flat(scratch.options)
    between, out = (joint, options) if ways[0] > 1 else (options, joint)
    emit(path.kraus, path.absorber, scratch.state, between, out)
    for kind in range(2):
        if ways[kind] > 1:
            if kind:
                apply(path.detector, joint, options)
            total = 0.0
            for way in range(ways[kind]):
                total += norm2(scratch.options[way])
                scratch.weights[way] = total
            way = _draw(scratch, ways[kind], total, draw + kind)
            take(scratch.options[: ways[kind]], way, joint[: scratch.options.shape[1]])


@inlined
def _weigh(basis: Array, joint: Array, weights: Array) -> Any:
    """Set ``weights`` to the running sums of Born's rule, all but the last, and return that."""
    total = 0.0
    for e in range(len(basis) - 1):
        for p in range(joint.shape[1]):
            total += abs2(amplitude(basis[e], joint, p))
        weights[e] = total
    return norm2(flat(joint))


@inlined
def _draw(scratch: _Scratch, ways: int, total: Any, draw: int) -> Any:
    """Return the number of a way, drawn by the running sums in ``scratch.weights``."""
    fill_uniform(scratch.keys, draw, scratch.number[0].re)
    threshold, chosen = real(scratch.number[0]) * total, 0.0
    for way in range(ways - 1):
        chosen += where(real(scratch.weights[way]) < threshold, 1.0, 0.0)
    return chosen


@inlined
def _record(
    scratch: _Scratch, group: Array, trajectories: Trajectories, start: int, step: int, count: int
) -> None:
    k = scratch.vectors.shape[1]
    gathered = flat(scratch.vectors)
    for lane in range(len(group)):
        outcomes = trajectories.outcomes[group[lane], start + step :]
        for slot in range(count):
            outcomes[slot] = scratch.outcomes[slot].re[lane]
        if len(trajectories.vectors):
            vectors = trajectories.vectors[group[lane], step * k :]
            for i in range(count * k):
                vectors[i] = get(gathered[i], lane)


@inlined
def _load(trajectories: Trajectories, group: Array, scratch: _Scratch) -> None:
    for lane in range(len(scratch.keys)):
        row = group[min(lane, len(group) - 1)]  # spare lanes repeat the last trajectory
        scratch.keys[lane] = trajectories.keys[row]
        put_all(scratch.state, lane, trajectories.states[row])
        put_all(scratch.memory.state, lane, trajectories.memories[row])


@inlined
def _unload(scratch: _Scratch, group: Array, trajectories: Trajectories) -> None:
    for lane in range(len(group)):
        get_all(scratch.state, lane, trajectories.states[group[lane]])
        get_all(scratch.memory.state, lane, trajectories.memories[group[lane]])
