"""The commands and their flags."""

import argparse
import ast
import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import mpsfilter as mf
from mpsfilter._display import printable
from mpsfilter._inputs import as_bounds, as_count, as_real
from mpsfilter.cli.choices import BASES, PAPER, STRATEGIES, is_model
from mpsfilter.cli.commands import qfi, simulate, study
from mpsfilter.cli.estimate import estimate


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, takes -1e-3 for a number, and knows no abbreviations."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def format_help(self) -> str:
        return printable(super().format_help(), sys.stdout)

    def error(self, message: str) -> NoReturn:
        message = printable(message, sys.stderr)
        self.exit(2, f"mpsfilter: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the options, in which ``run`` is the command's function."""
    words = list(sys.argv[1:] if argv is None else argv)
    top = _Parser(prog="mpsfilter", description=mf.__doc__)
    top.add_argument("--version", action="version", version=f"mpsfilter {mf.__version__}")
    group = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    commands = {study: _study, qfi: _qfi, simulate: _simulate, estimate: _estimate}
    for run, add_flags in commands.items():
        summary = (run.__doc__ or "").partition("\n")[0]
        command = group.add_parser(run.__name__, help=summary, description=summary)
        command.set_defaults(run=run)
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
    if not words or words[0] not in group.choices:
        return top.parse_args(words or ["--help"])

    command = group.choices[words[0]]
    options = command.parse_intermixed_args(words[1:])
    if options.run is estimate:
        options.named_model = _take_model(options.files, command)
    if options.model and options.named_model:
        command.error(f"two models were given, {options.named_model!r} and {options.model!r}")
    options.model = options.model or options.named_model
    options.arguments, options.fix = dict(options.arguments), dict(options.fix)
    try:
        pairs = [as_bounds(pair, "--bounds") for pair in getattr(options, "all_bounds", ())]
    except ValueError as error:
        command.error(str(error))
    options.all_bounds, options.bounds = pairs, pairs[-1] if pairs else None
    return options


def _take_model(words: list[str], command: argparse.ArgumentParser) -> str | None:
    """Remove the model from the end of a list of files. A bare word is one, if it is no file."""
    last = words[-1]
    named = len(words) > 1 and (is_model(last) or not (os.path.exists(last) or "." in last))
    model = words.pop() if named else None
    for word in words:
        if is_model(word) and not (os.path.isfile(word) and ".py" not in word):
            command.error(f"{word!r} is a model, of which one may follow the files")
    return model


def _study(parser: argparse.ArgumentParser) -> None:
    _chain(parser)
    parser.add_argument(
        "--strategy",
        action="append",
        choices=STRATEGIES,
        help="repeat it to compare several (default: fixed, adaptive and two-stage)",
    )
    _experiment(parser, trajectories=2000)
    parser.add_argument("--bracket", action="store_true", help="score against the lossy QFI")
    parser.add_argument("--plot", metavar="FILE", help="save histograms of the estimates")


def _qfi(parser: argparse.ArgumentParser) -> None:
    _chain(parser)
    parser.add_argument("--rtol", type=_real, default=0.02, help="of a bracket (default: 0.02)")
    parser.add_argument(
        "--budget",
        type=_real,
        default=10.0,
        metavar="SECONDS",
        help="for each bracket of an imperfect model; 0 gives none (default: 10)",
    )


def _simulate(parser: argparse.ArgumentParser) -> None:
    _chain(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", required=True, help="where to save: .npz or .csv"
    )
    parser.add_argument("--strategy", choices=STRATEGIES, default="fixed", help="(default: fixed)")
    _experiment(parser, trajectories=1)


def _estimate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help="CSV, .npz, .npy or .ptu; several are pooled")
    _model(parser)
    _detectors(parser)
    _bounds(parser, f"0 0.5 for {PAPER}; other models have none")
    _threads(parser)

    add = parser.add_argument_group(
        "one fit to all the runs (each flag implies --pool)"
    ).add_argument
    add("--pool", action="store_true", help="fit all the runs together, and check the model")
    add(
        "--unknown",
        type=_names,
        metavar="NAME,...",
        help="the parameters, with one --bounds for each that is not held. A model with names "
        "also takes efficiency, dark_counts, gain and offset",
    )
    add(
        "--separate",
        type=_names,
        default=(),
        metavar="NAME,...",
        help="parameters of which each file has its own, as NAME_1, NAME_2, …",
    )
    add("--posterior", action="store_true", help="give the posterior too, for a flat prior")
    add("--plot", metavar="FILE", help="save a picture of the residuals and any posterior")

    add = parser.add_argument_group("what the files do not say").add_argument
    add("--basis", help=f"of outcomes without angles: {BASES}")
    add("--unit", help="the model's unit of time, such as us, if a file has its own (default: s)")
    add("--resolution", type=_real, help="of clicks: the length of a tick, in the model's unit")
    add("--duration", type=_reals, help="of each run of clicks; in ticks with --resolution")
    add("--start", type=_reals, help="the clock's reading as a run of clicks began, likewise")
    add("--channels", type=_names, metavar="LABEL,...", help="of clicks: one for each jump")
    add("--dt", type=_real, help="of currents: the width of a bin")
    add("--angles", type=_reals, metavar="RADIANS,...", help="of currents (default: 0)")
    add(
        "--columns",
        type=_names,
        metavar="TITLE,...",
        help="by title or place: of clicks' times, or signals",
    )


