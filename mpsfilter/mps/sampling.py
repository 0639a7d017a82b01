"""Simulate the ZZJ measurement."""

from collections.abc import Iterator

import numpy as np

from mpsfilter._inputs import frozen
from mpsfilter._types import Array
from mpsfilter.kernels.batched.sites import Packed, SiteDesign, measure
from mpsfilter.kernels.random import keys_of
from mpsfilter.kernels.simd.storage import LANES
from mpsfilter.mps.packed import packed, read_only, scratch_for
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.sweeps import Sweep
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import run, split
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag


class StateSampler:
    """Measures a right-canonical ``state`` in the bases that are optimal for the ``tuned`` one.

    Trajectory t depends on the seed and on t alone.
    """

    def __init__(self, state: Packed, tuned: Sweep) -> None:
        self._state, self._weight, self.dims = state, tuned.weight, state.layout[:, 2]
        self._design = SiteDesign(
            packed([site.tensor * site.scale for site in tuned.sites]),
            packed([site.dtensor * site.dscale for site in tuned.sites]),
            packed([site.norms[:, None] for site in tuned.sites]),
            packed([site.overlaps[:, None] for site in tuned.sites]),
        )

    def chunks(self, rows: range, workers: int, nodes: int = 0) -> Iterator[range]:
        """Cut trajectories into pieces of work, with space for values at ``nodes``."""
        return split(rows, len(self.dims) + nodes, int(self.dims.max()), workers)

    def __call__(self, seed: int, chunk: range) -> tuple[Array, Array]:
        """Return the outcomes of these trajectories, and their vectors with sites side by side."""
        outcomes = np.empty((len(chunk), len(self.dims)), np.int32)
        vectors = np.empty((len(chunk), self.dims.sum()), complex)
        state, design = read_only(self._state), SiteDesign(*map(read_only, self._design))
        scratch = scratch_for(state, *design)
        for first in range(0, len(chunk), LANES):
            keys = keys_of(seed, range(chunk[first], chunk[first] + LANES))
            start, rows = scratch.left[:, 0], slice(first, first + LANES)
            start["re"], start["im"] = [[1], [1], [self._weight]], 0
            measure(state, design, keys, outcomes[rows], vectors[rows], stop_flag(), scratch)
            raise_if_stopped()
        for column in np.flatnonzero(np.isnan(vectors).any(axis=0))[:1]:
            site = np.searchsorted(self.dims.cumsum(), column, "right")
            raise FloatingPointError(f"at site {site}, these outcomes make dpsi/psi overflow")
        return outcomes, vectors

    def all(self, seed: int, count: int, threads: int) -> MPSRecords:
        """Return the records of the first so many, made on threads."""
        sites, columns = len(self.dims), int(self.dims.sum())
        request = f"simulating {count:,} trajectories of {sites:,} sites"
        require_memory(count * (16.0 * columns + 4 * sites), request)
        outcomes, vectors = np.empty((count, sites), np.int32), np.empty((count, columns), complex)

        def fill(chunk: range) -> None:
            rows = slice(chunk.start, chunk.stop)
            outcomes[rows], vectors[rows] = self(seed, chunk)

        for _ in run(fill, self.chunks(range(count), threads), threads):
            pass
        return self.records(outcomes, vectors, seed)

    def records(self, outcomes: Array, vectors: Array, seed: int | None = None) -> MPSRecords:
        """Return what was drawn as records, without a copy."""
        sites = np.split(frozen(vectors), self.dims.cumsum()[:-1], axis=1)
        return MPSRecords(outcomes, tuple(sites), seed)
