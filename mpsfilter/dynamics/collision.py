"""The families of a model that is given by a unitary, and by the state in which units arrive."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._display import show
from mpsfilter._foreign import JointSpace
from mpsfilter._inputs import TOLERANCE, isometry_defect
from mpsfilter._types import Array, OperatorFunction, Parameter
from mpsfilter.dynamics.arguments import as_mixture, evaluate, require_shape
from mpsfilter.dynamics.domain import Domain
from mpsfilter.dynamics.family import Family, Function
from mpsfilter.dynamics.states import density_slope, root_slope, spectrum, state_at
from mpsfilter.numerics.derivatives import differentiate
from mpsfilter.numerics.linear import dagger, outer, rephased


class Collision(NamedTuple):
    """The user's U and perhaps its derivative, on a system of dimension d and a unit of k."""

    unitary: OperatorFunction
    derivative: OperatorFunction | None
    d: int
    k: int
    domain: Domain
    space: JointSpace

    def families(self, state: Any) -> tuple[Family, Family]:
        """Return the ideal family and the true one, for a constant input. None is |0⟩."""
        inputs = np.eye(1, self.k)
        if state is not None:
            inputs = as_mixture(state, "input_state", self.space.unit, self.k)
        ideal = self._family(inputs[0] / np.linalg.norm(inputs[0]))
        return ideal, ideal if len(inputs) == 1 else self._family(inputs)

    def matrix(self, theta: Parameter) -> Array:
        """Return U."""
        matrix = evaluate(self.unitary, theta, "unitary", self.space)
        require_shape(matrix, (self.d * self.k,) * 2, f"unitary, for dims {(self.d, self.k)},")
        if not (defect := isometry_defect(matrix)) <= TOLERANCE:
            raise ValueError(
                f"unitary is not unitary at θ = {show(theta)}: "
                f"the defect max |U†U − 1| is {defect:.3g}"
            )
        return matrix

    def slope(self, theta: Parameter) -> Array:
        """Return U', if it was given."""
        assert self.derivative is not None
        matrix = evaluate(self.derivative, theta, "derivative", self.space)
        return require_shape(matrix, np.shape(theta) + (self.d * self.k,) * 2, "derivative")

    def blocks(self, matrix: Array, inputs: Array) -> Array:
        """Return ``⟨i|matrix|χ⟩``, as (…, [input,] unit, system, system), for one χ or a stack."""
        tensor = matrix.reshape(*matrix.shape[:-2], self.d, self.k, self.d, self.k)
        subscripts = "...aibj,j->...iab" if inputs.ndim == 1 else "...aibj,mj->...miab"
        return np.einsum(subscripts, tensor, inputs, order="C")

    def _family(self, inputs: Array) -> Family:
        def sliced(function: Function, theta: Parameter) -> Array:
            return self.blocks(function(theta), inputs)

        slope = None if self.derivative is None else partial(sliced, self.slope)
        family = Family(partial(sliced, self.matrix), slope, "unitary", self.domain)
        family.shape, family.branched = (*inputs.shape, self.d, self.d), inputs.ndim == 2
        return family


class VaryingInput:
    """A collision with units whose state is a function of θ.

    A density matrix σ gives k branches, one for each column of √σ. Unlike eigenvectors, these
    neither cross nor change in number.

    Attributes:
        true: The family of all the branches, or of the one ket.
        ideal: That of the likeliest eigenvector.
        least: The same as ``true``, but its derivative turns the hidden index so that the
            purification holds no more information than σ.
    """

    def __init__(self, collision: Collision, function: Callable[[Any], Any]) -> None:
        self._collision, self._function = collision, function
        slope = None if collision.derivative is None else collision.slope
        self._unitary = Family(collision.matrix, slope, "unitary", collision.domain)
        self.true = self._family(self._rows, partial(self._row_slopes, least=False))
        self.least = self._family(self._rows, partial(self._row_slopes, least=True))
        self.ideal = self._family(self._likeliest, self._likeliest_slope)
        self.ideal.shape, self.ideal.branched = (collision.k, collision.d, collision.d), False

    def is_pure(self, theta: Parameter) -> bool:
        """Say whether a density matrix has rank 1 at θ, and keeps it to first order."""
        if np.count_nonzero(spectrum(self._state(theta))[0]) > 1:
            return False
        density_slope(self._state, theta, "input_state")  # which refuses a rank that grows
        return True

    def _family(self, rows: Function, slopes: Function) -> Family:
        blocks = self._collision.blocks

        def operators(theta: Parameter) -> Array:
            return blocks(self._unitary(theta), rows(theta))

        def derivative(theta: Parameter) -> Array:
            U, inputs = self._unitary(theta), rows(theta)
            slope = blocks(self._unitary.derivative(theta), inputs)
            moved = [blocks(U, each) for each in slopes(theta).reshape(-1, *inputs.shape)]
            return slope + np.reshape(moved, slope.shape)

        name = "input_state (always a ket, or always a density matrix)"
        return Family(operators, derivative, name, self._collision.domain, trusted=True)

    def _state(self, theta: Parameter) -> Array:
        self._collision.domain.check(theta)
        space, k = self._collision.space.unit, self._collision.k
        return state_at(self._function, theta, "input_state", space, k)

    def _rows(self, theta: Parameter) -> Array:
        if (state := self._state(theta)).ndim == 1:
            return state
        s, U = spectrum(state)
        return (U * (s / np.linalg.norm(s)) @ dagger(U)).T

    def _row_slopes(self, theta: Parameter, least: bool) -> Array:
        if (state := self._state(theta)).ndim == 1:
            return differentiate(self._state, theta, "input_state")
        slope = density_slope(self._state, theta, "input_state")
        return root_slope(*spectrum(state), slope, least=least).swapaxes(-1, -2)

    def _likeliest(self, theta: Parameter) -> Array:
        if (state := self._state(theta)).ndim == 1:
            return state
        weights, U = np.linalg.eigh(state)
        return rephased(U)[:, weights.argmax()]

    def _likeliest_slope(self, theta: Parameter) -> Array:
        """Differentiate the projector, which has no phase, and keep the largest entry real."""

        def projector(point: Parameter) -> Array:
            ket = self._likeliest(point)
            return outer(ket, ket)

        ket = self._likeliest(theta)
        slope = differentiate(projector, theta, "the likeliest eigenvector of input_state") @ ket
        peak = np.abs(ket).round(12).argmax()
        return slope - 1j * np.multiply.outer((slope[..., peak] / ket[peak]).imag, ket)
