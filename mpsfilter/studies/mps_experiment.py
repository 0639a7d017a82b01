"""The ZZJ measurement on any family of matrix product states, from records to an estimate."""

import math
from typing import Any

import numpy as np

from mpsfilter._display import Summarised, rows_of
from mpsfilter._inputs import as_bounds, as_count, as_real, as_sweep
from mpsfilter._types import Array, BoxLike, FilePath, Reals, Seed, Workers
from mpsfilter.inference.mle import log_likelihood, mle
from mpsfilter.inference.results import Estimate, Value, mean_of
from mpsfilter.inference.sources import sources
from mpsfilter.mps.chain import require_same_sites
from mpsfilter.mps.probabilities import States
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.sampling import StateSampler
from mpsfilter.mps.source import StateSource, Tuned
from mpsfilter.mps.tangent import MPSFamily, TangentMPS, sweep_of
from mpsfilter.mps.zzj import Conditional
from mpsfilter.numerics.box import as_box
from mpsfilter.numerics.linear import expectations
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import as_threads, require_memory
from mpsfilter.runtime.seeds import as_seed, draw
from mpsfilter.studies.quantum_limit import QuantumLimit
from mpsfilter.studies.study import Study, require_within, run_study
from mpsfilter.studies.trials import StateTrials

#: A study keeps this many bytes of states. Beyond that, each chunk calls the family again.
_KEPT = 5e8

#: For the Fisher information, trajectories run side by side in batches of at most this many.
_BATCH = 2048


class MPSExperiment(Summarised):
    """Measure every site of a state Ψ(θ) by the `ZZJ` measurement that is optimal at θ₀.

    Args:
        family: Takes θ to any state that `TangentMPS.from_function` takes, which then finds the
            derivative, or to a `TangentMPS`, which brings its own.
            Norm, phase, gauge and bonds may jump between calls.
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
        self._states = States(family, self.state.dims)

    def simulate(
        self, theta: float, *, trajectories: int = 1, seed: Seed = None, threads: int | None = None
    ) -> MPSRecords:
        """Sample records from the state at the true value ``theta``.

        Trajectory t depends on the seed and on t alone, whatever the ``threads``.

        Returns:
            Records with ``outcomes``, ``(trajectories, sites)``, and the measured ``vectors``.
        """
        count, seed = as_count(trajectories, "trajectories"), as_seed(seed)
        theta, threads = as_real(theta, "theta"), as_threads(threads)
        self._check_step(theta)
        with serial_blas():
            sampler = StateSampler(self._states(theta), sweep_of(self.state))
        return sampler.all(seed, count, threads)

    def log_likelihood(
        self, records: MPSRecords, theta: Reals, *, threads: int | None = None
    ) -> Array:
        """Return ``log |⟨e_1 … e_n|Ψ(θ)⟩|²``, for the normalised state.

        Sites that a record has not reached are traced out.

        Returns:
            ``(trajectories,)`` or, for an array of θ, ``(trajectories, len(theta))``.
        """
        self._require_records(records)
        return log_likelihood(self, records, as_sweep(theta, "theta"), threads=threads)

    def mle(self, records: MPSRecords, bounds: BoxLike, *, threads: int | None = None) -> Estimate:
        """Return each record's maximum-likelihood estimate, in the form of `mle`.

        The family is called at Chebyshev nodes that all records share: 17, 33, 65, … of them,
        until the likelihoods are interpolated to 1e-9 of their peaks, or down to their noise.
        Each is then checked against the family, at θ₀ and between the nodes beside its estimate.
        Wide bounds are first narrowed to the places where a record may have a peak.
        """
        self._require_records(records)
        estimate = mle(self, records, bounds, threads=threads)
        self._check_step(float(np.median(estimate.theta)))
        return estimate

    def study(
        self,
        theta: float,
        *,
        bounds: BoxLike,
        trajectories: int,
        seed: Seed = None,
        executor: Workers | None = None,
        threads: int | None = None,
        checkpoint: FilePath | None = None,
        progress: bool = True,
    ) -> Study:
        """Simulate many records, estimate θ from each, and compare the errors with the QFI at θ.

        The estimates are those of `mle` on `simulate`, bit for bit, whatever the threads or
        workers, if the family gives the same state whenever it is given the same θ. Records are
        made in chunks and dropped. The arguments are those of `mpsfilter.study`.

        See also:
            `cfi` is the cheaper measure. `mf.plot.estimates` draws the result.

        Examples:
            >>> qubits = lambda theta: 200 * [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))]
            >>> experiment = mf.MPSExperiment(qubits, theta0=0.0)
            >>> result = experiment.study(0.0, bounds=(-1, 1), trajectories=1000, seed=1)
            >>> abs(result.efficiency - 1) < 4 * result.efficiency_stderr
            True
        """
        theta, box = as_real(theta, "theta"), as_bounds(as_box(bounds).intervals)
        require_within(theta, box)

        def prepared(count: int) -> tuple[StateTrials, QuantumLimit]:
            with serial_blas():
                qfi = self._truth(theta).qfi()
                trials = StateTrials(self._tuned(_KEPT), theta, box, as_seed(seed), count)
            return trials, QuantumLimit(qfi, qfi)

        return run_study(prepared, box, trajectories, seed, executor, threads, checkpoint, progress)

    def cfi(self, theta: float, *, trajectories: int = 10_000, seed: Seed = None) -> Value:
        """Return the classical Fisher information of the measurement at ``theta``.

        It is the mean over records of ``Σ_sites Σ_e p'(e)²/p(e)``, with each p conditional on the
        earlier outcomes. If there are at most ``trajectories`` possible records, all are summed
        and ``stderr`` is 0. Otherwise that many are sampled, except at θ₀: there the CFI is the
        QFI, by the theorem of Zhou, Zou and Jiang, and that is returned.
        """
        count, seed = as_count(trajectories, "trajectories", minimum=2), as_seed(seed)
        theta = as_real(theta, "theta")
        truth = self._truth(theta)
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
        batches = (min(_BATCH, count - start) for start in range(0, count, _BATCH))
        return mean_of(np.concatenate([self._fisher(truth, size, rng)[1] for size in batches]))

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

    def _check_step(self, theta: float) -> None:
        """Let a family of models judge its time step, which it does along with its derivative."""
        if theta != self.theta0 and self.state.derivative_error is None:
            self._family(theta)

    def _truth(self, theta: float) -> TangentMPS:
        truth = self.state if theta == self.theta0 else self._tangent(theta)
        require_same_sites(self.state.dims, truth.dims, f"the states at θ₀ and at θ = {theta:g}")
        return truth

    def _tuned(self, room: float = 0) -> Tuned:
        return Tuned(self._states.keeping(room), self._tangent, self.theta0, self.state)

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
        return "MPSExperiment", {"theta0": f"{self.theta0:.10g}", **rows_of(self.state)}


@sources.register
def _source(records: MPSRecords, experiment: Any) -> StateSource:
    if not isinstance(experiment, MPSExperiment):
        raise TypeError(
            f"model must be the MPSExperiment, for MPSRecords, got {type(experiment).__name__}"
        )
    experiment._require_records(records)
    return StateSource(experiment._tuned(), records)
