"""The messages of the protocol. docs/protocol.md is their reference, and `common.bus.wire` encodes and checks them."""

import secrets
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from common.fleet.settings import MAX_HORIZON
from common.numerics.arrays import float_fields

FORMAT = 1
# Stands for the `agent_boot` of a stop, where it is not known which agent listens.
ANY_BOOT = "any"
MAX_OFFER_POINTS = 32
MAX_CURVE_POINTS = 256
MAX_SITE_MODULES = 10_000
MAX_LEARNED_MODULES = 5_000  # a larger site still learns, but its table would not fit in a message

# A row of `Capability.offer`. Both columns rise, and the marginal price between two points is linear in power.
OFFER_POINT = np.dtype(float_fields("power_kw", "price_usd_per_kwh"))
# A row of `Setpoint.curve`. Frequency never falls. The site's and the whole fleet's power are linear between rows.
CURVE_POINT = np.dtype(float_fields("frequency_hz", "power_kw", "fleet_kw"))
# A row of `Telemetry.modules`. `aging_usd_per_kwh` is the marginal aging cost of going on in the module's latest
# direction. `loss_kwh`, `aging_usd` and `throughput_kwh` are running totals. `flags` holds the bits of `reasons.py`.
MODULE_STATE = np.dtype(
    float_fields(
        "power_kw", "current_a", "soc", "aging_usd_per_kwh", "loss_kwh", "aging_usd", "throughput_kwh", "flags"
    )
)
# A row of `Telemetry.learned`: what the agent has learned of a module, and what the fleet file states.
# `rated_loss_kw` is the loss at rated current. `flags` holds the bits of `reasons.LEARNED_REASONS`.
LEARNED = ("resistance_ohm", "no_load_kw", "rated_loss_kw", "standby_kw", "capacity_kwh")
LEARNED_STATE = np.dtype(float_fields(*LEARNED, *(f"stated_{name}" for name in LEARNED), "flags"))

Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e15, le=1e15)]
Amount = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=1e15)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=1e15)]
Count = Annotated[int, Field(strict=True, ge=0, le=2**53)]
Step = Annotated[int, Field(strict=True, ge=-1, le=2**53)]
Flag = Annotated[bool, Field(strict=True)]
Text = Annotated[str, Field(strict=True, max_length=64)]
Boot = Annotated[str, Field(strict=True, pattern=r"^[A-Za-z0-9_-]{1,64}$")]
BootOrNone = Annotated[str, Field(strict=True, pattern=r"^[A-Za-z0-9_-]{0,64}$")]
Reasons = Annotated[list[Text], Field(max_length=32)]
Table = Annotated[bytes, Field(strict=True)]


def new_boot() -> str:
    return secrets.token_hex(8)


@dataclass
class Setpoint:
    """Aggregator to one boot of one agent. It expires `lifetime_s` after the agent sent telemetry number `echo`.

    With a `curve` the site answers its own frequency, and `power_kw` is its baseline. Such a setpoint must still arrive
    within `lifetime_s`, but it stays in force for `autonomy_s`.

    A `stop` differs from a request for 0 kW: no module may run, even to stay awake. An earlier aggregator cannot say
    which it means and sends None, so its plain 0 kW counts as a stop.
    """

    aggregator_boot: Boot
    agent_boot: Boot
    step: Count
    power_kw: Number
    forecast_kw: Annotated[list[Number], Field(max_length=MAX_HORIZON)]
    lifetime_s: Amount
    echo: Count
    curve: Table = b""  # CURVE_POINT rows
    autonomy_s: Amount = 0.0
    modules_out: Annotated[tuple[Text, ...], Field(max_length=MAX_SITE_MODULES)] = ()  # for maintenance, by name
    stored_usd_per_kwh: Number = 0.0  # what one more kWh in the cells is worth. Negative if the fleet is likely to fill
    stop: Flag | None = None
    allowed_delay_s: Amount | None = None  # with a curve: how late the product lets the answer begin, if it says
    # The grid operator's order of the moment. The agent applies the lower of that and its fleet file's limit, and keeps
    # the last order that it was told, also during autonomy. None is no order, unless `stop` is None too.
    max_import_kw: Amount | None = None
    max_export_kw: Amount | None = None


