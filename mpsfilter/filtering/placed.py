"""The instrument of photon counters, for a model that changes in time.

A wait then depends on where it lies, so it goes through a `tree` of propagators that all runs
share. Going back within one piece is an equation of its own: nothing is inverted. A larger system
goes through `Slices` instead.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly

from mpsfilter._types import Array
from mpsfilter.dynamics.model import Model
from mpsfilter.filtering.counters import CounterInstrument
from mpsfilter.filtering.instrument import NO_PATH, Stretch
from mpsfilter.filtering.monitored import followed, timeline_in
from mpsfilter.filtering.slices import Slices
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.tabulated.products import Program, multiply, tabulated
from mpsfilter.kernels.tabulated.tree import Tree, place_waits
from mpsfilter.numerics.chebyshev import fitter
from mpsfilter.numerics.collocation import (
    NODES,
    Pieces,
    both_ways,
    gauss,
    integrated,
    norms_of,
    tails,
)
from mpsfilter.numerics.jets import Arrays, times
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import interruptibly

#: Density matrices up to this length have a table, or up to that if a wait has `_MANY` periods.
_TABULATED, _MANY = (36, 144), 1000

_FLOOR = np.array([1e-200])


class Planted(NamedTuple):
    """A table, and where things are in it."""

    table: Array
    tree: Tree


class PlacedInstrument(CounterInstrument):
    """An event's values are those that `place_waits` takes. No wait spans more ``periods``."""

    def __init__(self, model: Model, dead: Array, periods: float, checking: bool = False) -> None:
        super().__init__(model, dead, 0.0, checking)
        self._periods, self.changes = int(periods), True
        self.tabulated = self.pure or self.size <= _TABULATED[int(periods > _MANY)]
        self.pace, self.overhead = 2e-7 + 8e-9 * self.size**2, 5e-3 + 2e-5 * self.size**3
        if not self.tabulated:
            self.pace, self.overhead = 1e-4 * self.size, 0.05

    def prepare(self, jets: Sequence[Arrays]) -> Sequence[Any]:
        return [(self.planted if self.tabulated else self._sliced)(*each[1:]) for each in jets]

    def _sliced(self, lefts: Array, rights: Array, gates: Array, *order: Array) -> Slices:
        return Slices(timeline_in(order), np.split(lefts, [len(self.dead)], axis=3), rights, gates)

    def _through(self, slices: Slices, stretch: Stretch, states: Array, path: Array) -> Array:
        generators = slices.generators.repeat(self.count + 1, axis=0)
        fields = slices.fields(stretch.values, stretch.codes % (self.count + 1) - 1)
        fields |= {
            "operators": np.pad(generators, [(0, 0), (0, 1)], constant_values=-1),
            "values": 0 * stretch.values[:, :1],
        }
        variables = np.full(generators.shape[1], -1)
        return followed(slices.maps, variables, 0, fields, stretch, states, path)[0]

    def planted(self, maps: Array, gates: Array, *order: Array) -> Planted:
        """Tabulate jets ``(jets, cells, NODES, masks and then detectors, D, D)``."""
        timeline, masks = timeline_in(order), len(self.dead)
        norms, ends = norms_of(maps[0, :, :, :masks]), timeline.edges[[0, -1]]
        pieces, found = integrated(timeline.edges, ends, maps, norms, self._solved)
        leaves = found[:, :, :masks, 0, -1].copy()
        timeline.with_gates(pieces, leaves, gates[:, :, None])
        heap, nodes, scales = _grown(pieces, leaves, self._periods)
        parts = nodes.swapaxes(1, 2), found[:, :, :, :, :-1]
        matrices = np.concatenate(
            [x.reshape(len(maps), -1, self.size, self.size) for x in parts], 1
        )
        firsts = np.append(0, (2**pieces.doublings).cumsum())
        starts, widths, firsts = map(given, (pieces.starts, pieces.widths, firsts))
        scales = given(scales.T * (1 + self.pure))
        depth = len(heap).bit_length() - 2
        tree = Tree(given(heap), depth, starts, widths, firsts, scales, self.count + 1, NODES)
        return Planted(tabulated(matrices.swapaxes(0, 1)), tree)

    def _solved(self, maps: Array, halves: Array) -> tuple[Array, Array]:
        """Return the `_series` of each piece, each followed by one further matrix.

        For those that go back, that is the propagator of the whole piece.
        """
        (jets, _, count, _, size, _), masks = maps.shape, len(self.dead)
        waits, clicks = maps[:, :, :, :masks], maps[:, :, :, masks:]
        back, whole = both_ways(waits, halves)
        values = np.zeros((jets, NODES, count, masks + 1, self.count + 2, size, size))
        values[:, :, :, :-1, 0] = back[:, :-1]
        values[:, :, :, :-1, 1] = forward = whole[:, :-1]
        values[:, :, :, :-1, 2:] = times(clicks[:, :, :, None], forward[:, :, :, :, None])
        values[0, :, :, -1, :2], values[:, :, :, -1, 2:] = np.eye(size), clicks
        flat = values.reshape(jets, NODES, -1)
        series = np.zeros((jets, NODES + 1, *values.shape[2:]))
        terms = series[:, :-1].reshape(flat.shape)
        terms[:] = _to_powers() @ (fitter(gauss().points) @ (flat - flat[:, :1]))
        terms[:, 0] += flat[:, 0]
        series[:, -1, :, :-1, 0] = whole[:, -1]
        rates = np.abs(values[0, :, :, :, 2:]).max(axis=(0, 2, 3, 4, 5), initial=0)
        errors = tails(values[0, :, :, :, :2])
        if self.count:  # a click's error counts by how much of one it adds up to
            sizes = 2 * halves * rates**self.pure
            errors = np.maximum(errors, tails(values[0, :, :, :, 2:]) * sizes)
        return np.moveaxis(series, 1, 4), errors / 3e-12

    def advance(self, ready: Any, stretch: Stretch, states: Array, path: Array = NO_PATH) -> Array:
        if not self.tabulated:
            return interruptibly(lambda: self._through(ready, stretch, states, path))
        (table, tree), (owners, offsets, codes, values) = ready, stretch
        length = 2 * tree.depth + int(values[:, 3].max(initial=0)).bit_length() + 1
        lookups = np.full((2 * len(codes), length), -1, np.int32)
        bases = np.empty(2 * len(codes), np.int32)
        x, logs = np.empty((2, len(bases)))
        place_waits(
            tree, given(values), given(np.asarray(codes, np.int32)), lookups, bases, x, logs
        )
        program = Program(lookups, bases, x[:, None], logs, _FLOOR, (NODES, 0.0))
        return multiply(table, program, (owners, 2 * offsets), states, self.trace, path)


