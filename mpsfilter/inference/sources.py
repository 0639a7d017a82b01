"""Choose the source for a model and its records."""

from collections.abc import Iterable
from functools import singledispatch
from typing import Any

from mpsfilter._types import Parameter
from mpsfilter.dynamics.access import as_model
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.values import try_at
from mpsfilter.filtering.clicks import ClickSource
from mpsfilter.filtering.clocks import check_clocks
from mpsfilter.filtering.currents import CurrentSource
from mpsfilter.filtering.source import Source
from mpsfilter.filtering.steps import StepSource
from mpsfilter.records.clicks import Clicks
from mpsfilter.records.currents import Currents
from mpsfilter.records.records import Records


def source_of(model: Any, records: Any, thetas: Iterable[Parameter] = ()) -> Source:
    """Return what gives the likelihood of these records.

    A model may show its dimensions only once it is called, which is tried at some ``thetas``.
    """
    if isinstance(model, Model) and not parts_of(model).knows_dims and (thetas := [*thetas]):
        try_at(model, *thetas)
    if isinstance(records, Clicks | Currents):
        check_clocks(as_model(model), records)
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
