"""Whether a record's clock agrees with that of a model which changes in time."""

import math

from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import timetable_of
from mpsfilter.dynamics.model import Model
from mpsfilter.records.clicks import Clicks
from mpsfilter.records.currents import Currents
from mpsfilter.records.folding import ratio_to_sync


def check_clocks(model: Model, records: Clicks | Currents) -> None:
    """Warn if the model's pulses would not come when the record's did."""
    if timetable_of(model) is None:
        return
    start, period = records.solver_start, model.period
    if abs(math.remainder(start, period or math.inf)) > 1e-7 * abs(start):
        warn(
            f"the solver began at the time {start:g}, but the model's clock starts at 0 with each "
            f"run. Give the model f(t + {start:g}) for each f(t) of the solver's, and then say so "
            f"with from_result(result, start={start:g})"
        )
    if not isinstance(records, Clicks) or records.period is None:
        return
    remedy = f"the clicks' sync period is {records.period!r}. Give the model period=clicks.period"
    if period is None:
        warn(f"the model does not repeat, but {remedy}")
    elif drift := ratio_to_sync(records, period)[1]:
        warn(
            f"the model and the clicks drift apart by {drift:.2g} periods: {remedy}, not {period!r}"
        )
