"""Records as the few arrays of an archive, and back again with every part checked.

Stages share the arrays, so a file has the same members for one stage as for thousands.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mpsfilter._inputs import TOLERANCE, Array, frozen
from mpsfilter.records.stage import OUTCOME, Stage, Tuning

if TYPE_CHECKING:
    from mpsfilter.records.records import Records

_Part = TypeVar("_Part")

#: In the table of stages: the stage has no fixed basis, or no filter.
_NONE = -1


def pack(records: "Records") -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the ``meta`` and the arrays that hold the records whole."""
    count, k, stages = len(records), records.unit_dimension, records.stages
    bases, basis_rows = _distinct(stage.basis for stage in stages)
    tunings, tuning_rows = _distinct(stage.tuning for stage in stages)
    vectors = [stage.vectors for stage in stages if stage.vectors is not None]
    sizes = [(len(t.theta0), 0, 0) if t.prepared is None else t.prepared.shape for t in tunings]
    arrays = {
        "outcomes": records.outcomes.astype(np.min_scalar_type(k - 1)),
        "stages": np.column_stack([[stage.steps for stage in stages], basis_rows, tuning_rows]),
        "bases": np.array(bases, complex).reshape(-1, k, k),
        "vectors": _join(vectors or [np.empty((count, 0, k))], axis=1),
        "tunings": np.array(sizes, np.int64).reshape(-1, 3),
        "index": np.array([t.index for t in tunings], np.int64).reshape(len(tunings), count),
        "theta0": np.concatenate([np.empty(0), *(t.theta0 for t in tunings)]),
        "absorbers": _join([t.absorbers.ravel() for t in tunings if t.absorbers is not None]),
        "prepared": _join([t.prepared.ravel() for t in tunings if t.prepared is not None]),
    }
    if records.final_outcomes is not None and records.final_vectors is not None:
        arrays["final_outcomes"] = records.final_outcomes
        arrays["final_vectors"] = _join([records.final_vectors])
    return {"seed": records.seed, "system_dimension": records.system_dimension}, arrays


