"""What both agents need: the fleet file, module physics, rainflow, messages and the MQTT link."""
