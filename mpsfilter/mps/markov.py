"""The state of a Markov chain's output and system, as MPS tensors."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.access import detection_of, start_varies
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.tables import steps_of
from mpsfilter.dynamics.transfer import remove_drift, transfer
from mpsfilter.information.purified import purified_start
from mpsfilter.information.step import check_step
from mpsfilter.mps.chain import Chain, product_rule, times
from mpsfilter.numerics.derivatives import estimate_derivative
from mpsfilter.numerics.linear import outer
from mpsfilter.runtime.limits import require_memory


def output_state(
    models: Sequence[Model], theta: float
) -> tuple[Chain, Callable[[], tuple[Chain, Chain]]]:
    """Return ``Ψ = Σ |i_1 … i_n⟩ ⊗ K_n … K_1 |initial⟩``, and what gives its `_derivatives`."""
    initial, n = _first_ket(models[0], theta)[0], len(models)
    sizes = {model: parts_of(model).dims_at(theta)[1] for model in dict.fromkeys(models)}
    require_room(n, len(initial), max(sizes.values()))
    whole = models[0]
    if len(sizes) > 1:  # they share their one parameter, whatever each calls it
        own = {x: x.rename(**dict.fromkeys(x.parameters, "theta")) for x in sizes}
        turns = [(own[x], len([*same])) for x, same in groupby(models)]
        whole = Model.sequence(turns, initial=initial)
    schedule, K = steps_of(parts_of(whole), theta, n, False)
    sites = [*zip(schedule.each(n), map(sizes.__getitem__, models), strict=True)]
    psi = Chain(_sites(sites, K[0, :, 0], initial, np.eye(len(initial))))
    return psi, partial(_derivatives, whole, models[0], theta, sites, psi)


def _derivatives(
    model: Model, first: Model, theta: float, sites: list[tuple[int, int]], psi: Chain
) -> tuple[Chain, Chain]:
    """Return Ψ', and then Ψ' − ⟨Ψ|Ψ'⟩Ψ."""
    initial, moved, phase = _first_ket(first, theta)
    K, dK = steps_of(parts_of(model), theta, len(sites), True)[1][:, :, 0]
    check_step(model, theta, len(sites))
    order, levels = [segment for segment, _ in sites], sites[0][1]

    def derivative(operators: Array, start: Array) -> Chain:
        head, *rest = _sites(sites, operators, initial, np.zeros(K.shape[2:]))
        return product_rule(psi.tensors, [head + (K[order[0], :levels] @ start)[None], *rest])

    centred = without_mean_drift(K, dK, order, outer(initial, initial))
    return derivative(dK, moved + phase * initial), derivative(centred, moved)


def without_mean_drift(K: Array, dK: Array, order: list[int], rho: Array) -> Array:
    """Return each segment's K', less its drift in the mean state that it acts on.

    ⟨Ψ|Ψ'⟩ grows as n. Taking it out of the Kraus operators keeps n² terms out of the sweep.
    """
    met = np.zeros((len(K), *rho.shape), complex)
    for segment in order:
        met[segment] += rho
        rho = transfer(K[segment], rho)
    met /= np.bincount(order, minlength=len(K)).clip(1)[:, None, None]
    return np.array([*map(remove_drift, K, dK, met)])


def _sites(
    sites: list[tuple[int, int]], operators: Array, initial: Array, system: Array
) -> list[Array]:
    """K[i, after, before] becomes A[before, i, after], given each site's segment and levels."""
    tensors = {(j, k): operators[j, :k].transpose(2, 0, 1).copy() for j, k in set(sites)}
    first, *rest = (tensors[site] for site in sites)
    return [times(initial[None], first), *rest, system[:, :, None]]


def _first_ket(model: Model, theta: float) -> tuple[Array, Array, complex]:
    """Return ψ, the part of ψ' that is orthogonal to it, and ⟨ψ|ψ'⟩ if its phase is smooth."""
    root, slope = purified_start(model, theta)
    if np.linalg.norm(root[:, :-1]) > 1e-6:  # a stationary state is known no better
        raise ValueError(
            f"the model's initial state is mixed at θ = {theta:g}, but an MPS must be a pure state"
        )
    ket, phase = root[:, -1], 0j
    if start_varies(model) and model.initial_at(theta).ndim == 1:
        whole, _, doubt = estimate_derivative(model.initial_at, theta, "initial")
        phase = 1j * np.vdot(ket, whole).imag if doubt < 1e-6 else 0j
    return ket, slope[:, -1], phase


def require_pure(model: Any, name: str, *, starts: bool) -> None:
    """Refuse a model whose output and system are not in a pure state."""
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be a Model, got {type(model).__name__}")
    if starts and not start_varies(model) and model.initial.ndim != 1:
        raise ValueError(f"{name} has a mixed initial state, but an MPS must be a pure state")
    detection_of(model).require_only("an MPS")
    if not model.is_ideal:
        raise ValueError(
            f"{name} is imperfect (loss, an unobserved channel or a mixed input), so system and "
            "output are not in a pure state, as an MPS must be"
        )


def require_room(n: int, d: int, k: int) -> None:
    """Refuse a chain that is too long. At worst a site needs a tensor of bond 3d."""
    require_memory(
        n * (16 * 9 * k * d**2 + 2000.0),
        f"an MPS of n = {n:,} units with bond {d}",
        "For the QFI alone, use qfi(model, theta, n).",
    )
