"""Objects of other libraries keep their meaning, or are refused with the remedy."""

import subprocess
import sys

import dynamiqs as dq
import numpy as np
import pandas as pd
import pytest
import quimb.tensor as qtn
import qutip as qt
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import mpsfilter as mf
from tests import dense

X, LOWER, COUNT = np.array([[0, 1], [1, 0.0]]), np.array([[0, 1], [0, 0.0]]), np.eye(2)
QUBIT, ATOM = mf.models.decay_qubit(), mf.models.driven_atom(("omega", "delta"))
A, S = qt.destroy(3) & qt.qeye(2), qt.qeye(3) & qt.destroy(2)
SWAP = A.dag() * S + S.dag() * A
lindblad = mf.Model.from_lindblad


def unitary(dims, **more):
    return mf.Model.from_unitary(lambda t: (-1j * t * SWAP & qt.qeye([2, 4])).expm(), dims, **more)


@pytest.mark.parametrize(
    "timed",
    [
        qt.QobjEvo([qt.sigmax(), lambda t: t]),
        [qt.sigmaz(), [qt.sigmax(), lambda t: t]],
        [qt.sigmax(), lambda t: t],
        [[qt.sigmax(), "cos(t)"]],
        [[qt.sigmax(), np.arange(2.0)]],
        [[qt.sigmax(), qt.coefficient(lambda t: t)]],
        lambda w, t: w * t * X,
        lambda w: qt.QobjEvo([w * qt.sigmax(), lambda t: t]),
        dq.modulated(lambda t: t, dq.sigmax()),
        dq.constant(dq.sigmax()).clip(0, 1),
    ],
)
def test_time_is_not_taken_for_theta(timed):
    for make in (
        lambda: mf.Model.from_kraus(timed if callable(timed) else lambda t: timed),
        lambda: mf.Model.from_unitary(timed if callable(timed) else lambda t: timed, (2, 1)),
    ):
        with pytest.raises(ValueError, match=r"Time belongs in Model\.from_lindblad"):
            make().branches(0.5)


@pytest.mark.parametrize(
    "form",
    [
        dq.asqarray,
        lambda x: dq.asqarray(x, layout=dq.dia),
        dq.constant,
        lambda x: qt.QobjEvo(qt.Qobj(x)),
        pd.DataFrame,
        np.ma.array,
        lambda x: scipy.sparse.coo_matrix(x).todense(),
        lambda x: x.view([("entry", float)]),
    ],
)
def test_forms_that_mean_a_constant_operator(form):
    expected = lindblad(X, [LOWER], 0.01).kraus(1)
    assert_array_equal(lindblad(form(X), [form(LOWER)], 0.01).kraus(1), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lindblad(lambda g: g * SWAP, [S.permute([1, 0])], 0.01),
        lambda: lindblad(SWAP.full(), [A], 0.01, unobserved=lambda t: S.permute([1, 0])),
        lambda: lindblad(lambda g: g * SWAP, [], 0.01).with_initial(qt.basis([2, 3], [1, 0])),
        lambda: lindblad(SWAP, [dq.tensor(dq.destroy(2), dq.eye(3))], 0.01),
        lambda: lindblad(qt.Qobj(SWAP.full(), dims=[[3, 2], [2, 3]]), [], 0.01),
        lambda: mf.Model.from_kraus(lambda t: [qt.qeye([3, 2])], initial=dq.fock((2, 3), (1, 0))),
        lambda: unitary((8, 6)),
        lambda: unitary((6, 8), initial=qt.basis([2, 3], [1, 0])),
        lambda: unitary((6, 8), input_state=qt.basis([4, 2], [1, 0])),
    ],
)
def test_tensor_factors_in_another_order(make):
    with pytest.raises(ValueError, match=r"dims.*same order"):
        make().branches(0.5)


def test_tensor_factors_that_are_only_merged_agree():
    model = unitary((12, 4), initial=qt.basis([6, 2], [1, 0]), input_state=qt.basis(4, 1))
    assert model.kraus(0.5).shape == (4, 12, 12)
    model = lindblad(SWAP.full(), [qt.Qobj(A.full())], 0.01)
    for dims in ([2, 3], [3, 2]):  # one start says nothing about the next
        assert model.with_initial(qt.basis(dims, [1, 0])).kraus(0).shape == (2, 6, 6)


