"""The records of an `MPSExperiment`, as a source for `Likelihood`."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.filtering.source import Evidence, Source
from mpsfilter.mps.chain import Chain
from mpsfilter.mps.frame import normalised
from mpsfilter.mps.probabilities import States, log_probabilities, name_at, side_by_side, site_logs
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.tangent import TangentMPS
from mpsfilter.mps.zzj import Conditional
from mpsfilter.numerics.linear import expectations
from mpsfilter.runtime.parallel import SHARED


class StateSource(Source):
    """Each run measures the first sites of a state Ψ(θ).

    Args:
        states: Gives the state.
        tangent: Gives the state with its derivative.
        design: The state whose `ZZJ` measurement the records are likely to be of.
        records: The records.
    """

    unit = "sites"

    def __init__(
        self,
        states: States,
        tangent: Callable[[float], TangentMPS],
        design: TangentMPS,
        records: MPSRecords,
    ) -> None:
        self._states, self._tangent, self._design, self._records = states, tangent, design, records
        self._vectors = side_by_side(records.vectors)
        self.sizes = np.full(len(records), len(records.dims))
        # The family may run DMRG, so it is taken to be slow.
        self.overhead, self.pace = 0.01 + 1e-4 * len(design), 2e-7

    def values(self, thetas: Sequence[Parameter], rows: Array) -> Array:
        values = np.full((len(thetas), len(rows)), -np.inf)
        for theta, row in zip(thetas, values, strict=True):
            if (state := self.inside(lambda x: self._states(_single(x)), theta)) is not None:
                row[:] = log_probabilities([state], self._vectors, rows)[:, 0]
        return values

    def _normalised(self, theta: float) -> Chain:
        return normalised(self._states.chain(theta), name_at(theta))

    def _logs(self, theta: Parameter) -> Array:
        state = self.inside(lambda x: self._normalised(_single(x)), theta)
        if state is None:
            return np.full((len(self), self.sizes[0]), -np.inf)
        return np.array([*site_logs(state, self._records.vectors)]).T

    def history(self, thetas: Sequence[Parameter], marks: Array) -> Array:
        places = self.times(marks).astype(int)
        return np.array([np.append(0, self._logs(x).cumsum())[places] for x in thetas])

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
        sites = self._sites(self._tangent_at(theta), rows), self._sites(self._design, rows)
        for j, ((site, vectors), (design, _)) in enumerate(zip(*sites, strict=True)):
            found, along = self._records.outcomes[:, j], (2 * j + 1) / count - 1
            bases, known = _completed(vectors, found, design.bases)
            p = np.maximum(site.probabilities(bases), 1e-15)
            s, least = 2 * expectations(site.x, bases) / p, min(least, p[rows, found].min())
            noise = (p - (p * p).sum(axis=1, keepdims=True)) * known
            terms = np.stack([s, s * along, s * along**2, noise], axis=2)
            chances = np.where(known, p, np.eye(p.shape[1])[found])
            own = terms[rows, found]
            weighted = (np.sqrt(chances)[:, :, None] * terms).reshape(-1, 4)
            score, seen = score + own.sum(axis=0), seen + own.T @ own
            expected += weighted.T @ weighted
            deviations = np.arange(p.shape[1]) - chances @ np.arange(p.shape[1])[:, None]
            residuals[:, j] = deviations[rows, found]
            variances[:, j] = (chances * deviations**2).sum(1)
        faults = ["θ changing along the chain", "θ differing at the ends", "contrast"]
        surprise = residuals.size * max(self._records.dims) * least
        return Evidence(
            faults, score, seen, expected, residuals.ravel(), variances.ravel(), surprise
        )


def _single(theta: Parameter) -> float:
    if not isinstance(theta, float):
        raise TypeError("theta must be a single number for an MPSExperiment, got a vector")
    return theta


def _completed(vectors: Array, found: Array, designed: Array) -> tuple[Array, Array]:
    """Return bases with these vectors in the columns found, and whether each is wholly known."""
    bases, rows = designed.copy(), np.arange(len(vectors))
    known = np.abs((designed[rows, :, found].conj() * vectors).sum(axis=1)) > 1 - 1e-9
    bases[rows, :, found] = vectors
    if vectors.shape[1] == 2:
        bases[rows, :, 1 - found], known[:] = vectors[:, ::-1].conj() * [1, -1], True
    return bases, known[:, None]
