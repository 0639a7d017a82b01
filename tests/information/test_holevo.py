import cvxpy as cp
import numpy as np
import pytest

import mpsfilter as mf
from tests.varying import Setup, ket, mixed, slope


def result_of(state, theta):
    """Return the matrix of a state that nothing happens to."""
    d = len(state(np.asarray(theta, float)))
    return mf.qfi_matrix(mf.Model.from_kraus(lambda t: [np.eye(d)], initial=state), theta, 1)


def random_weights(p, seed, rank=None):
    root = np.random.default_rng(seed).normal(size=(p, rank or p))
    return root @ root.T


def by_convex_solver(rho, slopes, weights):
    """Minimise Tr WV over Hermitian X with ``Tr ρ'X = 1`` and ``V ≥ Tr ρXX``."""
    p, (values, U) = len(slopes), np.linalg.eigh(rho)
    root = U[:, values > 1e-12] * np.sqrt(values[values > 1e-12])
    X = [cp.Variable(rho.shape, hermitian=True) for _ in range(p)]
    V, R = cp.Variable((p, p), symmetric=True), cp.vstack([cp.vec(x @ root, "C") for x in X])
    conditions = [cp.bmat([[V, R], [R.H, np.eye(root.size)]]) >> 0]
    conditions += [cp.real(cp.trace(slopes[a] @ X[b])) == (a == b) for a, b in np.ndindex(p, p)]
    problem = cp.Problem(cp.Minimize(cp.trace(weights @ V)), conditions)
    return problem.solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", range(4))
def test_closed_form_for_two_parameters(seed):
    result = result_of(ket(3 + seed, seed), [0.3, 0.1])
    beta = abs(result.antisymmetric[0, 1]) / np.sqrt(np.linalg.det(result.matrix))
    assert result.holevo(result.matrix) == pytest.approx(4 / (1 + np.sqrt(1 - beta**2)), rel=1e-9)


def test_a_pure_qubit_has_the_greatest_incompatibility():
    result, weights = result_of(ket(2, 0), [0.3, 0.1]), random_weights(2, 0)
    product = weights @ np.linalg.inv(result.matrix)
    expected = product.trace() + 2 * np.sqrt(np.linalg.det(product))
    assert result.holevo(weights) == pytest.approx(expected, rel=1e-9)


def test_tomography_of_a_mixed_qubit():
    result = result_of(
        lambda t: np.array([[1 + t[2], t[0] - 1j * t[1]], [t[0] + 1j * t[1], 1 - t[2]]]) / 2,
        [0, 0.36, 0.48],
    )
    assert result.holevo() == pytest.approx(3 + 2 * 0.6 - 0.6**2, rel=1e-9)


@pytest.mark.parametrize(
    ("start", "p", "rank"),
    [(ket(2, 7), 3, 3), (ket(2, 7), 4, 4), (ket(2, 7), 4, 2), (mixed(2, 7), 3, 3)],
)
def test_matches_a_convex_solver(start, p, rank):
    setup, theta = Setup(2, 3, start), np.array([0.3, 0.1, -0.2, 0.05])[:p]
    slopes = [slope(lambda t: setup.state(t, 1), theta, axis) for axis in np.eye(p)]
    weights = random_weights(p, p, rank)
    expected = by_convex_solver(setup.state(theta, 1), slopes, weights)
    assert mf.qfi_matrix(setup.model, theta, 1).holevo(weights) == pytest.approx(expected, rel=1e-6)


def test_one_quantity_costs_its_variance():
    result, c = result_of(ket(4, 0), [0.3, 0.1, 0.2]), np.array([1, -2, 0.5])
    inverse = np.linalg.inv(result.matrix)
    assert result.holevo(np.outer(c, c)) == pytest.approx(c @ inverse @ c, rel=1e-7)
    assert result.holevo([0, 2, 0]) == pytest.approx(2 * inverse[1, 1])
    assert result.holevo([0, 0, 0]) == 0


def test_units_do_not_matter():
    state, theta, units = ket(4, 0), np.array([0.3, 0.1, 0.2]), np.array([1e6, 1, 1e-6])
    plain, scaled = result_of(state, theta), result_of(lambda t: state(t * units), theta / units)
    weights = random_weights(3, 0)
    assert scaled.holevo(weights * np.outer(units, units)) == pytest.approx(plain.holevo(weights))
    assert scaled.holevo() == pytest.approx(plain.holevo(units**-2))


def test_singular_matrix():
    state = ket(4, 0)
    plain = result_of(state, [0.3, 0.1])
    result = result_of(lambda t: state(np.array([t[0] + t[1], t[2]])), [0.2, 0.1, 0.1, 5.0])
    seen = np.array([[1, 1, 0, 0], [0, 0, 1, 0]])
    assert result.holevo(seen.T @ seen) == pytest.approx(plain.holevo())
    assert result.holevo(result.matrix) == pytest.approx(plain.holevo(plain.matrix))
    for weights in (None, [1, 1, 1, 0], [0, 0, 1, 1e-30]):
        with pytest.raises(ValueError, match="singular"):
            result.holevo(weights)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 1, 1], "must have shape"),
        ([1, -1e-20], "positive semidefinite"),
        ([[1, 2], [2, 1]], "positive semidefinite"),
        ([[1, 1], [1, 0]], "positive semidefinite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([1, np.nan], "finite"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=f"weights .*{message}"):
        result_of(ket(3, 0), [0.3, 0.1]).holevo(weights)
