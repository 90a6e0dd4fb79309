"""From prices to profit."""
