"""A meter from which a site reads the grid's frequency."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Meter(BaseModel):
    """It speaks SunSpec unless it has a register map. Its address has the same keys as a module's."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    name: str = Field(min_length=1, max_length=64)
    register_map: str | None = Field(None, min_length=1, max_length=4096)
    modbus_host: str | None = Field(None, min_length=1, max_length=253)
    modbus_port: int = Field(502, ge=1, le=65535)
    modbus_unit: int = Field(1, ge=0, le=255)
    serial_port: str | None = Field(None, min_length=1, max_length=253)
    serial_baud: int = Field(9600, ge=300, le=4_000_000)
    serial_format: Literal["8N1", "8N2", "8E1", "8O1"] = "8N1"
