"""Neighbouring entries of an array, as one number with `lanes`: a *quad* of 4, or a *block* of 16.

Elsewhere lanes hold many problems side by side. These run along the vectors of one problem, which
suits a single long record. They have the same arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpsfilter.kernels.simd.lanes import REAL, Lanes

BLOCK = 16

_QUAD, _BLOCK = Lanes(REAL, 4), Lanes(REAL, BLOCK)


def _address(context: Any, builder: Any, signature: Any, values: Any, item: Any = None) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    address = builder.gep(
        array.data, [context.cast(builder, values[1], signature.args[1], types.intp)]
    )
    return address if item is None else builder.bitcast(address, item.as_pointer())


def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    item = context.get_value_type(signature.return_type)
    return builder.load(_address(context, builder, signature, values, item), align=4)


def _picked(builder: Any, first: Any, second: Any, places: Any) -> Any:
    return builder.shuffle_vector(
        first, second, ir.VectorType(ir.IntType(32), len(places))([*places])
    )


@intrinsic
def entry(typing: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index]``, for a C-ordered array. The index must not be negative."""
    return array.dtype(array, index), _read


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the quad that begins at that entry."""
    return _QUAD(array, index), _read


@intrinsic
def block(typing: Any, array: Any, index: Any) -> Any:
    """Return the block that begins there."""
    return _BLOCK(array, index), _read


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Set either."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, values[2].type), 8)

    return types.none(array, index, lanes), lower


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Return a quad of four copies of a number."""
    return _QUAD(number), lambda context, builder, _, x: context.cast(builder, x[0], number, _QUAD)


@intrinsic
def repeated(typing: Any, quad: Any, index: Any) -> Any:
    """Return four copies of one of the four. The index must be written out."""
    if not isinstance(index, types.IntegerLiteral):
        return None
    places = [index.literal_value] * 4
    return _QUAD(quad, index), lambda c, builder, _, x: _picked(builder, x[0], x[0], places)


@intrinsic
def joined(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the block of four quads."""

    def lower(context: Any, builder: Any, signature: Any, quads: Any) -> Any:
        a, b, c, d = quads
        first, second = _picked(builder, a, b, range(8)), _picked(builder, c, d, range(8))
        return _picked(builder, first, second, range(BLOCK))

    return _BLOCK(a, b, c, d), lower


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """Return the sum of the entries."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        while half := x.type.count // 2:
            x = builder.fadd(*(_picked(builder, x, x, range(i, i + half)) for i in (0, half)))
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float64(lanes), lower
