"""The maximum-likelihood estimate from each run of any source."""

from collections.abc import Iterable

import numpy as np

from mpsfilter._types import Array, Box
from mpsfilter.filtering.source import Source
from mpsfilter.inference.likelihood import Likelihoods, peaks_of
from mpsfilter.inference.pool import Pool, Share, cut
from mpsfilter.inference.uncertainty import rivals_of, uncertainty_of
from mpsfilter.numerics.ascent import measure
from mpsfilter.numerics.box import Limits, as_limits
from mpsfilter.numerics.search import Landscape, Ruler, peak_type
from mpsfilter.numerics.survey import survey

#: With no bound on the information, a peak is first taken to be this many times narrower than the
#: bounds. The search goes on more finely if the record proves sharper.
_SHARPNESS = 128.0


def estimates_of(
    source: Source, bounds: Box, threads: int = 1, names: Array | None = None
) -> Array:
    """Return the peak of each run, for `estimate_of`. Errors may use other ``names``."""
    box = as_limits(bounds)
    if box.single:
        return peaks_of(Separately(source), np.append(box.low, box.high), threads, names)
    peaks = np.zeros(len(source), peak_type(len(box)))
    for row in range(len(source)):
        peaks[row] = _peak(source, row, box, threads, row if names is None else names[row])
    return peaks


def _peak(source: Source, row: int, box: Limits, threads: int, name: int) -> tuple[object, ...]:
    pool = Pool([Share(source, np.array([row]), threads)], box)
    peaks, scales, _ = survey(pool, box)
    if not peaks:
        raise pool.impossible(f"trajectory {name} is")
    top = measure(pool, box, peaks[0], scales)
    errors = uncertainty_of(top, box)
    flags = top.on_bound.any(), errors.flat.any(), len(rivals_of(top, errors, peaks)) > 0
    return top.point, top.information, top.value, *flags


class Separately(Likelihoods):
    """Each run of a source, for a single parameter. Searches mostly ask the same θ of many runs."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __len__(self) -> int:
        return len(self._source)

    def chunks(self, threads: int) -> Iterable[range]:
        return cut(self._source.sizes + 1, threads) if len(self) else []

    def within(self, bounds: tuple[float, float]) -> Landscape:
        ruler = Ruler(np.array(bounds), np.array([0, _SHARPNESS]))
        return Landscape(self._pairs, ruler, lambda peaks: ())

    def _pairs(self, rows: Array, thetas: Array) -> Array:
        values, order = np.empty(len(rows)), np.argsort(thetas, kind="stable")
        for pairs in np.split(order, np.flatnonzero(np.diff(thetas[order])) + 1):
            distinct, which = np.unique(rows[pairs], return_inverse=True)
            values[pairs] = self._source.values([float(thetas[pairs[0]])], distinct)[0, which]
        return values
