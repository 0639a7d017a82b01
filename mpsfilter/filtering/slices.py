"""A large system that changes in time, as short *slices* under constant maps, for `following`.

Each map is a sum ``Σ c_r(t) M_r`` of a few. A short step from t to t + h is two slices, in which
the c_r are mixtures of their values at its two Gauss points. That errs as h⁵ (the commutator-free
rule of Blanes and Moan), and h is set from the error that halving a step shows.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from mpsfilter._types import Array
from mpsfilter.dynamics.schedule import Timeline
from mpsfilter.filtering.coordinates import coordinates
from mpsfilter.filtering.instrument import NO_PATH, singly
from mpsfilter.filtering.monitored import followed
from mpsfilter.filtering.strips import Map, from_sides, laid_out
from mpsfilter.numerics.collocation import NODES, are_steady, gauss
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
        couplings: The places among those other maps of the C that act at once.

    Attributes:
        maps: All the M_r.
        generators: ``(maps, R)``: the places of those that make each generator.
        others: The same for each other map.
    """

    def __init__(
        self,
        timeline: Timeline,
        groups: Sequence[Array],
        rights: Array,
        gates: Array,
        couplings: int = 0,
    ) -> None:
        lasting, d = timeline.gates < 0, rights.shape[-1]
        (c, first), (e, second) = (_separated(lefts, rights, lasting) for lefts in groups)
        jets = [*first, *second, *(from_sides(K / 2, K) for K in gates.swapaxes(0, 1))]
        self.maps, self._timeline, self._couplings = (
            laid_out(jets, d * d, False),
            timeline,
            couplings,
        )
        self.generators = np.arange(len(first)).reshape(-1, c.shape[2])
        self.others = len(first) + np.arange(len(second)).reshape(-1, e.shape[2])
        self._gates = len(first) + len(second) + np.arange(gates.shape[1])
        values = np.concatenate([c, e], axis=2)
        self._series, self._count = gauss().series @ values, c.shape[2]
        self.heights = np.abs(e).max(axis=(0, 1))
        widths, counts = np.diff(timeline.edges), self._counts(values, d)
        require_memory(
            400.0 * counts.sum() * values.shape[2], f"a run of {counts.sum():.2g} slices"
        )
        self._cells = cells = np.arange(len(widths)).repeat(counts := counts.astype(int))
        ranks = np.arange(len(cells)) - (counts.cumsum() - counts)[cells]
        self._edges = np.append(
            timeline.edges[cells] + ranks * (widths / counts)[cells], timeline.edges[-1]
        )
        self._shared = self._rows(cells, self._edges[:-1], self._edges[1:])

    def _at(self, cells: Array, times: Array) -> Array:
        """Return the coefficients at some times ``(count, points)``, each within its cell."""
        low, width = self._timeline.edges[cells, None], np.diff(self._timeline.edges)[cells, None]
        return (
            legvander(2 * (times - low) / np.where(width, width, 1) - 1, NODES - 1)
            @ self._series[cells]
        )

    def _rows(self, cells: Array, starts: Array, ends: Array) -> Array:
        """Return the two slices of each step: a time, a map or −1, and the factors."""
        widths = (ends - starts).clip(0)[:, None]
        c = _MIXTURES @ self._at(cells, starts[:, None] + widths * (1 + gauss(2).points) / 2)
        c = np.concatenate(
            [c[..., : self._count], np.tile(c[..., self._count :], max(self._couplings, 1))], 2
        )
        rows = np.concatenate([np.zeros((len(cells), 2, 2)), c], axis=2)
        rows[:, :, 0], rows[:, :, 1], gates = widths / 2, -1, self._timeline.gates[cells]
        rows[gates >= 0, 0, 1], rows[gates >= 0, 0, 2:] = (
            self._gates[gates[gates >= 0]],
            np.eye(c.shape[2])[0],
        )
        return rows

    def _counts(self, values: Array, d: int) -> Array:
        """Return the steps of each cell, from how one differs from two halves at three places."""
        edges, own = (
            self._timeline.edges,
            np.r_[self.generators[0], self.others[: self._couplings].ravel()],
        )
        widths, strengths = (
            np.diff(edges),
            np.where(np.arange(len(own)) < self._count, 1, 3),
        )  # a typical j
        rate = self.maps.norms[self.generators[0], 0] @ np.abs(values[..., : self._count]).max(
            axis=(0, 1)
        )
        changing = np.flatnonzero(~are_steady(values[None]))
        cells, counts = changing.repeat(3), np.ones(len(widths))
        if not len(cells):
            return counts
        h = np.minimum(widths[cells] / 8, 2 / (rate + 1e-300))
        starts = edges[cells] + (widths[cells] - h) * np.tile([0, 0.5, 1], len(changing))
        steps = (starts, starts + h), (starts, starts + h / 2), (starts + h / 2, starts + h)
        rows = np.concatenate([self._rows(cells, *step) for step in steps], axis=1)
        rows[:, :, 2 : 2 + len(own)] *= strengths
        ranges, root = np.zeros((len(cells), 2, 3, 2), int), generic(d, d)
        ranges[:, :, 0] = 6 * np.arange(len(cells))[:, None, None] + [[0, 2], [2, 6]]
        states = np.zeros((2 * len(cells), self.maps.norms.shape[1], d * d))
        states[:, 0], none = (
            coordinates(root @ dagger(root) / np.vdot(root, root)),
            np.zeros((len(states), 1)),
        )
        fields = {
            "operators": np.append(own, -1)[None],
            "values": none,
            "slices": rows.reshape(-1, rows.shape[2]),
            "ranges": ranges.reshape(-1, 3, 2),
        }
        followed(
            self.maps, np.full(len(own), -1), 0, fields, singly(none[:, 0], none), states, NO_PATH
        )
        sizes = (
            np.abs(states).max(axis=(0, 2)) * np.where(np.arange(states.shape[1]), 1e3, 1) + 1e-300
        )
        errors = (np.abs(states[::2] - states[1::2]).max(axis=2) / sizes).max(axis=1)
        steps_in_cell = widths[cells] / h * (errors.clip(1e-15) / _ERROR) ** 0.2
        counts[changing] = np.ceil(steps_in_cell.reshape(-1, 3).max(axis=1))
        return counts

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
        own[:, 4, 2 : 2 + len(self.heights)] = self._at(self._cells[final], ends[:, None])[
            :, 0, self._count :
        ]
        base, middle = (
            2 * count + 5 * np.arange(len(own)),
            (2 * first + 2, 2 * np.maximum(beyond, first + 1)),
        )
        ranges = np.transpose([(base, base + 2), middle, (base + 2, base + 5)], (2, 0, 1))
        shared = self._shared.reshape(2 * count, -1)
        found = {
            "slices": np.vstack([shared, own.reshape(-1, own.shape[2])]),
            "ranges": ranges,
            "shared": 2 * count,
        }
        if clicks is None:
            sums = np.vstack([0 * shared[0], (shared[:, :1] * shared).cumsum(axis=0)])
            before, after = (
                x // (2 * count) * sums[-1] + sums[x[:, 0] % (2 * count)]
                for x in np.array(middle)[:, :, None]
            )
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
    flat = (
        (changes.reshape(len(changes), len(jet), -1) / np.c_[scales])
        .reshape(len(changes), -1)
        .view(float)
    )
    U, sizes, _ = np.linalg.svd(flat[:, flat.any(axis=0)], full_matrices=False)
    U = U[:, sizes > 1e-13 * math.sqrt(len(U))]
    functions = np.zeros((len(lasting), NODES, 1 + U.shape[1]))
    functions[:, :, 0], functions[lasting, :, 1:] = 1, U.reshape(lasting.sum(), NODES, -1)
    return functions, np.concatenate([first[None], np.tensordot(U.T, changes, 1)])
