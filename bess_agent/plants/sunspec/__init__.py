"""A fleet's modules as SunSpec batteries on Modbus TCP, for rehearsals and tests (docs/commissioning.md)."""
