"""Waits in a model that changes in time, taken through a binary tree of propagators.

The *leaves* are the short pieces of a run or of a period, and a node is the product of its two
children. A *position* counts leaves, and each period has 2^depth of them. Above the root come its
squares, so a wait over many periods costs only the logarithm of their number.

Each piece also has series in its own x, from −1 to 1: one that goes back from x to its start, one
that goes from there to x, and one that then clicks, for each detector.
"""

import math
from typing import NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.random import uniform_at
from mpsfilter.kernels.tabulated.products import apply, weigh
from mpsfilter.kernels.tabulated.waiting import Runs, crossing, expand, let_pass, recorded, summed


class Tree(NamedTuple):
    """Where things are in a table: the nodes for each mask, and then each piece's series."""

    nodes: Array  # (2^(depth + 1),): a heap of their numbers. That of a leaf is its piece's
    depth: int
    starts: Array  # (pieces,)
    widths: Array  # (pieces,): that of each of its leaves
    firsts: Array  # (pieces + 1,): the first of those
    scales: Array  # (masks, nodes): the logarithm of the weight that each node was divided by
    ways: int  # 1 more than there are detectors
    terms: int


@inlined
def _node(tree: Tree, position: int, level: int) -> int:
    """Return the node that goes on from a position, over 2^level leaves."""
    if level >= tree.depth:
        return tree.nodes[1] + level - tree.depth
    return tree.nodes[((1 << tree.depth) + (position & ((1 << tree.depth) - 1))) >> level]


@inlined
def _fits(tree: Tree, position: int, level: int, last: int) -> bool:
    """Say whether there is such a node, and it ends by the last position."""
    return position + (1 << level) <= last and not position & ((1 << min(level, tree.depth)) - 1)


@inlined
def _series(tree: Tree, piece: int, mask: int, kind: int) -> int:
    """Return where a series begins. Kind 0 goes back, 1 forward, and 1 + c forward to click c.

    A further mask has the bare clicks from kind 2 on, and the identity before.
    """
    masks = len(tree.scales)
    return tree.scales.size + tree.terms * ((piece * (masks + 1) + mask) * (tree.ways + 1) + kind)


@inlined
def _placed(tree: Tree, time: float) -> tuple[int, int, float]:
    """Return the piece, the leaf and the x of a time. Any gate at that time has acted."""
    piece, above = 0, len(tree.starts)
    while above - piece > 1:
        middle = (piece + above) >> 1
        piece, above = (middle, above) if tree.starts[middle] <= time else (piece, middle)
    while tree.widths[piece] == 0:  # gates at the very end
        piece -= 1
    along = (time - tree.starts[piece]) / tree.widths[piece]
    whole = min(int(along), tree.firsts[piece + 1] - tree.firsts[piece] - 1)
    return piece, tree.firsts[piece] + whole, min(2 * (along - whole) - 1, 1.0)


@kernel
def place_waits(
    tree: Tree, values: Array, codes: Array, lookups: Array, bases: Array, x: Array, logs: Array
) -> None:
    """Write each wait as two events of a `Program`: back to the start of its leaf, and onward.

    Its ``values`` are its length, the times within the period at which it starts and ends, and
    the number of periods that begin in between. It starts at −1 if it is a run's first.
    """
    masks, time, end = len(tree.scales), -1.0, _placed(tree, 0.0)
    for e in range(len(codes)):
        mask, click, start = codes[e] // tree.ways, codes[e] % tree.ways, values[e, 1]
        first, position, x[2 * e] = end if start == time else _placed(tree, max(start, 0.0))
        time, end = values[e, 2], _placed(tree, values[e, 2])
        piece, last, x[2 * e + 1] = end
        position, last = position * (start >= 0), last + (int(values[e, 3]) << tree.depth)
        still = start >= 0 and (values[e, 0] == 0 or last < position)
        if still:
            piece, last, x[2 * e + 1] = first, position, x[2 * e]
        bases[2 * e] = _series(tree, first, masks if still or start < 0 else mask, 0)
        bases[2 * e + 1] = _series(tree, piece, masks if still else mask, 1 + click)
        logs[2 * e], logs[2 * e + 1] = 0.0, _nodes(tree, mask, position, last, lookups[2 * e + 1])


@inlined
def _nodes(tree: Tree, mask: int, position: int, last: int, out: Array) -> float:
    """List the nodes from one position to another, up the tree and down. Return their scale.

    Each is written whether it is wanted or not, since no processor could guess which are.
    """
    scales, used, log = tree.scales[mask], 0, 0.0
    top = len(out) - 1 - tree.depth
    for turn in range(-tree.depth, top):
        level = tree.depth + turn if turn < 0 else top - 1 - turn
        wanted = int(position + (1 << level) <= last) & (int(turn >= 0) | position >> level)
        node = _node(tree, position, level)
        out[used], log = mask * len(scales) + node, log + wanted * scales[node]
        position, used = position + (wanted << level), used + wanted
    out[used] = -1
    return log


