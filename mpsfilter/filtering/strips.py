"""Lay out the operators of a large system for `kernels.large.flows`.

A density matrix is held diagonal by diagonal. A banded operator on either side of it then takes
neighbouring entries to neighbouring entries, and so does transposing. A ket has all its real parts
first. Only exact zeros are left out.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.filtering.series import count_monomials, monomials
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.large.flows import Combination, Workspace
from mpsfilter.kernels.large.vectors import STRIP_PRODUCT, StripMaps
from mpsfilter.kernels.simd.quads import BLOCK
from mpsfilter.kernels.simd.storage import aligned
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.stopping import stop_flag

#: A dense product of two matrices takes as long as this times d³ entries of strips.
DENSE_COST = 0.5

_NO_ENTRIES = np.zeros(0, int), np.zeros(0, int), np.zeros(0)


class Map(NamedTuple):
    """A real linear map of `coordinates`: a sum of entries, and of ``left ρ right† + h.c.``"""

    rows: Array
    columns: Array
    values: Array
    dense: Sequence[tuple[Array, Array]] = ()


def from_matrix(matrix: Array) -> Map:
    """Return the map of a real matrix."""
    rows, columns = np.nonzero(matrix)
    return Map(rows, columns, matrix[rows, columns])


def from_sides(lefts: Array, rights: Array) -> list[Map]:
    """Return the jet of ``ρ → Σ left ρ right† + h.c.``, from jets ``(jets, terms, d, d)``."""
    plain = [*zip(lefts[0], rights[0], strict=True)]
    slopes = (
        [*zip([*left, *lefts[0]], [*rights[0], *right], strict=True)]
        for left, right in zip(lefts[1:], rights[1:], strict=True)
    )
    return [*map(_from_pairs, [plain, *slopes])]


def _from_pairs(pairs: list[tuple[Array, Array]]) -> Map:
    entries, dense = [_NO_ENTRIES], []
    for left, right in pairs:
        d, plain = len(left), _is_identity(right)
        if plain:  # the mean energy cancels, and would only loosen the bound on the norm
            left = left - 1j * left.trace().imag / d * np.eye(d)
        if 2 * np.count_nonzero(left) * np.count_nonzero(right) > DENSE_COST * (d + 16) * d * d * (
            2 - plain
        ):
            dense.append((left, right))
        else:
            entries += [*_entries(left, right), *_entries(right, left)]
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return Map(rows, columns, values, dense)


def _is_identity(operator: Array) -> bool:
    return np.array_equal(operator, np.eye(len(operator)))


def _entries(left: Array, right: Array) -> list[tuple[Array, Array, Array]]:
    """Return the entries of ``X → left X right†``, as `on_matrices` places them."""
    d, (a, b), (e, c) = len(left), np.nonzero(left), np.nonzero(right)
    products, rows = np.outer(left[a, b], right[e, c].conj()), d * a[:, None] + e
    parts = (d * b[:, None] + c, products.real), (b[:, None] + d * c, products.imag)
    return [(rows[kept := x != 0], columns[kept], x[kept]) for columns, x in parts]


@lru_cache(maxsize=16)
def _layout(length: int, pure: bool) -> tuple[Array, int]:
    """Return the place of each coordinate, and the length of a vector."""
    if pure:
        half = length // 2 + -(length // 2) % (BLOCK // 2)
        return given(np.arange(length) // 2 + half * (np.arange(length) % 2)), 2 * half
    d = math.isqrt(length)
    a, b = np.divmod(np.arange(length), d)
    diagonals = 2 * np.abs(a - b) - (a < b)  # in the order 0, 1, −1, 2, …
    counts = np.bincount(diagonals)
    starts = np.append(0, (counts + -counts % 4).cumsum())
    return given(starts[diagonals] + np.minimum(a, b)), int(starts[-1] + -starts[-1] % BLOCK)


def laid_out(jets: Sequence[Sequence[Map]], length: int, pure: bool) -> StripMaps:
    """Return these jets of operators, for states of this length."""
    (places, size), count = _layout(length, pure), len(jets[0])
    maps = [part for jet in jets for part in jet]
    counts, sources, values, norms = zip(*(_strips(x, places, size) for x in maps), strict=True)
    ends = np.cumsum(counts).reshape(len(maps), -1)
    starts = np.column_stack([np.append(0, ends[:-1, -1]), ends])
    d, dense = 0 if pure else math.isqrt(length), [pair for x in maps for pair in x.dense]
    sides = np.array([(left, dagger(right)) for left, right in dense], complex)
    return StripMaps(
        starts=given(starts.reshape(-1, count, starts.shape[1])),
        sources=given(np.concatenate(sources)),
        values=np.concatenate(values),
        pairs=given(np.cumsum([0, *(len(x.dense) for x in maps)])),
        sides=given(sides.reshape(len(dense), 2, d, d)),
        sandwiched=given(np.array([not _is_identity(right) for _, right in dense], bool)),
        norms=np.reshape(norms, (-1, count)),
        places=places,
        diagonal=given(places[:: d + 1][:d]),
    )


def as_laid_out(maps: StripMaps, states: Array) -> Array:
    """Return the vectors of states. Indexing them by ``maps.places`` undoes that."""
    vectors = np.zeros((*states.shape[:-1], length_of(maps)))
    vectors[..., maps.places] = states
    return vectors


def length_of(maps: StripMaps) -> int:
    """Return the length of a vector."""
    return BLOCK * (maps.starts.shape[2] - 1)


def _strips(map_: Map, places: Array, size: int) -> tuple[Array, Array, Array, float]:
    """Return the number of strips in each block, their sources and values, and a norm."""
    quads, lanes = np.divmod(places[map_.rows], 4)
    keys, which = np.unique(
        2 * size * quads + places[map_.columns] - lanes + 4, return_inverse=True
    )
    merged = np.bincount(4 * which + lanes, map_.values, 4 * len(keys)).reshape(-1, 4)
    keys, merged = keys[kept := merged.any(axis=1)], merged[kept]
    quads, firsts = np.divmod(keys, 2 * size)
    own = np.bincount(quads, minlength=size // 4)
    counts = own.reshape(-1, 4).max(axis=1)
    strips = (counts.cumsum() - counts)[quads // 4] + np.arange(len(keys))
    strips -= (own.cumsum() - own)[quads]
    sources, values = np.zeros((counts.sum(), 4), np.int32), np.zeros((counts.sum(), 4, 4))
    sources[strips, quads % 4], values[strips, quads % 4] = firsts - 4, merged
    rows, columns = (
        np.bincount((x[:, None] + np.arange(4)).ravel(), np.abs(merged).ravel(), 1).max()
        for x in (4 * quads, firsts)
    )
    norm = math.sqrt(rows) * math.sqrt(columns)
    norm += sum(2 * np.linalg.norm(a, 2) * np.linalg.norm(b, 2) for a, b in map_.dense)
    return counts, sources, values.reshape(-1, BLOCK), float(norm)


def highest_degree(variables: int, length: int, degree: int) -> int:
    """Lower a degree until a series of vectors of this length fits in memory."""
    while degree > 2 and count_monomials(variables, degree) > min(30_000, 2e7 / length):
        degree -= 1
    return degree


def workspace(
    maps: StripMaps, variables: Array, degree: int
) -> tuple[StripMaps, Combination, Workspace]:
    """Return what a flow takes: a copy of the operators, a generator of the first, and room.

    The summands have these variables. Memory that the series does not reach is never touched.
    """
    count, (_, jets) = int(variables.max()) + 1, maps.norms.shape
    powers, _, raised = monomials(count, degree) if count else (np.zeros((1, 0), int),) * 3
    terms, summands = len(powers), len(variables)
    raised = np.pad(raised, [(0, 0), (0, terms - raised.shape[1])], constant_values=terms)
    generator = Combination(
        np.arange(summands),
        given(variables),
        np.ones(summands),
        np.ones((count, degree + 2)),
        given(powers),
        given(raised),
    )
    shape = 4, terms, jets, length_of(maps)
    vectors = aligned((math.prod(shape) + 2 * BLOCK,))[BLOCK:-BLOCK].reshape(shape)
    room = Workspace(
        x=vectors[0],
        spare=vectors[1],
        terms=vectors[2:],
        sizes=np.zeros((2, terms)),
        bounds=np.zeros(1 + count),
        scales=np.ones(jets),
        gain=np.zeros(jets),
        stop=stop_flag(),
    )
    values, d = aligned(maps.values.shape), len(maps.diagonal)
    values[:] = maps.values
    shifts = np.zeros(maps.norms.shape)
    scratch = np.zeros(2 * jets * summands * terms, STRIP_PRODUCT), np.zeros((3, d, d), complex)
    fixed: list[Any] = [*map(given, maps[:-5])]  # pickling drops the arrays' flags
    return StripMaps(*[*fixed, values, maps.norms.copy(), shifts, *scratch]), generator, room
