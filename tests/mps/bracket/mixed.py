"""Density matrices and their derivatives in full, with none of the package's algebra."""

import numpy as np

import mpsfilter as mf
from tests.dense import mixed_qfi, random_state, random_tangent


def through(kraus, X, site, dims):
    """Apply a channel to one site of a matrix."""
    before, after = int(np.prod(dims[:site])), int(np.prod(dims[site + 1 :]))
    X = X.reshape(before, dims[site], after, before, dims[site], after)
    X = np.einsum("mij,ajbcld,mkl->aibckd", kraus, X, np.conj(kraus), optimize=True)
    return X.reshape(before * np.shape(kraus)[1] * after, -1)


def trace(size):
    """Return the channel that discards a site."""
    return np.eye(size)[:, None]


def of_sites(psi, dpsi, dims, channels):
    """Return ρ and ρ' of a vector of any norm, after a channel on some of its sites."""
    psi, dpsi = psi / np.linalg.norm(psi), dpsi / np.linalg.norm(psi)
    half = np.outer(dpsi - np.vdot(psi, dpsi) * psi, psi.conj())
    pair, dims = [np.outer(psi, psi.conj()), half + half.conj().T], list(dims)
    for site, kraus in channels.items():
        pair = [through(kraus, X, site, dims) for X in pair]
        dims[site] = np.shape(kraus)[1]
    return pair


def of_model(model, theta, n, output_only):
    """Return ρ and ρ' of the units, and perhaps the system, after the detector and n ≥ 1 steps."""
    K, dK = (
        np.einsum("lij,mjxy->lmixy", model.detector, X).reshape(-1, *X.shape[1:])
        for X in (model.branches(theta), model.branch_derivative(theta))
    )
    (_, k, d, _), start = K.shape, model.initial

    def step(left, X, right, last):
        size, maps = len(X) // d, np.einsum("mixy,mjwv->yvixjw", left, right.conj())
        if last and output_only:
            maps = np.einsum("yvixjx->yvij", maps)[:, :, :, None, :, None]
        X = np.einsum("aybv,yvixjw->aixbjw", X.reshape(size, d, size, d), maps, optimize=True)
        return X.reshape(size * k * maps.shape[3], -1)

    rho = start if start.ndim == 2 else np.outer(start, start.conj())
    drho = 0 * rho
    for done in range(1, n + 1):
        terms = (K, drho, K), (dK, rho, K), (K, rho, dK)
        rho, drho = step(K, rho, K, done == n), sum(step(*term, done == n) for term in terms)
    return rho, drho


def random_model(d, k, seed, *, hidden=0, rank=None, scale=1.0, drift=0.0):
    """Return a generic model at θ = 0, with ``hidden`` unobserved channels."""
    K, dK = random_tangent(d, k + hidden, seed)
    stack, slope = K.reshape(-1, d), dK.reshape(-1, d)
    inside = stack.conj().T @ slope
    generator = slope @ stack.conj().T - stack @ slope.conj().T - stack @ inside @ stack.conj().T
    rates, U = np.linalg.eigh(1j * generator)

    def all_of(theta):
        phases = np.exp(-1j * theta * scale * (rates - drift))
        return ((U * phases) @ U.conj().T @ stack).reshape(K.shape)

    options = {"initial": random_state(d, seed + 1, rank)}
    if hidden:
        return mf.Model.from_kraus(
            lambda t: all_of(t)[:k], unobserved=lambda t: all_of(t)[k:], **options
        )
    return mf.Model.from_kraus(
        all_of, derivative=lambda t: scale * (dK + 1j * drift * K), **options
    )


def assert_brackets(bracket, rho, drho):
    """Check both bounds, and that the operator attains the lower one. Return the QFI."""
    exact = mixed_qfi(rho, drho)
    slack = 1e-9 * exact + 1e-14  # the error of the reference, which squares amplitudes
    assert 0 <= bracket.lower <= exact + slack
    assert exact - slack <= bracket.upper < np.inf
    L = np.asarray(bracket.operator.to_dense())
    assert np.abs(L - L.conj().T).max() <= 1e-9 * np.abs(L).max()
    attained = np.vdot(L, 2 * drho - rho @ L).real
    assert bracket.lower - slack <= attained <= bracket.lower + 1e-6 * exact + slack
    return exact
