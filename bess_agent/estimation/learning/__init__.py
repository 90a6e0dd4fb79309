"""Estimates each module's losses, resistance and capacity from its readings (docs/learning.md)."""
