"""Sample trajectories, side by side in lanes or one at a time. Both ways give the same bits."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.batched.filters import ConstantRule, Memory, Rule, readied
from mpsfilter.kernels.batched.sparse import NOTHING, Product, apply, on_first
from mpsfilter.kernels.batched.step import amplitude, emit, norm2, project, scale, take
from mpsfilter.kernels.compiler.compile import given, inlined, kernel
from mpsfilter.kernels.random import fill_uniform
from mpsfilter.kernels.simd.lanes import abs2, anywhere, real, where
from mpsfilter.kernels.simd.storage import LANES, flat, get, get_all, packs, put_all
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag

#: Each step owns this many random draws: the hidden branch, the detector's loss and the outcome.
DRAWS = 3

#: A group of up to this many is quicker one at a time.
FEW = 3

#: With fewer products than this in a trajectory, that gains too little to compile a kernel for.
WORTHWHILE = 20_000

#: The order of steps that are all alike.
ONLY = np.zeros(1, np.int32)


class Trajectories(NamedTuple):
    """A row for each trajectory. Sampling advances the states and fills in the records."""

    keys: Array  # (T,)
    states: Array  # (T, d r): the true state, of any norm
    memories: Array  # (T, …): the state of the rule
    outcomes: Array  # (T, n)
    vectors: Array  # (T, steps k), or empty if they need not be kept. A constant rule writes none


class _Path(NamedTuple):
    """The operators between the state and the measurement, in order. Most may be empty."""

    half: Any  # a unitary that comes before the first step and after the last
    whole: Any  # its square, which comes between steps
    kraus: Any  # for each segment
    absorber: Any
    detector: Any


class _Scratch(NamedTuple):
    state: Array
    turned: Array  # the state after those unitaries, or the same array if there are none
    joint: Array  # the state with its next unit, and scratch for `emit`
    options: Array  # what that may become, for each way that nobody observes
    weights: Array
    vector: Array
    drawn: Array
    keys: Array
    memory: Memory


class Apparatus:
    """The true dynamics, and what lies between the system and the outcome.

    Args:
        dynamics: What `emit` takes. The Kraus operators have an unobserved first index.
        detector: The detector's loss channel, ``(B, k, k)``.
        rule: What picks the bases.
        turns: U and U², if the true Kraus operators have a further U on each side.
        orders: For each step, the segment of the Kraus operators and the entry of the rule. Each
            list repeats.
    """

    def __init__(
        self,
        dynamics: tuple[Product, Product],
        detector: Array,
        rule: Rule,
        turns: tuple[Array, ...] = (),
        orders: tuple[Array, Array] = (ONLY, ONLY),
    ) -> None:
        (rows, columns), k = dynamics[0].matrix.shape[-2:], detector.shape[1]
        kraus = dynamics[0]._replace(matrix=dynamics[0].matrix.reshape(-1, rows, columns))
        self._orders = orders
        self._shape = k, columns * len(dynamics[0].shifts)
        self._products = rows * self._shape[1]
        self._ways = rows // (k * columns), len(detector)
        loss = on_first(detector, self._shape[1]) if len(detector) > 1 else NOTHING
        half, whole = [on_first(U, self._shape[1] // len(U)) for U in turns] or [NOTHING] * 2
        path, self._turns = _Path(half, whole, kraus, dynamics[1], loss), bool(turns)
        self._parts: tuple[_Path, Rule | None] = path, rule
        if isinstance(rule, ConstantRule) and len(rule.vectors) == 1:
            self._parts = _ending_in(path, rule.vectors[0]), None
        self._ready: dict[int, list[Any]] = {}

    def sample(
        self, allocate: Callable[..., Memory], trajectories: Trajectories, rows: Array, steps: range
    ) -> None:
        """Take these steps of some rows. ``allocate(zeros)`` gives the rule's memory."""
        assert trajectories.states.shape[1] == self._shape[1]  # kernels check no bounds
        spare, products = len(rows) % LANES, len(steps) * self._products
        alone = spare <= FEW and len(rows) < 4 * LANES and products >= WORTHWHILE
        cut = len(rows) - spare * alone
        for width, part in (LANES, rows[:cut]), (1, rows[cut:]):
            if len(part):
                if width not in self._ready:
                    self._ready[width] = [readied(each, width) for each in self._parts]
                (path, rule), span = self._ready[width], (steps.start, len(steps))
                scratch = self._scratch(allocate, width)
                plan = self._ways, *map(given, self._orders)
                _sample(path, plan, rule, trajectories, part, span, stop_flag(), scratch)
                raise_if_stopped()

    def _scratch(self, allocate: Callable[..., Memory], width: int) -> _Scratch:
        (k, size), ways, zeros = self._shape, max(self._ways), partial(packs, width=width)
        return _Scratch(
            state=(state := zeros(size)),
            turned=zeros(size) if self._turns else state,
            joint=zeros(self._ways[0], k, size),
            options=zeros(ways, k, size),
            weights=zeros(max(ways, k)),
            vector=zeros(k),
            drawn=zeros(1),
            keys=np.zeros(width, np.uint64),
            memory=allocate(zeros),
        )


