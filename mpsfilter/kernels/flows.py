"""Carry the state of a large system through waits and bins, with no table of its maps.

Both need ``exp(t (G + Σ j_v C_v))`` on a polynomial in j whose coefficients are jets of states. A
wait has no j. Taylor's series is summed coefficient by coefficient, and each goes on only while its
next term could matter. So a narrow bin takes a few terms of low total order, and the empty high
levels of a cavity cost no more than what keeps them stable.

All vectors lie in one array. Each coefficient has four *slots* there: its value, two terms of the
series, and one for the caller. It is held times a weight, which makes it as large as its effect.
"""

import math
from typing import Any, NamedTuple

from numpy import uint64 as unsigned  # an index that needs no test of its sign

from mpsfilter._types import Array
from mpsfilter.kernels.compile import inlined, outlined
from mpsfilter.kernels.quads import entry, fused, load, spread, store, total

#: Vectors have whole blocks of so many entries. Reading may stray by one block, with the factor 0.
BLOCK = 16

#: The most that a step may be, times the norm of G. Beyond that, the series would lose digits.
STRIDE = 6.0

VALUE, SPARE, SLOTS = 0, 3, 4

#: So many entries go through all the products of a term together, while the operators are in cache.
_TILE = 256

#: An error in a slope counts this much, beside the same relative error in the value.
_SLOPES = 1e-2


class Operators(NamedTuple):
    """Real linear maps. Number ``n · jets + j`` is part j of the jet of operator n.

    Each is a sum of *strips*, and for a density matrix perhaps of dense ``left ρ right† + h.c.``
    A strip adds to each quad of a block four neighbouring entries of the vector, times its values.
    """

    starts: Array  # (maps, blocks + 1): where the strips of each block begin
    sources: Array  # (strips, 4)
    values: Array  # (strips, BLOCK)
    firsts: Array  # (maps + 1,): where the dense products begin
    sides: Array  # (products, 2, …): the real matrices of left and right, in panels of eight rows
    sandwiched: Array  # (products,): whether the right side is more than the identity
    norms: Array  # (maps,): bounds
    places: Array  # where each coordinate of a state lies in a vector
    traced: int  # the trace is the sum of so many first entries; 0 for a ket
    jets: int
    size: int


class Generator(NamedTuple):
    """``G + Σ j_v C_v``, as a sum of operators times factors."""

    operators: Array
    variables: Array  # for each of those, v, or −1 for a part of G
    factors: Array
    ratios: Array  # (variables, degree): the weight of the next power of j_v, over that of this one
    powers: Array  # (terms, variables), as in `Monomials`
    raised: Array


class Room(NamedTuple):
    """Scratch."""

    x: Array
    sizes: Array  # (2, terms): the squared lengths of the last terms, and of the next
    tasks: Array  # (·, 4): a map, its source and its target, and whether it adds to that
    amounts: Array  # the factor of each task
    bounds: Array  # (1 + variables,): on the norms of G and each C
    scales: Array  # (jets,): what each part of a jet counts in a size
    matrices: Array  # (3, 2, width, width): real and imaginary parts, padded to quads
    stop: Array


@inlined
def slot(maps: Operators, term: int, number: int) -> int:
    """Return where a slot of a coefficient begins."""
    return BLOCK + (term * SLOTS + number) * maps.jets * maps.size


@inlined
def higher(generator: Generator, term: int, v: int) -> int:
    """Return the term with one more power of j_v, or the number of terms if there is none."""
    fewer = generator.raised.shape[1]
    return entry(generator.raised, v * fewer + term) if term < fewer else len(generator.powers)


@inlined
def put(x: Array, target: int, factor: float, source: int, length: int, adding: bool) -> None:
    """Set one vector to a multiple of another, or add that to it."""
    for i in range(0, length, BLOCK):
        _put_block(x, target + i, factor, _block(x, source + i), adding)


@inlined
def dot(x: Array, first: int, second: int, length: int) -> float:
    """Return the product of two vectors."""
    a = b = spread(0)
    for i in range(0, length, 8):
        a = fused(load(x, first + i), load(x, second + i), a)
        b = fused(load(x, first + i + 4), load(x, second + i + 4), b)
    return total(fused(spread(1), a, b))


