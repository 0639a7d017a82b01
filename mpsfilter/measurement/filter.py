"""The measurement filter, one unit at a time."""

import copy
from typing import cast

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import as_ket, as_outcome
from mpsfilter._types import Array, State, Theta
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.access import as_model, parameters_of
from mpsfilter.dynamics.model import Model
from mpsfilter.kernels.batched.filters import SLOTS, readied, stepper
from mpsfilter.kernels.batched.step import IMPOSSIBLE
from mpsfilter.measurement.design import Design, stage_of
from mpsfilter.measurement.pickers import AbsorbedFilter, BareFilter
from mpsfilter.measurement.strategies import Adaptive, Leg, in_order, next_leg
from mpsfilter.numerics.linear import outer
from mpsfilter.records.records import Records, assemble
from mpsfilter.records.stage import OUTCOME, Stage
from mpsfilter.runtime.limits import require_memory


class Stepper:
    """Runs the picker of any design for one trajectory, from the rule's ``state`` at a step."""

    def __init__(self, design: Design, k: int, state: Array, first: int = 0) -> None:
        self._design, self._k, order = design, k, design.picker.order
        self._order = np.roll(order, -first).tolist() if len(order) > 1 else None
        self._memory = design.picker.allocate(lambda *s: np.zeros(s, complex), k, state.shape)
        self._memory.state[:] = state
        # Writable, as they would be in a pickled copy, so that the kernel is compiled only once.
        rule = copy.deepcopy(readied(design.picker.rule, 1))
        self._kind = rule.__class__
        self._arrays = (*self._memory, *rule, *[0] * (SLOTS - len(rule)))
        self._outcomes: list[int] = []
        self._vectors = np.zeros((64, k), complex)
        stepper(self._kind)(*self._arrays, self._vectors, -1, -1, 0, int(order[first % len(order)]))

    def _observe(self, outcome: int, column: int) -> None:
        """Take a step. The vector is a column of the basis or, for −1, already in `_vectors`."""
        step, order, last, following = len(self._outcomes), self._order, 0, 0
        if order is not None:
            last, following = order[step % len(order)], order[(step + 1) % len(order)]
        stepper(self._kind)(*self._arrays, self._vectors, step, column, last, following)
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

    @property
    def steps(self) -> int:
        """The number of units measured so far."""
        return len(self._outcomes)

    @property
    def absorber(self) -> Absorber | None:
        """The absorber that the units must pass, or ``None``."""
        return self._design.passage.absorber


def stage_so_far(running: Stepper) -> Stage:
    """Return what records keep of the steps taken."""
    vectors = running._vectors[None, : running.steps].copy()
    return stage_of([running._design], np.zeros(1, int), running.steps, vectors)


