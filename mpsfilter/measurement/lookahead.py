"""Design the filter that knows about loss, and tune its constants."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.model import Model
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

    Q is the gauge operator of the QFI rate. With nothing lost and c = w = 1, that reward is the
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
        self._Q, self._dA = self.along(chain.Q), self.along(chain.dA)
        self._shape = chain.p + math.ceil(chain.p**2 / chain.d**2), chain.d**2
        self.rule = self._rule()

    def along(self, slopes: Array) -> Array:
        """Turn derivatives by each parameter into derivatives in the filter's directions."""
        return np.tensordot((self._cost.frame @ self._directions).T, slopes, 1)

    def start(self, states: Array) -> Array:
        """Return the rule's first state, in which ρ' = 0."""
        rho = outer(states, states) if states.ndim == 2 else states
        first = np.zeros((len(rho), *self._shape), complex)
        for way, Q in enumerate(self._Q):
            half = np.einsum("ab,tbc->tac", self.tuning.w * Q, rho)
            first[:, way] = coordinates(rho) + 1j * coordinates(half + dagger(half))
        return first

    def first(self, model: Model) -> Array:
        first = super().first(model)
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
        if self._among is not None or k == 1:
            bases = np.array(self._among or [[[1]]], complex).swapaxes(1, 2)
            return AmongRule(self._maps(hermitian(np.eye(k * k))), weights, given(bases))
        # Searches start from the eigenbasis of a unit's state, with the likeliest vector first.
        p, frame = np.linalg.eigh(-np.einsum("hiab,hjab->ij", chain.A @ chain.rho, chain.A.conj()))
        frame, trials = rephased(frame), _trials(np.abs(p) + 20 * rare)
        if k == 2:
            maps = self._maps(frame @ _PAULI @ dagger(frame) / 2)
            return QubitRule(maps, weights, given(frame.T), given(trials[0, 1]))
        return FreeRule(
            self._maps(hermitian(np.eye(k * k))), weights, given(frame.T), given(trials)
        )

    def _maps(self, units: Array) -> Array | Sandwiches:
        """Return the maps to R and U, for each of these operators on the unit."""
        A, w = self.chain.A, self.tuning.w
        drives = [dA + w * (Q @ A - A @ Q) for dA, Q in zip(self._dA, self._Q, strict=True)]
        if self.chain.d >= _SANDWICHED:
            return sandwiches(A, np.array(drives), units)

        def real_map(left: Array, right: Array) -> Array:
            subscripts = "uji,hiab,hjdc->uadbc"
            return on_matrices(np.einsum(subscripts, units, left, right.conj(), optimize=True))

        carried = real_map(A, A)
        maps = [np.stack([carried, real_map(x, A) + real_map(A, x)], axis=2) for x in drives]
        return given(np.array(maps))

    def information(self, steps: int) -> Array:
        """Return the CFI matrix per step in each of `WIDTH` runs, from the same random numbers."""
        chain, p = self.chain, self.chain.p
        states = np.tile(np.linalg.eigh(chain.rho)[1][:, -1] + 0j, (WIDTH, 1))
        memories, settling = self.start(states), steps // 8
        vectors = np.empty((WIDTH, steps * chain.k), complex)
        outcomes = np.empty((WIDTH, settling + steps), OUTCOME)
        runs = Trajectories(keys_of(0, range(WIDTH)), states, memories, outcomes, vectors)
        apparatus = Apparatus(Passage().dynamics(chain.branches), chain.detector, self.rule)
        allocate = partial(self.allocate, k=chain.k, shape=self._shape)
        for part in (range(settling), range(settling, settling + steps)):
            memories[:, p:] = 0
            apparatus.sample(allocate, runs, np.arange(WIDTH), part)
        lower = memories[:, p:].reshape(WIDTH, -1)[:, : p * p].real.reshape(WIDTH, p, p) / steps
        back = np.linalg.inv(self._directions)
        return back.T @ (lower + np.tril(lower, -1).swapaxes(1, 2)) @ back + self._cost.unsampled


def lookahead_filter(
    model: Model, passage: Passage, theta0: Reals, among: Among, weights: Weights
) -> LookaheadFilter:
    """Return the filter for a model, tuned."""
    theta = as_parameter(theta0)
    if among is not None and len(among[0]) != (k := model.branches(theta).shape[1]):
        raise ValueError(
            f"among holds bases of {len(among[0])} vectors, but the model's units have "
            f"dimension {k}"
        )
    chain = Sensitivity(model, theta)
    cost = Cost(chain, weights)
    cost.warn_if_endless()
    return LookaheadFilter(chain, among, cost, _tuned(nearby(model, chain), among, weights))


def _trials(p: Array) -> Array:
    """Return rotations to try on each pair of vectors that have these decreasing probabilities.

    The first ring lies where a local oscillator is as strong as the rarer outcome. Others lead
    from there towards the equator.
    """
    inner = np.sqrt(np.minimum(p / p[:, None], 0.2))[:, :, None]
    count = 1 + int(-np.log(inner.min()) / 2.5)
    rings = [0 * inner, inner * np.exp(2j * np.pi * np.arange(8) / 8)]
    for ring in range(1, count + 1):
        radius = inner ** (1 - ring / (count + 1)) * (1 + inner * inner)
        rings.append(radius * np.exp(2j * np.pi * (np.arange(6) + ring / 2) / 6))
    return np.concatenate(rings, axis=2)


@lru_cache(maxsize=256)
def _tuned(chain: Sensitivity, among: Among, weights: Weights) -> _Tuning:
    """Return the tuning with the least cost that a short simulation finds."""
    cost, usual = Cost(chain, weights), _Tuning(_USUAL[0].item(), _USUAL[1].item(), np.eye(chain.p))
    turns = 1 if chain.k == 2 else 2 * chain.k * (chain.k - 1)
    work = 3 * chain.k**2 * chain.d**4 + 2500 * (turns if among is None else len(among) / 10)
    steps = min(_MOST_STEPS, _MOST_WORK / work, 1e5 * chain.relaxation) / (len(_POINTS) * WIDTH)
    steps, fewest = steps / chain.p, 10 * chain.relaxation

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
