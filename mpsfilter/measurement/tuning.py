"""Tune the filter that knows about loss, by short simulations that are the same every time."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.measurement.cost import Cost, Weights, towards
from mpsfilter.measurement.forecast import PROMPT, Timing
from mpsfilter.measurement.lookahead import Among, LookaheadFilter, Tuning
from mpsfilter.measurement.pickers import Passage
from mpsfilter.measurement.search import BasisSearch
from mpsfilter.measurement.sensitivity import Sensitivity, nearby
from mpsfilter.numerics.chebyshev import local, place
from mpsfilter.runtime.limits import WIDTH

#: The constants (c, w) that serve most models, and the box in which better ones are sought.
_USUAL, _LOWEST, _HIGHEST = np.array([[0.55, 0.9], [0.15, 0.5], [0.95, 1.2]])

#: Several parameters compete for what the system keeps, and a large c then fails abruptly.
_HIGHEST_FOR_SEVERAL = np.array([0.7, 1.2])

#: Where they are tried, with the box as [−1, 1]².
_POINTS = np.array([(c, w) for c in np.linspace(-1, 1, 4) for w in (-1, 0, 1)])

#: Finding them samples at most this many steps, and does at most this many multiplications.
_MOST_STEPS, _MOST_WORK = 2e6, 1e10

#: The steps towards the best balance of several parameters, before and after c and w are set.
_ROUNDS = 6

#: A controller that lags by so many relaxation times, and by 1,000 steps, can gain nothing.
_FORGOTTEN = 30

#: A filter that beats the best fixed basis by this factor at a nearby θ is taken to beat it at θ₀.
_CLEAR_LEAD = 1.2


def lookahead_filter(
    model: Model,
    passage: Passage,
    n: int,
    theta0: Reals,
    among: Among,
    weights: Weights,
    timing: Timing,
) -> LookaheadFilter:
    """Return the filter for a model, tuned."""
    theta = as_parameter(theta0)
    if among is not None and len(among[0]) != (k := parts_of(model).dims_at(theta)[1]):
        raise ValueError(
            f"among holds bases of {len(among[0])} vectors, but the model's units have "
            f"dimension {k}"
        )
    chain = Sensitivity(model, theta, n)
    cost = Cost(chain, weights)
    cost.warn_if_endless()
    choices = nearby(model, chain), among, weights, timing
    tuning = _tuned(*choices) if timing == PROMPT else _tuned_or_fixed(chain, *choices)
    return LookaheadFilter(chain, among, cost, tuning, timing)


@lru_cache(maxsize=256)
def _tuned(chain: Sensitivity, among: Among, weights: Weights, timing: Timing) -> Tuning:
    """Return the tuning with the least cost that a short simulation finds."""
    cost, usual, (steps, fewest) = Cost(chain, weights), _usual(chain), _lengths(chain, among)

    def information(tuning: Tuning) -> Array:
        trial = LookaheadFilter(chain, among, cost, tuning, timing)
        return trial.information(int(max(steps, fewest)) + 100)

    # The balance can halve the cost, and the constants gain a few percent. So it gets more time.
    tuning = usual if 10 * steps < fewest else _balanced(information, cost, usual)
    if steps < fewest or chain.d == 1:
        return tuning
    return _balanced(information, cost, _with_best_constants(information, cost, tuning))


@lru_cache(maxsize=256)
def _tuned_or_fixed(
    chain: Sensitivity, near: Sensitivity, among: Among, weights: Weights, timing: Timing
) -> Tuning:
    """Return that tuning, or the best fixed basis if that does better.

    The best basis moves quickly with θ. So if the race is close at the round θ, it is run at θ₀.
    """
    if chain.n is None and sum(timing) > max(_FORGOTTEN * chain.relaxation, 1000):
        return _best_fixed(chain, among, weights)
    tuning, (steps, fewest) = _tuned(near, among, weights, timing), _lengths(chain, among)
    if steps < fewest or chain.is_circuit:
        return tuning
    for own, lead in (near, _CLEAR_LEAD), (chain, 1.0):
        cost, fixed = Cost(own, weights), _best_fixed(own, among, weights)
        trials = (LookaheadFilter(own, among, cost, each, timing) for each in (tuning, fixed))
        ours, theirs = (cost(x.information(int(4 * steps) + 100, 1).mean(axis=0)) for x in trials)
        if lead * ours < theirs:
            return tuning
    return fixed


def _usual(chain: Sensitivity, fixed: Array | None = None) -> Tuning:
    among = None if fixed is None else (tuple(map(tuple, fixed.tolist())),)
    return Tuning(_USUAL[0].item(), _USUAL[1].item(), np.eye(chain.p), among)


def _lengths(chain: Sensitivity, among: Among) -> tuple[float, float]:
    """Return the steps that a sample can afford, and the fewest that mean anything."""
    turns = 1 if chain.k == 2 else 2 * chain.k * (chain.k - 1)
    work = 3 * chain.k**2 * chain.d**4 + 2500 * (turns if among is None else len(among) / 10)
    steps = min(_MOST_STEPS, _MOST_WORK / work, 1e5 * chain.relaxation) / (len(_POINTS) * WIDTH)
    steps, fewest = steps / chain.p, 10 * chain.relaxation
    if chain.n is not None:  # a sample is a whole run, or else some periods of one
        fewest = min(chain.n, max(fewest, 3 * chain.schedule.length))
    return steps, fewest


class _FixedSearch(BasisSearch):
    """Judges a basis by the cost of a filter that has no other."""

    def __init__(self, chain: Sensitivity, weights: Weights) -> None:
        unit = np.tensordot(chain.gauge.shares, chain.units, 1)
        super().__init__(unit, chain.relaxation, np.random.default_rng(0))
        self._chain, self._cost = chain, Cost(chain, weights)

    def rates(self, bases: list[Array], size: float, seed: int) -> list[tuple[float, float]]:
        chain, cost, (steps, fewest) = self._chain, self._cost, _lengths(self._chain, None)
        trials = (LookaheadFilter(chain, None, cost, _usual(chain, basis)) for basis in bases)
        count = int(max(size * steps / 4, fewest)) + 100
        samples = (cost.precisions(trial.information(count, seed)) for trial in trials)
        return [(each.mean(), each.std() / math.sqrt(WIDTH)) for each in samples]


@lru_cache(maxsize=256)
def _best_fixed(chain: Sensitivity, among: Among, weights: Weights) -> Tuning:
    """Return the tuning of a filter that falls back to one basis."""
    search = _FixedSearch(chain, weights)
    if among is None:
        return _usual(chain, search.best())
    return _usual(chain, search.knock_out([*np.array(among)], 1, size=4)[0])


def _balanced(information: Callable[[Tuning], Array], cost: Cost, tuning: Tuning) -> Tuning:
    """Bring the CFI that the filter expects towards the one that it gets, while that pays."""
    if len(tuning.expected) == 1:
        return tuning
    best, found, share = tuning, information(tuning).mean(axis=0), 0.5
    least, last = cost(found), (tuning.expected, found)
    for _ in range(_ROUNDS):
        tuning = Tuning(tuning.c, tuning.w, towards(*last, share))
        found = information(tuning).mean(axis=0)
        if cost(found) < least:
            best, least = tuning, cost(found)
        if cost(found) < 1.02 * least:  # the samples cannot tell smaller differences
            last = tuning.expected, found
        else:
            share /= 3
    return best


def _with_best_constants(
    information: Callable[[Tuning], Array], cost: Cost, tuning: Tuning
) -> Tuning:
    """Move c and w to the top of a quadratic surface through sampled precisions.

    A step away from the usual constants must gain more than its own standard error.
    """

    def terms(x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), x, x**2, x.prod(axis=1)])

    box = _LOWEST, _HIGHEST if len(tuning.expected) == 1 else _HIGHEST_FOR_SEVERAL
    trials = (Tuning(c, w, tuning.expected) for c, w in place(_POINTS, *box))
    rates = [cost.precisions(information(trial)) for trial in trials]
    grid = np.array([(c, w) for c in np.linspace(-1, 1, 17) for w in np.linspace(-1, 1, 15)])
    usual = terms(local(_USUAL, *box)[None])
    gains = (terms(grid) - usual) @ np.linalg.pinv(terms(_POINTS)) @ rates  # for each trajectory
    best = grid[np.argmax(gains.mean(axis=1) - gains.std(axis=1) / math.sqrt(WIDTH))]
    c, w = place(best, *box).round(2).tolist()
    return Tuning(c, w, tuning.expected)
