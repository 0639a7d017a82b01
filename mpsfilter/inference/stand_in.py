"""A quick copy of a model within bounds, for searches that ask for very many values of θ."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.dynamics.model import Model
from mpsfilter.inference.resolution import measured_ruler
from mpsfilter.inference.results import estimate_of
from mpsfilter.numerics.chebyshev import Interpolant, place
from mpsfilter.numerics.derivatives import estimate_derivative
from mpsfilter.numerics.search import Ruler
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.parallel import SHARED

#: A stand-in is refined at most this many times, for points at which it was found wrong.
_REFINEMENTS = 12


class StandIn:
    """A model's branches, interpolated, and a bound on how sharp its likelihoods can be.

    All that it keeps for reuse is a function of the model and the bounds, and not of the records
    that came before. So estimates do not depend on how records are grouped.
    """

    def __init__(
        self, model: Model, bounds: tuple[float, float], probes: tuple[float, ...] = ()
    ) -> None:
        self._model, self._bounds, self._probes = model, bounds, probes
        for end in bounds:
            try:
                model.branches(end)
            except ValueError as error:
                raise ValueError(
                    f"the model fails at an end of bounds {bounds}: {error}"
                ) from error
        with serial_blas():
            self._branches = Interpolant(model.branches, bounds, probes)
        if not probes:
            self._judge_smoothness()
        self._rulers: dict[Hashable, Ruler] = {}
        self._holds: dict[float, bool] = {}
        self._refined: dict[float, StandIn] = {}

    def _judge_smoothness(self) -> None:
        """Refuse operators that jump about, and warn if their rounding hides their slope."""
        edges, (noise, share) = self._branches.edges, self._branches.noise
        wide = ~self._branches.fitted & (np.diff(edges) > 1e-4 * (edges[-1] - edges[0]))
        for theta in place(0.3, edges[:-1], edges[1:])[wide][:: wide.sum() // 6 + 1].tolist():
            if estimate_derivative(self._model.branches, theta, "the model")[2] > 1e-3:
                raise ValueError(
                    f"the model's operators jump or are noisy near θ = {theta:g}, so no likelihood "
                    "can be maximised. An eigendecomposition gives them in any order and with any "
                    "phases: fix those, or use Model.from_lindblad"
                )
        if share > 3e-3:
            warn(
                f"the model's operators have noise of about {noise:.0e}, which is not small beside "
                f"their change within {self._bounds}, so estimates and errors are unreliable. "
                "Compute them with more digits, or widen the bounds",
            )

    def branches(self, theta: float) -> Array:
        """Return the branches at one θ."""
        return self._branches(np.array([theta]))[0]

    def table(self, thetas: Array) -> tuple[Array, Array]:
        """Return the branches at each distinct θ, and the row of each θ."""
        distinct, which = np.unique(thetas, return_inverse=True)
        return self._branches(distinct), which

    def ruler(self, runs: Iterable[int]) -> Ruler:
        """Bound the information in runs of these lengths, each from a newly prepared state."""
        key = frozenset((counts := Counter(runs)).items())
        with SHARED, serial_blas():
            if key not in self._rulers:
                self._rulers[key] = measured_ruler(self._branches, counts)
            return self._rulers[key]

    def doubts(self, peaks: Array) -> Iterator[tuple[Array, "StandIn"]]:
        """Check the model around each peak. Yield the places where it differs, with a remedy.

        Checks lie on dyadic lattices, so that records share them: one within 1/32 of an error of
        the peak, and others half an error apart around it. With no peak, all the bounds are tried.
        """
        (low, high), estimate = self._bounds, estimate_of(peaks)
        step = 0.5 ** np.ceil(1 + np.log2(np.clip((high - low) / estimate.stderr, 32, 2.0**40)))
        top = np.round(8 * (estimate.theta - low) / (high - low) / step) / 8
        blank = np.isinf(estimate.stderr) & ~estimate.on_bound
        cases, which = np.unique([top, step, blank], axis=1, return_inverse=True)
        top, step, blank = cases[:, :, None]
        faults = self._first_faults(np.hstack([np.round(top) + np.arange(-10, 11), top]) * step)
        if (unexplained := (blank[:, 0] > 0) & np.isnan(faults)).any():
            faults[unexplained] = self._first_faults(np.arange(1024)[None] / 1024)
        for fault in np.unique(faults[~np.isnan(faults)]).tolist():
            yield np.flatnonzero(faults[which.ravel()] == fault), self._refinement(fault)

    def _first_faults(self, shares: Array) -> Array:
        """For each row of shares of the bounds, return a θ where the series is wrong, or NaN."""
        thetas = place(2 * shares - 1, *self._bounds)
        distinct, index = np.unique(thetas, return_inverse=True)
        with SHARED:
            new = [theta for theta in distinct.tolist() if theta not in self._holds]
            for start in range(0, len(new), 64):
                part = new[start : start + 64]
                self._holds.update(zip(part, self._branches.holds(np.array(part)), strict=True))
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
                self._refined[fault] = StandIn(self._model, self._bounds, (*self._probes, fault))
            return self._refined[fault]
