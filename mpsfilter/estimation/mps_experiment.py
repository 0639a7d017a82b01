"""The ZZJ measurement on any family of matrix product states, from records to an estimate."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import Array, as_bounds, as_count, as_real, as_sweep, require_memory
from mpsfilter.estimation.results import Estimate, Value
from mpsfilter.estimation.search import maximise
from mpsfilter.estimation.simulation import as_seed, draw
from mpsfilter.mps.chain import Chain, require_same_sites, times
from mpsfilter.mps.frame import normalised
from mpsfilter.mps.likelihood import Interpolated, log_probabilities, project
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.tangent import TangentMPS, as_chain
from mpsfilter.mps.zzj import IMPOSSIBLE, Conditional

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

    Examples:
        >>> qubits = lambda theta: 50 * [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))]
        >>> experiment = mf.MPSExperiment(qubits, theta0=0.0)
        >>> print(f"{experiment.cfi(0.0).value:.6f}")
        50.000000
        >>> records = experiment.simulate(0.1, trajectories=500, seed=1)
        >>> print(f"{experiment.mle(records, (-1, 1)).theta.mean():.1f}")
        0.1
    """

    def __init__(self, family: Callable[[float], Any], theta0: float) -> None:
        if not callable(family):
            raise TypeError(f"family must be a function θ → MPS, got {type(family).__name__}")
        self._family = family
        self.theta0 = as_real(theta0, "theta0")
        self.state = self._tangent(self.theta0)

    def simulate(
        self, theta: float, *, trajectories: int = 1, seed: int | None = None
    ) -> MPSRecords:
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
        for batch, size in _batches(count):
            design, left = Conditional.first(self.state, size), np.ones((size, 1), complex)
            for j, tensor in enumerate(truth.tensors):
                amplitudes = design.bases.conj().swapaxes(1, 2) @ times(left, tensor)
                found = draw((np.abs(amplitudes) ** 2).sum(axis=2), rng.random(size))
                outcomes[batch, j] = found
                vectors[j][batch] = measured = design.bases[np.arange(size), :, found]
                if j + 1 < len(dims):
                    design, left = design.given(measured), project(left, tensor, measured)[0]
        return MPSRecords(outcomes, vectors, seed)

    def log_likelihood(self, records: MPSRecords, theta: Any) -> Array:
        """Return ``log |⟨e_1 … e_n|Ψ(θ)⟩|²``, for the normalised state.

        Sites that a record has not reached are traced out.

        Returns:
            ``(trajectories,)`` or, for an array of θ, ``(trajectories, len(theta))``.
        """
        self._require_records(records)
        thetas = as_sweep(theta, "theta")
        require_memory(8.0 * len(records) * thetas.size, f"a likelihood at {thetas.size:,} values")
        values = np.empty((len(records), thetas.size))
        for column, value in enumerate(thetas.ravel().tolist()):
            values[:, column] = log_probabilities(self._normalised(value), records.vectors)
        return values.reshape(len(records), *thetas.shape)

    def mle(self, records: MPSRecords, bounds: tuple[float, float]) -> Estimate:
        """Return each record's global maximum-likelihood estimate, in the form of `mle`.

        The family is called at Chebyshev nodes that all records share: 17, 33, 65, … of them,
        until the likelihoods are interpolated to 1e-9 of their peaks, or down to their noise.
        """
        self._require_records(records)
        bounds = as_bounds(bounds)
        likelihood = Interpolated(lambda theta: self.log_likelihood(records, theta), bounds)
        return maximise(likelihood, len(records), bounds, likelihood.information)

    def cfi(self, theta: float, *, trajectories: int = 10_000, seed: int | None = None) -> Value:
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
            bonds = sum(x._psi.bond + x._dpsi.bond for x in (self.state, truth))
            require_memory(100.0 * records * bonds, f"a sum over all {records:,} records")
            weights, sums = self._fisher(truth, 1, None)
            return Value(float(weights @ sums), 0.0)
        if theta == self.theta0:
            return Value(self.state.qfi(), 0.0)
        require_memory(24.0 * count, f"sampling {count:,} trajectories")
        rng = np.random.default_rng(seed)
        sums = np.concatenate([self._fisher(truth, size, rng)[1] for _, size in _batches(count)])
        return Value._mean(sums)

    def _fisher(
        self, state: TangentMPS, count: int, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """Return the weights and informations of random records or, with no ``rng``, of all."""
        design, truth = Conditional.first(self.state, count), Conditional.first(state, count)
        weights, sums = np.ones(count), np.zeros(count)
        for remaining in reversed(range(len(state))):
            e = design.bases
            p = (e.conj() * (truth.rho @ e)).sum(axis=1).real
            dp = 2 * (e.conj() * (truth.x @ e)).sum(axis=1).real
            p[p < IMPOSSIBLE] = 0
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

    def _require_records(self, records: Any) -> None:
        if not isinstance(records, MPSRecords):
            raise TypeError(
                "records must come from MPSExperiment.simulate or ZZJ.records, "
                f"got {type(records).__name__}"
            )
        if not len(records):
            raise ValueError("records must hold at least one trajectory")
        measured = self.state.dims[: len(records.dims)]
        require_same_sites(measured, records.dims, "the state and the records")

    def _summary(self) -> tuple[str, dict[str, str]]:
        return "MPSExperiment", {"theta0": f"{self.theta0:.10g}", **self.state._summary()[1]}


def _batches(count: int) -> Iterator[tuple[slice, int]]:
    for start in range(0, count, _BATCH):
        yield slice(start, start + _BATCH), min(_BATCH, count - start)
