"""A controller that learns each outcome late, and sets a basis only now and then."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mpsfilter as mf
from mpsfilter.cli import main
from mpsfilter.measurement import lookahead, tuning
from mpsfilter.measurement.lookahead import Tuning
from tests.dense import random_unitary
from tests.measurement.test_lookahead import Plain
from tests.plain import MODELS
from tests.pulses import atom_for

ATOM = mf.models.driven_atom("omega", delta=1, dt=0.1).with_efficiency(0.9)
COUNTING = mf.Fixed(mf.bases.counting())
AMONG = [random_unitary(3, seed) for seed in range(6)]

pytestmark = pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")


@pytest.fixture
def untuned(monkeypatch):
    """Keep the filter from falling back to a fixed basis, which any delay allows."""
    for name in ("_tuned", "_tuned_or_fixed"):
        monkeypatch.setattr(tuning, name, lambda chain, *_: Tuning(0.5, 0.9, np.eye(chain.p)))


def bases_for(model, strategy, outcomes):
    lab, bases = mf.Experiment(model, strategy, len(outcomes)), []
    for outcome in outcomes:
        bases.append(lab.basis)
        lab.update(outcome)
    return np.array(bases)


def first_to_change(model, strategy, n, step):
    """Return the first step whose basis can change with the outcome of this step."""
    changed = np.zeros(n, bool)
    for outcomes in np.random.default_rng(0).integers(2, size=(4, n)):
        other = np.where(np.arange(n) == step, 1 - outcomes, outcomes)
        changes = bases_for(model, strategy, outcomes) != bases_for(model, strategy, other)
        changed |= changes.any(axis=(1, 2))
    return np.flatnonzero(changed)[0]


@pytest.mark.usefixtures("untuned")
class TestTiming:
    @pytest.mark.parametrize(("delay", "hold"), [(1, 1), (5, 1), (0, 3), (2, 3), (3, 2)])
    def test_it_takes_the_best_basis_for_the_middle_of_the_hold(self, delay, hold):
        model, outcomes = MODELS["everything"], np.random.default_rng(1).integers(3, size=24)
        strategy = mf.Lookahead(0.3, among=AMONG, delay=delay, hold=hold)
        known = [Plain(model, 0.3, AMONG)]
        for step, basis in enumerate(bases_for(model, strategy, outcomes)):
            start = step - step % hold
            ahead = copy.copy(known[last := max(start - delay, 0)])
            for _ in range(last, start + hold // 2):
                ahead.rho, ahead.tau = np.sum([ahead.after(e) for e in np.eye(3)], axis=0)
            assert_allclose(basis, max(AMONG, key=ahead.value), atol=1e-14)
            known.append(copy.copy(known[-1]))
            known[-1].update(basis[:, outcomes[step]])

    @pytest.mark.parametrize(
        ("model", "theta0"),
        [
            (ATOM, 2.0),
            (mf.models.driven_atom(("omega", "delta"), dt=0.1).with_efficiency(0.8), [2.0, 1.0]),
            (atom_for("omega", dt=0.2).with_efficiency(0.8), 3.0),
            (atom_for("omega", dt=0.5, period=6).with_efficiency(0.8), 3.0),
        ],
    )
    @pytest.mark.parametrize(("delay", "hold", "first"), [(4, 1, 18), (0, 5, 15), (3, 4, 20)])
    def test_an_outcome_counts_as_soon_as_it_is_known(self, model, theta0, delay, hold, first):
        strategy = mf.Lookahead(theta0, delay=delay, hold=hold)
        assert first_to_change(model, strategy, 30, 13) == first
        records = mf.simulate(model, theta0, strategy, 30, trajectories=20, seed=1)[19]
        bases = bases_for(model, strategy, outcomes := records.outcomes[0])
        assert_allclose(bases[np.arange(30), :, outcomes], records.vectors[0], atol=1e-6)
        assert_array_equal(bases, bases[np.arange(30) // hold * hold])

    @pytest.mark.parametrize("delay", [3, 6])
    def test_the_forecast_of_a_sequence_takes_its_steps_in_order(self, delay, monkeypatch):
        for name in ("_tuned", "_tuned_or_fixed"):
            monkeypatch.setattr(tuning, name, lambda *_: Tuning(0.0, 0.0, np.eye(1)))
        monkeypatch.setattr(lookahead, "_PURITY", 0.0)  # so only the information now counts
        monkeypatch.setattr(lookahead, "_RARE", 1e-12)
        steps = [mf.models.random(2, 3, seed).with_efficiency(0.8) for seed in range(5)]
        plains = [Plain(model, 0.3, AMONG) for model in steps]
        known, outcomes = [(plains[0].rho, plains[0].tau)], np.arange(18) % 3

        def at(step, state):
            plain = plains[step % 5]
            plain.rho, plain.tau = state
            return plain

        strategy = mf.Lookahead(0.3, among=AMONG, delay=delay)
        bases = bases_for(mf.Model.sequence(steps, repeat=True), strategy, outcomes)
        for step, basis in enumerate(bases):
            state = known[last := max(step - delay, 0)]
            for unseen in range(last, step):
                state = np.sum([at(unseen, state).after(e) for e in np.eye(3)], axis=0)
            assert_allclose(basis, max(AMONG, key=at(step, state).value), atol=1e-14)
            (plain := at(step, known[-1])).update(basis[:, outcomes[step]])
            known.append((plain.rho, plain.tau))

    @pytest.mark.parametrize("first", [COUNTING, mf.Lookahead(2.0, delay=6)])
    def test_a_later_stage_is_tuned_without_the_outcomes_under_way(self, first):
        then = None if first is not COUNTING else lambda x: mf.Lookahead(x, delay=6)
        strategy = mf.MultiStage(first, (1, 3), then, first_steps=40)
        assert first_to_change(ATOM, strategy, 130, 33) == 40
        outcomes = mf.simulate(ATOM, 2.0, strategy, 130, seed=1).outcomes[0]
        bases = bases_for(ATOM, strategy, outcomes)
        for step in (34, 39, 114, 119):
            other = np.where(np.arange(130) == step, 1 - outcomes, outcomes)
            assert_array_equal(bases_for(ATOM, strategy, other)[: step + 7], bases[: step + 7])

    def test_a_stage_lasts_to_the_end_of_its_last_hold(self):
        strategy = mf.MultiStage(mf.Lookahead(2.0, delay=2, hold=7), (1, 3), first_steps=30)
        records = mf.simulate(ATOM, 2.0, strategy, 120, trajectories=6, seed=1)[5]
        assert [stage.steps for stage in records.stages] == [35, 70, 15]
        bases = bases_for(ATOM, strategy, outcomes := records.outcomes[0])
        assert_array_equal(bases, bases[np.arange(120) // 7 * 7])
        assert_allclose(bases[np.arange(120), :, outcomes], records.vectors[0], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "theta"), [(ATOM, 2.0), (mf.models.random(3, 2, 1).with_efficiency(0.8), 0.3)]
)
def test_information_falls_with_the_delay_to_that_of_the_best_fixed_basis(model, theta):
    def information(strategy):
        return mf.cfi(model, theta, strategy, 2000, trajectories=64, seed=1)

    fixed = information(mf.best_fixed_basis(model, theta, seed=1, effort=0.1).strategy)
    short, long, endless = (information(mf.Lookahead(theta, delay=x)) for x in (1, 40, 10**9))
    assert short.value > long.value
    for each in (long, endless):
        assert each.value > fixed.value - 3 * np.hypot(each.stderr, fixed.stderr)


def test_the_timing_is_part_of_the_strategy(tmp_path):
    strategy = mf.Lookahead(0.2, delay=3, hold=2)
    assert repr(strategy) == "Lookahead(theta0=0.2, delay=3, hold=2)"
    assert (
        len({strategy, mf.Lookahead(0.2, delay=3), mf.Lookahead(0.2, hold=3), mf.Lookahead(0.2)})
        == 4
    )
    flags = "--strategy lookahead --theta 0.2 --delay 3 --hold 2 -n 20 --seed 1"
    main(["simulate", *flags.split(), "-o", str(tmp_path / "run.npz")])
    expected = mf.simulate(mf.models.decay_qubit(), 0.2, strategy, 20, seed=1)
    assert_array_equal(mf.Records.load(tmp_path / "run.npz").vectors, expected.vectors)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.Lookahead(1.0, delay=-1), "delay"),
        (lambda: mf.Lookahead(1.0, delay=0.2), "delay"),
        (lambda: mf.Lookahead(1.0, hold=0), "hold"),
        (
            lambda: mf.simulate(
                ATOM, 2.0, mf.TwoStage(mf.Lookahead(2.0, delay=2), 0.1, (1, 3)), 20
            ),
            "delay = 2 leaves no outcome to tune to at step 2",
        ),
    ],
)
def test_a_timing_that_cannot_be_kept_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
