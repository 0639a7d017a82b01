"""A fair opponent for the filter: the fixed basis with the most information per step."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsfilter._display import Summarised, with_error
from mpsfilter._inputs import as_positive
from mpsfilter._types import Array, Seed, Theta
from mpsfilter.dynamics.access import as_model, as_single_theta
from mpsfilter.dynamics.model import Model
from mpsfilter.inference.results import Value
from mpsfilter.information.step import check_step
from mpsfilter.measurement.search import FINAL, BasisSearch
from mpsfilter.measurement.strategies import Fixed
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import WIDTH, as_threads
from mpsfilter.runtime.seeds import as_seed
from mpsfilter.studies.long_run import LongRun, sampled_rate

#: The exact rate solves d² equations, so above this dimension it is sampled like any other.
EXACT_DIMENSION = 16

#: The largest size of a sample.
LARGEST = 256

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
    probabilities = search.probabilities(basis).clip(0)
    order = np.argsort(-probabilities, kind="stable")
    strategy = Fixed((basis * np.exp(-1j * np.angle(basis[0])))[:, order])  # first entries ≥ 0
    frequencies = tuple(probabilities[order].tolist())
    return BestBasis(
        strategy, rate.value, rate.stderr, frequencies, search.passed_over(rate, exact)
    )


class _Search(BasisSearch):
    """Judges bases by their rates: exact ones, or those of long simulated records."""

    def __init__(
        self, model: Model, theta: float, rng: np.random.Generator, effort: float, threads: int
    ) -> None:
        self.chain = LongRun(model, theta)
        super().__init__(self.chain.unit, self.chain.relaxation, rng, effort)
        self.model, self.theta, self.threads = model.with_initial(self.chain.ket), theta, threads
        # Mixed conditional states cost more to follow, and their information varies less.
        scale = effort if model.is_ideal else effort / 2
        self.steps = scale * max(20_000, 3000 * self.chain.relaxation)

    def passed_over(self, best: Value, exact: bool) -> float | None:
        """Return the rarest probability in a natural basis that was not judged, and may win."""
        for basis in self.natural:
            better = not exact or self.chain.exact_rate(basis)[0] > 1.01 * best.value
            if better and self.rarest(basis) < self.scarce:
                return self.rarest(basis)
        return None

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
        best = max(ties, key=lambda basis: self.probabilities(basis).min())
        return best, Value(self.chain.exact_rate(best)[0], 0.0)

    def ascend(self, start: Array) -> Array:
        """Return a nearby maximum of the exact rate."""
        from scipy.optimize import minimize

        start = self.turned(start, 0.01 * self.rng.normal(size=self.angles))  # off any symmetry
        size = self.chain.exact_rate(start)[0] or 1.0

        def loss(angles: Array) -> float:
            return -self.chain.exact_rate(self.turned(start, angles))[0] / size

        def margin(angles: Array) -> Array:
            p = self.probabilities(self.turned(start, angles))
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
        if self.chain.relaxation > SLOWEST:
            raise ValueError(
                f"model takes about {self.chain.relaxation:.1e} steps to relax at this θ, too many "
                "to sample. If it is in continuous time, use a larger dt"
            )
        best = self.best()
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

    def rates(self, bases: list[Array], size: float, seed: int) -> list[tuple[float, float]]:
        return [(x.value, x.stderr) for x in (self.sample(basis, size, seed) for basis in bases)]
