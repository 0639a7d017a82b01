"""A Lindblad equation that changes in time: its cells, their slopes, and its steps.

A step is that of `lindblad`, with operators that come from all of its time. The two U are the
evolutions under H(t) over its halves. Each jump is its mean, scaled to keep its mean rate.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.domain import MistakeError
from mpsfilter.dynamics.lindblad import Dissipation, Lindbladian, trimmed
from mpsfilter.dynamics.schedule import Cells, Schedule, Timeline
from mpsfilter.dynamics.waveforms import Term, Waveform
from mpsfilter.dynamics.windows import Windows
from mpsfilter.numerics.collocation import NODES, gauss, integrated, points_of, tails
from mpsfilter.numerics.derivatives import differentiate
from mpsfilter.numerics.jets import times
from mpsfilter.numerics.piecewise import Division, RoughError, divided
from mpsfilter.runtime.limits import require_memory

#: A coefficient is probed at so many times, and a function that gives operators at a tenth.
#: There are also two in each step, up to the second number.
PROBES, _MOST_PROBES = 20_480, 2**18


class Pulsed:
    """The `Timetable` of a Lindblad equation."""

    length = None

    def __init__(self, equation: Lindbladian) -> None:
        self._equation, self.period = equation, equation.period

    def __str__(self) -> str:
        return "yes" if self.period is None else f"with the period {self.period:g}"

    @property
    def cycle(self) -> int | None:
        if self.period is None or (dt := self._equation.dt) is None:
            return None
        count = round(self.period / dt)
        return count if abs(count * dt - self.period) < 1e-12 * self.period else None

    def time_of(self, steps: Array) -> Array:
        return steps * self._equation.required_dt()

    def schedule(self, n: int) -> Schedule:
        count, (d, k) = self.cycle or max(n, 1), self._equation.dims
        require_memory(400.0 * count * k * d * d, f"a table of {count:,} different steps")
        return Schedule(np.arange(count), np.ones(count, int), self.cycle is not None)

    def steps(self, theta: Parameter, n: int, slopes: bool) -> Array:
        dt, count = self._equation.required_dt(), self.schedule(n).length
        timeline, H, L, kicks = self.cells(theta, count * dt, slopes)
        timeline, cells = timeline.tiled(count * dt)
        marks = (np.arange(2 * count + 1) * (dt / 2)).clip(max=timeline.edges[-1])
        halves = timeline.propagators(-1j * H[:, cells], kicks[:, :, 0], marks)[:, :, None]
        jumps = math.sqrt(dt) * _in_steps(timeline.edges, L[:, cells], marks[::2])
        middle = Dissipation(jumps[0])
        D = np.array([middle.operators, *map(middle.derivative, jumps[1:])])
        K = self._equation.sorted(trimmed(times(halves[:, 1::2], times(D, halves[:, ::2]))))
        return K if K.ndim == 6 else K[:, :, None]

    def cells(self, theta: Parameter, time: float, slopes: bool) -> Cells:
        span = self.period or time or 1e-30
        waveforms = self._equation.waveforms(theta)
        edges, jumps = self._divided(theta, waveforms, span)
        if slopes:
            return self._with_slopes(theta, self._with_neighbour(theta, edges), jumps)
        H, L = self._sampled(theta, waveforms, edges)
        none, d = np.full(len(edges) - 1, -1), H.shape[-1]
        timeline = Timeline(edges, none, none, self.period is not None)
        return Cells(timeline, H[None], L[None], np.zeros((1, 0, 1, d, d), complex))

    def _sampled(
        self, theta: Parameter, waveforms: list[Waveform], edges: Array
    ) -> tuple[Array, Array]:
        size = 64.0 * len(edges) * NODES * len(waveforms) * waveforms[0].constant.nbytes / 16
        require_memory(size, f"a model that changes in time over {len(edges):,} cells")
        return self._equation.sampled(theta, waveforms, points_of(edges))

    def _divided(
        self, theta: Parameter, waveforms: list[Waveform], span: float
    ) -> tuple[Array, Array]:
        """Return the edges of cells that suit all the terms, and where plain functions jump."""
        terms = [term for waveform in waveforms for term in waveform.terms]
        breaks = _within(self._equation.breaks_at(theta), span)
        edges = _within(np.concatenate([breaks, *(term.edges for term in terms)]), span)
        jumps = [np.zeros(0)]
        for term in terms:
            if term.rises is None:
                division = self._division(term, _within(np.append(breaks, term.edges), span))
                edges = _merged(edges, division.edges, 2e-12 * span)  # as closely as they are found
                jumps.append(division.jumps)
            elif self.period is not None:
                _warn_if_cut(term, self.period)
        return edges, np.concatenate(jumps)

    def _division(self, term: Term, known: Array) -> Division:
        """Probe a function, unless it is the same object as before and gives the same values."""
        function, kept = term.as_number(), self._equation.divisions
        key, span, dt = (id(term.source), known.tobytes()), known[-1], self._equation.dt
        if key in kept:
            _, division, values = kept[key]
            if np.array_equal(function(points_of(division.edges)[:, 5]), values):
                return division
        probes = PROBES // (1 if term.operator is not None else 10)
        probes = max(probes, int(min(2 * span / (dt or span), _MOST_PROBES)))
        try:
            division = divided(function, known, probes)
        except RoughError as error:
            raise MistakeError(
                f"a function of time in the model cannot be followed: {error}. Give samples as "
                "(edges, values), and a model that repeats its period="
            ) from None
        if division.noise > 1e-8:
            warn(
                f"a function of time in the model is rough at about {division.noise:.0e} of its "
                "size, and results are no better. Use double precision, or give its samples' "
                "times as breaks="
            )
        if len(kept) > 32:
            kept.clear()
        kept[key] = term.source, division, function(points_of(division.edges)[:, 5])
        return division

    def _with_neighbour(self, theta: Parameter, edges: Array) -> Array:
        """Add the edges of a θ close by, for a pulse that has no height at θ but has a slope."""
        shift = 1e-6 * np.where(theta, theta, 1) * (1 + np.arange(np.size(theta)) / 7)
        for other in (theta + shift, theta - shift):
            with suppress(ValueError):
                point = other.item() if isinstance(theta, float) else other
                more = self._divided(point, self._equation.waveforms(point), edges[-1])[0]
                return _merged(edges, more, 1e-5 * edges[-1])
        return edges

    def _with_slopes(self, theta: Parameter, edges: Array, jumps: Array) -> Cells:
        """Differentiate at fixed times. Where θ moves an edge, H' holds a δ: that is a gate."""
        for _ in range(6):
            (H, L), (dH, dL, kicks) = self._differentiated(theta, edges, jumps)
            rough = _are_rough(edges, dH) | _are_rough(edges, dL)
            if not rough.any():
                break
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
        else:
            warn(f"the slopes of the model's functions of time at θ = {show(theta)} are rough")
        moving, d = np.flatnonzero(kicks.any(axis=(0, 2, 3))), H.shape[-1]
        gates = np.concatenate([np.tile(np.eye(d), (1, len(moving), 1, 1)), -1j * kicks[:, moving]])
        numbers = np.insert(np.full(len(H), -1), moving, np.arange(len(moving)))
        edges, steps = np.insert(edges, moving, edges[moving]), np.full(len(numbers), -1)
        H, L = (np.insert(np.r_[x[None], dx], moving, 0, axis=1) for x, dx in ((H, dH), (L, dL)))
        timeline = Timeline(edges, numbers, steps, self.period is not None)
        return Cells(timeline, H, L, gates[:, :, None])

    def _differentiated(
        self, theta: Parameter, edges: Array, jumps: Array
    ) -> tuple[tuple[Array, ...], list[Array]]:
        """Return H and L, and the slopes of those and of the area that H gains at each edge."""
        own, seen = self._equation.waveforms(theta), dict[bytes, list[Array]]()
        windows, (H, L) = Windows(edges, jumps, own), self._sampled(theta, own, edges)
        weights = np.diff(edges)[:, None, None, None], np.diff(edges)[:, None, None, None, None], 1

        def part(number: int, point: Parameter) -> Array:
            """Errors count as much as their cells are wide."""
            if (key := np.asarray(point).tobytes()) not in seen:
                waveforms = self._equation.waveforms(point)
                areas = windows.areas(waveforms)
                found = (*self._sampled(point, waveforms, edges), areas)
                seen[key] = [x * weight for x, weight in zip(found, weights, strict=True)]
            return seen[key][number]

        def edges_move() -> bool:
            """Look at every θ so far, and at one far off. That spares a search for any change."""
            far = theta + (1 + np.abs(theta)) * (0.3 + np.arange(np.size(theta)) / 7)
            with suppress(Exception), np.errstate(all="ignore"):
                part(2, far.item() if isinstance(theta, float) else far)
                return any(found[2].any() for found in seen.values())
            return True

        wanted = *self._equation.varying, windows.are_needed and any(self._equation.varying)
        slopes = [np.zeros((np.size(theta), *part(j, theta).shape), complex) for j in range(3)]
        for j, name in enumerate(["hamiltonian", "jumps", "the time of an edge"]):
            if wanted[j] and (j < 2 or edges_move()):
                slopes[j] += differentiate(partial(part, j), theta, name) / weights[j]
        dH, dL, kicks = slopes
        if kicks[:, 1:].any():
            raise ValueError(
                f"a jump operator changes abruptly at a time that θ moves, at θ = {show(theta)}. "
                "Its light then has no derivative, and may hold infinite information. Give the "
                "edge the rise time that it really has"
            )
        return (H, L), [dH, dL, kicks[:, 0]]


