"""Recorded steps: one steps.csv, or a live log of many days."""

from regfleet.readers.steps.load import MAX_STEPS_BYTES, read_steps
from regfleet.readers.steps.record import Steps

__all__ = ["MAX_STEPS_BYTES", "Steps", "read_steps"]
