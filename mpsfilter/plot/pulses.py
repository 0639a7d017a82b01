"""Information and clicks against the time within a pulse, a sequence or a period."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsfilter._inputs import as_count
from mpsfilter._types import Array, Seed, Theta
from mpsfilter.dynamics.access import as_single_theta, as_theta, time_of
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.tables import cells_of
from mpsfilter.dynamics.values import try_at
from mpsfilter.filtering.clicks import ClickSource
from mpsfilter.filtering.expected import expected_counts
from mpsfilter.inference.sources import source_of
from mpsfilter.information.qfi import qfi_bound
from mpsfilter.measurement.strategies import Strategy
from mpsfilter.plot.against_n import draw_information
from mpsfilter.plot.drawing import LIMIT, axes_for, finish, styled
from mpsfilter.records import folding
from mpsfilter.records.clicks import Clicks, waits_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pulse(
    model: Model,
    theta: Theta,
    n: int,
    strategy: Strategy | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    trajectories: int = 2000,
    seed: Seed = None,
    bracket: bool = True,
    **style: object,
) -> Axes:
    """Draw the QFI against time or, given a strategy, its CFI, with the pulse's shape behind.

    The shape is the size of those entries of H that change, or else of the jumps, on a scale of its
    own. Dotted lines are gates. The other arguments are those of `information`.

    Args:
        model: A Lindblad model with a ``dt``, or a sequence that has some.
        theta: The true value.
        n: The number of steps in the whole run.
        strategy: The measurement whose `cfi` to draw, for runs that end at up to ten times.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> X, lower = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]])
        >>> model = mf.Model.from_lindblad(lambda w: [(w * X, ([1, 2], [1]))], [lower], dt=0.1)
        >>> mf.plot.pulse(model, 1.5, 60, ax=Figure().subplots()).get_xlabel()
        'time'
    """
    try_at(model, theta := as_single_theta(model, theta))
    parts_of(model).require_continuous("plot.pulse")
    spread = np.linspace(0, as_count(n, "n"), 201 if strategy is None else 11)
    steps = np.unique(spread.round().astype(int).clip(strategy is not None)).tolist()
    if strategy is not None:
        with suppress(ValueError):  # before the pulse, any outcome that tells is too rare to sample
            bounds = qfi_bound(model, theta, steps, continuous=True)
            steps = steps[int(np.argmax(bounds >= 0.01 * bounds.max())) :]
    sampling = {"trajectories": trajectories, "seed": seed}
    ax = draw_information(model, theta, steps, strategy, ax, label, bracket, sampling, style, True)
    if all(each.get_gid() != "pulse" for each in ax.collections):
        _draw_shape(ax, model, theta, float(time_of(model, steps[-1])))
    return finish(ax, "time", "information")


def _draw_shape(ax: Axes, model: Model, theta: float, end: float) -> None:
    if end > 200 * (model.period or end):  # the pulses could not be told apart
        return
    edges, _, steps, _ = cells_of(parts_of(model).unwatched(), theta, end, False)[0].tiled(end)[0]
    inside = np.linspace(edges[:-1], edges[1:], 2 + 1000 // len(edges)).T  # no pulse is missed
    inside += np.diff(edges)[:, None] * np.linspace(1e-6, -1e-6, inside.shape[1])
    times = np.unique(inside[inside < end])
    behind: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "gid": "pulse", "zorder": 0}
    for operators in model.lindblad(theta, times):
        flat = operators.reshape(len(times), -1)
        changing = np.abs(flat - flat[0]).max(axis=0, initial=0) > 1e-9 * np.abs(flat).max(
            initial=0
        )
        if (shape := np.linalg.norm(flat[:, changing], axis=1)).any():
            ax.fill_between(times, 0.9 * shape / shape.max(), color="0.9", linewidth=0, **behind)
            break
    ax.vlines(edges[:-1][(steps >= 0) & (edges[:-1] <= end)], 0, 1, "0.6", ":", **behind)


def folded(
    clicks: Clicks,
    model: Model | None = None,
    theta: Theta | None = None,
    *,
    bins: int = 100,
    ax: Axes | None = None,
    label: str | None = None,
    **style: object,
) -> Axes:
    """Draw each detector's clicks by their place in the period, and what a model expects there.

    The period is the model's, or else ``clicks.period``. With neither, the place is the time in
    the run. The curve adds up the model's rate given each record's past, so it holds the dead time
    and the dark counts. Beyond 2,000 periods it is sampled, to 0.2 of the counts' noise.

    Args:
        clicks: Any number of runs.
        model: The system, with its detectors.
        theta: The parameters, such as ``fit.theta``.
        bins: Their number. It is lowered if each must hold whole ticks of a coarse clock.
        **style: For ``Axes.plot``, of the counts.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> clicks, atom = mf.Clicks([[1.3, 2.9], [0.8]], duration=4), mf.models.driven_atom()
        >>> mf.plot.folded(clicks, atom, 2.0, bins=4, ax=Figure().subplots()).get_xlabel()
        'time in the run'
    """
    if not isinstance(clicks, Clicks):
        raise TypeError(f"clicks must be Clicks, got {type(clicks).__name__}")
    if (model is None) != (theta is None):
        raise ValueError("give both model and theta, for the expected counts, or neither")
    if not clicks.durations.any():
        raise ValueError("clicks must hold a run of some length")
    period, channels = getattr(model, "period", None) or clicks.period, waits_of(clicks).channels
    places = np.delete(folding.folded(clicks, period)[1], (clicks.counts + 1).cumsum() - 1)
    edges, places = _binned(places, period or clicks.durations.max(), as_count(bins, "bins"))
    curves, detectors = None, np.unique(channels)
    if model is not None and theta is not None:
        source = source_of(model, clicks, [theta := as_theta(model, theta)])
        assert isinstance(source, ClickSource)
        curves = expected_counts(source, theta, edges).T
        detectors = np.arange(len(curves))
    ax, middles = axes_for(ax), (edges[1:] + edges[:-1]) / 2
    for j in detectors:
        name = ": ".join(filter(None, (label, f"channel {j}" * (len(detectors) > 1))))
        counts = np.histogram(places[channels == j], edges)[0]
        ax.plot(middles, counts, label=name or None, **styled(style, marker=".", linestyle=""))
        if curves is not None:
            ax.plot(middles, curves[j], label=None if j else "model", **LIMIT)
    return finish(ax, f"time in the {'period' if period else 'run'}", "clicks in a bin")


def _binned(places: Array, span: float, bins: int) -> tuple[Array, Array]:
    """Return edges, and places clear of them. Bins of unequal numbers of ticks make a comb."""
    gaps = np.diff(np.sort(places))
    ticks = gaps[gaps > 1e-9 * span]
    if not 0 < len(ticks) < 0.9 * len(gaps):
        return np.linspace(0, span, bins + 1), places.clip(max=span)
    width = ticks.min() * np.ceil(span / bins / ticks.min() - 1e-6)
    edges = np.append(np.arange(0, span - 1e-6 * width, width), span)
    return edges, (places + 1e-3 * ticks.min()).clip(max=span)
