"""A quantum Markov chain that depends on an unknown parameter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._foreign import Space
from mpsfilter._inputs import as_count, as_flag
from mpsfilter._types import (
    Adjustable,
    Array,
    DomainLike,
    Names,
    Operator,
    OperatorFunction,
    Reals,
    StateLike,
    Terms,
    Theta,
    Turns,
)
from mpsfilter.dynamics.closures import closures_of
from mpsfilter.dynamics.joining import as_entries, inheriting, joined
from mpsfilter.dynamics.making import of_kraus, of_lindblad, of_unitary
from mpsfilter.dynamics.parameters import Parameters, names_in
from mpsfilter.dynamics.parts import Parts
from mpsfilter.dynamics.tables import lindblad_at, steps_at
from mpsfilter.dynamics.uniform import of_uniform
from mpsfilter.dynamics.waveforms import argument_in_time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Summarised):
    """A system of dimension d that meets one fresh unit of dimension k at each step.

    Make one with `from_kraus`, `from_unitary`, `from_lindblad` or `sequence`. Models are
    immutable. θ is a number, or a vector of p numbers, in which case derivatives have a leading
    axis of length p. If the `parameters` have names, it may also be a dictionary, everywhere.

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

    _parts: Parts

    @classmethod
    def from_kraus(
        cls,
        kraus: OperatorFunction,
        *,
        derivative: OperatorFunction | None = None,
        initial: StateLike | None = None,
        unobserved: OperatorFunction | None = None,
        parameters: Names = (),
        domain: DomainLike | None = None,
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
            parameters: Their names. A function whose arguments all are such names gets those, and
                any other gets θ whole.
            domain: ``(low, high)``, or one such pair for each parameter, perhaps by name. The
                functions are never called outside it.
            name: A title for summaries.
        """
        own = Parameters.declared(parameters, domain)
        functions = own.read_all(kraus=kraus, derivative=derivative, unobserved=unobserved)
        return cls._made(
            partial(of_kraus, functions, domain), own, initial, name, kraus, unobserved
        )

    @classmethod
    def from_unitary(
        cls,
        unitary: OperatorFunction,
        dims: tuple[int, int],
        *,
        input_state: StateLike | None = None,
        derivative: OperatorFunction | None = None,
        initial: StateLike | None = None,
        parameters: Names = (),
        domain: DomainLike | None = None,
        name: str | None = None,
    ) -> Self:
        """Make a model from the interaction U of system and unit: K_i = ⟨i|U|χ⟩.

        Args:
            unitary: Takes θ to a ``(d·k, d·k)`` unitary on system ⊗ unit.
            dims: ``(d, k)``.
            input_state: The state χ in which units arrive, a ket, a density matrix, or a function
                of θ that always gives the one or always the other. By default |0⟩.
            derivative: Takes θ to dU/dθ. By default it is computed.
            initial: As in `from_kraus`.
            parameters: As in `from_kraus`.
            domain: As in `from_kraus`.
            name: A title for summaries.
        """
        if not isinstance(dims, tuple | list | np.ndarray) or len(dims) != 2:
            raise ValueError(f"dims must be a pair (d, k), got {dims!r}")
        d, k = (as_count(size, "each of dims") for size in dims)
        own = Parameters.declared(parameters, domain)
        given = own.read_all(unitary=unitary, derivative=derivative, input_state=input_state)
        make = partial(of_unitary, given, d, k, domain)
        return cls._made(make, own, initial, name, unitary, input_state)

    @classmethod
    def from_lindblad(
        cls,
        hamiltonian: Operator | OperatorFunction,
        jumps: Terms | None,
        dt: float | None = None,
        *,
        initial: StateLike | None = None,
        unobserved: Terms | None = None,
        breaks: Reals | Callable[..., Reals] = (),
        period: float | None = None,
        parameters: Names = (),
        domain: DomainLike | None = None,
        name: str | None = None,
    ) -> Self:
        """Make a model from dρ/dt = −i[H, ρ] + Σ (LρL† − {L†L, ρ}/2), in steps of ``dt``.

        Level 0 of the unit is no emission, and level j is the j-th jump. Operators may be NumPy,
        SciPy sparse, QuTiP or dynamiqs objects. A result that the steps have moved by about 1% or
        more comes with a `StepWarning`.

        Any operator, or what a function of θ returns, may depend on time, which starts at 0: as
        ``[H0, (H1, f), …]``, as a ``QobjEvo`` or as a dynamiqs ``TimeQArray``. The coefficient f is
        a function of the time, or ``(edges, values)`` for a waveform that is held between its
        edges and is 0 outside. A function of θ may also return a function of the time.

        Args:
            hamiltonian: An operator, or a function of θ.
            jumps: A list of operators and functions of θ, or one function that returns a list.
                None is no jumps.
            dt: The time for which each unit meets the system. Rates with ``continuous=True``
                and `stationary_state` need none.
            initial: As in `from_kraus`.
            unobserved: Further jumps, in the same forms, whose emissions nobody collects.
            breaks: Times at which to look closely, or a function of θ that gives them. Declare
                the edges or the centre of a pulse that is shorter than a 20,000th of the run or
                of the period; a 2,000th, if a function of the time gives whole operators.
            period: The time after which the model repeats. Its functions get the time within it.
            parameters: As in `from_kraus`.
            domain: As in `from_kraus`.
            name: A title for summaries.

        Examples:
            >>> X, lower = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]])
            >>> def hamiltonian(area):
            ...     return [(X / 2, ([1.0, 1.5], [area / 0.5]))]  # a square pulse, from 1 to 1.5
            >>> pulsed = mf.Model.from_lindblad(hamiltonian, [lower], dt=0.1)
            >>> round(mf.qfi(pulsed, np.pi, 100, continuous=True), 4)
            0.9216
        """
        own, space = Parameters.declared(parameters, domain), Space()
        given = {"hamiltonian": hamiltonian, "jumps": jumps, "unobserved": unobserved}
        timed = {x: argument_in_time(given[x], x, space, x != "hamiltonian") for x in given}
        terms = own.read_all(space, **timed) | own.read_all(breaks=breaks)
        make = partial(of_lindblad, terms, space, dt, period, domain)
        return cls._made(make, own, initial, name, hamiltonian, jumps, unobserved)

    @classmethod
    def sequence(
        cls,
        models: Turns,
        repeat: bool = False,
        *,
        initial: StateLike | None = None,
        parameters: Names = (),
        name: str | None = None,
    ) -> Self:
        """Make a model of others in turn, each for one step or, as ``(model, steps)``, for so many.

        Each keeps its losses, and its own clock, which starts at 0. Those with names share the
        parameters of the same name, and any other gets θ whole. A unit has as many levels as the
        largest. For `Clicks` and `Currents` a discrete model must emit nothing, and takes no time.

        Args:
            models: The models. A sequence among them runs to its end. For a step that emits
                nothing, give a unitary, a stack of Kraus operators of which nobody learns which
                acted, a ket to which the system is reset, or a function of θ that gives one.
            repeat: Whether the first follows the last. If not, no run is longer than the sequence.
            initial: As in `from_kraus`. By default, that of the first `Model` among them.
            parameters: Names, for their order or for the functions. The models' others follow.
            name: A title for summaries.

        Examples:
            >>> half = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
            >>> free = mf.Model.from_lindblad(lambda w: np.diag([0, w]), None, dt=0.01)
            >>> ramsey = mf.Model.sequence([half, (free, 300), half])
            >>> round(mf.qfi(ramsey, 1.0, 302), 6)  # the square of the time
            9.0
        """
        entries = as_entries(models, lambda x: x._parts if isinstance(x, Model) else None)
        own, make = joined(entries, as_flag(repeat, "repeat"), parameters)
        model = cls._made(make, own, initial, name, [each for each, _ in entries])
        return replace(model, _parts=inheriting(model._parts, entries, initial is None))

    @classmethod
    def from_uniform_mps(
        cls,
        tensor: OperatorFunction,
        *,
        initial: StateLike | None = "stationary",
        parameters: Names = (),
        domain: DomainLike | None = None,
        name: str | None = None,
    ) -> Self:
        """Make the model whose output is an infinite MPS. Its system is the bond.

        Args:
            tensor: Takes θ to an injective tensor ``(bond, site, bond)``, of any norm and gauge.
            initial: As in `from_kraus`. By default, n units are n sites of the infinite state.
            parameters: As in `from_kraus`.
            domain: As in `from_kraus`.
            name: A title for summaries.

        Examples:
            >>> qubits = mf.Model.from_uniform_mps(lambda t: [[[3], [3 * np.exp(1j * t)]]])
            >>> round(mf.qfi_rate(qubits, 0.4), 8)
            1.0
        """
        own = Parameters.declared(parameters, domain)
        make = partial(of_uniform, own.read_all(tensor=tensor), domain)
        return cls._made(make, own, initial, name, tensor)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in the order of θ. Without names it is empty."""
        return self._parts.parameters.names

    def fix(self, /, **values: float) -> Self:
        """Return this model with some parameters held, as if they had been written as numbers.

        Examples:
            >>> atom = mf.models.driven_atom(("omega", "delta")).with_efficiency("eta")
            >>> atom.parameters, atom.fix(delta=1).parameters
            (('omega', 'delta', 'eta'), ('omega', 'eta'))
        """
        parameters = self._parts.parameters.holding(values)
        try:
            with np.errstate(all="ignore"):
                return replace(self, _parts=self._parts.under(parameters))
        except (ValueError, ArithmeticError) as error:
            held = ", ".join(f"{name} = {value}" for name, value in values.items())
            raise ValueError(f"the model fails with {held}: {error}") from error

    def rename(self, /, **names: str) -> Self:
        """Return this model with other names, as in ``rename(omega="omega_2")``.

        Its functions get the same values as before. A sum of `Likelihood` shares equal names.
        """
        return replace(self, _parts=self._parts.under(self._parts.parameters.renamed(names)))

    def kraus(self, theta: Theta, step: Reals | None = None) -> Array:
        """Return the Kraus operators, ``(k, d, d)``. For an imperfect model, those of `ideal`.

        A model that changes in time needs the number of the ``step``, from 0, or an array of them.
        """
        if step is not None:
            return self.ideal.branches(theta, step)[..., 0, :, :, :]
        return self._parts.operators(self._parts.designed(theta), theta)

    def derivative(self, theta: Theta, step: Reals | None = None) -> Array:
        """Return the derivative of `kraus`. For an imperfect model, that of `ideal`."""
        if step is not None:
            return self.ideal.branch_derivative(theta, step)[..., 0, :, :, :]
        return self._parts.slope(self._parts.designed(theta), theta)

    def branches(self, theta: Theta, step: Reals | None = None) -> Array:
        """Return the true dynamics, ``(m, k, d, d)``. Nobody observes the first index.

        Loss in collection is among the branches, and loss in the `detector` is not.
        """
        parts = self._parts
        return parts.branches(theta) if step is None else steps_at(parts, theta, step, False)

    def branch_derivative(self, theta: Theta, step: Reals | None = None) -> Array:
        """Return the derivative of `branches`."""
        parts = self._parts
        return (
            parts.branch_derivative(theta) if step is None else steps_at(parts, theta, step, True)
        )

    def lindblad(self, theta: Theta, time: Reals | None = None) -> tuple[Array, Array]:
        """Return H, ``(d, d)``, and the jumps, ``(J, d, d)``: observed, then unobserved.

        A model that changes in time needs the ``time``, or an array of them.
        """
        parts = self._parts
        return (
            parts.lindblad(theta, "lindblad") if time is None else lindblad_at(parts, theta, time)
        )

    def lindblad_derivative(self, theta: Theta) -> tuple[Array, Array]:
        """Return the derivatives of the two arrays of `lindblad`."""
        return self._parts.lindblad_derivative(theta)

    @property
    def dims(self) -> tuple[int, int]:
        """The dimensions ``(d, k)`` of system and unit."""
        return self._parts.dims

    @property
    def dt(self) -> float | None:
        """The duration of a step, or None for a model in discrete time or without steps."""
        return self._parts.dt

    @property
    def period(self) -> float | None:
        """The time after which the model repeats, or None."""
        clock = self._parts.sequence or self._parts.lindbladian
        return None if clock is None else clock.period

    @property
    def initial(self) -> Array:
        """The system's first state: a ket ``(d,)``, or a density matrix ``(d, d)`` if mixed."""
        if self._parts.start.varies:
            raise ValueError("the model's initial state depends on θ: use model.initial_at(theta)")
        return self._parts.start.constant(self.dims[0], self._parts.space)

    def initial_at(self, theta: Theta, *, continuous: bool = False) -> Array:
        """Return the same at θ. With ``continuous``, "stationary" has no error from the step."""
        return self._parts.initial_at(theta, as_flag(continuous, "continuous"))

    @property
    def detector(self) -> Array:
        """The Kraus operators ``(B, k, k)`` of the loss that a unit suffers as it is measured."""
        if self._parts.detection.efficiency.varies:
            raise ValueError("the model's efficiency depends on θ, so it has no one detector")
        return self._parts.channel_at(0.0)

    @property
    def is_ideal(self) -> bool:
        """Whether there is no hidden branch and no loss. The first state may be mixed."""
        return self._parts.is_ideal

    @property
    def ideal(self) -> Self:
        """The model that filters are designed on: no loss, nothing unobserved, a pure input.

        Of hidden branches it keeps the first, renormalised. If some state of the system never
        takes that one, there is no such model, and its operators raise a ValueError.
        """
        return self if self.is_ideal else replace(self, _parts=self._parts.idealised())

    def with_initial(self, state: StateLike | None) -> Self:
        """Return this model with another ``initial``, as in `from_kraus`. None is |0⟩."""
        return replace(self, _parts=self._parts.starting(state))

    def with_efficiency(self, eta: Adjustable, collection: Adjustable = 1) -> Self:
        """Return this model with emissions that are lost. Both values replace any earlier ones.

        Without an absorber, only their product matters.

        Args:
            eta: The probability that the detector, which comes after any absorber, finds an
                emission. One number, one for each level ``1 … k-1``, or a function of θ. A name in
                place of a number makes that a parameter, here and in the other settings.
            collection: The probability that an emission gets as far as the absorber, likewise.
        """
        return self._detecting(efficiency=eta, collection=collection)

    def with_dark_counts(self, rate: Adjustable) -> Self:
        """Return this model with detectors that also click by themselves, for `Clicks`.

        Args:
            rate: Per unit time. One number, one for each observed jump, or a function of θ.
        """
        self._parts.require_continuous("with_dark_counts")
        return self._detecting(dark_counts=rate)

    def with_dead_time(self, time: Reals) -> Self:
        """Return this model with detectors that are blind after each of their `Clicks`.

        Args:
            time: One number, or one for each observed jump. Missed photons do not prolong it.
        """
        self._parts.require_continuous("with_dead_time")
        if callable(time) or names_in(time):
            raise TypeError(
                "time must be a number, not a function or a name: the likelihood only rises with "
                "the dead time, up to the shortest wait between a detector's clicks. So use that"
            )
        return self._detecting(dead_time=time)

    def with_gain(self, gain: Adjustable, offset: Adjustable = 0) -> Self:
        """Return this model for `Currents` in other units: ``signal = gain · dY/dt + offset``.

        Args:
            gain: One number, one for each channel of the signal, or a function of θ.
            offset: Likewise.
        """
        self._parts.require_continuous("with_gain")
        return self._detecting(gain=gain, offset=offset)

    def with_dt(self, dt: float | None) -> Self:
        """Return this continuous-time model with another time step."""
        return replace(self, _parts=self._parts.with_dt(dt))

    def along(self, theta: Theta, direction: Theta) -> Self:
        """Return the model of one parameter t that is this one at ``theta + t * direction``."""
        return replace(self, _parts=self._parts.along(theta, direction))

    @classmethod
    def _made(
        cls,
        make: Callable[[Parameters], Parts],
        own: Parameters,
        initial: Any,
        name: str | None,
        *given: Any,
    ) -> Self:
        parts = replace(make(own), parameters=own, remake=make if own.slots else None, name=name)
        return cls(_parts=replace(parts, closures=closures_of(given)).starting(initial))

    def _detecting(self, **values: Adjustable) -> Self:
        return replace(self, _parts=self._parts.detecting(**values))

    def _summary(self) -> tuple[str, dict[str, str]]:
        name = self._parts.name
        return "Model" if name is None else f"Model: {name}", self._parts.summary()


def parts_of(model: Model) -> Parts:
    """Return what a model is made of."""
    return model._parts


def with_settings(model: Model, **settings: Adjustable) -> Model:
    """Return a model with some fields of its `Detection` replaced, and the others as they were."""
    for name in set(settings) - {"efficiency"}:
        model._parts.require_continuous(f"with_{name}")
    return model._detecting(**settings) if settings else model