@dataclass
class Capability:
    """What a site can do in one direction during the next step. All are magnitudes."""

    limit_kw: Amount
    power_limit_kw: Amount  # the limit if SoC were no obstacle
    least_kw: Amount  # the smallest power above zero that it can run at
    room_kwh: Amount  # cell energy left before the SoC bounds
    offer: Table  # OFFER_POINT rows
    meter_kwh: Amount | None = None  # `room_kwh` at the meter, after losses. None from an agent of the first release
    calendar_usd_per_kwh_h: Number = 0.0  # what each kWh moved this way adds to the calendar wear of an hour


@dataclass
class Totals:
    """A site's running totals, so that a lost message loses nothing."""

    seconds: Amount
    throughput_kwh: Amount
    mismatch_kwh: Amount
    loss_kwh: Amount
    aging_usd: Amount
    module_kwh: Amount  # Σ|module power|·Δt
    efficient_kwh: Amount  # the same, weighted by each module's efficiency
    starts: Amount
    gap_usd: Amount  # Σ of the dispatch's duality gaps
    calendar_usd: Amount = 0.0  # wear by time, beside `aging_usd`, which is wear by cycles


@dataclass
class Truth:
    """What a simulated plant really did, whatever its meters show. All but `power_kw` are running totals."""

    power_kw: Number  # the mean over the last step
    loss_kwh: Amount
    aging_usd: Amount
    calendar_usd: Amount = 0.0


@dataclass
class Connection:
    """A site's grid connection: what its meter reads, or None if that is not believable, and the limits in force."""

    import_kw: Number | None
    max_import_kw: Amount | None
    max_export_kw: Amount | None


@dataclass
class Telemetry:
    """Agent to aggregator. It answers `step` of `aggregator_boot`, which are -1 and "" while it follows nobody."""

    agent_boot: Boot
    number: Count
    aggregator_boot: BootOrNone
    step: Step
    setpoint_kw: Number
    expires_in_s: Amount
    power_kw: Number
    rated_kw: Amount
    energy_kwh: Amount
    soc: Annotated[Amount, Field(le=1)]
    soc_spread: Amount
    discharge: Capability
    charge: Capability
    totals: Totals
    modules: Table  # MODULE_STATE rows
    reasons: Reasons  # codes of `common.bus.reasons`; empty means that all is well
    dropped: Count = 0
    lock_step: Flag = False
    frequency_hz: Amount | None = None  # None while it has no believable reading
    autonomy_s: Amount | None = None  # the longest that it keeps a curve. None if it cannot follow one
    curve: Table = b""  # the one in force, while it follows nobody: what the next aggregator must take over
    learned: Table = b""  # LEARNED_STATE rows, if it learns
    truth: Truth | None = None
    response_s: Amount | None = None  # how long its slowest module may take to meet a setpoint
    simulated: Flag = False  # its modules are simulated, so no real power flows
    stopped: Flag | None = None  # whether it holds a stop. None from an agent that takes one for a request of 0 kW
    module_health: Table = b""  # a byte for each module: its place in `reasons.HEALTH_STATES`
    connection: Connection | None = None  # if it has a connection limit or a meter there
    day_cycles: Table = b""  # if a module has a budget: a number for each module, its cycles of the last 24 hours


@dataclass
class Status:
    """Retained, and also each process's will. An agent's lists the names of its modules."""

    boot: Boot
    online: Flag
    modules: Annotated[list[Text], Field(max_length=MAX_SITE_MODULES)] = field(default_factory=list)
    certificate_expires_s: Amount | None = None  # in seconds since 1970
    killed: Flag = False  # the agent's process has ended, which a will cannot tell from a broken link
    finished: Flag = False  # the aggregator has ended because its simulation or its replay is over
    # For each of `modules`, as the agent's fleet file states them.
    energy_kwh: Annotated[list[Positive], Field(max_length=MAX_SITE_MODULES)] = field(default_factory=list)
    max_cycles_per_day: Annotated[list[Positive | None], Field(max_length=MAX_SITE_MODULES)] = field(
        default_factory=list
    )


@dataclass
class TradeView:
    """A baseline of `power_kw` for `duration_s` from `time`, `in_s` ahead and `time_s` on the signal's clock."""

    time: Text
    in_s: Number
    time_s: Number
    duration_s: Amount
    power_kw: Number


