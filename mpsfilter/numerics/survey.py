"""Find the peaks of a log-likelihood of several parameters, throughout its bounds.

The box is sampled at evenly scattered points, whose number doubles while they look like noise. SciPy climbs
from each point that tops its neighbours, unless a known peak lies straight uphill of it. If the
ground near the highest peak is uneven, a smaller box around it is searched in the same way.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.ascent import Objective, Peak, climb, rays, widths
from mpsfilter.numerics.box import Limits

#: Roughly the seconds that a first sample may take, and each box's whole sample or its climbs.
_GLANCE, _BUDGET = 0.5, 8.0

#: Peaks that cannot come this near to the highest are of no interest.
_MARGIN = 12.0

#: Where the way from a point to a peak is tested for a valley.
_WAY = np.array([0.02, 0.08, 0.25, 0.5, 0.75, 0.9])[:, None]


class Survey(NamedTuple):
    peaks: list[Peak]  # the highest first; none if the likelihood is zero wherever it was tried
    scales: Array  # the widths of the highest
    complete: bool  # False if the budget ran out while peaks were still unresolved


def survey(objective: Objective, box: Limits) -> Survey:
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


def _explore(
    objective: Objective, box: Limits, part: Limits, peaks: list[Peak], first: bool
) -> bool:
    """Add the peaks that a part of the box leads to. Say whether the budget sufficed."""
    p, cost = len(box), objective.cost
    usual = (64 if first else 16) << min(p, 4)
    count = 2 ** int(np.log2(np.clip(_GLANCE / cost, 22 * p, usual)))
    values = np.empty(0)
    while True:
        shares, neighbours = _design(p, count)
        values = np.append(values, objective.values(part.spread(shares[len(values) :])))
        around = values[neighbours]
        tops = np.flatnonzero(values > around.max(axis=1) + 1e-9)
        alive = np.isfinite(values).sum()
        rough = not alive or len(tops) > max(2, alive / (neighbours.shape[1] + 1) / 6)
        if not rough or count >= 2**15 or 2 * count * cost > _BUDGET:
            break
        count *= 2
    starts = np.union1d(tops, np.argsort(-values)[: min(2 * p + 1, alive)])
    falls = values[starts, None] - around[starts]
    hopes = values[starts] + 3 * np.abs(np.where(np.isfinite(falls), falls, 0)).max(axis=1)
    hopes[np.isinf(falls).any(axis=1)] = np.inf
    climbs = int(np.clip(_BUDGET / (20 * (1 + p) * cost), 4, 300))
    for j in np.argsort(-values[starts], kind="stable"):
        point, spacing = shares[starts[j]], 0.3 * count ** (-1 / p)
        start = Peak(part.spread(point), float(values[starts[j]]))
        if peaks and (
            hopes[j] < peaks[0].value - _MARGIN or _leads_to(objective, box, start, peaks)
        ):
            continue
        if not (climbs := climbs - 1) >= 0:
            return not first or not rough
        ends = part.spread((point + np.array([[-spacing], [spacing]])).clip(0, 1))
        peak = climb(objective, box, start, (ends[1] - ends[0]) / 2, 1e-4)
        if (twin := _twin(objective, box, peak, peaks)) is None:
            peaks.append(peak)
        elif peak.value > peaks[twin].value + 1e-3:
            peaks[twin] = peak
        peaks.sort(key=lambda peak: -peak.value)
    return not (first and rough and alive)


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


def _nearest(box: Limits, point: Array, peaks: list[Peak]) -> list[int]:
    distances = [np.linalg.norm((peak.point - point) / box.width) for peak in peaks]
    return np.argsort(distances, kind="stable")[:2].tolist()


def _between(objective: Objective, start: Peak, end: Peak) -> Array:
    inner = objective.values(start.point + _WAY * (end.point - start.point))
    return np.concatenate([[start.value], inner, [end.value]])


def _leads_to(objective: Objective, box: Limits, start: Peak, peaks: list[Peak]) -> bool:
    """Say whether the ground rises all the way to one of the nearest peaks."""
    ways = (_between(objective, start, peaks[j]) for j in _nearest(box, start.point, peaks))
    return any(np.isfinite(way).all() and (np.diff(way) > -1e-6).all() for way in ways)


def _twin(objective: Objective, box: Limits, peak: Peak, peaks: list[Peak]) -> int | None:
    """Return the number of a known peak from which no valley parts this one."""
    for j in _nearest(box, peak.point, peaks)[:1]:
        if _between(objective, peak, peaks[j]).min() > min(peak.value, peaks[j].value) - 1e-3:
            return j
    return None
