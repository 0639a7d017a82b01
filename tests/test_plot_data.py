"""What the pictures of records, posteriors and residuals draw, read back from their artists."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import mpsfilter as mf
from mpsfilter.filtering.tally import Evidence
from mpsfilter.plot import misfit
from tests.threads import one_thread  # noqa: F401

ATOM = mf.models.driven_atom(dt=0.25).with_efficiency(0.6)
#: Light of constant rates θ, for which the posterior is a gamma distribution.
LAMP = mf.Model.from_lindblad([[0]], lambda t: [[[np.sqrt(t)]]], 1.0, domain=(0, np.inf))
LAMPS = mf.Model.from_lindblad([[0]], lambda t: np.sqrt(t)[:, None, None], domain=[(0, 99)] * 2)
COIN = mf.Model.from_kraus(lambda t: [[[np.cos(t)]], [[np.sin(t)]]])
TICKS = mf.Clicks(np.arange(1, 21) / 2, duration=10)
TWO = mf.Clicks(np.arange(1, 61) / 6, channels=np.arange(60) % 3 // 2, duration=10)


pytestmark = pytest.mark.usefixtures("rendered")


@pytest.fixture(scope="module")
def one():
    return mf.Likelihood(LAMP, TICKS).posterior((0, 8))


@pytest.fixture(scope="module")
def two():
    return mf.Likelihood(LAMPS, TWO).posterior({"a": (0.5, 10), "b": (0.1, 6)})


def test_a_posterior_and_its_interval(one):
    ax, exact = mf.plot.posterior(one, truth=2, level=0.9), stats.gamma(21, scale=0.1)
    theta, density = ax.lines[0].get_data()
    assert_allclose(density, exact.pdf(theta), atol=1e-3)
    shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert_allclose([shaded.min(), shaded.max()], exact.interval(0.9), rtol=1e-4)
    assert ax.lines[1].get_xdata() == [2, 2]
    assert ax.get_legend().get_texts()[-1].get_text() == "90% in (1.41, 2.91)"


def test_the_contours_of_a_corner_hold_their_share(two):
    panels = mf.plot.posterior(two, truth=[4, 2], level=0.9)
    samples = np.random.default_rng(0).gamma([41, 21], 0.1, (40_000, 2))
    lines = [x.get_paths()[0] for x in panels[1, 0].collections if not x.filled]
    shares = sorted(path.contains_points(samples).mean() for path in lines)
    assert_allclose(shares, [0.6827, 0.9], atol=0.01)  # four standard errors
    assert panels[1, 0].lines[0].get_xydata().tolist() == [[4, 2]]
    assert (panels[1, 0].get_xlabel(), panels[1, 0].get_ylabel()) == ("a", "b")
    assert (mf.plot.posterior(two, ax=panels) == panels).all()


def test_one_parameter_of_several(two):
    theta, density = mf.plot.posterior(two, "b").lines[0].get_data()
    assert_allclose(density, stats.gamma(21, scale=0.1).pdf(theta), atol=1e-3)


def test_the_history_follows_the_clicks_so_far(one):
    ax = mf.plot.history(one, level=0.8, points=7)
    times, median = ax.lines[0].get_xydata()[3:].T  # later, the bounds cut nothing off
    exact = stats.gamma(2 * times + 1, scale=1 / times)
    low, high = np.delete(ax.lines[1].get_ydata(), 8).reshape(2, -1)[:, 3:]
    assert_allclose([low, median, high], exact.ppf([[0.1], [0.5], [0.9]]), rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "records", "bounds", "exact"),
    [
        (LAMP, TICKS, (0.5, 5), lambda t: 20 * np.log(t / 2) - 10 * (t - 2)),
        (
            LAMP,
            mf.Currents([[1.0, 3.0], [2.5, 1.5]], dt=0.5),
            (0.1, 5),
            lambda t: -((2 * np.sqrt(t) - 2) ** 2),
        ),
        (
            COIN,
            mf.Records([[0, 1, 0], [0]], np.eye(2)),
            (0.1, 1.4),
            lambda t: np.log(np.cos(t) ** 6 * np.sin(t) ** 2 * 256 / 27),
        ),
    ],
)
def test_the_likelihood_of_every_kind_of_record(model, records, bounds, exact):
    theta, values = mf.plot.likelihood(model, records, bounds).lines[0].get_data()
    assert_allclose(values, exact(theta), atol=1e-7)


def test_the_state_between_clicks_follows_the_dense_evolution():
    rng = np.random.default_rng(1)
    H, A, *jumps = rng.normal(size=(4, 3, 3, 2)) @ [0.5, 0.5j]
    H, A = H + H.conj().T, A + A.conj().T
    model = mf.Model.from_lindblad(lambda t: t * H, jumps)
    clicks = mf.Clicks([0.4, 1.1, 1.9], channels=[1, 0, 1], duration=3)
    top, below = mf.plot.record(clicks, model, 0.7, operators={"A": A}, window=(0.5, 1.5))
    assert top.lines[0].get_xydata().tolist() == [[1.1, 0]]

    def exact(time):
        generator = -0.7j * H - sum(L.conj().T @ L for L in jumps) / 2
        ket = jumps[1] @ expm(0.4 * generator)[:, 0]
        ket = expm((min(time, 1.1) - 0.4) * generator) @ ket
        ket = ket if time < 1.1 else expm((time - 1.1) * generator) @ jumps[0] @ ket
        return (ket.conj() @ A @ ket / (ket.conj() @ ket)).real

    points = below.lines[0].get_xydata()
    points = points[np.abs(points[:, 0] - 1.1) > 1e-9]
    assert (np.abs(points[:, 0] - 1.1) < 1e-6).sum() == 2  # the jump is drawn upright
    assert_allclose(points[:, 1], [*map(exact, points[:, 0])], atol=1e-9)


@pytest.mark.parametrize(
    "strategy", [mf.TwoStage(mf.Fixed(np.eye(2)), 0.25, (1, 3)), mf.Homodyne(np.arange(40.0))]
)
def test_a_window_shows_the_states_of_the_whole_run(strategy):
    model = ATOM.with_dt(0.01)
    run = mf.simulate(model, 2, strategy, 40, seed=1)
    step = getattr(run, "dt", 1)
    whole = mf.conditional_states(model, run, 2)[0, :, 1, 1].real
    for last in (7, 25, 40):
        below = mf.plot.record(run, model, 2, window=(5 * step, last * step))[1]
        expected = np.arange(5, last + 1) * step, whole[5 : last + 1]
        assert_allclose(below.lines[0].get_data(), expected, atol=1e-12)


def test_long_runs_are_averaged_and_lose_nothing():
    rng = np.random.default_rng(0)
    signal, times = rng.normal(0, 2, 100_003), np.sort(rng.uniform(0, 5e4, 20_000))
    outcomes = (signal > 1).astype(int)
    for run, total in [
        (mf.Currents(signal, 0.25), signal.sum() / 4),
        (mf.Records(outcomes, np.eye(2)), outcomes.sum()),
        (mf.Clicks(times), len(times)),
    ]:
        edges, heights = mf.plot.record(run).lines[0].get_data()
        assert len(edges) <= 201
        assert np.diff(edges) @ heights[:-1] == pytest.approx(total)
    top, below = mf.plot.record(mf.Currents(signal, 0.25), ATOM, 2)
    assert top.get_title("right") == "the first 400 of 100,003 bins"
    assert below.get_xlim() == (0, 100)


def test_many_levels_make_an_image_and_no_clicks_a_picture():
    below = mf.plot.record(mf.Clicks([], duration=0.5), mf.models.atom_maser(8), 0.7)[1]
    assert_allclose(below.images[0].get_array()[0], 1)  # without a jump it stays empty


def test_residuals_tell_which_part_fails_and_how():
    clicks = mf.simulate(ATOM, 2, mf.Counting(), 20_000, seed=1)
    clean = mf.simulate(ATOM, 2, mf.Homodyne(1.5), 5000, seed=1)
    hum = mf.Currents(clean.signal + np.sin(0.02 * np.arange(5000)), 0.25, angles=1.5)
    fit = mf.Likelihood(ATOM, [clicks, hum]).fit((1.5, 2.5))
    _, correlations, waits, spectrum, checks = mf.plot.residuals(fit, labels=["a", "b"])
    largest = [np.abs(line.get_ydata()).max() for line in (*correlations.lines, *waits.lines)]
    assert [z > 4.5 for z in largest] == [False, True, False]  # noise does once in 2,000 times
    frequencies, excess = spectrum.lines[0].get_data()
    assert frequencies[excess.argmax()] == pytest.approx(0.02 / (2 * np.pi), rel=0.1)
    assert checks.texts[0].get_text().startswith(next(iter(fit.checks)))
    assert checks.get_title() == f"p-value {fit.p_value:.2g}: the model does not fit"


def test_residuals_show_a_dead_time_as_missing_short_waits():
    clicks = mf.simulate(LAMP.with_dead_time(0.1), 1, mf.Counting(), 2000, seed=1)
    waits = mf.plot.residuals(mf.Likelihood(LAMP, clicks).fit((0.5, 2)))[2]
    lengths, excess = waits.lines[0].get_data()
    assert excess.min() < -5
    assert lengths[excess.argmin()] < 0.1


def test_a_few_residuals_are_not_drawn():
    panels = mf.plot.residuals(mf.Likelihood(LAMP, mf.Clicks([1, 2.5], duration=3)).fit((0.1, 5)))
    assert [ax.texts[0].get_text() for ax in panels[:3]] == ["too few residuals"] * 3


@pytest.mark.parametrize("kind", ["waits", "bins", "rare outcomes"])
def test_noise_seldom_leaves_a_band(kind):
    rng, trials = np.random.default_rng(2), 400
    r, v = rng.normal(size=(trials, 3000)), np.ones((trials, 3000))
    if kind != "waits":
        r, v = (r, r**2) if kind == "bins" else ((r > stats.norm.isf(0.05)) - 0.05, v * 0.0475)
    parts = [Evidence([], *[None] * 3, *x, 1, kind == "waits") for x in zip(r, v, strict=True)]
    for view in misfit._VIEWS:
        if (kind == "waits") in view.normal:
            misfit._draw_view(ax := plt.subplots()[1], view, parts[:1], [None], {})
            out = [np.abs(view.curve(part)[1]).max() > -ax.patches[0].get_y() for part in parts]
            assert 0 < np.mean(out) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials), view.ylabel


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda _: mf.plot.posterior(TICKS), TypeError, "must be a Posterior"),
        (lambda post: mf.plot.posterior(post, truth=1), ValueError, "a value for each of"),
        (lambda post: mf.plot.posterior(post, "c"), KeyError, "one of"),
        (lambda post: mf.plot.posterior(post, level=95), ValueError, "level must lie"),
        (lambda post: mf.plot.posterior(post, ax=[1]), TypeError, "ax must be 4"),
        (mf.plot.history, ValueError, "single parameter"),
        (mf.plot.residuals, TypeError, "must be a Fit"),
        (lambda _: mf.plot.record([1.0]), TypeError, "Records, Clicks or Currents"),
        (lambda _: mf.plot.record(mf.Clicks([[1], [2]])), ValueError, r"records\[i\]"),
        (lambda _: mf.plot.record(mf.Clicks([])), ValueError, "no length"),
        (lambda _: mf.plot.record(TICKS, ATOM), ValueError, "both model and theta"),
        (lambda _: mf.plot.record(TICKS, window=(11, 12)), ValueError, "must overlap"),
        (lambda _: mf.plot.record(TICKS, ATOM, 2, operators=np.eye(3)), ValueError, "shape"),
        (lambda _: mf.plot.record(TICKS, ATOM, 2, operators=np.eye(2, k=1)), ValueError, "Hermit"),
        (lambda _: mf.plot.likelihood(LAMPS, TWO, [(1, 2)] * 2), ValueError, "plot.posterior"),
        (lambda _: mf.plot.angles(TICKS), TypeError, "Records of steps"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(two, draw, error, message):
    with pytest.raises(error, match=message):
        draw(two)
    assert not plt.get_fignums()


def test_a_study_of_a_vector_has_an_efficiency_and_no_histogram():
    def kraus(t):
        return np.sqrt([t[0], t[1], 1 - t.sum()])[:, None, None]

    die, bounds = mf.Model.from_kraus(kraus), [(0.05, 0.45)] * 2
    study = mf.study(
        die, [0.2, 0.3], mf.Fixed(np.eye(3)), 50, bounds=bounds, trajectories=3, seed=1
    )
    for draw in (mf.plot.estimates, mf.plot.precision):
        with pytest.raises(ValueError, match="θ is a vector"):
            draw(study)
    assert mf.plot.efficiency(study).lines[0].get_ydata() == [study.efficiency]
