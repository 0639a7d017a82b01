"""Take ``r = ⟨Ψ|Ψ⟩``, ``x = ⟨Ψ|Ψ'⟩`` and ``y = ⟨Ψ'|Ψ'⟩`` through one site of an MPS.

Each is a matrix ``[ket, bra]`` of the states on the right of a bond.
"""

import math

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined, kernel, outlined
from mpsfilter.kernels.simd.lanes import abs2, conj, fused
from mpsfilter.kernels.simd.storage import LANES, flat, get, put

#: The largest factor by which a squared norm may fall short of its terms.
CANCELLATION = 1e3

Three = tuple[Array, Array, Array]


@outlined
def _product(a: Array, b: Array, out: Array, panel: Array, adjoint: bool, lower: bool) -> None:
    """Set ``out`` to ``ab`` or ``ab†``, or its ``lower`` triangle, in tiles of 4 × `LANES`."""
    last, sums = len(a) - 1, panel[-4:]
    for j in range(0, out.shape[1], LANES):
        width = min(LANES, out.shape[1] - j)
        if adjoint:
            for lane in range(width):
                for c in range(a.shape[1]):
                    put(panel[c], lane, conj(b[j + lane, c]))
        else:
            for c in range(a.shape[1]):
                row = b[c, j:]
                for lane in range(width):
                    put(panel[c], lane, row[lane])
        for i in range(j * lower, len(a), 4):
            p, q, r, s = a[i], a[min(i + 1, last)], a[min(i + 2, last)], a[min(i + 3, last)]
            w = x = y = z = 0j
            for c in range(len(p)):
                column = +panel[c]
                w, x = fused(p[c], column, w), fused(q[c], column, x)
                y, z = fused(r[c], column, y), fused(s[c], column, z)
            sums[0], sums[1], sums[2], sums[3] = w, x, y, z
            for n in range(min(4, len(a) - i)):
                row = out[i + n, j:]
                for lane in range(width):
                    row[lane] = get(sums[n], lane)


@kernel
def carry(A: Array, dA: Array, old: Three, new: Three, room: Array, panel: Array) -> None:
    """Set each of ``new`` to ``Σ_i ket_i · old · bra_i†``. Of r and y, only the lower triangle."""
    for which in range(3):
        ket, bra = (A, dA, dA)[which], (A, A, dA)[which]
        left, k, right = len(ket), ket.shape[1], bra.shape[2]
        half = room[: left * k * right].reshape(left * k, right)
        _product(ket.reshape(left * k, ket.shape[2]), old[which], half, panel, False, False)
        rows = half.reshape(left, k * right), bra.reshape(len(bra), k * right)
        _product(*rows, new[which], panel, True, which != 1)


@kernel
def settle(A: Array, dA: Array, old: Three, new: Three, scale: Array, dscale: Array) -> float:
    """Check what `carry` gave, complete it, and bring it near 1. The scales are those of `Site`.

    Returns:
        The factor on Ψ over that on Ψ', or 0 if accuracy was lost.
    """
    factor, dfactor = _settled(A, old[0], new[0], scale), _settled(dA, old[2], new[2], dscale)
    x = flat(new[1])
    for j in range(len(x)):
        x[j] *= factor * dfactor
    return factor / dfactor if dfactor else 0.0


@inlined
def _settled(tensor: Array, old: Array, gram: Array, scale: Array) -> float:
    """Return the power of two by which a Gram matrix's states were multiplied, or 0."""
    largest = 0.0
    for a in range(len(gram)):
        largest = max(largest, gram[a, a].real)
    for c in range(len(old)):
        scale[c] = old[c, c].real
    for a in range(len(gram)):
        terms, square = 0.0, gram[a, a].real  # the first leaves out interference
        for i in range(tensor.shape[1]):
            part = 0.0
            for c in range(len(old)):
                part += abs2(tensor[a, i, c]) * scale[c]
            terms += part
        if not 0 <= square < 1e200:
            return 0.0
        if square < max(terms / CANCELLATION, 1e-200 * max(largest, 1.0)):
            for i in range(tensor.shape[1]):  # only a state that has no terms may vanish
                for c in range(len(old)):
                    if tensor[a, i, c] != 0 and scale[c] > 0:
                        return 0.0
    factor = math.ldexp(1.0, -(math.frexp(largest)[1] // 2))
    for c in range(len(old)):
        scale[c] = factor * (scale[c] > 0)
    for a in range(len(gram)):
        for b in range(a):
            gram[a, b] *= factor * factor
            gram[b, a] = conj(gram[a, b])
        gram[a, a] = gram[a, a].real * factor * factor
    return factor
