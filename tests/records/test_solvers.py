"""The results of the real QuTiP and dynamiqs. JAX compiles slowly, so its results are shared."""

import dynamiqs as dq
import jax
import numpy as np
import pytest
import qutip

import mpsfilter as mf
from tests.threads import one_thread  # noqa: F401

H, L, GROUND = qutip.sigmax(), qutip.destroy(2), qutip.basis(2, 0)


def mcsolve(state=GROUND, times=(5, 6, 8), ntraj=8, **options):
    options = {"progress_bar": "", **options}
    return qutip.mcsolve(H, state, times, [0.6 * L, 0.8 * L], ntraj=ntraj, seeds=1, options=options)


def diffusive(
    times, store="middle", solver=qutip.smesolve, heterodyne=False, ntraj=2, seeds=1, **options
):
    options = {"progress_bar": "", "store_measurement": store, "dt": 0.01, **options}
    more = {"heterodyne": heterodyne, "ntraj": ntraj, "seeds": seeds, "options": options}
    return solver(H, GROUND, times, sc_ops=[L], **more)


def test_mcsolve_counts_time_from_its_start():
    result = mcsolve(keep_runs_results=True)
    clicks = mf.Clicks.from_result(result)
    assert clicks.durations.tolist() == [3] * 8
    assert clicks.counts.min() == 0 < clicks.counts.max()
    for run in range(8):
        np.testing.assert_allclose(clicks.times[run] + 5, result.col_times[run], rtol=1e-15)
        assert clicks.channels[run].tolist() == list(result.col_which[run])
        alone = mf.Clicks.from_result(result.trajectories[run])
        np.testing.assert_array_equal(alone.times[0], clicks.times[run])


def test_improved_sampling_is_refused_unless_every_run_would_click():
    with pytest.raises(ValueError, match=r"improved_sampling.*no clicks"):
        mf.Clicks.from_result(mcsolve(improved_sampling=True))
    assert len(mf.Clicks.from_result(mcsolve(times=[0, 30], ntraj=2, improved_sampling=True))) == 2


def test_a_mixed_state_must_be_sampled_in_proportion():
    assert len(mf.Clicks.from_result(mcsolve(qutip.Qobj(np.diag([0.3, 0.7]))))) == 8
    solver = qutip.MCSolver(H, [L], options={"progress_bar": ""})
    result = solver.run([(GROUND, 0.9), (qutip.basis(2, 1), 0.1)], [0, 1], [5, 5], seeds=1)
    with pytest.warns(UserWarning, match="unequal weights"):
        mf.Clicks.from_result(result)


@pytest.mark.parametrize("solver", [qutip.smesolve, qutip.ssesolve])
@pytest.mark.parametrize("heterodyne", [False, True])
def test_qutip_currents_have_unit_noise(solver, heterodyne):
    quadratures = [L + L.dag(), -1j * (L - L.dag())][: 1 + heterodyne]
    result = diffusive(np.linspace(2, 3, 11), "start", solver, heterodyne, keep_runs_results=True)
    currents = mf.Currents.from_result(result)
    assert (currents.dt, currents.heterodyne) == (pytest.approx(0.1), heterodyne)
    for run, trajectory in enumerate(result.trajectories):
        means = np.array([qutip.expect(x, trajectory.states[:-1]) for x in quadratures])
        expected = means / np.sqrt(len(means)) + trajectory.dW.reshape(-1, 10) / 0.1
        np.testing.assert_allclose(currents.signal[run], expected, atol=1e-9)
        np.testing.assert_allclose(
            mf.Currents.from_result(trajectory).signal[0], expected, atol=1e-9
        )


@pytest.mark.parametrize(("instant", "bins"), [(True, slice(1, None)), ("start", slice(-1))])
def test_a_long_record_has_its_means_moved_to_the_middle_of_the_bins(instant, bins):
    times = np.linspace(0, 100, 1001)
    result, middle = (
        diffusive(times, store, heterodyne=True, dt=0.02) for store in (instant, "middle")
    )
    expected = np.reshape(middle.measurement, (2, 2, -1)) / np.sqrt(2)
    np.testing.assert_allclose(mf.Currents.from_result(middle).signal, expected, atol=1e-12)
    found = mf.Currents.from_result(result).signal
    np.testing.assert_allclose(found[..., bins], expected[..., bins], atol=1e-9)


def test_bins_too_wide_for_qutip_are_doubted():
    with pytest.warns(UserWarning, match="finer tlist"):
        mf.Currents.from_result(diffusive(np.linspace(0, 40, 41), heterodyne=True, dt=0.02))


