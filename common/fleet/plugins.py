"""Strategies and devices that other packages install as entry points: regfleet.strategies and regfleet.devices."""

from collections.abc import Callable, Collection
from typing import Any, Literal, TypeAlias

from common.errors import InputError
from common.files.problems import did_you_mean, quoted

Kind: TypeAlias = Literal["strategies", "devices"]


def installed(kind: Kind) -> list[str]:
    from importlib.metadata import entry_points

    return sorted(entry_points(group=f"regfleet.{kind}").names)


def why_unknown(kind: Kind, name: str, built_in: Collection[str]) -> str:
    """What a name should have been, or "" if it is built in or installed."""
    if name in built_in or name in (others := installed(kind)):
        return ""
    choices = [*built_in, *others]
    return f"it must be {', '.join(choices)}, or the name of an installed plug-in.{did_you_mean(name, choices)}"


def load(kind: Kind, name: str) -> Callable[..., Any]:
    """The function that an installed plug-in names."""
    from importlib.metadata import entry_points

    found = {entry.value: entry for entry in entry_points(group=f"regfleet.{kind}", name=name)}
    place = f"The plug-in {quoted(name)} of regfleet.{kind}"
    if len(found) != 1:
        raise InputError(
            f"{place} is installed as {' and as '.join(found)}." if found else f"{place} is not installed."
        )
    ((target, entry),) = found.items()
    try:
        make: Callable[..., Any] = entry.load()
    except Exception as error:
        raise InputError(f"{place} cannot be loaded from {target}: {type(error).__name__}: {error}.") from error
    if not callable(make):
        raise InputError(f"{place} must name a function or a class, but {target} is neither.")
    return make
