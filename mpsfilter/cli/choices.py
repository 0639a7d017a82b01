"""Turn the names on a command line into a model, a basis and strategies."""

import inspect
import re
import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import mpsfilter as mf
from mpsfilter._display import show
from mpsfilter._inputs import as_bases
from mpsfilter._types import Array
from mpsfilter.dynamics.values import try_at
from mpsfilter.files.cells import is_number, number

PAPER = "decay_qubit"
CONTINUOUS = ("counting", "homodyne", "heterodyne")
STRATEGIES = ("fixed", "adaptive", "two-stage", "multi-stage", "lookahead", *CONTINUOUS)

BASES = "counting, homodyne, homodyne:RADIANS, oscillator:AMPLITUDE or FILE.py:NAME"

_IN_FILE = re.compile(r"(.+\.py)(?::(.*))?")


def is_model(word: str) -> bool:
    """Tell whether a word has the form of a model's name."""
    return word.replace("-", "_") in mf.models.__all__ or bool(_IN_FILE.fullmatch(word))


def model(name: str, arguments: dict[str, Any], unknown: Sequence[str] = ()) -> mf.Model:
    """Return a built-in model, or the one that ``file.py:name`` stands for.

    ``unknown`` names the components of θ. A function with that keyword is told of them.
    """
    if name.replace("-", "_") in mf.models.__all__:
        found = getattr(mf.models, name.replace("-", "_"))
    elif _IN_FILE.fullmatch(name):
        found = _from_file(name, "model")
    else:
        raise ValueError(
            f"the model must be one of {', '.join(mf.models.__all__)} or FILE.py:NAME, got {name!r}"
        )
    if isinstance(found, mf.Model):
        if arguments:
            raise ValueError(f"{name} is a Model, not a function, so it takes no --arg")
        return found
    if not callable(found):
        raise ValueError(f"{name} must be a Model or a function, got {type(found).__name__}")
    function = partial(found, **arguments)
    if unknown and "unknown" in inspect.signature(found).parameters:
        if "unknown" in arguments:
            raise ValueError("give --unknown or --arg unknown=…, but not both")
        function = partial(function, unknown=tuple(unknown) if unknown[1:] else unknown[0])
    if not _missing_arguments(function, name):
        with _user_code(name):
            made = function()
        if isinstance(made, mf.Model):
            _require_free(unknown, function, name)
            return made
        if not _takes_theta(function):
            raise ValueError(f"{name} must return a Model, got {type(made).__name__}")
    return mf.Model.from_kraus(function)


def basis(name: str, k: int, flag: str = "--basis") -> Array:
    """Return one of the `BASES`."""
    kind, colon, angle = name.partition(":")
    if name == "counting":
        return mf.bases.counting(k)
    if kind == "homodyne" and (not colon or is_number(angle)):
        return mf.bases.homodyne(number(angle) if colon else 0.0, k)
    if kind == "oscillator":
        with suppress(ValueError):
            return mf.bases.local_oscillator(complex(angle), k)
    if _IN_FILE.fullmatch(name):
        return as_bases(_from_file(name, "basis"), name)
    raise ValueError(f"{flag} must be {BASES}, got {name!r}")


def strategies(names: Sequence[str], options: Namespace, chain: mf.Model) -> dict[str, Any]:
    """Return the named strategies, refusing any flag that none of them would use."""
    _require_used(names, options)
    try_at(chain, options.theta)  # a faulty model or θ is reported here, and not by `dims`
    absorber = absorbs(options)

    def fixed() -> mf.Fixed:
        return mf.Fixed(basis(options.basis or "homodyne", chain.dims[1]))

    settings = [basis(name, chain.dims[1], "--among") for name in options.among or ()]
    among = [each for stack in settings for each in stack.reshape(-1, *stack.shape[-2:])] or None
    delay, hold = options.delay or 0, 1 if options.hold is None else options.hold
    lookahead = partial(mf.Lookahead, among=among, delay=delay, hold=hold)
    then = lookahead if options.then == "lookahead" else None
    makers: dict[str, Callable[[], Any]] = {
        "fixed": fixed,
        "adaptive": lambda: mf.Adaptive(
            _theta0(options), absorber=absorber, measure_system=options.measure_system
        ),
        "two-stage": lambda: mf.TwoStage(
            fixed(), _fraction(options), bounds(options, chain), then, absorber=absorber
        ),
        "multi-stage": lambda: mf.MultiStage(
            fixed(), bounds(options, chain), then, absorber=absorber
        ),
        "lookahead": lambda: lookahead(_theta0(options)),
        "counting": mf.Counting,
        "homodyne": lambda: mf.Homodyne(options.angles or 0),
        "heterodyne": mf.Heterodyne,
    }
    return {name: makers[name]() for name in names}


def absorbs(options: Namespace) -> bool:
    """Say whether the filters have an absorber. A model that changes in time has none."""
    return not (options.no_absorber or options.changes)


