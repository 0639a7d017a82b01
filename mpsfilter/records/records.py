"""Outcomes, together with all that their likelihood needs."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Self, cast

import numpy as np

from mpsfilter._display import Summarised, show
from mpsfilter._foreign import is_a
from mpsfilter._inputs import are_first, as_bases, as_rows, frozen
from mpsfilter._types import Array, Basis, FilePath, Numbers, Rows
from mpsfilter.files import archive
from mpsfilter.files.atomic import as_path
from mpsfilter.records import packing
from mpsfilter.records.from_csv import read_csv, stage_of
from mpsfilter.records.outcomes import (
    as_outcomes,
    as_unequal,
    bases_for_each,
    unit_dimension_of,
    warn_if_ambiguous,
)
from mpsfilter.records.ragged import by_length, is_ragged
from mpsfilter.records.stage import Stage, by_stage
from mpsfilter.records.to_csv import write_csv


class Records(Summarised):
    """Measurement records: outcomes, and the vectors and absorbers that they belong to.

    `simulate` and the online filters make these. Call the constructor for your own data.

    Args:
        outcomes: Whole numbers ``0 … k-1``, of shape ``(n,)`` or ``(trajectories, n)``, or a
            list of trajectories of unequal length.
        basis: A unitary whose columns are the basis vectors. One for all units, ``(k, k)``;
            one for each step, ``(n, k, k)``; or ``(trajectories, n, k, k)``. For unequal
            lengths, one for all, or a list with ``(k, k)`` or ``(n, k, k)`` for each trajectory.

    Attributes:
        outcomes: ``(trajectories, n)``, read-only. For unequal lengths, this and ``vectors``
            are tuples with an array for each trajectory, and only a selection of one length
            has ``n`` and ``stages``.
        stages: The runs of steps between changes of the apparatus. Each has ``steps``, and
            ``theta0`` for every trajectory (``None`` if no filter was used).
        final_outcomes: ``(trajectories,)`` for a final measurement of system and absorber,
            or ``None``.
        final_vectors: ``(trajectories, D)``, the basis vectors of those outcomes, or ``None``.
        system_dimension: The d of the model that made the records, or ``None`` if unknown.
        seed: The seed that repeats a simulation, or ``None`` for measured data. A selection
            keeps it only if it is the first trajectories, in order.

    See also:
        `Records.from_csv` reads a file, and `mle` estimates θ. `Clicks` holds the times of
        clicks, and `Currents` voltages.

    Examples:
        >>> records = mf.Records([0, 1, 1, 0], basis=np.eye(2))
        >>> records.outcomes.shape
        (1, 4)
        >>> mf.Records([[0, 1, 1], [1]], basis=np.eye(2)).lengths
        array([3, 1])
    """

    outcomes: Array
    stages: tuple[Stage, ...]
    final_outcomes: Array | None = None
    final_vectors: Array | None = None
    system_dimension: int | None = None
    seed: int | None = None

    def __init__(self, outcomes: Numbers, basis: Basis) -> None:
        if is_ragged(outcomes):
            own = bases_for_each(basis, [len(run) for run in cast(Any, outcomes)])
            unequal = _of_lengths(*as_unequal(outcomes, own[0].shape[-1]), own, Records)
            self.__class__, self.__dict__ = unequal.__class__, unequal.__dict__
            return
        bases = as_bases(basis)
        self._hold(as_outcomes(outcomes, bases.shape[-1]), bases)
        warn_if_ambiguous(self.outcomes, bases)

    def _hold(self, outcomes: Array, bases: Array) -> None:
        self.outcomes, k = frozen(outcomes), bases.shape[-1]
        count, n = outcomes.shape
        if bases.ndim == 2:
            self.stages = (Stage(n, basis=frozen(bases)),)
            return
        if bases.shape[:-2] not in ((n,), (count, n)):
            raise ValueError(
                f"basis must have shape {(k, k)}, {(n, k, k)} or {(count, n, k, k)} "
                f"to fit outcomes of shape {(count, n)}, got {bases.shape}"
            )
        columns = self.outcomes[:, :, None, None]
        vectors = np.take_along_axis(np.broadcast_to(bases, (count, n, k, k)), columns, axis=3)
        self.stages = (Stage(n, vectors=frozen(np.ascontiguousarray(vectors[..., 0]))),)

    def save(self, path: FilePath) -> None:
        """Write the records, whole, to an ``.npz`` file at exactly ``path``.

        An existing file is replaced only once the new one is complete.
        """
        archive.write(path, "records", *self._packed())

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read records that `save` wrote, bit for bit.

        Raises:
            ValueError: If the file is damaged, is not a file of records, or is too new.
        """
        with archive.opened(path, "records", "holds damaged records") as (meta, arrays):
            if "groups" not in meta:
                return assemble(**packing.unpack(meta, arrays), cls=cls)
            parts = packing.unpack_groups(meta, arrays)
            return grouped([Group(rows, assemble(**part)) for rows, part in parts])

    def _packed(self) -> tuple[dict[str, Any], dict[str, Array], int]:
        """Return the ``meta`` and arrays of a file, and the oldest format that can hold them."""
        meta, arrays = packing.pack(**vars(self))
        return meta, arrays, 2 if arrays["theta0"].ndim > 1 else 1

    @classmethod
    def from_csv(cls, path: FilePath, basis: Basis | None = None) -> Self:
        """Read measured data from a CSV file, with one row for each unit, in the order measured.

        The file is a bare column of outcomes, or has a header that names these columns:

        - ``outcome``: a whole number, ``0 … k-1``, or ``True`` or ``False``.
        - ``angle``, optional: φ in radians, for the basis (|0⟩ ± exp(iφ)|1⟩)/√2, in which
          outcome 0 is the plus.
        - ``trajectory``, optional: a label. Trajectories are kept in order of first appearance.
          They may differ in length, with a warning if the file looks cut short.

        Encoding, separator and decimal mark are detected. Other columns, empty rows, comments
        that begin with ``#`` and titles above the header are ignored.

        Args:
            path: The file, of at most 250 MB and 5,000,000 rows.
            basis: What was measured, as for the constructor, if the file has no angles.

        Raises:
            ValueError: With the line and the cause, for anything missing or ambiguous.
        """
        k = None if basis is None else unit_dimension_of(basis)
        outcomes, angles, offsets = read_csv(as_path(path), k)
        if angles is not None:
            parts = ((rows, outcomes[x], angles[x]) for rows, x in by_length(offsets))
            return grouped([Group(r, assemble(x, [stage_of(x, a)], cls)) for r, x, a in parts])
        lengths = np.diff(offsets).tolist()  # a file says what is a trajectory, so none is in doubt
        bases = bases_for_each(basis, lengths) if len(set(lengths)) > 1 else as_bases(basis)
        return _of_lengths(outcomes, offsets, bases, cls)

    def to_csv(self, path: FilePath) -> None:
        """Write a CSV file from which `from_csv` gives records with the same likelihood.

        Bases of the form (|0⟩ ± exp(iφ)|1⟩)/√2 are written as angles. Records in any other one
        basis are written as outcomes alone, and need that ``basis`` to be read. The seed and
        the values of θ₀, which the likelihood does not depend on, are kept only by `save`.

        Raises:
            ValueError: For records with an absorber, a final measurement, or changing bases
                that angles do not describe. No file is written.
        """
        groups = groups_of(self)
        final = any(part.final_outcomes is not None for _, part in groups)
        write_csv([(rows, part.outcomes, part.stages) for rows, part in groups], final, path)

    @property
    def n(self) -> int:
        """The number of units in each trajectory."""
        return int(self.outcomes.shape[1])

    @property
    def lengths(self) -> Array:
        """``(trajectories,)``: the number of units in each trajectory."""
        return by_group(lambda records, rows: np.full(len(rows), records.n), self)

    @property
    def unit_dimension(self) -> int:
        """The number k of possible outcomes of a step."""
        return self.stages[0].unit_dimension

    @property
    def vectors(self) -> Array:
        """``(trajectories, n, k)``: the basis vector of each outcome."""
        parts = [
            stage.measured(outcomes) for stage, outcomes in by_stage(self.outcomes, self.stages)
        ]
        return frozen(parts[0].view() if len(parts) == 1 else np.concatenate(parts, axis=1))

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, trajectories: Rows) -> Self:
        """Select trajectories by a number, a slice, a list of numbers or a mask."""
        rows = as_rows(trajectories, len(self))
        return self._select(rows, self.seed if are_first(rows, len(self)) else None)

    def _select(self, rows: slice | Array, seed: int | None) -> Self:
        return assemble(
            self.outcomes[rows],
            [stage.select(rows) for stage in self.stages],
            final_outcomes=None if self.final_outcomes is None else self.final_outcomes[rows],
            final_vectors=None if self.final_vectors is None else self.final_vectors[rows],
            system_dimension=self.system_dimension,
            seed=seed,
            cls=type(self),
        )

    def _summary(self) -> tuple[str, dict[str, str]]:
        stages = [f"{stage.steps:,} steps, {_describe(stage)}" for stage in self.stages]
        if len(stages) > 8:
            stages[3:-1] = [f"… {len(stages) - 4:,} more"]
        rows = {
            "trajectories": f"{len(self):,}",
            "steps": f"{self.n:,}, with {self.unit_dimension} outcomes each",
            "stages": "\n".join(stages),
        }
        if self.final_outcomes is not None:
            rows["system"] = "measured at the end"
        if self.seed is not None:
            rows["seed"] = str(self.seed)
        return "Records", rows


