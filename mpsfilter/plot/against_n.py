"""Information and errors against the number of steps, and the estimates of a study."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsfilter._inputs import as_count, as_flag, as_reals
from mpsfilter._types import Array, Reals, Seed, Theta
from mpsfilter.dynamics.access import as_model, as_single_theta, detection_of, time_of
from mpsfilter.dynamics.model import Model
from mpsfilter.inference.results import Value, mean_of
from mpsfilter.information.qfi import qfi, qfi_bound
from mpsfilter.measurement.strategies import Strategy
from mpsfilter.mps.bracket.models import qfi_bracket
from mpsfilter.plot.drawing import LIMIT, STEPS, axes_for, draw_series, finish, is_new, styled
from mpsfilter.runtime.limits import TooLargeError
from mpsfilter.studies.fisher import cfi
from mpsfilter.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def information(
    model: Model,
    theta: Theta,
    n: Reals,
    strategy: Strategy | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    trajectories: int = 10_000,
    seed: Seed = None,
    exact: bool = True,
    bracket: bool = True,
    **style: object,
) -> Axes:
    """Draw the QFI against n or, given a strategy, its classical Fisher information.

    For an imperfect model the QFI is drawn as the band of `qfi_bracket`, computed at up to five of
    the n. If that would take too long, or the detectors do more than lose emissions, `qfi_bound`
    is drawn, and labelled as a bound.

    Args:
        model: The system.
        theta: The true value.
        n: The numbers of steps.
        strategy: The measurement whose `cfi` to draw, with error bars where it is sampled.
        trajectories: As for `cfi`.
        seed: As for `cfi`.
        exact: As for `cfi`.
        bracket: If false, an imperfect model gets the quick and loose `qfi_bound`.
        **style: For ``Axes.errorbar``.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> model, n = mf.models.decay_qubit(), [10, 20, 50]
        >>> ax = mf.plot.information(model, 0.2, n, ax=Figure().subplots())
        >>> ax = mf.plot.information(model, 0.2, n, mf.Adaptive(0.2), ax=ax, label="filter")
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['QFI', 'filter']
    """
    theta = as_single_theta(model, theta)
    steps = sorted(as_count(value, "n") for value in as_reals(n, "n").flat)
    if not steps:
        raise ValueError("n must hold at least one number of steps")
    sampling = {"trajectories": trajectories, "seed": seed, "exact": exact}
    ax = draw_information(model, theta, steps, strategy, ax, label, bracket, sampling, style, False)
    return finish(ax, STEPS, "information")


def draw_information(
    model: Model, theta: float, steps: list[int], strategy: Strategy | None, ax: Axes | None,
    label: str | None, bracket: bool, sampling: dict[str, Any], style: dict[str, Any], timed: bool,
) -> Axes:  # fmt: skip
    """Draw the curve of `information` against the steps, or against the time that they take."""
    places, lower = partial(time_of, model) if timed else np.asarray, None
    if strategy is not None:
        values = [cfi(model, theta, strategy, j, progress=False, **sampling) for j in steps]
        label = label or f"CFI of {type(strategy).__name__}"
        return draw_series(ax, places(np.array(steps)), values, label, style)
    ideal = as_model(model).is_ideal
    only_loss = set(detection_of(model).imperfections()) <= {"efficiency", "collection"}
    if as_flag(bracket, "bracket") and only_loss and not ideal:
        few = sorted({steps[round(j)] for j in np.linspace(0, len(steps) - 1, 16 if timed else 5)})
        with suppress(TooLargeError):
            steps, (lower, upper) = few, _band(model, theta, few)
            label = label or "QFI, bracketed"
    if lower is None:
        upper = (qfi if ideal else qfi_bound)(model, theta, steps, continuous=timed)
        if not ideal:
            label = f"{label} (upper bound)" if label else "upper bound on QFI"
    style, x = styled(style, **LIMIT, marker="" if len(steps) > 1 else "_"), places(np.array(steps))
    ax = draw_series(ax, x, [Value(value, 0.0) for value in upper], label or "QFI", style)
    if lower is not None:
        ax.fill_between(x, lower, upper, color=style["color"], alpha=0.25, linewidth=0)
    return ax


def _band(model: Model, theta: float, steps: list[int]) -> Array:
    """Return the two ends of the bracket. The longest run comes first, as it may be refused."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the bracket .* has not closed")  # the band shows it
        brackets = [qfi_bracket(model, theta, n, budget=10, progress=False) for n in steps[::-1]]
    return np.transpose([(each.lower, each.upper) for each in brackets[::-1]])


