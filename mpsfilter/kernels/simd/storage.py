"""Arrays of complex `lanes`, and the way into one lane of them.

Indexing such an array gives a reference, which arithmetic loads. Write ``+array[i]`` to take the
value before the element is overwritten.
"""

import math
from ast import literal_eval
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined
from mpsfilter.kernels.compiler.versions import TRIED
from mpsfilter.runtime.limits import WIDTH


@cache
def pack(width: int) -> np.dtype[np.void]:
    """Return the dtype of complex lanes. The width is a power of 2."""
    return np.dtype([("re", float, (width,)), ("im", float, (width,))])


PACK = pack(WIDTH)

#: The lanes of a full group. With AVX2, a complex sum then takes half of the registers.
LANES = 16


def aligned(shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """Return zeros that begin on a cache line."""
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.__array_interface__["data"][0] % 64)


def packs(*shape: int, width: int = WIDTH) -> Array:
    """Return zeroed complex lanes."""
    return aligned(shape, pack(width))


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: Any, strides: Any) -> Any:
    """Return a C-ordered array that does not own its data."""
    array = context.make_array(kind)(context, builder)
    layout = {"shape": shape, "strides": strides, "itemsize": strides[-1]}
    return context.populate_array(array, data=data, **layout, meminfo=None)._getvalue()


@intrinsic
def flat(typing: Any, array: Any) -> Any:
    """Return ``array.reshape(-1)`` of a C-ordered array. It is quicker, to compile and to run."""
    if array.layout != "C":
        return None
    kind = types.Array(array.dtype, 1, "C", readonly=not array.mutable, aligned=array.aligned)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        return _array(context, builder, kind, whole.data, [whole.nitems], [whole.itemsize])

    return kind(array), lower


@intrinsic
def on_stack(typing: Any, arrays: Any, shapes: Any) -> Any:
    """Return zeroed lanes in place of a tuple of arrays, if the constant ``shapes`` is not empty.

    It lists theirs as text. The compiler then unrolls the loops, and keeps values in registers.
    """
    if not isinstance(shapes, types.StringLiteral):
        return None

    def zeros(context: Any, builder: Any, kind: Any, shape: tuple[int, ...]) -> Any:
        item, pointer = kind.dtype.size, context.get_data_type(kind.dtype).as_pointer()
        room = ir.ArrayType(ir.VectorType(ir.DoubleType(), item // 16), 2 * math.prod(shape))
        data = builder.bitcast(cgutils.alloca_once(builder, room), pointer)
        strides = [item * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        axes = ([context.get_constant(types.intp, x) for x in each] for each in (shape, strides))
        return _array(context, builder, kind, data, *axes)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not shapes.literal_value:
            return values[0]
        pairs = zip(arrays, literal_eval(shapes.literal_value), strict=True)
        return context.make_tuple(builder, arrays, [zeros(context, builder, *x) for x in pairs])

    return arrays(arrays, shapes), lower


if not TRIED:  # these two fill in numba's own layout of an array, and only save time
    flat = njit(inline="always")(lambda array: array.reshape(-1))
    on_stack = njit(inline="always")(lambda arrays, shapes: arrays)


@intrinsic
def is_set(typing: Any, flag: Any) -> Any:
    """Read ``flag[0]`` anew. A loop that writes only to the stack would read it just once."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(flag)(context, builder, values[0]).data
        value = builder.load_atomic(data, "monotonic", flag.dtype.bitwidth // 8)
        return cgutils.is_not_null(builder, value)

    return types.boolean(flag), lower


@inlined
def get(element: Any, lane: int) -> complex:
    """Read one lane of an array element."""
    return complex(element.re[lane], element.im[lane])


@inlined
def put(element: Any, lane: int, value: complex) -> None:
    """Write one lane of an array element."""
    element.re[lane] = value.real
    element.im[lane] = value.imag


@inlined
def put_all(array: Array, lane: int, values: Array) -> None:
    """Write one lane of a whole array."""
    target, source = flat(array), flat(values)
    for i in range(len(source)):
        put(target[i], lane, source[i])


@inlined
def get_all(array: Array, lane: int, out: Array) -> None:
    """Read one lane of a whole array."""
    source, target = flat(array), flat(out)
    for i in range(len(target)):
        target[i] = get(source[i], lane)
