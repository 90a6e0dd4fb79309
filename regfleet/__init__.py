"""A controller for battery fleets that sell fast frequency regulation."""