class MeasurementFilter(Stepper, Summarised):
    """Chooses the basis for each unit from the outcomes so far. It needs no horizon.

    With an absorber this is the filter of Godley and Guţă. System and absorber start in
    ``absorber.state``, and at θ₀ the outcomes hold all the QFI but a bounded part, which
    `final_basis` recovers. Without, the units are measured as they leave the system, which starts
    in ``model.initial``. That this too reaches the QFI rate is numerical evidence, not a theorem.

    Args:
        model: The system. If it is imperfect, the filter is designed on ``model.ideal``.
        theta0: The value of the parameter to tune to.
        absorber: Whether the units pass a coherent absorber before they are measured.

    See also:
        `Experiment` runs any strategy in the same way, and `ZZJ` measures any MPS.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> f = mf.MeasurementFilter(model, 0.2)
        >>> for outcome in [0, 1, 1, 0]:  # in a lab: measure in f.basis
        ...     f.update(outcome)
        >>> mf.log_likelihood(model, f.records(), 0.2) / np.log(2)
        array([-4.])
    """

    def __init__(self, model: Model, theta0: Theta, *, absorber: bool = True) -> None:
        strategy = Adaptive(theta0, absorber=absorber)  # type: ignore[arg-type]
        in_order(strategy, parameters_of(model))
        leg, self._model = next_leg(strategy, 0, 1), as_model(model)
        assert isinstance(leg, Leg)
        design = Design(model, leg.plan)
        self._picker = cast(AbsorbedFilter | BareFilter, design.picker)
        super().__init__(design, model.dims[1], design.picker.first(model))

    def feed(self, vector: State) -> None:
        """Take in a measured vector that need not be a column of `basis`, in place of `update`.

        Use this when the apparatus sets a basis only approximately, or to compare two filters.
        The records keep the vector, and as its outcome the number of the nearest column.
        """
        vector = as_ket(vector, "vector", self._k)
        if np.linalg.norm(vector.conj() @ self._picker.emitted(self._memory)) ** 2 < IMPOSSIBLE:
            raise ValueError("vector cannot be found at theta0: its probability is zero")
        outcome = int(np.abs(vector.conj() @ self.basis).argmax())
        self._vectors[len(self._outcomes)] = vector
        self._observe(outcome, -1)

    def final_basis(self) -> Array:
        """Return the basis for a last measurement of system ⊗ absorber, ``(D, D)``.

        With an absorber, adding this measurement makes the CFI at θ₀ equal to the QFI.
        """
        self._require_operators("final_basis")
        return self._picker.final_basis(self._memory.state[None], self.steps)[0]

    def records(self, final_outcome: int | None = None) -> Records:
        """Return all that has been measured, ready for `mle` with the user's own model.

        Args:
            final_outcome: The outcome of measuring in `final_basis`, if that was done.
        """
        if not self._outcomes:
            raise ValueError("the filter has no records yet: call update first")
        final_outcomes = final_vectors = None
        if final_outcome is not None:
            basis = self.final_basis()
            final_outcome = as_outcome(final_outcome, len(basis), "final_outcome")
            final_outcomes = np.array([final_outcome], OUTCOME)
            final_vectors = basis.T[final_outcomes]
        return assemble(
            np.array([self._outcomes], OUTCOME),
            [stage_so_far(self)],
            final_outcomes=final_outcomes,
            final_vectors=final_vectors,
            system_dimension=self._model.dims[0],
        )

    @property
    def theta0(self) -> float:
        """The value that the filter is tuned to."""
        return self._picker.theta0

    @property
    def chain(self) -> Model:
        """The model whose output is measured: system and absorber, or the system alone."""
        return self._model if self.absorber is None else self.absorber.joint

    @property
    def operator(self) -> Array:
        """``|v⟩⟨ψ| − |ψ⟩⟨v|``, which is the paper's Π_j times k^j."""
        self._require_operators("operator")
        psi, v = self._memory.state
        return self._picker.scale * (outer(v, psi) - outer(psi, v))

    @property
    def unit_state(self) -> Array:
        """The next unit's conditional state ρ at θ₀. `basis` makes its diagonal flat."""
        a = self._picker.emitted(self._memory)
        return a @ a.conj().T

    @property
    def unit_operator(self) -> Array:
        """The next unit's M, the paper's B_j times k^(j−1). `basis` makes its diagonal vanish."""
        a = self._picker.emitted(self._memory)
        X = self._picker.scale * self._memory.images[1] @ a.conj().T
        return X - X.conj().T

    def __copy__(self) -> "MeasurementFilter":
        """Return a filter that goes on independently, and shares the design."""
        return copy.deepcopy(
            self, {id(shared): shared for shared in (self._model, self._design, self._picker)}
        )

    def _require_operators(self, name: str) -> None:
        size = self._memory.state.shape[1]
        require_memory(100.0 * size**2, f"{name}, in dimension {size:,},")

    def _summary(self) -> tuple[str, dict[str, str]]:
        levels = "none" if self.absorber is None else f"of dimension {self.absorber.levels}"
        rows = {"theta0": f"{self.theta0:.10g}", "absorber": levels, "steps": f"{self.steps:,}"}
        return "MeasurementFilter", rows
