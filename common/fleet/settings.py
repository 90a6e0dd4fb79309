"""Control settings. Each is a top-level key of the fleet file, a command-line option and an API keyword."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, ValidationError

from common.errors import InputError
from common.files.problems import describe
from common.fleet import plugins
from common.markets.product_settings import ProductSettings

SplitName = Literal["offers", "available", "power", "capacity"]
STRATEGIES = ("marginal", "priority", "priority-efficiency", "staged", "power-share", "capacity-share")
MAX_HORIZON = 150
MAX_EXPIRY_STEPS = 30

_OWN_SPLIT: dict[str, SplitName] = {"marginal": "offers", "power-share": "power", "capacity-share": "capacity"}


class OwnStrategy(str):
    """The name "own", which carries the user's function that makes a strategy."""

    make: Callable[..., Any]


def _strategy(value: object) -> str:
    if callable(value):
        own = OwnStrategy("own")
        own.make = value
        return own
    if isinstance(value, OwnStrategy):
        return value
    if why := plugins.why_unknown("strategies", str(value), STRATEGIES):
        raise ValueError(why.removesuffix("."))
    return str(value)


class Settings(ProductSettings):
    """How a fleet is controlled and what its costs are."""

    strategy: Annotated[str, PlainValidator(_strategy)] = Field(
        "marginal", description="How a site splits its power among its modules."
    )
    split: SplitName | None = Field(None, description="How the target is split among sites, if not the strategy's way.")
    model: Literal["field", "paper"] = Field("field", description="The model of loss and wear.")
    learn: bool | None = Field(None, description="Estimate each module's parameters as it runs. On with model field.")
    solver: Literal["builtin", "gurobi", "scip"] = Field("builtin", description="What solves a site's problem.")
    loss_usd_per_kwh: float = Field(0.05, ge=1e-6, le=100, description="Price of energy lost in conversion.")
    mismatch_usd_per_kwh: float = Field(0.5, gt=0, le=1000, description="Price of missing the target.")
    aging_weight: float = Field(1.0, ge=0, le=1000, description="Weight of wear against loss when dispatching.")
    lookahead_s: float = Field(60.0, ge=1, le=3600, description="marginal: the time over which wear is priced.")
    balance_usd_per_kwh: float = Field(0.05, ge=0, le=10, description="marginal: pull of each module to mid SoC.")
    running_bonus_usd_per_kwh: float = Field(0.001, ge=0, le=1, description="marginal: bonus for staying on.")
    holding_s: float = Field(
        3600.0, ge=0, le=86_400, description="marginal: the time over which calendar wear is priced."
    )
    dissipate: bool = Field(True, description="marginal: lose energy on purpose when the fleet is likely to fill.")
    horizon: int = Field(15, ge=1, le=MAX_HORIZON, description="priority: steps that the QCP looks ahead.")
    table_step: float = Field(0.005, ge=1e-4, le=0.5, description="priority: spacing of the lookup table.")
    dispatch_forecast: bool = Field(False, description="Dispatch the one-step forecast, not the measured signal.")
    reshare: bool = Field(True, description="Proportional strategies: share out again what a limit clipped.")
    expiry_steps: int = Field(3, ge=2, le=MAX_EXPIRY_STEPS, description="Steps after which a setpoint expires.")
    autonomy_s: float = Field(900.0, ge=0, le=14_400, description="How long a site answers frequency with no link.")

    @property
    def site_split(self) -> SplitName:
        """The split between sites: the one asked for, or else the strategy's own."""
        return self.split or _OWN_SPLIT.get(self.strategy, "available")

    @property
    def learns(self) -> bool:
        return self.model == "field" if self.learn is None else self.learn

    @property
    def dissipates(self) -> bool:
        """Whether a site loses energy on purpose when room is worth more than loss."""
        return self.dissipate and self.strategy == "marginal" and self.model == "field"

    @property
    def is_self_contained(self) -> bool:
        """Whether dispatch runs no other package's code."""
        return self.strategy in STRATEGIES and self.solver == "builtin"

    @property
    def forecast_steps(self) -> int:
        """How many future steps a setpoint carries."""
        return self.horizon - 1 if self.strategy in ("priority", "priority-efficiency") else 0

    def changed(self, **changes: Any) -> "Settings":
        """A validated copy. A change of None leaves that setting as it is."""
        try:
            return Settings(**dict(self) | {key: value for key, value in changes.items() if value is not None})
        except ValidationError as error:
            raise InputError("\n".join(describe(error, Settings))) from None
