"""Tell whether records can have come from a model."""

import warnings

import numpy as np

from mpsfilter.dynamics.joint import apply_joint
from mpsfilter.dynamics.model import Model
from mpsfilter.records.records import Records, as_records


def check_fit(model: Model, records: Records) -> None:
    """Refuse records that this model cannot have produced."""
    records = as_records(records)
    d, k = model.dims
    if records.unit_dimension != k:
        raise ValueError(
            f"model does not fit the records: its units have dimension {k}, "
            f"and theirs {records.unit_dimension}"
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
    tunings = (stage.tuning for stage in records.stages if stage.tuning is not None)
    tuning = next((tuning for tuning in tunings if tuning.absorbers is not None), None)
    if tuning is None or tuning.absorbers is None or tuning.prepared is None:
        return
    theta0, psi = float(tuning.theta0[0]), tuning.prepared[0].reshape(-1, 1)
    try:
        after = apply_joint(tuning.absorbers[0], model.kraus(theta0), psi)
        fits = abs(np.vdot(psi, after[0])) > 1 - 1e-10
    except ValueError:
        fits = False
    if not fits:
        warnings.warn(
            f"model may not fit the records: their absorber, tuned to θ₀ = {theta0:g}, was "
            "designed for another model. If that is not intended, the estimate is meaningless",
            stacklevel=3,
        )
