"""Carry a filter's state across the steps whose outcomes its controller does not yet know."""

import math
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.batched.delay import DelayedRule
from mpsfilter.kernels.batched.filters import Rule
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.runtime.limits import require_memory


class Timing(NamedTuple):
    """A basis is set at each step t that ``hold`` divides, from the outcomes before t − delay."""

    delay: int = 0
    hold: int = 1


#: A controller that takes no time.
PROMPT = Timing()


class Forecast:
    """The timetable of a `DelayedRule`, and its forecasts as a stage begins.

    Args:
        maps: ``(entries, q, d², 2, d²)``, what takes ρ and σ through a step, and what ρ adds to σ.
        order: The entry of each step.
        repeats: Whether that list repeats. If not, the run ends with it.
        timing: The controller's.
        rows: How many rows the rule's own state has.

    Attributes:
        rows: How many it has with the forecasts.
    """

    def __init__(self, maps: Array, order: Array, repeats: bool, timing: Timing, rows: int) -> None:
        delay, hold = timing if repeats else (min(x, len(order)) for x in timing)
        self._delay, self._hold, self._slots = delay, hold, math.ceil(delay / hold) + 1
        self._own, self._ways = rows, maps.shape[1]
        self.rows = rows + self._slots * self._ways
        self._length = math.lcm(len(order), hold * self._slots) if repeats else len(order)
        require_memory(100.0 * self._length, f"a delay of {delay:,} with a hold of {hold:,}")
        self._order = order if repeats else np.pad(order, (0, delay + 2 * hold), "edge")
        carried, driven = maps[:, :, :, 0], maps[:, :, :, 1]
        self._maps = np.block([[carried, 0 * carried], [driven, carried]])

    def around(self, rule: Rule) -> DelayedRule:
        """Return the rule with its delay. It has an entry for each step, and these repeat."""
        delay, hold, order, steps = self._delay, self._hold, self._order, np.arange(self._length)
        labels, maps = _products(order, self._maps, delay + hold // 2)
        columns = (
            order.take(steps, mode="wrap"),
            order.take(steps - steps % hold + hold // 2, mode="wrap"),
            self._place(steps),
            np.where((steps + delay) % hold, -1, self._place(steps + delay)),
            labels.take(steps, mode="wrap"),
        )
        size = maps.shape[-1] // 2
        halves = np.stack([maps[..., :size, :size], maps[..., size:, :size]], axis=3)
        timetable = np.column_stack(columns).astype(np.int64)
        return DelayedRule(rule, given(halves[:, :, None]), given(timetable))

    def filled(self, memories: Array, known: int, step: int) -> Array:
        """Take states from step ``known`` to ``step``, and add the forecasts that are under way."""
        count, _, size = memories.shape
        require_memory(16.0 * count * self.rows * size, f"a delay of {self._delay:,} steps")
        result, ways = np.zeros((count, self.rows, size), complex), self._ways
        state = np.concatenate([memories[:, :ways].real, memories[:, :ways].imag], axis=-1)
        starts = self._hold * (step // self._hold + np.arange(self._slots))
        targets = np.maximum(starts + self._hold // 2, step)
        for target, place in [(step, 0), *zip(targets, self._place(starts), strict=True)]:
            for entry in self._order.take(range(known, target), mode="wrap"):
                state = np.einsum("qab,tqb->tqa", self._maps[entry], state)
            known = target
            result[:, place : place + ways] = state[..., :size] + 1j * state[..., size:]
        return result

    def _place(self, steps: Array) -> Array:
        """Return the first row of the forecast for the hold of each step."""
        return self._own + self._ways * (steps // self._hold % self._slots)


def _products(order: Array, maps: Array, count: int) -> tuple[Array, Array]:
    """Multiply the maps of so many steps from each step on, by doubling. The order repeats.

    Returns:
        For each step the number of its product, and the distinct products.
    """
    if count == 0:
        return 0 * order, np.broadcast_to(np.eye(maps.shape[-1]), maps[:1].shape)
    if count == 1:
        return order, maps
    labels, products = half = _products(order, maps, count // 2)
    for shift, (later, factors) in [
        (count // 2, half),
        *[(count - 1, (order, maps))] * (count % 2),
    ]:
        pairs = labels.astype(np.int64) * len(factors) + np.roll(later, -shift)
        pairs, labels = np.unique(pairs, return_inverse=True)
        require_memory(4.0 * len(pairs) * maps[0].nbytes, "the forecasts of a delayed filter")
        products = factors[pairs % len(factors)] @ products[pairs // len(factors)]
    return labels, products
