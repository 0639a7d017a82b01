"""Describe a model and a strategy by their values, since functions cannot be compared."""

import itertools
import math
import platform
import zlib
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from mpsfilter._inputs import as_bounds
from mpsfilter._types import Array
from mpsfilter._version import __version__
from mpsfilter.experiments.simulation import Simulator
from mpsfilter.measurement.staged import MultiStage, TwoStage
from mpsfilter.measurement.strategies import Retuning, RoughEstimate, Strategy
from mpsfilter.numerics.chebyshev import lobatto, place
from mpsfilter.numerics.linear import generic


def model_prints(simulator: Simulator, bounds: tuple[float, float]) -> dict[str, Array]:
    """Return the operators at a few θ, and one mixture of their entries at many."""
    model, thetas = simulator.model, place(np.array([-1, -0.47, 0.11, 0.73, 1]), *bounds)
    parts = [*map(model.branches, thetas.tolist()), simulator.branches]
    with suppress(ValueError):  # not every model has an ideal form
        parts.append(model.kraus(thetas[2]))
    few = np.concatenate([a.ravel() for a in (*parts, model.initial, model.detector)])

    # Estimates gather near the true θ, on a scale that may be far below that of the bounds.
    near = np.outer([-1, 1], np.geomspace(1e-9, 0.5, 60)).ravel() * (bounds[1] - bounds[0])
    wider = getattr(simulator.strategy, "bounds", bounds)
    grids = (
        place(lobatto(301), *bounds),
        place(lobatto(100), *wider),
        (simulator.theta + near).clip(*bounds),
    )
    weights = generic(simulator.branches.size) / math.sqrt(simulator.branches.size)
    many = [weights @ model.branches(theta).ravel() for theta in np.concatenate(grids).tolist()]
    return {"model": few, "survey": np.array(many)}


def machine() -> int:
    """Return a number that changes whenever the same seed may give other records."""
    facts = platform.node(), platform.machine(), __version__, np.__version__, numba.__version__
    return zlib.crc32(repr(facts).encode())


def described(value: Any) -> Any:
    """Describe a strategy in full, in the types of JSON."""
    if isinstance(value, Strategy):
        settings = {name: described(setting) for name, setting in vars(value).items()}
        if isinstance(value, TwoStage | MultiStage) and value.then is not None:
            settings["then"] = _choices(
                Retuning(1, as_bounds(value.bounds), value.then, value.absorber)
            )
        return {"kind": type(value).__name__} | without_none(settings)
    if isinstance(value, np.ndarray):
        return [value.real.tolist(), value.imag.tolist()]
    return [*map(described, value)] if isinstance(value, tuple) else value


def _choices(retuning: Retuning) -> list[Any]:
    """Describe the function ``then`` by what it chooses for some estimates, or that it fails."""
    (low, high), choices = retuning.bounds, []
    for share, depth in zip(np.arange(0.5, 32) / 32, itertools.cycle([4, 7, 10]), strict=False):
        try:
            chosen = retuning.chosen(
                RoughEstimate(low + (high - low) * share, (high - low) / 2**depth)
            )
            choices.append(repr(chosen) if getattr(chosen, "then", None) else described(chosen))
        except (TypeError, ValueError):
            choices.append(None)
    return choices


def without_none(settings: Any) -> Any:
    """Leave out what is None, so that a new option does not make an old checkpoint foreign."""
    if isinstance(settings, dict):
        return {name: without_none(value) for name, value in settings.items() if value is not None}
    return settings
