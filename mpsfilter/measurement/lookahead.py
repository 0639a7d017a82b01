"""Design the filter that knows about loss, and tune its two constants."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.model import Model, detector_at
from mpsfilter.dynamics.stationary import relaxation_time
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.information.rate import horizontal
from mpsfilter.information.tangent import density_matrix
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.filters import Memory, Rule
from mpsfilter.kernels.lanes import packs
from mpsfilter.kernels.lookahead import AmongRule, FreeRule, QubitRule
from mpsfilter.kernels.random import keys_of
from mpsfilter.kernels.sampling import Apparatus, Trajectories, sample
from mpsfilter.measurement.pickers import Passage, Picker
from mpsfilter.numerics.chebyshev import local, place
from mpsfilter.numerics.linear import dagger, largest, outer, rephased
from mpsfilter.records.stage import OUTCOME
from mpsfilter.runtime.limits import WIDTH, require_memory

#: The weight of the conditional state's purity, in units of the QFI of one relaxation time.
_PURITY = 0.1

#: Outcomes that come less often than this in one relaxation time count for less.
_RARE = 1e-3

#: The constants (c, w) that serve most models, and the box in which better ones are sought.
_USUAL, _LOWEST, _HIGHEST = np.array([[0.55, 0.9], [0.15, 0.5], [0.95, 1.2]])

#: Tuning samples at most this many steps, and does at most this many multiplications.
_MOST_STEPS, _MOST_WORK = 2e6, 1e10

_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

#: Bases, each as the tuple of its rows, or None for all of them.
Among = tuple[tuple[tuple[complex, ...], ...], ...] | None


class LookaheadFilter(Picker):
    """Follows ρ and ``σ = ρ' + w[Q, ρ]``, and rewards what stays in the system by ``2c‖σ‖²``.

    Q is the gauge operator of the QFI rate. With nothing lost and c = w = 1, that reward is the
    information still to come, and the bases of `BareFilter` are among the best.

    Attributes:
        constants: c and w.
    """

    follows_system = True

    def __init__(self, model: Model, passage: Passage, theta0: float, among: Among) -> None:
        self.theta0, self._chain = theta0, _Chain(model, theta0, among)
        self.constants = _tuned(_nearby(model, theta0, self._chain))
        self.rule = self._chain.rule(*self.constants)

    def start(self, states: Array) -> Array:
        return self._chain.start(states, self.constants[1])

    def allocate(self, zeros: Callable[..., Array], k: int, shape: tuple[int, ...]) -> Memory:
        return _memory(zeros, k, shape[1])


class _Chain:
    """A model's true dynamics at one θ. Two are equal if they hold the same numbers.

    Derivatives are divided by ``scale``, the root of the QFI rate with nothing lost.
    """

    def __init__(self, model: Model, theta: float, among: Among) -> None:
        self.branches, self.among = model.branches(theta), among
        self.detector = detector_at(model, theta)
        K, dK = np.concatenate(self.branches), np.concatenate(model.branch_derivative(theta))
        self.k, self.d = k, d = self.branches.shape[1:3]
        if among is not None and len(among[0]) != k:
            raise ValueError(
                f"among holds bases of {len(among[0])} vectors, but the model's units have "
                f"dimension {k}"
            )
        require_memory(100.0 * k * k * d**4, f"Lookahead, for a system of dimension {d},")
        try:
            self.rho, Q, h = horizontal(K, dK)
            self.relaxation = relaxation_time(Generator.of_chain(K))
        except ValueError:  # with many stationary states there is no gauge to allow for
            self.rho = density_matrix(model.initial_at(theta))
            Q, self.relaxation = np.zeros((d, d)), 10.0
            h = remove_drift(K, dK, self.rho)
        self.scale = 2 * math.sqrt(abs(np.vdot(h, h @ self.rho))) or largest(h) or 1.0
        self.Q = Q / self.scale
        pair = np.reshape([K, remove_drift(K, dK, self.rho) / self.scale], (2, -1, k, d, d))
        self.A, self.dA = np.einsum("lij,smjab->slmiab", self.detector, pair).reshape(
            2, -1, k, d, d
        )
        self._numbers = self.A.shape, among, *(x.tobytes() for x in (pair, self.detector, self.rho))

    def __hash__(self) -> int:
        return hash(self._numbers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Chain) and self._numbers == other._numbers

    def start(self, states: Array, w: float) -> Array:
        """Return the rule's first state, in which ρ' = 0."""
        rho = outer(states, states) if states.ndim == 2 else states
        half = np.einsum("ab,tbc->tac", w * self.Q, rho)
        first = _coordinates(rho) + 1j * _coordinates(half + dagger(half))
        return np.stack([first, np.zeros_like(first)], axis=1)

    def rule(self, c: float, w: float) -> Rule:
        """Return the rule with these constants."""
        rare, k = _RARE / self.relaxation, self.k
        weights = given(np.array([2 * c, _PURITY * self.relaxation, rare]))
        if self.among is not None or k == 1:
            bases = np.array(self.among or [[[1]]], complex).swapaxes(1, 2)
            return AmongRule(self._maps(_hermitian_basis(k), w), weights, given(bases))
        # Searches start from the eigenbasis of a unit's state, with the likeliest vector first.
        p, frame = np.linalg.eigh(-np.einsum("hiab,hjab->ij", self.A @ self.rho, self.A.conj()))
        frame, trials = rephased(frame), _trials(np.abs(p) + 20 * rare)
        if k == 2:
            maps = self._maps(frame @ _PAULI @ dagger(frame) / 2, w)
            return QubitRule(maps, weights, given(frame.T), given(trials[0, 1]))
        return FreeRule(self._maps(_hermitian_basis(k), w), weights, given(frame.T), given(trials))

    def _maps(self, units: Array, w: float) -> Array:
        """Return ρ → R and ρ → U as real matrices, for each of these operators on the unit."""
        A, d = self.A, self.d
        drive = self.dA + w * (self.Q @ A - A @ self.Q)

        def real_map(left: Array, right: Array) -> Array:
            M = np.einsum("uji,hiab,hjdc->uadbc", units, left, right.conj(), optimize=True)
            return (M.real + M.imag.swapaxes(-1, -2)).reshape(len(units), d * d, d * d)

        return given(np.stack([real_map(A, A), real_map(drive, A) + real_map(A, drive)], axis=2))


def _coordinates(matrices: Array) -> Array:
    """Return each Hermitian matrix as the real vector ``Re X + Im X``."""
    return (matrices.real + matrices.imag).reshape(len(matrices), -1)


def _hermitian_basis(k: int) -> Array:
    """Return the matrices whose `_coordinates` are the unit vectors."""
    entries = np.eye(k * k).reshape(-1, k, k)
    return ((1 + 1j) * entries + (1 - 1j) * entries.swapaxes(1, 2)) / 2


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


def _memory(zeros: Callable[..., Array], k: int, size: int) -> Memory:
    return Memory(zeros(2, size), zeros(2, max(k * k, 4), size), zeros(3, 4, 4), zeros(k, k))


def _nearby(model: Model, theta0: float, chain: _Chain) -> _Chain:
    """Return the chain at a round θ that differs little, so that nearby θ₀ share their tuning."""
    step = 2.0 ** math.floor(-math.log2(2 * chain.scale * math.sqrt(chain.relaxation)))
    with suppress(ValueError):
        other = _Chain(model, step * round(theta0 / step), chain.among)
        if np.abs(other.rho - chain.rho).max() < 0.1 and 0.5 < other.scale / chain.scale < 2:
            return other
    return chain


@lru_cache(maxsize=64)
def _tuned(chain: _Chain) -> tuple[float, float]:
    """Return the c and w at the top of a quadratic surface through sampled rates.

    A step away from the usual constants must gain more than its own standard error.
    """
    points = np.array([(c, w) for c in np.linspace(-1, 1, 4) for w in (-1, 0, 1)])
    turns = 1 if chain.k == 2 else 2 * chain.k * (chain.k - 1)
    work = 3 * chain.k**2 * chain.d**4 + 2500 * (
        turns if chain.among is None else len(chain.among) / 10
    )
    steps = min(_MOST_STEPS, _MOST_WORK / work, 1e5 * chain.relaxation) / (len(points) * WIDTH)
    if steps < 10 * chain.relaxation or chain.d == 1:
        return _USUAL[0].item(), _USUAL[1].item()
    rates = [_rates(chain, int(steps) + 100, *place(x, _LOWEST, _HIGHEST)) for x in points]

    def terms(x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), x, x**2, x.prod(axis=1)])

    grid = np.array([(c, w) for c in np.linspace(-1, 1, 17) for w in np.linspace(-1, 1, 15)])
    usual = terms(local(_USUAL, _LOWEST, _HIGHEST)[None])
    gains = (terms(grid) - usual) @ np.linalg.pinv(terms(points)) @ rates  # for each trajectory
    best = grid[np.argmax(gains.mean(axis=1) - gains.std(axis=1) / math.sqrt(WIDTH))]
    c, w = place(best, _LOWEST, _HIGHEST).round(2).tolist()
    return c, w


def _rates(chain: _Chain, steps: int, c: float, w: float) -> Array:
    """Return the information per step in each of `WIDTH` runs, from the same random numbers."""
    states = np.tile(np.linalg.eigh(chain.rho)[1][:, -1] + 0j, (WIDTH, 1))
    memories, settling = chain.start(states, w), steps // 8
    vectors = np.empty((WIDTH, steps * chain.k), complex)
    outcomes = np.empty((WIDTH, settling + steps), OUTCOME)
    runs = Trajectories(keys_of(0, range(WIDTH)), states, memories, outcomes, vectors)
    apparatus = Apparatus(given(chain.branches), given(None, 4), given(chain.detector.conj()))
    rule, memory = chain.rule(c, w), _memory(packs, chain.k, chain.d**2)
    for part in (range(settling), range(settling, settling + steps)):
        memories[:, 1] = 0
        sample(apparatus, rule, memory, runs, np.arange(WIDTH), part)
    return memories[:, 1, 0].real / steps
