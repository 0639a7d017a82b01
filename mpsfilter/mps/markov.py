"""The state of a Markov chain's output and system, as MPS tensors."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.model import Model, detection_of, start_varies
from mpsfilter.dynamics.transfer import remove_drift, transfer
from mpsfilter.information.purified import purified_start
from mpsfilter.information.step import check_steps
from mpsfilter.mps.chain import Chain, product_rule, times
from mpsfilter.numerics.derivatives import estimate_derivative
from mpsfilter.numerics.linear import outer
from mpsfilter.runtime.limits import require_memory


def output_state(models: Sequence[Model], theta: float) -> Chain:
    """Return ``Ψ = Σ |i_1 … i_n⟩ ⊗ K_n … K_1 |initial⟩``."""
    distinct, initial = dict.fromkeys(models), _first_ket(models[0], theta)[0]
    require_room(len(models), len(initial), max(model.dims[1] for model in distinct))
    K = {model: model.kraus(theta) for model in distinct}
    return Chain(_sites(models, K, initial, np.eye(len(initial))))


def output_derivatives(models: Sequence[Model], theta: float, psi: Chain) -> tuple[Chain, Chain]:
    """Return Ψ' for that state, and then Ψ' − ⟨Ψ|Ψ'⟩Ψ.

    ⟨Ψ|Ψ'⟩ grows as n. Taking it out of the Kraus operators keeps n² terms out of the sweep.
    """
    counts, (initial, moved, phase) = Counter(models), _first_ket(models[0], theta)
    K = {model: model.kraus(theta) for model in counts}
    dK = {model: model.derivative(theta) for model in counts}
    check_steps(models, theta)

    rho = outer(initial, initial)
    met = {model: np.zeros_like(rho) for model in counts}  # the mean state that each model acts on
    for model in models:
        met[model] += rho / counts[model]
        rho = transfer(K[model], rho)
    centred = {model: remove_drift(K[model], dK[model], met[model]) for model in counts}

    def derivative(operators: dict[Model, Array], start: Array) -> Chain:
        first, *rest = _sites(models, operators, initial, np.zeros(rho.shape))
        return product_rule(psi.tensors, [first + (K[models[0]] @ start)[None], *rest])

    return derivative(dK, moved + phase * initial), derivative(centred, moved)


def _sites(
    models: Sequence[Model], operators: dict[Model, Array], initial: Array, system: Array
) -> list[Array]:
    """K[i, after, before] becomes A[before, i, after]. Equal steps share one tensor."""
    tensors = {model: stack.transpose(2, 0, 1).copy() for model, stack in operators.items()}
    first, *rest = (tensors[model] for model in models)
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
