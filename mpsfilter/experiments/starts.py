"""The kets in which simulated trajectories begin."""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.random import uniforms
from mpsfilter.runtime.seeds import draw

#: All other draws count up from 0, but that of a final measurement.
_INITIAL_DRAW = -1


def initial_kets(initial: Array, keys: Array) -> Array:
    """Return a ket for each trajectory. A mixed state is one of its eigenvectors, unseen."""
    if initial.ndim == 1:
        return np.tile(initial, (len(keys), 1))
    weights, kets = np.linalg.eigh(initial)
    return np.ascontiguousarray(kets.T[draw(np.maximum(weights, 0), uniforms(keys, _INITIAL_DRAW))])