class Group(NamedTuple):
    """Trajectories that went through stages of the same kinds, and their rows among others."""

    rows: Array
    records: Records


class _Grouped(Records):
    """Records whose trajectories parted ways, as ``then`` chose stages of different kinds."""

    groups: tuple[Group, ...]

    def _differs(self) -> NoReturn:
        raise AttributeError(
            "these trajectories went through different stages: ask one of them, as records[0]"
        )

    stages = final_outcomes = final_vectors = cast(Any, property(_differs))

    @property
    def unit_dimension(self) -> int:
        return self.groups[0].records.unit_dimension

    @property
    def vectors(self) -> Array:
        return frozen(by_group(lambda records, _: records.vectors, self))

    def _packed(self) -> tuple[dict[str, Any], dict[str, Array], int]:
        return *packing.pack_groups([(rows, vars(part)) for rows, part in self.groups]), 2

    @cached_property
    def _owners(self) -> Array:
        """The number of each trajectory's group."""
        owners = np.empty(len(self), np.intp)
        for number, (rows, _) in enumerate(self.groups):
            owners[rows] = number
        return owners

    def _select(self, rows: slice | Array, seed: int | None) -> Any:
        wanted, groups = np.arange(len(self._owners))[rows], []
        for number in np.unique(owners := self._owners[wanted]):
            (own, records), places = self.groups[number], np.flatnonzero(owners == number)
            part = records._select(np.searchsorted(own, wanted[places]), seed)
            groups.append(Group(places, part))
        return grouped(groups) if groups else self.groups[0].records[:0]

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = self.groups[0].records._summary()[1] | {"trajectories": f"{len(self):,}"}
        rows.pop("system", None)
        return "Records", rows | {"stages": f"{len(self.groups)} different sequences"}


