"""A measurement of any family of matrix product states, from records to an estimate."""

from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any

import numpy as np

from mpsfilter._display import Summarised, rows_of, show
from mpsfilter._inputs import as_count, as_flag
from mpsfilter._types import (
    Array,
    BoxLike,
    FilePath,
    Numbers,
    Operators,
    Parameter,
    Reals,
    Seed,
    Theta,
    Workers,
)
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.experiments.simulation import Simulator
from mpsfilter.inference.mle import log_likelihood, mle
from mpsfilter.inference.results import Estimate, Value
from mpsfilter.inference.sources import sources
from mpsfilter.kernels.batched.sites import Packed
from mpsfilter.measurement.strategies import Fixed, Lookahead, Strategy, changed
from mpsfilter.mps.bracket.result import QFIBracket
from mpsfilter.mps.chain import require_same_sites
from mpsfilter.mps.probabilities import States
from mpsfilter.mps.readout import Readout
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.sampling import StateSampler
from mpsfilter.mps.source import StateSource, Tuned, like_theta0, qfis_of
from mpsfilter.mps.stepwise import source_for
from mpsfilter.mps.tangent import MPSFamily, TangentMPS, sweep_of
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import as_threads
from mpsfilter.runtime.seeds import as_seed
from mpsfilter.studies.mps_fisher import chain_cfi, zzj_cfi
from mpsfilter.studies.quantum_limit import QuantumLimit, limit_of_state
from mpsfilter.studies.study import Study, require_within, run_study
from mpsfilter.studies.trials import ChainSampler, StateTrials

#: A study keeps this many bytes of states. Beyond that, each chunk calls the family again.
_KEPT = 5e8


