"""What do the registers say, and how is a power written? A driver states facts, and leaves judgement to health."""
