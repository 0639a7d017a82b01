"""The `moments` along a run whose operators change.

The run is cut into pieces: blocks of equal steps, gates, and parts of cells. In a small system
each is one matrix on the moments, and so is a whole period, whose powers then give any length. A
large system's moments are walked through the pieces, until a further period only adds a constant.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.generator import lindbladian
from mpsfilter.dynamics.schedule import Timeline
from mpsfilter.dynamics.transfer import overlap, transfer, with_derivative
from mpsfilter.dynamics.values import driftless
from mpsfilter.information import continuous
from mpsfilter.information.continuous_flow import Equation
from mpsfilter.information.continuous_krylov import steady_gain
from mpsfilter.information.moments import centred, moment_matrix, packed, unpacked
from mpsfilter.information.reach import closed, within_reach
from mpsfilter.information.tangent import MAX_WORK, STEP_OVERHEAD, Unsettled
from mpsfilter.numerics.collocation import (
    NODES,
    are_steady,
    integrated,
    marked,
    norms_of,
    weights_at,
    whole_flows,
)
from mpsfilter.numerics.linear import dagger, largest
from mpsfilter.numerics.powers import powers
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.stopping import raise_if_stopped

#: Up to this dimension, matrices are quicker even for a single period.
DENSE_DIMENSION = 3

#: A constant piece is long from so many steps, or time scales, on.
_LONG = 200

#: The points of a piece. With fewer, a smooth pulse is often cut a second time.
_POINTS = 10


@dataclass(frozen=True)
class Course:
    """The operators of a run, as jets, and the direction of θ in which Ψ' is taken.

    Attributes:
        line: Their order. A block of steps is a gate, whose width says how often it acts.
        K: Those of the gates, ``(jets, gates, count, d, d)``.
        flow: In continuous time, H and then the jumps, ``(jets, cells, NODES, count, d, d)``.
        direction: ``(jets − 1,)``, and perhaps complex.
        clock: Takes numbers of steps to places on the line.
        cycle: The number of steps in a period, if the clock needs it.
        rank: The run never leaves so many of the first levels.
    """

    line: Timeline
    K: Array
    flow: Array | None
    direction: Array
    clock: Callable[[Array], Array] = np.asarray
    cycle: int | None = None
    rank: int = sys.maxsize

    @property
    def d(self) -> int:
        return int(self.K.shape[-1])

    @property
    def noise(self) -> float:
        """About the error of a probability."""
        return 1e-15 if self.flow is None else 1e-14 if self.d <= DENSE_DIMENSION else 1e-11

    def moments(self, first: Array, steps: Array) -> Array:
        """Return the centred moments after each of some numbers of steps."""
        turns, steps = np.divmod(steps, self.cycle) if self.cycle else (0 * steps, steps)
        times, end = self.clock(steps), self.line.edges[-1]
        if self.line.repeats and not self.cycle:
            turns, times = np.divmod(times, end)
        places = turns.astype(np.int64), times.clip(max=end), steps
        require_memory(300.0 * len(steps) * first[0].size, f"the QFI at {len(steps):,} times")
        unit = self._unit()
        own = replace(self, direction=self.direction / unit)
        units = unit ** np.arange(3.0)[:, None, None]
        if self.d > DENSE_DIMENSION:
            work = (4.0 * self.d**2) ** 3 * (self._effort() + int(turns.max()).bit_length())
            with suppress(*[Unsettled] * (work <= MAX_WORK)):
                return own._walked(first / units, *places, min(work, MAX_WORK)) * units
        acting = [self.K[0], *(() if self.flow is None else self._equation(self.flow)[:2])]
        return within_reach(acting, first / units, partial(own._sealed, places)) * units

    @cached_property
    def norms(self) -> Array:
        """A bound on the norm of 𝓛 in each cell."""
        assert self.flow is not None
        H, L = self.flow[0, :, :, 0], self.flow[0, :, :, 1:]
        return 2 * (norms_of(H) + norms_of(overlap(L, L)))

    def sizes(self, n: int | None) -> tuple[Array, float]:
        """Return the QFI that each parameter's slopes suggest, and the number of time scales.

        They are those of n steps, or without n, of one step or unit of time.
        """
        (edges, gates, _, _), widths = self.line, np.diff(self.line.edges)
        squares = (np.abs(self.K[1:]) ** 2).sum(axis=(2, 3, 4))
        counts = widths[gates >= 0].clip(1)
        sizes, length = squares[:, gates[gates >= 0]] @ counts, counts.sum()
        if self.flow is not None:
            sizes = sizes + self._gains(self.flow[1:]) @ (scales := 1 + widths * self.norms)
            length += scales.sum()
        share = (1 if n is None else float(self.clock(np.array(n)))) / edges[-1]
        return sizes * (share or 1), length * share

    def _gains(self, slopes: Array) -> Array:
        """Return about what ‖Ψ'‖² gains in the shortest time scale of each cell."""
        widths, squares = np.diff(self.line.edges), (np.abs(slopes) ** 2).max(axis=(-4, -2, -1))
        brief = widths / (1 + widths * self.norms)
        return squares[..., 0] * brief**2 + squares[..., 1:].sum(axis=-1) * brief

    def _unit(self) -> float:
        """Return a unit for Ψ' in which no piece changes it much."""
        gain = 0 if self.flow is None else self._gains((self.flow[1:].T @ self.direction).T).max()
        return 8 * float(gain) ** 0.5 or largest(self._pairs[1]) or 1.0

    def _effort(self) -> float:
        """Return the number of products that make the matrix of the whole line."""
        widths = np.diff(self.line.edges)
        if self.flow is None:
            return float(np.log2(2 * widths).sum())
        scales = widths * self.norms
        return 30 * float(np.where(are_steady(self.flow), 1, 1 + scales).sum())

    def _ends(self, cells: Array, spans: Array, marks: Array, steps: Array) -> Array:
        """Return how many pieces come before some marks, with the gates among so many steps."""
        numbers = self.line.steps[cells]
        gates = np.flatnonzero(numbers >= 0)
        after = np.append(0, gates + 1)[numbers[gates].searchsorted(steps)]
        return np.maximum(spans.searchsorted(marks), after)

    def _marks(self, times: Array) -> tuple[Array, Array]:
        distinct, order = np.unique(times, return_inverse=True)
        return np.concatenate([[0], distinct, self.line.edges[-1:]]), order + 1

    @cached_property
    def _pairs(self) -> Array:
        """K and K' of each gate, without any phase that θ gives to every state."""
        K, dK = self.K[0, :, None], (self.K[1:].T @ self.direction).T[:, None]
        return np.array([closed(K, self.rank), driftless(K, dK)])[:, :, 0]

    def _equation(self, jet: Array) -> Equation:
        H, L = jet[..., 0, :, :], jet[..., 1:, :, :]
        A, L, dA, dL = Equation.from_operators(H[0], L[0], H[1:], L[1:]).towards(self.direction)
        return Equation(closed(A, self.rank), closed(L, self.rank), dA, dL)

    def _sealed(self, places: tuple[Array, ...], U: Array, rank: int, first: Array) -> Array:
        """Use matrices, in the basis of `reach`."""
        if rank == self.d:
            return self._by_matrices(first, *places)
        flow = None if self.flow is None else dagger(U) @ self.flow @ U
        own = replace(self, K=dagger(U) @ self.K @ U, flow=flow, rank=rank)
        return own._by_matrices(first, *places)

    def _by_matrices(self, first: Array, turns: Array, times: Array, steps: Array) -> Array:
        (marks, order), size = self._marks(times), 4 * self.d**2
        require_memory(16.0 * size**2 * (len(marks) + 100), f"the QFI in dimension {self.d}")
        if self.flow is None:
            cells, _, counts, spans = marked(self.line.edges, marks)
            maps = np.zeros((1, 0))
        else:
            given = self.line.edges, marks, self.flow, self.norms
            pieces, maps = integrated(*given, self._solved, _POINTS)
            cells, counts, spans = pieces.cells, 2.0**pieces.doublings, pieces.spans
        ends, columns = self._ends(cells, spans, order, steps), packed(first, self.d)
        rho = columns[: size // 4, :: len(first[0]) // self.d + 1].sum(axis=1)
        whole, wanted = np.eye(size, dtype=complex), set(ends.tolist())
        products = {0: whole}
        each = zip(self._matrices(cells, maps[0]), map(int, counts), strict=True)
        for end, (M, count) in enumerate(islice(each, None if turns.any() else max(wanted)), 1):
            if count > _LONG:
                M = _driftless(M, count, whole[: len(rho), : len(rho)] @ rho)
            whole = np.linalg.matrix_power(M, count).dot(whole) if count > 1 else M.dot(whole)
            if end in wanted:
                products[end] = whole
        blocks, whole = columns.shape[1], _driftless(whole, int(turns.max()), rho)
        starts = powers(whole, np.tile(columns, len(turns)), turns.repeat(blocks))
        starts = starts.reshape(size, -1, blocks).swapaxes(0, 1)
        found = [products[end] @ x for end, x in zip(ends.tolist(), starts, strict=True)]
        return centred(unpacked(np.array(found), self.d))

    def _matrices(self, cells: Array, flows: Array) -> Iterator[Array]:
        """Yield the matrix of each piece. Those of the gates are made a few at a time."""
        numbers, batch = self.line.gates[cells], 1 + 4000 // self.d**4
        for first in range(0, len(cells), batch):
            raise_if_stopped()
            own = numbers[first : first + batch]
            pairs = self._pairs[:, own[own >= 0]]
            gates = iter(moment_matrix(pairs, pairs, keeps_trace=True))
            for piece, number in enumerate(own.tolist(), first):
                yield flows[piece] if number < 0 else next(gates)

    def _solved(self, jet: Array, halves: Array) -> tuple[Array, Array]:
        """The `Solver` for the matrices of some pieces."""
        jet = jet[:, :1] if (jet == jet[:, :1]).all() else jet
        G = moment_matrix(*self._equation(jet).sides(), keeps_trace=False)
        # The moments form a Hermitian matrix X. On Re X + Im X the map is real, and far quicker.
        T = np.arange(G.shape[-1]).reshape(2, 2, self.d, self.d).transpose(1, 0, 3, 2).ravel()
        R, errors = whole_flows((G.real + G.imag[..., T])[None], halves)
        return (R + R[..., T[:, None], T] + 1j * (R[..., T] - R[..., T, :])) / 2, errors

    def _walked(
        self, state: Array, turns: Array, times: Array, steps: Array, allowed: float
    ) -> Array:
        marks, order = self._marks(times)
        cells, starts, widths, spans = marked(self.line.edges, marks)
        ends = self._ends(cells, spans, order, steps)
        found, last = np.empty((len(turns), *state.shape), complex), turns.max()
        cost = STEP_OVERHEAD + 100.0 * self.d * state[0].size
        work = cost * (widths.clip(max=_LONG).sum() if self.flow is None else self._effort() / 5)
        for turn in range(last + 1):
            if (turn + 1) * work > (allowed if turn < last else allowed + 10 * MAX_WORK):
                raise Unsettled(
                    f"the run is too long in dimension {self.d}: it would take many minutes, and "
                    "the system does not settle before. Use a smaller n, or fewer levels"
                )
            before, waiting = state, turns >= turn
            found[waiting & (ends == 0)] = state
            for end in range(len(cells) if turn < last else ends[waiting].max()):
                raise_if_stopped()
                state = self._advanced(state, cells[end], starts[end], widths[end])
                found[waiting & (ends == end + 1)] = state
            gain = steady_gain(before, state, 1.0, 1e-14 if self.flow is None else 1e-11)
            if turn < last and gain is not None:
                found[:, 2] += gain * (turns - turn).clip(0)[:, None, None] * found[:, 0]
                break
        return centred(found)

    def _advanced(self, state: Array, cell: int, start: float, width: float) -> Array:
        """Return the moments after one piece. A long one is a run of its own."""
        gate = self.line.gates[cell]
        if gate >= 0 and width > _LONG:
            line = Timeline(np.arange(2.0), np.array([gate]), np.array([-1]), True)
            return replace(self, line=line).moments(state, np.array([int(width)]))[0]
        X = _as_blocks(state, self.d)
        if gate >= 0:
            step = with_derivative(*self._pairs[:, gate])[:, None]
            for _ in range(max(int(width), 1)):
                X = transfer(step, X)
            return centred(_from_blocks(X))
        assert self.flow is not None
        jet, (low, high) = self.flow[:, cell], self.line.edges[cell : cell + 2]
        if width * self.norms[cell] > _LONG and are_steady(jet[:, None])[0]:
            return next(
                continuous.moments(self._equation(jet[:, 0]), width, state, np.ones(1, int))
            )

        def equation(time: float) -> Equation:
            weights = weights_at(np.array(2 * (start - low + time) / (high - low) - 1))
            now = weights @ jet.reshape(len(jet), NODES, -1)
            return self._equation(now.reshape(len(jet), *jet.shape[2:]))

        drift = equation(0.0).drift(state[0])
        return centred(_from_blocks(_integrated(lambda t: equation(t).drifting(drift), X, width)))


def _integrated(equation: Callable[[float], Equation], X: Array, width: float) -> Array:
    """Follow blocks by Runge and Kutta's method, in which empty fast levels cost little."""
    from scipy.integrate import DOP853

    def rate(time: float, flat: Array) -> Array:
        A, L, dA, dL = equation(time)
        stacked = with_derivative(A, dA), with_derivative(L, dL)[:, None]
        return lindbladian(*stacked, flat.reshape(X.shape)).ravel()

    solver = DOP853(rate, 0, X.ravel(), width, rtol=1e-11, atol=1e-13 / X.shape[-1])
    while solver.status == "running":
        raise_if_stopped()
        if failure := solver.step():
            raise ValueError(f"the model cannot be integrated: {failure}")
    return solver.y.reshape(X.shape)


def _driftless(M: Array, count: int, rho: Array) -> Array:
    """Remove from M the mean drift of its power, whose terms in count² would cancel."""
    if count <= _LONG:
        return M
    g = np.linalg.matrix_power(M, count)[2 * len(rho), : len(rho)] @ rho / count
    shear = np.array([[1, 0], [-g, 1]])
    return (np.kron(shear, shear.conj()) @ M.reshape(4, -1)).reshape(M.shape)


def _as_blocks(moments: Array, d: int) -> Array:
    """Return ``[[r, x†], [x, y]]`` on the system, for each pair of the reference's levels."""
    (r, x, y), rank = moments, moments.shape[-1] // d
    X = np.array([[r, dagger(x)], [x, y]]).reshape(2, 2, d, rank, d, rank)
    return X.transpose(3, 5, 0, 2, 1, 4).reshape(rank**2, 2 * d, 2 * d)


def _from_blocks(X: Array) -> Array:
    rank, d = round(len(X) ** 0.5), X.shape[-1] // 2
    X = X.reshape(rank, rank, 2, d, 2, d).transpose(2, 4, 3, 0, 5, 1)
    return X.reshape(4, d * rank, d * rank)[[0, 2, 3]]