def _ending_in(path: _Path, vectors: Array) -> _Path:
    """Let the last operator turn the unit, so that to measure its level is to measure these."""
    last, k = max(j for j, each in enumerate(path) if each is not NOTHING), len(vectors)
    (matrix, *places), parts = path[last], list(path)
    columns = matrix.shape[-1]
    rest = columns if path[last] is path.kraus else columns // k  # rows go by (…, unit, rest)
    turned = vectors.conj() @ matrix.reshape(-1, k, rest * columns)
    parts[last] = Product(turned.reshape(matrix.shape), *places)
    return _Path(*parts)


@kernel
def _sample(
    path: _Path,
    plan: tuple[tuple[int, int], Array, Array],
    rule: Rule | None,
    trajectories: Trajectories,
    rows: Array,
    steps: tuple[int, int],
    stop: Array,
    scratch: _Scratch,
) -> None:
    (start, count), state, width = steps, scratch.state, len(scratch.keys)
    ways, segments, entries = plan
    for first in range(0, len(rows), width):
        group = rows[first : first + width]
        _load(trajectories, group, scratch)
        for step in range(count + 1):
            apply(path.whole if 0 < step < count else path.half, state, scratch.turned)
            if stop[0] or step == count:
                break
            draw = DRAWS * (start + step)
            _reach_detector(path, _of_step(segments, start + step), ways, scratch, draw)
            if rule is None:
                total = _collapse(scratch.joint[0], state, scratch, draw + 2)
            else:
                own = rule.at(_of_step(entries, start + step))
                own.choose(scratch.memory)
                total = _measure(scratch, draw + 2)
                own.observe(scratch.memory, scratch.vector)
                _record_vector(scratch.vector, group, trajectories.vectors, step)
            if anywhere(total < 1e-100):  # only ratios count, so the norm may drift until here
                scale(state, where(total < 1e-100, 2.0**160, 1.0))
            _record_outcome(scratch.drawn[0].re, group, trajectories.outcomes, start + step)
        _unload(scratch, group, trajectories)


@inlined
def _of_step(order: Array, step: int) -> Any:
    return np.uint64(order[np.uint64(step) % np.uint64(len(order))] if len(order) > 1 else order[0])


@inlined
def _reach_detector(
    path: _Path, segment: int, ways: tuple[int, int], scratch: _Scratch, draw: int
) -> None:
    """Set ``scratch.joint[0]`` to the state with its next unit, just before that is measured.

    What nobody observes is drawn like an outcome and forgotten, so the state stays pure.
    """
    joint, options = scratch.joint, scratch.options
    between, out = (joint, options[: ways[0]]) if ways[0] > 1 else (options, joint)
    emit(path.kraus[segment], path.absorber, scratch.turned, between, out)
    for kind in range(2):  # first the hidden branch, and then the detector's loss
        if ways[kind] > 1:
            if kind:
                apply(path.detector, flat(joint), flat(options))
            _collapse(options[: ways[kind]], flat(joint[0]), scratch, draw + kind)


@inlined
def _collapse(options: Array, out: Array, scratch: _Scratch, draw: int) -> Any:
    """Set ``out`` to one of the options, drawn by their squared norms. Return the sum of those."""
    total = 0.0
    for way in range(len(options)):
        total += norm2(flat(options[way]))
        scratch.weights[way] = total
    take(options, _draw(scratch, len(options), total, draw), out)
    return total


@inlined
def _measure(scratch: _Scratch, draw: int) -> Any:
    """Find the unit in a vector of the rule's basis, by Born's rule. Return the weight before."""
    basis, joint, total = scratch.memory.basis, scratch.joint[0], 0.0
    for e in range(len(basis) - 1):  # the last outcome takes what is left
        for p in range(joint.shape[1]):
            total += abs2(amplitude(basis[e], joint, p))
        scratch.weights[e] = total
    total = norm2(flat(joint))
    take(basis, _draw(scratch, len(basis), total, draw), scratch.vector)
    project(scratch.vector, joint, scratch.state)
    return total


@inlined
def _draw(scratch: _Scratch, ways: int, total: Any, draw: int) -> Any:
    """Return the number of a way, drawn by the running sums in ``scratch.weights``, and keep it."""
    fill_uniform(scratch.keys, draw, scratch.drawn[0].re)
    threshold, chosen = real(scratch.drawn[0]) * total, 0.0
    for way in range(ways - 1):
        chosen += where(real(scratch.weights[way]) < threshold, 1.0, 0.0)
    scratch.drawn[0] = chosen
    return chosen


@inlined
def _record_outcome(outcome: Array, group: Array, outcomes: Array, step: int) -> None:
    """Unsigned indices spare a test for negative ones."""
    for lane in range(len(group)):
        outcomes[np.uint64(group[lane]), np.uint64(step)] = outcome[lane]


@inlined
def _record_vector(vector: Array, group: Array, vectors: Array, step: int) -> None:
    for i in range(len(vector) if len(vectors) else 0):
        entry, place = vector[i], np.uint64(step * len(vector) + i)
        for lane in range(len(group)):
            vectors[np.uint64(group[lane]), place] = get(entry, lane)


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
        get_all(scratch.turned, lane, trajectories.states[group[lane]])
        get_all(scratch.memory.state, lane, trajectories.memories[group[lane]])
