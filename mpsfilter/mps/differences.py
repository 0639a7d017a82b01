"""The derivative of a function θ → MPS whose norm, phase, gauge and bonds jump between calls.

Tensors from two calls cannot be subtracted, but states can. Each is normalised, and given the
phase that makes its overlap with Ψ(θ) positive; the family is then smooth.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.mps.chain import Chain, require_same_sites
from mpsfilter.mps.frame import ROUNDING, Frame, common_frame, compressed, normalised
from mpsfilter.numerics.derivatives import stencil

#: The widest step should turn the state by no more than this angle.
_ANGLE = 0.05
#: For a noisy state, the step grows until it reaches this one.
_NOISY_ANGLE = 0.4
#: A relative error at which no smaller step is tried.
_ENOUGH = 1e-7
_ATTEMPTS = 16
_OFFSETS = (1.0, 0.5, 0.25, -1.0, -0.5, -0.25)
_TO_SERIES, _WEIGHTS = stencil(np.array([0.0, *_OFFSETS]))
#: A further offset that the polynomial must predict. No period can fit both it and the others.
_CHECK = math.e / 20
_AT_CHECK = np.diff(chebvander([0, _CHECK], len(_OFFSETS)), axis=0)[0] @ _TO_SERIES


class Difference(NamedTuple):
    """One estimate of the derivative, as coordinates in a frame, with its absolute error."""

    frame: Frame
    slope: Array
    error: float
    step: float

    @property
    def relative_error(self) -> float:
        """The error as a share of the derivative's norm."""
        return self.error and self.error / max(float(np.linalg.norm(self.slope)), self.error)


def differentiate_family(
    family: Callable[[float], Chain], theta: float, step: float | None, tolerance: float
) -> tuple[Chain, Chain, float]:
    """Return the normalised state, its derivative, and the derivative's relative error."""
    if step is not None and step < 1e-11 * abs(theta):
        raise ValueError(f"step is too small: θ = {theta:g} cannot resolve {step:g}")
    psi = normalised(family(theta), f"the state at θ = {theta:g}")

    @cache
    def state(offset: float) -> Chain:
        chain = family(theta + offset)
        names = f"the states at θ = {theta:.9g} and θ = {theta + offset:.9g}"
        require_same_sites(psi.dims, chain.dims, names)
        return normalised(chain, f"the state at θ = {theta + offset:g}")

    h = first = _first_step(psi, state, theta) if step is None else step
    best = _difference(psi, state, h)
    for _ in range(_ATTEMPTS if step is None else 0):
        if best.relative_error < _ENOUGH:
            break
        h /= 4
        finer = _difference(psi, state, h)
        if finer.error > best.error / 2:  # noise has taken over from truncation
            best = min(best, finer, key=lambda difference: difference.error)
            break
        best = finer
    if step is None and best.relative_error + (not best.slope.any()) > _ENOUGH:
        best = _on_a_wider_scale(psi, state, first) or best
    if step is None and best.relative_error > tolerance / 10:
        best = _above_the_noise(psi, state, best, tolerance / 10)
    _judge(best.relative_error, theta, tolerance)
    allowance = max(best.error / 10, ROUNDING * float(np.linalg.norm(best.slope)))
    return psi, compressed(best.frame.chain(best.slope), allowance), best.relative_error


def _first_step(psi: Chain, state: Callable[[float], Chain], theta: float) -> float:
    """Shrink a step until it stays in the function's domain and moves the state only a little."""
    h = 0.02 * max(abs(theta), 1.0)
    failure = None
    while h > 1e-11 * max(abs(theta), 1e-10):
        h = 2.0 ** math.floor(math.log2(h))  # so that θ ± h is exact
        try:
            sine = _turn(psi, state, h, -h, _CHECK * h)
        except (ValueError, ArithmeticError) as error:
            failure, h = error, h / 16
            continue
        failure = None
        if sine <= _ANGLE:
            return h
        h *= _ANGLE / sine
    cause = (
        "it jumps there" if failure is None else f"it fails on one side, however near: {failure}"
    )
    raise ValueError(f"function cannot be differentiated at θ = {theta:g}: {cause}") from failure


def _turn(psi: Chain, state: Callable[[float], Chain], *offsets: float) -> float:
    """Return the sine of the largest angle between Ψ(θ) and the states at these offsets."""
    with np.errstate(invalid="raise", divide="raise"):
        frame = common_frame([psi, *map(state, offsets)])
    return float(np.linalg.norm(frame.coordinates[:, 1:], axis=1).max())


def _on_a_wider_scale(psi: Chain, state: Callable[[float], Chain], h: float) -> Difference | None:
    """Return a good derivative if the state barely moves in h only because θ's unit is small."""
    first = h
    with suppress(ValueError, ArithmeticError):
        while h < 1e30 and _turn(psi, state, h) < _ANGLE / 2**12:
            h *= 2**10
        if h > first and _turn(psi, state, h) < _ANGLE:
            wide = _difference(psi, state, h)
            return wide if wide.relative_error < _ENOUGH else None
    return None


def _above_the_noise(
    psi: Chain, state: Callable[[float], Chain], best: Difference, goal: float
) -> Difference:
    """Double the step while that helps, if the error is noise and not a jump or a kink at θ."""
    h = best.step
    with suppress(ValueError, ArithmeticError):  # the end of the function's domain
        beside = _difference(state(h / 2), lambda offset: state(h / 2 + offset), h / 4)
        for _ in range(_ATTEMPTS if beside.error > best.error / 10 else 0):
            if best.relative_error < goal or _turn(psi, state, h, -h) > _NOISY_ANGLE:
                break
            wider = _difference(psi, state, h := 2 * h)
            change = abs(np.linalg.norm(wider.slope) - np.linalg.norm(best.slope))
            if wider.error > 2 * best.error or change > 3 * best.error:
                break
            best = min(best, wider, key=lambda difference: difference.error)
    return best


def _difference(psi: Chain, state: Callable[[float], Chain], h: float) -> Difference:
    """Differentiate the polynomial through the states at θ and at ``θ + h · _OFFSETS``."""
    frame = common_frame([psi, *(state(h * offset) for offset in (*_OFFSETS, _CHECK))])
    # Coordinate 0 is the overlap with Ψ(θ). Divide by its phase, and keep the part across Ψ(θ).
    overlaps = frame.coordinates[1:, :1]
    across = frame.coordinates[1:] * np.where(overlaps == 0, 1, np.sign(overlaps.conj()))
    across[:, 0] = 0
    across, check = across[:-1], across[-1]
    slope = _WEIGHTS @ across / h
    tail = np.linalg.norm(_TO_SERIES[-2:] @ across, axis=1).sum()
    error = float(max(tail, np.linalg.norm(_AT_CHECK @ across - check) / _CHECK)) / h
    if (np.linalg.norm(slope) + error) * h < ROUNDING * math.sqrt(len(psi.tensors)):
        return Difference(frame, 0 * slope, 0.0, h)
    return Difference(frame, slope, error, h)


def _judge(error: float, theta: float, tolerance: float) -> None:
    if error <= tolerance:
        return
    advice = "The function is noisy or not smooth: converge it further, or choose `step`."
    if error > 0.1:
        raise ValueError(
            f"function cannot be differentiated at θ = {theta:g}: estimates of its derivative "
            f"differ by {error:.0%}. {advice}"
        )
    warn(
        f"the derivative at θ = {theta:g} has a relative error of about {error:.1e}, "
        f"above the tolerance of {tolerance:g}. {advice}",
        RuntimeWarning,
    )
