"""The whole protocol, when θ is not known in advance."""

import math
from functools import partial

import mpsfilter as mf
from mpsfilter.inference.results import mean_of
from mpsfilter.measurement.strategies import RoughEstimate
from validation.comparison.cases import Size, show

COUNTING = mf.Fixed(mf.bases.counting())


def displaced(estimate: RoughEstimate) -> mf.Fixed:
    return mf.Fixed(COUNTING.basis, absorber_at=estimate + 3 * estimate.stderr)


def studies(size: Size) -> bool:
    """Claims: re-tuning beats counting, and with loss has at most 4/5 of a fixed basis's MSE.

    A small sample cannot resolve an MSE, so the quick form compares the observed information.
    """
    atom, paper = mf.models.driven_atom("omega", delta=1, dt=0.1), mf.models.decay_qubit()
    lossy, n, count = atom.with_efficiency(0.9), 20_000, 32 if size.quick else 1000
    staged = partial(mf.MultiStage, COUNTING, (1, 3), first_steps=500)
    best = mf.best_fixed_basis(lossy, 2.0, seed=0, effort=size.effort).strategy
    null = mf.TwoStage(mf.Fixed(mf.bases.homodyne()), 0.1, (0.1, 0.3), displaced)
    jobs = {
        ("atom", "counting"): (atom, COUNTING),
        ("atom", "`MultiStage`, no absorber"): (atom, staged(absorber=False)),
        ("atom, efficiency 0.9", "best fixed"): (lossy, best),
        ("atom, efficiency 0.9", "`MultiStage`, then `Lookahead`"): (lossy, staged(mf.Lookahead)),
        ("paper's qubit", "counting"): (paper, COUNTING),
        ("paper's qubit", "displaced null"): (paper, null),
    }
    results = []

    def row(names: tuple[str, str]) -> list[str]:
        model, strategy = jobs[names]
        theta, bounds = (0.2, (0.1, 0.3)) if model is paper else (2.0, (1, 3))
        limit = model is lossy and mf.qfi_bracket(lossy, theta, rtol=0.1 if size.quick else 0.02)
        result = mf.study(
            model, theta, strategy, n, bounds=bounds, trajectories=count, seed=1, bracket=limit
        )
        observed = mean_of(result.fit.observed_information / result.qfi_bound)
        results.append(
            observed if size.quick else mf.Value(result.efficiency, result.efficiency_stderr)
        )
        return [*names, repr(results[-1])]

    show(
        "When θ is unknown",
        ["model", "strategy", "efficiency"],
        map(row, [*jobs][: 4 if size.quick else None]),
    )
    counted, retuned, fixed, looking, *others = results
    holds = _gain(retuned, counted) > 1 and _gain(looking, fixed) > 1.25
    return holds and (size.quick or others[-1].value - 2 * others[-1].stderr > 0.8)


def _gain(first: mf.Value, second: mf.Value) -> float:
    """Return the ratio of two efficiencies, less two standard errors."""
    error = math.hypot(first.stderr / first.value, second.stderr / second.value)
    return first.value / second.value * math.exp(-2 * error)
