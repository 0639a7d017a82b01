"""The records of an `MPSExperiment`, as a source for `Likelihood`."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.filtering.source import Evidence, Source
from mpsfilter.mps.chain import Chain
from mpsfilter.mps.probabilities import site_logs
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.tangent import TangentMPS
from mpsfilter.mps.zzj import Conditional
from mpsfilter.numerics.linear import expectations
from mpsfilter.runtime.parallel import SHARED


class StateSource(Source):
    """Each run measures the first sites of a state Ψ(θ).

    Args:
        family: Gives the normalised state.
        tangent: Gives the state with its derivative.
        design: The state whose `ZZJ` measurement the records are likely to be of.
        records: The records.
    """

    unit = "sites"

    def __init__(
        self,
        family: Callable[[float], Chain],
        tangent: Callable[[float], TangentMPS],
        design: TangentMPS,
        records: MPSRecords,
    ) -> None:
        self._family, self._tangent, self._design, self._records = family, tangent, design, records
        self.sizes = np.full(len(records), len(records.dims))
        # The family may run DMRG, so it is taken to be slow.
        self.overhead, self.pace = 0.01 + 1e-4 * len(design), 2e-7

    def _state(self, theta: Parameter) -> Chain:
        if not isinstance(theta, float):
            raise TypeError("theta must be a single number for an MPSExperiment, got a vector")
        return self._family(theta)

    def _logs(self, theta: Parameter, rows: Array) -> Array:
        if (state := self.inside(self._state, theta)) is None:
            return np.full((len(rows), self.sizes[0]), -np.inf)
        return np.array([*site_logs(state, [v[rows] for v in self._records.vectors])]).T.copy()

    def values(self, thetas: Sequence[Parameter], rows: Array) -> Array:
        return np.reshape([self._logs(x, rows).sum(axis=1) for x in thetas], (-1, len(rows)))

    def history(self, thetas: Sequence[Parameter], marks: Array) -> Array:
        rows, places = np.arange(len(self)), self.times(marks).astype(int)
        return np.array([np.append(0, self._logs(x, rows).cumsum())[places] for x in thetas])

    def slopes(self, theta: Parameter, rows: Array, steps: Array | None = None) -> Array:
        sums = np.zeros((len(rows), 2))
        sums[:, 0] = self.values([theta], rows)[0]
        if np.isfinite(sums).all():
            for site, vectors in self._sites(self._tangent_at(theta), rows):
                p, slope = (expectations(x, vectors[:, :, None])[:, 0] for x in (site.rho, site.x))
                sums[:, 1] += 2 * slope / p
        return sums

    def _tangent_at(self, theta: Parameter) -> TangentMPS:
        with SHARED:
            return self._tangent(float(theta))

    def _sites(self, state: TangentMPS, rows: Array) -> Iterator[tuple[Conditional, Array]]:
        site, vectors = Conditional.first(state, len(rows)), self._records.vectors
        for j, measured in enumerate(vectors):
            site = site.given(vectors[j - 1][rows]) if j else site
            yield site, measured[rows]

    def evidence(self, theta: Parameter) -> Evidence:
        """The faults are a θ that changes along the chain, and outcomes that are partly noise."""
        rows, count = np.arange(len(self)), self.sizes[0]
        score, (seen, expected), least = np.zeros(4), np.zeros((2, 4, 4)), 1.0
        residuals, variances = np.zeros((2, len(self), count))
        pairs = zip(
            self._sites(self._tangent_at(theta), rows), self._sites(self._design, rows), strict=True
        )
        for j, ((site, vectors), (design, _)) in enumerate(pairs):
            least = min(least, expectations(site.rho, vectors[:, :, None]).min())
            overlaps = np.abs((design.bases.conj() * vectors[:, :, None]).sum(axis=1))
            known, found = (
                overlaps.max(axis=1) > 1 - 1e-9,
                overlaps.argmax(axis=1),
            )  # the whole basis
            p = np.maximum(site.probabilities(design.bases), 1e-15)
            s, along = 2 * expectations(site.x, design.bases) / p, (2 * j + 1) / count - 1
            noise = p - (p * p).sum(axis=1, keepdims=True)
            terms = np.stack([s, s * along, s * along**2, noise], axis=2) * known[:, None, None]
            own, weighted = terms[rows, found], (np.sqrt(p)[:, :, None] * terms).reshape(-1, 4)
            score, seen, expected = (
                score + own.sum(0),
                seen + own.T @ own,
                expected + weighted.T @ weighted,
            )
            deviations = (np.arange(p.shape[1]) - p @ np.arange(p.shape[1])[:, None]) * known[
                :, None
            ]
            residuals[:, j], variances[:, j] = (
                deviations[rows, found],
                (p * deviations**2).sum(axis=1),
            )
        faults = ["θ changing along the chain", "θ differing at the ends", "contrast"]
        surprise = residuals.size * max(self._records.dims) * max(least, 0.0)
        return Evidence(
            faults, score, seen, expected, residuals.ravel(), variances.ravel(), surprise
        )
