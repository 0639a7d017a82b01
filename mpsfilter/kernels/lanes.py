"""Numbers that hold one value for each of `WIDTH` trajectories.

This teaches numba three types (real lanes, complex lanes and a mask) that are LLVM vectors with
the usual arithmetic. Every operation is then a SIMD instruction whatever the dimensions of the
model, and no lane can affect another, so results do not depend on how trajectories are grouped.

Arrays of complex lanes have the dtype `PACK`. Indexing one gives a reference, which arithmetic
loads; write ``+array[i]`` to take the value before the element is overwritten. The functions
here also accept ordinary numbers, so that one piece of code serves both.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    overload,
    register_model,
    type_callable,
)

from mpsfilter._types import Array
from mpsfilter.kernels.compile import INLINE, inlined
from mpsfilter.runtime.limits import WIDTH

PACK = np.dtype([("re", float, WIDTH), ("im", float, WIDTH)])


def packs(*shape: int) -> Array:
    """Return zeroed complex lanes, aligned to cache lines."""
    size = math.prod(shape) * PACK.itemsize
    raw = np.zeros(size + 64, np.uint8)
    return np.ndarray(shape, PACK, raw, -raw.__array_interface__["data"][0] % 64)


@inlined
def get(pack: Any, lane: int) -> complex:
    """Read one lane of an array element."""
    return complex(pack.re[lane], pack.im[lane])


@inlined
def put(pack: Any, lane: int, value: complex) -> None:
    """Write one lane of an array element."""
    pack.re[lane] = value.real
    pack.im[lane] = value.imag


@inlined
def put_all(array: Array, lane: int, values: Array) -> None:
    """Write one lane of a whole array."""
    flat, source = array.reshape(array.size), values.reshape(values.size)
    for i in range(values.size):
        put(flat[i], lane, source[i])


@inlined
def get_all(array: Array, lane: int, out: Array) -> None:
    """Read one lane of a whole array."""
    flat, target = array.reshape(array.size), out.reshape(out.size)
    for i in range(out.size):
        target[i] = get(flat[i], lane)


# The types.


class Lanes(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        """Let a variable start as an ordinary number, and become lanes in a loop."""
        if self == MASK:
            return self if other == types.boolean else None
        return _common(self, other) if _is_number(other) else None


REAL, COMPLEX, MASK = Lanes("real_lanes"), Lanes("complex_lanes"), Lanes("mask_lanes")
_STORED = from_dtype(PACK)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.ArrayType(_VECTOR, 2)
_LAYOUTS = {REAL: _VECTOR, COMPLEX: _PAIR, MASK: ir.VectorType(ir.IntType(1), WIDTH)}
_FUSED = ("contract",)


@register_model(Lanes)
class _Layout(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _LAYOUTS[kind])


def _is_lanes(kind: Any) -> bool:
    return kind in (REAL, COMPLEX, _STORED)


def _is_number(kind: Any) -> bool:
    return _is_lanes(kind) or isinstance(kind, types.Number)


def _is_complex(kind: Any) -> bool:
    return kind in (COMPLEX, _STORED) or isinstance(kind, types.Complex)


def _common(*kinds: Any) -> Lanes:
    return COMPLEX if any(map(_is_complex, kinds)) else REAL


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Return the real part of any number as a vector, then the imaginary part if it has one."""
    if kind == _STORED:
        value = builder.load(builder.bitcast(value, _PAIR.as_pointer()), align=8)
    if _is_complex(kind):
        parts = [builder.extract_value(value, 0), builder.extract_value(value, 1)]
    else:
        parts = [value if kind == REAL else context.cast(builder, value, kind, types.float64)]
    return parts if _is_lanes(kind) else [_spread(builder, part) for part in parts]


def _padded(parts: list[Any], length: int) -> list[Any]:
    return parts + [_VECTOR(None)] * (length - len(parts))