@dataclass
class Basepoint:
    """The basepoint that applies from `time`, which is `in_s` seconds after this was published.

    `time_s` is the same moment in seconds on the signal's clock, and `previous_kw` is the basepoint until then.
    """

    aggregator_boot: Boot
    basepoint_kw: Number
    time: Text
    in_s: Amount
    time_s: Amount = 0.0
    previous_kw: Number = 0.0
    trades: list[TradeView] = field(default_factory=list)  # all that are booked and not over
    # What the next aggregator needs of the energy rule, to carry on. Others need not understand it.
    state: Annotated[dict[Text, list[Number]], Field(max_length=16)] = field(default_factory=dict)


@dataclass
class SiteView:
    """A site as the aggregator sees it. `estimated` marks power that was not measured."""

    health: Literal["ok", "degraded", "silent", "offline"]
    setpoint_kw: Number
    power_kw: Number
    estimated: Flag
    reasons: Reasons
    soc: Amount | None = None  # None if it is unknown
    simulated: Flag = False
    import_kw: Number | None = None  # at its grid connection. None if that is not measured


@dataclass
class Problem:
    """Why the fleet's status is `level`, as a sentence. `sites` are the first few that it concerns."""

    code: Text
    level: Text
    text: Annotated[str, Field(strict=True, max_length=1000)]
    sites: list[Text] = field(default_factory=list)


@dataclass
class PeriodView:
    """A period of the schedule. It begins at `time`, which is `in_s` ahead. The one in force has an `in_s` of 0."""

    time: Text
    in_s: Amount
    bid_kw: Amount
    product: Text


@dataclass
class Headroom:
    """What the fleet can hold in one direction, at the meter. It is short if `firm_kw` is below `needed_kw`."""

    power_kw: Amount  # the most that it can deliver
    minutes: Amount  # for how long it can hold `needed_kw`, or `power_kw` where that is less or nothing is needed
    firm_kw: Amount  # the most that it can hold for `needed_minutes`
    needed_kw: Amount  # the largest bid of now and the coming hour
    needed_minutes: Amount


@dataclass
class FleetTelemetry:
    """Aggregator to viewers: one finished step. `period_s` is the wall-clock time until the next such message."""

    aggregator_boot: Boot
    step: Count
    time: Text
    period_s: Amount
    bid_kw: Amount
    signal: Number
    synthetic: Flag
    basepoint_kw: Number
    target_kw: Number
    delivered_kw: Number
    score: Amount | None  # over the last hour
    sites: dict[Text, SiteView]
    reasons: Reasons
    dropped: Count
    busy_s: Amount  # processor time that the step took
    zone: Text = ""  # that of every `time`; "" if it is unknown
    product: Text = ""  # "" from an aggregator of the first release, which has none of the keys from `zone` on
    frequency_hz: Amount | None = None
    soc: Amount | None = None
    stored_kwh: Amount | None = None  # what can be discharged, at the meter
    stored_low_kwh: Amount | None = None  # the band in which the product's energy rule wants it
    stored_high_kwh: Amount | None = None
    stored_usd_per_kwh: Number | None = None  # as in the setpoints
    discharge: Headroom | None = None
    charge: Headroom | None = None
    schedule: list[PeriodView] = field(default_factory=list)
    trades: list[TradeView] = field(default_factory=list)
    paused: Flag = False
    bid_by_command: Flag = False
    out: list[str] = field(default_factory=list)  # SITE or SITE/MODULE
    forgotten: list[Text] = field(default_factory=list)  # these are not in `sites`
    # In seconds since 1970, for aggregator, broker, authority and sites/NAME. Of the sites, the soonest few.
    certificates_expire_s: dict[str, Amount] = field(default_factory=dict)
    status: Text = ""  # one of `aggregator.status.levels`. "" from the first two releases, which lack the keys below
    problems: Annotated[list[Problem], Field(max_length=32)] = field(default_factory=list)  # the worst first
    due_kw: Number | None = None  # the target, or in a pause what it would have been. None if it is unknown
    hold_s: Amount | None = None  # for how long the coming bid can be held at full power
    # The grid operator's limits on connections, by site.
    max_import_kw: dict[Text, Amount] = field(default_factory=dict)
    max_export_kw: dict[Text, Amount] = field(default_factory=dict)


@dataclass
class SignalSample:
    """The map form of the live signal."""

    value: Number
