"""Put together the records of several batches of trajectories."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mpsfilter._inputs import frozen
from mpsfilter._types import Array
from mpsfilter.records.records import Group, Records, assemble, grouped
from mpsfilter.records.stage import Settings, Stage, by_stage


def joined(batches: Sequence[Group], **more: Any) -> Records:
    """Return the trajectories of all the batches, in the order of their rows."""
    alike: dict[Hashable, list[Group]] = {}
    for batch in sorted(batches, key=lambda batch: batch.rows[0]):
        alike.setdefault(_outline(batch.records), []).append(batch)
    first, groups = min(batch.rows[0] for batch in batches), []
    for members in alike.values():
        rows = np.concatenate([member.rows for member in members]) - first
        records = _concatenated([member.records for member in members], more)
        if (np.diff(rows) < 0).any():
            rows, records = np.sort(rows), records[np.argsort(rows)]
            records.seed = more.get("seed")
        groups.append(Group(rows, records))
    return grouped(groups)


def _outline(records: Records) -> Hashable:
    """Return what batches must share to be held in the same arrays."""
    tables = (stage.settings.items() for stage in records.stages)
    shapes = (tuple((name, each.values.shape[1:]) for name, each in table) for table in tables)
    return records.final_outcomes is None, *shapes, *(stage.steps for stage in records.stages)


def _concatenated(parts: Sequence[Records], more: dict[str, Any]) -> Records:
    columns = zip(*(by_stage(part.outcomes, part.stages) for part in parts), strict=True)
    final = {
        name: _stacked([getattr(part, name) for part in parts])
        for name in ("final_outcomes", "final_vectors")
        if parts[0].final_outcomes is not None
    }
    return assemble(
        _stacked([part.outcomes for part in parts]), [*map(_stage, columns)], **final, **more
    )


def _stage(parts: Sequence[tuple[Stage, Array]]) -> Stage:
    stages = [stage for stage, _ in parts]
    first, basis, vectors = stages[0], stages[0].basis, None
    if basis is None or not all(s.basis is not None and (s.basis == basis).all() for s in stages):
        basis, vectors = None, _stacked([stage.measured(outcomes) for stage, outcomes in parts])
    if first.tuned is None:
        return Stage(first.steps, basis, vectors)
    # The tables get one row for each θ₀.
    tables = {x: np.concatenate([s.settings[x].values for s in stages]) for x in first.settings}
    _, kept, rows = np.unique(tables["tuned"], axis=0, return_index=True, return_inverse=True)
    own = [stage.settings["tuned"] for stage in stages]
    starts = np.cumsum([0, *(len(each.values) for each in own[:-1])])
    index = rows.ravel()[np.concatenate([x.index + at for x, at in zip(own, starts, strict=True)])]
    settings = {name: Settings(table[kept], index) for name, table in tables.items()}
    return Stage(first.steps, basis, vectors, **settings)


def _stacked(parts: list[Array]) -> Array:
    """Concatenate, with no copy if the parts are the consecutive slices of one array."""
    whole, rows = parts[0].base, sum(map(len, parts))
    if (
        whole is not None
        and whole.shape == (rows, *parts[0].shape[1:])
        and all(p.base is whole for p in parts)
    ):
        return frozen(whole)
    return frozen(np.concatenate(parts))
