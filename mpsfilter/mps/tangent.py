"""A matrix product state together with its derivative."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from typing_extensions import TypeAliasType

from mpsfilter._display import Summarised, rows_of, show
from mpsfilter._inputs import as_count, as_parameter, as_positive
from mpsfilter._types import Numbers, Operators, Parameter, Reals, Theta
from mpsfilter.dynamics.access import as_theta
from mpsfilter.dynamics.model import Model
from mpsfilter.information.matrix import QFIMatrix, pure_matrix
from mpsfilter.mps.bracket.budget import MAX_BOND, SECONDS, as_goal
from mpsfilter.mps.bracket.result import QFIBracket
from mpsfilter.mps.bracket.sites import bracket_of_sites
from mpsfilter.mps.chain import (
    Chain,
    derivatives_of,
    from_arrays,
    require_same_labels,
    require_same_sites,
    to_quimb,
)
from mpsfilter.mps.differences import differentiate_family, name_at
from mpsfilter.mps.foreign import Sites, from_foreign, is_ket_with_dims
from mpsfilter.mps.frame import ROUNDING, Frame, compressed, normalised
from mpsfilter.mps.markov import output_state, require_pure, require_room
from mpsfilter.mps.sweeps import Sweep, sweep, tangent_frame

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

#: Ψ', or a function that gives Ψ' and then Ψ' less a multiple of Ψ.
_Slope = Chain | Callable[[], tuple[Chain, Chain]]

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
        psi: The state: a quimb ``MatrixProductState`` or circuit, a ket of QuTiP or dynamiqs, or
            any other ket with its sites' dimensions, as a pair ``(ket, dims)``.
        dpsi: Its derivative, with the same site dimensions and any bonds. If θ is a vector, a
            list with one for each parameter.

    Attributes:
        derivative_error: The estimated relative error of ``dpsi`` if `from_function` computed
            it, and otherwise ``None``. Of several, the largest.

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

    def __init__(self, psi: Sites, dpsi: Sites | Sequence[Sites]) -> None:
        state = from_foreign(psi, "psi")
        if isinstance(dpsi, list | tuple) and not is_ket_with_dims(dpsi):
            if not dpsi:
                raise ValueError("dpsi must hold at least one derivative")
            self._hold(state, [from_foreign(x, f"dpsi[{j}]") for j, x in enumerate(dpsi)])
        else:
            self._hold(state, from_foreign(dpsi, "dpsi"))

    def _hold(self, psi: Chain, dpsi: _Slope | Sequence[_Slope]) -> None:
        """Keep Ψ and its derivative, or a list of them if θ is a vector."""
        self._psi, self._is_vector = psi, isinstance(dpsi, list)
        self._slopes: list[Any] = []
        for slope in dpsi if isinstance(dpsi, list) else [dpsi]:
            if isinstance(slope, Chain):
                require_same_sites(psi.dims, slope.dims, "psi and dpsi")
                require_same_labels(psi, slope)
            self._slopes.append((slope, slope) if isinstance(slope, Chain) else slope)
        if not _deferring.get():
            _ = self._frame if self._is_vector else self._sweep  # so that faults show now

    @classmethod
    def _of(cls, psi: Chain, dpsi: _Slope | Sequence[_Slope], error: float | None = None) -> Self:
        state = cls.__new__(cls)
        state._hold(psi, dpsi)
        state.derivative_error = error
        return state

    def _derivatives(self, *, across: bool = False) -> list[Chain]:
        self._slopes = [slope() if callable(slope) else slope for slope in self._slopes]
        return [pair[across] for pair in self._slopes]

    @cached_property
    def _sweep(self) -> Sweep:
        if len(self._slopes) > 1:
            raise ValueError(
                f"the state has {len(self._slopes)} parameters, but this takes one. Use "
                "state.qfi_matrix(), or state.along(direction) for one direction of θ"
            )
        return sweep(self._psi, *self._derivatives(across=True))

    @cached_property
    def _frame(self) -> Frame:
        return tangent_frame(self._psi, self._derivatives(across=True))

    @classmethod
    def from_tensors(cls, tensors: Iterable[Numbers], derivatives: Iterable[Numbers]) -> Self:
        """Build the state ``A_1 A_2 … A_n``, and its derivative by the product rule.

        Args:
            tensors: For each site, an array of shape ``(left, site, right)``. The first ``left``
                and the last ``right`` are 1.
            derivatives: The θ-derivative of each, in the same shape. If θ is a vector, each
                has a leading axis with an entry for each parameter.

        Examples:
            Five qubits, each in the state (|0⟩ + exp(iθ)|1⟩)/√2:

            >>> site, dsite = np.array([1, 1]), np.array([0, 1j])
            >>> shape = (5, 1, 2, 1)
            >>> state = mf.TangentMPS.from_tensors(np.resize(site, shape), np.resize(dsite, shape))
            >>> round(state.qfi(), 10)
            5.0
        """
        psi = from_arrays(tensors, "tensors")
        return cls._of(psi, derivatives_of(psi, derivatives))

    @classmethod
    def from_models(cls, models: Sequence[Model], theta: Theta) -> Self:
        """Build the system–output state of a chain whose dynamics changes from step to step.

        Args:
            models: One `Model` for each step. The system starts in the first one's ``initial``.
                They share the system's dimension, while the units' may differ.
            theta: The parameter, or a vector of them.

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
        return cls._of(*_output(models, as_theta(models[0], theta)))

    @classmethod
    def from_function(
        cls,
        function: "MPSFamily",
        theta: Reals,
        *,
        step: Reals | None = None,
        tolerance: float = 1e-3,
    ) -> Self:
        """Differentiate a function θ → MPS, such as a ground state found by DMRG.

        Its norm, phase, gauge and bond dimensions may all jump between calls. For each parameter it
        is usually called 7 to 18 times, or 20 to 30 if it is noisy. The result has a normalised
        ``psi``, and ``dpsi`` orthogonal to it.

        Args:
            function: Returns a state as for `TangentMPS`, or tensors as for `from_tensors`.
            theta: The parameter, or a vector of them. The function must work on both sides of it.
            step: The distance from ``theta`` to the farthest of seven other calls, perhaps one
                for each parameter. By default it is searched for.
            tolerance: Warn if the estimated relative error of ``dpsi`` is above this. The
                estimate is kept as ``derivative_error``.

        Raises:
            ValueError: If the state jumps, as a degenerate ground state does, has a kink, or is too
                noisy to have a derivative.

        Examples:
            >>> qubits = lambda theta: 8 * [np.reshape([np.cos(theta), np.sin(theta)], (1, 2, 1))]
            >>> round(mf.TangentMPS.from_function(qubits, 0.3).qfi(), 7)
            32.0
        """
        if not callable(function):
            raise TypeError(f"function must be a function θ → MPS, got {type(function).__name__}")
        point, tolerance = as_parameter(theta), as_positive(tolerance, "tolerance")
        psi, slopes, error = differentiate_family(
            lambda value: as_chain(function(value), name_at(value)), point, step, tolerance
        )
        return cls._of(psi, slopes[0] if isinstance(point, float) else slopes, error)

    @cached_property
    def psi(self) -> "MatrixProductState":
        """The state, as a quimb ``MatrixProductState``."""
        return to_quimb(self._psi)

    @cached_property
    def dpsi(self) -> "MatrixProductState | list[MatrixProductState]":
        """The derivative, as a quimb ``MatrixProductState``. If θ is a vector, a list of them."""
        slopes = [*map(to_quimb, self._derivatives())]
        return slopes if self._is_vector else slopes[0]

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

    def qfi_matrix(self) -> QFIMatrix:
        """Return the QFI matrix, with Holevo's bound and the rest, as `mpsfilter.qfi_matrix` does.

        Examples:
            >>> spin = lambda t: [np.cos(t[0] / 2), np.sin(t[0] / 2) * np.exp(1j * t[1])]
            >>> qubits = lambda t: 10 * [np.reshape(spin(t), (1, 2, 1))]
            >>> result = mf.TangentMPS.from_function(qubits, [np.pi / 2, 0.3]).qfi_matrix()
            >>> result.matrix.diagonal().round(6), result.compatible, round(result.holevo(), 6)
            (array([10., 10.]), False, 0.4)
        """
        slopes = self._frame.coordinates[1:]
        return pure_matrix(slopes, f"{len(self):,} sites", self.derivative_error or 0.0)

    def along(self, direction: Reals) -> Self:
        """Return the state of one parameter t, for ``θ + t · direction``.

        It has a `qfi`, a `qfi_bracket` and a `ZZJ` measurement. Its ``psi`` is normalised.

        Examples:
            >>> qubits = lambda t: 10 * [np.reshape([1, np.exp(1j * (t[0] - t[1]))], (1, 2, 1))]
            >>> round(mf.TangentMPS.from_function(qubits, [0.3, 1.2]).along([1, -1]).qfi(), 6)
            40.0
        """
        shares, slopes = (
            np.atleast_1d(as_parameter(direction, "direction")),
            self._frame.coordinates[1:],
        )
        if len(shares) != len(slopes) or not shares.any():
            raise ValueError(
                f"direction must be a non-zero vector of length {len(slopes)}, got {show(shares)}"
            )
        size, error = float(np.linalg.norm(slope := shares @ slopes)), self.derivative_error
        if error:  # the parts may cancel, and their errors need not
            error *= float(np.abs(shares) @ np.linalg.norm(slopes, axis=1))
            error = error and error / max(size, error)
        dpsi = compressed(self._frame.chain(slope), ROUNDING * size)
        return self._of(normalised(self._psi, "psi"), dpsi, error)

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

        With several parameters, use ``along(direction).qfi_bracket(…)``.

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
        goal, total = as_goal(rtol, max_bond, budget, progress), self.qfi()
        (dpsi,) = self._derivatives(across=True)
        return bracket_of_sites(self._psi, dpsi, total, keep, channel, goal)

    def _summary(self) -> tuple[str, dict[str, str]]:
        low, high, bond = min(self.dims), max(self.dims), max(x.bond for x in self._derivatives())
        rows = {
            "sites": f"{len(self):,}, of dimension {low}" + (f" to {high}" if high > low else ""),
            "largest bond": f"{self._psi.bond} in psi, {bond} in dpsi",
        }
        if self._is_vector:
            rows["QFI matrix"] = rows_of(self.qfi_matrix())["matrix"]
        else:
            rows["QFI"] = f"{self.qfi():.10g}"
        if self.derivative_error is not None:
            rows["error of dpsi"] = f"{self.derivative_error:.0e}, relative"
        return "TangentMPS", rows


