"""Find the peaks of a log-likelihood of several parameters, throughout its bounds.

The box is sampled at evenly scattered points, whose number doubles while they look like noise or
keep leading to new peaks. SciPy climbs from each point that tops its neighbours, unless a known
peak lies straight uphill of it. If the ground near the highest peak is uneven, a smaller box
around it is searched in the same way.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.ascent import Objective, Peak, climb, rays, widths
from mpsfilter.numerics.box import Box

#: Roughly the seconds for a first sample, and for all the samples or all the climbs in the whole
#: box and in each smaller one.
_GLANCE, _WHOLE, _PART = 0.5, 5.0, 0.4

#: Peaks that cannot come this near to the highest are of no interest, and those that do not come
#: this near need not be found precisely.
_MARGIN, _CONTENDING = 12.0, 3.0

#: Where the way from a point to a peak is tested for a valley.
_WAY = np.array([0.02, 0.08, 0.25, 0.5, 0.75, 0.9])[:, None]


class Survey(NamedTuple):
    peaks: list[Peak]  # the highest first; none if the likelihood is zero wherever it was tried
    scales: Array  # the widths of the highest
    complete: bool  # False if the budget ran out while peaks were still unresolved


def survey(objective: Objective, box: Box) -> Survey:
    """Return the peaks that matter."""
    peaks: list[Peak] = []
    part, complete, scales, sides = box, True, box.width, []
    for level in range(30):
        before = peaks[0] if peaks else Peak(box.low, -np.inf)
        complete &= _explore(objective, box, part, peaks, level == 0)
        if not peaks:
            break
        if peaks[0] is not before:
            sides = rays(objective, box, peaks[0])
            scales = widths(box, peaks[0], sides)
        best = peaks[0]
        reach = part.width / (2 if level and best.value > before.value + 0.5 else 6)
        reach = np.maximum(reach, 2 * scales)
        if not any(_is_uneven(best, reach, *side) for side in sides):
            break
        if best.value < before.value + 1e-3 and (part.width <= 4.001 * scales).all():
            break
        part = box.within(best.point - reach, best.point + reach)
    return Survey(peaks, scales, complete)


def _is_uneven(peak: Peak, reach: Array, points: Array, values: Array) -> bool:
    """Say whether a ray fails to fall steadily, as that of a concave function would."""
    distances = (np.abs(points - peak.point) / reach).max(axis=1)
    near = (distances <= 2.2) & np.isfinite(values)
    slopes = (peak.value - values[near]) / distances[near]
    return bool((np.diff(slopes * np.sqrt(distances[near]), prepend=0) < -0.01).any())


def _explore(objective: Objective, box: Box, part: Box, peaks: list[Peak], first: bool) -> bool:
    """Add the peaks that a part of the box leads to. Say whether the budget sufficed."""
    p, cost, values, tried = len(box), objective.cost, np.empty(0), set[int]()
    usual = (64 if first else 16) << min(p, 4)
    count = 2 ** int(np.log2(np.clip(_GLANCE / cost, 22 * p, usual)))
    budget = _WHOLE if first else _PART
    climbs = int(np.clip(budget / (12 * (1 + p) * cost), 4, 400))
    while True:
        shares, neighbours = _design(p, count)
        values = np.append(values, objective.values(part.spread(shares[len(values) :])))
        tops = np.flatnonzero(values > values[neighbours].max(axis=1) + 1e-9)
        alive, last = np.isfinite(values).sum(), count >= 2**15 or 2 * count * cost > budget
        # In pure noise, each point is as likely as any of its neighbours to top the rest.
        noisy, found = len(tops) > max(3, alive / (neighbours.shape[1] + 1) / 3), _count(peaks)
        for j, hope in _starts(values, neighbours, tops, min(p + 1, alive)):
            start = Peak(part.spread(shares[j]), float(values[j]))
            if (noisy and not last) or j in tried or (peaks and hope < peaks[0].value - _MARGIN):
                continue
            tried.add(j)
            if not _leads_to(objective, box, start, peaks):
                if (climbs := climbs - 1) < 0:
                    return not (first and noisy)
                ends = (shares[j] + np.array([[-0.3], [0.3]]) * count ** (-1 / p)).clip(0, 1)
                scales = np.ptp(part.spread(ends), axis=0) / 2
                level = peaks[0].value - _CONTENDING if peaks else -np.inf
                _add(objective, box, climb(objective, box, start, scales, 1e-3, level), peaks)
        settled = not noisy and _count(peaks) < found + 3
        if last or (settled if alive else count >= 2**13):
            return not (first and noisy)
        count *= 2


def _count(peaks: list[Peak]) -> int:
    return sum(peak.value > peaks[0].value - 2 * _MARGIN for peak in peaks)


def _starts(values: Array, neighbours: Array, tops: Array, best: int) -> list[tuple[int, float]]:
    """Return the tops and a few of the best points, highest first, with how high each may lead."""
    order = np.argsort(-values, kind="stable")
    starts = order[np.isin(order, tops) | (np.arange(len(order)) < best)]
    falls = np.abs(values[starts, None] - values[neighbours[starts]]).max(axis=1)
    return list(zip(starts.tolist(), (values[starts] + 3 * falls).tolist(), strict=True))


def _add(objective: Objective, box: Box, peak: Peak, peaks: list[Peak]) -> None:
    """Put a peak in the list, unless no valley parts it from the nearest, and that is as high."""
    for j in _nearest(box, peak.point, peaks)[:1]:
        if _between(objective, peak, peaks[j]).min() > min(peak.value, peaks[j].value) - 3e-3:
            if peak.value < peaks[j].value + 1e-3:
                return
            del peaks[j]
    peaks.append(peak)
    peaks.sort(key=lambda each: -each.value)


@cache
def _design(p: int, count: int) -> tuple[Array, Array]:
    """Return points of the unit cube, and the neighbours of each. More points extend fewer.

    They are multiples of the powers of 1/φ, where φ^(p+1) = φ + 1, which spreads them evenly.
    """
    from scipy.spatial import KDTree

    ratio = np.roots([1, *[0] * (p - 1), -1, -1]).real.max()
    shares = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, p + 1))) % 1
    if p > 1:
        return shares, KDTree(shares).query(shares, 2 * p + 3)[1][:, 1:]
    order = np.argsort(shares[:, 0])
    beside = np.pad(order, 1, mode="reflect")
    return shares, np.column_stack([beside[:-2], beside[2:]])[np.argsort(order)]


def _nearest(box: Box, point: Array, peaks: list[Peak]) -> list[int]:
    offsets = np.reshape([peak.point for peak in peaks], (-1, len(box))) - point
    return np.argsort(np.linalg.norm(offsets / box.width, axis=1), kind="stable")[:2].tolist()


def _between(objective: Objective, start: Peak, end: Peak) -> Array:
    inner = objective.values(start.point + _WAY * (end.point - start.point))
    return np.concatenate([[start.value], inner, [end.value]])


def _leads_to(objective: Objective, box: Box, start: Peak, peaks: list[Peak]) -> bool:
    """Say whether the ground rises all the way to one of the nearest peaks."""
    ways = (_between(objective, start, peaks[j]) for j in _nearest(box, start.point, peaks))
    return any(np.isfinite(way).all() and (np.diff(way) > -1e-6).all() for way in ways)
