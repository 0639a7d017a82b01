"""The most information that any measurement could get, against which a study is scored."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from mpsfilter._inputs import as_flag
from mpsfilter._types import Array, Intervals, Numbers, Parameter
from mpsfilter.dynamics.access import parameters_of, start_varies, timetable_of, with_parameters
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.step_error import already_checked
from mpsfilter.experiments.sampler import Sampler, Watcher
from mpsfilter.experiments.simulation import Simulator
from mpsfilter.information.finite import total_qfi
from mpsfilter.information.matrix import RESOLUTION, pure_matrix, qfi_matrix
from mpsfilter.information.qfi import qfi, qfi_bound
from mpsfilter.information.tangent import density_matrix
from mpsfilter.measurement.cost import as_weights
from mpsfilter.measurement.design import Plan
from mpsfilter.measurement.strategies import Leg, Retuning, Strategy, next_leg
from mpsfilter.mps.bracket.models import qfi_bracket
from mpsfilter.mps.bracket.result import QFIBracket
from mpsfilter.mps.readout import Readout
from mpsfilter.mps.tangent import TangentMPS, frame_of
from mpsfilter.numerics.box import as_box
from mpsfilter.numerics.chebyshev import place
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.blas import serial_blas


@dataclass(frozen=True)
class QuantumLimit:
    """These fields of `Study`."""

    qfi: Parameter | None
    qfi_bound: Parameter
    bracket: tuple[float, float] | None = None
    weights: Array | None = None
    least_cost: float | None = None


@already_checked()
def limit_of_one(sampler: Sampler, bracket: bool | QFIBracket, progress: bool) -> QuantumLimit:
    """Return the limit for a single parameter."""
    theta, n = float(sampler.theta), sampler.n
    model, continuous = sampler.model, isinstance(sampler, Watcher)
    known = qfi(model, theta, n, continuous=continuous) if sampler.model.is_ideal else None
    if known is not None:
        bound = known
    elif parts_of(sampler.model).moving_amplifier(theta):
        bound = math.inf
    else:
        bound = qfi_bound(model, theta, n, continuous=continuous)
    prepared = _counting_preparations(sampler) if isinstance(sampler, Simulator) else 0.0
    if prepared > bound * (1 + 1e-9):
        bound = prepared
    ends = _bracketed(sampler, bracket, bound, bool(prepared), progress)
    return QuantumLimit(known, bound if ends is None else ends[1], ends)


@already_checked()
def limit_of_several(sampler: Sampler, bounds: Intervals, weights: Numbers | None) -> QuantumLimit:
    """Return the limit for a vector. Parameters that the bounds hold cost nothing."""
    theta, box = np.asarray(sampler.theta), as_box(bounds)
    G = None if weights is None else as_weights(weights, len(theta))[np.ix_(box.free, box.free)]
    model, continuous = sampler.model, isinstance(sampler, Watcher)
    if len(box) < len(theta):
        model = with_parameters(model, parameters_of(model).across(theta, box.free))
        theta = np.zeros(len(box))
    known, F, G, least = _least_cost(model, theta, sampler.n, continuous, box.width, G)
    F = box.widened(F, 2)
    return QuantumLimit(F if known else None, F, None, box.widened(G, 2), least)


def limit_of_state(
    state: TangentMPS,
    readout: Readout,
    bounds: Intervals,
    weights: Numbers | None,
    bracket: bool | QFIBracket,
    progress: bool,
) -> QuantumLimit:
    """Return the limit for an MPS. Under noise, that of the pure state still bounds it."""
    if not (box := as_box(bounds)).single:
        if isinstance(bracket, QFIBracket):
            raise ValueError("bracket is for a single parameter, but theta is a vector")
        slopes, free = frame_of(state).coordinates[1:], np.ix_(box.free, box.free)
        known = pure_matrix(slopes[box.free], "", state.derivative_error or 0.0)
        G = known.matrix if weights is None else as_weights(weights, len(slopes))[free]
        F, least = box.widened(known.matrix, 2), known.holevo(G)
        return QuantumLimit(F if readout.is_whole else None, F, None, box.widened(G, 2), least)
    if weights is not None:
        raise ValueError("weights are for a vector theta, but it is a single number")
    whole = state.qfi()
    if readout.is_whole or bracket is False:
        return QuantumLimit(whole if readout.is_whole else None, whole)
    if bracket is True:
        bracket = state.qfi_bracket(**readout.noise, progress=progress)
    if bracket.theta is not None or bracket.lower > whole * 1.001:
        raise ValueError("bracket is for another state: it must come from state.qfi_bracket")
    return QuantumLimit(None, bracket.upper, (bracket.lower, bracket.upper))


def _least_cost(
    model: Model, theta: Array, n: int, continuous: bool, widths: Array, G: Array | None
) -> tuple[bool, Array, Array, float]:
    """Return if F is the QFI, F, G, and Holevo's bound or, with imperfections, ``Tr(G F⁻¹)``."""
    if model.is_ideal:
        known = qfi_matrix(model, theta, n, continuous=continuous)
        G = known.matrix if G is None else G
        return True, known.matrix, G, known.holevo(G)
    if parts_of(model).moving_amplifier(theta):
        unbounded = np.diag(np.full(len(theta), math.inf))
        return False, unbounded, np.diag(widths**-2) if G is None else G, 0.0

    def along(way: Array) -> float:
        return qfi_bound(model.along(theta, way * widths), 0.0, n, continuous=continuous)

    F = _polarised(along, len(theta))
    F /= np.outer(widths, widths)
    G, roots = F if G is None else G, np.sqrt(np.where(F.diagonal() > 0, F.diagonal(), np.inf))
    scales = np.outer(roots, roots)
    least = np.vdot(G / scales, np.linalg.pinv(F / scales, RESOLUTION, hermitian=True))
    return False, F, G, float(least)


