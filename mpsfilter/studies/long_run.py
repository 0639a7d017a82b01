"""The Fisher information per step of a measurement that has run for a long time."""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.schedule import changing_error
from mpsfilter.dynamics.stationary import NEGLIGIBLE, relaxation_time, schmidt_form
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.experiments.simulation import Simulator
from mpsfilter.inference.results import Value
from mpsfilter.information.changing import changes
from mpsfilter.information.purified import arriving
from mpsfilter.measurement.strategies import Strategy
from mpsfilter.numerics.linear import dagger
from mpsfilter.runtime.limits import as_threads
from mpsfilter.studies.fisher import sampled


class LongRun:
    """A chain, imperfections included, that has forgotten how it began.

    Attributes:
        relaxation: The number of steps in which it forgets, ``1 / min |1 − λ|`` over the other
            eigenvalues of the transfer map. It is found roughly, and is at least 1.
        ket: The likeliest pure state of the system.
        is_pure: Whether that is the stationary state.
        unit: The ``(k, k)`` state of a unit as it is measured.
    """

    def __init__(self, model: Model, theta: float) -> None:
        if changes(model, theta):
            raise changing_error(
                "No one basis then has a rate. Compare bases with cfi at a finite n, or let "
                "Lookahead choose one for each step"
            )
        _, jet, detector = arriving(model, theta, 1)
        branches, dK = jet[:, 0]
        K = np.concatenate(branches)
        generator = Generator.of_chain(K)
        rho, kets = generator.stationary, schmidt_form(generator)[0]
        self.relaxation = relaxation_time(generator)
        self.ket, self.is_pure = kets[:, 0], kets.shape[1] == 1

        # Operators (hidden, k, d, d) that include the loss, in a frame that begins with the ket.
        frame = np.linalg.qr(kets, mode="complete")[0]
        pair = np.reshape([K, remove_drift(K, np.concatenate(dK), rho)], (2, *dK.shape))
        pair = np.einsum("lij,smjab->slmiab", detector, dagger(frame) @ pair @ frame)
        A, dA = pair.reshape(2, -1, *dK.shape[1:])
        self.unit = np.einsum("hiab,hjab->ij", A @ (dagger(frame) @ rho @ frame), A.conj())
        self._amplitudes = A[:, :, 0, 0]
        self._tangent = np.concatenate([dA[..., :1], A[..., 1:]], axis=-1)

    def exact_rate(self, basis: Array) -> tuple[float, Array]:
        """Return the rate of a fixed basis, and its possible outcomes' probabilities, if `is_pure`.

        Then ``A_e ψ = a_e ψ``: the system stays in ψ, and outcomes are independent. The state's
        derivative v ⊥ ψ follows ``v ← (A_e v + A'_e ψ) / a_e``, which is linear in w = (1, v), say
        ``w ← M_e w``. What this puts along ψ is ``z_e · w``, and the score moves by twice its real
        part. So the rate needs only the stationary means of ``w w†`` and ``w wᵀ``. With hidden
        operators, ``A / a`` becomes ``Σ ā A / Σ |a|²``.
        """
        a = self._amplitudes @ basis.conj()
        p = (np.abs(a) ** 2).sum(axis=0)
        possible = np.sqrt(p) > NEGLIGIBLE  # the ket is known no better
        a, vectors, p = a[:, possible], basis[:, possible], p[possible]
        M = np.einsum("hie,hiab->eab", (a[:, None] * vectors).conj() / p, self._tangent)
        z = M[:, 0].copy()
        M[:, 0] = np.eye(1, M.shape[1])
        terms = (
            np.einsum("e,ea,ab,eb->", p, z, _second_moment(p, M, N), y)
            for N, y in [(M.conj(), z.conj()), (M, z)]
        )
        return max(2 * float(sum(terms).real), 0.0), p


def sampled_rate(
    model: Model,
    theta: float,
    strategy: Strategy,
    skip: int,
    n: int,
    *,
    trajectories: int,
    seed: int,
    threads: int | None = None,
) -> Value:
    """Return the information per step between steps ``skip`` and n, where skip ≪ n.

    The short records are the beginnings of the long ones. The error is that of the long ones,
    which slightly overstates that of the difference. The strategy is always run.
    """

    def information(steps: int) -> Value:
        sampler = Simulator(model, theta, strategy, steps, seed)
        return sampled(sampler, trajectories, as_threads(threads))[0]

    long, short = information(n), information(skip).value if skip else 0.0
    return Value((long.value - short) / (n - skip), long.stderr / (n - skip))


def _second_moment(p: Array, M: Array, N: Array) -> Array:
    """Return the S with ``S = Σ p_e M_e S N_eᵀ`` and ``S_00 = 1``."""
    d = M.shape[1]
    system = np.eye(d * d) - np.einsum("e,eab,ecd->acbd", p, M, N).reshape(d * d, d * d)
    system[0, 0] = 1
    return np.linalg.solve(system, np.eye(1, d * d)[0]).reshape(d, d)
