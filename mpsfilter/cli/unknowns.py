"""The model that the flags describe: its detectors, and what its θ stands for."""

from argparse import Namespace
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import mpsfilter as mf
from mpsfilter.cli import choices
from mpsfilter.dynamics.model import detection_of, with_detector

_DETECTOR = ("efficiency", "dark_counts", "dead_time", "gain", "offset")
#: The settings of the detectors that can be unknown beside the built-in atom's own parameters.
_FITTED = ("efficiency", "dark_counts", "gain", "offset")


def chosen_model(options: Namespace) -> tuple[mf.Model, dict[str, Any]]:
    """Return the model, and the entries with which every report begins."""
    name, names = options.model or choices.PAPER, getattr(options, "unknown", None) or ()
    given = {key: x for key in _DETECTOR if (x := getattr(options, key, None)) is not None}
    for key in names:
        if key in given or key in options.arguments:
            raise ValueError(f"{key} is --unknown, so it must not be given a value too")
    if name.replace("-", "_") == "driven_atom" and set(names) & set(_FITTED):
        model = _atom(name, options.arguments, names)
        fitted = {key: _component(names, key) for key in names if key in _FITTED}
    else:
        model, fitted = choices.model(name, options.arguments, names), {}
    data = {"version": mf.__version__, "model": name, "arguments": options.arguments}
    return _detecting(model, given | fitted), data | given


def _component(names: Sequence[str], name: str) -> Any:
    return itemgetter(names.index(name)) if len(names) > 1 else float


def _atom(name: str, arguments: dict[str, Any], names: Sequence[str]) -> mf.Model:
    """Return the atom as a function of a θ that has other components too."""
    own = [key for key in names if key not in _FITTED]
    atom = choices.model(name, arguments, own or ["delta"])
    if not own:
        return mf.Model.from_lindblad(*atom.lindblad(arguments.get("delta", 0.0)), atom.dt)
    part = itemgetter(*map(names.index, own))
    return mf.Model.from_lindblad(
        lambda theta: atom.lindblad(part(theta))[0],
        lambda theta: atom.lindblad(part(theta))[1],
        atom.dt,
    )


def _detecting(model: mf.Model, settings: dict[str, Any]) -> mf.Model:
    """Return the model with these settings of its detectors in place of its own."""
    if "efficiency" in settings:
        model = with_detector(model, settings["efficiency"])
    if "dark_counts" in settings:
        model = model.with_dark_counts(settings["dark_counts"])
    if "dead_time" in settings:
        model = model.with_dead_time(settings["dead_time"])
    if "gain" in settings or "offset" in settings:
        own = detection_of(model)
        gain, offset = (x.as_given if x.varies else x.as_given(0.0) for x in (own.gain, own.offset))
        model = model.with_gain(settings.get("gain", gain), settings.get("offset", offset))
    return model
