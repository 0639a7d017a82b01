"""A rule of `lookahead` for a controller that learns late, and sets a basis only now and then.

The state follows every outcome at once. As a hold comes within the delay, the state is carried to
the middle of that hold with no outcome known, and waits in a ring. The bases of a hold are chosen
from that forecast alone, so they cannot depend on a later outcome.

The ring lies behind the rule's own rows of ``memory.state``, with q rows for each forecast.
"""

from typing import Any, NamedTuple

from mpsfilter._types import Array
from mpsfilter.kernels.batched.filters import Memory
from mpsfilter.kernels.batched.images import find_images


class DelayedRule(NamedTuple):
    """Forecasts for a ``rule``. A row of the timetable has five columns.

    They are the rule's entry for this step, and for the middle of its hold; where the forecast for
    that hold begins; where a new one is to go, or −1; and which of the ``maps`` makes it.
    """

    rule: Any
    maps: Array  # as `find_images` takes them, each with one operator on the unit
    timetable: Array

    def at(self, entry: int) -> "DelayedRule":
        return DelayedRule(self.rule, self.maps, self.timetable[entry])

    def choose(self, memory: Memory) -> None:
        state, images, pair, basis = memory
        row = self.timetable
        if row[3] >= 0:
            find_images((self.maps, row[4]), state, images)
            for way in range(len(pair)):
                for column in range(state.shape[1]):
                    state[row[3] + way, column] = +images[0, way, 0, column]
        self.rule.at(row[1]).choose(Memory(state[row[2] :], images, pair, basis))
        find_images((self.rule.maps, row[0]), state, images)  # which `observe` needs

    def observe(self, memory: Memory, vector: Array) -> None:
        self.rule.at(self.timetable[0]).observe(memory, vector)
