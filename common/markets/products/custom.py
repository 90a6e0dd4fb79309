"""A user's own curve, at 50 or 60 Hz, with a reserve of energy and a price for being available."""

from common.errors import InputError
from common.markets.product_settings import ProductSettings, parse_curve
from common.markets.products.reserve import ReserveProduct


class Custom(ReserveProduct):
    title = "Own curve"
    currency = "USD"
    price_names = ("price",)
    negative_prices = True

    def __init__(self, name: str, settings: ProductSettings) -> None:
        if not settings.curve:
            raise InputError(
                "The product custom needs a curve. Nordic FCR-N, for example, is "
                "--curve 49.9:1,50.1:-1 --reserve-s 3600, or those keys in the fleet file."
            )
        super().__init__(name, settings, parse_curve(settings.curve))
