"""Look at a device, and try it at a small power, before an agent drives it."""
