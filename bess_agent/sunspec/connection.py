"""One Modbus TCP connection to one SunSpec unit: find its models, and read and write their points."""

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING

from bess_agent.sunspec import der_models as models
from bess_agent.sunspec.der_models import POINTS, Values
from common.battery.module import Module
from common.errors import InputError

if TYPE_CHECKING:
    from pymodbus.pdu import ModbusPDU

# Exception codes that mean "busy", or that a gateway gives in the name of a unit that it cannot reach.
_NO_ANSWER_CODES = (5, 6, 10, 11)
_MOST_MODELS = 200


class Refused(Exception):
    """The unit answered a request with a Modbus exception."""


class Unfit(Exception):
    """The unit answers, but cannot be driven safely. The message says why."""


def require_pymodbus() -> None:
    try:
        import pymodbus.client  # noqa: F401
    except ImportError:
        raise InputError(
            'The SunSpec driver needs pymodbus. In the regfleet checkout, run: pip install ".[modbus]"'
        ) from None
    # It would log every retry. The driver says once per outage which module is affected and why.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class Connection:
    """Each unit gets its own, also behind a shared gateway, so that no request queues behind another unit's."""

    def __init__(self, module: Module, timeout_s: float) -> None:
        from pymodbus.client import AsyncModbusTcpClient

        self._unit = module.modbus_unit
        self._client = AsyncModbusTcpClient(
            module.modbus_host or "", port=module.modbus_port, timeout=timeout_s, retries=0, reconnect_delay=0
        )
        self._models: dict[int, tuple[int, int]] = {}  # the address of its ID register, and its size with the header

    async def open(self) -> None:
        """Connect, and walk the chain of models."""
        if not await self._client.connect():
            raise ConnectionError("no connection")
        address = await self._find_marker() + len(models.MARKER)
        for _ in range(_MOST_MODELS):
            try:
                model, length = await self._read(address, 2)
            except Refused:  # some devices leave out the end marker
                break
            if model in (models.END_OF_MODELS, 0) or address + 2 + length > 0xFFFE:
                break
            self._models.setdefault(model, (address, 2 + length))
            address += 2 + length

    def close(self) -> None:
        self._client.close()

    async def read(self, model: int) -> Values:
        """A model's points, all NaN if the unit lacks it. Some devices move scale factors, so those are read along."""
        address, size = self._models.get(model, (0, 0))
        points = list(POINTS[model].values())
        first, end = points[0].offset, min(points[-1].offset + points[-1].size, size)
        return models.decode(model, await self._read(address + first, end - first) if end > first else [], first)

    async def write(self, model: int, values: Values, scale_factors: Mapping[str, float]) -> None:
        """Write neighbouring points in one request. The requests go from the highest address to the lowest."""
        runs: list[tuple[int, list[int]]] = []
        for name, point in POINTS[model].items():
            if name in values:
                if not runs or runs[-1][0] + len(runs[-1][1]) != point.offset:
                    runs.append((point.offset, []))
                runs[-1][1].extend(models.encode(point, values[name], scale_factors))
        for offset, registers in reversed(runs):
            address = self._models[model][0] + offset
            _check(await self._client.write_registers(address, registers, device_id=self._unit))

    async def _find_marker(self) -> int:
        for address in models.BASE_ADDRESSES:
            try:
                if await self._read(address, len(models.MARKER)) == models.MARKER:
                    return address
            except Refused:
                continue
        raise Unfit("it has no SunSpec marker at register 40000, 0 or 50000")

    async def _read(self, address: int, count: int) -> list[int]:
        answer = await self._client.read_holding_registers(address, count=count, device_id=self._unit)
        _check(answer)
        if len(answer.registers) != count:
            raise ConnectionError(f"it sent {len(answer.registers)} registers for {count}")
        return list(answer.registers)


def _check(answer: "ModbusPDU") -> None:
    if answer.isError():
        kind = ConnectionError if answer.exception_code in _NO_ANSWER_CODES else Refused
        raise kind(f"Modbus exception {answer.exception_code}")
