"""Simulated batteries."""