@outlined
def flow(
    maps: Operators, generator: Generator, room: Room, count: int, time: float, tolerance: float
) -> tuple[int, bool]:
    """Move on the first ``count`` coefficients, which are all that there are so far.

    Return their new number, and whether all was kept that exceeds the tolerance. A tolerance of 0
    sums the series as far as the operator needs, so that the least part of the state is right too.
    """
    bounds, complete = room.bounds, True
    for v in range(len(bounds)):
        bounds[v] = 0.0
    for s in range(len(generator.factors)):
        norm = maps.norms[generator.operators[s] * maps.jets]
        bounds[1 + generator.variables[s]] += abs(generator.factors[s]) * norm
    steps = max(math.ceil(time * bounds[0] / STRIDE), 1)
    for _ in range(steps):
        _begin(maps, generator, room, count, time / steps)
        order, growth, tasks = 0, 1.0, 1
        while tasks:
            order += 1
            step = time / steps / order
            growth *= step * bounds[0]  # of the fastest mode, which must not be left to swell
            limits = tolerance, growth > 0.4
            if tolerance == 0:
                limits = math.inf, growth > 1e-16 or order <= 14
            tasks, count, fits = _plan(maps, generator, room, count, order, step, limits)
            complete &= fits
            if not _perform(maps, room, count, order, tasks) or room.stop[0]:
                return count, False
    return count, complete


@inlined
def _begin(maps: Operators, generator: Generator, room: Room, count: int, time: float) -> None:
    """Make each value the first term of its series. A slope is measured by what it may become."""
    x, size, jets = room.x, maps.size, maps.jets
    room.scales[0] = 1.0
    for j in range(1, jets):
        most = math.sqrt(dot(x, BLOCK + j * size, BLOCK + j * size, size))
        for s in range(len(generator.factors)):
            most += time * abs(generator.factors[s]) * maps.norms[generator.operators[s] * jets + j]
        room.scales[j] = (_SLOPES / most) ** 2 if most > 1e-140 else 0.0
    for m in range(count):
        room.sizes[0, m], at = 0.0, slot(maps, m, VALUE)
        put(x, slot(maps, m, 1), 1.0, at, jets * size, False)
        for j in range(jets):
            room.sizes[0, m] += room.scales[j] * dot(x, at + j * size, at + j * size, size)


@inlined
def _plan(
    maps: Operators, generator: Generator, room: Room, count: int, order: int, step: float,
    limits: tuple[float, bool],
) -> tuple[int, int, bool]:  # fmt: skip
    """List the products that make the next terms. A term that none makes has the size −1.

    ``limits`` are the tolerance, and whether the series must go on even below it.
    """
    tolerance, regardless = limits
    (operators, variables, factors, ratios, powers, _), sizes = generator, room.sizes
    old, new = unsigned(~order & 1), unsigned(order & 1)
    jets, tasks, fits, known = maps.jets, 0, True, count
    for m in range(count):
        sizes[new, unsigned(m)] = -1.0
    for s in range(len(factors)):
        v, factor = entry(variables, s), step * entry(factors, s)
        reach = step * entry(room.bounds, 1 + v) + (jets > 1) * _SLOPES / order
        for m in range(known if factor != 0 else 0):
            size, ratio, target = sizes[old, unsigned(m)], 1.0, m
            if size < 0:
                continue
            if v >= 0:
                ratio = entry(ratios, v * ratios.shape[1] + entry(powers, m * len(ratios) + v))
                target = higher(generator, m, v)
            if size * (ratio * reach) ** 2 <= tolerance**2 and (not regardless or target >= known):
                continue
            if target == len(powers):
                fits = False
                continue
            while count <= target:
                put(room.x, slot(maps, count, VALUE), 0.0, BLOCK, jets * maps.size, False)
                sizes[old, count] = sizes[new, count] = -1.0
                count += 1
            places = slot(maps, m, 2 - (order & 1)), slot(maps, target, 1 + (order & 1))
            adding, sizes[new, unsigned(target)] = sizes[new, unsigned(target)] == 0, 0.0
            tasks = _enlist(maps, room, tasks, entry(operators, s), ratio * factor, places, adding)
    return tasks, count, fits


