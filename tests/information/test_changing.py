"""The QFI of models that change in time, against dense states and an integration by SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mpsfilter as mf
from mpsfilter.dynamics.values import tangent_at
from mpsfilter.experiments.simulation import Simulator
from mpsfilter.information import changing, course
from mpsfilter.information.step import check_step, check_step_seldom
from mpsfilter.studies.quantum_limit import limit_of_one
from tests.dense import mixed_qfi, pure_qfi, random_state, random_tangent, random_unitary

X, LOWER, EXCITED = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]]), np.diag([0, 1])
ATOM = {"omega": 3.0, "delta": 1.0, "t0": 3.0}

stepped = pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")


@pytest.fixture(params=["matrices", "walked"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(course, "DENSE_DIMENSION", 9 if request.param == "matrices" else 0)
    if request.param == "walked":
        monkeypatch.setattr(course, "STEP_OVERHEAD", -1e9)  # so that walking never costs too much


def atom(name, dt=0.05, **more):
    def hamiltonian(omega, delta, t0):
        return [-delta * EXCITED, (omega * X / 2, lambda t: np.exp(-((t - t0) ** 2) / 2))]

    model = mf.Model.from_lindblad(hamiltonian, [LOWER], dt, parameters=tuple(ATOM), **more)
    return model.fix(**{x: ATOM[x] for x in ATOM if name and x != name})


@pytest.mark.parametrize(
    ("name", "value"), [("omega", 2.103417906), ("delta", 3.233839674), ("t0", 4.794100205)]
)
def test_the_pulsed_atom(name, value):
    assert mf.qfi(atom(name), ATOM[name], 240, continuous=True) == pytest.approx(value, abs=1e-8)
    assert mf.qfi(atom(name), ATOM[name], range(241))[-1] == pytest.approx(value, rel=2e-4)


@pytest.mark.parametrize("dt", [0.05, 0.07])
def test_the_rate_of_the_periodic_atom_is_the_slope_of_its_qfi(dt):
    model = atom("omega", dt, period=6)
    rate = mf.qfi_rate(model, 3, continuous=True)
    assert rate == pytest.approx(0.32986474, abs=1e-8)
    assert mf.qfi(model, 3, 10**12, continuous=True) == pytest.approx(rate * dt * 1e12, rel=1e-9)


def test_chinni_and_quesada():
    photons, width = 3.37, 3.0163096
    centre = 6 * width / np.sqrt(2)

    def pulse(t):
        return (photons**2 / np.pi / width**2) ** 0.25 * np.exp(-(((t - centre) / width) ** 2) / 2)

    model = mf.Model.from_lindblad(
        lambda rate: [(1j * np.sqrt(rate) * (LOWER - LOWER.T), pulse)],
        [lambda rate: np.sqrt(rate) * LOWER],
        dt=2 * centre + 10 * np.log(10),
    )
    assert mf.qfi(model, 1.0, 1, continuous=True) / photons == pytest.approx(2.596568, abs=1e-6)


class Random:
    """θ is in an operator, a coefficient, a width, a jump and the edges of a square pulse."""

    def __init__(self, d, period=None):
        rng = np.random.default_rng(d)
        M = (rng.normal(size=(7, d, d)) + 1j * rng.normal(size=(7, d, d))) / np.sqrt(4 * d)
        self.H, self.L, self.period = M[:4] + M[:4].conj().swapaxes(1, 2), M[4:], period
        self.start = random_state(d, 1)
        terms = self.hamiltonian, self.jumps
        self.model = mf.Model.from_lindblad(*terms, 0.1, initial=self.start, period=period)

    def edges(self, a):
        return [0.33 + a / 2, 1.45 - a / 3]

    def pulse(self, a):
        return lambda t: (1 + a) * np.exp(3 * -(((t - 1) / (0.5 + a)) ** 2))

    def hamiltonian(self, a):
        H = self.H
        return [H[0] + a * H[1], (H[2], self.pulse(a)), (H[3], (self.edges(a), [1 + a]))]

    def jumps(self, a):
        return [self.L[0] + a * self.L[1], [(self.L[2], lambda t: np.cos(t + a))]]

    def at(self, a, t):
        H, L, (low, high) = self.H, self.L, self.edges(a)
        jumps = np.array([L[0] + a * L[1], L[2] * np.cos(t + a)])
        H = H[0] + a * H[1] + self.pulse(a)(t) * H[2] + (low < t < high) * (1 + a) * H[3]
        return -1j * H - (jumps.conj().swapaxes(1, 2) @ jumps).sum(axis=0) / 2, jumps

    def overlap(self, a, b, time):
        """Return ⟨Ψ(b)|Ψ(a)⟩ from the two-sided master equation."""
        rho, period = np.outer(self.start, self.start.conj()), self.period or 99

        def rate(t, flat, low, high):
            t = np.clip(t, low + 1e-13, high - 1e-13) % period
            (A, L), (B, M), Y = self.at(a, t), self.at(b, t), flat.reshape(rho.shape)
            return (A @ Y + Y @ B.conj().T + (L @ Y @ M.conj().swapaxes(1, 2)).sum(0)).ravel()

        cuts = np.add.outer(np.arange(0, time, period), [0, *self.edges(a), *self.edges(b)])
        for span in pairwise(np.unique(np.append(cuts, time).clip(max=time))):
            found = solve_ivp(rate, span, rho.ravel(), "DOP853", args=span, rtol=1e-13, atol=1e-14)
            rho = found.y[:, -1].reshape(rho.shape)
        return rho.trace()

    def qfi(self, a, time):
        """Extrapolate from fidelities. An edge that moves gives terms of odd order too."""
        h = 0.004 * np.arange(1, 5)
        values = [-8 * np.log(abs(self.overlap(a + x / 2, a - x / 2, time))) / x**2 for x in h]
        return np.polyfit(h, values, 3)[-1]


@pytest.mark.parametrize(("d", "period", "n"), [(2, None, 25), (3, 1.87, 43), (4, None, 11)])
def test_random_pulses_agree_with_an_integration(d, period, n):
    case = Random(d, period)
    found = mf.qfi(case.model, 0.2, [30, n, 0], continuous=True)
    assert found[1:] == pytest.approx([case.qfi(0.2, n / 10), 0], rel=2e-7)


def discrete(d, k, seed, p=None):
    """Return a random model, of one parameter or of p."""
    U = random_unitary(d * k, seed)
    G = np.array([random_unitary(d * k, seed + 50 + j) for j in range(p or 1)])

    def unitary(theta):
        weights, V = np.linalg.eigh(np.tensordot(np.ravel(theta), G + G.conj().swapaxes(1, 2), 1))
        return V * np.exp(0.5j * weights) @ V.conj().T @ U

    return mf.Model.from_unitary(unitary, (d, k))


def dense(models, theta, start):
    """Return Ψ as (output, system, reference), with hidden branches among the output."""
    psi = start[None]
    for model in models:
        K = np.concatenate(model.branches(theta))
        psi = np.einsum("iab,mbr->miar", K, psi).reshape(-1, *start.shape)
    return psi


def with_slope(function, theta, h=1e-3):
    a, b, c, d = (function(theta + j * h) for j in (-2, -1, 1, 2))
    return function(theta), (8 * (c - b) - (d - a)) / (12 * h)


@pytest.mark.parametrize("output_only", [False, True])
@pytest.mark.parametrize("rank", [1, 2])
def test_a_sequence_agrees_with_a_dense_state(rank, output_only, either_way):
    a, b, gate = discrete(2, 3, 1), discrete(2, 2, 2), discrete(2, 1, 3)

    def root(t):
        S = random_tangent(2, 1, 5)[0][0][:, :rank] + t * np.eye(2, rank)
        return S * [1, 0.5][:rank] / np.linalg.norm(S * [1, 0.5][:rank])

    def state(t, n):
        psi = dense([a, b, b, gate, a, b][:n], t, root(t))
        psi = psi.reshape(-1, rank * (2 if output_only else 1))
        return psi @ psi.conj().T

    model = mf.Model.sequence([a, (b, 2), gate], True, initial=lambda t: root(t) @ root(t).conj().T)
    steps = [6, 0, 2, 4, 3]
    expected = [mixed_qfi(*with_slope(lambda t, n=n: state(t, n), 0.3)) for n in steps]
    found = mf.qfi(model, 0.3, steps, output_only=output_only)
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-12)


def test_the_bound_counts_resets_and_all_that_is_lost(either_way):
    a, reset = discrete(3, 2, 1), random_state(3, 2)
    lossy = a.with_efficiency(1, collection=lambda t: 0.5 + t)
    model = mf.Model.sequence([lossy, reset, (a, 2)]).with_efficiency(lambda t: 0.9 - t)
    each = [lossy, mf.Model.from_kraus(lambda _: np.einsum("a,jb->jab", reset, np.eye(3))), a, a]
    psi, dpsi = with_slope(lambda t: dense(each, t, np.eye(3, 1)), 0.2)
    weights = (np.abs(psi) ** 2).sum(axis=(1, 2)).reshape(4, 3, 2, 2)
    emissions = weights[1].sum() + weights[:, :, 1].sum() + weights[..., 1].sum()
    expected = pure_qfi(psi, dpsi) + emissions / (0.7 * 0.3)
    assert mf.qfi_bound(model, 0.2, 4) == pytest.approx(expected, rel=1e-8)
    with pytest.raises(ValueError, match="qfi_bracket"):
        mf.qfi(model, 0.2, 4)


@stepped
@pytest.mark.parametrize("continuous", [False, True])
def test_a_constant_model_in_parts_is_itself(continuous, either_way):
    whole = mf.models.driven_atom(("omega", "delta"), dt=0.25).with_initial("stationary")
    parts = mf.Model.sequence([(whole, 3), (whole, 40)], repeat=True, initial="stationary")
    steps = [1, 30, 500, 10**12]
    for job in (
        lambda m: mf.qfi(m.fix(omega=2), 1, steps, continuous=continuous),
        lambda m: mf.qfi(m.fix(delta=1), 2, steps[:3], output_only=True, continuous=continuous),
        lambda m: mf.qfi_matrix(m, [2, 1], 20, continuous=continuous).holevo(),
        lambda m: mf.qfi_matrix(m, [2, 1], continuous=continuous).holevo(),
        lambda m: mf.qfi_bound(
            m.fix(omega=2).with_efficiency(lambda t: t / 2).with_dark_counts(lambda t: t),
            1.0,
            continuous=continuous,
        ),
    ):
        assert job(parts) == pytest.approx(job(whole), rel=1e-7)


@stepped
@pytest.mark.parametrize("continuous", [False, True])
def test_a_long_block_keeps_its_digits(continuous, either_way):
    whole = mf.models.driven_atom("delta", dt=0.25)
    parts = mf.Model.sequence([np.eye(2), (whole, 10**12 - 1)])
    expected = mf.qfi(whole, 0.7, [10**6 - 1, 10**12 - 1], continuous=continuous)
    assert mf.qfi(parts, 0.7, [10**6, 10**12], continuous=continuous) == pytest.approx(expected)


@pytest.mark.parametrize("continuous", [False, True])
def test_gates_count_as_steps_and_take_no_time(continuous, either_way):
    half = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    free = mf.Model.from_lindblad(lambda w: w * EXCITED, None, dt=0.5)
    turns = [lambda w: np.diag([1, np.exp(-3j * w)]), (free, 2), lambda w: np.diag([1, 1j**-w])]
    model = mf.Model.sequence(turns, repeat=True, initial=half[:, 0])
    phases = np.cumsum([0, *[3, 0.5, 0.5, np.pi / 2] * 3])
    assert mf.qfi(model, 0.4, range(13), continuous=continuous) == pytest.approx(phases**2)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_state_that_is_never_reached_adds_nothing(continuous):
    def embedded(U):
        inside, outside = U[:, :2], U[:, 2:] @ U[:, 2:].conj().T
        return mf.Model.from_lindblad(
            lambda w: inside @ (X + w * EXCITED) @ inside.conj().T + 3 * w * outside,
            [inside @ LOWER @ inside.conj().T],
            dt=0.01,
            initial=U[:, 0],
        )

    large = embedded(random_unitary(3, 1))
    expected = pytest.approx(mf.qfi(embedded(np.eye(2)), 0.5, 9 * 10**9, continuous=continuous))
    assert mf.qfi(large, 0.5, 9 * 10**9, continuous=continuous) == expected
    repeated = mf.Model.sequence([(large, 9), np.eye(3)], repeat=True)
    assert mf.qfi(repeated, 0.5, 10**10, continuous=continuous) == expected


def test_a_parameter_that_only_turns_the_phase_cannot_be_estimated():
    model = mf.Model.from_lindblad(lambda t: t[0] * X + t[1] * np.eye(2), [LOWER], dt=0.01)
    for n in (None, 50):
        with pytest.raises(ValueError, match="cannot be estimated"):
            mf.qfi_matrix(mf.Model.sequence([(model, 10), X], repeat=True), [1, 2], n).holevo()


def test_a_large_system_settles_in_the_stationary_start(monkeypatch):
    model = atom("omega", period=6, initial="stationary")
    expected = mf.qfi(model, 3, 70, continuous=True)
    monkeypatch.setattr(changing, "_MERGED", 0)
    assert mf.qfi(model, 3, 70, continuous=True) == pytest.approx(expected)
    assert mf.qfi_rate(model, 3, continuous=True) == pytest.approx(0.32986474, abs=1e-8)
    with pytest.raises(ValueError, match="many stationary"):
        mf.qfi_rate(mf.Model.sequence([lambda t: np.diag([1, 1j**t]), np.eye(2)], True), 0.3)


def test_a_discrete_model_that_emits_is_a_gate_in_continuous_time():
    def mixed(dt, n):
        return mf.Model.sequence([discrete(2, 3, 1), (mf.models.driven_atom(dt=dt), n)], True)

    exact = mf.qfi(mixed(1, 1), 1.5, 6, continuous=True)
    assert mf.qfi(mixed(1e-5, 10**5), 1.5, 3 * (10**5 + 1)) == pytest.approx(exact, rel=1e-5)


def test_the_matrix_agrees_with_a_dense_state():
    a, b, theta = discrete(3, 2, 1, p=2), discrete(3, 2, 2, p=2), np.array([0.3, -0.2])
    model = mf.Model.sequence([a, (b, 2)], repeat=True)

    def state(t):
        return dense([a, b, b, a], t, np.eye(3, 1)).ravel()

    slopes = np.array([with_slope(lambda s, e=e: state(theta + s * e), 0)[1] for e in np.eye(2)])
    slopes -= np.outer(slopes @ state(theta).conj(), state(theta))
    found = mf.qfi_matrix(model, theta, 4)
    assert found.matrix + 1j * found.antisymmetric == pytest.approx(4 * slopes.conj() @ slopes.T)
    rate, late = mf.qfi_matrix(model, theta), mf.qfi_matrix(model, theta, 3 * 10**9)
    assert rate.holevo() == pytest.approx(3e9 * late.holevo(), rel=1e-6)
    line = model.along(theta, [1, 2])
    assert mf.qfi_rate(line, 0) == pytest.approx([1, 2] @ rate.matrix @ [1, 2])


def test_a_driven_cavity_has_the_qfi_of_its_coherent_light():
    lower, period = np.diag(np.sqrt(np.arange(1, 9)), 1), 12

    def pulse(t):
        return np.exp(-((t - 4) ** 2))

    def drive(size):
        return [(size * (lower + lower.T), pulse)]

    def rate(t, y):  # the amplitude for each unit of the drive, and the light that has left
        return [pulse(t % period) - y[0], 2 * y[0] ** 2]

    model = mf.Model.from_lindblad(drive, [np.sqrt(2) * lower], dt=0.5, period=period)
    times = {"t_eval": [5, 24, 36], "max_step": 0.5}
    inside, left = solve_ivp(rate, (0, 36), [0, 0], "DOP853", rtol=1e-12, atol=1e-14, **times).y
    slope = 4 * (left[2] - left[1]) / period
    expected = 4 * (inside[0] ** 2 + left[0]), slope * 5e11
    assert mf.qfi(model, 0.1, [10, 10**12], continuous=True) == pytest.approx(expected, rel=1e-8)


@stepped
@pytest.mark.parametrize("continuous", [False, True])
def test_lossless_qfi_is_the_bound_from_the_mixed_state(continuous):
    model, steps = atom("omega", period=6, initial=np.eye(2) / 2), np.array([70, 3, 10**10])
    found = changing.lossless_qfi(tangent_at(model, 3.0, continuous), steps * 0.05**continuous)
    assert found == pytest.approx(mf.qfi_bound(model, 3, steps, continuous=continuous))


@stepped
@pytest.mark.parametrize("eta", [1, 0.5])
def test_a_study_is_set_against_the_limit_of_its_pulse(eta):
    model = atom("omega", dt=0.2).with_efficiency(eta)
    limit = limit_of_one(Simulator(model, 3.0, mf.Fixed(np.eye(2)), 60, 1), False, False)
    assert limit.qfi_bound == pytest.approx(2.1034, rel=0.01)
    assert limit.qfi == (limit.qfi_bound if eta == 1 else None)


def two_clocks(dt):
    slow, fast = mf.models.driven_atom("delta", dt=dt), mf.models.driven_atom("delta", dt=0.004)
    return mf.Model.sequence([X, (fast, 100), (slow, round(8 / dt))], repeat=True)


@pytest.mark.parametrize("make", [lambda dt: atom("omega", dt, period=8), two_clocks])
@pytest.mark.parametrize(
    "job",
    [
        lambda m: mf.qfi(m, 3, 1000),
        lambda m: mf.qfi_rate(m, 3),
        lambda m: mf.qfi_matrix(m, [3], 1000),
        lambda m: mf.output_mps(m, 3, 120).qfi(),
        lambda m: check_step(m, 3.0),
        lambda m: check_step(m, 3.0, 1000, classical=True),
        lambda m: check_step_seldom(m.with_efficiency(0.5), 3.0, 1000),
    ],
)
def test_only_a_coarse_step_warns(make, job):
    job(make(0.02))
    with pytest.warns(mf.StepWarning, match="dt = 1 is too coarse"):
        job(make(1.0))


def test_a_step_that_blurs_emissions_warns_only_of_classical_information():
    model = atom("omega", 0.1)
    check_step(model, 3.0, 120)
    with pytest.warns(mf.StepWarning):
        check_step(model, 3.0, 120, classical=True)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: mf.qfi_rate(atom("omega"), 3), "does not repeat.*period="),
        (lambda: mf.qfi_matrix(atom(None), ATOM), "does not repeat"),
        (lambda: mf.qfi_bracket(atom("omega").with_efficiency(0.5), 3), "does not repeat"),
        (lambda: mf.stationary_state(atom("omega"), 3), "does not repeat"),
        (lambda: mf.qfi_bound(atom("omega", 0.07, period=6), 3), "continuous=True"),
        (lambda: mf.Absorber(atom("omega", period=6), 3), "absorber=False"),
        (lambda: mf.best_fixed_basis(atom("omega", period=6), 3), "cfi at a finite n"),
        (lambda: mf.qfi(mf.Model.sequence([discrete(2, 2, 1), X]), 0, 3), "ends after 2"),
        (lambda: mf.qfi_rate(mf.Model.sequence([discrete(2, 1, 1), X], True), 0), "many station"),
    ],
)
def test_refusals(job, message):
    with pytest.raises(ValueError, match=message):
        job()
