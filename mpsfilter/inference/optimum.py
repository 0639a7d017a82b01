"""The highest peak of a likelihood, with its errors and its flags.

One free parameter is searched with a ruler, as `mle` searches each run, and several by a survey.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.filtering.modelled import budget_of
from mpsfilter.filtering.source import Section
from mpsfilter.inference.objective import Pool, Share
from mpsfilter.numerics.ascent import Objective, Peak, Summit, measure, rays, widths
from mpsfilter.numerics.box import Box
from mpsfilter.numerics.ruler import added
from mpsfilter.numerics.search import (
    NEAR,
    ImpossibleError,
    Landscape,
    are_rivals,
    error_scale,
    explore,
    stands_out,
)
from mpsfilter.numerics.smoothing import is_borne_out, smoothed
from mpsfilter.numerics.survey import Survey, survey

#: A combination is undetermined if its error is more than this share of the bounds' width.
_LOOSEST = 0.5

#: It is so too if its information is this small beside that of its parts, which is rounding.
_ROUNDING = 2e-7


class Uncertainty(NamedTuple):
    covariance: Array  # with an infinite variance for each flat parameter
    flat: Array  # whether each parameter is undetermined
    directions: Array  # (count, p): the changes of θ that the data do not notice


class Found(NamedTuple):
    """The peaks of an objective."""

    objective: Objective  # in the form that was searched, which may be a quicker one
    box: Box  # cut back to the domain, if that was sought
    survey: Survey
    top: Array | None  # for one free parameter, the `PEAK`


class Optimum(NamedTuple):
    top: Summit
    errors: Uncertainty
    rivals: list[Peak]
    complete: bool  # whether the search is sure of the highest peak


def peaks_of(pool: Pool, weighted: Callable[[Pool], Objective] = lambda pool: pool) -> Found:
    """Search a pool, or its product with a prior."""
    if len(pool.box) == 1 and (found := _along_ruler(pool, weighted)):
        return found
    peaks, scales, complete = survey(objective := weighted(pool), pool.box)
    complete = complete or stands_out(np.array([peak.value for peak in peaks]))
    return Found(objective, pool.box, Survey(peaks, scales, complete), None)


def _along_ruler(pool: Pool, weighted: Callable[[Pool], Objective]) -> Found | None:
    """Return None if the first points are all impossible: a survey then tries far more."""
    box, shares = pool.box, dict(enumerate(pool.shares))
    sections = {j: _section(x, box) for j, x in shares.items() if len(x.axes(box.free)[0])}
    while sections:
        rulers = [section.ruler(shares[j].rows) for j, section in sections.items()]
        lows, highs = np.transpose([ruler.bounds for ruler in rulers])
        if not lows.max() < highs.min():
            break
        for j, section in sections.items():
            shares[j] = shares[j]._replace(source=section.source, reads=box.free)
        inner = box.within(lows.max(), highs.min())
        objective = weighted(Pool([*shares.values()], inner))
        landscape = Landscape(
            lambda _, thetas, values=objective.values: values(thetas[:, None]),  # type: ignore[misc]
            added(rulers, inner.interval),
            lambda _: (),
            parts=2,
            budgets=budget_of(min(x.source.patience for x in pool.shares), objective.cost),
        )
        try:
            top, (_, places, heights), sure = explore(landscape, np.arange(1))
        except ImpossibleError:
            break
        if better := {j: x for j, section in sections.items() for _, x in section.doubts(top)}:
            sections |= better
            continue
        peaks = [Peak(top["theta"], top["log_likelihood"].item())]
        peaks += [
            Peak(places[j : j + 1], heights[j])
            for j in np.argsort(-heights, kind="stable")[1:]
            if heights[j] > peaks[0].value - 2 * NEAR
        ]
        information = top["observed_information"]
        if information * inner.width**2 > 4 and not top["on_bound"]:
            scales = information**-0.5
        else:
            scales = widths(inner, peaks[0], rays(objective, inner, peaks[0]))
        return Found(objective, inner, Survey(peaks, scales, bool(sure[0])), top)
    return None


def _section(share: Share, box: Box) -> Section:
    if share.reads is not None:
        box = replace(box.reordered(share.reads.tolist(), ()), single=len(share.reads) == 1)
    return share.source.section(box, {})


def optimum_of(pool: Pool, what: str = "records are") -> Optimum:
    """Find the highest peak, and judge it. Errors say ``what`` is impossible."""
    objective, box, (peaks, scales, complete), found = peaks_of(pool)
    if not peaks:
        raise pool.impossible(what)
    if found is None:
        top = measure(objective, box, peaks[0], scales)
        if not is_borne_out(objective, box, top):
            top = smoothed(objective, box, top)
            # Noise stops climbs short, so what is within three errors is the same peak.
            moves = ((x, x.point - top.point) for x in peaks[1:])
            peaks[1:] = [x for x, move in moves if move @ top.information @ move > 9]
        errors = _uncertainty(top, box)
        stderr = np.sqrt(errors.covariance.diagonal())
    else:
        top, errors = _judged(objective, box, found, scales)
        stderr = error_scale(found["observed_information"])
    others = ((x, max(abs(x.point - top.point) / stderr)) for x in peaks[1:])
    rivals = [x for x, distance in others if are_rivals(x.value, top.value, distance)]
    return Optimum(top, errors, rivals, complete)


def _judged(
    objective: Objective, box: Box, found: Array, scales: Array
) -> tuple[Summit, Uncertainty]:
    """Take over the flags of a search. On a bound, the slope may give the scale."""
    point, information, flat = found["theta"], found["observed_information"], found["flat"]
    value, gradient = found["log_likelihood"].item(), np.zeros(1)
    if found["on_bound"]:
        for step in 1e-4 * scales * [[1], [-1]]:
            if box.low <= point + step <= box.high:
                rise = objective.values(point[None] + step) - value
                gradient = np.where(np.isfinite(rise), rise / step, gradient)
    top = Summit(point, value, gradient, information[None], found["on_bound"], scales)
    known = np.maximum(_across_bounds(top, box), 0 if flat else (2 / box.width) ** 2 / 16)
    covariance = np.full((1, 1), np.inf) if flat else 1 / known
    return top, Uncertainty(covariance, flat, box.width[None][flat])


def _across_bounds(top: Summit, box: Box) -> Array:
    """Return the information. Across a bound, the slope gives the scale if curvature does not."""
    information, bound = top.information.copy(), top.on_bound
    least = 1 / (_LOOSEST * box.width) ** 2 + 1e-4 * top.gradient**2
    if bound.any() and not _is_positive(information - np.diag(least * bound)):
        across = np.maximum(information.diagonal(), top.gradient**2)
        information[bound], information[:, bound] = 0, 0
        information[bound, bound] = across[bound]
    return information


def _uncertainty(top: Summit, box: Box) -> Uncertainty:
    """Invert the observed information, wherever that is possible."""
    information = _across_bounds(top, box)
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
