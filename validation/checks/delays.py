"""What the filter gets from a driven atom if its controller takes time."""

from collections.abc import Iterator
from functools import partial

import mpsfilter as mf
from validation.report import Check

#: Delays and holds, in steps of 0.02 lifetimes.
TIMINGS = (0, 1), (5, 1), (10, 1), (25, 1), (50, 1), (100, 1), (0, 5), (10, 10)

#: For (Δ, η), the percentage of the lossless QFI that an independent NumPy filter got with each.
_SHARES = {
    (0, 0.9): (62, 61, 57, 49, 43, 37, 62, 54),
    (0, 0.5): (8.9, 8.4, 8.0, 6.9, 6.3, 5.5, 8.7, 7.4),
    (1, 0.9): (68, 64, 60, 52, 45, 36, 65, 55),
    (1, 0.5): (11.8, 11.6, 10.9, 10.1, 9.4, 7.6, 11.7, 10.2),
}


def _share(
    delta: float, eta: float, runs: int, strategy: mf.Fixed | mf.Lookahead
) -> tuple[float, float]:
    """Return the information as a percentage of the lossless QFI, and its error."""
    atom, n = _atom(delta), 20_000
    found = mf.cfi(atom.with_efficiency(eta), 2.0, strategy, n, trajectories=runs, seed=1)
    percent = mf.qfi_rate(atom, 2.0) * n / 100
    return found.value / percent, found.stderr / percent


def _atom(delta: float) -> mf.Model:
    return mf.models.driven_atom("omega", delta=delta, dt=0.02)


def delays(quick: bool) -> Iterator[Check]:
    for (delta, eta), shares in [*_SHARES.items()][: 1 if quick else 4]:
        share = partial(_share, delta, eta, 64 if quick else 512)
        found = []
        for (delay, hold), expected in [*zip(TIMINGS, shares, strict=True)][:: 7 if quick else 1]:
            found.append(share(mf.Lookahead(2.0, delay=delay, hold=hold)))
            value, error = found[-1]
            claim = f"Δ = {delta}, η = {eta}, delay {delay}, hold {hold}: % ± {error:.2f}"
            yield Check(claim, 0.95 * expected - 2 * error, value, relation="at least")
        if not quick:
            best = mf.best_fixed_basis(_atom(delta).with_efficiency(eta), 2.0, seed=0)
            fixed, error = share(best.strategy)
            least, own = min(found)
            claim = f"none is below the best fixed basis, at {fixed:.2f} ± {error:.2f}"
            yield Check(claim, fixed - 2 * (error**2 + own**2) ** 0.5, least, relation="at least")
