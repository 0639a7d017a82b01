"""The records in the results of QuTiP's and dynamiqs' stochastic solvers."""

import math
from typing import Any

import numpy as np

from mpsfilter._foreign import is_a
from mpsfilter._inputs import as_real
from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.records.ragged import offsets_of
from mpsfilter.records.signals import even_step
from mpsfilter.records.tags import Tags, as_channel_numbers, checked, waits_between, warn_if_rounded

_JUMPS = ("qutip.McResult", "dynamiqs.JumpSolveResult")
_DIFFUSIVE = (
    "qutip.StochasticResult",
    "qutip.StochasticTrajResult",
    "dynamiqs.DiffusiveSolveResult",
)


def undeclared(first: float, start: float | None) -> float:
    """Return a solver's first time, or 0 if the user has said that the model allows for it."""
    if start is not None and not math.isclose(as_real(start, "start"), first, rel_tol=1e-6):
        raise ValueError(f"start must be the solver's first time, {first:.9g}, got {start!r}")
    return first if start is None else 0.0


def clicks_in(result: Any, batch: Any) -> tuple[Tags, float]:
    """Return the clicks of ``mcsolve``, ``jssesolve`` or ``jsmesolve``, and its first time."""
    if is_a(result, "dynamiqs.JumpSolveResult"):
        return _dynamiqs_clicks(result, batch)
    one = is_a(result, "qutip.Result") and hasattr(result, "collapse")
    if is_a(result, "qutip.NmmcResult") or (one and hasattr(result, "trace")):
        raise ValueError("result is from nm_mcsolve, whose weighted jumps no detector would see")
    if not (one or is_a(result, *_JUMPS)):
        raise _no_record(result, "clicks", "mcsolve with c_ops, jssesolve or jsmesolve")
    _check_sample(result, batch)
    runs = [result.collapse] if one else _fair_collapses(result)
    pairs = np.array([pair for run in runs for pair in run], float).reshape(-1, 2)
    offsets, options = offsets_of([len(run) for run in runs]), result.options
    tags = _tags(pairs[:, 0], pairs[:, 1], offsets, result.times[0], result.times[-1])
    wait = _usual_wait(tags)
    errors = {name: options.get(name, 0) for name in ("norm_tol", "rtol", "atol")}
    errors["norm_t_tol"] = options["norm_t_tol"] / wait
    errors["mc_corr_eps"] = options["mc_corr_eps"] ** 2 * wait
    _warn_if_coarse({f"options[{name!r}]": x for name, x in errors.items()}, len(pairs))
    return tags, float(result.times[0])


def currents_in(result: Any, batch: Any) -> tuple[Array, float, float]:
    """Return the signal of a diffusive solver, as `Currents` takes it, its dt and first time."""
    if not is_a(result, *_DIFFUSIVE):
        raise _no_record(result, "currents", "smesolve, ssesolve, dsmesolve or dssesolve")
    if is_a(result, "dynamiqs.Result"):
        return _dynamiqs_currents(result, batch)
    _check_sample(result, batch)
    if not result.options["store_measurement"] or not np.size(result.measurement):
        raise ValueError(
            "result stored no record: run the solver with sc_ops and "
            "options={'store_measurement': 'middle'}"
        )
    times = np.asarray(result.times, float)
    dt = _bin_width(times, "Use an even tlist, whose step is a multiple of options['dt']")
    signal, noise = np.asarray(result.measurement), np.asarray(result.dW) / np.diff(times)
    if is_a(result, "qutip.StochasticTrajResult"):
        signal, noise = signal[None], noise[None]
    if np.iscomplexobj(signal) and abs(signal.imag).max() > 1e-8 * abs(signal).max():
        raise ValueError("result has complex measurements, so its m_ops are not L + L†")
    # Heterodyne noise is √2 dW. A sum of results forgets its kind, but not its shape.
    signal, options = signal.real / math.sqrt(2 if signal.ndim == 4 else 1), result.options
    order = 2 if options["method"] == "platen" or "1.5" in str(options["method"]) else 1
    if _has_unit_noise(signal - noise, noise):
        _warn_if_stepped(signal, dt, options["dt"], order, "options['dt']")
        signal += _to_middle(signal - noise, dt, options["store_measurement"])
    return signal, dt, float(times[0])