class _Unequal(_Grouped):
    """Records whose trajectories differ in length."""

    def _differs(self) -> NoReturn:
        raise AttributeError(
            "these trajectories differ in length: see .lengths, or ask one of them, as records[0]"
        )

    n = stages = cast(Any, property(_differs))
    final_outcomes = final_vectors = None
    outcomes = cast(Any, cached_property(lambda self: self._each("outcomes")))
    vectors = cast(Any, property(lambda self: self._each("vectors")))

    def _each(self, name: str) -> tuple[Array, ...]:
        found: dict[int, Array] = {}
        for rows, part in self.groups:
            found.update(zip(rows.tolist(), getattr(part, name), strict=True))
        return tuple(found[row] for row in range(len(found)))

    def __len__(self) -> int:
        return sum(len(rows) for rows, _ in self.groups)

    def _summary(self) -> tuple[str, dict[str, str]]:
        steps = f"from {self.lengths.min():,} to {self.lengths.max():,}"
        steps += f", with {self.unit_dimension} outcomes each"
        return "Records", {"trajectories": f"{len(self):,}", "steps": steps}


def _of_lengths(outcomes: Array, offsets: Array, bases: Array | list[Array], cls: Any) -> Any:
    """Return records of outcomes that lie end to end, in one basis or each trajectory's own."""
    groups = []
    for rows, places in by_length(offsets):
        own, records = bases, cls.__new__(cls)
        if isinstance(own, list):
            shape = (places.shape[1], *own[0].shape[-2:])
            own = np.array([np.broadcast_to(own[row], shape) for row in rows])
        records._hold(outcomes[places], own)
        groups.append(Group(rows, records))
    return grouped(groups)


