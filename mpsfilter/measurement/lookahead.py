"""Design the filter that knows about loss, and tune its constants."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from opt_einsum import contract

from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.filtering.coordinates import coordinates, hermitian, on_matrices
from mpsfilter.kernels.batched.filters import Memory, Rule
from mpsfilter.kernels.batched.images import Sandwiches, sandwiches, workspace
from mpsfilter.kernels.batched.lookahead import AmongRule, FreeRule, QubitRule
from mpsfilter.kernels.batched.sampling import Apparatus, Trajectories
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.random import keys_of
from mpsfilter.measurement.cost import Cost, Weights, towards
from mpsfilter.measurement.pickers import Passage, Picker
from mpsfilter.measurement.sensitivity import Sensitivity, nearby
from mpsfilter.numerics.chebyshev import local, place
from mpsfilter.numerics.linear import dagger, outer, rephased
from mpsfilter.records.stage import OUTCOME
from mpsfilter.runtime.limits import WIDTH

#: The weight of the conditional state's purity, in units of the QFI of one relaxation time.
_PURITY = 0.1

#: Outcomes that come less often than this in one relaxation time count for less.
_RARE = 1e-3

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

#: From this dimension on, products from each side are quicker than one real matrix.
_SANDWICHED = 10

_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

#: Bases, each as the tuple of its rows, or None for all of them.
Among = tuple[tuple[tuple[complex, ...], ...], ...] | None


class _Tuning(NamedTuple):
    """The filter's two constants, and the CFI matrix that it expects, in `Cost`'s coordinates."""

    c: float
    w: float
    expected: Array


class LookaheadFilter(Picker):
    """Follows ρ and ``σ = ρ' + w[Q, ρ]``, and rewards what stays in the system by ``2c‖σ‖²``.

    Q is the `Gauge` operator of the step. With nothing lost and c = w = 1, that reward is the
    information still to come, and the bases of `BareFilter` are among the best. With several
    parameters there is a σ for each of `Cost.directions`.

    Attributes:
        chain: The dynamics at θ₀.
        tuning: c, w, and what sets those directions.
    """

    follows_system = True

    def __init__(self, chain: Sensitivity, among: Among, cost: Cost, tuning: _Tuning) -> None:
        self.chain, self.theta0, self._among, self.tuning = chain, chain.theta, among, tuning
        self._cost, self._directions = cost, cost.directions(tuning.expected)
        self.order, self._before = chain.gauge.order, self.along(chain.gauge.before)
        self._shape = chain.p + math.ceil(chain.p**2 / chain.d**2), chain.d**2
        self.rule = self._rule()

    def along(self, slopes: Array) -> Array:
        """Turn derivatives by each parameter into derivatives in the filter's directions."""
        return np.tensordot((self._cost.frame @ self._directions).T, slopes, 1)

    def start(self, states: Array, step: int = 0) -> Array:
        """Return the rule's state before a step, in which ρ' = 0."""
        rho = outer(states, states) if states.ndim == 2 else states
        first = np.zeros((len(rho), *self._shape), complex)
        for way, Q in enumerate(self._before[:, self.chain.gauge.entry(step)]):
            half = np.einsum("ab,tbc->tac", self.tuning.w * Q, rho)
            first[:, way] = coordinates(rho) + 1j * coordinates(half + dagger(half))
        return first

    def first(self, model: Model) -> Array:
        return self._first(model.initial_at(self.chain.theta))

    def _first(self, state: Array) -> Array:
        first = self.start(state[None])[0]
        first[: self.chain.p] += 1j * coordinates(self.along(self.chain.start_slopes))
        return first

    def allocate(self, zeros: Callable[..., Array], k: int, shape: tuple[int, ...]) -> Memory:
        p = self.chain.p
        each = p, max(k * k, 4), shape[1]
        spare = workspace(self.chain.A, p) if self.chain.d >= _SANDWICHED else 0
        images = zeros(2 + math.ceil(spare / math.prod(each)), *each)
        return Memory(zeros(*shape), images, zeros(p, 3, 4, 4), zeros(k, k))

    def _rule(self) -> Rule:
        chain, k = self.chain, self.chain.k
        rare, purity = _RARE / chain.relaxation, _PURITY * chain.relaxation / chain.p
        weights = given(np.array([2 * self.tuning.c, purity, rare]))
        units = np.tile(hermitian(np.eye(k * k)), (len(chain.A), 1, 1, 1))
        if self._among is not None or k == 1:
            bases = np.array(self._among or [[[1]]], complex).swapaxes(1, 2)
            return AmongRule(self._maps(units), weights, given(bases))
        # Searches start from the eigenbasis of a unit's state, with the likeliest vector first.
        # A level that is never emitted comes last, and is left alone: a smaller unit lacks it.
        emitted = chain.A @ chain.gauge.rho[:, None, None]
        lacking = np.abs([chain.A, *chain.dA]).max(axis=(0, 2, 4, 5)) == 0
        last = lacking[:, None] * np.diag(np.arange(1, k + 1))
        p, frame = np.linalg.eigh(last - np.einsum("ehiab,ehjab->eij", emitted, chain.A.conj()))
        frame, had = rephased(frame), p < 0.5
        trials = _trials(np.abs(p) * had + 20 * rare, chain.is_circuit) * had[:, None, :, None]
        rows = given(frame.swapaxes(1, 2))
        if k == 2:
            maps = self._maps(frame[:, None] @ _PAULI @ dagger(frame)[:, None] / 2)
            return QubitRule(maps, weights, rows, given(trials[:, 0, 1]))
        return FreeRule(self._maps(units), weights, rows, given(trials))

    def _maps(self, units: Array) -> Array | Sandwiches:
        """Return the maps to R and U, for each entry and each of its operators on the unit."""
        A, dA = self.chain.A, self.along(self.chain.dA)
        before, after = (
            Q[:, :, None, None] for Q in (self._before, self.along(self.chain.gauge.after))
        )
        drives = dA + self.tuning.w * (after @ A - A @ before)
        if self.chain.d >= _SANDWICHED:
            return sandwiches(A, drives, units)

        def real_map(left: Array, right: Array) -> Array:
            return on_matrices(contract("euji,ehiab,ehjdc->euadbc", units, left, right.conj()))

        carried = real_map(A, A)
        maps = [np.stack([carried, real_map(x, A) + real_map(A, x)], axis=3) for x in drives]
        return given(np.stack(maps, axis=1))

    def information(self, steps: int) -> Array:
        """Return the CFI matrix per step in each of `WIDTH` samples, from the same random numbers.

        A sample is one long run or, for a model that changes, as many whole runs as have so many.
        """
        chain = self.chain
        p = self.chain.p
        orders = (self.chain.schedule.order(self.chain.n or 1), self.order)
        count = WIDTH * max(steps // (chain.n or steps), 1)
        steps, settling = min(steps, chain.n or steps), 0 if chain.n else steps // 8
        if chain.n is None:
            states = np.tile(np.linalg.eigh(chain.rho)[1][:, -1] + 0j, (WIDTH, 1))
            memories = self.start(states)
        else:
            weights, kets = np.linalg.eigh(chain.start)
            states = (
                kets.T[weights.cumsum()[:-1].searchsorted((np.arange(count) + 0.5) / count)] + 0j
            )
            memories = np.tile(self._first(chain.start), (count, 1, 1))
        vectors, outcomes = np.empty((0, 0), complex), np.empty((count, settling + steps), OUTCOME)
        runs = Trajectories(keys_of(0, range(count)), states, memories, outcomes, vectors)
        dynamics = Passage().dynamics(chain.branches)
        apparatus = Apparatus(dynamics, chain.detector, self.rule, orders=orders)
        allocate = partial(self.allocate, k=chain.k, shape=self._shape)
        for part in (range(settling), range(settling, settling + steps)):
            memories[:, p:] = 0
            apparatus.sample(allocate, runs, np.arange(count), part)
        sums = memories[:, p:].reshape(count, -1)[:, : p * p].real
        lower = sums.reshape(-1, WIDTH, p, p).mean(axis=0) / steps
        back = np.linalg.inv(self._directions)
        return back.T @ (lower + np.tril(lower, -1).swapaxes(1, 2)) @ back + self._cost.unsampled


def lookahead_filter(
    model: Model, passage: Passage, n: int, theta0: Reals, among: Among, weights: Weights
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
    return LookaheadFilter(chain, among, cost, _tuned(nearby(model, chain), among, weights))


def _trials(p: Array, equator: bool) -> Array:
    """Return rotations to try on each pair of vectors that have these decreasing probabilities.

    The first ring lies where a local oscillator is as strong as the rarer outcome. Others lead
    from there towards the equator. On it, noise leaves a spin narrow peaks, which an emitter's
    units do not have. Half of that ring is enough, since opposite points are one basis.
    """
    inner = np.sqrt(np.minimum(p[:, None] / p[:, :, None], 0.2))[..., None]
    count = 1 + int(-np.log(inner.min()) / 2.5)
    rings = [0 * inner, inner * np.exp(2j * np.pi * np.arange(8) / 8)]
    for ring in range(1, count + 1):
        radius = inner ** (1 - ring / (count + 1)) * (1 + inner * inner)
        rings.append(radius * np.exp(2j * np.pi * (np.arange(6) + ring / 2) / 6))
    if equator:
        rings.append(np.ones_like(inner) * np.exp(1j * np.pi * np.arange(16) / 16))
    return np.concatenate(rings, axis=3)


@lru_cache(maxsize=256)
def _tuned(chain: Sensitivity, among: Among, weights: Weights) -> _Tuning:
    """Return the tuning with the least cost that a short simulation finds."""
    cost, usual = Cost(chain, weights), _Tuning(_USUAL[0].item(), _USUAL[1].item(), np.eye(chain.p))
    turns = 1 if chain.k == 2 else 2 * chain.k * (chain.k - 1)
    work = 3 * chain.k**2 * chain.d**4 + 2500 * (turns if among is None else len(among) / 10)
    steps = min(_MOST_STEPS, _MOST_WORK / work, 1e5 * chain.relaxation) / (len(_POINTS) * WIDTH)
    steps, fewest = steps / chain.p, 10 * chain.relaxation
    if chain.n is not None:  # a sample is a whole run, or else some periods of one
        fewest = min(chain.n, max(fewest, 3 * chain.schedule.length))

    def information(tuning: _Tuning) -> Array:
        trial = LookaheadFilter(chain, among, cost, tuning)
        return trial.information(int(max(steps, fewest)) + 100)

    # The balance can halve the cost, and the constants gain a few percent. So it gets more time.
    tuning = usual if 10 * steps < fewest else _balanced(information, cost, usual)
    if steps < fewest or chain.d == 1:
        return tuning
    return _balanced(information, cost, _with_best_constants(information, cost, tuning))


def _balanced(information: Callable[[_Tuning], Array], cost: Cost, tuning: _Tuning) -> _Tuning:
    """Bring the CFI that the filter expects towards the one that it gets, while that pays."""
    if len(tuning.expected) == 1:
        return tuning
    best, found, share = tuning, information(tuning).mean(axis=0), 0.5
    least, last = cost(found), (tuning.expected, found)
    for _ in range(_ROUNDS):
        tuning = _Tuning(tuning.c, tuning.w, towards(*last, share))
        found = information(tuning).mean(axis=0)
        if cost(found) < least:
            best, least = tuning, cost(found)
        if cost(found) < 1.02 * least:  # the samples cannot tell smaller differences
            last = tuning.expected, found
        else:
            share /= 3
    return best


def _with_best_constants(
    information: Callable[[_Tuning], Array], cost: Cost, tuning: _Tuning
) -> _Tuning:
    """Move c and w to the top of a quadratic surface through sampled precisions.

    A step away from the usual constants must gain more than its own standard error.
    """

    def terms(x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), x, x**2, x.prod(axis=1)])

    box = _LOWEST, _HIGHEST if len(tuning.expected) == 1 else _HIGHEST_FOR_SEVERAL
    trials = (_Tuning(c, w, tuning.expected) for c, w in place(_POINTS, *box))
    rates = [cost.precisions(information(trial)) for trial in trials]
    grid = np.array([(c, w) for c in np.linspace(-1, 1, 17) for w in np.linspace(-1, 1, 15)])
    usual = terms(local(_USUAL, *box)[None])
    gains = (terms(grid) - usual) @ np.linalg.pinv(terms(_POINTS)) @ rates  # for each trajectory
    best = grid[np.argmax(gains.mean(axis=1) - gains.std(axis=1) / math.sqrt(WIDTH))]
    c, w = place(best, *box).round(2).tolist()
    return _Tuning(c, w, tuning.expected)
