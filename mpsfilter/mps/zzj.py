"""The Zhou–Zou–Jiang measurement of an MPS, site by site.

Write Ψ and Ψ', given the outcomes so far, as ``Σ_i |i⟩ ⊗ a_i`` and ``Σ_i |i⟩ ⊗ u_i``, where i
runs over the next site. That site is to be measured in a basis with

    ⟨e|ρ|e⟩ = 1/k,   ⟨e|M|e⟩ = 0,     where  ρ_ij = ⟨a_j|a_i⟩,  X_ij = ⟨a_j|u_i⟩,  M = X − X†.

The right environments give those overlaps, so a step costs only bond² operations.
"""

from typing import Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import as_ket, as_outcome, frozen
from mpsfilter._types import Array, State
from mpsfilter.kernels.batched.sites import choose, condition
from mpsfilter.mps.frame import ROUNDING
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.sweeps import Sweep
from mpsfilter.mps.tangent import TangentMPS, sweep_of
from mpsfilter.numerics.linear import dagger, expectations


class Conditional:
    """The next site of an MPS, given the earlier outcomes, for many trajectories at once."""

    _bases: Array | None

    def __init__(self, sweep: Sweep, index: int, before: Array, rows: Array, found: Array) -> None:
        site, self._sweep, self._index, self._bases = sweep.sites[index], sweep, index, None
        k, bond = site.tensor.shape[1], max(len(site.scale), len(site.dscale))
        self._joint = np.zeros((len(rows), 2, k, bond), complex)
        self._pairs = np.empty((len(rows), 2, k, k), complex)
        room = np.empty(before.shape[3] + bond, complex)
        if not condition(site, before, rows, found, self._joint, self._pairs, room):
            raise FloatingPointError(f"at site {index}, these outcomes make dpsi/psi overflow")

    @classmethod
    def first(cls, state: TangentMPS, trajectories: int) -> Self:
        """Return the first site."""
        swept, found = sweep_of(state), np.ones((trajectories, 1), complex)
        before = np.array([1, swept.weight], complex).reshape(1, 2, 1, 1)
        return cls(swept, 0, before, np.zeros(trajectories, int), found)

    @property
    def rho(self) -> Array:
        """``(trajectories, k, k)``, of trace 1."""
        return self._pairs[:, 0]

    @property
    def x(self) -> Array:
        """``(trajectories, k, k)``, of trace 0, so that ``dρ/dθ = X + X†``."""
        return self._pairs[:, 1]

    @property
    def bases(self) -> Array:
        """The bases in which to measure."""
        if self._bases is None:
            choose(self._pairs.copy(), vectors := np.empty(self.rho.shape, complex))
            self._bases = frozen(vectors.swapaxes(1, 2))
        return self._bases

    def probabilities(self, bases: Array) -> Array:
        """Return the probability of each column. One that is lost in the rounding of ρ is 0."""
        p = expectations(self.rho, bases)
        return np.where(p > ROUNDING, p, 0)

    def given(self, vectors: Array, rows: Array | None = None) -> Self:
        """Return the next site, after trajectory ``rows[t]`` has found ``vectors[t]``."""
        rows = np.arange(len(vectors)) if rows is None else np.array(rows)
        found = np.array(vectors, complex, order="C")
        return type(self)(self._sweep, self._index + 1, self._joint, rows, found)


class ZZJ(Summarised):
    """The adaptive measurement of single sites whose Fisher information is the state's QFI.

    This is the algorithm of Zhou, Zou and Jiang, run on an MPS in time linear in its length.
    Every site is measured in turn, the last included. Read `basis`, measure, and `update`.

    Args:
        state: The state and its derivative, at the θ₀ for which to be optimal.

    See also:
        `MPSExperiment` simulates and fits this measurement. On a Markov chain, `MeasurementFilter`
        needs no horizon.

    Examples:
        >>> z = mf.ZZJ(mf.output_mps(mf.models.decay_qubit(), 0.2, 3))
        >>> for outcome in (0, 1, 1):
        ...     z.update(outcome)
        >>> e = z.basis[:, 0]  # for the system, which is the last site
        >>> print(f"{np.vdot(e, z.unit_state @ e).real:.6f}")
        0.500000
    """

    def __init__(self, state: TangentMPS) -> None:
        if not isinstance(state, TangentMPS):
            raise TypeError(f"state must be a TangentMPS, got {type(state).__name__}")
        self._sites = len(state)
        self._next = Conditional.first(state, 1)
        self._outcomes: list[int] = []
        self._vectors: list[Array] = []

    @property
    def steps(self) -> int:
        """How many sites have been measured, which is also the index of the next one."""
        return len(self._outcomes)

    @property
    def finished(self) -> bool:
        """Whether every site has been measured."""
        return len(self._outcomes) == self._sites

    @property
    def basis(self) -> Array:
        """The basis for the next site: a unitary whose columns are the vectors."""
        return self._current().bases[0]

    @property
    def unit_state(self) -> Array:
        """The next site's density matrix ρ_j, given the outcomes so far. Its trace is 1."""
        return frozen(self._current().rho[0])

    @property
    def unit_operator(self) -> Array:
        """The next site's M_j, the partial trace of ``|Ψ'⟩⟨Ψ| − |Ψ⟩⟨Ψ'|``.

        Here Ψ is the normalised state given the outcomes so far, and Ψ' is orthogonal to it.
        """
        x = self._current().x[0]
        return frozen(x - dagger(x))

    def update(self, outcome: int) -> None:
        """Take in the next site's outcome, the index of a column of `basis`."""
        basis = self.basis
        outcome = as_outcome(outcome, len(basis))
        self._advance(basis[:, outcome], outcome)

    def feed(self, vector: State) -> None:
        """In place of `update`, take in a measured unit vector that was chosen elsewhere."""
        vector = as_ket(vector, "vector", len(self.unit_state))
        if not self._current().probabilities(vector[:, None]).any():
            raise ValueError(f"vector has probability zero at site {self.steps} of this state")
        self._advance(vector, int(np.abs(vector.conj() @ self.basis).argmax()))

    def records(self) -> MPSRecords:
        """Return the outcomes so far and their vectors, for `MPSExperiment.mle`."""
        if not self.steps:
            raise RuntimeError("there are no records yet: no site has been measured")
        vectors = tuple(vector[None].copy() for vector in self._vectors)
        return MPSRecords(np.array([self._outcomes], np.int32), vectors)

    def _current(self) -> Conditional:
        if len(self._outcomes) == self._sites:
            raise RuntimeError(f"all {self._sites} sites have been measured; start a new ZZJ")
        return self._next

    def _advance(self, vector: Array, outcome: int) -> None:
        if self.steps + 1 < self._sites:
            self._next = self._next.given(vector[None])
        self._outcomes.append(outcome)
        self._vectors.append(vector)

    def __copy__(self) -> Self:
        """Return a measurement that goes on independently, and shares the environments."""
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self), _outcomes=[*self._outcomes], _vectors=[*self._vectors])
        return twin

    def _summary(self) -> tuple[str, dict[str, str]]:
        return "ZZJ", {"measured": f"{self.steps:,} of {self._sites:,} sites"}
