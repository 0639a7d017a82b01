"""The QFI of system and output after n steps."""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.information.moments import Moments
from mpsfilter.information.reach import reached
from mpsfilter.information.tangent import MAX_WORK, Unsettled, first_moments, first_pair, stepped
from mpsfilter.numerics.linear import dagger


def total_qfi(K: Array, dK: Array, start: Array, steps: Array) -> Array:
    """Return ``4(Tr y − |Tr x|²)`` after each of ``steps``, from a state or a `first_pair`.

    For a mixed start this is the QFI of its purification. The chain need not be ergodic.
    """
    steps = np.asarray(steps)
    flat, d, moments = steps.ravel(), K.shape[-1], first_moments(start)
    last = max(flat.tolist(), default=0)
    if last == 0:
        return np.full(steps.shape, 4 * moments[2].trace().real)
    dK = remove_drift(K, dK, moments[0])
    if d > 4:
        work = (4.0 * d * d) ** 2 * (4 * d * d + len(flat)) * last.bit_length()
        try:
            return _by_steps(K, dK, start, flat, work).reshape(steps.shape)
        except Unsettled:
            if work > MAX_WORK:
                raise
    if last > 1024:
        K, dK, start = _sealed(K, dK, start)
        moments = first_moments(start)
    step = np.array([K, dK])
    x, y = Moments(step, step, moments, flat).traces()
    drift = abs(x) ** 2
    if np.count_nonzero(flat[drift > 0.9999 * y]):
        # Terms in n² have cancelled. Go again, without the mean drift that is now known.
        step[1] -= x[flat.argmax()] / last * K
        x, y = Moments(step, step, moments, flat).traces()
        drift = abs(x) ** 2
    return 4 * np.maximum(y - drift, 0).reshape(steps.shape)


def _by_steps(K: Array, dK: Array, start: Array, steps: Array, other_work: float) -> Array:
    """Return the QFI with no d²×d² matrix. The purification is counted as earlier output."""
    first = first_pair(start).transpose(2, 0, 1)[..., None]
    distinct, order = np.unique(steps, return_inverse=True)
    pairs = stepped(K, dK, first, distinct, other_work)
    return np.array([4 * np.linalg.norm(pair[:, 1]) ** 2 for pair in pairs])[order]


def _sealed(K: Array, dK: Array, start: Array) -> tuple[Array, Array, Array]:
    """Change to the basis of `reach`."""
    pair = first_pair(start)
    U, rank = reached(K, pair[0])
    if rank == len(U):
        return K, dK, start
    K, dK, pair = dagger(U) @ K @ U, dagger(U) @ dK @ U, dagger(U) @ pair
    K[:, rank:, :rank] = pair[0, rank:] = 0
    return K, dK, pair
