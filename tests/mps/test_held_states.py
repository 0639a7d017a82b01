"""Dense kets and quimb's circuits become the MPS of the same vector."""

import numpy as np
import pytest
import quimb.tensor as qtn
import qutip

import mpsfilter as mf
from mpsfilter.mps import foreign
from tests.mps.states import SHAPES, curved, dense_qfi, derivative_vector, gaussian, vector

KINDS = [name for name in dir(qtn) if name.startswith("Circuit") and name != "CircuitBase"]
RAW = np.linalg.qr(gaussian(np.random.default_rng(0), 4, 4))[0]


def read(state):
    """Return the vector that the package takes a state to be."""
    return np.ravel(mf.TangentMPS(state, state).psi.to_dense(optimize="greedy"))


@pytest.mark.parametrize(("dims", "bonds"), SHAPES)
@pytest.mark.parametrize(
    "form",
    [
        lambda ket, dims: (ket, dims),
        lambda ket, dims: [ket[:, None], np.array(dims)],
        lambda ket, dims: (ket.reshape(dims), list(dims)),
        lambda ket, dims: qutip.Qobj(ket, dims=[list(dims), [1] * len(dims)]),
    ],
)
def test_a_dense_ket(dims, bonds, form):
    family, slopes = curved(dims, bonds, 3)
    psi, dpsi = vector(family(0.4)), derivative_vector(family(0.4), slopes(0.4))
    state = mf.TangentMPS(form(psi, dims), form(dpsi, dims))
    assert state.dims == dims
    np.testing.assert_allclose(np.ravel(state.dpsi.to_dense()), dpsi, rtol=1e-11)
    found = mf.TangentMPS.from_function(lambda t: form(vector(family(t)), dims), 0.4)
    assert [state.qfi(), found.qfi()] == pytest.approx([dense_qfi(psi, dpsi)] * 2, rel=1e-8)


def test_a_ket_gets_the_least_bond():
    ket = np.eye(1, 2**10)[0] + np.eye(1, 2**10, 2**10 - 1)[0]
    assert mf.TangentMPS((ket, [2] * 10), (0 * ket, [2] * 10)).psi.max_bond() == 2


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ((np.ones(8), [2, 3]), r"dimensions \[2, 3\], with 6 entries"),
        ((np.ones(1), []), "must be a ket"),
        ((np.ones(4), [-2, -2]), "dims of psi must be at least 1"),
        ((np.zeros(4), [2, 2]), "norm zero"),
        ((np.full(4, np.nan), [2, 2]), "finite"),
        (qutip.fock_dm([2, 2], [0, 1]), "purification"),
        (qutip.basis([2, 2], [0, 1]).dag(), "bra"),
    ],
)
def test_bad_kets(state, message):
    with pytest.raises(ValueError, match=message):
        mf.TangentMPS(state, state)


def circuit(kind, theta, **options):
    if "PEP" in kind:
        options["edges"] = [(i, j) for i in range(5) for j in range(i)]
    if kind == "CircuitMPSLazy":
        options["method"] = "direct"  # its default takes seconds to compile
    made = getattr(qtn, kind)(5, **options)
    for qubit in range(5):
        made.ry(0.3 + qubit * theta, qubit)
    made.cx(4, 0)
    made.rzz(theta, 1, 3)
    made.apply_gate_raw(RAW, (3, 0))
    made.fsim(theta, 0.3, 2, 4)
    return made


def dense(made):
    return np.ravel(made.psi.to_dense(optimize="greedy"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_circuit_of_any_kind_has_qubit_j_at_site_j(kind):
    made, expected = circuit(kind, 0.4), dense(circuit("CircuitDense", 0.4))
    assert kind != "CircuitPermMPS" or made.qubits != sorted(made.qubits)
    np.testing.assert_allclose(read(made), expected, atol=1e-12)
    if "PEPO" not in kind:  # which has no state
        np.testing.assert_allclose(read(made.psi), expected, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"psi0": qtn.MPS_rand_state(5, 2, seed=1)}, {"gate_contract": True}, {"gate_contract": False}],
)
def test_a_circuit_with_its_own_start_or_way_of_contracting(options):
    made = circuit("Circuit", 0.4, **options)
    np.testing.assert_allclose(read(made), dense(made), atol=1e-12)


def test_controls_swaps_and_parameters_that_are_set_later():
    made = circuit("Circuit", 0.4)
    made.swap(0, 2)
    made.ccx(4, 0, 2)
    made.apply_gate("RY", 0.7, 1, controls=[3, 0])
    made.rzz(0.1, 1, 4, parametrize=True)
    made.set_params({key: np.array([0.9]) for key in made.get_params()})
    np.testing.assert_allclose(read(made), dense(made), atol=1e-12)


@pytest.mark.parametrize("kind", ["Circuit", "CircuitPermMPS"])
def test_a_circuit_that_is_too_long_to_be_dense(kind):
    def ghz(theta):
        made = getattr(qtn, kind)(40)
        made.h(0)
        for qubit in (39, 20, *range(1, 20), *range(21, 39)):
            made.cx(0 if qubit in (39, 20) else qubit - 1, qubit)
        made.rz(theta, 7)
        made.rz(2 * theta, 30)
        return made

    assert mf.TangentMPS.from_function(ghz, 0.0, step=0.01).qfi() == pytest.approx(9, rel=1e-8)
    with pytest.raises(MemoryError, match="as a dense ket"):
        read(ghz(0.0).psi)


@pytest.mark.parametrize("kind", ["Circuit", "CircuitPermMPS"])
def test_one_that_is_too_entangled_is_refused(kind, monkeypatch):
    monkeypatch.setattr(foreign, "_LARGEST_BOND", 16)
    pairs = getattr(qtn, kind)(12)
    for qubit in range(6):
        pairs.h(qubit)
        pairs.cx(qubit, qubit + 6)
    with pytest.raises(ValueError, match="too entangled"):
        read(pairs)


def test_an_experiment_on_a_ket_is_that_on_its_tensors():
    dims, bonds = SHAPES[2]
    family = curved(dims, bonds, 3)[0]
    plain, held = (mf.MPSExperiment(f, 0.4) for f in (family, lambda t: (vector(family(t)), dims)))
    records = held.simulate(0.5, trajectories=5, seed=1)
    np.testing.assert_allclose(*(x.log_likelihood(records, [0.1, 0.6]) for x in (plain, held)))
