"""The check of a model and the flags of a fit: how often they are raised, rightly and wrongly."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

import mpsfilter as mf
from validation.report import Check

ATOM = mf.models.driven_atom(("omega", "delta"), dt=0.1).with_efficiency("eta")
TRUE = {"omega": 2.0, "delta": 0.0, "eta": 0.6}
FITTED = ATOM.fix(delta=0, eta=0.6)

#: A set of data has so many runs, of so many steps or bins. A tick is a twentieth of a lifetime.
RUNS, STEPS, TICK = 12, 10_000, 0.05


@dataclass
class Kind:
    """A kind of record: how to make one run, to join runs, and to give those afterpulses."""

    strategy: object
    join: Callable
    echo: Callable | None = None

    def data(self, seed: int, omegas=None, echoes=False, **wrong):
        rng = np.random.default_rng(seed)
        thetas = [TRUE | wrong | {"omega": x} for x in omegas or [TRUE["omega"]] * RUNS]
        runs = [mf.simulate(ATOM, theta, self.strategy, STEPS, seed=rng) for theta in thetas]
        return self.join(runs, (lambda x: self.echo(x, rng)) if echoes else (lambda x: x))

    def fit(self, *arguments, **keywords):
        return mf.Likelihood(FITTED, self.data(*arguments, **keywords)).fit((1.5, 2.5))


def _steps(runs, spoilt):
    return mf.Records([spoilt(x.outcomes[0]) for x in runs], runs[0].stages[0].basis)


def _clicks(runs, spoilt):
    return mf.Clicks([spoilt(x.times[0]) for x in runs], duration=STEPS * ATOM.dt)


def _ticks(runs, spoilt):
    ticks = [np.floor(spoilt(x.times[0]) / TICK).astype(int) for x in runs]
    return mf.Clicks(ticks, resolution=TICK, duration=round(STEPS * ATOM.dt / TICK))


def _currents(runs, _):
    return mf.Currents(np.concatenate([x.signal for x in runs]), ATOM.dt, angles=1)


def _late_steps(outcomes, rng):
    return outcomes | np.append(0, outcomes[:-1] * (rng.random(len(outcomes) - 1) < 0.01))


def _late_clicks(times, rng):
    echoes = (times + rng.exponential(0.02, len(times)))[rng.random(len(times)) < 0.01]
    return np.sort(np.append(times, echoes[echoes < STEPS * ATOM.dt]))


KINDS = {
    "steps": Kind(mf.Fixed(mf.bases.counting()), _steps, _late_steps),
    "clicks": Kind(mf.Counting(), _clicks, _late_clicks),
    "ticks": Kind(mf.Counting(), _ticks, _late_clicks),
    "currents": Kind(mf.Homodyne(1.0), _currents),
}


def _ramp(centre: float, stderr: float, count: int) -> list[float]:
    """Return a value for each of some runs, with a slope that is six times its own error."""
    places = np.arange(count) - (count - 1) / 2
    return (centre + 6 * stderr * places / places.std()).tolist()


def _share(claim: str, p_values: list[float], level: float, relation: str) -> Check:
    """Compare the share of rejections with a level, within its sampling error if sets are few."""
    sets, rejected = len(p_values), float(np.mean(np.less(p_values, 0.01)))
    end = stats.binom.ppf(0.995 if relation == "at most" else 0.005, sets, level) / sets
    return Check(claim, level, rejected, abs(end / level - 1) + 1e-9 if sets < 50 else 0, relation)


def alarms(quick: bool) -> Iterator[Check]:
    right, wrong = (3, 1) if quick else (300, 50)
    for name, kind in KINDS.items():
        fits = [kind.fit(seed) for seed in range(right)]
        yield _share(f"{name}: true model", [x.p_value for x in fits], 0.02, "at most")
        faults = {
            "a drift of 6σ": {"omegas": _ramp(TRUE["omega"], fits[0].stderr, RUNS)},
            "η a fifth lower": {"eta": 0.48},
            "a detuning of 0.5": {"delta": 0.5},
        } | ({"afterpulses of 1%": {"echoes": True}} if kind.echo else {})
        for fault, changes in faults.items():
            p = [kind.fit(1000 + seed, **changes).p_value for seed in range(wrong)]
            yield _share(f"{name}: {fault}", p, 0.9, "at least")

    experiment = mf.MPSExperiment(lambda t: 10 * [np.reshape([1, t, 1j * t * t], (1, 3, 1))], 0.5)

    def of_states(thetas: list[float], seed: int):
        rng = np.random.default_rng(seed)
        parts = [experiment.simulate(t, trajectories=50, seed=rng) for t in thetas]
        vectors = tuple(map(np.concatenate, zip(*(x.vectors for x in parts), strict=True)))
        records = mf.MPSRecords(np.concatenate([x.outcomes for x in parts]), vectors)
        return mf.Likelihood(experiment, records).fit((0.3, 0.7))

    fits = [of_states([0.5] * RUNS, seed) for seed in range(right)]
    yield _share("MPS: true family", [x.p_value for x in fits], 0.02, "at most")
    p = [of_states(_ramp(0.5, fits[0].stderr, RUNS), 1000 + j).p_value for j in range(wrong)]
    yield _share("MPS: a drift of 6σ", p, 0.9, "at least")


def _random_fit(seed: int) -> tuple[bool, np.ndarray]:
    """Fit one to three parameters of a random atom, in wide bounds, to a random kind of record."""
    rng = np.random.default_rng(seed)
    truth = {
        "omega": rng.uniform(2, 9),
        "gamma": rng.uniform(0.7, 1.5),
        "eta": rng.uniform(0.4, 0.8),
    }
    wide = {"omega": (0.5, 30), "gamma": (0.1, 5), "eta": (0.01, 1)}
    atom = mf.models.driven_atom(("omega", "gamma"), delta=rng.uniform(0, 1), dt=0.05)
    strategies = mf.Counting(), mf.Counting(), mf.Fixed(mf.bases.counting()), mf.Homodyne(1.5)
    atom, free = atom.with_efficiency("eta"), ["omega", "eta", "gamma"][: 1 + seed % 3]
    records = mf.simulate(atom, truth, strategies[seed % 4], 60_000, seed=rng)
    fit = mf.Likelihood(atom, records).fit(truth | {name: wide[name] for name in free})
    return bool(fit.flags), np.array([(fit[x].value - truth[x]) / fit[x].stderr for x in free])


def flags(quick: bool) -> Iterator[Check]:
    count = 3 if quick else 200
    flagged, errors = zip(*map(_random_fit, range(count)), strict=True)
    yield Check(f"share of {count} fits with a flag", 0.02, float(np.mean(flagged)), 0, "at most")
    errors = np.abs(np.concatenate(errors))
    for level, reach in ((0.6827, 1.0), (0.95, 1.96)):
        allowed = 3.5 * math.sqrt((1 - level) / level / count)
        yield Check(f"{level:.0%} intervals cover", level, float(np.mean(errors < reach)), allowed)
    yield Check("the worst estimate, in errors", 4.5, float(errors.max()), 0, "at most")
