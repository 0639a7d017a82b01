"""A quantum Markov chain that depends on an unknown parameter."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised, show
from mpsfilter._foreign import JointSpace, Space
from mpsfilter._inputs import as_count, as_parameter
from mpsfilter._types import (
    Adjustable,
    Array,
    Bounds,
    Operator,
    OperatorFunction,
    Parameter,
    Reals,
    State,
    StateLike,
    Terms,
)
from mpsfilter.dynamics.arguments import Domain, as_mixture, require_functions, require_shape
from mpsfilter.dynamics.detection import Detection, Setting
from mpsfilter.dynamics.discrete import kraus_families, unitary_family
from mpsfilter.dynamics.family import Family
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.imperfections import loss_channel, with_loss
from mpsfilter.dynamics.lindblad import Lindbladian
from mpsfilter.dynamics.start import Start
from mpsfilter.dynamics.terms import Term
from mpsfilter.numerics.derivatives import differentiate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Summarised):
    """A system of dimension d that meets one fresh unit of dimension k at each step.

    Make one with `from_kraus`, `from_unitary` or `from_lindblad`. Models are immutable. θ is a
    number, or a vector of p numbers, in which case derivatives have a leading axis of length p.

    See also:
        `mf.models` has ready-made ones, and `qfi` says how much a model can reveal.

    Examples:
        >>> def kraus(t):
        ...     return [[[1, 0], [0, np.cos(t)]], [[0, np.sin(t)], [0, 0]]]
        >>> model = mf.Model.from_kraus(kraus, initial=[0, 1])
        >>> model.dims
        (2, 2)
        >>> print(f"{model.derivative(np.pi / 3)[1, 0, 1].real:.10f}")
        0.5000000000
    """

    _true: Family  # with the hidden branches, if there are any
    _ideal: Family  # stands in for it only if there are
    _lindbladian: Lindbladian | None = None
    _space: Space = field(default_factory=Space)  # the system's, as its operators declare it
    _start: Start = field(default_factory=Start)
    _detection: Detection = field(default_factory=Detection)
    _line: tuple[Parameter, Parameter] | None = None  # origin and direction, after `along`
    _name: str | None = None

    @classmethod
    def from_kraus(
        cls,
        kraus: OperatorFunction,
        *,
        derivative: OperatorFunction | None = None,
        initial: StateLike | None = None,
        unobserved: OperatorFunction | None = None,
        domain: Bounds | Sequence[Bounds] | None = None,
        name: str | None = None,
    ) -> Self:
        """Make a model from its Kraus operators.

        Args:
            kraus: Takes θ to ``(k, d, d)`` with Σ K†K = 1. Eight correct digits are enough.
                It may return ``(m, k, d, d)``: m branches, of which nobody learns which was
                taken. `ideal` is then branch 0, renormalised, so put the intended one first.
            derivative: Takes θ to dK/dθ. By default it is computed, to about 1e-10.
            initial: The system's first state: a ket, a density matrix, a function from θ to
                either, or ``"stationary"`` if the experiment is already running. By default |0⟩.
            unobserved: Takes θ to further Kraus operators, after which the unit arrives in |0⟩.
                They count in Σ K†K = 1.
            domain: ``(low, high)``, or one such pair for each parameter. The functions are
                never called outside it.
            name: A title for summaries.
        """
        require_functions(kraus=kraus, derivative=derivative, unobserved=unobserved)
        space = Space()
        ideal, true = kraus_families(kraus, derivative, unobserved, Domain(domain), space)
        return cls(_ideal=ideal, _true=true, _space=space, _name=name).with_initial(initial)

    @classmethod
    def from_unitary(
        cls,
        unitary: OperatorFunction,
        dims: tuple[int, int],
        *,
        input_state: State | None = None,
        derivative: OperatorFunction | None = None,
        initial: StateLike | None = None,
        domain: Bounds | Sequence[Bounds] | None = None,
        name: str | None = None,
    ) -> Self:
        """Make a model from the interaction U of system and unit: K_i = ⟨i|U|χ⟩.

        Args:
            unitary: Takes θ to a ``(d·k, d·k)`` unitary on system ⊗ unit.
            dims: ``(d, k)``.
            input_state: The state χ in which units arrive, a ket or a density matrix.
                By default |0⟩.
            derivative: Takes θ to dU/dθ. By default it is computed.
            initial: As in `from_kraus`.
            domain: As in `from_kraus`.
            name: A title for summaries.
        """
        require_functions(unitary=unitary, derivative=derivative)
        if not isinstance(dims, tuple | list | np.ndarray) or len(dims) != 2:
            raise ValueError(f"dims must be a pair (d, k), got {dims!r}")
        d, k = (as_count(size, "each of dims") for size in dims)
        space, limits, inputs = JointSpace(d, k), Domain(domain), np.eye(1, k)
        if input_state is not None:
            inputs = as_mixture(input_state, "input_state", space.unit, k)
        dominant = inputs[0] / np.linalg.norm(inputs[0])
        true = ideal = unitary_family(unitary, derivative, d, dominant, limits, space)
        if len(inputs) > 1:
            true = unitary_family(unitary, derivative, d, inputs, limits, space)
        return cls(_ideal=ideal, _true=true, _space=space.system, _name=name).with_initial(initial)

    @classmethod
    def from_lindblad(
        cls,
        hamiltonian: Operator | OperatorFunction,
        jumps: Terms | None,
        dt: float | None = None,
        *,
        initial: StateLike | None = None,
        unobserved: Terms | None = None,
        domain: Bounds | Sequence[Bounds] | None = None,
        name: str | None = None,
    ) -> Self:
        """Make a model from dρ/dt = −i[H, ρ] + Σ (LρL† − {L†L, ρ}/2), in steps of ``dt``.

        Level 0 of the unit is no emission, and level j is the j-th jump. Operators may be NumPy,
        SciPy sparse, QuTiP or dynamiqs objects, and may not depend on time. A result that the
        steps have moved by about 1% or more comes with a `StepWarning`.

        Args:
            hamiltonian: An operator, or a function of θ.
            jumps: A list of operators and functions of θ, or one function that returns a list.
                None is no jumps.
            dt: The time for which each unit meets the system. Rates with ``continuous=True``
                and `stationary_state` need none.
            initial: As in `from_kraus`.
            unobserved: Further jumps, in the same forms, whose emissions nobody collects.
            domain: As in `from_kraus`.
            name: A title for summaries.
        """
        space = Space()
        energy, seen = Term(hamiltonian, "hamiltonian", space), Term(jumps, "jumps", space)
        unseen = Term(unobserved, "unobserved", space)
        terms = [seen] if unseen.vanishes else [seen, unseen]
        equation = Lindbladian(energy, terms, dt, Domain(domain))
        ideal, true = equation.families()
        model = cls(_ideal=ideal, _true=true, _lindbladian=equation, _space=space, _name=name)
        return model.with_initial(initial)

    def kraus(self, theta: Reals) -> Array:
        """Return the Kraus operators, ``(k, d, d)``. For an imperfect model, those of `ideal`."""
        return self._operators(self._designed(theta), theta)

    def derivative(self, theta: Reals) -> Array:
        """Return the derivative of `kraus`. For an imperfect model, that of `ideal`."""
        return self._slope(self._designed(theta), theta)

    def branches(self, theta: Reals) -> Array:
        """Return the true dynamics, ``(m, k, d, d)``. Nobody observes the first index.

        Loss in collection is among the branches, and loss in the `detector` is not.
        """
        return self._collected(self._operators(self._true, theta), self._loss("collection", theta))

    def branch_derivative(self, theta: Reals) -> Array:
        """Return the derivative of `branches`."""
        slope = self._collected(self._slope(self._true, theta), self._loss("collection", theta))
        if not self._detection.collection.varies:
            return slope
        losses = differentiate(partial(self._loss, "collection"), theta, "collection")
        operators, flat = self._operators(self._true, theta), losses.reshape(-1, *losses.shape[-3:])
        return slope + np.reshape([self._collected(operators, E) for E in flat], slope.shape)

    def lindblad(self, theta: Reals) -> tuple[Array, Array]:
        """Return H, ``(d, d)``, and the jumps, ``(J, d, d)``: observed, then unobserved."""
        hamiltonian, jumps = self._continuous("lindblad").operators(self._point(theta))
        self._start.check(len(hamiltonian), self._space)
        return hamiltonian, jumps

    def lindblad_derivative(self, theta: Reals) -> tuple[Array, Array]:
        """Return the derivatives of the two arrays of `lindblad`."""
        hamiltonian, jumps = self._continuous("lindblad_derivative").derivatives(self._point(theta))
        return self._directed(hamiltonian), self._directed(jumps)

    @property
    def dims(self) -> tuple[int, int]:
        """The dimensions ``(d, k)`` of system and unit."""
        known = self._true.shape or self._ideal.shape
        if known is None and self._lindbladian is not None:
            return self._lindbladian.dims
        k, d = (known or self._true.find_shape())[-3:-1]
        return d, k

    @property
    def dt(self) -> float | None:
        """The duration of a step, or None for a model in discrete time or without steps."""
        return None if self._lindbladian is None else self._lindbladian.dt

    @property
    def initial(self) -> Array:
        """The system's first state: a ket ``(d,)``, or a density matrix ``(d, d)`` if mixed."""
        if self._start.varies:
            raise ValueError("the model's initial state depends on θ: use model.initial_at(theta)")
        return self._start(0.0, self.dims[0], self._space, lambda: np.empty(0))

    def initial_at(self, theta: Reals, *, continuous: bool = False) -> Array:
        """Return the same at θ. With ``continuous``, "stationary" has no error from the step."""
        if not self._start.varies:
            return self.initial

        def settled() -> Array:
            if self._lindbladian is not None and (continuous or self.dt is None):
                return Generator(*lindblad_of(self, theta)).stationary
            return Generator.of_chain(np.concatenate(self.branches(theta))).stationary

        return self._start(self._point(theta), self._dims_at(theta)[0], self._space, settled)

    @property
    def detector(self) -> Array:
        """The Kraus operators ``(B, k, k)`` of the loss that a unit suffers as it is measured."""
        if self._detection.efficiency.varies:
            raise ValueError("the model's efficiency depends on θ, so it has no one detector")
        return detector_at(self, 0.0)

    @property
    def is_ideal(self) -> bool:
        """Whether there is no hidden branch and no loss. The first state may be mixed."""
        if self._true.branched is None:
            with suppress(ValueError):  # a model that works nowhere fails when it is used
                self._true.find_shape()
        return self._is_lossless() and not self._true.branched

    @property
    def ideal(self) -> Self:
        """The model that filters are designed on: no loss, nothing unobserved, a pure input.

        Of hidden branches it keeps the first, renormalised. If some state of the system never
        takes that one, there is no such model, and its operators raise a ValueError.
        """
        if self.is_ideal:
            return self
        family = self._ideal if self._true.branched else self._true
        if self._true.shape is not None:
            family.shape = self._true.shape[-3:]  # spares the ideal model a search for it
        equation = self._lindbladian and self._lindbladian.observed()
        return replace(self, _detection=Detection(), _true=family, _lindbladian=equation)

    def with_initial(self, state: StateLike | None) -> Self:
        """Return this model with another ``initial``, as in `from_kraus`. None is |0⟩."""
        start = Start(state)
        if shape := self._true.shape or self._ideal.shape:
            start.check(shape[-1], self._space)
        return replace(self, _start=start)

    def with_efficiency(self, eta: Adjustable, collection: Adjustable = 1) -> Self:
        """Return this model with emissions that are lost. Both values replace any earlier ones.

        Without an absorber, only their product matters.

        Args:
            eta: The probability that the detector, which comes after any absorber, finds an
                emission. One number, one for each level ``1 … k-1``, or a function of θ.
            collection: The probability that an emission gets as far as the absorber, likewise.
        """
        return self._detecting(efficiency=eta, collection=collection)

    def with_dark_counts(self, rate: Adjustable) -> Self:
        """Return this model with detectors that also click by themselves, for `Clicks`.

        Args:
            rate: Per unit time. One number, one for each observed jump, or a function of θ.
        """
        self._continuous("with_dark_counts")
        return self._detecting(dark_counts=rate)

    def with_dead_time(self, time: Reals) -> Self:
        """Return this model with detectors that are blind after each of their `Clicks`.

        Args:
            time: One number, or one for each observed jump. Missed photons do not prolong it.
        """
        self._continuous("with_dead_time")
        if callable(time):
            raise TypeError(
                "time must be a number, not a function: the likelihood only rises with the dead "
                "time, up to the shortest wait between a detector's clicks. So use that"
            )
        return self._detecting(dead_time=time)

    def with_gain(self, gain: Adjustable, offset: Adjustable = 0) -> Self:
        """Return this model for `Currents` in other units: ``signal = gain · dY/dt + offset``.

        Args:
            gain: One number, one for each channel of the signal, or a function of θ.
            offset: Likewise.
        """
        self._continuous("with_gain")
        return self._detecting(gain=gain, offset=offset)

    def with_dt(self, dt: float | None) -> Self:
        """Return this continuous-time model with another time step."""
        equation = self._continuous("with_dt").with_dt(dt)
        ideal, true = equation.families()
        ideal.shape = self._ideal.shape
        return replace(self, _ideal=ideal, _true=true, _lindbladian=equation)

    def along(self, theta: Reals, direction: Reals) -> Self:
        """Return the model of one parameter t that is this one at ``theta + t * direction``."""
        origin, step = self._point(theta), as_parameter(direction, "direction")
        require_shape(np.asarray(step), np.shape(theta), "direction, like theta,")
        if not np.any(step):
            raise ValueError("direction must not be zero")
        (self.branches if self._lindbladian is None else self.lindblad)(theta)  # to show faults
        return replace(self, _line=(origin, step if self._line is None else step * self._line[1]))

    def _point(self, theta: Reals) -> Parameter:
        """Return the argument for the user's functions."""
        theta = as_parameter(theta)
        if self._line is None:
            return theta
        if not isinstance(theta, float):
            raise ValueError(f"theta must be a single number along a line, got {show(theta)}")
        return self._line[0] + theta * self._line[1]

    def _directed(self, gradient: Array) -> Array:
        """Turn a derivative by the user's argument into one by this model's parameter."""
        if self._line is None:
            return gradient
        return np.tensordot(self._line[1], gradient, np.ndim(self._line[1]))

    def _is_lossless(self) -> bool:
        return not self._detection.imperfections()

    def _designed(self, theta: Reals) -> Family:
        """Return the family of `ideal`. Only an evaluation tells whether kraus has branches."""
        if self._true.branched is None:
            self._true(self._point(theta))
        return self._ideal if self._true.branched else self._true

    def _operators(self, family: Family, theta: Reals) -> Array:
        operators = family(self._point(theta))
        self._start.check(operators.shape[-1], self._space)
        return operators

    def _slope(self, family: Family, theta: Reals) -> Array:
        return self._directed(family.derivative(self._point(theta)))

    def _collected(self, operators: Array, channel: Array | None) -> Array:
        """Turn the true operators, or their derivative, into branches."""
        branches = operators if self._true.branched else operators[..., None, :, :, :]
        if channel is None:
            return branches
        return with_loss(branches, channel, branches.shape[-4] if self._lindbladian is None else 1)

    def _loss(self, field: str, theta: Reals) -> Array | None:
        """Return the channel of the efficiency or of the collection, or None if nothing is lost."""
        if (share := getattr(self._detection, field)).is_neutral:
            return None
        if not share.varies:
            return loss_channel(share(0.0, self.dims[1] - 1), self.dims[1])
        k = self._dims_at(theta)[1]
        return loss_channel(share(self._point(theta), k - 1), k, every=True)

    def _dims_at(self, theta: Reals) -> tuple[int, int]:
        """Return `dims`, given a θ at which the model should work."""
        if self._lindbladian is not None:
            return self._lindbladian.dims_at(self._point(theta))
        if self._true.shape is None:
            self._true(self._point(theta))
        return self.dims

    def _detecting(self, **values: Adjustable) -> Self:
        detection = self._detection.changed(**values)
        for setting in detection[:4]:  # a wrong number of entries need not wait for a θ
            if setting.has_entries:
                setting(0.0, self.dims[1] - 1)
        return replace(self, _detection=detection)

    def _continuous(self, method: str) -> Lindbladian:
        if self._lindbladian is None:
            raise ValueError(
                f"{method} needs a continuous-time model, made by Model.from_lindblad, "
                "but this one is discrete"
            )
        return self._lindbladian

    def _summary(self) -> tuple[str, dict[str, str]]:
        try:
            rows = {"dimensions": "system d = {}, unit k = {}".format(*self.dims)}
        except ValueError:
            rows = {"dimensions": "unknown until it is evaluated"}
        if self._lindbladian is not None:
            rows["dt"] = "none" if self.dt is None else f"{self.dt:g}"
        if self._ideal.domain.restricts:
            rows["domain"] = str(self._ideal.domain)
        if self._line is not None:
            rows["along"] = "θ = {} + t · {}".format(*map(show, self._line))
        if str(self._start):
            rows["initial"] = str(self._start)
        if self._true.branched:
            rows["hidden branches"] = "yes"
        rows |= {name: str(each) for name, each in self._detection.imperfections().items()}
        return "Model" if self._name is None else f"Model: {self._name}", rows


