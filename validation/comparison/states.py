"""General states under noise: what is left, and which measurement gets it."""

import itertools
import warnings
from functools import partial

import numpy as np
import quimb.tensor as qtn
from scipy.optimize import minimize

import mpsfilter as mf
from validation.comparison.cases import Size, percent, show
from validation.comparison.lossy import ahead


def ising(g: float, sites: int) -> qtn.MatrixProductState:
    """Return the ground state of −Σ ZZ − g Σ X."""
    start = qtn.MPS_computational_state("+" * sites)
    hamiltonian = qtn.MPO_ham_ising(sites, j=-4.0, bx=2 * g)
    dmrg = qtn.DMRG2(hamiltonian, bond_dims=12, cutoffs=1e-13, p0=start)
    dmrg.solve(tol=1e-11, max_sweeps=12)
    return dmrg.state


def twisted(angle: float, sites: int, twist: float = 0.05) -> list[np.ndarray]:
    """Return ``exp(−i angle Jy) exp(−i twist Jz²) |+ … +⟩``. The bond counts the ones so far."""
    tensors = [np.stack([np.eye(j, j + 1), np.eye(j, j + 1, 1)], 1) for j in range(1, sites + 1)]
    tensors[-1] = tensors[-1] @ np.exp(
        -1j * twist * (np.arange(sites + 1)[:, None] - sites / 2) ** 2
    )
    return [basis(angle, 0.0) @ tensor for tensor in tensors]


def basis(polar: float, azimuth: float) -> np.ndarray:
    cosine, sine = np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)
    return np.array([[cosine, -sine.conjugate()], [sine, cosine]])


def dephasing(chance: float) -> list[np.ndarray]:
    return [np.sqrt(1 - chance) * np.eye(2), np.sqrt(chance) * np.diag([1, -1])]


def noisy(size: Size) -> bool:
    """Claim: `Lookahead` lies between the best uniform fixed basis and the quantum limit."""
    sites, few, many = (8, 200, 2000) if size.quick else (20, 200, 10_000)
    ground = mf.TangentMPS.from_function(partial(ising, sites=sites), 1.2)
    spins = mf.TangentMPS.from_function(partial(twisted, sites=sites), 0.0)
    verdicts = []

    def row(name: str, state: mf.TangentMPS, chance: float, keep: slice | None = None) -> list[str]:
        noise, whole = {"keep": keep, "channel": dephasing(chance)}, state.qfi()

        def share(angles: np.ndarray | None, count: int = few, seed: int = 0) -> mf.Value:
            strategy = None if angles is None else mf.Fixed(basis(*angles))
            experiment = mf.MPSExperiment(lambda _: state, 0.0, strategy=strategy, **noise)
            found = experiment.cfi(0.0, trajectories=count, seed=seed)
            return mf.Value(found.value / whole, found.stderr / whole)

        grid = np.pi / 8 * np.array([(0, 0), *itertools.product(range(1, 5), range(0, 16, 2))])
        best = max(grid[:: 4 if size.quick else 1], key=lambda x: share(x).value)
        options = {"initial_simplex": best + 0.2 * np.eye(3, 2), "maxfev": 8 if size.quick else 30}
        near = minimize(lambda x: -share(x).value, best, method="Nelder-Mead", options=options).x
        fixed = share(max(best, near, key=lambda x: share(x, 10 * few, 1).value), many, 2)
        free = share(None, many, 3)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the bracket .* has not closed")  # it is printed
            bracket = state.qfi_bracket(**noise, rtol=0.02, budget=30)
        low, high = bracket.lower / whole, bracket.upper / whole
        verdicts.append(ahead(free, fixed) > -3 and free.value - 3 * free.stderr < high)
        limit = f"{100 * low:.1f} to {100 * high:.1f}"
        return [name, f"{chance:g}", f"{whole:.4g}", percent(fixed), percent(free), limit]

    cases = [("Ising", ground, 0.05), ("twisted", spins, 0.05)]
    if not size.quick:
        cases[1:1] = ("Ising", ground, 0.2), ("Ising, every other spin", ground, 0.05, np.s_[::2])
        cases.append(("twisted", spins, 0.2))
    header = ["state", "phase flips", "pure QFI", "best fixed", "`Lookahead`", "quantum limit"]
    show("General states under noise", header, (row(*case) for case in cases))
    return all(verdicts)