def _polarised(form: Callable[[Array], float], p: int) -> Array:
    """Return the matrix of a quadratic form."""
    axes = np.eye(p)
    matrix = np.diag([form(axis) for axis in axes])
    roots = np.sqrt(matrix.diagonal())
    for a, b in combinations(np.flatnonzero(roots), 2):
        cosine = form(axes[a] / roots[a] + axes[b] / roots[b]) / 2 - 1
        matrix[a, b] = matrix[b, a] = cosine * roots[a] * roots[b]
    return matrix


def _counting_preparations(sampler: Simulator) -> float:
    """Bound the QFI of all the runs between preparations, or return 0 if nothing is prepared.

    A newly prepared state may hold more than a state that has carried on, so the runs' QFIs are
    added up. Stages that follow an estimate are taken at the true θ, and to each side of it.
    """
    model, theta, n = sampler.model, float(sampler.theta), sampler.n
    if timetable_of(model) is not None:  # only an absorber prepares, and it has none
        return 0.0
    K, dK = np.concatenate(model.branches(theta)), np.concatenate(model.branch_derivative(theta))
    varying = start_varies(model) or parts_of(model).detection.varying

    @cache
    def information(plan: Plan | None, steps: int) -> float:
        design = None if plan is None else sampler.workshop.design(plan)
        if varying or parts_of(model).has_roots:
            absorber = design and design.passage.absorber
            return qfi_bound(absorber.joint if absorber else model, theta, steps)
        prepared = None if design is None else design.prepared
        start = density_matrix(model.initial) if prepared is None else prepared @ dagger(prepared)
        return float(total_qfi(K, dK, start, np.array(steps)))

    def legs(strategy: Strategy, start: int, steps: int, side: int) -> Iterator[Leg]:
        done = 0
        while done < steps:
            leg = next_leg(strategy, done, steps)
            if isinstance(leg, Retuning):
                low, high = np.ravel(leg.bounds)
                error = 1 / math.sqrt(information(None, start + done) + 12 / (high - low) ** 2)
                inner = place(np.array([-0.94, 0.94]), low, high)
                guess = float(np.clip(theta + 2 * side * error, *inner))
                yield from legs(leg.chosen(guess, error), start + done, leg.steps, side)
            else:
                yield leg
            done += leg.steps

    totals = [0.0]
    for side in (0, -1, 1) if hasattr(sampler.strategy, "bounds") else (0,):
        # If a choice fails that a trajectory does make, the simulation will say so.
        with suppress(ValueError), serial_blas():
            runs = _runs(legs(sampler.strategy, 0, n, side))
            if any(plan for plan, _ in runs):
                totals.append(sum(times * information(*run) for run, times in runs.items()))
    return max(totals)


def _runs(legs: Iterable[Leg]) -> Counter[tuple[Plan | None, int]]:
    """Count the runs, each known by the plan that prepared it, if any, and by its length."""
    runs: list[tuple[Plan | None, int]] = []
    for leg in legs:
        if leg.plan.prepared or not runs:
            runs.append((leg.plan if leg.plan.prepared else None, 0))
        runs[-1] = runs[-1][0], runs[-1][1] + leg.steps
    return Counter(runs)


def _bracketed(
    sampler: Sampler, bracket: bool | QFIBracket, bound: float, prepares: bool, progress: bool
) -> tuple[float, float] | None:
    """Return the limits of the QFI that a study is to be set against, if any."""
    if not isinstance(bracket, QFIBracket) and not as_flag(bracket, "bracket"):
        return None
    if isinstance(sampler, Watcher):
        raise ValueError(
            f"bracket limits the model's steps, but {sampler.strategy!r} takes none. Leave it "
            "out, and compare the study with qfi_bracket of the model at a small dt"
        )
    if prepares:
        raise ValueError(
            "bracket does not limit a strategy with an absorber, which acts before the detector's "
            "loss and prepares its own state. Use Lookahead or absorber=False, or leave it out"
        )
    model, theta, n = sampler.model, float(sampler.theta), sampler.n
    if not isinstance(bracket, QFIBracket):
        alone = not sampler.strategy.measure_system
        bracket = qfi_bracket(model, theta, n, output_only=alone, progress=progress)
    factor = n if bracket.per_step else 1
    too_high = not bracket.per_step and bracket.lower > bound * (1 + 1e-6)
    if too_high or bracket.theta != theta or bracket.n not in (None, n):
        raise ValueError(
            f"bracket is for another model, θ or n: it has θ = {bracket.theta}, n = {bracket.n}"
        )
    return factor * bracket.lower, min(factor * bracket.upper, max(bound, factor * bracket.lower))
