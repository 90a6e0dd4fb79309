"""What an agent drives."""
