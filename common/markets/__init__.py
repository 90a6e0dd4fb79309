"""What the grid asks for: the signal, and a file for each product."""
