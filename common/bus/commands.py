"""An operator's commands, the aggregator's replies, and the orders that result (docs/protocol.md)."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, get_args

from pydantic import Field

from common.bus.messages import Amount, Boot, BootOrNone, Count, Flag, Number, Text

Action = Literal["bid", "pause", "resume", "take-out", "put-back", "forget", "limit"]
ACTIONS: tuple[Action, ...] = get_args(Action)
# A command lapses this long after the fleet telemetry that follows the one it cites was due.
GRACE_S = 5.0
MAX_TARGETS = 5000
# In each direction. Every fleet telemetry lists them.
MAX_LIMITS = 1000

# SITE or SITE/MODULE
Target = Annotated[str, Field(strict=True, max_length=129)]
Sender = Annotated[str, Field(strict=True, min_length=1, max_length=64)]


@dataclass
class Command:
    """Operator to aggregator. `aggregator_boot` and `step` cite a recent fleet telemetry, which dates the command.

    One that cites no boot is never applied. It is answered at once, with a step to cite.
    """

    id: Boot
    sender: Sender
    aggregator_boot: BootOrNone
    step: Count
    action: Action
    target: Target = ""
    bid_kw: Amount | None = None  # None hands the bid back to the schedule
    # For `limit`. None leaves that direction as it is, and `clear` ends the order in both.
    max_import_kw: Amount | None = None
    max_export_kw: Amount | None = None
    clear: Flag = False


def typed_limit(site: str, max_import_kw: float | None, max_export_kw: float | None) -> str:
    """As `regfleet ctl` takes it."""
    options = {"--import-kw": max_import_kw, "--export-kw": max_export_kw}
    return " ".join(["limit", site, *(f"{name} {kw:.10g}" for name, kw in options.items() if kw is not None)])


@dataclass
class Reply:
    """`late` means that nothing was done, and that the command may be sent again under a new id."""

    id: Boot
    outcome: Literal["applied", "refused", "late"]
    text: Annotated[str, Field(strict=True, max_length=1000)]
    saved: Flag = False  # the orders are on the aggregator's disk, and not only retained by the broker
    # For a command that cited nothing: as in the latest fleet telemetry.
    aggregator_boot: BootOrNone = ""
    step: Count = 0
    period_s: Amount = 0.0


@dataclass(frozen=True)
class StandingOrders:
    """What the commands so far add up to. Two copies are merged item by item (`aggregator.commands.merge`).

    `bid_kw` replaces the bid of the period that was in force at `bid_given_s`, in seconds since 1970. `changed` has the
    revision at which each item was last set or ended. It is None from the second release, which dates only the whole.
    """

    revision: Count = 0
    paused: Flag = False
    bid_kw: Amount | None = None
    bid_given_s: Number = 0.0
    out: list[Target] = field(default_factory=list)
    forgotten: list[Target] = field(default_factory=list)
    changed: dict[Annotated[str, Field(strict=True, max_length=160)], Count] | None = None
    # The grid operator's limits on connections, by site.
    max_import_kw: dict[Text, Amount] = field(default_factory=dict)
    max_export_kw: dict[Text, Amount] = field(default_factory=dict)
