"""Products of real matrices whose entries span more than the range of floating point.

A number is held as its complex logarithm.
"""

import numpy as np

from mpsfilter._types import Array


def logarithm(array: Array) -> Array:
    """Return each entry in that form."""
    with np.errstate(divide="ignore"):
        return np.log(array + 0j)


def log_product(a: Array, b: Array) -> Array:
    """Return ``a @ b``, for two matrices in that form."""
    terms = a[:, :, None] + b
    tops = np.nan_to_num(terms.real.max(axis=1), neginf=0)
    return tops + logarithm(np.exp(terms - tops[:, None]).sum(axis=1).real)


def log_flow(generator: Array, time: float, x: Array) -> Array:
    """Return ``exp(time · generator) @ x``, where only x and the result are in that form."""
    from scipy.linalg import expm

    squarings = int(time * np.abs(generator).sum(axis=0).max() / 4).bit_length()
    power = logarithm(expm(generator * (time / 2**squarings)))
    for _ in range(squarings):
        power = log_product(power, power)
    return log_product(power, x)
