"""The probability of a record under an MPS, and its interpolation over θ."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mpsfilter._types import Array
from mpsfilter.inference.likelihood import Likelihoods
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.series import evaluate
from mpsfilter.mps.chain import Chain, times
from mpsfilter.numerics.chebyshev import fitter, lobatto, local, place
from mpsfilter.numerics.search import Landscape, Ruler
from mpsfilter.runtime.limits import require_memory

#: Errors of interpolation, as shares of a record's largest probability: one that needs no more
#: nodes, one that is worth a warning, and one too large to be put down to noise.
_EXACT, _NOTABLE, _UNRESOLVED = 1e-9, 1e-3, 0.02
_MAX_DEGREE = 4096


def project(left: Array, tensor: Array, vectors: Array) -> tuple[Array, Array]:
    """Find ``vectors[t]`` on one site of a right-canonical MPS, for each trajectory t.

    Returns:
        The new left vectors, of norm 1, and the conditional probabilities.
    """
    left = (vectors.conj()[:, None, :] @ times(left, tensor))[:, 0]
    norms = np.linalg.norm(left, axis=1)
    return left / np.where(norms > 0, norms, 1)[:, None], norms**2


def site_logs(state: Chain, vectors: Sequence[Array]) -> Iterator[Array]:
    """Yield the log-probability of each trajectory's vector at each site, given those before."""
    left = np.ones((len(vectors[0]), 1), complex)
    for tensor, measured in zip(state.tensors, vectors, strict=False):
        left, probabilities = project(left, tensor, measured)
        yield np.log(probabilities, out=np.full(len(left), -np.inf), where=probabilities > 0)


class StateLikelihoods(Likelihoods):
    """``log ‖⟨e_1 … e_m|Ψ(θ)⟩‖²``, for a family of normalised, right-canonical states."""

    def __init__(
        self, family: Callable[[float], Chain], vectors: Sequence[Array], theta0: float
    ) -> None:
        self._family, self._vectors, self._theta0 = family, vectors, theta0

    def __len__(self) -> int:
        return len(self._vectors[0])

    def at(self, thetas: Array, threads: int = 1) -> Array:
        values = np.zeros((len(thetas), len(self)))
        for theta, total in zip(thetas.tolist(), values, strict=True):
            total += sum(site_logs(self._family(theta), self._vectors))
        return values.T

    def within(self, bounds: tuple[float, float]) -> Landscape:
        function = Interpolated(self, bounds)
        function.confirm(np.clip([self._theta0], *bounds))
        return function.landscape()


class Interpolated:
    """The log-likelihoods of many records, from a few values of θ that all of them share.

    A state from DMRG jumps in gauge and phase, but a record's probability is smooth in θ. Each is
    expanded in Chebyshev polynomials, and the nodes are doubled until the series have converged.
    """

    def __init__(self, exact: StateLikelihoods, bounds: tuple[float, float]) -> None:
        self._exact, self._bounds = exact, bounds
        self._values = exact.at(place(lobatto(17), *bounds)).T
        self._errors = np.full(len(exact), np.inf)
        self._converge()

    def _converge(self) -> None:
        """Fit, and add nodes until the series' tails are negligible, or are down to noise."""
        while True:
            degree, before = len(self._values) - 1, self._errors.max()
            self._top = self._values.max(axis=0)  # −inf for a record that is impossible everywhere
            series = fitter(lobatto(degree + 1)) @ np.exp(self._values - np.nan_to_num(self._top))
            self._series = series.T[:, :, None].copy()
            # The terms left out are taken to fall as the last two eighths of the series do.
            earlier, last = np.abs(series[-degree // 4 :]).reshape(2, degree // 8, -1).sum(axis=1)
            self._errors = 2 * last * last / np.maximum(earlier, last + 1e-300)
            if (error := self._errors.max()) < _EXACT or before / 2 < error < _UNRESOLVED:
                return
            self._double()

    def _double(self) -> None:
        degree, (low, high) = len(self._values) - 1, self._bounds
        if degree == _MAX_DEGREE:
            raise ValueError(
                f"the likelihood is not resolved by {degree + 1} values of θ in the bounds "
                f"({low:g}, {high:g}). Narrow the bounds; or else the family jumps or is noisy."
            )
        require_memory(10.0 * self._values.nbytes, f"fitting {len(self._exact):,} records at once")
        between = self._exact.at(place(lobatto(2 * degree + 1)[1::2], low, high)).T
        self._values = np.insert(self._values, np.arange(1, degree + 1), between, axis=0)

    def confirm(self, thetas: Array) -> bool:
        """Refine until the series give the exact values at these θ. Say if they did at once."""
        exact, nodes = self._exact.at(thetas), len(self._values)
        rows, points = np.repeat(np.arange(len(exact)), len(thetas)), np.tile(thetas, len(exact))
        while True:
            found = np.exp(np.minimum(exact - np.nan_to_num(self._top)[:, None], 9)).ravel()
            miss = np.abs(found - self._shares(rows, points)).max()
            if miss <= 10 * max(self._errors.max(), _EXACT):
                return nodes == len(self._values)
            self._double()
            self._errors = np.full(len(exact), np.inf)
            self._converge()

    def landscape(self) -> Landscape:
        """Return the likelihoods with Bernstein's bound on how fast they can vary.

        A polynomial of degree m oscillates with a frequency of at most ``m / √(1 − x²)``, and the
        Fisher information of such an oscillation is the square of its frequency.
        """
        sizes, x = np.abs(self._series).max(axis=(0, 2)), lobatto(33)
        degree = 1 + np.flatnonzero(sizes > 1e-2 * sizes[0]).max(initial=0)
        return Landscape(self, Ruler(place(x, *self._bounds), degree * np.arccos(-x)), self._doubts)

    def _doubts(self, peaks: Array) -> Iterator[tuple[Array, Landscape]]:
        winners = np.unique(np.quantile(peaks["theta"], np.linspace(0, 1, 8), method="nearest"))
        if not self.confirm(winners):
            yield np.arange(len(peaks)), self.landscape()
        elif (error := self._errors.max()) > _NOTABLE:
            warnings.warn(
                f"the family is noisy or not smooth in the bounds {self._bounds}, so the "
                f"likelihood is good only to about {error:.0e} of its largest value",
                RuntimeWarning,
                stacklevel=1,
            )

    def _shares(self, rows: Array, thetas: Array) -> Array:
        """Return the probability of record ``rows[i]`` at ``thetas[i]``, over its largest."""
        shares = np.zeros((len(rows), 1))
        evaluate(given(self._series), rows, local(thetas, *self._bounds), shares)
        return shares[:, 0]

    def __call__(self, rows: Array, thetas: Array) -> Array:
        floor = np.maximum(10 * self._errors[rows], 1e-14)  # below it, the series is only its error
        return self._top[rows] + np.log(np.maximum(self._shares(rows, thetas), floor))
