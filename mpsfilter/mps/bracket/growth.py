"""Lengthen the operator of a uniform chain by putting sites into its middle, as in infinite DMRG.

Cut a solution in two, ``O = Σ_a P_a ⊗ R_a``. A new site makes it ``Σ P_a ⊗ W_asb σ_s ⊗ R_b``. Its
tensor W is solved for, and then joins P or R in turn. The bond keeps its gauge, so each W is a
good guess for the next. One pass thus does the work of many sweeps, and holds two environments.
"""

import math
from collections.abc import Iterator

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.transfer import transfer_matrix
from mpsfilter.mps.bracket.environments import EDGE, hermitian_basis
from mpsfilter.mps.bracket.purification import Purification, mirrored
from mpsfilter.mps.bracket.solver import (
    Direction,
    as_matrix,
    as_operator,
    as_tensor,
    leading,
    solved,
)
from mpsfilter.mps.chain import times

#: The first new site starts from the identity, which is a poor guess, so it is solved repeatedly.
_FIRST_ROUNDS = 10
#: A run is grown from one of at least this many steps, if its dimension is at most that.
_SHORTEST, _LARGEST = 64, 24


def seed_steps(K: Array, n: int) -> int:
    """Return the length of the run from which to grow one of n steps, or 0 to sweep that.

    It is long enough to settle, which a chain that remembers its place in a cycle never does.
    """
    if n < _SHORTEST or K.shape[-1] > _LARGEST:
        return 0
    period, steps = settling(transfer_matrix(K))
    steps = max(steps, _SHORTEST)
    return steps if period == 1 and n + 2 >= 3 * (steps + 2) else 0


def settling(T: Array, least: int = 8) -> tuple[int, int]:
    """Return a map's period, and in whole periods four relaxation times, or else ``least``."""
    sizes = np.abs(np.linalg.eigvals(T))
    lasting = sizes > 1 - 1e-12
    period, relaxation = int(lasting.sum()), -1 / math.log(sizes[~lasting].max(initial=0.1))
    return period, period * max(least, math.ceil(4 * relaxation / period))


class _Half:
    """The sites from one end of the chain to its middle.

    Attributes:
        carry: Takes their operators, made orthonormal, to those of the given tensors.
    """

    def __init__(self, problem: Purification, tensors: list[Array]) -> None:
        self.direction, self.middle = Direction(problem), len(tensors)
        self.environment, self.carry = EDGE, np.ones((1, 1))
        self.operator: list[Array] = []
        for site, tensor in enumerate(tensors):
            here, metric = self.direction.opened(self.environment, site)
            whitened = metric.root.T @ as_matrix(times(self.carry, tensor))
            basis = leading(whitened, tensor.shape[2])
            W, self.carry = metric.white.T @ basis, basis.T @ whitened
            self.environment = here.closed(W)
            self.operator.append(as_operator(as_tensor(W, tensor)))

    def mix(self, G: Array) -> None:
        """Replace each operator ``P_b`` by ``Σ_a P_a G_ab``."""
        self.environment, self.operator[-1] = self.environment.mixed(G), self.operator[-1] @ G


class Growth:
    """An MPO that gains a site with each step.

    Args:
        problem: A chain whose middle sites all have the same tensors.
        tensors: Those of a `Solver` of it.

    Attributes:
        explained: For each new site, the `Solver.explained` of the chain that it completed.
    """

    def __init__(self, problem: Purification, tensors: list[Array]) -> None:
        middle = len(tensors) // 2
        self._left = _Half(problem, tensors[:middle])
        self._right = _Half(problem.mirrored(), mirrored(tensors[middle:]))
        U, s, Vh = np.linalg.svd(self._left.carry @ self._right.carry.T, full_matrices=False)
        self._left.mix(U * np.sqrt(s))
        self._right.mix(Vh.T * np.sqrt(s))
        p = math.isqrt(tensors[middle].shape[1])
        identity = (hermitian_basis(p) @ np.eye(p).ravel()).real
        self._guess = np.eye(len(s))[:, None] * identity[:, None]
        self.explained: list[float] = []

    def insert(self, count: int) -> Iterator[None]:
        """Put in so many sites, and yield after each."""
        for _ in range(count):
            near, far = (self._left, self._right)[:: -1 if len(self.explained) % 2 else 1]
            here, metric = near.direction.opened(near.environment, near.middle)
            columns = np.linalg.inv(far.direction.metric(far.environment, far.middle))
            W = as_matrix(self._guess)
            for _ in range(1 if self.explained else _FIRST_ROUNDS):
                W, explained = solved(W, here, metric, far.environment, columns)
            tensor = as_tensor(W, self._guess)
            near.environment, self._guess = here.closed(W), tensor.swapaxes(0, 2)
            near.operator.append(as_operator(tensor))
            self.explained.append(explained)
            yield

    def operator(self, scale: float) -> list[Array]:
        """Return a multiple of O, as tensors (left, out, in, right)."""
        first, *rest = self._left.operator
        return [scale * first, *rest, *(W.swapaxes(0, 3) for W in reversed(self._right.operator))]
