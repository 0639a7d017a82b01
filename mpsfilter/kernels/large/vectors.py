"""The states of a large system as real vectors, and the products that the kernels take with them.

A vector is a C-ordered array of whole blocks, and a function's first sets the length. A *jet* has a
row for the value and one for each derivative. A density matrix has the weight Tr ρ, and a ket |ψ|².
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined, outlined
from mpsfilter.kernels.simd.lanes import fused, where
from mpsfilter.kernels.simd.quads import BLOCK, block, entry, joined, load, spread, store, total
from mpsfilter.kernels.simd.storage import flat

# SciPy's BLAS, as `np.dot` calls it. That itself would need reference counts.
_C, _N, _P = types.char, types.intp, types.voidptr
_GEMM = types.intc(_C, _C, _C, _N, _N, _N, _P, _P, _N, _P, _N, _P, _P, _N)
_gemm = types.ExternalFunction("numba_xxgemm", _GEMM)
_COMPLEX, _PLAIN, _ONE, _ZERO = *b"zn", np.ones(1, complex), np.zeros(1, complex)


class StripProduct(NamedTuple):
    """``y[target:] = factor · map x[source:]``, perhaps added to what is there."""

    map: int  # the operator times the number of jets, plus the row of its jet
    source: int
    target: int
    factor: float
    adding: bool


STRIP_PRODUCT = np.dtype([*StripProduct.__annotations__.items()], align=True)


class StripMaps(NamedTuple):
    """Jets of real linear maps, as `filtering.strips` lays them out.

    Each is a sum of a number, of *strips*, and perhaps of dense ``left ρ right + h.c.`` A strip
    adds to each quad of a block four neighbouring entries of the vector, times its values. It may
    read up to a quad beyond either end of the vector, with the factor 0.
    """

    starts: Array  # (operators, jets, blocks + 1): where the strips of each block begin
    sources: Array  # (strips, 4)
    pairs: Array  # (operators · jets + 1,): where the dense pairs begin
    sides: Array  # (pairs, 2, d, d)
    sandwiched: Array  # (pairs,): whether the right side is more than the identity
    places: Array  # where each coordinate of a state lies in a vector
    diagonal: Array  # where that of a density matrix does; empty for a ket
    values: Array  # (strips, BLOCK)
    norms: Array  # (operators, jets): bounds, for all but the numbers
    shifts: Array = np.zeros(0)  # the numbers, in the same shape
    products: Array = np.zeros(0, STRIP_PRODUCT)  # scratch for `enlist`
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


@inlined
def norm(maps: StripMaps, operator: int, j: int) -> float:
    """Return a bound on the norm of one row of an operator's jet."""
    return maps.norms[operator, j] + abs(maps.shifts[operator, j])


@outlined
def apply(maps: StripMaps, operator: int, x: Array, y: Array) -> None:
    """``y = M x``, for as many rows of the jet as y has."""
    count = enlist(maps, 0, StripProduct(operator, 0, 0, 1.0, False), y.shape)
    multiply(maps, count, x, y, 0, y.shape[1])


@inlined
def enlist(maps: StripMaps, count: int, whole: StripProduct, shape: tuple[int, int]) -> int:
    """List a product of jets, ``y_j = M_0 x_j + M_j x_0``, after so many. Return the count."""
    (operator, source, target, factor, adding), (jets, size) = whole, shape
    for driven in range(2):
        for j in range(driven, jets):
            if not driven or norm(maps, operator, j):
                p, count = maps.products[count], count + 1
                p.map, p.factor = operator * maps.norms.shape[1] + driven * j, factor
                p.source, p.target = source + (1 - driven) * j * size, target + j * size
                p.adding = adding or driven > 0
    return count


@inlined
def multiply(maps: StripMaps, count: int, x: Array, y: Array, start: int, end: int) -> None:
    """Carry out the listed products, for these entries. Two with the same map go together."""
    n = 0
    while n < count:
        paired = n + 1 < count and maps.products[n].map == maps.products[n + 1].map
        if paired:
            _by_strips(maps, (_listed(maps, n), _listed(maps, n + 1)), x, y, start, end)
        else:
            _by_strips(maps, (_listed(maps, n),), x, y, start, end)
        for each in range(n, n + 1 + paired if len(maps.sides) else n):
            _add_dense(maps, _listed(maps, each), x, y)
        n += 1 + paired


@inlined
def _listed(maps: StripMaps, n: int) -> StripProduct:
    p = maps.products[n]
    return StripProduct(p.map, p.source, p.target, p.factor, p.adding)


@inlined
def _by_strips(maps: StripMaps, products: Any, x: Array, y: Array, start: int, end: int) -> None:
    first, second, sources = products[0], products[-1], maps.sources
    row, shift = first.map * maps.starts.shape[2], entry(maps.shifts, first.map)
    k = 4 * entry(maps.starts, row + (start >> 4))
    for i in range(start, end, BLOCK):
        one = two = 0.0
        if shift:
            one, two = shift * block(x, first.source + i), shift * block(x, second.source + i)
        while k < 4 * entry(maps.starts, row + (i >> 4) + 1):
            values = block(maps.values, 4 * k)
            one = fused(values, _gathered(x, first.source, sources, k), one)
            two = fused(values, _gathered(x, second.source, sources, k), two)
            k += sources.shape[1]  # which is 4. Knowing that, LLVM would unroll too short a loop
        _write(first, one, y, i)
        if len(products) > 1:
            _write(second, two, y, i)


@inlined
def _gathered(x: Array, at: int, places: Array, k: int) -> Any:
    a, b, c, d = entry(places, k), entry(places, k + 1), entry(places, k + 2), entry(places, k + 3)
    return joined(load(x, at + a), load(x, at + b), load(x, at + c), load(x, at + d))


@inlined
def _write(p: StripProduct, image: Any, y: Array, i: int) -> None:
    store(y, p.target + i, fused(p.factor, image, block(y, p.target + i) if p.adding else 0.0))


@outlined
def _add_dense(maps: StripMaps, p: StripProduct, x: Array, y: Array) -> None:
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
        _matmul(maps.sides[pair, 0], rho, half)
        if maps.sandwiched[pair]:
            _matmul(half, maps.sides[pair, 1], whole)
        image = whole if maps.sandwiched[pair] else half
        for a in range(d):
            for b in range(d):
                z = entry(image, a * d + b) + entry(image, b * d + a).conjugate()
                at = np.uint64(p.target + entry(places, a * d + b))
                flat(y)[at] += p.factor / 2 * (z.real + z.imag)


@inlined
def _matmul(a: Array, b: Array, out: Array) -> None:
    """``out = a @ b``, for complex square matrices. BLAS sees their transposes."""
    d, one, zero = len(a), _ONE.ctypes, _ZERO.ctypes
    _gemm(_COMPLEX, _PLAIN, _PLAIN, d, d, d, one, b.ctypes, d, a.ctypes, d, zero, out.ctypes, d)
