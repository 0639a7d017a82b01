"""A matrix product state together with its derivative."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from typing_extensions import TypeAliasType

from mpsfilter._display import Summarised
from mpsfilter._inputs import as_count, as_positive, as_real
from mpsfilter._types import Numbers, Operators, Theta
from mpsfilter.dynamics.model import Model, as_single_theta
from mpsfilter.mps.bracket.budget import MAX_BOND, SECONDS, as_goal
from mpsfilter.mps.bracket.result import QFIBracket
from mpsfilter.mps.bracket.sites import bracket_of_sites
from mpsfilter.mps.chain import (
    Chain,
    from_arrays,
    from_quimb,
    product_rule,
    require_same_labels,
    require_same_sites,
    to_quimb,
)
from mpsfilter.mps.differences import differentiate_family
from mpsfilter.mps.markov import output_state, require_pure, require_room
from mpsfilter.mps.sweeps import Sweep, sweep

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

_deferring = ContextVar("deferring", default=False)


@contextmanager
def deferring_derivatives() -> Iterator[None]:
    """Let a new `TangentMPS` put off the work on its derivative until that is used.

    A likelihood reads only the state, which costs far less.
    """
    token = _deferring.set(True)
    try:
        yield
    finally:
        _deferring.reset(token)


class TangentMPS(Summarised):
    """A pure state Ψ of many sites and its derivative Ψ' = dΨ/dθ, as two open MPS.

    Ψ need not be normalised, the two may be in any gauge, and site and bond dimensions may vary.
    They are copied and contracted once, here, so a later change to either has no effect.

    Args:
        psi: The state, a quimb ``MatrixProductState``.
        dpsi: Its derivative, with the same site dimensions and any bonds.

    Attributes:
        derivative_error: The estimated relative error of ``dpsi`` if `from_function` computed
            it, and otherwise ``None``.

    See also:
        `output_mps` makes one from a model, and `ZZJ` measures it.

    Examples:
        >>> import quimb.tensor as qtn
        >>> psi = qtn.MPS_computational_state("000")
        >>> dpsi = qtn.MPS_computational_state("010")
        >>> mf.TangentMPS(psi, dpsi).qfi()
        4.0
    """

    derivative_error: float | None = None

    def __init__(self, psi: "MatrixProductState", dpsi: "MatrixProductState") -> None:
        self._hold(from_quimb(psi, "psi"), from_quimb(dpsi, "dpsi"))
        require_same_labels(psi, dpsi)
        self.psi, self.dpsi = psi.copy(), dpsi.copy()  # with the user's tags and names
        for state in self.psi, self.dpsi:
            state.apply_to_arrays(deepcopy)  # quimb's own deep copy takes twice as long

    def _hold(self, psi: Chain, dpsi: Chain | Callable[[], tuple[Chain, Chain]]) -> None:
        """Keep Ψ and Ψ', or a function that gives Ψ' and then Ψ' less a multiple of Ψ."""
        if isinstance(dpsi, Chain):
            require_same_sites(psi.dims, dpsi.dims, "psi and dpsi")
        self._psi = psi
        self._slopes = (dpsi, dpsi) if isinstance(dpsi, Chain) else dpsi
        if not _deferring.get():
            self.qfi()

    @classmethod
    def _of(cls, psi: Chain, dpsi: Chain | Callable[[], tuple[Chain, Chain]]) -> Self:
        state = cls.__new__(cls)
        state._hold(psi, dpsi)
        return state

    def _derivative(self, *, across: bool = False) -> Chain:
        if callable(self._slopes):
            self._slopes = self._slopes()
        return self._slopes[across]

    @cached_property
    def _sweep(self) -> Sweep:
        return sweep(self._psi, self._derivative(across=True))

    @classmethod
    def from_tensors(cls, tensors: Iterable[Numbers], derivatives: Iterable[Numbers]) -> Self:
        """Build the state ``A_1 A_2 … A_n``, and its derivative by the product rule.

        Args:
            tensors: For each site, an array of shape ``(left, site, right)``. The first ``left``
                and the last ``right`` are 1.
            derivatives: The θ-derivative of each, in the same shape.

        Examples:
            Five qubits, each in the state (|0⟩ + exp(iθ)|1⟩)/√2:

            >>> site, dsite = np.array([1, 1]), np.array([0, 1j])
            >>> shape = (5, 1, 2, 1)
            >>> state = mf.TangentMPS.from_tensors(np.resize(site, shape), np.resize(dsite, shape))
            >>> round(state.qfi(), 10)
            5.0
        """
        psi, slopes = from_arrays(tensors, "tensors"), from_arrays(derivatives, "derivatives")
        require_same_sites(psi.dims, slopes.dims, "tensors and derivatives")
        for site, (tensor, slope) in enumerate(zip(psi.tensors, slopes.tensors, strict=True)):
            if tensor.shape != slope.shape:
                raise ValueError(
                    f"tensors and derivatives must have the same bonds, "
                    f"got shapes {tensor.shape} and {slope.shape} at site {site}"
                )
        return cls._of(psi, product_rule(psi.tensors, slopes.tensors))

    @classmethod
    def from_models(cls, models: Sequence[Model], theta: Theta) -> Self:
        """Build the system–output state of a chain whose dynamics changes from step to step.

        Args:
            models: One `Model` for each step. The system starts in the first one's ``initial``.
                They share the system's dimension, while the units' may differ.
            theta: The value of the parameter.

        Returns:
            The state of unit 1, …, unit n and, last, the system.

        Examples:
            >>> models = [mf.models.decay_qubit(lam) for lam in (0.2, 0.5, 0.8)]
            >>> mf.TangentMPS.from_models(models, 0.1).dims
            (2, 2, 2, 2)
        """
        if not isinstance(models, Iterable):
            raise TypeError(
                f"models must be a list with one Model for each step, got {type(models).__name__}"
            )
        if not (models := list(models)):
            raise ValueError("models must hold at least one Model")
        for j, model in enumerate(models):
            require_pure(model, f"models[{j}]", starts=j == 0)
            if model.dims[0] != models[0].dims[0]:
                raise ValueError(
                    f"models must share one system, but models[0] has dimension "
                    f"{models[0].dims[0]} and models[{j}] has dimension {model.dims[0]}"
                )
        return cls._of(*output_state(models, as_single_theta(models[0], theta)))

    @classmethod
    def from_function(
        cls,
        function: "MPSFamily",
        theta: float,
        *,
        step: float | None = None,
        tolerance: float = 1e-3,
    ) -> Self:
        """Differentiate a function θ → MPS, such as a ground state found by DMRG.

        Its norm, phase, gauge and bond dimensions may all jump between calls. It is usually
        called 8 to 18 times, and about 35 if it is noisy. The result has a normalised ``psi``, and
        ``dpsi`` orthogonal to it.

        Args:
            function: Returns a quimb MPS, or a list of tensors as for `from_tensors`.
            theta: The value of the parameter. The function must work on both sides of it.
            step: The distance from ``theta`` to the farthest of seven other calls. By default it
                is searched for.
            tolerance: Warn if the estimated relative error of ``dpsi`` is above this. The
                estimate is kept as ``derivative_error``.

        Raises:
            ValueError: If the state jumps, has a kink, or is too noisy to have a derivative.

        Examples:
            >>> qubits = lambda theta: 8 * [np.reshape([np.cos(theta), np.sin(theta)], (1, 2, 1))]
            >>> round(mf.TangentMPS.from_function(qubits, 0.3).qfi(), 7)
            32.0
        """
        if not callable(function):
            raise TypeError(f"function must be a function θ → MPS, got {type(function).__name__}")
        psi, dpsi, error = differentiate_family(
            lambda value: as_chain(function(value), f"the state at θ = {value:g}"),
            as_real(theta, "theta"),
            None if step is None else as_positive(step, "step"),
            as_positive(tolerance, "tolerance"),
        )
        state = cls._of(psi, dpsi)
        state.derivative_error = error
        return state

    @cached_property
    def psi(self) -> "MatrixProductState":
        """The state, as a quimb ``MatrixProductState``."""
        return to_quimb(self._psi)

    @cached_property
    def dpsi(self) -> "MatrixProductState":
        """The derivative, as a quimb ``MatrixProductState``."""
        return to_quimb(self._derivative())

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site."""
        return self._psi.dims

    def __len__(self) -> int:
        return len(self._psi.tensors)

    def qfi(self) -> float:
        """Return the quantum Fisher information of the normalised state.

        It is ``4 (⟨Ψ'|Ψ'⟩/⟨Ψ|Ψ⟩ − |⟨Ψ|Ψ'⟩/⟨Ψ|Ψ⟩|²)``, and 0 if Ψ' is parallel to Ψ to within
        rounding.
        """
        return self._sweep.qfi

    def qfi_bracket(
        self,
        *,
        keep: Iterable[int] | slice | None = None,
        channel: Operators | Mapping[int, Operators] | None = None,
        rtol: float = 0.02,
        max_bond: int = MAX_BOND,
        budget: float = SECONDS,
        progress: bool = True,
    ) -> QFIBracket:
        """Return rigorous bounds on the QFI of some of the sites, after a noisy channel.

        Args:
            keep: The sites that can be measured; the others are traced out. By default, all.
            channel: Kraus operators, ``(count, after, before)``, through which each kept site
                passes. Or a dict that gives some of the kept sites their own.
            rtol: Stop when ``upper ≤ (1 + rtol) · lower``.
            max_bond: As in `mpsfilter.qfi_bracket`.
            budget: As in `mpsfilter.qfi_bracket`.
            progress: As in `mpsfilter.qfi_bracket`.

        Examples:
            Five qubits in the state (|0⟩ + exp(iθ)|1⟩)/√2. Three are kept, and dephased:

            >>> site, dsite, shape = np.array([1, 1]), np.array([0, 1j]), (5, 1, 2, 1)
            >>> state = mf.TangentMPS.from_tensors(np.resize(site, shape), np.resize(dsite, shape))
            >>> dephasing = [np.sqrt(0.9) * np.eye(2), np.sqrt(0.1) * np.diag([1, -1])]
            >>> round(state.qfi_bracket(keep=range(3), channel=dephasing).lower, 6)
            1.92

        See also:
            `qfi` for the whole state, and `mpsfilter.qfi_bracket` for a model.
        """
        goal = as_goal(rtol, max_bond, budget, progress)
        return bracket_of_sites(
            self._psi, self._derivative(across=True), self.qfi(), keep, channel, goal
        )

    def _summary(self) -> tuple[str, dict[str, str]]:
        low, high = min(self.dims), max(self.dims)
        rows = {
            "sites": f"{len(self):,}, of dimension {low}" + (f" to {high}" if high > low else ""),
            "largest bond": f"{self._psi.bond} in psi, {self._derivative().bond} in dpsi",
            "QFI": f"{self.qfi():.10g}",
        }
        if self.derivative_error is not None:
            rows["error of dpsi"] = f"{self.derivative_error:.0e}, relative"
        return "TangentMPS", rows


#: A function from θ to a quimb MPS, to tensors ``(left, site, right)``, or to a `TangentMPS`.
MPSFamily = TypeAliasType(
    "MPSFamily", "Callable[[float], MatrixProductState | Sequence[Numbers] | TangentMPS]"
)


def sweep_of(state: TangentMPS) -> Sweep:
    """Return the tensors of a state with their environments."""
    return state._sweep


def output_mps(model: Model, theta: Theta, n: int) -> TangentMPS:
    """Return the state of output and system after n steps, with its derivative.

    It is ``Σ |i_1 … i_n⟩ ⊗ K_{i_n} … K_{i_1} |initial⟩``: n + 1 sites, the system last.

    Args:
        model: A model with a pure initial state and no loss. For system and absorber together,
            pass ``Absorber(model, theta0).joint``.
        theta: The value of the parameter.
        n: The number of output units.

    See also:
        `Model.sequence`, to join models whose steps differ.

    Examples:
        >>> state = mf.output_mps(mf.models.decay_qubit(), 0.0, 5)
        >>> len(state), round(state.qfi(), 6)
        (6, 60.861919)
    """
    require_pure(model, "model", starts=True)
    n = as_count(n, "n")
    require_room(n, *model.dims)
    return TangentMPS._of(*output_state([model] * n, as_single_theta(model, theta)))


def as_chain(state: Any, name: str) -> Chain:
    """Read what a family θ → MPS returns: a quimb MPS, a list of tensors or a `TangentMPS`."""
    if isinstance(state, TangentMPS):
        return state._psi
    if isinstance(state, list | tuple | np.ndarray):
        return from_arrays(state, name)
    return from_quimb(state, name)