#: A function from θ to `Sites`, to tensors ``(left, site, right)``, or to a `TangentMPS`.
MPSFamily = TypeAliasType("MPSFamily", "Callable[..., Sites | Sequence[Numbers] | TangentMPS]")


def frame_of(state: TangentMPS) -> Frame:
    """Return the `tangent_frame` of a state."""
    return state._frame


def sweep_of(state: TangentMPS) -> Sweep:
    """Return the tensors of a state with their environments."""
    return state._sweep


def output_mps(model: Model, theta: Theta, n: int) -> TangentMPS:
    """Return the state of output and system after n steps, with its derivative.

    It is ``Σ |i_1 … i_n⟩ ⊗ K_{i_n} … K_{i_1} |initial⟩``: n + 1 sites, the system last.

    Args:
        model: A model with a pure initial state and no loss. For system and absorber together,
            pass ``Absorber(model, theta0).joint``.
        theta: The parameter, or a vector of them.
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
    return TangentMPS._of(*_output([model] * n, as_theta(model, theta)))


def _output(models: list[Model], theta: Parameter) -> tuple[Chain, _Slope | Sequence[_Slope]]:
    if isinstance(theta, float):
        return output_state(models, theta)
    lines = [{x: x.along(theta, axis) for x in set(models)} for axis in np.eye(len(theta))]
    states = [output_state([line[model] for model in models], 0.0) for line in lines]
    return states[0][0], [slope for _, slope in states]


def as_chain(state: Any, name: str) -> Chain:
    """Read what an `MPSFamily` returns."""
    if isinstance(state, TangentMPS):
        return state._psi
    if isinstance(state, list | tuple | np.ndarray) and not is_ket_with_dims(state):
        return from_arrays(state, name)
    return from_foreign(state, name)
