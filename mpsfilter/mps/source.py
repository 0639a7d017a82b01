"""The records of an `MPSExperiment`, as a source."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.domain import DomainError
from mpsfilter.filtering.source import Kept, Section, Source, by_theta, outside
from mpsfilter.filtering.tally import Evidence, Tally, bins_of
from mpsfilter.inference.objective import Share
from mpsfilter.kernels.batched.sites import Packed
from mpsfilter.mps.differences import name_at
from mpsfilter.mps.estimates import StateEstimator, first_look
from mpsfilter.mps.expansion import MIN_DEGREE, Series
from mpsfilter.mps.frame import normalised
from mpsfilter.mps.probabilities import States, log_probabilities, side_by_side, site_logs
from mpsfilter.mps.readout import Readout
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.ruler import state_ruler
from mpsfilter.mps.tangent import TangentMPS
from mpsfilter.mps.zzj import Conditional
from mpsfilter.numerics.box import Box, reach
from mpsfilter.numerics.linear import expectations
from mpsfilter.numerics.ruler import Ruler
from mpsfilter.numerics.search import Landscape, maximise
from mpsfilter.runtime.parallel import SHARED

#: A search keeps at least so many bytes of states.
_ROOM = 2e7


class Tuned(NamedTuple):
    """A family of states, what its sites pass through, and the state that is tuned to."""

    states: States
    tangent: Callable[[Parameter], TangentMPS]  # gives a state with its derivative
    theta0: Parameter
    design: TangentMPS  # the state there
    readout: Readout


class StateSource(Source):
    """Each run measures the first sites of a state Ψ(θ). The ``vectors`` lie `side_by_side`."""

    unit, divisible = "sites", False
    series: tuple[Series, float] | None = None  # with its noise: it stands in for the family
    _line: Box | None = None  # in a search: its one free parameter takes the place of θ

    def __init__(self, tuned: Tuned, records: MPSRecords, vectors: Array | None = None) -> None:
        self._states, self._tangent, self._theta0, self.design, self.readout = tuned
        self.records = records
        self._vectors = side_by_side(records.vectors) if vectors is None else vectors
        self.sizes = np.full(len(records), len(records.dims))

    @property
    def costs(self) -> tuple[float, float]:
        """The family may run DMRG, so it is taken to be slow."""
        if self.series is None:
            return 0.01 + 1e-4 * len(self.design), 2e-7
        return 1e-4, 4e-9 * self.series[0].degree / self.sizes[0]

    def at(self, theta: Parameter) -> Packed:
        """The family works at θ₀, so an error elsewhere is put down to θ."""
        theta = self._line.theta(theta) if self._line else like_theta0(theta, self._theta0)
        try:
            return self._states(theta)
        except (ValueError, ArithmeticError) as error:
            raise DomainError(str(error)) from error

    def values(self, thetas: Sequence[Parameter], rows: Array) -> Array:
        if self.series is not None:
            series, noise = self.series
            logs = series.logs(
                noise, np.tile(rows, len(thetas)), np.array(thetas).repeat(len(rows))
            )
            return logs.reshape(len(thetas), len(rows))
        values, inside = np.full((len(thetas), len(rows)), -np.inf), []

        def states() -> Iterator[Packed]:
            for j, theta in enumerate(thetas):
                if (state := self.inside(theta)) is not None:
                    inside.append(j)
                    yield state

        found = self._log_probabilities(states(), rows)
        values[inside] = found.T
        return values

    def _log_probabilities(self, states: Iterable[Packed], rows: Array) -> Array:
        return log_probabilities(states, self._vectors, rows)

    def pairs(self, rows: Array, thetas: Array) -> Array:
        values = np.empty(len(rows))
        for theta, own in zip(*by_theta(thetas), strict=True):
            values[own] = self.values([theta], rows[own])[0]
        return values

    def _searching(self, line: Box) -> Self:
        like_theta0(line.theta(line.low), self._theta0)
        other = copy(self)
        other._line, other._theta0 = line, np.ravel(self._theta0)[line.free].item()
        other._states, other.failure = self._states.keeping(_ROOM), None
        return other

    def _reach(self, line: Box) -> tuple[float, float]:
        if (bounds := reach(line, lambda theta: self.inside(theta) is not None)) is None:
            raise outside(line, self.failure) from self.failure
        self.failure = None
        return bounds

    def peaks(self, line: Box, kept: Kept, threads: int, first: int) -> Array:
        source = self._searching(line)
        if line.intervals not in kept:
            kept[line.intervals] = StateEstimator(source._reach(line), float(source._theta0))
        rows = np.arange(len(self))
        with suppress(DomainError):
            return kept[line.intervals](Share(source, rows, threads), first)
        # No series spans a gap in the domain, so the family itself is searched.
        ruler = source._ruler(source._reach(line), rows[:1])
        return maximise(Landscape(source.pairs, ruler, lambda _: (), 2), rows, first + rows)

    def _ruler(self, bounds: tuple[float, float], rows: Array) -> Ruler:
        assert self._line is not None
        qfi = qfis_of(self.design, self._line.theta(bounds[0]))[self._line.free].item()
        one = Ruler.of(np.array(bounds), np.array([qfi + np.ptp(bounds) ** -2]))
        with suppress(DomainError):
            one = state_ruler(self.at, bounds, float(np.clip(self._theta0, *bounds)))
        return Ruler(one.knots, one.lengths * np.sqrt(len(rows)))

    def section(self, line: Box, kept: Kept) -> Section:
        """The series of `peaks` stand in for the family, if a few nodes resolve them."""
        exact, rows = self._searching(line), np.arange(len(self))
        bounds, quick = exact._reach(line), copy(exact)

        def doubts(peaks: Array) -> Iterator[tuple[Array, Section]]:
            thetas = np.append(peaks["theta"], series.beside(peaks["theta"])).tolist()
            near = (values := exact.values(thetas, rows)) > values[0] - 10
            misses = np.where(near, quick.values(thetas, rows) - np.nan_to_num(values), 0).sum(1)
            if not np.abs(misses).max() < 1e-4 + 30 * noise * np.sqrt(len(rows)):
                yield np.arange(len(peaks)), direct

        direct = Section(exact, partial(exact._ruler, bounds), lambda _: ())
        with suppress(DomainError):
            whole = Series.of(Share(exact, rows), bounds, rows, MIN_DEGREE)
            series, look = first_look(whole, float(np.clip(exact._theta0, *bounds)))
            if look is not None:
                quick.series, degrees = (series, noise := look.noise), series.degrees(rows)
                return Section(quick, lambda x: series.ruler(np.hypot.reduce(degrees[x])), doubts)
        return direct

    def _logs(self, theta: Parameter) -> Array:
        try:
            state = normalised(self._states.chain(theta), name_at(theta))
        except (ValueError, ArithmeticError):
            return np.full((len(self), self.sizes[0]), -np.inf)
        return np.array([*site_logs(state, self.records.vectors)]).T

    def history(self, thetas: Sequence[Parameter], marks: Array) -> Array:
        places = self.times(marks).astype(int)
        return np.array([np.append(0, self._logs(x).cumsum())[places] for x in thetas])

    def slopes(
        self, theta: Parameter, rows: Array, axes: Array, steps: Array | None = None
    ) -> Array:
        sums = np.zeros((len(rows), 2))
        sums[:, 0] = self.values([theta], rows)[0]
        if np.isfinite(sums).all():
            for site, vectors in self._sites(self.tangent_at(theta), rows):
                p, slope = (expectations(x, vectors[:, :, None])[:, 0] for x in (site.rho, site.x))
                sums[:, 1] += 2 * slope / p
        return sums

    def tangent_at(self, theta: Parameter) -> TangentMPS:
        with SHARED:
            return self._tangent(theta)

    def _sites(self, state: TangentMPS, rows: Array) -> Iterator[tuple[Conditional, Array]]:
        site, vectors = Conditional.first(state, len(rows)), self.records.vectors
        for j, measured in enumerate(vectors):
            site = site.given(vectors[j - 1][rows]) if j else site
            yield site, measured[rows]

    def evidence(self, theta: Parameter, axes: Array) -> Evidence:
        """The faults are a θ that changes along the chain, and outcomes that are partly noise."""
        rows, count = np.arange(len(self)), self.sizes[0]
        tally = Tally(1, ["θ changing along the chain", "θ differing at the ends", "contrast"])
        bins, least = bins_of(np.array([0 * rows, rows / len(rows)])), 1.0
        residuals, variances = np.zeros((2, len(self), count))
        sites = self._sites(self.tangent_at(theta), rows), self._sites(self.design, rows)
        for j, ((site, vectors), (design, _)) in enumerate(zip(*sites, strict=True)):
            found, along = self.records.outcomes[:, j], (2 * j + 1) / count - 1
            bases, known = _completed(vectors, found, design.bases)
            p = np.maximum(site.probabilities(bases), 1e-15)
            s, least = 2 * expectations(site.x, bases) / p, min(least, p[rows, found].min())
            noise = (p - (p * p).sum(axis=1, keepdims=True)) * known
            terms = np.stack([s, s * along, s * along**2, noise], axis=2)
            chances = np.where(known, p, np.eye(p.shape[1])[found])
            own = terms[rows, found]
            tally.add(bins, own, own, (np.sqrt(chances)[:, :, None] * terms).swapaxes(0, 1))
            deviations = np.arange(p.shape[1]) - chances @ np.arange(p.shape[1])[:, None]
            residuals[:, j] = deviations[rows, found]
            variances[:, j] = (chances * deviations**2).sum(1)
        surprise = residuals.size * max(self.records.dims) * least
        return tally.evidence(residuals.ravel(), variances.ravel(), surprise)


def qfis_of(state: TangentMPS, theta: Parameter) -> Array:
    """Return the QFI for each parameter. One alone needs no frame."""
    return state.qfi_matrix().matrix.diagonal() if np.ndim(theta) else np.array([state.qfi()])


def like_theta0(theta: Parameter, theta0: Parameter) -> Parameter:
    """Refuse a θ that has other parameters."""
    if np.shape(theta) != np.shape(theta0):
        wanted, given = (
            f"a vector of {np.size(x)}" if np.ndim(x) else "a single number"
            for x in (theta0, theta)
        )
        raise TypeError(f"theta must be {wanted} for this MPSExperiment, as theta0 is, got {given}")
    return theta


def _completed(vectors: Array, found: Array, designed: Array) -> tuple[Array, Array]:
    """Return bases with these vectors in the columns found, and whether each is wholly known."""
    bases, rows = designed.copy(), np.arange(len(vectors))
    known = np.abs((designed[rows, :, found].conj() * vectors).sum(axis=1)) > 1 - 1e-9
    bases[rows, :, found] = vectors
    if vectors.shape[1] == 2:
        bases[rows, :, 1 - found], known[:] = vectors[:, ::-1].conj() * [1, -1], True
    return bases, known[:, None]
