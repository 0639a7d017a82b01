"""Change basis so that the states which a run never reaches have exactly zero weight.

Such states may have another drift, and then the least leak into them would grow as n³.
"""

from collections.abc import Callable

import numpy as np

from mpsfilter._types import Array
from mpsfilter.information.tangent import square_root
from mpsfilter.numerics.linear import dagger, reduced


def reached(operators: Array, kets: Array) -> tuple[Array, int]:
    """Return a basis, and how many of its first vectors span all that some columns lead to."""
    d, rank = kets.shape
    U, kets = np.eye(d), kets / np.linalg.norm(kets, axis=0)
    if len(operators) > d * d:  # only their span matters
        operators = np.reshape(np.linalg.qr(operators.reshape(-1, d * d), mode="r"), (-1, d, d))
    while rank < d:
        U, s, _ = np.linalg.svd(np.concatenate([kets, *(operators @ kets)], axis=1))
        if (rank := int((s > 1e-13).sum())) == kets.shape[1]:
            break
        kets = U[:, :rank]
    return U, rank


def closed(operators: Array, rank: int) -> Array:
    """Return operators without the entries that lead out of so many of the first levels."""
    inside = np.arange(operators.shape[-1]) < rank
    return operators if inside[-1] else operators * (inside[:, None] | ~inside)


def within_reach(
    operators: list[Array], first: Array, evolve: Callable[[Array, int, Array], Array]
) -> Array:
    """Evolve moments in that basis, given the operators that act on Ψ, in any stacks and units.

    ``evolve`` takes the basis, the number of its vectors that are reached, and the first moments.
    """
    d = operators[0].shape[-1]
    stack = np.concatenate([x.reshape(-1, d, d) for x in operators])
    stack = stack / np.abs(stack).max(axis=(1, 2), keepdims=True).clip(1e-200)
    U, rank = reached(stack, square_root(reduced(first[0], d)))
    if rank == d:
        return evolve(np.eye(d), d, first)
    V = np.kron(U, np.eye(len(first[0]) // d))
    first, outside = dagger(V) @ first @ V, rank * len(V) // d
    first[0, outside:] = first[:2, :, outside:] = 0
    return V @ evolve(U, rank, first) @ dagger(V)
