"""The QFI matrix of a model with several parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import TOLERANCE, as_count, as_flag, as_reals, frozen
from mpsfilter._types import Array, Numbers, Theta
from mpsfilter.dynamics.access import as_theta, parameters_of, time_of
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.step_error import check_against_limit, mean_step
from mpsfilter.information.geometry import Geometry, in_steps, in_time, pure_geometry
from mpsfilter.information.holevo import least_cost
from mpsfilter.information.qfi import as_steps, require_ideal
from mpsfilter.numerics.linear import largest

#: Entries below this count as zero, once each parameter is scaled to have information 1.
RESOLUTION = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class QFIMatrix(Summarised):
    """The result of `qfi_matrix`: the two parts of ``4(<∂ₐΨ|∂ᵦΨ> − <∂ₐΨ|Ψ><Ψ|∂ᵦΨ>)``.

    For a mixed state they are those of ``Tr ρ LₐLᵦ``, with the symmetric logarithmic derivatives.
    ``np.asarray`` gives ``matrix``.

    Attributes:
        matrix: The real part, ``(p, p)``: the QFI matrix F.
        antisymmetric: The imaginary part, ``(p, p)``.
        theta: The parameters, ``(p,)``. For a `TangentMPS` it is ``None``.
    """

    matrix: Array
    antisymmetric: Array
    theta: Array | None
    _model: Model | None
    _span: str
    _scales: Array  # √F_aa, or infinity where that is only rounding
    _geometry: Geometry
    _error: float = 0.0  # of the derivatives, relative

    @property
    def compatible(self) -> bool:
        """Whether one measurement can attain F for all parameters: ``antisymmetric`` vanishes."""
        return largest(self._scaled(self.antisymmetric)) < max(RESOLUTION, 2 * self._error)

    def best_direction(self, quantity: int | str | Theta) -> Array:
        """Return ``F⁻¹c / (cᵀF⁻¹c)``: the change of θ by which a quantity is hardest to see.

        A measurement that is optimal along it is blind, to first order, to all changes of θ that
        leave the quantity alone. So it is the one to use when the other parameters are unknown.

        Args:
            quantity: The index of a parameter, or the gradient c, ``(p,)``, of a function of θ.

        Raises:
            ValueError: If F is singular in a direction that changes the quantity.
        """
        gradient = self._gradient(quantity)
        if not self._estimable(gradient):
            raise ValueError(
                f"quantity {quantity!r} cannot be estimated while the other parameters are "
                "unknown: the QFI matrix is singular, and some change of θ alters the quantity "
                "but not the state"
            )
        whitening = self._whitening()
        direction = whitening @ (gradient @ whitening)
        return direction / (gradient @ direction)

    def holevo(self, weights: Numbers | Mapping[str, float] | None = None) -> float:
        """Return Holevo's bound: the least ``Tr(weights · covariance)`` of unbiased estimates.

        It is attainable in the limit of long runs, or of many. It lies between ``Tr(weights F⁻¹)``,
        which it equals if the parameters are `compatible`, and twice that. For a rate, divide it
        by the number of steps, or by the time.

        Args:
            weights: A positive semidefinite matrix ``(p, p)``, or its diagonal. By default the
                identity. A parameter of weight 0 is unknown, but of no interest.

        Raises:
            ValueError: If F is singular in a direction that has weight.

        See also:
            `best_direction`, for a single quantity.

        Examples:
            >>> atom = mf.models.driven_atom(("omega", "delta"), dt=0.1)
            >>> result = mf.qfi_matrix(atom, [2.0, 1.0])
            >>> round(result.holevo(result.matrix), 3)  # 2, if one measurement were best for both
            2.607
        """
        weights = parameters_of(self._model).weights(weights)
        shares, gradients = _as_quantities(weights, len(self.matrix))
        if not all(map(self._estimable, gradients.T[shares > RESOLUTION])):
            raise ValueError(
                "weights ask for a combination of the parameters that cannot be estimated, so the "
                "cost is infinite: the QFI matrix is singular, and some change of θ that has "
                "weight does not alter the state"
            )
        whitening, (modes, purities) = self._whitening(), self._geometry.modes()
        return least_cost(modes @ whitening, purities, whitening.T @ gradients * np.sqrt(shares))

    def model_for(self, quantity: int | str | Theta) -> Model:
        """Return the one-parameter model along `best_direction`, to be used near 0.

        Its parameter is the change in the quantity, and its QFI at 0 is ``1 / (cᵀF⁻¹c)``.

        Args:
            quantity: As in `best_direction`.
        """
        if self._model is None or self.theta is None:
            raise TypeError("a TangentMPS has no model: use state.along(best_direction(quantity))")
        return self._model.along(self.theta, self.best_direction(quantity))

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> Array:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    def _scaled(self, matrix: Array) -> Array:
        return matrix / np.outer(self._scales, self._scales)

    def _spectrum(self) -> tuple[Array, Array, Array]:
        """Return the eigenvalues and axes of the scaled matrix, and which are more than noise."""
        weights, axes = np.linalg.eigh(self._scaled(self.matrix))
        return weights, axes, weights > max(RESOLUTION, len(weights) * self._error**2)

    def _whitening(self) -> Array:
        """Return the changes of θ, as columns X, that alter the state and have ``XᵀFX = 1``."""
        weights, axes, seen = self._spectrum()
        return axes[:, seen] / np.sqrt(weights[seen]) / self._scales[:, None]

    def _estimable(self, gradient: Array) -> bool:
        """Say whether every change of θ that alters a quantity also alters the state."""
        _, axes, seen = self._spectrum()
        components = axes.T @ (gradient / self._scales)
        hidden = np.linalg.norm(components[~seen])
        blind = gradient[np.isinf(self._scales)].any()
        return not (blind or hidden > max(1e-6, 2 * self._error) * np.linalg.norm(components))

    def _gradient(self, quantity: int | str | Theta) -> Array:
        p = len(self.matrix)
        if isinstance(quantity, int | np.integer) and not isinstance(quantity, bool):
            if not -p <= quantity < p:
                raise ValueError(f"quantity must be an index from 0 to {p - 1}, got {quantity}")
            return np.eye(p)[quantity]
        named = {quantity: 1} if isinstance(quantity, str) else quantity
        gradient = as_reals(parameters_of(self._model).weights(named, "quantity"), "quantity")
        if gradient.shape != (p,) or not gradient.any():
            raise ValueError(
                f"quantity must be an index, or a non-zero gradient of length {p}, got {quantity!r}"
            )
        return gradient

    def _summary(self) -> tuple[str, dict[str, str]]:
        def text(matrix: Array) -> str:
            cleaned = np.where(np.abs(self._scaled(matrix)) < RESOLUTION, 0.0, matrix)
            return np.array2string(cleaned, precision=5)

        return f"QFI matrix, {self._span}", {
            **({} if self.theta is None else {"theta": np.array2string(self.theta, precision=6)}),
            "matrix": text(self.matrix),
            "antisymmetric": text(self.antisymmetric),
            "compatible": "yes" if self.compatible else "no: no one measurement is best for all",
        }


def qfi_matrix(
    model: Model, theta: Theta, n: int | None = None, *, continuous: bool = False
) -> QFIMatrix:
    """Return the QFI matrix of system and output, for a vector of parameters.

    Args:
        model: An ideal model whose functions take a vector θ.
        theta: The parameters, ``(p,)``.
        n: The number of steps from ``model.initial_at(theta)``. By default, give the rate per
            step, of a model that is constant or repeats.
        continuous: For a Lindblad model, give the matrix at the time ``n · dt``, or the rate per
            unit time, with no error from the step.

    See also:
        `qfi` and `qfi_rate` for one parameter; `Model.along` makes a model of one.

    Examples:
        >>> atom = mf.models.driven_atom(("omega", "delta"))
        >>> result = mf.qfi_matrix(atom, [2.0, 1.0], continuous=True)
        >>> result.matrix.diagonal().round(4)
        array([1.3127, 0.437 ])
        >>> line = result.model_for(0)  # for Ω, while Δ is unknown
        >>> np.allclose(mf.qfi_rate(line, 0, continuous=True), 1 / np.linalg.inv(result)[0, 0])
        True
    """
    if isinstance(theta, Mapping):
        theta = np.atleast_1d(as_theta(model, theta))
    theta, continuous = as_reals(theta, "theta"), as_flag(continuous, "continuous")
    if theta.ndim != 1 or not theta.size:
        raise ValueError(
            f"theta must be a vector of parameters, got shape {theta.shape}. "
            "For a single parameter use qfi or qfi_rate"
        )
    require_ideal(model, "qfi_matrix", theta)
    n = None if n is None else int(as_steps(as_count(n, "n", minimum=0)))
    geometry = (in_time if continuous else in_steps)(model, theta, n)
    tensor, sizes = geometry.tensor(), geometry.sizes
    if not continuous:
        error = partial(_step_error, model, theta, n, tensor, sizes)
        check_against_limit(
            model, theta, "the QFI (which continuous=True gives exactly)", error, n or 0
        )
    matrix, antisymmetric = (tensor.real + tensor.real.T) / 2, (tensor.imag - tensor.imag.T) / 2
    # Moments cancel to rounding at a finite n, and amplitudes do in a rate.
    noise = (1e-18 if n is None else 1e-14) * sizes
    scales = np.sqrt(np.where(matrix.diagonal() > noise, matrix.diagonal(), np.inf))
    if n is None:
        span = "per unit time" if continuous else "per step"
    else:
        span = f"at the time {time_of(model, n):g}" if continuous else f"n = {n:,}"
    arrays = frozen(matrix), frozen(antisymmetric), frozen(theta)
    return QFIMatrix(*arrays, model, span, scales, geometry)


def pure_matrix(slopes: Array, span: str, error: float) -> QFIMatrix:
    """Return that of a pure state, from rows ``∂ₐΨ`` that are orthogonal to it."""
    tensor = 4 * slopes.conj() @ slopes.T
    matrix, antisymmetric = (tensor.real + tensor.real.T) / 2, (tensor.imag - tensor.imag.T) / 2
    sizes = matrix.diagonal()
    geometry, scales = pure_geometry(tensor, sizes), np.sqrt(np.where(sizes > 0, sizes, np.inf))
    return QFIMatrix(
        frozen(matrix), frozen(antisymmetric), None, None, span, scales, geometry, error
    )


def _step_error(model: Model, theta: Array, n: int | None, tensor: Array, sizes: Array) -> float:
    """Return the largest error of an entry, relative to the diagonal of its row and column."""
    limit = in_time(model, theta, n).tensor() * (mean_step(model) if n is None else 1)
    scales = np.sqrt(limit.diagonal().real.clip(0) + 1e-7 * sizes)
    kept = np.ix_(scales > 0, scales > 0)
    return float((np.abs(tensor - limit)[kept] / np.outer(scales, scales)[kept]).max(initial=0.0))


def weight_matrix(weights: Numbers, p: int) -> Array:
    """Return a positive semidefinite ``(p, p)`` matrix, from itself or its diagonal."""
    G = as_reals(weights, "weights")
    if G.shape not in ((p,), (p, p)):
        raise ValueError(f"weights must have shape {(p,)} or {(p, p)}, got {G.shape}")
    G = np.diag(G) if G.ndim == 1 else G
    sizes = np.sqrt(np.abs(G.diagonal()))
    if (np.abs(G - G.T) > TOLERANCE * np.outer(sizes, sizes)).any():
        raise ValueError(f"weights must be symmetric, got {G.tolist()}")
    scaled = G / np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
    if G[sizes == 0].any() or np.linalg.eigvalsh(scaled)[0] < -TOLERANCE:
        raise ValueError(f"weights must be positive semidefinite, got {G.tolist()}")
    return (G + G.T) / 2


def _as_quantities(weights: Numbers | None, p: int) -> tuple[Array, Array]:
    """Return w > 0 and gradients c, as columns, with ``weights = Σ w ccᵀ`` in any units of θ."""
    G = np.eye(p) if weights is None else weight_matrix(weights, p)
    used = (sizes := np.sqrt(G.diagonal())) > 0
    shares, axes = np.linalg.eigh(G[np.ix_(used, used)] / np.outer(sizes[used], sizes[used]))
    return shares[shares > 1e-15], np.diag(sizes)[:, used] @ axes[:, shares > 1e-15]
