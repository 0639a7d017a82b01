"""Derivatives of a function that gives several arrays, each with a scale of its own."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.numerics.derivatives import differentiate, for_scores, section
from mpsfilter.numerics.linear import largest

Arrays = tuple[Array, ...]


def times(a: Array, b: Array) -> Array:
    """Return the matrix product of two *jets*, whose first axis has the value and then slopes."""
    product = a[:1] @ b
    if len(product) > 1:
        product[1:] += a[1:] @ b[:1]
    return product


def jets_of(
    function: Callable[[Parameter], Arrays],
    theta: Parameter,
    arrays: Arrays,
    axes: Array,
    steps: Array | None = None,
) -> Arrays:
    """Give each of the function's ``arrays`` at θ a first axis: its value, and then its slopes.

    Slopes are along these ``axes`` of θ, and good to about 1e-10. With a step for each they are
    only secants, for an optimiser.
    """
    scales = [largest(x) or 1.0 for x in arrays]

    def flat(values: Arrays) -> Array:
        pairs = zip(values, scales, strict=True)
        return np.concatenate([x.ravel().view(float) / scale for x, scale in pairs])

    def whole(point: Parameter) -> Array:
        with np.errstate(all="ignore"):
            if not math.isfinite((values := flat(function(point))).sum()):
                raise ValueError("it holds NaN or infinity")
        return values

    centre, slopes = flat(arrays), []
    for j, (axis, value) in enumerate(zip(axes, np.ravel(theta)[axes].tolist(), strict=True)):
        line = whole if isinstance(theta, float) else section(whole, theta, axis)
        rough = None if steps is None else _secant(line, value, centre, steps[j])
        if rough is None:
            with for_scores():
                rough = differentiate(line, value, "the model").real
        slopes.append(rough)
    ends = np.cumsum([x.nbytes // 8 for x in arrays])
    columns = np.split(np.reshape(slopes, (len(axes), len(centre))), ends[:-1], axis=1)
    return tuple(
        np.concatenate([x[None], (scale * block).view(x.dtype).reshape(len(block), *x.shape)])
        for x, scale, block in zip(arrays, scales, columns, strict=True)
    )


def _secant(line: Callable[[float], Array], x: float, centre: Array, step: float) -> Array | None:
    """Go one way, or the other if that fails. A step that rounding has set is long, so go both."""
    if abs(step) <= 1e4 * math.ulp(x):
        with suppress(ValueError):
            return (line(x + step) - line(x - step)) / ((x + step) - (x - step))
    for other in (x + step, x - step):
        with suppress(ValueError):
            return (line(other) - centre) / (other - x)
    return None
