"""Battery modules that speak SunSpec over Modbus TCP: the driver, and a simulator for rehearsals."""
