"""How sharp a likelihood can be, at each θ: a ruler made from the QFI with nothing hidden."""

from collections import Counter

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.transfer import remove_drift, with_derivative
from mpsfilter.information.finite import total_qfi
from mpsfilter.numerics.chebyshev import Interpolant, place
from mpsfilter.numerics.linear import dagger
from mpsfilter.numerics.search import Ruler

#: Neighbouring samples of the QFI may differ by this factor at a peak, and its square on a slope.
_RATIO = 3.0


def measured_ruler(branches: Interpolant, runs: Counter[int]) -> Ruler:
    """Return the ruler for so many runs of each length.

    The QFI is sampled on a coarse grid and in each narrow piece of the interpolant, and then more
    finely wherever it changes fast. So the wings of a resonance lead to it, however narrow it is.
    """
    edges, (lengths, times) = branches.edges, np.array([*runs.items()]).T
    width = edges[-1] - edges[0]

    def sample(thetas: Array) -> Array:
        K, dK = branches(thetas), np.array([*map(branches.slope, thetas.tolist())])
        shape = len(K), -1, *K.shape[-2:]
        return _qfi(K.reshape(shape), dK.reshape(shape), lengths) @ times

    narrow = branches.fitted & (np.diff(edges) < width / 16)
    coarse = place(np.linspace(-1, 1, 14), edges[0], edges[-1])
    knots = np.union1d(coarse, place(0.0, edges[:-1], edges[1:])[narrow])
    F, most = sample(knots), len(knots) + 300
    while len(cells := unresolved(knots, F, 1e-9 * width)[: most - len(knots)]):
        middles = place(0.0, knots[cells], knots[cells + 1])
        knots, F = np.insert(knots, cells + 1, middles), np.insert(F, cells + 1, sample(middles))
    return Ruler(
        knots, np.append(0, np.cumsum(np.diff(knots) * np.sqrt(np.maximum(F[:-1], F[1:]))))
    )


def unresolved(knots: Array, F: Array, narrowest: float) -> Array:
    """Return the cells beside a sharp maximum of the samples, and long ones on a steep slope."""
    before, after = np.append(F[1], F[:-1]), np.append(F[1:], F[-2])
    sharp = (np.maximum(before, after) <= F) & (_RATIO * np.minimum(before, after) < F)
    high, widths = np.maximum(F[:-1], F[1:]), np.diff(knots)
    steep = (high > _RATIO**2 * np.minimum(F[:-1], F[1:])) & (high * widths**2 > 16)
    divisible = widths > np.maximum(narrowest, 16 * np.spacing(np.abs(knots[1:])))
    real = high * (knots[-1] - knots[0]) ** 2 > 1e-14  # and not the rounding of a slope of zero
    return np.flatnonzero((sharp[:-1] | sharp[1:] | steep) & divisible & real)


def _qfi(K: Array, dK: Array, steps: Array) -> Array:
    """Return the QFI of each chain in a stack, from a maximally entangled state, which tries all.

    A large system is stepped until the growth is plain, and is taken to go on along a parabola.
    """
    d, pairs = K.shape[-1], zip(K, dK, strict=True)
    if d <= 4:
        return np.array([total_qfi(*pair, np.eye(d) / d, steps) for pair in pairs])
    doubled = with_derivative(K, np.array([remove_drift(*pair, np.eye(d) / d) for pair in pairs]))
    moments = np.tile(np.diag(np.repeat([1 / d, 0j], d)), (len(K), 1, 1))
    affordable = min(steps.max(), 1024, 2e7 / (doubled[0].size * d))
    F, result, active = np.zeros((1025, len(K))), np.empty((len(K), len(steps))), np.arange(len(K))
    for m in 2 ** np.arange(5, 11):
        chains, adjoints = doubled[active], dagger(doubled[active])
        for step in range(m // 2 * (m > 32), m):
            moments = (chains @ moments[:, None] @ adjoints).sum(axis=1)
            y, x = moments[:, d:, d:].trace(0, 1, 2), moments[:, d:, :d].trace(0, 1, 2)
            F[step + 1, active] = 4 * (y.real - np.abs(x) ** 2).clip(0)
        earlier, slope = (np.diff(F[m // 2 : m + 1 : m // 4, active], axis=0) / (m / 4)).clip(0)
        bend, more = (slope - earlier).clip(0) / (m / 2), np.maximum(steps - m, 0.0)[:, None]
        result[active] = (
            F[np.minimum(steps, m)][:, active] + more * (slope + bend * (more + m / 4))
        ).T
        going = (bend * steps.max() > slope) & (m < affordable)
        active, moments = active[going], moments[going]
        if not len(active):
            break
    return result
