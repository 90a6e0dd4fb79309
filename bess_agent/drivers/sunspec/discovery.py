"""Find a device's SunSpec models. A point's register is then named like `701 W`, or `714.0 DCW` in a repeated block."""

import math
import struct
from collections import deque
from collections.abc import Mapping

from bess_agent.drivers.dialect import Polls, Unfit
from bess_agent.drivers.modbus.client import Client, Refused
from bess_agent.drivers.modbus.line import TooSlow
from bess_agent.drivers.modbus.registers import Register, Values
from bess_agent.drivers.sunspec import models
from bess_agent.drivers.sunspec.models import BLOCKS, COMMON, POINTS, STRINGS

# Several times what any device has. They end the walk through one that sends nonsense.
_MOST_MODELS, _MOST_BLOCKS = 200, 16
_METERS = (211, 212, 213, 214, 201, 202, 203, 204)
_WITH_FREQUENCY = (211, 212, 213, 214, 701, 111, 112, 113, 201, 202, 203, 204, 101, 102, 103)


class Chain:
    """`found` has the address of each model's ID register, and its size with the header."""

    def __init__(self) -> None:
        self.found: dict[int, tuple[int, int]] = {}
        self.registers: dict[str, Register] = {}
        self.string_labels: list[str] = []
        self._bases = deque(models.BASE_ADDRESSES)

    async def walk(self, client: Client) -> None:
        self.found = await _find_models(client, await self._find_marker(client))
        self.registers = {}
        for model, (address, size) in self.found.items():
            self._place(str(model), model, POINTS.get(model, {}), address, address + size)
            for block, start in enumerate(self._block_starts(model)):
                self._place(f"{model}.{block}", model, BLOCKS[model][2], start, address + size)
        client.registers = self.registers
        offset, size = models.STRING_LABEL
        self.string_labels = [await _read_text(client, start + offset, size) for start in self._block_starts(STRINGS)]

    def blocks(self, model: int) -> list[str]:
        return [f"{model}.{block}" for block in range(len(self._block_starts(model)))]

    def having(self, *names: str) -> tuple[str, ...]:
        return tuple(name for name in names if name in self.registers)

    async def frequency(self, client: Client) -> str:
        """The finest frequency that is implemented. At night an inverter may have none, so one is named regardless."""
        names = self.having(*(f"{model} Hz" for model in _WITH_FREQUENCY))
        if len(names) > 1:
            await client.read(names)
        return next((name for name in names if client.values[name] > 0), names[0] if names else "")

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        lines = [("Kind", "SunSpec, with models " + ", ".join(map(str, self.found)))]
        if COMMON in self.found:
            texts = [await _read_text(client, self.found[COMMON][0] + at, size) for at, size in models.TEXTS.values()]
            lines.append(("Device", ", ".join(filter(None, texts)) or "it does not name itself"))
        return lines

    async def _find_marker(self, client: Client) -> int:
        """Some devices meet a wrong address with silence, so until one is found each attempt starts further on."""
        for _ in models.BASE_ADDRESSES:
            try:
                if await client.read_words(self._bases[0], len(models.MARKER)) == models.MARKER:
                    return self._bases[0]
            except TooSlow:
                self._bases.rotate(0 if self.found else -1)
                raise
            except Refused:
                pass
            self._bases.rotate(-1)
        raise Unfit("it has no SunSpec marker at register 40000, 0 or 50000. Any other device needs a register_map")

    def _block_starts(self, model: int) -> range:
        if model not in BLOCKS or model not in self.found:
            return range(0)
        (address, size), (offset, length, _) = self.found[model], BLOCKS[model]
        return range(address + offset, address + size - length + 1, length)[:_MOST_BLOCKS]

    def _place(self, prefix: str, model: int, points: Mapping[str, Register], address: int, end: int) -> None:
        """An old device may have a shorter version of a model."""
        for name, point in points.items():
            placed = point._replace(
                address=address + point.address, exponent=point.exponent and f"{model} {point.exponent}"
            )
            if placed.end <= end:
                self.registers[f"{prefix} {name}"] = placed


class SunSpecMeter:
    least_gap_s = 0.0

    def __init__(self, positive: str | None = None) -> None:
        self.polls, self._chain = Polls(), Chain()
        self._sign = -1 if positive == "export" else 1

    async def discover(self, client: Client) -> None:
        await self._chain.walk(client)
        power = self._chain.having(*(f"{model} W" for model in _METERS))[:1]
        self.polls = Polls(power, frequency=await self._chain.frequency(client))

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        return await self._chain.describe(client)

    def frequency_hz(self, values: Values) -> float:
        return values[self.polls.frequency]

    def import_kw(self, values: Values) -> float:
        return self._sign * values[self.polls.power[0]] / 1000 if self.polls.power else math.nan


async def _find_models(client: Client, base: int) -> dict[int, tuple[int, int]]:
    found: dict[int, tuple[int, int]] = {}
    address = base + len(models.MARKER)
    for _ in range(_MOST_MODELS):
        try:
            model, length = await client.read_words(address, 2)
        except Refused:  # some devices leave out the end marker
            break
        if model in (models.END_OF_MODELS, 0) or address + 2 + length > 0xFFFE:
            break
        found.setdefault(model, (address, 2 + length))
        address += 2 + length
    return found


async def _read_text(client: Client, address: int, size: int) -> str:
    try:
        raw = struct.pack(f">{size}H", *await client.read_words(address, size))
    except Refused:
        return ""
    return "".join(filter(str.isprintable, raw.split(b"\0")[0].decode(errors="ignore"))).strip()