class Watched(NamedTuple):
    """What else `draw_placed` needs."""

    table: Array  # with one mask, and nodes that are not scaled
    labels: Array  # the detector of each jump, or −1
    dead_times: Array
    trace: Array
    period: float  # or 0
    periods: int  # whole ones in a run
    rest: float  # the time that is then left


@kernel
def draw_placed(
    tree: Tree, watched: Watched, runs: Runs, positions: Array, fractions: Array, run: int,
    waits: Array, channels: Array, x: Array, sums: Array, stop: Array,
) -> tuple[int, int]:  # fmt: skip
    """Do what `draw_clicks` does. A run's state is taken back to the start of its leaf."""
    _, last, end = _placed(tree, watched.rest)
    last += watched.periods << tree.depth
    table = watched.table
    trace = watched.trace
    terms = tree.terms
    size = runs.states.shape[1]
    made = 0
    weights = sums[: terms if len(trace) else 2 * terms - 1]
    while run < len(runs.keys) and made < len(waits) and not stop[0]:
        key, draw, before = runs.keys[run], runs.draws[run], positions[run]
        for i in range(size):
            x[i] = runs.states[run, i]
        chance = uniform_at(key, draw)
        at, position = _whole_leaves(tree, watched, x, chance, before, last, size)
        piece, jump = _node(tree, position, 0), -1
        least = fractions[run] if position == before else -1.0
        most = end if position == last else 1.0
        expand(table, _series(tree, piece, 0, 1), terms, trace, x, at, weights, size)
        fraction = crossing(weights, chance, least, max(most, least))
        summed(x, terms, fraction, 0, size)
        if fraction < most:
            jump = _jumped(tree, watched, piece, fraction, uniform_at(key, draw + 1), x, sums, size)
        weight = weigh(x, 0, 0, trace, size)
        expand(table, _series(tree, piece, 0, 0), terms, trace, x, 0, sums[:terms], size)
        summed(x, terms, fraction, 0, size)
        for i in range(size):
            runs.states[run, i] = x[i] / (weight if len(trace) else math.sqrt(weight))
        turns = (position >> tree.depth) - (before >> tree.depth)
        wait = _time(tree, position, fraction) - _time(tree, before, fractions[run])
        let_pass(runs, run, max(turns * watched.period + wait, 0.0))
        made = recorded(watched.labels, watched.dead_times, runs, run, jump, waits, channels, made)
        positions[run], fractions[run] = position, fraction
        run += position == last and fraction >= most
    return run, made


@inlined
def _time(tree: Tree, position: int, x: float) -> float:
    """Return the time within the period."""
    piece, leaf = _node(tree, position, 0), position & ((1 << tree.depth) - 1)
    return tree.starts[piece] + (leaf - tree.firsts[piece] + (x + 1) / 2) * tree.widths[piece]


@inlined
def _whole_leaves(
    tree: Tree, watched: Watched, x: Array, chance: float, position: int, last: int, size: int
) -> tuple[int, int]:
    """Wait while the weight stays above ``chance``. Return the state's place, and the position."""
    at, level, rising = 0, 0, True
    while level >= 0:
        survives = _fits(tree, position, level, last)
        if survives:
            node = _node(tree, position, level)
            apply(watched.table, node * size * size, x, at, size - at, 1, size)
            timeless = not level and (node >= len(tree.widths) or tree.widths[node] == 0)
            survives = timeless or weigh(x, size - at, size - at, watched.trace, size) > chance
        at, position = (size - at, position + (1 << level)) if survives else (at, position)
        rising = rising and survives
        if rising:
            level += _fits(tree, position, level + 1, position + (2 << level))
        elif level or not survives:
            level -= 1
    return at, position


@inlined
def _jumped(
    tree: Tree,
    watched: Watched,
    piece: int,
    t: float,
    uniform: float,
    x: Array,
    sums: Array,
    size: int,
) -> int:
    """Draw a jump, and let it act on the first state in ``x``. Return −1 if none can."""
    total, chosen, terms, trace = 0.0, -1, tree.terms, watched.trace
    for jump in range(tree.ways):  # each takes the place of the one before, by its share
        own = jump if jump < tree.ways - 1 else chosen
        if own >= 0:
            expand(
                watched.table,
                _series(tree, piece, 1, 2 + own),
                terms,
                trace,
                x,
                0,
                sums[:terms],
                size,
            )
            summed(x, terms, t, size if jump < tree.ways - 1 else 0, size)
        weight = max(weigh(x, size, size, trace, size), 0.0) if jump < tree.ways - 1 else 0.0
        if weight > 0:
            total += weight
            share = weight / total
            chosen, uniform = (
                (jump, uniform / share)
                if uniform < share
                else (chosen, (uniform - share) / (1 - share))
            )
    return chosen
