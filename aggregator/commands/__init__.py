"""An operator's commands: which may be applied, what they add up to, and how they are kept."""
