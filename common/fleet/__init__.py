"""A fleet, its settings, and the files that describe it."""
