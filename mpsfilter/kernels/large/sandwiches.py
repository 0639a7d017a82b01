"""Take a large state through the steps ``X ← Σ L X R†``, with SIMD vectors along the matrices.

X is a density matrix, or a ket with a row for each level of the absorber. It is a *jet*, as are L
and R: a value followed by its derivatives. Products go by tiles of 4 × 4 and skip exact zeros, so
one loop serves dense, banded and other sparse operators.

Four neighbours in a row of X, or in a column of an operator, are one number with `lanes`: a *four*.
"""

import math
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.batched.step import IMPOSSIBLE
from mpsfilter.kernels.compiler.compile import given, inlined, kernel
from mpsfilter.kernels.large.vectors import normalise, put
from mpsfilter.kernels.simd import storage
from mpsfilter.kernels.simd.lanes import conj, fused
from mpsfilter.kernels.simd.storage import get, packs
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag


class Side(NamedTuple):
    """The operators on one side of X. For each block of four rows, the columns that are not 0."""

    fours: Array  # (codes, k, count): with k > 1, the measured vector combines them
    columns: Array  # (count,)
    starts: Array  # (jets, terms, blocks, 2): where each block's begin and end
    band: int  # no block has a column further than this many blocks from its own


class _Room(NamedTuple):
    before: Array  # X, as (jets, blocks of columns, rows)
    panel: Array  # four rows of L X, as (jets, columns)
    after: Array
    vectors: tuple[Array, Array]  # X before and after, as real vectors
    diagonal: Array  # where that lies in them; empty for a ket
    left: Array  # the fours of L
    right: Array
    stop: Array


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
    return Side(fours, given(column.astype(np.uint32)), given(starts.astype(np.uint32)), band)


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
        sides: L and R. R may have a single code.
        events: The code and the measured vector of each.
        pieces: The owner of each, and where they begin and end among the events.
        states: ``(owners, jets, rows, columns)``, normalised.
        mixed: Whether they are density matrices. Only their lower half is then computed.
        keep: Whether to return the state before each piece.

    Returns:
        For each piece the jet of the logarithm of the weight, the last states, and those kept.
    """
    padded, count = _padded(_padded(states, -1), -2), len(pieces[0])
    tiles = _in_fours(padded.reshape(*padded.shape[:-1], -1, 4).swapaxes(-2, -3))
    _, jets, blocks, height = tiles.shape
    path, both = (packs(n, jets, blocks, height, width=4) for n in (count * keep, 2))
    rows, sums = np.arange(height * mixed), np.zeros((count, jets))
    room = _Room(
        both[0],
        packs(jets, 4 * blocks, width=4),
        both[1],
        (_as_vectors(both)[0], _as_vectors(both)[1]),
        given(8 * (rows // 4 * height + rows) + rows % 4),
        packs(len(sides[0].columns), width=4),
        packs(len(sides[1].columns), width=4),
        stop_flag(),
    )
    work = np.asarray(events[0], np.int32), np.asarray(events[1], complex), *pieces
    tall = states.shape[2] > 1
    _sandwich(*sides, *map(given, work), _as_vectors(tiles), _as_vectors(path), sums, tall, room)
    raise_if_stopped()
    return sums, _untiled(tiles, states.shape[2:], mixed), _untiled(path, states.shape[2:], mixed)


def _padded(array: Array, axis: int) -> Array:
    shape = list(array.shape)
    shape[axis] = -shape[axis] % 4
    return np.concatenate([array, np.zeros(shape)], axis) if shape[axis] else array


def _in_fours(numbers: Array) -> Array:
    fours = packs(*numbers.shape[:-1], width=4)
    fours["re"], fours["im"] = numbers.real, numbers.imag
    return fours


def _as_vectors(tiles: Array) -> Array:
    return tiles.view(float).reshape(*tiles.shape[:2], 8 * math.prod(tiles.shape[2:]))


def _untiled(tiles: Array, shape: tuple[int, ...], mixed: bool) -> Array:
    *stack, blocks, height = tiles.shape
    X = (tiles["re"] + 1j * tiles["im"]).swapaxes(-2, -3)
    X = X.reshape(*stack, height, 4 * blocks)[..., : shape[0], : shape[1]]
    return np.where(np.tri(shape[0], dtype=bool), X, X.conj().swapaxes(-1, -2)) if mixed else X


@kernel
def _sandwich(
    left: Side, right: Side, codes: Array, measured: Array, owners: Array, offsets: Array,
    states: Array, path: Array, sums: Array, tall: bool, room: _Room,
) -> None:  # fmt: skip
    (before, after), mixed = room.vectors, len(room.diagonal) > 0
    for piece in range(len(owners)):
        put(before, 1.0, states[owners[piece]])
        if len(path):
            put(path[piece], 1.0, before)
        for event in range(offsets[piece], offsets[piece + 1]):
            lefts = left.fours[codes[event]]
            rights = right.fours[codes[event] * (len(right.fours) > 1)]
            L = room.left if _project(lefts, measured[event], room.left) else lefts[0]
            R = room.right if _project(rights, measured[event], room.right) else rights[0]
            _step(left, L, right, R, tall, mixed, room)
            normalise(before, after, room.diagonal, IMPOSSIBLE, sums[piece])
            if sums[piece, 0] == -math.inf or room.stop[0]:
                break
            if mixed:
                _mirror(room.before, left.band + right.band)
        put(states[owners[piece]], 1.0, before)
        if room.stop[0]:
            return


@inlined
def _project(fours: Array, vector: Array, out: Array) -> bool:
    """Say whether there are several operators, and if so set ``out = Σ v̄_i fours[i]``."""
    for n in range(len(out) if len(fours) > 1 else 0):
        four = 0j
        for i in range(len(fours)):
            four = fused(fours[i, n], conj(vector[i]), four)
        out[n] = four
    return len(fours) > 1


@inlined
def _step(
    left: Side, L: Array, right: Side, R: Array, tall: bool, mixed: bool, room: _Room
) -> None:
    """Make ``Σ (L X) R†``, four rows at a time."""
    X, panel, after = room.before, room.panel, room.after
    jets, blocks, height = X.shape
    for row in range(height // 4):
        wanted = row + 1 if mixed else blocks
        for term in range(left.starts.shape[1]):
            for j in range(jets):
                for block in range(min(wanted + right.band, blocks)):
                    source, out = (X[j, block], X[0, block]), (panel[j], 4 * block, False)
                    _tile(left, L, (j, term, row), source, out, False, True)
                for block in range(wanted):
                    source, out = (panel[j], panel[0]), (after[j, block], 4 * row, term > 0)
                    if tall:
                        _tile(right, R, (j, term, block), source, out, True, True)
                    else:
                        _tile(right, R, (j, term, block), source, out, True, False)


@inlined
def _tile(
    side: Side, fours: Array, rows: tuple[int, int, int], source: tuple[Array, Array],
    target: tuple[Array, int, bool], conjugate: bool, tall: bool,
) -> None:  # fmt: skip
    """Multiply a block of rows by four columns, or by one, and transpose the result.

    Entry j of the jet of a product is ``A x_j + A_j x``, and ``source`` has those two x.
    """
    (j, term, block), (out, at, adding) = rows, target
    a = b = c = d = 0j
    if adding:
        a, b, c, d = +out[at], +out[at + 1], +out[at + 2], +out[at + 3]
    for part in range(2 if 0 < j < len(side.starts) else 1):
        x, ends = source[part], side.starts[part * j, term, block]
        for n in range(ends[0], ends[1]):
            four, row = conj(fours[n]) if conjugate else +fours[n], x[side.columns[n]]
            a = fused(four, get(row, 0), a)
            if tall:
                b = fused(four, get(row, 1), b)
                c = fused(four, get(row, 2), c)
                d = fused(four, get(row, 3), d)
    out[at] = a
    if tall:
        out[at + 1], out[at + 2], out[at + 3] = b, c, d


@inlined
def _mirror(X: Array, band: int) -> None:
    """Fill in the upper half of Hermitian matrices, as far as the next step reads it."""
    for j in range(len(X)):
        for q in range(X.shape[2]):
            for p in range(max(q - q % 4 - 4 * band, 0), q):
                storage.put(X[j, q >> 2, p], q & 3, conj(get(X[j, p >> 2, q], p & 3)))
            X[j, q >> 2, q].im[q & 3] = 0.0
