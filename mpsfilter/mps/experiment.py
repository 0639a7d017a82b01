"""The ZZJ measurement on any family of matrix product states, from records to an estimate."""

import math
from typing import Any

import numpy as np

from mpsfilter._display import Summarised, rows_of
from mpsfilter._inputs import as_count, as_real
from mpsfilter._types import Array, Bounds, Reals, Seed
from mpsfilter.inference.likelihood import peaks_of, sweep_over
from mpsfilter.inference.results import Estimate, Value, estimate_of, mean_of
from mpsfilter.inference.source import sources
from mpsfilter.mps.chain import Chain, require_same_sites, times
from mpsfilter.mps.frame import normalised
from mpsfilter.mps.probabilities import StateLikelihoods, project
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.source import StateSource
from mpsfilter.mps.tangent import MPSFamily, TangentMPS, as_chain, sweep_of
from mpsfilter.mps.zzj import Conditional
from mpsfilter.numerics.linear import expectations
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.seeds import as_seed, draw

#: Trajectories are run side by side, in batches of at most this many.
_BATCH = 2048


class MPSExperiment(Summarised):
    """Measure every site of a state Ψ(θ) by the `ZZJ` measurement that is optimal at θ₀.

    Args:
        family: Takes θ to a quimb MPS, to a list of tensors ``(left, site, right)``, or to a
            `TangentMPS`. Only the last brings its own derivative; for the others it is found by
            `TangentMPS.from_function`. Norm, phase, gauge and bonds may jump between calls.
        theta0: The value that the measurement is tuned to.

    Attributes:
        state: The `TangentMPS` at θ₀. For measuring a real system, pass it to `ZZJ`.
        theta0: The value that the measurement is tuned to.

    See also:
        `ZZJ`, for the same measurement one site at a time.

    Examples:
        >>> qubits = lambda theta: 50 * [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))]
        >>> experiment = mf.MPSExperiment(qubits, theta0=0.0)
        >>> print(f"{experiment.cfi(0.0).value:.6f}")
        50.000000
        >>> records = experiment.simulate(0.1, trajectories=500, seed=1)
        >>> print(f"{experiment.mle(records, (-1, 1)).theta.mean():.1f}")
        0.1
    """

    def __init__(self, family: MPSFamily, theta0: float) -> None:
        if not callable(family):
            raise TypeError(f"family must be a function θ → MPS, got {type(family).__name__}")
        self._family = family
        self.theta0 = as_real(theta0, "theta0")
        self.state = self._tangent(self.theta0)

    def simulate(self, theta: float, *, trajectories: int = 1, seed: Seed = None) -> MPSRecords:
        """Sample records from the state at the true value ``theta``.

        Returns:
            Records with ``outcomes``, ``(trajectories, sites)``, and the measured ``vectors``.
        """
        count, seed = as_count(trajectories, "trajectories"), as_seed(seed)
        dims = self.state.dims
        require_memory(
            count * (16.0 * sum(dims) + 4 * len(dims)),
            f"simulating {count:,} trajectories of {len(dims):,} sites",
        )
        truth, rng = self._normalised(as_real(theta, "theta")), np.random.default_rng(seed)
        outcomes = np.empty((count, len(dims)), np.int32)
        vectors = tuple(np.empty((count, k), complex) for k in dims)
        for batch in _batches(count):
            size = len(batch)
            design, left = Conditional.first(self.state, size), np.ones((size, 1), complex)
            for j, tensor in enumerate(truth.tensors):
                amplitudes = design.bases.conj().swapaxes(1, 2) @ times(left, tensor)
                found = draw((np.abs(amplitudes) ** 2).sum(axis=2), rng.random(size))
                outcomes[batch, j] = found
                vectors[j][batch] = measured = design.bases[np.arange(size), :, found]
                if j + 1 < len(dims):
                    design, left = design.given(measured), project(left, tensor, measured)[0]
        return MPSRecords(outcomes, vectors, seed)

    def log_likelihood(self, records: MPSRecords, theta: Reals) -> Array:
        """Return ``log |⟨e_1 … e_n|Ψ(θ)⟩|²``, for the normalised state.

        Sites that a record has not reached are traced out.

        Returns:
            ``(trajectories,)`` or, for an array of θ, ``(trajectories, len(theta))``.
        """
        return sweep_over(self._likelihoods(records), theta, 1)

    def mle(self, records: MPSRecords, bounds: Bounds) -> Estimate:
        """Return each record's maximum-likelihood estimate, in the form of `mle`.

        The family is called at Chebyshev nodes that all records share: 17, 33, 65, … of them,
        until the likelihoods are interpolated to 1e-9 of their peaks, or down to their noise.
        That is then checked against the family, at θ₀ and at up to eight of the estimates.
        """
        return estimate_of(peaks_of(self._likelihoods(records), bounds, 1))

    def cfi(self, theta: float, *, trajectories: int = 10_000, seed: Seed = None) -> Value:
        """Return the classical Fisher information of the measurement at ``theta``.

        It is the mean over records of ``Σ_sites Σ_e p'(e)²/p(e)``, with each p conditional on the
        earlier outcomes. If there are at most ``trajectories`` possible records, all are summed
        and ``stderr`` is 0. Otherwise that many are sampled, except at θ₀: there the CFI is the
        QFI, by the theorem of Zhou, Zou and Jiang, and that is returned.
        """
        count, seed = as_count(trajectories, "trajectories", minimum=2), as_seed(seed)
        theta = as_real(theta, "theta")
        truth = self.state if theta == self.theta0 else self._tangent(theta)
        self._require_sites(truth.dims, theta)
        records = math.prod(truth.dims)
        if records <= count:
            bonds = sum(sweep_of(x).bonds for x in (self.state, truth))
            require_memory(100.0 * records * bonds, f"a sum over all {records:,} records")
            weights, sums = self._fisher(truth, 1, None)
            return Value(float(weights @ sums), 0.0)
        if theta == self.theta0:
            return Value(self.state.qfi(), 0.0)
        require_memory(24.0 * count, f"sampling {count:,} trajectories")
        rng = np.random.default_rng(seed)
        sums = np.concatenate(
            [self._fisher(truth, len(batch), rng)[1] for batch in _batches(count)]
        )
        return mean_of(sums)

    def _fisher(
        self, state: TangentMPS, count: int, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """Return the weights and informations of random records or, with no ``rng``, of all."""
        design, truth = Conditional.first(self.state, count), Conditional.first(state, count)
        weights, sums = np.ones(count), np.zeros(count)
        for remaining in reversed(range(len(state))):
            e = design.bases
            p, dp = truth.probabilities(e), 2 * expectations(truth.x, e)
            sums += np.divide(dp**2, p, out=np.zeros_like(p), where=p > 0).sum(axis=1)
            if not remaining:
                break
            if rng is None:
                rows, found = np.nonzero(p)
                weights, sums = weights[rows] * p[rows, found], sums[rows]
            else:
                rows, found = np.arange(count), draw(p, rng.random(count))
            measured = e[rows, :, found]
            design, truth = design.given(measured, rows), truth.given(measured, rows)
        return weights, sums

    def _tangent(self, theta: float) -> TangentMPS:
        state = self._family(theta)
        if isinstance(state, TangentMPS):
            return state
        return TangentMPS.from_function(lambda t: state if t == theta else self._family(t), theta)

    def _normalised(self, theta: float) -> Chain:
        name = f"the state at θ = {theta:g}"
        chain = as_chain(self._family(theta), name)
        self._require_sites(chain.dims, theta)
        return normalised(chain, name)

    def _require_sites(self, dims: tuple[int, ...], theta: float) -> None:
        require_same_sites(self.state.dims, dims, f"the states at θ₀ and at θ = {theta:g}")

    def _likelihoods(self, records: Any) -> StateLikelihoods:
        if not isinstance(records, MPSRecords):
            raise TypeError(
                "records must come from MPSExperiment.simulate or ZZJ.records, "
                f"got {type(records).__name__}"
            )
        if not len(records):
            raise ValueError("records must hold at least one trajectory")
        measured = self.state.dims[: len(records.dims)]
        require_same_sites(measured, records.dims, "the state and the records")
        return StateLikelihoods(self._normalised, records.vectors, self.theta0)

    def _summary(self) -> tuple[str, dict[str, str]]:
        return "MPSExperiment", {"theta0": f"{self.theta0:.10g}", **rows_of(self.state)}


@sources.register
def _source(records: MPSRecords, experiment: Any) -> StateSource:
    if not isinstance(experiment, MPSExperiment):
        raise TypeError(
            f"model must be the MPSExperiment, for MPSRecords, got {type(experiment).__name__}"
        )
    experiment._likelihoods(records)  # which checks them
    return StateSource(experiment._normalised, experiment._tangent, experiment.state, records)


def _batches(count: int) -> list[range]:
    return [range(count)[start : start + _BATCH] for start in range(0, count, _BATCH)]
