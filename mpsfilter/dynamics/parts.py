"""What a `Model` is made of, and how its pieces combine at a θ."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import Space
from mpsfilter._types import Array, Parameter, Theta
from mpsfilter.dynamics.arguments import is_function
from mpsfilter.dynamics.closures import Closure, closures_of
from mpsfilter.dynamics.collision import VaryingInput
from mpsfilter.dynamics.cycle import cycle_of
from mpsfilter.dynamics.detection import Detection, Detector, Setting
from mpsfilter.dynamics.domain import Domain
from mpsfilter.dynamics.family import Family
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.imperfections import loss_channel, loss_slope, with_loss
from mpsfilter.dynamics.lindblad import Lindbladian
from mpsfilter.dynamics.parameters import Parameters, Reader, names_in
from mpsfilter.dynamics.pulsed import Pulsed
from mpsfilter.dynamics.schedule import Timetable, changing_error
from mpsfilter.dynamics.start import Start
from mpsfilter.dynamics.states import on_the_edge
from mpsfilter.numerics.derivatives import derivative_with_error

#: From this dimension on, a step may be cheaper in its factors.
_FACTORED = 8


class Joined(Timetable, Protocol):
    """What else the parts need of a sequence of models."""

    @property
    def dt(self) -> float | None: ...

    @property
    def is_continuous(self) -> bool: ...

    @property
    def dims(self) -> tuple[int, int]: ...

    @property
    def is_ideal(self) -> bool: ...

    @property
    def unwatched(self) -> "Joined": ...

    def dims_at(self, theta: Parameter) -> tuple[int, int]: ...

    def idealised(self) -> "Joined": ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """The operators, the start and the detectors. Methods take the model's own θ."""

    true: Family  # with the hidden branches, if there are any
    ideal: Family  # stands in for it only if there are
    lindbladian: Lindbladian | None = None
    sequence: "Joined | None" = None  # which takes the place of all three
    inputs: VaryingInput | None = None
    space: Space = field(default_factory=Space)  # the system's, as its operators declare it
    start: Start = field(default_factory=Start)
    detection: Detection = field(default_factory=Detection)
    has_roots: bool = False  # whether `true` may hold the root of a probability that varies
    name: str | None = None
    parameters: Parameters = field(default_factory=Parameters)
    # For other parameters: what makes the operators, and the readers of the start and the settings.
    remake: "Callable[[Parameters], Parts] | None" = None
    readers: Mapping[str, Reader] = field(default_factory=dict)
    closures: tuple[Closure, ...] = ()
    sound: set[tuple[int, ...]] = field(default_factory=set, init=False)  # shapes of θ that worked

    def under(self, parameters: Parameters) -> "Parts":
        """Return the same model, as if it had been written for these parameters."""
        operators = self if self.remake is None else self.remake(parameters)
        values = {name: parameters.applied(reader) for name, reader in self.readers.items()}
        start = Start(values.pop("initial")) if "initial" in values else self.start
        kept: dict[str, Any] = {"name": self.name, "remake": self.remake, "readers": self.readers}
        kept["closures"] = self.closures
        detection = self.detection.changed(**values)
        return replace(operators, parameters=parameters, start=start, detection=detection, **kept)

    def starting(self, state: Any) -> Self:
        reader = self.parameters.read(state, "initial") if is_function(state) else state
        start = Start(self.parameters.applied(reader) if is_function(state) else state)
        if shape := self.true.shape or self.ideal.shape:
            start.check(shape[-1], self.space)
        closures = self.closures + closures_of([state])
        return replace(self, start=start, readers=self._reading(initial=reader), closures=closures)

    def detecting(self, **values: Any) -> "Parts":
        """Return these parts, with some settings replaced by what a user has given."""
        parts = replace(self, closures=self.closures + closures_of(values.values()))
        own = self.parameters
        if names := [name for value in values.values() for name in names_in(value)]:
            if own.line or not (own.slots or self._is_constant()):
                raise ValueError(
                    f"{names[0]!r} would be a parameter, but those of the model have no names: "
                    "give them to its constructor as parameters=, or use a function of θ here"
                )
            parts = parts.under(own := own.adding(names))
        for name, value in values.items():
            if names_in(value) or is_function(value):
                values[name] = own.entries(value) if names_in(value) else own.read(value, name)
        given = {name: own.applied(x) if isinstance(x, Reader) else x for name, x in values.items()}
        detection, readers = parts.detection.changed(**given), parts._reading(**values)
        if any(setting.has_entries for setting in detection.by_name().values()):
            detection.constant(self.dims[1] - 1)  # a wrong number of entries need not wait for a θ
        parts = replace(parts, detection=detection, readers=readers)
        return parts if (fewer := own.only(readers.values())) is own else parts.under(fewer)

    def _reading(self, **values: Any) -> dict[str, Reader]:
        return {name: x for name, x in {**self.readers, **values}.items() if isinstance(x, Reader)}

    def _is_constant(self) -> bool:
        """Say whether there is no function of θ at all."""
        steady = self.lindbladian is not None and not any(self.lindbladian.varying)
        return (
            steady and not self.detection.varying and self.start.varies == self.start.is_stationary
        )

    def _remade(self, change: "Callable[[Parts], Parts]") -> "Callable[[Parameters], Parts] | None":
        return self.remake and partial(_composed, change, self.remake)

    def with_dt(self, dt: float | None) -> Self:
        if self.sequence is not None:
            raise ValueError("with_dt would change the times of a sequence: give it to its models")
        equation = self.continuous("with_dt").with_dt(dt)
        ideal, true = equation.families()
        ideal.shape, remake = self.ideal.shape, self._remade(partial(Parts.with_dt, dt=dt))
        return replace(self, ideal=ideal, true=true, lindbladian=equation, remake=remake)

    def along(self, theta: Any, direction: Any) -> Self:
        parameters = self.parameters.along(theta, direction)
        if self.timetable_at(theta) is not None:  # faults should show now
            self.dims_at(theta)
        elif self.lindbladian is None:
            self.branches(theta)
        else:
            self.lindblad(theta, "along")
        return replace(self, parameters=parameters)

    def point(self, theta: Theta) -> Parameter:
        """Return the argument for the user's functions, which are about to be called."""
        for closure in self.closures:
            closure.check()
        return self.parameters.point(theta)

    def lossless(self) -> Self:
        """Return these parts with every emission found, and the same parameters."""
        detection = self.detection.changed(efficiency=1, collection=1)
        return replace(self, detection=detection, readers=self._reading(efficiency=1, collection=1))

    def unwatched(self) -> Self:
        """Return parts that have cells even if a discrete model emits, for what needs no record."""
        return self if self.sequence is None else replace(self, sequence=self.sequence.unwatched)

    @property
    def timetable(self) -> Timetable | None:
        """What gives the operators, if they change in time."""
        if self.lindbladian is None:
            return self.sequence
        if not self.lindbladian.known:
            with suppress(ValueError):  # a model that works nowhere fails when it is used
                _ = self.lindbladian.dims
        return Pulsed(self.lindbladian) if self.lindbladian.changes else None

    def timetable_at(self, theta: Theta) -> Timetable | None:
        """Return the same, given a θ at which the model should work."""
        if self.lindbladian is not None and not self.lindbladian.known:
            self.dims_at(theta)
        return self.timetable

    @property
    def dt(self) -> float | None:
        clock = self.sequence or self.lindbladian
        return None if clock is None else clock.dt

    @property
    def dims(self) -> tuple[int, int]:
        if self.sequence is not None:
            return self.sequence.dims
        known = self.true.shape or self.ideal.shape
        if known is None and self.lindbladian is not None:
            return self.lindbladian.dims
        k, d = (known or self.true.find_shape())[-3:-1]
        return d, k

    @property
    def knows_dims(self) -> bool:
        """Whether `dims` needs no guess at a θ."""
        return self.true.shape is not None or bool(self.lindbladian and self.lindbladian.known)

    def dims_at(self, theta: Theta) -> tuple[int, int]:
        """Return `dims`, given a θ at which the model should work."""
        if (known := self.sequence or self.lindbladian) is not None:
            return known.dims_at(self.point(theta))
        if self.true.shape is None:
            self.true(self.point(theta))
        return self.dims

    @property
    def is_ideal(self) -> bool:
        return not self.is_branched and not self.detection.imperfections()

    @property
    def is_branched(self) -> bool:
        """Whether anything goes unobserved before the collection."""
        if self.sequence is not None:
            return not self.sequence.is_ideal
        if self.true.branched is None:
            with suppress(ValueError):
                self.true.find_shape()
        return bool(self.true.branched)

    def is_ideal_at(self, theta: Theta) -> bool:
        if self.detection.imperfections():
            return False
        if self.timetable_at(theta) is not None:
            return self.is_ideal
        if self.designed(theta) is self.true:
            return True
        if self.inputs is not None:
            return self.inputs.is_pure(self.point(theta))
        if self.lindbladian is not None:
            first = self.dims_at(theta)[1] - 1
            unseen = self.lindblad(theta, "lindblad")[1][first:]
            return not (unseen.any() or self.lindblad_derivative(theta)[1][..., first:, :, :].any())
        unseen = self.branches(theta)[1:]
        return not (unseen.any() or self.branch_derivative(theta)[..., 1:, :, :, :].any())

    def idealised(self) -> Self:
        """Return the parts of `Model.ideal`."""
        family = self.true if self.is_ideal or not self.true.branched else self.ideal
        if self.true.shape is not None:
            family.shape = self.true.shape[-3:]  # spares the ideal model a search for it
        equation = self.lindbladian and self.lindbladian.observed()
        readers = self._reading(**dict.fromkeys(self.detection.by_name()))
        return replace(
            self,
            detection=Detection(),
            true=family,
            lindbladian=equation,
            sequence=self.sequence and self.sequence.idealised(),
            inputs=None,
            remake=self._remade(Parts.idealised),
            readers=readers,
        )

    def designed(self, theta: Theta) -> Family:
        """Return the ideal family. Only an evaluation tells whether kraus has branches."""
        if self.true.branched is None:
            self.true(self.point(theta))
        return self.ideal if self.true.branched else self.true

    def operators(self, family: Family, theta: Theta) -> Array:
        operators = family(self.point(theta))
        self.start.check(operators.shape[-1], self.space)
        return operators

    def slope(self, family: Family, theta: Theta) -> Array:
        return self.parameters.directed(family.derivative(self.point(theta)))

    def jet(self, theta: Theta) -> tuple[Array, Array]:
        operators, slope = self.designed(theta).jet(self.point(theta))
        self.start.check(operators.shape[-1], self.space)
        return operators, self.parameters.directed(slope)

    def branches(self, theta: Theta) -> Array:
        operators = self.operators(self.true, theta)
        return self._collected(operators, self.loss(self.detection.collection, theta))

    def factored(self, theta: Theta) -> tuple[tuple[Array, ...], Array]:
        """Return the branches as ``(U, U²), D`` if ``U D U`` saves work, or else as ``(), K``.

        Two halves of U meet between steps, and the D are often nearly diagonal.
        """
        branches = self.branches(theta)
        if self.lindbladian is not None and branches.shape[-1] >= _FACTORED:
            half, whole, middle = self.lindbladian.factors(self.point(theta))
            middle = self._collected(middle, self.loss(self.detection.collection, theta))
            entries = np.count_nonzero(whole) + np.count_nonzero(middle)
            if entries < 0.8 * np.count_nonzero(branches):
                return (half, whole), middle
        return (), branches

    def branch_derivative(self, theta: Theta) -> Array:
        share = self.detection.collection
        slope = self._collected(self.slope(self.true, theta), self.loss(share, theta))
        if not share.varies:
            return slope
        operators = self.operators(self.true, theta)
        losses = self.loss_derivative("collection", theta)
        moved = [self._collected(operators, E) for E in losses.reshape(-1, *losses.shape[-3:])]
        return slope + np.reshape(moved, slope.shape)

    def require_continuous(self, method: str) -> None:
        if self.lindbladian is None and not (self.sequence and self.sequence.is_continuous):
            raise ValueError(
                f"{method} needs a continuous-time model, made by Model.from_lindblad, "
                "but this one is discrete"
            )

    def continuous(self, method: str) -> Lindbladian:
        self.require_continuous(method)
        if self.lindbladian is None:
            raise changing_error()
        return self.lindbladian

    def lindblad(self, theta: Theta, method: str, traceless: bool = False) -> tuple[Array, Array]:
        hamiltonian, jumps = self.continuous(method).operators(self.point(theta))
        self.start.check(len(hamiltonian), self.space)
        if traceless:
            hamiltonian.flat[:: len(hamiltonian) + 1] -= hamiltonian.trace() / len(hamiltonian)
        return hamiltonian, jumps

    def lindblad_derivative(self, theta: Theta) -> tuple[Array, Array]:
        hamiltonian, jumps = self.continuous("lindblad_derivative").derivatives(self.point(theta))
        return self.parameters.directed(hamiltonian), self.parameters.directed(jumps)

    def initial_at(self, theta: Theta, continuous: bool) -> Array:
        def settled() -> Array:
            if (timetable := self.unwatched().timetable) is not None:
                stepless = continuous or (self.lindbladian is not None and self.dt is None)
                return cycle_of(timetable, self.point(theta), stepless).stationary
            if self.lindbladian is not None and (continuous or self.lindbladian.dt is None):
                return Generator(*self.lindblad(theta, "initial", traceless=True)).stationary
            K = self.operators(self.true, theta)
            return Generator.of_chain(K.reshape(-1, *K.shape[-2:])).stationary

        return self.start(self._inside(theta), self.dims_at(theta)[0], self.space, settled)

    def detector_at(self, theta: Theta) -> Detector:
        """Return the values of all the settings."""
        point = self._inside(theta) if self.detection.varying else 0.0
        return self.detection.at(point, self.dims_at(theta)[1] - 1)

    def channel_at(self, theta: Theta) -> Array:
        """Return the Kraus operators through which a unit is measured."""
        self.detection.require_only("a measurement of units")
        channel = self.loss(self.detection.efficiency, theta)
        return np.eye(self.dims[1], dtype=complex)[None] if channel is None else channel

    def setting_at(self, setting: Setting, theta: Theta) -> Array:
        """Return one setting, for each observed jump."""
        return setting(self._inside(theta) if setting.varies else 0.0, self.dims_at(theta)[1] - 1)

    def setting_derivative(self, name: str, theta: Theta) -> tuple[Array, Array]:
        """Return the derivative of a field of `detector_at`, and its error for each parameter."""
        theta, setting = self.parameters.theta(theta), getattr(self.detection, name)
        if not setting.varies:
            value = getattr(self.detector_at(theta), name)
            return np.zeros(np.shape(theta) + value.shape), np.zeros(np.shape(theta))
        slope, errors = derivative_with_error(
            lambda t: getattr(self.detector_at(t), name), theta, setting.name
        )
        return slope.real, errors

    def setting_slope(self, name: str, theta: Theta) -> Array:
        """Return that of a probability or a rate, which must be 0 at an end of its range."""
        (slope, errors) = self.setting_derivative(name, theta)
        setting = getattr(self.detection, name)
        extreme = setting.is_extreme(self.setting_at(setting, theta))
        if (extreme & (np.abs(slope) > 100 * errors[..., None])).any():
            raise on_the_edge(setting.name, self.parameters.theta(theta))
        return np.where(extreme, 0.0, slope)

    def moving_amplifier(self, theta: Theta) -> str | None:
        """Return "gain" or "offset" if it has a slope at θ, which no quantum limit bounds."""
        for name in (x for x in self.detection.varying if x in ("gain", "offset")):
            slope, errors = self.setting_derivative(name, theta)
            if (100 * errors < np.abs(slope).T).any():
                return name
        return None

    def loss(self, share: Setting, theta: Theta) -> Array | None:
        """Return the channel of the efficiency or of the collection, or None if nothing is lost."""
        if share.is_neutral:
            return None
        eta = self.setting_at(share, theta) if share.varies else share(0.0, self.dims[1] - 1)
        return loss_channel(eta, len(eta) + 1, every=share.varies)

    def loss_derivative(self, name: str, theta: Theta) -> Array:
        """Return the derivative of such a channel, if it varies."""
        return loss_slope(getattr(self.detector_at(theta), name), self.setting_slope(name, theta))

    def transformed(self, change: Callable[[Array], Array], theta: float, name: str) -> "Parts":
        """Return the discrete chain whose operators are a linear ``change`` of this one's."""
        self.detection.require_only("a chain with an absorber")

        def family(operators: Callable[[Any], Array], slope: Callable[[Any], Array]) -> Family:
            functions = partial(_composed, change, operators), partial(_composed, change, slope)
            changed = Family(*functions, name, Domain(None), trusted=True)
            changed(theta)
            return changed

        designed = self.designed(theta)
        true = ideal = family(partial(self.operators, designed), partial(self.slope, designed))
        if len(self.branches(theta)) > 1:
            true = family(self.branches, self.branch_derivative)
        eta, roots = self.detection.efficiency, self.has_roots or self.detection.collection.varies
        joint = Parts(ideal=ideal, true=true, detection=Detection(eta), has_roots=roots, name=name)
        return joint.detecting(efficiency=partial(self.setting_at, eta)) if eta.varies else joint

    def summary(self) -> dict[str, str]:
        try:
            rows = {"dimensions": "system d = {}, unit k = {}".format(*self.dims)}
        except ValueError:
            rows = {"dimensions": "unknown until it is evaluated"}
        if self.lindbladian is not None or self.dt is not None:
            rows["dt"] = "none" if self.dt is None else f"{self.dt:g}"
        if (timetable := self.timetable) is not None:
            rows["changes in time"] = str(timetable)
        if self.ideal.domain.restricts:
            rows["domain"] = str(self.ideal.domain)
        if self.parameters.names and not self.parameters.loose:
            rows["parameters"] = str(self.parameters)
        if self.parameters.line is not None:
            rows["along"] = "θ = {} + t · {}".format(*map(show, self.parameters.line))
        if str(self.start):
            rows["initial"] = str(self.start)
        if self.inputs is not None:
            rows["input state"] = "a function of θ"
        elif self.true.branched or (self.sequence and self.is_branched):
            rows["hidden branches"] = "yes"
        return rows | {name: str(each) for name, each in self.detection.imperfections().items()}

    def _inside(self, theta: Theta) -> Parameter:
        """Return `point` for a function that, unlike a family, does not know the domain."""
        self.ideal.domain.check(point := self.point(theta))
        return point

    def _collected(self, operators: Array, channel: Array | None) -> Array:
        """Turn the true operators, or their derivative, into branches."""
        branches = operators if self.true.branched else operators[..., None, :, :, :]
        if channel is None:
            return branches
        return with_loss(branches, channel, branches.shape[-4] if self.lindbladian is None else 1)


def _composed(change: Callable[[Any], Any], function: Callable[[Any], Any], t: Any) -> Any:
    return change(function(t))
