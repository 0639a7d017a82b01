"""A record's clock against a changing model's: a T3 file's sync, and a solver's first time."""

import dynamiqs as dq
import jax
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose, assert_array_equal

import mpsfilter as mf
from mpsfilter.files import archive
from mpsfilter.records.folding import folded
from tests.pulses import LOWER, N, X
from tests.records.test_click_files import OVERFLOW, T2, ptu

PERIOD, STEP = 1 / 76.1234e6, float(np.float32(4e-12))


def t3(path, pulses, delays, period=PERIOD, step=STEP, **options):
    records = []
    turns = np.diff(np.array(pulses) >> 10, prepend=0)
    for n, pulse, delay in zip(turns.tolist(), pulses, delays, strict=True):
        records += [OVERFLOW | 1023] * (n // 1023) + [OVERFLOW | n % 1023] * bool(n % 1023)
        records.append(int(delay) << 10 | int(pulse) % 1024)
    tags = {"MeasDesc_GlobalResolution": period, "MeasDesc_Resolution": step}
    (path / "a.ptu").write_bytes(ptu(records, 3, MeasDesc_AcquisitionTime=0, **tags))
    return mf.Clicks.load(path / "a.ptu", **{"unit": "ns"} | options)


def scattered(count=300, periods=3 * 10**9):
    rng = np.random.default_rng(1)
    delays = rng.choice([0, 1, 1700, int(PERIOD / STEP)], count)
    return np.sort(rng.choice(periods, count, replace=False)), delays


def excited(period):
    """An emitter that each sync pulse excites."""
    decay = mf.Model.from_lindblad(0 * N, [lambda rate: np.sqrt(rate) * LOWER], dt=period)
    return mf.Model.sequence([[0, 1], decay], repeat=True).with_efficiency(1e-7)


@pytest.mark.parametrize("copy", [None, "save", "to_csv"])
def test_each_click_keeps_its_place_in_the_period(tmp_path, copy):
    pulses, delays = scattered()
    clicks = t3(tmp_path, pulses, delays)
    if copy:
        getattr(clicks, copy)(tmp_path / "copy")
        clicks = mf.Clicks.load(tmp_path / "copy")
    assert clicks.period == clicks[0].period == clicks[[0, 0]].period
    assert clicks.period == pytest.approx(PERIOD * 1e9, rel=1e-15)
    for period in (clicks.period, PERIOD * 1e9):
        turns, places = folded(clicks, period)
        assert_array_equal(turns[:-1], pulses)
        assert_allclose(places[:-1], delays * STEP * 1e9, rtol=1e-15)


def test_a_divided_sync_and_a_pattern_of_several(tmp_path):
    pulses, delays = scattered()
    clicks, times = t3(tmp_path, pulses, delays), delays * STEP * 1e9
    turns, places = folded(clicks, clicks.period / 3)
    assert_array_equal(turns[:-1], 3 * pulses + times // (clicks.period / 3))
    assert_allclose(places[:-1], times % (clicks.period / 3), rtol=1e-12)
    turns, places = folded(clicks, 5 * clicks.period)
    assert_array_equal(turns[:-1], pulses // 5)
    assert_allclose(places[:-1], pulses % 5 * clicks.period + times, rtol=1e-14)


def test_a_part_of_the_file_begins_at_a_sync_pulse(tmp_path):
    pulses, delays = scattered()
    clicks = t3(tmp_path, pulses, delays, start=1e10)
    first = round(10 / PERIOD)
    turns, places = folded(clicks, clicks.period)
    assert_array_equal(turns[:-1], pulses[pulses >= first] - first)
    assert_allclose(places[:-1], delays[pulses >= first] * STEP * 1e9, rtol=1e-15)


def test_the_likelihood_of_a_t3_file_has_its_closed_form(tmp_path):
    pulses, delays = scattered()
    clicks, times = t3(tmp_path, pulses, delays := delays.clip(1)), delays * STEP * 1e9
    silent = (pulses[-1] + 1 - len(pulses)) * np.log1p(1e-7 * np.expm1(-0.4 * clicks.period))
    expected = silent + np.sum(np.log(1e-7 * 0.4) - 0.4 * times)
    assert mf.Likelihood(excited(clicks.period), clicks)(0.4) == pytest.approx(expected, abs=1e-4)


def test_a_model_that_drifts_from_the_sync_is_warned_of(tmp_path):
    clicks = t3(tmp_path, *scattered(20, 10**6))
    for period in (clicks.period * (1 + 1e-13), clicks.period / 2, clicks.period * 2):
        mf.Likelihood(excited(period), clicks)
    mf.Likelihood(mf.models.driven_atom(), clicks)
    with pytest.warns(UserWarning, match=r"drift apart by 0\.\d+ periods.*period=clicks\.period"):
        mf.Likelihood(excited(round(clicks.period, 5)), clicks)
    once = mf.Model.from_lindblad(lambda w: [(w * X, ([0, 1], [1]))], [LOWER])
    with pytest.warns(UserWarning, match="does not repeat"):
        mf.Likelihood(once, clicks)


def test_only_a_sync_gives_a_period(tmp_path):
    (path := tmp_path / "file").write_bytes(ptu(T2))
    assert mf.Clicks.load(path).period is mf.Clicks([1.0]).period is None
    path.write_text("time,period\n1,0\n14,1\n")
    assert mf.Clicks.load(path).period is None
    for times in ("time (ns)", "ticks (1 ns)"):
        path.write_text(f"{times},Sync period (ps)\n1,12500\n14,12500\n")
        assert mf.Clicks.load(path, unit="us").period == pytest.approx(0.0125, rel=1e-15)
    for cells, fault in [((12, 13), "line 3.*same"), ((0, 0), "line 2.*positive")]:
        path.write_text("run,time,sync_period\na,1,{}\nb,14,{}\n".format(*cells))
        with pytest.raises(ValueError, match=fault):
            mf.Clicks.load(path)
    t3(tmp_path, [1], [1]).save(path)
    meta, arrays = archive.read(path, "clicks")
    archive.write(path, "clicks", meta | {"period": -1}, arrays, 2)
    with pytest.raises(ValueError, match=r"damaged.*period"):
        mf.Clicks.load(path)


def pulsed(start=0.0, **more):
    def hamiltonian(omega):
        return [-N, (omega * X / 2, lambda t: np.exp(-((t + start) ** 2)))]

    return mf.Model.from_lindblad(hamiltonian, [LOWER], **more)


def solved(name, times, runs):
    """Return the kind of record, and a solver's result for a pulse of height 2 at the time 0."""
    if name in ("mcsolve", "smesolve"):
        H = [qutip.Qobj(-N), [qutip.Qobj(X), lambda t: np.exp(-(t**2))]]
        given, more = (H, qutip.basis(2), times), {"ntraj": runs, "seeds": 1}
        if name == "mcsolve":
            options = {"progress_bar": ""}
            return mf.Clicks, qutip.mcsolve(*given, [qutip.Qobj(LOWER)], options=options, **more)
        options = {"progress_bar": "", "store_measurement": "middle", "dt": 0.05}
        return mf.Currents, qutip.smesolve(*given, [], [qutip.Qobj(LOWER)], options=options, **more)
    H = dq.modulated(lambda t: jax.numpy.exp(-(t**2)), X + 0j) - N
    given = H, [LOWER], np.eye(2, 1) + 0j, times, jax.random.split(jax.random.key(1), runs)
    if name == "jssesolve":
        return mf.Clicks, dq.jssesolve(*given, method=dq.method.EulerJump(0.01), nmaxclick=8)
    return mf.Currents, dq.dssesolve(*given, method=dq.method.EulerMaruyama(0.005))


@pytest.mark.parametrize("name", ["mcsolve", "smesolve", "jssesolve", "dssesolve"])
def test_a_solver_s_record_of_a_pulse_fits_to_the_truth(name):
    kind, result = solved(name, np.linspace(-2, 3, 51), 150)
    fit = mf.Likelihood(pulsed(-2.0), kind.from_result(result, start=-2)).fit((1, 2.8))
    assert abs(fit.theta - 2) < 4 * fit.stderr < 0.7
    assert fit.p_value > 1e-3
    with pytest.warns(UserWarning, match=r"began at the time -2.*start=-2"):
        mf.Likelihood(pulsed(), kind.from_result(result))
    with pytest.raises(ValueError, match="start must be the solver's first time, -2"):
        kind.from_result(result, start=0)


@pytest.mark.parametrize("name", ["mcsolve", "smesolve"])
def test_a_solver_s_first_time_is_kept_and_matters_only_out_of_step(name, tmp_path):
    kind, result = solved(name, np.linspace(3, 4, 11), 2)
    kind.from_result(result)[1].save(tmp_path / "a")
    records = kind.load(tmp_path / "a")
    mf.Likelihood(mf.models.driven_atom(), records)
    mf.Likelihood(pulsed(period=0.1 * 3), records)
    mf.Likelihood(pulsed(), kind.from_result(solved(name, np.linspace(0, 1, 11), 2)[1]))
    with pytest.warns(UserWarning, match="began at the time 3"):
        mf.log_likelihood(pulsed(period=2), records, 2.0)
