"""Powers and exponentials of a matrix, by repeated squaring."""

import math
import operator
from functools import reduce

import numpy as np

from mpsfilter._types import Array


def powers(matrix: Array, vector: Array, exponents: Array, *, less_one: bool = False) -> Array:
    """Return ``Mⁿ vector`` as a column for each n. The vector may have a column for each already.

    With ``less_one``, the matrix is M − 1, which keeps the digits of an M near the identity.
    """
    columns = vector[:, None].repeat(len(exponents), axis=1) if vector.ndim == 1 else vector
    numbers = exponents.tolist()
    some, every = reduce(operator.or_, numbers), reduce(operator.and_, numbers)
    for bit in range(some.bit_length()):
        if bit:
            matrix = 2 * matrix + matrix.dot(matrix) if less_one else matrix.dot(matrix)
        if some >> bit & 1:
            after = matrix.dot(columns)
            if less_one:
                after += columns
            columns = after if every >> bit & 1 else np.where(exponents >> bit & 1, after, columns)
    return columns


def expm1(matrix: Array, norm: float) -> Array:
    """Return exp(matrix) − 1, given the norm that sets how fast its series converges."""
    halvings = max(0, math.frexp(32 * norm)[1])
    small = matrix / 2.0**halvings
    change = small / 10
    for order in range(9, 0, -1):
        change = (small + small @ change) / order
    for _ in range(halvings):
        change = 2 * change + change @ change
    return change
