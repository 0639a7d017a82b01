"""The gauge operators of a filter, which stand for all that the system has yet to emit.

With ``h = K' + Q_after K − K Q_before``, less a multiple of K, they make ``Σ K†h = 0``. A chain
that never changes has one Q. In any other it is 0 at the end of the run, and is carried back:

    Q_before = Σ K† Q_after K + Σ K†K'.
"""

import sys
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.access import timetable_of
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.schedule import Schedule
from mpsfilter.dynamics.transfer import overlap, transfer
from mpsfilter.information.rate import horizontal
from mpsfilter.kernels.batched.sampling import ONLY
from mpsfilter.numerics.linear import dagger, largest, traceless
from mpsfilter.runtime.limits import require_memory

#: The length of a run that has no horizon.
ENDLESS = sys.maxsize

#: Q has settled once a step, or a whole period, changes it by less than this share.
_SETTLED = 1e-10

#: The most steps in which it must do so, in a run without an end.
_PATIENCE = 200_000


class Gauge(NamedTuple):
    """The distinct steps of a filter, its *entries*. Operators have a row for each parameter."""

    order: Array  # the entry of each step; the list repeats
    segments: Array  # (entries,)
    before: Array  # (p, entries, d, d)
    after: Array
    h: Array  # (p, entries, count, d, d)
    rho: Array  # (entries, d, d): a typical state, with no outcome known

    def entry(self, step: int) -> int:
        return int(self.order[step % len(self.order)])

    @property
    def shares(self) -> Array:
        """The share of the steps that each entry has."""
        return np.bincount(self.order, minlength=len(self.segments)) / len(self.order)


def stationary_gauge(K: Array, dK: Array, generator: Generator) -> Gauge:
    """Return the gauge of operators ``(count, d, d)`` that never change."""
    _, Q, h = zip(*(horizontal(K, slope, generator) for slope in dK), strict=True)
    Qs, hs = np.array(Q)[:, None], np.array(h)[:, None]
    return Gauge(ONLY, ONLY, Qs, Qs, hs, generator.stationary[None])


def carried_back(K: Array, dK: Array, schedule: Schedule, n: int, start: Array) -> Gauge:
    """Return the gauge of n steps, for segments ``(segments, count, d, d)`` and a first ρ."""
    order, segments, before, after = _entries(K, overlap(K, dK), schedule, n)
    own = K[segments]
    h = dK[:, segments] + after[:, :, None] @ own - own @ before[:, :, None]
    h -= overlap(own, h).trace(axis1=-2, axis2=-1)[..., None, None, None] / len(start) * own
    return Gauge(order, segments, before, after, h, _typical(own, order, start))


def horizon_of(model: Model, n: int) -> int:
    """Return the steps that a filter is to be made for, if the run may be `ENDLESS`."""
    if n != ENDLESS or (timetable := timetable_of(model)) is None or timetable.cycle:
        return n
    if timetable.length is None:
        raise ValueError(
            "n must be given, since the model changes in time and does not repeat. A filter is "
            "then worked out from the end of the run: use Experiment(model, strategy, n)"
        )
    return timetable.length


def _entries(K: Array, drives: Array, schedule: Schedule, n: int) -> tuple[Array, ...]:
    """Go back through the steps. Where Q settles, within a block or over periods, they share it."""
    ends, period, endless = schedule.counts.cumsum(), schedule.length, n == ENDLESS
    step = period * max(_PATIENCE // period, 3) if endless else n
    require_memory(16.0 * step, f"a filter for n = {step:,} steps that change")
    order, Q, size = np.empty(step, np.int32), 0 * drives[:, 0], _SETTLED * largest(drives)
    entries, earlier, settled = list[tuple[int, Array, Array]](), None, False
    while step and not settled:
        turns, place = divmod(step - 1, period)
        block = int(ends.searchsorted(place, "right"))
        own, after = schedule.segments[block], Q
        Q = traceless(overlap(K[own], Q[:, None] @ K[own]) + drives[:, own])
        first = step - 1
        if largest(Q - after) <= size:
            first = turns * period + int(ends[block] - schedule.counts[block])
        order[first:step], step = len(entries), first
        entries.append((own, Q, after))
        if not len(entries) % 4096:
            require_memory(60.0 * len(entries) * K[0].nbytes * len(Q), "a filter for such a run")
        if not step % period:
            settled = earlier is not None and largest(Q - earlier) <= size + _SETTLED * largest(Q)
            earlier = Q
    if endless and not settled:
        raise ValueError("n must be given, since the model does not forget its start")
    cycle = order[step : step + period]
    order[:step] = np.resize(cycle, step)
    order = cycle if endless else order
    segments, before, after = map(np.array, zip(*entries[order.min() :], strict=True))
    return order - order.min(), segments, before.swapaxes(0, 1), after.swapaxes(0, 1)


def _typical(K: Array, order: Array, rho: Array) -> Array:
    """Return a state that each entry meets. The middle of a long run is left out."""
    firsts = np.flatnonzero(np.diff(order, prepend=-1))
    states = np.empty((len(K), *rho.shape), complex)
    blocks = np.column_stack([order[firsts], np.diff(firsts, append=len(order))])
    if len(blocks) > 2 * (most := len(K) + 2000):
        blocks = np.vstack([blocks[:most], blocks[-most:]])
    for entry, count in blocks:
        for _ in range(min(count, 1000)):
            states[entry], rho = rho, transfer(K[entry], rho)
    return states


def least_revealing(K: Array, dK: Array) -> Array:
    """Return the slopes of steps ``(n, hidden, k, d, d)`` from |0⟩, with the branches turned.

    To add XK, for an anti-Hermitian X on a step's branches, changes nothing that can be measured.
    It does change the QFI of the pure whole, and the least of that is the nearest to what noise
    leaves. Its Q then stands for what can still be learnt, and not for all that will be emitted.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    (n, m, _, d, _), flat = K.shape, K.reshape(len(K), -1, *K.shape[-2:])
    rho = np.array(
        [*accumulate(flat[:-1], lambda x, A: transfer(A, x), initial=np.diag(np.eye(d)[0]))]
    )
    emitted = K @ rho[:, None, None]
    hidden = np.einsum("thiab,tgiab->thg", emitted, K.conj())

    def turned(x: Array) -> Array:
        return np.einsum("thg,tgiab->thiab", x.view(complex).reshape(n, m, m), K)

    def gradient(slopes: Array) -> Array:
        """Return the anti-Hermitian part of ``|Ψ'⟩⟨Ψ|`` on each step's branches, for Ψ' ⊥ Ψ."""
        whole, tau, Q = slopes @ rho[:, None, None], 0 * rho[0], 0 * rho[0]
        for t in range(n):
            whole[t] += K[t] @ tau
            tau = (whole[t] @ dagger(K[t])).sum(axis=(0, 1))
        for t in reversed(range(n)):
            whole[t] += Q @ emitted[t]
            Q = (dagger(K[t]) @ (Q @ K[t] + slopes[t])).sum(axis=(0, 1))
        G = np.einsum("thiab,tgiab->thg", whole, K.conj()) - tau.trace() * hidden
        return (G - dagger(G)).ravel().view(float)

    size = 2 * n * m * m
    curvature = LinearOperator((size, size), lambda x: gradient(turned(x)), dtype=float)
    floor = 1e-6 * np.linalg.norm(dK @ rho[:, None, None])
    return dK + turned(cg(curvature, -gradient(dK), rtol=1e-2, atol=floor, maxiter=30)[0])
