"""What ρ and σ become in a step of `lookahead`, for each of some operators u on the unit:

    R = Σ u_ji A_i ρ A_j†,   U = Σ u_ji (A_i σ A_j† + x_i ρ A_j† + A_i ρ x_j†),

summed also over what nobody observes. A small system has these maps as real matrices,
``(q, units, d², 2, d²)`` for each entry, which cost d⁴ a step. `Sandwiches` cost d³, and skip
zeros.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from mpsfilter._types import Array
from mpsfilter.kernels.batched.sparse import Compressed, Product, apply
from mpsfilter.kernels.compiler.compile import INLINE, inlined
from mpsfilter.kernels.simd.lanes import conj, fused, imag, join, real
from mpsfilter.kernels.simd.storage import flat


class Sandwiches(NamedTuple):
    """The maps as products from each side. They give halves T of R and U, which are T + T†."""

    left: Compressed  # from ρ and each σ, to A_i ρ / 2 and each A_i σ / 2 + x_i ρ
    right: Compressed  # from those, to their products with each A_j†
    units: Array  # (units, k, k)
    span: Array  # the length of a row of those products, with room for every j or hidden branch


def sandwiches(A: Array, x: Array, units: Array) -> Sandwiches:
    """Return the maps of ``A``, ``(entries, h, k, d, d)``, and of an ``x`` for each direction."""
    (entries, h, k, d, _), count = A.shape, len(x) + 1
    span = max(h, k) * d
    blocks = np.einsum("ts,ehiab->etaihsb", np.eye(count), A / 2)
    blocks[:, 1:, ..., 0, :] = x.transpose(1, 0, 4, 3, 2, 5)
    targets = (span * np.arange(count * d * k)[:, None] + d * np.arange(h)).ravel()
    left = Product(
        blocks.reshape(entries, -1, count * d), targets, d * np.arange(count * d), range(d)
    )
    back = A.conj().transpose(0, 2, 3, 1, 4).reshape(entries, k * d, h * d)
    right = Product(back, np.arange(k * d), np.arange(h * d), range(0, count * d * k * span, span))
    return Sandwiches(left, right, units + 0j, np.array([span]))


def workspace(A: Array, q: int) -> int:
    """Return the number of entries that `Sandwiches` need as scratch."""
    h, k, d, _ = A.shape[-4:]
    return 2 * (q + 1) * k * max(h, k) * d * d


def find_images(chosen: Any, state: Array, images: Array) -> None:
    """Set ``images[0]`` to ``R + iU`` for each direction and each u. The rest is scratch.

    ``chosen`` holds the maps of all the entries, and the number of one.
    """
    raise NotImplementedError("only kernels call this")


def _by_matrices(chosen: Any, state: Array, images: Array) -> None:
    maps, size = chosen[0][chosen[1]], state.shape[1]
    for way in range(len(maps)):
        for unit in range(maps.shape[1]):
            for row in range(size):
                own, carried, driven = maps[way, unit, row], 0j, 0.0
                for column in range(size):
                    carried = fused(own[0, column], state[way, column], carried)
                    driven = fused(own[1, column], real(state[way, column]), driven)
                images[0, way, unit, row] = join(real(carried), imag(carried) + driven)


def _by_sandwiches(chosen: Any, state: Array, images: Array) -> None:
    every, entry = chosen
    maps = Sandwiches(every.left[entry], every.right[entry], every.units[entry], every.span)
    q, size, k, span = images.shape[1], state.shape[1], maps.units.shape[1], maps.span[0]
    d = int(math.sqrt(size) + 0.5)
    scratch, each = flat(images[2:]), d * k * span
    both, one = scratch[: (q + 1) * each], scratch[(q + 1) * each :]
    for t in range(q + 1):
        _matrix(state[max(t - 1, 0)], t > 0, d, both[t * size :])
    apply(maps.left, both, one)
    apply(maps.right, one, both)
    for unit in range(len(maps.units)):
        for t in range(q + 1):
            _half(maps.units[unit], both[t * each :], d, span, one[t * size :])
        for way in range(q):
            R, U, out = one[:size], one[(way + 1) * size :], images[0, way, unit]
            for a in range(d):
                for b in range(d):
                    out[a * d + b] = join(_coordinate(R, a, b, d), _coordinate(U, a, b, d))


overload(find_images, strict=False, jit_options=INLINE)(
    lambda chosen, state, images: (
        _by_matrices if isinstance(chosen[0], types.Array) else _by_sandwiches
    )
)


@inlined
def _matrix(state: Array, derivative: bool, d: int, out: Array) -> None:
    """Set ``out`` to the entries of ρ, or of σ."""
    for a in range(d):
        for b in range(d):
            x, y = state[a * d + b], state[b * d + a]
            p, r = (imag(x), imag(y)) if derivative else (real(x), real(y))
            out[a * d + b] = 0.5 * join(p + r, p - r)


@inlined
def _half(unit: Array, products: Array, d: int, span: int, out: Array) -> None:
    """Set ``out`` to T, the sum of the products with the weights ``u_ji``."""
    k = len(unit)
    for a in range(d):
        for b in range(d):
            total = 0j
            for i in range(k):
                for j in range(k):
                    if unit[j, i] != 0:
                        total = fused(unit[j, i], products[(a * k + i) * span + j * d + b], total)
            out[a * d + b] = total


@inlined
def _coordinate(half: Array, a: int, b: int, d: int) -> Any:
    """Return the real part plus the imaginary part of an entry of T + T†."""
    entry = half[a * d + b] + conj(half[b * d + a])
    return real(entry) + imag(entry)
