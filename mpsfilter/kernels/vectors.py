"""The states of a large system as real vectors, and the products that the kernels take with them.

A vector is a C-ordered array of whole blocks, and a function's first sets the length. A *jet* has a
row for the value and one for each derivative. A density matrix has the weight Tr ρ, and a ket |ψ|².
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from mpsfilter._types import Array
from mpsfilter.kernels.compile import inlined, outlined
from mpsfilter.kernels.lanes import flat, fused, where
from mpsfilter.kernels.quads import BLOCK, block, entry, joined, load, spread, store, total

#: SciPy's BLAS, as `np.dot` calls it. That itself would need reference counts.
_POINTER_AND_STEP = types.voidptr, types.intp
_gemm = types.ExternalFunction(
    "numba_xxgemm",
    types.intc(
        *[types.char] * 3,
        *[types.intp] * 3,
        types.voidptr,
        *_POINTER_AND_STEP * 2,
        types.voidptr,
        *_POINTER_AND_STEP,
    ),
)
_COMPLEX, _PLAIN, _ONE, _ZERO = *b"zn", np.ones(1, complex), np.zeros(1, complex)


class Product(NamedTuple):
    """``y[target:] = factor (map + shift) x[source:]``, perhaps added to what is there."""

    map: int  # the operator times the number of jets, plus the row of its jet
    source: int
    target: int
    factor: float
    shift: float
    adding: bool


PRODUCT = np.dtype([*Product.__annotations__.items()], align=True)


class Operators(NamedTuple):
    """Jets of real linear maps, as `filtering.strips` lays them out.

    Each is a sum of *strips*, and for a density matrix perhaps of dense ``left ρ right + h.c.``
    A strip adds to each quad of a block four neighbouring entries of the vector, times its values.
    It may read up to a quad beyond either end of the vector, with the factor 0.
    """

    starts: Array  # (operators, jets, blocks + 1): where the strips of each block begin
    sources: Array  # (strips, 4)
    pairs: Array  # (operators · jets + 1,): where the dense pairs begin
    sides: Array  # (pairs, 2, d, d)
    sandwiched: Array  # (pairs,): whether the right side is more than the identity
    places: Array  # where each coordinate of a state lies in a vector
    diagonal: Array  # where that of a density matrix does; empty for a ket
    values: Array  # (strips, BLOCK)
    norms: Array  # (operators, jets): bounds
    products: Array = np.zeros(0, PRODUCT)  # scratch for `enlist`
    matrices: Array = np.zeros(0)  # and for three dense matrices


@inlined
def put(y: Array, factor: float, x: Array) -> None:
    """``y = factor x``."""
    for i in range(0, y.size, BLOCK):
        store(y, i, factor * block(x, i))


@inlined
def add(y: Array, factor: float, x: Array) -> None:
    """``y += factor x``."""
    for i in range(0, y.size, BLOCK):
        store(y, i, fused(factor, block(x, i), block(y, i)))


@inlined
def clear(y: Array) -> None:
    """``y = 0``."""
    for i in range(0, y.size, 4):
        store(y, i, spread(0))


@inlined
def dot(x: Array, y: Array) -> float:
    """Return ``x · y``, which for kets is ``Re ⟨x|y⟩``."""
    sums = block(x, 0) * block(y, 0)
    for i in range(BLOCK, x.size, BLOCK):
        sums = fused(block(x, i), block(y, i), sums)
    return total(sums)


@inlined
def imaginary_dot(x: Array, y: Array) -> float:
    """Return ``Im ⟨x|y⟩``, for kets that have all their real parts first."""
    half, sums = x.size // 2, spread(0)
    for i in range(0, half, 4):
        sums += load(x, i) * load(y, half + i) - load(x, half + i) * load(y, i)
    return total(sums)


@inlined
def weigh(x: Array, y: Array, diagonal: Array) -> float:
    """Return the trace of y or, for kets, its product with x."""
    trace = 0.0
    for i in range(len(diagonal)):
        trace += entry(y, entry(diagonal, i))
    return trace if len(diagonal) else dot(x, y)


@inlined
def normalise(x: Array, y: Array, diagonal: Array, floor: float, logs: Array) -> None:
    """Set the jet x to y, with the weight 1 at every θ, and add to ``logs`` that of log(weight).

    If the weight is not above the floor, the log is −∞, and x stays as it is.
    """
    weight, mixed = weigh(y[0], y[0], diagonal), len(diagonal) > 0
    if not weight > floor:
        logs[0] = -math.inf
        return
    factor = 1 / (weight if mixed else math.sqrt(weight))
    for j in range(len(x) - 1, -1, -1):
        share = weigh(y[0], y[j], diagonal) / weight if j else 0.0
        logs[j] += share * (1 if mixed else 2) if j else math.log(weight)
        for i in range(0, x.shape[1], BLOCK):
            z = factor * fused(-share, block(y[0], i), block(y[j], i))
            store(x[j], i, where(z < 1e-280, where(z > -1e-280, 0.0, z), z))  # underflow is slow


@outlined
def apply(maps: Operators, operator: int, x: Array, y: Array) -> None:
    """``y = M x``, for as many rows of the jet as y has."""
    count = enlist(maps, 0, Product(operator, 0, 0, 1.0, 0.0, False), y.shape)
    multiply(maps, count, x, y, 0, y.shape[1])


@inlined
def enlist(maps: Operators, count: int, whole: Product, shape: tuple[int, int]) -> int:
    """List a product of jets, ``y_j = M_0 x_j + M_j x_0``, after so many. Return the count."""
    (operator, source, target, factor, shift, adding), (jets, size) = whole, shape
    for driven in range(2):
        for j in range(driven, jets):
            if not driven or maps.norms[operator, j]:
                p, count = maps.products[count], count + 1
                p.map, p.factor = operator * maps.norms.shape[1] + driven * j, factor
                p.source, p.shift = (source, 0.0) if driven else (source + j * size, shift)
                p.target, p.adding = target + j * size, adding or driven > 0
    return count


@inlined
def multiply(maps: Operators, count: int, x: Array, y: Array, start: int, end: int) -> None:
    """Carry out the listed products, for these entries. Two with the same map go together."""
    n = 0
    while n < count:
        paired = n + 1 < count and maps.products[n].map == maps.products[n + 1].map
        _by_strips(maps, _listed(maps, n), _listed(maps, n + paired), paired, x, y, start, end)
        for each in range(n, n + 1 + paired if len(maps.sides) else n):
            _add_dense(maps, _listed(maps, each), x, y)
        n += 1 + paired


@inlined
def _listed(maps: Operators, n: int) -> Product:
    p = maps.products[n]
    return Product(p.map, p.source, p.target, p.factor, p.shift, p.adding)


@inlined
def _by_strips(
    maps: Operators, first: Product, second: Product, paired: bool, x: Array, y: Array, start: int,
    end: int,
) -> None:  # fmt: skip
    row, sources = first.map * maps.starts.shape[2], maps.sources
    k = 4 * entry(maps.starts, row + (start >> 4))
    for i in range(start, end, BLOCK):
        one, two, last = 0.0, 0.0, 4 * entry(maps.starts, row + (i >> 4) + 1)
        while paired and k < last:
            values = block(maps.values, 4 * k)
            one = fused(values, _gathered(x, first.source, sources, k), one)
            two = fused(values, _gathered(x, second.source, sources, k), two)
            k += sources.shape[1]  # which is 4. Knowing that, LLVM would unroll too short a loop
        while k < last:
            one = fused(block(maps.values, 4 * k), _gathered(x, first.source, sources, k), one)
            k += sources.shape[1]
        _finish(first, one, x, y, i)
        if paired:
            _finish(second, two, x, y, i)


@inlined
def _gathered(x: Array, at: int, places: Array, k: int) -> Any:
    a, b, c, d = entry(places, k), entry(places, k + 1), entry(places, k + 2), entry(places, k + 3)
    return joined(load(x, at + a), load(x, at + b), load(x, at + c), load(x, at + d))


@inlined
def _finish(p: Product, image: Any, x: Array, y: Array, i: int) -> None:
    if p.shift:
        image = fused(p.shift, block(x, p.source + i), image)
    store(y, p.target + i, fused(p.factor, image, block(y, p.target + i) if p.adding else 0.0))


@outlined
def _add_dense(maps: Operators, p: Product, x: Array, y: Array) -> None:
    """A state is held as ``Re ρ + Im ρ``."""
    first, end, d = maps.pairs[p.map], maps.pairs[p.map + 1], len(maps.diagonal)
    rho, half, whole, places = maps.matrices[0], maps.matrices[1], maps.matrices[2], maps.places
    for a in range(d if first < end else 0):
        for b in range(a + 1):
            here = entry(x, p.source + entry(places, a * d + b))
            there = entry(x, p.source + entry(places, b * d + a))
            z = complex(here + there, here - there)  # from twice ρ
            rho[a, b], rho[b, a] = z, z.conjugate()
    for pair in range(first, end):
        _multiply(maps.sides[pair, 0], rho, half)
        if maps.sandwiched[pair]:
            _multiply(half, maps.sides[pair, 1], whole)
        image = whole if maps.sandwiched[pair] else half
        for a in range(d):
            for b in range(d):
                z = entry(image, a * d + b) + entry(image, b * d + a).conjugate()
                at = np.uint64(p.target + entry(places, a * d + b))
                flat(y)[at] += p.factor / 2 * (z.real + z.imag)


@inlined
def _multiply(a: Array, b: Array, out: Array) -> None:
    """``out = a @ b``, for complex square matrices. BLAS sees their transposes."""
    d, one, zero = len(a), _ONE.ctypes, _ZERO.ctypes
    _gemm(_COMPLEX, _PLAIN, _PLAIN, d, d, d, one, b.ctypes, d, a.ctypes, d, zero, out.ctypes, d)
