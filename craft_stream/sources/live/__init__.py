"""Forecasting from live feeds."""
