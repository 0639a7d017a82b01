"""What the data say of the parameters: the likelihood and the posterior."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsfilter._display import with_error
from mpsfilter._inputs import as_real, as_reals
from mpsfilter._types import Array, BoxLike, Data, Theta
from mpsfilter.dynamics.access import parameters_of
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.inference.fit import pool_of
from mpsfilter.inference.likelihood import Likelihood
from mpsfilter.inference.posterior import Posterior, free_axis, joint_density
from mpsfilter.inference.results import describe_flags
from mpsfilter.plot.drawing import LIMIT, axes_for, finish, is_new, panels_for, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The curve of a likelihood gets fewer points, if they would take more than about these seconds.
_BUDGET = 2.0
#: The share of a posterior that a picture may leave out, on each side.
_TAIL = 2e-4
#: The probability within the inner contour: that within one standard deviation of a Gaussian.
_INNER = 0.6827
_TRUTH: dict[str, Any] = LIMIT | {"linestyle": "--", "label": "true value"}


def likelihood(
    model: Model,
    records: Data,
    bounds: BoxLike,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    **style: object,
) -> Axes:
    """Draw the log-likelihood of one parameter, less its maximum, and the estimate with its error.

    Args:
        model: The system.
        records: `Records`, `Clicks` or `Currents`. Several runs are pooled.
        bounds: The interval to draw, in which the estimate is sought.
        label: Put before the estimate and its flags, which the legend gives.
        **style: For ``Axes.plot``.

    See also:
        `posterior` draws up to three parameters.
    """
    if len(box := parameters_of(model).box(bounds)) > 1:
        raise ValueError(
            "bounds must be one pair (low, high), as the curve is of one parameter. For several, "
            "hold the others by numbers, or use plot.posterior"
        )
    (low, high), (axis,) = box.interval, box.free
    fit = Likelihood(model, records).fit(box.intervals)
    peak, error, flags = fit[axis].value, fit[axis].stderr, describe_flags(fit)
    count = int(np.clip(_BUDGET / pool_of(fit).cost, 40, 1000))
    # Extra points resolve a peak that is narrower than the grid.
    near = peak + min(error, high - low) * np.linspace(-5, 5, 2 * max(count // 20, 5) + 1)
    thetas = np.union1d(np.linspace(low, high, count + 1), near.clip(low, high))
    values = pool_of(fit).values(thetas[:, None]) - fit.log_likelihood

    text = rf"$\hat\theta$ = {with_error(peak, error)}" + ("" if flags == "none" else f" ({flags})")
    ax = axes_for(ax)
    (line,) = ax.plot(thetas, values, label=f"{label}: {text}" if label else text, **styled(style))
    reach = [[min(error, peak - low)], [min(error, high - peak)]]
    ax.errorbar([peak], [0], xerr=reach, fmt="o", markersize=4, capsize=3, color=line.get_color())
    return finish(ax, _symbol(box.names[axis]), "log-likelihood − maximum")


def posterior(
    posterior: Posterior,
    parameter: int | str | None = None,
    *,
    truth: Theta | None = None,
    level: float = 0.95,
    ax: Axes | Array | None = None,
    label: str | None = None,
    **style: object,
) -> Axes | Array:
    """Draw a posterior: a curve with its credible interval, or a corner plot of several.

    The corner has each parameter's own density on its diagonal. Below that is each pair's, with
    the smallest regions that hold 68% of it and ``level``.

    Args:
        posterior: The result of `Likelihood.posterior`.
        parameter: A name or a number, to draw the curve of that parameter alone.
        truth: A value of θ to mark.
        level: The probability within the shaded interval, and within the other contour.
        ax: One Axes for a curve, and ``(p, p)`` of them for a corner.
        **style: For ``Axes.plot``.

    See also:
        `history` shows how the posterior came about.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> clicks = mf.Clicks([1.3, 2.9, 7.0], duration=10)
        >>> atom = mf.models.driven_atom().with_efficiency(0.5)
        >>> post = mf.Likelihood(atom, clicks).posterior({"omega": (0, 5)})
        >>> mf.plot.posterior(post, truth=2, ax=Figure().subplots()).get_xlabel()
        'omega'
    """
    names, true = _as_posterior(posterior).names, _as_truth(truth, posterior)
    ends, free = np.reshape(posterior.interval(level), (-1, 2)), np.flatnonzero(posterior.std)
    if parameter is not None or (p := len(free)) == 1:
        j = free[0 if parameter is None else free_axis(posterior, parameter)]
        one = axes_for(ax)
        color = _curve(one, posterior, j, ends[j], true[j], label, style)
        text = "{:.3g}% in ({}, {})".format(100 * level, *_rounded(ends[j]))
        one.fill_between([], [], label=text, color=color, alpha=0.25, linewidth=0)
        one.margins(y=0.3)  # room for the legend
        return finish(one, _symbol(names[j]), "posterior density")

    panels = panels_for(ax, (p, p), (1 + 2.1 * p, 0.6 + 2.1 * p), sharex="col")
    for j, axis in enumerate(free.tolist()):
        color = _curve(panels[j, j], posterior, axis, ends[axis], true[axis], label, style)
        panels[j, j].set_yticks([])
        panels[-1, j].set_xlabel(_symbol(names[axis]))
        panels[-1, j].locator_params(axis="x", nbins=4)
    for i, j in combinations(range(p), 2):
        _contours(panels[j, i], posterior, (free[i], free[j]), {_INNER, level}, color)
        if truth is not None:
            panels[j, i].plot(true[free[i]], true[free[j]], "+", color="black", markersize=10)
        panels[j, i].set_ylim(panels[j, j].get_xlim())
        panels[j, i].locator_params(axis="y", nbins=4)
        panels[j, i].tick_params(labelleft=i == 0)
        panels[j, 0].set_ylabel(_symbol(names[free[j]]))
        panels[i, j].set_axis_off()
    title = "contours: " + ", ".join(f"{x:.0%}" for x in sorted({_INNER, level}))
    entries = panels[0, 0].get_legend_handles_labels()
    panels[0, -1].legend(*entries, title=title, loc="center", frameon=False)
    return panels


def _curve(
    ax: Axes,
    posterior: Posterior,
    j: int,
    ends: Array,
    true: float,
    label: str | None,
    style: dict[str, Any],
) -> Any:
    """Draw one parameter's density, with the interval between these ends. Return its colour."""
    theta, density = posterior.marginal(j)
    low, high = _view(posterior, j)
    x = np.union1d(theta[(low <= theta) & (theta <= high)], [low, *ends, high])
    y = np.interp(x, theta, density)
    (line,) = ax.plot(x, y, label=label, **styled(style))
    line.sticky_edges.y[:] = [0]
    inside = (ends[0] <= x) & (x <= ends[1])
    ax.fill_between(x[inside], y[inside], color=line.get_color(), alpha=0.25, linewidth=0)
    if np.isfinite(true) and is_new(ax, gid := f"truth {true!r}"):
        ax.axvline(true, gid=gid, **_TRUTH)
        ax.autoscale_view()
    return line.get_color()


