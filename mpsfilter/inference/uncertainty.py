"""What the curvature of a peak says about the errors, and what it leaves open."""

from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.ascent import Peak, Summit
from mpsfilter.numerics.box import Limits
from mpsfilter.numerics.search import RIVAL

#: A combination is undetermined if its error is more than this share of the bounds' width.
_LOOSEST = 0.5

#: It is so too if its information is this small beside that of its parts, which is rounding.
_ROUNDING = 2e-7


class Uncertainty(NamedTuple):
    covariance: Array  # with an infinite variance for each flat parameter
    flat: Array  # whether each parameter is undetermined
    directions: Array  # (count, p): the changes of θ that the data do not notice


def uncertainty_of(top: Summit, box: Limits) -> Uncertainty:
    """Invert the observed information, wherever that is possible."""
    information, bound = top.information.copy(), top.on_bound
    if bound.any() and not _is_positive(information):
        # The peak need not curve down across a bound. There its slope gives the scale.
        across = np.maximum(information.diagonal(), top.gradient**2)
        information[bound], information[:, bound] = 0, 0
        information[bound, bound] = across[bound]
    # A combination is loose if the data know less of it than a weak prior, or than rounding.
    prior = 1 / (_LOOSEST * box.width) ** 2
    sizes = np.sqrt(np.maximum(information.diagonal(), prior))
    floor = np.sqrt(prior + _ROUNDING * sizes**2)
    weights, axes = np.linalg.eigh(information / np.outer(floor, floor))
    loose, axes = weights < 1, axes / floor[:, None]
    covariance = axes[:, ~loose] / weights[~loose] @ axes[:, ~loose].T
    flat = (axes[:, loose] ** 2).sum(axis=1) > covariance.diagonal()
    covariance += axes[:, loose] @ axes[:, loose].T
    covariance[flat], covariance[:, flat] = 0, 0
    covariance[flat, flat] = np.inf
    return Uncertainty(covariance, flat, _separated(axes[:, loose].T * flat, box.width))


def _is_positive(matrix: Array) -> bool:
    if (matrix.diagonal() <= 0).any():
        return False
    sizes = np.sqrt(matrix.diagonal())
    return bool(np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] > 0)


def _separated(directions: Array, widths: Array) -> Array:
    """Return directions with the same span, of which each has a parameter of its own."""
    rows = directions[directions.any(axis=1)] / widths
    for j, row in enumerate(rows):
        if row.any():
            row /= row[pivot := np.abs(row).argmax()]
            rows -= np.outer(rows[:, pivot] * (np.arange(len(rows)) != j), row)
    rows = np.where(np.abs(rows) > 1e-3, rows, 0)
    return rows[rows.any(axis=1)] * widths


def rivals_of(top: Summit, errors: Uncertainty, peaks: list[Peak]) -> list[Peak]:
    """Return the other peaks that are nearly as high, and that the errors do not cover."""
    stderr = np.sqrt(errors.covariance.diagonal())
    return [
        peak
        for peak in peaks[1:]
        if peak.value > top.value - RIVAL and (np.abs(peak.point - top.point) > stderr).any()
    ]