def precision(
    studies: Iterable[Study],
    *,
    observed: bool = False,
    ax: Axes | None = None,
    label: str | None = None,
    **style: object,
) -> Axes:
    """Draw 1/MSE against n, with error bars. It can share its axes with `information`.

    Args:
        studies: One strategy, studied at several n.
        observed: Draw the mean observed information at the estimates, in place of 1/MSE.
        **style: For ``Axes.errorbar``.
    """
    ordered = _as_studies(studies)
    for study in ordered:
        _require_single(study, "studies")
    if as_flag(observed, "observed"):
        values = [mean_of(study.fit.observed_information) for study in ordered]
    else:
        errors = [(study.mse or math.nan, study.mse_stderr) for study in ordered]
        values = [Value(1 / mse, stderr / mse / mse) for mse, stderr in errors]
    label = label or ("observed information" if observed else "1/MSE")
    ax = draw_series(ax, [study.n for study in ordered], values, label, style)
    return finish(ax, STEPS, "information")


def efficiency(
    studies: Iterable[Study], *, ax: Axes | None = None, label: str | None = None, **style: object
) -> Axes:
    """Draw 1/(MSE · QFI) against n, with error bars and a line at 1.

    For an imperfect model only an upper bound on the QFI is known, and the legend says so. For a
    vector θ it is `Study.efficiency`, the least cost over the cost.

    Args:
        studies: One strategy, studied at several n.
        **style: For ``Axes.errorbar``.
    """
    ordered = _as_studies(studies)
    if len({study.bracket is None for study in ordered}) > 1:
        raise ValueError("studies must share one kind of limit: give bracket to all, or to none")
    if any(np.any(study.qfi != study.qfi_bound) for study in ordered):
        label = f"{label or 'efficiency'} (against an upper bound on QFI)"
    values = [Value(study.efficiency, study.efficiency_stderr) for study in ordered]
    ax = draw_series(ax, [study.n for study in ordered], values, label, style)
    if is_new(ax, "efficiency 1"):
        holevo = np.ndim(ordered[0].theta) and ordered[0].qfi is not None
        name = "Holevo bound" if holevo else "quantum Cramér–Rao bound"
        ax.axhline(1, gid="efficiency 1", label=name, **LIMIT)
    ax.update_datalim([(study.n, 0) for study in ordered])  # show 0, and every n
    if ordered[-1].n > 10 * ordered[0].n:
        ax.set_xscale("log")
    ax.autoscale_view()
    ratio = "least cost / cost" if np.ndim(ordered[0].theta) else "1 / (MSE · QFI)"
    return finish(ax, STEPS, f"efficiency, {ratio}")


def estimates(
    study: Study, ax: Axes | None = None, label: str | None = None, **style: object
) -> Axes:
    """Draw a histogram of a study's estimates, and the Gaussian of variance 1/QFI about θ.

    Args:
        study: The result of `study`.
        ax: Where to draw. Studies with the same θ and QFI share one Gaussian.
        **style: For ``Axes.hist``, such as ``bins``.
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, from mf.study, got {type(study).__name__}")
    _require_single(study, "study")
    low, first, third, high = np.percentile(study.estimates, [0, 25, 75, 100])
    # Estimates that are all alike get a narrow bar, on the scale of the bounds.
    margin = max(1e-6 * np.ptp(study.bounds) - (high - low), 0)
    # Bins follow the quartiles (Freedman–Diaconis), so that an outlier does not coarsen them.
    step = 2 * (third - first) / study.trajectories ** (1 / 3)
    bins = int(np.clip((high - low) / step, 5, 400)) if step else 20
    ax, limits = axes_for(ax), (low - margin, high + margin)
    keywords = styled(style, bins=bins, range=limits, histtype="stepfilled", alpha=0.55)
    ax.hist(study.estimates, density=True, label=label or "estimates", **keywords)

    name = "quantum Cramér–Rao" + (
        ", from an upper bound on QFI" if study.qfi != study.qfi_bound else ""
    )
    key = f"{name} at {study.theta!r} with {study.qfi_bound:.9g}"
    if 0 < study.qfi_bound < math.inf and is_new(ax, key):
        width, z = 1 / math.sqrt(study.qfi_bound), np.linspace(-4, 4, 201)
        density = np.exp(-(z**2) / 2) / (width * math.sqrt(2 * math.pi))
        named = any(line.get_label() == name for line in ax.lines)
        ax.plot(study.theta + width * z, density, gid=key, label=None if named else name, **LIMIT)
    ax.margins(y=0.3)  # room for the legend
    return finish(ax, r"estimate $\hat\theta$", "probability density")


def _as_studies(studies: Any) -> list[Study]:
    items = list(studies) if isinstance(studies, Iterable) else [studies]
    if not items:
        raise ValueError("studies must hold at least one Study")
    for item in items:
        if not isinstance(item, Study):
            raise TypeError(f"studies must be results of mf.study, got {type(item).__name__}")
    return sorted(items, key=lambda study: study.n)


def _require_single(study: Study, name: str) -> None:
    if np.ndim(study.theta):
        raise ValueError(
            f"{name} must be of a single parameter for this picture, but θ is a vector. "
            "Use plot.efficiency, or draw a column of study.estimates"
        )