@pytest.mark.parametrize("keep", [False, True])
def test_a_sum_of_heterodyne_results_keeps_its_scale(keep):
    one, other = (
        diffusive(np.linspace(0, 1, 11), heterodyne=True, seeds=seed, keep_runs_results=keep)
        for seed in (1, 2)
    )
    expected = np.concatenate([one.measurement, other.measurement]).reshape(4, 2, 10) / np.sqrt(2)
    np.testing.assert_allclose(mf.Currents.from_result(one + other).signal, expected)
    with pytest.warns(UserWarning, match="2 runs repeat the seeds"):
        mf.Currents.from_result(one + one)


@pytest.mark.parametrize("instant", ["start", "middle", "end"])
@pytest.mark.parametrize("factor", [0, 0.7, 2])
def test_another_scale_of_the_noise_is_named(instant, factor):
    options = {"progress_bar": "", "store_measurement": instant, "dt": 0.01}
    solver = qutip.SMESolver(H, [L], heterodyne=False, options=options)
    solver.dW_factors = [factor]
    with pytest.warns(UserWarning, match="times dW/dt.*dW_factors") as caught:
        mf.Currents.from_result(solver.run(GROUND, np.linspace(0, 5, 101), 3, seeds=1))
    assert float(str(caught[0].message).split()[4]) == pytest.approx(factor, abs=0.1)


def test_a_coarse_step_of_qutip_is_named():
    with pytest.warns(UserWarning, match=r"options\['dt'\] is too coarse"):
        mf.Currents.from_result(
            diffusive(
                np.linspace(0, 600, 4001), heterodyne=True, method="rouchon", dt=0.15, ntraj=5
            )
        )


def test_mcsolve_in_seconds_needs_a_tolerance_in_seconds():
    def clicks(**options):
        options, times = {"progress_bar": "", **options}, np.linspace(0, 1e-6, 11)
        result = qutip.mcsolve(1e8 * H, GROUND, times, [1e4 * L], ntraj=4, seeds=1, options=options)
        return mf.Clicks.from_result(result)

    with pytest.warns(UserWarning, match="norm_t_tol"):
        clicks()
    fit = mf.Likelihood(atom([1e4 * L]), clicks(norm_t_tol=1e-14, norm_steps=50)).fit((1e8, 4e8))
    assert abs(fit.theta - 2e8) < 4 * fit.stderr


def test_a_coarse_norm_is_named():
    with pytest.warns(UserWarning, match="norm_tol"):
        mf.Clicks.from_result(mcsolve(times=[0, 40], norm_tol=0.2))


@pytest.mark.parametrize(
    ("kind", "solve", "message"),
    [
        (mf.Currents, lambda: diffusive([0, 0.1], ""), "stored no record.*store_measurement"),
        (mf.Currents, lambda: diffusive([0, 0.1, 0.2, 0.5]), "bin 2 lasts 0.3.*even tlist"),
        (mf.Currents, lambda: diffusive(np.arange(9) * 0.025), r"multiple of options\['dt'\]"),
        (mf.Currents, lambda: diffusive(np.arange(99.0), dt=1), "diverged.*dt"),
        (mf.Currents, mcsolve, "use Clicks.from_result"),
        (mf.Clicks, lambda: diffusive([0, 0.1]), "use Currents.from_result"),
        (mf.Clicks, lambda: qutip.mesolve(H, GROUND, [0, 1], [L]), "stored no record"),
        (
            mf.Clicks,
            lambda: qutip.nm_mcsolve(
                H, GROUND, [0, 1], [(L, -0.1)], ntraj=1, options={"progress_bar": ""}
            ),
            "nm_mcsolve",
        ),
    ],
)
def test_a_result_without_a_sound_record_is_refused(kind, solve, message):
    result = solve()
    with pytest.raises(ValueError, match=message):
        kind.from_result(result)


def test_what_is_no_result_is_refused():
    with pytest.raises(TypeError, match=r"result must be what .* returned, got list"):
        mf.Clicks.from_result([1.0])


