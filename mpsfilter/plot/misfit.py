"""How a fitted model fails. Each view of the residuals is in standard deviations of their noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.filtering.tally import Evidence, blended
from mpsfilter.inference.fit import Fit, evidence_of
from mpsfilter.inference.goodness import overall, tests_of
from mpsfilter.plot.drawing import panels_for, styled, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The chance that noise alone leaves the band of a panel anywhere.
_CHANCE = 0.05
_LAGS, _BANDS, _CHECKS = 40, 60, 6
#: With fewer residuals than this, their sums are too far from Gaussian for the bands.
_LEAST = 20

Curve = tuple[Array, Array]


def residuals(
    fit: Fit,
    *,
    ax: Array | Sequence[Axes] | None = None,
    labels: Sequence[str] | None = None,
    **style: object,
) -> Array:
    """Draw what a fitted model fails to predict, and the worst of the fit's checks.

    A residual is an outcome or a bin less its prediction from the record so far, or the normal
    score of a wait between clicks. If the model is right they are white noise, and all the curves
    of a panel stay within its grey band, 19 times in 20. Each pooled part has its own curve, in
    which runs follow one another, and so do the channels of currents.

    - Their running sum shows a drift, or a wrong mean.
    - Their correlations show dynamics that the model lacks.
    - For clicks, the excess of waits of each length shows a dead time, dark counts or blinking.
    - For other records, the excess of power at each frequency shows noise that is not white.

    The checks look for particular faults, and so may find one that the curves do not show.

    Args:
        fit: The result of `Likelihood.fit`.
        ax: Four Axes, or five if clicks are pooled with other records.
        labels: A name for each pooled part.
        **style: For ``Axes.plot``.

    Returns:
        The Axes, in the order above, with the checks last.

    See also:
        `Fit.p_value` and `Fit.checks`.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> atom = mf.models.driven_atom()
        >>> clicks = mf.simulate(atom, 2.0, mf.Counting(), 50_000, seed=1)
        >>> fit = mf.Likelihood(atom, clicks).fit((1, 3))
        >>> mf.plot.residuals(fit, ax=Figure().subplots(2, 2))[2].get_ylabel()
        'excess of waits (σ)'
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, from Likelihood.fit, got {type(fit).__name__}")
    parts = evidence_of(fit)
    names, checks = _as_names(labels, len(parts)), tests_of(parts)
    views = [view for view in _VIEWS if any(part.normal in view.normal for part in parts)]
    panels = panels_for(ax, (len(views) + 1,), (8.4, 2.7 * (len(views) // 2 + 1)), columns=2)
    for panel, view in zip(panels, views, strict=False):
        _draw_view(panel, view, parts, names, style)
    if 0 < len(panels[0].get_legend_handles_labels()[1]) <= 10:
        panels[0].legend(loc="best", frameon=False, fontsize="small", ncols=2)
    _draw_checks(panels[-1], checks)
    return panels


def _running_sum(part: Evidence) -> Curve:
    """Against its own variance, the sum is a Brownian motion."""
    r = part.residuals
    sums, variance = (np.append(0, x.cumsum()) for x in (r, blended(r**2, part.variances)))
    return thinned(variance / variance[-1], sums / np.sqrt(variance[-1]))


def _correlations(part: Evidence) -> Curve:
    r, v = part.residuals, blended(part.residuals**2, part.variances)
    lags, squares = np.arange(1, min(_LAGS, len(r) // 4) + 1), r**2
    sums, variances = np.transpose([(r[j:] @ r[:-j], v[j:] @ squares[:-j]) for j in lags])
    return lags, sums / np.sqrt(variances.clip(1e-300))


def _waits(part: Evidence) -> Curve:
    """Compare the histogram with the normal one, by the signed root of each bin's deviance."""
    from scipy.special import log_ndtr, ndtr, ndtri, rel_entr

    count = len(part.residuals)
    reach = -ndtri(5 / count)  # each tail should hold five
    edges = np.r_[-np.inf, np.linspace(-reach, reach, min(count // 20 + 1, 25)), np.inf]
    seen, shares = np.histogram(part.residuals, edges)[0], ndtr(edges)
    due = count * np.diff(shares)
    deviances = 2 * (rel_entr(seen, due) + rel_entr(count - seen, count - due))
    middles = ndtri((shares[1:] + shares[:-1]) / 2)
    return -log_ndtr(-middles), np.sign(seen - due) * np.sqrt(deviances.clip(0))


def _spectrum(part: Evidence) -> Curve:
    """Sum the periodogram over bands. It is exponential, so the sums are gamma variables."""
    from scipy.fft import next_fast_len, rfft

    r = part.residuals
    length = len(r) if len(r) < 2**16 else next_fast_len(len(r), real=True)
    powers = np.abs(rfft(r, length)[1:-1]) ** 2 / (r @ r or 1.0)
    edges = np.unique(np.geomspace(1, len(powers) + 1, _BANDS + 1).round().astype(int))
    sizes = np.diff(edges)
    roots = np.cbrt(np.add.reduceat(powers, edges[:-1] - 1) / sizes)  # Wilson and Hilferty
    frequencies = (edges[1:] + edges[:-1] - 1) / 2 / length
    return frequencies, (roots - 1 + 1 / (9 * sizes)) * 3 * np.sqrt(sizes)


class _View(NamedTuple):
    curve: Callable[[Evidence], Curve]
    normal: tuple[bool, ...]  # whether it is for clicks, for the other records, or for both
    xlabel: str
    ylabel: str
    xscale: str = "linear"


_VIEWS = (
    _View(_running_sum, (True, False), "share of the record", "running sum (σ)"),
    _View(_correlations, (True, False), "lag, in steps, clicks or bins", "correlation (σ)"),
    _View(_waits, (True,), "wait, in clicks that the model expects", "excess of waits (σ)", "log"),
    _View(_spectrum, (False,), "cycles per step or bin", "excess of power (σ)", "log"),
)


def _draw_view(
    ax: Axes, view: _View, parts: list[Evidence], names: list[str | None], style: dict[str, Any]
) -> None:
    from scipy.special import ndtri

    chances = 0  # of leaving the band: at each point, or by reflection twice at a path's end
    for number, (part, name) in enumerate(zip(parts, names, strict=True)):
        if part.normal in view.normal and np.count_nonzero(part.residuals) >= _LEAST:
            (x, z), path = view.curve(part), view.curve is _running_sum
            look = styled(style, color=f"C{number}", linewidth=1.0, marker="" if path else ".")
            ax.plot(x, z, label=name, **look)
            chances += 2 if path else len(z)
    ax.set(xlabel=view.xlabel, ylabel=view.ylabel)
    if not chances:
        ax.set(xticks=[], yticks=[])
        ax.text(0.5, 0.5, "too few residuals", ha="center", va="center", transform=ax.transAxes)
        return
    reach = -ndtri(_CHANCE / 2 / chances)
    ax.axhspan(-reach, reach, color="0.9", linewidth=0, zorder=0)
    ax.set_xscale(view.xscale)
    ax.margins(y=0.15)


def _draw_checks(ax: Axes, checks: dict[str, float]) -> None:
    """Draw the least p-values, as bars that grow with the evidence against the model."""
    worst, p_value = list(checks.items())[:_CHECKS], overall(checks)
    lengths = -np.log10(np.clip([p for _, p in worst], 1e-12, 1))
    ax.barh(range(len(worst)), lengths, color="C3" if p_value < 0.01 else "0.6", alpha=0.35)
    for row, (name, p) in enumerate(worst):
        ax.text(0.1, row, f"{name}: {p:.2g}", va="center", fontsize="small")
    ax.set_xticks([0, 3, 6, 9, 12], ["1", *(f"$10^{{-{j}}}$" for j in (3, 6, 9, 12))])
    ax.set(
        xlim=(0, 12), yticks=[], ylim=(_CHECKS - 0.4, -0.6), xlabel="p-values of the worst checks"
    )
    verdict = ": the model does not fit" if p_value < 0.01 else ""
    ax.set_title(f"p-value {p_value:.2g}{verdict}", fontsize="medium")


def _as_names(labels: Sequence[str] | None, count: int) -> list[str | None]:
    if labels is None:
        return [f"part {j}" if count > 1 else None for j in range(count)]
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"labels must be a list of {count}, one for each part, got {labels!r}")
    return list(labels)
