"""The `Course` of a model that changes in time, and the information that it holds."""

from dataclasses import replace
from functools import partial

import numpy as np

from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.access import as_model, detection_of, lossless, time_of
from mpsfilter.dynamics.cycle import require_cycle
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.schedule import Schedule, Timeline
from mpsfilter.dynamics.tables import cells_of, steps_of
from mpsfilter.dynamics.values import Tangent
from mpsfilter.information.continuous import amplitudes, total_at
from mpsfilter.information.course import Course
from mpsfilter.information.finite import total_qfi
from mpsfilter.information.purified import of_detectors, purified, purified_start
from mpsfilter.information.rate import chain_rates
from mpsfilter.information.tangent import first_moments
from mpsfilter.numerics.linear import dagger, generic, largest

#: Up to this dimension, a period is made one step of a chain. A larger system is left to settle.
_MERGED = 6

#: The number of periods in which it must do so.
_SETTLED = 10**6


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
        losses = detectors and {"efficiency", "collection"} & {*detection_of(model).varying}
        # What a gate emits would not count towards those, so such a gate is refused.
        line, H, L, K = cells_of(parts if losses else parts.unwatched(), theta, time, True)
        if detectors:
            L = _joined(L, of_detectors(model, theta, L[0, :, :, None, : model.dims[1] - 1], 1.0))
        course = _in_time(line, H, L, K)
        return replace(course, clock=partial(time_of, model), cycle=timetable.cycle)
    schedule, K = steps_of(parts, theta, n or 1, True)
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
    if (
        d := course.d
    ) <= _MERGED:  # what a period makes of a fully entangled state holds its K and K'
        entangled = np.eye(d).ravel() / np.sqrt(d)
        pair = amplitudes(_after_periods(course, entangled, 1)[0])
        K, dK = np.sqrt(d) * np.reshape(pair, (2, -1, d, d))
        gain = chain_rates(K, dK, Generator.of_chain(K, rounding=1e-13))[0, 0].real
    else:
        early, late = _settled(course)
        gain = max(4 * (late - early)[2].trace().real / _SETTLED, 0)
    return float(gain / course.line.edges[-1])


def start_of(model: Model, theta: Reals, continuous: bool) -> Array:
    """Return `purified_start`, with no matrix of a whole period for a large system."""
    parts = parts_of(model)
    if not (parts.start.is_stationary and changes(model, theta) and model.dims[0] > _MERGED):
        return purified_start(model, theta, continuous)
    course = course_of(model, theta, None, continuous)
    each = (_settled(replace(course, direction=c))[0] for c in np.eye(len(course.direction)))
    r, x, _ = np.stack([*each], axis=1)
    weights, U = np.linalg.eigh(r[0])
    return purified(U * np.where(weights > course.noise, weights, 0) @ dagger(U), x + dagger(x))


def _after_periods(course: Course, ket: Array, *counts: int) -> Array:
    return replace(course, clock=np.asarray, cycle=1).moments(first_moments(ket), np.array(counts))


def _settled(course: Course) -> Array:
    """Return the moments after `_SETTLED` periods and after twice that, if any start will do."""
    blind, other = replace(course, direction=0 * course.direction), generic(course.d)
    found = _after_periods(course, np.eye(course.d)[0], _SETTLED, 2 * _SETTLED)
    rho = _after_periods(blind, other / np.linalg.norm(other), _SETTLED)[0, 0]
    if largest(rho - found[0, 0]) > 1e-7:
        raise ValueError(
            "the model has many stationary states at this θ, or takes over a million periods to "
            "settle. A QFI rate and initial='stationary' need exactly one"
        )
    return found
