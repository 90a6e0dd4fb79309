"""The meters of a site: for the grid's frequency, and for the power through its grid connection."""

from typing import Literal

from pydantic import Field

from common.battery.address import ModbusKeys


class Meter(ModbusKeys):
    """A meter of frequency."""

    name: str = Field(min_length=1, max_length=64)


class ConnectionMeter(ModbusKeys):
    """`positive` is for a SunSpec meter, whose makers disagree on the sign. A map states its own."""

    name: str = Field("connection", min_length=1, max_length=64)
    positive: Literal["import", "export"] | None = None
