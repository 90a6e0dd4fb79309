"""The columns of a module table: which field a heading means, and what a cell under it holds."""

import datetime as dt
import difflib
import functools
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple, get_args

from pydantic import TypeAdapter

from common.files.headings import read_heading
from common.files.numbers import read_number
from common.files.problems import FRACTIONS
from common.files.tables import Row
from common.files.text import key, tidy, words
from common.fleet.module_check import AnyKey

_ALIASES = {
    "name": "module modulename id moduleid unit pack",
    "chemistry": "chem technology cellchemistry celltype batterychemistry",
    "energy_kwh": "capacity energycapacity",
    "current_a": "maxcurrent currentlimit dccurrent currentdc maxdccurrent",
    "efficiency": "eff onewayefficiency dischargeefficiency",
    "cycle_life": "cycles lifecycles",
    "soc": "stateofcharge initialsoc startsoc startingsoc",
    "soc_min": "minsoc",
    "soc_max": "maxsoc",
    "aging_exponent": "ageingexponent",
    "replacement_usd_per_kwh": "replacementcost replacementprice",
    "state_of_health": "soh",
    "standby_kw": "standbyloss standbypower standbyconsumption aux auxpower auxload auxiliarypower auxiliaryload",
    "ambient_c": "ambienttemperature ambienttemp",
    "wake_s": "waketime",
    "max_cycles_per_day": "cyclesperday maxcyclesday cyclesday",
    "voltage_v": "dcvoltage voltagedc batteryvoltage packvoltage systemvoltage",
    "round_trip_efficiency": "rte roundtrip roundtripeff efficiencyroundtrip rtefficiency efficiencyacac "
    "acacefficiency",
    "duration_h": "dischargeduration",
    "site": "sitename",
}
_FILLER_WORDS = {"rated", "nominal", "in"}
_SHORT_WORDS = {"minimum": "min", "maximum": "max"}
OTHER_MONEY = {"eur": "euros", "gbp": "pounds"}
# By the unit that ends a field's name: the units that a heading or a cell may give, with their factors.
_UNITS: dict[str, dict[str, float]] = {
    "usd_per_kwh": {
        money + per: 1 for money in ("", "usd", *OTHER_MONEY) for per in ("perkwh", "kwh", "") if money + per
    },
    "kw_per_kelvin": {"kwperkelvin": 1, "kwk": 1, "wk": 1e-3},
    "kw": {"kw": 1, "mw": 1e3, "w": 1e-3},
    "kwh": {"kwh": 1, "mwh": 1e3, "wh": 1e-3},
    "a": {"a": 1, "amp": 1, "amps": 1, "ka": 1e3},
    "ah": {"ah": 1},
    "v": {"v": 1, "kv": 1e3, "vdc": 1},
    "ohm": {"ohm": 1, "ohms": 1, "ω": 1, "mohm": 1e-3, "mω": 1e-3},
    "hz": {"hz": 1, "khz": 1e3},
    "s": {"s": 1, "ms": 1e-3, "ns": 1e-9},
    "h": {"h": 1, "hours": 1, "min": 1 / 60},
    "years": {"years": 1, "year": 1, "y": 1, "yr": 1},
}
_OWN_UNITS: dict[str, tuple[str, dict[str, float]]] = {
    "cycle_life": ("cycle_life", {"cycles": 1}),
    "c_rate": ("c_rate", {"c": 1, "p": 1}),
    "ambient_c": ("ambient", {"c": 1, "degc": 1}),
}
_FRACTION_UNITS = {"%": 0.01, "percent": 0.01, "pct": 0.01, "fraction": 1, "pu": 1, "01": 1}
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "x", "wahr", "ja"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "0", "falsch", "nein"), False)
# Tables kept for other purposes have such columns too, as "Standby: yes" or "Voltage: 600-850". So unless it is headed
# by the field's exact name, one that does not fit is ignored with a warning, and so is a heading that is merely close.
INCIDENTAL = {
    *("voltage_v", "capacity_ah", "c_rate", "duration_h", "round_trip_efficiency", "standby_kw", "state_of_health"),
    *("dead_time_s", "lag_s", "wake_s", "register_map", "allow_no_watchdog", "hybrid", "ambient_c"),
    *("max_cycles_per_day", "modbus_connections"),
    *(name for name in AnyKey.model_fields if re.search("^(serial|calendar|cooling)_|wear|fade", name)),
}
_OWN, _ALIAS, _GERMAN = range(3)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\s?cycles)?")


class Column(NamedTuple):
    """`factor` is that of the unit in its heading."""

    field: str
    number: int
    factor: float | None

    @property
    def is_numeric(self) -> bool:
        return _kind(self.field) is float


@functools.cache
def units(field: str) -> dict[str, float]:
    return _stem_and_units(field)[1]


