"""The agent at a site: strategies, solvers, devices, saved state and its service."""