def _within(times: Array, span: float) -> Array:
    """Return 0, the span, and the times between them that more than rounding sets apart."""
    edges = np.append(np.unique(times[(times > 0) & (times < span)]), span)
    return np.append(0, edges[np.diff(edges, append=np.inf) > 8 * np.spacing(edges)])


def _merged(edges: Array, more: Array, distance: float) -> Array:
    """Add to some edges those others that are over a distance from all of them."""
    places = edges.searchsorted(more).clip(1, len(edges) - 1)
    gaps = np.minimum(edges[places] - more, more - edges[places - 1])
    return np.union1d(edges, more[gaps > distance])


def _warn_if_cut(term: Term, period: float) -> None:
    """Warn if a held waveform is on outside the period, though not for ever."""
    beyond = np.abs(term.edges - period / 2) > 0.5001 * period
    if term.rises is not None and term.rises[beyond & (np.abs(term.edges) < 1e299)].any():
        warn(
            f"a held waveform reaches outside the period, from 0 to {period:g}, and is cut off "
            "there. Give its times within the period"
        )


def _are_rough(edges: Array, slopes: Array) -> Array:
    """Say in which cells a series does not hold the slopes, ``(p, cells, NODES, …)``."""
    widths, rough = np.diff(edges), np.zeros(len(edges) - 1, bool)
    for slope in (x.reshape(len(x), NODES, -1) for x in slopes if x.any()):
        area = np.abs(slope).max(axis=(1, 2)) @ widths
        rough |= tails(slope.swapaxes(0, 1)) * widths > 1e-8 * area
    return rough


