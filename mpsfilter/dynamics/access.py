"""What the rest of the package asks of a model, beyond its public methods."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpsfilter._inputs import as_single_parameter
from mpsfilter._types import (
    Array,
    Parameter,
    Reals,
)
from mpsfilter.dynamics.detection import Detection
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.dynamics.schedule import CONSTANT, Timetable


def as_model(model: Any) -> Model:
    """Return the argument, if it is a model."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model, such as Model.from_kraus makes, got {type(model).__name__}"
        )
    return model


def parameters_of(model: Any) -> Parameters:
    """Return what θ means to a model. Anything else may have names of its own."""
    if isinstance(model, Model):
        return parts_of(model).parameters
    return getattr(model, "_parameters", Parameters())


def as_theta(model: Model, theta: Any, name: str = "theta") -> Parameter:
    """Return a number or a vector, from any form of θ that this model takes."""
    return parameters_of(as_model(model)).theta(theta, name)


def as_single_theta(model: Model, theta: Any, name: str = "theta") -> float:
    """The same, for a function that handles one parameter only."""
    own = as_theta(model, theta, name) if isinstance(theta, Mapping) else theta
    return as_single_parameter(own, name)


def with_parameters(model: Model, parameters: Parameters) -> Model:
    """Return a model whose θ is read otherwise, though its functions stay as they are."""
    return Model(_parts=replace(parts_of(model), parameters=parameters))


def lossless(model: Model) -> Model:
    """Return a model whose every emission is found, and which takes the same θ."""
    return Model(_parts=parts_of(model).lossless())


def kraus_and_derivative(model: Model, theta: Reals) -> tuple[Array, Array]:
    """Return `Model.kraus` and `Model.derivative`, with one evaluation fewer."""
    return parts_of(model).jet(theta)


def is_lindblad(model: Model) -> bool:
    """Say whether a model comes from a Lindblad equation, with or without a time step."""
    return parts_of(model).lindbladian is not None


def is_ideal_at(model: Model, theta: Reals) -> bool:
    """Say whether a model is ideal, or its hidden branches vanish at θ with their derivatives."""
    return parts_of(model).is_ideal_at(theta)


def step_of(model: Model) -> float:
    """Return the dt of a Lindblad model, for something that cannot do without."""
    return model.dt or parts_of(model).continuous("continuous=True").required_dt()


def timetable_of(model: Model) -> Timetable | None:
    """Return the timetable of a model that changes in time, and None for any other."""
    return parts_of(model).timetable


def order_of(model: Model, n: int) -> Array:
    """Return the segment of each of n steps, or of fewer if these then repeat."""
    timetable = timetable_of(model)
    return (CONSTANT if timetable is None else timetable.schedule(n)).order(max(n, 1))


def time_of(model: Model, steps: Any) -> Any:
    """Return how long the first so many steps take, for a number or an array of them."""
    parts_of(model).require_continuous("continuous=True")
    timetable = timetable_of(model)
    return steps * step_of(model) if timetable is None else timetable.time_of(np.asarray(steps))


def lindblad_of(model: Model, theta: Reals) -> tuple[Array, Array]:
    """Return H and the jumps for ``continuous=True``. H loses its trace, which has no effect."""
    return parts_of(model).lindblad(theta, "continuous=True", traceless=True)


def transformed(model: Model, change: Callable[[Array], Array], theta: float, name: str) -> Model:
    """Return the discrete model whose operators are a linear ``change`` of this one's.

    It keeps the detector. The shapes are found at ``theta``.
    """
    return Model(_parts=parts_of(model).transformed(change, theta, name))


def detection_of(model: Model) -> Detection:
    """Return the settings of a model's detectors."""
    return parts_of(model).detection


def detector_at(model: Model, theta: Reals) -> Array:
    """Return `Model.detector` at θ. Its shape is the same at every θ."""
    return parts_of(model).channel_at(theta)


def start_varies(model: Model) -> bool:
    """Say whether the initial state depends on θ."""
    return parts_of(model).start.varies


def has_hidden_noise(model: Model) -> bool:
    """Say whether anything but the loss of emissions goes unobserved."""
    return parts_of(model).is_branched