def _has_unit_noise(means: Array, noise: Array) -> bool:
    """Tell whether the means are free of the noise but for its back-action, and warn if not.

    The back-action lasts into the next bin. A share that ``dW_factors`` leave in them does not.
    """
    axes, count = (0, -1), noise.shape[0] * noise.shape[-1]
    means = means - means.mean(axis=axes, keepdims=True)
    noise = noise - noise.mean(axis=axes, keepdims=True)
    if count < 8 or noise.shape[-1] < 2 or not (power := (noise**2).sum(axes, keepdims=True)).all():
        return True
    share = (means * noise).sum(axes, keepdims=True) / power
    rest = means - share * noise
    lasting = (rest[..., 1:] * noise[..., :-1]).sum(axes, keepdims=True) / power
    error = np.sqrt((rest**2).sum(axes, keepdims=True) / power / count)
    if not (odd := abs(share) > 4 * abs(lasting) + 6 * error + 1e-6).any():
        return True
    warn(
        f"the signal's noise is {1 + share[odd][0]:.3g} times dW/dt, where a model expects 1. "
        "Leave the solver's dW_factors and m_ops as they are, or else use a finer tlist"
    )
    return False


def _usual_wait(tags: Tags) -> float:
    waits = waits_between(tags).waits
    return float(np.median(waits[waits > 0])) if waits.any() else math.inf


def _warn_if_coarse(errors: dict[str, float], size: float) -> None:
    """Name the setting whose relative error is not small beside the statistical one, 1/√size."""
    name = max(errors, key=errors.__getitem__)
    if size and errors[name] * math.sqrt(size) > 0.5:
        warn(
            f"the solver's {name} is too coarse for this record: it may bias an estimate by "
            "a standard error or more. Refine it, and mind that defaults suit rates of about 1"
        )


def _warn_if_stepped(signal: Array, dt: float, step: float, order: int, name: str) -> None:
    """Do so for the step of a diffusive solver. The signal's power above the noise is a rate."""
    if not np.isfinite(signal).all():
        raise ValueError(f"result holds NaN, as the solver diverged: make its {name} smaller")
    bins = signal.shape[0] * signal.shape[-1]
    rate = max(signal.var(axis=(0, -1)).max() - (1 + 4 * math.sqrt(2 / bins)) / dt, 0)
    _warn_if_coarse({name: (step * rate / order) ** order}, rate * bins * dt)


def _to_middle(means: Array, dt: float, instant: Any) -> Array | float:
    """Return what takes a mean at the start or end of each bin to the mean of the two.

    QuTiP adds the noise of a whole bin to the mean at one instant. That biases an estimate by
    at most √(Σ shift² dt) standard errors, so a signal too short to show it is left as it is.
    """
    steps = np.diff(means) / 2
    if (size := np.sum(steps**2) * dt) < 1:
        return 0.0
    if 8 * size > np.sum((means - means.mean(axis=(0, -1), keepdims=True)) ** 2) * dt:
        warn(
            "the mean of the signal changes much within a bin, and QuTiP does not integrate it, "
            "so estimates may be biased. Use a finer tlist"
        )
    if instant == "middle":
        return 0.0
    # One bin lacks an edge, and takes the trend that all the runs have beside it.
    edge = steps[..., -1:] if instant == "start" else steps[..., :1]
    edge = np.broadcast_to(edge.mean(axis=0), edge.shape)
    return np.concatenate([steps, edge] if instant == "start" else [-edge, -steps], axis=-1)


