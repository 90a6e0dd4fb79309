"""MQTT: the link, the topics and the messages, and what every process on the bus shares."""
