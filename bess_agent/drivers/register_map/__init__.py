"""Devices that speak no SunSpec, described by a file of their registers (docs/register-maps.md)."""