def _in_steps(edges: Array, L: Array, marks: Array) -> Array:
    """Return the jet of the jumps in each step, ``(jets, steps, jumps, d, d)``."""
    lasting = L[:, np.diff(edges) > 0]
    if (lasting == lasting[:, :1, :1]).all():
        return np.broadcast_to(lasting[:, :1, 0], (len(L), len(marks) - 1, *L.shape[3:]))
    weights = gauss().integrals[-1]

    def integrals(x: Array, halves: Array) -> tuple[Array, Array]:
        squares = (x[:1].conj() * x).real.sum(axis=(-2, -1), keepdims=True)
        both = np.stack(np.broadcast_arrays(x, squares), axis=3)
        return np.einsum("n,p,jnp...->jp...", weights, halves, both), 0 * halves

    pieces, parts = integrated(edges, marks, L, 0 * edges[1:], integrals)
    sums = np.add.reduceat(parts, pieces.spans.searchsorted(np.arange(len(marks) - 1)), axis=1)
    mean, power = np.moveaxis(sums / np.diff(marks)[:, None, None, None, None], 2, 0)
    square, power = (mean[:1].conj() * mean).real.sum(axis=(-2, -1), keepdims=True), power.real
    if (square[0] < 1e-12 * power[0]).any():
        raise MistakeError("a jump operator averages to zero within a step: use a shorter dt")
    # Both sums hold half of their slopes, as their roots do. Where a jump is off, they are idle.
    idle = np.eye(len(L), 1).reshape(-1, 1, 1, 1, 1)
    square, power = (np.where(square[0] > 1e-280, x, idle) for x in (square, power))
    mean[1:] += mean[0] * (power[1:] / power[0] - square[1:] / square[0])
    return mean * np.sqrt(power[0] / square[0])
