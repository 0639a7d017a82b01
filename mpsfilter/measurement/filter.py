"""The measurement filter, one unit at a time."""

import copy
from typing import Any

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import Array, as_flag, as_ket, as_outcome, require_memory
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import as_model
from mpsfilter.dynamics.transfer import as_single_parameter
from mpsfilter.kernels.filter import advance, allocate
from mpsfilter.measurement.design import Design, initial_ket, outer, tuning_of
from mpsfilter.records.records import OUTCOME, Records
from mpsfilter.records.stage import Stage


class MeasurementFilter(Summarised):
    """Chooses the basis for each unit from the outcomes so far. It needs no horizon.

    With an absorber this is the filter of Godley and Guţă. System and absorber start in
    ``absorber.state``, and at θ₀ the outcomes hold all the QFI but a bounded part, which
    `final_basis` recovers. Without, the units are measured as they leave the system, which starts
    in ``model.initial``. That this too reaches the QFI rate is numerical evidence, not a theorem.

    Args:
        model: The system. If it is imperfect, the filter is designed on ``model.ideal``.
        theta0: The value of the parameter to tune to.
        absorber: Whether the units pass a coherent absorber before they are measured.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> f = mf.MeasurementFilter(model, 0.2)
        >>> for outcome in [0, 1, 1, 0]:  # in a lab: measure in f.basis
        ...     f.update(outcome)
        >>> mf.log_likelihood(model, f.records(), 0.2) / np.log(2)
        array([-4.])
    """

    def __init__(self, model: Model, theta0: float, *, absorber: bool = True) -> None:
        theta0, absorber = as_single_parameter(theta0, "theta0"), as_flag(absorber, "absorber")
        design = Design(as_model(model), theta0, absorber)
        self._begin(model, design, design.start(initial_ket(model)[None])[0])

    @classmethod
    def _from_design(cls, model: Model, design: Design, kets: Array) -> "MeasurementFilter":
        new = cls.__new__(cls)
        new._begin(model, design, kets)
        return new

    def _begin(self, model: Model, design: Design, kets: Array) -> None:
        self._model, self._design = model, design
        self._k = k = len(design.operators.kraus)
        self._memory = allocate(lambda *shape: np.zeros(shape, complex), k, kets.shape[1])
        self._memory.kets[:] = kets
        # Writable, as they would be in a pickled copy, so that the kernel is compiled only once.
        self._arrays = (*map(np.array, design.operators), *self._memory)
        self._outcomes: list[int] = []
        self._vectors = np.zeros((64, k), complex)
        advance(*self._arrays, self._vectors, -1, -1)

    def _observe(self, outcome: int, column: int) -> None:
        """Take a step. The vector is a column of the basis or, for −1, already in `_vectors`."""
        step = len(self._outcomes)
        advance(*self._arrays, self._vectors, step, column)
        self._outcomes.append(outcome)
        if step + 1 == len(self._vectors):
            self._vectors = np.concatenate([self._vectors, np.zeros_like(self._vectors)])

    @property
    def basis(self) -> Array:
        """The basis for the next unit: a ``(k, k)`` unitary whose columns are the vectors."""
        return self._memory.basis.copy().T

    def update(self, outcome: int) -> None:
        """Take in that the unit was found in column ``outcome`` of `basis`.

        An outcome out of range is refused, and leaves the filter as it was.
        """
        if type(outcome) is not int or not 0 <= outcome < self._k:
            outcome = as_outcome(outcome, self._k)
        self._observe(outcome, outcome)

    def feed(self, vector: Any) -> None:
        """Take in a measured vector that need not be a column of `basis`, in place of `update`.

        Use this when the apparatus sets a basis only approximately, or to compare two filters.
        The records keep the vector, and as its outcome the number of the nearest column.
        """
        vector = as_ket(vector, "vector", self._k)
        if np.vdot(vector, self.unit_state @ vector).real < 1e-24:
            raise ValueError("vector cannot be found at theta0: its probability is zero")
        outcome = int(np.abs(vector.conj() @ self.basis).argmax())
        self._vectors[len(self._outcomes)] = vector
        self._observe(outcome, -1)

    def final_basis(self) -> Array:
        """Return the basis for a last measurement of system ⊗ absorber, ``(D, D)``.

        With an absorber, adding this measurement makes the CFI at θ₀ equal to the QFI.
        """
        self._require_operators("final_basis")
        return self._design.final_basis(self._memory.kets[None])[0]

    def records(self, final_outcome: int | None = None) -> Records:
        """Return all that has been measured, ready for `mle` with the user's own model.

        Args:
            final_outcome: The outcome of measuring in `final_basis`, if that was done.
        """
        n = len(self._outcomes)
        if n == 0:
            raise ValueError("the filter has no records yet: call update first")
        final_outcomes = final_vectors = None
        if final_outcome is not None:
            basis = self.final_basis()
            final_outcome = as_outcome(final_outcome, len(basis), "final_outcome")
            final_outcomes = np.array([final_outcome], OUTCOME)
            final_vectors = basis.T[final_outcomes]
        tuning = tuning_of([self._design], np.zeros(1, int))
        return Records._assemble(
            np.array([self._outcomes], OUTCOME),
            [Stage(n, vectors=self._vectors[None, :n].copy(), tuning=tuning)],
            final_outcomes=final_outcomes,
            final_vectors=final_vectors,
            system_dimension=self._model.dims[0],
        )

    @property
    def theta0(self) -> float:
        """The value that the filter is tuned to."""
        return self._design.theta0

    @property
    def steps(self) -> int:
        """The number of units measured so far."""
        return len(self._outcomes)

    @property
    def absorber(self) -> Absorber | None:
        """The absorber that the units must pass, or ``None``."""
        return self._design.absorber

    @property
    def chain(self) -> Model:
        """The model whose output is measured: system and absorber, or the system alone."""
        return self._model if self.absorber is None else self.absorber.joint

    @property
    def operator(self) -> Array:
        """``|v⟩⟨ψ| − |ψ⟩⟨v|``, which is the paper's Π_j times k^j."""
        self._require_operators("operator")
        psi, v = self._memory.kets
        return self._design.scale * (outer(v, psi) - outer(psi, v))

    @property
    def unit_state(self) -> Array:
        """The next unit's conditional state ρ at θ₀. `basis` makes its diagonal flat."""
        a = self._emitted()
        return a @ a.conj().T

    @property
    def unit_operator(self) -> Array:
        """The next unit's M, the paper's B_j times k^(j−1). `basis` makes its diagonal vanish."""
        X = self._design.scale * self._memory.images[1] @ self._emitted().conj().T
        return X - X.conj().T

    def _emitted(self) -> Array:
        """Return the vectors ``a_i = W_i ψ``."""
        if self.absorber is None:
            return self._memory.images[0]
        return np.outer(np.eye(self._k)[0], self._memory.kets[0])

    def __copy__(self) -> "MeasurementFilter":
        """Return a filter that goes on independently, and shares the design."""
        return copy.deepcopy(self, {id(shared): shared for shared in (self._model, self._design)})

    def _require_operators(self, name: str) -> None:
        size = self._memory.kets.shape[1]
        require_memory(100.0 * size**2, f"{name}, in dimension {size:,},")

    def _summary(self) -> tuple[str, dict[str, str]]:
        levels = "none" if self.absorber is None else f"of dimension {self.absorber.levels}"
        rows = {"theta0": f"{self.theta0:.10g}", "absorber": levels, "steps": f"{self.steps:,}"}
        return "MeasurementFilter", rows
