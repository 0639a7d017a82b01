"""Records as the few arrays of an archive, and back again with every part checked.

Stages share the arrays, so a file has the same members for one stage as for thousands.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from mpsfilter._inputs import as_count, frozen
from mpsfilter._types import Array
from mpsfilter.files.checks import (
    cut,
    require,
    require_normalised,
    require_range,
    require_unitary,
    take,
    whole_or_none,
)
from mpsfilter.records.stage import OUTCOME, Settings, Stage, Tuning, settings_of

_Part = TypeVar("_Part")

#: In the table of stages: the stage has no fixed basis, or no filter.
_NONE = -1


def pack(
    outcomes: Array, stages: Sequence[Stage], **more: Any
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the ``meta`` and the arrays that hold records with these attributes."""
    count, k = len(outcomes), stages[0].unit_dimension
    bases, basis_rows = _distinct(stage.basis for stage in stages)
    tunings, tuning_rows = _distinct(stage.tuning for stage in stages)
    vectors = [stage.vectors for stage in stages if stage.vectors is not None]
    sizes = [(len(t.theta0), 0, 0) if t.prepared is None else t.prepared.shape for t in tunings]
    arrays = {
        "outcomes": outcomes.astype(np.min_scalar_type(k - 1)),
        "stages": np.column_stack([[stage.steps for stage in stages], basis_rows, tuning_rows]),
        "bases": np.array(bases, complex).reshape(-1, k, k),
        "vectors": _join(vectors or [np.empty((count, 0, k))], axis=1),
        "tunings": np.array(sizes, np.int64).reshape(-1, 3),
        "index": np.array([t.index for t in tunings], np.int64).reshape(len(tunings), count),
        "theta0": np.concatenate([t.theta0 for t in tunings] or [np.empty(0)]),
        "absorbers": _join([t.absorbers.ravel() for t in tunings if t.absorbers is not None]),
        "prepared": _join([t.prepared.ravel() for t in tunings if t.prepared is not None]),
    }
    if more.get("final_outcomes") is not None:
        arrays["final_outcomes"] = more["final_outcomes"]
        arrays["final_vectors"] = _join([more["final_vectors"]])
    return {name: more.get(name) for name in ("seed", "system_dimension")}, arrays


