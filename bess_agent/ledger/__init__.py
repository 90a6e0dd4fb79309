"""What the agent knows of its modules, with a file for each concern."""
