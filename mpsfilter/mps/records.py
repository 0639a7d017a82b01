"""Records of measuring every site of an MPS."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import TOLERANCE, Array, as_count, frozen
from mpsfilter.records import archive
from mpsfilter.records.atomic import FilePath


@dataclass(frozen=True, eq=False, repr=False)
class MPSRecords(Summarised):
    """Outcomes and measured vectors, from `MPSExperiment.simulate` or `ZZJ.records`.

    Attributes:
        outcomes: ``(trajectories, sites)``. For a fed vector, the number of the nearest column.
        vectors: For each site, the measured vectors, ``(trajectories, dimension of the site)``.
        seed: The seed that repeats a simulation, or ``None``.
    """

    outcomes: Array
    vectors: tuple[Array, ...]
    seed: int | None = None

    def __post_init__(self) -> None:
        for array in (self.outcomes, *self.vectors):
            frozen(array)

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
        meta, arrays = archive.read(path, "mps records")
        try:
            dims = [as_count(size, "each of dims") for size in meta["dims"]]
            seed = None if meta["seed"] is None else as_count(meta["seed"], "seed", minimum=0)
            outcomes, flat = arrays["outcomes"], arrays["vectors"].astype(complex)
            if (outcomes.shape[1:], flat.shape) != ((len(dims),), (len(outcomes), sum(dims))):
                raise ValueError("the shapes of its arrays disagree")
            if outcomes.dtype.kind != "i" or not ((outcomes >= 0) & (outcomes < dims)).all():
                raise ValueError("an outcome is out of range")
            vectors = tuple(part.copy() for part in np.split(flat, np.cumsum(dims)[:-1], axis=1))
            if not all((abs(np.linalg.norm(v, axis=1) - 1) <= TOLERANCE).all() for v in vectors):
                raise ValueError("a vector is not normalised")
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return cls(outcomes, vectors, seed)

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, trajectories: Any) -> Self:
        """Select trajectories by a number, a slice, a list of numbers or a mask."""
        rows = np.atleast_1d(np.arange(len(self))[trajectories])
        return type(self)(self.outcomes[rows], tuple(v[rows] for v in self.vectors), self.seed)

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"trajectories": f"{len(self):,}", "sites": f"{len(self.vectors):,}"}
        if self.seed is not None:
            rows["seed"] = str(self.seed)
        return "MPSRecords", rows
