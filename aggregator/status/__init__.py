"""Whether the fleet delivers what it has sold, and what is wrong where. The aggregator and its viewers share it."""
