"""A chain of spins that emit light."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from mpsfilter._display import Summarised, with_error
from mpsfilter._foreign import is_a
from mpsfilter._inputs import as_real
from mpsfilter._types import Array, State, Terms
from mpsfilter._warnings import warn
from mpsfilter.dynamics.arguments import is_function, require_functions
from mpsfilter.mps.bracket.budget import SECONDS, Goal, as_goal, spending
from mpsfilter.mps.spins.gates import Pairs
from mpsfilter.mps.spins.operators import as_jumps, as_start, as_terms, at
from mpsfilter.mps.spins.refinement import ChainQFI, Refinement
from mpsfilter.numerics.derivatives import differentiate

if TYPE_CHECKING:
    from quimb.tensor import LocalHam1D, MatrixProductState

MAX_BOND = 128


class SpinChain(Summarised):
    """A Lindblad equation on a chain of sites, whose state is held as an MPS.

    It gives the QFI of the spins together with all that they emit, in continuous time, at a cost
    that is linear in the number of spins and in the time.

    Args:
        hamiltonian: A quimb ``LocalHam1D`` with open ends, or a function of θ that returns one.
            Its sites all have one dimension, from 2 to 6.
        jumps: The one-site jumps that every site has: a list of operators and functions of θ.
            Or ``{site: jumps}``, where the key None stands for all other sites. Or a function of θ
            that returns either. None is no jumps.
        initial: The ket in which every site starts, a list with one for each, or a quimb MPS,
            which need not be normalised. By default each site starts in level 0.

    Examples:
        >>> from quimb.tensor import LocalHam1D
        >>> x, n, lower = np.array([[0, 1], [1, 0]]), np.diag([0, 1]), np.array([[0, 1], [0, 0]])
        >>> def hamiltonian(omega):
        ...     return LocalHam1D(10, H2=2 * np.kron(n, n), H1=omega * x / 2)
        >>> found = mf.SpinChain(hamiltonian, [lower]).qfi(2.0, time=5)
        >>> round(found.value), found.converged
        (71, True)

    See also:
        `Model.from_lindblad` for a small system, which can also be measured and fitted.
    """

    def __init__(
        self,
        hamiltonian: "LocalHam1D | Callable[[float], LocalHam1D]",
        jumps: "Terms | Mapping[int | None, Terms] | Callable[[float], Mapping] | None",
        *,
        initial: "State | Sequence[State] | MatrixProductState | None" = None,
    ) -> None:
        if is_function(hamiltonian):
            require_functions(hamiltonian=hamiltonian)
        else:
            as_terms(hamiltonian)
        if is_function(initial):
            raise TypeError("initial must be a state, and cannot be a function of θ")
        self._hamiltonian, self._jumps, self._initial = hamiltonian, jumps, initial

    def qfi(
        self,
        theta: float,
        time: float,
        rtol: float = 0.01,
        *,
        max_bond: int = MAX_BOND,
        budget: float = SECONDS,
        progress: bool = True,
    ) -> ChainQFI:
        """Return the QFI about θ in the spins and in the light that they have emitted by a time.

        The bond grows and the step shrinks until the estimated error is within ``rtol``.

        Args:
            theta: The parameter, a single number.
            time: For how long the chain runs.
            rtol: The relative error to aim at.
            max_bond: The largest bond dimension to try.
            budget: The work allowed, in nominal seconds. It is counted from the sizes of the
                tensors, so the result does not depend on the machine's speed.
            progress: Whether to show a bar in a terminal or a notebook.

        Warns:
            RuntimeWarning: If ``rtol`` was not reached. The result's ``advice`` says why.
        """
        if (time := as_real(time, "time")) < 0:
            raise ValueError(f"time must not be negative, got {time:g}")
        return self._solve(theta, time, as_goal(rtol, max_bond, budget, progress))

    def qfi_rate(
        self,
        theta: float,
        rtol: float = 0.01,
        *,
        max_bond: int = MAX_BOND,
        budget: float = SECONDS,
        progress: bool = True,
    ) -> ChainQFI:
        """Return the QFI per unit time of the whole chain, once it has become stationary.

        The chain is followed from its start until the slope of `qfi` has settled. The arguments
        and the warning are those of `qfi`.

        Raises:
            ValueError: If no site has a jump.
        """
        return self._solve(theta, None, as_goal(rtol, max_bond, budget, progress))

    def _solve(self, theta: float, time: float | None, goal: Goal) -> ChainQFI:
        def terms(theta: float) -> Array:
            return as_terms(at(self._hamiltonian, theta, "hamiltonian"))

        def jumps(theta: float) -> Array:
            return as_jumps(at(self._jumps, theta, "jumps"), sites, d)

        H = terms(theta := as_real(theta, "theta"))
        sites, d = len(H) + 1, round(H.shape[-1] ** 0.5)
        L, start = jumps(theta), as_start(self._initial, sites, d)
        if time is None and not L.any():
            raise ValueError("a chain with no jumps never becomes stationary: use qfi at a time")
        with spending(goal) as budget:
            dH = differentiate(terms, theta, "hamiltonian")
            dL = differentiate(jumps, theta, "jumps") if L.size else L
            found = Refinement(Pairs(H, dH, L, dL), start, time, goal, budget).result()
        if not found.converged:
            what = f"the QFI{' rate' * (time is None)}, {with_error(found.value, found.error)},"
            warn(f"{what} has not reached rtol = {goal.rtol:g}. {found.advice}", RuntimeWarning)
        return found

    def _summary(self) -> tuple[str, dict[str, str]]:
        H, jumps, initial = self._hamiltonian, self._jumps, self._initial
        where = "by site" if isinstance(jumps, Mapping) else "the same on every site"
        state = "an MPS" if is_a(initial, "quimb.TensorNetwork") else "a product state"
        return "SpinChain", {
            "hamiltonian": "a function of θ" if callable(H) else f"constant, on {H.L} sites",
            "jumps": "none"
            if jumps is None
            else "a function of θ"
            if is_function(jumps)
            else where,
            "initial": "level 0 on every site" if initial is None else state,
        }
