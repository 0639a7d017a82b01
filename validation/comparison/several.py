"""Several parameters: the cost Tr(G I⁻¹) of `Lookahead`, and of the best fixed basis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm
from scipy.stats import unitary_group

import mpsfilter as mf
from mpsfilter.measurement.strategies import Strategy
from validation.comparison.cases import Size, show
from validation.comparison.lossy import ahead


@dataclass(frozen=True)
class Problem:
    """An ideal model, an efficiency, and the one parameter of interest, if not all are."""

    name: str
    model: mf.Model
    theta: tuple[float, ...]
    eta: float
    only: int | None = None

    @cached_property
    def lossless(self):
        return mf.qfi_matrix(self.model, self.theta)

    @cached_property
    def weights(self) -> np.ndarray:
        """G = F, or the weight that makes one parameter's least cost 1."""
        F = self.lossless.matrix
        if self.only is None:
            return F
        return np.diag(np.eye(len(F))[self.only]) / np.linalg.inv(F)[self.only, self.only]

    def rate(self, strategy: Strategy, n: int, seed: int) -> np.ndarray:
        model = self.model.with_efficiency(self.eta)
        return mf.cfi(model, self.theta, strategy, n, trajectories=32, seed=seed).value / n

    def cost_of(self, rate: np.ndarray) -> float:
        return np.linalg.solve(rate + 1e-12 * self.lossless.matrix, self.weights).trace()

    def cost(self, strategy: Strategy, batches: int) -> mf.Value:
        """Return the cost of the mean CFI in batches of long runs, with a jackknife error."""
        rates = np.array([self.rate(strategy, 20_000, 1000 + seed) for seed in range(batches)])
        others = [self.cost_of((rates.sum(axis=0) - rate) / (batches - 1)) for rate in rates]
        return mf.Value(self.cost_of(rates.mean(axis=0)), np.std(others) * np.sqrt(batches - 1))


def random_model(d: int, k: int, p: int, seed: int) -> mf.Model:
    """Return a Haar-random collision, followed by a rotation with p random generators."""
    first, *frames = unitary_group.rvs(d * k, p + 1, random_state=seed)
    generators = np.array([U * np.linspace(-1, 1, d * k) @ U.conj().T for U in frames])
    return mf.Model.from_unitary(
        lambda theta: expm(1j * np.tensordot(theta, generators, 1)) @ first, (d, k)
    )


def candidates(k: int, rng: np.random.Generator) -> list[np.ndarray]:
    """For a qubit, cover the sphere in rings that crowd towards counting. Otherwise, draw bases."""
    if k > 2:
        return [*unitary_group.rvs(k, 150, random_state=rng)]
    rings = np.outer(np.geomspace(0.02, 1, 10), np.exp(2j * np.pi * np.arange(12) / 12))
    return [mf.bases.local_oscillator(alpha) for alpha in (0, *rings.ravel())]


def refined(problem: Problem, basis: np.ndarray, rounds: int, rng) -> np.ndarray:
    """Move to the mean of the best quarter of nearby bases, again and again, which noise allows."""
    k, radius = len(basis), 0.25 * min(np.abs(basis).min() + 0.1, 1) if len(basis) == 2 else 0.25

    def turned(x: np.ndarray) -> np.ndarray:
        return basis @ expm(np.triu(x, 1) - np.triu(x, 1).conj().T)

    for seed in range(1, rounds + 1):
        steps = radius * rng.normal(size=(4 * k, k, k, 2)) @ [1, 1j]
        steps = np.concatenate([steps, -steps])
        costs = [problem.cost_of(problem.rate(mf.Fixed(turned(x)), 2000, seed)) for x in steps]
        basis, radius = turned(steps[np.argsort(costs)[: 2 * k]].mean(axis=0)), 0.85 * radius
    return basis


def best_fixed(problem: Problem, size: Size) -> mf.Value:
    """Refine the three best candidates, and return the least of their costs on new samples."""
    k, rng = problem.model.dims[1], np.random.default_rng(0)
    starts = candidates(k, rng)
    starts.sort(key=lambda basis: problem.cost_of(problem.rate(mf.Fixed(basis), 2000, 0)))
    rounds, count = (2, 1) if size.quick else (6 * (k - 1), 3)
    ends = (mf.Fixed(refined(problem, basis, rounds, rng)) for basis in starts[:count])
    return min((problem.cost(end, 6 if size.quick else 10) for end in ends), key=float)


def problems(quick: bool) -> Iterator[Problem]:
    atom = mf.models.driven_atom(("omega", "delta"), dt=0.1)
    for eta in (1, 0.9) if quick else (1, 0.9, 0.5):
        yield Problem("atom, (Ω, Δ) = (2, 1)", atom, (2.0, 1.0), eta)
    if not quick:
        yield Problem("the same, for Ω alone", atom, (2.0, 1.0), 0.9, only=0)
        for seed, (d, k, p, eta) in enumerate([(3, 2, 2, 1), (3, 2, 3, 0.9), (2, 3, 2, 0.7)]):
            name = f"random, d = {d}, k = {k}, {p} parameters"
            yield Problem(name, random_model(d, k, p, seed), (0.3,) * p, eta)


def costs(size: Size) -> bool:
    """Claims: `Lookahead` lies between Holevo's bound and the best fixed basis.

    For the atom it is within 15% of the first with no loss, and 20% below the second at η = 0.9.
    """
    verdicts = []

    def row(number: int, problem: Problem) -> list[str]:
        weights = None if problem.only is None else problem.weights
        free = problem.cost(mf.Lookahead(problem.theta, weights=weights), 6 if size.quick else 10)
        fixed, holevo = best_fixed(problem, size), problem.lossless.holevo(problem.weights)
        verdicts.append(ahead(free, mf.Value(holevo, 0)) > -3 and ahead(fixed, free) > -3)
        goals = mf.Value(1.15 * holevo, 0), mf.Value(0.8 * fixed.value, 0.8 * fixed.stderr)
        verdicts.extend(ahead(goal, free) > 2 for goal in goals[number : number + 1])
        ratio = f"{free.value / fixed.value:.2f}"
        return [problem.name, f"{problem.eta:g}", f"{holevo:.3f}", repr(free), repr(fixed), ratio]

    header = ["model", "efficiency", "Holevo, with no loss", "`Lookahead`", "best fixed", "ratio"]
    show("Several parameters", header, (row(*each) for each in enumerate(problems(size.quick))))
    return all(verdicts)
