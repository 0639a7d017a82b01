"""Likelihoods in plain NumPy, with joint operators and density matrices, as a check."""

import itertools

import numpy as np

import mpsfilter as mf
from mpsfilter.dynamics.access import detector_at
from tests.dense import random_state, random_unitary


def probability(model, records, theta):
    return np.exp(log_probability(model, records, theta))


def log_probability(model, records, theta, row=0):
    """Return the log-likelihood of one record."""
    total, rho = conditioned(model, records, theta, row)
    if records.final_vectors is None:
        return total
    final = records.final_vectors[row]
    return total + np.log(np.vdot(final, rho @ final).real)


def final_state(model, records, theta):
    """Return the state after a record, with the record's probability as its trace."""
    total, rho = conditioned(model, records, theta)
    return np.exp(total) * rho


def conditioned(model, records, theta, row=0):
    branches, detector = model.branches(theta), detector_at(model, theta)
    _, k, d, _ = branches.shape
    start = model.initial_at(theta)
    rho = start if start.ndim == 2 else np.outer(start, start.conj())
    vectors, total = iter(records.vectors[row]), 0.0
    for stage in records.stages:
        V = np.eye(len(rho) // d * k)
        if stage.tuning is not None and stage.tuning.absorbers is not None:
            V = stage.tuning.absorbers[stage.tuning.index[row]]
            psi = stage.tuning.prepared[stage.tuning.index[row]].ravel()
            rho = np.outer(psi, psi.conj())
        r = len(V) // k
        # From system ⊗ absorber to unit ⊗ system ⊗ absorber, for each way that nobody observes.
        joint = np.einsum("tjsi,miab->mjatbs", V.reshape(r, k, r, k), branches)
        isometries = np.einsum("lij,mjx->lmix", detector, joint.reshape(len(joint), k, -1))
        for vector in itertools.islice(vectors, stage.steps):
            steps = (vector.conj() @ isometries).reshape(-1, d * r, d * r)
            rho = (steps @ rho @ steps.conj().swapaxes(1, 2)).sum(axis=0)
            total, rho = total + np.log(rho.trace().real), rho / rho.trace()
    return total, rho


def all_records(model, strategy, n):
    """Return every possible record of a strategy, in the order of the outcomes as digits."""
    found = []
    for outcomes in itertools.product(range(model.dims[1]), repeat=n):
        if strategy.measure_system:
            lab = mf.MeasurementFilter(model, strategy.theta0, absorber=strategy.absorber)
        else:
            lab = mf.Experiment(model, strategy, n)
        for outcome in outcomes:
            lab.update(outcome)
        if strategy.measure_system:
            found += [lab.records(final) for final in range(len(lab.final_basis()))]
        else:
            found.append(lab.records())
    return found


def summed_cfi(model, records, theta, h=1e-3):
    """Return Σ p'²/p over a list of records, by a five-point difference."""
    p = np.array(
        [[probability(model, r, theta + j * h) for j in range(-2, 3)] for r in records],
    )
    return ((p @ [1, -8, 0, 8, -1] / (12 * h)) ** 2 / p[:, 2]).sum()


def leaky(d, k, seed):
    """Return a random model with two unobserved Kraus operators."""
    whole = mf.models.random(d, k + 2, seed)
    return mf.Model.from_kraus(
        lambda theta: whole.kraus(theta)[:k], unobserved=lambda theta: whole.kraus(theta)[k:]
    )


def mixed_input(d, k, seed):
    """Return a random model whose units arrive in a mixed state."""
    U, frame = random_unitary(d * k, seed), random_unitary(d * k, seed + 1)
    energies = np.linspace(-1.5, 1.5, d * k)
    return mf.Model.from_unitary(
        lambda theta: (frame * np.exp(1j * theta * energies)) @ frame.conj().T @ U,
        (d, k),
        input_state=random_state(k, seed, rank=2),
    )


#: Models with d = 2 and k = 3, one for each kind of imperfection.
MODELS = {
    "ideal": mf.models.random(2, 3, 1).with_initial(random_state(2, 2)),
    "detector": mf.models.random(2, 3, 2).with_efficiency([0.8, 0.4]),
    "unobserved": leaky(2, 3, 3),
    "mixed input": mixed_input(2, 3, 4),
    "mixed start": mf.models.random(2, 3, 5).with_initial(random_state(2, 6, rank=2)),
    "everything": leaky(2, 3, 7).with_efficiency(0.7).with_initial(random_state(2, 8, rank=2)),
}


def strategies(k, theta0=0.3, bounds=(0.0, 0.8)):
    """Return one strategy of each kind, all of which change stage within three steps."""
    fixed = mf.Fixed(random_unitary(k, 9))
    return {
        "fixed": fixed,
        "absorber": mf.Adaptive(theta0),
        "bare": mf.Adaptive(theta0, absorber=False),
        "absorber, final": mf.Adaptive(theta0, measure_system=True),
        "bare, final": mf.Adaptive(theta0, absorber=False, measure_system=True),
        "absorber, restart": mf.Adaptive(theta0, restart=2),
        "bare, restart": mf.Adaptive(theta0, absorber=False, restart=1),
        "two stages": mf.TwoStage(fixed, 0.4, bounds),
        "idle absorber": mf.TwoStage(mf.Adaptive(theta0), 0.4, bounds, absorber=False),
        "many stages": mf.MultiStage(fixed, bounds, first_steps=1),
        "many stages, bare": mf.MultiStage(fixed, bounds, absorber=False, first_steps=1),
    }
