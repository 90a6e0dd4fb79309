"""Forecast the regulation signal."""
