"""What the filter gets from a pulsed atom, beside fixed bases and the limit.

The atom has ``H = Ω f(t) σx/2 − Δ|1⟩⟨1|`` with a Gaussian f, and decays at the rate 1.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

import mpsfilter as mf
from validation.report import Check

X, N, LOWER = np.array([[0, 1], [1, 0]]), np.diag([0.0, 1]), np.array([[0.0, 1], [0, 0]])
TRUTH = {"omega": 3.0, "delta": 1.0}

#: The share of the lossless QFI that an independent NumPy filter got, with constants set by hand.
_SHARES = {"omega": {1: 0.98, 0.9: 0.75, 0.5: 0.217}, "delta": {1: 1, 0.9: 0.84, 0.5: 0.349}}


def envelope(t: float) -> float:
    return np.exp(-((t - 3) ** 2) / 2)


def pulsed_atom(name: str) -> mf.Model:
    """Return the atom, with this one of its parameters unknown."""

    def hamiltonian(omega: float, delta: float) -> list[object]:
        return [-delta * N, (omega * X / 2, envelope)]

    both = mf.Model.from_lindblad(hamiltonian, [LOWER], 0.05, parameters=tuple(TRUTH))
    return both.fix(**{other: value for other, value in TRUTH.items() if other != name})


def best_fixed(model: mf.Model, theta: float, runs: int) -> mf.Value:
    """Return the information of the best of 33 bases, from other runs than those that chose it."""

    def information(angles: tuple[float, float], runs: int, seed: int) -> mf.Value:
        cos, sin = np.cos(angles[0] / 2), np.sin(angles[0] / 2) * np.exp(1j * angles[1])
        basis = mf.Fixed(np.array([[cos, -sin.conjugate()], [sin, cos]]))
        return mf.cfi(model, theta, basis, 240, trajectories=runs, seed=seed)

    grid = [(0.0, 0.0), *product((0.1, 0.25, 0.6, np.pi / 2), np.arange(8) * np.pi / 4)]
    return information(max(grid, key=lambda at: information(at, runs // 20, 2).value), runs, 3)


def filter_of_a_pulse(quick: bool) -> Iterator[Check]:
    for name, theta in TRUTH.items():
        whole = mf.qfi(model := pulsed_atom(name), theta, 240)
        for eta, share in [*_SHARES[name].items()][: 1 if quick else 3]:
            runs, lossy = 10_000 if quick else 200_000, model.with_efficiency(eta)
            found = mf.cfi(lossy, theta, mf.Lookahead(theta), 240, trajectories=runs, seed=1)
            claim = f"`Lookahead` for {name}, η = {eta}: share ± {found.stderr / whole:.3f}"
            yield Check(claim, 0.95 * share, found.value / whole, relation="at least")
            fixed = best_fixed(lossy, theta, runs)
            claim = "the best fixed basis gets less"
            yield Check(claim, found.value / whole, fixed.value / whole, relation="at most")
