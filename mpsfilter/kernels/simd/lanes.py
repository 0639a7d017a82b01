"""Numbers that hold one value for each of several problems.

This teaches numba three types (real lanes, complex lanes and a mask) that are LLVM vectors with
the usual arithmetic. Every operation is then a SIMD instruction whatever the dimensions of the
model, and no lane can affect another, so results do not depend on how trajectories are grouped.
The compiler is not free to fuse products with sums, so they do not depend on the width either.

The functions here also accept ordinary numbers, so that one piece of code serves both. Arrays of
lanes are in `storage`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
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

from mpsfilter.kernels.compiler.compile import INLINE

# The types.


REAL, COMPLEX, MASK = "real", "complex", "mask"


class Lanes(types.Type):
    def __init__(self, sort: str, width: int) -> None:
        self.sort, self.width = sort, width
        super().__init__(f"{sort}_lanes_{width}")

    def unify(self, context: Any, other: Any) -> Any:
        """Let a variable start as an ordinary number, and become lanes in a loop."""
        if self.sort == MASK:
            return self if other == types.boolean else None
        return _common(self, other) if _is_number(other) else None


def _vector(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


def _pair(width: int) -> Any:
    return ir.ArrayType(_vector(width), 2)


@register_model(Lanes)
class _Layout(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        layouts = {REAL: _vector, COMPLEX: _pair, MASK: lambda n: ir.VectorType(ir.IntType(1), n)}
        super().__init__(manager, kind, layouts[kind.sort](kind.width))


def _is_stored(kind: Any) -> bool:
    return isinstance(kind, types.Record) and set(kind.fields) == {"re", "im"}


def _is_lanes(kind: Any) -> bool:
    return _is_stored(kind) or (isinstance(kind, Lanes) and kind.sort != MASK)


def _is_number(kind: Any) -> bool:
    return _is_lanes(kind) or isinstance(kind, types.Number)


def _is_complex(kind: Any) -> bool:
    if isinstance(kind, Lanes):
        return kind.sort == COMPLEX
    return _is_stored(kind) or isinstance(kind, types.Complex)


def _width(*kinds: Any) -> int:
    return max(x.size // 16 if _is_stored(x) else getattr(x, "width", 1) for x in kinds)


def _common(*kinds: Any) -> Lanes:
    return Lanes(COMPLEX if any(map(_is_complex, kinds)) else REAL, _width(*kinds))


def _spread(builder: Any, value: Any, width: int) -> Any:
    """Repeat an ordinary number, or a single lane."""
    if not isinstance(value.type, ir.VectorType):
        value = builder.insert_element(_vector(1)(ir.Undefined), value, ir.IntType(32)(0))
    if value.type.count == width:
        return value
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), width)(None))


def _parts(context: Any, builder: Any, kind: Any, value: Any, width: int) -> list[Any]:
    """Return the real part of any number as a vector, then the imaginary part if it has one."""
    if _is_stored(kind):
        value = builder.load(builder.bitcast(value, _pair(_width(kind)).as_pointer()), align=8)
    if _is_complex(kind):
        parts = [builder.extract_value(value, 0), builder.extract_value(value, 1)]
    else:
        parts = [value if _is_lanes(kind) else context.cast(builder, value, kind, types.float64)]
    return [_spread(builder, part, width) for part in parts]


def _padded(parts: list[Any], length: int) -> list[Any]:
    return parts + [parts[0].type(None)] * (length - len(parts))


def _join(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


@lower_cast(types.Number, Lanes)
@lower_cast(types.IntegerLiteral, Lanes)
@lower_cast(types.Record, Lanes)
@lower_cast(Lanes, Lanes)
def _cast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    parts = _parts(context, builder, source, value, target.width)
    return _join(builder, _padded(parts, 2 if target.sort == COMPLEX else 1))


# The arithmetic. Each rule maps the parts of its operands to the parts of its result.


def _define(function: Any, arity: int, rule: Callable[..., Any], result: Any = None) -> None:
    def kind_of(*kinds: Any) -> Any:
        if any(map(_is_lanes, kinds)) and all(map(_is_number, kinds)):
            return Lanes(result, _width(*kinds)) if result else _common(*kinds)
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, width = zip(signature.args, values, strict=True), signature.return_type.width
        return _join(builder, rule(builder, *(_parts(context, builder, *x, width) for x in pairs)))

    type_callable(function)(lambda context: _taking(arity, kind_of))
    for signature in product((Lanes, types.Record, types.Number), repeat=arity):
        if set(signature) != {types.Number}:
            lower_builtin(function, *signature)(lower)


def _taking(arity: int, f: Callable[..., Any]) -> Any:
    """Return the function with named arguments, as numba needs it."""
    return (lambda x: f(x), lambda x, y: f(x, y), lambda x, y, z: f(x, y, z))[arity - 1]


def _call(builder: Any, name: str, *operands: Any) -> Any:
    vector = operands[0].type
    signature = ir.FunctionType(vector, [vector] * len(operands))
    name = f"llvm.{name}.v{vector.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _sum(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [*map(builder.fadd, x, y), *x[len(y) :], *y[len(x) :]]


def _difference(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [*map(builder.fsub, x, y), *x[len(y) :], *map(builder.fneg, y[len(x) :])]


def _multiply(builder: Any, x: list[Any], y: list[Any], start: Sequence[Any] = ()) -> list[Any]:
    """Return ``start + x y``. Each real product is fused with its sum, if the processor can."""
    total = dict(enumerate(start))
    for (j, q), (i, p) in product(enumerate(y), enumerate(x)):
        factor, part = builder.fneg(p) if i and j else p, (i + j) % 2
        if part in total:
            total[part] = _call(builder, "fmuladd", factor, q, total[part])
        else:
            total[part] = builder.fmul(factor, q)
    return list(total.values())


def _divide(builder: Any, x: list[Any], y: list[Any]) -> list[Any]:
    (real_divisor,) = y
    return [builder.fdiv(part, real_divisor) for part in x]


def _square(builder: Any, x: list[Any]) -> list[Any]:
    re, im = x
    return [_call(builder, "fmuladd", im, im, builder.fmul(re, re))]


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, x, y: [builder.fcmp_ordered(symbol, *x, *y)]


def _function(plain: Callable[..., Any], rule: Callable[..., Any], result: Any = None) -> Any:
    """Return a function that is ``plain`` on ordinary numbers and follows ``rule`` on lanes."""

    def function(*numbers: Any) -> Any:
        return plain(*numbers)

    def on_numbers(*kinds: Any) -> Any:
        return plain if all(isinstance(kind, types.Number) for kind in kinds) else None

    arity = plain.__code__.co_argcount
    overload(function, strict=False, jit_options=INLINE)(_taking(arity, on_numbers))
    _define(function, arity, rule, result)
    return function


for _operators, _rule, _result in [
    ((operator.add, operator.iadd), _sum, None),
    ((operator.sub, operator.isub), _difference, None),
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
sqrt = _function(lambda x: math.sqrt(x), lambda builder, x: [_call(builder, "sqrt", *x)])


fused = _function(lambda x, y, z: x * y + z, _multiply)  # one instruction for each real product
join = _function(lambda x, y: complex(x, y), lambda builder, x, y: [*x, *y], COMPLEX)


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose ``yes`` where the mask is set and ``no`` elsewhere."""
    kind = _common(mask, yes, no) if isinstance(mask, Lanes) else typing.unify_pairs(yes, no)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (context.cast(builder, values[i], signature.args[i], kind) for i in (1, 2))
        if not isinstance(mask, Lanes):
            return builder.select(values[0], x, y)
        pairs = zip(*(_parts(context, builder, kind, z, kind.width) for z in (x, y)), strict=True)
        return _join(builder, [builder.select(values[0], p, q) for p, q in pairs])

    return kind(mask, yes, no), lower


@intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    """Say whether the mask is set in any lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(mask, Lanes):
            return values[0]
        bits = ir.IntType(mask.width)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), lower


@intrinsic
def in_lane(typing: Any, number: Any, lane: Any) -> Any:
    """Return one lane of a complex number, as an ordinary one."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(context, builder, number, values[0], _width(number))
        parts = [builder.extract_element(part, values[1]) for part in parts]
        return cgutils.make_anonymous_struct(builder, parts)

    return types.complex128(number, lane), lower


@intrinsic
def _store(typing: Any, element: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pair = _cast(context, builder, value, _common(element), values[1])
        builder.store(pair, builder.bitcast(values[0], pair.type.as_pointer()), align=8)

    return types.none(element, value), lower


@overload(operator.setitem, strict=False, jit_options=INLINE)
def _assign(array: Any, index: Any, value: Any) -> Any:
    if _is_stored(getattr(array, "dtype", None)) and _is_number(value) and not _is_stored(value):
        return lambda array, index, value: _store(array[index], value)
    return None
