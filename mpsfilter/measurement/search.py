"""Search all the bases of a unit for the one whose sampled information is highest."""

import math
from abc import ABC, abstractmethod
from itertools import product

import numpy as np

from mpsfilter._types import Array
from mpsfilter.bases import counting, homodyne
from mpsfilter.numerics.linear import dagger, expectations
from mpsfilter.runtime.seeds import as_seed

#: An outcome is rare if it comes less often than this in one relaxation time.
RARE = 0.02

#: Counting, and the eigenbasis of a unit, are admitted down to this frequency of an outcome.
SCARCE = 1e-4

#: The size of a sample from which the search is in its final round.
FINAL = 16


class BasisSearch(ABC):
    """A search of U(k). The phases of the vectors do not matter, which leaves k(k − 1) angles.

    Args:
        unit: The state of a typical unit.
        relaxation: The steps in which the chain forgets.
        rng: The source of the moves, and of the seeds of the samples.
        effort: Outcomes may be rarer by this factor.
    """

    def __init__(
        self, unit: Array, relaxation: float, rng: np.random.Generator, effort: float = 1.0
    ) -> None:
        self.unit, self.rng, self.k = unit, rng, len(unit)
        self.angles = self.k * (self.k - 1)
        self.rare = min(RARE / max(effort, 1) / relaxation, 0.5 / self.k)
        self.scarce = min(SCARCE / effort, self.rare)
        self.natural = [counting(self.k), np.linalg.eigh(unit)[1]]

    @abstractmethod
    def rates(self, bases: list[Array], size: float, seed: int) -> list[tuple[float, float]]:
        """Return each basis's information and its error, from samples of this relative size."""

    def best(self) -> Array:
        """Spend small samples on many bases, and larger ones on the few that do well."""
        if self.k == 1:
            return counting(1)
        named = [counting(self.k), *self.knock_out(self.homodynes(), 1, size=0.5)]
        starts = named + self.knock_out(self.scattered(8 * self.k), 2, size=0.5)
        peaks = [self.climb(basis, np.geomspace(0.5, 0.15, 3 * self.k), 0.5) for basis in starts]
        (peak,) = self.knock_out(peaks, 1, size=4)
        peak = self.climb(peak, np.geomspace(0.4, 0.04, 8 * self.k), 1.5)
        named += [x for x in self.natural[1:] if self.scarce < self.rarest(x) < self.rare]
        (matched,) = self.knock_out(self.matched(), 1, size=0.5)
        narrow = self.climb(matched, np.geomspace(0.12, 0.04, 2 * self.k), 1.5)
        return self.knock_out([peak, narrow, *named], 1, size=FINAL)[0]

    def probabilities(self, basis: Array) -> Array:
        """Return how often each outcome occurs."""
        return expectations(self.unit, basis)

    def turned(self, basis: Array, angles: Array) -> Array:
        """Rotate each pair of vectors, in units that change the rarer one's amplitude by its size.

        So one scale serves a weak local oscillator at a small dt as well as a balanced basis.
        """
        p = np.maximum(self.probabilities(basis), self.rare)
        scale = np.sqrt(np.minimum.outer(p, p) / np.maximum.outer(p, p))
        X = np.zeros((self.k, self.k), complex)
        X[np.triu_indices(self.k, 1)] = angles.reshape(-1, 2) @ [1, 1j]
        values, U = np.linalg.eigh(scale * (X + dagger(X)))
        return basis @ (U * np.exp(1j * values)) @ dagger(U)

    def rarest(self, basis: Array) -> float:
        """Return the least probability among the outcomes that can occur."""
        p = self.probabilities(basis)
        return float(p[p > 1e-15].min())  # anything less is rounding

    def homodynes(self) -> list[Array]:
        angles = np.linspace(0, np.pi, 12, endpoint=False)
        return [homodyne(a, self.k, channel=j) for j in range(1, self.k) for a in angles]

    def matched(self) -> list[Array]:
        """Return local oscillators that are about as strong as the light, at several phases.

        One that cancels the light of some state gives a peak too narrow for the wider moves.
        """
        centre, bases = self.natural[1], []
        pairs = np.flatnonzero(np.triu_indices(self.k, 1)[1] == self.k - 1)  # with the likeliest
        for pair, radius, phase in product(pairs, (0.6, 0.85, 1.2), np.arange(8) * np.pi / 4):
            angles = np.zeros((self.angles // 2, 2))
            angles[pair] = radius * np.cos(phase), radius * np.sin(phase)
            bases.append(self.turned(centre, angles))
        return bases

    def scattered(self, count: int) -> list[Array]:
        """Return random bases, from near the eigenbasis of a unit's state to far from it."""
        centre, bases = np.linalg.eigh(self.unit)[1], []
        for spread in np.geomspace(0.5, 1 / math.sqrt(self.rare), count):
            bases.append(self.turned(centre, spread * self.rng.normal(size=self.angles)))
        return bases

    def ranking(self, bases: list[Array], size: float) -> Array:
        """Return the bases' indices, best first, from common random numbers.

        Information that rests on one rare event has an error as large as itself, and so counts
        for nothing.
        """
        rates = self.rates(bases, size, as_seed(self.rng))
        return np.argsort([error - value for value, error in rates], kind="stable")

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
