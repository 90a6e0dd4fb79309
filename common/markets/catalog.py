"""The products by name."""

import functools

from common.errors import InputError
from common.files.problems import quoted
from common.markets.product import Product
from common.markets.product_settings import ProductSettings, product_name
from common.markets.products.custom import Custom
from common.markets.products.dynamic import Dynamic
from common.markets.products.fcr import Fcr
from common.markets.products.pjm import Pjm
from common.markets.products.regd import RegD

_SINGLE: dict[str, type[Product]] = {"regd": RegD, "pjm": Pjm, "fcr": Fcr, "custom": Custom}


@functools.lru_cache(maxsize=256)
def product_named(name: str, settings: ProductSettings) -> Product:
    """Raises InputError for a name that is no product's, and for settings that the product cannot work with."""
    try:
        name = product_name(name)
    except ValueError as error:
        raise InputError(f"product is {quoted(name)}, but {error}.") from None
    return _SINGLE.get(name, Dynamic)(name, settings)
