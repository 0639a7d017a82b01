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
from mpsfilter.measurement.lookahead import Among, LookaheadFilter, Tuning, trial_bases
from mpsfilter.measurement.pickers import Passage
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
    tuning = _tuned(nearby(model, chain), among, weights, timing)
    return LookaheadFilter(chain, among, cost, tuning, timing)


@lru_cache(maxsize=256)
def _tuned(chain: Sensitivity, among: Among, weights: Weights, timing: Timing) -> Tuning:
    """Return the tuning with the least cost that a short simulation finds."""
    cost, usual = Cost(chain, weights), Tuning(_USUAL[0].item(), _USUAL[1].item(), np.eye(chain.p))
    turns = 1 if chain.k == 2 else 2 * chain.k * (chain.k - 1)
    work = 3 * chain.k**2 * chain.d**4 + 2500 * (turns if among is None else len(among) / 10)
    steps = min(_MOST_STEPS, _MOST_WORK / work, 1e5 * chain.relaxation) / (len(_POINTS) * WIDTH)
    steps, fewest = steps / chain.p, 10 * chain.relaxation
    if chain.n is not None:  # a sample is a whole run, or else some periods of one
        fewest = min(chain.n, max(fewest, 3 * chain.schedule.length))

    def information(tuning: Tuning, share: float = 1) -> Array:
        trial = LookaheadFilter(chain, among, cost, tuning, timing)
        return trial.information(int(max(share * steps, fewest)) + 100)

    def best_fixed() -> Tuning:
        bases = among or [tuple(map(tuple, basis.tolist())) for basis in trial_bases(chain)]
        return _best(information, cost, [usual._replace(fixed=(basis,)) for basis in bases])

    if chain.n is None and sum(timing) > max(_FORGOTTEN * chain.relaxation, 1000):
        return best_fixed()
    # The balance can halve the cost, and the constants gain a few percent. So it gets more time.
    tuning = usual if 10 * steps < fewest else _balanced(information, cost, usual)
    if steps < fewest or chain.d == 1:
        return tuning
    tuning = _balanced(information, cost, _with_best_constants(information, cost, tuning))
    if timing == PROMPT or chain.is_circuit:
        return tuning
    return _best(information, cost, [tuning, best_fixed()])


def _best(information: Callable[..., Array], cost: Cost, tunings: list[Tuning]) -> Tuning:
    """Drop the worse half of the tunings, in ever longer samples, until one is left.

    Each is judged less its standard error, so that one rare event cannot win.
    """
    while len(tunings) > 1:
        rates = [information(tuning, 8 / len(tunings)) for tuning in tunings]
        precisions = np.array([cost.precisions(rate) for rate in rates])
        merits = precisions.mean(axis=1) - precisions.std(axis=1) / math.sqrt(WIDTH)
        tunings = [tunings[j] for j in np.argsort(-merits, kind="stable")[: len(tunings) // 2]]
    return tunings[0]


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
