"""Fits and studies of the ZZJ measurement, beside NumPy that is vectorised over the records."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

import mpsfilter as mf
from mpsfilter._types import Array
from mpsfilter.kernels.batched.conditions import balanced_basis
from mpsfilter.mps.chain import times
from mpsfilter.mps.tangent import sweep_of
from mpsfilter.numerics.linear import dagger, expectations
from mpsfilter.runtime.seeds import draw
from validation.benchmarks.machine import peak_flops
from validation.benchmarks.timing import Row, duration, race, tenfold

THETA, COUNT, SITES = 0.1, 2000, 400
Family = Callable[[float], Sequence[Array]]


def qubit(n: int) -> Family:
    """Return θ → the tensors of n units of the paper's qubit, and of the qubit itself."""
    model = mf.models.decay_qubit()

    def family(theta: float) -> list[Array]:
        site = model.kraus(theta).transpose(2, 0, 1)
        first = np.tensordot(model.initial, site, 1)[None]
        return [first, *[site] * (n - 1), np.eye(2)[:, :, None]]

    return family


def generic(n: int, bond: int = 8, k: int = 3) -> Family:
    """Return θ → ``A + θB``, with random complex tensors that differ from site to site."""
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, n, bond, k, bond, 2)) @ [1, 1j] / np.sqrt(2 * k * bond)

    def family(theta: float) -> list[Array]:
        first, *middle, last = A + theta * B
        return [first[:1], *middle, last[:, :, :1]]

    return family


def numpy_likelihoods(family: Family, bras: Sequence[Array], thetas: Array) -> Array:
    """Return ``(θ, records)``, for conjugated vectors ``(k, records)`` at each site."""
    values = np.zeros((len(thetas), bras[0].shape[1]))
    for theta, total in zip(thetas, values, strict=True):
        left, gram = np.ones((1, len(total)), complex), np.ones((1, 1))
        for j, (tensor, bra) in enumerate(zip(family(theta), bras, strict=True)):
            bond, k, right = tensor.shape
            matrix = tensor.reshape(bond, -1)
            joint = (matrix.T @ left).reshape(k, right, -1)
            left = joint[0] * bra[0]
            for i in range(1, k):
                left += joint[i] * bra[i]
            gram = tensor.reshape(-1, right).conj().T @ (gram @ matrix).reshape(-1, right)
            if j % 100 == 0 or j == len(bras) - 1:
                norms, size = np.linalg.norm(left, axis=0), gram.trace().real
                left, gram = left / norms, gram / size
                total += 2 * np.log(norms) - np.log(size)
    return values


def numpy_mle(family: Family, vectors: Sequence[Array], grid: Array) -> Array:
    """Return the top of a parabola through each record's best point of a grid, unchecked."""
    values = numpy_likelihoods(family, [site.T.conj().copy() for site in vectors], grid)
    best = values.argmax(axis=0).clip(1, len(grid) - 2)
    low, middle, high = (values[best + j, np.arange(len(best))] for j in (-1, 0, 1))
    shift = (0.5 * (low - high) / (low - 2 * middle + high)).clip(-1, 1)
    return grid[best] + shift * (grid[1] - grid[0])


def numpy_study(experiment: mf.MPSExperiment, family: Family, grid: Array) -> Array:
    """Sample all the records at once, with our environments and rule for the bases, and fit."""
    rng, swept, vectors = np.random.default_rng(1), sweep_of(experiment.state), []
    left, dleft = np.ones((COUNT, 1)), np.full((COUNT, 1), swept.weight)
    for site in swept.sites:
        a, u = times(left, site.tensor) * site.scale, times(dleft, site.dtensor) * site.dscale
        bra = dagger(a)
        rho, x = times(a, site.norms) @ bra, times(u, site.overlaps) @ bra
        norm, along = (each.trace(axis1=1, axis2=2)[:, None, None] for each in (rho, x))
        rho, x = rho / norm, x - along / norm * rho
        bases = balanced_basis(rho, x - dagger(x))
        found = draw(expectations(rho, bases), rng.random(COUNT))
        vectors.append(bases[np.arange(COUNT), :, found])
        row = vectors[-1].conj()[:, None, :] / np.sqrt(norm.real)
        left, dleft = (row @ a)[:, 0], (row @ u)[:, 0]
    return numpy_mle(family, vectors, grid)


def _bounds(experiment: mf.MPSExperiment) -> tuple[float, float]:
    """Return 15 standard errors to each side."""
    reach = 15 / np.sqrt(experiment.state.qfi())
    return THETA - reach, THETA + reach


def mps_fits() -> Iterator[Row]:
    for name, family in [("the paper's qubit", qubit(SITES)), ("bond 8, k = 3", generic(SITES))]:
        experiment = mf.MPSExperiment(family, THETA)
        records, bounds = (
            experiment.simulate(THETA, trajectories=COUNT, seed=1),
            _bounds(experiment),
        )
        grid = np.linspace(*bounds, 61)  # two points for each standard error
        fit = partial(experiment.mle, records, bounds)
        rival = partial(numpy_mle, family, records.vectors, grid)
        miss = np.quantile(np.abs(fit().theta - rival()), 0.99) * np.sqrt(experiment.state.qfi())
        ours, theirs = race(fit, rival, rounds=2, warm=True)
        peer = f"NumPy, 61 points and a parabola, 99% within {miss:.1g} σ: {duration(theirs)}"
        job = f"`MPSExperiment.mle`, 2,000 × 400 sites, {name}, bounds of ±15 σ"
        yield Row(job, duration(ours), peer, f"{theirs / ours:.1f}×")

        study = partial(experiment.study, THETA, bounds=bounds, trajectories=COUNT, seed=1)
        ours, theirs = race(
            study, partial(numpy_study, experiment, family, grid), rounds=1, warm=True
        )
        peer = f"NumPy, with the same fit: {duration(theirs)}"
        yield Row(
            "`MPSExperiment.study` of the same", duration(ours), peer, f"{theirs / ours:.1f}×"
        )

        thetas, bras = grid[:16], [site.T.conj().copy() for site in records.vectors]
        ours, theirs = race(
            partial(experiment.log_likelihood, records, thetas),
            partial(numpy_likelihoods, family, bras, thetas),
            rounds=2,
        )
        work = sum(8 * (site.size + site[0].size) for site in family(THETA)) * COUNT * len(thetas)
        result = f"{theirs / ours:.1f}×; {work / ours / peak_flops():.0%} of the limit in flops"
        job = "`MPSExperiment.log_likelihood` of the same, at 16 θ"
        yield Row(job, duration(ours), f"NumPy: {duration(theirs)}", result)


def _study(bounds: tuple[float, float] | None, n: int) -> Callable[[], object]:
    experiment = mf.MPSExperiment(partial(mf.output_mps, mf.models.decay_qubit(), n=n), THETA)
    bounds = bounds or _bounds(experiment)
    return partial(experiment.study, THETA, bounds=bounds, trajectories=COUNT, seed=1)


def mps_length() -> Iterator[Row]:
    for name, bounds in [("bounds of ±15 σ", None), ("fixed bounds", (-0.1, 0.3))]:
        job = f"`MPSExperiment.study` of the qubit's `output_mps`, 2,000 × {{}} sites, {name}"
        yield tenfold(job, partial(_study, bounds), SITES, rounds=1)
