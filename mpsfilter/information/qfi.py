"""The quantum Fisher information of a model: after n steps, as a rate, and as an upper bound."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, overload

import numpy as np

from mpsfilter._foreign import unlabelled
from mpsfilter._inputs import as_count, as_flag, as_reals
from mpsfilter._types import Array, Reals, Theta
from mpsfilter.dynamics.access import (
    as_model,
    as_single_theta,
    detection_of,
    is_ideal_at,
    kraus_and_derivative,
    step_of,
)
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.step_error import check_against_limit, mean_step, relative_error
from mpsfilter.information.changing import changes, course_of, rate_of, start_of
from mpsfilter.information.continuous import (
    DENSE_DIMENSION,
    Evolution,
    moments,
    total_at,
    traced_at,
)
from mpsfilter.information.finite import total_qfi
from mpsfilter.information.purified import lossless_equation, lossless_steps
from mpsfilter.information.rate import chain_rates, lindblad_rates
from mpsfilter.information.step import noise_of
from mpsfilter.information.tangent import evolved, reduced_qfi

#: Without ergodicity the relative error grows as 1e-16 n, so longer chains are refused.
MAX_STEPS = 10**12

#: What can be measured, in turn.
Last = Literal["output", "system", "purification"]

#: What gives K and K' of a constant model, or None for continuous time.
Stepping = Callable[[Model, float], tuple[Array, Array]] | None


@overload
def qfi(
    model: Model, theta: Theta, n: float, *, output_only: bool = False, continuous: bool = False
) -> float: ...
@overload
def qfi(
    model: Model,
    theta: Theta,
    n: Sequence[float] | Array,
    *,
    output_only: bool = False,
    continuous: bool = False,
) -> Array: ...
def qfi(
    model: Model, theta: Theta, n: Reals, *, output_only: bool = False, continuous: bool = False
) -> float | Array:
    """Return the quantum Fisher information about θ after n steps.

    For a pure initial state this is ``4(<Ψ'|Ψ'> − |<Ψ|Ψ'>|²)``, where Ψ is the state of system
    and output. For a mixed one, and for the output alone, it is defined by the symmetric
    logarithmic derivative. It is exact in every case. The chain need not be ergodic, and may
    change in time.

    Args:
        model: The chain, which starts in ``model.initial_at(theta)``. What that state and the
            units' input state reveal about θ is counted.
        theta: The parameter.
        n: The number of steps, from 0 to 10¹², or an array of such numbers, which are
            found in one sweep.
        output_only: Leave out the system, as when it cannot be measured.
        continuous: For a Lindblad model, give the QFI at the time ``n · dt`` with no error from
            the step, however long that is. In a sequence, that is the time of its first n steps, of
            which the discrete ones take none.

    Returns:
        A float, or an array of the shape of ``n``.

    Raises:
        ValueError: If the model is imperfect. `qfi_bracket` and `qfi_bound` cover that case.

    See also:
        `qfi_rate` for long chains, `qfi_matrix` for several parameters, and `cfi` for what one
        measurement gets.

    Examples:
        >>> model = mf.models.decay_qubit()
        >>> round(mf.qfi(model, 0.2, 100), 3)
        1328.913
        >>> mf.qfi(model, 0.2, [1, 10], output_only=True).round(3)
        array([  4.32 , 109.732])
    """
    theta, steps = as_single_theta(model, theta), as_steps(n)
    output_only, continuous = as_flag(output_only, "output_only"), as_flag(continuous, "continuous")
    require_ideal(model, "qfi", theta)
    last: Last = "output" if output_only else "system"
    return _finite(model, theta, steps, last, None if continuous else kraus_and_derivative)


def qfi_rate(model: Model, theta: Theta, *, continuous: bool = False) -> float:
    """Return the QFI per step of a long chain: the limit of ``qfi(model, theta, n) / n``.

    It is ``4 Σ Tr h ρ h†``, where ρ is the stationary state and h is the part of K' that no change
    of phase or of the system's basis explains. The output alone has the same rate.

    Args:
        model: A chain with one stationary state. It may be periodic. One that changes in time must
            repeat, and its rate is the mean over a period, in which gates count as steps.
        theta: The parameter.
        continuous: For a Lindblad model, give the rate per unit time in the limit dt → 0.

    Raises:
        ValueError: If there are many stationary states, the model is imperfect, or it changes and
            does not repeat.

    See also:
        `qfi` at a finite n, and `best_fixed_basis` for the rate without adapting.

    Examples:
        >>> round(mf.qfi_rate(mf.models.decay_qubit(), 0.2), 6)
        13.401482
    """
    theta = as_single_theta(model, theta)
    require_ideal(model, "qfi_rate", theta)
    return _rate(model, theta, None if as_flag(continuous, "continuous") else kraus_and_derivative)


@overload
def qfi_bound(
    model: Model, theta: Theta, n: float | None = None, *, continuous: bool = False
) -> float: ...
@overload
def qfi_bound(
    model: Model, theta: Theta, n: Sequence[float] | Array, *, continuous: bool = False
) -> Array: ...
def qfi_bound(
    model: Model, theta: Theta, n: Reals | None = None, *, continuous: bool = False
) -> float | Array:
    """Return an upper bound on the QFI of any model, imperfect ones included.

    It is the QFI of an experiment in which nothing is lost: detectors are perfect, unobserved
    channels are observed, and mixed states are purified. It can be far above what is attainable.
    For an ideal model with a pure initial state it equals `qfi`, or `qfi_rate`.

    If the detectors depend on θ, that experiment also learns which emissions they would have
    lost, and which clicks were dark. An absorber changes what reaches the detector, so if ``eta``
    depends on θ, the bound for that case is that of `Absorber.joint`.

    Args:
        model: The chain.
        theta: The parameter.
        n: The number of steps, or an array of them. By default, give the bound per step of a
            long chain, which must be constant or repeat.
        continuous: For a Lindblad model, give the bound at the time ``n · dt``, or per unit time,
            with no error from the step.

    Raises:
        ValueError: If a signal's gain or offset changes with θ, or a probability is 0 or 1 and
            has a slope. Nothing bounds the information then.

    See also:
        `qfi_bracket`, which takes longer and finds the QFI itself.

    Examples:
        >>> lossy = mf.models.decay_qubit().with_efficiency(0.9)
        >>> round(mf.qfi_bound(lossy, 0.2), 3)
        13.401
    """
    model, theta = as_model(model), as_single_theta(model, theta)
    stepping = None if as_flag(continuous, "continuous") else lossless_steps
    if n is None:
        return _rate(model, theta, stepping)
    return _finite(model, theta, as_steps(n), "purification", stepping)


def _rate(model: Model, theta: float, stepping: Stepping) -> float:
    """Return the rate of the steps, or that of the Lindblad equation."""
    if changing := changes(model, theta):
        course = course_of(model, theta, None, stepping is None, detectors=True)
        rate, dK = rate_of(course), course.K[1]
    elif stepping is None:
        return float(lindblad_rates(lossless_equation(model, theta))[0, 0].real)
    else:
        K, dK = stepping(model, theta)
        rate = float(chain_rates(K, dK)[0, 0].real)
    if stepping is not None and (changing or model.dt is not None):
        noise = noise_of(dK).mean()
        _check(model, theta, rate, lambda: mean_step(model) * _rate(model, theta, None), noise, 0)
    return rate


def _finite(
    model: Model, theta: float, steps: Array, last: Last, stepping: Stepping
) -> float | Array:
    """Return the QFI of the output, the system and the start's purification, up to the ``last``."""
    evolve: Evolution | None = None
    n = max(steps.ravel().tolist(), default=0)
    if changes(model, theta):
        course = course_of(model, theta, n, stepping is None, detectors=True)
        evolve, dK, floor = course.moments, course.K[1], course.noise
    elif stepping is None:
        evolve = partial(moments, lossless_equation(model, theta), step_of(model))
        floor = 1e-15 if model.dims[0] <= DENSE_DIMENSION else 1e-11
    else:
        K, dK = stepping(model, theta)
    start = start_of(model, theta, continuous=stepping is None)
    traced = {"output": start[0].size, "system": start.shape[2], "purification": 1}[last]
    if traced == 1 and last != "output":
        values = total_at(evolve, start, steps) if evolve else total_qfi(K, dK, start, steps)
    elif evolve:
        values = traced_at(evolve, start, steps, traced, floor)
    else:
        values = _traced_qfi(K, dK, start, steps, traced)
    if stepping is not None and (evolve or model.dt is not None):
        noise = steps * noise_of(dK).mean() + noise_of(start[1:])
        _check(model, theta, values, partial(_finite, model, theta, steps, last, None), noise, n)
    return values if steps.ndim else float(values)


def _check(
    model: Model, theta: float, values: Any, limit: Callable[[], Any], noise: Array, n: int
) -> None:
    """Warn if stepped values are far from their limit."""
    what = "the QFI (which continuous=True gives exactly)"
    check_against_limit(model, theta, what, lambda: relative_error(values, limit(), noise), n)


def _traced_qfi(K: Array, dK: Array, start: Array, steps: Array, traced: int) -> Array:
    """Return the QFI without the purification of the start, and perhaps without the system."""
    if not steps.size:
        return np.zeros(steps.shape)
    distinct, order = np.unique(steps, return_inverse=True)
    values = [
        reduced_qfi(pair[:, 0].reshape(-1, traced), pair[:, 1].reshape(-1, traced))
        for pair in evolved(K, dK, start, distinct)
    ]
    return np.array(values)[order].reshape(steps.shape)


def as_steps(n: Any) -> Array:
    """Return numbers of steps as an integer array of any shape."""
    if isinstance(n, int | float):
        largest = as_count(n, "n", minimum=0)
    elif getattr(n, "dtype", None) == np.dtype(bool):
        raise TypeError("n must hold whole numbers, got a mask of True and False")
    else:
        n = as_reals(unlabelled(n), "n")
        wrong = n[(n < 0) | (n % 1 != 0)]
        if wrong.size:
            raise ValueError(f"n must hold whole numbers that are at least 0, got {wrong[0]:g}")
        largest = n.max(initial=0)
    if largest > MAX_STEPS:
        raise ValueError(f"n must be at most 1e12, got {largest:.3g}. For longer, use qfi_rate")
    return np.asarray(n, dtype=np.int64)


def require_ideal(model: Model, function: str, theta: Reals) -> None:
    """Refuse a model that is imperfect at θ, since its QFI has no closed form."""
    detection_of(as_model(model)).require_only(function)
    if not is_ideal_at(model, theta):
        raise ValueError(
            f"{function} needs an ideal model, but this one has detector loss or a part that is "
            "not observed, such as a reset, and its QFI has no closed form. qfi_bracket bounds "
            "it closely from both sides, and qfi_bound gives an upper bound at once"
        )
