"""What datasheets state in place of a module's fields, and the names that they give to chemistries."""

import functools
import math
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from common.battery.module import Positive
from common.files.text import key, words


class Datasheet(BaseModel):
    """Each is used only to derive a required field that is not given."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    voltage_v: Positive | None = None
    capacity_ah: Positive | None = None
    c_rate: Positive | None = None
    duration_h: Positive | None = None
    round_trip_efficiency: float | None = Field(None, gt=0.25, lt=1)


class Rule(NamedTuple):
    field: str
    sources: tuple[str, ...]
    compute: Callable[..., float]
    formula: str


# In order: a rule may use what an earlier one derived.
RULES = (
    Rule("energy_kwh", ("capacity_ah", "voltage_v"), lambda ah, v: ah * v / 1000, "capacity_ah times voltage_v"),
    Rule("power_kw", ("energy_kwh", "c_rate"), lambda kwh, c: kwh * c, "energy_kwh times c_rate"),
    Rule("power_kw", ("energy_kwh", "duration_h"), lambda kwh, h: kwh / h, "energy_kwh over duration_h"),
    Rule("power_kw", ("current_a", "voltage_v"), lambda a, v: a * v / 1000, "current_a times voltage_v"),
    Rule("energy_kwh", ("power_kw", "duration_h"), lambda kw, h: kw * h, "power_kw times duration_h"),
    Rule("energy_kwh", ("power_kw", "c_rate"), lambda kw, c: kw / c, "power_kw over c_rate"),
    Rule("current_a", ("power_kw", "voltage_v"), lambda kw, v: 1000 * kw / v, "power_kw over voltage_v"),
    Rule("efficiency", ("round_trip_efficiency",), math.sqrt, "one way: the square root of round_trip_efficiency"),
)
# Whole words, and then parts of the name without its spaces.
_CHEMISTRY_NAMES = {
    "lto": (r"lto", r"titan|li4ti5o12|li2tio3"),
    "lfp": (r"(li)?lfp|lifepo4?|lifp", r"lifepo|ironphosphat|eisenphosphat|ferrophosphat"),
    "nmc": (r"(li)?(nmc|ncm)\d*", r"linimnco|linicomn|nickelmangan(ese)?[ck]obalt|nickel[ck]obaltmangan"),
    "nca": (r"(li)?nca\d*", r"linicoal|nickel[ck]obaltalumin"),
    "lmo": (r"lmo", r"limn2o4|lithium(ion)?mangan(ese)?(oxid|spinel|$)"),
    "lead-acid": (r"pba?|lead|vrla|sla|agm|opz[sv]|ocsm", r"leadacid|leadcarbon|^blei"),
}


def derivable(given: Collection[str]) -> list[Rule]:
    """The rules that fill in what these keys leave open, in order."""
    known, rules = set(given), []
    for rule in RULES:
        if rule.field not in known and known.issuperset(rule.sources):
            known.add(rule.field)
            rules.append(rule)
    return rules


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value <= 1e9


@functools.lru_cache(maxsize=256)
def chemistry_named(text: str) -> str:
    """`LiFePO4` is lfp, and `Li-ion NMC 811` nmc. A name that shows none or several is left as it is."""
    found = [
        name
        for name, (word, part) in _CHEMISTRY_NAMES.items()
        if any(re.fullmatch(word, each) for each in words(text)) or re.search(part, key(text))
    ]
    # Titanate is the anode, and decides the cell's life whatever the cathode is.
    return found[0] if len(found) == 1 or found[:1] == ["lto"] else text
