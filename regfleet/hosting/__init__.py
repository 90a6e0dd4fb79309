"""The local broker, and the certificates of a real one."""