def _detectors(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("detectors: one number, or one for each, with commas")
    add = partial(group.add_argument, type=_reals)
    add("--dark-counts", metavar="RATE", help="of clicks, per unit time")
    add("--dead-time", metavar="TIME", help="after each click")
    add("--gain", help="of currents: signal = GAIN · dY/dt + OFFSET")
    add("--offset", help="of currents")


def _model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "named_model",
        metavar="MODEL",
        nargs="?",
        help=f"{', '.join(mf.models.__all__)}, or FILE.py:NAME for a Model, a function that "
        f"returns one, or a Kraus function (default: {PAPER}, the paper's model)",
    )
    parser.add_argument("--model", help="the same as MODEL")
    parser.add_argument("--efficiency", type=_reals, help="the detector's, in place of the model's")
    add = partial(parser.add_argument, metavar="NAME=VALUE", action="append", default=[])
    repeated = "; may be repeated"
    add("--arg", dest="arguments", type=_keyword, help=f"for the model's function{repeated}")
    add("--fix", type=_held, help=f"hold a parameter at a value{repeated}")


def _chain(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    parser.add_argument("--theta", type=_real, default=0.2, help="the true value (default: 0.2)")
    parser.add_argument("-n", "--n", type=_whole(1), help="steps (default: 400, or a sequence's)")


def _experiment(parser: argparse.ArgumentParser, trajectories: int) -> None:
    add = parser.add_argument
    add("--basis", help=f"fixed, or of the first stage: {BASES} (default: homodyne)")
    add("--theta0", type=_real, help="what a filter is tuned to (default: THETA)")
    add("--fraction", type=_real, help="the first stage's share in two-stage (default: 0.25)")
    add("--then", choices=["adaptive", "lookahead"], help="of later stages (default: adaptive)")
    add("--among", action="append", metavar="BASIS", help="one that lookahead may use; repeat it")
    add("--delay", type=int, metavar="STEPS", help="before lookahead learns an outcome")
    add("--hold", type=int, metavar="STEPS", help="for which lookahead keeps each basis")
    add("--no-absorber", action="store_true", help="use the filter that needs no absorber")
    add("--measure-system", action="store_true", help="end adaptive by measuring the system")
    add("--angles", type=_reals, metavar="RADIANS,...", help="of --strategy homodyne (default: 0)")
    _detectors(parser)
    _bounds(parser, "from half to one and a half times THETA")
    add("--trajectories", type=_whole(1), default=trajectories, help=f"(default: {trajectories})")
    add("--seed", type=_whole(0), help="(default: a new one, which is printed)")
    _threads(parser)


def _bounds(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--bounds",
        dest="all_bounds",
        action="append",
        default=[],
        nargs=2,
        type=_real,
        metavar=("LOW", "HIGH"),
        help=f"where to seek the estimate (default: {default})",
    )


def _threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--threads", type=_whole(1), help="(default: one for each core)")


def _real(text: str) -> float:
    try:
        return as_real(float(text), "it")
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a finite number, got {text!r}") from None


def _reals(text: str) -> float | list[float]:
    """Read a number, or several with commas. Ticks that a float would round stay whole."""
    values = [
        int(x) if x.isdecimal() and 2**53 < int(x) < 2**63 else _real(x) for x in text.split(",")
    ]
    return values if len(values) > 1 else values[0]


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names) or len(set(names)) < len(names):
        raise argparse.ArgumentTypeError(f"expected different names with commas, got {text!r}")
    return names


def _whole(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            return as_count(int(text) if text.isdigit() else float(text), "it", minimum)
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"expected a whole number of at least {minimum}, got {text!r}"
            ) from None

    return convert


def _held(text: str) -> tuple[str, float]:
    return _keyword(text)[0], _real(text.partition("=")[2])


def _keyword(text: str) -> tuple[str, Any]:
    """Read ``name=value``, where the value is a Python literal or else plain text."""
    name, equals, value = text.partition("=")
    if not (equals and name.isidentifier()):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    try:
        return name, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return name, value
