"""Modbus over TCP and over a serial port, as real gateways and units speak it. It knows nothing of batteries."""
