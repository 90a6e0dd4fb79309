"""What the aggregator's core obeys besides the signal."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from common.fleet.connection import Limits
from common.markets.schedule import Schedule


@dataclass(frozen=True)
class Orders:
    """`schedule` already holds any bid that an operator gave.

    While `paused`, every site is sent a stop and the basepoint is not followed, but the bid stands: it was sold.
    A site in `sites_out` is sent a stop and is not missed. `modules_out` has the names of modules by their site.
    `limits` are those that a grid operator has ordered for sites' connections.
    """

    schedule: Schedule
    paused: bool = False
    sites_out: frozenset[str] = frozenset()
    modules_out: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    limits: Mapping[str, Limits] = field(default_factory=dict)
