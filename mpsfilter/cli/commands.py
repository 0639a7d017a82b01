"""The commands that need no data. The first line of each docstring is its help."""

import random
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import mpsfilter as mf
from mpsfilter._display import with_error
from mpsfilter._warnings import warn
from mpsfilter.cli import choices
from mpsfilter.cli.report import Report, counted, table
from mpsfilter.cli.unknowns import chosen_model
from mpsfilter.dynamics.access import time_of, timetable_of
from mpsfilter.dynamics.values import try_at
from mpsfilter.files.atomic import require_writable
from mpsfilter.files.writing import require_rows

_STATISTICS = (
    "qfi_bound",
    "mse",
    "mse_stderr",
    "bias",
    "bias_stderr",
    "efficiency",
    "efficiency_stderr",
)
_QFI_LABELS = {
    "qfi": "QFI of system and output",
    "output_qfi": "QFI of the output alone",
    "continuous_qfi": "QFI of both, as dt → 0",
    "qfi_rate": "QFI per step, as n → ∞",
    "continuous_rate": "QFI per unit time, as dt → 0",
    "qfi_bound": "upper bound on the QFI",
    "qfi_rate_bound": "upper bound per step, as n → ∞",
}
#: For each bracket, its label, whether it is at a finite n, and whether it is of the output alone.
_BRACKETS = {
    "qfi_bracket": (_QFI_LABELS["qfi"], True, False),
    "output_qfi_bracket": (_QFI_LABELS["output_qfi"], True, True),
    "qfi_rate_bracket": ("QFI per step, estimated", False, True),
}


def study(options: Namespace) -> Report:
    """Compare the errors of measurement strategies with the quantum Fisher information."""
    if options.plot is not None:
        from mpsfilter.cli import figure

        figure.require_savable(options.plot)
    model, data = _chain(options)
    strategies = choices.strategies(options.strategy or choices.STRATEGIES[:3], options, model)
    theta, n, count = options.theta, options.n, options.trajectories
    settings = {
        "bounds": choices.bounds(options, model),
        "trajectories": count,
        "seed": _seed(options),
    }
    running = {"threads": options.threads, "progress": sys.stderr.isatty()}
    studies = {
        name: mf.study(model, theta, strategy, n, **settings, **running, bracket=options.bracket)
        for name, strategy in strategies.items()
    }
    for name, result in studies.items():
        if (share := result.fit.on_bound.mean()) > 0.02:
            fault = f"{share:.0%} of the estimates of {name} are on a bound"
            warn(f"{fault}, which flatters its error: widen --bounds")
    labels = {name: choices.describe(name, options) for name in studies}
    if options.plot is not None:
        figure.save({labels[name]: result for name, result in studies.items()}, options.plot)

    first = next(iter(studies.values()))
    exact = all(result.qfi == result.qfi_bound for result in studies.values())
    bound = max(result.qfi_bound for result in studies.values())
    rows = [["strategy", "1/MSE", "efficiency" if exact else "1/(MSE · bound)", "bias"]]
    for name, s in studies.items():
        inverse = with_error(1 / s.mse, s.mse_stderr / s.mse**2) if s.mse else "inf"
        efficiency = with_error(s.efficiency, s.efficiency_stderr)
        rows.append([labels[name], inverse, efficiency, with_error(s.bias, s.bias_stderr)])
    rows.append(["QFI" if exact else "upper bound on the QFI", f"{bound:.6g}", "1", ""])
    if first.bracket is not None:
        rows.append(["lower bound on the QFI", f"{first.bracket[0]:.6g}", "", ""])
    title = (
        f"{data['model']} at θ = {theta:g}: {_size(count, n)}, "
        f"bounds ({settings['bounds'][0]:g}, {settings['bounds'][1]:g}), seed {settings['seed']}"
    )
    results = [
        {"strategy": name, **{key: getattr(result, key) for key in _STATISTICS}}
        for name, result in studies.items()
    ]
    limits = {"qfi": first.qfi, "qfi_bound": bound, "bracket": first.bracket}
    data |= {"theta": theta, "n": n, **settings, **limits, "results": results}
    return Report(f"{title}\n\n{table(rows)}", data)


