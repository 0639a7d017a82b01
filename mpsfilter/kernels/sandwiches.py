"""Take a large state through the steps ``X ← Σ L X R†``, with SIMD vectors along the matrices.

X is a density matrix, or a ket with a row for each level of the absorber. It is a *jet*, as are L
and R: a value followed by its derivatives. Products go by tiles of 4 × 4 and skip exact zeros, so
one loop serves dense, banded and other sparse operators.

Complex numbers are stored in *fours*: four real parts, and then their imaginary parts.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compile import given, inlined, kernel
from mpsfilter.kernels.lanes import aligned
from mpsfilter.kernels.quads import entry, flushed, fused, fused_minus, load, spread, store, total
from mpsfilter.kernels.step import IMPOSSIBLE
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag


class Side(NamedTuple):
    """The operators on one side of X. For each block of four rows, the columns that are not 0."""

    fours: Array  # (codes, k, 8 · count): with k > 1, the measured vector combines them
    columns: Array  # (count,)
    starts: Array  # (jets, terms, blocks, 2): where each block's begin and end
    band: int  # no block has a column further than this many blocks from its own


def side_of(operators: Array) -> Side:
    """Pack operators ``(jets, codes, terms, k, n, n)``."""
    jets, codes, terms, k, n, _ = operators.shape
    blocks = _padded(operators, -2).reshape(jets, codes, terms, k, -1, 4, n)
    present = (blocks != 0).any(axis=(1, 3, 5))
    jet, term, block, column = np.nonzero(present)
    fours = _in_fours(np.moveaxis(blocks[jet, :, term, :, block, :, column], 0, 2))
    ends = (counts := present.sum(axis=3)).cumsum().reshape(counts.shape)
    band = int(np.abs(block - column // 4).max(initial=0))
    starts = np.stack([ends - counts, ends], axis=3)
    return Side(fours.reshape(codes, k, -1), given(column), given(starts), band)


def conjugate(side: Side) -> Side:
    """Return the side as it must be to stand on the right."""
    fours, signs = aligned(side.fours.shape), np.repeat([1.0, -1.0], 4)
    np.multiply(side.fours.reshape(-1, 8), signs, out=fours.reshape(-1, 8))
    return Side(fours, *side[1:])


def sandwich(
    sides: tuple[Side, Side],
    events: tuple[Array, Array],
    pieces: tuple[Array, Array],
    states: Array,
    mixed: bool,
    keep: bool,
) -> tuple[Array, Array, Array]:
    """Run each piece of the events on the state that owns it.

    Args:
        sides: L, and the `conjugate` of R. That of a ket has a single code.
        events: The code and the measured vector of each.
        pieces: The owner of each, and where they begin and end among the events.
        states: ``(owners, jets, rows, columns)``, normalised.
        mixed: Whether they are density matrices. Only their lower half is then computed.
        keep: Whether to return the state before each piece.

    Returns:
        For each piece the jet of the logarithm of the weight, the last states, and those kept.
    """
    tiles = _tiled(states)
    jets, blocks = tiles.shape[1:3]
    sums, path = np.zeros((len(pieces[0]), jets)), np.empty((len(pieces[0]) * keep, tiles[0].size))
    sizes = tiles[0].size, jets * blocks * 32, jets, *(side.fours.shape[2] for side in sides)
    scratch = _Scratch(*(aligned((size,)) for size in sizes))
    codes, vectors = given(np.asarray(events[0], np.int32)), given(np.asarray(events[1], complex))
    work = codes, vectors, *map(given, pieces)
    _sandwich(*sides, work, tiles, states.shape[2] > 1, mixed, sums, path, scratch, stop_flag())
    raise_if_stopped()
    results = tiles, path.reshape(-1, *tiles.shape[1:])
    return sums, *(_untiled(each, states.shape[2:], mixed) for each in results)  # type: ignore[return-value]


def _padded(array: Array, axis: int) -> Array:
    if not array.shape[axis] % 4:
        return array
    shape = list(array.shape)
    shape[axis] = -shape[axis] % 4
    return np.concatenate([array, np.zeros(shape)], axis)


def _in_fours(numbers: Array) -> Array:
    fours = aligned((*numbers.shape[:-1], 8))
    fours[..., :4], fours[..., 4:] = numbers.real, numbers.imag
    return fours


def _tiled(states: Array) -> Array:
    """Return ``(…, blocks of columns, rows, 8)``."""
    padded = _padded(_padded(states, -1), -2)
    return _in_fours(padded.reshape(*padded.shape[:-1], -1, 4).swapaxes(-2, -3))


def _untiled(tiles: Array, shape: tuple[int, ...], mixed: bool) -> Array:
    *stack, blocks, height, _ = tiles.shape
    states = (tiles[..., :4] + 1j * tiles[..., 4:]).swapaxes(-2, -3)
    states = states.reshape(*stack, height, 4 * blocks)[..., : shape[0], : shape[1]]
    return (
        np.where(np.tri(shape[0], dtype=bool), states, states.conj().swapaxes(-1, -2))
        if mixed
        else states
    )


class _Scratch(NamedTuple):
    after: Array  # the next state, as it adds up
    panel: Array  # four rows of L X
    weights: Array
    left: Array
    right: Array


@kernel
def _sandwich(
    left: Side, right: Side, work: tuple[Array, Array, Array, Array], states: Array, tall: bool,
    mixed: bool, sums: Array, path: Array, scratch: _Scratch, stop: Array,
) -> None:  # fmt: skip
    codes, vectors, owners, offsets = work
    for piece in range(len(owners)):
        x, weights = states[owners[piece]], scratch.weights
        for i in range(0, path.shape[1] if len(path) else 0, 4):
            store(path[piece], i, load(x, i))
        for event in range(offsets[piece], offsets[piece + 1]):
            if stop[0]:
                return
            lefts, rights = left.fours[codes[event]], right.fours[codes[event] * mixed]
            L = scratch.left if _combine(lefts, vectors[event], -1.0, scratch.left) else lefts[0]
            R = scratch.right if _combine(rights, vectors[event], 1.0, scratch.right) else rights[0]
            _step(left, L, right, R, x, tall, mixed, scratch)
            _weigh(scratch.after, x.shape, mixed, weights)
            if not weights[0] > IMPOSSIBLE:
                sums[piece, 0] = -math.inf
                for i in range(len(scratch.after)):
                    scratch.after[i] = 0.0
                break
            sums[piece, 0] += math.log(weights[0])
            for j in range(1, len(x)):
                sums[piece, j] += weights[j] / weights[0] * (1 if mixed else 2)
            _normalise(scratch.after, weights, mixed, x)
            if mixed:
                _mirror(x, left.band + right.band)


@inlined
def _combine(fours: Array, vector: Array, sign: float, out: Array) -> bool:
    """If there are several, set ``out = Σ v_i fours[i]``, with v conjugated if ``sign`` < 0."""
    for at in range(0, len(out) if len(fours) > 1 else 0, 8):
        four = spread(0), spread(0)
        for i in range(len(fours)):
            v = vector[i]
            four = _plus(four, _four(fours, i * len(out) + at), v.real, sign * v.imag)
        _put(out, at, four)
    return len(fours) > 1


@inlined
def _step(
    left: Side, L: Array, right: Side, R: Array, x: Array, tall: bool, mixed: bool,
    scratch: _Scratch,
) -> None:  # fmt: skip
    """Add ``Σ L X R†`` to ``scratch.after``, four rows at a time."""
    jets, blocks, height, _ = x.shape
    after, panel, whole, strip = scratch.after, scratch.panel, blocks * height * 8, blocks * 32
    for row in range(height // 4):
        wanted = row + 1 if mixed else blocks
        for term in range(left.starts.shape[1]):
            for j in range(jets):
                for block in range(min(wanted + right.band, blocks)):
                    source, place = (x, block * height * 8, whole), j * strip + 32 * block
                    _tile(left, L, (j, term, row), source, panel, place, False, True)
                for block in range(wanted):
                    rows, place = (j, term, block), j * whole + (block * height + 4 * row) * 8
                    if tall:
                        _tile(right, R, rows, (panel, 0, strip), after, place, True, True)
                    else:
                        _tile(right, R, rows, (panel, 0, strip), after, place, True, False)


@inlined
def _tile(
    side: Side, fours: Array, rows: tuple[int, int, int], source: tuple[Array, int, int],
    out: Array, place: int, adding: bool, tall: bool,
) -> None:  # fmt: skip
    """Multiply a block of rows by four columns, or by one, and transpose the result.

    Entry j of the jet of a product is ``A x_j + A_j x``. Two such products make a sandwich.
    """
    (j, term, block), (x, at, stride), (jets, terms, blocks, _) = rows, source, side.starts.shape
    a = b = c = d = spread(0), spread(0)
    if adding:
        a, b = _four(out, place), _four(out, place + 8)
        c, d = _four(out, place + 16), _four(out, place + 24)
    for part in range(2 if 0 < j < jets else 1):
        own, start = 2 * ((part * j * terms + term) * blocks + block), at + (1 - part) * j * stride
        for n in range(entry(side.starts, own), entry(side.starts, own + 1)):
            four, i = _four(fours, 8 * n), start + 8 * entry(side.columns, n)
            a = _plus(a, four, entry(x, i), entry(x, i + 4))
            if tall:
                b = _plus(b, four, entry(x, i + 1), entry(x, i + 5))
                c = _plus(c, four, entry(x, i + 2), entry(x, i + 6))
                d = _plus(d, four, entry(x, i + 3), entry(x, i + 7))
    _put(out, place, a)
    if tall:
        _put(out, place + 8, b)
        _put(out, place + 16, c)
        _put(out, place + 24, d)


@inlined
def _weigh(y: Array, shape: tuple[int, int, int, int], mixed: bool, out: Array) -> None:
    """Set ``out[j]`` to the trace of ``y_j``, or for a ket to ``Re ⟨y|y_j⟩``."""
    jets, blocks, height, _ = shape
    whole = blocks * height * 8
    for j in range(jets):
        trace, sums = 0.0, spread(0)
        for p in range(height if mixed else 0):
            trace += entry(y, j * whole + (p >> 2) * height * 8 + 8 * p + (p & 3))
        for i in range(0, 0 if mixed else whole, 4):
            sums = fused(load(y, i), load(y, j * whole + i), sums)
        out[j] = trace + total(sums)


@inlined
def _normalise(y: Array, weights: Array, mixed: bool, x: Array) -> None:
    """Move the jet y to x, with the weight 1 at every θ, and leave zeros."""
    jets, blocks, height, _ = x.shape
    factor, zero = spread(1 / (weights[0] if mixed else math.sqrt(weights[0]))), spread(0)
    for j in range(jets - 1, -1, -1):
        share, shift = spread(weights[j] / weights[0] if j else 0.0), j * blocks * height * 8
        for block in range(blocks):
            for i in range((block * height + 4 * block * mixed) * 8, (block + 1) * height * 8, 4):
                centred = fused_minus(share, load(y, i), load(y, shift + i))
                store(x, shift + i, flushed(fused(factor, centred, zero)))
                store(y, shift + i, zero)


@inlined
def _mirror(x: Array, band: int) -> None:
    """Fill in the upper half of Hermitian matrices, as far as the next step reads it."""
    for j in range(len(x)):
        for block in range(x.shape[1]):
            for s in range(4):
                for p in range(max(4 * (block - band), 0), 4 * block + s):
                    x[j, block, p, s] = x[j, p >> 2, 4 * block + s, p & 3]
                    x[j, block, p, 4 + s] = -x[j, p >> 2, 4 * block + s, 4 + (p & 3)]
                x[j, block, 4 * block + s, 4 + s] = 0.0


@inlined
def _four(array: Array, at: int) -> Any:
    return load(array, at), load(array, at + 4)


@inlined
def _put(array: Array, at: int, four: Any) -> None:
    store(array, at, four[0])
    store(array, at + 4, four[1])


@inlined
def _plus(sums: Any, four: Any, re: float, im: float) -> Any:
    """Return ``sums + (re + i im) four``."""
    x, y = spread(re), spread(im)
    return (
        fused_minus(y, four[1], fused(x, four[0], sums[0])),
        fused(y, four[0], fused(x, four[1], sums[1])),
    )