def _no_record(result: Any, what: str, solvers: str) -> Exception:
    name = type(result).__name__
    if is_a(result, *_JUMPS, *_DIFFUSIVE):
        other = "Clicks" if what == "currents" else "Currents"
        return ValueError(f"result is a {name}, which has no {what}: use {other}.from_result")
    if is_a(result, "qutip._BaseResult", "dynamiqs.Result"):
        return ValueError(f"result is a {name}, which stored no record of {what}: use {solvers}")
    return TypeError(f"result must be what {solvers} returned, got {name}")


def _check_sample(result: Any, batch: Any) -> None:
    """Warn if QuTiP's runs are not independent draws."""
    if batch is not None:
        raise ValueError("batch must not be given, since QuTiP's results have no batches")
    seeds = [str(seed) for seed in getattr(result, "seeds", ())]
    if repeats := len(seeds) - len(set(seeds)):
        warn(f"{repeats:,} runs repeat the seeds of others, so error bars will be too small")


def _fair_collapses(result: Any) -> list[Any]:
    """Return the runs of ``mcsolve``, if they are a sample of what a detector would see."""
    if not (count := len(result.collapse)):
        raise ValueError("result stored no record: it has no finished trajectories")
    _require_silent_runs(sum(getattr(result, "deterministic_weights", ())), count, "improved")
    weights, states = np.array(result.runs_weights), len(getattr(result, "initial_states", "1"))
    if states > 1 and result.stats["end_condition"] == "timeout":
        warn("the solver reached its timeout, so the last states of the mixture lack their runs")
    elif abs(weights / weights.sum() * count - 1).sum() > 2 * states:  # beyond rounding to runs
        warn(
            "the trajectories have unequal weights, which Clicks cannot keep: the runs begin in "
            "each state as often as ntraj says, and not as the mixed state does"
        )
    return list(result.collapse)


def _require_silent_runs(probability: float, count: int, option: str) -> None:
    """Refuse runs that were forced to click, unless they would all have done so anyway."""
    if probability * count > 0.01:
        raise ValueError(
            f"result was made with {option}_sampling, which leaves out the runs with no clicks "
            f"({probability:.2g} of all) and so would bias an estimate: turn it off"
        )


def _tags(times: Array, channels: Array, offsets: Array, start: Any, end: Any) -> Tags:
    start, end = float(start), float(end)
    times = np.clip(times, start, end) - start  # a solver's rounding may overstep
    return checked(times, as_channel_numbers(channels, offsets), offsets, end - start, None)


def _dynamiqs_clicks(result: Any, batch: Any) -> tuple[Tags, float]:
    padded = np.asarray(result.clicktimes)
    index = _batch_index(padded.shape[:-3], batch)
    padded, events = padded[index], is_a(result.method, "dynamiqs.Event")
    runs, channels, _ = found = np.nonzero(~np.isnan(padded))
    counts, limit = np.bincount(runs, minlength=len(padded)), result.options.nmaxclick
    # Event stops at that many clicks in all, and EulerJump keeps that many of each jump.
    for run in np.flatnonzero(counts >= limit if events else ~np.isnan(padded[..., -1]).all(1))[:1]:
        raise ValueError(
            f"result was cut short: run {run} reached nmaxclick = {limit:,}, and dynamiqs drops "
            "the clicks after that. Raise nmaxclick"
        )
    final = np.asarray(result.final_state)[index]
    for run in np.flatnonzero(~np.isfinite(final).all(axis=(-2, -1)))[:1]:
        raise ValueError(f"result was cut short: the state of run {run} became NaN")
    if events and result.method.smart_sampling:
        _require_silent_runs(np.asarray(result.infos.noclick_prob)[index], len(padded), "smart")
    saved, times = np.asarray(result.tsave, float), padded[found]
    start, end = _start(result.options.t0, saved[0], times), saved[-1]
    if not events:  # the steps are shared evenly among the saves, and those left over are dropped
        taken = (len(saved) - 1) * _steps_in_a_bin(saved, result.method)[1]
        end = end if taken > (end - start) * (1 - 1e-6) else start + taken
    order = np.lexsort((times, runs))
    warn_if_rounded(times[order], "Use dynamiqs.set_precision('double')")
    tags = _tags(times[order].astype(float), channels[order], offsets_of(counts), start, end)
    _warn_if_coarse(_click_errors(result.method, _usual_wait(tags)), len(times))
    return tags, float(start)


