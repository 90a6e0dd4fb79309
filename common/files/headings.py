"""What a column's heading says, in English or German, and the unit that it or a title gives."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import NamedTuple

from common.files.text import tidy, words

_GERMAN = {
    "date": "datum",
    "day": "tag",
    "time": "zeit uhrzeit zeitpunkt zeitstempel",
    "period": "zeitraum zeitscheibe intervall periode perioden",
    "hour": "stunde stunden",
    "duration": "dauer",
    "delivery": "liefer",
    "start": "beginn anfang",
    "end": "ende",
    "from": "von",
    "to": "bis",
    "bid": "gebot angebot",
    "award": "zuschlag",
    "baseline": "fahrplan arbeitspunkt",
    "setpoint": "sollwert",
    "direction": "richtung",
    "product": "produkt",
    "market": "markt",
    "fcr": "prl",
    "price": "preis",
    "cost": "kosten",
    "unit": "einheit",
    "per": "pro je",
    "site": "standort",
    "module": "modul",
    "name": "bezeichnung modulname",
    "cell": "zell zellen",
    "battery": "batterie",
    "chemistry": "chemie technologie batterietyp zelltyp zellentyp",
    "rated": "nenn",
    "power": "leistung wirkleistung",
    "quantity": "menge",
    "energy": "energie energieinhalt",
    "capacity": "kapazitat kapazitaet speicherkapazitat speichergrosse",
    "voltage": "spannung",
    "current": "strom stromstarke stromstaerke",
    "efficiency": "wirkungsgrad",
    "roundtrip": "zykluswirkungsgrad gesamtwirkungsgrad",
    "cycles": "zyklen vollzyklen zyklenzahl zyklenanzahl zyklenfestigkeit zyklenlebensdauer",
    "life": "lebensdauer",
    "soc": "ladezustand ladestand",
    "soh": "gesundheitszustand alterungszustand",
    "min": "minimal minimale minimaler mindest",
    "max": "maximal maximale maximaler",
    "replacement": "wiederbeschaffung ersatz",
    "standby": "eigenverbrauch eigenbedarf",
    "ambient": "umgebung",
    "temperature": "temperatur",
}
_ENGLISH = {word: english for english, german in _GERMAN.items() for word in german.split()}
_ENGLISH |= {"euro": "eur", "megawatt": "mw", "megawatts": "mw", "kilowatt": "kw", "kilowatts": "kw"}
# Words that are also written together, as in starttime, bidkw or Nennleistung.
_JOINED = "start begin beginning end ending date time stamp zone hour interval delivery period bid price per dc"
_PART = "|".join(sorted([*_JOINED.split(), "kw", "mw", "kwh", "mwh", "utc", "gmt", "eur", "usd", "gbp", *_ENGLISH]))
_FIRST_PART = re.compile(rf"({_PART})s?((?:(?:{_PART})s?)+)")
_CAMEL = re.compile(r"(?<=[A-Za-z][a-z])(?=[A-Z](?:[a-z]{2}|[A-Z]))")
_SIGNS = str.maketrans({"$": " usd ", "€": " eur ", "£": " gbp "})
_LONGEST_WORD = 40


class Heading(NamedTuple):
    """`words` are English and in lower case: `Lieferbeginn`, `deliveryStart` and `Delivery start` have the same."""

    text: str = ""
    words: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        return "".join(self.words)

    def has(self, names: str) -> bool:
        """Whether it has one of these words, which spaces part, or is one of them as a whole."""
        return not {*self.words, self.key}.isdisjoint(names.split())

    def unit(self, units: Collection[str]) -> str | None:
        """The last of its words that is one of these."""
        return next((word for word in reversed(self.words) if word in units), None)


def read_heading(*cells: object) -> Heading:
    """From one cell, or from those that stand above each other, such as a name and its unit."""
    return _heading(" ".join(filter(None, (tidy(cell)[:200] for cell in cells))))


def stated_units(remarks: Iterable[str], units: Collection[str]) -> set[str]:
    """Those that titles and footers give to a table. `Bids in MW` does, and `The 10 MW pool` does not."""
    pairs = (pair for remark in remarks for pair in itertools.pairwise(["", *read_heading(remark).words]))
    return {word for before, word in pairs if word in units and not _is_amount(before)}


def _is_amount(word: str) -> bool:
    """Or a part of a price's unit. A year or a date may well stand before a unit, as in `Bids 2026 (MW)`."""
    return word in ("eur", "usd", "gbp", "per") or (word.isdecimal() and not re.fullmatch(r"20\d\d|0\d", word))


@functools.lru_cache(maxsize=4096)
def _heading(text: str) -> Heading:
    plain = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    found = (part for word in words(_CAMEL.sub(" ", plain).translate(_SIGNS)) for part in _parts(word))
    return Heading(text, tuple(_ENGLISH.get(word, word) for word in found))


def _parts(word: str) -> list[str]:
    match = word not in _ENGLISH and len(word) <= _LONGEST_WORD and _FIRST_PART.fullmatch(word)
    return [match[1], *_parts(match[2])] if match else [word]
