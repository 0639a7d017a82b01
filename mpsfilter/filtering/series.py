"""Power series in a few variables whose coefficients are matrices, cut off at a total degree."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.numerics.jets import times
from mpsfilter.runtime.stopping import raise_if_stopped

Action = Callable[[Array], Array]


class Monomials(NamedTuple):
    """All up to some degree, the lowest first. Those up to a lower degree are the first of them."""

    powers: Array  # (count, variables)
    degrees: Array
    raised: Array  # (variables, fewer): what each below the top degree becomes, times each variable


def count_monomials(variables: int, degree: int) -> int:
    """Return how many there are."""
    return math.comb(variables + degree, variables)


@lru_cache(maxsize=32)
def monomials(variables: int, degree: int) -> Monomials:
    """Return them."""
    powers = np.zeros((1, 0), int)
    for _ in range(variables):
        rows, new = np.nonzero(powers.sum(axis=1)[:, None] + np.arange(degree + 1) <= degree)
        powers = np.column_stack([powers[rows], new])
    powers = powers[np.argsort(powers.sum(axis=1), kind="stable")]
    lower = powers[: count_monomials(variables, degree - 1)]
    raised = _places(powers, lower + np.eye(variables, dtype=int)[:, None])
    return Monomials(powers, powers.sum(axis=1), raised)


def _places(powers: Array, wanted: Array) -> Array:
    digits = (powers.max() + 1) ** np.arange(powers.shape[1])
    order = np.argsort(keys := powers @ digits)
    return order[keys[order].searchsorted(wanted @ digits)]


def linear(constant: Array, slopes: Array, terms: Monomials) -> Action:
    """Return the action of the jets ``constant + Σ j_v slopes[v]`` on ``(jets, D, terms, …)``."""
    # Gathering is quicker than scattering. A monomial that lacks a variable gathers a zero.
    fewer = terms.raised.shape[1]
    sources = np.full((len(slopes), len(terms.degrees)), fewer)
    np.put_along_axis(sources, terms.raised, np.arange(fewer)[None], axis=1)

    def action(x: Array) -> Array:
        y, lower = _product(constant, x), x[:, :, : fewer + 1].copy()
        lower[:, :, fewer] = 0
        for slope, places in zip(slopes, sources, strict=True):
            y += _product(slope, lower).take(places, axis=2)
        return y

    return action


def _product(jet: Array, x: Array) -> Array:
    return times(jet, x.reshape(*x.shape[:2], -1)).reshape(x.shape)


def flowed(generator: Action, x: Array, time: float, terms: int) -> Array:
    """Return so many terms of Taylor's series of ``exp(time · generator) x``."""
    total, term = x.copy(), x
    for order in range(1, terms):
        term = generator(term) * (time / order)
        total += term
    return total


def squared(series: Array, variables: int, degree: int) -> Array:
    """Return the square of a series ``(jets, terms, D, D)``."""
    square = np.zeros(series.shape)
    for term, places in enumerate(_products(variables, degree)):
        raise_if_stopped()
        count = series.shape[1] - term if isinstance(places, slice) else len(places)
        square[:, places] += times(series[:, term, None], series[:, :count])
    return square


@lru_cache(maxsize=8)
def _products(variables: int, degree: int) -> list[Array | slice]:
    """For each monomial, return the places of its products with the first few."""
    if variables == 1:
        return [slice(term, None) for term in range(degree + 1)]
    powers, degrees, _ = monomials(variables, degree)
    counts = degrees.searchsorted(degree - degrees, "right")
    sums = np.concatenate([row + powers[:count] for row, count in zip(powers, counts, strict=True)])
    return [*np.split(_places(powers, sums), counts.cumsum()[:-1])]
