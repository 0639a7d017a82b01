"""The derivative of a function θ → MPS whose norm, phase, gauge and bonds jump between calls.

Tensors from two calls cannot be subtracted, but states can. Each is normalised, and given the
phase that makes its overlap with Ψ(θ) positive; the family is then smooth.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from mpsfilter._display import show
from mpsfilter._inputs import as_positive, as_reals
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.mps.chain import Chain, require_same_sites
from mpsfilter.mps.frame import ROUNDING, Frame, common_frame, compressed, normalised
from mpsfilter.numerics.derivatives import stencil

#: The first step should turn the state by no more than this angle, and a later one by that.
_ANGLE, _WIDEST_ANGLE = 0.05, 0.8
#: The relative errors at which no other step is tried, and at which the result is refused.
_ENOUGH, _HOPELESS = 1e-7, 0.1
#: The misfit from a jump that a wider step must not hide. Those of a truncation are smaller.
_JUMP = 0.05
_DEGENERATE = (
    "A ground state does that if it is degenerate, or so nearly that its solver cannot tell. Then "
    "lift the degeneracy with a small field, or keep to one sector of the symmetry"
)
_OFFSETS = (1.0, 0.5, 0.25, -1.0, -0.5, -0.25)
_TO_SERIES, _WEIGHTS = stencil(np.array([0.0, *_OFFSETS]))
#: A further offset that the polynomial must predict. No period can fit both it and the others.
_CHECK = math.e / 20
_AT_CHECK = np.diff(chebvander([0, _CHECK], len(_OFFSETS)), axis=0)[0] @ _TO_SERIES


#: Takes an offset from θ to the normalised state there.
Line = Callable[[float], Chain]


class Difference(NamedTuple):
    """One estimate of the derivative, as coordinates in a frame. If only rounding is seen, it is 0.

    Attributes:
        misfit: How far the states are from a polynomial, through noise or too wide a step.
        turn: The sine of the largest angle between one of them and Ψ(θ).
    """

    frame: Frame
    slope: Array
    step: float
    misfit: float
    turn: float

    @property
    def size(self) -> float:
        """The derivative's norm."""
        return float(np.linalg.norm(self.slope))

    @property
    def error(self) -> float:
        """Its absolute error."""
        return self.misfit / self.step

    @property
    def relative_error(self) -> float:
        """The error as a share of the size."""
        return self.size and self.error / max(self.size, self.error)


def name_at(theta: Parameter) -> str:
    """Return what errors call a state of a family."""
    return f"the state at θ = {_shown(theta)}"


def _shown(theta: Parameter) -> str:
    return f"{theta:g}" if isinstance(theta, float) else show(theta)


def differentiate_family(
    family: Callable[[Any], Chain], theta: Parameter, step: Any, tolerance: float
) -> tuple[Chain, list[Chain], float]:
    """Return the normalised state, each parameter's derivative, and their worst relative error."""
    values = np.atleast_1d(theta).tolist()
    steps: list[Any] = [None] * len(values)
    if step is not None:
        if (given := as_reals(step, "step")).shape not in ((), np.shape(theta)):
            raise ValueError(f"step must be a number, or one for each parameter, got {step!r}")
        steps = [as_positive(x, "step") for x in np.broadcast_to(given, len(values))]
    psi, slopes, errors = normalised(family(copy(theta)), name_at(theta)), [], []
    for axis, (value, own) in enumerate(zip(values, steps, strict=True)):
        if own is not None and own < 1e-11 * abs(value):
            raise ValueError(f"step is too small: θ = {value:g} cannot resolve {own:g}")

        def state(offset: float, axis: int = axis) -> Chain:
            point = theta + offset * (1 if np.ndim(theta) == 0 else np.eye(len(values))[axis])
            chain, name = family(copy(point)), name_at(point)
            require_same_sites(psi.dims, chain.dims, f"{name_at(theta)} and {name}")
            return normalised(chain, name)

        where = f"at θ = {_shown(theta)}" + (f", by theta[{axis}]" if np.ndim(theta) else "")
        if own is None:
            best = _searched(psi, state, value, tolerance / 10, where)
        else:
            best = _difference(psi, state, own)
        _judge(best, where, tolerance)
        allowance = max(best.error / 10, ROUNDING * best.size)
        slopes.append(compressed(best.frame.chain(best.slope), allowance))
        errors.append(best.relative_error)
    return psi, slopes, max(errors)


def _searched(psi: Chain, fresh: Line, theta: float, goal: float, where: str) -> Difference:
    """Narrow the step while that helps, and then widen it if noise is what is left."""
    state = cache(fresh)
    best = _difference(psi, state, _first_step(psi, state, fresh, theta, where))
    for _ in range(16):
        if best.relative_error < _ENOUGH:
            break
        finer = _difference(psi, state, best.step / 4)
        if finer.error > best.error / 2:  # noise has taken over from truncation
            best = min(best, finer, key=lambda difference: difference.error)
            break
        best = finer
    if best.misfit > _JUMP:  # noise is everywhere, but a jump is in one place
        beside = _difference(state(h := best.step / 2), lambda offset: state(h + offset), h / 2)
        if beside.misfit < best.misfit / 10:
            return best
    return _widened(psi, state, best, goal)


