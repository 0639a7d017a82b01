"""Tell whether a likelihood rests on a part of the state that floating point has lost.

That takes dynamics which leave some subspace alone, since any others keep feeding every part.
"""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.linear import dagger, generic, largest

#: To see if it matters, maps are changed by this share, and states are fed so much of their start.
JITTER, FEED = 2.0**-45, 1e-205


def is_reducible(operators: Array) -> bool:
    """Say whether a stack of operators has a common invariant subspace, or very nearly.

    Such a subspace is spanned by eigenvectors of any sum of them, and the others are out of reach.
    """
    from scipy.sparse.csgraph import connected_components

    d = operators.shape[-1]
    traceless = operators - operators.trace(0, 1, 2)[:, None, None] / d * np.eye(d)
    sizes = np.array([*map(largest, traceless)])
    if d == 1 or not (moving := sizes > 1e-14 * largest(operators)).any():
        return False
    units = traceless[moving] / sizes[moving, None, None]
    axes = np.linalg.eig(np.tensordot(generic(len(units)), units, 1))[1]
    if np.linalg.cond(axes) > 1e6:  # a ladder that only leads down has one eigenvector
        axes = np.linalg.eigh(np.tensordot(generic(len(units)).real, dagger(units) @ units, 1))[1]
    links = np.abs(np.linalg.solve(axes, units @ axes)).max(axis=0) > 1e-4
    return bool(connected_components(links, connection="strong")[0] > 1)


def jittered(array: Array, sign: int) -> Array:
    """Return an array that is rounded far more coarsely. Its zeros stay."""
    return array * (1 + sign * JITTER * np.random.default_rng(0).normal(size=array.shape))
