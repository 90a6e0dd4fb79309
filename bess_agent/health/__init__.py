"""What state each module is in, and what it can deliver."""