def _click_errors(method: Any, wait: float) -> dict[str, float]:
    """Return the relative error that each setting of ``EulerJump`` or ``Event`` gives a wait."""
    between, finder = (
        getattr(method, "noclick_method", method),
        getattr(method, "root_finder", None),
    )
    if hasattr(between, "dt"):
        return {"step dt": float(between.dt) / wait}
    errors = {"rtol or atol": float(max(between.rtol, between.atol))}
    if finder is not None:
        return errors | {"root_finder's tolerance": float(max(finder.rtol, finder.atol / wait))}
    return errors | {"dtmax, without a root_finder,": min((method.dtmax or math.inf) / wait, 1)}


def _steps_in_a_bin(saved: Array, method: Any) -> tuple[float, float]:
    """Return a fixed step, and the time that dynamiqs truly covers from one save to the next."""
    step = float(str(np.asarray(method.dt)))  # 0.001, and not its value in single precision
    if not (count := round(round((saved[-1] - saved[0]) / step) / (len(saved) - 1))):
        raise ValueError(f"result holds no steps: its dt = {step:g} is longer than those of tsave")
    return step, float(f"{count * step:.15g}")


def _start(t0: Any, first: float, times: Array) -> float:
    """Return when the runs began. dynamiqs 0.3.7 does not heed a ``t0`` before ``tsave``."""
    if t0 is None:
        return first
    if float(t0) >= first or (times < first).any():
        return float(t0)
    warn(
        f"no click comes between t0 = {float(t0):g} and tsave[0] = {first:g}, so the runs are "
        "taken to begin at tsave[0], as jssesolve does not heed t0. Begin tsave at t0 instead"
    )
    return first


def _dynamiqs_currents(result: Any, batch: Any) -> tuple[Array, float, float]:
    signal, times = np.asarray(result.measurements), np.asarray(result.tsave, float)
    _bin_width(times, "Use an even tsave")
    step, dt = _steps_in_a_bin(times, result.method)
    signal = signal[_batch_index(signal.shape[:-3], batch)].astype(float)
    if abs((ratio := (times[1] - times[0]) / dt) - 1) > 1e-5:
        signal *= ratio  # dynamiqs divided by the first step of tsave, however that was rounded
    _warn_if_stepped(signal, dt, step, 1, "step dt")
    # The signal is a difference of its own integral, which is rounded at every step.
    rounding = np.spacing(abs(signal.sum(axis=-1) * dt).max().astype(result.measurements.dtype))
    _warn_if_coarse({"single precision": float(rounding) ** 2 / 12 / step}, signal.size)
    return signal, dt, float(times[0])


def _batch_index(shape: tuple[int, ...], batch: Any) -> tuple[int, ...]:
    """Return the index of one simulation among dynamiqs' batches, which have different models."""
    if batch is None and math.prod(shape) == 1:
        return (0,) * len(shape)
    index = np.atleast_1d(() if batch is None else batch)
    whole = index.dtype.kind in "iu" and index.shape == (len(shape),)
    if not (whole and all(-size <= x < size for x, size in zip(index, shape, strict=True))):
        raise ValueError(
            f"result holds a batch of simulations of shape {shape}, which need not share a model: "
            f"batch must be the index of one, got {batch!r}"
        )
    return tuple(index.tolist())


def _bin_width(times: Array, remedy: str) -> float:
    dt, fault = even_step(times[None])
    if fault is not None:
        step = times[fault[1]] - times[fault[1] - 1]
        raise ValueError(
            f"result must have bins of one width, but bin {fault[1] - 1} lasts {step:.6g} and "
            f"their mean is {dt:.6g}. {remedy}"
        )
    return dt
