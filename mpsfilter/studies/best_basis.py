"""A fair opponent for the filter: the fixed basis with the most information per step."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsfilter._display import Summarised, with_error
from mpsfilter._inputs import as_positive
from mpsfilter._types import Array, Seed, Theta
from mpsfilter.bases import counting, homodyne
from mpsfilter.dynamics.access import as_model, as_single_theta
from mpsfilter.dynamics.model import Model
from mpsfilter.inference.results import Value
from mpsfilter.information.step import check_step
from mpsfilter.measurement.strategies import Fixed
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import WIDTH, as_threads
from mpsfilter.runtime.seeds import as_seed
from mpsfilter.studies.long_run import LongRun, sampled_rate

#: An outcome is rare if it comes less often than this in one relaxation time.
RARE = 0.02

#: Counting, and the eigenbasis of a unit, are admitted down to this frequency of an outcome.
SCARCE = 1e-4

#: The exact rate solves d² equations, so above this dimension it is sampled like any other.
EXACT_DIMENSION = 16

#: The size of a sample from which the search is in its final round, and the largest size.
FINAL, LARGEST = 16, 256

#: A chain that takes more steps than this to relax would be sampled for hours.
SLOWEST = 1e5


@dataclass(frozen=True, eq=False, repr=False)
class BestBasis(Summarised):
    """The result of `best_fixed_basis`.

    Attributes:
        strategy: The measurement, for `cfi`, `simulate` and `study`.
        rate: Its Fisher information per step, in the long run.
        stderr: The standard error of the rate, or 0 if that is exact.
        probabilities: How often each outcome occurs, in decreasing order.
        passed_over: If counting, or the eigenbasis of a unit, has an outcome too rare to judge and
            may be better, its probability. Otherwise ``None``.
    """

    strategy: Fixed
    rate: float
    stderr: float
    probabilities: tuple[float, ...]
    passed_over: float | None = None

    @property
    def basis(self) -> Array:
        """The ``(k, k)`` unitary whose columns are the vectors."""
        return self.strategy.basis

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            "rate": f"{with_error(self.rate, self.stderr)} per step",
            "strategy": repr(self.strategy),
            "probabilities": ", ".join(f"{p:.3g}" for p in self.probabilities),
        }
        if self.passed_over is not None:
            rows["passed over"] = (
                f"a basis with a rare outcome, of probability {self.passed_over:.2g}"
            )
        return "Best fixed basis", rows


def best_fixed_basis(
    model: Model,
    theta: Theta,
    *,
    seed: Seed = None,
    effort: float = 1.0,
    threads: int | None = None,
) -> BestBasis:
    """Search all bases for the one that gives the most Fisher information per step.

    The search climbs from counting, from the best homodyne angle and from random bases, so it can
    miss a narrow peak. Where the stationary state is pure, rates are exact. Otherwise they are
    sampled, and the winner's is sampled afresh, so that luck in the search does not inflate it.

    Near a dark state the rate can go on rising as one outcome becomes ever rarer, until no record
    of a practical length holds it. With exact rates, the climb therefore keeps to outcomes that
    come once in 50 relaxation times. With sampled ones, a basis is judged by its rate less its
    standard error. Counting and the eigenbasis of a unit always compete, unless an outcome comes
    less than once in 10,000 steps; ``passed_over`` then says so.

    Args:
        model: A chain with one stationary state, and any imperfections.
        theta: The value at which the information is wanted.
        seed: As for `simulate`.
        effort: Multiplies the number of steps sampled, and so the time. Errors fall as its root,
            and outcomes may be rarer by this factor.
        threads: The most threads to use. By default, all cores.

    Raises:
        ValueError: If there are many stationary states, or the chain is too slow to sample.

    See also:
        `cfi`, to set the result against a filter.

    Examples:
        >>> best = mf.best_fixed_basis(mf.models.decay_qubit(), 0.0, seed=1)
        >>> round(best.rate, 2), best.stderr
        (13.52, 0.0)
    """
    model, theta = as_model(model), as_single_theta(model, theta)
    effort = as_positive(effort, "effort")
    rng, threads = np.random.default_rng(as_seed(seed)), as_threads(threads)
    with serial_blas():
        search = _Search(model, theta, rng, effort, threads)
        exact = search.chain.is_pure and model.dims[0] <= EXACT_DIMENSION
        basis, rate = search.exactly() if exact else search.by_sampling()
    check_step(model, theta, classical=True)
    probabilities = search.chain.probabilities(basis).clip(0)
    order = np.argsort(-probabilities, kind="stable")
    strategy = Fixed((basis * np.exp(-1j * np.angle(basis[0])))[:, order])  # first entries ≥ 0
    frequencies = tuple(probabilities[order].tolist())
    return BestBasis(
        strategy, rate.value, rate.stderr, frequencies, search.passed_over(rate, exact)
    )


class _Search:
    """A search of U(k). The phases of the vectors do not matter, which leaves k(k − 1) angles."""

    def __init__(
        self, model: Model, theta: float, rng: np.random.Generator, effort: float, threads: int
    ) -> None:
        self.chain = LongRun(model, theta)
        self.model, self.theta = model.with_initial(self.chain.ket), theta
        self.rng, self.threads, self.k = rng, threads, model.dims[1]
        self.angles = self.k * (self.k - 1)
        self.rare = min(RARE / max(effort, 1) / self.chain.relaxation, 0.5 / self.k)
        self.scarce = min(SCARCE / effort, self.rare)
        self.natural = [counting(self.k), np.linalg.eigh(self.chain.unit)[1]]
        # Mixed conditional states cost more to follow, and their information varies less.
        scale = effort if model.is_ideal else effort / 2
        self.steps = scale * max(20_000, 3000 * self.chain.relaxation)

    def turned(self, basis: Array, angles: Array) -> Array:
        """Rotate each pair of vectors, in units that change the rarer one's amplitude by its size.

        So one scale serves a weak local oscillator at a small dt as well as a balanced basis.
        """
        p = np.maximum(self.chain.probabilities(basis), self.rare)
        scale = np.sqrt(np.minimum.outer(p, p) / np.maximum.outer(p, p))
        X = np.zeros((self.k, self.k), complex)
        X[np.triu_indices(self.k, 1)] = angles.reshape(-1, 2) @ [1, 1j]
        values, U = np.linalg.eigh(scale * (X + dagger(X)))
        return basis @ (U * np.exp(1j * values)) @ dagger(U)

    def rarest(self, basis: Array) -> float:
        """Return the least probability among the outcomes that can occur."""
        p = self.chain.probabilities(basis)
        return float(p[p > 1e-15].min())  # anything less is rounding

    def passed_over(self, best: Value, exact: bool) -> float | None:
        """Return the rarest probability in a natural basis that was not judged, and may win."""
        for basis in self.natural:
            better = not exact or self.chain.exact_rate(basis)[0] > 1.01 * best.value
            if better and self.rarest(basis) < self.scarce:
                return self.rarest(basis)
        return None

    def homodynes(self) -> list[Array]:
        angles = np.linspace(0, np.pi, 12, endpoint=False)
        return [homodyne(a, self.k, channel=j) for j in range(1, self.k) for a in angles]

    def scattered(self, count: int) -> list[Array]:
        """Return random bases, from near the eigenbasis of a unit's state to far from it."""
        centre, bases = np.linalg.eigh(self.chain.unit)[1], []
        for spread in np.geomspace(0.5, 1 / math.sqrt(self.rare), count):
            bases.append(self.turned(centre, spread * self.rng.normal(size=self.angles)))
        return bases

    def exactly(self) -> tuple[Array, Value]:
        """Maximise the exact rate, over the bases that have no rare outcome."""

        def merit(basis: Array) -> float:
            rate, probabilities = self.chain.exact_rate(basis)
            least = self.scarce if any(basis is x for x in self.natural) else 0.999 * self.rare
            return rate if probabilities.min() > least else -1.0

        starts = [*self.natural]
        if self.k > 1:
            starts += [max(self.homodynes(), key=merit), *self.scattered(6)]
            starts += [self.ascend(basis) for basis in starts[2:]]
        # The maximum is often a ridge. The basis with the most even outcomes has the least noise.
        highest = max(map(merit, starts))
        ties = [basis for basis in starts if merit(basis) >= highest - 1e-8 * abs(highest)]
        best = max(ties, key=lambda basis: self.chain.probabilities(basis).min())
        return best, Value(self.chain.exact_rate(best)[0], 0.0)

    def ascend(self, start: Array) -> Array:
        """Return a nearby maximum of the exact rate."""
        from scipy.optimize import minimize

        start = self.turned(start, 0.01 * self.rng.normal(size=self.angles))  # off any symmetry
        size = self.chain.exact_rate(start)[0] or 1.0

        def loss(angles: Array) -> float:
            return -self.chain.exact_rate(self.turned(start, angles))[0] / size

        def margin(angles: Array) -> Array:
            p = self.chain.probabilities(self.turned(start, angles))
            return np.sqrt(p.clip(0) / self.rare) - 1

        result = minimize(
            loss,
            np.zeros(self.angles),
            method="SLSQP",
            constraints={"type": "ineq", "fun": margin},
            options={"ftol": 1e-10, "maxiter": 60},
        )
        return self.turned(start, result.x)

    def by_sampling(self) -> tuple[Array, Value]:
        """Spend small samples on many bases, and larger ones on the few that do well."""
        if self.chain.relaxation > SLOWEST:
            raise ValueError(
                f"model takes about {self.chain.relaxation:.1e} steps to relax at this θ, too many "
                "to sample. If it is in continuous time, use a larger dt"
            )
        best = counting(self.k)
        if self.k > 1:
            named = [best, *self.knock_out(self.homodynes(), 1, size=0.5)]
            starts = named + self.knock_out(self.scattered(8 * self.k), 2, size=0.5)
            peaks = [
                self.climb(basis, np.geomspace(0.5, 0.15, 3 * self.k), 0.5) for basis in starts
            ]
            (peak,) = self.knock_out(peaks, 1, size=4)
            peak = self.climb(peak, np.geomspace(0.4, 0.04, 8 * self.k), 1.5)
            named += [x for x in self.natural[1:] if self.scarce < self.rarest(x) < self.rare]
            (best,) = self.knock_out([peak, *named], 1, size=FINAL)
        return best, self.sample(best, 4 * FINAL, as_seed(self.rng))

    def sample(self, basis: Array, size: float, seed: int) -> Value:
        """Return the rate from about ``size × steps`` steps, in a few long records.

        A finalist with a scarce outcome gets more, or it would lose through its error alone.
        """
        if size >= FINAL:
            size = min(size * max(8 * self.rare / self.rarest(basis), 1), LARGEST)
        steps, relaxation = size * self.steps, self.chain.relaxation
        records = WIDTH * math.ceil(steps / (WIDTH * max(200 * relaxation, 4000)))
        n = math.ceil(max(steps / records, 24 * relaxation))
        options: dict[str, Any] = {"trajectories": records, "seed": seed, "threads": self.threads}
        return sampled_rate(self.model, self.theta, Fixed(basis), n // 8, n, **options)

    def ranking(self, bases: list[Array], size: float) -> Array:
        """Return the bases' indices, best first, from common random numbers.

        Information that rests on one rare event has an error as large as itself, and so counts
        for nothing.
        """
        seed = as_seed(self.rng)
        rates = [self.sample(basis, size, seed) for basis in bases]
        return np.argsort([rate.stderr - rate.value for rate in rates], kind="stable")

    def knock_out(self, bases: list[Array], keep: int, size: float) -> list[Array]:
        """Drop the worse half and double the sample, until ``keep`` bases are left."""
        while len(bases) > keep:
            survivors = self.ranking(bases, size)[: max((len(bases) + 1) // 2, keep)]
            bases, size = [bases[i] for i in survivors], 2 * size
        return bases

    def climb(self, basis: Array, spreads: Array, size: float) -> Array:
        """At each spread, try random opposite moves, and take a mean of the better half."""
        half = min(2 + self.angles, 8)
        weights = np.log((half + 0.5) / np.arange(1, half + 1))
        for spread in spreads:
            moves = self.rng.normal(size=(half, self.angles)) * spread * (2 / self.angles) ** 0.25
            moves = np.concatenate([moves, -moves])
            order = self.ranking([self.turned(basis, move) for move in moves], size)
            basis = self.turned(basis, np.average(moves[order[:half]], axis=0, weights=weights))
        return basis
