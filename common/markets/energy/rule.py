"""What every product's energy rule has in common. `plan.py` steps them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from common.markets.curve import Curve

# The fleet's limit moves with its voltage while an announced basepoint holds.
FIRM_SHARE = 0.98


class Store(NamedTuple):
    """What the fleet holds. `discharge_kwh` and `charge_kwh` are what it can give and take at the meter.

    `floor_kwh` is the part of `cells_kwh` that cannot be discharged. `calendar_usd_per_h` is how much faster the
    fleet would age at rest if it were full than if it were empty, by the slope at its present charge.
    """

    capacity_kwh: float
    cells_kwh: float
    discharge_kwh: float
    charge_kwh: float
    discharge_kw: float
    charge_kw: float
    floor_kwh: float = 0.0
    calendar_usd_per_h: float = 0.0
    soc_spread: float = 0.0  # about how far a module's SoC lies from the fleet's


class Trade(NamedTuple):
    """The baseline from `start_s` until `end_s`, fixed at `booked_s`. Positive power is sold."""

    start_s: float
    end_s: float
    power_kw: float
    booked_s: float
    product: str


class Needs(NamedTuple):
    """What a product asks of a fleet, at the meter. A product states it per kW of its bid.

    `discharge_kw` and `charge_kw` are the most that it may request. The two `free` powers must be there besides.
    """

    rated_kw: float = 0.0
    discharge_kw: float = 0.0
    charge_kw: float = 0.0
    free_discharge_kw: float = 0.0
    free_charge_kw: float = 0.0
    discharge_kwh: float = 0.0
    charge_kwh: float = 0.0

    def times(self, bid_kw: float) -> "Needs":
        return Needs(*(bid_kw * need for need in self))


class Outlook(NamedTuple):
    """What is known when a period's baseline is fixed.

    `booked_kwh` is what earlier trades will sell before the period begins. `bid_kw` is the period's largest bid, and
    `during` the most that its bids need. `coming` looks further ahead too, so that a larger bid finds its energy ready.
    `day_bid_kw` is the largest bid within twelve hours either way.
    """

    store: Store
    booked_kwh: float
    bid_kw: float
    during: Needs
    coming: Needs
    day_bid_kw: float


class EnergyRule:
    """Fixes the baseline one period at a time: `notice_s` before it begins, and never later than `lead_s` before.

    A rule with a `curve` is told of every step, and says what the fleet must have in reserve.
    """

    period_s: float
    notice_s: float
    lead_s = 0.0
    active = True  # or else it fixes and announces nothing
    standing = False  # a baseline holds until the next is fixed, even past its period
    target_soc: float | None = None  # what it last aimed at, if it aims at an SoC
    curve: Curve | None = None
    discharge_reserve_kwh = charge_reserve_kwh = 0.0

    def baseline_kw(self, outlook: Outlook) -> float:
        """The baseline of the next period."""
        raise NotImplementedError

    def observe(self, time_s: float, seconds: float, frequency_hz: float, bid_kw: float, store: Store) -> bool:
        """Take a step that came `seconds` after the last. Returns whether the state is worth announcing again."""
        return False

    def state(self, time_s: float) -> list[float]:
        """What another aggregator needs to carry on."""
        return []

    def resume(self, state: Sequence[float], time_s: float) -> None:
        """Carry on from `state`, which came over the network and may be old or of another length."""


def restoring_kw(outlook: Outlook, margin_h: float, period_h: float) -> float:
    """The trade that brings the stored energy, after the trades already booked, back to a margin inside its band.

    It uses only the power that the bids leave free. A band too narrow for both margins is aimed at in proportion.
    """
    store, coming = outlook.store, outlook.coming
    over_kwh = store.discharge_kwh - outlook.booked_kwh - coming.discharge_kwh
    under_kwh = store.charge_kwh + outlook.booked_kwh - coming.charge_kwh
    low_margin_kwh, high_margin_kwh = margin_h * coming.discharge_kw, margin_h * coming.charge_kw
    if low_margin_kwh + high_margin_kwh > over_kwh + under_kwh:
        low_share = low_margin_kwh / (low_margin_kwh + high_margin_kwh) if low_margin_kwh + high_margin_kwh else 0.5
        sell_kwh = over_kwh - low_share * (over_kwh + under_kwh)
    else:
        sell_kwh = min(over_kwh - low_margin_kwh, 0.0) + max(high_margin_kwh - under_kwh, 0.0)
    free_kw = (
        FIRM_SHARE * store.discharge_kw - outlook.during.discharge_kw
        if sell_kwh > 0
        else FIRM_SHARE * store.charge_kw - outlook.during.charge_kw
    )
    return math.copysign(min(abs(sell_kwh) / period_h, max(free_kw, 0.0)), sell_kwh) + 0.0
