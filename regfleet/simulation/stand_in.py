"""What a run plays when it is given no recording."""

from common.markets.frequency import Frequency
from common.markets.product import Product
from common.markets.signal import Signal
from common.markets.synthetic import synthetic_signal
from common.markets.synthetic_frequency import synthetic_frequency


def synthetic_for(product: Product, hours: float = 1.0, seed: int = 0) -> Signal | Frequency:
    """A seeded signal, or the frequency of the product's grid."""
    if product.curve is None:
        return synthetic_signal(hours, seed)
    return synthetic_frequency(hours, seed, grid=product.grid, nominal_hz=product.curve.nominal_hz)
