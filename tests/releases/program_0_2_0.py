"""A program written against release 0.2.0, with all of its names, arguments and flags.

It must go on running as it is, in an empty folder. Never edit it.
"""

import contextlib
import io
import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import qutip
from matplotlib.figure import Figure
from scipy import stats
from scipy.linalg import expm

import mpsfilter as mf
from mpsfilter.cli import main

close = np.testing.assert_allclose
X, LOWER = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]])
EXCHANGE = np.kron(LOWER, LOWER.T) + np.kron(LOWER.T, LOWER)
assert mf.__version__
assert issubclass(mf.StepWarning, Warning)


@contextlib.contextmanager
def own_words():
    """Allow a warning about bounds that label a ready-made model's parameters in other words."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def near(fit, truth):
    assert np.all(abs(fit.theta - np.array(truth)) < 5 * fit.stderr), fit
    assert np.all(fit.stderr < 0.5 * np.abs(truth)), fit


# Models.
paper = mf.models.decay_qubit(lam=0.8, phi=np.pi / 4)
atom = mf.models.driven_atom(unknown=("omega", "delta"), omega=2, delta=1, gamma=1, dt=0.02)
assert mf.models.atom_maser(cutoff=3, pump=1, thermal=0.1, dt=0.001).dims == (3, 5)
assert mf.models.random(d=3, k=2, seed=1).kraus(theta=0.1).shape == (2, 3, 3)
leaky = mf.Model.from_kraus(
    kraus=lambda t: 0.8 * paper.kraus(t), derivative=lambda t: 0.8 * paper.derivative(theta=t),
    initial=[0, 1], unobserved=lambda t: [0.6 * X], domain=(-1, 1), name="leaky",
)  # fmt: skip
assert leaky.branches(theta=0.2).shape == leaky.branch_derivative(theta=0.2).shape == (2, 2, 2, 2)
assert (leaky.is_ideal, leaky.ideal.is_ideal, leaky.dt) == (False, True, None)
collisions = mf.Model.from_unitary(
    unitary=lambda t: expm(-1j * t * EXCHANGE), dims=(2, 2), input_state=[0, 1],
    derivative=lambda t: -1j * EXCHANGE @ expm(-1j * t * EXCHANGE), initial=[1, 0],
    domain=(0, 1), name="collisions",
)  # fmt: skip
close(mf.qfi(collisions, 0.3, 1), 4)
driven = mf.Model.from_lindblad(
    hamiltonian=lambda w: w / 2 * X, jumps=[LOWER], dt=0.01, initial=[1, 0], unobserved=[0.1 * X],
    domain=(0, 5), name="driven",
)  # fmt: skip
close(driven.lindblad(theta=2)[0], 2 * driven.lindblad_derivative(theta=2)[0])
assert driven.with_dt(dt=0.005).dt == 0.005
assert paper.with_efficiency(eta=0.5, collection=0.9).detector.shape == (2, 2, 2)
running = mf.Model.from_lindblad(lambda w: w / 2 * X, [LOWER], initial="stationary")
close(running.initial_at(theta=2, continuous=True)[1, 1], 4 / 9)
close(paper.with_initial(state=[0, 1]).initial, [0, 1])
close(atom.along(theta=[2, 1], direction=[0, 1]).kraus(0.5), atom.kraus([2, 1.5]))

# Information.
close(mf.qfi(model=paper, theta=0.2, n=100, output_only=True, continuous=False), 1315.736228080)
close(mf.qfi_rate(model=paper, theta=0.2, continuous=False), 13.401482289)
close(mf.qfi_bound(model=paper.with_efficiency(0.5), theta=0.2, n=100), 1328.912965820)
close(mf.qfi_bound(model=running, theta=2, continuous=True), 4)
close(mf.stationary_state(model=paper, theta=0.0, continuous=False), np.diag([1, 0]), atol=1e-12)
matrix = mf.qfi_matrix(model=atom, theta=[2, 1], n=None, continuous=True)
close(matrix.matrix.diagonal(), [1.31270, 0.43696], rtol=1e-4)
assert (matrix.compatible, matrix.antisymmetric.shape, len(matrix.theta)) == (False, (2, 2), 2)
close(matrix.best_direction(quantity=0)[0], 1)
assert matrix.model_for(quantity=[1, -1]).dims == (2, 2)
assert 2 < matrix.holevo(weights=matrix.matrix) < 4
close(np.asarray(matrix), matrix.matrix)
lossy = paper.with_efficiency(0.8)
bracket = mf.qfi_bracket(
    model=lossy, theta=0.2, n=4, output_only=True, rtol=0.05, max_bond=8, budget=9, progress=False
)
assert 0 < bracket.lower <= bracket.upper < mf.qfi(paper, 0.2, 4)
assert (bracket.converged, bracket.rigorous, bracket.per_step) == (True, True, False)
assert (bracket.theta, bracket.n, bracket.advice, bracket.bond <= 8) == (0.2, 4, "", True)
assert bracket.operator.to_dense().shape == (16, 16)
absorber = mf.Absorber(model=paper, theta0=0.2)
close(absorber.joint.kraus(absorber.theta0)[0] @ absorber.state, absorber.state, atol=1e-12)
assert (absorber.levels, absorber.unitary.shape, absorber.gap > 0) == (2, (4, 4), True)

# Strategies.
counting, plus = mf.bases.counting(k=2), mf.bases.homodyne(angle=0.0, k=2, channel=1)
fixed, bounds = mf.Fixed(basis=plus), (0.0, 0.5)
adaptive = mf.Adaptive(theta0=0.2, absorber=True, measure_system=True, restart=30)
two = mf.TwoStage(first=fixed, fraction=0.25, bounds=bounds, absorber=True)
many = mf.MultiStage(first=fixed, bounds=bounds, absorber=False, first_steps=10)
assert (adaptive.restart, adaptive.measure_system, two.fraction) == (30, True, 0.25)
assert (many.first, many.first_steps, many.bounds) == (fixed, 10, bounds)
best = mf.best_fixed_basis(model=paper, theta=0.0, seed=1, effort=0.5, threads=1)
close([best.rate, best.stderr, sum(best.probabilities)], [13.5195, 0, 1], atol=1e-3)
close(best.basis, best.strategy.basis)
assert not best.passed_over
assert mf.Fixed(basis=counting, absorber_at=0.2).absorber_at == 0.2
laser = mf.bases.local_oscillator(amplitude=0.1j, k=2, channel=1)
ahead = mf.Lookahead(theta0=0.2, among=[counting, laser])
assert (ahead.theta0, len(ahead.among), ahead.measure_system) == (0.2, 2, False)
close(mf.Lookahead(theta0=[2, 1], weights=np.eye(2)).weights, np.eye(2))
guesses = []


def tuned_to(guess):
    guesses.append((guess.theta, guess.stderr))
    return mf.Lookahead(guess)


for staged in (
    mf.TwoStage(first=fixed, fraction=0.5, bounds=bounds, then=tuned_to),
    mf.MultiStage(first=fixed, bounds=bounds, then=tuned_to, first_steps=10),
):
    assert (staged.then, mf.simulate(lossy, 0.2, staged, 20, seed=1).n) == (tuned_to, 20)
assert (np.array(guesses) > 0).all(axis=0).all()

# Records and estimates.
records = mf.simulate(
    model=paper, theta=0.2, strategy=adaptive, n=60, trajectories=3, seed=1, threads=1
)
assert (records.n, records.unit_dimension, records.system_dimension) == (60, 2, 2)
assert (records.vectors.shape, records.final_vectors.shape) == ((3, 60, 2), (3, 4))
assert (len(records.final_outcomes), records.seed, len(records[1:])) == (3, 1, 2)
assert [(stage.steps, stage.theta0[0]) for stage in records.stages] == [(30, 0.2)] * 2
close(records.stages[0].tuning.absorbers[0], absorber.unitary)
records.save(path="records.npz")
values = mf.log_likelihood(
    model=paper, records=mf.Records.load(path="records.npz"), theta=0.2, threads=1
)
close(values, [-62 * np.log(2)] * 3)
mf.Records(outcomes=[0, 1, 0, 0], basis=counting).to_csv(path="clicks.csv")
assert mf.Records.from_csv(path="clicks.csv", basis=counting).outcomes.tolist() == [[0, 1, 0, 0]]
fit = mf.mle(model=paper, records=records, bounds=bounds, threads=1)
fit = mf.Estimate(
    theta=fit.theta, observed_information=fit.observed_information,
    log_likelihood=fit.log_likelihood, on_bound=fit.on_bound, flat=fit.flat, rival=fit.rival,
)  # fmt: skip
assert (fit.log_likelihood >= values).all()
close(fit.stderr, fit.observed_information**-0.5)

assert mf.Records([[0, 1, 0], [1]], counting).lengths.tolist() == [3, 1]
states = mf.conditional_states(model=paper, records=mf.Records([0, 1], counting), theta=0.2)
close(np.trace(states, axis1=2, axis2=3), [[1, 1, 1]])

# Clicks.
clicks = mf.Clicks(times=[23, 39, 80], channels=[0, 0, 0], duration=100, resolution=0.1, start=10)
clicks.save(path="tags.npz")
clicks.to_csv(path="tags.csv")
Path("ticks.csv").write_text("ticks,channel\n23,2\n30,1\n39,2\n80,2\n")
Path("times.csv").write_text("time (ns)\n1300\n2900\n7000\n")
Path("again.csv").write_text("time (ms)\n0.002\n0.005\n")
for same in (
    clicks[0],
    mf.Clicks.load(path="tags.npz"),
    mf.Clicks.load(path="tags.csv"),
    mf.Clicks.load(path="ticks.csv", channels=[2], duration=100, resolution=0.1, start=10),
    mf.Clicks.from_csv(path="ticks.csv", channels=[2], duration=100, resolution=0.1, start=10),
    mf.Clicks.load(path="times.csv", unit="us", duration=10),
    mf.Clicks.from_csv(path="times.csv", unit="us", duration=10),
):
    close([*same.times[0], *same.durations, *same.counts], [1.3, 2.9, 7, 10, 3])
    assert (same.channels[0].tolist(), same.seed, len(same)) == ([0, 0, 0], None, 1)
close(mf.conditional_states(running, clicks, 2.0, times=[1.3001])[0, 0], np.diag([1, 0]), atol=0.01)
solved = qutip.mcsolve(
    qutip.sigmax(), qutip.basis(2), [0, 5], [qutip.destroy(2)], ntraj=2, seeds=1,
    options={"progress_bar": ""},
)  # fmt: skip
close(mf.Clicks.from_result(result=solved, batch=None).durations, [5, 5])

# Currents.
currents = mf.Currents(signal=[1.5, -2, 0.3, 2.2], dt=0.5, angles=1.0)
currents.save(path="volts.npz")
currents.to_csv(path="volts.csv")
Path("scope.csv").write_text("a,b\n1.5,0\n-2,0\n0.3,0\n2.2,0\n")
Path("timed.csv").write_text("time (ns),signal\n0,1.5\n500,-2\n1000,0.3\n1500,2.2\n")
for same in (
    currents[0],
    mf.Currents.load(path="volts.npz"),
    mf.Currents.load(path="volts.csv"),
    mf.Currents.load(path="scope.csv", dt=0.5, angles=1.0, columns=["a"]),
    mf.Currents.from_csv(path="scope.csv", dt=0.5, angles=1.0, columns=["a"]),
    mf.Currents.load(path="timed.csv", angles=1.0, unit="us"),
    mf.Currents.from_csv(path="timed.csv", angles=1.0, unit="us"),
):
    close([*same.signal.ravel(), same.dt, same.angles.max()], [1.5, -2, 0.3, 2.2, 0.5, 1])
    assert (same.heterodyne, same.seed, len(same)) == (False, None, 1)
solved = qutip.smesolve(
    qutip.sigmax(), qutip.fock_dm(2), np.linspace(0, 0.1, 11), sc_ops=[qutip.destroy(2)], ntraj=2,
    seeds=1, options={"store_measurement": True, "progress_bar": ""},
)  # fmt: skip
assert mf.Currents.from_result(result=solved, angles=0.0, batch=None).signal.shape == (2, 1, 10)
watchers = mf.Counting(), mf.Homodyne(angle=1.0), mf.Heterodyne()
assert (watchers[1].angle, any(each.measure_system for each in watchers)) == (1, False)

# One fit to all the data.
rabi = mf.models.driven_atom("omega", dt=0.5)
detected = rabi.with_efficiency(0.6).with_dark_counts(rate=0.05).with_dead_time(time=0.1)
tags = mf.simulate(detected, 2.0, mf.Counting(), 2000, seed=1)
with ThreadPoolExecutor(2) as pool:
    like = mf.Likelihood(model=detected, records=[tags], executor=pool, threads=1)
    close(like.gradient(theta=2.5), (like(2.5001) - like(2.4999)) / 2e-4, rtol=1e-5)
like = mf.Likelihood(detected, tags)
pooled = like.fit(bounds=(1, 3))
near(pooled, 2)
assert isinstance(pooled.theta, float)
close([pooled[0].value, pooled.covariance], [pooled.theta, pooled.stderr**2])
close(pooled.log_likelihood, like(pooled.theta))
assert not any([pooled.on_bound, pooled.flat, pooled.rival, pooled.rivals, pooled.flags])
assert (len(pooled.names), len(pooled.undetermined)) == (1, 0)
assert 1e-3 < min(pooled.checks.values()) <= pooled.p_value
assert "efficiency" in pooled.checks
posterior = like.posterior(bounds={"omega": (1, 3)}, prior={"omega": stats.norm(2, 5)})
close([posterior.mean, posterior.mode, np.mean(posterior.interval(level=0.5))], pooled.theta, 0.02)
close([posterior.std, posterior.covariance**0.5], pooled.stderr, rtol=0.1)
assert (posterior.names, posterior.log_evidence < pooled.log_likelihood) == (("omega",), True)
marginal, history = posterior.marginal(parameter="omega"), posterior.history(points=4)
close(np.trapezoid(marginal.density, marginal.theta), 1, rtol=0.01)
assert (history.density.shape, history.unit) == ((len(history.times), len(history.theta)), "time")
close([history.mean[-1], history.std[-1]], [posterior.mean, posterior.std], rtol=0.02)

# Bounds give the parameters their labels, in order, and likelihoods that are added share all of θ.
both = atom.with_dt(0.5)
volts = mf.simulate(both, [2, 1], mf.Homodyne(1.0), 1000, seed=1)
unnamed = mf.Model.from_lindblad(lambda t: both.lindblad(t)[0], [LOWER], dt=0.5)
ready, mine = mf.Likelihood(both, volts), mf.Likelihood(unnamed, volts)
box = [(1.5, 2.5), (0.5, 1.5)]
plain = ready.fit(box)
near(plain, [2, 1])
with own_words():
    labelled = ready.fit({"Rabi": box[0], "detuning": box[1]})
    assert labelled.names == ("Rabi", "detuning")
    close([labelled["Rabi"].value, labelled["detuning"].value], plain.theta, rtol=1e-4)
    close(like.fit({"Ω": (1, 3)})["Ω"].value, pooled.theta, rtol=1e-4)
    assert like.posterior({"Ω": (1, 3)}, prior={"Ω": stats.norm(2, 5)}).names == ("Ω",)
    near(mf.Likelihood(paper, records).fit({"angle": (0.1, 0.5)}), 0.2)
close(mine.fit({"a": box[0], "b": box[1]})["b"].value, plain.theta[1], rtol=1e-4)
for twice in (ready + ready, ready + mine, mine + ready, sum([mine, mine])):
    close(twice([2, 1]), 2 * ready([2, 1]))
    close(twice.gradient([2, 1]), 2 * ready.gradient([2, 1]), rtol=1e-5)
close((ready + mine).fit({"omega": box[0], "delta": box[1]}).stderr, plain.stderr / 2**0.5, 0.01)
close((like + mf.Likelihood(running, clicks))(2.0), like(2.0) + mf.Likelihood(running, clicks)(2.0))
steps = mf.Likelihood(paper, records)
close((like + steps)(0.4), like(0.4) + steps(0.4))
line = mf.Likelihood(both.along([2, 1], [0, 1]), volts)
close(line(0.25), ready([2, 1.25]))
assert abs(line.fit({"shift": (-0.5, 0.5)})["shift"].value) < 0.5
close((line + like)(0.25), line(0.25) + like(0.25))

# The detector's numbers may be functions of θ, which they receive whole.
drive = mf.Model.from_lindblad(lambda t: t[0] / 2 * X, [LOWER], dt=0.5)
counter = drive.with_efficiency(lambda t: t[1], collection=lambda t: t[2])
counter = counter.with_dark_counts(lambda t: t[3]).with_dead_time(0.1)
close(mf.Likelihood(counter, tags)([2, 0.75, 0.8, 0.05]), like(2.0))
tied = rabi.with_efficiency(lambda omega: 0.3 * omega).with_dark_counts(lambda w: w / 40)
close(mf.Likelihood(tied.with_dead_time(0.1), tags)(2.0), like(2.0))
close(
    mf.Likelihood(both.with_efficiency(lambda t: t[1] / 2), volts)([2, 1]),
    mf.Likelihood(both.with_efficiency(0.5), volts)([2, 1]),
)
amplified = drive.with_gain(gain=lambda t: t[1], offset=lambda t: t[2])
scaled = mf.Likelihood(amplified, mf.simulate(amplified, [2, 0.02, 0.1], watchers[1], 500, seed=1))
near(scaled.fit({"omega": (1, 3), "gain": (0.01, 0.03), "offset": (0.05, 0.15)}), [2, 0.02, 0.1])

# In a laboratory.
f = mf.MeasurementFilter(model=paper, theta0=0.2, absorber=True)
f.update(outcome=1)
f.feed(vector=f.basis[:, 0])
assert (f.steps, f.chain.dims, f.operator.shape, f.final_basis().shape) == (
    2,
    (4, 2),
    (4, 4),
    (4, 4),
)
close(np.diag(f.basis.conj().T @ (f.unit_state + f.unit_operator) @ f.basis), 0.5)
assert f.records(final_outcome=3).final_outcomes.tolist() == [3]
lab = mf.Experiment(model=paper, strategy=two, n=8)
for outcome in [0, 1, 1, 0, 0]:
    lab.update(outcome=outcome)
assert (lab.steps, lab.stage, lab.records().n, lab.basis.shape) == (5, 1, 5, (2, 2))
assert lab.absorber.theta0 == lab.theta0
assert 0 <= lab.estimate(bounds=bounds).theta[0] <= 0.5

# Studies and plots.
with ThreadPoolExecutor(2) as pool:
    found = mf.cfi(
        model=paper, theta=0.0, strategy=fixed, n=100, trajectories=500, seed=1, executor=pool,
        threads=2, progress=False, with_system=False, exact=False,
    )  # fmt: skip
    s = mf.study(
        model=paper, theta=0.2, strategy=many, n=100, bounds=bounds, trajectories=64, seed=1,
        executor=pool, threads=2, checkpoint="work.npz", progress=False, bracket=False,
    )  # fmt: skip
assert abs(float(mf.Value(value=found.value, stderr=found.stderr)) - 708.7) < 5 * found.stderr
mf.Study(
    theta=s.theta, n=s.n, bounds=s.bounds, strategy=s.strategy, seed=s.seed, qfi=s.qfi,
    qfi_bound=s.qfi_bound, fit=s.fit, bracket=s.bracket, weights=s.weights, least_cost=s.least_cost,
).save(path="study.npz")  # fmt: skip
s = mf.Study.load(path="study.npz")
close([s.bias + 0.2, s.efficiency * s.mse * s.qfi, s.trajectories], [s.estimates.mean(), 1, 64])
assert min(s.bias_stderr, s.mse_stderr, s.efficiency_stderr) > 0
several = mf.study(
    atom, [2, 1], mf.Fixed(plus), 200, bounds=box, trajectories=2, seed=1, weights=[1, 2]
)
close(float(several.cost), np.trace(several.weights @ several.mse))
close(several.efficiency, several.least_cost / several.cost.value)
ax = Figure().subplots()
for axes in [
    mf.plot.information(
        model=paper, theta=0.2, n=[5, 9], strategy=fixed, ax=ax, label="a", trajectories=50, seed=1,
        exact=True, bracket=False,
    ),
    mf.plot.precision(studies=[s], observed=True, ax=ax, label="b", color="red"),
    mf.plot.efficiency(studies=[s], ax=ax, label="c"),
    mf.plot.estimates(study=s, ax=ax, label="d"),
    mf.plot.likelihood(model=paper, records=records[0], bounds=bounds, ax=ax, label="e"),
    mf.plot.angles(records=records[0], polar=False, ax=ax, label="f"),
    mf.plot.settings(records=mf.simulate(lossy, 0.2, ahead, 20, seed=1), ax=ax, label="g"),
    mf.plot.history(posterior=posterior, truth=2, level=0.9, points=4, ax=ax, label="h"),
    mf.plot.posterior(posterior=posterior, parameter="omega", truth=2, level=0.9, ax=ax, label="i"),
]:  # fmt: skip
    assert axes is ax
panels = Figure().subplots(2)
drawn = mf.plot.record(
    records=tags, model=detected, theta=2.0, operators={"x": X}, window=(0, 9), ax=panels, label="j"
)
assert list(drawn) == list(panels)
panels = Figure().subplots(2, 2)
assert list(mf.plot.residuals(fit=pooled, ax=panels, labels=["k"]).flat) == list(panels.flat)

# Matrix product states.
state = mf.output_mps(model=paper, theta=0.2, n=5)
for same in (
    mf.TangentMPS(psi=state.psi, dpsi=state.dpsi),
    mf.TangentMPS.from_models(models=[paper] * 5, theta=0.2),
):
    close(same.qfi(), 56.442431319)
    assert (same.dims, same.derivative_error) == ((2,) * 6, None)
flips = [0.9**0.5 * np.eye(2), 0.1**0.5 * X]
left = state.qfi_bracket(keep=[0, 1], channel=flips, rtol=0.1, max_bond=8, budget=9, progress=False)
assert 0 < left.lower <= left.upper < state.qfi()
assert state.psi.draw(get="pos")


def qubits(theta):
    return [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))] * 4


close(mf.TangentMPS.from_function(function=qubits, theta=0, step=0.01, tolerance=1e-3).qfi(), 4)
slopes = [np.reshape([0, 1j], (1, 2, 1))] * 4
z = mf.ZZJ(state=mf.TangentMPS.from_tensors(tensors=qubits(0), derivatives=slopes))
z.update(outcome=1)
z.feed(vector=z.basis[:, 0])
close(np.diag(z.basis.conj().T @ (z.unit_state + z.unit_operator) @ z.basis), 0.5)
assert (z.steps, z.finished, z.records().dims) == (2, False, (2, 2))
experiment = mf.MPSExperiment(family=qubits, theta0=0.0)
close(
    experiment.cfi(theta=experiment.theta0, trajectories=99, seed=1).value, experiment.state.qfi()
)
shots = experiment.simulate(theta=0.1, trajectories=5, seed=1, threads=1)
mf.MPSRecords(outcomes=shots.outcomes, vectors=shots.vectors, seed=shots.seed).save(path="mps.npz")
shots = mf.MPSRecords.load(path="mps.npz")
close(experiment.log_likelihood(records=shots, theta=0.0, threads=1), -4 * np.log(2))
assert len(experiment.mle(records=shots, bounds=(-1, 1), threads=1)) == 5
assert len(shots[:2]) == 2
assert abs(mf.Likelihood(experiment, shots).fit({"phase": (-1, 1)})["phase"].value) < 1
with ThreadPoolExecutor(2) as pool:
    s = experiment.study(
        theta=0.1, bounds=(-1, 1), trajectories=8, seed=1, executor=pool, threads=1,
        checkpoint="mps-work.npz", progress=False,
    )  # fmt: skip
close([s.n, s.qfi, s.trajectories], [4, 4, 8])

# The command line.
CHAIN = "--model decay_qubit --arg lam=0.8 --theta 0.2 --n 5 -n 200 --json"
RUN = "--basis counting --no-absorber --bounds 0 0.5 --trajectories 9 --seed 1 --threads 1"
ATOM = "driven_atom --arg dt=0.5 --efficiency 0.6"
WATCH = f"{ATOM} --theta 2 -n 400 --seed 1 --json"
COUNTER, AMPLIFIER = "--dark-counts 0.05 --dead-time 0.1", "--angles 1 --gain 2 --offset 0.1"
AHEAD = "--strategy two-stage --then lookahead --among counting --among oscillator:0.1"
FIT = {"names", "theta", "stderr", "covariance", "flags", "p_value", "checks", "files"}
COMMANDS = {
    "qfi --efficiency 0.99 -n 3 --rtol 0.5 --budget 0 --json": {"qfi_bound", "qfi_rate_bound"},
    f"study {AHEAD} --efficiency 0.9 -n 8 --trajectories 4 --bracket --json": {"bracket"},
    f"study {WATCH} --strategy counting {COUNTER} --trajectories 2": {"results"},
    f"study {WATCH} --strategy homodyne {AMPLIFIER} --trajectories 2": {"results"},
    f"simulate {AHEAD} -n 20 -o c.npz --json": {"file"},
    f"simulate {WATCH} --strategy counting {COUNTER} -o d.npz": {"file"},
    f"simulate {WATCH} --strategy homodyne {AMPLIFIER} -o e.npz": {"file"},
    f"simulate {WATCH} --strategy heterodyne -o f.csv": {"file"},
    f"estimate d.npz {ATOM} {COUNTER} --bounds 1 3 --posterior --plot b.png --json": {"posterior"},
    f"estimate d.npz driven_atom {COUNTER} --unknown omega,efficiency --bounds 1 3 --bounds 0.3 1 "
    "--json": FIT,
    f"estimate ticks.csv {ATOM} --channels 2 --resolution 0.1 --start 10 --duration 100 "
    "--bounds 1 3 --pool --json": FIT,
    f"estimate times.csv again.csv {ATOM} --unit us --bounds 1 3 --json": FIT,
    f"estimate scope.csv {ATOM} --dt 0.5 --columns a {AMPLIFIER} --bounds 1 3 --json": {"theta"},
    f"qfi {CHAIN}": {"qfi", "output_qfi", "qfi_rate", "continuous_rate", "qfi_bound"},
    f"study {CHAIN} {RUN} --strategy fixed --strategy adaptive --strategy two-stage --strategy "
    "multi-stage --theta0 0.21 --fraction 0.3 --measure-system --plot a.png": {"results", "qfi"},
    f"simulate {CHAIN} {RUN} --strategy two-stage --fraction 0.3 -o a.npz": {"file", "seed"},
    f"simulate {CHAIN} --strategy adaptive --theta0 0.2 --measure-system --output b.npz": {"file"},
    "estimate clicks.csv --model decay_qubit --arg lam=0.8 --basis counting --bounds 0 0.9 "
    "--threads 1 --json": {"theta", "stderr", "log_likelihood", "on_bound", "flat", "rival"},
    **{
        f"{name} {flag}": set()
        for name in ("", "qfi", "study", "simulate", "estimate")
        for flag in ("-h", "--help")
    },
    " --version": set(),
}
for line, keys in COMMANDS.items():
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(line.split()) == 0, line
    assert not keys or keys <= set(json.loads(output.getvalue())), line
