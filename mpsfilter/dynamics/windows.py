"""Edges of a pulse that θ moves.

Slopes are taken at the points of cells, which stay where they are. An edge that moves by δ between
two of them changes no value there, but adds δ times its fall to the operator's integral.
"""

from collections.abc import Iterator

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
        self._jumps, self._same = np.unique(self._lows.searchsorted(jumps) - 1), set[int]()
        for term in (term for term in terms if term.rises is None and len(jumps)):
            when = self._located(term)
            self._edges[self._lows.searchsorted(when) - 1] = when
            self._same.add(id(term.source))
        self.are_needed = bool(len(jumps) or len(held))

    def areas(self, waveform: Waveform) -> Array:
        """Return what the integral of an operator has gained at each edge, as its jumps moved."""
        total = np.zeros((len(self._edges), *waveform.constant.shape), complex)
        for when, rises in self._rises(waveform):
            inside = (self._lows[0] < when) & (when < self._highs[-1]) & rises.any(axis=(1, 2))
            when, places = when[inside], self._lows.searchsorted(when[inside]) - 1
            if (when >= self._highs[places]).any():
                raise ValueError("an edge has moved too far")
            shifts = self._edges[places] - when
            shifts[np.abs(shifts) <= 8 * np.spacing(np.abs(when))] = 0
            np.add.at(total, places, shifts[:, None, None] * rises[inside])
        return total

    def _rises(self, waveform: Waveform) -> Iterator[tuple[Array, Array]]:
        for term in waveform.terms:
            if term.rises is not None:
                yield term.edges, term.rises[:, None, None] * term.operator
            elif len(self._jumps) and id(term.source) not in self._same:
                when = self._located(term)
                alone, gap = Waveform(0 * waveform.constant, (term,)), 16 * np.spacing(when)
                yield when, alone.at(when + gap) - alone.at(when - gap)

    def _located(self, term: Term) -> Array:
        number, ends = term.as_number(), (self._lows[self._jumps], self._highs[self._jumps])
        return jumps_within(number, *ends, largest(number(np.concatenate(ends))))
