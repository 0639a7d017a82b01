"""What a `Model` is made of, and how its pieces combine at a θ."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import Space
from mpsfilter._inputs import as_parameter
from mpsfilter._types import Adjustable, Array, Parameter, Reals
from mpsfilter.dynamics.arguments import Domain, is_function, require_functions, require_shape
from mpsfilter.dynamics.collision import Collision, VaryingInput
from mpsfilter.dynamics.detection import Detection, Setting
from mpsfilter.dynamics.family import Family
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.imperfections import loss_channel, loss_slope, with_loss
from mpsfilter.dynamics.lindblad import Lindbladian
from mpsfilter.dynamics.start import Start
from mpsfilter.dynamics.states import on_the_edge
from mpsfilter.numerics.derivatives import derivative_with_error

#: From this dimension on, a step may be cheaper in its factors.
_FACTORED = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """The operators, the start and the detectors. Methods take the model's own θ."""

    true: Family  # with the hidden branches, if there are any
    ideal: Family  # stands in for it only if there are
    lindbladian: Lindbladian | None = None
    inputs: VaryingInput | None = None
    space: Space = field(default_factory=Space)  # the system's, as its operators declare it
    start: Start = field(default_factory=Start)
    detection: Detection = field(default_factory=Detection)
    line: tuple[Parameter, Parameter] | None = None  # origin and direction, after `along`
    has_roots: bool = False  # whether `true` may hold the root of a probability that varies
    name: str | None = None
    parameters: tuple[str, ...] = ()  # their names, if those are known

    @classmethod
    def of_collision(cls, collision: Collision, state: Any, name: str | None) -> Self:
        """Return the parts of `Model.from_unitary`, for units that arrive in a given state."""
        parts = partial(cls, space=collision.space.system, name=name)
        if isinstance(state, str):
            raise ValueError(
                f"input_state must be a ket, a density matrix or a function of θ, got {state!r}"
            )
        if not is_function(state):
            ideal, true = collision.families(state)
            return parts(ideal=ideal, true=true)
        require_functions(input_state=state)
        inputs = VaryingInput(collision, state)
        return parts(ideal=inputs.ideal, true=inputs.true, inputs=inputs, has_roots=True)

    def starting(self, state: Any) -> Self:
        start = Start(state)
        if shape := self.true.shape or self.ideal.shape:
            start.check(shape[-1], self.space)
        return replace(self, start=start)

    def with_dt(self, dt: float | None) -> Self:
        equation = self.continuous("with_dt").with_dt(dt)
        ideal, true = equation.families()
        ideal.shape = self.ideal.shape
        return replace(self, ideal=ideal, true=true, lindbladian=equation)

    def along(self, theta: Reals, direction: Reals) -> Self:
        origin, step = self.point(theta), as_parameter(direction, "direction")
        require_shape(np.asarray(step), np.shape(theta), "direction, like theta,")
        if not np.any(step):
            raise ValueError("direction must not be zero")
        if self.lindbladian is None:  # faults should show now
            self.branches(theta)
        else:
            self.lindblad(theta, "along")
        return replace(self, line=(origin, step if self.line is None else step * self.line[1]))

    def point(self, theta: Reals) -> Parameter:
        """Return the argument for the user's functions."""
        theta = as_parameter(theta)
        if self.line is None:
            return theta
        if not isinstance(theta, float):
            raise ValueError(f"theta must be a single number along a line, got {show(theta)}")
        return self.line[0] + theta * self.line[1]

    def directed(self, gradient: Array) -> Array:
        """Turn a derivative by the user's argument into one by this model's parameter."""
        if self.line is None:
            return gradient
        return np.tensordot(self.line[1], gradient, np.ndim(self.line[1]))

    @property
    def dims(self) -> tuple[int, int]:
        known = self.true.shape or self.ideal.shape
        if known is None and self.lindbladian is not None:
            return self.lindbladian.dims
        k, d = (known or self.true.find_shape())[-3:-1]
        return d, k

    def dims_at(self, theta: Reals) -> tuple[int, int]:
        """Return `dims`, given a θ at which the model should work."""
        if self.lindbladian is not None:
            return self.lindbladian.dims_at(self.point(theta))
        if self.true.shape is None:
            self.true(self.point(theta))
        return self.dims

    @property
    def is_ideal(self) -> bool:
        if self.true.branched is None:
            with suppress(ValueError):  # a model that works nowhere fails when it is used
                self.true.find_shape()
        return not self.detection.imperfections() and not self.true.branched

    def is_ideal_at(self, theta: Reals) -> bool:
        if self.detection.imperfections():
            return False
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
        family = self.ideal if self.true.branched else self.true
        if self.true.shape is not None:
            family.shape = self.true.shape[-3:]  # spares the ideal model a search for it
        equation = self.lindbladian and self.lindbladian.observed()
        return replace(self, detection=Detection(), true=family, lindbladian=equation, inputs=None)

    def designed(self, theta: Reals) -> Family:
        """Return the ideal family. Only an evaluation tells whether kraus has branches."""
        if self.true.branched is None:
            self.true(self.point(theta))
        return self.ideal if self.true.branched else self.true

    def operators(self, family: Family, theta: Reals) -> Array:
        operators = family(self.point(theta))
        self.start.check(operators.shape[-1], self.space)
        return operators

    def slope(self, family: Family, theta: Reals) -> Array:
        return self.directed(family.derivative(self.point(theta)))

    def jet(self, theta: Reals) -> tuple[Array, Array]:
        operators, slope = self.designed(theta).jet(self.point(theta))
        self.start.check(operators.shape[-1], self.space)
        return operators, self.directed(slope)

    def branches(self, theta: Reals) -> Array:
        operators = self.operators(self.true, theta)
        return self._collected(operators, self.loss(self.detection.collection, theta))

    def factored(self, theta: Reals) -> tuple[tuple[Array, ...], Array]:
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

    def branch_derivative(self, theta: Reals) -> Array:
        share = self.detection.collection
        slope = self._collected(self.slope(self.true, theta), self.loss(share, theta))
        if not share.varies:
            return slope
        operators, losses = self.operators(self.true, theta), self.loss_derivative(share, theta)
        moved = [self._collected(operators, E) for E in losses.reshape(-1, *losses.shape[-3:])]
        return slope + np.reshape(moved, slope.shape)

    def continuous(self, method: str) -> Lindbladian:
        if self.lindbladian is None:
            raise ValueError(
                f"{method} needs a continuous-time model, made by Model.from_lindblad, "
                "but this one is discrete"
            )
        return self.lindbladian

    def lindblad(self, theta: Reals, method: str, traceless: bool = False) -> tuple[Array, Array]:
        hamiltonian, jumps = self.continuous(method).operators(self.point(theta))
        self.start.check(len(hamiltonian), self.space)
        if traceless:
            hamiltonian.flat[:: len(hamiltonian) + 1] -= hamiltonian.trace() / len(hamiltonian)
        return hamiltonian, jumps

    def lindblad_derivative(self, theta: Reals) -> tuple[Array, Array]:
        hamiltonian, jumps = self.continuous("lindblad_derivative").derivatives(self.point(theta))
        return self.directed(hamiltonian), self.directed(jumps)

    def initial_at(self, theta: Reals, continuous: bool) -> Array:
        def settled() -> Array:
            if self.lindbladian is not None and (continuous or self.lindbladian.dt is None):
                return Generator(*self.lindblad(theta, "initial", traceless=True)).stationary
            K = self.operators(self.true, theta)
            return Generator.of_chain(K.reshape(-1, *K.shape[-2:])).stationary

        return self.start(self._inside(theta), self.dims_at(theta)[0], self.space, settled)

    def detecting(self, **values: Adjustable) -> Self:
        """Return these parts, with some settings replaced by what a user has given."""
        detection = self.detection.changed(**values)
        for setting in detection[:4]:  # a wrong number of entries need not wait for a θ
            if setting.has_entries:
                setting(0.0, self.dims[1] - 1)
        return replace(self, detection=detection)

    def setting_at(self, setting: Setting, theta: Reals, count: int | None = None) -> Array:
        """Return a setting, for each observed jump or else for ``count`` channels."""
        point = self._inside(theta) if setting.varies else 0.0
        return setting(point, self.dims_at(theta)[1] - 1 if count is None else count)

    def setting_slope(self, setting: Setting, theta: Reals) -> Array:
        """Return the derivative of a probability or a rate, which is exactly 0 at an extreme."""
        theta, values = as_parameter(theta), self.setting_at(setting, theta)
        if not setting.varies:
            return np.zeros(np.shape(theta) + values.shape)
        function = partial(self.setting_at, setting)
        slope, errors = derivative_with_error(function, theta, setting.name)
        extreme = setting.is_extreme(values)
        if (extreme & (np.abs(slope) > 100 * errors[..., None])).any():
            raise on_the_edge(setting.name, theta)
        return np.where(extreme, 0.0, slope.real)

    def moves(self, setting: Setting, theta: Reals) -> bool:
        """Say whether a setting has a slope at θ, whatever its number of channels."""
        if not setting.varies:
            return False
        slope, errors = derivative_with_error(
            lambda t: setting.as_given(self._inside(t)), theta, setting.name
        )
        return bool((100 * errors < np.abs(slope).T).any())

    def loss(self, share: Setting, theta: Reals) -> Array | None:
        """Return the channel of the efficiency or of the collection, or None if nothing is lost."""
        if share.is_neutral:
            return None
        eta = self.setting_at(share, theta) if share.varies else share(0.0, self.dims[1] - 1)
        return loss_channel(eta, len(eta) + 1, every=share.varies)

    def loss_derivative(self, share: Setting, theta: Reals) -> Array:
        """Return the derivative of a channel that varies."""
        return loss_slope(self.setting_at(share, theta), self.setting_slope(share, theta))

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
        if self.lindbladian is not None:
            rows["dt"] = "none" if self.lindbladian.dt is None else f"{self.lindbladian.dt:g}"
        if self.ideal.domain.restricts:
            rows["domain"] = str(self.ideal.domain)
        if self.line is not None:
            rows["along"] = "θ = {} + t · {}".format(*map(show, self.line))
        if str(self.start):
            rows["initial"] = str(self.start)
        if self.inputs is not None:
            rows["input state"] = "a function of θ"
        elif self.true.branched:
            rows["hidden branches"] = "yes"
        return rows | {name: str(each) for name, each in self.detection.imperfections().items()}

    def _inside(self, theta: Reals) -> Parameter:
        """Return `point` for a function that, unlike a family, does not know the domain."""
        self.ideal.domain.check(point := self.point(theta))
        return point

    def _collected(self, operators: Array, channel: Array | None) -> Array:
        """Turn the true operators, or their derivative, into branches."""
        branches = operators if self.true.branched else operators[..., None, :, :, :]
        if channel is None:
            return branches
        return with_loss(branches, channel, branches.shape[-4] if self.lindbladian is None else 1)


def _composed(change: Callable[[Array], Array], function: Callable[[Any], Array], t: Any) -> Array:
    return change(function(t))
