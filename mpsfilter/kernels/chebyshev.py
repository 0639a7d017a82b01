"""Evaluate piecewise Chebyshev series of long vectors."""

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import kernel


@kernel
def evaluate(coefficients: Array, pieces: Array, x: Array, out: Array) -> None:
    """``out[q] += Σ_j T_j(x[q]) coefficients[pieces[q], j]``.

    A matrix product would do, but its rounding depends on the number of rows.
    """
    for q in range(len(x)):
        row, before, term = out[q], x[q], 1.0
        for j in range(coefficients.shape[1]):
            coefficient = coefficients[pieces[q], j]
            for i in range(len(row)):
                row[i] += term * coefficient[i]
            before, term = term, 2 * x[q] * term - before
