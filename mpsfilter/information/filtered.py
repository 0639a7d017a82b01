"""The classical Fisher information of the absorber filter at θ₀, exactly."""

import numpy as np

from mpsfilter._inputs import as_count, as_single_parameter
from mpsfilter._types import Array
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.joint import apply_joint, excited_transfer, joint_operators, without
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import fixed_point
from mpsfilter.dynamics.transfer import remove_drift, transfer_matrix
from mpsfilter.information.finite import total_qfi
from mpsfilter.information.tangent import MAX_WORK, STEP_OVERHEAD
from mpsfilter.numerics.powers import powers
from mpsfilter.runtime.limits import TooLargeError, require_memory

#: Beyond this much work for its powers, the chain is stepped until it settles.
MAX_POWER_WORK = MAX_WORK / 4


def filter_information(model: Model, theta0: float, n: int, *, measure_system: bool) -> float:
    """Return the CFI at θ₀ of n steps of the filter, which starts in the absorber's pure state.

    With the final measurement this is the QFI F of the joint chain. Without, it is F less the
    information that stays in system and absorber, ``4(Tr y − <ψ|y|ψ>)``.

    Raises:
        TooLargeError: If the joint chain is so large that sampling is the better way.
    """
    theta0, n = as_single_parameter(theta0, "theta0"), as_count(n, "n", minimum=0)
    if not model.is_ideal:
        raise ValueError("model is imperfect, so the filter's CFI has no closed form: sample it")
    K = model.kraus(theta0)
    rho = fixed_point(K)
    dK = remove_drift(K, model.derivative(theta0), rho)
    total = float(total_qfi(K, dK, rho, np.array(n)))
    if measure_system or n == 0:
        return total
    absorber = Absorber(model, theta0)
    return max(total - left_behind(absorber.unitary, K, dK, absorber.state, n), 0.0)


def left_behind(V: Array, K: Array, dK: Array, psi: Array, n: int) -> float:
    """Return ``4 Tr PyP`` after n steps, where ``P = 1 − |ψ><ψ|``.

    The joint chain stays in ψ, so ``r = |ψ><ψ|`` and ``x = |ξ><ψ|`` for a vector ξ. With
    ``u_i = P(W_i ξ + W'_i ψ)`` a step is ``ξ → u_0``, and for ``z = PyP − |ξ><ξ|`` it is
    ``z → P T(z) P + Σ_{i>0} |u_i><u_i|``.
    """
    power_work = (len(psi) + 1.0) ** 6 * n.bit_length()
    cheaper = power_work < min(n * _step_work(K, psi), MAX_POWER_WORK)
    return (_by_powers if cheaper else _by_steps)(V, K, dK, psi, n)


def _step_work(K: Array, psi: Array) -> float:
    return 2 * STEP_OVERHEAD + 10.0 * len(K) ** 2 * K.shape[1] * len(psi) ** 2


def _by_powers(V: Array, K: Array, dK: Array, psi: Array, n: int) -> float:
    """Use the transfer map of the matrix ``[[1, ξ†], [ξ, PyP]]``."""
    size = len(psi) + 1
    W = np.zeros((len(K), size, size), complex)
    W[0, 0, 0] = 1
    W[:, 1:, :1] = without(psi, apply_joint(V, dK, psi[:, None]))
    W[:, 1:, 1:] = without(psi, joint_operators(V, K))
    first = np.eye(1, size**2, dtype=complex)[0]
    moments = powers(transfer_matrix(W), first, np.array([n])).reshape(size, size)
    return 4 * float(moments[1:, 1:].trace().real)


def _by_steps(V: Array, K: Array, dK: Array, psi: Array, n: int) -> float:
    """Step ξ and z until they stop changing, with nothing larger than D×D."""
    D, allowed = len(psi), MAX_WORK / _step_work(K, psi)
    request = f"the exact CFI of {n:,} steps in joint dimension {D}"
    require_memory(16.0 * D * D * (4 + 4 * len(K)), request)
    refusal = TooLargeError(f"{request} is too large: it would take many minutes. Sample it")
    if min(n, 30 * D) > allowed:  # a click takes some D steps to fade, and 30 times that to vanish
        raise refusal
    kick = without(psi, apply_joint(V, dK, psi[:, None]))
    xi, z = np.zeros((D, 1), complex), np.zeros((D, D), complex)
    for step in range(n):
        if step > allowed:
            raise refusal
        u = without(psi, apply_joint(V, K, xi)) + kick
        new = excited_transfer(V, K, psi, z) + u[1:, :, 0].T @ u[1:, :, 0].conj()
        pairs = (u[0], xi), (new, z)
        xi, z = u[0], new
        if all(np.linalg.norm(a - b) <= 1e-14 * np.linalg.norm(a) for a, b in pairs):
            break
    return 4 * float(np.vdot(xi, xi).real + z.trace().real)
