"""Records of measuring every site of an MPS."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._foreign import plain
from mpsfilter._inputs import TOLERANCE, are_first, as_count, as_rows, frozen
from mpsfilter._types import Array, FilePath, Rows
from mpsfilter.files import archive
from mpsfilter.files.checks import norm_defect, require, take, whole_or_none


@dataclass(frozen=True, eq=False, repr=False)
class MPSRecords(Summarised):
    """Outcomes and measured vectors, from `MPSExperiment.simulate` or `ZZJ.records`.

    Attributes:
        outcomes: ``(trajectories, sites)``. For a fed vector, the number of the nearest column.
        vectors: For each site, the measured vectors, ``(trajectories, dimension of the site)``.
        seed: The seed that repeats a simulation, or ``None``. Of a selection, only the first
            so many trajectories keep it.
    """

    outcomes: Array
    vectors: tuple[Array, ...]
    seed: int | None = None

    def __post_init__(self) -> None:
        outcomes = frozen(np.asarray(plain(self.outcomes, "outcomes")))
        vectors = tuple(frozen(np.asarray(plain(site, "vectors"))) for site in self.vectors)
        vars(self).update(outcomes=outcomes, vectors=vectors)

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each measured site."""
        return tuple(vectors.shape[1] for vectors in self.vectors)

    def save(self, path: FilePath) -> None:
        """Write the records to an ``.npz`` file, atomically."""
        arrays = {"outcomes": self.outcomes, "vectors": np.concatenate(self.vectors, axis=1)}
        archive.write(path, "mps records", {"dims": self.dims, "seed": self.seed}, arrays)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read records that `save` wrote."""
        with archive.opened(path, "mps records") as (meta, arrays):
            dims = [as_count(size, "each of dims") for size in meta["dims"]]
            outcomes = take(arrays, "outcomes", np.integer, (None, len(dims)))
            flat = take(arrays, "vectors", complex, (len(outcomes), sum(dims)))
            require(((outcomes >= 0) & (outcomes < dims)).all(), "an outcome is out of range")
            vectors = tuple(part.copy() for part in np.split(flat, np.cumsum(dims)[:-1], axis=1))
            require(max(map(norm_defect, vectors)) <= TOLERANCE, "a vector is not normalised")
            return cls(outcomes, vectors, whole_or_none(meta, "seed", 0))

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, trajectories: Rows) -> Self:
        """Select trajectories by a number, a slice, a list of numbers or a mask."""
        rows = as_rows(trajectories, len(self))
        outcomes, vectors = self.outcomes[rows], tuple(site[rows] for site in self.vectors)
        return type(self)(outcomes, vectors, self.seed if are_first(rows, len(self)) else None)

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"trajectories": f"{len(self):,}", "sites": f"{len(self.vectors):,}"}
        if self.seed is not None:
            rows["seed"] = str(self.seed)
        return "MPSRecords", rows
