"""The command ``estimate``: from files of records to θ."""

import math
import os
from argparse import Namespace
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np

import mpsfilter as mf
from mpsfilter._display import rows_of, with_error
from mpsfilter._warnings import warn
from mpsfilter.cli import choices, unknowns
from mpsfilter.cli.report import Report, counted, table
from mpsfilter.dynamics.access import parameters_of
from mpsfilter.dynamics.values import try_at
from mpsfilter.inference.fit import Fit
from mpsfilter.inference.posterior import Posterior
from mpsfilter.numerics.box import as_box
from mpsfilter.plot.runs import Run, events_in
from mpsfilter.records.reading import read_any

#: What a user is told for each flag of an estimate.
_FLAGS = {
    "on_bound": "the maximum is on a bound; widen --bounds",
    "flat": "the likelihood is flat; these data say next to nothing about θ",
    "rival": "another peak is nearly as high; the error bar does not cover it",
}
_PER_TRAJECTORY = ("theta", "stderr", "observed_information", "log_likelihood", *_FLAGS)
_READING = ("unit", "resolution", "duration", "start", "channels", "dt", "angles", "columns")
_ROWS_SHOWN, _CHECKS_SHOWN = 10, 3

Bounds = dict[str, tuple[float, float] | float]


def estimate(options: Namespace) -> Report:
    """Estimate θ from files of outcomes, clicks or currents, by maximum likelihood."""
    if options.plot is not None:
        from mpsfilter.cli import figure

        figure.require_savable(options.plot)
    reading = {flag: getattr(options, flag) for flag in _READING}
    read = cache(partial(read_any, **reading))
    if options.arguments.get("period") == "sync":
        options.arguments["period"] = getattr(read(options.files[0]), "period", None)
        if options.arguments["period"] is None:
            raise ValueError(
                f"--arg period=sync needs a T3 file, but {options.files[0]} has no sync"
            )
    model, data = unknowns.chosen_model(options)
    if options.separate and not model.parameters:
        raise ValueError("--separate needs a model that was made with parameters=")
    bounds = _bounds(options, model, data["model"])
    # A fault in the model is reported here, and not by `dims`.
    try_at(model, *(box := parameters_of(model).box(bounds)).scattered())
    if model.parameters and box.names != model.parameters and list(bounds) != ["theta"]:
        model = model.rename(**dict(zip(model.parameters, box.names, strict=True)))
    bounds = _separated(bounds, options)
    if options.posterior and len(as_box(bounds)) > 3:
        raise ValueError(f"--posterior takes up to three parameters, got {len(as_box(bounds))}")
    if options.basis is not None:
        read = cache(
            partial(read_any, basis=choices.basis(options.basis, model.dims[1]), **reading)
        )
    files = {name: read(name) for name in _distinct(options.files)}

    lines = [f"{name}: {_contents(records)}" for name, records in files.items()]
    assumed = "" if options.model else " (the default model)"
    lines.append(f"{data['model']}{assumed}, bounds {as_box(bounds)}\n")
    data |= {
        "file": options.files[0],
        "n": _common_length(list(files.values())),
        "trajectories": sum(map(len, files.values())),
    }
    asked = options.pool or options.unknown or options.posterior or options.plot
    several = len(files) > 1 or len(bounds) > 1
    found = (_pooled if asked or several else _each_run)(model, files, bounds, options)
    return Report("\n".join([*lines, found.text]), data | found.data)


def _bounds(options: Namespace, model: mf.Model, title: str) -> Bounds:
    """Return the range of each parameter, or the value that it is held at, by its name."""
    names, pairs = options.unknown, options.all_bounds
    if not names and (len(model.parameters) > 1 or options.separate):
        names = model.parameters
    if names:
        free = [name for name in names if name not in options.fix]
        if len(pairs) != len(free):
            raise ValueError(
                f"give --bounds LOW HIGH once for each of {', '.join(free)}, in that order; "
                f"got {len(pairs)}"
            )
        given = options.fix | dict(zip(free, pairs, strict=True))
        return {name: given[name] for name in names}
    if not pairs and title != choices.PAPER:
        raise ValueError(f"give --bounds LOW HIGH, the range in which to seek θ of {title}")
    if len(pairs) > 1:
        warn("only the last --bounds counts, unless --unknown names several")
    own = model.parameters and not parameters_of(model).loose
    return {model.parameters[0] if own else "theta": options.bounds or (0.0, 0.5)}


def _separated(bounds: Bounds, options: Namespace) -> Bounds:
    """Give each file its own of the parameters that are --separate."""
    every: Bounds = {}
    for name, ends in bounds.items():
        own = [f"{name}_{j}" for j in range(1, len(options.files) + 1)]
        every |= {
            x: options.fix.get(x, ends) for x in (own if name in options.separate else [name])
        }
    for name in options.separate:
        if name not in bounds:
            raise ValueError(f"--separate names {name}, but the unknowns are {', '.join(bounds)}")
        if stray := [x for x in options.fix if x.rpartition("_")[0] == name and x not in every]:
            raise ValueError(f"--fix names {stray[0]}, but the unknowns are {', '.join(every)}")
    return every


def _distinct(names: list[str]) -> list[str]:
    for first, second in combinations(names, 2):
        if os.path.samefile(first, second):
            raise ValueError(f"{first} and {second} are one file, whose data would count twice")
    return names


