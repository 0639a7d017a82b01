"""Shorter translations into LLVM of what kernels mostly consist of: loops, indices and products.

numba's own pass every value through memory, and look up its type again. LLVM would arrive at the
same code from them, but slowly. Whatever is not recognised here is left to numba.
"""

import operator
from functools import reduce
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.lowering import Lower
from numba.np.arrayobj import load_item, store_item

_ARITHMETIC = {operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv}
_COMPARISONS = {operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne}


class KernelLowering(Lower):
    """It differs from numba in two ways, neither of which a kernel relies on.

    A product with a complex infinity may be NaN, and a range with a step of 0 is empty.
    """

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        if operation not in _ARITHMETIC | _COMPARISONS:
            return super().lower_binop(kind, expression, operation)
        signature, context = self.fndesc.calltypes[expression], self.context
        x, y = map(self._cast_var, (expression.lhs, expression.rhs), signature.args)
        if operation is operator.mul and set(signature.args) == {types.complex128}:
            result = self._complex_product(x, y)
        else:
            try:
                result = context.get_function(operation, signature)(self.builder, (x, y))
            except NotImplementedError:
                return super().lower_binop(kind, expression, operation)
        return context.cast(self.builder, result, signature.return_type, kind)

    def lower_getitem(self, kind: Any, expression: Any, value: Any, index: Any, call: Any) -> Any:
        array, indices = self.typeof(value.name), self._indices(value, index)
        if not indices:
            return super().lower_getitem(kind, expression, value, index, call)
        pointer, shape, strides = self._locate(value, indices)
        if shape:
            itemsize = self._field(value, "itemsize")
            item = self._struct(
                call.return_type,
                data=pointer,
                itemsize=itemsize,
                nitems=reduce(self.builder.mul, shape),
                shape=cgutils.pack_array(self.builder, shape),
                strides=cgutils.pack_array(self.builder, strides),
            )
        else:
            item = load_item(self.context, self.builder, array, pointer)
        return self.context.cast(self.builder, item, call.return_type, kind)

    def lower_setitem(self, target: Any, index: Any, value: Any, call: Any) -> Any:
        array, indices = self.typeof(target.name), self._indices(target, index)
        if not indices or len(indices) < array.ndim or not isinstance(array.dtype, types.Number):
            return super().lower_setitem(target, index, value, call)
        pointer, item = self._locate(target, indices)[0], self._cast_var(value, array.dtype)
        return store_item(self.context, self.builder, array, item, pointer)

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        if expression.op in ("getiter", "iternext"):
            source = self.typeof(expression.value.name)
            if expression.op == "getiter" and source == types.range_state64_type:
                return self._begin(kind, expression.value)
            if expression.op == "iternext" and source == types.range_iter64_type:
                return self._next(kind, expression.value)
        return super().lower_expr(kind, expression)

    def _complex_product(self, x: Any, y: Any) -> Any:
        builder = self.builder
        a, b, c, d = (builder.extract_value(z, part) for z in (x, y) for part in (0, 1))
        real = builder.fsub(builder.fmul(a, c), builder.fmul(b, d))
        imag = builder.fadd(builder.fmul(a, d), builder.fmul(b, c))
        return self._struct(types.complex128, real=real, imag=imag)

    def _begin(self, kind: Any, numbers: Any) -> Any:
        start, stop, step = (self._field(numbers, name) for name in ("start", "stop", "step"))
        counter = cgutils.alloca_once_value(self.builder, start)
        return self._struct(kind, iter=counter, stop=stop, step=step)

    def _next(self, kind: Any, iterator: Any) -> Any:
        builder = self.builder
        counter, stop, step = (self._field(iterator, name) for name in ("iter", "stop", "step"))
        number = builder.load(counter)
        builder.store(builder.add(number, step, flags=["nsw"]), counter)
        up, down = (
            builder.and_(
                builder.icmp_signed(s, number, stop), builder.icmp_signed(s, step.type(0), step)
            )
            for s in "<>"
        )
        return self._struct(kind, first=number, second=builder.or_(up, down))

    def _indices(self, array: Any, index: Any) -> list[Any]:
        """Return indices that are all signed integers, into a C-ordered array, or else none."""
        kind, indexed = self.typeof(index.name), self.typeof(array.name)
        several = isinstance(kind, types.BaseTuple)
        kinds = list(kind) if several else [kind]
        if (
            not (isinstance(indexed, types.Array) and indexed.layout == "C")
            or self.context.enable_boundscheck
        ):
            return []
        if not all(isinstance(each, types.Integer) and each.signed for each in kinds):
            return []
        value = self.loadvar(index.name)
        values = cgutils.unpack_tuple(self.builder, value) if several else [value]
        pairs = zip(values, kinds, strict=True)
        return [self.context.cast(self.builder, *pair, types.intp) for pair in pairs]

    def _locate(self, array: Any, indices: list[Any]) -> tuple[Any, list[Any], list[Any]]:
        """Return where ``array[indices]`` begins, and the shape and strides of its axes."""
        builder, count = self.builder, len(indices)
        shape, offset = cgutils.unpack_tuple(builder, self._field(array, "shape")), None
        for index, length in zip(indices, shape, strict=False):
            from_end = builder.icmp_signed("<", index, index.type(0))
            place = builder.add(index, builder.select(from_end, length, index.type(0)))
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        rest = shape[count:]
        strides = cgutils.unpack_tuple(builder, self._field(array, "strides")) if rest else []
        offset = reduce(builder.mul, rest, offset)
        return builder.gep(self._field(array, "data"), [offset]), rest, strides[count:]

    def _field(self, variable: Any, name: str) -> Any:
        model = self.context.data_model_manager[self.typeof(variable.name)]
        return model.get(self.builder, self.loadvar(variable.name), name)

    def _struct(self, kind: Any, **fields: Any) -> Any:
        model = self.context.data_model_manager[kind]
        struct = model.get_value_type()(None)
        for name, value in fields.items():
            struct = model.set(self.builder, struct, value, name)
        return struct
