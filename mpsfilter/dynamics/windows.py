"""Edges of a pulse that θ moves.

Slopes are taken at the points of cells, which stay where they are. An edge that moves by δ between
two of them changes no value there, but adds δ times its fall to the operator's integral.
"""

from collections import Counter

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.waveforms import Term, Waveform
from mpsfilter.numerics.collocation import points_of
from mpsfilter.numerics.linear import largest
from mpsfilter.numerics.piecewise import jumps_within


class Windows:
    """The gaps between the points of neighbouring cells, within which an edge may move.

    Args:
        edges: Those of the cells.
        jumps: The times at which plain functions were found to jump.
        waveforms: The operators at the θ of the cells.
    """

    def __init__(self, edges: Array, jumps: Array, waveforms: list[Waveform]) -> None:
        points, self._edges = points_of(edges), edges.copy()
        terms = [term for waveform in waveforms for term in waveform.terms]
        held = np.concatenate([[], *(term.edges for term in terms if term.rises is not None)])
        # The first and the last reach out of the run only for an edge that is just at its end.
        first, last = ((np.abs(held - end) < 1e-14 * edges[-1]).any() for end in edges[[0, -1]])
        self._lows = np.append(-points[0, 0] * first, points[:, -1])
        self._highs = np.append(points[:, 0], edges[-1] + last * (edges[-1] - points[-1, -1]))
        self._jumps, self._same = np.unique(self._lows.searchsorted(jumps) - 1), dict[int, Array]()
        for term in (term for term in terms if term.rises is None and len(jumps)):
            when = self._located(term)
            self._edges[self._lows.searchsorted(when) - 1] = when
            self._same[id(term.source)] = when
        self.are_needed, self._places = bool(len(jumps) or len(held)), self._gained(waveforms)[1]

    def areas(self, waveforms: list[Waveform]) -> Array:
        """Return what the integral of each operator has gained at each edge, as its jumps moved.

        Raises:
            ValueError: If one has left its window, so that this θ is too far for a slope.
        """
        gains, places = self._gained(waveforms)
        if self._places - places or any(astray for _, astray in places - self._places):
            raise ValueError("an edge has moved too far")
        return gains

    def _gained(self, waveforms: list[Waveform]) -> tuple[Array, Counter[tuple[int, bool]]]:
        """Return those areas, and count the jumps in each window and those that are in none."""
        shape, found = waveforms[0].constant.shape, Counter[tuple[int, bool]]()
        gains = np.zeros((len(waveforms), len(self._edges), *shape), complex)
        for total, waveform in zip(gains, waveforms, strict=True):
            for when, rises in map(self._rises, waveform.terms):
                inside = (self._lows[0] < when) & (when < self._highs[-1])
                when, places = when[inside], self._lows.searchsorted(when[inside]) - 1
                found.update(
                    zip(places.tolist(), (when >= self._highs[places]).tolist(), strict=True)
                )
                shifts = self._edges[places] - when
                shifts[np.abs(shifts) <= 8 * np.spacing(np.abs(when))] = 0
                np.add.at(total, places, shifts[:, None, None] * rises[inside])
        return gains, found

    def _rises(self, term: Term) -> tuple[Array, Array]:
        """Return the times at which a term jumps, and by what."""
        if term.rises is not None:
            return term.edges, term.rises[:, None, None] * term.operator
        if not len(self._jumps) or id(term.source) in self._same:
            when = self._same.get(id(term.source), np.zeros(0))
            return when, np.zeros((len(when), 1, 1))
        when, gap = self._located(term), 16 * np.spacing(self._highs[-1])
        return when, term.at(when + gap) - term.at((when - gap).clip(0))

    def _located(self, term: Term) -> Array:
        number, ends = term.as_number(), (self._lows[self._jumps], self._highs[self._jumps])
        return jumps_within(number, *ends, largest(number(np.concatenate(ends))))
