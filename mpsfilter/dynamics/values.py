"""A model at one θ, as plain arrays: all that a likelihood or a simulation needs of it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import as_model, is_lindblad, lindblad_of, lossless
from mpsfilter.dynamics.detection import Detector
from mpsfilter.dynamics.domain import Domain, DomainError, MistakeError, RefusalError
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.schedule import CONSTANT, Schedule, Timeline
from mpsfilter.dynamics.tables import cells_of, steps_of
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.numerics.collocation import gauss, points_of
from mpsfilter.numerics.derivatives import differentiate
from mpsfilter.numerics.linear import dagger, outer, traceless


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What happens in a run. Slopes, and values at many θ, have the same form.

    Attributes:
        start: A ket or a density matrix. One that depends on θ is always the latter.
        operators: ``(branches,)`` for steps, with the loss in collection, and ``(H, jumps)`` in
            continuous time. If they change, the branches have a first axis of segments, and the
            others are those of `Cells`, with its gates.
        detector: Its settings.
        varying: Which of those depend on θ, and whether the ``"start"`` does.
        schedule: The order of the segments.
        timeline: That of the cells, if there are any.
    """

    start: Array
    operators: tuple[Array, ...]
    detector: Detector
    varying: tuple[str, ...]
    schedule: Schedule = CONSTANT
    timeline: Timeline | None = None

    def outline(self) -> Self:
        """Return moments over time in place of cells, which have the same shapes at every θ."""
        if self.timeline is None:
            return self
        (H, L, gates), edges = self.operators, self.timeline.edges
        weights = np.diff(edges)[:, None] / edges[-1] * gauss().integrals[-1]
        waves = weights * np.cos(np.multiply.outer(np.arange(6), 3 * points_of(edges) / edges[-1]))
        moments = np.tensordot(waves, H), np.tensordot(waves, L), gates
        return replace(self, operators=moments, timeline=None)

    def arrays(self) -> list[Array]:
        """Return all that may depend on θ."""
        others = (getattr(self if x == "start" else self.detector, x) for x in self.varying)
        return [*self.operators, *others]

    def with_arrays(self, arrays: Sequence[Array]) -> Self:
        """Return the same with other `arrays`."""
        count = len(self.operators)
        others = dict(zip(self.varying, arrays[count:], strict=True))
        start = others.pop("start", self.start)
        settings = {name: values.real for name, values in others.items()}
        detector = replace(self.detector, **settings) if settings else self.detector
        order = self.schedule, self.timeline
        return type(self)(start, tuple(arrays[:count]), detector, self.varying, *order)


def stacked(values: Sequence[Dynamics]) -> Dynamics:
    """Return one whose `Dynamics.arrays` have a first axis, for several θ."""
    columns = zip(*(each.arrays() for each in values), strict=True)
    return values[0].with_arrays([*map(np.array, columns)])


def dynamics_at(
    model: Model, theta: Parameter, continuous: bool = False, span: float = 0
) -> Dynamics:
    """Return a model's steps at θ, or with ``continuous`` its Lindblad equation.

    One that changes in time is followed for a ``span`` of so many steps, or of so much time.
    """
    if parts_of(model).timetable_at(theta) is not None:
        return _changing(model, theta, continuous, span, slopes=False)[0]
    operators = lindblad_of(model, theta) if continuous else (model.branches(theta),)
    return _with_ends(model, theta, continuous, operators)


def _changing(
    model: Model, theta: Parameter, continuous: bool, span: float, slopes: bool
) -> tuple[Dynamics, list[Array]]:
    """Return the value, and the slopes of its operators."""
    if continuous:
        timeline, *jets = cells_of(parts_of(model), theta, span, slopes)
        order: tuple[Any, ...] = CONSTANT, timeline
    else:
        schedule, *jets = steps_of(parts_of(model), theta, int(span), slopes)
        order = (schedule,)
    value = _with_ends(model, theta, continuous, tuple(jet[0] for jet in jets), *order)
    return value, [jet[1:] for jet in jets]


def _with_ends(
    model: Model, theta: Parameter, continuous: bool, operators: tuple[Array, ...], *order: Any
) -> Dynamics:
    parts = parts_of(model)
    varying = ("start",) * parts.start.varies + parts.detection.varying
    start = _density_at(model, theta, continuous) if parts.start.varies else model.initial
    return Dynamics(start, operators, parts.detector_at(theta), varying, *order)


def _density_at(model: Model, theta: Parameter, continuous: bool) -> Array:
    state = parts_of(model).initial_at(theta, continuous)
    return outer(state, state) if state.ndim == 1 else state


