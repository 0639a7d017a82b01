"""Records of measuring every site of an MPS."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import Array, frozen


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
