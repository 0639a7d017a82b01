"""How long a sweep takes, in nominal seconds: from the shapes of tensors, never from a clock."""

import math
from typing import NamedTuple

import numpy as np

from mpsfilter.mps.bracket.purification import Purification
from mpsfilter.mps.bracket.solver import ITERATIONS

#: What one core of a nominal machine does in a second.
_SITES, _FLOPS = 2000, 3e10
#: The most bytes that one solver may hold.
_MEMORY = 1e9


class Seconds(NamedTuple):
    """The seconds for a sweep, and for the proof of its bound. Infinite if memory runs out."""

    sweep: float
    proof: float


def cost(problem: Purification, bond: int) -> Seconds:
    """Return the cost of an MPO of this bond."""
    left, p, q, right = np.array([A.shape for A in problem.state], float).T
    D = np.maximum(left, right)
    before = np.cumsum(2 * np.log2(p))  # log₂ of the number of operators up to each site
    bonds = np.exp2(np.minimum(np.minimum(before, before[-1] - before), math.log2(bond)))
    chi = np.maximum(bonds, np.roll(bonds, 1))
    operators, gram = chi * p**2, (chi * p * D) ** 2
    if (64 * gram + 80 * operators**2).max() + 16 * ((chi * D) ** 2).sum() > _MEMORY:
        return Seconds(math.inf, math.inf)
    overlaps = (16 * chi + 150) * operators * q * D**3
    metric = 2 * operators**2 * (operators + 4 * p**2 + 160)
    solving = (ITERATIONS / 2) * (8 * gram * chi * (p + 1) + 2 * operators**2 * chi)
    proving = 50 * p * q * ((chi + 3) * D) ** 3
    sweep = overlaps + metric + solving
    return Seconds(*(len(p) / _SITES + work.sum() / _FLOPS for work in (sweep, proving)))
