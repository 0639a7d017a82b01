"""Follow the moments of a large system in strides, each taken in a small Krylov space.

The space is spanned by powers of the map G. For banded operators it is spanned by powers of
``(1 − shift · G)⁻¹``, so that fast levels which are hardly occupied do not shorten the strides.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from mpsfilter._types import Array
from mpsfilter.information.continuous_flow import Equation, Flow
from mpsfilter.information.moments import centred
from mpsfilter.information.tangent import STEP_OVERHEAD, Unsettled
from mpsfilter.numerics.linear import largest
from mpsfilter.runtime.limits import require_memory

#: The dimension of a Krylov space, and the error allowed in a stride.
SIZE, TOLERANCE = 30, 1e-10


def by_krylov(equation: Equation, state: Array, times: Array, allowed: float) -> Iterator[Array]:
    """Yield the centred moments at each of the increasing ``times``.

    Once the system has settled, y only gains a multiple of r, and the rest is added at once.

    Raises:
        Unsettled: When this has cost more than the ``allowed`` work.
    """
    require_memory(16.0 * (SIZE + 12) * state.size, f"the QFI in dimension {len(state[0])}")
    strider, waiting, now = _Strider(equation, float(times[-1])), times.tolist()[::-1], 0.0
    while waiting:
        if strider.work > allowed:
            raise Unsettled(
                f"the time n·dt = {waiting[0]:g} is too large in dimension {len(equation.A)}: the "
                f"system has not become stationary by t = {now:.3g}, which is as far as can be "
                "afforded. Use a smaller n, or qfi_rate"
            )
        space, before, stride = strider.space_at(state), state, 0.0
        while waiting and (found := space.after(waiting[-1] - now)) is not None:
            state, stride = found, waiting.pop() - now
            yield state
        if waiting:
            stride, state = strider.farthest(space, stride, waiting[-1] - now) or (stride, state)
            now += stride
        if stride > 0 and (gain := steady_gain(before, state, strider.flow.scale)) is not None:
            while waiting:
                r, x, y = state
                yield np.array([r, x, y + gain * (waiting.pop() - now) / stride * r])


class _Space:
    """A Krylov space of the moments, over the reals because G takes an adjoint."""

    def __init__(self, apply: Callable[[Array], Array], state: Array, scale: float, shift: float):
        self._units, self._state = (scale ** np.arange(3.0))[:, None, None], state
        first = np.ascontiguousarray(state / self._units).reshape(-1).view(float)
        self._norm = float(np.linalg.norm(first))
        basis, H = np.empty((SIZE + 1, len(first))), np.zeros((SIZE + 1, SIZE))
        basis[0] = first / self._norm
        for size in range(1, SIZE + 1):
            image = np.ascontiguousarray(apply(self._moments(basis[size - 1])))
            vector = image.reshape(-1).view(float)
            for _ in range(2):  # once would lose orthogonality
                H[:size, size - 1] += (overlaps := basis[:size] @ vector)
                vector -= overlaps @ basis[:size]
            H[size, size - 1] = rest = np.linalg.norm(vector)
            if closed := rest <= 1e-15 * largest(H):
                break
            basis[size] = vector / rest
        self._basis = basis[:size]
        # G within the space, and within a smaller one that shows the error.
        blocks = [H[:m, :m] for m in (size, size if closed else size - 3)]
        self._maps = [(np.eye(len(B)) - np.linalg.inv(B)) / shift if shift else B for B in blocks]

    def after(self, time: float) -> Array | None:
        """Return the centred moments that much later, or None if the space does not reach."""
        from scipy.linalg import expm

        if time == 0:
            return self._state
        with np.errstate(all="ignore"):
            best, rough = (expm(time * G)[:, 0] for G in self._maps)
            error = np.linalg.norm(best - np.pad(rough, (0, len(best) - len(rough))))
        if not error <= TOLERANCE:
            return None
        found = self._moments(self._norm * best @ self._basis)
        # Both spaces may agree that everything has decayed, but the trace must not.
        return centred(found * self._units) if abs(found[0].trace() - 1) < 1e-8 else None

    def _moments(self, vector: Array) -> Array:
        return vector.view(complex).reshape(self._state.shape)


class _Strider:
    """Chooses the spaces and the strides, and counts the work."""

    def __init__(self, equation: Equation, end: float) -> None:
        self._equation, self.flow, self.work = equation, Flow(equation), 0.0
        self._resolvent = lru_cache(maxsize=2)(self.flow.resolvent)
        rate = np.abs(equation.A).sum(axis=0).max()
        self._stride = brief = min(end, 4 / rate if rate else end) or 1.0
        self._shift = 0.0
        self._least = largest(equation.dA) * brief + largest(equation.dL) * math.sqrt(brief)
        self._end = end

    def space_at(self, state: Array) -> _Space:
        """Return a space around the moments, with Ψ' in units that make it about as large as Ψ."""
        flow = self.flow
        flow.drift = complex(self._equation.drift(state[0]))
        flow.scale = max(math.sqrt(abs(state[2].trace())), self._least) or 1.0
        # A solve costs several products, so it is used only if much of the way is left.
        if flow.banded and self.work and self._end > 16 * self._stride and not self._shift:
            self._shift = self._stride / 4
        entries = state[0].size * (flow.work + 6 * SIZE + 1000 * bool(self._shift))
        self.work += SIZE * (entries + 4 * STEP_OVERHEAD)
        apply = self._resolvent(self._shift) if self._shift else flow
        return _Space(apply, state, flow.scale, self._shift)

    def farthest(self, space: _Space, low: float, high: float) -> tuple[float, Array] | None:
        """Return about the longest stride in a range that a space allows, and where it leads."""
        stride, found = min(high, 64 * self._stride), None
        while stride > max(low, self._stride / 16) and (found := space.after(stride)) is None:
            stride /= 1.5
        self._stride = max(stride, low)
        if self._shift and not 4 * self._shift < self._stride < 100 * self._shift:
            self._shift *= 4.0 if self._stride > 4 * self._shift else 0.25
        return None if found is None else (stride, found)


def steady_gain(before: Array, after: Array, scale: float, noise: float = 1e-11) -> float | None:
    """Return the growth of Tr y in a stride, if that is all that the stride has changed."""
    change = after - before
    gain = change[2].trace().real
    change[2] -= gain * after[0]
    size = max(scale, math.sqrt(abs(after[2].trace())))
    steady = all(np.linalg.norm(X) <= noise * size**power for power, X in enumerate(change))
    return max(gain, 0.0) if steady else None
