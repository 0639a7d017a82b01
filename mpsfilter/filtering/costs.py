"""What a step of a record costs by each of the three ways to take it, and which to choose.

A choice rests on the sizes of one record and its model. It never depends on how many records there
are, nor on a clock, so a record's likelihood has the same bits in any company.
"""

import math
from dataclasses import dataclass
from typing import Self

from mpsfilter.dynamics.access import order_of, start_varies
from mpsfilter.dynamics.model import Model
from mpsfilter.kernels.batched.propagation import is_unrolled
from mpsfilter.records.records import Records
from mpsfilter.records.stage import absorber_levels

#: States up to this length may be tabulated.
TABULATED = 100

#: Words of steps are tabulated in about this many numbers.
_VOCABULARY = 2**14


@dataclass(frozen=True)
class Costs:
    """The sizes of a problem. Its methods give rough seconds, for one θ on one core."""

    d: int
    k: int
    levels: int  # of the absorber, or 1
    pure: bool  # whether states are kets
    letters: int  # the number of different steps in a fixed basis, or else 0
    n: int
    stages: int = 1
    segments: int = 1

    @classmethod
    def of(cls, model: Model, records: Records) -> Self:
        """Return those of one record of a group whose stages are alike."""
        stages, (d, k) = records.stages, model.dims
        segments = int(order_of(model, records.n).max()) + 1
        letters = segments * k * (len(stages) == 1 and stages[0].basis is not None)
        levels = absorber_levels(stages)
        return cls(d, k, levels, keeps_kets(model), letters, records.n, len(stages), segments)

    @property
    def size(self) -> int:
        """The length of a state as a real vector."""
        n = self.d * self.levels
        return 2 * n if self.pure else n * n

    @property
    def terms(self) -> int:
        """The number of tabulated matrices that add up to a step."""
        return 1 if self.letters else 2 * self.k if self.pure else self.k**2

    @property
    def word(self) -> int:
        """The number of steps that one tabulated matrix takes."""
        count = min(_VOCABULARY / _whole(self.size) ** 2, self.n / (16 * self.size))
        return max(int(math.log(max(count, 1), self.letters)), 1) if self.letters > 1 else 1

    def in_lanes(self) -> float:
        """A step, as one of many side by side."""
        d, k, r, n = self.d, self.k, self.levels, self.d * self.levels
        products = k * n * (d + r) + (k * r) ** 2 if self.pure else 2 * k * n**2 + 3 * n**3
        return products * (2e-10 if n < 8 else 4e-10) + 1e-9 * k * d * d * (self.segments > 1)

    def by_table(self) -> float:
        """A step, as a real matrix."""
        if self.size > TABULATED:
            return math.inf
        entries = (self.terms + (self.terms > 1)) * _whole(self.size) ** 2
        return (4e-9 + 7e-11 * entries) / self.word

    def in_tiles(self) -> float:
        """A step, by products along the state's own matrix. Sparse operators cost less."""
        d, r, n = _whole(self.d), _whole(self.levels), _whole(self.d * self.levels)
        products = self.k * d * (d * (r if self.levels > 1 else 2) + r * self.levels)
        return 8e-8 + 1.7e-10 * (products if self.pure else 3 * n**3)

    def walked(self) -> float:
        """A step, by the quicker of those two."""
        return min(self.by_table(), self.in_tiles())

    def suits_lanes_together(self, count: int) -> bool:
        """Say whether lanes are the way for a sum over so many records, which share a table."""
        return count >= 32 and 2 * self.in_lanes() < self.walked()

    def suits_lanes(self) -> bool:
        """Say whether full lanes are the way. Long records come too few to fill them."""
        alone = 2e-4 + 2e-8 * self.d**2 + self.n * self.walked()
        return self.n * self.in_lanes() * max(2.5, self.n / 2**16) < alone

    def suits_narrow_lanes(self) -> bool:
        """Say whether four θ side by side are the way for a search, which never asks for fewer."""
        unrolled = is_unrolled(self.n // max(self.stages, 1), self.k, self.d * self.levels)
        return unrolled and self.pure and not self.letters and self.segments == 1

    def is_large(self) -> bool:
        """Say whether tiles beat even full lanes."""
        return self.in_tiles() < min(self.in_lanes(), self.by_table())


def keeps_kets(model: Model) -> bool:
    """Say whether the conditional state is pure at every θ."""
    return model.is_ideal and not start_varies(model) and model.initial.ndim == 1


def _whole(length: int) -> int:
    return length + -length % 4
