"""Choose the source for a model and its records."""

from functools import singledispatch
from operator import attrgetter
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Parameter
from mpsfilter.dynamics.model import Model, as_model, is_lindblad, parts_of
from mpsfilter.filtering.clicks import ClickSource
from mpsfilter.filtering.currents import CurrentSource
from mpsfilter.filtering.source import Source
from mpsfilter.filtering.steps import StepSource
from mpsfilter.records.clicks import Clicks
from mpsfilter.records.currents import Currents
from mpsfilter.records.records import Records


def source_of(model: Any, records: Any) -> Source:
    """Return what gives the likelihood of these records."""
    return sources(records, model)


@singledispatch
def sources(records: Any, model: Any) -> Source:
    """Do the same, by the type of the records. Other layers register their own."""
    raise TypeError(
        f"records must be Records, Clicks, Currents or MPSRecords, got {type(records).__name__}; "
        "use Records(outcomes, basis), Clicks(times) or Currents(signal, dt)"
    )


sources.register(Records, lambda records, model: StepSource(as_model(model), records))


sources.register(Clicks, lambda records, model: ClickSource(as_model(model), records))
sources.register(Currents, lambda records, model: CurrentSource(as_model(model), records))


def try_at(model: Model, theta: Parameter) -> None:
    """Call each of the model's functions, to learn its dimensions or to meet its error."""
    parts = parts_of(as_model(model))
    operators = model.lindblad if is_lindblad(model) else model.branches
    try:
        operators(theta)
    except ValueError as error:
        if "shape" in str(error) and np.ndim(theta):
            hint = f"Does the model take a vector, such as θ = {show(theta)}?"
            raise ValueError(f"{error}. {hint}") from error.__cause__
        raise
    if parts.start.varies and not parts.start.is_stationary:
        model.initial_at(theta)
    for setting in filter(attrgetter("varies"), parts.detection):
        setting.as_given(parts.point(theta))