def _contents(records: Run) -> str:
    events = events_in(records)
    if isinstance(records, mf.Clicks):
        return (
            f"{counted(events.sum(), 'click')} in {counted(len(records), 'run')}, "
            f"over a time of {records.durations.sum():.6g}"
        ) + (f", with a sync period of {records.period!r}" if records.period else "")
    if isinstance(records, mf.Currents):
        kind = "heterodyne" if records.heterodyne else "homodyne"
        _, channels, bins = records.signal.shape
        return (
            f"{counted(len(records), 'run')} of {counted(bins, 'bin')} of width {records.dt:.6g}, "
            f"in {counted(channels, f'{kind} channel')}"
        )
    lengths = np.unique(events) if len(events) else [records.n]
    shortest = f"{lengths[0]:,} to " if len(lengths) > 1 else ""
    return f"{counted(len(records), 'trajectory')} of {shortest}{counted(lengths[-1], 'step')}"


def _common_length(files: list[Run]) -> int | None:
    """Return the number of steps or bins in a run, if all have the same."""
    lengths = np.unique(np.concatenate([*map(events_in, files)]))
    timed = any(isinstance(records, mf.Clicks) for records in files)
    return None if timed or len(lengths) != 1 else int(lengths[0])


def _each_run(model: mf.Model, files: dict[str, Run], bounds: Bounds, options: Namespace) -> Report:
    (records,), (ends,) = files.values(), bounds.values()
    found, count = mf.mle(model, records, np.array(ends), threads=options.threads), len(records)
    rows = [["trajectory", "θ", "log-likelihood", "flags"]]
    for row in range(min(count, _ROWS_SHOWN)):
        value = with_error(found.theta[row], found.stderr[row])
        flags = ", ".join(flag for flag in _FLAGS if getattr(found, flag)[row])
        rows.append([str(row), value, f"{found.log_likelihood[row]:.3f}", flags or "none"])
    lines = [table(rows)]
    if count > _ROWS_SHOWN:
        lines.append(f"… and {count - _ROWS_SHOWN:,} more; --json gives them all")
    if count > 1:
        spread = np.std(found.theta, ddof=1) / math.sqrt(count)
        lines.append(f"\nmean of the estimates: {with_error(float(found.theta.mean()), spread)}")
    for flag, meaning in _FLAGS.items():
        if flagged := np.count_nonzero(getattr(found, flag)):
            lines.append(f"{flag} ({flagged:,} of {count:,}): {meaning}")
    data = {key: getattr(found, key) for key in _PER_TRAJECTORY}
    if count == 1:
        fit = mf.Likelihood(model, records, threads=options.threads).fit(bounds)
        try:
            lines.append(f"\n{table(_verdict(fit))}")
            data |= {"p_value": fit.p_value, "checks": fit.checks}
        except ValueError as error:  # the estimate is still worth having
            warn(f"the model could not be checked: {error}")
    elif _common_length([records]) is None or isinstance(records, mf.Currents):
        lines.append("\n--pool gives one estimate from all the runs, and checks the model")
    return Report("\n".join(lines), {"bounds": ends} | data)


def _pooled(model: mf.Model, files: dict[str, Run], bounds: Bounds, options: Namespace) -> Report:
    models = [
        model.rename(**{x: f"{x}_{j}" for x in options.separate}) if options.separate else model
        for j in range(1, len(files) + 1)
    ]
    parts = [
        _likelihood(own, *file, options) for own, file in zip(models, files.items(), strict=True)
    ]
    like = sum(parts[1:], parts[0])
    fit = like.fit(bounds)
    post = like.posterior(bounds) if options.posterior else None
    if options.plot is not None:
        from mpsfilter.cli import figure

        figure.save_fit(fit, post, files, options.plot)

    names, order = list(bounds), [*map(fit.names.index, bounds)]
    rows = [["parameter", "estimate"], *([name, rows_of(fit)[name]] for name in names)]
    if post is not None:
        for row, text in zip(rows, ["posterior", *map(rows_of(post).get, names)], strict=True):
            row.append(str(text))
    verdict = [["log-likelihood", f"{fit.log_likelihood:.3f}"]]
    verdict += [] if post is None else [["log-evidence", f"{post.log_evidence:.3f}"]]
    verdict += _listed("flags", list(fit.flags) or ["none"])
    verdict += _verdict(fit)
    data: dict[str, Any] = {
        "files": list(files),
        "names": names,
        "bounds": [np.broadcast_to(bounds[name], 2) for name in names],
    }
    data |= _in_order(fit, order, "theta", "stderr", "on_bound", "flat") | {"posterior": None}
    data |= {x: getattr(fit, x) for x in ("log_likelihood", "rival", "flags", "p_value", "checks")}
    if post is not None:
        data["posterior"] = _in_order(post, order, "mean", "std", "mode") | {
            "interval": np.reshape(post.interval(0.95), (-1, 2))[order],
            "log_evidence": post.log_evidence,
        }
    return Report(f"{table(rows)}\n\n{table(verdict)}", data)


def _verdict(fit: Fit) -> list[list[str]]:
    if fit.p_value >= 0.01:
        return [["p-value", f"{fit.p_value:.2g}"]]
    worst = [f"{name}: {p:.2g}" for name, p in list(fit.checks.items())[:_CHECKS_SHOWN]]
    doubt = f"{fit.p_value:.2g}: the model does not fit, so do not trust the estimates"
    return [["p-value", doubt], *_listed("worst checks", worst)]


def _likelihood(model: mf.Model, name: str, records: Run, options: Namespace) -> mf.Likelihood:
    try:
        return mf.Likelihood(model, records, threads=options.threads)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _listed(title: str, lines: list[str]) -> list[list[str]]:
    return [["" if row else title, line] for row, line in enumerate(lines)]


def _in_order(result: Fit | Posterior, order: list[int], *keys: str) -> dict[str, Any]:
    """Return some attributes and the covariance, in lists even for one parameter."""
    each = {key: np.atleast_1d(getattr(result, key))[order] for key in keys}
    return each | {"covariance": np.atleast_2d(result.covariance)[np.ix_(order, order)]}
