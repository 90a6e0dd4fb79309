"""What is being sold, as far as fleet telemetry tells."""

from typing import NamedTuple

from common.bus.messages import FleetTelemetry
from common.errors import InputError
from common.markets.catalog import product_named
from common.markets.product_settings import ProductSettings

_DEFAULTS = ProductSettings.model_validate({})


class Sold(NamedTuple):
    """What a viewer needs to know of a product. A score below `score_floor` costs the qualification, or pay."""

    name: str
    title: str
    score_name: str | None = None
    score_floor: float | None = None
    qualifies: bool = False
    by_frequency: bool = False


def sold(fleet: FleetTelemetry) -> Sold:
    """A user's own curve, and a product of a later release, are known by their name alone."""
    name = fleet.product or _DEFAULTS.product
    try:
        product = product_named(name, _DEFAULTS)
    except InputError:
        by_frequency = fleet.frequency_hz is not None or fleet.stored_low_kwh is not None
        return Sold(name, name, None if fleet.score is None else "Score", by_frequency=by_frequency)
    floor = (product.qualifying_score or 1.0) if product.score_name else None
    qualifies, by_frequency = product.qualifying_score is not None, product.curve is not None
    return Sold(name, product.title, product.score_name, floor, qualifies, by_frequency)
