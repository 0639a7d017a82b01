"""One run against time: what was found, in which bases, and the state of the system."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsfilter._inputs import as_array, as_bounds, as_flag
from mpsfilter._types import Array, Bounds, Data, Operator, Operators, Reals, Theta
from mpsfilter.dynamics.access import as_theta
from mpsfilter.dynamics.arguments import as_stack
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.values import try_at
from mpsfilter.inference.states import conditional_states
from mpsfilter.numerics.linear import dagger
from mpsfilter.plot.drawing import axes_for, finish, panels_for, styled, thinned
from mpsfilter.plot.runs import Run, clicks_until, events_in, first_steps, require_one
from mpsfilter.records.clicks import Clicks
from mpsfilter.records.currents import Currents
from mpsfilter.records.records import Records, as_records
from mpsfilter.runtime.limits import require_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Up to this many events are drawn one by one. More are averaged, in at most `_BLOCKS` blocks.
_SINGLY, _BLOCKS = 400, 200
#: Unless asked for more, the state is followed through this many clicks, or steps or bins.
_CLICKS, _STEPS = 30, _SINGLY
#: More populations than this are drawn as an image.
_LINES = 6


def record(
    records: Data,
    model: Model | None = None,
    theta: Theta | None = None,
    *,
    operators: Operators | Mapping[str, Operator] | None = None,
    window: Bounds | None = None,
    ax: Axes | Array | None = None,
    label: str | None = None,
    **style: object,
) -> Axes | Array:
    """Draw one run and, given a model and θ, the system's conditional state under it.

    Up to 400 outcomes, clicks or bins are drawn one by one. More are averaged in blocks.

    Args:
        records: One run of `Records`, `Clicks` or `Currents`. Choose it with ``records[i]``.
        model: The system, with its detectors.
        theta: The parameters.
        operators: Draw the expectation values of these Hermitian operators, in place of the
            populations. A dictionary names them.
        window: ``(start, stop)``, in time or for `Records` in steps. By default it is the whole
            run, but with a state only the first 30 clicks, or 400 steps or bins.
        ax: One Axes, or with a state two.
        **style: For ``Axes.plot``.

    See also:
        `conditional_states` gives the density matrices.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> clicks, atom = mf.Clicks([1.3, 2.9, 7.0], duration=10), mf.models.driven_atom()
        >>> _, below = mf.plot.record(clicks, atom, 2.0, ax=Figure().subplots(2))
        >>> below.get_ylabel()
        'population'
    """
    require_one(records)
    assert isinstance(records, Run)
    if (model is None) != (theta is None) or (model is None and operators is not None):
        raise ValueError("give both model and theta, for the conditional state, or neither")
    start, stop, note = _as_window(window, records, model is not None)
    if model is None or theta is None:
        top = bottom = axes_for(ax)
    else:
        try_at(model, theta := as_theta(model, theta))
        observables = None if operators is None else _as_observables(operators, model.dims[0])
        times, states = _states(model, records, theta, start, stop)
        panels = panels_for(ax, (2,), (6.4, 4.2), sharex=True, height_ratios=(2, 3))
        top, bottom = panels
        _draw_states(bottom, times, states, observables, label, style)
    draw = _draw_clicks if isinstance(records, Clicks) else _draw_steps
    draw(top, records, start, stop, label, style)
    top.set_title(note, loc="right", fontsize="small")
    bottom.set(xlabel="step" if isinstance(records, Records) else "time", xlim=(start, stop))
    for each in {top, bottom}:
        if each.get_legend_handles_labels()[1]:
            each.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return top if model is None else panels


def angles(
    records: Records,
    *,
    polar: bool = False,
    ax: Axes | None = None,
    label: str | None = None,
    **style: object,
) -> Axes:
    """Draw the angle φ of the basis (|0⟩ ± exp(iφ)|1⟩)/√2 in which each unit was measured.

    The bases φ and φ + π are the same, so φ runs from 0 to π. For a basis off the equator of the
    Bloch sphere φ is its azimuth. Counting has none, and leaves a gap. For such bases, as of
    `Lookahead`, use `settings`.

    Args:
        records: One trajectory of two-level units. Of several, choose one with ``records[i]``.
        polar: Draw 2φ around a circle, with the step as the radius, so that 0 and π meet.
            This is implied if ``ax`` is polar.
        **style: For ``Axes.plot``.
    """
    (empty, full), polar = _two_levels(records).T, as_flag(polar, "polar")
    coherence = full * empty.conj()
    phi = np.where(np.abs(coherence) > 1e-9, np.angle(coherence) % np.pi, np.nan)
    if np.isnan(phi).all():
        raise ValueError("records have no angles: every unit was measured in |0⟩, |1⟩")
    phi[phi > np.pi - 1e-9] = 0  # rounding must not make a steady basis jump

    ax, steps = axes_for(ax, polar), np.arange(1, records.n + 1)
    ticks, names = np.arange(5) * np.pi / 4, ["0", "π/4", "π/2", "3π/4", "π"]
    if ax.name == "polar":
        from matplotlib.ticker import MaxNLocator

        ax.plot(2 * phi, steps, label=label, **styled(style, marker=".", linestyle=""))
        ax.set_xticks(2 * ticks[:4], names[:4])
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True, prune="lower"))
        ax.grid(alpha=0.4)
        return finish(ax, r"basis angle $\varphi$, with the step as radius", "")
    ax.plot(steps, phi, label=label, **styled(style, marker=".", linewidth=0.6))
    ax.set_yticks(ticks, names)
    return finish(ax, "step", r"basis angle $\varphi$")


def settings(
    records: Records, *, ax: Axes | None = None, label: str | None = None, **style: object
) -> Axes:
    """Draw the amplitude α of `bases.local_oscillator` that each unit was measured with.

    Every basis of a two-level unit is such a basis, with |α| ≤ 1. The real part is a solid line
    and the imaginary part a dashed one. Ticks mark the clicks.

    Args:
        records: One trajectory of two-level units. Of several, choose one with ``records[i]``.
        **style: For ``Axes.plot``.

    See also:
        `angles`, for homodyne bases.
    """
    empty, full = _two_levels(records).T
    clicks = np.abs(full) > np.abs(empty) + 1e-9
    even = np.abs(np.abs(full) - np.abs(empty)) <= 1e-9  # then the outcome says which is which
    clicks |= even & (records.outcomes[0] == 1)
    alpha = np.where(clicks, empty.conj(), -full) / np.where(clicks, full.conj(), empty)
    ax, steps, name = axes_for(ax), np.arange(1, records.n + 1), f"{label}: " if label else ""
    look = styled(style, linewidth=1.0, drawstyle="steps-mid")
    (line,) = ax.plot(steps, alpha.real, label=f"{name}Re α", **look)
    look |= {"color": line.get_color(), "linestyle": "--", "alpha": 0.7}
    ax.plot(steps, alpha.imag, label=f"{name}Im α", **look)
    ticks: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": "black"}
    ax.plot(steps[clicks], np.full(clicks.sum(), 0.03), "|", label=f"{name}clicks", **ticks)
    ax.margins(y=0.3)  # room for the legend
    finish(ax, "step", "local oscillator α").legend(loc="upper center", ncols=3, frameon=False)
    return ax


def _two_levels(records: Any) -> Array:
    """Return the measured vectors of one record of two-level units."""
    require_one(as_records(records))
    if records.unit_dimension != 2:
        raise ValueError(f"records must be of two-level units, got k = {records.unit_dimension}")
    return records.vectors[0]


def _step(run: Records | Currents) -> float:
    return run.dt if isinstance(run, Currents) else 1.0


def _as_window(window: Bounds | None, run: Run, with_state: bool) -> tuple[float, float, str]:
    """Return the ends of what is drawn, and a note if that is less than was asked for."""
    count = int(events_in(run)[0])
    end = float(run.durations[0]) if isinstance(run, Clicks) else count * _step(run)
    if not end:
        raise ValueError("records must not be a run of no length")
    if window is not None:
        start, stop = as_bounds(window, "window")
        if start >= end or stop <= 0:
            raise ValueError(f"window must overlap the run, which is (0, {end:g}), got {window!r}")
        return max(start, 0.0), min(stop, end), ""
    most = _CLICKS if isinstance(run, Clicks) else _STEPS
    if not with_state or count <= most:
        return 0.0, end, ""
    if isinstance(run, Clicks):
        stop, events = float(run.times[0][most - 1 : most + 1].mean()) or end, "clicks"
    else:
        stop, events = most * _step(run), "bins" if isinstance(run, Currents) else "steps"
    return 0.0, stop, f"the first {most:,} of {count:,} {events}"


def _covering(run: Records | Currents, start: float, stop: float) -> tuple[int, int]:
    """Return the range of the steps or bins that reach into a window."""
    count = int(events_in(run)[0])
    first = min(math.floor(start / _step(run) + 1e-6), count - 1)
    return first, int(np.clip(math.ceil(stop / _step(run) - 1e-6), first + 1, count))


def _draw_clicks(
    ax: Axes, clicks: Any, start: float, stop: float, label: str | None, style: dict[str, Any]
) -> None:
    times, channels = clicks.times[0], clicks.channels[0]
    inside = slice(times.searchsorted(start), times.searchsorted(stop, "right"))
    detectors = np.flatnonzero(np.bincount(channels)) if len(channels) else np.zeros(1, int)
    times, channels = times[inside], channels[inside]
    if len(times) <= _SINGLY:
        look = styled(style, marker="|", markersize=14, linestyle="")
        ax.plot(times, channels, label=label, **look)
        ticks = detectors[:: len(detectors) // 8 + 1] if detectors.any() else np.empty(0)
        ax.set(yticks=ticks, ylim=(detectors[0] - 0.6, detectors[-1] + 0.6))
        ax.set_ylabel("channel" if detectors.any() else "clicks")
        return
    edges = np.linspace(start, stop, min(len(times) // 20, _BLOCKS) + 1)
    for detector in detectors:
        rates = np.histogram(times[channels == detector], edges)[0] / np.diff(edges)
        name = f"channel {detector}" if len(detectors) > 1 else None
        _stairs(ax, edges, rates, _named(label, name), style)
    ax.update_datalim([(start, 0)])
    ax.set_ylabel("clicks per unit time")


def _draw_steps(
    ax: Axes, run: Any, start: float, stop: float, label: str | None, style: dict[str, Any]
) -> None:
    first, last = _covering(run, start, stop)
    size = 1 if last - first <= _SINGLY else max(-((first - last) // _BLOCKS), 2)
    # What is left over joins the last block, since by itself it would be noisier.
    edges = np.append(np.arange(first, last - size + 1, size), last)
    if isinstance(run, Currents):
        series = dict(zip(_channel_names(run), run.signal[0], strict=True))
        ax.set_ylabel("signal" if size == 1 else f"mean signal\nin {size:,} bins")
    elif size == 1:
        look = styled(style, marker=".", linestyle="")
        ax.plot(edges[1:], run.outcomes[0, first:last], label=label, clip_on=False, **look)
        k = run.unit_dimension
        ax.set(ylabel="outcome", yticks=range(0, k, k // 8 + 1), ylim=(-0.5, k - 0.5))
        return
    else:
        outcomes = range(run.unit_dimension == 2, run.unit_dimension)
        series = {f"outcome {j}": run.outcomes[0] == j for j in outcomes}
        ax.set_ylabel(f"share of\n{size:,} steps")
    for name, values in series.items():
        means = np.add.reduceat(values[:last], edges[:-1], dtype=float) / np.diff(edges)
        _stairs(ax, edges * _step(run), means, _named(label, name), style)


def _channel_names(currents: Currents) -> list[str | None]:
    count = currents.signal.shape[1]
    if currents.heterodyne:
        return [f"{'IQ'[j % 2]} {j // 2}" if count > 2 else "IQ"[j] for j in range(count)]
    return [f"channel {j}" if count > 1 else None for j in range(count)]


def _stairs(ax: Axes, edges: Array, heights: Array, label: str | None, style: Any) -> None:
    look = styled(style, linewidth=1.0, drawstyle="steps-post")
    ax.plot(edges, np.append(heights, heights[-1]), label=label, **look)


def _states(model: Model, run: Run, theta: Reals, start: float, stop: float) -> tuple[Array, Array]:
    """Return times that cover a window, and the state at each. What follows it is not read."""
    if isinstance(run, Clicks):
        clicks = run.times[0][slice(*run.times[0].searchsorted([start, stop]))]
        times = np.linspace(start, stop, np.clip(40 * len(clicks), 1001, 10_001))
        if len(clicks) <= _SINGLY:  # the state on both sides of each jump
            instant = max(1e-7 * (stop - start), 1e-12 * stop)
            times = np.union1d(times, np.r_[clicks - instant, clicks + instant].clip(start, stop))
        return times, conditional_states(model, clicks_until(run, stop), theta, times=times)[0]
    first, last = _covering(run, start, stop)
    require_memory(32.0 * last * model.dims[0] ** 2, f"a window that ends after {last:,} states")
    states = conditional_states(model, first_steps(run, last), theta)[0]
    return np.arange(first, last + 1) * _step(run), states[first:]


def _as_observables(operators: Any, d: int) -> dict[str, Array]:
    """Return Hermitian matrices, by their names in the legend."""
    named = isinstance(operators, Mapping)
    given = list(operators.values()) if named else operators
    stack = as_stack(as_array(given, "operators"), "operators", d)
    if not len(stack):
        raise ValueError("operators must hold at least one operator")
    names = [*map(str, operators)] if named else [f"operator {j}" for j in range(len(stack))]
    for name, matrix in zip(names, stack, strict=True):
        if np.abs(matrix - dagger(matrix)).max() > 1e-9 * np.abs(matrix).max():
            raise ValueError(
                f"operators must be Hermitian, but {name} is not: give A + A† and i(A† − A)"
            )
    return dict(zip(names, stack, strict=True))


def _draw_states(
    ax: Axes,
    times: Array,
    states: Array,
    observables: dict[str, Array] | None,
    label: str | None,
    style: dict[str, Any],
) -> None:
    d, populations = states.shape[-1], states.diagonal(axis1=1, axis2=2).real
    if observables is not None:
        curves = {name: np.einsum("tab,ba->t", states, x).real for name, x in observables.items()}
        ax.set_ylabel("expectation value")
    elif d <= _LINES:
        curves = {rf"$|{j}\rangle$": populations[:, j] for j in range(d == 2, d)}
        ax.set(ylabel="population", ylim=(-0.05, 1.05))
    else:
        even = np.linspace(times[0], times[-1], 1000)
        image = [np.interp(even, times, level) for level in populations.T]
        extent = times[0], times[-1], -0.5, d - 0.5
        look: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        shown = ax.imshow(image, cmap="Blues", vmin=0, extent=extent, **look)
        ax.figure.colorbar(shown, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label="population")
        ax.set_ylabel("level")
        ax.locator_params(axis="y", integer=True)
        return
    for name, values in curves.items():
        ax.plot(*thinned(times, values), label=_named(label, name), **styled(style, linewidth=1.0))


def _named(label: str | None, name: str | None) -> str | None:
    return ": ".join(filter(None, (label, name))) or None