MASKED, MISSING = np.ma.array([0, 1], mask=[1, 0]), pd.Series([pd.NA, 1], dtype="Int64")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (qt.spre(qt.sigmax()), "superoperator"),
        (qt.to_choi(qt.sigmax()) / 2, "superoperator"),
        (dq.spre(dq.sigmax()), "superoperator"),
        (qt.operator_to_vector(qt.fock_dm(2, 0)), "vector_to_operator"),
        (dq.vectorize(dq.fock_dm(2, 0)), "unvectorize"),
        (qt.basis(2, 0).dag(), "bra"),
        (dq.basis(2, 0).dag(), "bra"),
        (MASKED, "masked"),
        ([np.ma.masked, 1], "masked"),
        (MISSING, "missing"),
        ([pd.NA, 1], "missing"),
        (pd.Categorical([None, 1]), "missing"),
        (np.array([0, 1], "timedelta64[ms]"), "durations"),
        (pd.to_datetime([0, 1]), "dates"),
        (np.zeros(2, [("re", float), ("im", float)]), "structured"),
        (pd.DataFrame(X, index=["g", "e"], columns=["e", "g"]), "different orders"),
        (qtn.Tensor(COUNT, ["b", "k"]), "to_dense"),
    ],
)
def test_what_is_refused_wherever_it_enters(value, message):
    for call in (
        lambda: lindblad(value, [], 0.01),
        lambda: lindblad(X, [value], 0.01),
        lambda: lindblad(X, [], value),
        lambda: lindblad(X, [], 0.01, domain=value),
        lambda: mf.Model.from_kraus(lambda t: [value]).kraus(0),
        lambda: mf.Model.from_unitary(lambda t: np.eye(4), (2, 2), input_state=value),
        lambda: QUBIT.with_initial(value),
        lambda: QUBIT.with_efficiency(value),
        lambda: ATOM.kraus(value),
        lambda: mf.qfi(QUBIT, 0.2, value),
        lambda: mf.Fixed(value),
        lambda: mf.MeasurementFilter(QUBIT, 0.2).feed(value),
        lambda: mf.Records(value, COUNT),
        lambda: mf.Records([[0, 1], [1, 1]], COUNT)[value],
        lambda: mf.mle(QUBIT, mf.Records([0, 1], COUNT), value),
        lambda: mf.TangentMPS.from_tensors([value], [value]),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("n", [np.timedelta64(5, "ns"), np.ma.array(5, mask=True), np.True_])
def test_what_is_not_a_count(n):
    for call in (mf.qfi, mf.output_mps):
        with pytest.raises((TypeError, ValueError), match=r"^n "):
            call(QUBIT, 0.2, n)


@pytest.mark.parametrize("flag", ["False", None, [False], 0.5])
def test_what_is_not_a_flag(flag):
    atom = mf.models.driven_atom()
    for call in (
        lambda: mf.qfi(atom, 2, 5, output_only=flag),
        lambda: mf.qfi(atom, 2, 5, continuous=flag),
        lambda: mf.qfi_rate(atom, 2, continuous=flag),
        lambda: mf.qfi_bound(atom, 2, continuous=flag),
        lambda: mf.qfi_matrix(ATOM, [2, 1], continuous=flag),
        lambda: mf.stationary_state(atom, 2, continuous=flag),
        lambda: mf.MeasurementFilter(atom, 2, absorber=flag),
        lambda: mf.Adaptive(2, measure_system=flag),
    ):
        with pytest.raises(TypeError, match="must be True or False"):
            call()


@pytest.mark.parametrize(
    "outcomes",
    [
        pd.Series([1, 0, 1], index=[3, 5, 7], dtype="Int8"),
        pd.Series([True, False, True], dtype="boolean"),
        pd.Categorical([1, 0, 1], categories=[1, 0]),  # the values, and not the codes
        pd.DataFrame({"Outcome": [1, 0, 1]}),
        pd.DataFrame([[1, 0, 1]]),
        scipy.sparse.csr_array([[1, 0, 1]]),
    ],
)
def test_forms_of_outcomes(outcomes):
    assert mf.Records(outcomes, COUNT).outcomes.tolist() == [[1, 0, 1]]


U = dense.random_unitary(2, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.Records([[0], [1], [1]], COUNT), "3 trajectories of one step"),
        (lambda: mf.Records([[0, 1], [1, 1]], [COUNT, U]), "one for each step"),
        (lambda: mf.Records(pd.Series([1, 0, 1]).sort_values(), COUNT), "sort_index"),
        (lambda: mf.Records(pd.DataFrame(np.eye(2)).stack(), COUNT), "unstack"),
        (lambda: mf.Records(pd.DataFrame({"a": [0, 1, 1], "b": 0}), COUNT), "each row"),
        (lambda: ATOM.kraus(pd.Series([1, 2], index=[1, 0])), "sort_index"),
        (lambda: mf.Fixed([U[:, 0], U[:, 1]]), "column_stack"),
        (lambda: mf.Fixed(qt.sigmay()), "eigenvectors"),
    ],
)
def test_what_can_be_read_in_two_ways(call, message):
    with pytest.warns(UserWarning, match=message) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


def test_what_cannot():
    assert mf.Records([[0], [1], [1]], [COUNT]).outcomes.shape == (3, 1)
    assert_array_equal(mf.qfi(QUBIT, 0.2, pd.Series([1, 9])[::-1]), mf.qfi(QUBIT, 0.2, [9, 1]))
    kets = [qt.Qobj(column) for column in U.T]
    assert_allclose(mf.Records([0, 1, 1], [kets] * 3).vectors[0], U.T[[0, 1, 1]])
    with pytest.raises(ValueError, match="pivot"):
        mf.Records(pd.DataFrame({"trajectory": [0, 0, 1, 1], "outcome": 1}), COUNT)