def _join(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


@lower_cast(types.Number, Lanes)
@lower_cast(types.IntegerLiteral, Lanes)
@lower_cast(types.Record, Lanes)
@lower_cast(Lanes, Lanes)
def _cast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    parts = _parts(context, builder, source, value)
    return _join(builder, _padded(parts, 2 if target == COMPLEX else 1))


# The arithmetic. Each rule maps the parts of its operands to the parts of its result.


def _define(function: Any, arity: int, rule: Callable[..., Any], result: Any = None) -> None:
    def kind_of(*kinds: Any) -> Any:
        if any(map(_is_lanes, kinds)) and all(map(_is_number, kinds)):
            return result or _common(*kinds)
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return _join(builder, rule(builder, *(_parts(context, builder, *pair) for pair in pairs)))

    ours, plain = (Lanes, types.Record), (types.Number,)
    if arity == 1:
        type_callable(function)(lambda context: lambda x: kind_of(x))
        signatures: list[tuple[Any, ...]] = [(x,) for x in ours]
    else:
        type_callable(function)(lambda context: lambda x, y: kind_of(x, y))
        signatures = [(x, y) for x in ours for y in ours + plain]
        signatures += [(x, y) for x in plain for y in ours]
    for signature in signatures:
        lower_builtin(function, *signature)(lower)


def _partwise(name: str) -> Callable[..., Any]:
    def rule(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
        pairs = zip(_padded(x, len(y)), _padded(y, len(x)), strict=True)
        return [getattr(builder, name)(p, q, flags=_FUSED) for p, q in pairs]

    return rule


def _multiply(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    terms = [builder.fmul(p, q, flags=_FUSED) for p in x for q in y]
    if len(terms) < 4:
        return terms
    rr, ri, ir_, ii = terms
    return [builder.fsub(rr, ii, flags=_FUSED), builder.fadd(ri, ir_, flags=_FUSED)]


def _divide(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    (real_divisor,) = y
    return [builder.fdiv(part, real_divisor) for part in x]


def _square(builder: Any, x: list[Any]) -> list[Any]:
    re, im = (builder.fmul(part, part, flags=_FUSED) for part in x)
    return [builder.fadd(re, im, flags=_FUSED)]


def _root(builder: Any, x: list[Any]) -> list[Any]:
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    name = f"llvm.sqrt.v{WIDTH}f64"
    return [builder.call(cgutils.get_or_insert_function(builder.module, signature, name), x)]


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, x, y: [builder.fcmp_ordered(symbol, *x, *y)]


def _function(plain: Callable[[Any], Any], rule: Callable[..., Any], result: Any = None) -> Any:
    """Return a function that is ``plain`` on ordinary numbers and follows ``rule`` on lanes."""

    def function(x: Any) -> Any:
        return plain(x)

    on_numbers = overload(function, strict=False, jit_options=INLINE)
    on_numbers(lambda x: plain if isinstance(x, types.Number) else None)
    _define(function, 1, rule, result)
    return function


for _operators, _rule, _result in [
    ((operator.add, operator.iadd), _partwise("fadd"), None),
    ((operator.sub, operator.isub), _partwise("fsub"), None),
    ((operator.mul, operator.imul), _multiply, None),
    ((operator.truediv,), _divide, None),
    ((operator.lt,), _comparison("<"), MASK),
    ((operator.gt,), _comparison(">"), MASK),
]:
    for _operator in _operators:
        _define(_operator, 2, _rule, _result)
_define(operator.pos, 1, lambda builder, x: x)
_define(operator.neg, 1, lambda builder, x: [builder.fneg(part) for part in x])

real = _function(lambda x: x.real, lambda builder, x: x[:1], REAL)
imag = _function(lambda x: x.imag, lambda builder, x: x[1:], REAL)
conj = _function(lambda x: x.conjugate(), lambda builder, x: [x[0], builder.fneg(x[1])])
abs2 = _function(lambda x: x.real * x.real + x.imag * x.imag, _square, REAL)
sqrt = _function(lambda x: math.sqrt(x), _root)


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose ``yes`` where the mask is set and ``no`` elsewhere."""
    kind = _common(yes, no) if mask == MASK else typing.unify_pairs(yes, no)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (context.cast(builder, values[i], signature.args[i], kind) for i in (1, 2))
        if mask != MASK:
            return builder.select(values[0], x, y)
        pairs = zip(
            _parts(context, builder, kind, x), _parts(context, builder, kind, y), strict=True
        )
        return _join(builder, [builder.select(values[0], p, q) for p, q in pairs])

    return kind(mask, yes, no), lower


@intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    """Say whether the mask is set in any lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if mask != MASK:
            return values[0]
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), lower


@intrinsic
def _store(typing: Any, element: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pair = _cast(context, builder, value, COMPLEX, values[1])
        builder.store(pair, builder.bitcast(values[0], _PAIR.as_pointer()), align=8)

    return types.none(element, value), lower


@overload(operator.setitem, strict=False, jit_options=INLINE)
def _assign(array: Any, index: Any, value: Any) -> Any:
    if getattr(array, "dtype", None) == _STORED and _is_number(value) and value != _STORED:
        return lambda array, index, value: _store(array[index], value)
    return None
