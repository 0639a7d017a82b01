"""The bases in which a single record was measured."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mpsfilter._inputs import as_flag
from mpsfilter._types import Array
from mpsfilter.plot.drawing import axes_for, finish, styled
from mpsfilter.plot.runs import require_one
from mpsfilter.records.records import Records, as_records

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
