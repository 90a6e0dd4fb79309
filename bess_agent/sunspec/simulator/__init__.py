"""A fleet's modules as SunSpec batteries on Modbus TCP, for rehearsals and tests (docs/commissioning.md)."""

from bess_agent.sunspec.simulator.fleet import SunSpecSimulator

__all__ = ["SunSpecSimulator"]
