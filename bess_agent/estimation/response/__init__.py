"""How each module answers its commands, and how to command modules that answer unequally (docs/tracking.md)."""
