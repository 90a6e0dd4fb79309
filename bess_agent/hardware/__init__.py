"""Drive real modules over Modbus, whichever registers they have (docs/hardware.md)."""
