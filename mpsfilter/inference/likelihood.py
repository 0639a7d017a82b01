"""What inference needs to know of records and their model, and what it makes of that."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial

import numpy as np

from mpsfilter._inputs import as_bounds
from mpsfilter._types import Array, Bounds
from mpsfilter.numerics.search import PEAK, Landscape, maximise
from mpsfilter.runtime.parallel import run


class Likelihoods(ABC):
    """log p(record | θ) for each of some records, whatever they are records of."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def within(self, bounds: tuple[float, float]) -> Landscape:
        """Return them in the quick form that a search needs."""

    @abstractmethod
    def chunks(self, threads: int) -> Iterable[range]:
        """Cut the records into pieces of work."""


def peaks_of(
    likelihoods: Likelihoods, bounds: Bounds, threads: int, names: Array | None = None
) -> Array:
    """Return the `PEAK` of each record. Errors may call the records by other ``names``."""
    task = partial(maximise, likelihoods.within(as_bounds(bounds)), names=names)
    peaks = np.zeros(len(likelihoods), PEAK)
    for chunk, part in run(task, likelihoods.chunks(threads), threads):
        peaks[chunk] = part
    return peaks
