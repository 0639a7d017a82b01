"""The figures of ``--plot``. Importing this loads matplotlib."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import mpsfilter as mf
from mpsfilter import plot
from mpsfilter.files.atomic import replacing, require_writable
from mpsfilter.inference.fit import Fit
from mpsfilter.inference.posterior import Posterior


def require_savable(path: str) -> None:
    """Refuse a file that could not be written, before the work that it would show is done."""
    if _format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot must end in .png, .pdf, .svg or the like, got {path!r}")
    require_writable(path)


def save(studies: dict[str, mf.Study], path: str) -> None:
    """Save a histogram of each study's estimates, under its title."""
    figure = Figure(figsize=(6.4, 0.8 + 2.4 * len(studies)), layout="constrained")
    panels = figure.subplots(len(studies), sharex=True, squeeze=False)[:, 0]
    for ax, (title, study) in zip(panels, studies.items(), strict=True):
        plot.estimates(study, ax=ax)
        ax.set_title(title)
        ax.label_outer()
    _write(figure, path)


def save_fit(fit: Fit, post: Posterior | None, files: Mapping[str, object], path: str) -> None:
    """Save the residuals of a fit to these records, beside the posterior if there is one."""
    mixed = len({isinstance(records, mf.Clicks) for records in files.values()}) > 1
    widths, rows = [8.4] if post is None else [8.4, 5.6], 2 + mixed
    figure = Figure(figsize=(sum(widths), 2.7 * rows), layout="constrained")
    halves = figure.add_gridspec(1, len(widths), width_ratios=widths)
    left = figure.add_subfigure(halves[0])
    panels = [left.add_subplot(rows, 2, j + 1) for j in range(4 + mixed)]
    plot.residuals(fit, ax=panels, labels=list(files) if len(files) > 1 else None)
    if post is not None:
        p = len(post.names)
        plot.posterior(post, ax=figure.add_subfigure(halves[1]).subplots(p, p, sharex="col"))
    _write(figure, path)


def _write(figure: Figure, path: str) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=_format(path), dpi=150)


def _format(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")
