"""Warnings that point to the user's own line."""

import inspect
import warnings

#: Decorators, such as `cached_property`, put frames of their own between those of the package.
_OURS = "mpsfilter.", "functools", "contextlib"


class StepWarning(UserWarning):
    """The time step of a Lindblad model has moved a result away from its limit as dt → 0.

    If the steps are what you mean to model, use
    ``warnings.simplefilter("ignore", mf.StepWarning)``.
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest caller outside the package, however deep the call has gone."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