def as_model(model: Any) -> Model:
    """Return the argument, if it is a model."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model, such as Model.from_kraus makes, got {type(model).__name__}"
        )
    return model


def is_lindblad(model: Model) -> bool:
    """Say whether a model comes from a Lindblad equation, with or without a time step."""
    return model._lindbladian is not None


def is_ideal_at(model: Model, theta: Reals) -> bool:
    """Say whether a model is ideal, or its hidden branches vanish at θ with their derivatives."""
    if not model._is_lossless():
        return False
    if model._designed(theta) is model._true:
        return True
    if is_lindblad(model):
        first = model.dims[1] - 1
        unseen = model.lindblad(theta)[1][first:]
        return not (unseen.any() or model.lindblad_derivative(theta)[1][..., first:, :, :].any())
    unseen = model.branches(theta)[1:]
    return not (unseen.any() or model.branch_derivative(theta)[..., 1:, :, :, :].any())


def step_of(model: Model) -> float:
    """Return the dt of a Lindblad model, for something that cannot do without."""
    return model._continuous("continuous=True").required_dt()


def lindblad_of(model: Model, theta: Reals) -> tuple[Array, Array]:
    """Return H and the jumps for ``continuous=True``. H loses its trace, which has no effect."""
    model._continuous("continuous=True")
    hamiltonian, jumps = model.lindblad(theta)
    return hamiltonian - hamiltonian.diagonal().mean() * np.eye(len(hamiltonian)), jumps


def transformed(model: Model, change: Callable[[Array], Array], theta: float, name: str) -> Model:
    """Return the discrete model whose operators are a linear ``change`` of this one's.

    It keeps the detector. The shapes are found at ``theta``.
    """

    def family(operators: Callable[[Any], Array], slope: Callable[[Any], Array]) -> Family:
        functions = partial(_composed, change, operators), partial(_composed, change, slope)
        changed = Family(*functions, name, Domain(None), trusted=True)
        changed(theta)
        return changed

    true = ideal = family(model.kraus, model.derivative)
    if len(model.branches(theta)) > 1:
        true = family(model.branches, model.branch_derivative)
    efficiency = model._detection.efficiency
    joint = Model(_ideal=ideal, _true=true, _detection=Detection(efficiency), _name=name)
    return joint.with_efficiency(partial(_efficiency, model)) if efficiency.varies else joint


def _composed(change: Callable[[Array], Array], function: Callable[[Any], Array], t: Any) -> Array:
    return change(function(t))


def _efficiency(model: Model, theta: Reals) -> Array:
    return setting_at(model, model._detection.efficiency, theta)


def with_detector(model: Model, eta: Reals) -> Model:
    """Return a model with another detector, which collects as much light as before."""
    return model._detecting(efficiency=eta)


def detection_of(model: Model) -> Detection:
    """Return the settings of a model's detectors."""
    return model._detection


def setting_at(model: Model, setting: Setting, theta: Reals, count: int | None = None) -> Array:
    """Return one of them at θ, for each observed jump or else for ``count`` channels."""
    return setting(model._point(theta), model._dims_at(theta)[1] - 1 if count is None else count)


def detector_at(model: Model, theta: Reals) -> Array:
    """Return `Model.detector` at θ. Its shape is the same at every θ."""
    model._detection.require_only("a measurement of units")
    channel = model._loss("efficiency", theta)
    return np.eye(model.dims[1], dtype=complex)[None] if channel is None else channel


def start_varies(model: Model) -> bool:
    """Say whether the initial state depends on θ."""
    return model._start.varies


def only_operators_vary(model: Model) -> bool:
    """Say whether `Model.branches` holds all that depends on θ, and smoothly so."""
    return not (model._start.varies or any(setting.varies for setting in model._detection))


def require_lindblad(model: Model, purpose: str) -> None:
    """Refuse a discrete model."""
    model._continuous(purpose)
