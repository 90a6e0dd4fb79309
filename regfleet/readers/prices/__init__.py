"""Price files, as each market's operator exports them."""

from regfleet.readers.prices.load import load_prices
from regfleet.readers.prices.series import Prices, PriceSeries

__all__ = ["PriceSeries", "Prices", "load_prices"]
