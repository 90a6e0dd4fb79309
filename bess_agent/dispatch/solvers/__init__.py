"""Solvers for the on/off problem and the QCP of docs/model.md: compiled kernels, and the Pyomo model."""
