"""The public name of the SunSpec simulator. The driver is `bess_agent.drivers.sunspec`."""
