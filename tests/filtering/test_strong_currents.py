"""Currents whose signal is many times the noise of a bin, and bins far out in the tails."""

import warnings

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import mpsfilter as mf
from mpsfilter.filtering import quadratures
from tests.watched import differences, random_lindblad

THETA = np.array([0.7, 1.2])


@pytest.mark.parametrize(("d", "channels"), [(3, 2), (8, 2), (10, 1), (11, 1)])
@pytest.mark.parametrize("strength", [1.5, 5.0])
def test_a_readout_that_disturbs_nothing_gives_a_gaussian_for_each_level(d, channels, strength):
    """The first and third have tables."""
    rng = np.random.default_rng(d)
    levels = np.exp(2j * np.pi * rng.random((channels, d))) * rng.uniform(0.3, 1, d)
    ket, angles = rng.normal(size=(d, 2)) @ [1, 1j], rng.uniform(-3, 3, (channels, 1))
    ket, scale = ket / np.linalg.norm(ket), strength / channels**0.5
    model = mf.Model.from_lindblad(
        np.zeros((d, d)), lambda t: [t * np.diag(z) for z in levels], initial=ket
    )
    means = 2 * (levels * np.exp(-1j * angles)).real
    signal = scale * means[:, :1] + rng.normal(size=(channels, 2))

    def exact(t):
        logs = norm(t[0] * means[:, None]).logpdf(signal[:, :, None]).sum(axis=(0, 1))
        return logsumexp(logs, b=np.abs(ket) ** 2)

    like = mf.Likelihood(model, mf.Currents(signal[None], 1.0, angles=angles[None]))
    assert like(scale) == pytest.approx(exact([scale]), abs=1e-8)
    assert like.gradient(scale) == pytest.approx(differences(exact, np.array([scale]))[0], rel=1e-5)


def test_strong_heterodyne_of_a_random_model_without_its_table(monkeypatch):
    model = random_lindblad(3, 1, 1, seed=2, strength=3.0).with_efficiency(0.9)
    currents = mf.simulate(model.with_dt(0.6), THETA, mf.Heterodyne(), 4, seed=1)
    found = []
    for limit in (9, 0):
        monkeypatch.setattr(quadratures, "TABULATED", (limit,) * 3)
        like = mf.Likelihood(model, currents)
        found.append([like(THETA), *like.gradient(THETA)])
    assert found[1] == pytest.approx(found[0], rel=1e-7)


@pytest.mark.parametrize("outlier", [8, -20, 30])
@pytest.mark.parametrize("d", [11, 24])
def test_a_far_outlier_without_a_table(d, outlier):
    """The field of the cavity is coherent, so its signal is Gaussian."""
    a, drive = np.diag(np.sqrt(np.arange(1, d)), 1), 0.002
    model = mf.Model.from_lindblad(lambda t: 1j * drive * t * (a.T - a), [a])
    edges, signal = np.arange(5.0), np.array([0.3, -1, outlier, 0.5])
    means = 4 * drive * np.diff(edges + 2 * np.exp(-edges / 2))
    like = mf.Likelihood(model, mf.Currents(signal, 1.0))
    assert like(1.0) == pytest.approx(norm(means).logpdf(signal).sum(), abs=1e-9)


def test_in_the_tails_of_a_table_a_value_is_right_or_is_reported():
    model = mf.Model.from_lindblad(np.zeros((2, 2)), lambda t: [np.diag([t, -t])], initial=[1, 0])
    reports = []
    for offset in np.arange(5, 8, 0.1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = mf.log_likelihood(model, mf.Currents([8 + offset], 1.0), 4.0)[0]
        reports += [str(each.message) for each in caught]
        assert caught or found == pytest.approx(norm.logpdf(offset), abs=1e-5)
    assert any("uncertain by about" in report for report in reports)
    assert any("rounding hides" in report for report in reports)
