"""Operators without their exact zeros, and their product with a state.

`Compressed` is one array of terms, row after row, behind a heading that holds the shifts. For many
trajectories a term's value is a number, which multiplies a lane for each of them. For a single one,
the value has lanes instead, for `_HEIGHT` rows. A row adds the same products in the same order in
both, and so gets the same bits.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import INLINE, given, inlined
from mpsfilter.kernels.simd.lanes import fused, in_lane
from mpsfilter.kernels.simd.storage import aligned, pack

#: The rows that are taken together for a single trajectory.
_HEIGHT = 8

#: The terms of a `Product`, or in what has yet to be `compressed`, the product itself.
Compressed = Any


class Product(NamedTuple):
    """``out[targets + shift] = matrix @ x[sources + shift]``, for each of the shifts.

    A stack of matrices is compressed to a stack of operators, each with the terms of all.
    """

    matrix: Array
    targets: Array
    sources: Array
    shifts: range


def on_first(operators: Array, rest: int = 1, stack: int = 0) -> Product:
    """Return ``A ⊗ 1`` for each of some operators, with their images end to end.

    So many of the first axes are kept as a ``stack`` of such products.
    """
    matrix = operators.reshape(*operators.shape[:stack], -1, operators.shape[-1])
    rows, columns = matrix.shape[-2:]
    return Product(matrix, rest * np.arange(rows), rest * np.arange(columns), range(rest))


#: What `apply` does nothing with. Its operator is a bare heading.
NOTHING = on_first(np.zeros((0, 1)), rest=0)


@cache
def _term(height: int) -> np.dtype[np.void]:
    fields = [
        ("value", complex if height == 1 else pack(height)),
        ("source", np.uint32),
        ("stop", np.uint32),  # where the row ends
        ("targets", np.int32, (height,)),  # −1 in spare lanes
    ]
    spare = -np.dtype(fields).itemsize % 32
    return np.dtype([*fields, ("padding", f"S{spare}")])


def compressed(product: Product, width: int) -> Compressed:
    """Return the operator for states with this many lanes. Ordinary numbers count as one."""
    height, (*stack, count, size) = _HEIGHT if width == 1 else 1, product.matrix.shape
    if not count:
        return given(np.zeros(1, _term(height)))
    matrices = product.matrix.reshape(-1, count, size)
    padded = np.zeros((len(matrices), count + -count % height, size), complex)
    targets = np.full(padded.shape[1], -1)
    order = np.argsort(matrices.any(axis=0).argmax(axis=1), kind="stable")  # like rows together
    padded[:, :count], targets[:count] = matrices[:, order], product.targets[order]
    blocks = padded.reshape(len(padded), -1, height, size).swapaxes(2, 3)
    kept: Any = blocks.any(axis=(0, 3))
    kept[:, 0] |= ~kept.any(axis=1)  # an empty row must still be written
    rows, columns = np.nonzero(kept)
    operators = aligned((len(padded), 1 + len(rows)), _term(height))
    values = blocks[:, rows, columns]
    heading, terms = operators[:, 0], operators[:, 1:]
    heading["source"], heading["stop"] = product.shifts.step, product.shifts.stop
    if height == 1:
        terms["value"] = values[:, :, 0]
    else:
        terms["value"]["re"], terms["value"]["im"] = values.real, values.imag
    terms["source"], terms["targets"] = product.sources[columns], targets.reshape(-1, height)[rows]
    terms["stop"] = 1 + kept.sum(axis=1).cumsum()[rows]
    return given(operators.reshape(*stack, -1))


@inlined
def apply(operator: Compressed, x: Array, out: Array) -> None:
    """Carry out a `Product`, on flat arrays that do not overlap.

    Indices are unsigned, which spares a test for negative ones.
    """
    heading, one, shift = operator[0], np.uint64(1), np.uint64(0)
    while shift < heading.stop:
        at = one
        while at < np.uint64(len(operator)):
            row, total = operator[at], 0j
            while at < row.stop:
                total = fused(operator[at].value, x[operator[at].source + shift], total)
                at += one
            _write(total, row.targets, shift, out)
        shift += heading.source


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
