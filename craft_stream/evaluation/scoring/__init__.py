"""Scores of forecasts, their averages and their tests."""
