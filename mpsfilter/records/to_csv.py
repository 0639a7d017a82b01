"""Write records as a CSV file, if one can hold all that their likelihood needs."""

from collections.abc import Sequence

import numpy as np

from mpsfilter._types import Array, FilePath
from mpsfilter.files.writing import refusal, require_rows, write_table
from mpsfilter.records.stage import Stage, by_stage

#: How far rounding may have moved a vector off the equator.
_ROUNDING = 1e-12

#: Trajectories of one length: their rows among all, their outcomes and their stages.
Part = tuple[Array, Array, Sequence[Stage]]


def write_csv(parts: Sequence[Part], final: bool, path: FilePath) -> None:
    """Write ``outcome``, and ``trajectory``, ``angle`` and ``trajectory_length`` if they tell."""
    stages = [stage for _, _, own in parts for stage in own]
    if any(stage.absorber or stage.prepared for stage in stages):
        # Even an absorber of one level, a mere rotation of the unit, comes with a prepared state.
        raise refusal("an absorber, or the state that the system was prepared in")
    if final:
        raise refusal("the final measurement of the system")
    require_rows(sum(outcomes.size for _, outcomes, _ in parts))
    equatorial, first = all(map(_is_equatorial, stages)), stages[0].basis
    if not (equatorial or all(s.basis is not None and (s.basis == first).all() for s in stages)):
        raise refusal("changing bases, unless all have the form (|0⟩ ± exp(i·angle)|1⟩)/√2")
    tables = [_columns(*part, equatorial) for part in parts]
    columns = {title: np.concatenate([table[title] for table in tables]) for title in tables[0]}
    order = np.argsort(columns["trajectory"], kind="stable")
    for title in ("trajectory", "trajectory_length"):
        if np.ptp(columns[title]) == 0:
            del columns[title]
    write_table({title: column[order] for title, column in columns.items()}, path)


def _columns(
    rows: Array, outcomes: Array, stages: Sequence[Stage], equatorial: bool
) -> dict[str, Array]:
    columns = {"trajectory": np.repeat(rows, outcomes.shape[1]), "outcome": outcomes.ravel()}
    if equatorial:
        angles = [_angles(*pair) for pair in by_stage(outcomes, stages)]
        columns["angle"] = np.concatenate(angles, axis=1).ravel()
    return columns | {"trajectory_length": np.full(outcomes.size, outcomes.shape[1])}


def _is_equatorial(stage: Stage) -> bool:
    held = stage.vectors if stage.basis is None else stage.basis
    assert held is not None
    return stage.unit_dimension == 2 and bool((abs(abs(held) ** 2 - 0.5) <= _ROUNDING).all())


def _angles(stage: Stage, outcomes: Array) -> Array:
    """Return the angle at which each measured vector is, but for a phase, that of its outcome."""
    if stage.basis is not None:
        return np.full(outcomes.shape, np.angle(stage.basis[1, 0] * stage.basis[0, 0].conj()))
    vectors = stage.measured(outcomes)
    return np.angle((1 - 2 * outcomes) * vectors[..., 1] * vectors[..., 0].conj())
