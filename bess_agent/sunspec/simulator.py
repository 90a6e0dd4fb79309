"""Simulated SunSpec units on Modbus TCP, for rehearsals (docs/commissioning.md)."""

from bess_agent.plants.sunspec.fleet import SunSpecSimulator

__all__ = ["SunSpecSimulator"]