@inlined
def _enlist(
    maps: Operators, room: Room, tasks: int, operator: int, factor: float,
    places: tuple[int, int], adding: bool,
) -> int:  # fmt: skip
    """Add to so many tasks ``y = M x`` and ``y' = M x' + M' x``. Return their new number."""
    first, (source, target) = operator * maps.jets, places
    for part in range(2 * maps.jets - 1):
        driven = part >= maps.jets
        j = part - driven * (maps.jets - 1)
        if not driven or maps.norms[first + j] > 0:
            task = unsigned(tasks)
            room.tasks[task, 0] = first + j * driven
            room.tasks[task, 1] = source + (j - j * driven) * maps.size
            room.tasks[task, 2], room.tasks[task, 3] = target + j * maps.size, adding or driven
            room.amounts[task] = factor
            tasks += 1
    return tasks


@outlined
def apply(
    maps: Operators, room: Room, operator: int, factor: float, places: tuple[int, int],
    length: int,
) -> None:  # fmt: skip
    """Apply one operator to a jet. Only so many first entries of each result are wanted."""
    _multiply(maps, room, _enlist(maps, room, 0, operator, factor, places, False), 0, length)


@inlined
def _perform(maps: Operators, room: Room, count: int, order: int, tasks: int) -> bool:
    """Make the next terms, add them to the values, and measure them. Say if they stayed finite."""
    x, size, new, finite = room.x, maps.size, order & 1, True
    tile = size if len(maps.sides) else _TILE
    end = 0
    while end < size:
        start, end = end, min(end + tile, size)
        _multiply(maps, room, tasks, start, end)
        for m in range(count):
            for j in range(maps.jets if room.sizes[new, m] >= 0 else 0):
                value = slot(maps, m, VALUE) + j * size + start
                term = slot(maps, m, 1 + new) + j * size + start
                room.sizes[new, m] += room.scales[j] * _added(x, value, term, end - start)
                finite &= room.sizes[new, m] < 1e200
    return finite


@inlined
def _added(x: Array, value: int, term: int, length: int) -> float:
    """Add a term to a value, and return its squared length."""
    sums = _zeros()
    for i in range(0, length, BLOCK):
        quads = _block(x, term + i)
        _put_block(x, value + i, 1.0, quads, True)
        sums = _fused(quads, quads, sums)
    one = spread(1)
    return total(fused(one, fused(one, sums[0], sums[1]), fused(one, sums[2], sums[3])))


