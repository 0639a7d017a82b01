"""`SpinChain` against the dense model of the same chain, and against a separate program.

That program took a finite difference of the two-sided master equation on a complex MPS.
"""

import warnings
from collections.abc import Iterator
from functools import partial, reduce

import numpy as np
import quimb.tensor as qtn

import mpsfilter as mf
from validation.report import Check

X, N, LOWER = np.array([[0.0, 1], [1, 0]]), np.diag([0.0, 1]), np.array([[0.0, 1], [0, 0]])


def driven(sites: int, interaction: float = 2.0, decay: float = 1.0) -> mf.SpinChain:
    """Return the chain with H = θ Σ σx/2 + V Σ n n and decay on every site."""

    def hamiltonian(omega: float) -> qtn.LocalHam1D:
        return qtn.LocalHam1D(sites, H2=interaction * np.kron(N, N), H1=omega * X / 2)

    return mf.SpinChain(hamiltonian, [decay**0.5 * LOWER])


def random_chain(sites: int, d: int, seed: int) -> tuple[mf.SpinChain, mf.Model]:
    """Return a chain whose every term is random, complex and linear in θ, and its dense model.

    The strengths of the coupling and of the decay are drawn too, and so is the start's bond.
    """
    rng = np.random.default_rng(seed)

    def draw(*shape: int) -> np.ndarray:
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / (2 * shape[-1]) ** 0.5

    def placed(operator: np.ndarray, site: int) -> np.ndarray:
        rest = d ** (sites - site) // len(operator)
        return reduce(np.kron, [np.eye(d**site), operator, np.eye(rest)])

    pairs, fields = rng.uniform(0.2, 1) * draw(2, sites - 1, d * d, d * d), draw(2, sites, d, d)
    pairs, fields = ((each + each.conj().swapaxes(-1, -2)) / 2 for each in (pairs, fields))
    jumps = rng.uniform(0.2, 0.8) * draw(2, sites, rng.integers(1, 3), d, d)
    start = qtn.MPS_rand_state(sites, int(rng.integers(1, 4)), d, dtype=complex, seed=seed)

    def each(operators: np.ndarray, theta: float) -> dict[int, np.ndarray]:
        return dict(enumerate(operators[0] + theta * operators[1]))

    def hamiltonian(theta: float) -> qtn.LocalHam1D:
        H2 = {(site, site + 1): term for site, term in each(pairs, theta).items()}
        return qtn.LocalHam1D(sites, H2=H2, H1=each(fields, theta))

    model = mf.Model.from_lindblad(
        lambda t: sum(placed(H, j) for part in (pairs, fields) for j, H in each(part, t).items()),
        lambda t: [placed(L, j) for j, stack in each(jumps, t).items() for L in stack],
        dt=0.01,
        initial=np.asarray(start.to_dense()).ravel(),
    )
    return mf.SpinChain(hamiltonian, partial(each, jumps), initial=start), model


def random_chains(quick: bool) -> Iterator[Check]:
    """Every other chain has its bond capped below the exact one. Every third gives its rate."""
    shapes = [(4, 2, 8), (3, 3, 12), (5, 2, 16), (6, 2, 24), (6, 2, 12)]
    for seed in range(3 if quick else 30):
        sites, d, cap = shapes[seed % 5]
        chain, model = random_chain(sites, d, seed)
        options = {"max_bond": cap} if seed % 2 else {"rtol": 1e-3}
        time, is_rate = 1 + seed % 7, seed % 3 == 0
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the QFI.* has not reached")
            found = chain.qfi_rate(0.3, **options) if is_rate else chain.qfi(0.3, time, **options)
        if is_rate:
            dense = mf.qfi_rate(model, 0.3, continuous=True)
        else:
            dense = mf.qfi(model, 0.3, 100 * time, continuous=True)
        name = f"{sites} sites of d = {d}, {'rate' if is_rate else f't = {time}'}"
        name += f", bond {found.bond}{', capped' * (seed % 2)}"
        tolerance = min(found.error / dense, 1)  # an infinite error would pass anything
        yield Check(f"within its stated error of dense; {name}", dense, found.value, tolerance)


def driven_chains(quick: bool) -> Iterator[Check]:
    found = driven(5).qfi(2.0, 5, rtol=1e-6)
    yield Check("5 driven spins = dense", 37.254604, found.value, 1e-6)
    for sites, reference in [(10, 70.92), (20, 138.7), (40, 274.0)][: 1 if quick else None]:
        found = driven(sites).qfi(2.0, 5)
        yield Check(f"{sites} driven spins = reference", reference, found.value, 0.01)
        yield Check("and the stated error is 1%", 0.01, found.error / found.value, 0, "at most")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = driven(12, 4.0, 0.01).qfi(2.0, 20, budget=1 if quick else 20)
    told = not found.converged and any("has not reached" in str(w.message) for w in caught)
    yield Check("a chain that barely decays says that it has not converged", 1, told)
