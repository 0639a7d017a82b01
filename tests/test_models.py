import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mpsfilter as mf


@pytest.mark.parametrize("name", mf.models.__all__)
def test_defaults_work_and_pickle(name):
    model = cloudpickle.loads(cloudpickle.dumps(getattr(mf.models, name)()))
    secant = (model.kraus(0.3 + 1e-5) - model.kraus(0.3 - 1e-5)) / 2e-5
    assert_allclose(model.derivative(0.3), secant, rtol=0, atol=1e-9)
    assert name.replace("_", " ") in repr(model)


@pytest.mark.parametrize(("theta", "qfi"), [(0, 60.861918562), (0.2, 56.442431319)])
def test_the_decay_qubit_has_the_known_information_after_five_steps(theta, qfi):
    model = mf.models.decay_qubit()
    kraus, slope = model.kraus(theta), model.derivative(theta)
    psi, dpsi = model.initial[:, None], np.zeros((2, 1))
    for _ in range(5):
        psi, dpsi = np.hstack(kraus @ psi), np.hstack(kraus @ dpsi + slope @ psi)
    found = 4 * (np.vdot(dpsi, dpsi).real - abs(np.vdot(psi, dpsi)) ** 2)
    assert found == pytest.approx(qfi, abs=1e-8)


def test_the_edge_of_the_decay_qubit():
    model = mf.models.decay_qubit()
    assert model.kraus(1)[1, 1, 0] == 1
    assert model.derivative(1 - 1e-12)[1, 1, 0] == pytest.approx(1)
    with pytest.raises(ValueError, match="infinite"):
        model.derivative(1)
    with pytest.raises(ValueError, match="outside the model's domain"):
        model.kraus(1.01)


@pytest.mark.parametrize(("d", "k"), [(2, 2), (2, 5), (4, 3)])
def test_random_models_are_seeded_mix_and_drift(d, k):
    model = mf.models.random(d, k, seed=3)
    kraus = model.kraus(0.2)
    assert model.dims == (d, k)
    assert_array_equal(kraus, mf.models.random(d, k, seed=3).kraus(0.2))
    assert not np.allclose(kraus, mf.models.random(d, k, seed=4).kraus(0.2))
    assert np.sort(abs(np.linalg.eigvals(sum(np.kron(a, a.conj()) for a in kraus))))[-2] < 0.95
    assert abs(np.vdot(kraus, model.derivative(0.2))) / d > 0.05


def test_the_driven_atom_names_its_unknowns():
    expected = ([[0, 1.5], [1.5, -0.5]], [[[0, 2], [0, 0]]])
    values = {"omega": 3, "delta": 0.5, "gamma": 4}
    cases = [*values.items(), (("gamma", "omega"), [4, 3])]
    for unknown, theta in cases:
        known = {name: value for name, value in values.items() if name not in unknown}
        hamiltonian, jumps = mf.models.driven_atom(unknown, **known).lindblad(theta)
        assert_allclose(hamiltonian, expected[0])
        assert_allclose(jumps, expected[1])


@pytest.mark.parametrize("cutoff", [12, 200])
def test_the_maser_has_the_textbook_photon_distribution(cutoff):
    pump, nu, n = cutoff / 2, 0.15, np.arange(1, cutoff)
    theta = 2 / np.sqrt(pump)
    textbook = np.cumprod([1, *((nu + pump * np.sin(theta * np.sqrt(n)) ** 2 / n) / (nu + 1))])
    textbook /= textbook.sum()
    rates = (abs(mf.models.atom_maser(cutoff).lindblad(theta)[1]) ** 2).sum(axis=0)
    assert_allclose(rates @ textbook, rates.sum(axis=0) * textbook, rtol=1e-12)
    assert 1 / (textbook**2).sum() > np.sqrt(cutoff)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.models.decay_qubit(lam=1.2), "lam must lie between 0 and 1"),
        (lambda: mf.models.random(0, 2), "d must be at least 1"),
        (lambda: mf.models.random(10**4, 10**3), "too large"),
        (lambda: mf.models.driven_atom("rabi"), "unknown must be"),
        (lambda: mf.models.driven_atom(("omega", "omega")), "unknown must be"),
        (lambda: mf.models.driven_atom(gamma=-1), "gamma must not be negative"),
        (lambda: mf.models.driven_atom("gamma").kraus(-1), "outside the model's domain"),
        (lambda: mf.models.driven_atom(("omega", "delta")).kraus(1), "vector of 2"),
        (lambda: mf.models.atom_maser(1), "cutoff must be at least 2"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
