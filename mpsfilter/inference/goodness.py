"""Ask whether a fitted model describes the data at all.

Three kinds of test are combined. *Score tests* ask whether a fault, such as another efficiency or
dephasing, would raise the likelihood by more than chance, after θ has absorbed what it can. *Drift
tests* ask whether a parameter's score changes with time. *Residual tests* ask whether what the
model fails to predict is noise.

Each statistic is a sum U of terms that have mean 0 given the past. Its variance is `blended` from
the squares that were seen and those that were expected.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from mpsfilter._types import Array
from mpsfilter.filtering.faults import DEPHASING, EFFICIENCY, only_adds
from mpsfilter.filtering.tally import BINS, Drift, Evidence, blended

_TOGETHER, _AGREEMENT = "all faults together", "agreement of the pooled parts"
_MEMORY, _TONE = "drift or memory of the residuals", "tone in the residuals"
_SHAPE, _OUTLIER, _DRIFT = "distribution of the waits", "least likely event", "drift of"

#: How the tests share the chance of a false alarm. Those of drift are many, and have less than 1.
_WEIGHTS = {EFFICIENCY: 8, DEPHASING: 8, _TOGETHER: 6, _AGREEMENT: 6, _MEMORY: 6, _SHAPE: 4}


def tests_of(parts: Sequence[Evidence]) -> dict[str, float]:
    """Return the p-value of each test, by name, with the smallest first."""
    tests = dict(_score_tests(parts))
    found: dict[str, list[float]] = {}
    for part in parts:
        for name, value in chain(_residual_tests(part), _drift_tests(part.drift)):
            found.setdefault(name, []).append(value)
    tests |= {name: _least(np.array(x), np.ones(len(x))) for name, x in found.items()}
    return dict(sorted(tests.items(), key=lambda item: item[1]))


def overall(tests: dict[str, float]) -> float:
    """Return the p-value of all the tests at once."""
    weights = [
        _WEIGHTS.get(name, 4 if name.startswith(EFFICIENCY) else 0.3 if _DRIFT in name else 1)
        for name in tests
    ]
    return _least(np.array(list(tests.values())), np.array(weights))


def _least(values: Array, weights: Array) -> float:
    """Šidák's rule, with weights. It is exact for independent tests, and errs on the safe side."""
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-values.clip(0, 1)) * weights.sum() / weights
    return float(-np.expm1(-hazards.min(initial=np.inf)))


def _whitener(variance: Array, floor: Array | float = 0.0) -> Array:
    """Return rows that make independent unit variances, for the directions above rounding."""
    sizes = np.sqrt(np.where(variance.diagonal() > floor, variance.diagonal(), np.inf))
    weights, axes = np.linalg.eigh(variance / np.outer(sizes, sizes))
    kept = weights > 1e-6
    return (axes[:, kept] / np.sqrt(weights[kept])).T / sizes


def _tail(white: Array, used: int = 0) -> float:
    """Return the tail of χ² for these unit variables, with ``used`` degrees of freedom fewer."""
    from scipy.special import chdtrc

    return float(chdtrc(len(white) - used, white @ white)) if len(white) > used else 1.0


def _score_tests(parts: Sequence[Evidence]) -> Iterator[tuple[str, float]]:
    names = list(dict.fromkeys(name for part in parts for name in part.faults))
    p = len(parts[0].score) - len(parts[0].faults)
    score, variance, apart = np.zeros(p + len(names)), np.zeros([p + len(names)] * 2), []
    for part in parts:
        places = np.r_[:p, [p + names.index(name) for name in part.faults]].astype(int)
        own = blended(part.seen, part.expected)
        score[places] += part.score
        variance[np.ix_(places, places)] += own
        apart.append(_whitener(own[:p, :p]) @ part.score[:p])
    white = _whitener(variance[:p, :p])
    fitted, shared = white @ score[:p], white @ variance[:p, p:]
    if (separate := np.concatenate(apart)).size > len(fitted):
        excess = np.sqrt(max(separate @ separate - fitted @ fitted, 0) / len(separate))
        yield _AGREEMENT, _tail(np.full(len(separate), excess), len(fitted))
    # What is left of each fault, once the parameters have taken their share.
    floor = 1e-6 * variance.diagonal()[p:] + 1e-14 * sum(len(part.residuals) + 1 for part in parts)
    score, variance = score[p:] - fitted @ shared, variance[p:, p:] - shared.T @ shared
    # Less than no noise is no model, and the score towards it can have very heavy tails.
    adding = np.array([only_adds(name, any(part.noisy for part in parts)) for name in names], bool)
    for j in (live := np.flatnonzero(variance.diagonal() > floor)):
        both = _tail(score[j : j + 1] / np.sqrt(variance[j, j]))
        yield names[j], both if not adding[j] else both / 2 if score[j] > 0 else 1 - both / 2
    if len(live) > 1:
        white = _whitener(variance, np.where(adding & (score < 0), np.inf, floor)) @ score
        yield _TOGETHER, _tail(white, len(white) - len(_whitener(variance, floor)))


