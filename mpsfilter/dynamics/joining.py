"""Read the arguments of `Model.sequence`, and give the result its parameters and its detectors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from mpsfilter._foreign import Space
from mpsfilter._inputs import TOLERANCE, as_array, as_count, as_ket, isometry_defect
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.arguments import evaluate, is_function, require_functions
from mpsfilter.dynamics.discrete import kraus_families
from mpsfilter.dynamics.domain import Domain, MistakeError
from mpsfilter.dynamics.family import Family
from mpsfilter.dynamics.parameters import Parameters, Reader
from mpsfilter.dynamics.parts import Joined, Parts
from mpsfilter.dynamics.schedule import changing_error
from mpsfilter.dynamics.sequence import InTurn, Member
from mpsfilter.dynamics.start import Start
from mpsfilter.numerics.linear import outer

#: The parts of a model, or a gate as the user gave it, and its number of steps.
Entry = tuple[Any, int]

#: The settings that cannot change within a run.
_SHARED = "dark_counts", "dead_time", "gain", "offset"


def as_entries(models: Any, parts_of: Callable[[Any], Parts | None]) -> list[Entry]:
    """Return the turns of a sequence. ``parts_of`` tells a model from a gate."""
    if not isinstance(models, Sequence) or not len(models):
        raise ValueError(
            "models must be a list of one or more, such as [gate, (free, 100), gate], "
            f"got {'none' if isinstance(models, Sequence) else type(models).__name__}"
        )
    entries = []
    for place, entry in enumerate(models):
        counted = isinstance(entry, list | tuple) and len(entry) == 2 and not np.isscalar(entry[0])
        counted = counted and (np.isscalar(entry[1]) or parts_of(entry[0]) is not None)
        parts = parts_of(model := entry[0] if counted else entry)
        count = (parts and parts.sequence and sum(parts.sequence.schedule(0).counts)) or 1
        count = as_count(entry[1] if counted else count, f"the steps of models[{place}]", 0)
        if parts and parts.lindbladian and parts.dt is None:
            raise ValueError(f"models[{place}] has no dt, so its steps take no known time")
        if (
            counted
            and parts
            and parts.lindbladian
            and parts.dt
            and isinstance(entry[1], float | np.floating)
        ):
            warn(
                f"models[{place}] takes {count:,} steps, which last {count * parts.dt:g}. If "
                f"{entry[1]:g} is its duration, give round({entry[1]:g} / dt), and if not, an int"
            )
        if parts and parts.sequence:
            parts.sequence.schedule(count)
        entries += [(parts or model, count)] * bool(count)
    if not entries:
        raise ValueError("models must have at least one step")
    return entries


def joined(
    entries: list[Entry], repeats: bool, names: Any
) -> tuple[Parameters, Callable[[Parameters], Parts]]:
    """Return the parameters of a sequence, and what makes its parts for those or for others."""
    distinct = {id(each): each for each, _ in entries}
    models = [x.parameters for x in distinct.values() if isinstance(x, Parts)]
    limits = dict.fromkeys(Parameters.declared(names, None).names, (-np.inf, np.inf))
    for model in models:
        ends = dict(zip(model.slots, model.limits, strict=False))
        for name in model.names:
            lows, highs = zip(
                *(x.get(name, (-np.inf, np.inf)) for x in (limits, ends)), strict=True
            )
            limits[name] = max(lows), min(highs)
    own, space = Parameters.declared(tuple(limits), limits or None), Space()
    numbers = {key: j for j, key in enumerate(distinct)}
    order, counts = zip(*((numbers[id(each)], count) for each, count in entries), strict=True)
    labels = [f"models[{order.index(j)}]" for j in range(len(distinct))]
    read = [_read(x, label, own, space) for x, label in zip(distinct.values(), labels, strict=True)]

    def make(parameters: Parameters) -> Parts:
        members = (
            _member(*x, label, parameters, space) for x, label in zip(read, labels, strict=True)
        )
        sequence = InTurn(tuple(members), order, counts, repeats)
        return timed_by(sequence, parameters.domain(None), space)

    return own, make


def timed_by(sequence: Joined, domain: Domain, space: Space) -> Parts:
    """Return the parts of a model whose operators all come from a timetable."""
    none = Family(_refuse, None, "the sequence", domain, branched=False)
    return Parts(true=none, ideal=none, sequence=sequence, space=space)


def _read(given: Any, name: str, own: Parameters, space: Space) -> tuple[Parts | None, Any]:
    """Return a model with the reader of its θ, or None with that of a gate."""
    if not isinstance(given, Parts):
        return None, own.read(given if is_function(given) else as_array(given, name, space), name)
    for factors, owner in given.space.declared.items():
        space.admit(factors, f"{owner} of {name}")
    if given.parameters.slots and not given.parameters.line:
        return given, Reader(_whole, tuple(map(own.slots.index, given.parameters.names)))
    return given, own.read(_whole, name)


def _member(parts: Parts | None, read: Any, name: str, own: Parameters, space: Space) -> Member:
    if parts is not None:
        takes_none = isinstance(read, Reader) and not read.slots
        return Member(parts, _nothing if takes_none else own.applied(read, fold=False))
    if not callable(gate := own.applied(read)):
        K = _as_channel(as_array(gate, name, space), name)
        ideal, true = kraus_families(lambda _: K, None, None, Domain(None), Space(), name)
        if (defect := isometry_defect(K.reshape(-1, K.shape[-1]))) > TOLERANCE:
            raise ValueError(
                f"{name} is not trace-preserving: a gate is a unitary, or a stack with Σ K†K = 1, "
                f"but that is off by {defect:.3g}"
            )
        true(0.0)  # which tells it its shape
        return Member(Parts(ideal=ideal, true=true), _nothing)
    require_functions(**{name: gate})

    def kraus(theta: Parameter) -> Array:
        return _as_channel(evaluate(gate, theta, name, space), name)

    ideal, true = kraus_families(kraus, None, None, own.domain(None), Space(), name)
    return Member(Parts(ideal=ideal, true=true), _whole)


def _as_channel(gate: Array, name: str) -> Array:
    """Return the branches of a unitary, of a stack of Kraus operators, or of a reset."""
    if gate.ndim == 1 or (gate.ndim == 2 and gate.shape[1] == 1 < len(gate)):
        return outer(as_ket(gate, name), np.eye(len(gate)))[:, None]
    if gate.ndim not in (2, 3) or gate.shape[-1] != gate.shape[-2]:
        raise MistakeError(
            f"{name} must be a model, a unitary, a stack of Kraus operators or a ket, got an "
            f"array of shape {gate.shape}"
        )
    return gate.reshape(-1, 1, *gate.shape[-2:])


def inheriting(parts: Parts, entries: list[Entry], start: bool) -> Parts:
    """Give a sequence its models' settings, and with ``start`` the first state of the first."""
    models = [each for each, _ in entries if isinstance(each, Parts)]
    watched = [x for x in models if x.lindbladian or (x.sequence and x.sequence.is_continuous)]
    for name in _SHARED:
        settings = [getattr(x.detection, name) for x in watched]
        if not all(x.is_neutral for x in settings):
            values = [None if x.varies else x.as_given(0.0).tolist() for x in settings]
            if None in values or values.count(values[0]) < len(values):
                raise ValueError(
                    f"the models' {name.replace('_', ' ')} must be constant and the same in all. "
                    "Give the setting to the sequence instead"
                )
            parts = parts.detecting(**{name: values[0]})
    if not (start and models):
        return parts
    if not (first := models[0]).start.varies:
        return replace(parts, start=first.start)
    own = _read(first, "initial", parts.parameters, Space())[1]
    if isinstance(own, Reader):
        reader = Reader(partial(_first_state, first), own.slots)
        state = parts.parameters.applied(reader) if own.slots else _first_state(first, 0.0)
        return replace(parts, start=Start(state), readers={"initial": reader} if own.slots else {})
    return replace(parts, start=Start(partial(_first_state, first)))


def _first_state(parts: Parts, theta: Parameter) -> Array:
    return parts.initial_at(theta, parts.lindbladian is not None)


def _whole(theta: Parameter) -> Parameter:
    return theta


def _nothing(theta: Parameter) -> Parameter:
    return 0.0


def _refuse(theta: Parameter) -> NoReturn:
    raise changing_error()
