"""The name under which programs know the driver. It lives in `bess_agent.hardware`."""

from bess_agent.hardware.device import HardwareDevice as SunSpecDevice

__all__ = ["SunSpecDevice"]
