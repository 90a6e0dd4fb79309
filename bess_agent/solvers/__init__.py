"""Solvers for the on/off problem and the QCP of docs/strategies.md: compiled kernels, and the Pyomo model."""
