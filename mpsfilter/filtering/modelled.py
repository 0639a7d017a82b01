"""What the sources of a `Model` share: where its arrays come from, and the search run by run."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.values import Dynamics, attempt
from mpsfilter.filtering.sharpness import Spans
from mpsfilter.filtering.source import Kept, Section, Source
from mpsfilter.filtering.stand_in import StandIn, stand_in_for
from mpsfilter.numerics.box import Box
from mpsfilter.numerics.search import PEAK, Landscape, maximise
from mpsfilter.runtime.parallel import cut, run


class ModelSource(Source):
    """Records under a model, in steps or in ``continuous`` time.

    Attributes:
        span: The steps or the time of the longest run, if the model changes in time.
        stand_in: What takes the model's place, in a `Section`.
        cuts: What a search cuts a cell into: see `Landscape.parts`.
    """

    continuous, cuts, span = True, 2, 0.0
    stand_in: StandIn | None = None

    def __init__(self, model: Model, records: Any, sizes: Array) -> None:
        self.model, self.records, self.sizes = model, records, sizes

    def at(self, theta: Parameter) -> Dynamics:
        if self.stand_in is None:
            return attempt(self.model, theta, self.continuous, self.span)
        return self.stand_in(float(theta))

    @abstractmethod
    def select(self, rows: Array) -> Self:
        """Return the source of some runs."""

    @abstractmethod
    def lengths(self, rows: Array) -> Counter[float]:
        """Count the lengths, in steps or in time, from a preparation in these runs to the next."""

    def spans(self, rows: Array) -> Spans:
        """Return all that the information in these runs depends on, besides the model."""
        return Spans(tuple(sorted(self.lengths(rows).items())))

    def section(self, line: Box, kept: Kept) -> Section:
        return self._section(stand_in_for(self.model, line, self.continuous, self.span, kept))

    def _section(self, stand_in: StandIn) -> Section:
        def doubts(peaks: Array) -> Iterator[tuple[Array, Section]]:
            return ((places, self._section(better)) for places, better in stand_in.doubts(peaks))

        quick = copy(self)
        quick.stand_in = stand_in
        return Section(quick, lambda rows: stand_in.ruler(self.spans(rows)), doubts)

    def chunks(self, threads: int) -> Iterable[range]:
        """Cut runs that are alike into those that are searched together."""
        return cut(self.sizes + 1, threads)

    def budgets(self) -> Array | None:
        """Return the most values that the search of each run may take."""
        return budget_of(self.patience, self.costs[0] + self.costs[1] * self.sizes)

    def peaks(self, line: Box, kept: Kept, threads: int, first: int) -> Array:
        """Threads share out the runs or, if those are few and long, the values of θ."""
        jobs: list[tuple[Array, ModelSource, Array]] = []
        for rows, alike in self.alike() if len(self) else ():
            assert isinstance(alike, ModelSource)
            jobs += [(rows[chunk], alike, np.array(chunk)) for chunk in alike.chunks(threads)]
        seconds = self.costs[1] * self.sizes.max(initial=0)
        within = threads if len(self) < 4 * threads and seconds > 1e-3 else 1

        def search(job: range) -> Array:
            rows, alike, own = jobs[job.start]
            source = alike if len(own) == len(alike) else alike.select(own)
            landscape = source._landscape(source.section(line, kept), within)
            return maximise(landscape, range(len(own)), first + rows)

        peaks = np.zeros(len(self), PEAK)
        for job, found in run(
            search, (range(j, j + 1) for j in range(len(jobs))), threads // within
        ):
            peaks[jobs[job.start][0]] = found
        return peaks

    def _landscape(self, section: Section, threads: int) -> Landscape:
        def doubts(peaks: Array) -> Iterator[tuple[Array, Landscape]]:
            return ((places, self._landscape(x, threads)) for places, x in section.doubts(peaks))

        function, ruler = partial(section.source.threaded, threads), section.ruler(np.arange(1))
        return Landscape(function, ruler, doubts, self.cuts, budgets=self.budgets())


def budget_of(seconds: float, cost: Any) -> Array:
    """Return how many values fit in some seconds. A search always gets a few hundred."""
    return np.atleast_1d(np.maximum(seconds / cost, 300))
