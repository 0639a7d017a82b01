"""How sharp the likelihood of a family of states can be: a ruler made from their overlaps."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np

from mpsfilter.kernels.batched.sites import Packed
from mpsfilter.numerics.chebyshev import place
from mpsfilter.numerics.ruler import Ruler, measured
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.stopping import raise_if_stopped

#: The QFI is sampled at this many points, and then at up to that many where it changes fast.
_KNOTS, _MORE = 12, 100


@serial_blas()
def state_ruler(states: Callable[[float], Packed], bounds: tuple[float, float], at: float) -> Ruler:
    """Return the ruler of one record, with a knot ``at`` one θ of interest."""
    (low, high), near = bounds, lru_cache(2 * _KNOTS)(states)
    chord = cache(lambda a, b: _distance2(near(a), near(b)) / (b - a) ** 2)

    def qfi(theta: float) -> float:
        step = math.copysign(1e-3 * (high - low), (low + high) / 2 - theta)
        for shorter in (step / 16**j for j in range(4)):
            if (square := _distance2(near(theta), states(theta + shorter))) < 0.25:
                break
        return max(square / shorter**2, (high - low) ** -2)

    return measured(
        lambda thetas: np.array([*map(qfi, thetas.tolist())]),
        np.union1d(place(np.linspace(-1, 1, _KNOTS), low, high), at),
        1e-4,
        _MORE,
        lambda knots: np.array([chord(*cell) for cell in pairwise(knots.tolist())]),
    )


def _distance2(bra: Packed, ket: Packed) -> float:
    """Return ``−8 log |⟨bra|ket⟩|``, which is ``F δ²`` for states that lie a small δ apart."""
    raise_if_stopped()
    overlap, logarithm, bras = np.ones((1, 1), complex), 0.0, bra.entries.conj()
    for site, (i, a, k, b, j, x, _, y) in enumerate(np.hstack([bra.layout, ket.layout]).tolist()):
        half = overlap.dot(ket.entries[j : j + x * k * y].reshape(x, k * y)).reshape(a * k, y)
        overlap = bras[i : i + a * k * b].reshape(a * k, b).T.dot(half)
        if site % 16 == 0:
            size = max(float(np.abs(overlap).max()), 1e-150)
            overlap, logarithm = overlap / size, logarithm + math.log(size)
            if size == 1e-150:  # they are orthogonal
                return -8 * logarithm
    return -8 * (logarithm + math.log(max(abs(overlap.item()), 1e-150)))
