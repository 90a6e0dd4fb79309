"""What each module's power, SoC, response and parameters really are, and what it has cost."""
