"""The baseline of a run, and the curve that the fleet follows around it, whatever is sold and when."""

import bisect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from common.errors import InputError
from common.markets.catalog import product_named
from common.markets.clock import DAY_S, HOUR_S
from common.markets.curve import Curve
from common.markets.energy.rule import EnergyRule, Needs, Outlook, Store, Trade
from common.markets.product import Product
from common.markets.product_settings import ProductSettings
from common.markets.schedule import Period, Schedule

# How long before a larger bid begins the trades start to bring its energy.
_PREPARE_S = 2 * HOUR_S
_SIGHT_S = 4 * HOUR_S
_ROUNDING_S = 1e-4
_MOST_TRADES = 64


class EnergyPlan:
    """Steps the products' energy rules. A period's baseline is fixed by the rule of what is sold in that period.

    The baseline only ever changes to a value that was announced in an earlier step, or to 0 where none was.
    """

    def __init__(self, settings: ProductSettings, step_s: float) -> None:
        self.product = product_named(settings.product, settings)
        self.curve: Curve | None = self.product.curve
        self.bid_kw = self.power_kw = self.next_kw = 0.0
        self.next_s = -math.inf  # when `next_kw`, the latest booking, applies
        self.stored_kwh = self.low_kwh = self.high_kwh = math.nan
        self.trades: list[Trade] = []  # the one in force, and those to come
        self.booked: Trade | None = None  # in this step
        self._settings, self._step_s = settings, step_s
        self._rules: dict[str, EnergyRule] = {}
        self._rule = self._rule_of(settings.product)
        self._schedule: Schedule | None = None
        self._time_s = math.nan
        self._quiet_until_s = -math.inf  # until then, the bid and the baseline stand and nothing is to be fixed

    @property
    def target_soc(self) -> float | None:
        """The SoC that the basepoint last aimed at."""
        return next((rule.target_soc for rule in (self._rule, *self._rules.values()) if rule.target_soc), None)

    def advance(self, time_s: float, schedule: Schedule, frequency_hz: float, store: Callable[[], Store]) -> bool:
        """Move to this step. `frequency_hz` is NaN if unknown. Returns whether there is something to announce."""
        seconds, self._time_s, self.booked = time_s - self._time_s, time_s, None
        if not 0 <= seconds < HOUR_S - self._step_s:
            self._follow_the_clock(seconds - self._step_s)
            seconds = self._step_s
        if time_s >= self._quiet_until_s or schedule is not self._schedule:
            self._review(time_s, schedule, store)
        rule = self._rule
        if rule.curve is None:
            return self.booked is not None
        held = store()
        changed = rule.observe(time_s, seconds, frequency_hz, self.bid_kw, held)
        self.curve, self.stored_kwh, self.low_kwh = rule.curve, held.discharge_kwh, rule.discharge_reserve_kwh
        self.high_kwh = held.discharge_kwh + held.charge_kwh - rule.charge_reserve_kwh
        return changed or self.booked is not None

    def state(self) -> dict[str, list[float]]:
        """The trades that bind, and the state of the rule in force, under its product's name."""
        trades = [value for trade in self.trades[:_MOST_TRADES] for value in trade[:4]]
        return {"trades": trades, self.product.name: self._rule.state(self._time_s)}

    def resume(self, state: Mapping[str, Sequence[float]], time_s: float) -> None:
        """Carry on from the `state` of an earlier aggregator. What has run out, or lies days ahead, is ignored."""
        values = state.get("trades", ())[: 4 * _MOST_TRADES]
        rows = (values[at : at + 4] for at in range(0, len(values) - 3, 4))
        trades = [Trade(start_s, end_s, power_kw, booked_s, "") for start_s, end_s, power_kw, booked_s in rows]
        self._inherit(
            [trade for trade in trades if trade.booked_s - HOUR_S < time_s < trade.end_s < time_s + 2 * DAY_S], time_s
        )
        for name, values in state.items():
            if name != "trades" and _is_product(name, self._settings):
                self._rule_of(name).resume(values, time_s)

    def resume_basepoint(self, previous_kw: float, next_kw: float, next_s: float, time_s: float) -> None:
        """Honour an announcement that carries no state, if it concerns this interval or the next."""
        interval_s = self._settings.interval_s
        if abs(time_s - next_s) < interval_s:
            pairs = ((next_s - interval_s, previous_kw), (next_s, next_kw))
            self._inherit([Trade(start_s, start_s + interval_s, kw, time_s, "") for start_s, kw in pairs], time_s)

    def _inherit(self, trades: list[Trade], time_s: float) -> None:
        if trades:
            self.trades = sorted(trades)
            self.next_s, self.next_kw = self.trades[-1].start_s, self.trades[-1].power_kw
            self._time_s, self._quiet_until_s = time_s, -math.inf

    def _follow_the_clock(self, jump_s: float) -> None:
        """A wall clock that is put forward or back takes the trades along. Across any other gap they run out."""
        self._quiet_until_s = -math.inf
        if abs(abs(jump_s) - HOUR_S) < self._step_s:
            jump_s = math.copysign(HOUR_S, jump_s)
        elif not jump_s < -HOUR_S:
            return
        self.trades = [
            trade._replace(start_s=trade.start_s + jump_s, end_s=trade.end_s + jump_s) for trade in self.trades
        ]

    def _review(self, time_s: float, schedule: Schedule, store: Callable[[], Store]) -> None:
        """Take up the bid, fix the next baseline if that is due, and find when to look again."""
        self._schedule = schedule
        sold, *later = schedule.between(time_s, time_s + HOUR_S)
        self.bid_kw = sold.bid_kw
        if sold.product != self.product.name:
            self.product, self._rule = self._product(sold.product), self._rule_of(sold.product)
            self.curve, self.stored_kwh, self.low_kwh, self.high_kwh = self._rule.curve, math.nan, math.nan, math.nan
        due_s = self._book(time_s, schedule, store)
        now_s = time_s + _ROUNDING_S
        while self.trades and self.trades[0].end_s <= now_s:
            del self.trades[0]
        self.power_kw = self.trades[0].power_kw if self.trades and self.trades[0].start_s <= now_s else 0.0
        edges_s = [edge_s for trade in self.trades[:1] for edge_s in trade[:2] if edge_s > now_s]
        self._quiet_until_s = min(due_s, later[0].start_s if later else time_s + HOUR_S, *edges_s) - _ROUNDING_S

    def _book(self, time_s: float, schedule: Schedule, store: Callable[[], Store]) -> float:
        """Fix the baseline of the open period that is due first, if it is time. Returns when to try again."""
        if not (opening := min(self._openings(time_s, schedule), default=None)):
            return time_s + HOUR_S
        due_s, start_s, name = opening
        rule = self._rule_of(name)
        if self.trades and rule.standing and self.trades[-1].product == name and self.trades[-1].end_s < start_s:
            self.trades[-1] = self.trades[-1]._replace(end_s=start_s)
        if due_s > time_s + _ROUNDING_S:
            return due_s
        end_s = ((start_s + _ROUNDING_S) // rule.period_s + 1) * rule.period_s
        end_s = min([end_s, *(trade.start_s for trade in self.trades if trade.start_s > start_s)])
        during = schedule.between(start_s, end_s - 1)
        earlier = (trade for trade in self.trades if trade.start_s < start_s)
        outlook = Outlook(
            store=store(),
            booked_kwh=sum(t.power_kw * max(t.end_s - max(t.start_s, time_s), 0.0) for t in earlier) / HOUR_S,
            bid_kw=max(period.bid_kw for period in during),
            during=self._most_needed(during),
            coming=self._most_needed(schedule.between(start_s, end_s + _PREPARE_S)),
            day_bid_kw=max(period.bid_kw for period in schedule.between(start_s - DAY_S / 2, start_s + DAY_S / 2)),
        )
        self.booked = Trade(start_s, end_s, rule.baseline_kw(outlook), time_s, name)
        bisect.insort(self.trades, self.booked)
        self.next_kw, self.next_s = self.booked.power_kw, start_s
        return time_s

    def _openings(self, time_s: float, schedule: Schedule) -> Iterator[tuple[float, float, str]]:
        """For each bid in sight, the first period that its rule may still fix: when that is due, its start, and whose.

        Rules differ in their lead, so a later period may be due before an earlier one.
        """
        periods = schedule.between(time_s, time_s + _SIGHT_S)
        for period, end_s in zip(periods, [*(later.start_s for later in periods[1:]), math.inf], strict=True):
            rule = self._rule_of(period.product)
            start_s = _boundary_s(max(period.start_s, time_s + max(rule.lead_s, 2 * _ROUNDING_S)), rule.period_s)
            for trade in self.trades:
                if trade.start_s - _ROUNDING_S <= start_s < trade.end_s - _ROUNDING_S:
                    start_s = _boundary_s(trade.end_s, rule.period_s)
            if rule.active and start_s < end_s:
                yield start_s - rule.notice_s, start_s, period.product

    def _most_needed(self, periods: Sequence[Period]) -> Needs:
        each = [self._product(period.product).needs.times(period.bid_kw) for period in periods]
        return Needs(*map(max, zip(*each, strict=True)))

    def _product(self, name: str) -> Product:
        return product_named(name, self._settings)

    def _rule_of(self, name: str) -> EnergyRule:
        if name not in self._rules:
            self._rules[name] = self._product(name).energy_rule(self._step_s)
        return self._rules[name]


def _boundary_s(earliest_s: float, period_s: float) -> float:
    return math.ceil((earliest_s - _ROUNDING_S) / period_s) * period_s


def _is_product(name: str, settings: ProductSettings) -> bool:
    try:
        return product_named(name, settings).name == name
    except InputError:
        return False
