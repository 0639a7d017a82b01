"""The model that the flags describe: its detectors, and what its θ stands for."""

from argparse import Namespace
from typing import Any

import mpsfilter as mf
from mpsfilter.cli import choices
from mpsfilter.dynamics.model import with_settings

_DETECTOR = ("efficiency", "dark_counts", "dead_time", "gain", "offset")
#: The settings of the detectors that can be unknown beside a model's own parameters.
_FITTED = ("efficiency", "dark_counts", "gain", "offset")


def chosen_model(options: Namespace) -> tuple[mf.Model, dict[str, Any]]:
    """Return the model, and the entries with which every report begins."""
    name, unknown = options.model or choices.PAPER, getattr(options, "unknown", None) or []
    given = {key: x for key in _DETECTOR if (x := getattr(options, key, None)) is not None}
    for key in [*unknown, *options.fix]:
        if key in given or key in options.arguments:
            flag = "--unknown" if key in unknown else "held by --fix"
            raise ValueError(f"{key} is {flag}, so it must not be given a value too")
    # What is listed as unknown, or belongs to one file, is held by its bounds.
    separate = getattr(options, "separate", ())
    held = {
        key: value
        for key, value in options.fix.items()
        if key not in unknown and key.rpartition("_")[0] not in separate
    }
    arguments, names = dict(options.arguments), [*unknown, *held]
    if name.replace("-", "_") == "driven_atom" and names:
        own = [key for key in names if key not in _FITTED]
        if not unknown:  # beside those that the atom has anyway
            usual = arguments.pop("unknown", "omega")
            own = list(dict.fromkeys([*([usual] if isinstance(usual, str) else usual), *own]))
        if not own:  # it must be made with one
            own, held["delta"] = ["delta"], arguments.pop("delta", 0.0)
        model, open_ended = choices.model(name, arguments, own), True
    else:
        built_in = name.replace("-", "_") in mf.models.__all__ and "theta" in unknown
        model = choices.model(name, arguments, ["theta"] if built_in else unknown)
        open_ended = bool(model.parameters) and (not unknown or set(model.parameters) <= set(names))
    added = [key for key in names if key in _FITTED and key not in model.parameters]
    before = model.parameters
    model = with_settings(model, **given, **{key: key for key in added if open_ended})
    for key in set(before) - set(model.parameters):
        raise ValueError(
            f"the detectors' settings would replace the model's parameter {key}: "
            f"use --fix {key}=VALUE"
        )
    data = {"version": mf.__version__, "model": name, "arguments": options.arguments}
    data |= {"fixed": options.fix} if options.fix else {}
    return model.fix(**held) if held else model, data | given
