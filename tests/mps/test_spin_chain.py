"""`SpinChain` against a dense two-sided master equation, closed forms and the dense model."""

import math
import pickle
from functools import reduce

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import qutip
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import mpsfilter as mf
from mpsfilter.mps.spins.evolution import Evolution
from mpsfilter.mps.spins.gates import Pairs
from mpsfilter.mps.spins.operators import as_jumps, as_start, as_terms
from validation.checks.spins import LOWER, N, X, driven, random_chain

Z, FREE = np.diag([1.0, -1]), np.zeros((4, 4))


def placed(operator, site, sites, d=2):
    return reduce(
        np.kron, [np.eye(d**site), operator, np.eye(d ** (sites - site) // len(operator))]
    )


def two_sided(operators, ket, theta, time, delta=2e-3):
    """Return −2 log |Tr ρ| / δ², extrapolated from δ and 2δ, for θ → (H, jumps)."""

    def at(delta):
        (H, L), (G, M) = operators(theta - delta), operators(theta + delta)
        A, B = (-1j * h - sum(j.conj().T @ j for j in js) / 2 for h, js in [(H, L), (G, M)])
        one = np.eye(len(H))
        pairs = [(A, one), (one, B), *zip(L, M, strict=True)]
        flow = sum(sp.kron(left, right.conj(), "csr") for left, right in pairs)
        rho = expm_multiply(time * flow, np.outer(ket, ket.conj()).ravel())
        return -2 * math.log(abs(rho @ one.ravel())) / delta**2

    return (4 * at(delta) - at(2 * delta)) / 3


def assert_agrees(found, reference, rtol):
    assert found.converged
    assert not found.advice
    assert abs(found.value - reference) <= found.error <= rtol * found.value
    assert found.error == pytest.approx(sum(found.errors.values()))


def field(sites, operator=X / 2):
    return lambda theta: qtn.LocalHam1D(sites, FREE, theta * operator)


@pytest.mark.parametrize(("sites", "d"), [(2, 2), (4, 2), (3, 3), (2, 4)])
def test_any_terms_jumps_and_start_give_the_two_sided_equation(sites, d):
    rng = np.random.default_rng(sites + d)
    pairs, fields, jumps, kets = (
        (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / (2 * shape[-1]) ** 0.5
        for shape in [(sites - 1, 2, d * d, d * d), (sites, d, d), (3, d, d), (sites, d)]
    )
    pairs, fields = ((each + each.conj().swapaxes(-1, -2)) / 2 for each in (pairs, fields))
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)

    def turning(theta):
        return np.exp(2j * theta) * jumps[0] + theta**2 * jumps[1]

    def hamiltonian(theta):  # every term is given from right to left
        H2 = {(j + 1, j): a + np.sin(theta) * b for j, (a, b) in enumerate(pairs)}
        return qtn.LocalHam1D(sites, H2, dict(enumerate(fields)))

    def dense(theta):
        terms = (pairs[:, 0] + np.sin(theta) * pairs[:, 1]).reshape(-1, d, d, d, d)
        terms = terms.transpose(0, 2, 1, 4, 3).reshape(-1, d * d, d * d)
        H = sum(placed(h, j, sites, d) for part in (terms, fields) for j, h in enumerate(part))
        L = [(turning(theta), 0), (jumps[2], 0), *((theta * jumps[1], j) for j in range(1, sites))]
        return H, [placed(jump, j, sites, d) for jump, j in L]

    given = {0: [turning, jumps[2]], None: lambda theta: [theta * jumps[1]]}
    found = mf.SpinChain(hamiltonian, given, initial=list(kets)).qfi(0.4, 1.5, rtol=1e-4)
    assert_agrees(found, two_sided(dense, reduce(np.kron, kets), 0.4, 1.5), 1e-4)
    assert found.errors["bond"] == 0


@pytest.mark.parametrize(("sites", "d", "cap"), [(4, 2, 12), (5, 2, 16), (3, 3, 12)])
def test_a_capped_bond_from_an_entangled_start_is_within_its_error(sites, d, cap):
    chain, model = random_chain(sites, d, seed=47)
    found = chain.qfi(0.3, 1, rtol=0.1, max_bond=cap)
    assert_agrees(found, mf.qfi(model, 0.3, 100, continuous=True), 0.1)
    assert found.bond <= cap
    assert found.errors["bond"] > 0


def test_bonds_that_agree_by_chance_are_not_trusted():
    chain, model = random_chain(3, 3, seed=372)  # bonds 3 to 8 are all about 1% too high
    found = chain.qfi(0.3, 2, rtol=0.1, max_bond=8)
    assert_agrees(found, mf.qfi(model, 0.3, 200, continuous=True), 0.1)


@pytest.mark.parametrize(("sites", "d"), [(3, 2), (2, 3)])
def test_the_rate_is_that_of_the_dense_model(sites, d):
    chain, model = random_chain(sites, d, seed=5)
    assert_agrees(chain.qfi_rate(0.3, 1e-3), mf.qfi_rate(model, 0.3, continuous=True), 1e-3)


def test_the_bond_grows_and_the_step_shrinks_with_the_tolerance():
    rough, fine = (driven(5).qfi(2, 5, rtol) for rtol in (0.05, 1e-5))
    assert_agrees(rough, 37.254604, 0.05)
    assert_agrees(fine, 37.254604, 1e-5)
    assert rough.bond < fine.bond
    assert rough.step > fine.step


def test_a_long_chain_keeps_its_digits():
    """In the Frobenius norm, the part of this ρ that has a trace is 2⁻⁷⁵ of the whole."""
    found = mf.SpinChain(field(150), None).qfi(1, 1, max_bond=4)
    assert_agrees(found, 150, 1e-3)


def test_the_relative_error_of_a_small_bond_does_not_grow_with_the_length():
    def at(spins):
        H, dH = (
            as_terms(qtn.LocalHam1D(spins, *x)) for x in [(2 * np.kron(N, N), X), (FREE, X / 2)]
        )
        L = as_jumps(LOWER, spins, 2)
        run = Evolution(as_start(None, spins, 2), Pairs(H, dH, L, 0 * L).gates(0.25), bond=16)
        list(run.advance(8))
        return run.history[-1]

    short, longer = at(10), at(20)
    assert at(100) == pytest.approx(short + 9 * (longer - short), rel=3e-4)


def test_the_rate_of_free_atoms_is_four_for_each():
    assert_agrees(driven(6, interaction=0).qfi_rate(2, max_bond=6), 24, 0.01)


def test_a_ghz_state_in_any_norm_has_the_heisenberg_limit():
    ghz = qtn.MPS_ghz_state(30).multiply_each(1e20)
    found = mf.SpinChain(field(30, Z / 2), None, initial=ghz).qfi(0.5, 2)
    assert_agrees(found, 30**2 * 2**2, 1e-6)


def test_the_phase_of_a_jump_has_four_times_the_variance_of_the_count():
    chain = mf.SpinChain(
        qtn.LocalHam1D(7, np.kron(Z, Z)), lambda phi: np.exp(1j * phi) * LOWER, initial=[0, 1]
    )
    assert_agrees(chain.qfi(0.2, 1, 1e-3), 4 * 7 * math.exp(-1) * (1 - math.exp(-1)), 1e-3)


def test_a_jump_that_is_a_number_emits_coherent_light():
    chain = mf.SpinChain(qtn.LocalHam1D(3, FREE), {1: lambda alpha: alpha * np.eye(2)})
    assert_agrees(chain.qfi_rate(0.7), 4, 1e-6)
    assert_agrees(chain.qfi(0, 3), 12, 1e-6)


def test_sites_that_no_term_covers_still_emit():
    chain = mf.SpinChain(qtn.LocalHam1D(4, {(1, 2): FREE}), [lambda a: a * np.eye(2)])
    assert_agrees(chain.qfi(1, 1), 16, 1e-6)


@pytest.mark.parametrize(("unit", "second"), [(1e-9, 1), (1e9, 1), (1, 1e-7), (1, 1e7)])
def test_units_and_the_zero_of_energy_do_not_matter(unit, second):
    def hamiltonian(theta):
        H1 = theta / unit * (X / 2 + 1e3 * np.eye(2))
        return qtn.LocalHam1D(3, 2 * np.kron(N, N) / second, H1 / second)

    found = mf.SpinChain(hamiltonian, [LOWER / second**0.5]).qfi(2 * unit, 2 * second)
    assert found.value * unit**2 == pytest.approx(driven(3).qfi(2, 2).value, rel=1e-7)


def test_no_information_is_a_converged_zero():
    dark = mf.SpinChain(field(6, Z), [LOWER])
    constant = mf.SpinChain(field(6)(1.0), [LOWER])
    emptying = mf.SpinChain(field(3, Z), [LOWER], initial=[0.6, 0.8])
    for found in [dark.qfi(1, 3), constant.qfi(1, 1), driven(6).qfi(2, 0), emptying.qfi_rate(1)]:
        assert found.converged
        assert 0 <= found.value <= found.error < 1e-8


def test_operators_and_states_of_other_libraries():
    builder = qtn.SpinHam1D()
    builder += 1.0, "Z", "Z"

    def hamiltonian(theta):
        return qtn.LocalHam1D(3, builder.build_local_ham(3).terms, theta * qu.pauli("X"))

    up = qtn.MPS_computational_state("111")
    values = [
        mf.SpinChain(hamiltonian, jumps, initial=initial).qfi(1, 1).value
        for jumps, initial in [
            ([LOWER], [0, 1]),
            (qutip.destroy(2), qutip.basis(2, 1)),
            ([qu.destroy(2)], up),
            (dict.fromkeys(range(3), sp.csr_array(LOWER)), 3 * [qutip.basis(2, 1)]),
            (lambda theta: {None: [LOWER]}, 3 * [qu.down()]),
        ]
    ]
    assert values == pytest.approx(5 * values[:1], rel=1e-10)


@pytest.mark.parametrize(
    ("call", "part", "advice"),
    [
        (lambda: driven(8, 4, 0.01).qfi(2, 6, max_bond=8), "bond", "Raise max_bond, which is 8"),
        (lambda: driven(8, 4, 0.01).qfi(2, 6, budget=0.7), "bond", "budget to at least"),
        (lambda: driven(4).qfi(2, 1, max_bond=2), "bond", "Raise max_bond"),
        (lambda: driven(3, 1e4).qfi(2, 5, budget=0.1), "step", "rotating frame"),
        (lambda: driven(2, 1, 1e-4).qfi_rate(2, budget=0.1), "settling", "relaxes slowly"),
        (lambda: mf.SpinChain(field(2, Z), {0: LOWER}, initial=[0.6, 0.8]).qfi_rate(1, budget=0.1),
         "settling", "many stationary states"),
        (lambda: driven(2).qfi(2, 1, rtol=1e-13), "rounding", "Raise rtol"),
    ],
)  # fmt: skip
def test_a_chain_that_does_not_converge_says_why(call, part, advice):
    with pytest.warns(RuntimeWarning, match=advice) as caught:
        found = call()
    assert caught[0].filename == __file__
    assert not found.converged
    assert max(found.errors, key=found.errors.get) == part
    assert "not converged" in repr(found)


def test_a_plateau_before_slow_shelving_is_not_taken_for_the_rate():
    def between(to, source):
        return np.outer(np.eye(3)[to], np.eye(3)[source])

    chain = mf.SpinChain(
        lambda t: qtn.LocalHam1D(2, np.zeros((9, 9)), t * (between(0, 1) + between(1, 0))),
        [between(0, 1), 1e-3 * between(2, 1), 1e-3 * between(0, 2)],
    )
    with pytest.warns(RuntimeWarning, match="has not settled"):
        assert not chain.qfi_rate(1, budget=0.3).converged


def test_a_run_that_diverges_has_no_finite_error(monkeypatch):
    monkeypatch.setattr(Pairs, "gates", lambda *_: 3 * [2 * [np.full((33, 32), 1e200)]])
    with pytest.warns(RuntimeWarning, match="has not reached"):
        assert driven(4).qfi(2, 1, budget=0.1).error == math.inf


def test_summaries():
    found = driven(3).qfi_rate(2)
    assert "per unit time" in repr(found)
    assert "from settling" in repr(found)
    assert "per unit time" not in repr(driven(3).qfi(2, 1))
    assert pickle.loads(pickle.dumps(found)) == found
    assert "constant, on 3 sites" in repr(mf.SpinChain(field(3)(1), {0: LOWER}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": np.eye(8)}, "must be a quimb LocalHam1D"),
        ({"hamiltonian": lambda t: qtn.MPO_ham_ising(3)}, "got MatrixProductOperator"),
        ({"hamiltonian": qtn.LocalHam1D(3, FREE, cyclic=True)}, "is cyclic"),
        ({"hamiltonian": qtn.LocalHam1D(3, {(0, 2): FREE})}, r"a term on \(0, 2\)"),
        ({"hamiltonian": qtn.LocalHam1D(3, {(2, 3): FREE})}, "among the sites 0 to 2"),
        ({"hamiltonian": qtn.LocalHam1D(1, FREE)}, "has no terms"),
        ({"hamiltonian": qtn.LocalHam1D(3, np.eye(6))}, r"shape \(d², d²\)"),
        ({"hamiltonian": qtn.LocalHam1D(3, {(0, 1): FREE, (1, 2): np.eye(9)})}, "one dimension"),
        ({"hamiltonian": qtn.LocalHam1D(3, np.eye(49))}, "the limit is 6"),
        ({"hamiltonian": field(3, LOWER)}, r"on \(0, 1\) is not Hermitian"),
        ({"hamiltonian": field(3, np.nan * X)}, "must be finite"),
        ({"hamiltonian": lambda a, b: None}, "must take one argument"),
        ({"hamiltonian": lambda t: t[0]}, "hamiltonian failed at θ = 1"),
        ({"jumps": [np.eye(3)]}, r"jumps must be square operators, of shape \(count, 2, 2\)"),
        ({"jumps": {1: np.eye(4)}}, r"jumps\[1\] must be square"),
        ({"jumps": {3: LOWER}}, "a site of jumps must be in the range 0 to 2"),
        ({"jumps": {(0, 1): FREE}}, "a site of jumps must be a whole number"),
        ({"jumps": lambda t: np.sqrt(t - 1) * LOWER}, "jumps cannot be differentiated"),
        ({"initial": [1, 1]}, "on site 0, must be normalised"),
        ({"initial": np.eye(8)[0]}, "initial must be a ket of dimension 2"),
        ({"initial": qtn.MPS_computational_state("00")}, "same number of sites, got 2 and 3"),
        ({"initial": qtn.MPS_product_state(3 * [np.zeros(2)])}, "its norm is 0"),
        ({"initial": lambda t: [1, 0]}, "cannot be a function"),
        ({"theta": [1, 2]}, "theta must be a single number"),
        ({"time": -1}, "time must not be negative"),
        ({"rtol": 0}, "rtol must lie between"),
        ({"max_bond": 0}, "max_bond must be at least 1"),
    ],
)
def test_bad_input_is_named(changes, message):
    making = {"hamiltonian": field(3), "jumps": [LOWER], "initial": None}
    given = making | {"theta": 1.0, "time": 1.0} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        mf.SpinChain(**{name: given.pop(name) for name in making}).qfi(**given)


def test_a_closed_chain_has_no_rate():
    with pytest.raises(ValueError, match="no jumps"):
        mf.SpinChain(field(3), []).qfi_rate(1)