@cache
def _to_powers() -> Array:
    """Return the map from a Chebyshev series to a power series. Small terms keep it harmless."""
    return np.transpose(
        [np.pad(cheb2poly(np.eye(m + 1)[m]), (0, NODES - 1 - m)) for m in range(NODES)]
    )


def _grown(pieces: Pieces, leaves: Array, periods: int) -> tuple[Array, Array, Array]:
    """Return the heap of a tree, its nodes ``(jets, nodes, masks, D, D)``, and their scales.

    The leaves of one constant piece are alike, and so are most of the nodes above them.
    """
    count = np.sum(2.0**pieces.doublings)
    request = f"a run of {count:.2g} of the model's shortest time scales, with no period,"
    require_memory(60.0 * count, request, "Are the times and the model's rates in the same units?")
    depth = max(int(count - 1).bit_length(), 1)
    if periods << depth > 2**61:
        raise ValueError(f"a wait of {periods:.3g} periods is too long to follow")
    one = np.zeros_like(leaves[:, :1])
    one[0] = np.eye(leaves.shape[-1])
    numbers = np.full(2**depth, len(pieces.starts), np.int32)  # the identity fills the rest
    numbers[: int(count)] = np.arange(len(pieces.starts)).repeat(2**pieces.doublings)
    nodes = [np.concatenate([leaves, one], axis=1)]
    scales = [np.zeros((len(pieces.starts) + 1, one.shape[2]))]
    heap, first = [numbers], 0
    for level in range(depth + periods.bit_length()):
        pairs = numbers.reshape(-1, 2) if level < depth else np.zeros((1, 2), int)
        new = np.diff(pairs, axis=0, prepend=-1).any(axis=1)
        earlier, later = pairs[new].T
        product = times(nodes[-1][:, later], nodes[-1][:, earlier])
        sizes = np.abs(product[0]).max(axis=(-2, -1)) + 1e-300
        first, numbers = first + len(scales[-1]), (new.cumsum() - 1).astype(np.int32)
        nodes.append(product / sizes[..., None, None])
        scales.append(scales[-1][earlier] + scales[-1][later] + np.log(sizes))
        heap += [numbers + np.int32(first)] * (level < depth)
    return (
        np.concatenate([heap[-1], *heap[::-1]]),
        np.concatenate(nodes, axis=1),
        np.concatenate(scales),
    )