@pytest.fixture(scope="module", autouse=True)
def _quick_compilation():
    """These runs are short, so optimising them would cost JAX far more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def keys(count):
    return jax.random.split(jax.random.key(1), count)


@pytest.fixture(scope="module")
def jumps():
    """A batch of Ω = 1 and Ω = 8, in which only the faster reaches nmaxclick."""
    drives, lower = np.multiply.outer([0.5, 4], H.full()), L.full()
    times, method = np.linspace(1, 5, 3), dq.method.EulerJump(0.002)
    return dq.jsmesolve(
        drives, [0.6 * lower, 0.8 * lower], np.zeros(2), np.array([0.9, 0.5]), GROUND.full(),
        times, keys(300), method=method, nmaxclick=4,
    )  # fmt: skip


def test_dynamiqs_clicks_are_unpadded_and_merged(jumps):
    clicks, padded = mf.Clicks.from_result(jumps, batch=0), np.asarray(jumps.clicktimes[0], float)
    assert clicks.durations.tolist() == [4] * 300
    for run, (times, channels) in enumerate(zip(clicks.times, clicks.channels, strict=True)):
        for channel, row in enumerate(padded[run]):
            assert (times[channels == channel] + 1).tolist() == row[~np.isnan(row)].tolist()


def test_dynamiqs_batches_and_cuts_are_refused(jumps):
    for batch in (None, 2, (0, 0)):
        with pytest.raises(ValueError, match=r"shape \(2,\).*batch must be the index"):
            mf.Clicks.from_result(jumps, batch=batch)
    with pytest.raises(ValueError, match=r"cut short: run \d+ reached nmaxclick = 4"):
        mf.Clicks.from_result(jumps, batch=1)


def assert_recovered(model, records, omega, within):
    fit = mf.Likelihood(model, records).fit((0.2, 4))
    assert abs(fit.theta - omega) < 4 * fit.stderr < within
    assert fit.p_value > 1e-3


def atom(jumps, **more):
    return mf.Model.from_lindblad(lambda omega: omega * H / 2, jumps, **more)


def test_the_drive_is_recovered_from_mcsolve():
    clicks = mf.Clicks.from_result(mcsolve(times=[5, 10], ntraj=150))
    assert_recovered(atom([0.6 * L, 0.8 * L]), clicks, 2, 0.3)


@pytest.mark.parametrize(
    ("solver", "heterodyne", "instant"),
    [(qutip.smesolve, False, True), (qutip.ssesolve, True, "start")],
)
def test_the_drive_is_recovered_from_qutip_currents(solver, heterodyne, instant):
    options = {"progress_bar": "", "store_measurement": instant, "dt": 0.02}
    result = solver(
        H, GROUND, np.linspace(3, 9, 61), sc_ops=[np.exp(-1j) * L], heterodyne=heterodyne,
        ntraj=100, seeds=1, options=options,
    )  # fmt: skip
    assert_recovered(atom([L]), mf.Currents.from_result(result, angles=1), 2, 0.3)


def test_the_drive_is_recovered_from_jsmesolve(jumps):
    model = atom([0.6 * L, 0.8 * L]).with_efficiency([0.9, 0.5])
    assert_recovered(model, mf.Clicks.from_result(jumps, batch=0), 1, 0.2)


@pytest.mark.filterwarnings("ignore:.*does not heed t0")  # which depends on dynamiqs' version
def test_the_drive_is_recovered_from_jssesolve_whether_or_not_it_heeds_t0():
    method = dq.method.Event(dq.method.Euler(0.005))
    result = dq.jssesolve(
        H.full(), [L.full()], GROUND.full(), np.array([1.0, 5]), keys(300), method=method, t0=-1.0,
        nmaxclick=20,
    )  # fmt: skip
    assert_recovered(atom([L]), mf.Clicks.from_result(result), 2, 0.2)


def test_a_late_t0_shortens_the_runs_and_a_coarse_dtmax_is_named():
    result = dq.jssesolve(
        H.full(), [L.full()], GROUND.full(), np.array([0.0, 30]), keys(20), t0=10.0,
        method=dq.method.Event(dtmax=0.5), nmaxclick=30,
    )  # fmt: skip
    with pytest.warns(UserWarning, match="dtmax, without a root_finder"):
        clicks = mf.Clicks.from_result(result)
    assert clicks.durations.tolist() == [20] * 20
    assert np.nanmin(result.clicktimes) > 10


def test_runs_last_as_long_as_the_fixed_steps_that_were_taken():
    """In seconds, dynamiqs lets through a tsave that is no multiple of dt: 2.4 steps become 2."""
    result = dq.jssesolve(
        1e8 * H.full(), [1e4 * L.full()], GROUND.full(), np.arange(26) * 2.4e-9, keys(200),
        method=dq.method.EulerJump(1e-9), nmaxclick=30,
    )  # fmt: skip
    with pytest.warns(UserWarning, match="step dt is too coarse"):
        clicks = mf.Clicks.from_result(result)
    assert clicks.durations[0] == pytest.approx(5e-8, rel=1e-6, abs=0)
    assert 4.8e-8 < np.nanmax(result.clicktimes) < 5e-8


def test_the_drive_is_recovered_from_dsmesolve_with_bins_of_half_a_lifetime():
    dephasing, angle = 0.3 * qutip.sigmaz(), -np.pi / 2
    result = dq.dsmesolve(
        H.full(), [dephasing.full(), np.exp(-1j * angle) * L.full()], np.array([0, 0.7]),
        GROUND.full(), np.linspace(0, 10, 21), keys(400), method=dq.method.Rouchon1(0.005),
    )  # fmt: skip
    currents = mf.Currents.from_result(result, angles=angle)
    assert (currents.signal.shape, currents.dt) == ((400, 1, 20), 0.5)
    assert_recovered(atom([L], unobserved=[dephasing]).with_efficiency(0.7), currents, 2, 0.15)
