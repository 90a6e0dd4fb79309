"""Which of a site's units and meters are polled for frequency. Times are real seconds on the monotonic clock."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from bess_agent.drivers.node import Node
from bess_agent.drivers.timing import MOST_STRETCH, Timing

# Three outvote one that is wrong, and more would crowd the lines.
_WANTED = 3
# A reading may be this much later than it was due. It is all the delay that the fastest product allows.
_OVERDUE_S = 0.5
# Five choices within that time replace a silent source without adding much to its delay.
_CHOOSE_EVERY_S = _OVERDUE_S / 5


class FrequencySources:
    """`nodes` end with `meters` meters, which are chosen first. `alert` tells a node that it has been chosen.

    It does not judge a reading. The caller's vote does, and says which sources are astray.
    """

    def __init__(self, nodes: Sequence[Node], meters: int, timing: Timing, alert: Callable[[Node], object]) -> None:
        self._nodes, self._first_meter, self._alert, self._timing = nodes, len(nodes) - meters, alert, timing
        # The longest between two ordinary polls, on a crowded line.
        self._stale_s = (MOST_STRETCH + 1) * timing.step_s + timing.stale_s
        self._chosen: dict[int, float] = {}  # since when
        self._chose_s = self._until_s = -math.inf

    def latest_hz(self, now_s: float) -> list[float]:
        return [_within(node, now_s, self._stale_s) for node in self._nodes]

    def fresh_hz(self, now_s: float, astray: Collection[int], every_s: float) -> list[float]:
        """Those of the chosen sources, which are read every `every_s` for as long as this is called."""
        if now_s - self._chose_s >= _CHOOSE_EVERY_S:
            self._choose(now_s, astray, every_s)
        # If all are new, their last poll serves until the first of their own readings is due.
        all_new = now_s - min(self._chosen.values(), default=now_s) < _OVERDUE_S
        age_s = self._stale_s if all_new else every_s + _OVERDUE_S
        return [_within(node, now_s, age_s) if i in self._chosen else math.nan for i, node in enumerate(self._nodes)]

    def _choose(self, now_s: float, astray: Collection[int], every_s: float) -> None:
        nodes = self._nodes
        before = self._chosen if now_s < self._until_s else {}
        able = {i for i, node in enumerate(nodes) if not math.isnan(_within(node, now_s, self._stale_s))}
        lines: Counter[object] = Counter()

        def rank(i: int) -> tuple[bool, bool, bool, bool, int, int]:
            silent = now_s - nodes[i].frequency_asked_s > _OVERDUE_S
            return silent, i in astray, i < self._first_meter, i not in before, lines[nodes[i].line], i

        chosen = {}
        for _ in range(min(_WANTED, len(able))):
            able.remove(best := min(able, key=rank))
            chosen[best] = before.get(best, now_s)
            lines[nodes[best].line] += 1
        self._chosen, self._chose_s, self._until_s = chosen, now_s, now_s + every_s + self._timing.timeout_s
        for i in before.keys() - chosen.keys():
            nodes[i].watch_until_s = -math.inf
        for i in chosen:
            nodes[i].watch_until_s, nodes[i].watch_every_s = self._until_s, every_s
            if i not in before:
                self._alert(nodes[i])


def _within(node: Node, now_s: float, age_s: float) -> float:
    hz, read_s = node.frequency
    return hz if now_s - read_s <= age_s else math.nan
