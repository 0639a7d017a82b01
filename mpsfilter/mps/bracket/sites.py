"""The bracket for some sites of an MPS, which may pass through channels."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from mpsfilter._inputs import TOLERANCE, as_array, as_count
from mpsfilter._types import Array
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.mps.bracket.budget import Goal, spending
from mpsfilter.mps.bracket.purification import hidden, kept, purify
from mpsfilter.mps.bracket.result import (
    QFIBracket,
    exact_operator,
    from_shares,
    known,
    warn_if_open,
)
from mpsfilter.mps.bracket.search import shares
from mpsfilter.mps.chain import Chain


def bracket_of_sites(
    psi: Chain, dpsi: Chain, total: float, keep: Any, channel: Any, goal: Goal
) -> QFIBracket:
    """Return the bracket for a state whose whole QFI is ``total``."""
    dims = psi.dims
    marks, splits = as_splits(dims, keep, channel)
    problem = partial(purify, psi, dpsi, splits)
    if all(len(kraus) == 1 for kraus in splits):
        return known(total, partial(exact_operator, problem, total, marks))
    # The frame of both chains costs what a model with a third of their bonds does.
    bonds = np.array([len(A) + len(B) for A, B in zip(psi.tensors, dpsi.tensors, strict=True)]) / 3
    work = bonds**3 @ [len(kraus) * kraus.shape[1] for kraus in splits]
    goal.require_affordable(
        len(dims), work, f"the bracket of {len(dims):,} sites at bond {psi.bond}"
    )
    with spending(goal) as budget:
        found = shares(problem(), goal, budget)
    return warn_if_open(from_shares(found, total, marks, goal), goal, stacklevel=3)


def as_splits(dims: tuple[int, ...], keep: Any, channel: Any) -> tuple[list[bool], list[Array]]:
    """Return whether each site is kept, and its Kraus operators ``(hidden, kept, site)``."""
    sites = _as_sites(keep, len(dims))
    marks = [site in sites for site in range(len(dims))]
    splits = [kept(size) if mark else hidden(size) for mark, size in zip(marks, dims, strict=True)]
    for site, kraus in _as_channels(channel, sites, dims).items():
        splits[site] = kraus
    return marks, splits


def _as_sites(keep: Any, length: int) -> set[int]:
    if keep is None or isinstance(keep, slice):
        sites = list(range(length)[keep or slice(None)])
    elif isinstance(keep, Iterable) and not isinstance(keep, str):
        sites = [_as_site(site, length, "each site in keep") for site in keep]
    else:
        raise TypeError(f"keep must be a list of sites, a range or a slice, got {keep!r}")
    if not sites:
        raise ValueError("keep must name at least one site")
    if len(set(sites)) < len(sites):
        raise ValueError(f"keep must name each site once, got {sites}")
    return set(sites)


def _as_site(value: Any, length: int, name: str) -> int:
    site = as_count(value, name, minimum=-length)
    if site >= length:
        raise ValueError(f"{name} must be less than the number of sites, {length}, got {site}")
    return site % length


def _as_channels(channel: Any, sites: set[int], dims: tuple[int, ...]) -> dict[int, Array]:
    """Return the Kraus operators for each site that has some."""
    if channel is None:
        return {}
    if isinstance(channel, Mapping):
        channels = {
            _as_site(site, len(dims), "each site in channel"): _as_kraus(kraus, f"channel[{site}]")
            for site, kraus in channel.items()
        }
        if len(channels) < len(channel):
            raise ValueError(f"channel must name each site once, got {list(channel)}")
    else:
        channels = dict.fromkeys(sorted(sites), _as_kraus(channel, "channel"))
    for site, kraus in channels.items():
        if site not in sites:
            raise ValueError(f"channel acts on site {site}, which is not in keep")
        if kraus.shape[2] != dims[site]:
            raise ValueError(
                f"channel acts on dimension {kraus.shape[2]}, but site {site} has dimension "
                f"{dims[site]}. For sites that differ, give a dict from site to Kraus operators"
            )
    return channels


def _as_kraus(value: Any, name: str) -> Array:
    kraus = as_array(value, name)
    if kraus.ndim != 3 or kraus.size == 0:
        raise ValueError(
            f"{name} must be a list of Kraus operators, of shape (count, after, before), "
            f"got shape {kraus.shape}"
        )
    defect = overlap(kraus, kraus) - np.eye(kraus.shape[2])
    if (worst := np.abs(defect).max()) > TOLERANCE:
        raise ValueError(f"{name} must preserve the trace, but max |Σ K†K − 1| = {worst:.3g}")
    return kraus - 0.5 * kraus @ defect  # a long chain would multiply the defect by its length