def describe(name: str, options: Namespace) -> str:
    """Return a strategy's name with its settings."""
    if name in CONTINUOUS:
        return f"{name} (φ = {show(options.angles or 0)})" if name == "homodyne" else name
    measured = options.basis or "homodyne"
    details = {
        "fixed": [measured],
        "adaptive": [f"θ₀ = {_theta0(options):g}"] + ["system measured"] * options.measure_system,
        "two-stage": [f"{100 * _fraction(options):g}% {measured}"],
        "multi-stage": [f"{measured} first"],
        "lookahead": [f"θ₀ = {_theta0(options):g}"],
    }[name]
    if options.then == "lookahead" and name.endswith("stage"):
        details.append("then lookahead")
    elif not absorbs(options) and name not in ("fixed", "lookahead"):
        details.append("no absorber")
    return f"{name} ({', '.join(details)})"


def bounds(options: Namespace, chain: mf.Model) -> tuple[float, float]:
    """Return ``--bounds``, or else θ ± |θ|/2."""
    if options.bounds:
        return options.bounds
    half = abs(options.theta) / 2 or 0.1
    low, high = (float(f"{end:.12g}") for end in (options.theta - half, options.theta + half))
    try:
        for end in (low, high):
            try_at(chain, end)
    except ValueError as error:
        raise ValueError(
            f"give --bounds, as the default ({low:g}, {high:g}) fails: {error}"
        ) from None
    return low, high


def _theta0(options: Namespace) -> float:
    return options.theta if options.theta0 is None else options.theta0


def _fraction(options: Namespace) -> float:
    return 0.25 if options.fraction is None else options.fraction


def _require_used(names: Sequence[str], options: Namespace) -> None:
    fixed, adaptive, two, multi, lookahead, _, homodyne, _ = STRATEGIES
    filters = (lookahead, two, multi) if options.then == "lookahead" else (lookahead,)
    users = {
        "basis": (fixed, two, multi),
        "theta0": (adaptive, lookahead),
        "then": (two, multi),
        **dict.fromkeys(("among", "delay", "hold"), filters),
        "measure_system": (adaptive,),
        "fraction": (two,),
        "no_absorber": (adaptive, two, multi),
        "angles": (homodyne,),
    }
    for flag, needed in users.items():
        value = getattr(options, flag)
        if value is not None and value is not False and not set(needed) & set(names):
            raise ValueError(f"--{flag.replace('_', '-')} needs --strategy {' or '.join(needed)}")


def _from_file(name: str, default: str) -> Any:
    """Run ``file.py`` as a module, and return what it calls ``name``."""
    match = _IN_FILE.fullmatch(name)
    assert match is not None
    path, wanted = Path(match[1]), match[2] or default
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # it may import its neighbours, as a script can
    with _user_code(name):
        names = runpy.run_path(str(path))
    if wanted not in names:
        public = [key for key in names if key[0] != "_" and not inspect.ismodule(names[key])]
        raise ValueError(f"{path} does not define {wanted!r}; it has: {', '.join(public)}")
    return names[wanted]


@contextmanager
def _user_code(name: str) -> Iterator[None]:
    """Report a failure with its line in the user's file, in place of a traceback."""
    try:
        yield
    except (Exception, SystemExit) as error:
        match = _IN_FILE.fullmatch(name)
        if match is None:
            raise
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename) == Path(match[1])]
        place = f"{match[1]}, line {lines[-1]}" if lines else match[1]
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error


def _missing_arguments(function: "partial[Any]", name: str) -> list[str]:
    """Return the parameters that still need a value: none, or θ alone."""
    signature = inspect.signature(function.func)
    try:
        given = signature.bind_partial(**function.keywords).arguments
    except TypeError as error:
        known = ", ".join(signature.parameters) or "no arguments"
        raise ValueError(f"--arg: {name} {error}; it takes {known}") from None
    missing = [
        p.name
        for p in signature.parameters.values()
        if p.default is p.empty
        and p.name not in given
        and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    if unset := [
        key for key in missing if key != next(iter(signature.parameters)) or key == "period"
    ]:
        raise ValueError(f"{name} needs a value for {unset[0]}: give --arg {unset[0]}=VALUE")
    return missing


def _require_free(unknown: Sequence[str], function: "partial[Any]", name: str) -> None:
    """Refuse to give θ the name of something else, which would then seem to have been fitted."""
    if "unknown" in function.keywords:
        return
    if unknown and not _IN_FILE.fullmatch(name) and list(unknown) != ["theta"]:
        raise ValueError(f"the only unknown of {name} is theta, got {', '.join(unknown)}")
    if fixed := [key for key in unknown if key in inspect.signature(function).parameters]:
        raise ValueError(
            f"{fixed[0]} is an argument of {name}, which --unknown cannot fit: make it a "
            "component of the model's θ"
        )


def _takes_theta(function: Callable[..., Any]) -> bool:
    """Tell whether a function can be given θ, as ``def kraus(theta=0.1)`` can."""
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return False
    return True
