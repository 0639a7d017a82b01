"""Ready-made models. The one parameter of each is called ``theta``, but for `driven_atom`."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsfilter._inputs import as_count, as_real
from mpsfilter._types import Array
from mpsfilter.dynamics.access import parameters_of, with_parameters
from mpsfilter.dynamics.model import Model
from mpsfilter.runtime.limits import require_memory

__all__ = ["atom_maser", "decay_qubit", "driven_atom", "random"]


def decay_qubit(lam: float = 0.8, phi: float = np.pi / 4) -> Model:
    """Return the qubit of Godley and Guţă, with d = k = 2 and |θ| ≤ 1.

    On system ⊗ unit, one step takes

        |00⟩ → √(1−θ²) (cos θ |00⟩ + i sin θ |10⟩) + θ |11⟩,
        |10⟩ → √(1−λ) (i sin θ |00⟩ + cos θ |10⟩) + √λ exp(iφ) |01⟩.

    At θ = 0 the system decays to |0⟩ and stays there.

    Args:
        lam: λ, the probability of decay in one step.
        phi: φ, the phase of the emission.

    Examples:
        >>> mf.models.decay_qubit()
        Model: decay qubit (lam = 0.8, phi = 0.785398)
          dimensions  system d = 2, unit k = 2
          domain      [-1, 1]
    """
    lam, phi = _in_range(lam, "lam", high=1), as_real(phi, "phi")
    stay, decay = math.sqrt(1 - lam), cmath.rect(math.sqrt(lam), phi)

    def kraus(theta: float) -> Array:
        c, s, r = math.cos(theta), 1j * math.sin(theta), math.sqrt((1 - theta) * (1 + theta))
        return np.array([[[c * r, s * stay], [s * r, c * stay]], [[0, decay], [theta, 0]]])

    def derivative(theta: float) -> Array:
        if abs(theta) == 1:
            raise ValueError("the slope of √(1 − θ²) is infinite")
        c, s, r = math.cos(theta), 1j * math.sin(theta), math.sqrt((1 - theta) * (1 + theta))
        dc, ds, dr = 1j * s, 1j * c, -theta / r
        no_emission = [[dc * r + c * dr, ds * stay], [ds * r + s * dr, dc * stay]]
        return np.array([no_emission, [[0, 0], [1, 0]]])

    name = f"decay qubit (lam = {lam:g}, phi = {phi:g})"
    options: dict[str, Any] = {"derivative": derivative, "parameters": "theta", "name": name}
    return _ready(Model.from_kraus(kraus, domain=(-1, 1), **options))


def random(d: int = 2, k: int = 2, seed: int = 0) -> Model:
    """Return a generic complex model, defined for all θ, which mixes if k > 1.

    The stacked Kraus operators are exp(−iθG) V. The isometry V and the eigenvectors of G are
    Haar-random, and G's eigenvalues are evenly spaced from −1 to 2.

    Args:
        d: The dimension of the system.
        k: The dimension of a unit.
        seed: The same seed gives the same model.

    Examples:
        >>> mf.models.random(3, 4, seed=1).kraus(0.2).shape
        (4, 3, 3)
    """
    d, k, seed = as_count(d, "d"), as_count(k, "k"), as_count(seed, "seed", minimum=0)
    require_memory(80.0 * (d * k) ** 2, f"a random model with d = {d} and k = {k}")
    rng = np.random.default_rng(seed)

    def haar(columns: int) -> Array:
        q, r = np.linalg.qr(rng.normal(size=(k * d, columns, 2)) @ [1, 1j])
        return q * np.sign(r.diagonal())

    eigenvectors, start = haar(k * d), haar(d)  # `start` is V in G's eigenbasis
    rates = -1j * np.linspace(-1, 2, k * d)[:, None]

    def kraus(theta: float) -> Array:
        return (eigenvectors @ (np.exp(float(theta) * rates) * start)).reshape(k, d, d)

    def derivative(theta: float) -> Array:
        return (eigenvectors @ (rates * np.exp(theta * rates) * start)).reshape(k, d, d)

    name = f"random (seed = {seed})"
    return _ready(Model.from_kraus(kraus, derivative=derivative, parameters="theta", name=name))


def driven_atom(
    unknown: str | Sequence[str] = "omega",
    *,
    omega: float = 2.0,
    delta: float = 0.0,
    gamma: float = 1.0,
    dt: float | None = 0.02,
) -> Model:
    """Return a two-level atom with H = Ω σx/2 − Δ |1⟩⟨1| and L = √γ |0⟩⟨1|, starting in |0⟩.

    Args:
        unknown: Which of ``"omega"``, ``"delta"`` and ``"gamma"`` are its `Model.parameters`:
            a name, or a tuple of them. The value given below for an unknown is not used.
        omega: Ω, the Rabi frequency.
        delta: Δ, the detuning.
        gamma: γ, the rate of decay.
        dt: The time step, or None for none.

    Examples:
        >>> hamiltonian, jumps = mf.models.driven_atom("delta", omega=3).lindblad(0.5)
        >>> hamiltonian.real
        array([[ 0. ,  1.5],
               [ 1.5, -0.5]])
    """
    known = {
        "omega": as_real(omega, "omega"),
        "delta": as_real(delta, "delta"),
        "gamma": _in_range(gamma, "gamma"),
    }
    names: list[Any] = list(unknown) if isinstance(unknown, tuple | list) else [unknown]
    if not names or any(name not in list(known) for name in names) or len(set(names)) < len(names):
        raise ValueError(
            f"unknown must be 'omega', 'delta' or 'gamma', or a tuple of different ones, "
            f"got {unknown!r}"
        )

    def hamiltonian(omega: float, delta: float) -> Array:
        return np.array([[0, omega / 2], [omega / 2, -delta]])

    def jumps(gamma: float) -> Array:
        return np.array([[[0, math.sqrt(gamma)], [0, 0]]])

    held = {name: value for name, value in known.items() if name not in names}
    settings = [f"{name} = {held[name]:g}" if name in held else f"{name} unknown" for name in known]
    model = Model.from_lindblad(
        hamiltonian,
        jumps,
        dt,
        parameters=[*names, *held],
        domain={"gamma": (0, np.inf)},
        name=f"driven atom ({', '.join(settings)})",
    )
    return _ready(model.fix(**held))


def atom_maser(
    cutoff: int = 10, *, pump: float | None = None, thermal: float = 0.15, dt: float | None = None
) -> Model:
    """Return a cavity pumped by excited atoms, whose Rabi angle θ is unknown.

    Here d = ``cutoff`` and k = 5. Time is in cavity lifetimes, H = 0, and the jumps are

        L_1 = √N Σ sin(θ√(n+1)) |n+1⟩⟨n|    an atom leaves in its ground state,
        L_2 = √N Σ cos(θ√(n+1)) |n⟩⟨n|      an atom leaves excited,
        L_3 = √(ν+1) a,   L_4 = √ν a†       a photon goes to the bath, or comes from it.

    An atom cannot emit into the top level. The maser's threshold is at θ√N = 1. Near θ√N = 2
    the cavity holds about 0.9 N photons, spread over some √N levels on each side.

    Args:
        cutoff: The number of levels kept: photon numbers run from 0 to ``cutoff - 1``.
        pump: N, the number of atoms in one cavity lifetime. By default ``cutoff / 2``.
        thermal: ν, the mean number of thermal photons.
        dt: The time step. By default no state jumps with a probability above 0.1 in one step.

    Examples:
        >>> mf.models.atom_maser(20).dims
        (20, 5)
    """
    d = as_count(cutoff, "cutoff", minimum=2)
    require_memory(4000.0 * d * d, f"an atom maser with cutoff = {d}")
    atoms = d / 2 if pump is None else _in_range(pump, "pump")
    nu = _in_range(thermal, "thermal")
    roots = np.sqrt(np.arange(1, d))

    def jumps(theta: float) -> Array:
        angles = float(theta) * roots
        return np.array(
            [
                np.diag(math.sqrt(atoms) * np.sin(angles), -1),
                np.diag(math.sqrt(atoms) * np.append(np.cos(angles), 1)),
                np.diag(math.sqrt(nu + 1) * roots, 1),
                np.diag(math.sqrt(nu) * roots, -1),
            ]
        )

    if dt is None:
        dt = 0.1 / (atoms + (2 * nu + 1) * d)
    name = f"atom maser (pump = {atoms:g}, thermal = {nu:g})"
    return _ready(Model.from_lindblad(np.zeros((d, d)), jumps, dt, parameters="theta", name=name))


def _ready(model: Model) -> Model:
    """Let bounds call the parameters otherwise, as they could before these had names."""
    return with_parameters(model, replace(parameters_of(model), loose=True, held=()))


def _in_range(value: Any, name: str, high: float = math.inf) -> float:
    """Return a number from 0 to ``high``."""
    number = as_real(value, name)
    if not 0 <= number <= high:
        expected = "not be negative" if high == math.inf else f"lie between 0 and {high:g}"
        raise ValueError(f"{name} must {expected}, got {number:g}")
    return number
