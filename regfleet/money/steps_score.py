"""Judge a recorded run by the rules of what it sold, or of another product."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.fleet.settings import Settings
from common.markets.catalog import product_named
from common.markets.product_settings import ProductSettings
from common.markets.scorecard import Scorecard
from common.markets.timeline import Timeline
from regfleet.readers.steps import Steps


def judge_steps(steps: Steps, settings: ProductSettings, product: str | None = None) -> tuple[Scorecard, Timeline]:
    """`product` replaces what the steps say was sold."""
    steps = sold_as(steps, settings, product)
    card = Scorecard(settings, steps.step_s, steps.label)
    card.extend(steps.trace(), steps.products, steps.product_numbers)
    return card, steps.timeline()


def sold_as(steps: Steps, settings: ProductSettings, name: str | None) -> Steps:
    """The same steps, as if that product had been sold throughout."""
    if name is None or steps.products == [(product := product_named(name, settings)).name]:
        return steps
    steps = replace(steps, products=[product.name], product_numbers=np.zeros(len(steps), np.intp))
    if product.curve is None:
        return steps
    if np.isnan(steps.frequency_hz).all():
        raise InputError(f"{steps.place}: it has no frequency_hz, so it cannot be judged as {product.name}.")
    # The band that was recorded is another product's.
    signal, unknown = product.curve.over(steps.frequency_hz), np.full(len(steps), np.nan)
    return replace(steps, signal=signal, stored_kwh=unknown, stored_low_kwh=unknown, stored_high_kwh=unknown)


def run_beside(steps_file: Path) -> tuple[Settings, bool]:
    """The rules of the run that wrote this file, and whether its signal was synthetic, as far as its folder tells."""
    defaults = Settings.model_validate({})
    for name in ("day.json", "summary.json"):
        try:
            about: dict[str, Any] = json.loads(steps_file.with_name(name).read_bytes())
            rules = {key: value for key, value in about["settings"].items() if key in ProductSettings.model_fields}
            return defaults.changed(**rules), about["signal"]["synthetic"] is True
        except (OSError, ValueError, LookupError, TypeError, AttributeError, InputError):
            continue
    return defaults, False
