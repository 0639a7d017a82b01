"""Operators without their exact zeros, and their product with a state.

An `Operator` is one array of terms, row after row. For many trajectories a term's value is a number,
and multiplies a lane for each of them. For a single one, the lanes of the value hold `_HEIGHT` rows
instead. A row adds the same products in the same order in both, and so gets the same bits.
"""

from functools import cache
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba.extending import overload

from mpsfilter._types import Array
from mpsfilter.kernels.compile import INLINE, given, inlined
from mpsfilter.kernels.lanes import aligned, fused, in_lane, pack

#: The rows that are taken together for a single trajectory.
_HEIGHT = 8

Operator = Annotated[Array, "the terms of a Product"]


class Product(NamedTuple):
    """``out[targets + shift] = matrix @ x[sources + shift]``, for each of the shifts."""

    matrix: Array
    targets: Array
    sources: Array
    shifts: range

    @property
    def nbytes(self) -> int:
        """The most memory that it holds, with an `Operator` of each kind."""
        return 5 * self.matrix.nbytes


def on_first(operators: Array, rest: int = 1) -> Product:
    """Return ``A ⊗ 1`` for each of a stack of operators, with their images end to end."""
    matrix = operators.reshape(-1, operators.shape[-1])
    rows, columns = matrix.shape
    return Product(matrix, rest * np.arange(rows), rest * np.arange(columns), range(rest))


#: What `apply` does nothing with. Its operator is empty.
NOTHING = on_first(np.zeros((0, 1)))


@cache
def _term(height: int) -> np.dtype[np.void]:
    fields = [
        ("value", complex if height == 1 else pack(height)),
        ("source", np.uint32),
        ("stop", np.uint32),  # where the row ends. This and the rest count in its first term only
        ("shifts", np.uint16),
        ("stride", np.uint16),
        ("targets", np.int32, (height,)),  # −1 in spare lanes
    ]
    spare = -np.dtype(fields).itemsize % 32
    return np.dtype([*fields, ("padding", f"S{spare}")] if spare else fields)


def compressed(product: Product, width: int) -> Operator:
    """Return the operator for states with this many lanes. Ordinary numbers count as one."""
    height, (count, size) = _HEIGHT if width == 1 else 1, product.matrix.shape
    matrix = np.zeros((count + -count % height, size), complex)
    targets = np.full(len(matrix), -1)
    matrix[:count], targets[:count] = product.matrix, product.targets
    blocks = matrix.reshape(-1, height, size)
    kept = blocks.any(axis=1)
    kept[:, 0] |= ~kept.any(axis=1)  # an empty row must still be written
    rows, columns = np.nonzero(kept)
    terms, values = aligned(rows.shape, _term(height)), blocks[rows, :, columns]
    if height == 1:
        terms["value"] = values[:, 0]
    else:
        terms["value"]["re"], terms["value"]["im"] = values.real, values.imag
    terms["source"], terms["targets"] = product.sources[columns], targets.reshape(-1, height)[rows]
    terms["stop"] = kept.sum(axis=1).cumsum()[rows]
    terms["shifts"], terms["stride"] = len(product.shifts), product.shifts.step
    return given(terms)


@inlined
def apply(operator: Operator, x: Array, out: Array) -> None:
    """Carry out a `Product`, on flat arrays that do not overlap."""
    for number in range(operator[0].shifts if len(operator) else 0):
        shift, at = np.uint64(number * operator[0].stride), np.uint64(0)
        while at < np.uint64(len(operator)):
            row, total = operator[at], 0j
            while True:
                total = fused(operator[at].value, x[operator[at].source + shift], total)
                at += np.uint64(1)
                if at == row.stop:
                    break
            _write(total, row.targets, shift, out)


def _write(total: Any, targets: Array, shift: Any, out: Array) -> None:
    """Store the sum of one row, or those of the rows in its lanes."""
    for lane in range(_HEIGHT):
        if targets[lane] >= 0:
            out[np.uint64(targets[lane]) + shift] = in_lane(total, lane)


def _write_one(total: Any, targets: Array, shift: Any, out: Array) -> None:
    out[np.uint64(targets[0]) + shift] = total


overload(_write, strict=False, jit_options=INLINE)(
    lambda total, targets, shift, out: _write_one if targets.shape == (1,) else _write
)
