"""Which process acts on each setting, and under which strategies and products."""

from collections.abc import Callable, Collection
from typing import Literal, NamedTuple

from common.fleet.settings import STRATEGIES, Settings
from common.markets.catalog import product_named

Process = Literal["aggregator", "agent", "simulation"]


class Run(NamedTuple):
    """What a command is about to run. An agent does not know the products, and gives none."""

    process: Process
    settings: Settings
    products: Collection[str] = ()
    strategies: Collection[str] = ()  # if it runs others than that of its settings

    def runs(self, *names: str) -> bool:
        """A user's own strategy may read any setting."""
        return any(each in names or each not in STRATEGIES for each in self.strategies or [self.settings.strategy])

    def sells(self, *names: str) -> bool:
        parts = [part.partition(":")[0].partition("-")[0] for name in self.products for part in name.split("+")]
        return not parts or any(part in names for part in parts)

    def follows(self, frequency: bool) -> bool:
        kinds = {product_named(name, self.settings).curve is not None for name in self.products}
        return not kinds or frequency in kinds

    def uses_offers(self) -> bool:
        """An agent always makes offers, and cannot tell whether its aggregator splits by them."""
        return self.process == "agent" or self.settings.split == "offers" or self.runs("marginal")


class Need(NamedTuple):
    words: str  # they follow "it applies only"
    holds: Callable[[Run], bool]


class Use(NamedTuple):
    """`heading` is where --help lists the setting."""

    heading: str
    processes: tuple[Process, ...]
    needs: tuple[Need, ...] = ()


def _product(*names: str) -> Need:
    return Need(f"when {' or '.join(names)} is sold", lambda run: run.sells(*names))


SIGNAL = Need("when a product that follows a signal is sold", lambda run: run.follows(frequency=False))
_FREQUENCY = Need("when a product that follows frequency is sold", lambda run: run.follows(frequency=True))
_BASEPOINT = Need("with --basepoint", lambda run: run.settings.basepoint)
_FIELD = Need("with --model field", lambda run: run.settings.model == "field")
_MARGINAL = Need("to the strategy marginal", lambda run: run.runs("marginal"))
_PRIORITY = Need("to the two priority strategies", lambda run: run.runs("priority", "priority-efficiency"))
_OFFERS = Need("to the strategy marginal, or with --split offers", Run.uses_offers)
_WEIGHS_WEAR = Need(
    "to the strategies marginal and priority, or with --split offers",
    lambda run: run.uses_offers() or run.runs("priority"),
)
_SOLVES = Need(
    "to marginal and the two priority strategies", lambda run: run.runs("marginal", "priority", "priority-efficiency")
)
_SHARES = Need(
    "to the strategies power-share and capacity-share",
    lambda run: run.process != "agent" or run.runs("power-share", "capacity-share"),
)

_AGGREGATOR: tuple[Process, ...] = ("aggregator", "simulation")
_AGENT: tuple[Process, ...] = ("agent", "simulation")
_LIVE: tuple[Process, ...] = ("aggregator", "agent")
_ALL: tuple[Process, ...] = ("aggregator", "agent", "simulation")
_DISPATCH, _COSTS, _ENERGY = "Dispatch", "Costs", "Energy management"
_RULES, _BRITISH, _LINK = "Rules of fcr and custom", "Rules of dc, dm and dr", "A lost link"
_BOUNDS = ("lag_s", "ramp_per_s", "window_s", "paid_error", "unpaid_error")

USES = {
    "product": Use(_DISPATCH, _AGGREGATOR),
    "strategy": Use(_DISPATCH, _ALL),
    "split": Use(_DISPATCH, _AGGREGATOR),
    "solver": Use(_DISPATCH, _AGENT, (_SOLVES,)),
    "horizon": Use(_DISPATCH, _ALL, (_PRIORITY,)),
    "table_step": Use(_DISPATCH, _AGENT, (_PRIORITY,)),
    "dispatch_forecast": Use(_DISPATCH, _AGGREGATOR, (SIGNAL,)),
    "reshare": Use(_DISPATCH, _ALL, (_SHARES,)),
    "model": Use(_COSTS, _ALL),
    "learn": Use(_COSTS, _AGENT),
    "loss_usd_per_kwh": Use(_COSTS, _ALL),
    "mismatch_usd_per_kwh": Use(_COSTS, _ALL),
    "aging_weight": Use(_COSTS, _AGENT, (_WEIGHS_WEAR,)),
    "lookahead_s": Use(_COSTS, _AGENT, (_OFFERS,)),
    "balance_usd_per_kwh": Use(_COSTS, _AGENT, (_OFFERS,)),
    "running_bonus_usd_per_kwh": Use(_COSTS, _AGENT, (_OFFERS,)),
    "holding_s": Use(_COSTS, _AGENT, (_OFFERS, _FIELD)),
    "basepoint": Use(_ENERGY, _AGGREGATOR, (SIGNAL,)),
    "target_soc": Use(_ENERGY, _AGGREGATOR, (SIGNAL, _BASEPOINT)),
    "dead_band_soc": Use(_ENERGY, _AGGREGATOR, (SIGNAL, _BASEPOINT)),
    "recovery_s": Use(_ENERGY, _AGGREGATOR, (SIGNAL, _BASEPOINT)),
    "interval_s": Use(_ENERGY, _AGGREGATOR, (SIGNAL, _BASEPOINT)),
    "dissipate": Use(_ENERGY, _AGENT, (_MARGINAL, _FIELD, SIGNAL)),
    "trade_lead_s": Use(_ENERGY, _AGGREGATOR, (_product("fcr", "custom"),)),
    "trade_margin_s": Use(_ENERGY, _AGGREGATOR, (_FREQUENCY,)),
    "curve": Use(_RULES, _AGGREGATOR, (_product("custom"),)),
    "reserve_s": Use(_RULES, _AGGREGATOR, (_product("fcr", "custom"),)),
    "power_ratio": Use(_RULES, _AGGREGATOR, (_product("fcr", "custom"),)),
    "freedoms": Use(_RULES, _AGGREGATOR, (_product("fcr"),)),
    "reserve_mode": Use(_RULES, _AGGREGATOR, (_product("fcr"),)),
    **{f"dc_{bound}": Use(_BRITISH, _AGGREGATOR, (_product("dc", "dm"),)) for bound in _BOUNDS},
    **{f"dr_{bound}": Use(_BRITISH, _AGGREGATOR, (_product("dr"),)) for bound in _BOUNDS},
    "expiry_steps": Use(_LINK, _LIVE),
    "autonomy_s": Use(_LINK, _LIVE, (_FREQUENCY,)),
}

_ELSEWHERE = {
    "aggregator": "only the agents use it. Give it to them, or put it in the fleet file",
    "agent": "only the aggregator uses it. Give it there, or put it in the fleet file",
    "simulation": "it applies only to a live fleet, which can lose its link",
}


def why_unused(name: str, run: Run) -> str:
    """Why a setting changes nothing in this run, or "" if it acts."""
    use = USES[name]
    if run.process not in use.processes:
        return _ELSEWHERE[run.process]
    return next((f"it applies only {need.words}" for need in use.needs if not need.holds(run)), "")
