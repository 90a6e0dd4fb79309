"""Keeping the stored energy where the products need it."""
