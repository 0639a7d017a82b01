"""Choose the source for a model and its records."""

from functools import singledispatch
from typing import Any

from mpsfilter.dynamics.model import as_model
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
        "for bare outcomes, use Records(outcomes, basis=…)"
    )


sources.register(Records, lambda records, model: StepSource(as_model(model), records))


sources.register(Clicks, lambda records, model: ClickSource(as_model(model), records))
sources.register(Currents, lambda records, model: CurrentSource(as_model(model), records))