@inlined
def _multiply(maps: Operators, room: Room, tasks: int, start: int, end: int) -> None:
    """Do the tasks, for these entries of their targets. Two with the same map go together."""
    task, listed = 0, room.tasks
    while task < tasks:
        number = entry(listed, 4 * task)
        paired = task + 1 < tasks and entry(listed, 4 * task + 4) == number
        if number == 0:  # the identity
            source, target = entry(listed, 4 * task + 1), entry(listed, 4 * task + 2)
            adding, paired = entry(listed, 4 * task + 3) > 0, False
            put(room.x, target + start, room.amounts[task], source + start, end - start, adding)
        else:
            _add_strips(maps, room, task, paired, start // BLOCK, -(-end // BLOCK))
        if entry(maps.firsts, number) < entry(maps.firsts, number + 1) and not room.stop[0]:
            for each in range(task, task + 1 + paired):
                _add_dense(maps, room, each)
        task += 1 + paired


@inlined
def _add_strips(maps: Operators, room: Room, task: int, paired: bool, start: int, end: int) -> None:
    x, sources, values, other = room.x, maps.sources, maps.values, task + paired
    row, stride = entry(room.tasks, 4 * task) * maps.starts.shape[1], sources.shape[1]
    at, target = entry(room.tasks, 4 * task + 1), entry(room.tasks, 4 * task + 2)
    at2, target2 = entry(room.tasks, 4 * other + 1), entry(room.tasks, 4 * other + 2)
    adding, adding2 = entry(room.tasks, 4 * task + 3) > 0, entry(room.tasks, 4 * other + 3) > 0
    factor, factor2 = entry(room.amounts, task), entry(room.amounts, other)
    k = 4 * entry(maps.starts, row + start)
    for block in range(start, end):
        first = second = _zeros()
        last = 4 * entry(maps.starts, row + block + 1)
        while paired and k < last:
            quads = _block(values, 4 * k)
            first = _fused(quads, _gathered(x, at, sources, k), first)
            second = _fused(quads, _gathered(x, at2, sources, k), second)
            k += stride  # which is 4. Knowing that, LLVM would unroll loops that are too short
        while k < last:
            first = _fused(_block(values, 4 * k), _gathered(x, at, sources, k), first)
            k += stride
        _put_block(x, target + BLOCK * block, factor, first, adding)
        if paired:
            _put_block(x, target2 + BLOCK * block, factor2, second, adding2)


@outlined
def _add_dense(maps: Operators, room: Room, task: int) -> None:
    """Add a map's dense products. A state is held as ``Re ρ + Im ρ``."""
    x, z, places, d = room.x, room.matrices, maps.places, maps.traced
    (number, source, target), width = room.tasks[task, :3], z.shape[3]
    half, factor = width * width, room.amounts[task] / 2
    for a in range(d):
        for b in range(d):
            here = entry(x, source + entry(places, a * d + b))
            there = entry(x, source + entry(places, b * d + a))
            z[0, 0, a, b], z[0, 1, a, b] = here + there, here - there
    for product in range(maps.firsts[number], maps.firsts[number + 1]):
        for side in range(1 + maps.sandwiched[product]):
            for a in range(d * side):  # the right side acts on the adjoint of what the left gives
                for b in range(d):
                    z[2, 0, a, b] = entry(z, 2 * half + b * width + a)
                    z[2, 1, a, b] = -entry(z, 3 * half + b * width + a)
            _dense_product(maps.sides[product, side], z[2 * side], z[1], width)
        for a in range(d):
            for b in range(d):
                here, there = 2 * half + a * width + b, 2 * half + b * width + a
                real = entry(z, here) + entry(z, there)
                imaginary = entry(z, half + here) - entry(z, half + there)
                x[unsigned(target + entry(places, a * d + b))] += factor * (real + imaginary)


@inlined
def _dense_product(left: Array, right: Array, out: Array, width: int) -> None:
    """Multiply real matrices, eight rows by a quad at a time. ``left`` is in such panels."""
    for row in range(0, 2 * width, 8):
        for column in range(0, width, 4):
            upper = lower = _zeros()
            for k in range(2 * width):
                quad, at = load(right, k * width + column), 2 * width * row + 8 * k
                upper = _fused(_spread(left, at), (quad, quad, quad, quad), upper)
                lower = _fused(_spread(left, at + 4), (quad, quad, quad, quad), lower)
            for i in range(4):
                store(out, (row + i) * width + column, upper[i])
                store(out, (row + 4 + i) * width + column, lower[i])


# A block is held in a tuple of four quads.


@inlined
def _zeros() -> Any:
    return spread(0), spread(0), spread(0), spread(0)


@inlined
def _block(x: Array, at: int) -> Any:
    return load(x, at), load(x, at + 4), load(x, at + 8), load(x, at + 12)


@inlined
def _spread(x: Array, at: int) -> Any:
    a, b, c, d = entry(x, at), entry(x, at + 1), entry(x, at + 2), entry(x, at + 3)
    return spread(a), spread(b), spread(c), spread(d)


@inlined
def _gathered(x: Array, at: int, places: Array, k: int) -> Any:
    a, b, c, d = entry(places, k), entry(places, k + 1), entry(places, k + 2), entry(places, k + 3)
    return load(x, at + a), load(x, at + b), load(x, at + c), load(x, at + d)


@inlined
def _fused(a: Any, b: Any, c: Any) -> Any:
    first, second = fused(a[0], b[0], c[0]), fused(a[1], b[1], c[1])
    return first, second, fused(a[2], b[2], c[2]), fused(a[3], b[3], c[3])


@inlined
def _put_block(x: Array, at: int, factor: float, quads: Any, adding: bool) -> None:
    each = spread(factor)
    a, b, c, d = _fused((each, each, each, each), quads, _block(x, at) if adding else _zeros())
    store(x, at, a)
    store(x, at + 4, b)
    store(x, at + 8, c)
    store(x, at + 12, d)