def _contours(
    ax: Axes, posterior: Posterior, pair: tuple[int, int], levels: set[float], color: Any
) -> None:
    x, y = (_grid(posterior, j) for j in pair)
    density = joint_density(posterior, pair, (x, y))
    masses = density * np.outer(*(np.convolve(np.diff(g), [0.5, 0.5]) for g in (x, y)))
    order = np.argsort(-density, axis=None)
    within = masses.flat[order].cumsum() / masses.sum()
    for level in levels:
        height = np.interp(level, within, density.flat[order])
        ax.contourf(x, y, density.T, [height, np.inf], colors=[color], alpha=0.25)
        ax.contour(x, y, density.T, [height], colors=[color], linewidths=1)


def _view(posterior: Posterior, j: int) -> Array:
    """Return the range that holds nearly all of one parameter's density."""
    return np.reshape(posterior.interval(1 - 2 * _TAIL), (-1, 2))[j]


def _grid(posterior: Posterior, j: int) -> Array:
    """Return a few hundred points over that range, which crowd where the posterior's own do."""
    theta, (low, high) = posterior.marginal(j).theta, _view(posterior, j)
    own = theta[(low < theta) & (theta < high)]
    return np.union1d(np.linspace(low, high, 101), own[:: len(own) // 300 + 1])


def history(
    posterior: Posterior,
    *,
    truth: Theta | None = None,
    level: float = 0.95,
    points: int = 100,
    ax: Axes | None = None,
    label: str | None = None,
    **style: object,
) -> Axes:
    """Draw the posterior of one parameter as it narrows along the record.

    The shade is the density, relative to its peak at that time, so rival peaks show as streaks.
    The lines are the median and a credible interval. Runs follow one another.

    Args:
        posterior: The result of `Likelihood.posterior`, for one parameter.
        truth: A value of θ to mark.
        level: The probability within the interval.
        points: As for `Posterior.history`.
        **style: For ``Axes.plot``.

    See also:
        `posterior` draws the last of these densities.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> atom = mf.models.driven_atom()
        >>> clicks = mf.simulate(atom, 2.0, mf.Counting(), 5000, seed=1)
        >>> post = mf.Likelihood(atom, clicks).posterior((0.5, 5))
        >>> mf.plot.history(post, points=10, ax=Figure().subplots()).get_xlabel()
        'time'
    """
    from matplotlib.colors import LinearSegmentedColormap, to_rgba
    from scipy.integrate import cumulative_trapezoid

    axis = np.flatnonzero(_as_posterior(posterior).std)[0]
    true = _as_truth(truth, posterior)[axis]
    posterior.interval(level)  # a faulty level is refused before the work
    times, theta, density, _, _, unit = posterior.history(points)
    below, tail = cumulative_trapezoid(density, theta, initial=0), (1 - as_real(level, "level")) / 2
    shares = [min(_TAIL, tail), tail, 0.5, 1 - tail, 1 - min(_TAIL, tail)]
    least, low, median, high, most = np.transpose([np.interp(shares, x, theta) for x in below])
    later = slice(len(times) > 1, None)  # the prior would dwarf all that follows
    edges = np.linspace(least[later].min(), most[later].max(), 401)
    shade = np.diff([np.interp(edges, theta, x) for x in below])
    shade /= shade.max(axis=1, keepdims=True).clip(1e-300)

    ax, view = axes_for(ax), [edges[0], edges[-1], true]
    view += list(ax.get_ylim()) if ax.lines else []
    (line,) = ax.plot(times, median, label=label or "median", **styled(style))
    color, gap = line.get_color(), [np.nan]
    ends = np.r_[times, gap, times], np.r_[low, gap, high]
    ax.plot(*ends, color=color, linewidth=0.6, label=f"{100 * level:.3g}% interval")
    fade = LinearSegmentedColormap.from_list("fade", [to_rgba(color, 0), to_rgba(color, 0.55)])
    borders = np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]
    ax.pcolormesh(borders, edges, shade.T, cmap=fade, vmin=0, vmax=1, rasterized=True)
    if truth is not None and is_new(ax, gid := f"truth {true!r}"):
        ax.axhline(true, gid=gid, **_TRUTH)
    ax.set_ylim(np.nanmin(view), np.nanmax(view))
    return finish(ax, unit, _symbol(posterior.names[axis]))


def _as_posterior(posterior: Any) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            "posterior must be a Posterior, from Likelihood.posterior, "
            f"got {type(posterior).__name__}"
        )
    return posterior


def _as_truth(truth: Any, posterior: Posterior) -> Array:
    """Return a value for each parameter, which is NaN if there is none."""
    if isinstance(truth, Mapping):
        known = dict.fromkeys(posterior.names, np.nan) | dict(truth)
        return np.array(Parameters(posterior.names).in_order(known, "truth"), float)
    count = len(posterior.names)
    values = np.full(count, np.nan) if truth is None else np.atleast_1d(as_reals(truth, "truth"))
    if values.shape != (count,):
        raise ValueError(
            f"truth must have a value for each of {list(posterior.names)}, got {truth!r}"
        )
    return values


def _rounded(ends: Array) -> list[str]:
    """Format the ends of an interval, to about a hundredth of its width."""
    digits = int(np.clip(3 + np.log10(np.abs(ends).max() / np.ptp(ends)), 3, 15))
    return [f"{end:.{digits}g}" for end in ends]


def _symbol(name: str) -> str:
    """Typeset the names that parameters have by default."""
    head, _, index = name.removesuffix("]").partition("[")
    return name if head != "theta" else rf"$\theta_{{{index}}}$" if index else r"$\theta$"
