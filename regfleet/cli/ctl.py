"""`regfleet ctl`."""

import contextlib
import dataclasses
import getpass
import json
import re
import socket
import time

import click

from aggregator.commands.client import Operator
from common.bus.certificates import chain_expiry_s
from common.bus.commands import ACTIONS, Action
from common.bus.endpoint import Endpoint
from common.bus.topics import Topics
from common.errors import InputError
from common.files.problems import quoted
from common.fleet.connection import NO_LIMITS, Limits
from common.markets.clock import DAY_S
from regfleet.cli.link_options import link_options
from regfleet.cli.live_options import finite
from regfleet.cli.unused_options import warn_unused

_TAKES = {"bid": "KW", "take-out": "SITE[/MODULE]", "put-back": "SITE[/MODULE]", "forget": "SITE", "limit": "SITE"}
_POWER = re.compile(r"(\d+(?:\.\d*)?(?:e\+?\d)?|\.\d+)\s*([km]w)?", re.ASCII)
# In MW the reading with thousands would be a gigawatt or more, which no fleet has.
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_WARN_DAYS = 30


@click.command("ctl")
@click.argument("action", type=click.Choice(["status", *ACTIONS], case_sensitive=False), metavar="ACTION")
@click.argument("value", required=False)
@click.option("--import-kw", metavar="KW", help="With limit: the most that the site's connection may import.")
@click.option("--export-kw", metavar="KW", help="With limit: the most that it may export.")
@click.option("--clear", is_flag=True, help="With limit: end the order in both directions.")
@link_options()
@click.option("--json", "as_json", is_flag=True, help="Print the status, or the reply, as JSON.")
@click.option("--sender", metavar="NAME", help="The name that the log gives for the command.  [default: user@host]")
@click.option(
    "--timeout-s",
    type=click.FloatRange(0.1, 3600),
    default=10.0,
    show_default=True,
    callback=finite,
    help="How long to look for an aggregator. It must be longer than a step.",
)
def command(
    action: Action,
    value: str | None,
    import_kw: str | None,
    export_kw: str | None,
    clear: bool,
    endpoint: Endpoint,
    topics: Topics,
    as_json: bool,
    sender: str | None,
    timeout_s: float,
) -> None:
    """Look at a running fleet, or command it.

    \b
    status                  what is sold, delivered, paused and out
    bid KW                  the bid until the schedule's next period; `bid schedule` takes it back
    pause, resume           bring every site to zero, and go on
    take-out SITE[/MODULE]  for maintenance; the others take its share
    put-back SITE[/MODULE]
    forget SITE             a retired site
    limit SITE              a grid operator's order: --import-kw, --export-kw or --clear

    It exits with 0 once the command is in force, 1 if nobody confirmed it, and 2 on bad input.
    """
    if (value is None) == (action in _TAKES):
        raise InputError(f"Write: regfleet ctl --broker URL {action} {_TAKES.get(action, '')}".strip())
    bid_kw = _bid_kw(value) if value is not None and action == "bid" else None
    target = _target(value, action) if value is not None and action != "bid" else ""
    limits = _limits(action, import_kw, export_kw, clear)
    if sender is not None and not (0 < len(sender) <= 64 and sender.isprintable()):
        raise InputError(f"--sender is {quoted(sender)}, but it must be 1 to 64 printable characters.")
    if (expires_s := chain_expiry_s(endpoint.cert_file)) and expires_s < time.time() + _WARN_DAYS * DAY_S:
        click.echo(f"Note: {endpoint.cert_file} expires on {time.strftime('%F', time.gmtime(expires_s))}.", err=True)
    with contextlib.closing(Operator(endpoint, topics, sender or _who(), timeout_s)) as operator:
        if action not in ACTIONS:
            from regfleet.cli.ctl_status import print_status

            warn_unused("status commands nothing, so it is not logged", "sender")
            step = operator.status()
            if as_json:
                click.echo(json.dumps(dataclasses.asdict(step), indent=2))
            else:
                print_status(step)
            return
        reply = operator.command(action, target, bid_kw, limits)
    if as_json:
        click.echo(json.dumps({key: getattr(reply, key) for key in ("id", "outcome", "text", "saved")}, indent=2))
    if reply.outcome == "refused":
        raise InputError(reply.text)
    if not as_json:
        click.echo(reply.text)
    if not reply.saved:
        note = "The aggregator has no --out, or cannot write there, so this is lost if it and the broker stop together."
        click.echo(f"Note: {note}", err=True)


def _bid_kw(text: str) -> float | None:
    return None if text.lower() == "schedule" else _power_kw(text, "The bid", ", or the word schedule")


def _limits(action: str, import_kw: str | None, export_kw: str | None, clear: bool) -> Limits:
    options = {"--import-kw": import_kw, "--export-kw": export_kw}
    limits = Limits(*(None if text is None else _power_kw(text, name) for name, text in options.items()))
    if action != "limit" and (clear or limits != NO_LIMITS):
        raise InputError(f"--import-kw, --export-kw and --clear go with limit, not with {action}.")
    if action == "limit" and clear == (limits != NO_LIMITS):
        raise InputError("limit takes --import-kw, --export-kw or both, or else --clear alone.")
    return limits


def _power_kw(text: str, what: str, or_else: str = "") -> float:
    if not (match := _POWER.fullmatch(text.strip().lower())) or (power_kw := _in_kw(match)) > 1e9:
        raise InputError(f"{what} is {quoted(text)}, but it must be from 0 to 1e9 kW, such as 1500 or 1.5MW{or_else}.")
    if _THOUSANDS_OR_DECIMALS.fullmatch(match[1]) and match[2] != "mw":
        thousands, decimals = match[1].replace(".", ""), f"{power_kw:g}" if match[1][-1] == "0" else f"{match[1]}0"
        raise InputError(
            f"{what} is {quoted(text)}, which can be read in two ways. "
            f"Write {thousands} if the point marks thousands, or {decimals} if it marks decimals."
        )
    return power_kw


def _in_kw(match: re.Match[str]) -> float:
    return float(f"{float(match[1]) * (1000 if match[2] == 'mw' else 1):.12g}")


def _target(text: str, action: str) -> str:
    module = "(/.{1,64})?" * ("/" in _TAKES[action])
    if not re.fullmatch(r"[\w-]{1,64}" + module, text, re.ASCII) or not text.isprintable():
        raise InputError(f"{quoted(text)} is not {_TAKES[action]}. A site's name has letters, digits, _ and -.")
    return text


def _who() -> str:
    try:
        user = getpass.getuser()
    except (OSError, KeyError):  # a container's user may have no name
        user = "operator"
    return f"{user}@{socket.gethostname()}".encode(errors="replace").decode()[:64]
