"""Four neighbouring entries of a real array, as one SIMD number.

`lanes` runs many problems side by side. These run along the vectors of one problem, which suits a
single long record.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model


class Quad(types.Type):
    pass


QUAD, _VECTOR = Quad("quad"), ir.VectorType(ir.DoubleType(), 4)


@register_model(Quad)
class _Layout(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Quad) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(array.data, [index])


@intrinsic
def entry(typing: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index]``, for a C-ordered array and an index that is not negative."""
    return array.dtype(array, index), lambda c, builder, *call: builder.load(
        _address(c, builder, *call)
    )


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return that entry and the next three."""

    def lower(context: Any, builder: Any, *call: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, *call), _VECTOR.as_pointer())
        return builder.load(pointer, align=8)

    return QUAD(array, index), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, quad: Any) -> Any:
    """Set them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    return types.none(array, index, quad), lower


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Return four copies of a number."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = context.cast(builder, values[0], number, types.float64)
        first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), 4)(None))

    return QUAD(number), lower


@intrinsic
def repeated(typing: Any, quad: Any, index: Any) -> Any:
    """Return four copies of one of the four. The index must be written out."""
    if not isinstance(index, types.IntegerLiteral):
        return None
    mask = ir.VectorType(ir.IntType(32), 4)([index.literal_value] * 4)
    return QUAD(quad, index), lambda c, builder, _, x: builder.shuffle_vector(x[0], x[0], mask)


def _call(builder: Any, name: str, *quads: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(quads))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v4f64")
    return builder.call(function, quads)


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a b + c``."""
    return QUAD(a, b, c), lambda c, builder, _, x: _call(builder, "fmuladd", *x)


@intrinsic
def fused_minus(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``c − a b``."""
    return QUAD(a, b, c), lambda c, builder, _, x: _call(
        builder, "fmuladd", builder.fneg(x[0]), *x[1:]
    )


@intrinsic
def flushed(typing: Any, quad: Any) -> Any:
    """Set to zero what is about to underflow. Some processors are very slow at that."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tiny = builder.fcmp_ordered("<", _call(builder, "fabs", *values), _VECTOR([1e-280] * 4))
        return builder.select(tiny, _VECTOR(None), values[0])

    return QUAD(quad), lower


@intrinsic
def total(typing: Any, quad: Any) -> Any:
    """Return the sum of the four."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (builder.extract_element(values[0], ir.IntType(32)(i)) for i in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(quad), lower
