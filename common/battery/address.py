"""The keys by which a fleet file says where a Modbus device is reached."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class ModbusKeys(BaseModel):
    """The device speaks SunSpec unless it has a register map, which is a file's path or the name of a shipped one."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    register_map: str | None = Field(None, min_length=1, max_length=4096)
    modbus_host: str | None = Field(None, min_length=1, max_length=253)
    modbus_port: int = Field(502, ge=1, le=65535)
    modbus_unit: int = Field(1, ge=0, le=255)
    serial_port: str | None = Field(None, min_length=1, max_length=253)
    serial_baud: int = Field(9600, ge=300, le=4_000_000)
    serial_format: Literal["8N1", "8N2", "8E1", "8O1"] = "8N1"