def test_a_selection_keeps_only_a_seed_that_repeats_it():
    def simulate(count, seed):
        return mf.simulate(QUBIT, 0.2, mf.Fixed(U), 30, trajectories=count, seed=seed)

    def qubits(theta):
        return 9 * [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))]

    records = simulate(3, 7)
    experiment = mf.MPSExperiment(qubits, 0.0)
    shots = experiment.simulate(0.1, trajectories=3, seed=7)
    for rows in (0, slice(2), [0, 1, 2], [True, True, False]):
        part = records[rows]
        assert_array_equal(simulate(len(part), part.seed).outcomes, part.outcomes)
        again = experiment.simulate(0.1, trajectories=len(part), seed=shots[rows].seed)
        assert_array_equal(again.outcomes, shots[rows].outcomes)
    for rows in (1, slice(None, None, -1), [0, 2], [0, 0], []):
        assert records[rows].seed is shots[rows].seed is None
    for rows in (True, np.False_, None, 1.0, [[0, 1]]):
        for each in (records, shots):
            with pytest.raises(IndexError, match="select trajectories"):
                each[rows]


def test_an_mps_is_copied_whole():
    psi, dpsi = (qtn.MPS_rand_state(4, 2, dtype=complex, seed=seed) for seed in (1, 2))
    state, before = mf.TangentMPS(psi, dpsi), (psi.to_dense(), dpsi.to_dense())
    for tensor in (*psi, *dpsi):
        tensor.data[...] = 0
    assert_allclose((state.psi.to_dense(), state.dpsi.to_dense()), before, atol=1e-15)


def test_what_is_not_an_mps_of_the_same_sites():
    psi = qtn.MPS_rand_state(3, 2, seed=1)
    with pytest.raises(TypeError, match="which is an operator"):
        mf.TangentMPS(psi, qtn.MPO_identity(3))
    first, last = (
        qtn.MatrixProductState(psi.arrays, sites=sites).view_as(qtn.MatrixProductState, L=4)
        for sites in ([0, 1, 2], [1, 2, 3])
    )
    with pytest.raises(ValueError, match="same sites"):
        mf.TangentMPS(first, last)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("name", [None, "outcome"])
def test_a_series_that_pandas_saved(tmp_path, index, name):
    pd.Series([True, False, True], name=name).to_csv(tmp_path / "a.csv", index=index)
    assert mf.Records.from_csv(tmp_path / "a.csv", COUNT).outcomes.tolist() == [[1, 0, 1]]


def test_doubts_about_a_series_that_pandas_saved(tmp_path):
    path, series = tmp_path / "a.csv", pd.Series([1.0, 0.0, 1.0])
    series[::-1].to_csv(path)
    with pytest.warns(UserWarning, match="line 3: the index"):
        mf.Records.from_csv(path, COUNT)
    series.to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"line 1: .*header that pandas writes"):
        mf.Records.from_csv(path, COUNT)
    MISSING.to_csv(path)
    with pytest.raises(ValueError, match="line 2: the outcome is missing"):
        mf.Records.from_csv(path, COUNT)


def test_none_of_the_libraries_is_imported():
    program = (
        "import sys, mpsfilter as mf; mf.qfi(mf.models.driven_atom(), 2, [500]);"
        "assert not {'qutip', 'dynamiqs', 'pandas', 'quimb'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("wrap", [lambda x: x, qt.Qobj])
def test_a_large_sparse_operator_is_refused_before_it_is_made_dense(wrap):
    lower = wrap(scipy.sparse.csr_matrix(scipy.sparse.eye(2**16, k=1)))
    named = {"parameters": ("omega", "gamma"), "unobserved": [lower]}
    drive = lower + wrap(scipy.sparse.csr_matrix(scipy.sparse.eye(2**16, k=-1)))
    for model, theta in [
        (lindblad(drive, [lower, lower], 0.01), 0.1),
        (
            lindblad(
                lambda omega: omega * drive, [lower, lambda gamma: gamma * lower], 0.01, **named
            ),
            [1, 1],
        ),
    ]:
        assert model.with_efficiency(0.5).dims == (2**16, 3)
        assert "d = 65536" in repr(model)
        with pytest.raises(ValueError, match=r"too large: its dimension is 65,536.* 68\.7 GB"):
            model.lindblad(theta)


@pytest.mark.parametrize("wrap", [lambda x: x, qt.Qobj])
def test_operators_that_are_held_sparse_are_copied_and_checked(wrap):
    lower = scipy.sparse.csr_matrix(scipy.sparse.diags(1j * np.arange(1.0, 300), 1))
    drive, dense = lower + lower.conj().T, lower.toarray()
    model = lindblad(wrap(drive), [wrap(lower), lambda theta: theta * dense.T], 0.01)
    with pytest.raises(ValueError, match="not Hermitian"):
        lindblad(wrap(lower), [], 0.01)
    with pytest.raises(ValueError, match=r"jumps must be square operators.*300"):
        lindblad(wrap(drive), [wrap(lower[1:, 1:])], 0.01)
    lower.data[:] = drive.data[:] = 0
    H, L = model.lindblad(2.0)
    np.testing.assert_array_equal([H, *L], [dense + dense.conj().T, dense, 2 * dense.T])
