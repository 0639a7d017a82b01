"""The bracket on the QFI of a lossy atom: its time, its growth with n, and beside tnqmetro."""

import importlib.util
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import mpsfilter as mf
from validation.benchmarks.timing import Row, duration, race, tenfold

_ATOM, _OMEGA = mf.models.driven_atom("omega", dt=0.1).with_efficiency(0.5), 2.0
_bracket = partial(mf.qfi_bracket, _ATOM, _OMEGA, output_only=True, progress=False)


def bracket() -> Iterator[Row]:
    found, (seconds,) = _bracket(200), race(partial(_bracket, 200), rounds=1, warm=True)
    job, result = "`qfi_bracket` to 2%, atom at η = 0.5", f"{found.lower:.2f} to {found.upper:.2f}"
    yield Row(f"{job}, n = 200", duration(seconds), "", result)
    yield tenfold(job + ", n = {}", lambda n: partial(_bracket, n), 100, rounds=1)


def tnqmetro() -> Iterator[Row]:
    for dt in (0.1, 0.2):
        job = f"reach tnqmetro's lower bound, atom at η = 0.5, 50 steps of {dt}"
        if importlib.util.find_spec("tnqmetro") is None:
            yield Row(job, "", "tnqmetro is not installed", "")
        else:
            yield Row(job, *_beside_tnqmetro(_ATOM.with_dt(dt), 50))


def _beside_tnqmetro(model: mf.Model, n: int) -> tuple[str, str, str]:
    """Time its default call, and the loosest bracket whose lower bound is as high."""
    from tnqmetro import fin_state_gen

    operators = _density_operators(model, n)
    start = time.perf_counter()
    theirs = float(np.real(fin_state_gen(n, 2, "O", *operators)[0]))
    seconds = time.perf_counter() - start
    ours = partial(mf.qfi_bracket, model, _OMEGA, n, output_only=True, progress=False)
    rtol = next(r for r in (0.1, 0.05, 0.02, 0.01, 0.005) if ours(rtol=r).lower >= theirs)
    found, (best,) = ours(rtol=rtol), race(partial(ours, rtol=rtol))
    return (
        f"{duration(best)}, for {found.lower:.3f} to {found.upper:.3f}",
        f"`fin_state_gen`: {duration(seconds)}, for {theirs:.3f}",
        f"{seconds / best:.0f}×",
    )


def _density_operators(model: mf.Model, n: int) -> list[list[Any]]:
    """Return ρ and ρ' of the units, as MPO with tensors (left, right, row, column)."""
    K, dK = (
        np.einsum("bij,jxy->bixy", model.detector, operators)
        for operators in (model.kraus(_OMEGA), model.derivative(_OMEGA))
    )

    def step(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.einsum("bixy,bjwz->yzxwij", left, right.conj()).reshape(4, 4, 2, 2)

    def chain(site: np.ndarray, first: np.ndarray, last: np.ndarray) -> list[Any]:
        ends = np.tensordot(first, site, (0, 0))[None], np.tensordot(last, site, (0, 1))[:, None]
        return [ends[0], *(site.copy() for _ in range(n - 2)), ends[1]]

    site, both = step(K, K), np.zeros((8, 8, 2, 2), complex)
    both[:4, :4], both[4:, 4:], both[:4, 4:] = site, site, step(dK, K) + step(K, dK)
    start, trace = np.outer(model.initial, model.initial.conj()).ravel(), np.eye(2).ravel()
    return [chain(site, start, trace), chain(both, np.pad(start, (0, 4)), np.pad(trace, (4, 0)))]
