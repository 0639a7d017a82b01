"""The `Course` of a model that changes in time, and the information that it holds."""

from dataclasses import replace
from functools import partial

import numpy as np

from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.cycle import require_cycle
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.model import Model, as_model, lossless, parts_of, time_of
from mpsfilter.dynamics.schedule import Schedule, Timeline
from mpsfilter.dynamics.sequence import unwatched
from mpsfilter.dynamics.tables import cells_of, steps_of
from mpsfilter.dynamics.values import Tangent, driftless
from mpsfilter.information.continuous import amplitudes, total_at
from mpsfilter.information.course import Course
from mpsfilter.information.finite import total_qfi
from mpsfilter.information.purified import of_detectors
from mpsfilter.information.rate import chain_rates
from mpsfilter.information.tangent import first_moments
from mpsfilter.numerics.linear import generic, largest

#: Up to this dimension, a period is made one step of a chain. A larger system is left to settle.
_MERGED = 6


def changes(model: Model, theta: Reals) -> bool:
    """Say whether a model changes in time."""
    return parts_of(as_model(model)).timetable_at(theta) is not None


def course_of(
    model: Model, theta: Reals, n: int | None, continuous: bool, detectors: bool = False
) -> Course:
    """Return the course of n steps, or of an endless run, with nothing hidden or lost.

    With ``detectors``, which needs a single parameter, it holds what those reveal about θ.
    """
    parts, timetable = parts_of(lossless(model)), parts_of(model).timetable_at(theta)
    assert timetable is not None
    if n is None:
        require_cycle(timetable, continuous)
    if continuous:
        time = 0.0 if n is None else float(time_of(model, n))
        line, H, L, K = cells_of(unwatched(parts), theta, time, True)
        if detectors:
            L = _joined(L, of_detectors(model, theta, L[0, :, :, None, : model.dims[1] - 1], 1.0))
        course = _in_time(line, H, L, K)
        return replace(course, clock=partial(time_of, model), cycle=timetable.cycle)
    schedule, K = steps_of(parts, theta, n or 1, True)
    K[1:] = driftless(K[0], K[1:])
    flat, times = K.reshape(*K.shape[:2], -1, *K.shape[-2:]), np.zeros(K.shape[1])
    if "dark_counts" in parts.detection.varying:
        firsts = schedule.counts.cumsum() - schedule.counts
        times[schedule.segments] = time_of(model, firsts + 1) - time_of(model, firsts)
    if detectors:
        flat = _joined(flat, of_detectors(model, theta, K[0, :, :, 1:], times))
    return _in_steps(schedule, flat)


def _joined(jet: Array, slopes: Array) -> Array:
    return np.concatenate([jet, [0 * slopes, slopes]], axis=-3)


def _in_steps(schedule: Schedule, K: Array) -> Course:
    edges, none = np.append(0.0, schedule.counts.cumsum()), np.full(len(schedule.counts), -1)
    line = Timeline(edges, schedule.segments, none, schedule.repeats)
    return Course(line, K, None, np.ones(len(K) - 1))


def _in_time(line: Timeline, H: Array, L: Array, K: Array) -> Course:
    flow = np.concatenate([H[:, :, :, None], L], axis=3, dtype=complex)
    return Course(line, K, flow, np.ones(len(K) - 1))


def total_in_steps(schedule: Schedule, K: Array, dK: Array, start: Array, n: int) -> float:
    """Return `total_qfi` for any number of segments."""
    if len(K) == 1:
        return float(total_qfi(K[0], dK[0], start, np.array(n)))
    return float(total_at(_in_steps(schedule, np.array([K, dK])).moments, start, np.array(n)))


def lossless_qfi(tangent: Tangent, lengths: Array) -> Array:
    """Return the QFI with nothing hidden, from the purification of the fully mixed state.

    The model changes in time, and has one parameter. The lengths are numbers of steps, or times.
    """
    pairs = zip(tangent.value.operators, tangent.slopes.operators, strict=True)
    jets = [np.concatenate([x[None], slopes]) for x, slopes in pairs]
    d = jets[0].shape[-1]
    if (line := tangent.value.timeline) is None:
        course = _in_steps(tangent.value.schedule, jets[0].reshape(*jets[0].shape[:2], -1, d, d))
    else:
        course = _in_time(line._replace(steps=np.full_like(line.steps, -1)), *jets)
    return total_at(course.moments, np.eye(d) / d, np.asarray(lengths))


def rate_of(course: Course) -> float:
    """Return the QFI per step, or per unit time, of a course that repeats."""
    d, periods = course.d, replace(course, clock=np.asarray, cycle=1)
    if d <= _MERGED:  # what a period makes of a fully entangled state holds its K and K'
        entangled = first_moments(np.eye(d).ravel() / np.sqrt(d))
        pair = amplitudes(periods.moments(entangled, np.ones(1, int))[0])
        K, dK = np.sqrt(d) * np.reshape(pair, (2, -1, d, d))
        gain = chain_rates(K, dK, Generator.of_chain(K, rounding=1e-13))[0, 0].real
        return float(gain / course.line.edges[-1])
    kets = np.eye(d)[0], generic(d) / np.linalg.norm(generic(d))
    early, late = periods.moments(first_moments(kets[0]), np.array([10**6, 2 * 10**6]))
    blind = replace(periods, direction=0 * periods.direction)
    if largest(blind.moments(first_moments(kets[1]), np.array([10**6]))[0, 0] - early[0]) > 1e-7:
        raise ValueError(
            "the model has many stationary cycles at this θ, or takes over a million periods to "
            "settle. A QFI rate needs exactly one; qfi at a finite n does not"
        )
    return max(4 * float((late - early)[2].trace().real / 10**6 / course.line.edges[-1]), 0.0)
