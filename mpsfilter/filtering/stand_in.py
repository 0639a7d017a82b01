"""A model along one parameter, surveyed for searches that ask for very many values of it."""

from collections.abc import Hashable, Iterator
from contextlib import suppress

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import timetable_of
from mpsfilter.dynamics.domain import DomainError
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.values import Dynamics, Tangent, attempt, tangent_at
from mpsfilter.filtering.sharpness import Spans, information, information_of
from mpsfilter.filtering.source import outside
from mpsfilter.numerics.box import Box, reach
from mpsfilter.numerics.chebyshev import Interpolant, place
from mpsfilter.numerics.derivatives import estimate_derivative, for_scores
from mpsfilter.numerics.linear import largest
from mpsfilter.numerics.ruler import Ruler, measured
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.parallel import SHARED

#: A stand-in is refined at most this many times, for points at which it was found wrong.
_REFINEMENTS = 12


class StandIn:
    """A model's arrays, interpolated within its domain, and the rulers of its likelihoods.

    The series show where the model has narrow features. Those of steps also give their values. A
    Lindblad equation has no scale that would say what error is harmless, so it is called itself.
    One that changes in time is surveyed by its `Dynamics.outline`.

    All that is kept for reuse is a function of the model and the bounds, and not of the records
    that came before. So estimates do not depend on how records are grouped.
    """

    def __init__(
        self, model: Model, line: Box, continuous: bool, span: float, probes: tuple[float, ...] = ()
    ) -> None:
        self._model, self._line, self._continuous, self._probes = model, line, continuous, probes
        self._span, self._changes = span, timetable_of(model) is not None
        self._failure: Exception | None = None
        with serial_blas():
            if (bounds := reach(line, lambda t: self._inside(t) is not None)) is None:
                raise outside(line, self._failure) from self._failure
            some = [self._inside(t) for t in place(np.array([-1, -0.4, 0.3, 1]), *bounds).tolist()]
            self.bounds, self._form = bounds, next(filter(None, some))
            columns = zip(*(each.arrays() for each in some if each), strict=True)
            self._scales = [continuous * max(map(largest, x)) or 1.0 for x in columns]
            self._ends = np.cumsum([x.size for x in self._form.arrays()]).tolist()
            self._series = Interpolant(self._flat, bounds, probes, integrated=self._changes)
        if not probes and not continuous and self._series.noise[1] > 3e-3:
            warn(
                f"the model's operators have noise of about {self._series.noise[0]:.0e}, which is "
                f"not small beside their change within {bounds}, so estimates and errors are "
                "unreliable. Compute them with more digits, or widen the bounds",
            )
        self._rulers: dict[Spans, Ruler] = {}
        self._holds: dict[float, bool] = {}
        self._refined: dict[float, StandIn] = {}

    def _inside(self, t: float) -> Dynamics | None:
        try:
            return attempt(self._model, self._line.theta(t), self._continuous, self._span).outline()
        except DomainError as error:
            self._failure = self._failure or error
            return None

    def _flat(self, t: float) -> Array:
        """Return all that varies as one vector of order one, or zeros in a gap of the domain."""
        if (value := self._inside(t)) is None:
            return np.zeros(self._ends[-1], complex)
        pairs = zip(value.arrays(), self._scales, strict=True)
        return np.concatenate([array.ravel() / scale for array, scale in pairs], dtype=complex)

    def _unflattened(self, flat: Array) -> Dynamics:
        layout = zip(self._form.arrays(), self._scales, self._ends, strict=True)
        blocks = [(flat[..., end - x.size : end], x.shape, scale) for x, scale, end in layout]
        arrays = [x if scale == 1 else scale * x for x, _, scale in blocks]
        shapes = [flat.shape[:-1] + shape for _, shape, _ in blocks]
        return self._form.with_arrays([*map(np.reshape, arrays, shapes)])

    def __call__(self, t: float) -> Dynamics:
        """Return the model at one value, or raise a `DomainError`."""
        if not self._continuous and (flat := self._series(np.array([t]))[0]).any():
            return self._unflattened(flat)
        return attempt(self._model, self._line.theta(t), self._continuous, self._span)

    def table(self, values: Array) -> Dynamics:
        """Return the steps at many, stacked."""
        return self._unflattened(self._series(values))

    def require_smooth(self) -> None:
        """Refuse operators that jump about."""
        edges = self._series.edges
        rough = ~self._series.fitted & (np.diff(edges) > 1e-4 * (edges[-1] - edges[0]))
        for t in place(0.3, edges[:-1], edges[1:])[rough][:: rough.sum() // 6 + 1].tolist():
            with SHARED:
                doubt = estimate_derivative(self._flat, t, "the model")[2]
            if doubt > 1e-3:
                raise ValueError(
                    f"the model's operators jump or are noisy near θ = {t:g}, so no likelihood "
                    "can be maximised. An eigendecomposition gives them in any order and with any "
                    "phases: fix those, or use Model.from_lindblad"
                )

    def ruler(self, spans: Spans) -> Ruler:
        """Bound the information in some runs. F is sampled first in each narrow piece."""

        def sample(values: Array) -> Array:
            if self._changes:
                return np.array([self._information(t, spans) for t in values.tolist()])
            slopes = np.array([*map(self._series.slope, values.tolist())])
            return information(self.table(values), self._unflattened(slopes), spans)

        edges = self._series.edges
        narrow = self._series.fitted & (np.diff(edges) < (edges[-1] - edges[0]) / 16)
        coarse = place(np.linspace(-1, 1, 14), *self.bounds)
        knots = np.union1d(coarse, place(0.0, edges[:-1], edges[1:])[narrow])
        with SHARED, serial_blas():
            if spans not in self._rulers:
                self._rulers[spans] = measured(sample, knots, 1e-9, 300)
            return self._rulers[spans]

    def _information(self, t: float, spans: Spans) -> float:
        """Return the bound at one value, for a model that changes in time."""
        if self._inside(t) is None:
            return 0.0
        if not self._continuous:
            tangent = Tangent(t, self(t), self._unflattened(self._series.slope(t)[None]))
            return information_of(tangent, spans)
        axis = np.eye(np.size(theta := self._line.theta(t)))[self._line.free[0]]
        line = self._model.along(theta, axis.reshape(np.shape(theta)))
        with suppress(ValueError), for_scores():  # with no slopes, the search goes by what it finds
            return information_of(tangent_at(line, 0.0, True, self._span), spans)
        return 0.0

    def doubts(self, peaks: Array) -> Iterator[tuple[Array, "StandIn"]]:
        """Check the model around each peak. Yield the places where it differs, with a remedy.

        Checks lie on dyadic lattices, so that records share them: one within 1/32 of an error of
        the peak, and others half an error apart around it. With no peak, all the bounds are tried.
        """
        (low, high), sharpness = self.bounds, np.sqrt(peaks["observed_information"].clip(0))
        step = 0.5 ** np.ceil(1 + np.log2(np.clip((high - low) * sharpness, 32, 2.0**40)))
        top = np.round(8 * (peaks["theta"] - low) / (high - low) / step) / 8
        blank = (sharpness == 0) & ~peaks["on_bound"]
        cases, which = np.unique([top, step, blank], axis=1, return_inverse=True)
        top, step, blank = cases[:, :, None]
        faults = self._first_faults(np.hstack([np.round(top) + np.arange(-10, 11), top]) * step)
        if (unexplained := (blank[:, 0] > 0) & np.isnan(faults)).any():
            faults[unexplained] = self._first_faults(np.arange(1024)[None] / 1024)
        for fault in np.unique(faults[~np.isnan(faults)]).tolist():
            yield np.flatnonzero(faults[which.ravel()] == fault), self._refinement(fault)

    def _first_faults(self, shares: Array) -> Array:
        """For each row of shares of the bounds, return a θ where the series is wrong, or NaN."""
        thetas = place(2 * shares - 1, *self.bounds)
        distinct, index = np.unique(thetas, return_inverse=True)
        with SHARED:
            new = [theta for theta in distinct.tolist() if theta not in self._holds]
            for start in range(0, len(new), 64):
                part = new[start : start + 64]
                self._holds.update(zip(part, self._series.holds(np.array(part)), strict=True))
        wrong = ~np.array([self._holds[x] for x in distinct.tolist()])[index.reshape(thetas.shape)]
        return np.where(
            wrong.any(axis=1), thetas[np.arange(len(thetas)), wrong.argmax(axis=1)], np.nan
        )

    def _refinement(self, fault: float) -> "StandIn":
        if len(self._probes) == _REFINEMENTS:
            raise ValueError(
                f"the model has too many narrow features near θ = {fault:g}, or does not give the "
                "same operators each time. Narrow the bounds"
            )
        with SHARED:
            if fault not in self._refined:
                surveyed = self._model, self._line, self._continuous, self._span
                self._refined[fault] = StandIn(*surveyed, (*self._probes, fault))
            return self._refined[fault]


def stand_in_for(
    model: Model, line: Box, continuous: bool, span: float, kept: dict[Hashable, StandIn]
) -> StandIn:
    """Return the one for these bounds and runs of this span, which is made only once."""
    timetable = timetable_of(model)
    whole = (
        timetable is None
        or timetable.length
        or (timetable.period if continuous else timetable.cycle)
    )
    with SHARED:
        if (key := (line.intervals, continuous, 0 if whole else span)) not in kept:
            kept[key] = StandIn(model, line, continuous, span)
        return kept[key]
