"""A model at one θ, as plain arrays: all that a likelihood or a simulation needs of it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.detection import Detector
from mpsfilter.dynamics.domain import Domain, DomainError, MistakeError, RefusalError
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.model import Model, as_model, is_lindblad, lindblad_of, lossless, parts_of
from mpsfilter.dynamics.transfer import overlap, remove_drift
from mpsfilter.numerics.derivatives import differentiate
from mpsfilter.numerics.linear import dagger, outer

#: ``(branches,)`` for steps, with the loss in collection, and ``(H, jumps)`` in continuous time.
Segment = tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What happens in a run. Slopes, and values at many θ, have the same form.

    Attributes:
        start: A ket or a density matrix. One that depends on θ is always the latter.
        segments: The distinct sets of operators.
        detector: Its settings.
        varying: Which of those depend on θ, and whether the ``"start"`` does.
        schedule: The segments in turn, each with its number of steps or its time.
    """

    start: Array
    segments: tuple[Segment, ...]
    detector: Detector
    varying: tuple[str, ...]
    schedule: tuple[tuple[int, float], ...] = ((0, math.inf),)

    @property
    def operators(self) -> Segment:
        """The one segment of a model that does not change in time."""
        (only,) = self.segments
        return only

    def arrays(self) -> list[Array]:
        """Return all that may depend on θ."""
        others = (getattr(self if x == "start" else self.detector, x) for x in self.varying)
        return [*(array for segment in self.segments for array in segment), *others]

    def with_arrays(self, arrays: Sequence[Array]) -> Self:
        """Return the same with other `arrays`."""
        rest = iter(arrays)
        segments = tuple(tuple(next(rest) for _ in segment) for segment in self.segments)
        others = dict(zip(self.varying, rest, strict=True))
        start = others.pop("start", self.start)
        settings = {name: values.real for name, values in others.items()}
        detector = replace(self.detector, **settings) if settings else self.detector
        return type(self)(start, segments, detector, self.varying, self.schedule)


def stacked(values: Sequence[Dynamics]) -> Dynamics:
    """Return one whose `Dynamics.arrays` have a first axis, for several θ."""
    columns = zip(*(each.arrays() for each in values), strict=True)
    return values[0].with_arrays([*map(np.array, columns)])


def dynamics_at(model: Model, theta: Parameter, continuous: bool = False) -> Dynamics:
    """Return a model's steps at θ, or with ``continuous`` its Lindblad equation."""
    segment = lindblad_of(model, theta) if continuous else (model.branches(theta),)
    parts = parts_of(model)
    varying = ("start",) * parts.start.varies + parts.detection.varying
    start = _density_at(model, theta, continuous) if parts.start.varies else model.initial
    return Dynamics(start, (segment,), parts.detector_at(theta), varying)


def _density_at(model: Model, theta: Parameter, continuous: bool) -> Array:
    state = parts_of(model).initial_at(theta, continuous)
    return outer(state, state) if state.ndim == 1 else state


def attempt(model: Model, theta: Parameter, continuous: bool = False) -> Dynamics:
    """Return `dynamics_at`, or raise a `DomainError` if, and only if, θ is outside the domain.

    An error that may mean anything counts as that if the model works at another θ of this shape.
    """
    parts, shape = parts_of(model), np.shape(theta)
    try:
        found = dynamics_at(model, theta, continuous)
    except (DomainError, MistakeError):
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


def tangent_at(model: Model, theta: Parameter, continuous: bool = False) -> Tangent:
    """Return a model with its slopes, which are the user's if ``derivative=`` was given.

    They lack any phase that θ gives to every state: it changes no probability, but would swamp it.
    """
    value, parts = dynamics_at(model, theta, continuous), parts_of(model)
    if continuous:
        dH, dL = model.lindblad_derivative(theta)
        d, traces = dH.shape[-1], dH.trace(axis1=-2, axis2=-1)
        slopes = [dH - np.multiply.outer(traces / d, np.eye(d)), dL]
    else:
        K, dK = np.concatenate(*value.operators), model.branch_derivative(theta)
        d = K.shape[-1]
        slopes = [remove_drift(K, dK.reshape(-1, *K.shape), np.eye(d) / d)]
    if parts.start.varies:
        slopes.append(start_slopes(model, theta, continuous))
    for name in parts.detection.varying:
        slopes.append(parts.setting_derivative(name, theta)[0])
    pairs = zip(slopes, value.arrays(), strict=True)
    slopes = [slope.reshape(np.size(theta), *x.shape) for slope, x in pairs]
    return Tangent(theta, value, value.with_arrays(slopes))


def start_slopes(model: Model, theta: Parameter, continuous: bool = False) -> Array:
    """Return the derivatives of the first density matrix, ``(p, d, d)``.

    That of a stationary one solves ``−𝓛(ρ') = 𝓛'(ρ)``.
    """
    parts, rho = parts_of(model), _density_at(model, theta, continuous)
    if not parts.start.varies:
        return np.zeros((np.size(theta), *rho.shape))
    if not parts.start.is_stationary:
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
