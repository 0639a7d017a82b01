"""A large system that changes in time, as short *slices* under constant maps, for `following`.

Each map is a sum ``Σ c_r(t) M_r`` of a few. A short step from t to t + h is two slices, in which
the c_r are mixtures of their values at its two Gauss points. That errs as h⁵ (the commutator-free
rule of Blanes and Moan), and h is set from the error that halving a step shows.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.schedule import Timeline
from mpsfilter.filtering.coordinates import coordinates
from mpsfilter.filtering.instrument import NO_PATH, singly
from mpsfilter.filtering.monitored import followed
from mpsfilter.filtering.strips import Map, from_sides, laid_out
from mpsfilter.numerics.collocation import NODES, are_steady, gauss, subdivided, weights_at
from mpsfilter.numerics.linear import dagger, generic, largest
from mpsfilter.runtime.limits import require_memory

#: The error of a step, for a state that fills all the levels.
_ERROR = 1e-11

#: The weight of each Gauss point in each slice.
_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(3)


class Slices:
    """The maps of a model at one θ, and the slices of its run or its period.

    Args:
        timeline: The cells, in the unit of time of the maps.
        groups: Jets ``(jets, cells, NODES, maps, terms, d, d)`` of the left sides of the
            generators, and of the maps that go with them: clicks, or the C of a current.
        rights: The jet of the right sides.
        gates: That of the gates' Kraus operators.
        couplings: How many of those others act at once, if they are C.

    Attributes:
        maps: All the M_r.
        generators: ``(maps, R)``: the places of those that make each generator.
        others: The same for each other map.
        heights: The largest of each of their c_r.
    """

    def __init__(
        self,
        timeline: Timeline,
        groups: Sequence[Array],
        rights: Array,
        gates: Array,
        couplings: int = 0,
    ) -> None:
        self._timeline, self._couplings = timeline, couplings
        lasting, d = timeline.gates < 0, rights.shape[-1]
        (c, first), (e, second) = (_separated(lefts, rights, lasting) for lefts in groups)
        jets = [*first, *second, *(from_sides(K / 2, K) for K in gates.swapaxes(0, 1))]
        self.maps, self.heights = laid_out(jets, d * d, False), np.abs(e).max(axis=(0, 1))
        self.generators = np.arange(len(first)).reshape(-1, c.shape[2])
        self.others = len(first) + np.arange(len(second)).reshape(-1, e.shape[2])
        self._gates = len(first) + len(second) + np.arange(gates.shape[1])
        values = np.concatenate([c, e], axis=2)
        self._values, self._count = values, c.shape[2]

        counts = self._counts(d)
        require_memory(400.0 * counts.sum() * values.shape[2], f"{counts.sum():.2g} slices of time")
        self._cells, starts, _ = subdivided(timeline.edges[:-1], np.diff(timeline.edges), counts)
        self._edges = np.append(starts, timeline.edges[-1])
        self._shared = self._rows(self._cells, starts, self._edges[1:])

    def _at(self, cells: Array, times: Array) -> Array:
        """Return the coefficients at some times ``(count, points)``, each within its cell."""
        low, high = self._timeline.edges[cells, None], self._timeline.edges[cells + 1, None]
        x = 2 * (times - low) / np.where(high > low, high - low, 1) - 1
        return weights_at(x) @ self._values[cells]

    def _rows(self, cells: Array, starts: Array, ends: Array) -> Array:
        """Return the two slices of each step: a time, a map or −1, and the factors."""
        widths, gates = (ends - starts).clip(0)[:, None], self._timeline.gates[cells]
        mixed = _MIXTURES @ self._at(cells, starts[:, None] + widths * (1 + gauss(2).points) / 2)
        c, e = np.split(mixed, [self._count], axis=2)
        rows = np.concatenate(
            [np.full((len(cells), 2, 2), -1), c, *[e] * (self._couplings or 1)], 2
        )
        rows[:, :, 0] = widths / 2
        rows[gates >= 0, 0, 1] = self._gates[gates[gates >= 0]]
        rows[gates >= 0, 0, 2:] = np.eye(1, rows.shape[2] - 2)
        return rows

    def _counts(self, d: int) -> Array:
        """Return the steps of each cell, from the error of a short one at three places."""
        edges, widths = self._timeline.edges, np.diff(self._timeline.edges)
        changing, counts = np.flatnonzero(~are_steady(self._values[None])), np.ones(len(widths))
        if len(cells := changing.repeat(3)):
            heights = np.abs(self._values[..., : self._count]).max(axis=(0, 1))
            rate = self.maps.norms[self.generators[0], 0] @ heights
            h = np.minimum(widths[cells] / 8, 2 / (rate + 1e-300))
            starts = edges[cells] + (widths[cells] - h) * np.tile([0, 0.5, 1], len(changing))
            needed = widths[cells] / h * (self._errors(cells, starts, h, d) / _ERROR) ** 0.2
            counts[changing] = np.ceil(needed.reshape(-1, 3).max(axis=1))
        return counts

    def _errors(self, cells: Array, starts: Array, h: Array, d: int) -> Array:
        """Return how far each of some steps takes a generic state from where its two halves do."""
        steps = (starts, starts + h), (starts, starts + h / 2), (starts + h / 2, starts + h)
        rows = np.concatenate([self._rows(cells, *step) for step in steps], axis=1)
        rows[:, :, 2 + self._count :] *= 3  # a typical j
        ranges = np.zeros((len(cells), 2, 3, 2), int)
        ranges[:, :, 0] = 6 * np.arange(len(cells))[:, None, None] + [[0, 2], [2, 6]]
        own = np.r_[self.generators[0], self.others[: self._couplings].ravel(), -1]
        none, root = np.zeros((2 * len(cells), 1)), generic(d, d)
        fields = {"operators": own[None], "values": none, "ranges": ranges.reshape(-1, 3, 2)}
        fields["slices"] = rows.reshape(-1, rows.shape[2])
        states = np.zeros((len(none), self.maps.norms.shape[1], d * d))
        states[:, 0] = coordinates(root @ dagger(root) / np.vdot(root, root))
        events = singly(none[:, 0], none)
        followed(self.maps, np.full(len(own) - 1, -1), 0, fields, events, states, NO_PATH)
        sizes = np.abs(states).max(axis=(0, 2)) + 1e-300
        sizes[1:] *= 1e3  # slopes may err more
        return (np.abs(states[::2] - states[1::2]).max(axis=2) / sizes).max(axis=1).clip(1e-15)

    def fields(self, values: Array, clicks: Array | None = None) -> dict[str, Any]:
        """Return the `Readings` of some `placed` waits, each followed by another map or by −1.

        Bins have no ``clicks``, and get the means of their factors.
        """
        edges, count, last = self._edges, len(self._cells), np.flatnonzero(np.diff(self._edges))[-1]
        starts, ends = values[:, 1].clip(0), values[:, 2]
        first, final = ((edges.searchsorted(x, "right") - 1).clip(0, last) for x in (starts, ends))
        first = np.where(values[:, 1] < 0, -1, first)  # so that gates at the start come in between
        beyond = final + count * values[:, 3].astype(int)
        within = beyond <= first
        head = self._rows(self._cells[first], starts, np.where(within, ends, edges[first + 1]))
        tail = self._rows(self._cells[final], np.where(within, ends, edges[final]), ends)
        head[first < 0, :, :2] = 0, -1
        own = np.concatenate([head, tail, np.zeros_like(tail[:, :1])], axis=1)
        own[:, 4, 1] = -1 if clicks is None else np.append(self.others[:, 0], -1)[clicks]
        at_end = self._at(self._cells[final], ends[:, None])
        own[:, 4, 2 : 2 + len(self.heights)] = at_end[:, 0, self._count :]

        shared, base = self._shared.reshape(2 * count, -1), 2 * count + 5 * np.arange(len(own))
        middle = 2 * np.array([first + 1, np.maximum(beyond, first + 1)])
        ranges = np.transpose([(base, base + 2), middle, (base + 2, base + 5)], (2, 0, 1))
        slices = np.vstack([shared, own.reshape(-1, own.shape[2])])
        found = {"slices": slices, "ranges": ranges, "shared": len(shared)}
        if clicks is None:
            sums = np.vstack([0 * shared[0], (shared[:, :1] * shared).cumsum(axis=0)])
            turns, rest = np.divmod(middle, len(shared))
            before, after = turns[:, :, None] * sums[-1] + sums[rest]
            found["factors"] = (after - before + (own[:, :, :1] * own).sum(axis=1))[:, 3:]
        return found


def _separated(lefts: Array, rights: Array, lasting: Array) -> tuple[Array, list[list[Map]]]:
    """Return the c_r, ``(cells, NODES, R)``, and the jets of the M_r, one map after another."""
    used = lefts.any(axis=(0, 1, 2, 3, 5, 6)) | (np.arange(lefts.shape[4]) == 0)
    (a, left), (b, right) = (_of_low_rank(x[..., used, :, :], lasting) for x in (lefts, rights))
    maps = [from_sides(x[:, j], y) for j in range(lefts.shape[3]) for x in left for y in right]
    return (a[:, :, :, None] * b[:, :, None]).reshape(*a.shape[:2], -1), maps


def _of_low_rank(jet: Array, lasting: Array) -> tuple[Array, Array]:
    """Write a jet as its first value, plus real functions of time that each multiply a jet."""
    first = jet[:, lasting.argmax(), 0]
    changes = np.moveaxis(jet[:, lasting] - first[:, None, None], 0, 2).reshape(-1, *first.shape)
    scales = [(largest(x) or 1) * (1e4 if j else 1) for j, x in enumerate(jet)]  # slopes are noisy
    scaled = changes.reshape(len(changes), len(jet), -1) / np.c_[scales]
    flat = scaled.reshape(len(changes), -1).view(float)
    U, sizes, _ = np.linalg.svd(flat[:, flat.any(axis=0)], full_matrices=False)
    U = U[:, sizes > 1e-13 * math.sqrt(len(U))]
    functions = np.zeros((len(lasting), NODES, 1 + U.shape[1]))
    functions[:, :, 0], functions[lasting, :, 1:] = 1, U.reshape(lasting.sum(), NODES, -1)
    return functions, np.concatenate([first[None], np.tensordot(U.T, changes, 1)])