def find_columns(row: Row) -> list[Column]:
    """Headings that spell a field's own name come first, then aliases, then German ones: Name beats ID."""
    known = [(c, *_headings()[text]) for c, cell in enumerate(row) if (text := _heading_key(cell)) in _headings()]
    ranks = {c: _rank(row[c], name) for c, name, _ in known}
    best = {name: ranks[c] for c, name, _ in sorted(known, key=lambda column: -ranks[column[0]])}
    # Among English headings, Standort may as well be a hall or a town.
    if list(ranks.values()).count(_GERMAN) == 1 and best.get("site") == _GERMAN:
        del best["site"]
    return [Column(name, c, factor) for c, name, factor in known if ranks[c] == best.get(name)]


def _rank(cell: object, field: str) -> int:
    if any(word not in key(cell) for word in read_heading(cell).words if word not in ("usd", *OTHER_MONEY)):
        return _GERMAN
    return _OWN if _heading_key(cell).startswith(key(_stem_and_units(field)[0])) else _ALIAS


def misspelt_field(heading: object, present: set[str]) -> str | None:
    absent = {text: name for text, (name, _) in _headings().items() if name not in present}
    close = difflib.get_close_matches(_heading_key(heading, words)[:60], absent, n=1, cutoff=0.82)
    return absent[close[0]] if close else None


def read_cell(cell: object, column: Column, mark: str | None) -> Any:
    """Raises ValueError with the rest of a sentence about the cell."""
    if column.is_numeric:
        return _number(cell, column, mark)
    if isinstance(cell, dt.date | dt.time | dt.timedelta):
        raise ValueError("but it must be text. The spreadsheet took it for a date: format the column as text")
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    if _kind(column.field) is bool:
        if key(text) not in _TRUTHS:
            raise ValueError("but it must be yes or no")
        return _TRUTHS[key(text)]
    if re.fullmatch(r"#([A-Z/0]{3,}[!?]|N/A)", text):
        raise ValueError("which is a failed formula")
    # A spreadsheet takes 8E1 for a number.
    return {"80": "8E1"}.get(text, text.upper()) if column.field == "serial_format" else text


def fits(cell: object, column: Column, mark: str | None) -> bool:
    """Whether the cell can be read, and lies in the range of its field."""
    try:
        value = read_cell(cell, column, mark)
        _validator(column.field).validate_python(tidy(value) if isinstance(value, str) else value)
    except ValueError:
        return False
    return True


def thousands_mark(cell: object, column: Column) -> str | None:
    """Cycles are counted in whole numbers, so the mark in 5.000 of them parts thousands."""
    match = column.field == "cycle_life" and isinstance(cell, str) and _THOUSANDS.fullmatch(tidy(cell))
    return match[1] if match else None


def _number(cell: object, column: Column, mark: str | None) -> float:
    if grouping := thousands_mark(cell, column):
        mark = "," if grouping == "." else "."
    elif column.field in FRACTIONS and mark is None:
        mark = ""
    value = read_number(cell, units(column.field) | {"": column.factor or 1}, mark)
    # Whole numbers stay whole, for the Modbus fields and for messages.
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


@functools.cache
def _kind(field: str) -> type:
    """float, bool or str."""
    annotation = AnyKey.model_fields[field].annotation if field != "site" else str
    parts = [annotation, *get_args(annotation)]
    return bool if bool in parts else str if any(part is str or isinstance(part, str) for part in parts) else float


@functools.cache
def _validator(field: str) -> TypeAdapter[Any]:
    info = AnyKey.model_fields[field]
    bounded: Any = Annotated[info.annotation, info]
    return TypeAdapter(bounded)


def _stem_and_units(field: str) -> tuple[str, dict[str, float]]:
    """A field's name without its unit, and the units that it takes."""
    for suffix, taken in _UNITS.items():
        if field.endswith(f"_{suffix}"):
            return field.removesuffix(f"_{suffix}"), taken
    return _OWN_UNITS.get(field, (field, _FRACTION_UNITS if field in FRACTIONS else {}))


@functools.cache
def _headings() -> dict[str, tuple[str, float | None]]:
    """Every heading that is understood, as a key, with its field and the factor of the unit that it names."""
    headings: dict[str, tuple[str, float | None]] = {}
    # `battery` is a table of keys, which no cell can hold.
    # A bare Capacity is in kWh, so capacity_ah comes first and yields it.
    for name in sorted(
        [*(name for name in AnyKey.model_fields if name != "battery"), "site"], key=lambda name: name != "capacity_ah"
    ):
        stem, taken = _stem_and_units(name)
        for start in [key(stem), *_ALIASES.get(name, "").split()]:
            headings |= {start: (name, None)} | {start + unit: (name, factor) for unit, factor in taken.items()}
    return headings | {"kw": ("power_kw", 1), "kwh": ("energy_kwh", 1), "ah": ("capacity_ah", 1)}


def _heading_key(cell: object, split: Callable[[object], Iterable[str]] = lambda cell: read_heading(cell).words) -> str:
    return "".join(_SHORT_WORDS.get(word, word) for word in split(cell) if word not in _FILLER_WORDS)