def attempt(model: Model, theta: Parameter, continuous: bool = False, span: float = 0) -> Dynamics:
    """Return `dynamics_at`, or raise a `DomainError` if, and only if, θ is outside the domain.

    An error that may mean anything counts as that if the model works at another θ of this shape.
    """
    parts, shape = parts_of(model), np.shape(theta)
    try:
        found = dynamics_at(model, theta, continuous, span)
    except (DomainError, MistakeError, MemoryError):
        raise
    except ValueError as error:
        if shape not in parts.sound and not _works(model, continuous, shape):
            if not isinstance(error, RefusalError) or _works(model, continuous, None):
                hint = ". Does the model take a vector of this length?" * bool(shape)
                raise MistakeError(f"{error}{hint}") from error.__cause__
            warn(f"the model has failed at every θ so far, and may be wrong everywhere: {error}")
        parts.sound.add(shape)
        raise DomainError(str(error)) from error.__cause__
    parts.sound.add(shape)
    return found


def try_at(model: Model, *thetas: Parameter) -> None:
    """Call a model at the first of these θ that is inside its domain, or raise its error."""
    failures = []
    for theta in thetas:
        try:
            attempt(model, theta, is_lindblad(as_model(model)))
            return
        except DomainError as error:
            failures.append(error)
    raise failures[0]


def _works(model: Model, continuous: bool, shape: tuple[int, ...] | None) -> bool:
    parts = parts_of(model)
    for guess in (Domain(None) if parts.parameters.line else parts.true.domain).guesses(shape):
        with suppress(ValueError):
            dynamics_at(model, guess, continuous)
            return True
    return False


class Tangent(NamedTuple):
    """A model to first order around θ. Each array of ``slopes`` has a first axis of length p."""

    theta: Parameter
    value: Dynamics
    slopes: Dynamics

    def at(self, theta: Parameter) -> Dynamics:
        change = np.atleast_1d(theta - self.theta)
        pairs = zip(self.value.arrays(), self.slopes.arrays(), strict=True)
        return self.value.with_arrays([x + (slope.T @ change).T for x, slope in pairs])


def tangent_at(
    model: Model, theta: Parameter, continuous: bool = False, span: float = 0
) -> Tangent:
    """Return a model with its slopes, which are the user's if ``derivative=`` was given.

    They lack any phase that θ gives to every state: it changes no probability, but would swamp it.
    """
    parts = parts_of(model)
    if parts.timetable_at(theta) is not None:
        value, slopes = _changing(model, theta, continuous, span, slopes=True)
    else:
        value = dynamics_at(model, theta, continuous)
        slopes = (
            [*model.lindblad_derivative(theta)] if continuous else [model.branch_derivative(theta)]
        )
    slopes[0] = traceless(slopes[0]) if continuous else driftless(value.operators[0], slopes[0])
    if parts.start.varies:
        slopes.append(start_slopes(model, theta, continuous))
    for name in parts.detection.varying:
        slopes.append(parts.setting_derivative(name, theta)[0])
    pairs = zip(slopes, value.arrays(), strict=True)
    slopes = [slope.reshape(np.size(theta), *x.shape) for slope, x in pairs]
    return Tangent(theta, value, value.with_arrays(slopes))


def driftless(K: Array, dK: Array) -> Array:
    """Do what `remove_drift` does for the fully mixed state, to each segment of branches."""
    drifts = (K.conj() * dK).sum(axis=(-4, -3, -2, -1), keepdims=True) / K.shape[-1]
    return dK - drifts * K


def start_slopes(model: Model, theta: Parameter, continuous: bool = False) -> Array:
    """Return the derivatives of the first density matrix, ``(p, d, d)``.

    That of a stationary one solves ``−𝓛(ρ') = 𝓛'(ρ)``.
    """
    parts, rho = parts_of(model), _density_at(model, theta, continuous)
    if not parts.start.varies:
        return np.zeros((np.size(theta), *rho.shape))
    if not parts.start.is_stationary or parts.timetable is not None:
        slopes = differentiate(lambda t: _density_at(model, t, continuous), theta, "initial")
        return slopes.reshape(-1, *rho.shape)
    if parts.lindbladian is not None and (continuous or model.dt is None):
        (H, L), (dH, dL) = lindblad_of(model, theta), model.lindblad_derivative(theta)
        generator, rates = Generator(H, L), overlap(L, dL)
        halves = (-1j * dH - (rates + dagger(rates)) / 2) @ rho + (dL @ rho @ dagger(L)).sum(-3)
    else:
        K = np.concatenate((model := lossless(model)).branches(theta))
        generator, dK = Generator.of_chain(K), model.branch_derivative(theta).reshape(-1, *K.shape)
        halves = (dK @ rho @ dagger(K)).sum(axis=-3)
    return np.array([generator.solve(X + dagger(X)) for X in halves.reshape(-1, *rho.shape)])