def grouped(groups: Sequence[Group]) -> Any:
    """Return the records of groups whose increasing rows are, together, 0, 1, 2, …."""
    if len(groups) == 1:
        return groups[0].records
    first = groups[0].records
    kind = _Grouped if all(part.n == first.n for _, part in groups) else _Unequal
    records = kind.__new__(kind)
    records.groups, records.system_dimension = tuple(groups), first.system_dimension
    records.seed = first.seed
    if kind is _Grouped:
        records.outcomes = frozen(by_group(lambda x, _: x.outcomes, records))
    return records


def groups_of(records: Records) -> Sequence[Group]:
    """Return the parts of records that have one length and one list of stages each."""
    if isinstance(records, _Grouped):
        return records.groups
    return [Group(np.arange(len(as_records(records))), records)]


def by_group(function: Callable[[Records, Array], Array], records: Records) -> Array:
    """Return an entry for each trajectory, from a function of each group's records and rows."""
    groups = groups_of(records)
    parts = [function(part, rows) for rows, part in groups]
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts)[np.argsort(np.concatenate([group.rows for group in groups]))]


def assemble(outcomes: Array, stages: Sequence[Stage], cls: Any = Records, **more: Any) -> Any:
    """Make records from their attributes, which are known to be sound."""
    records = cls.__new__(cls)
    vars(records).update(more, outcomes=frozen(outcomes.view()), stages=tuple(stages))
    return records


def as_records(records: Any) -> Records:
    """Return the argument, if it is records."""
    if is_a(records, "mpsfilter.Clicks", "mpsfilter.Currents"):
        raise TypeError(f"records must be Records of steps here, got {type(records).__name__}")
    if not isinstance(records, Records):
        raise TypeError(
            f"records must be Records, got {type(records).__name__}; "
            "for bare outcomes, use Records(outcomes, basis=…), for times Clicks(times), "
            "and for voltages Currents(signal, dt)"
        )
    return records


def _describe(stage: Stage) -> str:
    kind = "a basis for each step" if stage.basis is None else "fixed basis"
    if stage.theta0 is None:
        return kind
    kind = "filter" if stage.basis is None else kind
    kind += " with absorber" if stage.absorber else " without absorber"
    values = np.unique(stage.theta0, axis=0)
    if values.ndim > 1:
        which = f"θ₀ = {show(values[0])}" if len(values) == 1 else f"{len(values):,} values of θ₀"
        return f"{kind}, {which}"
    if len(values) > 1:
        return f"{kind}, θ₀ from {values[0]:.4g} to {values[-1]:.4g}"
    return f"{kind}, θ₀ = {values[0]:.6g}" if len(values) else kind
