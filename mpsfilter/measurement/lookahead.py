"""Design the filter that knows about loss."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from opt_einsum import contract

from mpsfilter._types import Array
from mpsfilter.dynamics.model import Model
from mpsfilter.filtering.coordinates import coordinates, hermitian, on_matrices
from mpsfilter.kernels.batched.filters import Memory, Rule
from mpsfilter.kernels.batched.images import Sandwiches, sandwiches, workspace
from mpsfilter.kernels.batched.lookahead import AmongRule, FreeRule, QubitRule
from mpsfilter.kernels.batched.sampling import Apparatus, Trajectories
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.random import keys_of
from mpsfilter.measurement.cost import Cost
from mpsfilter.measurement.forecast import PROMPT, Forecast, Timing
from mpsfilter.measurement.gauge import ENDLESS
from mpsfilter.measurement.pickers import Passage, Picker
from mpsfilter.measurement.sensitivity import Sensitivity
from mpsfilter.numerics.linear import dagger, outer, rephased
from mpsfilter.records.stage import OUTCOME
from mpsfilter.runtime.limits import WIDTH, require_memory

#: The weight of the conditional state's purity, in units of the QFI of one relaxation time.
_PURITY = 0.1

#: Outcomes that come less often than this in one relaxation time count for less.
_RARE = 1e-3

#: From this dimension on, products from each side are quicker than one real matrix.
_SANDWICHED = 10

_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

#: Bases, each as the tuple of its rows, or None for all of them.
Among = tuple[tuple[tuple[complex, ...], ...], ...] | None


class Tuning(NamedTuple):
    """The filter's two constants, and the CFI matrix that it expects, in `Cost`'s coordinates."""

    c: float
    w: float
    expected: Array
    fixed: Among = None  # one basis, if that does better than a controller that takes time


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

    def __init__(
        self, chain: Sensitivity, among: Among, cost: Cost, tuning: Tuning, timing: Timing = PROMPT
    ) -> None:
        if tuning.fixed is not None:
            among, timing = tuning.fixed, PROMPT
        self.chain, self.theta0, self._among, self.tuning = chain, chain.theta, among, tuning
        self._cost, self._directions = cost, cost.directions(tuning.expected)
        self.order, self._before = chain.gauge.order, self.along(chain.gauge.before)
        self._shape = chain.p + math.ceil(chain.p**2 / chain.d**2), chain.d**2
        self.rule, self._delay, self._forecast = self._rule(), timing.delay, None
        if timing != PROMPT:
            size = 100.0 * len(chain.A) * chain.p * chain.d**4
            require_memory(size, f"Lookahead with a delay or a hold, in dimension {chain.d},")
            unseen = np.tile(np.eye(chain.k), (len(chain.A), 1, 1, 1))
            maps, repeats = self._matrices(unseen)[:, :, 0], chain.n in (None, ENDLESS)
            self._forecast = Forecast(maps, self.order, repeats, timing, self._shape[0])
            self.rule = delayed = self._forecast.around(self.rule)
            self.order = np.arange(len(delayed.timetable), dtype=np.int32)

    def along(self, slopes: Array) -> Array:
        """Turn derivatives by each parameter into derivatives in the filter's directions."""
        return np.tensordot((self._cost.frame @ self._directions).T, slopes, 1)

    def start(self, states: Array, step: int = 0) -> Array:
        """Return the rule's state before a step, from the last states known, in which ρ' = 0."""
        known = max(step - self._delay, 0)
        return self._ready(self._fresh(states, known), known, step)

    def _ready(self, memories: Array, known: int, step: int) -> Array:
        return memories if self._forecast is None else self._forecast.filled(memories, known, step)

    def _fresh(self, states: Array, step: int) -> Array:
        rho = outer(states, states) if states.ndim == 2 else states
        first = np.zeros((len(rho), *self._shape), complex)
        for way, Q in enumerate(self._before[:, self.chain.gauge.entry(step)]):
            half = np.einsum("ab,tbc->tac", self.tuning.w * Q, rho)
            first[:, way] = coordinates(rho) + 1j * coordinates(half + dagger(half))
        return first

    def first(self, model: Model) -> Array:
        return self._first(model.initial_at(self.chain.theta))

    def _first(self, state: Array) -> Array:
        first = self._fresh(state[None], 0)
        first[0, : self.chain.p] += 1j * coordinates(self.along(self.chain.start_slopes))
        return self._ready(first, 0, 0)[0]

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
        lacking = np.abs([chain.A, *chain.dA]).max(axis=(0, 2, 4, 5)) == 0
        last = lacking[:, None] * np.diag(np.arange(1, k + 1))
        p, frame = np.linalg.eigh(last - chain.units)
        frame, had = rephased(frame), p < 0.5
        trials = _trials(np.abs(p) * had + 20 * rare, chain.is_circuit) * had[:, None, :, None]
        rows = given(frame.swapaxes(1, 2))
        if k == 2:
            maps = self._maps(frame[:, None] @ _PAULI @ dagger(frame)[:, None] / 2)
            return QubitRule(maps, weights, rows, given(trials[:, 0, 1]))
        return FreeRule(self._maps(units), weights, rows, given(trials))

    def _maps(self, units: Array) -> Array | Sandwiches:
        """Return the maps to R and U, for each entry and each of its operators on the unit."""
        if self.chain.d >= _SANDWICHED:
            return sandwiches(self.chain.A, self._drives(), units)
        return self._matrices(units)

    def _drives(self) -> Array:
        """Return what takes ρ into each σ."""
        A, gauge = self.chain.A, self.chain.gauge
        before, after = (Q[:, :, None, None] for Q in (self._before, self.along(gauge.after)))
        return self.along(self.chain.dA) + self.tuning.w * (after @ A - A @ before)

    def _matrices(self, units: Array) -> Array:
        A, drives = self.chain.A, self._drives()

        def real_map(left: Array, right: Array) -> Array:
            return on_matrices(contract("euji,ehiab,ehjdc->euadbc", units, left, right.conj()))

        carried = real_map(A, A)
        maps = [np.stack([carried, real_map(x, A) + real_map(A, x)], axis=3) for x in drives]
        return given(np.stack(maps, axis=1))

    def information(self, steps: int, seed: int = 0) -> Array:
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
        runs = Trajectories(keys_of(seed, range(count)), states, memories, outcomes, vectors)
        dynamics = Passage().dynamics(chain.branches)
        apparatus = Apparatus(dynamics, chain.detector, self.rule, orders=orders)
        allocate = partial(self.allocate, k=chain.k, shape=memories.shape[1:])
        for part in (range(settling), range(settling, settling + steps)):
            memories[:, p : self._shape[0]] = 0
            apparatus.sample(allocate, runs, np.arange(count), part)
        sums = memories[:, p:].reshape(count, -1)[:, : p * p].real
        lower = sums.reshape(-1, WIDTH, p, p).mean(axis=0) / steps
        back = np.linalg.inv(self._directions)
        return back.T @ (lower + np.tril(lower, -1).swapaxes(1, 2)) @ back + self._cost.unsampled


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