def _first_step(psi: Chain, state: Line, fresh: Line, theta: float, where: str) -> float:
    """Shrink a step until it stays in the function's domain and moves the state only a little."""
    h = 0.02 * max(abs(theta), 1.0)
    failure, cause = None, ""
    while h > 1e-11 * max(abs(theta), 1e-10):
        h = 2.0 ** math.floor(math.log2(h))  # so that θ ± h is exact
        try:
            sine = _turn(psi, state, h, -h, _CHECK * h)
        except (ValueError, ArithmeticError) as error:
            failure, cause, h = error, f"it fails on one side, however near: {error}", h / 16
            continue
        if sine <= _ANGLE:
            return h
        failure, cause, h = None, f"it jumps there. {_DEGENERATE}", h * _ANGLE / sine
        if (again := _turn(psi, fresh, 0.0)) > _ANGLE:
            fidelity = max(0, 1 - again**2)
            cause = f"two calls give different states, of fidelity {fidelity:.3f}. {_DEGENERATE}"
            break
    raise ValueError(f"function cannot be differentiated {where}: {cause}") from failure


def _turn(psi: Chain, state: Line, *offsets: float) -> float:
    """Return the sine of the largest angle between Ψ(θ) and the states at these offsets."""
    with np.errstate(invalid="raise", divide="raise"):
        frame = common_frame([psi, *map(state, offsets)])
    return float(np.linalg.norm(frame.coordinates[:, 1:], axis=1).max())


def _widened(psi: Chain, state: Line, best: Difference, goal: float) -> Difference:
    """Look for the step at which the misfit begins to rise above the noise.

    Truncation adds about a tenth of the angle's fifth power, which says how far to leap. Rounding
    is noise too, so this also finds the scale of a θ whose unit is small.
    """

    def doubt(difference: Difference) -> float:
        return difference.relative_error or goal  # a slope of 0 may only be too small to see

    noise, latest, low, high = max(best.misfit, 1e-17), best, best.step, math.inf
    angle, h = min((10 * noise) ** 0.2, _WIDEST_ANGLE), best.step
    for _ in range(10):
        if latest.misfit > 4 * noise:
            high, factor = h, min(max((noise / latest.misfit) ** 0.2, 2 * low / h), 0.5)
        else:
            low, factor = h, min(angle / max(latest.turn, 1e-16), 2**10, math.sqrt(high / h))
        h *= 2.0 ** round(math.log2(factor))
        # An estimate that is good enough is bettered only if much is to be gained.
        if doubt(best) < _ENOUGH or not (32 * best.step if doubt(best) < goal else low) < h < high:
            break
        try:
            latest = _difference(psi, state, h)
        except (ValueError, ArithmeticError):  # the end of the function's domain
            latest = latest._replace(misfit=1e3 * noise)
            continue
        latest = latest._replace(misfit=max(latest.misfit, noise))
        if doubt(latest) < doubt(best) and abs(latest.size - best.size) < 3 * best.error:
            best = latest
    return best


def _difference(psi: Chain, state: Line, h: float) -> Difference:
    """Differentiate the polynomial through the states at θ and at ``θ + h · _OFFSETS``."""
    with np.errstate(invalid="raise", divide="raise"):
        frame = common_frame([psi, *(state(h * offset) for offset in (*_OFFSETS, _CHECK))])
    # Coordinate 0 is the overlap with Ψ(θ). Divide by its phase, and keep the part across Ψ(θ).
    overlaps = frame.coordinates[1:, :1]
    across = frame.coordinates[1:] * np.where(overlaps == 0, 1, np.sign(overlaps.conj()))
    across[:, 0] = 0
    across, check, turn = across[:-1], across[-1], float(np.linalg.norm(across, axis=1).max())
    change, rounding = _WEIGHTS @ across, ROUNDING * math.sqrt(len(psi.tensors))
    tail = np.linalg.norm(_TO_SERIES[-2:] @ across, axis=1).sum()
    misfit = float(max(tail, np.linalg.norm(_AT_CHECK @ across - check) / _CHECK))
    if np.linalg.norm(change) + misfit < rounding:
        return Difference(frame, 0 * change, h, rounding, turn)
    return Difference(frame, change / h, h, misfit, turn)


def _judge(best: Difference, where: str, tolerance: float) -> None:
    if (error := best.relative_error) <= tolerance:
        return
    advice = (
        "The function is noisy or not smooth: converge it further, or choose `step`. A ground "
        "state that is nearly degenerate is slow to converge."
    )
    if error > _HOPELESS:
        cause = f"estimates of its derivative differ by {error:.0%}. {advice}"
        if best.misfit > 0.5:
            cause = f"it jumps within a step of {best.step:.2g}. {_DEGENERATE}"
        elif error > 0.5:
            cause += f" Or else the QFI is below {4 * (best.size + best.error) ** 2:.1g}."
        raise ValueError(f"function cannot be differentiated {where}: {cause}")
    warn(
        f"the derivative {where} has a relative error of about {error:.1e}, "
        f"above the tolerance of {tolerance:g}. {advice}",
        RuntimeWarning,
    )
