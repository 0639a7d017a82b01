"""Make a model's operators from a constructor's arguments, as its `Parameters` have read them."""

from functools import partial
from typing import Any

from mpsfilter._foreign import JointSpace, Space
from mpsfilter.dynamics.arguments import is_function, require_functions
from mpsfilter.dynamics.collision import Collision, VaryingInput
from mpsfilter.dynamics.discrete import kraus_families
from mpsfilter.dynamics.lindblad import Lindbladian
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.dynamics.parts import Parts
from mpsfilter.dynamics.terms import Argument
from mpsfilter.dynamics.waveforms import in_time


def of_kraus(given: dict[str, Any], domain: Any, own: Parameters) -> Parts:
    """Return the parts of `Model.from_kraus`."""
    kraus, unobserved = (own.applied(given[x], fold=False) for x in ("kraus", "unobserved"))
    derivative, space = own.applied_slope(given["derivative"]), Space()
    require_functions(kraus=kraus, derivative=derivative, unobserved=unobserved)
    ideal, true = kraus_families(kraus, derivative, unobserved, own.domain(domain), space)
    return Parts(ideal=ideal, true=true, space=space)


def of_unitary(given: dict[str, Any], d: int, k: int, domain: Any, own: Parameters) -> Parts:
    """Return those of `Model.from_unitary`."""
    unitary, state = own.applied(given["unitary"], False), own.applied(given["input_state"])
    derivative = own.applied_slope(given["derivative"])
    require_functions(unitary=unitary, derivative=derivative)
    collision = Collision(unitary, derivative, d, k, own.domain(domain), JointSpace(d, k))
    parts = partial(Parts, space=collision.space.system)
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


def of_lindblad(
    terms: dict[str, Any], space: Space, dt: Any, period: Any, domain: Any, own: Parameters
) -> Parts:
    """Return those of `Model.from_lindblad`."""

    def applied(value: Any, name: str, listed: bool) -> Any:
        if own.holds_all(value):  # any function in what that gives is one of the time
            return in_time(own.applied(value), name, space, listed)
        return (
            [applied(x, name, False) for x in value] if type(value) is list else own.applied(value)
        )

    energy, seen, unseen = (
        Argument(applied(terms[name], name, name != "hamiltonian"), name, space)
        for name in ("hamiltonian", "jumps", "unobserved")
    )
    jumps = [seen] if unseen.vanishes else [seen, unseen]
    clock = (own.applied(terms["breaks"]), period)
    equation = Lindbladian(energy, jumps, dt, own.domain(domain), *clock)
    ideal, true = equation.families()
    return Parts(ideal=ideal, true=true, lindbladian=equation, space=space)
