"""The state Ψ and its derivative after n steps, with the output compressed to a few dimensions.

Only the part of the output that Ψ and Ψ' occupy matters, and a QR decomposition finds it. Working
with amplitudes resolves probabilities far below 1e-16, which the QFI of a mixed state needs.

A *pair* is an array ``(m, 2, d, r)``: the compressed output, Ψ or Ψ', the system, and a reference
that purifies the initial state. Kraus operators with their derivatives form a pair too, with r = d.
"""

from collections.abc import Iterator

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.states import spectrum
from mpsfilter.dynamics.stationary import NEGLIGIBLE
from mpsfilter.dynamics.transfer import overlap, remove_drift
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.limits import TooLargeError, require_memory

#: The most work, in complex multiplications, that one call may take on: a few minutes.
MAX_WORK = 1e12

#: The work that the overhead of one step in Python is worth.
STEP_OVERHEAD = 3e5


class Unsettled(TooLargeError):
    """Stepping ran out of work before the chain became stationary."""


def square_root(state: Array) -> Array:
    """Return S, ``(d, rank)``, with ``SS†`` the density matrix of a ket or a density matrix."""
    if state.ndim == 1:
        return state[:, None]
    s, U = spectrum(state)
    return U[:, s > 0] * s[s > 0]


def first_pair(start: Array) -> Array:
    """Return S stacked on S', ``(2, d, rank)``, from that or from a state that does not vary."""
    if start.ndim == 3:
        return start
    root = square_root(start)
    return np.array([root, 0 * root], complex)


def first_moments(start: Array) -> Array:
    """Return ``r = SS†``, ``x = S'S†`` and ``y = S'S'†``, from the same."""
    if start.ndim == 3:
        return start.take((0, 1, 1), 0) @ dagger(start.take((0, 0, 1), 0))
    rho = density_matrix(start)
    return np.array([rho, 0 * rho, 0 * rho], complex)


def density_matrix(state: Array) -> Array:
    """Return the density matrix of a ket or a density matrix."""
    return state if state.ndim == 2 else state[:, None] * state.conj()


def reduced_qfi(A: Array, dA: Array, negligible: float = NEGLIGIBLE) -> float:
    """Return the QFI of the state ``AA†``, as defined by the symmetric logarithmic derivative."""
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    support = s > negligible
    U, s, moved = U[:, support], s[support], dA @ dagger(Vh[support])
    inside = dagger(U) @ moved
    drho = inside * s + dagger(inside * s)
    within = 2 * (np.abs(drho) ** 2 / np.add.outer(s**2, s**2)).sum()
    return float(within + 4 * np.linalg.norm(moved - U @ inside) ** 2)


def evolved(K: Array, dK: Array, start: Array, steps: Array) -> Iterator[Array]:
    """Yield the pair after each of the increasing ``steps``, from a `first_pair`."""
    d, start = K.shape[-1], start[None]
    doubling_work = 30.0 * d**8 * int(steps[-1]).bit_length()
    done = 0
    try:
        for pair in stepped(K, dK, start, steps, doubling_work):
            yield pair
            done += 1
    except Unsettled:
        if doubling_work > MAX_WORK:
            raise
        yield from _doubled(K, dK, start, steps[done:])


def stepped(K: Array, dK: Array, pair: Array, steps: Array, other_work: float) -> Iterator[Array]:
    """Yield the pair after each of the increasing ``steps``, going one step at a time.

    Once the chain has settled, every further step adds the same amount to Ψ', in a new direction
    of the output, so the remaining steps are taken at once.

    Raises:
        Unsettled: When this has cost as much as ``other_work``, that of the caller's other method.
    """
    k, d, _ = K.shape
    size, last = pair[0].size, int(steps[-1])
    rows = size if last > 60 else min(size, len(pair) * k**last)
    require_memory(100.0 * k * size * max(rows, len(pair)), f"the QFI in dimension {d}")
    work = STEP_OVERHEAD + 4.0 * k * size * rows * max(rows, d)
    allowed = min(other_work, MAX_WORK if last * work <= MAX_WORK else MAX_WORK / 4) / work
    step = np.stack([K, dK], axis=1)
    n, gain = 0, None
    for target in steps.tolist():
        while n < target and gain is None:
            if n + 1 > allowed:
                raise Unsettled(
                    f"n = {last:,} is too large in dimension {d}: the chain has not become "
                    f"stationary in the {n:,} steps that can be afforded. Use a smaller n, "
                    "or qfi_rate"
                )
            before, pair = pair, _centred(_followed(pair, step))
            n += 1
            if n % 8 == 0:
                gain = _steady_gain(before, pair, float(np.linalg.norm(dK @ pair[:, None, 0])))
        if gain is None:
            yield pair
        else:
            later = np.zeros_like(pair)
            later[:, 1] = np.sqrt(gain * (target - n)) * pair[:, 0]
            yield np.concatenate([pair, later])


def _doubled(K: Array, dK: Array, start: Array, steps: Array) -> Iterator[Array]:
    """Yield the pair after each of the increasing ``steps``, merging 1, 2, 4, … steps into one."""
    d = K.shape[-1]
    require_memory(500.0 * d**6, f"the QFI in dimension {d}")
    rho = start[0, 0] @ dagger(start[0, 0])
    blocks = [np.stack([K, dK], axis=1)]
    for _ in range(int(steps[-1]).bit_length() - 1):
        K, dK = blocks[-1].swapaxes(0, 1)
        # Rounding would double with each merger, so Σ K†K = 1 is restored by a Newton step.
        block = np.stack([K, remove_drift(K, dK, rho)], axis=1)
        block = block @ (1.5 * np.eye(d) - 0.5 * overlap(K, K))
        blocks.append(_followed(block, block))
    pair = start
    for increment in np.diff(steps, prepend=0).tolist():
        for bit in range(increment.bit_length()):
            if increment >> bit & 1:
                pair = _centred(_followed(pair, blocks[bit]))
        yield pair


def _followed(pair: Array, step: Array) -> Array:
    """Return ``(KΨ, KΨ' + K'Ψ)``, with the output compressed."""
    after = step[:, None, :1] @ pair
    after[:, :, 1] += step[:, None, 1] @ pair[:, 0]
    flat = after.reshape(len(step) * len(pair), -1)
    compressed = np.asarray(np.linalg.qr(flat, mode="r")) if len(flat) > flat.shape[1] else flat
    return compressed.reshape(-1, *pair.shape[1:])


def _centred(pair: Array) -> Array:
    """Normalise Ψ and remove it from Ψ', which changes no QFI."""
    pair = pair / np.linalg.norm(pair[:, 0])
    pair[:, 1] -= np.vdot(pair[:, 0], pair[:, 1]) * pair[:, 0]
    return pair


def _steady_gain(before: Array, after: Array, scale: float) -> float | None:
    """Return the growth of ``‖Ψ'‖²`` in one step, if that is all that the step has changed."""
    old, new = (pair.reshape(len(pair), -1) for pair in (before, after))
    half = old.shape[1] // 2
    moments = dagger(new) @ new
    change = moments - dagger(old) @ old
    gain = change[half:, half:].trace().real
    change[half:, half:] -= gain * moments[:half, :half]
    sizes = np.repeat([1.0, scale + np.linalg.norm(after[:, 1])], half)
    return max(gain, 0.0) if (np.abs(change) <= 3e-15 * np.outer(sizes, sizes)).all() else None
