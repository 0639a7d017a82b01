"""What the pictures draw, read back from their artists."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mpsfilter as mf

MODEL = mf.models.decay_qubit()
LOSSY = MODEL.with_efficiency(0.9)
FIXED = mf.Fixed(mf.bases.homodyne())


pytestmark = pytest.mark.usefixtures("rendered")


def study(n, model=MODEL, strategy=FIXED, trajectories=200):
    return mf.study(model, 0.2, strategy, n, bounds=(0, 0.5), trajectories=trajectories, seed=1)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def series(ax, index=-1):
    """Return x, y and the half-lengths of the error bars, or None if there are none."""
    line, _, bars = ax.containers[index]
    errors = [np.ptp(ends, axis=0).max() / 2 for ends in bars[0].get_segments()] if bars else None
    return *line.get_xydata().T, errors


def equatorial(phis, outcomes):
    bases = [np.array([[1, 1], [np.exp(1j * phi), -np.exp(1j * phi)]]) / 2**0.5 for phi in phis]
    return mf.Records(outcomes, bases)


def test_import_does_not_load_matplotlib():
    code = "import sys, mpsfilter as mf; mf.plot.estimates; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_information_overlays_qfi_and_cfi():
    ax = mf.plot.information(MODEL, 0.0, [10, 1, 5])
    assert mf.plot.information(MODEL, 0.0, [5, 10], mf.Adaptive(0.0), ax=ax) is ax
    mf.plot.information(MODEL, 0.0, [5, 10], FIXED, ax=ax, label="fixed", trajectories=99, seed=3)
    assert legend(ax) == ["QFI", "CFI of Adaptive", "fixed"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("steps $n$", "information")
    assert_allclose(series(ax, 0)[:2], [[1, 5, 10], [8, 60.861918562, 133.016902243]])
    assert_allclose(series(ax, 1)[1], [43.237487921, 114.935109179])
    assert series(ax, 0)[2] is series(ax, 1)[2] is None
    sampled = [mf.cfi(MODEL, 0.0, FIXED, n, trajectories=99, seed=3) for n in (5, 10)]
    assert_allclose(series(ax)[1:], np.transpose([(x.value, x.stderr) for x in sampled]))


@pytest.mark.parametrize(
    ("label", "shown"), [(None, "upper bound on QFI"), ("atom", "atom (upper bound)")]
)
def test_information_labels_a_bound(label, shown):
    ax = mf.plot.information(LOSSY, 0.2, [5, 10], label=label, bracket=False)
    assert legend(ax) == [shown]
    assert_allclose(series(ax)[1], mf.qfi(MODEL, 0.2, [5, 10]))


def test_styles_replace_the_defaults_under_either_name():
    line = mf.plot.information(MODEL, 0.2, [5, 10], c="red", lw=3).lines[0]
    assert (line.get_color(), line.get_linewidth()) == ("red", 3)


def test_precision():
    short, long = study(20), study(80)
    ax = mf.plot.precision([long, short])
    expected = [(s.n, s.efficiency * s.qfi, s.efficiency_stderr * s.qfi) for s in (short, long)]
    assert_allclose(series(ax), np.transpose(expected))
    mf.plot.precision(long, observed=True, ax=ax)
    observed = long.fit.observed_information
    assert_allclose(series(ax), [[80], [observed.mean()], [observed.std(ddof=1) / 200**0.5]])
    assert legend(ax) == ["1/MSE", "observed information"]


def test_efficiency_has_one_line_at_one_and_labels_a_bound():
    studies = [study(20), study(80)]
    ax = mf.plot.efficiency(studies, label="ideal")
    expected = [(s.n, s.efficiency, s.efficiency_stderr) for s in studies]
    assert_allclose(series(ax), np.transpose(expected))
    mf.plot.efficiency([study(20, LOSSY)], ax=ax, label="lossy")
    assert legend(ax)[1:] == ["ideal", "lossy (against an upper bound on QFI)"]
    assert [list(line.get_ydata()) for line in ax.lines if line.get_gid()] == [[1, 1]]
    assert (ax.get_ylim()[0] <= 0, ax.get_xscale()) == (True, "linear")
    assert mf.plot.efficiency([study(5), *studies]).get_xscale() == "log"


def test_estimates_are_a_density_under_the_gaussian():
    result = study(100)
    ax = mf.plot.estimates(result, histtype="bar", bins=12)
    expected = np.histogram(result.estimates, 12, density=True)[0]
    assert_allclose([bar.get_height() for bar in ax.patches], expected)
    x, y = ax.lines[0].get_data()
    assert_allclose(y, norm.pdf(x, 0.2, 1328.912965820**-0.5))
    assert x[y.argmax()] == pytest.approx(0.2)


def test_estimates_share_a_gaussian_only_where_it_is_the_same():
    ax = mf.plot.estimates(study(50), label="fixed")
    mf.plot.estimates(study(50, strategy=mf.Adaptive(0.2)), ax, "filter")
    assert len(ax.lines) == 1
    mf.plot.estimates(study(20), ax, "short")
    assert len(ax.lines) == 2
    assert sorted(legend(ax)) == ["filter", "fixed", "quantum Cramér–Rao", "short"]


def test_estimates_label_a_bound():
    assert "upper bound on QFI" in legend(mf.plot.estimates(study(20, LOSSY)))[1]


def test_a_study_without_information_or_error_bars_is_drawn():
    blind = mf.Model.from_kraus(lambda theta: [[[0.6]], [[0.8]]])
    result = study(5, blind, trajectories=1)
    ax = mf.plot.estimates(result)
    assert not ax.lines
    assert_allclose(ax.get_xlim(), 0.25, atol=1e-5)
    assert np.isnan(mf.plot.efficiency(result).lines[0].get_ydata()).all()
    assert_allclose(mf.plot.precision(result).lines[0].get_ydata(), 1 / 0.05**2)


def test_likelihood_of_a_coin_resolves_a_narrow_peak():
    coin = mf.Model.from_kraus(lambda theta: [[[np.cos(theta)]], [[np.sin(theta)]]])
    ax = mf.plot.likelihood(coin, mf.Records(2500 * [0, 0, 0, 1], np.eye(2)), (0.1, 1.5))
    x, y = ax.lines[0].get_data()
    exact = 7500 * np.log(np.cos(x) ** 2 / 0.75) + 2500 * np.log(np.sin(x) ** 2 / 0.25)
    assert_allclose(y, exact, atol=1e-6)
    assert (y > -0.5).sum() > 20
    assert_allclose(series(ax), [[np.pi / 6], [0], [0.005]], rtol=1e-4)
    assert legend(ax) == [r"$\hat\theta$ = 0.5236 ± 0.0050"]


def test_likelihood_shows_flags_and_survives_an_impossible_value():
    records = mf.Records([1, 0, 1], mf.bases.counting())
    ax = mf.plot.likelihood(MODEL, records, (0, 0.1), label="data")
    assert ax.lines[0].get_ydata()[0] == -np.inf
    assert legend(ax)[0].startswith("data: ")
    assert legend(ax)[0].endswith("(on a bound)")
    assert ax.containers[0][2][0].get_segments()[0][:, 0].max() <= 0.1


def test_angles_belong_to_the_basis_not_the_outcome():
    records = equatorial([0.3, 0.3, 0.3 + np.pi, -0.5, -1e-15, np.pi], [0, 1, 0, 1, 0, 0])
    phi = np.array([0.3, 0.3, 0.3, np.pi - 0.5, 0, 0])
    assert_allclose(mf.plot.angles(records).lines[0].get_data(), [range(1, 7), phi], atol=1e-12)
    given = plt.figure().add_subplot(polar=True)
    for ax in (mf.plot.angles(records, polar=True), mf.plot.angles(records, ax=given)):
        assert ax.name == "polar"
        assert_allclose(ax.lines[0].get_data(), [2 * phi, range(1, 7)], atol=1e-12)


def test_counting_leaves_a_gap_in_the_angles():
    records = mf.Records([0, 1], [np.eye(2), mf.bases.homodyne()])
    assert_allclose(mf.plot.angles(records).lines[0].get_ydata(), [np.nan, 0])


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: mf.plot.information(MODEL, 0.2, []), ValueError, "n must hold"),
        (lambda: mf.plot.information(MODEL, 0.2, [1.5]), ValueError, "n must be a whole"),
        (lambda: mf.plot.information(MODEL, 0.2, 5, "filter"), TypeError, "strategy must be"),
        (lambda: mf.plot.information(MODEL, 0.2, 5, ax=[]), TypeError, "ax must be one"),
        (lambda: mf.plot.estimates(np.ones(3)), TypeError, "study must be a Study"),
        (lambda: mf.plot.efficiency([]), ValueError, "studies must hold"),
        (lambda: mf.plot.precision([1.0]), TypeError, "studies must be results"),
        (lambda: mf.plot.angles([0, 1]), TypeError, "records must be Records"),
        (lambda: mf.plot.angles(mf.Records([[0], [1]], np.eye(2))), ValueError, r"records\[i\]"),
        (lambda: mf.plot.angles(mf.Records([0], np.eye(3))), ValueError, "two-level"),
        (lambda: mf.plot.angles(mf.Records([0], np.eye(2))), ValueError, "no angles"),
        (lambda: mf.plot.likelihood(MODEL, equatorial([0], [0]), (1, 0)), ValueError, "reversed"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(draw, error, message):
    with pytest.raises(error, match=message):
        draw()
    assert not plt.get_fignums()


def test_polar_needs_polar_axes():
    with pytest.raises(ValueError, match="ax must be polar"):
        mf.plot.angles(equatorial([0], [0]), polar=True, ax=plt.subplots()[1])


def test_information_shows_the_bracket_of_an_imperfect_model():
    ax = mf.plot.information(LOSSY, 0.2, [4, 8])
    assert legend(ax) == ["QFI, bracketed"]
    assert series(ax)[1][-1] == pytest.approx(87.172872188)
    assert len(ax.collections) == 1
    assert legend(mf.plot.information(LOSSY, 0.2, [5, 10**7])) == ["upper bound on QFI"]


def test_settings_are_the_amplitudes_of_the_local_oscillator():
    alphas, outcomes = np.array([0, 0.3j, -0.2 + 0.1j, 0.5, 1j, 1j]), [1, 0, 1, 0, 0, 1]
    ax = mf.plot.settings(mf.Records(outcomes, [mf.bases.local_oscillator(a) for a in alphas]))
    real, imaginary, clicks = ax.lines
    assert_allclose(real.get_ydata() + 1j * imaginary.get_ydata(), alphas, atol=1e-12)
    assert list(clicks.get_xdata()) == [1, 3, 6]


def test_efficiencies_against_different_limits_are_not_joined():
    tight = mf.study(LOSSY, 0.2, FIXED, 5, bounds=(0, 0.5), trajectories=9, bracket=True)
    with pytest.raises(ValueError, match="one kind of limit"):
        mf.plot.efficiency([tight, study(20, LOSSY)])