class MPSExperiment(Summarised):
    """Measure the sites of a state Ψ(θ) one by one, perhaps only some, and perhaps under noise.

    Args:
        family: Takes θ to any state that `TangentMPS.from_function` takes, which then finds the
            derivative, or to a `TangentMPS`, which brings its own.
            Norm, phase, gauge and bonds may jump between calls.
        theta0: The value that the measurement is tuned to, a number or a vector. A dictionary
            names the parameters, and a family whose arguments have those names gets them so.
        keep: The sites that are measured, from left to right; the others are traced out.
        channel: What they pass through first. Both are as in `TangentMPS.qfi_bracket`.
        strategy: `Fixed`, with one basis or one for each site that is kept, or `Lookahead`. By
            default it is the `ZZJ` measurement for one parameter of a pure state, and otherwise
            ``Lookahead(theta0)``.
        step: For the derivative, as in `TangentMPS.from_function`.

    Attributes:
        state: The `TangentMPS` at θ₀, before any noise. For measuring a real system, pass it to
            `ZZJ`.
        theta0: The value that the measurement is tuned to.
        strategy: The strategy, or ``None`` for ZZJ.

    See also:
        `TangentMPS.qfi_bracket` gives the most that any measurement can get.

    Examples:
        >>> qubits = lambda theta: 50 * [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))]
        >>> experiment = mf.MPSExperiment(qubits, theta0=0.0)
        >>> print(f"{experiment.cfi(0.0).value:.6f}")
        50.000000
        >>> records = experiment.simulate(0.1, trajectories=500, seed=1)
        >>> print(f"{experiment.mle(records, (-1, 1)).theta.mean():.1f}")
        0.1
        >>> flips = [np.sqrt(0.9) * np.eye(2), np.sqrt(0.1) * np.diag([1, -1])]
        >>> noisy = mf.MPSExperiment(qubits, 0.0, keep=range(10), channel=flips)
        >>> print(f"{noisy.cfi(0.0, seed=1).value:.2f}")  # 10 · 0.8²
        6.40
    """

    def __init__(
        self,
        family: MPSFamily,
        theta0: Theta,
        *,
        keep: Iterable[int] | slice | None = None,
        channel: Operators | Mapping[int, Operators] | None = None,
        strategy: Strategy | None = None,
        step: Reals | None = None,
    ) -> None:
        if not callable(family):
            raise TypeError(f"family must be a function θ → MPS, got {type(family).__name__}")
        names = Parameters.declared(tuple(theta0) if isinstance(theta0, Mapping) else (), None)
        self._parameters, self._family = names, names.applied(names.read(family, "family"))
        self.theta0: Any = names.theta(theta0, "theta0")
        self._step = step
        self.state = self._tangent(self.theta0)
        if (count := len(qfis_of(self.state, self.theta0))) != np.size(self.theta0):
            raise ValueError(
                f"theta0 has {np.size(self.theta0)} parameters, but the family gives a TangentMPS "
                f"with derivatives for {count}"
            )
        self._states = States(self._family, self.state.dims)
        self._readout = Readout(self.state.dims, keep, channel)
        if strategy is None and not (self._readout.is_whole and np.ndim(self.theta0) == 0):
            strategy = Lookahead(self.theta0)
        elif strategy is not None:
            strategy = self._readout.suited(strategy, names, np.shape(self.theta0))
        self.strategy = strategy
        self._assumed: Model | None = None
        if isinstance(self.strategy, Lookahead):
            self._assumed = self._readout.model_for_filter(self._truth(self.strategy.theta0))

    def simulate(
        self, theta: Theta, *, trajectories: int = 1, seed: Seed = None, threads: int | None = None
    ) -> MPSRecords:
        """Sample records from the state at the true value ``theta``.

        Trajectory t depends on the seed and on t alone, whatever the ``threads``.

        Returns:
            Records with ``outcomes``, ``(trajectories, sites)``, and the measured ``vectors``.
            They have only the sites that are kept.
        """
        count, seed = as_count(trajectories, "trajectories"), as_seed(seed)
        theta, threads = self._as_theta(theta), as_threads(threads)
        self._check_step(theta)
        with serial_blas():
            sampler = self._sampler(self._states(theta))
        return sampler.all(seed, count, threads)

    def log_likelihood(
        self, records: MPSRecords, theta: Reals | Mapping[str, Reals], *, threads: int | None = None
    ) -> Array:
        """Return ``log ⟨e_1 … e_n|ρ(θ)|e_1 … e_n⟩``, for the normalised state after any noise.

        Sites that a record has not reached are traced out.

        Returns:
            ``(trajectories,)`` or, for an array of θ, ``(trajectories, len(theta))``.
        """
        self._require_records(records)
        return log_likelihood(self, records, theta, threads=threads)

    def mle(self, records: MPSRecords, bounds: BoxLike, *, threads: int | None = None) -> Estimate:
        """Return each record's maximum-likelihood estimate, in the form of `mle`.

        The family is called at Chebyshev nodes that all records share: 17, 33, 65, … of them,
        until the likelihoods are interpolated to 1e-9 of their peaks, or down to their noise.
        Each is then checked against the family, at θ₀ and between the nodes beside its estimate.
        Wide bounds are first narrowed to the places where a record may have a peak.
        Several free parameters are searched record by record, with hundreds of calls for each.
        """
        self._require_records(records)
        estimate = mle(self, records, bounds, threads=threads)
        self._check_step(self._as_theta(np.median(estimate.theta, axis=0)))
        return estimate

    def study(
        self,
        theta: Theta,
        *,
        bounds: BoxLike,
        trajectories: int,
        seed: Seed = None,
        executor: Workers | None = None,
        threads: int | None = None,
        checkpoint: FilePath | None = None,
        progress: bool = True,
        bracket: bool | QFIBracket = True,
        weights: Numbers | Mapping[str, float] | None = None,
    ) -> Study:
        """Simulate many records, estimate θ from each, and compare the errors with the QFI at θ.

        The estimates are those of `mle` on `simulate`, bit for bit, whatever the threads or
        workers, if the family gives the same state whenever it is given the same θ. Records are
        made in chunks and dropped. The arguments are those of `mpsfilter.study`.

        Under noise the limit for one parameter is the upper end of `TangentMPS.qfi_bracket`, or of
        a ``bracket`` that is given. Without one, and for a vector, it is that of the pure state.

        See also:
            `cfi` is the cheaper measure. `mf.plot.estimates` draws the result.

        Examples:
            >>> qubits = lambda theta: 200 * [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))]
            >>> experiment = mf.MPSExperiment(qubits, theta0=0.0)
            >>> result = experiment.study(0.0, bounds=(-1, 1), trajectories=1000, seed=1)
            >>> abs(result.efficiency - 1) < 4 * result.efficiency_stderr
            True
        """
        theta, box = self._as_theta(theta), self._parameters.box(bounds).intervals
        require_within(theta, box, self._parameters.names)
        weights = self._parameters.weights(weights)
        bracket = bracket if isinstance(bracket, QFIBracket) else as_flag(bracket, "bracket")

        def prepared(count: int) -> tuple[StateTrials, QuantumLimit]:
            truth, tuned = self._truth(theta), self._tuned(_KEPT)
            limit = limit_of_state(truth, self._readout, box, weights, bracket, progress)
            with serial_blas():
                sampler = self._sampler(tuned.states(theta))
            trials = StateTrials(tuned, sampler, self.strategy, theta, box, as_seed(seed), count)
            return trials, limit

        return run_study(prepared, box, trajectories, seed, executor, threads, checkpoint, progress)

    def cfi(self, theta: Theta, *, trajectories: int = 10_000, seed: Seed = None) -> Value[Any]:
        """Return the classical Fisher information of the measurement, a matrix for a vector θ.

        It is a mean over ``trajectories`` records, as in `mpsfilter.cfi`. If ZZJ or `Fixed` has no
        more possible records than that, all are summed and ``stderr`` is 0. At θ₀ the CFI of ZZJ is
        the QFI, by the theorem of Zhou, Zou and Jiang, and that is returned.
        """
        count, seed = as_count(trajectories, "trajectories", minimum=2), as_seed(seed)
        truth = self._truth(self._as_theta(theta))
        if self.strategy is None:
            return zzj_cfi(self.state, truth, count, seed)
        return chain_cfi(self._simulator(self._readout.model_of(truth), seed), self._readout, count)

    def _as_theta(self, theta: Theta) -> Parameter:
        return like_theta0(self._parameters.theta(theta), self.theta0)

    def _simulator(self, chain: Model, seed: int) -> Simulator:
        """A chain calls its own θ zero."""
        strategy, zero = self.strategy, 0 * self.theta0
        if self._assumed:
            strategy = changed(strategy, theta0=zero, _names=())
        elif isinstance(strategy, Fixed):
            strategy = changed(strategy, basis=self._readout.for_each_step(strategy.basis))
        assert strategy is not None
        return Simulator(chain, zero, strategy, self._readout.steps, seed, self._assumed)

    def _sampler(self, state: Packed) -> StateSampler:
        if self.strategy is None:
            return StateSampler(state, sweep_of(self.state))
        return ChainSampler(self._simulator(self._readout.model_at(state), 0), self._readout)

    def _tangent(self, theta: Parameter) -> TangentMPS:
        state = self._family(copy(theta))
        if isinstance(state, TangentMPS):
            return state
        return TangentMPS.from_function(
            lambda t: state if np.array_equal(t, theta) else self._family(t), theta, step=self._step
        )

    def _check_step(self, theta: Parameter) -> None:
        """Let a family of models judge its time step, which it does along with its derivative."""
        if not np.array_equal(theta, self.theta0) and self.state.derivative_error is None:
            self._family(theta)

    @serial_blas()
    def _truth(self, theta: Parameter) -> TangentMPS:
        truth = self.state if np.array_equal(theta, self.theta0) else self._tangent(theta)
        names = f"the states at θ₀ and at θ = {show(theta)}"
        require_same_sites(self.state.dims, truth.dims, names)
        return truth

    def _tuned(self, room: float = 0) -> Tuned:
        states = self._states.keeping(room)
        return Tuned(states, self._tangent, self.theta0, self.state, self._readout)

    def _require_records(self, records: Any) -> None:
        if not isinstance(records, MPSRecords):
            raise TypeError(
                "records must come from MPSExperiment.simulate or ZZJ.records, "
                f"got {type(records).__name__}"
            )
        if not len(records):
            raise ValueError("records must hold at least one trajectory")
        measured = self._readout.dims[: len(records.dims)]
        require_same_sites(measured, records.dims, "the state and the records")

    def _summary(self) -> tuple[str, dict[str, str]]:
        theta0 = show(self.theta0) if np.ndim(self.theta0) else f"{self.theta0:.10g}"
        rows = {"theta0": theta0, **rows_of(self.state)}
        if not self._readout.is_whole:
            rows["measured"] = str(self._readout)
        return "MPSExperiment", rows | ({"strategy": repr(self.strategy)} if self.strategy else {})


@sources.register
def _source(records: MPSRecords, experiment: Any) -> StateSource:
    if not isinstance(experiment, MPSExperiment):
        raise TypeError(
            f"model must be the MPSExperiment, for MPSRecords, got {type(experiment).__name__}"
        )
    experiment._require_records(records)
    return source_for(experiment._tuned(), records)
