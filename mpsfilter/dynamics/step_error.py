"""Tell the user when the time step has moved a result, and which step would not."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from mpsfilter._display import show
from mpsfilter._inputs import as_parameter
from mpsfilter._types import Array, Reals
from mpsfilter._warnings import StepWarning, warn
from mpsfilter.dynamics.access import step_of
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.parts import Parts
from mpsfilter.dynamics.sequence import InTurn
from mpsfilter.dynamics.tables import cells_of
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.runtime.limits import TooLargeError

#: The relative error above which the user is warned, and the one that the suggested dt aims at.
TOLERATED, AIM = 0.01, 0.003

_WANTED = ContextVar("wanted", default=True)


@contextmanager
def already_checked() -> Iterator[None]:
    """Leave out the check, within a job that has made its own."""
    token = _WANTED.set(False)
    try:
        yield
    finally:
        _WANTED.reset(token)


def check_against_limit(
    model: Model, theta: Reals, what: str, error: Callable[[], float], n: int = 0
) -> None:
    """Warn if a stepped result is too far from its limit. A discrete model has none.

    Args:
        model: The model that the result came from.
        theta: Its parameter.
        what: The result, as the message calls it.
        error: Returns the relative error. It may fail, where the limit is out of reach.
        n: The number of steps, for a model that changes and does not repeat.
    """
    parts = parts_of(model)
    if (parts.sequence or parts.lindbladian) is None or not _WANTED.get():
        return
    if parts.timetable_at(theta) is None:  # without jumps the steps are exact
        dt = model.dt if model.dt and model.lindblad(theta)[1].any() else None
    else:
        parts.dims_at(theta)
        dt = _coarsest(parts)
    if not dt:
        return
    try:
        found, verb = error(), "is"
        size = f"{100 * found:.2g}%" if found < 0.99 else "100% or more"
        finding = f"it moves {what} by about {size} from the limit dt → 0"
    except (ValueError, TooLargeError):
        found, verb = dt * _fastest(parts, theta, n), "may be"
        finding = f"the limit of {what} is out of reach, and dt times the fastest rate is"
        finding += f" {found:.2g}"
    if found > TOLERATED:
        # The error falls at least in proportion to dt, once a step is below every time scale.
        fastest = _fastest(parts, theta, n)
        better = min(dt, 0.5 / fastest if fastest else dt) * AIM / min(found, 10.0)
        unit = 10.0 ** math.floor(math.log10(better))
        where = ", in the models of the sequence" if isinstance(parts.sequence, InTurn) else ""
        warn(
            f"dt = {dt:g} {verb} too coarse at θ = {show(as_parameter(theta))}: {finding}. "
            f"With as many more steps as keep the time{where}, "
            f"try dt = {better // unit * unit:.1g}",
            StepWarning,
        )


def mean_step(model: Model) -> float:
    """Return the time that a step of an endless run takes on average. Gates take none."""
    sequence = parts_of(model).sequence
    return step_of(model) if sequence is None else (sequence.period or 0) / (sequence.cycle or 1)


def relative_error(stepped: Array | float, limit: Array | float, noise: Array | float) -> float:
    """Return the largest relative difference, among those that are above the noise."""
    excess = np.asarray(np.abs(stepped - limit) - noise)
    scale = np.asarray(np.maximum(np.abs(limit), 1e-3 * excess))
    return float((excess[excess > 0] / scale[excess > 0]).max(initial=0.0))


def distance(stepped: Array, limit: Array) -> float:
    """Return the relative difference of two density matrices."""
    return float(np.linalg.norm(stepped - limit) / np.linalg.norm(limit))


def _coarsest(parts: Parts) -> float:
    """Return the longest step that has jumps, or 0."""
    if isinstance(parts.sequence, InTurn):
        return max(_coarsest(member.parts) for member in parts.sequence.members)
    return parts.dt if parts.dt and (parts.dims[1] > 1 or parts.is_branched) else 0.0


def _fastest(parts: Parts, theta: Reals, n: int) -> float:
    """Return the larger of ‖Γ‖ and the frequency ‖[H, L]‖ / ‖L‖ at which H turns the jumps."""
    time = 1.0 if parts.timetable is None else float(parts.timetable.time_of(np.array(n)))
    H, L = (x[0, :, ::5] for x in cells_of(parts.unwatched(), theta, time, False)[1:3])
    turned = H[:, :, None] @ L - L @ H[:, :, None]
    decay, turning = np.abs(np.linalg.eigvalsh([overlap(L, L), overlap(turned, turned)])[..., -1])
    return float(np.maximum(decay, np.sqrt(turning / np.where(decay, decay, 1))).max())
