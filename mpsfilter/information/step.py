"""How far the time step moves what is sampled from a model, or inferred with it."""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from mpsfilter._types import Array, Reals
from mpsfilter.dynamics.access import lindblad_of, lossless, step_of, time_of, timetable_of
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.lindblad import Step
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.step_error import check_against_limit, distance, relative_error
from mpsfilter.dynamics.tables import lindblad_at
from mpsfilter.dynamics.transfer import overlap, transfer, transfer_matrix
from mpsfilter.information.changing import course_of
from mpsfilter.information.continuous import DENSE_DIMENSION, moments
from mpsfilter.information.continuous_flow import Equation
from mpsfilter.information.finite import total_qfi
from mpsfilter.information.rate import chain_rates, lindblad_rates
from mpsfilter.information.tangent import density_matrix, first_moments
from mpsfilter.numerics.powers import powers
from mpsfilter.runtime.recall import remembered

_CHECKED: WeakKeyDictionary[Model, set[tuple[str, int]]] = WeakKeyDictionary()


def check_step(
    model: Model, theta: Reals, n: int | None = None, *, classical: bool = False
) -> None:
    """Warn if dt is too coarse for an experiment of n steps, or for an endless one.

    A sampled result has no limit to compare with. What stands in for it is the information that
    the model emits, and the state that it ends in. A discrete model costs nothing.

    Args:
        model: The system, with any imperfections.
        theta: The true value, or the estimate. For a vector, the worst parameter counts.
        n: The number of steps.
        classical: Whether the result is the information of a measurement that falls short of the
            QFI. A step blurs the time of an emission, or clips a homodyne signal to two values.
            That costs about the probability of an emission, even where the QFI is right.
    """
    error = partial(_error, model, theta, n, classical)
    check_against_limit(model, theta, "the results", error, n or 0)


def check_step_seldom(model: Model, theta: Reals, n: int) -> None:
    """Do the same only once for nearby θ, for functions that an optimiser calls in a loop."""
    checked = _CHECKED.setdefault(model, set())
    place = " ".join(f"{value:.0e}" for value in np.ravel(theta)), int(n).bit_length()
    if place not in checked:
        check_step(model, theta, n)
        checked.add(place)


def noise_of(dK: Array) -> Array:
    """Return the QFI per step below which a difference may be rounding, for each parameter."""
    return 1e-9 * (np.abs(dK) ** 2).sum(axis=(-3, -2, -1))


def _error(model: Model, theta: Reals, n: int | None, classical: bool) -> float:
    model = lossless(model)  # loss has no error from the step
    if (timetable := timetable_of(model)) is not None:
        n = 1000 * (timetable.cycle or 0) if n is None else n
        return _along(model, theta, n, classical) if n else 0.0
    dt, start, L = step_of(model), density_matrix(model.initial_at(theta)), model.lindblad(theta)[1]
    exact = n is not None and len(start) <= DENSE_DIMENSION
    error, state = _after(model, theta, start, n) if n and exact else _in_the_long_run(model, theta)
    rates = overlap(L, L)
    early, late = (dt * np.vdot(rates, rho).real for rho in (start, state))
    # The start's share of the emissions, if it brings about one for each level.
    share = 0.0 if n is None else len(start) / max(n * late, len(start))
    if not exact and early > 0:  # steps lack the emissions that come in pairs
        error = max(error, 2 * share * dt**2 * np.vdot(rates, transfer(L, start)).real / early)
    return max(error, 0.8 * late, 0.8 * share * early) if classical else error


def _after(model: Model, theta: Reals, start: Array, n: int) -> tuple[float, Array]:
    """Return the error of the steps' QFI or of the state after n steps, and that state."""
    (K, slopes), steps = _operators(model, theta), np.array([n])
    state = powers(transfer_matrix(K), start.ravel(), steps).reshape(start.shape)
    errors = []
    for dK, equation in zip(slopes, Equation.of(model, theta).each(), strict=True):
        limit, _, y = next(moments(equation, step_of(model), first_moments(start), steps))
        totals = total_qfi(K, dK, start, steps), 4 * y.trace().real
        errors.append(relative_error(*totals, n * noise_of(dK)))
    return max(*errors, distance(state, limit)), limit


def _in_the_long_run(model: Model, theta: Reals) -> tuple[float, Array]:
    """Return the same for the rate and the stationary state, which cost a few linear solves."""
    operators = *lindblad_of(model, theta), *model.lindblad_derivative(theta)
    return _stationary_error(*operators, step_of(model))


@remembered
def _stationary_error(H: Array, L: Array, dH: Array, dL: Array, dt: float) -> tuple[float, Array]:
    step, limit, equation = Step(H, L, dt), Generator(H, L), Equation.from_operators(H, L, dH, dL)
    slopes = zip(dH.reshape(-1, *H.shape), dL.reshape(-1, *L.shape), strict=True)
    K, dK = step.kraus(), np.array([step.derivative(*each) for each in slopes])
    chain = Generator.of_chain(K, limit if dt * limit.rate < 0.5 else None)
    rates = dt * lindblad_rates(equation, limit).diagonal()
    error = relative_error(chain_rates(K, dK, chain).diagonal(), rates, noise_of(dK))
    return max(error, distance(chain.stationary, limit.stationary)), limit.stationary


def _operators(model: Model, theta: Reals) -> tuple[Array, Array]:
    """Return K, with one index for branch and unit, and a stack of K', one for each parameter."""
    K = np.concatenate(model.branches(theta))
    return K, model.branch_derivative(theta).reshape(-1, *K.shape)


def _along(model: Model, theta: Reals, n: int, classical: bool) -> float:
    """Return the error of a model that changes: of its last QFI, and of its states on the way."""
    stepped, limit = (course_of(model, theta, n, continuous) for continuous in (False, True))
    steps = np.unique(np.linspace(max(n - (limit.cycle or n), 0), n, 33).astype(int))
    first, errors = first_moments(model.initial_at(theta)), []
    for axis, dK in zip(np.eye(len(stepped.direction)), stepped.K[1:], strict=True):
        found, exact = (replace(x, direction=axis).moments(first, steps) for x in (stepped, limit))
        totals = (4 * x[-1, 2].trace().real for x in (found, exact))
        errors.append(relative_error(next(totals), next(totals), n * noise_of(dK).mean()))
    errors += map(distance, found[:, 0], exact[:, 0])
    if classical:  # the probability of an emission, in the steps that have them
        begins, ends = time_of(model, steps[:-1]), time_of(model, steps[:-1] + 1)
        L = lindblad_at(parts_of(model).unwatched(), theta, (begins + ends) / 2)[1]
        p = (ends - begins) * np.einsum("tab,tba->t", overlap(L, L), exact[:-1, 0]).real
        errors.append(0.8 * p @ p / (p.sum() + 1e-12))
    return float(max(errors))
