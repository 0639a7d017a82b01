"""Tell whether records can have come from a model."""

import numpy as np

from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import detection_of, timetable_of
from mpsfilter.dynamics.joint import apply_joint
from mpsfilter.dynamics.model import Model
from mpsfilter.records.records import Records, groups_of


def check_fit(model: Model, records: Records) -> None:
    """Refuse records that this model cannot have produced."""
    detection_of(model).require_only("a measurement of units")
    d, k = model.dims
    if records.unit_dimension != k:
        raise ValueError(
            f"model does not fit the records: its units have dimension {k}, "
            f"and theirs {records.unit_dimension}"
        )
    if timetable_of(model) is not None and any(stage.absorber for stage in records.stages):
        raise ValueError(
            "model does not fit the records: it changes in time, but they were taken behind an "
            "absorber, which needs a model that does not"
        )
    if records.system_dimension not in (None, d):
        raise ValueError(
            f"model does not fit the records: its system has dimension {d}, and theirs "
            f"{records.system_dimension}. Records know their absorber, so pass the system alone"
        )


def warn_if_foreign(model: Model, records: Records) -> None:
    """Warn if the first absorber does not hold this model still at its θ₀.

    That is no error: an apparatus may be designed on one model, and its data fitted with a better.
    """
    stages = (stage for _, group in groups_of(records) for stage in group.stages)
    stage = next((stage for stage in stages if stage.absorber), None)
    if stage is None or not (stage.tuned and stage.absorber and stage.prepared):
        return
    theta0, psi = float(stage.tuned.values[0]), stage.prepared.values[0].ravel()
    try:
        after = apply_joint(stage.absorber.values[0], model.kraus(theta0), psi)
        fits = abs(np.vdot(psi, after[0])) > 1 - 1e-10
    except ValueError:
        fits = False
    if not fits:
        warn(
            f"model may not fit the records: their absorber, tuned to θ₀ = {theta0:g}, was "
            "designed for another model. If that is not intended, the estimate is meaningless",
        )