def _residual_tests(part: Evidence) -> Iterator[tuple[str, float]]:
    r, v = part.residuals, blended(part.residuals**2, part.variances)
    yield _OUTLIER, min(part.surprise, 1.0)
    if len(r) < 8 or not v.any():
        return
    score, variance = 0.0, 0.0
    for place, predictors in _predictors(r):
        score = score + predictors @ r[place]
        variance = variance + predictors * v[place] @ predictors.T
    yield _MEMORY, _tail(_whitener(np.asarray(variance)) @ score)
    window = min(len(r), 2**20)
    powers = [
        (np.abs(np.fft.rfft(r[first : first + window], window)[1:-1]) ** 2).max() / total
        for first in range(0, len(r), window)
        if (total := v[first : first + window].sum())
    ]
    yield _TONE, float(-np.expm1(-np.exp(-max(powers)) * len(r) / 2))
    if part.normal:
        from scipy.stats import kstest

        yield _SHAPE, float(kstest(r, "norm").pvalue)
        ordered = np.sort(r)
        yield "short waits", _extreme(ordered)
        yield "long waits", _extreme(-ordered[::-1])


def _extreme(ordered: Array) -> float:
    """Ask if the lowest 1, 2, 4, … of some normal variables are too low, or not low enough.

    A few very short waits hardly move their distribution as a whole.
    """
    from scipy.special import betainc, ndtr

    ranks = 2 ** np.arange((len(ordered) // 8).bit_length())
    others, lowest = len(ordered) + 1 - ranks, ordered[ranks - 1]
    sides = betainc(ranks, others, ndtr(lowest)), betainc(others, ranks, ndtr(-lowest))
    return _least(2 * np.minimum(*sides), np.ones(len(ranks)))


def _drift_tests(drift: Drift | None) -> Iterator[tuple[str, float]]:
    """Test each score for a trend, and for any difference among groups of many events."""
    for axis, name in enumerate(drift.names) if drift else ():
        assert drift is not None
        each = drift.scores[..., axis], drift.variances[..., axis], ("within runs", "between runs")
        for U, V, where in zip(*each, strict=True):
            if name is None or (1e-6 * V.sum() < V).sum() < 2:
                continue
            U, slope = U - V * U.sum() / V.sum(), np.arange(BINS) - np.arange(BINS) @ V / V.sum()
            trend = _tail(np.array([slope @ U / np.sqrt(slope**2 @ V)]))
            count = int(np.clip(V.sum() ** 2 / (30 * drift.kurtosis[axis] + 1e-300), 2, BINS))
            groups = ((V.cumsum() - V / 2) / V.sum() * count).astype(int).clip(0, count - 1)
            U, V = np.bincount(groups, U), np.bincount(groups, V)
            live = 1e-6 * V.sum() < V  # a step that tells nothing still has a score of rounding
            steps = _tail(U[live] / np.sqrt(V[live]), 1)
            yield f"{_DRIFT} {name} {where}", _least(np.array([trend, steps]), np.array([2, 1]))


def _predictors(r: Array) -> Iterator[tuple[slice, Array]]:
    """Yield what might foretell each residual: a constant, a trend, and its past on each scale."""
    from scipy.signal import lfilter

    filters = [(np.eye(lag + 1)[lag], [1.0]) for lag in (1, 2, 3)]
    lengths = 4.0 ** np.arange(1, np.log(len(r) / 8) / np.log(4))
    filters += [([0, 1], [1, 1 / length - 1]) for length in lengths]
    memories = [np.zeros(max(map(len, pair)) - 1) for pair in filters]
    for first in range(0, len(r), 2**16):
        place = slice(first, min(first + 2**16, len(r)))
        past = (lfilter(*pair, r[place], zi=x) for pair, x in zip(filters, memories, strict=True))
        rows, memories = map(list, zip(*past, strict=True))
        trend = np.r_[place] / len(r)
        yield place, np.array([np.ones(len(trend)), trend, *rows])
