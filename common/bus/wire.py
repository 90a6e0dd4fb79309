"""Messages as msgpack, and the checks on what arrives."""

import functools
import logging
import struct
import threading
import time
from collections import Counter
from typing import Any, TypeVar

import msgpack
import numpy as np
from pydantic import TypeAdapter, ValidationError

from common.bus.messages import (
    CURVE_POINT,
    FORMAT,
    LEARNED_STATE,
    MAX_CURVE_POINTS,
    MAX_OFFER_POINTS,
    MAX_SITE_MODULES,
    MODULE_STATE,
    OFFER_POINT,
    Setpoint,
    SignalSample,
    Status,
    Telemetry,
)
from common.errors import InputError
from common.fleet.fleet import Site

MAX_PAYLOAD_BYTES = 1 << 20
_LOG_EVERY_S = 10.0
# A published signal overshoots by a percent or two. Far beyond that, it is in the wrong unit.
_LARGEST_SIGNAL = 1.1
# The sign and top exponent bits of every float64 below 2⁴⁹.
_SMALL_HIGH_BYTES = bytes(byte for byte in range(256) if byte & 0x7F < 0x43)

Message = TypeVar("Message")
log = logging.getLogger(__name__)


class BadMessage(ValueError):
    """A payload to drop. `kind` is oversized, malformed, version, invalid or unexpected."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(detail)
        self.kind = kind


def require_fit(site: Site) -> None:
    """Refuse a site whose telemetry would pass the payload limit."""
    if len(site.modules) > MAX_SITE_MODULES:
        raise InputError(
            f'Site "{site.name}" has {len(site.modules)} modules, but one agent can report at most {MAX_SITE_MODULES} '
            "over MQTT. Divide it into several sites, or simulate it with --in-process."
        )


def site_status(site: Site, boot: str, online: bool, certificate_expires_s: float | None = None) -> bytes:
    """An agent's status, with what does not change about its modules."""
    status = Status(boot, online, [module.name for module in site.modules], certificate_expires_s)
    status.energy_kwh = [module.energy_kwh for module in site.modules]
    status.max_cycles_per_day = [module.max_cycles_per_day for module in site.modules]
    return encode(status)


class _Packing(threading.local):
    """A packer for each thread, since making one costs as much as using it."""

    def __init__(self) -> None:
        self.packer = msgpack.Packer(default=vars)


_packing = _Packing()


def encode(message: object) -> bytes:
    payload: bytes = _packing.packer.pack({"format": FORMAT, **vars(message)})
    return payload


@functools.cache
def _validator(kind: type) -> Any:
    return TypeAdapter(kind).validator.validate_python


def decode(kind: type[Message], payload: bytes) -> Message:
    """The message in a payload, or BadMessage. Unknown keys are ignored, so that later releases can add some."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise BadMessage("oversized", f"{len(payload)} bytes, above the limit of {MAX_PAYLOAD_BYTES}")
    try:
        fields = msgpack.unpackb(payload)
    except (ValueError, TypeError) as error:
        raise BadMessage("malformed", f"not msgpack ({type(error).__name__})") from None
    if not isinstance(fields, dict):
        raise BadMessage("malformed", "not a map")
    version = fields.get("format")
    if type(version) is not int or version != FORMAT:
        raise BadMessage("version", f"its format is not {FORMAT}")
    try:
        message: Message = _validator(kind)(fields)  # type: ignore[arg-type]
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        raise BadMessage("invalid", f"{'.'.join(map(str, first['loc']))[:80]!r}: {first['msg']}") from None
    if isinstance(message, Telemetry):
        _check_tables(message)
    if isinstance(message, Setpoint | Telemetry) and message.curve:
        _check_curve(message.curve)
    return message


def _check_tables(telemetry: Telemetry) -> None:
    for offer in (telemetry.discharge.offer, telemetry.charge.offer):
        if len(offer) % OFFER_POINT.itemsize or len(offer) > MAX_OFFER_POINTS * OFFER_POINT.itemsize:
            raise BadMessage("invalid", f"an offer is not a table of at most {MAX_OFFER_POINTS} points")
        # A simulation's offers come from its own processes, and a live aggregator drops them all.
        if offer and not telemetry.lock_step and not (_bounded(offer) and _rises(offer)):
            raise BadMessage("invalid", "an offer is not finite and rising")
    _check_table("modules", telemetry.modules, MODULE_STATE.itemsize)
    if telemetry.learned:
        _check_table("learned", telemetry.learned, LEARNED_STATE.itemsize)
    if telemetry.day_cycles:
        _check_table("day_cycles", telemetry.day_cycles, 8)


def _check_table(name: str, table: bytes, row_bytes: int) -> None:
    if len(table) % row_bytes:
        raise BadMessage("invalid", f"{name} is not a whole number of rows")
    if not _bounded(table):
        raise BadMessage("invalid", f"{name} holds a number that is not finite")


def _check_curve(curve: bytes) -> None:
    if len(curve) % CURVE_POINT.itemsize or len(curve) > MAX_CURVE_POINTS * CURVE_POINT.itemsize:
        raise BadMessage("invalid", f"a curve is not a table of at most {MAX_CURVE_POINTS} points")
    frequencies_hz = list(struct.unpack(f"<{len(curve) // 8}d", curve)[::3])
    if not _bounded(curve) or frequencies_hz != sorted(frequencies_hz):
        raise BadMessage("invalid", "a curve is not finite, or its frequency falls")


def _bounded(table: bytes) -> bool:
    """Whether every number is within ±10¹⁵. Their highest bytes nearly always settle that, at a tenth of the cost."""
    return not table[7::8].translate(None, _SMALL_HIGH_BYTES) or bool(np.abs(np.frombuffer(table, "<f8")).max() <= 1e15)


def _rises(offer: bytes) -> bool:
    """In plain Python, which is several times faster than numpy on so few numbers."""
    points = list(struct.unpack(f"<{len(offer) // 8}d", offer))
    powers, prices = points[::2], points[1::2]
    return powers[0] >= 0 and powers == sorted(powers) and prices == sorted(prices)


def decode_signal(payload: bytes) -> float:
    """The live signal, from a plain number as text or from a map, clipped to [−1, 1]."""
    try:
        value = float(payload if len(payload) <= 64 else b"")
    except ValueError:
        value = decode(SignalSample, payload).value
    if not abs(value) <= _LARGEST_SIGNAL:
        raise BadMessage("invalid", f"the signal is {value:g}, but it must lie in [-1, 1]")
    return min(1.0, max(-1.0, value))


class Drops:
    """Counts dropped messages, and logs each kind at most once in ten seconds."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.total = 0
        self._logged_s: dict[str, float] = {}

    def add(self, topic: str, error: BadMessage) -> None:
        self.counts[error.kind] += 1
        self.total += 1
        now_s = time.monotonic()
        if now_s - self._logged_s.get(error.kind, -_LOG_EVERY_S) >= _LOG_EVERY_S:
            self._logged_s[error.kind] = now_s
            count = self.counts[error.kind]
            log.warning("Dropped a message on %r: %s (%s: %d so far)", topic[:200], error, error.kind, count)
