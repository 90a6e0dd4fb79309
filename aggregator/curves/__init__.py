"""Local response to frequency: each site is sent a curve, and the curves add up to the fleet's."""
