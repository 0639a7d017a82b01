"""Describe a model and a strategy by their values, since functions cannot be compared."""

import itertools
import math
import platform
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numpy as np

from mpsfilter._types import Array, Intervals, Parameter
from mpsfilter._version import __version__
from mpsfilter.dynamics.access import detection_of, detector_at, step_of, timetable_of
from mpsfilter.dynamics.domain import DomainError
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.values import attempt, dynamics_at
from mpsfilter.experiments.sampler import Sampler, Watcher
from mpsfilter.information.tangent import density_matrix
from mpsfilter.measurement.staged import retuning_of
from mpsfilter.measurement.strategies import Retuning, Strategy, fields_of
from mpsfilter.numerics.chebyshev import lobatto, place
from mpsfilter.numerics.linear import generic


def model_prints(sampler: Sampler, bounds: Intervals) -> dict[str, Array]:
    """Return the operators at a few θ, and one mixture of their entries at many."""
    model, theta, (low, high) = sampler.model, sampler.theta, np.transpose(bounds)
    thetas = _placed(np.array([-1, -0.47, 0.11, 0.73, 1]), bounds)
    read: Callable[[Model, Parameter], Array]
    read = _continuous_entries if isinstance(sampler, Watcher) else _entries
    if timetable_of(model) is not None:
        read = partial(_changing_entries, sampler)
    own = read(model, theta)

    def entries(point: Parameter) -> Array:
        try:
            attempt(model, point, isinstance(sampler, Watcher), sampler.span)
        except DomainError:
            return 0 * own
        return read(model, point)

    parts = [*map(entries, thetas), own]
    if read is _entries:
        with suppress(ValueError):  # not every model has an ideal form
            parts.append(model.kraus(thetas[2]))
        parts += _ends(model, theta)
    few = np.concatenate([part.ravel() for part in parts])

    # Estimates gather near the true θ, on a scale that may be far below that of the bounds.
    near = np.multiply.outer(np.outer([-1, 1], np.geomspace(1e-9, 0.5, 60)).ravel(), high - low)
    grids = (
        _placed(lobatto(301), bounds),
        _placed(lobatto(100), getattr(sampler.strategy, "bounds", bounds)),
        (theta + near).clip(low, high),
    )
    weights = generic(len(parts[0])) / math.sqrt(len(parts[0]))
    many = [weights @ entries(point) for point in np.concatenate(grids)]
    return {"model": few, "survey": np.array(many)}


def _placed(points: Array, bounds: Intervals) -> Array:
    """Move points of [−1, 1] into the bounds. Each parameter takes them in another order."""
    if np.ndim(bounds) == 1:
        return place(points, *np.asarray(bounds))
    orders = np.argsort(generic(len(bounds), len(points)).real)
    return place(points[orders.T], *np.transpose(bounds))


def _entries(model: Model, theta: Parameter) -> Array:
    """Return all that depends on θ."""
    if not (dynamics_at(model, theta).varying or parts_of(model).has_roots):
        return model.branches(theta).ravel()
    start, *detector = _ends(model, theta)
    parts = model.branches(theta), density_matrix(start), *detector
    return np.concatenate([part.ravel() for part in parts])


def _ends(model: Model, theta: Parameter) -> list[Array]:
    return [model.initial_at(theta), detector_at(model, theta)]


def _continuous_entries(model: Model, theta: Parameter) -> Array:
    """Return all that clicks or currents depend on, as numbers near 1 in any units."""
    return _with_detectors(model, theta, *model.lindblad(theta), step_of(model))


def _changing_entries(sampler: Sampler, model: Model, theta: Parameter) -> Array:
    """Return the same for a model that changes in time, as far as a run goes."""
    dynamics = dynamics_at(model, theta, isinstance(sampler, Watcher), sampler.span).outline()
    if len(dynamics.operators) == 1:
        parts = *dynamics.arrays(), *dynamics.schedule[:2], *_ends(model, theta)[1:]
        return np.concatenate([x.ravel() for x in (*parts, density_matrix(dynamics.start))])
    H, L, gates = dynamics.operators
    entries = _with_detectors(model, theta, H, L, sampler.span / sampler.n)
    return np.concatenate([entries, gates.ravel(), [np.log(model.period or 1)]])


def _with_detectors(model: Model, theta: Parameter, H: Array, L: Array, dt: float) -> Array:
    point, each = parts_of(model).parameters.point(theta), detection_of(model).by_name().values()
    settings = np.concatenate([setting.as_given(point).ravel() for setting in each])
    sizes = np.append(dt, settings)
    start = density_matrix(model.initial_at(theta, continuous=True))
    operators = (np.arcsinh(np.array([x.real, x.imag])) for x in (H * dt, L * math.sqrt(dt)))
    parts = *operators, start, np.arcsinh(1e30 * sizes) / 70
    return np.concatenate([part.ravel() for part in parts])


def machine() -> int:
    """Return a number that changes whenever the same seed may give other records."""
    facts = platform.node(), platform.machine(), __version__, np.__version__, numba.__version__
    return zlib.crc32(repr(facts).encode())


def described(value: Any) -> Any:
    """Describe a strategy in full, in the types of JSON."""
    if isinstance(value, Strategy):
        settings = {name: described(setting) for name, setting in fields_of(value).items()}
        if (retuning := retuning_of(value)) and retuning.then is not None:
            settings["then"] = _choices(retuning)
        return {"kind": type(value).__name__} | without_none(settings)
    if isinstance(value, np.ndarray):
        return [value.real.tolist(), value.imag.tolist()]
    return [*map(described, value)] if isinstance(value, tuple) else value


def _choices(retuning: Retuning) -> list[Any]:
    """Describe the function ``then`` by what it chooses for some estimates, or that it fails."""
    (low, high), choices = np.transpose(retuning.bounds), []
    for share, depth in zip(np.arange(0.5, 32) / 32, itertools.cycle([4, 7, 10]), strict=False):
        try:
            chosen = retuning.chosen(low + (high - low) * share, (high - low) / 2**depth)
            choices.append(repr(chosen) if getattr(chosen, "then", None) else described(chosen))
        except (TypeError, ValueError):
            choices.append(None)
    return choices


def without_none(settings: Any) -> Any:
    """Leave out what is None, so that a new option does not make an old checkpoint foreign."""
    if isinstance(settings, dict):
        return {name: without_none(value) for name, value in settings.items() if value is not None}
    return settings
