"""What picks the next basis: a constant, or the measurement filter with or without an absorber.

Each is a named tuple of arrays with the methods of `Rule`. Kernels are compiled for each such
class, so none of them asks which it has.

Both filters keep a state ψ and a vector v, the conditional state at θ₀ and its derivative. A step
maps them to ``a_i = W_i ψ`` and ``u_i = W_i v + h_i ψ``, chooses a basis from those, and projects
on the outcome.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

from numba import types
from numba.extending import overload_method

from mpsfilter._types import Array
from mpsfilter.kernels.batched.conditions import balance, unbiased_basis
from mpsfilter.kernels.batched.sparse import Compressed, Product, apply, compressed
from mpsfilter.kernels.batched.step import emit, inner, norm2, project, scale
from mpsfilter.kernels.compiler.compile import INLINE, given, inlined, kernel
from mpsfilter.kernels.simd.lanes import abs2, anywhere, conj, sqrt, where
from mpsfilter.kernels.simd.storage import flat


class Memory(NamedTuple):
    """A rule's state and scratch space. The shapes given are those of the two filters."""

    state: Array  # (2, d r): ψ and v
    images: Array  # (3, k, d r): a, u and scratch
    pair: Array  # (2, k, k): scratch for the construction of the basis
    basis: Array  # (k, k): its rows are the vectors to measure next


class Rule(Protocol):
    """A way to pick bases. The same code runs on ordinary arrays and on lanes.

    It is made with a `Product` for each `Compressed`, and `readied` for the kernels. What may
    change from step to step has a first axis of *entries*, until `at` has picked one.
    """

    def __iter__(self) -> Iterator[Any]: ...

    def at(self, entry: int) -> "Rule":
        """Return the rule for one step."""

    def choose(self, memory: Memory) -> None:
        """Set ``memory.basis``."""

    def observe(self, memory: Memory, vector: Array) -> None:
        """Take in the measured vector."""


def readied(part: Any, width: int) -> Any:
    """Return a product, an array or a named tuple of them as kernels of this width take it."""
    if isinstance(part, Product):
        return compressed(part, width)
    if isinstance(part, tuple):
        return type(part)(*(readied(each, width) for each in part))
    return None if part is None else given(part)


# Let compiled code call those methods.
_method = partial(overload_method, types.BaseNamedTuple, strict=False, jit_options=INLINE)
_method("at")(lambda self, entry: self.instance_class.at)
_method("choose")(lambda self, memory: self.instance_class.choose)
_method("observe")(lambda self, memory, vector: self.instance_class.observe)


class ConstantRule(NamedTuple):
    """Bases that are fixed beforehand. A simulation folds it into the operators instead."""

    vectors: Array  # (entries, k, k), in rows

    def at(self, entry: int) -> "ConstantRule":
        return ConstantRule(self.vectors[entry])

    def choose(self, memory: Memory) -> None:
        for e in range(len(self.vectors)):
            for i in range(len(self.vectors)):
                memory.basis[e, i] = self.vectors[e, i]

    def observe(self, memory: Memory, vector: Array) -> None:
        pass


class AbsorbedRule(NamedTuple):
    """Behind an absorber ``a_i = δ_i0 ψ``, so ψ never moves and ``h_i ψ`` is a constant."""

    kraus: Compressed
    absorber: Compressed
    source: Array  # (k, d r): h_i ψ

    def at(self, entry: int) -> "AbsorbedRule":
        return self

    def choose(self, memory: Memory) -> None:
        """Compute u and the next basis."""
        psi, v = memory.state[0], memory.state[1]
        u, b = memory.images[1], memory.pair[0, 0]
        emit(self.kraus, self.absorber, v, memory.images[2:], memory.images[1:2])
        for i in range(len(u)):
            for p in range(len(v)):
                u[i, p] = u[i, p] + self.source[i, p]
            if i:
                b[i] = inner(psi, u[i])
        unbiased_basis(b, memory.basis)

    def observe(self, memory: Memory, vector: Array) -> None:
        """``v ← ⟨e|u⟩ / ⟨e|0⟩``, for the measured vector e."""
        v, scaled = memory.state[1], memory.pair[1, 0]
        inverse = conj(vector[0]) * (1.0 / abs2(vector[0]))
        for i in range(len(vector)):
            scaled[i] = inverse * vector[i]
        project(scaled, memory.images[1], v)
        _restrain(v)


class BareRule(NamedTuple):
    """The filter for units as they leave the system."""

    images: Compressed  # for each entry, from (ψ, v) to (a, u)

    def at(self, entry: int) -> "BareRule":
        return BareRule(self.images[entry])

    def choose(self, memory: Memory) -> None:
        """Compute a, u and the next basis."""
        state, images = memory.state, memory.images
        apply(self.images, flat(state), flat(images))
        a, u = images[0], images[1]
        pair = memory.pair
        for i in range(len(u)):
            for j in range(i + 1):
                pair[0, i, j] = inner(a[j], a[i])
                pair[1, i, j] = 1j * (inner(a[j], u[i]) - inner(u[j], a[i]))
                pair[0, j, i] = conj(pair[0, i, j])
                pair[1, j, i] = conj(pair[1, i, j])
        balance(pair, memory.basis)

    def observe(self, memory: Memory, vector: Array) -> None:
        """``ψ ← ⟨e|a⟩`` and ``v ← ⟨e|u⟩``; then divide both by ‖ψ‖ and remove ψ from v."""
        psi, v = memory.state[0], memory.state[1]
        project(vector, memory.images[0], psi)
        project(vector, memory.images[1], v)
        factor = 1.0 / sqrt(norm2(psi))
        scale(psi, factor)
        along = inner(psi, v)
        for p in range(len(v)):
            v[p] = factor * (v[p] - along * psi[p])
        _restrain(v)


@inlined
def _restrain(v: Array) -> None:
    """Keep v finite. Outcomes from a θ far from θ₀ can make it grow exponentially.

    By the time this acts the source term is lost in rounding, and only v's direction counts.
    """
    huge = norm2(v) > 1e120
    if anywhere(huge):
        scale(v, where(huge, 1e-20, 1.0))


#: The most arrays that a rule may have. `stepper` always takes this many, and ignores the rest.
SLOTS = 4


@cache
def stepper(kind: Any) -> Callable[..., None]:
    """Return a kernel for one step of a single rule. It takes the arrays flat, which is quicker."""
    count = len(kind.__annotations__)

    def advance(
        state: Array, images: Array, pair: Array, basis: Array, a: Array, b: Array, c: Array,
        d: Array, vectors: Array, step: int, outcome: int, last: int, following: int,
    ) -> None:  # fmt: skip
        """Observe ``vectors[step]``, unless step < 0. It is row ``outcome`` of the basis if ≥ 0.

        The ``last`` and the ``following`` step have these entries of the rule.
        """
        rule, memory = kind(*(a, b, c, d)[:count]), Memory(state, images, pair, basis)
        if step >= 0:
            for i in range(len(basis) if outcome >= 0 else 0):
                vectors[step, i] = basis[outcome, i]
            rule.at(last).observe(memory, vectors[step])
        rule.at(following).choose(memory)

    advance.__qualname__ = f"advance_{kind.__name__}"
    return kernel(advance)
