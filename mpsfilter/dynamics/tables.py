"""The operators of any model, for a whole run: its steps with their schedule, or its cells.

They come as jets: the value, and with ``slopes`` then one derivative for each parameter.
"""

from typing import Any

import numpy as np

from mpsfilter._inputs import as_reals
from mpsfilter._types import Array, Theta
from mpsfilter.dynamics.domain import MistakeError
from mpsfilter.dynamics.imperfections import with_loss
from mpsfilter.dynamics.parts import Parts
from mpsfilter.dynamics.schedule import CONSTANT, Cells, Schedule, Timeline
from mpsfilter.numerics.collocation import NODES, Pieces
from mpsfilter.numerics.linear import traceless


def steps_of(parts: Parts, theta: Theta, n: int, slopes: bool) -> tuple[Schedule, Array]:
    """Return a schedule for n steps, and the branches ``(jets, segments, m, k, d, d)``."""
    if (timetable := parts.timetable_at(theta)) is None:
        K = parts.branches(theta)
        return CONSTANT, _jet(K, parts.branch_derivative(theta) if slopes else None)[:, None]
    schedule = timetable.schedule(n)
    K = _by_theta(parts, theta, timetable.steps(parts.point(theta), n, slopes))
    parts.start.check(K.shape[-1], parts.space)
    return schedule, after_loss(parts, theta, K, "collection")


def after_loss(parts: Parts, theta: Theta, K: Array, name: str) -> Array:
    """Follow a jet of branches by the loss of the ``"collection"`` or of the ``"efficiency"``."""
    share, m = getattr(parts.detection, name), K.shape[-4]
    if (channel := parts.loss(share, theta)) is None:
        return K
    found = with_loss(K, channel, m)
    if share.varies and len(K) > 1:
        changes = parts.loss_derivative(name, theta).reshape(-1, *channel.shape)
        found[1:] += [with_loss(K[0], change, m) for change in changes]
    return found


def cells_of(parts: Parts, theta: Theta, time: float, slopes: bool) -> Cells:
    """Return cells that cover a time, or one period. H has no trace, which has no effect."""
    parts.require_continuous("continuous=True")
    if (timetable := parts.timetable_at(theta)) is not None:
        timeline, *jets = timetable.cells(parts.point(theta), time, slopes)
        H, L, gates = (_by_theta(parts, theta, jet) for jet in jets)
        parts.start.check(H.shape[-1], parts.space)
        return Cells(timeline, traceless(H), L, gates)
    changes = parts.lindblad_derivative(theta) if slopes else (None, None)
    jets = [*map(_jet, parts.lindblad(theta, "continuous=True"), changes)]
    (H, L), none = (x[:, None, None].repeat(NODES, axis=2) for x in jets), np.array([-1])
    gates = np.zeros((len(H), 0, 1, *H.shape[-2:]), complex)
    return Cells(Timeline(np.array([0.0, time]), none, none), traceless(H), L, gates)


def _jet(value: Array, slopes: Array | None) -> Array:
    more = () if slopes is None else slopes if slopes.ndim > value.ndim else [slopes]
    return np.array([value, *more])


def _by_theta(parts: Parts, theta: Theta, jet: Array) -> Array:
    """Turn slopes by the argument of the user's functions into those by θ."""
    if len(jet) == 1 or parts.parameters.line is None:
        return jet
    return _jet(
        jet[0], parts.parameters.directed(jet[1:] if np.ndim(parts.point(theta)) else jet[1])
    )


def steps_at(parts: Parts, theta: Theta, step: Any, slopes: bool) -> Array:
    """Return the branches of some steps, or else their derivative."""
    steps = as_reals(step, "step")
    if (steps < 0).any() or (steps % 1).any():
        raise ValueError(f"step must hold whole numbers that are at least 0, got {step!r}")
    schedule, jet = steps_of(parts, theta, int(steps.max(initial=0)) + 1, slopes)
    blocks = schedule.counts.cumsum().searchsorted(steps % schedule.length, "right")
    several = slopes and np.ndim(parts.parameters.theta(theta))
    return (jet[1:] if several else jet[-1]).take(schedule.segments[blocks], int(bool(several)))


def lindblad_at(parts: Parts, theta: Theta, time: Any) -> tuple[Array, Array]:
    """Return H and the jumps at some times."""
    parts.require_continuous("lindblad")
    if ((times := as_reals(time, "time")) < 0).any():
        raise MistakeError(f"time must not be negative, got {times.min():g}")
    if (equation := parts.lindbladian) is not None:
        point, times = parts.point(theta), times % equation.period if equation.period else times
        return equation.sampled(point, equation.waveforms(point), times)
    (edges, _, _, repeats), H, L, _ = cells_of(parts, theta, times.max(initial=0), False)
    flat = times.ravel() % edges[-1] if repeats else times.ravel()
    cells = (edges.searchsorted(flat, "right") - 1).clip(max=np.flatnonzero(np.diff(edges))[-1])
    instants = Pieces(cells, flat, 0 * flat, cells, cells)
    H, L = (instants.sampled(edges, x, 1).reshape(*times.shape, *x.shape[3:]) for x in (H, L))
    return H, L
