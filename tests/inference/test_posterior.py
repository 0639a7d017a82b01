"""Posteriors, against the beta and Dirichlet distributions and plain Gaussians."""

import numpy as np
import pytest
from scipy import special, stats

import mpsfilter as mf
from mpsfilter.numerics.ascent import Peak
from mpsfilter.numerics.box import as_box
from mpsfilter.numerics.cubature import Density
from tests.inference.test_fit import die
from tests.threads import one_thread  # noqa: F401


def coin(heads, tails):
    return die(lambda t: [t, 1 - t], [heads, tails])


@pytest.mark.parametrize(("heads", "tails"), [(0, 3), (2, 5), (40_000, 10_000)])
@pytest.mark.parametrize(
    ("prior", "a", "b"),
    [(None, 1, 1), (stats.beta(3, 8), 3, 8), (lambda t: 7 / np.sqrt(t * (1 - t)), 0.5, 0.5)],
    ids=["flat", "scipy", "Jeffreys"],
)
def test_a_coin_has_a_beta_posterior(heads, tails, prior, a, b):
    post, exact = coin(heads, tails).posterior((0, 1), prior), stats.beta(heads + a, tails + b)
    found = post.mean, post.std, *post.interval(0.9)
    expected = exact.mean(), exact.std(), *exact.interval(0.9)
    assert found == pytest.approx(expected, abs=3e-3 * exact.std())
    evidence = special.betaln(heads + a, tails + b) - special.betaln(a, b)
    assert post.log_evidence == pytest.approx(evidence, abs=3e-3)
    theta, density = post.marginal()
    inner = (exact.ppf(0.05) < theta) & (theta < exact.ppf(0.95))
    assert density[inner] == pytest.approx(exact.pdf(theta[inner]), rel=1e-2)


@pytest.mark.parametrize("counts", [[2, 1, 3], [3000, 6000, 100], [300, 200, 400, 100]])
def test_a_die_has_a_dirichlet_posterior(counts):
    p, exact = len(counts) - 1, stats.dirichlet(np.add(counts, 1))
    post = die(lambda t: [*t, 1 - t.sum()], counts).posterior(p * [(0, 1)])
    assert (abs(post.mean - exact.mean()[:p]) < 3e-3 * post.std).all()
    assert post.covariance == pytest.approx(exact.cov()[:p, :p], rel=5e-3)
    evidence = special.gammaln(exact.alpha).sum() - special.gammaln(exact.alpha.sum())
    assert post.log_evidence == pytest.approx(evidence, abs=3e-3)
    second = stats.beta(exact.alpha[1], exact.alpha.sum() - exact.alpha[1])
    assert post.interval()[1] == pytest.approx(second.interval(0.95), abs=1e-2 * post.std[1])
    theta, density = post.marginal(1)
    assert density == pytest.approx(second.pdf(theta), abs=1e-2 * density.max())


def test_two_narrow_peaks_keep_their_weights():
    like = die(lambda t: [t * t, 1 - t * t], [25_000, 75_000])
    post = like.posterior((-1, 1), prior=lambda t: 1 + t)  # weights 1/4 and 3/4 at ∓1/2
    assert (post.mean, post.std) == pytest.approx((0.25, np.sqrt(0.25 - 0.25**2)), abs=1e-3)


def test_a_prior_with_edges_and_one_that_is_narrower_than_the_data():
    post = coin(3, 3).posterior({"p": (0, 1)}, {"p": stats.uniform(0.5, 0.237)})
    exact = stats.beta(4, 4).expect(lb=0.5, ub=0.737, conditional=True)
    assert post.mean == pytest.approx(exact, abs=3e-3 * post.std)
    slit = coin(3, 3).posterior((0, 1), stats.uniform(0.41234, 2e-4))
    assert (slit.mean, slit.std) == pytest.approx((0.41244, 2e-4 / np.sqrt(12)), abs=1e-7)
    sharp = coin(3, 3).posterior((0, 1), stats.norm(0.3, 1e-6))
    assert (sharp.mean, sharp.std) == pytest.approx((0.3, 1e-6), rel=1e-3)


@pytest.mark.parametrize("p", [2, 3])
def test_a_thin_slanted_ridge_takes_few_values(p):
    covariance = 1e-6 * (0.999 + 0.001 * np.eye(p))
    exact, calls = stats.multivariate_normal(np.full(p, 0.3), covariance), []

    def logs(points):
        calls.append(len(points))
        return np.atleast_1d(exact.logpdf(points))

    peak, scales = Peak(exact.mean, exact.logpdf(exact.mean)), np.full(p, 4e-5)
    density = Density(logs, as_box(p * [(0, 1)]), [peak], scales, 10**5)
    assert (density.log_mass, density.doubt) == pytest.approx((0, 0), abs=1e-3)
    assert density.moments()[1] == pytest.approx(covariance, rel=2e-3)
    assert sum(calls) < 1000


def test_the_history_is_the_posterior_of_each_beginning():
    model = mf.Model.from_kraus(lambda t: np.sqrt([1 - t, t])[:, None, None])
    runs = [np.random.default_rng(n).random(n) < 0.3 for n in (7000, 13, 2987)]
    like = mf.Likelihood(model, mf.Records(runs, np.eye(2)))
    history = like.posterior((0, 1), stats.beta(2, 2)).history(20)
    assert list(history.times) == list(range(0, 10_001, 500))
    heads = np.append(0, np.concatenate(runs).cumsum())[::500]
    exact = stats.beta(2 + heads, 2 + history.times - heads)
    assert (abs(history.mean - exact.mean()) < 1e-2 * exact.std()).all()
    assert history.std == pytest.approx(exact.std(), rel=1e-2)


def test_the_history_of_clicks_is_in_time():
    atom, times = mf.models.driven_atom().with_efficiency(0.5), [1.3, 2.9, 7.0]
    history = mf.Likelihood(atom, mf.Clicks(times, duration=10)).posterior((0, 5)).history()
    assert history.times == pytest.approx([0, *times, 10])
    early = mf.Likelihood(atom, mf.Clicks(times[:2])).posterior((0, 5))
    assert (history.mean[2], history.std[2]) == pytest.approx((early.mean, early.std), abs=2e-3)


def test_bad_arguments():
    like = coin(3, 3)
    with pytest.raises(ValueError, match="not its logarithm"):
        like.posterior((0, 1), lambda t: -(t**2))
    with pytest.raises(TypeError, match="prior must be a function"):
        like.posterior((0, 1), "flat")
    with pytest.raises(ValueError, match="records and prior are impossible"):
        like.posterior((0, 1), stats.uniform(2, 1))
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        like.posterior((0, 1)).interval(95)
    with pytest.raises(ValueError, match="at most three"):
        die(lambda t: [t[0], 1 - t[0]], [3, 3]).posterior(4 * [(0, 1)])


@pytest.mark.parametrize(
    "prior", [stats.uniform(0.43, 1e-7), lambda t: float(0.43 < t < 0.4301)], ids=["scipy", "own"]
)
def test_a_narrow_prior_is_found(prior):
    post = coin(30, 50).posterior((0, 1), prior)
    assert 0.43 < post.mean < 0.4301
    assert post.log_evidence == pytest.approx(30 * np.log(0.43) + 50 * np.log(0.57), abs=5e-3)
