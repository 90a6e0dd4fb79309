"""Turn pydantic's findings into sentences that name the field, the value and the mend."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

FRACTIONS = {
    *("soc", "soc_min", "soc_max", "efficiency", "round_trip_efficiency", "state_of_health"),
    *("target_soc", "dead_band_soc"),
}
_BOUNDS = {
    "greater_than": "above",
    "greater_than_equal": "at least",
    "less_than": "below",
    "less_than_equal": "at most",
}


def quoted(value: object) -> str:
    """A user's value, short enough for a message and with no control characters."""
    if isinstance(value, str):
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in value[:60])
        return f'"{text}{"…" if len(value) > 60 else ""}"'
    text = repr(value)
    return text if len(text) <= 60 else text[:60] + "…"


def listing(problems: Sequence[str], most: int = 100) -> str:
    """A line for each problem, up to a number that anyone would still read."""
    more = [f"… and {len(problems) - most:,} more problems."] * (len(problems) > most)
    return "\n".join([*problems[:most], *more])


def some(names: Iterable[str], most: int = 20) -> str:
    """The first names in a row, and how many more there are."""
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower()[:60], list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def describe(error: ValidationError, model: type[BaseModel]) -> list[str]:
    """One sentence for each thing that is wrong."""
    return [_sentence(problem, model) for problem in error.errors()]


def _table_of(model: type[BaseModel], field: str) -> type[BaseModel] | None:
    """The model of a field that is a table of keys itself."""
    annotation = model.model_fields[field].annotation if field in model.model_fields else None
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def _sentence(problem: Mapping[str, Any], model: type[BaseModel]) -> str:
    kind, value = problem["type"], problem["input"]
    field = str(problem["loc"][0]) if problem["loc"] else "the entry"
    if len(problem["loc"]) > 1 and (inner := _table_of(model, field)):
        return f"{field}: {_sentence({**problem, 'loc': problem['loc'][1:]}, inner)}"
    if kind in ("model_type", "dict_type"):
        return f"{field} is {quoted(value)}, but it must be a table of keys."
    if kind == "missing":
        return f"{field} is missing."
    if kind == "extra_forbidden":
        return f"unknown key {quoted(field)}.{did_you_mean(field, model.model_fields)}"
    start = f"{field} is {quoted(value)}, but"
    if kind in _BOUNDS:
        if field in FRACTIONS and isinstance(value, int | float) and 1 < value <= 100:
            return f"{start} it is a fraction. Did you mean {value / 100:g}?"
        return f"{start} it must be {_BOUNDS[kind]} {next(iter(problem['ctx'].values())):g}."
    if kind in ("float_type", "int_type") and isinstance(value, str) and value.replace(".", "", 1).isdecimal():
        return f"{start} it must be a number. Leave out the quotation marks."
    need = problem["msg"].removeprefix("Value error, ").split(", unable to")[0]
    for opening in ("Input should", "String should", "List should"):
        need = need.replace(opening, "it must")
    return f"{start} {need}" + "." * (not need.endswith("?"))
