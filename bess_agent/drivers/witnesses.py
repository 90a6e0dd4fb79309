"""Which of a site's units and meters are watched for frequency. Times are real seconds on the monotonic clock."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Sequence

from bess_agent.drivers.node import Node
from bess_agent.drivers.timing import Timing
from bess_agent.estimation.frequency import HIGHEST_HZ, LOWEST_HZ

# Three outvote one that is wrong, and more would crowd the lines.
_WANTED = 3
_FRESH_S = 0.5
_CHOOSE_EVERY_S = 0.1
# The watch ends this many timeouts after it was last asked for.
_LAPSE_TIMEOUTS = 1.5
# One that stays this far from the others for this long gives way to another, if there is one.
_ASTRAY_HZ, _ASTRAY_S = 0.03, 2.0
_SHUNNED_S = 60.0


class Witnesses:
    """`nodes` end with `meters` meters, which are chosen first. `alert` tells a node that it is being watched."""

    def __init__(self, nodes: Sequence[Node], meters: int, timing: Timing, alert: Callable[[Node], object]) -> None:
        self._nodes, self._meters, self._alert = nodes, set(nodes[len(nodes) - meters :]), alert
        self._lapse_s = _LAPSE_TIMEOUTS * timing.timeout_s
        # A crowded line is polled for frequency only every few steps.
        self._stale_s = 7 * timing.step_s + 2 * timing.timeout_s
        self._chosen: dict[Node, float] = {}  # since when
        self._agreed_s: dict[Node, float] = {}
        self._shunned_s: dict[Node, float] = {}
        self._chose_s = -math.inf

    def latest_hz(self, now_s: float) -> list[float]:
        return [self._within(node, now_s, self._stale_s) for node in self._nodes]

    def fresh_hz(self, now_s: float) -> list[float]:
        if now_s - self._chose_s >= _CHOOSE_EVERY_S:
            self._choose(now_s)
        return [self._fresh(node, now_s) if node in self._chosen else math.nan for node in self._nodes]

    def _fresh(self, node: Node, now_s: float) -> float:
        """If all are new, their last poll serves until the watch has its first reading."""
        all_new = now_s - min(self._chosen.values()) < _FRESH_S
        return self._within(node, now_s, self._stale_s if all_new else _FRESH_S)

    @staticmethod
    def _within(node: Node, now_s: float, age_s: float) -> float:
        hz, read_s = node.frequency
        return hz if now_s - read_s <= age_s else math.nan

    def _choose(self, now_s: float) -> None:
        if now_s - self._chose_s > self._lapse_s:
            self._chosen.clear()
        self._chose_s = now_s
        self._dismiss(now_s)
        able = [node for node in self._nodes if LOWEST_HZ <= self._within(node, now_s, self._stale_s) <= HIGHEST_HZ]
        while spare := [node for node in able if node not in self._chosen]:
            lines = Counter(node.line for node in self._chosen)
            best = min(spare, key=lambda node: (*self._rank(node, now_s), lines[node.line]))
            if len(self._chosen) >= _WANTED:
                worst = max(self._chosen, key=lambda node: self._rank(node, now_s))
                if self._rank(best, now_s) >= self._rank(worst, now_s):
                    break
                del self._chosen[worst]
                worst.watch_until_s = -math.inf
            self._chosen[best] = self._agreed_s[best] = now_s
        for node in self._chosen:
            idle, node.watch_until_s = now_s >= node.watch_until_s, now_s + self._lapse_s
            if idle:
                self._alert(node)

    def _rank(self, node: Node, now_s: float) -> tuple[bool, bool]:
        return now_s < self._shunned_s.get(node, -math.inf), node not in self._meters

    def _dismiss(self, now_s: float) -> None:
        """Mark those that are silent, impossible or astray, so that any other is preferred."""
        readings = {node: self._fresh(node, now_s) for node in self._chosen}
        sound = [hz for hz in readings.values() if LOWEST_HZ <= hz <= HIGHEST_HZ]
        for node, hz in readings.items():
            possible = LOWEST_HZ <= hz <= HIGHEST_HZ
            if possible and (len(sound) < _WANTED or abs(hz - statistics.median(sound)) <= _ASTRAY_HZ):
                self._agreed_s[node] = now_s
            elif now_s - self._agreed_s[node] > (_ASTRAY_S if possible else _FRESH_S) or not node.online:
                self._shunned_s[node] = now_s + _SHUNNED_S
