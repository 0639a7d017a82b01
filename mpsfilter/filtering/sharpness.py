"""A bound on the Fisher information in records: the QFI with nothing hidden, and what the start
and the detectors add. It need only be right within a small factor.
"""

from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.lindblad import Step
from mpsfilter.dynamics.transfer import overlap, remove_drift, with_derivative
from mpsfilter.dynamics.values import Dynamics, Tangent, stacked
from mpsfilter.filtering.coordinates import qfi_of
from mpsfilter.information.changing import lossless_qfi
from mpsfilter.information.finite import total_qfi
from mpsfilter.numerics.linear import dagger

#: Above this dimension, the QFI in continuous time is bounded without following the dynamics.
_FOLLOWED = 12


class Spans(NamedTuple):
    """Some runs, as far as the bound depends on them."""

    counts: tuple[tuple[float, int], ...]  # a length in steps or in time, and how many have it
    dt: float | None = None  # the width of a current's bins


def information(values: Dynamics, slopes: Dynamics, spans: Spans) -> Array:
    """Return the bound for each θ of a stack. In continuous time it is scaled by the efficiency."""
    (lengths, counts), count = np.array(spans.counts).T, len(values.operators[0])
    if len(values.operators) == 1:
        (K,), (dK,) = values.operators, slopes.operators
        shape = count, -1, *K.shape[-2:]
        F = _qfi(K.reshape(shape), dK.reshape(shape), lengths.astype(int)) @ counts
        emitted = _squares(K[:, :, 1:]).clip(0, 1)
    else:
        each = zip(*values.operators, *slopes.operators, strict=True)
        F = np.array([_in_time(lengths, *operators) for operators in each]) @ counts
        F *= values.detector.eta.max(axis=-1, initial=0).clip(0)
        emitted = _squares(values.operators[1])
    return F + _of_ends(values, slopes, spans, emitted)


def information_of(tangent: Tangent, spans: Spans) -> float:
    """Return the same for a model that changes in time, at one θ."""
    (_, value, slopes), (lengths, counts) = tangent, np.array(spans.counts).T
    if (line := value.timeline) is None:
        F = lossless_qfi(tangent, lengths.astype(int)) @ counts
        emitted = _squares(value.operators[0][:, :, 1:]).max().clip(0, 1)
    else:
        F = lossless_qfi(tangent, lengths if line.repeats else lengths.clip(max=line.edges[-1]))
        F = F @ counts * value.detector.eta.max(initial=0)
        emitted = _squares(value.operators[1][:, 0]).max()
    return (F + _of_ends(stacked([value]), slopes, spans, np.array([emitted]))).item()


def _of_ends(values: Dynamics, slopes: Dynamics, spans: Spans, emitted: Array) -> Array:
    """Return what the start and the detectors add, given how much is emitted."""
    (lengths, counts), count, detector = np.array(spans.counts).T, len(emitted), values.detector
    length, F = float(lengths @ counts), np.zeros(count)
    for name in values.varying:
        if name == "start":
            F += counts.sum() * qfi_of(np.stack([values.start, slopes.start], axis=1))[:, 0, 0]
            continue
        value, slope = (getattr(x.detector, name).reshape(count, -1) for x in (values, slopes))
        gains = np.abs(detector.gain).reshape(count if "gain" in values.varying else 1, -1)
        noise = gains.min(axis=1, keepdims=True) ** 2
        inverse = {  # of the information in unit time, for a slope of 1
            "dark_counts": np.abs(value) + 1 / length,
            "gain": noise / (4 * emitted[:, None] + 2 / (spans.dt or np.inf) + 1e-300),
            "offset": noise,
        }.get(name, (np.abs(value * (1 - value)) + 1e-9) / (emitted[:, None] + 1e-300))
        F += length * (slope**2 / (inverse + 1e-200)).sum(axis=1)
    return F


def _squares(stack: Array) -> Array:
    return (np.abs(stack) ** 2).reshape(len(stack), -1).sum(axis=1)


def _in_time(times: Array, H: Array, L: Array, dH: Array, dL: Array) -> Array:
    """Return the QFI of a Lindblad equation, from steps that resolve its fastest rate."""
    rate = np.linalg.norm(H, 1) + np.linalg.norm(overlap(L, L), 1)
    step = Step(H, L, dt := max(0.5 / (rate + 4 / (times.max() or 1)), times.max() / 2.0**50))
    K, dK, steps = step.kraus(), step.derivative(dH, dL), np.ceil(times / dt)
    if len(H) <= _FOLLOWED:
        return _qfi(K[None], dK[None], steps.astype(int))[0]
    return 4 * steps**2 * np.linalg.norm(overlap(dK, dK), 1)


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