def unpack(meta: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    """Return the attributes of the records, or raise a `ValueError` naming the fault."""
    outcomes = take(arrays, "outcomes", np.integer, (None, None))
    count, n = outcomes.shape
    bases = take(arrays, "bases", complex, (None, None, None))
    k = bases.shape[-1]
    require(bases.shape[1] == k > 0, f"bases must be square, got shape {bases.shape}")
    require_unitary(bases, "bases")
    require_range(outcomes, "outcomes", 0, k - 1)
    tunings = _tunings(arrays, count, k)

    steps, basis_rows, tuning_rows = take(arrays, "stages", np.int64, (None, 3)).T
    require_range(steps, "the steps of a stage", 0, n)
    require(len(steps) > 0 and steps.sum() == n, f"the stages must add up to {n} steps")
    require_range(basis_rows, "the basis of a stage", _NONE, len(bases) - 1)
    require_range(tuning_rows, "the tuning of a stage", _NONE, len(tunings) - 1)
    held = np.where(basis_rows == _NONE, steps, 0)
    vectors = take(arrays, "vectors", complex, (count, int(held.sum()), k))
    require_normalised(vectors, "vectors")
    parts, fixed = np.split(vectors, held.cumsum()[:-1], axis=1), list(bases)
    settings = [*(settings_of(*tuning) for tuning in tunings), []]  # the last is row _NONE
    stages = [
        Stage(
            int(length),
            None if basis == _NONE else fixed[basis],
            frozen(np.ascontiguousarray(part)) if basis == _NONE else None,
            *settings[tuning],
        )
        for length, basis, tuning, part in zip(steps, basis_rows, tuning_rows, parts, strict=True)
    ]

    d = whole_or_none(meta, "system_dimension", 1)
    dimensions = {t.prepared.shape[1] for t in tunings if t.prepared is not None} | {d}
    require(len(dimensions - {None}) <= 1, "its parts disagree on the system's dimension")
    return {
        "outcomes": outcomes.astype(OUTCOME),
        "stages": stages,
        "system_dimension": d,
        "seed": whole_or_none(meta, "seed", 0),
        **_final_measurement(arrays, count, d, stages[-1].prepared),
    }


def pack_groups(
    groups: Sequence[tuple[Array, dict[str, Any]]],
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The same for several sets of attributes, each with its rows among all the trajectories."""
    arrays: dict[str, Array] = {}
    for number, (rows, attributes) in enumerate(groups):
        meta, own = pack(**attributes)
        arrays |= {f"{number}.{name}": array for name, array in (own | {"rows": rows}).items()}
    return meta | {"groups": len(groups)}, arrays


def unpack_groups(meta: dict[str, Any], arrays: dict[str, Array]) -> list[tuple[Array, Any]]:
    """Return what `pack_groups` was given."""
    groups = []
    for number in range(as_count(meta["groups"], "groups")):
        own = {
            x.partition(".")[2]: array for x, array in arrays.items() if x.startswith(f"{number}.")
        }
        attributes = unpack(meta, own)
        rows = take(own, "rows", np.int64, (len(attributes["outcomes"]),))
        require(len(rows) and (np.diff(rows) > 0).all(), "the rows of a group must increase")
        groups.append((rows, attributes))
    every = np.sort(np.concatenate([rows for rows, _ in groups]))
    require((every == np.arange(len(every))).all(), "each trajectory must be in one group")
    sizes = {x["stages"][0].unit_dimension for _, x in groups}
    require(len(sizes) == 1, "its groups disagree on the dimension of the units")
    return groups


def _tunings(arrays: dict[str, Array], count: int, k: int) -> list[Tuning]:
    table = take(arrays, "tunings", np.int64, (None, 3))
    require_range(table, "tunings", 0, 2**31)
    sizes = table.tolist()
    index = take(arrays, "index", np.int64, (len(sizes), count))
    columns = (None,) if np.ndim(arrays.get("theta0", 0)) == 2 else ()  # one for each parameter
    every = take(arrays, "theta0", float, (int(table[:, 0].sum()), *columns))
    theta0 = np.split(every, table[:, 0].cumsum())
    absorbers = cut(arrays, "absorbers", complex, [(rows, r * k, r * k) for rows, _, r in sizes])
    prepared = cut(arrays, "prepared", complex, sizes)
    tunings = []
    for t, (rows, d, r) in enumerate(sizes):
        require_range(index[t], "index", 0, rows - 1)
        used = np.unique(index[t])
        if r:
            require_unitary(absorbers[t][used], "absorbers")
            require_normalised(prepared[t][used].reshape(len(used), d * r), "prepared")
        tunings.append(Tuning(index[t], theta0[t], *([absorbers[t], prepared[t]] if r else [])))
    return tunings


def _final_measurement(
    arrays: dict[str, Array], count: int, d: int | None, prepared: Settings | None
) -> dict[str, Array]:
    if "final_outcomes" not in arrays and "final_vectors" not in arrays:
        return {}
    size = d if prepared is None else math.prod(prepared.values.shape[1:])
    outcomes = take(arrays, "final_outcomes", np.integer, (count,))
    vectors = take(arrays, "final_vectors", complex, (count, size))
    require_range(outcomes, "final_outcomes", 0, vectors.shape[1] - 1)
    require_normalised(vectors, "final_vectors")
    return {"final_outcomes": frozen(outcomes.astype(OUTCOME)), "final_vectors": vectors}


def _distinct(parts: Iterable[_Part | None]) -> tuple[list[_Part], Array]:
    """Return the distinct objects, and the place of each part among them."""
    found: dict[int, tuple[int, _Part]] = {}
    rows = [_NONE if p is None else found.setdefault(id(p), (len(found), p))[0] for p in parts]
    return [part for _, part in found.values()], np.array(rows, np.int64)


def _join(parts: list[Array], axis: int = 0) -> Array:
    """Concatenate into one complex array, without copying a part that is alone."""
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)], axis)
    return np.asarray(whole, complex)
