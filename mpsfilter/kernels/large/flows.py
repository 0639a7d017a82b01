"""Carry the state of a large system through waits and bins, with no table of its maps.

Both need ``exp(t (G + Σ j_v C_v))`` on a polynomial ``Σ j^m x_m``, whose coefficients are jets of
states. A wait has no j. The terms of Taylor's series obey

    x_m⁽ⁿ⁾ = (t/n) (G x_m⁽ⁿ⁻¹⁾ + Σ_v C_v x_{m−v}⁽ⁿ⁻¹⁾),

and each product is taken only if it could matter. So a narrow bin takes a few terms of low total
order, and the empty high levels of a cavity cost no more than what keeps them stable. To tell what
matters, x_m is held times a weight that makes it as large as its effect.
"""

import math
from typing import NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined, outlined
from mpsfilter.kernels.large.vectors import (
    StripMaps,
    StripProduct,
    clear,
    dot,
    enlist,
    multiply,
    norm,
    put,
)
from mpsfilter.kernels.simd.lanes import fused
from mpsfilter.kernels.simd.quads import BLOCK, block, store, total

#: The most that a step may be, times the norm of G. Beyond that, the series would lose digits.
STRIDE = 6.0

#: So many entries go through all the products of a term together, while the operators are in cache.
_TILE = 256

#: An error in a slope counts this much, beside the same relative error in the value.
_SLOPES = 1e-2


class Combination(NamedTuple):
    """``G + Σ j_v C_v``, as a sum of operators times factors."""

    operators: Array
    variables: Array  # for each of those, v, or −1 for a part of G
    factors: Array
    ratios: Array  # (variables, degree): the weight of the next power of j_v, over that of this one
    powers: Array  # (coefficients, variables): m
    raised: Array  # (variables, coefficients): the number of m + v, or one past the last


class Workspace(NamedTuple):
    """A polynomial, and scratch."""

    x: Array  # (coefficients, jets, size)
    spare: Array  # the same, for the caller
    terms: Array  # two more: the last terms of the series, and the next
    sizes: Array  # (2, coefficients): their squared lengths, or −1 for those that are left out
    bounds: Array  # (1 + variables,): on the norms of G and each C
    scales: Array  # (jets,): what each row of a jet counts in a size
    gain: Array  # (jets,): for the caller
    stop: Array


@outlined
def flow(
    maps: StripMaps,
    generator: Combination,
    room: Workspace,
    count: int,
    time: float,
    tolerance: float,
) -> tuple[int, bool]:
    """Move on the first ``count`` coefficients, which are all that there are so far.

    Return their new number, and whether all was kept that exceeds the tolerance. A tolerance of 0
    sums the series as far as the operator needs, so that the least part of the state is right too.
    """
    bounds, complete = room.bounds, True
    for v in range(len(bounds)):
        bounds[v] = 0.0
    for s in range(len(generator.factors)):
        size = abs(generator.factors[s]) * norm(maps, generator.operators[s], 0)
        bounds[1 + generator.variables[s]] += size
    steps = max(math.ceil(time * bounds[0] / STRIDE), 1)
    for _ in range(steps):
        _begin(maps, generator, room, count, time / steps)
        n, growth = 0, 1.0
        while True:
            n += 1
            step = time / steps / n
            growth *= step * bounds[0]  # of the fastest mode, which must not be left to swell
            regardless = growth > 0.4 if tolerance else growth > 1e-16 or n < 15
            limits = tolerance if tolerance else math.inf, regardless
            count, products, fits = _plan(maps, generator, room, count, n, step, limits)
            complete &= fits
            if not products:
                break
            if not _add_terms(maps, room, count, n, products) or room.stop[0]:
                return count, False
    return count, complete


@inlined
def _begin(
    maps: StripMaps, generator: Combination, room: Workspace, count: int, time: float
) -> None:
    """Make each coefficient the first of its terms. A slope is measured by what it may become."""
    x, scales = room.x, room.scales
    for j in range(1, len(scales)):
        most = math.sqrt(dot(x[0, j], x[0, j]))
        for s in range(len(generator.factors)):
            most += time * abs(generator.factors[s]) * norm(maps, generator.operators[s], j)
        scales[j] = (_SLOPES / most) * (_SLOPES / most) if most > 1e-140 else 0.0
    for m in range(count):
        put(room.terms[0, m], 1.0, x[m])
        room.sizes[0, m] = 0.0
        for j in range(len(scales)):
            room.sizes[0, m] += scales[j] * dot(x[m, j], x[m, j])


@inlined
def _plan(
    maps: StripMaps, generator: Combination, room: Workspace, count: int, n: int, step: float,
    limits: tuple[float, bool],
) -> tuple[int, int, bool]:  # fmt: skip
    """List the products in the n-th terms. Return the count, their number, and whether all fit.

    ``limits`` are the tolerance, and whether those coefficients that exist go on even below it.
    """
    (tolerance, regardless), old, new = limits, room.sizes[~n & 1], room.sizes[n & 1]
    (_, jets, size), known, products, fits = room.x.shape, count, 0, True
    for m in range(count):
        new[m] = -1.0
    for s in range(len(generator.factors)):
        operator, v, factor = generator.operators[s], generator.variables[s], generator.factors[s]
        reach = step * room.bounds[1 + v] + (jets > 1) * _SLOPES / n
        for m in range(known if factor else 0):
            if old[m] < 0:
                continue
            ratio = generator.ratios[v, generator.powers[m, v]] if v >= 0 else 1.0
            target, gain = generator.raised[v, m] if v >= 0 else m, ratio * reach
            matters = old[m] * gain * gain > tolerance * tolerance
            if not (matters or (regardless and target < known)):
                continue
            if target == len(new):
                fits = False
                continue
            while count <= target:
                clear(room.x[count])
                new[count], count = -1.0, count + 1
            places = m * jets * size, target * jets * size
            whole = StripProduct(operator, *places, step * ratio * factor, new[target] == 0)
            products, new[target] = enlist(maps, products, whole, (jets, size)), 0.0
    return count, products, fits


@inlined
def _add_terms(maps: StripMaps, room: Workspace, count: int, n: int, products: int) -> bool:
    """Make the n-th terms, add them to x, and measure them. Say whether they stayed finite."""
    old, new, sizes = room.terms[~n & 1], room.terms[n & 1], room.sizes[n & 1]
    (_, jets, length), end, finite = room.x.shape, 0, True
    while end < length:
        start, end = end, length if len(maps.sides) else min(end + _TILE, length)
        multiply(maps, products, old, new, start, end)
        for m in range(count):
            for j in range(jets if sizes[m] >= 0 else 0):
                row, squares = (m * jets + j) * length, 0.0
                for i in range(row + start, row + end, BLOCK):
                    term = block(new, i)
                    store(room.x, i, block(room.x, i) + term)
                    squares = fused(term, term, squares)
                sizes[m] += room.scales[j] * total(squares)
                finite &= sizes[m] < 1e200
    return finite


@inlined
def hermite(y: float, ratios: Array, out: Array) -> None:
    """Set ``out[p]`` to ``He_p(y)``, over the product of the first p ratios."""
    before, value = 0.0, 1.0
    for p in range(len(out)):
        out[p], shrink = value, 1 / ratios[p]
        before, value = shrink * value, shrink * (y * value - p * before)


@inlined
def degree(generator: Combination, m: int, variables: int) -> int:
    """Return the degree of a coefficient in so many first variables."""
    powers = 0
    for v in range(variables):
        powers += generator.powers[m, v]
    return powers