def qfi(options: Namespace) -> Report:
    """Print the quantum Fisher information after n steps, and per step."""
    model, data = _chain(options)
    theta, n = options.theta, options.n
    found: dict[str, float | None] = dict.fromkeys(_QFI_LABELS)
    if model.is_ideal:
        found["qfi"] = mf.qfi(model, theta, n)
        found["output_qfi"] = mf.qfi(model, theta, n, output_only=True)
    else:
        found["qfi_bound"] = mf.qfi_bound(model, theta, n)
    timetable, length = timetable_of(model), counted(n, "step")
    endless = timetable is None or bool(timetable.period or timetable.cycle)
    with suppress(ValueError):  # a sequence of discrete models has no time
        if timetable is not None:
            length += f", over a time of {time_of(model, n):g}"
        if timetable is not None and model.is_ideal:
            found["continuous_qfi"] = mf.qfi(model, theta, n, continuous=True)
    try:
        if endless and not model.is_ideal:
            found["qfi_rate_bound"] = mf.qfi_bound(model, theta)
        elif endless:
            found["qfi_rate"] = mf.qfi_rate(model, theta)
            if model.dt or model.period:
                found["continuous_rate"] = mf.qfi_rate(model, theta, continuous=True)
    except ValueError as error:
        warn(f"no rate is given: {error}")
    rows = [(_QFI_LABELS[key], f"{x:.10g}") for key, x in found.items() if x is not None]
    brackets = _brackets(model, options, endless)
    rows[:0] = [
        (_BRACKETS[key][0], "{:.6g} to {:.6g}".format(*x)) for key, x in brackets.items() if x
    ]
    title = f"{data['model']} at θ = {theta:g}: {length}"
    return Report(f"{title}\n\n{table(rows)}", data | {"theta": theta, "n": n} | found | brackets)


def _brackets(
    model: mf.Model, options: Namespace, endless: bool
) -> dict[str, tuple[float, float] | None]:
    """Return those brackets of an imperfect model that can be had."""
    found: dict[str, tuple[float, float] | None] = dict.fromkeys(_BRACKETS)
    if model.is_ideal or not options.budget:
        return found
    for key, (label, finite, alone) in _BRACKETS.items():
        if not (finite or endless):
            continue
        try:
            n = options.n if finite else None
            bracket = mf.qfi_bracket(
                model, options.theta, n, output_only=alone, rtol=options.rtol, budget=options.budget
            )
            found[key] = bracket.lower, bracket.upper
        except ValueError as error:
            warn(f"no {label} is given: {error}")
    return found


def simulate(options: Namespace) -> Report:
    """Simulate measurement records, and save them."""
    path, count = options.output, options.trajectories
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".csv"):
        raise ValueError(f"--output must end in .npz or .csv, got {path!r}")
    require_writable(path)
    model, data = _chain(options)
    strategy = choices.strategies([options.strategy], options, model)[options.strategy]
    n = options.n
    if suffix == ".csv" and options.strategy != "counting":
        require_rows(count * n)
    if suffix == ".csv" and options.strategy not in choices.CONTINUOUS:
        if "lookahead" in (options.strategy, options.then):
            raise ValueError("a CSV file cannot hold the bases of lookahead: use .npz")
        if options.measure_system or (options.strategy != "fixed" and choices.absorbs(options)):
            raise ValueError(
                "a CSV file cannot hold an absorber or a measurement of the system: "
                "give an --output that ends in .npz"
            )
    seed = _seed(options)
    records = mf.simulate(
        model, options.theta, strategy, n, trajectories=count, seed=seed, threads=options.threads
    )
    (records.to_csv if suffix == ".csv" else records.save)(path)
    text = (
        f"{data['model']} at θ = {options.theta:g}: {_size(count, n)}, seed {seed}\n"
        f"{choices.describe(options.strategy, options)}; saved in {path}"
    )
    data |= {"theta": options.theta, "n": n, "trajectories": count, "seed": seed}
    return Report(text, data | {"strategy": options.strategy, "file": path})


def _chain(options: Namespace) -> tuple[mf.Model, dict[str, Any]]:
    """Return `chosen_model`, and settle the options whose defaults depend on it."""
    model, data = chosen_model(options)
    with suppress(ValueError):  # which the command reports. A function may return a pulse
        try_at(model, options.theta)
    timetable = timetable_of(model)
    options.n, options.changes = (
        options.n or getattr(timetable, "length", None) or 400,
        bool(timetable),
    )
    return model, data


def _seed(options: Namespace) -> int:
    """Return ``--seed``, or a new one that is short enough to type."""
    return random.SystemRandom().getrandbits(32) if options.seed is None else int(options.seed)


def _size(trajectories: int, n: int) -> str:
    return f"{counted(trajectories, 'trajectory')} of {counted(n, 'step')}"
