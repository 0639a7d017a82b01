"""The scores of records, of which a sampled Fisher information is made."""

import numpy as np

from mpsfilter._types import Array, Data, Parameter
from mpsfilter.dynamics.model import Model, only_operators_vary
from mpsfilter.filtering.costs import Costs
from mpsfilter.filtering.source import Scores
from mpsfilter.filtering.steps import StepSource
from mpsfilter.filtering.walk import Walk
from mpsfilter.inference.conditioning import batches, propagate, qfi_left
from mpsfilter.inference.source import source_of
from mpsfilter.records.records import Records, by_group
from mpsfilter.runtime.parallel import SHARED


def scores_of(
    model: Model, records: Data, theta: Parameter, slopes: Array, with_system: bool
) -> Scores:
    """Return the `Scores` of each run. ``slopes`` is the derivative of the branches, if any."""
    if np.ndim(theta) or not isinstance(records, Records) or not only_operators_vary(model):
        source = source_of(model, records)
        assert isinstance(source, Walk)
        return source.scores(theta, with_system)
    with SHARED:
        K = model.branches(theta)

    def in_lanes(group: Records, rows: Array) -> Array:
        found = propagate(model, group, K[None], 0 * rows, rows, slopes=slopes[None])
        unmeasured = with_system and group.final_outcomes is None
        left = qfi_left(found.states) if unmeasured else np.zeros(len(rows))
        return np.column_stack([found.information, found.score, left])

    def of_group(group: Records, _: Array) -> Array:
        if Costs.of(model, group).is_large():
            tangent = StepSource(model, group, branches=lambda t: K + (t - theta) * slopes)
            return np.column_stack([each.ravel() for each in tangent.scores(theta, with_system)])
        rows = np.arange(len(group))
        return np.concatenate([in_lanes(group, rows[x]) for x in batches(model, group, len(rows))])

    information, score, left = by_group(of_group, records).T[:, :, None]
    return Scores(information[:, None], score, left[:, None])