def unpack(meta: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    """Return the arguments of `Records._assemble`, or raise a `ValueError` naming the fault."""
    outcomes = _take(arrays, "outcomes", np.integer, (None, None))
    count, n = outcomes.shape
    bases = _take(arrays, "bases", complex, (None, None, None))
    k = bases.shape[-1]
    _require(bases.shape[1] == k > 0, f"bases must be square, got shape {bases.shape}")
    _require_unitary(bases, "bases")
    _require_range(outcomes, "outcomes", 0, k - 1)
    tunings = _tunings(arrays, count, k)

    steps, basis_rows, tuning_rows = _take(arrays, "stages", np.int64, (None, 3)).T
    _require_range(steps, "the steps of a stage", 0, n)
    _require(len(steps) > 0 and steps.sum() == n, f"the stages must add up to {n} steps")
    _require_range(basis_rows, "the basis of a stage", _NONE, len(bases) - 1)
    _require_range(tuning_rows, "the tuning of a stage", _NONE, len(tunings) - 1)
    held = np.where(basis_rows == _NONE, steps, 0)
    vectors = _take(arrays, "vectors", complex, (count, int(held.sum()), k))
    _require_normalised(vectors, "vectors")
    parts, fixed = np.split(vectors, held.cumsum()[:-1], axis=1), list(bases)
    stages = [
        Stage(
            int(length),
            basis=None if basis == _NONE else fixed[basis],
            vectors=frozen(np.ascontiguousarray(part)) if basis == _NONE else None,
            tuning=None if tuning == _NONE else tunings[tuning],
        )
        for length, basis, tuning, part in zip(steps, basis_rows, tuning_rows, parts, strict=True)
    ]

    d = _whole_or_none(meta, "system_dimension", 1)
    dimensions = {t.prepared.shape[1] for t in tunings if t.prepared is not None} | {d}
    _require(len(dimensions - {None}) <= 1, "its parts disagree on the system's dimension")
    return {
        "outcomes": outcomes.astype(OUTCOME),
        "stages": stages,
        "system_dimension": d,
        "seed": _whole_or_none(meta, "seed", 0),
        **_final_measurement(arrays, count, d, stages[-1].tuning),
    }


def _tunings(arrays: dict[str, Array], count: int, k: int) -> list[Tuning]:
    table = _take(arrays, "tunings", np.int64, (None, 3))
    _require_range(table, "tunings", 0, 2**31)
    sizes = table.tolist()
    index = _take(arrays, "index", np.int64, (len(sizes), count))
    theta0 = _cut(arrays, "theta0", float, [(rows,) for rows, _, _ in sizes])
    absorbers = _cut(arrays, "absorbers", complex, [(rows, r * k, r * k) for rows, _, r in sizes])
    prepared = _cut(arrays, "prepared", complex, sizes)
    tunings = []
    for t, (rows, d, r) in enumerate(sizes):
        _require_range(index[t], "index", 0, rows - 1)
        if r == 0:
            tunings.append(Tuning(index[t], theta0[t]))
            continue
        used = np.unique(index[t])
        _require_unitary(absorbers[t][used], "absorbers")
        _require_normalised(prepared[t][used].reshape(len(used), d * r), "prepared")
        tunings.append(Tuning(index[t], theta0[t], absorbers[t], prepared[t]))
    return tunings


def _final_measurement(
    arrays: dict[str, Array], count: int, d: int | None, last: Tuning | None
) -> dict[str, Array]:
    if "final_outcomes" not in arrays and "final_vectors" not in arrays:
        return {}
    size = d if last is None or last.prepared is None else math.prod(last.prepared.shape[1:])
    outcomes = _take(arrays, "final_outcomes", np.integer, (count,))
    vectors = _take(arrays, "final_vectors", complex, (count, size))
    _require_range(outcomes, "final_outcomes", 0, vectors.shape[1] - 1)
    _require_normalised(vectors, "final_vectors")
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


def _take(arrays: dict[str, Array], name: str, kind: Any, shape: tuple[int | None, ...]) -> Array:
    """Return a finite, read-only array of this type and shape. ``None`` allows any length."""
    _require(name in arrays, f"the array {name!r} is missing")
    array = arrays[name]
    kinds, word = {complex: ("fc", "complex"), float: ("f", "real")}.get(kind, ("iu", "whole"))
    _require(array.dtype.kind in kinds, f"{name} must hold {word} numbers, got {array.dtype}")
    fits = array.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    _require(fits, f"{name} must have shape {shape}, got {array.shape}".replace("None", "any"))
    _require(np.isfinite(array).all(), f"{name} holds NaN or infinity")
    return frozen(np.ascontiguousarray(array, None if kind is np.integer else kind))


def _cut(arrays: dict[str, Array], name: str, kind: Any, shapes: list[Any]) -> list[Array]:
    """Cut a flat array into consecutive pieces of the given shapes."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = _take(arrays, name, kind, (sum(sizes),))
    pieces = np.split(flat, np.cumsum(sizes, dtype=np.int64))[:-1]
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _whole_or_none(meta: dict[str, Any], name: str, minimum: int) -> int | None:
    value = meta.get(name)
    sound = value is None or (type(value) is int and value >= minimum)
    _require(sound, f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return value


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _require_range(values: Array, name: str, low: int, high: int) -> None:
    for value in (int(values.min()), int(values.max())) if values.size else ():
        _require(low <= value <= high, f"{name} must be in the range {low} to {high}, got {value}")


def _require_normalised(vectors: Array, name: str) -> None:
    parts = vectors.view(float)
    defect = np.abs(np.einsum("...i,...i", parts, parts) - 1).max(initial=0.0)
    _require(defect <= TOLERANCE, f"{name} must be normalised, but max |‖v‖² − 1| = {defect:.3g}")


def _require_unitary(matrices: Array, name: str) -> None:
    if len(matrices):
        product = matrices.conj().swapaxes(1, 2) @ matrices
        defect = np.abs(product - np.eye(matrices.shape[-1])).max()
        _require(defect <= TOLERANCE, f"{name} must be unitary, but max |U†U − 1| = {defect:.3g}")
